"""The passes of the local search, on several parts that share agents.

Each part has its own F and V. An agent's scores are the sums of those in its parts, so all its copies move alike. The
agents of a part are in ascending order, and so all parts can go through their levels together.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from decbench.algorithms.solve.local_search import passes
from decbench.algorithms.solve.local_search.arithmetic import PADDING
from decbench.algorithms.solve.local_search.layers import Layers
from decbench.algorithms.solve.local_search.passes import PassArrays, StepMatrices
from decbench.compiled.jit import entry


class PartPasses:
    """Improves the `free` agents' tables [layer, y, z, a, z'] in place, on the parts that hold those agents.

    `parts` has the layers and the agents of each. All have the same prefix and cycle.
    """

    def __init__(
        self, parts: Sequence[tuple[Layers, Sequence[int]]], tables: Mapping[int, np.ndarray], free: Sequence[int]
    ) -> None:
        self._parts = [layers for layers, _ in parts]
        self._shape = self._parts[0].shape
        self._gamma = self._parts[0].model.discount(self._shape)
        self._stop = self._parts[0].model.goal.budget.flag
        self._tables = tables
        self._free = set(free)
        self.places: dict[int, list[tuple[Layers, int]]] = {agent: [] for agent in sorted(tables)}
        for layers, agents in parts:
            _use_plain_backup(layers.arrays)
            for i, agent in enumerate(agents):
                self.places[agent].append((layers, i))
        self.publish()

    def publish(self) -> None:
        """Copy the tables into the parts, after they have been changed from outside."""
        for agent, places in self.places.items():
            for layers, i in places:
                layers.tables[i][:] = self._tables[agent]

    def improve(self, step_size: float, rounds: int = 1) -> list[float]:
        """Make one pass. Without a cycle, return the value of each part, up to a constant."""
        prefix = self._shape.prefix
        end = self._shape.layers
        for layers in self._parts:
            _all_frequencies(layers.model.step, layers.arrays, (0, prefix, end), self._gamma, rounds, self._stop)
        for round_number in range(1, rounds + 1) if self._shape.cycle else ():
            own_step_size = step_size if round_number == rounds else 0.0
            self._backward(range(prefix, end), "V_end", own_step_size)
        for layers in self._parts:
            layers.arrays.V_start[:] = layers.arrays.V_end
        offsets = self._backward(range(prefix), "V_start", step_size)
        starts = [layers.arrays.F_start[:-PADDING] @ layers.arrays.V_start[:-PADDING] for layers in self._parts]
        return (offsets + starts).tolist()

    def _backward(self, span: range, values: str, step_size: float) -> np.ndarray:
        """Carry the array called `values` back through the layers, and return the constants taken off it."""
        offsets = np.zeros(len(self._parts))
        for layer in reversed(span):
            for k, layers in enumerate(self._parts):
                V = getattr(layers.arrays, values)
                offsets[k] += _begin_layer(layers.model.step, layers.arrays, layer, V, self._gamma, step_size > 0)
            offsets *= self._gamma
            for agent, places in self.places.items():
                table = self._tables[agent][layer]
                rows = table.reshape(len(table), -1)
                if step_size and agent in self._free:
                    scores = np.zeros_like(rows)
                    for layers, i in places:
                        _add_scores(layers.model.step.first_slot, layers.arrays, layer, i, scores)
                    _improve_rows(
                        rows, scores, places[0][0].arrays.allowed[layer, places[0][1]], table.shape[1], step_size
                    )
                for layers, i in places:
                    _carry(layers.model.step.first_slot, layers.arrays, layer, i, rows, getattr(layers.arrays, values))
        return offsets


@entry
def _use_plain_backup(arrays: PassArrays) -> None:
    passes.set_backup(arrays, 0.0, np.inf)


@entry
def _all_frequencies(
    step: StepMatrices, arrays: PassArrays, span: tuple[int, int, int], gamma: float, rounds: int, stop: np.ndarray
) -> None:
    passes.all_frequencies(step, arrays, span, gamma, rounds, stop)


@entry
def _begin_layer(
    step: StepMatrices, arrays: PassArrays, layer: int, V: np.ndarray, gamma: float, improves: bool
) -> float:
    return passes.begin_layer(step, arrays, layer, V[: arrays.slots[-1] * arrays.joint_nodes], gamma, 0.0, improves)


@entry
def _add_scores(first_slot: np.ndarray, arrays: PassArrays, layer: int, i: int, scores: np.ndarray) -> None:
    for y in range(len(scores)):
        passes.score_choices(first_slot, arrays, layer, i, y)
        for k in range(scores.shape[1]):
            scores[y, k] += arrays.scores[k]


@entry
def _improve_rows(rows: np.ndarray, scores: np.ndarray, allowed: np.ndarray, nodes: int, alpha: float) -> None:
    choices = rows.shape[1] // nodes
    for y in range(len(rows)):
        for z in range(nodes):
            passes.improve_row(rows[y, z * choices : (z + 1) * choices], scores[y, z:], nodes, allowed, alpha)


@entry
def _carry(first_slot: np.ndarray, arrays: PassArrays, layer: int, i: int, rows: np.ndarray, V: np.ndarray) -> None:
    out = V if i == len(arrays.nodes) - 1 else arrays.V_levels[(i + 1) % 2]
    for y in range(len(rows)):
        for k in range(rows.shape[1]):
            arrays.mu[layer, i, y, k] = rows[y, k]
        passes.carry_values(first_slot, arrays, layer, i, y, out)

"""Layered Mealy controllers μ(a, z' | z, y): the form in which policies are improved."""

import math
from collections.abc import Sequence

import numpy as np

from decbench.algorithms.solve.graphs import Graph
from decbench.algorithms.solve.local_search.arithmetic import PADDING
from decbench.algorithms.solve.local_search.layered_model import LayeredModel, Shape
from decbench.algorithms.solve.local_search.passes import (
    BACKGROUND_FREQUENCY,
    TILE_ROWS,
    PassArrays,
    Schedule,
    Sharing,
    run_passes,
)
from decbench.algorithms.solve.local_search.unrolling import Unrolled
from decbench.util.grouping import distinct_keys

# A row or a node with less frequency than this is idle.
_IDLE = 1e-6
# Annealing raises the cap on penalties from this power of itself, so that they alone do not decide the first passes.
_FIRST_CAP_POWER = 0.2


class Layers:
    """All the agents' controllers, and the passes over them.

    The passes see the rewards in the given `unit`, and no reward more than `penalty_cap` units below the highest. If
    `shared`, interchangeable agents have the same controller.

    Attributes
    ----------
    tables : list of ndarray
        tables[i][layer, y, z, a, z'] is agent i's μ, a view of the kernel's array.
    arrays : PassArrays
    """

    def __init__(
        self,
        model: LayeredModel,
        shape: Shape,
        random: np.random.Generator,
        unit: float = 1,
        penalty_cap: float = math.inf,
        shared: bool = False,
    ) -> None:
        self.model = model
        self.shape = shape
        self._random = random
        self._penalty_cap = float(penalty_cap)
        self.arrays = _allocate(model, shape, unit, shared)
        self._F_at_start = self.arrays.F_start.copy()
        # Only these layers change.
        self._window = slice(0, shape.layers)
        self.tables = []
        for i, nodes in enumerate(shape.nodes):
            observations = model.goal.model.observations[i] + 1
            actions = model.goal.model.actions[i]
            table = self.arrays.mu[:, i, :observations, : nodes * actions * nodes]
            self.tables.append(table.reshape(shape.layers, observations, nodes, actions, nodes))

    # Passes

    def anneal(self, step_size: float, risk_seeking: float, passes: int, rounds: int = 1) -> None:
        """Make passes in which the risk seeking β falls linearly to 0, and the cap on penalties rises."""
        caps = self._penalty_cap ** np.linspace(_FIRST_CAP_POWER, 1, passes)
        self._run(step_size, np.linspace(risk_seeking, 0, passes), caps, rounds)

    def improve(self, step_size: float, passes: int = 1, rounds: int = 1) -> float:
        """Make risk-neutral passes. Without a cycle, returns the value of the window's layers, up to a constant."""
        offset = self._run(step_size, np.zeros(passes), np.full(passes, self._penalty_cap), rounds)
        return offset + float(self.arrays.F_start[:-PADDING] @ self.arrays.V_start[:-PADDING])

    def refresh(self, risk_seeking: float = 0.0, rounds: int = 1) -> None:
        """Bring F and V up to date, and change no row."""
        self._run(0, np.full(1, float(risk_seeking)), np.full(1, self._penalty_cap), rounds)

    def focus(self, window: slice) -> None:
        """From here on change only these layers, of a shape without a cycle. The last pass must have covered all."""
        arrays = self.arrays
        entering = arrays.F[window.start].copy()
        # The layers after the window stay as they are, so their V is computed once.
        arrays.F_start[:] = arrays.F[window.stop]
        self._window = slice(window.stop, self.shape.layers)
        self.refresh()
        arrays.V_end[:] = arrays.V_start
        arrays.F_start[:] = entering
        self._window = window

    def release(self) -> None:
        """From here on change all the layers, and let each agent have its own controller."""
        self.arrays.sharing.source[:] = np.arange(len(self.tables))
        self.arrays.F_start[:] = self._F_at_start
        self.arrays.V_end[:] = 0
        self._window = slice(0, self.shape.layers)

    def _run(self, step_size: float, risk_seeking: np.ndarray, penalty_cap: np.ndarray, rounds: int) -> float:
        window = self._window
        span = (window.start, min(self.shape.prefix, window.stop), window.stop)
        schedule = Schedule(float(step_size), risk_seeking, penalty_cap, rounds)
        gamma = float(self.model.discount(self.shape))
        return run_passes(self.model.step, self.arrays, span, gamma, schedule, self.model.goal.budget.flag)

    # Starts

    def randomise(self, layers: slice | None = None) -> None:
        """Draw random rows for these layers, or else for the window."""
        for table in self.tables:
            part = table[layers or self._window]
            part[:] = self._random.random(part.shape) + 1e-12
            _normalise(part)

    def screen(self, samples: int) -> None:
        """Keep the best of some random deterministic controllers that repeat one layer, each after one greedy pass.

        Some protocols, such as passing on a parity, earn nothing until every step follows them.
        """
        independent = [table for i, table in enumerate(self.tables) if self.arrays.sharing.source[i] == i]
        best_value = -math.inf
        best = self.arrays.mu.copy()
        for _ in range(samples):
            self.model.goal.budget.check()
            for table in independent:
                _, observations, nodes, actions, _ = table.shape
                choices = self._random.integers(actions * nodes, size=(observations, nodes))
                table[:] = np.eye(actions * nodes)[choices].reshape(table.shape[1:])
            value = self.improve(step_size=1)
            if value > best_value:
                best_value = value
                best[:] = self.arrays.mu
        self.arrays.mu[:] = best

    def inherit(self, parent: Sequence[Unrolled], idle_share: float = 0.0, window: slice = slice(None)) -> None:
        """Fill the layers with the parent's busiest nodes. In the window, this share of the nodes is left idle."""
        following = self.shape.following % self.shape.layers
        for table, agent in zip(self.tables, parent, strict=True):
            _, _, nodes, actions, _ = table.shape
            room = np.full(len(table), nodes)
            room[window] -= int(idle_share * nodes)
            inherited = np.minimum(room, (agent.visits > 0).sum(axis=1)).clip(min=1)
            is_inherited = np.arange(nodes) < inherited[:, None]

            source = np.minimum(np.arange(nodes), agent.visits.shape[1] - 1)
            action = agent.action[:, :, source, None]
            target = agent.target[:, :, source, None]
            # A row without an edge is spread evenly. An edge to a node that found no room keeps only its action.
            has_no_edge = (action < 0) | ~is_inherited[:, None, :, None]
            has_no_target = has_no_edge | (target >= inherited[following, None, None, None])
            takes = has_no_edge | (action == np.arange(actions))
            moves = np.where(has_no_target, is_inherited[following, None, None], target == np.arange(nodes))
            table[:] = takes[..., None] & moves[:, :, :, None]
            _normalise(table)

    def split_nodes(self, i: int) -> None:
        """Turn each of agent i's idle nodes into a copy of a busy one, and give it one of the rows that lead there.

        The value stays the same, but the copy is free to adapt to the histories that lead to it.
        """
        window = self._window
        layers = self.shape.layers
        table = self.tables[i]
        nodes = self.shape.nodes[i]
        flow = self._row_frequencies(i)
        action, target = np.divmod(_likeliest_choices(table[window]), nodes)
        target_layer = np.broadcast_to(self.shape.following[window, None, None], flow.shape)
        inflow = np.bincount((target_layer * nodes + target).ravel(), flow.ravel(), (layers + 1) * nodes)
        inflow = inflow.reshape(layers + 1, nodes)
        is_idle = inflow < _IDLE

        # A row gains nothing from a copy of a node that it has to itself.
        promise = flow * (1 - flow / inflow[target_layer, target].clip(min=_IDLE))
        promise[(flow < _IDLE) | (target_layer == layers)] = 0
        # Dividing by exponential noise draws the rows, without replacement, in proportion to their promise.
        drawn = _largest_positive((promise / self._random.exponential(size=flow.shape)).ravel(), flow.size)

        # The k-th row that is drawn into a layer gets the k-th idle node of that layer.
        into = target_layer.ravel()[drawn]
        drawn = drawn[np.argsort(into, kind="stable")]
        into = np.sort(into)
        rank = np.arange(len(drawn)) - np.searchsorted(into, into)
        gets_a_node = rank < is_idle.sum(axis=1)[into]
        into = into[gets_a_node]
        copy = np.argsort(~is_idle, axis=1, kind="stable")[into, rank[gets_a_node]]
        layer, y, z = np.unravel_index(drawn[gets_a_node], flow.shape)
        table[window][layer, y, z] = 0
        table[window][layer, y, z, action[layer, y, z], copy] = 1
        table[into, :, copy] = table[into, :, target[layer, y, z]]

    def blur(self, share: float) -> None:
        """Spread a share of each row evenly, so that risk seeking finds what helps only if several agents change."""
        for table in self.tables:
            part = table[self._window]
            uniform = 1 / (part.shape[3] * part.shape[4])
            part += share * (uniform - part)

    # Rounding

    def sharpen(self, power: float) -> None:
        """Raise the probabilities in the window to a power."""
        for table in self.tables:
            part = table[self._window]
            part **= power
            _normalise(part)

    def forbid_least_used(self, max_choices: int) -> bool:
        """Forbid some little used choices of each agent that is allowed too many. Returns whether there was one."""
        layers = self.shape.layers
        max_choices = max(max_choices, layers)
        changed = False
        for i, table in enumerate(self.tables):
            allowed = self.arrays.allowed[:, i, : self.arrays.choices[i]]
            if allowed.sum() <= max_choices:
                continue
            changed = True
            flow = np.einsum("tyz,tyzaw->taw", self._row_frequencies(i), table).reshape(allowed.shape)
            in_use = int((allowed & (flow > _IDLE)).sum())
            merit = np.where(allowed, (flow + _IDLE) * self._random.lognormal(size=flow.shape), 0)
            # Every layer keeps at least one choice.
            merit[np.arange(layers), merit.argmax(axis=1)] = np.inf
            kept = _largest_positive(merit.ravel(), max(max_choices, 3 * in_use // 4))
            allowed[:] = False
            allowed[np.unravel_index(kept, allowed.shape)] = True
            table[:] = np.where(allowed.reshape(layers, 1, 1, *table.shape[3:]), table + 1e-9, 0)
            _normalise(table)
        return changed

    def graphs(self) -> list[Graph]:
        """Return each agent's `graph`."""
        return [self.graph(i) for i in range(len(self.tables))]

    def graph(self, i: int) -> Graph:
        """Return the likeliest choices in Moore form, where a node is a choice (layer, a, z') that some row makes."""
        layers = self.shape.layers
        table = self.tables[i]
        nodes = self.shape.nodes[i]
        choices = self.arrays.choices[i]
        choice = _likeliest_choices(table)
        if not self.shape.cycle:
            # After the last step the next node does not matter.
            choice[-1] -= choice[-1] % nodes
        keys, moore_node = distinct_keys((np.arange(layers)[:, None, None] * choices + choice).ravel())
        moore_node = moore_node.reshape(choice.shape)
        layer, made = np.divmod(keys, choices)
        action, mealy_node = np.divmod(made, nodes)
        next_layer = self.shape.following[layer]
        successor = moore_node[next_layer % layers, :-1, mealy_node]
        last = np.flatnonzero(next_layer == layers)
        successor[last] = last[:, None]
        return Graph(int(moore_node[0, -1, 0]), action, successor)

    def _row_frequencies(self, i: int) -> np.ndarray:
        """The frequency of agent i's rows [layer of the window, y, z] in the last pass. It sums to 1 in each layer."""
        nodes = self.shape.nodes
        F = self.arrays.F[self._window, :-PADDING]
        F = F.reshape(len(F), self.model.slots[-1], math.prod(nodes[:i]), nodes[i], -1)
        frequencies = np.zeros((len(F), *self.tables[i].shape[1:3]))
        np.add.at(frequencies.swapaxes(0, 1), self.model.seen[i], np.einsum("tsazb->stz", F))
        return frequencies


def _normalise(table: np.ndarray) -> None:
    table /= table.sum(axis=(3, 4), keepdims=True)


def _likeliest_choices(table: np.ndarray) -> np.ndarray:
    """The likeliest choice a · nodes + z' of each row [layer, y, z]."""
    return table.reshape(*table.shape[:3], -1).argmax(axis=3)


def _largest_positive(weights: np.ndarray, count: int) -> np.ndarray:
    """The indices of up to `count` positive weights, the largest first."""
    order = np.argsort(-weights, kind="stable")[:count]
    return order[weights[order] > 0]


def _sharing(model: LayeredModel, shape: Shape, shared: bool) -> Sharing:
    agents = len(shape.nodes)
    sharing = Sharing(
        source=np.arange(agents),
        observations=np.zeros((agents, max(model.goal.model.observations) + 1), np.int64),
        entries=np.zeros((agents, model.table_size(shape)), np.int64),
    )
    if shared and model.symmetry:
        sharing.source[:] = model.symmetry.representatives
        for i, nodes in enumerate(shape.nodes):
            observations = model.symmetry.observations[i]
            start = len(observations)
            sharing.observations[i, : start + 1] = np.append(observations, start)
            actions = model.symmetry.actions[i]
            entries = np.arange(nodes * len(actions) * nodes).reshape(nodes, len(actions), nodes)
            sharing.entries[i, : entries.size] = entries[:, actions].ravel()
    return sharing


def _allocate(model: LayeredModel, shape: Shape, unit: float, shared: bool) -> PassArrays:
    tensors = model.goal.model
    Z = math.prod(shape.nodes)
    choices = np.multiply(tensors.actions, shape.nodes)
    level_size = max(model.slots) * Z + PADDING
    pairs = model.slots[-1] * Z
    widest = max(*shape.nodes, TILE_ROWS)

    rows = np.zeros((tensors.agents, level_size // min(shape.nodes)), np.uint32)
    columns = np.zeros((*model.action_strides.shape, choices.max()), np.uint32)
    for i, (nodes, slots) in enumerate(zip(shape.nodes, model.first_action_slots, strict=True)):
        others = Z // nodes
        rows[i, : len(slots) * others] = np.add.outer(slots * Z, np.arange(others)).ravel()
        action, node = np.divmod(np.arange(choices[i]), nodes)
        columns[i, :, : choices[i]] = np.outer(model.action_strides[i], action) * Z + node * others

    F_start = np.full(pairs + PADDING, BACKGROUND_FREQUENCY / pairs)
    F_start[:pairs:Z] += model.start
    return PassArrays(
        mu=np.zeros((shape.layers, tensors.agents, max(tensors.observations) + 1, model.table_size(shape) + PADDING)),
        allowed=np.ones((shape.layers, tensors.agents, choices.max()), bool),
        sharing=_sharing(model, shape, shared),
        reward=model.reward / unit,
        nodes=np.array(shape.nodes),
        choices=choices,
        joint_nodes=Z,
        slots=np.array(model.slots),
        rows=rows,
        columns=columns,
        multiples=np.outer(np.arange(widest + 1), np.arange(widest)).astype(np.uint32),
        F=np.zeros((shape.layers + 1, pairs + PADDING)),
        F_start=F_start,
        F_into_cycle=np.zeros(pairs + PADDING),
        V_start=np.zeros(pairs + PADDING),
        V_end=np.zeros(pairs + PADDING),
        F_levels=np.zeros((tensors.agents, level_size)),
        V_levels=np.zeros((2, level_size)),
        backup=np.empty((len(model.reward), 2)),
        between=np.zeros(len(model.step.O.first) * Z + PADDING),
        scores=np.zeros(widest * choices.max()),
        tile=np.zeros(widest * choices.max() + PADDING),
    )

"""The value of independent components that meet only in counts.

A forward pass gives each component's distribution of *outcomes* at each step, where an outcome is what the count terms
read of it. The distribution of the counts is the convolution of those. Arrays have the step as their last axis.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from decbench.compiled.jit import entry
from decbench.compiled.machine import drop_denormals, is_set, restore_mode
from decbench.compiled.structs import Struct
from decbench.evaluation.sampling import episode_length
from decbench.factored.counts import CountTerm
from decbench.factored.flattening import joint_distribution
from decbench.factored.structure import Part, Piece
from decbench.policy.policy import Controller
from decbench.util import limits
from decbench.util.budget import Budget

# The steps whose discount is below this are left out.
_NEGLIGIBLE_DISCOUNT = 1e-12


class Course(NamedTuple):
    """How a component fares under its controllers: its own discounted reward, and probabilities[outcome, step]."""

    value: float
    probabilities: np.ndarray


def discounts(gamma: float, horizon: int | None) -> np.ndarray:
    """Return the weight of each step that counts."""
    return gamma ** np.arange(episode_length(gamma, horizon, _NEGLIGIBLE_DISCOUNT), dtype=float)


class _Rows(Struct):
    """A CSR matrix."""

    first: np.ndarray
    column: np.ndarray
    entry: np.ndarray

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> "_Rows":
        return cls(first=matrix.indptr.astype(np.int64), column=matrix.indices.astype(np.int64), entry=matrix.data)


class _Pass(Struct):
    """The arrays of a forward pass. `present` and `coming` hold the probabilities [node, state] of two steps."""

    T: _Rows
    O: _Rows
    outcomes: _Rows
    R: np.ndarray
    action: _Rows
    edges: _Rows
    observations: int
    present: np.ndarray
    coming: np.ndarray
    last_step: np.ndarray  # [parity of the step, node]: the last such step at which the node is in use
    arrivals: np.ndarray


def course_of(piece: Piece, controllers: Sequence[Controller], weights: np.ndarray, budget: Budget) -> Course:
    """Return the course of a component under its agents' controllers, for as many steps as there are weights."""
    model = piece.model
    nodes = math.prod(controller.nodes for controller in controllers)
    edge_count = math.prod(controller.edges.nnz for controller in controllers)
    limits.MEMORY.check(16 * nodes * model.states + 40 * edge_count, f"A component with {nodes:,} joint nodes needs")
    initial, action, edges = _joint(controllers)
    arrays = _Pass(
        T=_Rows.of(model.T),
        O=_Rows.of(model.O),
        outcomes=_Rows.of(piece.outcomes[1]),
        R=np.ascontiguousarray(model.R),
        action=_Rows.of(action),
        edges=_Rows.of(edges),
        observations=model.joint_observations,
        present=np.zeros((nodes, model.states)),
        coming=np.zeros((nodes, model.states)),
        last_step=np.full((2, nodes), -1),
        arrivals=np.zeros(model.states),
    )
    first_nodes = np.flatnonzero(initial)
    arrays.present[first_nodes] = np.outer(initial[first_nodes], model.start)
    arrays.last_step[0, first_nodes] = 0
    probabilities = np.zeros((piece.outcomes[1].shape[1], len(weights)))
    rewards = np.zeros(len(weights))
    _forward(arrays, probabilities, rewards, budget.flag)
    budget.check()
    return Course(float(rewards @ weights), probabilities)


def _joint(controllers: Sequence[Controller]) -> tuple[np.ndarray, sparse.csr_array, sparse.csr_array]:
    """The team's ν, π and λ, as those of one agent."""
    initial = joint_distribution(controller.initial for controller in controllers)
    action = np.atleast_2d(joint_distribution(controller.action for controller in controllers))
    if len(controllers) == 1:
        return initial, sparse.csr_array(action), controllers[0].edges
    edges = sparse.csr_array(np.ones((1, 1)))
    for controller in controllers:
        edges = sparse.csr_array(sparse.kron(edges, controller.edges, format="csr"))
    # The rows of that product run over z₁, y₁, z₂, y₂ and so on, but all the nodes have to come first.
    rows = np.arange(edges.shape[0]).reshape([size for own in controllers for size in (own.nodes, own.observations)])
    order = [*range(0, rows.ndim, 2), *range(1, rows.ndim, 2)]
    return initial, sparse.csr_array(action), edges[rows.transpose(order).ravel()]


@entry
def _forward(arrays: _Pass, probabilities: np.ndarray, rewards: np.ndarray, stop: np.ndarray) -> None:
    mode = drop_denormals()
    states = len(arrays.arrivals)
    arrivals = arrays.arrivals
    present = arrays.present
    coming = arrays.coming
    for step in range(len(rewards)):
        for z in range(len(present)):
            if arrays.last_step[step % 2, z] != step or is_set(stop):
                continue
            for choice in range(arrays.action.first[z], arrays.action.first[z + 1]):
                a = arrays.action.column[choice]
                for x in range(states):
                    mass = present[z, x] * arrays.action.entry[choice]
                    if mass == 0:
                        continue
                    row = a * states + x
                    rewards[step] += mass * arrays.R[x, a]
                    for k in range(arrays.outcomes.first[row], arrays.outcomes.first[row + 1]):
                        probabilities[arrays.outcomes.column[k], step] += mass * arrays.outcomes.entry[k]
                    for k in range(arrays.T.first[row], arrays.T.first[row + 1]):
                        arrivals[arrays.T.column[k]] += mass * arrays.T.entry[k]
                for x in range(states):
                    if arrivals[x] == 0:
                        continue
                    for k in range(arrays.O.first[a * states + x], arrays.O.first[a * states + x + 1]):
                        row = z * arrays.observations + arrays.O.column[k]
                        for edge in range(arrays.edges.first[row], arrays.edges.first[row + 1]):
                            successor = arrays.edges.column[edge]
                            coming[successor, x] += arrivals[x] * arrays.O.entry[k] * arrays.edges.entry[edge]
                            arrays.last_step[(step + 1) % 2, successor] = step + 1
                    arrivals[x] = 0.0
            for x in range(states):
                present[z, x] = 0.0
        present, coming = coming, present
    restore_mode(mode)


class Convolution:
    """One count term. A *cell* stands for the sums over some of the components, and cell 0 for all sums being 0."""

    def __init__(self, term: CountTerm, components: Sequence[Part], weights: np.ndarray) -> None:
        self.cells = term.table.size
        limits.MEMORY.check(3 * 8 * self.cells * len(weights), "The distribution of the counts needs")
        self._table = term.table
        self._weights = weights
        sums = np.indices(term.table.shape).reshape(term.table.ndim, 1, -1)
        known: dict[bytes, np.ndarray] = {}
        # For each component, the cell [outcome, cell] to which each of its outcomes leads.
        self.moves = []
        for component in components:
            added = term.contributions(component.outputs, component.piece.outcomes[0])
            if added.tobytes() not in known:
                known[added.tobytes()] = np.ravel_multi_index(
                    tuple(sums + added.T[..., None]), term.table.shape, "clip"
                )
            self.moves.append(known[added.tobytes()])

    def first_distribution(self) -> np.ndarray:
        """Return the probabilities [cell, step] before any component has been added."""
        distribution = np.zeros((self.cells, len(self._weights)))
        distribution[0] = 1
        return distribution

    def last_values(self) -> np.ndarray:
        """Return the discounted rewards [cell, step] once all components have been added."""
        return np.outer(self._table, self._weights)

    def distribution_after(self, distribution: np.ndarray, component: int, course: Course) -> np.ndarray:
        """Add a component to the distribution of the sums."""
        after = np.zeros_like(distribution)
        _convolve(self.moves[component], course.probabilities, distribution, after, True)
        return after

    def values_before(self, values: np.ndarray, component: int, course: Course) -> np.ndarray:
        """Return the expected rewards of each cell before a component is added, given those after it."""
        before = np.zeros_like(values)
        _convolve(self.moves[component], course.probabilities, values, before, False)
        return before

    def outcome_values(self, distribution: np.ndarray, component: int, values: np.ndarray) -> np.ndarray:
        """Return the expected rewards [outcome, step] of a component, between those before it and those after it."""
        return np.einsum("ct,oct->ot", distribution, values[self.moves[component]])

    def value(self, courses: Sequence[Course], budget: Budget) -> float:
        """Return the term's expected discounted sum."""
        values = self.last_values()
        for component, course in enumerate(courses):
            budget.check()
            values = self.values_before(values, component, course)
        return float(values[0].sum())


@entry
def _convolve(
    moves: np.ndarray, probabilities: np.ndarray, source: np.ndarray, target: np.ndarray, is_forward: bool
) -> None:
    mode = drop_denormals()
    for outcome in range(len(moves)):
        chances = probabilities[outcome]
        for cell in range(moves.shape[1]):
            read = source[cell if is_forward else moves[outcome, cell]]
            written = target[moves[outcome, cell] if is_forward else cell]
            for step in range(len(chances)):
                written[step] += chances[step] * read[step]
    restore_mode(mode)

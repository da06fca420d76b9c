"""The joint states and actions of a small graph, and its tensors.

Joint indices count the last variable or agent fastest. The tensor O depends only on the action and the next state, so a
state is copied for each value of what the observations read of the state before it. The terminal states become one.
"""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from decbench.factored.graph import FactorGraph, Kind, Term
from decbench.model.decpomdp import DecPOMDP
from decbench.util import limits
from decbench.util.graphs import distances

# Sizes are compared with limits far below this, and so are not followed beyond it.
_HUGE = 1e40


def product_of(sizes: Iterable[float]) -> float:
    """Return a product of sizes that stays quick and finite, however many there are."""
    total = 1.0
    for size in sizes:
        total *= size
        if total > _HUGE:
            return _HUGE
    return total


def joint_distribution(distributions: Iterable[np.ndarray]) -> np.ndarray:
    """Return the distribution of the joint index of independent draws."""
    joint = np.ones(1)
    for distribution in distributions:
        joint = np.kron(joint, distribution)
    return joint


def joint_states(graph: FactorGraph) -> float:
    """Return the number of combinations of the variables' values."""
    return product_of(len(variable.start) for variable in graph.variables)


def tensor_entries(graph: FactorGraph) -> float:
    """Estimate the non-zero entries of T and O, without listing anything."""
    pairs = joint_states(graph) * product_of(graph.actions)
    if pairs >= _HUGE or product_of(graph.observations) > limits.JOINT.value:
        return _HUGE

    def branching(slots: Iterable[int]) -> float:
        return product_of(table.branching for slot in slots if (table := graph.slots[slot].table))

    copies = min(product_of(graph.sizes(_remembered(graph))), pairs)
    successors = branching(variable.after for variable in graph.variables)
    return pairs * copies * (successors + branching(agent.observation for agent in graph.agents))


class Flattening:
    """Lists the states of a graph: all of them, or with `only_reachable` those that can occur.

    Attributes
    ----------
    T : scipy.sparse.csr_array
    start : ndarray
    terminal_state : int or None
    values : dict
        For the slot of each variable before the step, its value in each state.
    """

    def __init__(self, graph: FactorGraph, only_reachable: bool = True) -> None:
        self.graph = graph
        self._before = [variable.before for variable in graph.variables]
        self._after = [variable.after for variable in graph.variables]
        self._choices = [agent.action for agent in graph.agents]
        self._memory = _remembered(graph)
        self._joint_actions = math.prod(graph.actions)
        copies = math.prod(graph.sizes(self._memory))
        combinations = math.prod(graph.sizes(self._before))

        # A key stands for a combination of the variables' values, and then for one of the remembered values.
        targets = [*self._after, *self._memory]
        cases = graph.expand(graph.all_values([*self._choices, *self._before]), targets)
        next_keys = graph.row(targets, cases.values, len(cases.origin))
        never_entered = np.setdiff1d(np.arange(combinations), next_keys // copies)
        keys = np.union1d(next_keys, never_entered * copies)
        state_of_key = self._merging_terminal_states(keys // copies)
        moves = sparse.csr_array(
            (cases.probability, (cases.origin, state_of_key[keys.searchsorted(next_keys)])),
            shape=(self._joint_actions * combinations, len(keys)),
        )
        first = joint_distribution(variable.start for variable in graph.variables)
        start = np.bincount(state_of_key[keys.searchsorted(np.arange(combinations) * copies)], first, len(keys))

        kept = np.arange(len(keys))
        if only_reachable or copies > 1 or graph.end is not None:
            edges = moves.tocoo()
            successors = sparse.csr_array(
                (edges.data, (edges.row % combinations, edges.col)), (combinations, len(keys))
            )
            kept = np.flatnonzero(distances(successors[keys // copies], start > 0) < np.inf)
        combination, self._remembered_row = np.divmod(keys[kept], copies)
        rows = np.arange(self._joint_actions)[:, None] * combinations + combination
        self.T = moves[rows.ravel()][:, kept]
        self.start = start[kept]
        self.values = {slot: column[combination] for slot, column in graph.all_values(self._before).items()}
        terminal = np.flatnonzero(self._is_terminal(combination))
        self.terminal_state = int(terminal[0]) if len(terminal) else None

    @cached_property
    def inputs(self) -> dict[int, np.ndarray]:
        """The values of the variables and the actions in each row of T."""
        actions = self.graph.all_values(self._choices)
        inputs = {slot: np.repeat(column, len(self.start)) for slot, column in actions.items()}
        return inputs | {slot: np.tile(column, self._joint_actions) for slot, column in self.values.items()}

    def rewards(self, terms: Iterable[Term]) -> np.ndarray:
        """Return the expected sum [x, a] of the terms."""
        return self.graph.expectation(self.inputs, terms).reshape(self._joint_actions, -1).T

    def model(self, **attributes: Any) -> DecPOMDP:
        """Return the tensors. `attributes` are those of a DecPOMDP, such as its names.

        A graph without agents gets one, which has one action and one observation.
        """
        graph = self.graph
        given = {slot: self.inputs[slot] for slot in self._choices}
        given |= {after: self.inputs[before] for before, after in zip(self._before, self._after, strict=True)}
        for slot, column in graph.all_values(self._memory).items():
            given[slot] = np.tile(column[self._remembered_row], self._joint_actions)
        observed = [agent.observation for agent in graph.agents]
        origin, probability, values = graph.expand(given, observed)
        shape = (self.T.shape[0], math.prod(graph.observations))
        O = sparse.csr_array((probability, (origin, graph.row(observed, values, len(origin)))), shape)
        names = ["agent_names", "state_names", "action_names", "observation_names"]
        defaults: dict[str, Any] = dict.fromkeys(["discount", *names]) | {"name": "a part"}
        return DecPOMDP(
            T=self.T,
            O=O,
            R=self.rewards(graph.terms),
            start=self.start,
            actions=graph.actions or (1,),
            observations=graph.observations or (1,),
            **(defaults | attributes),
        )

    def _merging_terminal_states(self, combinations: np.ndarray) -> np.ndarray:
        """For each state, its own index, or that of the first terminal state if it is terminal."""
        is_terminal = self._is_terminal(combinations)
        return np.where(is_terminal, is_terminal.argmax(), np.arange(len(combinations)))

    def _is_terminal(self, combinations: np.ndarray) -> np.ndarray:
        end = self.graph.end
        if end is None:
            return np.zeros(len(combinations), bool)
        return self.graph.expand(self.graph.all_values(self._after), [end]).values[end][combinations] == 1


def _remembered(graph: FactorGraph) -> list[int]:
    """The parents of observations that do not follow from the actions and the state after the step."""
    after = {variable.after for variable in graph.variables}
    parents = dict.fromkeys(parent for agent in graph.agents for parent in graph.slots[agent.observation].parents)
    reads_past: set[int] = set()
    for index in graph.order(parents, after):
        slot = graph.slots[index]
        if slot.kind is Kind.BEFORE or reads_past.intersection(slot.parents):
            reads_past.add(index)
    return [parent for parent in parents if parent in reads_past]

"""From enumerated rules to sparse tensors.

The tensors have three kinds of state that the rules do not: one absorbing state for all terminal ones; one state before
the first observation; and copies of a state that the same joint action can reach with different observations, since
O[a, x'] does not depend on the state before. An illegal action is an exact copy of the agent's first legal one.
"""

from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from decbench.model.alphabet import NO_CHOICE, Alphabet, Numbering, episode_of_rules
from decbench.model.checked_rules import CheckedRules
from decbench.model.decpomdp import DecPOMDP
from decbench.model.distributions import means
from decbench.model.enumeration import TERMINAL, Enumeration, enumerate_rules
from decbench.model.episode import END, START, distinct_names
from decbench.util import limits
from decbench.util.budget import Budget
from decbench.util.grouping import distinct_pairs, distinct_rows

_BYTES_PER_ENTRY = 40


def tabulate(rules: CheckedRules, budget: Budget, for_sampling: bool = False) -> DecPOMDP:
    """The model of the rules. A LimitError says that they are too large."""
    found, max_horizon = enumerate_rules(rules, budget, for_sampling)
    graph = _Graph(found)
    budget.check(None, f"{len(found.states):,} states, building the tensors")
    alphabets = found.alphabets
    actions = tuple(alphabet.masks().shape[1] for alphabet in alphabets)

    used, emission_of_transition = distinct_rows(graph.emissions)
    signals = []
    emissions_by_agent = []
    for agent, alphabet in enumerate(alphabets):
        wanted = graph.emissions[used, agent]
        received, matrix = _emission_matrix(alphabet, found.emissions[agent], wanted, graph.first_sets[agent])
        signals.append(received)
        emissions_by_agent.append(matrix)
    observations = tuple(map(len, signals))
    limits.check_sizes(graph.states, actions, observations)
    joint_emissions = reduce(_row_products, emissions_by_agent)

    choice = graph.choices_by_action(alphabets)
    origin, target, emission = graph.split_by_emission(choice, emission_of_transition)
    choice = choice[:, origin]

    def by_next_state(values: np.ndarray) -> sparse.csr_array:
        shape = (len(graph.reward), len(origin))
        matrix = sparse.csr_array((values, target, graph.first_transition), shape, copy=True)
        matrix.sum_duplicates()
        return matrix

    moves = by_next_state(graph.probability)
    metric_rewards = {}
    metric_steps = {}
    for name in found.metrics:
        values = graph.metric(name)
        expected = means(values, graph.probability, graph.first_transition[:-1])
        metric_rewards[name] = expected[choice.T]
        if (values != expected.repeat(np.diff(graph.first_transition))).any():
            outcomes = by_next_state(values * graph.probability)
            outcomes.data /= moves.data
            metric_steps[name] = _rows(outcomes, choice.ravel(), f"the metric '{name}'")
    start = np.zeros(len(origin))
    start[np.searchsorted(origin, np.arange(graph.states))] = graph.start
    state_names = [str(rules.call("state_name", state)) for state in found.states] + graph.added_names

    episode = episode_of_rules(rules, alphabets, signals, graph.first_sets, graph.observes_first)
    terminal_state = None if graph.end is None else int(np.searchsorted(origin, graph.end))
    return DecPOMDP(
        T=_rows(moves, choice.ravel(), "T"),
        O=_rows(joint_emissions, emission.ravel(), "O"),
        R=graph.reward[choice.T],
        start=start,
        actions=actions,
        observations=observations,
        discount=rules.discount,
        name=rules.name,
        agent_names=rules.agent_names,
        state_names=tuple(distinct_names([state_names[x] for x in origin.tolist()])),
        action_names=tuple(alphabet.action_names() for alphabet in alphabets),
        observation_names=tuple(map(Alphabet.signal_names, alphabets, signals)),
        episode=replace(episode, terminal_state=terminal_state, max_horizon=max_horizon, rule_states=len(found.states)),
        metric_rewards=metric_rewards,
        metric_steps=metric_steps,
    )


class _Graph:
    """An enumeration as arrays, with the added states and an emission for each transition."""

    def __init__(self, found: Enumeration) -> None:
        self._found = found
        self.states = len(found.states)
        self.first_choice = np.array(found.first_choice)
        self.first_transition = np.array(found.first_transition)
        self.target = np.array(found.target)
        self.probability = np.array(found.probability)
        self.profile = np.array(found.profile)
        self.reward = means(np.array(found.reward), self.probability, self.first_transition[:-1])
        self.added_names: list[str] = []
        starts = np.array([state for state, _ in found.start])
        probabilities = np.array([probability for _, probability in found.start])
        first = found.emissions_of(None, starts)
        self.observes_first = self._is_informative(first[starts != TERMINAL])
        ends = (self.target == TERMINAL).any() or (starts == TERMINAL).any()
        self.end = self.states if ends else None

        # If nothing is added or illegal, rules that list their states define O for every joint action and state.
        always_legal = len(found.profiles) == 1 and all(own.masks().all() for own in found.alphabets)
        self._is_complete = found.lists_states and always_legal and not ends and not self.observes_first
        if self._is_complete:
            joint_actions, states = np.divmod(np.arange(len(found.joint_actions) * self.states), self.states)
            self.emissions = found.emissions_of(joint_actions, states)
        else:
            taken = np.repeat(found.joint_action, np.diff(self.first_transition)).astype(np.int64)
            states, joint_actions, index = distinct_pairs(self.target - TERMINAL, taken)
            self.emissions = found.emissions_of(joint_actions, states + TERMINAL)[index]
        if ends:
            terminal = np.array([TERMINAL])
            self._add_state(END, terminal, np.ones(1), found.emissions_of(None, terminal))
        if self.observes_first:
            self._add_state(START, starts, probabilities, first)
            starts = np.array([self.states - 1])
            probabilities = np.ones(1)
        if ends:
            self.target[self.target == TERMINAL] = self.end
            starts[starts == TERMINAL] = self.end
        self.start = np.bincount(starts, probabilities, self.states)
        self.first_sets = (NO_CHOICE,) * found.rules.agents
        if not self.observes_first and starts.min() < len(found.states):
            self.first_sets = found.profiles.keys_in_order[found.profile[starts.min()]]

    def metric(self, name: str) -> np.ndarray:
        """A metric's value at each transition."""
        transitions, given = self._found.metrics[name]
        values = np.zeros(len(self.probability))
        values[np.array(transitions)] = given
        return values

    def choices_by_action(self, alphabets: list[Alphabet]) -> np.ndarray:
        """choice[a, x], which the joint action a stands for in state x."""
        profiles = np.array(self._found.profiles.keys_in_order)
        offsets = np.zeros((len(profiles), 1), dtype=np.int32)
        for own, legal_set in zip(alphabets, profiles.T, strict=True):
            legal = own.masks()
            legal[NO_CHOICE, 1:] = False
            position = np.where(legal, legal.cumsum(axis=1) - 1, 0).astype(np.int32)[legal_set]
            count = legal.sum(axis=1, dtype=np.int32)[legal_set]
            offsets = ((offsets * count[:, None])[:, :, None] + position[:, None, :]).reshape(len(profiles), -1)
        return np.ascontiguousarray(offsets.T)[:, self.profile] + self.first_choice[:-1].astype(np.int32)

    def split_by_emission(self, choice: np.ndarray, emission: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Copy each state that one joint action can reach with different emissions.

        `emission` has an index per row of `emissions`. The results are each final state's original, each transition's
        final target, and the emission of each joint action and final state.
        """
        if self._is_complete:
            return np.arange(self.states), self.target, emission.reshape(choice.shape)
        usual = np.zeros(self.states, dtype=np.int32)
        usual[self.target] = emission
        by_action = np.tile(usual, (len(choice), 1))
        is_ambiguous = np.zeros(self.states, dtype=bool)
        if (usual[self.target] != emission).any():
            emitted = sparse.csr_array((emission, self.target, self.first_transition), (len(self.reward), self.states))
            for row, choices in zip(by_action, choice, strict=True):
                moves = emitted[choices]
                row[moves.indices] = moves.data
                is_ambiguous[moves.indices[row[moves.indices] != moves.data]] = True
        whole = np.flatnonzero(~is_ambiguous)
        copies = np.append(np.where(is_ambiguous[self.target], emission, 0), np.zeros_like(whole))
        origin, copy, index = distinct_pairs(np.append(self.target, whole), copies)
        final_emission = np.where(is_ambiguous[origin], copy.astype(np.int32), by_action[:, origin])
        return origin, index[: len(self.target)], final_emission

    def _is_informative(self, first: np.ndarray) -> bool:
        """Whether some agent has more than one first signal."""
        for own, indices in zip(self._found.emissions, first.T, strict=True):
            emissions = (own.keys_in_order[index] for index in np.unique(indices))
            if len({(value, legal) for outcomes, legal in emissions for value, _ in outcomes}) > 1:
                return True
        return False

    def _add_state(self, name: str, targets: np.ndarray, probabilities: np.ndarray, emissions: np.ndarray) -> None:
        """Add a state in which all actions have the same effect, and no reward."""
        self.states += 1
        self.added_names.append(name)
        self.profile = np.append(self.profile, self._found.profiles[(NO_CHOICE,) * self._found.rules.agents])
        self.target = np.append(self.target, targets)
        self.probability = np.append(self.probability, probabilities)
        self.emissions = np.vstack([self.emissions, emissions])
        self.reward = np.append(self.reward, 0.0)
        self.first_choice = np.append(self.first_choice, len(self.reward))
        self.first_transition = np.append(self.first_transition, len(self.target))


def _emission_matrix(
    alphabet: Alphabet, emissions: Numbering[tuple[Any, int]], wanted: np.ndarray, first_set: int
) -> tuple[list[tuple[Any, int]], sparse.csr_array]:
    """One agent's signals, and their probabilities under each of the `wanted` emissions."""
    used, rows = np.unique(wanted, return_inverse=True)
    known = (emissions.keys_in_order[index] for index in used)
    entries = [(row, (value, legal), p) for row, (outcomes, legal) in enumerate(known) for value, p in outcomes]
    signals = alphabet.ordered({signal for _, signal, _ in entries}, first_set)
    column = {signal: index for index, signal in enumerate(signals)}
    places = [row for row, _, _ in entries], [column[signal] for _, signal, _ in entries]
    return signals, sparse.csr_array(([p for _, _, p in entries], places), (len(used), len(signals)))[rows]


def _row_products(left: sparse.csr_array, right: sparse.csr_array) -> sparse.csr_array:
    """Row k of the result is the Kronecker product of the two rows k."""
    repeated = _rows(right, np.repeat(np.arange(left.shape[0]), np.diff(left.indptr)), "O")
    lengths = np.diff(repeated.indptr)
    columns = np.repeat(left.indices, lengths) * right.shape[1] + repeated.indices
    products = np.repeat(left.data, lengths) * repeated.data
    shape = (left.shape[0], left.shape[1] * right.shape[1])
    return sparse.csr_array((products, columns, repeated.indptr[left.indptr]), shape)


def _rows(matrix: sparse.csr_array, rows: np.ndarray, tensor: str) -> sparse.csr_array:
    entries = int(np.diff(matrix.indptr)[rows].sum(dtype=np.int64))
    limits.ENTRIES.check(entries, f"The number of non-zero entries of {tensor} is at least")
    limits.MEMORY.check(_BYTES_PER_ENTRY * entries, f"Building {tensor} needs at least")
    return matrix[rows]

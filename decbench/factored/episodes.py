"""A first observation, legal actions and an end, expressed by further slots, so that algorithms see a plain graph.

As for `Rules`, the first observation takes an extra step in which nothing else happens, an illegal action is a copy of
the first legal one, and an agent sees which actions it has.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from decbench.factored.graph import Agent, FactorGraph, Kind, Slot, Table, Term, Variable
from decbench.factored.tabulation import ROWS
from decbench.model.episode import Episode, distinct_names, name_of


class Legality(NamedTuple):
    """The slot that says which set of actions an agent has, and masks[set, action]."""

    slot: int
    masks: np.ndarray


@dataclass
class EpisodeRules:
    """What a user has declared about episodes. The slots depend on the state before a step, and on nothing else."""

    first_observations: dict[int, int] = field(default_factory=dict)  # a slot for each agent that has one
    legality: dict[int, Legality] = field(default_factory=dict)
    terminal: int | None = None


class Plain(NamedTuple):
    """A graph that has absorbed its episode rules, with its metrics, its episode, and the names of its observations."""

    graph: FactorGraph
    metrics: Sequence[Term]
    steps: Term  # 1 in each step of an episode
    episode: Episode
    observation_names: tuple[tuple[str, ...], ...]
    actions_taken: Sequence[int]  # for each agent, the slot of the action that has the effect


def absorb(graph: FactorGraph, metrics: Sequence[Term], rules: EpisodeRules, stated: Episode) -> Plain:
    """Return the plain form of a graph. `stated` has the horizon, and the user's actions and observations."""
    rewriter = _Rewriter(graph)
    first_sets = {agent: rewriter.certain_first_value(own.slot) for agent, own in rules.legality.items()}
    observes_first = bool(rules.first_observations) or None in first_sets.values()
    started = rewriter.add_started() if observes_first else None

    taken = [agent.action for agent in graph.agents]
    for index, legality in rules.legality.items():
        taken[index] = rewriter.add_legal_action(graph.agents[index].action, legality)
    substitutes = {agent.action: slot for agent, slot in zip(graph.agents, taken, strict=True)}
    rewriter.substitute(substitutes, len(graph.slots))
    terms = [_substituted(term, substitutes) for term in graph.terms]
    metrics = [_substituted(term, substitutes) for term in metrics]

    is_active = rewriter.add_activity(started, rules.terminal)
    steps = Term((), np.ones(1))
    if is_active is not None:
        steps = _gated(steps, is_active)
        for variable in graph.variables:
            rewriter.freeze(variable, is_active)
        terms = [_gated(term, is_active) for term in terms]
        metrics = [_gated(term, is_active) for term in metrics]

    values = list(stated.observation_values)
    names = [_names(own) for own in values]
    masks = []
    for index, agent in enumerate(graph.agents):
        own_legality = rules.legality.get(index)
        legal = np.ones((len(values[index]) + 1, graph.actions[index]), bool)
        if own_legality or started is not None:
            signals = rewriter.make_signals(agent, started, rules.first_observations.get(index), own_legality)
            values[index] = tuple((*values[index], None)[observation] for observation, _ in signals)
            names[index] = _names(values[index])
            legal = np.ones((len(signals) + 1, graph.actions[index]), bool)
            if own_legality:
                legal[:-1] = own_legality.masks[[legal_set for _, legal_set in signals]]
                if not observes_first:
                    legal[-1] = own_legality.masks[first_sets[index]]
                names[index] = _with_legal_sets(values[index], legal[:-1], stated.action_values[index])
        masks.append(legal)

    end = None if rules.terminal is None else rewriter.after_the_step(rules.terminal)
    episode = Episode(
        horizon=stated.horizon,
        first_observation=observes_first,
        terminal_state=None if end is None else -1,  # Only tensors have an index for it.
        legal_actions=None if all(mask.all() for mask in masks) else tuple(masks),
        action_values=stated.action_values,
        observation_values=tuple(values),
    )
    plain = FactorGraph(rewriter.slots, rewriter.variables, graph.agents, terms, end)
    return Plain(plain, metrics, steps, episode, tuple(names), taken)


class _Rewriter:
    """A graph whose slots can be added to and replaced."""

    def __init__(self, graph: FactorGraph) -> None:
        self.slots = list(graph.slots)
        self.variables = list(graph.variables)
        self._graph = FactorGraph(self.slots, self.variables, graph.agents, ())
        self._starts = {variable.before: variable.start for variable in graph.variables}
        self._later = {variable.before: variable.after for variable in graph.variables}

    def add(self, slot: Slot) -> int:
        self.slots.append(slot)
        return len(self.slots) - 1

    def add_function(self, parents: Sequence[int], values: Any, size: int) -> int:
        return self.add(Slot(Kind.DERIVED, size, tuple(parents), Table.of_function(np.ravel(values), size)))

    def certain_first_value(self, slot: int) -> int | None:
        """The slot's value in the first state, if all the variables that it depends on begin with a certain value."""
        inputs = [each for each in self._graph.order([slot]) if each in self._starts]
        given = {each: np.flatnonzero(self._starts[each]) for each in inputs}
        if any(len(values) > 1 for values in given.values()):
            return None
        return int(self._graph.expand(given, [slot]).values[slot][0])

    def add_started(self) -> int:
        """Add a variable that is 0 in the step of the first observation, and 1 from then on."""
        before = self.add(Slot(Kind.BEFORE, 2))
        after = self.add(Slot(Kind.AFTER, 2, (), Table.of_function(np.array([1]), 2)))
        self.variables.append(Variable(before, after, np.array([1.0, 0.0])))
        return before

    def add_legal_action(self, action: int, legality: Legality) -> int:
        masks = legality.masks
        taken = np.where(masks, np.arange(masks.shape[1]), masks.argmax(axis=1)[:, None])
        return self.add_function([legality.slot, action], taken, masks.shape[1])

    def substitute(self, substitutes: Mapping[int, int], count: int) -> None:
        """Change the parents of the first `count` slots."""
        self.slots[:count] = [_substituted(slot, substitutes) for slot in self.slots[:count]]

    def add_activity(self, started: int | None, terminal: int | None) -> int | None:
        """Return a slot that is 1 in the steps that count, or None if all do."""
        if terminal is None:
            return started
        if started is None:
            return self.add_function([terminal], [1, 0], 2)
        return self.add_function([started, terminal], [0, 0, 1, 0], 2)

    def freeze(self, variable: Variable, is_active: int) -> None:
        """Let a variable keep its value in the steps that do not count."""
        slot = self.slots[variable.after]
        parents, values = self._joined([is_active, variable.before, *slot.parents])
        kept = sparse.identity(slot.size, format="csr")[values[variable.before]]
        matrix = _chosen(values[is_active], kept, self._rows(variable.after, values))
        self.slots[variable.after] = slot._replace(parents=parents, table=Table(matrix))

    def after_the_step(self, slot: int) -> int:
        """Return the slot that is to the state after the step what this one is to the state before it."""
        for each in self._graph.order([slot], self._later):
            self._later[each] = self.add(_substituted(self.slots[each], self._later))
        return self._later[slot]

    def make_signals(
        self, agent: Agent, started: int | None, first_observation: int | None, legality: Legality | None
    ) -> list[tuple[int, int]]:
        """Let an agent receive pairs of an observation and a legal set, and return those that can occur.

        If it has no first observation where others have, it gets the index after those of its own observations.
        """
        slot = self.slots[agent.observation]
        first = None if first_observation is None else self.after_the_step(first_observation)
        legal = None if legality is None else self.after_the_step(legality.slot)
        parts = [each for each in (agent.observation, first, legal) if each is not None]
        parents, values = self._joined(
            [
                *([] if started is None else [started]),
                *(parent for each in parts for parent in self.slots[each].parents),
            ]
        )
        observed = self._rows(agent.observation, values)
        rows = observed.shape[0]
        if started is not None:
            nothing = Table.of_function(np.full(rows, slot.size), slot.size + 1).matrix
            observed_first = nothing if first is None else self._rows(first, values)
            for matrix in (observed, observed_first):
                matrix.resize(rows, slot.size + 1)
            observed = _chosen(values[started], observed_first, observed)

        legal_sets = np.zeros(rows, int) if legal is None else self._rows(legal, values).indices
        sets = int(legal_sets.max()) + 1
        keys = observed.indices * sets + np.repeat(legal_sets, np.diff(observed.indptr))
        # Without legal sets, an observation keeps its index even if it never occurs.
        signals = np.union1d(keys, np.arange(0 if legality else slot.size))
        matrix = sparse.csr_array((observed.data, signals.searchsorted(keys), observed.indptr), (rows, len(signals)))
        self.slots[agent.observation] = Slot(Kind.OBSERVATION, len(signals), parents, Table(matrix))
        return [divmod(signal, sets) for signal in signals.tolist()]

    def _joined(self, slots: Sequence[int]) -> tuple[tuple[int, ...], dict[int, np.ndarray]]:
        """The distinct slots, as the parents of a new table, and their values in its rows."""
        parents = tuple(dict.fromkeys(slots))
        rows = math.prod(self._graph.sizes(parents))
        ROWS.check(rows, "With the first observation, the legal actions and the end, the rows of a table number")
        return parents, self._graph.all_values(parents)

    def _rows(self, index: int, values: Mapping[int, np.ndarray]) -> sparse.csr_array:
        """A slot's distribution for each row of the values."""
        slot = self.slots[index]
        assert slot.table
        return slot.table.matrix[self._graph.row(slot.parents, values, len(next(iter(values.values()), [0])))]


def _substituted(child: Any, substitutes: Mapping[int, int]) -> Any:
    """A slot or a term with other parents."""
    return child._replace(parents=tuple(substitutes.get(parent, parent) for parent in child.parents))


def _gated(term: Term, is_active: int) -> Term:
    return Term((is_active, *term.parents), np.append(np.zeros_like(term.values), term.values), term.name)


def _chosen(switch: np.ndarray, if_zero: sparse.csr_array, if_one: sparse.csr_array) -> sparse.csr_array:
    """Each row from one of two matrices."""
    rows = np.arange(len(switch))
    return sparse.csr_array(sparse.vstack([if_zero, if_one], format="csr"))[np.where(switch, rows + len(rows), rows)]


def _names(values: Sequence[Any]) -> tuple[str, ...]:
    return tuple(distinct_names([name_of(value) for value in values]))


def _with_legal_sets(values: Sequence[Any], legal: np.ndarray, actions: Sequence[Any]) -> tuple[str, ...]:
    """An observation that comes with several legal sets is followed by the set, in brackets."""
    names = []
    for value, mask in zip(values, legal, strict=True):
        listed = ", ".join(sorted(name_of(actions[action]) for action in np.flatnonzero(mask).tolist()))
        names.append(name_of(value) if values.count(value) == 1 else f"{name_of(value)} [{listed}]")
    return tuple(distinct_names(names))

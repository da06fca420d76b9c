"""One step of a factored problem as a Bayesian network, whose quantities are called slots. All values are indices."""

import hashlib
import math
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from decbench.util import limits
from decbench.util.grouping import entries_of_rows


class Kind(Enum):
    """What a slot stands for. The first two are the inputs of a step."""

    BEFORE = "a variable before the step"
    ACTION = "an agent's action"
    AFTER = "a variable after the step"
    OBSERVATION = "an agent's observation"
    DERIVED = "a function of other slots"
    COUNT = "the number of parents that pass their tests"


@dataclass(frozen=True, eq=False)
class Table:
    """The probabilities [row, value] of a slot. A row stands for the parents' values, the first varying slowest."""

    matrix: sparse.csr_array

    @classmethod
    def of_function(cls, values: np.ndarray, size: int) -> "Table":
        """Return the table in which each row has its value for certain."""
        rows = len(values)
        return cls(sparse.csr_array((np.ones(rows), values, np.arange(rows + 1)), shape=(rows, size)))

    @cached_property
    def branching(self) -> float:
        """The mean number of values that a row can give."""
        return self.matrix.nnz / self.matrix.shape[0]

    @property
    def is_deterministic(self) -> bool:
        """Whether each row has one value, which is then in `matrix.indices`."""
        return self.branching == 1

    @cached_property
    def digest(self) -> bytes:
        """A hash of the content."""
        matrix = self.matrix
        return _digest(np.array(matrix.shape), matrix.indptr, matrix.indices, matrix.data)


class Slot(NamedTuple):
    """A quantity with `size` values. A count has `tests`, which hold 0 or 1 for each value of each parent."""

    kind: Kind
    size: int
    parents: tuple[int, ...] = ()
    table: Table | None = None
    tests: tuple[np.ndarray, ...] = ()

    @property
    def is_random(self) -> bool:
        """Whether its parents leave its value open."""
        return self.table is not None and not self.table.is_deterministic


class Variable(NamedTuple):
    """A part of the state, with its two slots and the distribution of its first value."""

    before: int
    after: int
    start: np.ndarray


class Agent(NamedTuple):
    """An agent's two slots."""

    action: int
    observation: int


class Term(NamedTuple):
    """A term of the reward or of a metric, with one value for each row of its parents' values."""

    parents: tuple[int, ...]
    values: np.ndarray
    name: str = ""


class Cases(NamedTuple):
    """What can follow from some rows of given values. Case k comes from the row origin[k]."""

    origin: np.ndarray
    probability: np.ndarray
    values: dict[int, np.ndarray]


@dataclass(frozen=True, eq=False)
class FactorGraph:
    """A problem's slots and what they mean. The reward is the sum of the `terms`.

    If episodes can end, the slot `end` is 1 once the state after the step is terminal. Such a state never changes, and
    earns nothing.
    """

    slots: Sequence[Slot]
    variables: Sequence[Variable]
    agents: Sequence[Agent]
    terms: Sequence[Term]
    end: int | None = None

    @cached_property
    def actions(self) -> tuple[int, ...]:
        """The number of actions of each agent."""
        return self.sizes(agent.action for agent in self.agents)

    @cached_property
    def observations(self) -> tuple[int, ...]:
        """The number of observations of each agent."""
        return self.sizes(agent.observation for agent in self.agents)

    @cached_property
    def owner(self) -> dict[int, int]:
        """For each slot of a variable or of an agent, the index of that variable or agent."""
        owners = {slot: index for index, own in enumerate(self.variables) for slot in (own.before, own.after)}
        return owners | {slot: index for index, agent in enumerate(self.agents) for slot in agent}

    def sizes(self, slots: Iterable[int]) -> tuple[int, ...]:
        """Return the number of values of each slot."""
        return tuple(self.slots[slot].size for slot in slots)

    def causes(self, slot: int) -> tuple[int, ...]:
        """Return a slot's parents. An input of the step has the slot of the step before that determines it."""
        kind = self.slots[slot].kind
        if kind is Kind.BEFORE:
            return (self.variables[self.owner[slot]].after,)
        if kind is Kind.ACTION:
            return (self.agents[self.owner[slot]].observation,)
        return self.slots[slot].parents

    def order(self, targets: Iterable[int], given: Container[int] = ()) -> list[int]:
        """Return the targets and their ancestors within a step, parents first. The search stops before `given`."""
        ordered = []
        seen = set()
        pending = [(target, False) for target in reversed(list(targets))]
        while pending:
            slot, has_parents_in_place = pending.pop()
            if has_parents_in_place:
                ordered.append(slot)
            elif slot not in seen and slot not in given:
                seen.add(slot)
                pending.append((slot, True))
                pending += [(parent, False) for parent in reversed(self.slots[slot].parents)]
        return ordered

    def descendants(self, sources: Iterable[int]) -> set[int]:
        """Return the sources, and all the slots that they can affect in any number of steps."""
        effects: list[list[int]] = [[] for _ in self.slots]
        for slot in range(len(self.slots)):
            for cause in self.causes(slot):
                effects[cause].append(slot)
        reached = set(sources)
        pending = list(reached)
        while pending:
            new = set(effects[pending.pop()]) - reached
            reached |= new
            pending += new
        return reached

    def all_values(self, slots: Sequence[int]) -> dict[int, np.ndarray]:
        """Return each slot's value in every combination of their values, the first varying slowest."""
        sizes = self.sizes(slots)
        rows = np.arange(math.prod(sizes))
        return {slot: (rows // math.prod(sizes[k + 1 :]) % sizes[k]).astype(np.int32) for k, slot in enumerate(slots)}

    def row(self, slots: Sequence[int], values: Mapping[int, np.ndarray], cases: int) -> np.ndarray:
        """Return the joint index of these slots' values, in each of so many cases."""
        row = np.zeros(cases, np.int64)
        for slot in slots:
            row *= self.slots[slot].size
            row += values[slot]
        return row

    def expand(self, given: Mapping[int, np.ndarray], targets: Sequence[int]) -> Cases:
        """Return all the values that the targets can take after each row of the given values."""
        rows = len(next(iter(given.values()), [0]))
        origin = np.arange(rows)
        probability = np.ones(rows)
        order = self.order(targets, given)
        last_use = {parent: step for step, slot in enumerate(order) for parent in self.slots[slot].parents}
        last_use |= dict.fromkeys(targets, len(order))
        values = {slot: column for slot, column in given.items() if slot in last_use}
        for step, index in enumerate(order):
            slot = self.slots[index]
            if slot.table is None:
                passed = (test[values[parent]] for parent, test in zip(slot.parents, slot.tests, strict=True))
                values[index] = sum(passed, np.zeros(len(origin), np.int32))
                continue
            matrix = slot.table.matrix
            entries = self.row(slot.parents, values, len(origin))
            if slot.is_random:
                cases = int(np.diff(matrix.indptr)[entries].sum(dtype=np.int64))
                limits.ENTRIES.check(cases, "The number of joint outcomes is at least")
                limits.MEMORY.check((48 + 8 * len(values)) * cases, "Listing the joint outcomes needs at least")
                source, entries = entries_of_rows(matrix.indptr, entries)
                origin = origin[source]
                probability = probability[source] * matrix.data[entries]
                values = {known: column[source] for known, column in values.items() if last_use[known] > step}
            values[index] = matrix.indices[entries]
        return Cases(origin, probability, values)

    def expectation(self, given: Mapping[int, np.ndarray], terms: Iterable[Term]) -> np.ndarray:
        """Return the expected sum of the terms after each row of the given values."""
        total = np.zeros(len(next(iter(given.values()), [0])))
        for term in terms:
            origin, probability, values = self.expand(given, term.parents)
            earned = term.values[self.row(term.parents, values, len(origin))]
            total += np.bincount(origin, probability * earned, len(total))
        return total

    def subgraph(
        self,
        variables: Sequence[int],
        agents: Sequence[int],
        terms: Sequence[Term],
        inputs: Sequence[int] = (),
        outputs: Sequence[int] = (),
    ) -> tuple["FactorGraph", dict[int, int]]:
        """Return the graph of some variables, agents and terms, and the new index of each of its slots.

        All else that these depend on must be among the `inputs`, which become further agents that observe nothing.
        The slots in `outputs` are kept too. Like parts of a problem give graphs with the same digest.
        """
        own_variables = [self.variables[index] for index in variables]
        own_agents = [self.agents[index] for index in agents]
        targets = [slot for variable in own_variables for slot in (variable.before, variable.after)]
        targets += [slot for agent in own_agents for slot in agent]
        targets += [parent for term in terms for parent in term.parents]
        order = self.order([*targets, *outputs], set(inputs))
        index = {old: new for new, old in enumerate([*order, *inputs])}

        def renumbered(slots: Iterable[int]) -> tuple[int, ...]:
            return tuple(index[slot] for slot in slots)

        slots = [self.slots[old]._replace(parents=renumbered(self.slots[old].parents)) for old in order]
        slots += [Slot(Kind.ACTION, size) for size in self.sizes(inputs)]
        new_agents = [Agent(*renumbered(agent)) for agent in own_agents]
        for slot in inputs:
            new_agents.append(Agent(index[slot], len(slots)))
            slots.append(Slot(Kind.OBSERVATION, 1, (), NOTHING))
        new_variables = [Variable(index[own.before], index[own.after], own.start) for own in own_variables]
        new_terms = [term._replace(parents=renumbered(term.parents)) for term in terms]
        return FactorGraph(slots, new_variables, new_agents, new_terms), index

    def with_terms(self, terms: Sequence[Term]) -> "FactorGraph":
        """Return the same dynamics with another reward."""
        return replace(self, terms=terms)

    @cached_property
    def reward_range(self) -> tuple[float, float]:
        """Bounds on the reward of a step: the sums of the terms' lowest and of their highest values."""
        lowest = math.fsum(term.values.min() for term in self.terms)
        highest = math.fsum(term.values.max() for term in self.terms)
        return lowest, highest

    @cached_property
    def digest(self) -> str:
        """A hash that is equal for two graphs only if every policy has the same value on both."""
        known: dict[int, bytes] = {}

        def content(array: np.ndarray) -> bytes:
            if id(array) not in known:
                known[id(array)] = _digest(array)
            return known[id(array)]

        digest = hashlib.sha256(repr((self.agents, self.end)).encode())
        for slot in self.slots:
            digest.update(repr((slot.kind.name, slot.size, slot.parents)).encode())
            digest.update(slot.table.digest if slot.table else b"".join(map(content, slot.tests)))
        for variable in self.variables:
            digest.update(repr((variable.before, variable.after)).encode() + content(variable.start))
        for term in self.terms:
            digest.update(repr(term.parents).encode() + content(term.values))
        return digest.hexdigest()


def _digest(*arrays: np.ndarray) -> bytes:
    # Adding 0 turns -0.0 into 0.0.
    return hashlib.sha256(b"".join((array + 0).astype("<f8").tobytes() for array in arrays)).digest()


# The observation of an agent that has only one.
NOTHING = Table.of_function(np.zeros(1, np.int32), 1)

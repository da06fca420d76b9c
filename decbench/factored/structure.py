"""What in a graph allows exact values: reward terms with small closed parts, and components that meet only in counts.

A set of variables and agents is *closed* if all that their transitions and observations depend on lies within it. It is
then a Dec-POMDP of its own, whatever the rest does. A *component* is a closed set on which nothing outside depends
either, so different components are independent under any policy. A *clock* is a variable whose value at each step is
certain. Any number of components may read it.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from decbench.factored.counts import CountTerm, count_term
from decbench.factored.flattening import Flattening, tensor_entries
from decbench.factored.graph import FactorGraph, Kind, Term
from decbench.model.decpomdp import DecPOMDP
from decbench.util.clock import late_import
from decbench.util.grouping import by_key

# The limits of a small set: the entries of its tensors, and its agents, whose nodes multiply.
MAX_ENTRIES = 1_000_000
MAX_AGENTS = 5
# The search for a closed set gives up after this many slots.
_MAX_SLOTS = 300


class Members(NamedTuple):
    """The indices of some variables and agents, in ascending order."""

    variables: tuple[int, ...]
    agents: tuple[int, ...]

    def includes(self, other: "Members") -> bool:
        """Return whether all of the other's members are among these."""
        return set(other.variables) <= set(self.variables) and set(other.agents) <= set(self.agents)


class Piece:
    """A small closed graph, whose tensors are made on first use. Like parts or components share one piece.

    A component's `outputs` are the slots that the count terms read.
    """

    def __init__(self, graph: FactorGraph, outputs: Sequence[int]) -> None:
        self.graph = graph
        self.outputs = outputs

    @cached_property
    def flattening(self) -> Flattening:
        """Its joint states and actions."""
        return Flattening(self.graph)

    @cached_property
    def model(self) -> DecPOMDP:
        """Its tensors."""
        return self.flattening.model()

    @cached_property
    def outcomes(self) -> tuple[np.ndarray, sparse.csr_array]:
        """The combinations [outcome, output] of the outputs' values, and their probabilities [a X + x, outcome]."""
        origin, probability, values = self.graph.expand(self.flattening.inputs, self.outputs)
        # The further column lets a piece without outputs have one outcome.
        table = np.column_stack([np.zeros(len(origin), int), *(values[slot] for slot in self.outputs)])
        combinations, outcome = np.unique(table, axis=0, return_inverse=True)
        shape = (self.flattening.T.shape[0], len(combinations))
        return combinations[:, 1:], sparse.csr_array((probability, (origin, outcome.ravel())), shape)


class Part(NamedTuple):
    """A closed set with some reward terms. A component also has its `outputs`, as slots of the whole graph."""

    members: Members
    piece: Piece
    outputs: tuple[int, ...] = ()


class Structure(NamedTuple):
    """A graph's reward, as the sum of that of the `parts` and of the `count_terms`, which read the `components`.

    A component has the reward terms of all the parts within it. `are_parts_in_components` says that none is left.
    """

    parts: Sequence[Part]
    count_terms: Sequence[CountTerm] = ()
    components: Sequence[Part] = ()
    are_parts_in_components: bool = False


def find_structure(graph: FactorGraph) -> Structure | None:
    """Return the structure, or None if some reward term has neither a small closed part nor independent components."""
    finder = _Finder(graph)
    closed_terms: list[tuple[Members, Term]] = []
    count_terms = []
    for term in _without_linear_counts(graph):
        members = finder.small_closure(term.parents)
        if members:
            closed_terms.append((members, term))
            continue
        joined = count_term(graph, term, finder.component_of)
        if joined is None or not all(finder.is_small_component(label) for label in joined.components):
            return None
        count_terms.append(joined)

    parts = [finder.part(members, terms) for members, terms in _merged(closed_terms).items()]
    if not count_terms:
        return Structure(parts)
    components, holds_all = finder.components(count_terms, [term for _, term in closed_terms])
    return Structure(parts, count_terms, components, holds_all)


def _without_linear_counts(graph: FactorGraph) -> Iterator[Term]:
    """The terms. One that is linear in a count becomes a term for each counted parent, since expectations add."""
    for term in graph.terms:
        count = graph.slots[term.parents[0]] if len(term.parents) == 1 else None
        if count is None or count.kind is not Kind.COUNT or count.size <= 2:
            yield term
            continue
        slope = term.values[1] - term.values[0]
        if not np.allclose(term.values, term.values[0] + slope * np.arange(count.size), rtol=1e-14, atol=0):
            yield term
            continue
        yield Term((), term.values[:1])
        for parent, test in zip(count.parents, count.tests, strict=True):
            yield Term((parent,), slope * test)


def _merged(closed_terms: Sequence[tuple[Members, Term]]) -> dict[Members, list[Term]]:
    """The terms by their closed sets. A set that lies within another gives its terms to that one."""
    groups = by_key(closed_terms, lambda pair: pair[0])
    merged: dict[Members, list[Term]] = {}
    sets_with: dict[tuple[str, int], list[Members]] = {}
    for members in sorted(groups, key=lambda each: -len(each.variables) - len(each.agents)):
        keys = [("agent", index) for index in members.agents] + [("variable", index) for index in members.variables]
        shortest = min((sets_with.get(key, []) for key in keys), key=len, default=None)
        candidates = merged if shortest is None else shortest
        home = next((larger for larger in candidates if larger.includes(members)), members)
        if home not in merged:
            for key in keys:
                sets_with.setdefault(key, []).append(home)
        merged.setdefault(home, []).extend(term for _, term in groups[members])
    return merged


class _Finder:
    """Finds the closed sets and the components of one graph."""

    def __init__(self, graph: FactorGraph) -> None:
        self._graph = graph
        self._pieces: dict[tuple[str, tuple[int, ...]], Piece] = {}
        self._is_small: dict[Members, bool] = {}

    def small_closure(self, slots: Iterable[int]) -> Members | None:
        """Return the least closed set that determines these slots, if that is small."""
        graph = self._graph
        seen = set(slots)
        pending = list(seen)
        while pending:
            causes = graph.causes(pending.pop())
            if len(seen) + len(causes) > _MAX_SLOTS:
                return None
            new = set(causes) - seen
            seen |= new
            pending += new

        def owners(*kinds: Kind) -> tuple[int, ...]:
            return tuple(sorted({graph.owner[slot] for slot in seen if graph.slots[slot].kind in kinds}))

        members = Members(owners(Kind.BEFORE, Kind.AFTER), owners(Kind.ACTION, Kind.OBSERVATION))
        if members not in self._is_small:
            self._is_small[members] = (
                len(members.agents) <= MAX_AGENTS and tensor_entries(graph.subgraph(*members, ())[0]) <= MAX_ENTRIES
            )
        return members if self._is_small[members] else None

    def part(self, members: Members, terms: Sequence[Term], outputs: Sequence[int] = ()) -> Part:
        """Return a closed set as a part."""
        graph, index = self._graph.subgraph(*members, terms, outputs=outputs)
        own_outputs = tuple(index[slot] for slot in outputs)
        piece = self._pieces.setdefault((graph.digest, own_outputs), Piece(graph, own_outputs))
        return Part(members, piece, tuple(outputs))

    def component_of(self, slot: int) -> int | None:
        """Return the label of the one component that determines a slot, or None if it takes several.

        What follows from the clocks alone has the label -1, which counts as a component without agents.
        """
        return self._labels[slot]

    def is_small_component(self, label: int) -> bool:
        """Return whether a component, with the clocks that it reads, is small."""
        return self.small_closure(self._slots_by_label[label]) is not None

    def components(self, count_terms: Sequence[CountTerm], closed_terms: Sequence[Term]) -> tuple[list[Part], bool]:
        """Return the small components that the terms read, and whether each of the closed terms lies within one."""
        outputs: dict[int | None, dict[int, None]] = {}
        for count in count_terms:
            for slot in count.slots:
                outputs.setdefault(self._labels[slot], {})[slot] = None
        terms = by_key(closed_terms, lambda term: self._common_label(term.parents, self._labels))
        components = []
        for label in dict.fromkeys([*outputs, *terms]):
            members = None if label is None else self.small_closure(self._slots_by_label.get(label, ()))
            if members:
                components.append(self.part(members, terms.pop(label, []), list(outputs.get(label, ()))))
        return components, not terms

    @cached_property
    def _slots_by_label(self) -> dict[int | None, list[int]]:
        return by_key(self._labels, self._labels.__getitem__)

    @cached_property
    def _labels(self) -> dict[int, int | None]:
        graph = self._graph
        clocks = self._clock_slots()
        dynamics = [slot for slot in graph.order(graph.owner) if slot not in clocks]
        edges = [(slot, cause) for slot in dynamics for cause in graph.causes(slot) if cause not in clocks]
        links = sparse.csr_array((np.ones(len(edges)), np.reshape(edges, (-1, 2)).T), (len(graph.slots),) * 2)
        component = late_import("scipy.sparse.csgraph").connected_components(links, directed=False)[1].tolist()
        labels: dict[int, int | None] = dict.fromkeys(clocks, -1)
        labels |= {slot: component[slot] for slot in dynamics}
        for slot in graph.order([parent for term in graph.terms for parent in term.parents], labels.copy()):
            labels[slot] = self._common_label(graph.slots[slot].parents, labels)
        return labels

    @staticmethod
    def _common_label(slots: Iterable[int], labels: dict[int, int | None]) -> int | None:
        distinct = {labels[slot] for slot in slots} - {-1}
        return None if len(distinct) > 1 else next(iter(distinct), -1)

    def _clock_slots(self) -> set[int]:
        """The slots of the dynamics that no draw and no action can affect."""
        graph = self._graph
        dynamics = graph.order(graph.owner)
        sources = [slot for slot in dynamics if graph.slots[slot].is_random]
        sources += [slot for agent in graph.agents for slot in agent]
        sources += [variable.before for variable in graph.variables if np.count_nonzero(variable.start) > 1]
        return set(dynamics) - graph.descendants(sources)

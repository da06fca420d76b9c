"""Cuts a graph into the windows of windows.py. Each variable and each reward term is in exactly one."""

from collections.abc import Generator, Hashable, Iterable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from decbench.factored.graph import FactorGraph, Kind, Term
from decbench.factored.problem import FactoredProblem

# A term that is in no window of variables is a window of its own. Past this many values, only its maximum counts.
_MAX_TERM_VALUES = 10_000


class Window(NamedTuple):
    """A window's graph, in which the `inputs` are actions. `owned` and `inputs` are slots of the whole graph."""

    graph: FactorGraph
    own_slot: dict[int, int]  # from the slots of the whole graph to its own
    owned: Sequence[int]
    inputs: Sequence[int]
    key: Hashable  # It is equal for like windows, whose inputs are also of like kinds and starts.


def windows_of(problem: FactoredProblem, width: int, max_parents: int) -> Generator[float, None, list[Window]]:
    """Return windows of up to `width` variables, and yield the estimated seconds.

    A window computes a count or a derived value of up to `max_parents` parents, and takes a wider one as an input. An
    input is chosen before the step, so it must not depend on what its own window draws in that step. If one does,
    there are no windows of this width.
    """
    graph = problem.graph

    @cache
    def drawn_before(slot: int) -> frozenset[int]:
        return frozenset(each for each in graph.order([slot]) if graph.slots[each].kind is Kind.AFTER)

    groups = _groups(problem, width)
    owned = []
    inputs = []
    homes: dict[int, int] = {}
    for k, variables in enumerate(groups):
        own = [slot for index in variables for slot in (graph.variables[index].before, graph.variables[index].after)]
        owned.append(own)
        inputs.append(_inputs(graph, own[1::2], set(own), max_parents))
        if any(not drawn_before(slot).isdisjoint(own) for slot in inputs[k]):
            return []
        homes |= dict.fromkeys(own, k)
        yield 3e-5 * len(own)
    for k, own_inputs in enumerate(inputs):
        for slot in own_inputs:
            homes.setdefault(slot, k)

    terms: list[list[Term]] = [[] for _ in groups]
    windows = []
    for term in graph.terms:
        needed = set(_inputs(graph, term.parents, set(), max_parents))
        candidates = sorted({homes[slot] for slot in needed if slot in homes})
        home = next((k for k in candidates if needed <= {*owned[k], *inputs[k]}), None)
        if home is not None:
            terms[home].append(term)
            continue
        alone = term if term.values.size <= _MAX_TERM_VALUES else Term((), np.array([term.values.max()]))
        parents = list(dict.fromkeys(alone.parents))
        windows.append(_window(graph, (), [alone], (), parents))
        yield 1e-4
    of_variables = []
    for k, variables in enumerate(groups):
        of_variables.append(_window(graph, variables, terms[k], owned[k], inputs[k]))
        yield 1e-4 * len(variables)
    return of_variables + windows


def _window(
    graph: FactorGraph, variables: Sequence[int], terms: Sequence[Term], owned: Sequence[int], inputs: Sequence[int]
) -> Window:
    own_graph, index = graph.subgraph(variables, (), terms, inputs)
    kinds = tuple(graph.slots[slot].kind for slot in inputs)
    outside = [graph.variables[graph.owner[slot]] for slot in inputs if graph.slots[slot].kind is Kind.BEFORE]
    return Window(own_graph, index, owned, inputs, (own_graph.digest, kinds, *(own.start.tobytes() for own in outside)))


def _inputs(graph: FactorGraph, targets: Iterable[int], own: set[int], max_parents: int) -> list[int]:
    """The variables, actions and wide counts outside `own` from which the targets are computed."""
    inputs = []
    seen = set()
    pending = list(targets)[::-1]
    while pending:
        slot = pending.pop()
        if slot in seen:
            continue
        seen.add(slot)
        parents = graph.slots[slot].parents
        if slot not in own and (slot in graph.owner or len(parents) > max_parents):
            inputs.append(slot)
        else:
            pending += parents[::-1]
    return inputs


def _groups(problem: FactoredProblem, width: int) -> list[list[int]]:
    """Grow each group from the first variable that is left, by the one that has the most links to the group."""
    links = problem.neighbourhoods.variable_links
    is_taken = np.zeros(links.shape[0], bool)
    groups = []
    for first in range(len(is_taken)):
        group: list[int] = []
        pull = {} if is_taken[first] else {first: 0.0}
        while pull and len(group) < width:
            variable = max(pull, key=lambda each: (pull[each], -each))
            del pull[variable]
            group.append(variable)
            is_taken[variable] = True
            row = slice(links.indptr[variable], links.indptr[variable + 1])
            for other, strength in zip(links.indices[row].tolist(), links.data[row].tolist(), strict=True):
                if not is_taken[other]:
                    pull[other] = pull.get(other, 0.0) + strength
        if group:
            groups.append(sorted(group))
    return groups

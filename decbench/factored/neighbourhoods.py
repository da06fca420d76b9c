"""Which variables lie next to an agent in the graph, and which agents it can affect within two steps."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from scipy import sparse

from decbench.factored.graph import FactorGraph, Kind

# What joins more slots or agents than this concerns the whole team, and so says nothing of who is near.
MAX_LOCAL = 8
# An agent's first variables make one category of up to this many values. A few more are features of their own.
_MAX_CATEGORIES = 256
_MAX_FEATURES = 4


class Neighbourhoods:
    """The local structure of a graph. Matrices are sparse, and hold a positive number for each link."""

    def __init__(self, graph: FactorGraph) -> None:
        self._graph = graph
        transitions = [graph.slots[variable.after].parents for variable in graph.variables]
        observations = [graph.slots[agent.observation].parents for agent in graph.agents]
        self._variables_read, self._actions_felt = self._links(transitions)
        self._variables_seen, self._actions_seen = self._links(observations)
        self._variables_rewarded, self._actions_rewarded = self._links(term.parents for term in graph.terms)

    @cached_property
    def agents_near(self) -> sparse.csr_array:
        """[agent, other]: whether the agent's action reaches the other's variables, observation or reward terms."""
        changed = self._actions_felt.T
        reached = changed + changed @ _local(self._variables_read).T
        terms = _local(self._actions_rewarded.T + changed @ self._variables_rewarded.T)
        near = reached @ _local(self._own_variables).T + _local(self._actions_seen).T + terms @ terms.T
        return sparse.csr_array(near + sparse.identity(len(self._graph.agents)) > 0, dtype=float)

    @cached_property
    def variable_links(self) -> sparse.csr_array:
        """[variable, other]: how many of the variables and actions that their transitions involve the two share."""
        involved = _local(sparse.hstack([self._variables_read, self._actions_felt]))
        return sparse.csr_array(involved @ involved.T + self._variables_read + self._variables_read.T)

    @cached_property
    def colourings(self) -> list[np.ndarray]:
        """Colours of the agents, which differ if one observes the other's action, or if both act on one variable."""
        felt = _local(self._actions_felt.T)
        seen = _local(self._actions_seen.T) + felt @ _local(self._variables_seen).T
        return [_greedy_colours(seen + seen.T), _greedy_colours(felt @ felt.T)]

    @cached_property
    def features(self) -> tuple[sparse.csr_array, int]:
        """A matrix [agent × feature, variable] that turns a state into each agent's features, and their number."""
        own = self._own_variables
        entries = []
        for agent in range(own.shape[0]):
            feature = 0
            categories = 1
            for variable in own.indices[own.indptr[agent] : own.indptr[agent + 1]][::-1]:
                size = len(self._graph.variables[variable].start)
                if categories > 1 and categories * size > _MAX_CATEGORIES:
                    feature += 1
                    categories = 1
                if feature < _MAX_FEATURES:
                    entries.append((agent, feature, variable, categories))
                categories *= size
        agents, features, variables, strides = np.array(entries, int).reshape(-1, 4).T
        width = int(features.max(initial=0)) + 1
        return sparse.csr_array(
            (strides, (agents * width + features, variables)), (own.shape[0] * width, own.shape[1])
        ), width

    @cached_property
    def _own_variables(self) -> sparse.csr_array:
        """[agent, variable]: what the agent observes or changes."""
        return sparse.csr_array(self._variables_seen + self._actions_felt.T).sorted_indices()

    def _links(self, factors: Iterable[Iterable[int]]) -> tuple[sparse.csr_array, sparse.csr_array]:
        """For each factor, the variables and the actions that it reads, directly or through narrow counts."""
        graph = self._graph
        variables: list[tuple[int, int]] = []
        actions: list[tuple[int, int]] = []
        rows = 0
        for parents in factors:
            pending = list(parents)
            while pending:
                index = pending.pop()
                slot = graph.slots[index]
                if index in graph.owner:
                    (actions if slot.kind is Kind.ACTION else variables).append((rows, graph.owner[index]))
                elif len(slot.parents) <= MAX_LOCAL:
                    pending += slot.parents
            rows += 1
        return _matrix(variables, (rows, len(graph.variables))), _matrix(actions, (rows, len(graph.agents)))


def _matrix(pairs: list[tuple[int, int]], shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(pairs)), np.array(pairs, int).reshape(-1, 2).T), shape)


def _local(links: sparse.csr_array) -> sparse.csr_array:
    """The links without the columns that too many rows share."""
    links = sparse.csr_array(links, copy=True)
    links.data[np.bincount(links.indices)[links.indices] > MAX_LOCAL] = 0
    links.eliminate_zeros()
    return links


def _greedy_colours(links: sparse.csr_array) -> np.ndarray:
    """Give each row in turn the lowest colour that none of its neighbours has."""
    links = sparse.csr_array(links)
    colours = np.full(links.shape[0], -1)
    for row in range(len(colours)):
        taken = set(colours[links.indices[links.indptr[row] : links.indptr[row + 1]]].tolist())
        colours[row] = min(set(range(len(taken) + 1)) - taken)
    return colours

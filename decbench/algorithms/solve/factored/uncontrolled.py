"""The fully observed bound of a problem whose state no action affects.

The best joint action in each state is then the one with the highest reward. It is found by eliminating one agent after
another (Guestrin, Koller and Parr, 2001). Where that would need too large a table, an agent may choose anew for each of
several groups of terms, which can only raise the bound (Dechter and Rish, 2003).
"""

import math
from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np

from decbench.algorithms.solve.factored.goal import FactoredGoal
from decbench.algorithms.solve.method import Stepwise
from decbench.evaluation.mdp import fully_observed_bound
from decbench.factored.flattening import Flattening, product_of, tensor_entries
from decbench.factored.graph import FactorGraph, Kind, Term
from decbench.factored.structure import MAX_ENTRIES
from decbench.model.decpomdp import DecPOMDP
from decbench.model.objective import Objective

_MAX_CELLS = 4e6


class _Payoff(NamedTuple):
    """A table with an axis for the state, and then one for each of some actions' slots, in ascending order."""

    actions: tuple[int, ...]
    table: np.ndarray


class UncontrolledBound(Stepwise):
    """It finishes at once if some action affects the state, or the states are too many."""

    goal: FactoredGoal

    def steps(self) -> Iterator[float]:
        """Find the highest reward of each state, and then the value of the states' Markov chain."""
        goal = self.goal
        graph = goal.problem.graph
        dynamics = graph.order(variable.after for variable in graph.variables)
        if any(graph.slots[slot].kind is Kind.ACTION for slot in dynamics):
            return
        chain_graph, _ = graph.subgraph(range(len(graph.variables)), (), ())
        if tensor_entries(chain_graph) > MAX_ENTRIES:
            return
        chain = Flattening(chain_graph)
        state = {
            own.before: chain.values[new.before]
            for own, new in zip(graph.variables, chain_graph.variables, strict=True)
        }
        states = len(chain.start)
        payoffs = []
        for term in graph.terms:
            payoffs.append(_payoff(graph, term, state, states))
            yield 2e-4 + 1e-7 * payoffs[-1].table.size
        highest = yield from _highest_sum(graph, payoffs, states)
        model = DecPOMDP.from_arrays([chain.T], np.ones((1, states, 1)), highest[:, None], chain.start)
        size = goal.steps * sum(float(np.abs(term.values).max()) for term in graph.terms)
        bound = fully_observed_bound(Objective(model, goal.gamma, goal.horizon), goal.budget)
        self.bound = bound + goal.margin(size, len(graph.terms) + states)
        yield 1e-3


def _payoff(graph: FactorGraph, term: Term, state: dict[int, np.ndarray], states: int) -> _Payoff:
    """A term's expected value for each state and joint action of its agents, or its maximum if those are too many."""
    actions = tuple(sorted(slot for slot in graph.order(term.parents) if graph.slots[slot].kind is Kind.ACTION))
    if states * product_of(graph.sizes(actions)) > _MAX_CELLS:
        return _Payoff((), np.full(states, term.values.max()))
    joint_actions = math.prod(graph.sizes(actions))
    given = {slot: np.repeat(column, joint_actions) for slot, column in state.items()}
    given |= {slot: np.tile(column, states) for slot, column in graph.all_values(actions).items()}
    return _Payoff(actions, graph.expectation(given, [term]).reshape(states, *graph.sizes(actions)))


def _highest_sum(graph: FactorGraph, payoffs: list[_Payoff], states: int) -> Generator[float, None, np.ndarray]:
    """Return, for each state, a bound on the highest sum of the payoffs."""
    total = np.zeros(states)
    buckets: dict[int, list[_Payoff]] = {}

    def place(payoff: _Payoff) -> None:
        if not payoff.actions:
            total[:] += payoff.table
        for action in payoff.actions:
            buckets.setdefault(action, []).append(payoff)

    def cells(group: list[_Payoff]) -> float:
        return states * product_of(graph.sizes({action for payoff in group for action in payoff.actions}))

    for payoff in payoffs:
        place(payoff)
    while buckets:
        # Looking at a few agents keeps the choice of the cheapest one from taking quadratic time.
        eliminated = min(list(buckets)[:64], key=lambda action: cells(buckets[action]))
        groups: list[list[_Payoff]] = [[]]
        for payoff in buckets.pop(eliminated):
            for other in set(payoff.actions) - {eliminated}:
                buckets[other] = [each for each in buckets[other] if each is not payoff]
            if cells([*groups[-1], payoff]) > _MAX_CELLS:
                groups.append([])
            groups[-1].append(payoff)
        for group in filter(None, groups):
            place(_maximised(graph, group, eliminated))
            yield 1e-4 + 1e-8 * cells(group)
    return total


def _maximised(graph: FactorGraph, group: list[_Payoff], eliminated: int) -> _Payoff:
    actions = sorted({action for payoff in group for action in payoff.actions})
    total = np.zeros(1)
    for payoff in group:
        shape = [graph.slots[action].size if action in payoff.actions else 1 for action in actions]
        total = total + payoff.table.reshape(-1, *shape)
    axis = actions.index(eliminated)
    return _Payoff((*actions[:axis], *actions[axis + 1 :]), total.max(axis=1 + axis))

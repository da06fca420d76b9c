"""An upper bound for independent components that meet in counts, by prices that stand in for the count terms.

Let each component add 1 to a count S with probability pᵢ, which no policy can raise above p̄. For any function φ and
price λ, E φ(S) - λ Σ pᵢ is linear in each pᵢ, because the components are independent. So it is highest where each pᵢ is
0 or p̄, which leaves a binomial distribution:

    E φ(S) ≤ λ Σ pᵢ + maxₖ [E φ(Binomial(k, p̄)) - λ k p̄]

With the right side in place of each count term, the components are separate POMDPs. The point-based search bounds them.
"""

import math
from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from decbench.algorithms.solve.factored.goal import FactoredGoal
from decbench.algorithms.solve.factored.responses import Market
from decbench.algorithms.solve.factored.separate import idle_policy
from decbench.algorithms.solve.method import Goal, Stepwise
from decbench.algorithms.solve.point_based.induced import DecisionMaker, TooLargeError
from decbench.algorithms.solve.point_based.solver import PointBasedSolver
from decbench.algorithms.solve.state_bounds import StateBounds
from decbench.evaluation.parts import policy_of_part
from decbench.factored.counts import CountTerm
from decbench.factored.graph import FactorGraph, Kind
from decbench.factored.structure import Part, Piece, Structure
from decbench.model import plain
from decbench.util import limits

_MAX_KINDS = 8
# The most entries of T, times the steps, of all the kinds together.
_MAX_ENTRIES = 5e6
_PRICE_ITERATIONS = 40
_MEMORY = 2**28


class _Kind(NamedTuple):
    """So many like components. adds[count, outcome] is 1 if the outcome adds to that count, and otherwise 0."""

    piece: Piece
    copies: int
    adds: np.ndarray
    example: Part


class _Count(NamedTuple):
    """A bound on a count term: the constant plus the sum over the steps of weights[step] · values[S]."""

    term: CountTerm
    axis: int
    values: np.ndarray
    weights: np.ndarray
    constant: float


class CountBound(Stepwise):
    """It needs a horizon. A term that is no function of one count, or of its change, counts with its maximum."""

    goal: FactoredGoal
    patience = 10.0

    def __init__(self, goal: FactoredGoal, structure: Structure, priority: float) -> None:
        super().__init__(goal, priority)
        self._structure = structure

    def steps(self) -> Iterator[float]:
        """Find prices from quick responses, and then prove a bound at those prices."""
        goal = self.goal
        assert goal.horizon
        components = self._structure.components
        pieces = {component.piece for component in components}
        if len(pieces) > _MAX_KINDS or goal.horizon * sum(piece.model.T.nnz for piece in pieces) > _MAX_ENTRIES:
            return
        market = Market(goal, self._structure, np.random.default_rng(goal.seed))
        if len(market.weights) < goal.horizon:
            return
        counts = []
        constant = 0.0
        for term in self._structure.count_terms:
            count = _as_one_count(goal.problem.graph, term, components, market.weights)
            counts += [count] if count else []
            constant += count.constant if count else goal.steps * float(term.table.max())
        if not counts:
            return
        kinds = _kinds(components, counts)
        # [count, step, k]: Σ pᵢ and the expected reward, if k of the components have the probability p̄.
        corners = [_corners(count, kinds, number) for number, count in enumerate(counts)]
        sums, rewards = np.array(corners).swapaxes(0, 1)
        yield 0.01 + 1e-9 * goal.horizon**2 * sum(piece.model.T.nnz for piece in pieces)

        prices = yield from self._prices(market, kinds, sums, rewards)
        constant += float((rewards - prices[..., None] * sums).max(axis=2).sum())
        size = goal.steps * sum(float(np.abs(term.table).max()) for term in self._structure.count_terms)
        size += 4 * size + len(components) * float(np.abs(prices).sum())
        yield from self._prove(market, kinds, prices, constant + goal.margin(size, len(components)))

    def _prices(
        self, market: Market, kinds: Sequence[_Kind], sums: np.ndarray, rewards: np.ndarray
    ) -> Generator[float, None, np.ndarray]:
        """Return the best of the prices [count, step] that the Frank-Wolfe method meets."""
        idle = idle_policy(self.goal).agents
        plans = [market.plan(kind.piece, policy_of_part(kind.example, idle).agents[0]) for kind in kinds]
        mean = np.zeros(sums.shape[:2])
        best = (math.inf, mean)
        for iteration in range(_PRICE_ITERATIONS):
            latest = sum(
                own.copies * own.adds @ plan.course.probabilities for own, plan in zip(kinds, plans, strict=True)
            )
            mean = mean + 2 / (iteration + 2) * (latest - mean)
            prices = np.array(
                [[_slope(*step) for step in zip(*own, strict=True)] for own in zip(sums, rewards, mean, strict=True)]
            )
            bound = float((rewards - prices[..., None] * sums).max(axis=2).sum())
            for number, kind in enumerate(kinds):
                own_prices = kind.adds.T @ prices
                plans[number] = market.response(kind.piece, own_prices)
                course = plans[number].course
                bound += kind.copies * (course.value + float((own_prices * course.probabilities).sum()))
                yield market.responder(kind.piece).seconds + 1e-4 * prices.size
            if iteration >= _PRICE_ITERATIONS // 4 and bound < best[0]:
                best = (bound, prices)
        return best[1]

    def _prove(self, market: Market, kinds: Sequence[_Kind], prices: np.ndarray, constant: float) -> Iterator[float]:
        """Bound each kind's POMDP, in whose states the step is counted."""
        steps = len(market.weights)
        solvers = []
        for kind in kinds:
            rewards = market.rewards(kind.piece, kind.adds.T @ prices, steps).reshape(
                -1, kind.piece.model.joint_actions
            )
            model = replace(plain.with_clock(kind.piece.model, steps), R=np.vstack([rewards, 0 * rewards[0]]))
            own_goal = Goal(model, 1.0, steps, self.goal.budget, seed=self.goal.seed)
            memory = min(limits.MEMORY.value // 8, _MEMORY) // len(kinds)
            state_bounds = StateBounds(own_goal, memory)
            yield from state_bounds.steps()
            if state_bounds.Q is None:
                return
            solvers.append(
                PointBasedSolver(own_goal, state_bounds, DecisionMaker(model, None, 0), memory, extracts=False)
            )
        running = [solver.steps() for solver in solvers]
        try:
            while seconds := [spent for own in running if (spent := next(own, None)) is not None]:
                bounds = [kind.copies * solver.upper for kind, solver in zip(kinds, solvers, strict=True)]
                self.bound = min(self.bound, constant + sum(bounds) + self.goal.margin(sum(map(abs, bounds)), 1))
                yield sum(seconds)
        except TooLargeError:
            return


def _as_one_count(
    graph: FactorGraph, term: CountTerm, components: Sequence[Part], weights: np.ndarray
) -> _Count | None:
    """Return a term as a function of one count to which no component adds more than 1, if it can be bounded so."""
    if any(term.contributions(own.outputs, own.piece.outcomes[0]).max() > 1 for own in components):
        return None
    if term.table.ndim == 1:
        return _Count(term, 0, term.table, weights, 0.0)
    after = next((axis for axis in (0, 1) if term.table.ndim == 2 and _follows(graph, term, axis)), None)
    if after is None:
        return None
    # With φ(s) = f(0, s), f(before, after) ≤ φ(after) - φ(before) + rest, and the sum over the steps telescopes.
    span = np.arange(max(term.table.shape))
    table = (term.table if after == 1 else term.table.T).take(span, 0, mode="clip").take(span, 1, mode="clip")
    values = table[0]
    rest = float((table - values + values[:, None]).max())
    first = np.eye(1, len(span))[0]
    for slot, amounts in term.sums[1 - after].amounts.items():
        moved = (graph.variables[graph.owner[slot]].start @ amounts) * first[:-1]
        first += np.append(0, moved) - np.append(moved, 0)
    return _Count(term, after, values, weights - np.append(weights[1:], 0), rest * weights.sum() - first @ values)


def _follows(graph: FactorGraph, term: CountTerm, axis: int) -> bool:
    """Whether this sum is, after a step, what the other is before it."""
    before = term.sums[1 - axis].amounts
    after = term.sums[axis].amounts
    if len(before) != len(after) or any(graph.slots[slot].kind is not Kind.BEFORE for slot in before):
        return False
    later = {graph.variables[graph.owner[slot]].after: amounts for slot, amounts in before.items()}
    return all(
        slot in after and amounts.max() <= 1 and (after[slot] == amounts).all() for slot, amounts in later.items()
    )


def _kinds(components: Sequence[Part], counts: Sequence[_Count]) -> list[_Kind]:
    kinds = {}
    keys = []
    for component in components:
        outcomes = component.piece.outcomes[0]
        adds = np.array([count.term.contributions(component.outputs, outcomes)[:, count.axis] for count in counts])
        keys.append((component.piece, adds.tobytes()))
        kinds[keys[-1]] = _Kind(component.piece, 0, adds, component)
    return [kinds[key]._replace(copies=copies) for key, copies in Counter(keys).items()]


def _corners(count: _Count, kinds: Sequence[_Kind], number: int) -> tuple[np.ndarray, np.ndarray]:
    """For each step and each k, return k p̄ and the weighted E φ(Binomial(k, p̄))."""
    steps = len(count.weights)
    highest = np.max([_highest_probabilities(kind.piece, kind.adds[number], steps) for kind in kinds], axis=0)
    highest = np.minimum(highest * (1 + 1e-9) + 1e-290, 1)[:, None]
    components = sum(kind.copies for kind in kinds)
    distribution = np.tile(np.eye(1, len(count.values)), (steps, 1))
    rewards = []
    for _ in range(components + 1):
        rewards.append(count.weights * (distribution @ count.values))
        moved = highest * distribution[:, :-1]
        distribution[:, :-1] -= moved
        distribution[:, 1:] += moved
    return highest * np.arange(components + 1), np.array(rewards).T


def _highest_probabilities(piece: Piece, adds: np.ndarray, steps: int) -> np.ndarray:
    """For each step, the highest probability of adding 1 then, for an agent who sees the state."""
    model = piece.model
    V = (piece.outcomes[1] @ adds).reshape(-1, model.states).max(axis=0)
    highest = []
    for _ in range(steps):
        highest.append(model.start @ V)
        V = (model.T @ V).reshape(-1, model.states).max(axis=0)
    return np.array(highest)


def _slope(sums: np.ndarray, rewards: np.ndarray, at: float) -> float:
    """The slope, at a point, of the least concave function that lies above the rewards."""
    if sums[-1] < 1e-200:
        return 0.0
    split = int(np.clip(np.searchsorted(sums, at, "right"), 1, len(sums) - 1))
    left = split - 1
    for _ in range(len(sums)):
        right = split + int(((rewards[split:] - rewards[left]) / (sums[split:] - sums[left])).argmax())
        slopes = (rewards[right] - rewards[:split]) / (sums[right] - sums[:split])
        if slopes[left] <= slopes.min():
            break
        left = int(slopes.argmin())
    return float(slopes[left])

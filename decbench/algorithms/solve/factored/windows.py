"""An upper bound from windows of a few variables, with prices on what enters them.

Each window is an MDP. Whatever its variables depend on from outside is chosen in its favour by someone who sees its
state (Oliehoek, Spaan and Witwicki, 2015). A window pays a price for each value that it chooses, and the window that
owns that variable or action is paid the same for its true value. Under any real policy the payments cancel, so the
windows' optimal values sum to a bound whatever the prices are. A subgradient method then lowers it.

The first step is special: no agent has observed anything, and the variables are independent. So there the actions are
chosen without seeing the state, and the variables outside have their true distribution.
"""

import math
from collections import Counter
from collections.abc import Generator, Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from decbench.algorithms.solve.factored.goal import FactoredGoal
from decbench.algorithms.solve.factored.partition import Window, windows_of
from decbench.algorithms.solve.method import Stepwise
from decbench.factored.flattening import Flattening, joint_distribution, tensor_entries
from decbench.factored.graph import FactorGraph, Kind
from decbench.factored.neighbourhoods import MAX_LOCAL
from decbench.util.grouping import distinct_rows

_WIDTHS = (1, 2, 3, 4, 5, 6, 8)
# A count of more parents than this makes a window large, so it is also tried as an input.
_FEW_PARENTS = 3
# The most entries of the tensors of all the distinct windows together.
_MAX_ENTRIES = 8e6
# There are prices until the discount is below this, for up to so many steps.
_LAST_DISCOUNT = 0.03
_MAX_PRICED_STEPS = 100
_ITERATIONS = 80
# The constants of Adam (Kingma and Ba, 2015). A price's first step is a share of the median range of a reward term.
_STEP_SIZE = 0.03
_MOMENTUM = 0.6
_MEMORY_OF_SQUARES = 0.95
_LEAST_EXCESS = 0.01


class _Mdp:
    """The tables of like windows. Rows are joint inputs and then states, as in T."""

    def __init__(self, window: Window, goal: FactoredGoal, priced_steps: int) -> None:
        self._graph = window.graph
        self._flattening = Flattening(window.graph, only_reachable=False)
        self.start = self._flattening.start
        self.rewards = self._flattening.rewards(window.graph.terms).T.ravel()
        self.T = self._flattening.T
        distinct, self.row_of = distinct_rows(self.T)
        self.distinct_T = self.T[distinct]
        self._indicators: dict[int, sparse.csr_array] = {}
        self.last_values = self._unpriced_values(goal, priced_steps)
        self._lay_out_first_step(window, goal.problem.graph)

    def first_choice(self, Q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows of the best first step, and their probabilities."""
        by_free_inputs = Q[self._first_rows]
        actions = (by_free_inputs.max(axis=2) @ self._first_probabilities).argmax()
        free_inputs = by_free_inputs[actions].argmax(axis=1)
        return self._first_rows[actions, np.arange(len(free_inputs)), free_inputs], self._first_probabilities

    def _lay_out_first_step(self, window: Window, whole: FactorGraph) -> None:
        """Arrange the rows as [actions, values of the variables inside and outside, other inputs]."""
        kinds = [whole.slots[slot].kind for slot in window.inputs]
        actions = [axis for axis, kind in enumerate(kinds) if kind is Kind.ACTION]
        outside = [axis for axis, kind in enumerate(kinds) if kind is Kind.BEFORE]
        others = [axis for axis in range(len(kinds)) if axis not in actions + outside]
        starts = [whole.variables[whole.owner[window.inputs[axis]]].start for axis in outside]
        self._first_probabilities = joint_distribution([*starts, self.start])
        rows = np.arange(len(self.rewards)).reshape(*whole.sizes(window.inputs), len(self.start))
        joint_actions = math.prod(rows.shape[axis] for axis in actions)
        rows = rows.transpose([*actions, *outside, len(kinds), *others])
        self._first_rows = rows.reshape(joint_actions, len(self._first_probabilities), -1)

    def indicators(self, slot: int) -> sparse.csr_array:
        """Return the probability [row, value] of each value of a slot."""
        if slot not in self._indicators:
            origin, probability, values = self._graph.expand(self._flattening.inputs, [slot])
            shape = (len(self.rewards), self._graph.slots[slot].size)
            self._indicators[slot] = sparse.csr_array((probability, (origin, values[slot])), shape)
        return self._indicators[slot]

    def _unpriced_values(self, goal: FactoredGoal, priced_steps: int) -> np.ndarray:
        """A bound on the value of each state once the prices have ended, with the discount until then."""
        steps_left = (goal.horizon or math.inf) - priced_steps
        backups = int(min(steps_left, 3 * _MAX_PRICED_STEPS, max(3 * priced_steps, 1)))
        rest = steps_left - backups
        remaining_steps = rest if goal.gamma == 1 else (1 - goal.gamma**rest) / (1 - goal.gamma)
        V = np.full(len(self.start), remaining_steps * self.rewards.max())
        for _ in range(backups):
            goal.budget.check()
            V = (self.rewards + goal.gamma * (self.distinct_T @ V)[self.row_of]).reshape(-1, len(V)).max(axis=0)
        return goal.gamma**priced_steps * V


class _Subproblem(NamedTuple):
    """So many like windows with like prices. Their rewards gain indicators @ accounts @ prices[step]."""

    mdp: _Mdp
    copies: int
    indicators: sparse.csr_array
    accounts: sparse.csr_array

    def solve(self, prices: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the optimal value, and its derivative by the prices [step, price]."""
        mdp = self.mdp
        states = np.arange(len(mdp.start))
        own_prices = (self.accounts @ prices.T).T
        V = mdp.last_values
        choices = []
        for step in reversed(range(len(weights))):
            Q = weights[step] * (mdp.rewards + self.indicators @ own_prices[step]) + (mdp.distinct_T @ V)[mdp.row_of]
            choices.append(Q.reshape(-1, len(states)).argmax(axis=0) * len(states) + states)
            V = Q[choices[-1]]
        first_rows, first_probabilities = mdp.first_choice(Q)
        rows = [first_rows, *choices[-2::-1]]
        occupancy = [first_probabilities]
        for chosen in rows[:-1]:
            occupancy.append(np.bincount(mdp.row_of[chosen], occupancy[-1], mdp.distinct_T.shape[0]) @ mdp.distinct_T)
        first = np.cumsum([0, *map(len, rows)])
        visits = sparse.csr_array((np.concatenate(occupancy), np.concatenate(rows), first), (len(rows), len(Q)))
        return float(first_probabilities @ Q[first_rows]), (visits @ self.indicators @ self.accounts).toarray()


class WindowBound(Stepwise):
    """Tries wider and wider windows, until they are too large."""

    goal: FactoredGoal
    patience = 10.0

    def steps(self) -> Iterator[float]:
        """For each width, cut the graph into windows, and lower their prices' bound."""
        goal = self.goal
        discounted_steps = math.log(_LAST_DISCOUNT) / math.log(goal.gamma) if 0 < goal.gamma < 1 else math.inf
        priced_steps = math.ceil(min(discounted_steps, goal.horizon or math.inf, _MAX_PRICED_STEPS))
        self._weights = goal.gamma ** np.arange(priced_steps)
        graph = goal.problem.graph
        has_wide_counts = any(_FEW_PARENTS < len(slot.parents) <= MAX_LOCAL for slot in graph.slots if slot.tests)
        # For each limit on the parents of a count that is still in use, the number of windows that it last gave.
        counts = dict.fromkeys([_FEW_PARENTS, MAX_LOCAL] if has_wide_counts else [MAX_LOCAL], 0)
        for width in _WIDTHS:
            for max_parents in list(counts):
                windows = yield from windows_of(goal.problem, width, max_parents)
                distinct = {window.key: window for window in windows}
                if not windows or sum(tensor_entries(window.graph) for window in distinct.values()) > _MAX_ENTRIES:
                    del counts[max_parents]
                elif len(windows) != counts[max_parents]:
                    counts[max_parents] = len(windows)
                    mdps = {}
                    for key, window in distinct.items():
                        mdps[key] = _Mdp(window, goal, priced_steps)
                        yield 2e-3 + 3e-7 * mdps[key].T.nnz
                    yield from self._lower(*_subproblems(graph, windows, mdps))

    def _lower(self, subproblems: Sequence[_Subproblem], uses: np.ndarray) -> Generator[float, None, None]:
        """Move each price against the excess of its demand, by steps that shrink."""
        goal = self.goal
        unit = float(np.median([np.ptp(term.values) for term in goal.problem.graph.terms]))
        prices = np.zeros((len(self._weights), len(uses)))
        direction = np.zeros_like(prices)
        squares = np.zeros_like(prices)
        for iteration in range(_ITERATIONS if len(uses) else 1):
            values = []
            sizes = []
            excess = np.zeros_like(prices)
            for subproblem in subproblems:
                value, derivative = subproblem.solve(prices, self._weights)
                values.append(subproblem.copies * value)
                excess += subproblem.copies * derivative
                paid = np.abs(prices).max(initial=0) * np.abs(subproblem.accounts).sum()
                sizes.append(subproblem.copies * goal.steps * (np.abs(subproblem.mdp.rewards).max() + paid))
                mdp = subproblem.mdp
                yield len(self._weights) * (1e-4 + 2e-9 * (mdp.distinct_T.nnz + subproblem.indicators.nnz))
            longest_sum = max(len(own.mdp.rewards) + own.indicators.shape[1] for own in subproblems)
            self.bound = min(self.bound, math.fsum(values) + goal.margin(sum(sizes), longest_sum))
            direction += (1 - _MOMENTUM) * (excess / uses - direction)
            squares += (1 - _MEMORY_OF_SQUARES) * ((excess / uses) ** 2 - squares)
            typical_excess = np.sqrt(squares / (1 - _MEMORY_OF_SQUARES ** (iteration + 1))) + _LEAST_EXCESS
            prices -= _STEP_SIZE * unit * (1 - iteration / _ITERATIONS) * direction / typical_excess


def _subproblems(
    graph: FactorGraph, windows: Sequence[Window], mdps: dict[Hashable, _Mdp]
) -> tuple[list[_Subproblem], np.ndarray]:
    """Return the distinct subproblems, and for each price the number of windows that pay it.

    Like windows pay like prices, so a long line of them has only a few subproblems.
    """
    owner = {slot: k for k, window in enumerate(windows) for slot in window.owned}
    first_price: dict[Hashable, int] = {}
    uses: list[int] = []
    # For each window, how often a slot of its own has each block of prices added, or taken off.
    entries: list[Counter[tuple[int, int]]] = [Counter() for _ in windows]
    for k, window in enumerate(windows):
        for slot in window.inputs:
            if slot not in graph.owner or owner.setdefault(slot, k) == k:
                continue
            size = graph.slots[slot].size
            first = first_price.setdefault((window.key, window.own_slot[slot]), len(uses))
            if first == len(uses):
                uses += [0] * size
            uses[first : first + size] = [uses[first] + 1] * size
            entries[k][window.own_slot[slot], first] += 1
            entries[owner[slot]][windows[owner[slot]].own_slot[slot], first] -= 1

    kinds = Counter((window.key, tuple(sorted(own.items()))) for window, own in zip(windows, entries, strict=True))
    subproblems = []
    for (key, own), copies in kinds.items():
        mdp = mdps[key]
        indicators = [sparse.csr_array((len(mdp.rewards), 0))]
        accounts = [sparse.csr_array((0, len(uses)))]
        for (slot, first), times in own:
            indicators.append(mdp.indicators(slot))
            accounts.append(times * sparse.eye(indicators[-1].shape[1], len(uses), first))
        stacked = sparse.csr_array(sparse.hstack(indicators)), sparse.csr_array(sparse.vstack(accounts))
        subproblems.append(_Subproblem(mdp, copies, *stacked))
    return subproblems, np.array(uses)

"""The bound Q_BG of agents who share their observations one step late (Oliehoek, Spaan and Vlassis, JAIR 2008).

    Q(b, a) = r(b, a) + γ max_β Σ_y p(y | b, a) Q(b', β(y))

where β has one decision rule per agent. Q is convex in b, so it can only rise if each next belief b' is replaced by a
mixture of stored beliefs whose mean is b' (Lovejoy, 1991). That leaves a finite MDP, whose states are called nodes
here: pairs of a stored belief and a joint action. Any mixtures give a true bound; the search only looks for good ones.
"""

import math
from collections.abc import Iterator
from itertools import product

import numpy as np
from scipy import sparse

from decbench.algorithms.solve.point_based.mixtures import mixtures
from decbench.algorithms.solve.state_bounds import StateBounds
from decbench.evaluation.mdp import ULP, extrapolated, later_discounts, raised
from decbench.model.decpomdp import DecPOMDP
from decbench.util.errors import LimitError

# Observations count as equivalent if their probabilities are proportional to this relative precision.
_EQUIVALENT = 1e-13

# The most multiply-adds in a backup of the corners. The grid may grow to ten times that.
_MAX_WORK = 3e7
_MAX_OBSERVATIONS = 100
# With a horizon, the mixtures are chosen for a discount that looks as far ahead, up to this one.
_MAX_DISCOUNT = 0.99

# In each round, the policy is evaluated with this many sweeps, some mixtures are chosen anew, and some nodes are added.
_SWEEPS = 30
_NEW_MIXTURES = 200
_NEW_NODES = 10

# After a bound has been taken, the grid is refined for this many times as long as that took.
_REFINING_PER_BOUND = 3
# A bound on the infinite horizon follows these steps of policy iteration, and then of value iteration.
_POLICY_ITERATIONS = 6
_VALUE_ITERATIONS = 5
# The steps of a longer horizon than this are extrapolated.
_MAX_BACKUPS = 1000


class Grid:
    """The finite MDP. Node x * A + a is the corner of state x, and the A nodes after the corners have the start.

    A *case* (node, y, a') is the next belief after the node and the joint type y, with the next joint action a'. Its
    row of `_mixtures` has the weights of the nodes that replace it.

    Parameters
    ----------
    bounds : StateBounds
        The finished state bounds of the goal.
    memory : int
        The most bytes to use.

    Attributes
    ----------
    bound : float
        An upper bound on the goal's value, which is true after every step.

    Raises
    ------
    LimitError
        If the model or its games are too large.
    """

    def __init__(self, bounds: StateBounds, memory: int) -> None:
        self.bound = math.inf
        self._bounds = bounds
        goal = bounds.goal
        model = goal.model
        X = model.states
        A = model.joint_actions
        self._gamma = goal.gamma
        if goal.horizon:
            self._gamma = min(goal.gamma, goal.horizon / (goal.horizon + 1), _MAX_DISCOUNT)

        max_work = min(memory / 5, _MAX_WORK)
        if 10 * A * X * max(X, model.joint_observations) > max_work or max(model.observations) > _MAX_OBSERVATIONS:
            raise LimitError("The model is too large for dense beliefs.")
        self._O, types = joint_types(model)
        Y = math.prod(types)
        self._game_work = Games.work(types, model.actions)
        # A node has Y * A mixtures of up to X members, and an entry of a sparse matrix takes about 50 bytes in all.
        node_work = max(self._game_work, 10 * Y * A * X)
        if X * A * node_work > max_work:
            raise LimitError("The agents have too many decision rules.")
        self._max_nodes = min(memory // 5, int(10 * max_work)) // node_work
        self._games = Games(types, model.actions)
        self._T = model.T.toarray().reshape(A, X, X)
        self._error = bounds.error + (4 * X + Y * A) * ULP
        self._starts = X * A + np.arange(A)

        # These have a row for each node. `_next[node, y]` is the next belief, weighted by the probability of y.
        self._beliefs = np.zeros((0, X))
        self._actions = np.zeros(0, np.int64)
        self._next = np.zeros((0, Y, X))
        self._R = np.zeros(0)
        self._Q = np.zeros(0)
        self._occupancy = np.zeros(0)
        # These have a row for each case. Its age counts the rounds since its mixture was chosen.
        self._mixtures = sparse.csr_array((0, 0))
        self._age = np.zeros(0)
        # These are the cases [node * Y + y] that the best decision rules take.
        self._policy = np.zeros(0, np.int64)

        beliefs = np.vstack([np.eye(X), model.start]).repeat(A, axis=0)
        self._add_nodes(beliefs, np.tile(np.arange(A), X + 1), np.zeros(len(beliefs)))

    def steps(self) -> Iterator[float]:
        """Refine the grid and lower `bound`, until memory is full. Yields the estimated seconds of each step."""
        next_bound_in = 0.0
        while len(self._Q) < self._max_nodes:
            for seconds in self._refine():
                next_bound_in -= seconds
                yield seconds
            if next_bound_in <= 0:
                next_bound_in = 0.0
                for seconds in self._take_bound():
                    next_bound_in += _REFINING_PER_BOUND * seconds
                    yield seconds
        yield from self._take_bound()

    def _refine(self) -> Iterator[float]:
        """Choose better mixtures where the policy goes, and add nodes where a mixture's members are far apart."""
        yield self._improve_policy()
        nodes, Y, X = self._next.shape
        A = len(self._starts)
        self._age += 1
        visits = self._occupancy.repeat(Y) * self._next.sum(axis=2).ravel()
        busiest = _largest(visits * self._age[self._policy], _NEW_MIXTURES)
        cases = self._policy[busiest]
        yield from self._mix(cases)

        targets = self._next.reshape(-1, X)[cases // A]
        mass = targets.sum(axis=1)
        beliefs = targets / mass[:, None]
        members = self._mixtures[cases].tocoo()
        distances = np.abs(self._beliefs[members.col] - beliefs[members.row]).sum(axis=1)
        spread = np.bincount(members.row, members.data * distances, len(cases)) / mass
        new = _largest(np.where(spread > 1e-6, visits[busiest] * spread, 0), _NEW_NODES)
        self._add_nodes(beliefs[new], cases[new] % A, (members @ self._Q / mass)[new])
        yield 1e-3 + 5e-9 * (members.nnz * X + self._mixtures.nnz)

        yield from self._mix(np.arange(nodes * Y * A, len(self._age)))
        values, _ = self._backup(self._Q, self._gamma)
        self._Q[nodes:] = values[nodes:]

    def _take_bound(self) -> Iterator[float]:
        """Lower `bound` by value iteration on the finite MDP, for the goal's own discount and horizon."""
        goal = self._bounds.goal
        if goal.horizon:
            Q = np.zeros(len(self._Q))
            backups = min(goal.horizon, _MAX_BACKUPS)
        else:
            for _ in range(_POLICY_ITERATIONS):
                yield self._improve_policy()
            Q = self._Q
            backups = _VALUE_ITERATIONS
        for step in range(backups):
            before = Q
            Q, _ = self._backup(before, goal.gamma)
            later = later_discounts(goal.gamma, (goal.horizon or math.inf) - step - 1)
            rise = raised((Q - before).max(), self._error * (1 + later))
            bound = float(extrapolated(Q[self._starts].max(), rise, later))
            margin = self._bounds.margin(bound, self._error + 4 * goal.model.agents * _EQUIVALENT)
            self.bound = min(self.bound, bound + margin)
            yield self._backup_seconds

    def _improve_policy(self) -> float:
        """Make a step of modified policy iteration, which updates the policy, Q and the occupancy."""
        nodes, Y, _ = self._next.shape
        gamma = self._gamma
        _, self._policy = self._backup(self._Q, gamma)
        chosen = self._mixtures[self._policy]
        P = gamma * sparse.csr_array((chosen.data, chosen.indices, chosen.indptr[::Y]), (nodes, nodes))
        for _ in range(_SWEEPS):
            before = self._Q
            self._Q = self._R + P @ before
        # Much of what remains to converge is a shift of all values.
        self._Q += self._occupancy @ (self._Q - before) * gamma / (1 - gamma)
        start = self._starts[self._Q[self._starts].argmax()]
        backwards = P.T
        for _ in range(_SWEEPS // 2):
            self._occupancy = backwards @ self._occupancy
            self._occupancy[start] += 1 - self._occupancy.sum()
        return self._backup_seconds + 1.5e-9 * _SWEEPS * (P.nnz + 1e4)

    def _add_nodes(self, beliefs: np.ndarray, actions: np.ndarray, values: np.ndarray) -> None:
        """Add nodes whose cases begin as mixtures of corners."""
        model = self._bounds.goal.model
        predicted = np.zeros(beliefs.shape)
        for a in np.unique(actions):
            predicted[actions == a] = beliefs[actions == a] @ self._T[a]
        next_beliefs = predicted[:, None] * self._O[actions]
        by_state = sparse.csr_array(next_beliefs.reshape(-1, model.states))
        new_cases = sparse.kron(by_state, sparse.eye_array(model.joint_actions), "csr")
        for matrix in (self._mixtures, new_cases):
            matrix.resize((matrix.shape[0], len(self._Q) + len(actions)))
        self._mixtures = sparse.vstack([self._mixtures, new_cases], "csr")
        self._age = np.append(self._age, np.ones(new_cases.shape[0]))
        self._beliefs = np.vstack([self._beliefs, beliefs])
        self._actions = np.append(self._actions, actions)
        self._next = np.vstack([self._next, next_beliefs])
        self._R = np.append(self._R, (beliefs * raised(model.R.T[actions], self._error)).sum(axis=1))
        self._Q = np.append(self._Q, values)
        self._occupancy = np.append(self._occupancy, np.zeros(len(actions)))

    def _mix(self, cases: np.ndarray) -> Iterator[float]:
        """Give the cases the mixtures with the lowest values."""
        if not len(cases):
            return
        A = len(self._starts)
        X = self._beliefs.shape[1]
        targets = self._next.reshape(-1, X)
        parts = []
        for a in np.unique(cases % A):
            own_cases = cases[cases % A == a]
            corners = np.arange(X) * A + a
            stored = np.flatnonzero(self._actions == a)[X:]
            gains = self._beliefs[stored] @ self._Q[corners] - self._Q[stored]
            stored_weights, corner_weights, work = mixtures(targets[own_cases // A], self._beliefs[stored], gains)
            weights = np.hstack([corner_weights, stored_weights])
            rows, columns = np.nonzero(weights)
            parts.append((own_cases[rows], np.append(corners, stored)[columns], weights[rows, columns]))
            yield 2e-4 + 1e-9 * work

        rows, columns, weights = map(np.concatenate, zip(*parts, strict=True))
        is_replaced = np.zeros(len(self._age), bool)
        is_replaced[cases] = True
        self._mixtures.data[is_replaced.repeat(np.diff(self._mixtures.indptr))] = 0
        self._mixtures += sparse.csr_array((weights, (rows, columns)), self._mixtures.shape)
        self._age[cases] = 0
        yield 1e-3 + 1e-8 * self._mixtures.nnz

    def _backup(self, Q: np.ndarray, gamma: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the backup of Q, rounded up, and the case [node * Y + y] that each node's best decision rules take."""
        nodes, Y, _ = self._next.shape
        A = len(self._starts)
        payoffs = self._mixtures @ raised(Q, 2 * self._error)
        values, actions = self._games.solve(payoffs.reshape(nodes, Y, A))
        return self._R + gamma * values, np.arange(nodes * Y) * A + actions.ravel()

    @property
    def _backup_seconds(self) -> float:
        return 2e-4 + 1e-9 * (2 * self._mixtures.nnz + 10 * self._mixtures.shape[0] + len(self._Q) * self._game_work)


def _largest(scores: np.ndarray, count: int) -> np.ndarray:
    """Return the places of the highest scores that are not negligible."""
    best = np.argsort(-scores, kind="stable")[:count]
    return best[scores[best] > 1e-30]


class Games:
    """Solves many Bayesian games of one shape. It lists the rules of all agents but the last, who responds to each."""

    def __init__(self, types: tuple[int, ...], actions: tuple[int, ...]) -> None:
        self._shape = (math.prod(types[:-1]), types[-1], math.prod(actions[:-1]), actions[-1])
        # An entry [joint rule, joint type, joint action] is 1 where the others' joint rule takes that action.
        self._rules: np.ndarray = np.ones((1, 1, 1))
        for own_types, own_actions in zip(types[:-1], actions[:-1], strict=True):
            own_rules = list(product(range(own_actions), repeat=own_types))
            self._rules = np.kron(self._rules, np.eye(own_actions)[own_rules])

    @staticmethod
    def work(types: tuple[int, ...], actions: tuple[int, ...]) -> int:
        """Return the multiply-adds that one game takes."""
        rules = math.prod(count**own_types for count, own_types in zip(actions[:-1], types[:-1], strict=True))
        return rules * math.prod(types) * math.prod(actions)

    def solve(self, payoffs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each game's value and best joint action [game, joint type], for payoffs [game, joint type, action]."""
        games = len(payoffs)
        others_types, own_types, others_actions, own_actions = self._shape
        by_others = payoffs.reshape(games, *self._shape).transpose(1, 3, 4, 2, 0)
        totals = self._rules.reshape(len(self._rules), -1) @ by_others.reshape(others_types * others_actions, -1)
        totals = totals.reshape(len(self._rules), own_actions, own_types, games)
        values = totals.max(axis=1).sum(axis=1)
        best_rule = values.argmax(axis=0)
        others = self._rules.argmax(axis=2)[best_rule]
        own = totals[best_rule, :, :, np.arange(games)].argmax(axis=1)
        return values.max(axis=0), (others[:, :, None] * own_actions + own[:, None, :]).reshape(games, -1)


def joint_types(model: DecPOMDP) -> tuple[np.ndarray, tuple[int, ...]]:
    """Return p(joint type | x', a) as [a, joint type, x'], and each agent's number of types.

    A type is a class of an agent's observations that, after a joint action, differ only by independent noise.
    """
    # NumPy allows only so many axes, so agents with a single observation get none.
    observers = [agent for agent, count in enumerate(model.observations) if count > 1]
    sizes = [model.observations[agent] for agent in observers]
    merged = []
    for O in model.O.toarray().reshape(model.joint_actions, model.states, *sizes):
        for axis in range(1, O.ndim):
            O = np.moveaxis(_merged(np.moveaxis(O, axis, 0)), 0, axis)
        merged.append(O)
    shape = np.max([O.shape for O in merged], axis=0)
    padded = np.array([np.pad(O, [(0, missing) for missing in shape - O.shape]) for O in merged])
    types = np.ones(model.agents, int)
    types[observers] = shape[1:]
    return padded.reshape(model.joint_actions, model.states, -1).swapaxes(1, 2), tuple(types.tolist())


def _merged(O: np.ndarray) -> np.ndarray:
    """Add up the slices O[y] that are proportional, and drop those that are zero."""
    rows = O.reshape(len(O), -1)
    rows = rows[rows.any(axis=1)]
    normalised = rows / rows.sum(axis=1, keepdims=True)
    left = np.arange(len(rows))
    sums = []
    while len(left):
        first = normalised[left[0]]
        same = (np.abs(normalised[left] - first) <= _EQUIVALENT * first).all(axis=1)
        sums.append(rows[left[same]].sum(axis=0))
        left = left[~same]
    return np.reshape(sums, (len(sums), *O.shape[1:]))

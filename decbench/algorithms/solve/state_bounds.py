"""The bounds Q(x, a) from a known state, computed once for all the methods that start from them."""

import logging
import math
from collections.abc import Generator, Iterator
from itertools import islice

import numpy as np

from decbench.algorithms.solve.analysis import arrival_rows
from decbench.algorithms.solve.graphs import Graph
from decbench.algorithms.solve.method import Goal, Stepwise
from decbench.chain.packing import digits
from decbench.evaluation import mdp
from decbench.model.decpomdp import DecPOMDP

# The other bounds wait for these.
_PRIORITY = 8.0
# Bounds allow for probabilities that underflow or are dropped, which is worth far less than this part of a reward.
_MIN_SCALE = 1e-100
# A greedy action changes only for this relative gain. Among ties, a policy might go round in circles.
_TIE = 1e-11
_BYTES_PER_EDGE = 60

# From this horizon on, one pass over a model without cycles is faster than a sweep for each step.
_LONG_HORIZON = 100

log = logging.getLogger("decbench")


class StateBounds(Stepwise):
    """The fully observed (MDP) bound.

    If the agents do observe the state, it also finds an optimal policy.

    Parameters
    ----------
    goal : Goal
    memory : int
        The most bytes for the steps of a finite horizon.

    Attributes
    ----------
    is_complete : bool
        Whether all the steps are done, so that `Q` and `scale` are set.
    Q : ndarray or None
        Q[k, a, x] bounds the value of joint action a in state x with k + 1 steps left, if x can occur then. The
        infinite horizon has only k = 0. It is None if the steps do not fit in memory.
    gains : float
        An upper bound G on any policy's expected discounted sum of positive rewards.
    scale : float
        The size of the problem's values, up to 1.
    error : float
        A bound on the rounding error of one backup, relative to the size of its terms.
    """

    def __init__(self, goal: Goal, memory: int) -> None:
        super().__init__(goal, _PRIORITY)
        model = goal.model
        self.is_complete = False
        self.Q: np.ndarray | None = None
        self.scale = 0.0
        self.error = mdp.rounding_error(model)
        self.gains = mdp.raised(max(float(model.R.max()), 0.0) * goal.steps, self.error)
        self._memory = memory
        self._is_episodic = False
        self._sweep_seconds = 1e-9 * mdp.sweep_work(model)
        # Products that underflow lose less than this.
        self._underflow = 0.0
        if model.R.any():
            self._underflow = 1e-300 * max(float(np.abs(model.R).max()), 1) * goal.steps**2
        self._revealed = revealed_states(model) if self._greedy_policy_fits(1) else []
        # In these cases the bound is cheap, and may well end the run before any search is compiled.
        has_long_episodes = (goal.horizon or 0) >= _LONG_HORIZON and model.terminal.any()
        if self._revealed or has_long_episodes:
            self.delay = -1.0

    def steps(self) -> Iterator[float]:
        horizon = self.goal.horizon
        Q: np.ndarray | None
        if horizon is None:
            Q = yield from self._infinite()
        else:
            Q = yield from self._episodic(horizon)
            if Q is None:
                Q = yield from self._finite(horizon)
        yield from self._lower_gains()
        self.Q = Q
        reward_size = min(1.0, self.goal.model.reward_scale)
        # A bound near 0 may be the difference of far larger terms, whose rounding errors the gap has to cover.
        value_size = max(min(self.gains, abs(self.bound)), 1e-4 * self.goal.steps * self.gains)
        self.scale = min(reward_size, max(value_size, _MIN_SCALE * reward_size))
        self.is_complete = True

    def margin(self, value: float, error: float) -> float:
        """The most that a relative `error` in the terms of every backup can take from a bound near `value`.

        An optimal policy's expected sum of |r| is at most 2G + |value|, whatever penalties it avoids.
        """
        return error * self.goal.steps * (2 * self.gains + abs(value)) + self._underflow

    def explain_gap(self, J: float, tolerance: float) -> None:
        """Log a note if the margin for rounding may be what keeps the gap above `tolerance`."""
        margin = 10 * self.margin(J, self.error)
        if self.is_complete and margin > tolerance:
            if self._underflow > tolerance / 20:
                cause = "products of such tiny values underflow"
            elif self.gains > 100 * abs(J):
                cause = "large rewards of both signs cancel"
            else:
                cause = "of the number of steps"
            log.warning(
                f"The policy may be optimal, but a gap of {tolerance:.1g} is too small to prove: because {cause}, "
                f"the bounds allow about {margin:.1g} for rounding. A larger --gap can be reached."
            )

    def _infinite(self) -> Generator[float, None, np.ndarray]:
        model = self.goal.model
        for Q in mdp.discounted_q(model, model.R, self.goal.gamma):
            self._lower_to(mdp.at_start(model, Q).max())
            yield self._sweep_seconds
        if self._revealed:
            yield self._offer_greedy_policy(Q, Q.argmax(axis=0)[None])
        return Q[None]

    def _episodic(self, horizon: int) -> Generator[float, None, np.ndarray | None]:
        """The layers of Q, which are all the same, if every episode ends within a long horizon."""
        model = self.goal.model
        if horizon < _LONG_HORIZON:
            return None
        # The pass gives no bound before its end, which must not count as stalling.
        self.patience = math.inf
        Q = yield from mdp.episodic_q(model, model.R, self.goal.gamma, horizon)
        if Q is None:
            self.patience = Stepwise.patience
            return None
        self._is_episodic = True
        self._lower_to(mdp.at_start(model, Q).max())
        if self._revealed:
            yield self._offer_greedy_policy(Q, Q.argmax(axis=0)[None])
        return np.broadcast_to(Q, (horizon, *Q.shape))

    def _finite(self, horizon: int) -> Generator[float, None, np.ndarray | None]:
        model = self.goal.model
        gamma = self.goal.gamma
        states = np.arange(model.states)
        layers = np.empty((horizon, *model.R.T.shape)) if 8 * model.R.size * horizon <= self._memory else None
        actions = np.zeros(model.states, np.int64)
        for layer, (Q, rise, bound) in enumerate(mdp.finite_q(model, model.R, gamma, horizon)):  # noqa: B007
            self._lower_to(bound)
            if layers is not None:
                layers[layer] = Q
            if self._revealed:
                improves = Q.max(axis=0) > mdp.raised(Q[actions, states], _TIE)
                actions = np.where(improves, Q.argmax(axis=0), actions)
            yield self._sweep_seconds
        if self._revealed:
            yield self._offer_greedy_policy(Q, actions[None])
        if layers is not None:
            # The backups may have settled before the horizon. The other layers are then extrapolated from the last one.
            later = mdp.later_discounts(gamma, np.arange(1.0, horizon - layer))[:, None, None]
            np.add(mdp.extrapolated(Q, 0, 0), mdp.extrapolated(0, rise, later), out=layers[layer + 1 :])
            if self._revealed and horizon > 1 and self._greedy_policy_fits(horizon):
                yield self._offer_greedy_policy(layers[-1], layers[-2::-1].argmax(axis=1))
        return layers

    def _lower_gains(self) -> Iterator[float]:
        """Lower `gains` to the fully observed value of the positive rewards, with about the work that Q took."""
        goal = self.goal
        model = goal.model
        if model.R.min() >= 0:
            self.gains = min(self.gains, self.bound)
        elif self.gains and self._is_episodic:
            Q = yield from mdp.episodic_q(model, np.maximum(model.R, 0), goal.gamma, goal.horizon or 0)
            assert Q is not None  # Without the penalties, no fewer states are ends.
            self.gains = min(self.gains, float(mdp.at_start(model, Q).max()) + self._underflow)
        elif self.gains:
            R = np.maximum(model.R, 0)
            if goal.horizon:
                bounds = (bound for _, _, bound in mdp.finite_q(model, R, goal.gamma, goal.horizon))
            else:
                bounds = (float(mdp.at_start(model, Q).max()) for Q in mdp.discounted_q(model, R, goal.gamma))
            for bound in islice(bounds, math.ceil(max(self.work, 0.05) / self._sweep_seconds)):
                self.gains = min(self.gains, bound + self._underflow)
                yield self._sweep_seconds

    def _lower_to(self, bound: float) -> None:
        self.bound = min(self.bound, float(bound) + self._underflow)

    def _greedy_policy_fits(self, layers: int) -> bool:
        model = self.goal.model
        return layers * model.joint_actions * sum(model.observations) * _BYTES_PER_EDGE <= self._memory

    def _offer_greedy_policy(self, first_Q: np.ndarray, actions: np.ndarray) -> float:
        """Offer the policy that is greedy at the start, and takes the joint action actions[t, x] in step t + 1.

        The last row of `actions` repeats. A node stands for a step and a joint action, which all agents know. Returns
        the estimated seconds.
        """
        model = self.goal.model
        layers = len(actions)
        next_layer = np.minimum(np.arange(layers) + 1, layers - 1)
        next_node = actions + model.joint_actions * next_layer[:, None]
        start = int((first_Q @ model.start).argmax())
        graphs = []
        for own_actions, states in zip(self.goal.analysis.own_actions.T, self._revealed, strict=True):
            action = np.tile(own_actions.astype(np.int64), layers)
            graphs.append(Graph(start, action, next_node[:, states].reshape(len(action), -1)))
        self.found = graphs
        return 1e-7 * sum(graph.successor.size for graph in graphs)


def revealed_states(model: DecPOMDP) -> list[np.ndarray]:
    """For each agent, the state [a, y] that its observation y reveals after the joint action a.

    The list is empty if some observation leaves the state in doubt.
    """
    is_entered = np.zeros(model.O.shape[0], bool)
    is_entered[arrival_rows(model)] = True
    rows = np.flatnonzero(is_entered)
    if model.joint_actions * min(model.observations) < len(rows):
        return []
    O = model.O[rows].tocoo()
    a, x = np.divmod(rows[O.row], model.states)
    tables = []
    for count, y in zip(model.observations, digits(O.col, model.observations), strict=True):
        table = np.zeros((model.joint_actions, count), np.int64)
        table[a, y] = x
        if (table[a, y] != x).any():
            return []
        tables.append(table)
    return tables

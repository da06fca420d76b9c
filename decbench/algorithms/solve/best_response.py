"""One agent's best response to the others' controllers, by the point-based solver on the POMDP that they induce."""

import logging
import math
import time
from contextlib import suppress
from dataclasses import replace
from numbers import Integral, Real
from typing import NamedTuple

import numpy as np

from decbench.algorithms.solve.bounds.state_bounds import StateBounds
from decbench.algorithms.solve.graphs import Graph, as_policy
from decbench.algorithms.solve.incumbent import is_better
from decbench.algorithms.solve.method import Best, Goal
from decbench.algorithms.solve.point_based.induced import DecisionMaker, TooLargeError
from decbench.algorithms.solve.point_based.solver import PointBasedSolver
from decbench.evaluation.exact import value
from decbench.model.decpomdp import DecPOMDP
from decbench.model.objective import Objective
from decbench.policy.policy import Policy
from decbench.util import limits
from decbench.util.budget import Budget
from decbench.util.clock import compile_seconds
from decbench.util.errors import InputError, LimitError

DEFAULT_SECONDS = 60.0
# With a horizon, the default gap is this fraction of that of `solve`, which leaves little more than rounding errors.
_EXACT = 1e-3

log = logging.getLogger("decbench")


class Response(NamedTuple):
    """A best response.

    Attributes
    ----------
    policy : Policy
        The joint policy with the agent's new controller. It is the given policy if nothing better was found.
    J : float
        The exact value of `policy`.
    upper_bound : float
        No controller of this agent has a higher value against the others' controllers.
    gain : float
        J minus the value of the given policy, which is never negative.
    converged : bool
        Whether `upper_bound` is within the gap of J.
    """

    policy: Policy
    J: float
    upper_bound: float
    gain: float
    converged: bool


def best_response(
    objective: Objective,
    policy: Policy,
    agent: int | str,
    budget: Budget,
    *,
    gap: float | None = None,
    time_limit: float | None = None,
    effort: float | None = None,
) -> Response:
    """Replace one agent's controller by its best response to the others'."""
    plain = objective.on_tensors("best_response").plain()
    model = plain.problem.tensors()
    response = respond(model, policy, agent, plain.gamma, plain.horizon, gap, time_limit, budget.flag, effort=effort)
    return response._replace(policy=response.policy.for_problem(objective.problem))


# OBSOLETE: use `best_response`.
def respond(
    model: DecPOMDP,
    policy: Policy,
    agent: int | str,
    gamma: float,
    horizon: int | None = None,
    gap: float | None = None,
    time_limit: float | None = None,
    stop: np.ndarray | None = None,
    *,
    effort: float | None = None,
) -> Response:
    """Replace one agent's controller by its best response to the others'.

    Parameters
    ----------
    model : DecPOMDP
    policy : Policy
        The joint policy. Its controllers may be stochastic. Those of the other agents are returned unchanged.
    agent : int or str
        The agent's index, counted from 0, or its name.
    gamma : float
        The discount, which may be 1 with a horizon.
    horizon : int, optional
        The number of steps. The default is the infinite horizon.
    gap : float, optional
        The search ends once no response can be better by more than this. The default is 1e-9 of |J| with a horizon
        and 1e-6 of |J| without one. Where J is near 0, the problem's scale replaces |J|, as in `solve`.
    time_limit : float, optional
        The most seconds to search for, without compilation. The default is 60.
    stop : ndarray, optional
        Once another thread sets `stop[0]`, the given policy is returned. Its J is NaN if that was not yet known.
    effort : float, optional
        A budget that gives the same result in every run: seconds as estimated from sizes, not read from a clock. It
        replaces the default time limit. Without it, a search that ends before the gap has closed logs a warning.

    Returns
    -------
    Response

    Raises
    ------
    InputError
        If there is no such agent, a limit is invalid, or the induced POMDP does not fit in memory.

    Examples
    --------
    >>> import decbench
    >>> model = decbench.load("tiger")
    >>> listen = decbench.Policy.from_function(model, lambda agent, observations: "listen", horizon=3)
    >>> response = respond(model, listen, 0, gamma=1, horizon=3)
    >>> round(response.J, 4), round(response.gain, 4), response.converged
    (-0.28, 5.72, True)
    """
    agent = _agent_index(model, agent)
    if gap is not None and not (_is_number(gap) and 0 <= gap < math.inf):
        raise InputError(f"gap must be a finite number of at least 0, but is {gap!r:.60}.")
    for name, seconds in (("time_limit", time_limit), ("effort", effort)):
        if seconds is not None and not (_is_number(seconds) and seconds > 0):
            raise InputError(f"{name} must be a positive number of seconds, but is {seconds!r:.60}.")
    stop = np.zeros(1, np.uint8) if stop is None else stop
    given = value(model, policy, gamma, horizon, stop)
    deadline = _clock() + (time_limit or (math.inf if effort else DEFAULT_SECONDS))
    goal = Goal(model, gamma, horizon, stop, gap)
    bounds = StateBounds(goal, limits.MEMORY.value // 10)
    while bounds.priority and not stop[0] and (bounds.bound == math.inf or _clock() < deadline):
        bounds.advance(0.01, Best(given, []))
    goal = replace(goal, scale=bounds.scale)
    if gap is None and horizon:
        goal = replace(goal, gap=_EXACT * goal.tolerance(min(abs(given), abs(bounds.bound))))
    J, bound = given, bounds.bound
    if not bounds.priority and bound - J > goal.tolerance(J):
        solver = _search(goal, bounds, policy, agent, given, deadline, effort or math.inf)
        bound = min(bound, solver.upper)
        if solver.graph and not stop[0]:
            (controller,) = as_policy([solver.graph], [model.actions[agent]]).agents
            found = Policy([*policy.agents[:agent], controller, *policy.agents[agent + 1 :]])
            if is_better(found_J := value(model, found, gamma, horizon, stop), given):
                policy, J = found, found_J
    converged = bound - J <= max(goal.tolerance(J), replace(goal, gap=gap).tolerance(J))
    if not (converged or effort or stop[0]):
        cause = "its time limit" if _clock() >= deadline else "the limits of memory or of rounding"
        log.warning(
            f"The search for the best response of agent {model.agent_names[agent]} ended at {cause} before the gap "
            f"closed. The best response's value lies between {J:.10g} and {bound:.10g}."
        )
    return Response(policy, J, max(bound, J), J - given, converged)


def _search(
    goal: Goal, bounds: StateBounds, policy: Policy, agent: int, J: float, deadline: float, effort: float
) -> PointBasedSolver:
    solver = PointBasedSolver(
        goal, bounds, DecisionMaker(goal.model, policy, agent), min(limits.MEMORY.value // 2, 2**32)
    )
    present = policy.agents[agent]
    if present.is_deterministic:
        solver.warm_start = Graph(*present.likeliest()), J
    try:
        for _ in solver.steps():
            ended = goal.stop[0] or solver.work >= effort or _clock() >= deadline
            if ended or solver.upper - J <= goal.tolerance(J) / 2:
                break
    except TooLargeError:
        raise LimitError(
            f"The POMDP that agent {goal.model.agent_names[agent]} faces, over the time, the state and the other "
            f"agents' nodes, does not fit in memory. Use smaller controllers or a shorter horizon."
        ) from None
    return solver


def _agent_index(model: DecPOMDP, agent: int | str) -> int:
    if isinstance(agent, str):
        with suppress(ValueError):
            return model.agent_names.index(agent)
    elif isinstance(agent, Integral) and not isinstance(agent, bool) and 0 <= agent < model.agents:
        return int(agent)
    raise InputError(
        f"{model.name} has no agent {agent!r:.60}. Give an index from 0 to {model.agents - 1}, or one of the names "
        f"{', '.join(map(repr, model.agent_names)):.300}."
    )


def _is_number(given: object) -> bool:
    return isinstance(given, Real) and not isinstance(given, bool)


def _clock() -> float:
    return time.perf_counter() - compile_seconds()

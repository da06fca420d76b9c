"""One agent's best response to the others' controllers, by the point-based solver on the POMDP that they induce."""

import logging
import math
from contextlib import suppress
from dataclasses import replace
from numbers import Integral, Real
from typing import NamedTuple

from decbench.algorithms.solve.graphs import Graph, as_policy
from decbench.algorithms.solve.incumbent import is_better
from decbench.algorithms.solve.method import Goal
from decbench.algorithms.solve.point_based.induced import DecisionMaker, TooLargeError
from decbench.algorithms.solve.point_based.solver import PointBasedSolver
from decbench.algorithms.solve.state_bounds import StateBounds
from decbench.evaluation.evaluator import Evaluator
from decbench.model.objective import Objective
from decbench.model.problem import Problem
from decbench.policy.policy import Policy
from decbench.util import limits
from decbench.util.budget import Budget, StoppedError
from decbench.util.errors import InputError, LimitError

DEFAULT_SECONDS = 60.0
# With a horizon, the default gap is this fraction of that of `solve`, which leaves little more than rounding errors.
_EXACT = 1e-3
_MAX_MEMORY = 2**32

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
    """Replace one agent's controller by its best response to the others'.

    Parameters
    ----------
    objective : Objective
        Its problem must have tensors.
    policy : Policy
        The joint policy. Its controllers may be stochastic. Those of the other agents are returned unchanged.
    agent : int or str
        The agent's index, counted from 0, or its name.
    budget : Budget
        Once it is stopped, the given policy is returned, with NaN as its J and no bound.
    gap : float, optional
        The search ends once no response can be better by more than this. The default is 1e-9 of |J| with a horizon
        and 1e-6 of |J| without one. Where J is near 0, the problem's scale replaces |J|, as in `solve`.
    time_limit : float, optional
        The most seconds to search for, without compilation. The default is 60.
    effort : float, optional
        A limit that gives the same result in every run: seconds as estimated from sizes, not read from a clock. It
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
    >>> response = best_response(Objective(model, 1, 3), listen, 0, Budget())
    >>> round(response.J, 4), round(response.gain, 4), response.converged
    (-0.28, 5.72, True)
    """
    plain = objective.on_tensors("best_response").plain()
    index = _agent_index(objective.problem, agent)
    if gap is not None and not (_is_number(gap) and 0 <= gap < math.inf):
        raise InputError(f"gap must be a finite number of at least 0, but is {gap!r:.60}.")
    for name, seconds in (("time_limit", time_limit), ("effort", effort)):
        if seconds is not None and not (_is_number(seconds) and seconds > 0):
            raise InputError(f"{name} must be a positive number of seconds, but is {seconds!r:.60}.")
    if time_limit is None:
        time_limit = DEFAULT_SECONDS if effort is None else math.inf

    goal = Goal(plain.problem.tensors(), plain.gamma, plain.horizon, budget, gap)
    try:
        response = _respond(goal, policy, index, time_limit, effort)
    except StoppedError:
        response = Response(policy, math.nan, math.inf, 0.0, converged=False)
    return response._replace(policy=response.policy.for_problem(objective.problem))


def _respond(goal: Goal, policy: Policy, agent: int, time_limit: float, effort: float | None) -> Response:
    evaluator = Evaluator(goal.objective, goal.budget)
    given_J = evaluator.value(policy)
    search_time = goal.budget.within(time_limit)

    state_bounds = StateBounds(goal, limits.MEMORY.value // 10)
    for _ in state_bounds.steps():
        if search_time.stopped:
            break
    goal = replace(goal, scale=state_bounds.scale)
    exact_goal = goal
    if goal.gap is None and goal.horizon:
        exact_goal = replace(goal, gap=_EXACT * goal.tolerance(min(abs(given_J), abs(state_bounds.bound))))

    J = given_J
    bound = state_bounds.bound
    if state_bounds.is_complete and bound - J > exact_goal.tolerance(J):
        solver = _search(exact_goal, state_bounds, policy, agent, J, search_time, effort or math.inf)
        bound = min(bound, solver.upper)
        if solver.graph:
            controllers = list(policy.agents)
            (controllers[agent],) = as_policy([solver.graph], [goal.model.actions[agent]]).agents
            found = Policy(controllers)
            found_J = evaluator.value(found)
            if is_better(found_J, given_J):
                policy = found
                J = found_J
    goal.budget.check()

    converged = bound - J <= goal.tolerance(J)
    if not converged and effort is None:
        cause = "its time limit" if search_time.stopped else "the limits of memory or of rounding"
        log.warning(
            f"The search for the best response of agent {goal.model.agent_names[agent]} ended at {cause} before the "
            f"gap closed. The best response's value lies between {J:.10g} and {bound:.10g}."
        )
    return Response(policy, J, max(bound, J), J - given_J, converged)


def _search(
    goal: Goal, state_bounds: StateBounds, policy: Policy, agent: int, J: float, search_time: Budget, effort: float
) -> PointBasedSolver:
    """Run the solver until it ends, a limit is reached, or the policy's value J is known to be the best."""
    present = policy.agents[agent]
    known = Graph(*present.likeliest()) if present.is_deterministic else None
    memory = min(limits.MEMORY.value // 2, _MAX_MEMORY)
    solver = PointBasedSolver(goal, state_bounds, DecisionMaker(goal.model, policy, agent), memory, known=known)
    try:
        for _ in solver.steps():
            if search_time.stopped or solver.work >= effort or solver.upper - J <= goal.tolerance(J) / 2:
                break
    except TooLargeError:
        raise LimitError(
            f"The POMDP that agent {goal.model.agent_names[agent]} faces, over the time, the state and the other "
            f"agents' nodes, does not fit in memory. Use smaller controllers or a shorter horizon."
        ) from None
    return solver


def _agent_index(problem: Problem, agent: int | str) -> int:
    if isinstance(agent, str):
        with suppress(ValueError):
            return problem.agent_names.index(agent)
    elif isinstance(agent, Integral) and not isinstance(agent, bool) and 0 <= agent < problem.agents:
        return int(agent)
    raise InputError(
        f"{problem.name} has no agent {agent!r:.60}. Give an index from 0 to {problem.agents - 1}, or one of the names "
        f"{', '.join(map(repr, problem.agent_names)):.300}."
    )


def _is_number(given: object) -> bool:
    return isinstance(given, Real) and not isinstance(given, bool)

"""The searches of `solve`, under a limit on the nodes that falls while they find a policy that is good enough."""

import math
from collections.abc import Iterator

from decbench.algorithms.simplify.judge import Judge
from decbench.algorithms.solve.graphs import as_policy
from decbench.algorithms.solve.local_search.proposals import FEW_NODES
from decbench.algorithms.solve.local_search.search import LocalSearch
from decbench.algorithms.solve.local_search.stochastic import StochasticSearch
from decbench.algorithms.solve.method import Best, Found, Goal, Method, Solution, ValuedPolicy
from decbench.policy.policy import Policy
from decbench.util.budget import Budget
from decbench.util.clock import late_import
from decbench.util.errors import LimitError

# Seconds are the methods' own estimates, so that a seed repeats. The first tries are short, and bisect the limit.
_SHORT_TRY_SECONDS = 0.6
# Then each limit gets at least these seconds, and this many times what all the successes have taken.
_LONG_TRY_SECONDS = 4.0
_PATIENCE = 4
_SLICE_SECONDS = 0.1


def search_with_fewer_nodes(judge: Judge, seed: int, budget: Budget) -> None:
    """Offer the judge what is found, until a long try fails. A simulator has no such search."""
    problem = judge.objective.problem
    if not (problem.has_tensors or problem.factored):
        return
    successes = 0.0
    too_few = 0
    while too_few < (most := _next_limit(judge)):
        limit = max(round(math.sqrt(too_few * most)), too_few + 1) if too_few else math.isqrt(most)
        seconds = _try(judge, limit, _SHORT_TRY_SECONDS, seed, budget)
        if seconds is None:
            too_few = limit
        else:
            successes += seconds
    while limit := _next_limit(judge):
        seconds = _try(judge, limit, max(_LONG_TRY_SECONDS, _PATIENCE * successes), seed + 1, budget)
        if seconds is None:
            break
        successes += seconds
    # Randomness is needed, then, so it may as well save nodes.
    while not judge.best.is_deterministic and problem.has_tensors and max(judge.best.nodes) > 1:
        limit = min(max(judge.best.nodes) - 1, FEW_NODES)
        if _try(judge, limit, _SHORT_TRY_SECONDS, seed, budget, is_random=True) is None:
            break


def _next_limit(judge: Judge) -> int:
    """The most nodes with which a deterministic policy would be simpler than the best."""
    if judge.best.is_deterministic:
        return max(judge.best.nodes) - 1
    return max(judge.given.nodes)


def _try(judge: Judge, limit: int, seconds: float, seed: int, budget: Budget, is_random: bool = False) -> float | None:
    """Search within a limit on the nodes. Return the seconds until the judge kept a policy, or None if it kept none."""
    method = _method(judge, limit, seed, budget, is_random)
    try:
        for found in _results(method, seconds):
            is_promising = isinstance(found, list) or (found and found.J >= judge.least_J)
            if is_promising and judge.offer(_as_policy(found, judge)):
                return method.work
    except (LimitError, MemoryError):
        pass
    finally:
        method.close()
    return None


def _method(judge: Judge, limit: int, seed: int, budget: Budget, is_random: bool) -> Method:
    problem = judge.objective.problem
    if problem.has_tensors:
        plain = judge.objective.on_tensors("simplify").plain()
        goal = Goal(plain.problem.tensors(), plain.gamma, plain.horizon, budget, seed=seed, max_nodes=limit)
        return StochasticSearch(goal) if is_random else LocalSearch(goal, judge.best, cores=1)
    factored = late_import("decbench.algorithms.solve.factored")
    plain = judge.objective.plain()
    goal = factored.FactoredGoal(plain.problem, plain.gamma, plain.horizon, budget, seed=seed, max_nodes=limit)
    return factored.Annealing(goal, 1.0, None)


def _results(method: Method, seconds: float) -> Iterator[Found]:
    while method.work < seconds:
        method.goal.budget.check()
        job = method.plan(_SLICE_SECONDS, Best(-math.inf, []))
        found = job.run()
        job.record(found)
        yield found


def _as_policy(found: Found, judge: Judge) -> Policy:
    assert found
    if isinstance(found, ValuedPolicy):
        return found.policy
    return as_policy(found.graphs if isinstance(found, Solution) else found, judge.objective.problem.actions)

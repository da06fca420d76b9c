"""The expected discounted sums of a problem's metrics: exact where that is possible, and otherwise estimated."""

from collections.abc import Sequence
from dataclasses import replace

from decbench.evaluation.evaluator import Evaluator
from decbench.model.objective import Objective
from decbench.model.problem import Problem
from decbench.policy.policy import Policy
from decbench.util.budget import Budget
from decbench.util.clock import late_import
from decbench.util.errors import InputError, suggest

_EPISODES = 2000


def check_metric(name: object, problems: Sequence[Problem]) -> str:
    """Return a metric's name, or refuse one that none of these problems has."""
    known = list(dict.fromkeys(own for problem in problems for own in problem.metric_names))
    if isinstance(name, str) and name in known:
        return name
    subject = problems[0].name if len(problems) == 1 else "These problems"
    has = "has" if len(problems) == 1 else "have"
    if not known:
        raise InputError(
            f"{subject} {has} no metrics, so not {name!r:.80} either. Rules and simulators define them in a method "
            "`metrics`, and a factored model by `metric` or by naming its rewards."
        )
    raise InputError(
        f"{subject} {has} no metric {name!r:.80}.{suggest(str(name), known)} The metrics are {', '.join(known)}."
    )


def with_metric_as_reward(problem: Problem, metric: object) -> Problem:
    """Return the problem whose J is a metric's expected discounted sum."""
    return problem.with_reward(check_metric(metric, [problem]))


def metric_values(
    objective: Objective, policy: Policy, names: Sequence[str], seed: int, budget: Budget
) -> dict[str, dict[str, float]]:
    """Return each metric's "value" and, if that is an estimate, its standard "error"."""
    problem = objective.problem
    found: dict[str, dict[str, float]] = {}
    for name in names if problem.is_exact or problem.factored else ():
        own = replace(objective, problem=problem.with_reward(name))
        if own.problem.is_exact:
            found[name] = {"value": Evaluator(own, budget).value(policy)}
    if len(found) < len(names):
        simulate = late_import("decbench.evaluation.simulation").simulate
        for name, estimate in simulate(objective, policy, _EPISODES, seed, budget).metrics.items():
            found.setdefault(name, {"value": estimate.mean, "error": estimate.standard_error})
    return {name: found[name] for name in names}

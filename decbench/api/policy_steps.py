"""The steps that the public functions on policies share with the commands, which run them under a progress bar."""

import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import Field

from decbench import exports
from decbench.algorithms.settings import Settings, checked_objective
from decbench.domains.loading import Statement, load
from decbench.evaluation.evaluator import Evaluator
from decbench.evaluation.metrics import with_metric_as_reward
from decbench.experiments.criterion import as_planned
from decbench.model.episode import OTHER
from decbench.model.objective import Objective
from decbench.model.problem import Problem
from decbench.policy.file import FILE_SIZE, named_policy_text, policy_path, read_policy
from decbench.policy.flat_table import table_text
from decbench.policy.names import PolicyNames
from decbench.policy.policy import Policy
from decbench.policy.sharing import lists_shared_once
from decbench.policy.simplified import SimplifiedPolicy
from decbench.result import Result
from decbench.util.budget import Budget
from decbench.util.errors import InputError
from decbench.util.parameters import Parameters, Real, checked_count
from decbench.util.text import read_text

if TYPE_CHECKING:
    from decbench.evaluation.simulation import Simulation

PathLike = str | os.PathLike[str]
AnyPolicy = Policy | Result | PathLike


class _SimplifyOptions(Parameters):
    max_loss: Real = Field(ge=0)


def as_policy(given: AnyPolicy, problem: Problem | None) -> Policy:
    """Return a policy from any source, fitted to the problem. Without one, a Result's policy has the run's."""
    if exports.is_openspiel_policy(given):
        given = exports.from_openspiel(problem, given)
    if isinstance(given, str | os.PathLike):
        return read_policy(Path(given), problem)
    policy = given.policy if isinstance(given, Result) else given
    if not isinstance(policy, Policy):
        raise InputError(f"A policy is a Policy, a Result, a file or a run's folder, not {given!r:.60}.")
    if problem is None:
        problem = given.problem
    return policy if problem is None else policy.for_problem(problem)


def judged(
    statement: Statement,
    policy: AnyPolicy,
    gamma: Any,
    horizon: Any,
    budget: Budget | None = None,
    exact_for: str | None = None,
    metric: str | None = None,
    for_sampling: bool = False,
) -> tuple[Objective, Policy]:
    """Return the objective by which a policy is judged, and the policy as it acts on that problem.

    `exact_for` names a purpose that needs exact values, for the refusal of a problem that has none. A `metric` takes
    the place of the reward. `for_sampling` spares large rules their enumeration, if the policy was made without it.
    """
    problem = load(statement, budget=budget, for_sampling=for_sampling and is_from_samples(policy))
    if metric is not None:
        problem = with_metric_as_reward(problem, metric)
    if exact_for and not problem.is_exact:
        problem.tensors(exact_for)  # which says why there are none
    objective = checked_objective(problem, *as_planned(plan_of(policy), gamma, horizon))
    return objective, as_policy(policy, problem)


def policy_file_text(policy: Policy, path: Path, horizon: int | None = None) -> str:
    """Return what `save_policy` would write to the path."""
    if path.suffix.lower() == ".csv":
        return table_text(policy, policy.names)
    names = policy.names if policy.problem is None else PolicyNames.of(policy.problem, policy.agents, horizon)
    return named_policy_text(policy, names, lists_shared_once(len(policy.agents), policy.problem))


def simplified(
    objective: Objective, policy: Policy, max_loss: Any, time_limit: Any, seed: Any, budget: Budget
) -> SimplifiedPolicy:
    """Simplify a policy from `judged`. The numbers may be text."""
    from decbench.algorithms import simplify as search

    loss = _SimplifyOptions.checked({"max_loss": max_loss}, "simplify").max_loss
    settings = Settings.checked({"time_limit": time_limit, "seed": seed})
    judge = search.simplify(
        objective, policy, loss, settings.time_limit or search.DEFAULT_SECONDS, settings.seed, budget
    )
    J, error = judge.reported_value(judge.best)
    original_J, original_error = judge.reported_value(policy)
    values: dict[str, Any] = {"J": J, "J_error": error, "original_J": original_J, "original_J_error": original_error}
    return SimplifiedPolicy(judge.best.agents, problem=objective.problem, **values)


def exact_value(objective: Objective, policy: Policy, budget: Budget) -> float:
    """Return the J of a policy from `judged`."""
    return Evaluator(objective, budget).value(policy)


def exact_metric(objective: Objective, policy: Policy, metric: str, budget: Budget) -> float:
    """Return a metric's expected discounted sum under a policy from `judged`."""
    return exact_value(replace(objective, problem=with_metric_as_reward(objective.problem, metric)), policy, budget)


def gains(objective: Objective, policy: Policy, time_limit: float | None, budget: Budget) -> list[dict[str, Any]]:
    """Return what each agent would gain by its best response, as `decbench evaluate --json` prints it."""
    from decbench.algorithms.solve.best_response import best_response as search

    rows = []
    for agent, name in enumerate(objective.problem.agent_names):
        budget.check(agent / objective.problem.agents, f"the best response of agent {name}")
        response = search(objective, policy, agent, budget, time_limit=time_limit)
        row = {
            "agent": name,
            "J": response.J,
            "gain": response.gain,
            "gain_bound": response.gain + response.upper_bound - response.J,
            "converged": bool(response.converged),
        }
        rows.append(row)
    return rows


def episode_file(path: Path) -> Path:
    """Return the path of a table of episodes, or refuse one that cannot work."""
    if path.suffix.lower() != ".csv":
        raise InputError(f"The file for the episodes must end in .csv, but is {path}.")
    if not path.parent.is_dir():
        raise InputError(f"{path} cannot be written: there is no folder {path.parent}.")
    return path


def simulation(
    objective: Objective, policy: Policy, episodes: Any, seed: Any, out: Path | None, budget: Budget
) -> "Simulation":
    """Simulate a policy from `judged`. The counts may be text."""
    from decbench.evaluation.simulation import simulate as roll_out  # which imports SciPy's special functions

    count = checked_count("episodes", episodes, 2)
    return roll_out(objective, policy, count, checked_count("seed", seed, 0), budget, out)


def episode(objective: Objective, policy: Policy, steps: int, seed: int) -> list[dict[str, Any]]:
    """Return the first steps of one episode of a policy from `judged`, in the problem's own terms."""
    from decbench.evaluation.simulation import first_steps_of_episode

    return first_steps_of_episode(objective.problem, policy, min(steps, objective.horizon or steps), seed)


def plan_of(policy: AnyPolicy) -> object:
    """What says for which horizon a policy was planned: a run's settings, or the path of its folder."""
    return policy.settings if isinstance(policy, Result) else policy


def is_from_samples(policy: AnyPolicy) -> bool:
    """Whether a policy was made on rules that served as a simulator, as its observation "(other)" tells."""
    if isinstance(policy, str | os.PathLike):
        return f'"{OTHER}"' in read_text(policy_path(Path(policy)), FILE_SIZE)
    names = getattr(getattr(policy, "policy", policy), "names", None)
    return names is not None and OTHER in names.observations[0]

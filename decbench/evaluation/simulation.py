"""A policy's mean return over seeded episodes, with a confidence interval, and the steps of one episode."""

import logging
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from decbench.evaluation.evaluator import Evaluator
from decbench.evaluation.sampling import Rollouts, Step, episode_length, mean_and_error, rollouts_of
from decbench.evaluation.step_table import StepTable
from decbench.model.episode import END, name_of
from decbench.model.objective import Objective
from decbench.model.problem import Problem
from decbench.policy.policy import Policy
from decbench.util import limits
from decbench.util.budget import Budget
from decbench.util.errors import LimitError
from decbench.util.files import write_atomically

_CONFIDENCE = 0.95
_NEGLIGIBLE_WEIGHT = 1e-8
_MAX_BYTES_FOR_J = 2**29

log = logging.getLogger("decbench")


class Metric(NamedTuple):
    """The estimates of one metric.

    Attributes
    ----------
    mean, standard_error : float
        The mean of its discounted sum over an episode, which `evaluate` gives exactly, and its standard error.
    per_step, per_step_error : float
        Its plain average over all the steps of all the episodes, and the standard error of that.
    """

    mean: float
    standard_error: float
    per_step: float
    per_step_error: float


@dataclass(frozen=True, eq=False)
class Simulation:
    """What `simulate` returns.

    Attributes
    ----------
    J : float or None
        The exact value. It is None for a simulator, and for a policy whose exact evaluation needs much memory.
    mean, standard_error : float
        The mean discounted return, and its standard error.
    interval : tuple of float
        The 95% confidence interval of the mean.
    steps : int
        The most steps that an episode was allowed.
    returns : ndarray
        The return of each episode.
    metrics : dict
        For each metric and named reward, its `mean` discounted sum with its `standard_error`, and its average
        `per_step` with its `per_step_error`.
    """

    J: float | None
    mean: float
    interval: tuple[float, float]
    standard_error: float
    steps: int
    returns: np.ndarray = field(repr=False)
    metrics: dict[str, Metric] = field(default_factory=dict)


def simulate(
    objective: Objective, policy: Policy, episodes: int, seed: int, budget: Budget, out: Path | None = None
) -> Simulation:
    """Run episodes of a policy that fits the problem, up to the horizon or until the discount is negligible.

    With `out`, their steps are written to that file.
    """
    problem = objective.problem
    with_metrics = bool(problem.metric_names)
    limits.MEMORY.check(4 * 8 * episodes * (1 + len(problem.metric_names)), f"{episodes:,} episodes need")
    plain = objective.plain()
    length = episode_length(plain.gamma, plain.horizon, _NEGLIGIBLE_WEIGHT)
    steps = length - problem.episode.first_steps
    # A step counts with its discount for a sum, and with 1 for an average.
    weights = np.zeros((length, 2 if with_metrics else 1))
    weights[-steps:] = 1
    weights[-steps:, 0] = objective.gamma ** np.arange(steps, dtype=float)
    table = StepTable(problem, episodes * steps) if out else None
    J = _exact_value(objective, policy, budget)

    rng = np.random.default_rng(seed)
    if table:
        rollouts: Any = Rollouts(problem.sampler(), policy, rng, budget, with_metrics)
    else:
        rollouts = rollouts_of(problem, policy, rng, budget, length, with_metrics)
    returns = np.zeros(episodes)
    lengths = np.zeros(episodes)
    sums: dict[str, np.ndarray] = {name: np.zeros((2, episodes)) for name in problem.metric_names}
    for first in range(0, episodes, rollouts.batch):
        budget.check(first / episodes, "")
        batch = slice(first, min(first + rollouts.batch, episodes))
        watching = (table.look, partial(table.add, first)) if table else ()
        earned, counted, measured = rollouts.totals(batch.stop - first, weights, *watching)
        returns[batch] = earned[0]
        lengths[batch] = counted[-1]
        for name, values in measured.items():
            sums.setdefault(name, np.zeros((2, episodes)))[:, batch] = values
    if table and out:
        write_atomically(out, table.text())

    mean, error = mean_and_error(returns)
    margin = float(special.stdtrit(episodes - 1, (1 + _CONFIDENCE) / 2)) * error
    if length != plain.horizon:  # The steps that were left out could add this much.
        margin += plain.gamma**steps * rollouts.largest_reward / (1 - plain.gamma)
    metrics = {name: _estimates(values[0], values[1], lengths) for name, values in sums.items()}
    return Simulation(J, mean, (mean - margin, mean + margin), error, steps, returns, metrics)


def _estimates(discounted: np.ndarray, undiscounted: np.ndarray, lengths: np.ndarray) -> Metric:
    """The average per step is a ratio of two means, whose error is found by the delta method."""
    mean_length = float(lengths.mean()) or 1.0
    per_step = float(undiscounted.mean()) / mean_length
    _, error = mean_and_error(undiscounted - per_step * lengths)
    return Metric(*mean_and_error(discounted), per_step, error / mean_length)


def first_steps_of_episode(problem: Problem, policy: Policy, steps: int, seed: int) -> list[dict[str, Any]]:
    """The first steps of one episode, in the problem's own terms. The observations are those after the step.

    The action of a waiting agent is None, and there are no observations after the last step of an episode that ends.
    If the problem has a first observation, step 0 also holds the "first_observations".
    """
    limits.MEMORY.check((4096 + 256 * problem.agents) * steps, f"Showing {steps:,} steps needs")
    rollouts = Rollouts(problem.sampler(), policy, np.random.default_rng(seed), Budget())
    rollout = rollouts.steps(1, look=np.copy)
    first_observations = None
    if problem.episode.first_observation:
        first_observations = _observation_names(problem, next(rollout))

    rows = []
    for time, step in enumerate(islice(rollout, steps)):
        state = problem.describe_state(step.seen)
        if state == END and problem.episode.terminal_state is not None:
            break
        actions = problem.actions_taken(step.seen, step.actions[:, 0].tolist())
        row = {
            "step": time,
            "state": state,
            "nodes": step.nodes[:, 0].tolist(),
            "actions": [None if action is None else name_of(action) for action in actions],
            "reward": float(step.rewards[0]),
            "observations": _observation_names(problem, step),
        }
        rows.append(row)
    if rows and first_observations is not None:
        rows[0]["first_observations"] = first_observations
    return rows


def _observation_names(problem: Problem, step: Step) -> list[str]:
    episode = problem.episode
    # Only a user's simulator has observations after its last step.
    if step.ended[0] and (episode.observation_values or episode.identity):
        return []
    return [name_of(values[y]) for values, y in zip(problem.observation_values, step.observations[:, 0], strict=True)]


def _exact_value(objective: Objective, policy: Policy, budget: Budget) -> float | None:
    if not objective.problem.is_exact:
        return None
    try:
        return Evaluator(objective, budget, max_bytes=_MAX_BYTES_FOR_J).value(policy)
    except LimitError:
        log.warning("The exact J is left out, as it needs much memory. `decbench evaluate` may still find it.")
        return None

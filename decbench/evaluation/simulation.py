"""A policy's mean return over seeded episodes, with a confidence interval, and the steps of one episode."""

import logging
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np
from scipy import special

from decbench.evaluation.evaluator import Evaluator
from decbench.evaluation.sampling import Rollouts, Step, episode_length, mean_and_error
from decbench.model.episode import END, name_of
from decbench.model.objective import Objective
from decbench.model.problem import Problem
from decbench.policy.policy import Policy
from decbench.util import limits
from decbench.util.budget import Budget
from decbench.util.errors import LimitError

_CONFIDENCE = 0.95
_NEGLIGIBLE_WEIGHT = 1e-8
_MAX_BYTES_FOR_J = 2**29

log = logging.getLogger("decbench")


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
    """

    J: float | None
    mean: float
    interval: tuple[float, float]
    standard_error: float
    steps: int
    returns: np.ndarray = field(repr=False)


def simulate(objective: Objective, policy: Policy, episodes: int, seed: int, budget: Budget) -> Simulation:
    """Run episodes of a policy that fits the problem, up to the horizon or until the discount is negligible."""
    limits.MEMORY.check(2 * 8 * episodes, f"{episodes:,} episodes need")
    plain = objective.plain()
    length = episode_length(plain.gamma, plain.horizon, _NEGLIGIBLE_WEIGHT)
    first_steps = objective.problem.episode.first_steps
    steps = length - first_steps
    weights = np.append(np.zeros(first_steps), objective.gamma ** np.arange(steps, dtype=float))
    J = _exact_value(objective, policy, budget)

    rollouts = Rollouts(objective.problem.sampler(), policy, np.random.default_rng(seed), budget)
    returns = np.zeros(episodes)
    largest_reward = 0.0
    for done, step in rollouts.add_returns(returns, weights):
        largest_reward = max(largest_reward, float(np.abs(step.rewards).max()))
        budget.check(done, "")

    mean, error = mean_and_error(returns)
    margin = float(special.stdtrit(episodes - 1, (1 + _CONFIDENCE) / 2)) * error
    if length != plain.horizon:  # The steps that were left out could add this much.
        margin += plain.gamma**steps * largest_reward / (1 - plain.gamma)
    return Simulation(J, mean, (mean - margin, mean + margin), error, steps, returns)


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

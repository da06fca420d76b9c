"""Rollouts of a policy, and the Monte Carlo estimate of its value J."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from itertools import count, islice
from random import Random
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from decbench.factored.statement import MAX_VALUES
from decbench.model.draws import RowSampler
from decbench.model.objective import Objective
from decbench.model.problem import Problem
from decbench.model.sampler import RecordedState, Sampler
from decbench.policy.policy import Policy
from decbench.util.budget import Budget
from decbench.util.clock import late_import
from decbench.util.limits import HORIZON

if TYPE_CHECKING:
    from decbench.evaluation.compiled_rollouts import CompiledRollouts

_MAX_AGENTS_AT_ONCE = 2**21  # over all episodes of a batch
# The work of a precise estimate, in steps of single agents.
_AGENT_STEPS = 2**25
_COMPILED_AGENT_STEPS = 2**28
_MAX_COMPILED_EPISODES = 200_000


class Step(NamedTuple):
    """One step of the episodes that are still running. They lie along the last axis, and the agents along the first."""

    episodes: np.ndarray
    seen: Any  # the result of `look` for the states before the step
    nodes: np.ndarray
    actions: np.ndarray
    rewards: np.ndarray
    observations: np.ndarray
    ended: np.ndarray
    metrics: Mapping[str, np.ndarray]


class Rollouts:
    """Runs episodes of one policy on one problem, and raises StoppedError once the budget is stopped.

    `batch` is the number of episodes that can run side by side, and `largest_reward` the largest size of a reward that
    `totals` has met. A step has metrics only `with_metrics`.
    """

    def __init__(
        self, sampler: Sampler, policy: Policy, rng: np.random.Generator, budget: Budget, with_metrics: bool = False
    ) -> None:
        self.largest_reward = 0.0
        self._with_metrics = with_metrics
        self._sampler = sampler
        self._sequential = sampler.sequential
        self._rng = rng
        self._budget = budget
        self.batch = min(sampler.batch, max(1, _MAX_AGENTS_AT_ONCE // len(policy.agents)))
        self._initial = RowSampler([agent.initial for agent in policy.agents])
        self._action = RowSampler([agent.action for agent in policy.agents])
        self._transition = RowSampler([agent.edges for agent in policy.agents])

    def steps(
        self,
        episodes: int,
        look: Callable[[np.ndarray], Any] | None = None,
        keep: Callable[[int], int] | None = None,
    ) -> Iterator[Step]:
        """Run new episodes until all have ended. Only the first `keep(t)` of them take step t.

        `episodes` may exceed `batch` only on a sequential simulator, and then `keep` must fall to 0.
        """
        if self._sequential and keep:
            return self._replayed(episodes, look, keep)
        return self._side_by_side(episodes, look, keep)

    def totals(
        self,
        episodes: int,
        weights: np.ndarray,
        look: Callable[[np.ndarray], Any] | None = None,
        watch: Callable[[int, Step], None] | None = None,
    ) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        """Run a batch of episodes, and return the weighted sums of the rewards, of 1 and of each metric.

        There are weights[step, weighting], and so sums [weighting, episode]. `watch` gets each step and its number.
        """
        returns = np.zeros((weights.shape[1], episodes))
        lengths = np.zeros_like(returns)
        metrics: dict[str, np.ndarray] = defaultdict(lambda: np.zeros_like(returns))
        if self._sequential and not watch:
            whole = _stacked(list(islice(self._episode(0, record=False), len(weights))), None)
            self.largest_reward = max(self.largest_reward, float(np.abs(whole.rewards).max()))
            return (whole.rewards @ weights[: len(whole.rewards)])[:, None], lengths, {}
        for time, (weight, step) in enumerate(zip(weights[..., None], self.steps(episodes, look), strict=False)):
            running = slice(None) if len(step.episodes) == episodes else step.episodes
            returns[:, running] += weight * step.rewards
            lengths[:, running] += weight
            for name, values in step.metrics.items():
                metrics[name][:, running] += weight * values
            self.largest_reward = max(self.largest_reward, float(np.abs(step.rewards).max()))
            if watch:
                watch(time, step)
        return returns, lengths, dict(metrics)

    def _side_by_side(
        self, episodes: int, look: Callable[[np.ndarray], Any] | None, keep: Callable[[int], int] | None
    ) -> Iterator[Step]:
        sampler = self._sampler
        rng = self._rng
        observation_counts = np.array(sampler.observations)[:, None]
        running = np.arange(episodes)
        states = sampler.reset(rng, episodes)
        nodes = self._initial.draw(rng, np.zeros((sampler.agents, episodes), dtype=int))
        for time in count(1):
            self._budget.check()
            seen = look(states) if look else None
            actions = self._action.draw(rng, nodes)
            before = states.copy() if self._with_metrics else None  # A step may change the states in place.
            states, observations, rewards, ended = sampler.step(rng, states, actions.T.astype(int, order="C"))
            metrics = {} if before is None else sampler.metrics(before, actions.T.astype(int), states)
            observations = observations.T.astype(np.int32, order="C")
            yield Step(running, seen, nodes, actions, rewards, observations, ended, metrics)
            rows = nodes * observation_counts + observations
            going_on = ~ended if keep is None else ~ended & (running < keep(time))
            if not going_on.any():
                return
            if not going_on.all():
                running = running[going_on]
                states = states[going_on]
                rows = rows.compress(going_on, axis=1)
            nodes = self._transition.draw(rng, rows)

    def _replayed(
        self, episodes: int, look: Callable[[np.ndarray], Any] | None, keep: Callable[[int], int]
    ) -> Iterator[Step]:
        """Run the episodes one after another, then yield their steps as if they had run side by side."""
        keep = cache(keep)
        by_time = defaultdict(list)
        for number in range(episodes):
            for time, step in enumerate(self._episode(number, record=look is not None)):
                by_time[time].append(step)
                if number >= keep(time + 1):
                    break
        for steps in by_time.values():
            yield _stacked(steps, look)

    def _episode(self, number: int, record: bool) -> Iterator[tuple[Any, ...]]:
        """One episode of a sequential simulator. Each step has the fields of `Step`, as plain numbers and lists."""
        assert self._sequential
        # The environment's seed is drawn apart, since it may seed a generator of the same kind.
        uniform = Random(self._rng.random()).random
        episode = self._sequential.begin(int(self._rng.integers(2**31)))
        counts = self._sampler.observations
        nodes = [self._initial.draw_one(agent, 0, uniform()) for agent in range(len(counts))]
        ended = False
        while not ended:
            self._budget.check()
            state = RecordedState(episode) if record else None
            actions = [self._action.draw_one(agent, node, uniform()) for agent, node in enumerate(nodes)]
            observations, reward, ended = episode.step(actions)
            yield number, state, nodes, actions, reward, observations, ended
            nodes = [
                self._transition.draw_one(agent, node * counts[agent] + observations[agent], uniform())
                for agent, node in enumerate(nodes)
            ]


def _stacked(steps: list[tuple[Any, ...]], look: Callable[[np.ndarray], Any] | None) -> Step:
    numbers, states, nodes, actions, rewards, observations, ended = zip(*steps, strict=True)
    return Step(
        episodes=np.array(numbers),
        seen=look(np.array(states)) if look else None,
        nodes=np.array(nodes, np.int32).T.copy(),
        actions=np.array(actions, np.int32).T.copy(),
        rewards=np.array(rewards, float),
        observations=np.array(observations, np.int32).T.copy(),
        ended=np.array(ended, bool),
        metrics={},
    )


def rollouts_of(
    problem: Problem, policy: Policy, rng: np.random.Generator, budget: Budget, steps: int, with_metrics: bool = False
) -> "Rollouts | CompiledRollouts":
    """Return the fastest way to the totals of episodes of about so many steps."""
    if problem.factored and max(policy.nodes) <= MAX_VALUES:
        compiled = late_import("decbench.evaluation.compiled_rollouts")
        return compiled.CompiledRollouts(problem.factored, policy, rng, budget, steps, with_metrics)
    return Rollouts(problem.sampler(), policy, rng, budget, with_metrics)


def episode_length(gamma: float, horizon: int | None, negligible: float) -> int:
    """The number of steps up to the horizon, or until the discount has fallen to `negligible`."""
    enough = math.log(negligible) / math.log(max(gamma, negligible)) if gamma < 1 else math.inf
    if horizon is not None and horizon <= enough:
        return horizon
    HORIZON.check(math.ceil(enough), f"At gamma = {gamma}, an episode's number of steps is", "Or give a horizon.")
    return math.ceil(enough)


def estimate_value(
    objective: Objective, policy: Policy, seed: int | tuple[int, ...], budget: Budget, **options: Any
) -> tuple[float, float]:
    """Return a policy's estimated J and its standard error. The arguments are those of `sampled_returns`."""
    return mean_and_error(sampled_returns(objective, policy, seed, budget, **options))


def sampled_returns(
    objective: Objective,
    policy: Policy,
    seed: int | tuple[int, ...],
    budget: Budget,
    *,
    rough: bool = False,
    choosing: bool = False,
    episodes: int | None = None,
    seconds: float = math.inf,
) -> np.ndarray:
    """Return the returns of new episodes.

    Parameters
    ----------
    objective : Objective
        A plain objective.
    policy : Policy
    budget : Budget
        Once it is stopped, StoppedError is raised.
    seed : int or tuple of int
    rough : bool
        Use fewer and shorter episodes, at about a hundredth of the cost. This is for a row of a trace.
    choosing : bool
        Use random numbers that no reported estimate has, whatever the seeds. This is for a solver that selects among
        policies by their estimates, whose selection would otherwise bias the reported value.
    episodes : int, optional
        By default it follows from the simulator's batch and the length of an episode.
    seconds : float
        After this time no further batch of episodes is started, once two episodes are complete.
    """
    weights = step_weights(objective, negligible=1e-3 if rough else 1e-6)
    if episodes is None:
        episodes = _usual_episodes(objective.problem, len(weights), rough)
    stream = (2,) if choosing else (0, rough)
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=stream))
    rollouts = rollouts_of(objective.problem, policy, rng, budget, len(weights))
    time_for_batches = budget.within(seconds)
    returns = np.zeros(episodes)
    done = 0
    while done < episodes and (done < 2 or time_for_batches.remaining > 0):
        batch = returns[done : done + rollouts.batch]
        batch[:] = rollouts.totals(len(batch), weights[:, None])[0][0]
        done += len(batch)
    return returns[:done]


def _usual_episodes(problem: Problem, steps: int, rough: bool) -> int:
    if problem.factored:
        affordable = min(_MAX_COMPILED_EPISODES, _COMPILED_AGENT_STEPS // (steps * problem.agents))
        return max(64, affordable // 256) if rough else max(100, affordable)
    sampler = problem.sampler()
    affordable = min(10_000, 8 * sampler.max_sample, _AGENT_STEPS // (steps * sampler.agents), 2**22 // steps)
    return min(max(16, affordable // 64), 128) if rough else max(100, affordable)


def step_weights(objective: Objective, negligible: float) -> np.ndarray:
    """Return the weight of each step's reward, for episodes that are cut off once the discount is negligible."""
    gamma = objective.gamma
    steps = episode_length(gamma, objective.horizon, negligible)
    weights = gamma ** np.arange(steps, dtype=float)
    if steps != objective.horizon:
        # The last reward stands for all later ones, so that a large constant in the rewards leaves no bias.
        remaining = (objective.horizon or math.inf) - steps + 1
        weights[-1] *= (1 - gamma**remaining) / (1 - gamma)
    return weights


def mean_and_error(returns: np.ndarray) -> tuple[float, float]:
    """The mean of the returns, and its standard error."""
    size = float(np.abs(returns).max()) or 1.0  # squares of huge or tiny returns would leave the range of floats
    return float(returns.mean()), size * float((returns / size).std(ddof=1)) / math.sqrt(len(returns))

"""Rollouts of a policy, and the Monte Carlo estimate of its value J."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cache
from itertools import count, islice
from random import Random
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from decbench.model.checked_simulator import CheckedSimulator
from decbench.model.decpomdp import DecPOMDP
from decbench.model.draws import EndingSimulator, ModelSimulator, RowSampler
from decbench.model.sequential import RecordedState, SequentialSimulator
from decbench.model.simulator import Simulator
from decbench.policy.policy import Policy
from decbench.util.limits import HORIZON
from decbench.util.progress import StoppedError

_MOST_AGENTS_AT_ONCE = 2**21  # over all episodes of a batch


def as_simulator(problem: DecPOMDP | Simulator) -> Simulator:
    """Give any problem the same interface for sampling.

    Parameters
    ----------
    problem : DecPOMDP or Simulator
        A loaded problem, such as a solver's `self.model`.

    Returns
    -------
    Simulator
        Its `step` always returns four arrays: states, observations, rewards and ended. Ask its `reset` for at most
        `batch` episodes. A model's state is its index, and its reward is the expectation R(x, a).

    Raises
    ------
    InputError
        If a simulator's sizes or names are invalid.

    Examples
    --------
    >>> import decbench, numpy as np
    >>> simulator, rng = decbench.as_simulator(decbench.load("tiger")), np.random.default_rng(0)
    >>> both_listen = np.zeros((3, 2), dtype=int)
    >>> states, observations, rewards, ended = simulator.step(rng, simulator.reset(rng, 3), both_listen)
    >>> rewards.tolist()
    [-2.0, -2.0, -2.0]
    """
    if isinstance(problem, DecPOMDP):
        return ModelSimulator(problem)
    return problem if isinstance(problem, CheckedSimulator | ModelSimulator) else CheckedSimulator(problem)


def episode_simulator(problem: Any) -> Simulator:
    """Like `as_simulator`, but episodes end in a model's terminal state. A first observation takes the first step."""
    ends = isinstance(problem, DecPOMDP) and problem.episode.terminal_state is not None
    return EndingSimulator(problem) if ends else as_simulator(problem)


def largest_sample(simulator: Simulator) -> int:
    """The most episodes that one sample should hold, which is the `batch` that the user's simulator declares."""
    return int((simulator.simulator if isinstance(simulator, CheckedSimulator) else simulator).batch)


def as_sequential(problem: DecPOMDP | Simulator) -> SequentialSimulator | None:
    """The user's simulator, if it runs one episode after another."""
    own = problem.simulator if isinstance(problem, CheckedSimulator) else problem
    return own if isinstance(own, SequentialSimulator) else None


class Step(NamedTuple):
    """One step of the episodes that are still running. They lie along the last axis, and the agents along the first."""

    episodes: np.ndarray
    seen: Any  # the result of `look` for the states before the step
    nodes: np.ndarray
    actions: np.ndarray
    rewards: np.ndarray
    observations: np.ndarray
    ended: np.ndarray


class Rollouts:
    """Runs episodes of one policy on one problem, and raises StoppedError once `stop()` is true.

    `batch` is the number of episodes that can run side by side.
    """

    def __init__(
        self,
        problem: DecPOMDP | Simulator,
        policy: Policy,
        rng: np.random.Generator,
        stop: Callable[[], bool] = lambda: False,
    ) -> None:
        self._simulator, self._sequential = as_simulator(problem), as_sequential(problem)
        self._rng, self._stop = rng, stop
        self.batch = min(self._simulator.batch, max(1, _MOST_AGENTS_AT_ONCE // len(policy.agents)))
        self._initial, self._action, self._transition = (
            RowSampler([getattr(agent, part) for agent in policy.agents]) for part in ("initial", "action", "edges")
        )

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

    def add_returns(self, totals: np.ndarray, weights: np.ndarray) -> Iterator[tuple[float, Step]]:
        """Add weights[t] times the reward of step t to each episode's total. Yield the fraction done and the steps."""
        for first in range(0, len(totals), self.batch):
            batch = totals[first : first + self.batch]
            if self._sequential:
                whole = _stacked(list(islice(self._episode(first, record=False), len(weights))), None)
                batch += weights[: len(whole.rewards)] @ whole.rewards
                yield (first + 1) / len(totals), whole
                continue
            for time, (weight, step) in enumerate(zip(weights, self.steps(len(batch)), strict=False)):
                batch[step.episodes] += weight * step.rewards
                yield (first + len(batch) * (time + 1) / len(weights)) / len(totals), step

    def _side_by_side(
        self, episodes: int, look: Callable[[np.ndarray], Any] | None, keep: Callable[[int], int] | None
    ) -> Iterator[Step]:
        simulator, rng = self._simulator, self._rng
        observation_counts = np.array(simulator.observations)[:, None]
        running, states = np.arange(episodes), simulator.reset(rng, episodes)
        nodes = self._initial.draw(rng, np.zeros((simulator.agents, episodes), dtype=int))
        for time in count(1):
            if self._stop():
                raise StoppedError
            seen, actions = look and look(states), self._action.draw(rng, nodes)
            states, observations, rewards, ended = simulator.step(rng, states, actions.T.astype(int, order="C"))
            observations = observations.T.astype(np.int32, order="C")
            yield Step(running, seen, nodes, actions, rewards, observations, ended)
            rows = nodes * observation_counts + observations
            going_on = ~ended if keep is None else ~ended & (running < keep(time))
            if not going_on.any():
                return
            if not going_on.all():
                running, states, rows = running[going_on], states[going_on], rows.compress(going_on, axis=1)
            nodes = self._transition.draw(rng, rows)

    def _replayed(
        self, episodes: int, look: Callable[[np.ndarray], Any] | None, keep: Callable[[int], int]
    ) -> Iterator[Step]:
        """Run the episodes one after another, then yield their steps as if they had run side by side."""
        by_time, keep = defaultdict(list), cache(keep)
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
        episode, counts = self._sequential.begin(int(self._rng.integers(2**31))), self._simulator.observations
        nodes, ended = [self._initial.draw_one(agent, 0, uniform()) for agent in range(len(counts))], False
        while not ended:
            if self._stop():
                raise StoppedError
            state = RecordedState(episode) if record else None
            actions = [self._action.draw_one(agent, node, uniform()) for agent, node in enumerate(nodes)]
            observations, reward, ended = episode.step(actions)
            yield number, state, nodes, actions, reward, observations, ended
            nodes = [
                self._transition.draw_one(agent, node * counts[agent] + observations[agent], uniform())
                for agent, node in enumerate(nodes)
            ]


def _stacked(steps: list[tuple[Any, ...]], look: Callable[[np.ndarray], Any] | None) -> Step:
    numbers, states, *columns = zip(*steps, strict=True)
    kinds = (np.int32, np.int32, float, np.int32, bool)
    arrays = (np.array(column, kind).T.copy() for column, kind in zip(columns, kinds, strict=True))
    return Step(np.array(numbers), look and look(np.array(states)), *arrays)


def episode_length(gamma: float, horizon: int | None, negligible: float) -> int:
    """The number of steps up to the horizon, or until the discount has fallen to `negligible`."""
    enough = math.log(negligible) / math.log(max(gamma, negligible)) if gamma < 1 else math.inf
    if horizon is not None and horizon <= enough:
        return horizon
    HORIZON.check(math.ceil(enough), f"At gamma = {gamma}, an episode's number of steps is", "Or give a horizon.")
    return math.ceil(enough)


def estimate(
    problem: DecPOMDP | Simulator,
    policy: Policy,
    gamma: float,
    horizon: int | None = None,
    seed: Any = 0,
    *,
    rough: bool = False,
    choosing: bool = False,
    episodes: int | None = None,
    seconds: float = math.inf,
    stop: Callable[[], bool] = lambda: False,
) -> tuple[float, float]:
    """Estimate a policy's value from new episodes.

    Parameters
    ----------
    problem, policy, gamma, horizon
        What is evaluated. The horizon is infinite if it is None.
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
    stop : callable
        Once it returns True, StoppedError is raised.

    Returns
    -------
    J, standard_error : float
    """
    simulator, deadline = as_simulator(problem), perf_counter() + seconds
    steps = episode_length(gamma, horizon, 1e-3 if rough else 1e-6)
    if episodes is None:
        affordable = min(10_000, 8 * largest_sample(simulator), 2**25 // (steps * simulator.agents), 2**22 // steps)
        episodes = min(max(16, affordable // 64), 128) if rough else max(100, affordable)
    weights = gamma ** np.arange(steps, dtype=float)
    if steps != horizon:
        # The last reward stands for all later ones, so that a large constant in the rewards leaves no bias.
        weights[-1] *= (1 - (0 if horizon is None else gamma ** (horizon - steps + 1))) / (1 - gamma)
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(2,) if choosing else (0, rough)))
    rollouts, totals, done = Rollouts(simulator, policy, rng, stop), np.zeros(episodes), 0
    while done < episodes and (done < 2 or perf_counter() < deadline):
        for _ in rollouts.add_returns(totals[done : done + rollouts.batch], weights):
            pass
        done += rollouts.batch
    return mean_and_error(totals[:done])


def mean_and_error(returns: np.ndarray) -> tuple[float, float]:
    """The mean of the returns, and its standard error."""
    size = float(np.abs(returns).max()) or 1.0  # squares of huge or tiny returns would leave the range of floats
    return float(returns.mean()), size * float((returns / size).std(ddof=1)) / math.sqrt(len(returns))

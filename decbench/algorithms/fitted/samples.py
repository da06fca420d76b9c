"""The discounted occupancy F, represented by the weighted steps of a batch of episodes."""

import math
import zlib
from typing import NamedTuple

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

from decbench.algorithms.fitted.tuning import TUNING
from decbench.evaluation.sampling import Rollouts, episode_length
from decbench.model.sampler import Sampler
from decbench.policy.policy import Policy
from decbench.util import limits
from decbench.util.budget import Budget
from decbench.util.errors import InputError

_BYTES_PER_FEATURE = 40


class Samples(NamedTuple):
    """Samples lie along the last axis, in the order of time. One of weight 0 only gives V to the sample before it."""

    weights: np.ndarray  # F, up to a factor; they average 1
    rewards: np.ndarray
    times: np.ndarray
    following: np.ndarray  # the episode's next sample, or -1
    previous: np.ndarray
    features: np.ndarray  # [agent, or 0 for all; feature; sample]
    given: bool  # whether the features are the simulator's, rather than the state's own numbers
    nodes: np.ndarray  # [agent, sample]
    actions: np.ndarray
    observations: np.ndarray


def episode_count(simulator: Sampler, gamma: float, horizon: int | None, samples: float) -> int:
    """The number of episodes that gives about `samples` samples, as far as the simulator and the memory allow."""
    length = (gamma ** (np.arange(episode_length(gamma, horizon, TUNING.negligible_weight)) / 2)).sum()
    width = simulator.agents + _features(simulator, simulator.reset(np.random.default_rng(0), 1))[0].size
    episodes = min(
        max(round(min(samples, TUNING.max_features / width) / length), TUNING.min_episodes),
        simulator.max_sample,
    )
    limits.MEMORY.check(_BYTES_PER_FEATURE * width * length * episodes, "The samples of fitted need", "Or lower gamma.")
    return episodes


def draw_samples(
    simulator: Sampler,
    policy: Policy,
    gamma: float,
    horizon: int | None,
    episodes: int,
    rng: np.random.Generator,
    budget: Budget,
) -> Samples:
    """Step t has the weight γ^t. A factor γ^(t/2) of that comes from dropping episodes, which saves their steps."""
    rollouts = Rollouts(simulator, policy, rng, budget)
    length = episode_length(gamma, horizon, TUNING.negligible_weight)

    # An episode that is cut off takes one more step, which gives V to its last sample.
    steps = length if length == horizon else length + 1

    def keep(time: int) -> int:
        if time >= steps:
            return 0
        return math.ceil(episodes * gamma ** (max(time - 1, 0) / 2))

    parts: list[tuple[np.ndarray, ...]] = []
    first = 0
    latest = np.full(episodes, -1)
    for time, step in enumerate(rollouts.steps(episodes, lambda states: _features(simulator, states), keep)):
        if parts and step.seen[0].shape[:2] != parts[0][4].shape[:2]:
            raise InputError(f"The states of {simulator.name} vary in size, so fitted needs features() of one size.")
        count = len(step.episodes)
        previous = latest[step.episodes]
        latest[step.episodes] = first + np.arange(count)
        first = first + count
        # Whether a step counts must not depend on its outcome, such as on whether the episode ended.
        counted = keep(time if time + 1 == horizon else time + 1)
        weights = np.where(step.episodes < counted, gamma**time / max(counted, 1), 0.0)
        choices = (step.nodes, step.actions, step.observations)
        parts.append((weights, step.rewards, np.full(count, time), previous, step.seen[0], *choices))
    weights, rewards, times, previous, features, *rest = (
        np.concatenate(part, axis=-1) for part in zip(*parts, strict=True)
    )
    following = np.full(first, -1)
    following[previous[previous >= 0]] = np.flatnonzero(previous >= 0)
    return Samples(weights / weights.mean(), rewards, times, following, previous, features, step.seen[1], *rest)


def _features(simulator: Sampler, states: np.ndarray) -> tuple[np.ndarray, bool]:
    """The features as [agent or 0, feature, episode], and whether the simulator gave them."""
    features = simulator.features(states)
    numbers = _state_numbers(states) if features is None else features
    is_per_agent = numbers.ndim > 2 and numbers.shape[1] == simulator.agents
    numbers = numbers.reshape(len(states), simulator.agents if is_per_agent else 1, -1)
    return numbers.transpose(1, 2, 0).astype(float, order="C"), features is not None


def _state_numbers(states: np.ndarray) -> np.ndarray:
    if states.dtype.names:
        states = structured_to_unstructured(states)
    if states.dtype.kind == "c":
        return np.stack([states.real, states.imag], axis=-1)
    if states.dtype.kind in "SU":
        return np.vectorize(lambda text: zlib.crc32(repr(text).encode()))(states)
    try:
        return states.astype(float) if states.dtype.kind == "O" else states
    except (TypeError, ValueError):
        return np.zeros(len(states))

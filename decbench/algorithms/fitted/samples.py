"""The discounted occupancy F, represented by the weighted steps of a batch of episodes."""

import math
import zlib
from collections import defaultdict
from functools import partial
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
    has_given_features: bool  # They are the simulator's, rather than the state's own numbers.
    nodes: np.ndarray  # [agent, sample]
    actions: np.ndarray
    observations: np.ndarray


def episode_count(simulator: Sampler, gamma: float, horizon: int | None, samples: float) -> int:
    """Return the number of episodes that gives about so many samples, as far as the simulator and the memory allow."""
    times = np.arange(episode_length(gamma, horizon, TUNING.negligible_weight))
    mean_length = (gamma ** (times / 2)).sum()
    features, _ = _features(simulator, simulator.reset(np.random.default_rng(0), 1))
    width = simulator.agents + features.size
    samples = min(samples, TUNING.max_features / width)
    episodes = max(round(samples / mean_length), TUNING.min_episodes)
    episodes = min(episodes, simulator.max_sample)
    needed_bytes = _BYTES_PER_FEATURE * width * mean_length * episodes
    limits.MEMORY.check(needed_bytes, "The samples of fitted need", "Or lower gamma.")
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
    # Episodes that are cut off take one more step, of weight 0, which gives V to their last sample.
    steps = length if length == horizon else length + 1

    def running(time: int) -> int:
        """Return the number of episodes that take the step at this time."""
        if time >= steps:
            return 0
        return math.ceil(episodes * gamma ** (max(time - 1, 0) / 2))

    columns: dict[str, list[np.ndarray]] = defaultdict(list)
    total = 0
    latest_sample = np.full(episodes, -1)
    for time, step in enumerate(rollouts.steps(episodes, partial(_features, simulator), running)):
        features, are_given = step.seen
        if time > 0 and features.shape[:2] != columns["features"][0].shape[:2]:
            raise InputError(f"The states of {simulator.name} vary in size, so fitted needs features() of one size.")
        count = len(step.episodes)
        # Whether a step counts must not depend on its outcome, such as on whether the episode ended.
        counted = running(time if time + 1 == horizon else time + 1)
        columns["weights"].append(np.where(step.episodes < counted, gamma**time / max(counted, 1), 0.0))
        columns["rewards"].append(step.rewards)
        columns["times"].append(np.full(count, time))
        columns["previous"].append(latest_sample[step.episodes])
        columns["features"].append(features)
        columns["nodes"].append(step.nodes)
        columns["actions"].append(step.actions)
        columns["observations"].append(step.observations)
        latest_sample[step.episodes] = total + np.arange(count)
        total += count

    joined = {name: np.concatenate(parts, axis=-1) for name, parts in columns.items()}
    joined["weights"] /= joined["weights"].mean()
    later_samples = np.flatnonzero(joined["previous"] >= 0)
    following = np.full(total, -1)
    following[joined["previous"][later_samples]] = later_samples
    return Samples(**joined, following=following, has_given_features=are_given)


def _features(simulator: Sampler, states: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return the features as [agent or 0, feature, episode], and whether the simulator gave them."""
    features = simulator.features(states)
    numbers = _state_numbers(states) if features is None else features
    are_per_agent = numbers.ndim > 2 and numbers.shape[1] == simulator.agents
    groups = simulator.agents if are_per_agent else 1
    numbers = numbers.reshape(len(states), groups, -1)
    return numbers.transpose(1, 2, 0).astype(float, order="C"), features is not None


def _state_numbers(states: np.ndarray) -> np.ndarray:
    """Return states of any type as real numbers. A text becomes its hash, and another object says nothing."""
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

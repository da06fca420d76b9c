"""Wraps a user's simulator, so that its sizes and names have one form and each of its results is checked."""

import logging
import sys
from collections.abc import Mapping
from contextlib import redirect_stdout
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from decbench.model import arrays
from decbench.model.outcomes import takes_step
from decbench.model.problem import Problem
from decbench.model.sampler import Sampler, SequentialSimulator
from decbench.model.simulator import Simulator
from decbench.util import limits
from decbench.util.errors import InputError
from decbench.util.fingerprint import Fingerprint, fingerprint

log = logging.getLogger("decbench")


class CheckedSimulator(Problem, Sampler):
    """A user's simulator as a problem.

    Every method raises an InputError that names the fault if the wrapped `simulator` breaks its interface. `batch` is
    1 for a `SequentialSimulator`, so that a solver that calls `reset` itself runs one episode at a time too.
    """

    actions: tuple[int, ...]
    observations: tuple[int, ...]
    is_from_file = False

    def __init__(self, simulator: Simulator) -> None:
        self.simulator = simulator
        self.name = str(simulator.name)
        self.actions = self._counts("actions")
        self.observations = self._counts("observations")
        if len(self.actions) != len(self.observations):
            self._refuse(f"actions has {len(self.actions)} counts, but observations has {len(self.observations)}.")
        if not isinstance(simulator.batch, int | np.integer) or simulator.batch < 1:
            self._refuse(f"batch must be a whole number of episodes from 1, but is {simulator.batch!r:.80}.")
        self.batch = int(simulator.batch)
        if isinstance(simulator, SequentialSimulator):
            self.sequential = simulator
            self.batch = 1
        self.discount = arrays.discount(simulator.discount)
        self.agent_names = arrays.names("agent_names", simulator.agent_names, self.agents)
        self.action_names = arrays.names_per_agent("action_names", simulator.action_names, self.actions)
        self.observation_names = arrays.names_per_agent(
            "observation_names", simulator.observation_names, self.observations
        )
        self._observation_counts = np.array(self.observations)
        self._feature_count = 0
        self._metric_names: arrays.Names = ()

    @cached_property
    def fingerprint(self) -> Fingerprint:
        return fingerprint(self.simulator)

    @property
    def digest(self) -> str:
        return self.fingerprint.digest

    def __repr__(self) -> str:
        return f"Simulator({self.name!r}, agents={self.agents})"

    def sampler(self) -> Sampler:
        return self

    def close(self) -> None:
        if self.sequential:
            self.sequential.close()

    def try_out(self) -> None:
        """Take the first step twice, so that most faults are reported before any run starts."""
        with redirect_stdout(sys.stderr):
            first = self._first_step()
            if not self.sequential and self._first_step() != first:
                log.warning(f"{self.name} does not draw only from `rng`, so the same seed will not repeat a run.")

    def _first_step(self) -> list[bytes]:
        rng = np.random.default_rng(0)
        episodes = min(self.batch, 5 if self.agents == 3 else 3)  # not the number of agents, to detect swapped axes
        states = self.reset(rng, episodes)
        self.features(states)
        actions = rng.integers(self.actions, size=(episodes, self.agents))
        before = states.copy()
        result = self.step(rng, states, actions.copy())
        self._metric_names = tuple(self.metrics(before, actions, result[0]))
        return [part.tobytes() for part in result if part.dtype.kind in "biuf"]

    def reset(self, rng: np.random.Generator, episodes: int) -> np.ndarray:
        return self._states("reset", self.simulator.reset(rng, episodes), episodes)

    def step(self, rng: np.random.Generator, states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, ...]:
        episodes = len(states)
        result = self.simulator.step(rng, states, actions)
        if not isinstance(result, tuple | list) or len(result) not in (3, 4):
            found = f"{len(result)} values" if isinstance(result, tuple | list) else f"a {type(result).__name__}"
            self._refuse(f"step() returned {found}; expected states, observations, rewards and, optionally, ended.")
        states = self._states("step", result[0], episodes)
        observations = self._observations(result[1], episodes)
        rewards = self._numbers("step", "rewards", result[2], "[episode]", (episodes,)).astype(float)
        if len(result) == 3 or result[3] is None:
            return states, observations, rewards, np.zeros(episodes, dtype=bool)
        ended = self._numbers("step", "ended", result[3], "[episode]", (episodes,))
        if ended.dtype != bool and not np.isin(ended, (0, 1)).all():
            self._refuse(f"step() returned {np.setdiff1d(ended, (0, 1))[0]} in ended; expected True or False.")
        return states, observations, rewards, ended.astype(bool)

    @property
    def metric_names(self) -> arrays.Names:
        return self._metric_names

    def metrics(self, states: np.ndarray, actions: np.ndarray, next_states: np.ndarray) -> dict[str, np.ndarray]:
        if not takes_step(self.simulator.metrics):
            return {}
        given = self.simulator.metrics(states, actions, next_states)
        if not isinstance(given, Mapping) or not all(isinstance(name, str) and name for name in given):
            self._refuse(f"metrics() returned {given!r:.80}; expected a dict of arrays, whose keys are their names.")
        shape = (len(states),)
        return {name: self._numbers("metrics", f"'{name}'", own, "[episode]", shape) for name, own in given.items()}

    def features(self, states: np.ndarray) -> np.ndarray | None:
        episodes = len(states)
        given = self.simulator.features(states)
        if given is None:
            return None
        if isinstance(given, list | tuple) and len(given) == self.agents and all(np.ndim(own) == 2 for own in given):
            widths = [np.shape(own)[1] for own in given]
            for own, width in zip(given, widths, strict=True):
                self._numbers("features", "an agent's features", own, "[episode, feature]", (episodes, width))
            given = np.stack([np.pad(own, [(0, 0), (0, max(widths) - np.shape(own)[1])]) for own in given], axis=1)
        found = self._array("features", "features", given)
        if found.ndim == 1:
            found = found[:, None]
        if not self._feature_count:  # Later results must have as many as the first.
            self._feature_count = max(1, found.shape[-1]) if found.ndim else 1
        width = self._feature_count
        shape = (episodes, self.agents, width) if found.ndim > 2 else (episodes, width)
        return self._numbers("features", "features", found, "[episode, feature] or [episode, agent, feature]", shape)

    def _counts(self, label: str) -> tuple[int, ...]:
        given = getattr(self.simulator, label, None)
        counts = list(np.atleast_1d(np.array(given, dtype=object)))
        if not counts or not all(isinstance(count, int | np.integer) and count >= 1 for count in counts):
            self._refuse(f"{label} must hold one whole number from 1 per agent, such as (2, 2), but is {given!r:.80}.")
        limits.JOINT.check(max(counts), f"The number of {label} of an agent of {self.name} is")
        return tuple(map(int, counts))

    def _states(self, method: str, given: Any, episodes: int) -> np.ndarray:
        states = self._array(method, "states", given)
        if states.shape[:1] != (episodes,):
            found = f"states of shape {states.shape}" if states.ndim else f"a {type(given).__name__} as states"
            self._refuse(f"{method}() returned {found}; expected an array with one row per episode, {episodes} here.")
        if states.dtype.kind in "fc" and np.isnan(states).any():
            self._refuse(
                f"{method}() returned NaN in states{np.argwhere(np.isnan(states))[0].tolist()}; expected numbers."
            )
        # A view such as np.broadcast_to gives could not be changed in place.
        return states if states.flags.writeable else states.copy()

    def _observations(self, given: Any, episodes: int) -> np.ndarray:
        found = self._array("step", "observations", given)
        if self.agents == 1 and found.shape == (episodes,):
            found = found[:, None]
        found = self._numbers("step", "observations", found, "[episode, agent]", (episodes, self.agents))
        wrong = (found < 0) | (found >= self._observation_counts)
        if found.dtype.kind == "f":
            wrong |= found % 1 != 0
        if wrong.any():
            episode, agent = np.argwhere(wrong)[0]
            self._refuse(
                f"step() returned the observation {found[episode, agent]} for agent {agent}; "
                f"expected a whole number from 0 to {self.observations[agent] - 1}."
            )
        return found

    def _numbers(self, method: str, label: str, given: Any, axes: str, shape: tuple[int, ...]) -> np.ndarray:
        found = self._array(method, label, given)
        if found.shape != shape:
            self._refuse(f"{method}() returned {label} of shape {found.shape}; expected {axes}, here {shape}.")
        if found.dtype.kind not in "biuf":
            self._refuse(f"{method}() returned {label} of type {found.dtype}; expected real numbers.")
        if found.dtype.kind == "f" and not np.isfinite(found).all():
            where = np.argwhere(~np.isfinite(found))[0].tolist()
            number = str(found[tuple(where)]).replace("nan", "NaN")
            self._refuse(f"{method}() returned {number} in {label}{where}; expected finite numbers.")
        return found

    def _array(self, method: str, label: str, given: Any) -> np.ndarray:
        try:
            return np.asarray(given)
        except ValueError:
            self._refuse(f"{method}() returned {label} with rows of different lengths; expected a rectangular array.")

    def _refuse(self, fault: str) -> NoReturn:
        raise InputError(f"The simulator {self.name}: {fault}")

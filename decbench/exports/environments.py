"""One episode of a problem at a time, behind PettingZoo's and Gymnasium's interfaces."""

import logging
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import gymnasium
import numpy as np
import pettingzoo
from gymnasium.spaces import Box, Discrete

from decbench.evaluation.sampling import episode_simulator
from decbench.model.arrays import numerals
from decbench.model.decpomdp import DecPOMDP
from decbench.model.episode import checked_horizon, episode_of
from decbench.model.simulator import Simulator
from decbench.util.errors import InputError

log = logging.getLogger("decbench")


class ProblemEnv:
    """What the two environments share."""

    render_mode = None

    def __init__(self, problem: DecPOMDP | Simulator, horizon: int | None) -> None:
        self._episode = episode = episode_of(problem)
        self.problem, self.horizon = problem, checked_horizon(horizon) or episode.horizon
        episode.check_horizon(problem.name, self.horizon)
        self.metadata = {"name": problem.name, "render_modes": []}
        self._simulator = episode_simulator(problem)
        numbered = problem.agent_names == numerals(problem.agents)
        self._names = [f"agent_{name}" if numbered else name for name in problem.agent_names]
        self._action_spaces = [Discrete(count) for count in problem.actions]
        self._observation_spaces = [Discrete(count + 1) for count in problem.observations]
        self._states = np.zeros(0)
        self._observations = np.array(problem.observations, dtype=np.int64)
        self._steps, self._running, self._warned = 0, False, False

    @cached_property
    def state_space(self) -> Box:
        if isinstance(self.problem, DecPOMDP):
            return Box(0, 1, (self.problem.states,), np.float32)
        sample = self._states if len(self._states) else self._simulator.reset(np.random.default_rng(0), 1)
        return Box(-np.inf, np.inf, self._numbers(sample).shape, np.float64)

    def state(self) -> np.ndarray:
        """A model's state as a one-hot vector, or the numbers of a simulator's."""
        if not len(self._states):
            raise InputError("There is no state before the first reset().")
        if isinstance(self.problem, DecPOMDP):
            return np.eye(1, self.problem.states, self._states[0], dtype=np.float32)[0]
        return self._numbers(self._states)

    def render(self) -> None:
        """There is nothing to draw."""

    def _numbers(self, states: np.ndarray) -> np.ndarray:
        numbers = states if states.dtype.kind in "biuf" else self._simulator.features(states)
        if numbers is None:
            # What PettingZoo's wrappers expect of an environment without a state.
            raise AttributeError(f"{self.problem.name} has no numeric states and no features(), so it has no state().")
        return numbers.astype(np.float64).ravel()

    def _begin(self, rng: np.random.Generator) -> np.ndarray:
        self._states = self._simulator.reset(rng, 1)
        self._steps, self._running = 0, True
        self._observations = np.array(self.problem.observations, dtype=np.int64)
        if self._episode.first_observation:
            self._step(rng, [0] * self.problem.agents)
        return self._observations.copy()

    def _step(self, rng: np.random.Generator, actions: list[int]) -> tuple[float, bool]:
        self._states, observations, rewards, ended = self._simulator.step(rng, self._states, np.array([actions]))
        self._observations = observations[0].astype(np.int64)
        return float(rewards[0]), bool(ended[0])

    def _infos(self) -> list[dict[str, Any]]:
        """For each agent, its "action_mask" if some action can be illegal."""
        if self._episode.legal_actions is None:
            return [{} for _ in self._names]
        rows = zip(self._episode.legal_actions, self._observations, strict=True)
        return [{"action_mask": legal[observation].astype(np.int8)} for legal, observation in rows]

    def _advance(self, rng: np.random.Generator, actions: Sequence[Any]) -> tuple[np.ndarray, float, bool, bool]:
        """The agents' observations, the reward, and whether the episode has ended and has been cut off."""
        if not self._running:
            raise InputError("No episode is running. Call reset() first.")
        chosen = list(map(_action, actions, self.problem.actions, self._names))
        for name, action, info in zip(self._names, chosen, self._infos(), strict=True):
            if info and not info["action_mask"][action] and not self._warned:
                log.warning(
                    f"{name} chose an illegal action. Its first legal action is taken in place of any such one."
                )
                self._warned = True
        reward, terminated = self._step(rng, chosen)
        self._steps += 1
        truncated = self._steps == self.horizon
        self._running = not (terminated or truncated)
        return self._observations.copy(), reward, terminated, truncated


class TeamEnv(ProblemEnv, pettingzoo.ParallelEnv):
    def __init__(self, problem: DecPOMDP | Simulator, horizon: int | None) -> None:
        super().__init__(problem, horizon)
        self.possible_agents = list(self._names)
        self.agents: list[str] = []
        self.action_spaces = dict(zip(self._names, self._action_spaces, strict=True))
        self.observation_spaces = dict(zip(self._names, self._observation_spaces, strict=True))
        self.np_random = np.random.default_rng()

    def action_space(self, agent: str) -> Discrete:
        return self.action_spaces[agent]

    def observation_space(self, agent: str) -> Discrete:
        return self.observation_spaces[agent]

    def reset(self, seed: int | None = None, options: Any = None) -> tuple[dict[str, Any], dict[str, Any]]:
        if seed is not None:
            self.np_random = np.random.default_rng(seed)
        self.agents = list(self._names)
        return self._by_name(self._begin(self.np_random)), self._by_name(self._infos())

    def step(self, actions: Mapping[str, Any]) -> tuple[dict[str, Any], ...]:
        names = self._names
        if self._running and (not isinstance(actions, Mapping) or actions.keys() != set(names)):
            raise InputError(f"step() takes a dict with an action for each of {names!r:.200}, not {actions!r:.200}.")
        observations, *shared = self._advance(self.np_random, [actions[name] for name in self.agents])
        if not self._running:
            self.agents = []
        per_agent = (dict.fromkeys(names, value) for value in shared)
        return self._by_name(observations), *per_agent, self._by_name(self._infos())

    def _by_name(self, values: Any) -> dict[str, Any]:
        return dict(zip(self._names, values, strict=True))


class AgentEnv(ProblemEnv, gymnasium.Env):
    def __init__(self, problem: DecPOMDP | Simulator, horizon: int | None) -> None:
        if problem.agents != 1:
            raise InputError(f"gym_env is for one agent, but {problem.name} has {problem.agents}. Use parallel_env.")
        super().__init__(problem, horizon)
        self.action_space, self.observation_space = self._action_spaces[0], self._observation_spaces[0]

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.int64, dict[str, Any]]:
        super().reset(seed=seed)
        return self._begin(self.np_random)[0], self._infos()[0]

    def step(self, action: Any) -> tuple[np.int64, float, bool, bool, dict[str, Any]]:
        observations, reward, terminated, truncated = self._advance(self.np_random, [action])
        return observations[0], reward, terminated, truncated, self._infos()[0]


def _action(given: Any, count: int, agent: str) -> int:
    action = np.asarray(given)
    if action.size != 1 or action.dtype.kind not in "biu" or not 0 <= action.item() < count:
        raise InputError(f"The action of {agent} must be a whole number from 0 to {count - 1}, but is {given!r:.80}.")
    return int(action.item())

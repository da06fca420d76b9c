"""One episode of a problem at a time, behind PettingZoo's and Gymnasium's interfaces."""

import logging
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import gymnasium
import numpy as np
import pettingzoo
from gymnasium.spaces import Box, Discrete

from decbench.model.arrays import numerals
from decbench.model.episode import checked_horizon
from decbench.model.problem import Problem
from decbench.util.errors import InputError

log = logging.getLogger("decbench")


class ProblemEnv:
    """What the two environments share. An agent's last observation index means that it has observed nothing yet."""

    render_mode = None

    def __init__(self, problem: Problem, horizon: int | None) -> None:
        self.problem = problem
        self.horizon = checked_horizon(horizon) or problem.horizon
        problem.episode.check_horizon(problem.name, self.horizon)
        self.metadata = {"name": problem.name, "render_modes": []}
        self._simulator = problem.sampler()
        numbered = problem.agent_names == numerals(problem.agents)
        self._names = [f"agent_{name}" if numbered else name for name in problem.agent_names]
        self._action_spaces = [Discrete(count) for count in problem.actions]
        self._observation_spaces = [Discrete(count + 1) for count in problem.observations]
        self._states = np.zeros(0)
        self._observations = np.array(problem.observations, dtype=np.int64)
        self._steps = 0
        self._running = False
        self._noted_illegal_action = False

    @cached_property
    def state_space(self) -> Box:
        states = self._states if len(self._states) else self._simulator.reset(np.random.default_rng(0), 1)
        shape = self._state_vector(states).shape
        if self._is_index(states):
            return Box(0, 1, shape, np.float32)
        return Box(-np.inf, np.inf, shape, np.float64)

    def state(self) -> np.ndarray:
        """A model's state as a one-hot vector, or the numbers of a simulator's."""
        if not len(self._states):
            raise InputError("There is no state before the first reset().")
        return self._state_vector(self._states)

    def render(self) -> None:
        """There is nothing to draw."""

    def _is_index(self, states: np.ndarray) -> bool:
        """Whether the state is sampled as its index in the problem's list of states."""
        return self.problem.states is not None and states.ndim == 1 and states.dtype.kind in "iu"

    def _state_vector(self, states: np.ndarray) -> np.ndarray:
        if self._is_index(states):
            one_hot = np.zeros(self.problem.states or 0, dtype=np.float32)
            one_hot[states[0]] = 1
            return one_hot
        numbers = states if states.dtype.kind in "biuf" else self._simulator.features(states)
        if numbers is None:
            # PettingZoo's wrappers expect this error of an environment without a state.
            raise AttributeError(f"{self.problem.name} has no numeric states and no features(), so it has no state().")
        return numbers.astype(np.float64).ravel()

    def _begin(self, rng: np.random.Generator) -> np.ndarray:
        self._states = self._simulator.reset(rng, 1)
        self._steps = 0
        self._running = True
        self._observations = np.array(self.problem.observations, dtype=np.int64)
        if self.problem.episode.first_observation:
            self._step(rng, [0] * self.problem.agents)
        return self._observations.copy()

    def _step(self, rng: np.random.Generator, actions: list[int]) -> tuple[float, bool]:
        self._states, observations, rewards, ended = self._simulator.step(rng, self._states, np.array([actions]))
        self._observations = observations[0].astype(np.int64)
        return float(rewards[0]), bool(ended[0])

    def _infos(self) -> list[dict[str, Any]]:
        """For each agent, its "action_mask" if some action can be illegal."""
        if self.problem.episode.legal_actions is None:
            return [{} for _ in self._names]
        rows = zip(self.problem.episode.legal_actions, self._observations, strict=True)
        return [{"action_mask": legal[observation].astype(np.int8)} for legal, observation in rows]

    def _advance(self, rng: np.random.Generator, actions: Sequence[Any]) -> tuple[np.ndarray, float, bool, bool]:
        """The agents' observations, the reward, and whether the episode has ended and has been cut off."""
        if not self._running:
            raise InputError("No episode is running. Call reset() first.")
        chosen = list(map(_action, actions, self.problem.actions, self._names))
        for name, action, info in zip(self._names, chosen, self._infos(), strict=True):
            if info and not info["action_mask"][action] and not self._noted_illegal_action:
                log.warning(
                    f"{name} chose an illegal action. Its first legal action is taken in place of any such one."
                )
                self._noted_illegal_action = True
        reward, terminated = self._step(rng, chosen)
        self._steps += 1
        truncated = self._steps == self.horizon
        self._running = not (terminated or truncated)
        return self._observations.copy(), reward, terminated, truncated


class TeamEnv(ProblemEnv, pettingzoo.ParallelEnv):
    """A problem as a PettingZoo environment. See `decbench.parallel_env`."""

    def __init__(self, problem: Problem, horizon: int | None) -> None:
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
        chosen = [actions[name] for name in self.agents]
        observations, reward, terminated, truncated = self._advance(self.np_random, chosen)
        if not self._running:
            self.agents = []
        return (
            self._by_name(observations),
            dict.fromkeys(names, reward),
            dict.fromkeys(names, terminated),
            dict.fromkeys(names, truncated),
            self._by_name(self._infos()),
        )

    def _by_name(self, values: Any) -> dict[str, Any]:
        return dict(zip(self._names, values, strict=True))


class AgentEnv(ProblemEnv, gymnasium.Env):
    """A problem with one agent as a Gymnasium environment. See `decbench.gym_env`."""

    def __init__(self, problem: Problem, horizon: int | None) -> None:
        if problem.agents != 1:
            raise InputError(f"gym_env is for one agent, but {problem.name} has {problem.agents}. Use parallel_env.")
        super().__init__(problem, horizon)
        (self.action_space,) = self._action_spaces
        (self.observation_space,) = self._observation_spaces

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

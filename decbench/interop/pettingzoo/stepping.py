"""Steps one PettingZoo parallel environment, and translates its results into indices and one team reward."""

import inspect
import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np

from decbench.util.errors import InputError

_FLAGS = "terminations or truncations"
MASK_KEYS = ("action_mask", "action_masks", "avail_actions")
# Every step checks these types, and a tuple of them is faster than a union.
_INTEGERS = (int, np.integer)
_NUMBERS = (int, float)
_SEQUENCES = (tuple, list)

log = logging.getLogger("decbench")


@dataclass
class Interface:
    """What all environments of one simulator have in common. Each list has an entry per agent."""

    name: str
    agents: list[Any]
    observe: Callable[[Any, Any], Any] | None = None
    features: Callable[["Stepper"], Any] | None = None
    actions: list[range] = field(default_factory=list)
    observations: list[range] = field(default_factory=list)
    first_observations: list[int | None] | None = None  # from the first reset
    noted: set[str] = field(default_factory=set)

    def note(self, text: str) -> None:
        """Log a note about the environment, once."""
        if text not in self.noted:
            self.noted.add(text)
            log.warning(f"{self.name}: {text}")

    def refuse(self, fault: str) -> NoReturn:
        """Raise an InputError about the environment."""
        raise InputError(f"{self.name}: {fault}") from None


class Stepper:
    """An environment with its current episode. It takes the results of old and new versions of the parallel API."""

    def __init__(self, env: Any, interface: Interface) -> None:
        self.env = env
        self._interface = interface
        self._positions = {agent: position for position, agent in enumerate(interface.agents)}
        self._names = set(interface.agents)
        self._by_text = {str(agent): agent for agent in interface.agents}
        parameters = inspect.signature(env.reset).parameters.values()
        self._takes_seed = any(each.name == "seed" or each.kind is each.VAR_KEYWORD for each in parameters)
        needs_options = any(each.name == "options" and each.default is each.empty for each in parameters)
        self._options = {"options": None} if needs_options else {}

    def reset(self, seed: int) -> "Stepper":
        """Start an episode."""
        if self._takes_seed:
            result = self.env.reset(seed=seed, **self._options)
        else:
            if hasattr(self.env, "seed"):
                self.env.seed(seed)
            result = self.env.reset(**self._options)
        seen, infos = result if isinstance(result, _SEQUENCES) and len(result) == 2 else (result, None)
        if not isinstance(seen, Mapping):
            self._interface.refuse(f"reset() returned {result!r:.80}; expected observations by agent, and infos.")
        self.steps = 0
        self._acting = self._listed()
        self._finished: set[Any] = set()  # agents that are terminated or truncated, but still in env.agents
        seen = self._by_agent("observations", seen)
        first = [self._index(agent, seen.get(agent)) for agent in self._interface.agents]
        self._interface.first_observations = self._interface.first_observations or first
        if first != self._interface.first_observations:
            self._interface.note("a policy acts before it observes, so it does not see what reset() returns.")
        self.observations = [index or 0 for index in first]
        self._read_masks(seen, infos, self._acting)
        return self

    def step(self, actions: list[int]) -> tuple[list[int], float, bool]:
        """Take one action per possible agent. Return their observations, the reward, and whether the episode ended."""
        result = self.env.step({agent: self._legal(agent, actions[self._positions[agent]]) for agent in self._acting})
        if not isinstance(result, _SEQUENCES) or len(result) not in (4, 5):
            self._interface.refuse(
                f"step() returned {result!r:.80}; expected observations, rewards, terminations, truncations and infos."
            )
        seen, rewards, *flags, infos = result
        reward = self._team_reward(rewards)
        done = set(self._finished)
        for flag in flags:  # Old versions of the API have one flag, and new ones have two.
            done.update(self._flagged(flag))
        listed = self._listed()
        live = [agent for agent in listed if agent not in done]
        seen = {} if seen is None and not live else self._by_agent("observations", seen)
        self.steps += 1
        self._acting = listed
        self._finished = done.intersection(listed)
        self.observations = [self._observation(agent, seen, agent in live) for agent in self._interface.agents]
        self._read_masks(seen, infos, live)
        return self.observations, reward, not live

    def features(self) -> Any:
        """The features of the current state."""
        assert self._interface.features
        return self._interface.features(self)

    def _listed(self) -> list[Any]:
        agents = list(getattr(self.env, "agents", self._interface.agents))
        unknown = set(agents) - self._names
        if unknown:
            self._interface.refuse(f"env.agents holds {unknown.pop()!r:.80}, which is not in possible_agents.")
        return agents

    def _by_agent(self, label: str, given: Any) -> Mapping[Any, Any]:
        """A result as a dict by agent. A key may be an agent's name as text, and a list follows possible_agents."""
        if type(given) is dict and given.keys() <= self._names:  # the usual case
            return given
        agents = self._interface.agents
        if not isinstance(given, Mapping):
            if label == _FLAGS and not np.iterable(given):
                return dict.fromkeys(agents, given)
            if isinstance(given, list | tuple | np.ndarray) and np.iterable(given) and len(given) == len(agents):
                return dict(zip(agents, given, strict=True))
            self._interface.refuse(f"step() returned {given!r:.80} as {label}; expected a dict by agent.")
        given = {self._by_text.get(str(key), key): value for key, value in given.items()}
        # RLlib's environments end the episode for everyone with the flag "__all__".
        unknown = [key for key in given if key not in self._positions and (key, label) != ("__all__", _FLAGS)]
        if unknown and any(agent not in given and agent not in self._finished for agent in self._acting):
            self._interface.refuse(f"the {label} have the key {unknown[0]!r:.80}, but the agents are {agents!r:.200}.")
        if label == "rewards" and unknown:
            self._interface.note(f"the rewards under {unknown!r:.80} are no agent's, and do not count.")
        return given

    def _team_reward(self, given: Any) -> float:
        if not np.iterable(given):
            return self._reward("the team", given)
        rewards = self._by_agent("rewards", given)
        total = 0.0
        for agent in self._interface.agents:
            if agent not in self._finished:
                total += self._reward(agent, rewards.get(agent, 0.0))
            elif rewards.get(agent):
                self._interface.note("an agent stays in env.agents after it is terminated or truncated. It earns 0.")
        return total / len(self._positions)

    def _reward(self, agent: Any, given: Any) -> float:
        try:
            reward = given if isinstance(given, _NUMBERS) else np.asarray(given).item()
            if math.isfinite(reward):
                return float(reward)
        except (TypeError, ValueError):
            pass
        self._interface.refuse(f"step() returned the reward {given!r:.80} for {agent}; expected a finite number.")

    def _flagged(self, given: Any) -> list[Any]:
        flags = self._by_agent(_FLAGS, given)
        return self._interface.agents if flags.get("__all__") else [agent for agent in flags if flags[agent]]

    def _observation(self, agent: Any, seen: Mapping[Any, Any], live: bool) -> int:
        """An agent that has finished never acts on its observation, which may therefore be anything."""
        if agent not in seen:
            if live:
                self._interface.note("an agent in env.agents gets no observation from step(). It observes 0.")
            return 0
        try:
            index = self._index(agent, seen[agent], takes_none=live)
        except Exception:
            if live:
                raise
            return 0
        if index is None and live:
            position = self._positions[agent]
            observe = self._interface.observe
            allowed = self._interface.observations[position]
            source = "observe()" if observe else "step()"
            value = observe(agent, seen[agent]) if observe else seen[agent]
            self._interface.refuse(
                f"{source} returned the observation {value!s:.80} for agent {position} ({agent}); "
                f"expected a whole number from {allowed[0]} to {allowed[-1]}."
            )
        return index or 0

    def _index(self, agent: Any, value: Any, takes_none: bool = False) -> int | None:
        """An observation's index, or None if it has none."""
        if value is None and not takes_none:
            return None
        if self._interface.observe:
            value = self._interface.observe(agent, value)
        elif isinstance(value, dict):
            value = value.get("observation")
        try:
            value = int(value) if isinstance(value, _INTEGERS) else np.asarray(value).item()
            return self._interface.observations[self._positions[agent]].index(value)
        except ValueError:
            return None

    def _read_masks(self, seen: Mapping[Any, Any], infos: Any, agents: list[Any]) -> None:
        """Masks are in an agent's info or observation, or in the infos as one dict by agent."""
        infos = infos if hasattr(infos, "get") else {}
        self.masks: dict[Any, Any] = {}
        self.mask_holders = [infos]  # the dicts in which a mask might have been
        for key in MASK_KEYS:
            if infos.get(key) is not None:
                self.masks.update(self._by_agent("action masks", infos[key]))
        for agent in agents:
            info = infos.get(agent if agent in infos else str(agent))
            for holder in (info, seen.get(agent)):
                if isinstance(holder, dict) and holder:
                    self.mask_holders.append(holder)
                    self.masks.update((agent, holder[key]) for key in MASK_KEYS if holder.get(key) is not None)

    def _legal(self, agent: Any, action: int) -> int:
        """The environment's action for an index. A masked action is replaced by the first legal one."""
        actions = self._interface.actions[self._positions[agent]]
        if agent in self.masks:
            mask = np.asarray(self.masks[agent])
            if mask.shape != (len(actions),):
                self._interface.refuse(f"{agent}'s action_mask has shape {mask.shape}; expected ({len(actions)},).")
            if not mask[action] and mask.any():
                self._interface.note("where a policy chooses a masked action, the agent takes its first legal one.")
                action = int(mask.nonzero()[0][0])
        return actions[action]

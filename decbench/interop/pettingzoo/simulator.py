"""A PettingZoo parallel environment as a simulator.

All episodes run one after another in a single environment. Several environments side by side could share state in ways
that no check can rule out: a class attribute, a module's generator, an inner environment, or a closure.
"""

import copy
import inspect
import weakref
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import cloudpickle
import numpy as np

from decbench.interop import require_extra
from decbench.interop.pettingzoo.stepping import MASK_KEYS, Interface, Stepper
from decbench.interop.pettingzoo.trial import innermost, try_out
from decbench.model.sampler import SequentialSimulator
from decbench.util.errors import InputError

_MAX_DEFAULT_FEATURES = 256


@dataclass(eq=False)
class _State:
    """A row of the states: an environment, and the number of steps that its episode has taken."""

    stepper: Stepper
    steps: int = 0

    def features(self) -> Any:
        return self.stepper.features()

    def __str__(self) -> str:
        return f"after {self.steps} steps"


class PettingZooSimulator(SequentialSimulator):
    """A PettingZoo parallel environment with discrete actions, as a problem.

    The team's reward is the mean over `possible_agents`. An agent that is absent, terminated or truncated earns 0, and
    an episode ends when no other agent is left. A masked action is replaced by the agent's first legal one. A policy
    acts before it observes, so it does not see the observation from `reset`.

    Parameters
    ----------
    env : ParallelEnv or callable
        An environment, or a function or class that makes one. An environment that is given is reset and stepped as it
        is, and never closed. One that the function makes is closed after each run, and when the simulator is deleted.
    observe : callable, optional
        ``observe(agent, observation)`` returns an index from 0. It is needed unless the observations are Discrete, or
        dicts of a Discrete "observation" and an "action_mask".
    observations : int or sequence of int, optional
        The number of indices that `observe` returns, for all agents or per agent.
    features : callable, optional
        ``features(env)`` returns the numbers to which `fitted` fits the value function. The default is ``env.state()``
        if that has at most 256 numbers, and otherwise each agent's last observation.
    discount : float, optional
        The default discount factor.
    name : str, optional
        The name in results. The default is the environment's own.

    Raises
    ------
    InputError
        If PettingZoo is not installed, a space is not supported, or the environment breaks the parallel API.

    Examples
    --------
    In Dec-Tiger, two agents that always listen pay 2 per step.

    >>> import decbench
    >>> problem = decbench.PettingZooSimulator(lambda: decbench.parallel_env("tiger", horizon=3), discount=0.5)
    >>> listen = decbench.Policy.from_function(problem, lambda agent, observations: 0, horizon=3)
    >>> decbench.simulate(problem, listen, episodes=10).mean
    -3.5
    """

    batch = 64

    def __init__(
        self,
        env: Any,
        observe: Callable[[Any, Any], Any] | None = None,
        observations: int | Sequence[int] | None = None,
        *,
        features: Callable[[Any], Any] | None = None,
        discount: float | None = None,
        name: str | None = None,
    ) -> None:
        require_extra("PettingZooSimulator")
        is_function = isinstance(env, type) or (callable(env) and not hasattr(env, "possible_agents"))
        self._make: Callable[[], Any] | None = env if is_function else None
        self._given: Any = None if is_function else env
        self._start_empty()
        self.discount = discount
        try:
            first = self._first_environment()
            self.name = name or str(first)
            self._interface = _interface(first, self.name, observe, observations)
            self.agent_names = tuple(map(str, self._interface.agents))
            self.actions = tuple(map(len, self._interface.actions))
            self.observations = tuple(map(len, self._interface.observations))
            self._steppers.append(Stepper(first, self._interface))
            try_out(self._steppers[0], self._interface)
            self._interface.features = _feature_function(features, first, self.observations)
        except BaseException:
            self.close()
            raise

    def begin(self, seed: int) -> Stepper:
        """Reset the environment with `seed`, and return its new episode."""
        return self._stepper(0).reset(seed)

    def reset(self, rng: np.random.Generator, episodes: int) -> np.ndarray:
        """Start episodes, as `Simulator.reset` does. Each one beyond the first needs a new or copied environment."""
        seeds = rng.integers(2**31, size=episodes).tolist()
        return np.array([_State(self._stepper(row).reset(seed)) for row, seed in enumerate(seeds)])

    def step(self, rng: np.random.Generator, states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, ...]:
        """Step each episode's environment, as `Simulator.step` does."""
        results = []
        for state, chosen in zip(states, np.asarray(actions).tolist(), strict=True):
            if state.steps != state.stepper.steps:
                self._interface.refuse("a later reset() has ended this episode. Use one simulator for each loop.")
            results.append(state.stepper.step(chosen))
            state.steps += 1
        observations, rewards, ended = zip(*results, strict=True)
        return states, np.array(observations), np.array(rewards), np.array(ended)

    def features(self, states: np.ndarray) -> np.ndarray:
        """The features of each state, as `Simulator.features` describes them."""
        rows = [state.features() for state in states]
        if any(row.shape != rows[0].shape for row in rows):
            self._interface.refuse("features(env) must always return the same number of features.")
        return np.array(rows)

    def close(self) -> None:
        """Close the environments that the simulator made. It makes a new one if it is used again."""
        self._steppers.clear()
        self._made.close()

    def __getstate__(self) -> dict[str, Any]:
        # A copy makes its own environments, or gets a copy of the one that was given.
        own = {key: value for key, value in vars(self).items() if key not in ("_steppers", "_made")}
        return own | {"_attributes": _attributes(self._given)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        _restore(state["_given"], state.pop("_attributes"))
        vars(self).update(state)
        self._start_empty()

    def _start_empty(self) -> None:
        self._steppers: list[Stepper] = []
        self._made = ExitStack()
        weakref.finalize(self, self._made.close)

    def _first_environment(self) -> Any:
        if self._make is None:
            _check_parallel(self._given)
            return self._given
        first = self._owned(self._make())
        _check_parallel(first)
        # A function that always returns the same environment has not made it, so that one must stay open.
        with suppress(Exception):  # Some environments cannot exist twice.
            second = self._owned(self._make())
            if innermost(second) is innermost(first):
                self._made.pop_all()
                self._make = None
                self._given = second
                return second
        return first

    def _owned(self, env: Any) -> Any:
        if hasattr(env, "close"):
            self._made.callback(env.close)
        return env

    def _stepper(self, row: int) -> Stepper:
        if row == len(self._steppers):
            if self._make:
                env = self._owned(self._make())
            elif row == 0:
                env = self._given
            else:
                env = self._owned(self._copy())
            self._steppers.append(Stepper(env, self._interface))
        return self._steppers[row]

    def _copy(self) -> Any:
        try:
            env, attributes = copy.deepcopy((self._given, _attributes(self._given)))
        except Exception as error:
            self._interface.refuse(
                f"episodes side by side need copies of the environment, but it cannot be copied ({error}). "
                "Give a function that makes a new one."
            )
        _restore(env, attributes)
        return env


def _attributes(env: Any) -> dict[str, Any]:
    """The attributes that can be pickled. A copy of an EzPickle environment would have its constructor's values."""
    found = {}
    for key, value in getattr(innermost(env), "__dict__", {}).items():
        with suppress(Exception):
            cloudpickle.dumps(value)
            found[key] = value
    return found


def _restore(env: Any, attributes: dict[str, Any]) -> None:
    if attributes:
        vars(innermost(env)).update(attributes)


def _check_parallel(env: Any) -> None:
    from pettingzoo import AECEnv

    if isinstance(env, AECEnv):
        raise InputError(f"{env} takes turns. Give its parallel_env, or use pettingzoo.utils.aec_to_parallel.")
    if not len(getattr(env, "possible_agents", None) or ()):
        raise InputError(f"Expected a PettingZoo ParallelEnv with possible_agents, but found {env!r:.80}.")


def _interface(env: Any, name: str, observe: Any, observations: Any) -> Interface:
    interface = Interface(name, list(env.possible_agents), observe)
    interface.actions = _discrete_values(env, "action", interface, "Only Discrete is supported.")
    if observe is None and observations is None:
        advice = "Give observe(agent, observation), which returns an index, and their number as observations."
        interface.observations = _discrete_values(env, "observation", interface, advice)
        return interface
    if observe is None or observations is None:
        interface.refuse("give both observe and observations, the number of indices that it returns.")
    try:
        inspect.signature(observe).bind("agent", "observation")
    except (TypeError, ValueError):
        interface.refuse("observe must be a function of the agent and its observation.")
    counts = [observations] * len(interface.agents) if np.ndim(observations) == 0 else observations
    if len(counts) != len(interface.agents):
        interface.refuse(f"there are {len(interface.agents)} agents, but observations has {len(counts)} counts.")
    if not all(isinstance(count, int | np.integer) and count >= 1 for count in counts):
        interface.refuse(f"observations must be whole numbers from 1, but is {observations!r:.80}.")
    interface.observations = [range(count) for count in counts]
    return interface


def _discrete_values(env: Any, kind: str, interface: Interface, advice: str) -> list[range]:
    """The values in each agent's space of actions or of observations."""
    from gymnasium.spaces import Dict, Discrete

    values = []
    for agent in interface.agents:
        # Early versions of the API had only the dicts `action_spaces` and `observation_spaces`.
        method = getattr(env, f"{kind}_space", None)
        space = method(agent) if callable(method) else getattr(env, f"{kind}_spaces", {}).get(agent)
        if kind == "observation" and isinstance(space, Dict) and set(space) - set(MASK_KEYS) == {"observation"}:
            space = space["observation"]
        if not isinstance(space, Discrete):
            interface.refuse(f"the {kind} space of agent '{agent}' is {space!s:.200}. {advice}")
        start = int(space.start)  # The sum may not fit in the space's own type.
        values.append(range(start, start + int(space.n)))
    return values


def _feature_function(
    features: Callable[[Any], Any] | None, env: Any, observations: Sequence[int]
) -> Callable[[Stepper], np.ndarray]:
    if features:
        return partial(_given_features, features)
    size = len(_state(env))
    if 0 < size <= _MAX_DEFAULT_FEATURES:
        return partial(_padded_state, size)
    return partial(_one_hot_observations, np.eye(min(max(observations), _MAX_DEFAULT_FEATURES)))


def _given_features(features: Callable[[Any], Any], stepper: Stepper) -> np.ndarray:
    return np.array(features(stepper.env), dtype=float)


def _state(env: Any) -> np.ndarray:
    try:
        return np.asarray(env.state(), dtype=float).ravel()
    except Exception:  # state() is optional, and features affect only how fast a policy is learned.
        return np.zeros(0)


def _padded_state(size: int, stepper: Stepper) -> np.ndarray:
    """The size of state() may vary, for example with the number of live agents."""
    state = _state(stepper.env)[:size]
    padded = np.zeros(size)
    np.copyto(padded[: len(state)], state, where=np.isfinite(state))
    return padded


def _one_hot_observations(identity: np.ndarray, stepper: Stepper) -> np.ndarray:
    return identity.take(stepper.observations, axis=0, mode="wrap")

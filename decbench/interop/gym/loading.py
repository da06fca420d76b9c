"""From `gym:ID` or an environment to a model, or to the reason why the environment is refused."""

import ast
import inspect
import logging
import math
import re
import warnings
from collections import Counter
from collections.abc import Mapping
from contextlib import closing, suppress
from typing import Any

import gymnasium
import numpy as np
import yaml
from gymnasium import wrappers

from decbench.interop.gym.play import Trial, hashable
from decbench.interop.replay import SURPRISE_THRESHOLD, MismatchError, improbable
from decbench.interop.rules import Branch, ImportedRules, Move, Position
from decbench.model.checked_rules import CheckedRules
from decbench.model.decpomdp import DecPOMDP
from decbench.model.tabulation import tabulate
from decbench.util.budget import Budget, StoppedError
from decbench.util.errors import InputError, suggest

log = logging.getLogger("decbench")

Moves = dict[Any, dict[Any, Move]]  # by state and action

_ROOT = "(reset)"
_MIN_RESETS = 1000
_MAX_RESETS = 20_000
_FORM_OF_P = "P[state][action] must list (probability, next state, reward, terminated)"
# The classes whose `step` leaves the transitions alone, or changes them in a way that `_wrapped_moves` follows.
_KNOWN_WRAPPERS = (
    gymnasium.Wrapper,
    gymnasium.ActionWrapper,
    gymnasium.RewardWrapper,
    wrappers.TimeLimit,
    wrappers.OrderEnforcing,
    wrappers.PassiveEnvChecker,
    wrappers.RecordEpisodeStatistics,
)


def load_environment(env: Any, budget: Budget) -> DecPOMDP:
    """Return the model of a `gymnasium.Env`, or of the text after `gym:`."""
    if isinstance(env, str):
        rules = _rules_of_text(env, budget)
    else:
        name = env.spec.id if env.spec else type(env.unwrapped).__name__
        rules = _rules_of(env, f"gym:{name}", None, budget)
    return tabulate(CheckedRules(rules), budget)


def _rules_of_text(text: str, budget: Budget) -> ImportedRules:
    name = f"gym:{text}"
    identifier, arguments = _parse(text)
    limit = arguments.get("max_episode_steps")
    horizon = None if limit == -1 else limit  # Gymnasium takes -1 for no limit.
    with closing(_make(identifier, arguments, name)) as first, closing(_make(identifier, arguments, name)) as second:
        if _listed_moves(first.unwrapped, name) != _listed_moves(second.unwrapped, name):
            raise InputError(f"{name} draws other transitions each time it is made. Give it a fixed map or a seed.")
        return _rules_of(first, name, horizon, budget)


def _rules_of(env: Any, name: str, horizon: int | None, budget: Budget) -> ImportedRules:
    # The change of destination can be made too rare for any trial to meet it.
    if getattr(env.unwrapped, "fickle_passenger", False):
        raise InputError(f"{name}: with fickle_passenger, step() changes the destination in a way that P omits.")
    try:
        moves = _wrapped_moves(env, name)
        rules = ImportedRules(name, _positions(moves, _start(env, name, budget), name), _ROOT)
        step_limit = _try_out(env, rules, budget)
    except (InputError, StoppedError):
        raise
    except Exception as error:
        raise InputError(f"{name} failed while its steps were compared with P: {error!r:.300}") from error
    rules.horizon = horizon
    if step_limit not in (None, horizon):
        log.warning(
            f"Gymnasium stops {name} after {step_limit} steps. Here that applies only with --horizon {step_limit}."
        )
    return rules


def _try_out(env: Any, rules: ImportedRules, budget: Budget) -> int | None:
    """Refuse an environment that plays otherwise than its rules say. Return the step at which it truncates."""
    stack = _wrappers(env)
    # An environment that is not registered has no public record of its limit.
    time_limits = [wrapper._max_episode_steps for wrapper in stack if isinstance(wrapper, wrappers.TimeLimit)]
    known_steps = {kind.step for kind in _KNOWN_WRAPPERS}
    unknown = [type(wrapper).__name__ for wrapper in stack if type(wrapper).step not in known_steps]

    trial = Trial(env, rules, min(time_limits, default=None), budget)
    try:
        unmet = trial.run()
    except MismatchError as mismatch:
        cause = f"The wrapper {unknown[-1]}" if unknown else "A wrapper or an option"
        raise InputError(f"{rules.name} does not follow its own P: {mismatch}. {cause} may be the cause.") from None
    if unknown and unmet:
        state, action = unmet[0]
        raise InputError(
            f"{rules.name} has the wrapper {unknown[-1]}, which may change any transition or reward. In "
            f"{trial.steps:,} steps some results of action {action} in state {state} never occurred, so they could not "
            "be checked. If the wrapper changes nothing, give the environment without it."
        )
    return trial.step_limit


def _parse(text: str) -> tuple[str, dict[str, Any]]:
    """Split ID:key=value,key=value or ID(key=value,key=value). An ID may itself be module:ID."""
    parts = re.fullmatch(r"(.*?)(?::\s*(\w+\s*=.*)|\((.*)\))?", text, re.DOTALL)
    assert parts
    arguments: dict[str, Any] = {}
    for item in filter(str.strip, re.split(r",(?=\s*\w+\s*=)", parts[2] or parts[3] or "")):
        key, _, value = (part.strip() for part in item.partition("="))
        if not value or key in arguments:
            raise InputError(f"Give '{key:.60}' one value, as in gym:FrozenLake-v1:map_name=8x8,is_slippery=false.")
        arguments[key] = _value(value)
    return parts[1].strip(), arguments


def _value(text: str) -> Any:
    with suppress(ValueError, SyntaxError):
        return ast.literal_eval(text)
    with suppress(yaml.YAMLError):
        return yaml.safe_load(text)  # YAML also reads true, false and lists of bare words.
    return text


def _make(identifier: str, arguments: dict[str, Any], name: str) -> Any:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # An error repeats Gymnasium's advice on versions.
            env = gymnasium.make(identifier, **{"disable_env_checker": True} | arguments)
    except Exception as error:
        hint = "" if "Did you mean" in str(error) or arguments else suggest(identifier, gymnasium.registry)
        raise InputError(f"Gymnasium cannot make {name}: {type(error).__name__}: {error!s:.300}{hint}") from error
    declared = inspect.signature(type(env.unwrapped)).parameters
    for key, value in arguments.items():
        # Any word would count as true.
        if key in declared and isinstance(declared[key].default, bool) and value not in (True, False):
            raise InputError(f"{key} of {name} must be true or false, not {value!r:.60}.")
    return env


def _wrappers(env: Any) -> list[Any]:
    """The environment's wrappers, from the innermost one outwards."""
    found = []
    while isinstance(env, gymnasium.Wrapper):
        found.append(env)
        env = env.env
    return found[::-1]


def _listed_moves(env: Any, name: str) -> Moves:
    """The table `P`. Termination belongs to a transition, so one that terminates has no successor."""
    if getattr(env, "P", None) is None:
        raise InputError(f"{name} does not list its transitions, as Taxi and FrozenLake do: {_FORM_OF_P}.")
    try:
        return {state: {action: _move(listed) for action, listed in _items(row)} for state, row in _items(env.P)}
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} has a P of another form ({error}): {_FORM_OF_P}.") from error


def _move(transitions: Any) -> Move:
    branches = []
    for probability, next_state, reward, terminated in transitions:
        if probability != 0:
            successor = None if terminated else hashable(next_state)
            branches.append(Branch(successor, float(probability), float(reward), successor))
    return tuple(branches)


def _wrapped_moves(env: Any, name: str) -> Moves:
    """The table `P`, as the wrappers of rewards and of actions and the action space change it."""
    moves = _listed_moves(env.unwrapped, name)
    env.reset(seed=0)  # A wrapper's methods may rely on it.
    for wrapper in _wrappers(env):
        for state, row in moves.items():
            if isinstance(wrapper, gymnasium.RewardWrapper):
                moves[state] = {action: _with_rewards_of(wrapper, move) for action, move in row.items()}
            elif isinstance(wrapper, gymnasium.ActionWrapper):
                moves[state] = _with_actions_of(wrapper, row, name)
    space = getattr(env, "action_space", None)
    if isinstance(space, gymnasium.spaces.Discrete):
        offered = _values(space)
        for state, row in moves.items():
            moves[state] = {action: move for action, move in row.items() if action in offered}
    return moves


def _with_rewards_of(wrapper: Any, move: Move) -> Move:
    return tuple(branch._replace(reward=float(wrapper.reward(branch.reward))) for branch in move)


def _with_actions_of(wrapper: Any, row: dict[Any, Move], name: str) -> dict[Any, Move]:
    if not isinstance(wrapper.action_space, gymnasium.spaces.Discrete):
        raise InputError(f"The wrapper {type(wrapper).__name__} of {name} has an action space that is not Discrete.")
    inner_actions = {action: hashable(wrapper.action(action)) for action in _values(wrapper.action_space)}
    return {action: row[inner] for action, inner in inner_actions.items() if inner in row}


def _values(space: Any) -> range:
    return range(int(space.start), int(space.start) + int(space.n))


def _start(env: Any, name: str, budget: Budget) -> dict[Any, float]:
    """The listed start distribution if resets agree with it, or else the one state that all resets give."""
    listed = _listed_start(env.unwrapped)
    # There are enough resets to notice that the least likely state never occurs.
    needed = math.ceil(1.2 * SURPRISE_THRESHOLD / min(listed.values(), default=1))
    resets = int(np.clip(needed, _MIN_RESETS, _MAX_RESETS))
    counts: Counter[Any] = Counter()
    for seed in range(resets):
        budget.check(seed / resets, "comparing resets with the start distribution")
        observation, _ = env.reset(seed=seed)
        counts[hashable(observation)] += 1

    misfits = improbable(counts, listed)
    if not misfits:
        return listed
    if len(counts) == 1:
        (state,) = counts
        fault = "does not follow its" if listed else "has no"
        log.warning(f"{name} {fault} initial_state_distrib. It starts in state {state}, as in {resets:,} resets.")
        return {state: 1.0}
    if not listed:
        raise InputError(f"{name} starts at random, so it must list the probabilities in initial_state_distrib.")
    state = misfits[0]
    raise InputError(
        f"{name} does not start as its initial_state_distrib says: {counts[state]:,} of {resets:,} resets gave the "
        f"observation {state!r:.60}, whose listed probability is {listed.get(state, 0):.6g}. A wrapper may be the "
        "cause. Set env.unwrapped.initial_state_distrib to the true probabilities."
    )


def _listed_start(env: Any) -> dict[Any, float]:
    for attribute in ("initial_state_distrib", "isd"):
        listed = getattr(env, attribute, None)
        if listed is not None:
            return {state: float(probability) for state, probability in _items(listed) if probability != 0}
    return {}


def _positions(moves: Moves, start: dict[Any, float], name: str) -> dict[Any, Position]:
    positions = {state: Position((tuple(row),), (state,), tuple(row.values())) for state, row in moves.items()}
    opening = tuple(Branch(state, probability, 0.0, state) for state, probability in start.items())
    positions[_ROOT] = Position(((),), (None,), (opening,))
    for position in positions.values():
        for move in position.moves:
            for branch in move:
                if branch.successor is not None and branch.successor not in moves:
                    raise InputError(
                        f"{name} can reach the state {branch.successor!r:.60}, but P has no entry for it. "
                        "The observations must be the states of P, so no wrapper may change them."
                    )
    return positions


def _items(listed: Any) -> list[tuple[Any, Any]]:
    """The entries of a dict or a sequence, with keys that are plain Python values."""
    entries = listed.items() if isinstance(listed, Mapping) else enumerate(listed)
    return [(hashable(key), value) for key, value in entries]

"""The trial of an environment when it is wrapped, which reports most faults before any run starts."""

import pickle
import random
import re
import time
from typing import Any

import numpy as np

from decbench.interop.pettingzoo.stepping import Interface, Stepper

# Each part of the trial ends at whichever of its limits comes first.
_STEPS, _RESETS, _SECONDS = 20, 8, 0.1
_LIKE_A_MASK = re.compile(r"^masks?$|actions?_?mask|(?<![a-z])(legal|avail|available|valid)_?(action|move)s")


def try_out(stepper: Stepper, interface: Interface) -> None:
    """Run a few steps, and note an environment that does not follow its seed or hides its action masks."""
    env = innermost(stepper.env)

    def play(steps: int, deadline: float) -> list[Any]:
        choose, results = random.Random(0).randrange, list[Any]()
        while not results or (len(results) < steps and not results[-1][2] and time.perf_counter() < deadline):
            results.append(stepper.step([choose(len(own)) for own in interface.actions]))
        return results

    stepper.reset(0)
    generators, before = _generators(env), _random_state(env)
    results = play(_STEPS, time.perf_counter() + _SECONDS)
    has_drawn = _random_state(env) != before
    stepper.reset(0)
    if play(len(results), np.inf) != results:
        interface.note("reset(seed) does not determine an episode, so the same seed will not repeat a run.")
    deadline = time.perf_counter() + _SECONDS
    stepper.reset(1)
    if _random_state(env) == before and (has_drawn or _generators(env) != generators):
        interface.note(
            "reset() gives its random generator the same state for every seed, so all episodes draw the same numbers, "
            "and J is that of a single draw. Seed the generator from reset's argument."
        )
    for seed in range(2, _RESETS):
        if time.perf_counter() < deadline:
            stepper.reset(seed)
    # An attribute that is only called "mask" is more often part of the world, such as a map of obstacles.
    names = [
        *(name for name in dir(env) if name not in ("mask", "masks")),
        *(str(key) for holder in stepper.extras for key in holder),
    ]
    if not stepper.masks and (name := next(filter(_LIKE_A_MASK.search, names), None)):
        interface.note(
            f"{name!r:.80} seems to list the legal actions, but is not read, so a policy may take others. "
            'Put a mask of zeros and ones under the key "action_mask" of each agent\'s info.'
        )


def innermost(env: Any) -> Any:
    """The environment inside all wrappers."""
    return getattr(env, "unwrapped", env)


def _generators(env: Any) -> list[Any]:
    kinds = (np.random.Generator, np.random.RandomState, random.Random)
    return [value for value in getattr(env, "__dict__", {}).values() if type(value) in kinds]


def _random_state(env: Any) -> bytes:
    """The states of the environment's own generators and of the two global ones."""
    return pickle.dumps((_generators(env), random.getstate(), np.random.get_state()))

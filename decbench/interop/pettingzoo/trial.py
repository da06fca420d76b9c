"""The trial of an environment when it is wrapped, which reports most faults before any run starts."""

import pickle
import random
import re
from typing import Any

import numpy as np

from decbench.interop.pettingzoo.stepping import Interface, Stepper
from decbench.util.budget import Budget

# Each part of the trial ends at whichever of its limits comes first.
_STEPS = 20
_RESETS = 8
_SECONDS = 0.1
_LIKE_A_MASK = re.compile(r"^masks?$|actions?_?mask|(?<![a-z])(legal|avail|available|valid)_?(action|move)s")


def try_out(stepper: Stepper, interface: Interface) -> None:
    """Run a few steps, and note an environment that does not follow its seed or hides its action masks."""
    _try_seeds(stepper, interface)
    if stepper.masks:
        return
    # An attribute that is only called "mask" is more often part of the world, such as a map of obstacles.
    names = [name for name in dir(innermost(stepper.env)) if name not in ("mask", "masks")]
    names += [str(key) for holder in stepper.mask_holders for key in holder]
    suspects = [name for name in names if _LIKE_A_MASK.search(name)]
    if suspects:
        interface.note(
            f"{suspects[0]!r:.80} seems to list the legal actions, but is not read, so a policy may take others. "
            'Put a mask of zeros and ones under the key "action_mask" of each agent\'s info.'
        )


def _try_seeds(stepper: Stepper, interface: Interface) -> None:
    env = innermost(stepper.env)
    stepper.reset(0)
    generators = _generators(env)
    state_for_seed_0 = _random_state(env)
    results = _play(stepper, interface, _STEPS, Budget(_SECONDS))
    has_drawn = _random_state(env) != state_for_seed_0
    stepper.reset(0)
    if _play(stepper, interface, len(results), Budget()) != results:
        interface.note("reset(seed) does not determine an episode, so the same seed will not repeat a run.")

    budget = Budget(_SECONDS)
    stepper.reset(1)
    if _random_state(env) == state_for_seed_0 and (has_drawn or _generators(env) != generators):
        interface.note(
            "reset() gives its random generator the same state for every seed, so all episodes draw the same numbers, "
            "and J is that of a single draw. Seed the generator from reset's argument."
        )
    # Further resets show whether the first observation varies.
    for seed in range(2, _RESETS):
        if not budget.stopped:
            stepper.reset(seed)


def _play(stepper: Stepper, interface: Interface, max_steps: int, budget: Budget) -> list[Any]:
    """The results of at least one step, with the same random actions in each call."""
    generator = random.Random(0)
    results = []
    for _ in range(max_steps):
        observations, reward, ended = stepper.step([generator.randrange(len(own)) for own in interface.actions])
        results.append((observations, reward, ended))
        if ended or budget.stopped:
            break
    return results


def innermost(env: Any) -> Any:
    """The environment inside all wrappers."""
    return getattr(env, "unwrapped", env)


def _generators(env: Any) -> list[Any]:
    kinds = (np.random.Generator, np.random.RandomState, random.Random)
    return [value for value in getattr(env, "__dict__", {}).values() if type(value) in kinds]


def _random_state(env: Any) -> bytes:
    """The states of the environment's own generators and of the two global ones."""
    return pickle.dumps((_generators(env), random.getstate(), np.random.get_state()))

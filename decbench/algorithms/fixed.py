"""A fixed policy in the place of an algorithm, so that a heuristic can be a column of a comparison."""

import inspect
import os
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from decbench.algorithms.solver import Solver
from decbench.algorithms.traits import Traits
from decbench.model.objective import Objective
from decbench.policy.file import read_policy
from decbench.policy.policy import Policy
from decbench.util.errors import InputError
from decbench.util.plugins import PluginFile
from decbench.util.user_code import describe_error

# Gives the policy for an objective, or raises an InputError if it has none.
PolicySource = Callable[[Objective], Policy]

POLICY_SUFFIXES = (".json", ".pg")


class FixedPolicy(Solver):
    """Keeps the policy that it starts with."""

    traits = Traits(
        horizon=True,
        simulator=True,
        iterations=0,
        ignores=("epsilon", "nodes", "init", "iterations", "tol", "time_limit", "record_every", "threads"),
    )

    def setup(self) -> None:
        self.converged = True

    def step(self) -> None:
        """It is never called."""


def is_stored_policy(path: Path) -> bool:
    """Return whether a path names a policy file, or a run's folder."""
    return path.suffix.lower() in POLICY_SUFFIXES or os.path.isfile(path / "policy.json")


def stored_source(path: Path) -> PolicySource:
    """Return the source of a stored policy. A missing file is refused at once."""
    if not os.path.exists(path):
        raise InputError(f"There is no policy file {path}.")
    return lambda objective: read_policy(path, objective.problem)


def built_source(function: Callable[..., Any], name: str, plugin: PluginFile | None = None) -> PolicySource:
    """Return the source of a function's policies. It gets the problem, and `gamma` and `horizon` if it names them."""
    signature = inspect.signature(function)
    bound = function.keywords if isinstance(function, partial) else {}
    wanted = [key for key in ("gamma", "horizon") if key in signature.parameters and key not in bound]
    try:
        signature.bind(None, **dict.fromkeys(wanted))
    except TypeError as error:
        raise InputError(f"{name} must take the problem, and return a decbench.Policy for it: {error}.") from None

    def build(objective: Objective) -> Policy:
        try:
            with plugin.running() if plugin else nullcontext():
                made = function(objective.problem, **{key: getattr(objective, key) for key in wanted})
        except InputError as error:
            raise type(error)(f"{name}: {error}") from error
        except (Exception, SystemExit) as error:
            raise InputError(f"{name} raised {describe_error(error)}") from error
        policy = getattr(made, "policy", made)  # It may be a Result.
        if not isinstance(policy, Policy):
            raise InputError(f"{name} returned {made!r:.80}, but must return a decbench.Policy.")
        return policy.for_problem(objective.problem)

    return build

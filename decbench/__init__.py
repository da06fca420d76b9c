"""Solve and benchmark decentralised POMDPs."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

__all__ = [
    "Chain",
    "Controller",
    "DecPOMDP",
    "EMSolver",
    "InputError",
    "Policy",
    "Result",
    "Settings",
    "Solver",
    "compare",
    "evaluate",
    "load",
    "load_policy",
    "run",
    "save",
    "save_policy",
    "simulate",
    "solve",
]

# Names load on first use, so that `decbench --help` does not wait for Numba.
_HOMES = {
    "Chain": "solvers.chain",
    "Controller": "policy",
    "DecPOMDP": "model",
    "EMSolver": "solvers.em",
    "InputError": "errors",
    "Policy": "policy",
    "Result": "solvers.result",
    "Settings": "settings",
    "Solver": "solvers.base",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'decbench' has no attribute {name!r}")
    return getattr(import_module(f"decbench.{_HOMES.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


if TYPE_CHECKING:
    from decbench.api import compare, evaluate, load, load_policy, run, save, save_policy, simulate, solve
    from decbench.errors import InputError
    from decbench.model import DecPOMDP
    from decbench.policy import Controller, Policy
    from decbench.settings import Settings
    from decbench.solvers.base import Solver
    from decbench.solvers.chain import Chain
    from decbench.solvers.em import EMSolver
    from decbench.solvers.result import Result

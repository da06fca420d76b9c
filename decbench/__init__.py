"""Solve and benchmark decentralised POMDPs."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.4.0"

__all__ = [
    "Chain",
    "Controller",
    "DecPOMDP",
    "EMSolver",
    "Factored",
    "InputError",
    "LimitError",
    "Parameters",
    "PettingZooSimulator",
    "Policy",
    "Result",
    "Rules",
    "Settings",
    "SimplifiedPolicy",
    "Simulator",
    "Solver",
    "Traits",
    "Updates",
    "as_simulator",
    "best_response",
    "compare",
    "draw",
    "evaluate",
    "gym_env",
    "load",
    "load_policy",
    "openspiel_policy",
    "parallel_env",
    "plot",
    "run",
    "save",
    "save_policy",
    "simplify",
    "simulate",
    "solve",
]

# Names load on first use, so that `decbench --help` does not wait for Numba.
_HOMES = {
    "algorithms.em.custom": ("Chain", "EMSolver"),
    "algorithms.settings": ("Settings",),
    "algorithms.solver": ("Solver", "Updates"),
    "algorithms.traits": ("Traits",),
    "api.policies": (
        "best_response",
        "draw",
        "evaluate",
        "load_policy",
        "openspiel_policy",
        "save_policy",
        "simplify",
        "simulate",
    ),
    "api.problems": ("as_simulator", "load", "save"),
    "api.runs": ("compare", "plot", "run", "solve"),
    "factored.statement": ("Factored",),
    "result": ("Result",),
    "exports": ("gym_env", "parallel_env"),
    "interop.pettingzoo.simulator": ("PettingZooSimulator",),
    "model.decpomdp": ("DecPOMDP",),
    "model.rules": ("Rules",),
    "model.simulator": ("Simulator",),
    "policy.controller": ("Controller",),
    "policy.policy": ("Policy",),
    "policy.simplified": ("SimplifiedPolicy",),
    "util.errors": ("InputError", "LimitError"),
    "util.parameters": ("Parameters",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"decbench.{module}"), name)
    raise AttributeError(f"module 'decbench' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


if TYPE_CHECKING:
    from decbench.algorithms.em.custom import Chain, EMSolver
    from decbench.algorithms.settings import Settings
    from decbench.algorithms.solver import Solver, Updates
    from decbench.algorithms.traits import Traits
    from decbench.api.policies import (
        best_response,
        draw,
        evaluate,
        load_policy,
        openspiel_policy,
        save_policy,
        simplify,
        simulate,
    )
    from decbench.api.problems import as_simulator, load, save
    from decbench.api.runs import compare, plot, run, solve
    from decbench.exports import gym_env, parallel_env
    from decbench.factored.statement import Factored
    from decbench.interop.pettingzoo.simulator import PettingZooSimulator
    from decbench.model.decpomdp import DecPOMDP
    from decbench.model.rules import Rules
    from decbench.model.simulator import Simulator
    from decbench.policy.controller import Controller
    from decbench.policy.policy import Policy
    from decbench.policy.simplified import SimplifiedPolicy
    from decbench.result import Result
    from decbench.util.errors import InputError, LimitError
    from decbench.util.parameters import Parameters

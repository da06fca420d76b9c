"""Solve and benchmark decentralised POMDPs."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.3.0"

__all__ = [
    "Chain",
    "Controller",
    "DecPOMDP",
    "EMSolver",
    "InputError",
    "LimitError",
    "Parameters",
    "PettingZooSimulator",
    "Policy",
    "Result",
    "Rules",
    "Settings",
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
    "simulate",
    "solve",
]

# Names load on first use, so that `decbench --help` does not wait for Numba.
_HOMES = {
    "Chain": "algorithms.em.chain_view",
    "Controller": "policy.policy",
    "DecPOMDP": "model.decpomdp",
    "EMSolver": "algorithms.em.family",
    "InputError": "util.errors",
    "LimitError": "util.errors",
    "as_simulator": "evaluation.sampling",
    "PettingZooSimulator": "interop.pettingzoo.simulator",
    "Simulator": "model.simulator",
    "gym_env": "exports",
    "parallel_env": "exports",
    "draw": "report.drawing",
    "plot": "report.plotting",
    "Policy": "policy.policy",
    "Result": "experiments.result",
    "Rules": "model.rules",
    "Settings": "algorithms.settings",
    "Solver": "algorithms.solver",
    "Parameters": "util.parameters",
    "Traits": "algorithms.traits",
    "Updates": "algorithms.solver",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'decbench' has no attribute {name!r}")
    return getattr(import_module(f"decbench.{_HOMES.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


if TYPE_CHECKING:
    from decbench.algorithms.em.chain_view import Chain
    from decbench.algorithms.em.family import EMSolver
    from decbench.algorithms.settings import Settings
    from decbench.algorithms.solver import Solver, Updates
    from decbench.algorithms.traits import Traits
    from decbench.api import (
        best_response,
        compare,
        evaluate,
        load,
        load_policy,
        openspiel_policy,
        run,
        save,
        save_policy,
        simulate,
        solve,
    )
    from decbench.evaluation.sampling import as_simulator
    from decbench.experiments.result import Result
    from decbench.exports import gym_env, parallel_env
    from decbench.interop.pettingzoo.simulator import PettingZooSimulator
    from decbench.model.decpomdp import DecPOMDP
    from decbench.model.rules import Rules
    from decbench.model.simulator import Simulator
    from decbench.policy.policy import Controller, Policy
    from decbench.report.drawing import draw
    from decbench.report.plotting import plot
    from decbench.util.errors import InputError, LimitError
    from decbench.util.parameters import Parameters

"""Games and environments of OpenSpiel, Gymnasium and PettingZoo as problems.

The libraries are optional. This module recognises their problems without importing them, and loads them on demand.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from decbench.util.errors import InputError

if TYPE_CHECKING:
    from decbench.model.decpomdp import DecPOMDP
    from decbench.util.budget import Budget

# The libraries that each extra installs, and their modules.
_LIBRARIES = {"rl": "PettingZoo and Gymnasium", "openspiel": "OpenSpiel"}
_MODULES = {"rl": ("gymnasium", "pettingzoo"), "openspiel": ("pyspiel",)}


def is_game(problem: object) -> bool:
    """Return whether a problem is the text "openspiel:GAME" or a `pyspiel.Game`."""
    return _has_prefix(problem, "openspiel") or _inherits_from(problem, "pyspiel.Game")


def load_game(problem: Any, budget: "Budget") -> "DecPOMDP":
    """Return the model of a problem that `is_game` recognises."""
    require_extra("openspiel:GAME", "openspiel")
    from decbench.interop.openspiel import loading

    return loading.load_game(_without_prefix(problem), budget)


def is_environment(problem: object) -> bool:
    """Return whether a problem is the text "gym:ID" or a `gymnasium.Env`."""
    return _has_prefix(problem, "gym") or _inherits_from(problem, "gymnasium.core.Env")


def load_environment(problem: Any, budget: "Budget") -> "DecPOMDP":
    """Return the model of a problem that `is_environment` recognises."""
    require_extra("gym:ID", modules=("gymnasium",))
    from decbench.interop.gym import loading

    return loading.load_environment(_without_prefix(problem), budget)


def require_extra(purpose: str, extra: str = "rl", modules: tuple[str, ...] = ()) -> None:
    """Refuse `purpose` unless the modules of an extra, or those given, can be imported."""
    try:
        for module in modules or _MODULES[extra]:
            import_module(module)
    except ImportError:
        raise InputError(
            f"{purpose} needs {_LIBRARIES[extra]}. Install the extra from the decbench checkout with: "
            f'pip install ".[{extra}]", or from its git URL with: pip install "decbench[{extra}] @ git+URL"'
        ) from None


def _has_prefix(problem: object, prefix: str) -> bool:
    return isinstance(problem, str) and problem.strip().lower().startswith(f"{prefix}:")


def _without_prefix(problem: Any) -> Any:
    return problem.partition(":")[2].strip() if isinstance(problem, str) else problem


def _inherits_from(problem: object, class_name: str) -> bool:
    return any(f"{base.__module__}.{base.__name__}" == class_name for base in type(problem).__mro__)

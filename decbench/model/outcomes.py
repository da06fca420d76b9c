"""The forms in which a user's function returns a distribution or a number."""

import inspect
import math
from collections.abc import Iterable, Mapping, MappingView, Sequence
from numbers import Real
from typing import Any

import numpy as np

# Distinct or repeated outcomes, with positive probabilities.
Outcomes = Sequence[tuple[Any, float]]

SIMPLE = frozenset({int, str, bool, float, type(None)})
SUM_TOLERANCE = 1e-6

_NUMBERS: Any = (float, int, Real, np.bool_)
_ARRAYS = (np.generic, np.ndarray)
_FORMS = "Return a dict of probabilities, a list of (outcome, probability) pairs, or one hashable outcome."


class ResultError(Exception):
    """A function's result is invalid. The message continues the sentence "f(x) returned y, ..."."""


def as_outcomes(result: Any) -> Outcomes:
    """Read a dict of probabilities, a list of pairs, or one certain outcome. The probabilities sum to about 1."""
    kind = type(result)
    if kind in SIMPLE:
        if result != result:
            raise ResultError("which is not equal to itself, so it cannot be an outcome.")
        return ((result, 1.0),)
    if kind is dict or (not isinstance(result, tuple) and isinstance(result, Mapping)):
        return _positive(result.items(), kind is dict)
    if kind is not tuple and isinstance(result, list | MappingView):
        pairs: list[Any] = list(result)  # type: ignore[arg-type]
        if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
            raise ResultError(f"which is a list, so not hashable, and not of pairs. {_FORMS}")
        check_hashable([outcome for outcome, _ in pairs])
        return _positive(pairs, is_dict=False)
    check_hashable((result,))
    return ((result, 1.0),)


def as_number(result: Any, subject: str = "a reward") -> float:
    """Read a finite number."""
    number = result.item() if isinstance(result, _ARRAYS) and not result.ndim else result
    if not (isinstance(number, _NUMBERS) and -1e308 < number < 1e308):
        raise ResultError(f"but {subject} must be a finite number.")
    return float(number)


def as_truth(result: Any) -> bool:
    """Read True or False, as Python's `if` would."""
    try:
        return bool(result)
    except (TypeError, ValueError):
        raise ResultError("but must return True or False.") from None


def check_hashable(values: Iterable[Any]) -> None:
    """Refuse values that cannot be states, actions or observations."""
    try:
        hash(tuple(values))
    except TypeError as error:
        raise ResultError(
            f"but states, actions and observations must be hashable ({error}). Use a tuple or a frozenset."
        ) from None


def takes_step(metrics: Any) -> bool:
    """Whether a user's attribute `metrics` is a method of a step. Older code may use that name for something else."""
    try:
        inspect.signature(metrics).bind("state", "actions", "next state")
    except (TypeError, ValueError):
        return False
    return True


def short_repr(value: Any) -> str:
    """A value as a message shows it."""
    text = repr(value)
    return text if len(text) <= 200 else f"{text[:200]}..."


def _positive(pairs: Iterable[Any], is_dict: bool) -> Outcomes:
    outcomes = []
    total = 0.0
    for outcome, probability in pairs:
        if not (isinstance(probability, _NUMBERS) and 0 <= probability < math.inf):
            raise ResultError(f"in which {probability!r:.80} is not a probability. {_FORMS}")
        if probability:
            outcomes.append((outcome, float(probability)))
            total += probability
    if abs(total - 1) > SUM_TOLERANCE:
        hint = " A dict keeps only the last of equal keys; pairs may repeat." if is_dict and total < 1 else ""
        raise ResultError(f"whose probabilities sum to {total:.9g}, not 1.{hint}")
    return outcomes

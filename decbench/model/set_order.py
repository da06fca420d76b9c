"""Keeps the order of a Python set out of a model.

The order of a set of strings differs from one process to the next, and a dict that is built from the set inherits it.
States are numbered as they are met, so such rules would give other tensors, and another hash, each time. Their
distributions are therefore sorted. Rules without sets keep the order in which they list their outcomes, on which the
hashes of stored runs depend.
"""

import dis
import gc
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields, is_dataclass
from itertools import islice
from numbers import Number
from types import CodeType, FunctionType, ModuleType
from typing import Any

from decbench.model.episode import stable_repr
from decbench.util.fingerprint import code_objects
from decbench.util.user_code import is_library_file, is_library_module

_SET_NAMES = {"set", "frozenset", "keys"}  # Operators on the keys of a dict give sets too.
# The attributes under which methods, properties, caches and partial functions hold their code.
_WRAPPED = ("__func__", "fget", "__wrapped__", "func")
# The items of a longer container are taken to be like its first ones.
_MAX_ITEMS = 1000


class OutcomeOrder:
    """Puts the outcomes of these rules in an order that is the same in every process."""

    def __init__(self, rules: object) -> None:
        sets = list(_sets_within(rules))
        self._uses_sets = bool(sets)
        self._holds_unordered_set = not all(map(_has_fixed_hash, sets))

    def applied(self, outcomes: Sequence[tuple[Any, float]]) -> Sequence[tuple[Any, float]]:
        """Return the (outcome, probability) pairs, sorted if their order may be that of a set."""
        if not self._uses_sets or len(outcomes) == 1:
            return outcomes
        if not self._holds_unordered_set and all(_has_fixed_hash(outcome) for outcome, _ in outcomes):
            return outcomes
        return sorted(outcomes, key=lambda pair: (stable_repr(pair[0]), pair[1]))


def _has_fixed_hash(value: Any) -> bool:
    """Whether the value is made of numbers, whose hashes, unlike those of text, are the same in every process."""
    if isinstance(value, tuple | frozenset | set):
        return all(map(_has_fixed_hash, value))
    if is_dataclass(value):
        return all(_has_fixed_hash(getattr(value, field.name, 0)) for field in fields(value))
    return isinstance(value, Number)


def _sets_within(root: object) -> Iterator[set[Any] | frozenset[Any]]:
    """The sets that an object, its class and their code can reach. An empty one stands for code that makes sets."""
    pending = [root]
    seen = {}  # It holds the objects too, so that no id is used twice.
    while pending:
        value = pending.pop()
        if id(value) in seen or isinstance(value, str | bytes | Number):
            continue
        seen[id(value)] = value
        if isinstance(value, set | frozenset):
            yield value
        elif isinstance(value, CodeType) and _makes_sets(value):
            yield frozenset()
        pending += _parts(value)


def _makes_sets(code: CodeType) -> bool:
    return bool(_SET_NAMES.intersection(code.co_names)) or dis.opmap["BUILD_SET"] in code.co_code[::2]


def _parts(value: Any) -> list[Any]:
    """What a value refers to, without the insides of the libraries' own code."""
    if isinstance(value, CodeType):
        return list(value.co_consts)
    if isinstance(value, Mapping):
        return list(islice(value.items(), _MAX_ITEMS))
    if isinstance(value, list | tuple):
        return list(value[:_MAX_ITEMS])
    if isinstance(value, ModuleType | type | FunctionType) and _is_library(value):
        return [getattr(value, "__wrapped__", None)]
    if isinstance(value, FunctionType):
        named = [value.__globals__.get(name) for code in code_objects(value.__code__) for name in code.co_names]
        enclosed = gc.get_referents(*value.__closure__ or ())  # which passes over an empty cell
        return [value.__code__, value.__defaults__, *named, *enclosed]
    if isinstance(value, ModuleType):
        return [part for name, part in vars(value).items() if not name.startswith("__") and _is_local(part, value)]
    if isinstance(value, type):
        return [*value.__bases__, *(part for name, part in vars(value).items() if name != "__abstractmethods__")]
    if _is_library(type(value)):
        return [getattr(value, name, None) for name in _WRAPPED]
    return [type(value), *getattr(value, "__dict__", {}).values()]


def _is_library(value: ModuleType | type | FunctionType) -> bool:
    if isinstance(value, FunctionType):
        return is_library_file(value.__code__.co_filename)
    return is_library_module(value if isinstance(value, ModuleType) else sys.modules.get(value.__module__))


def _is_local(value: Any, module: ModuleType) -> bool:
    """Whether a module's attribute is its own, and not another module or something that it imported."""
    return not isinstance(value, ModuleType) and getattr(value, "__module__", module.__name__) == module.__name__

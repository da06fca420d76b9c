"""A hash of a user's object, class or function, which tells whether a stored run was made with the same one.

It covers what is in memory, and not what the files now say: the code, the globals and the helpers that the code uses,
the values in closures, and the attributes. A library's code counts by its name and version.
"""

import copyreg
import dis
import hashlib
import importlib.util
import secrets
import sys
import threading
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from types import CodeType, FunctionType, GetSetDescriptorType, MappingProxyType, MemberDescriptorType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from decbench.util.user_code import is_library_file, is_library_module

_SCALARS = (type(None), bool, int, float, complex, str, bytes)
_STATELESS = (type(threading.Lock()), type(threading.RLock()), GetSetDescriptorType, MemberDescriptorType)
# With these, code can reach what its own text does not name.
_DYNAMIC_GLOBALS = {"globals", "eval", "exec", "__import__"}
_DYNAMIC_NAMES = {"import_module"}


class Fingerprint(NamedTuple):
    """What identifies some code and its data.

    Attributes
    ----------
    digest : str
        A SHA-256 hash. It is random if there is a doubt, so that it matches no stored run.
    doubt : str or None
        Why it cannot be known whether the object is the same as an earlier one, such as "it holds a socket".
    released : str or None
        The digest under which releases up to 0.3 stored the object's runs, unless it left out some code or data.
    """

    digest: str
    doubt: str | None = None
    released: str | None = None


def fingerprint(subject: Any, released: str | None = None) -> Fingerprint:
    """Return the fingerprint of any object. `released` is the older digest, of one source file and the attributes."""
    hasher = _Hasher()
    try:
        digest = hasher.digest(subject).hex()
    except _UnknownError as error:
        return Fingerprint(secrets.token_hex(32), str(error))
    except RecursionError:
        return Fingerprint(secrets.token_hex(32), "its data are nested too deeply to be compared")
    is_covered = len(hasher.user_files) <= 1 and not hasher.has_closures
    return Fingerprint(digest, None, released if is_covered else None)


def code_objects(code: CodeType) -> Iterator[CodeType]:
    """Yield some code, and that of the functions, classes and comprehensions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from code_objects(constant)


class _UnknownError(Exception):
    """The object has a part whose content cannot be seen."""


class _Hasher:
    """Walks through an object. Unlike a pickle, the result depends on neither the order of sets nor any path."""

    def __init__(self) -> None:
        self.user_files: set[str] = set()
        self.has_closures = False
        # Each object is kept with its digest, so that no other can get its id.
        self._known: dict[int, tuple[Any, bytes]] = {}

    def digest(self, value: Any) -> bytes:
        if type(value) in _SCALARS:
            text = hex(value) if type(value) is int else ascii(value)  # A huge integer has no decimal form.
            return hashlib.sha256(text.encode()).digest()
        if id(value) not in self._known:
            # A part that refers back to the value gets this stand-in.
            self._known[id(value)] = (value, self.digest(f"object {len(self._known)}"))
            digest = hashlib.sha256(type(value).__name__.encode())
            for part in self._parts(value):
                digest.update(self.digest(part))
            self._known[id(value)] = (value, digest.digest())
        return self._known[id(value)][1]

    def _parts(self, value: Any) -> list[Any]:
        kind = type(value)
        if kind in (tuple, list):
            return list(value)
        if kind in (dict, MappingProxyType):
            return [part for item in value.items() for part in item]
        if kind in (set, frozenset):
            return sorted(self.digest(item) for item in value)
        if kind is np.ndarray and not value.dtype.hasobject:
            return [str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).digest()]
        if isinstance(value, type):
            return self._class_parts(value)
        if isinstance(value, FunctionType):
            return self._function_parts(value)
        if isinstance(value, ModuleType):
            return self._module_parts(value)
        if isinstance(value, CodeType):
            signature = (value.co_argcount, value.co_kwonlyargcount, value.co_varnames, value.co_freevars)
            return [value.co_code, value.co_consts, value.co_names, value.co_exceptiontable, signature]
        if isinstance(value, property):
            return [value.fget, value.fset]
        if isinstance(value, cached_property):
            return [value.func]
        if isinstance(value, _STATELESS):
            return []
        if callable(value) or isinstance(value, classmethod):
            # Such as a static method, or a function under `numba.njit` or `functools.cache`.
            wrapped = getattr(value, "__wrapped__", None)
            if isinstance(wrapped, FunctionType) and is_library_module(sys.modules.get(kind.__module__)):
                return [wrapped, getattr(value, "__self__", None)]
        return self._pickled_parts(value)

    def _class_parts(self, kind: type) -> list[Any]:
        module = sys.modules.get(kind.__module__)
        # A class that a program has made with `type` may claim a library's module, but is not found there.
        is_built_in = kind.__module__ == "builtins"
        if is_built_in or (is_library_module(module) and hasattr(module, kind.__qualname__.partition(".")[0])):
            return _library_name(kind.__module__, kind.__qualname__)
        members = {name: member for name, member in vars(kind).items() if not _is_bookkeeping(name, member)}
        return [kind.__qualname__, kind.__bases__, members, getattr(kind, "model_fields", None)]

    def _function_parts(self, function: FunctionType) -> list[Any]:
        code = function.__code__
        closure = []
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # The variable has no value yet.
                closure.append(cell.cell_contents)
        if is_library_file(code.co_filename):  # A library's decorator has the user's function in its closure.
            return [*_library_name(function.__globals__.get("__name__", ""), code.co_qualname), closure]
        if not code.co_filename.startswith("<"):
            self.user_files.add(code.co_filename)
            if set(code.co_freevars) - {"__class__"}:
                self.has_closures = True
        defaults = (function.__defaults__, function.__kwdefaults__)
        return [code, defaults, closure, vars(function), _used_globals(function), _late_imports(function)]

    def _module_parts(self, module: ModuleType) -> list[Any]:
        if is_library_module(module):
            return [module.__name__]
        self.user_files.add(vars(module).get("__file__") or module.__name__)
        return [{name: member for name, member in sorted(vars(module).items()) if not name.startswith("__")}]

    def _pickled_parts(self, value: Any) -> list[Any]:
        """What pickle would store of the value."""
        try:
            reduce = copyreg.dispatch_table.get(type(value))
            parts = reduce(value) if reduce else value.__reduce_ex__(4)
        except Exception:
            raise _UnknownError(f"it holds a {type(value).__name__}, whose content cannot be compared") from None
        if isinstance(parts, str):
            return [type(value), parts]
        return [list(part) if isinstance(part, Iterator) else part for part in parts]


def _library_name(module: str, name: str) -> list[Any]:
    package = module.partition(".")[0]
    if package == "decbench":  # Runs of an earlier release are kept, even if the class has moved.
        return [package, name]
    return [module, name, str(getattr(sys.modules.get(package), "__dict__", {}).get("__version__"))]


def _is_bookkeeping(name: str, member: Any) -> bool:
    """Whether Python, `abc` or pydantic has added this member to a class."""
    is_special = name.startswith("__") and name.endswith("__")
    is_method = isinstance(member, FunctionType | classmethod | staticmethod | property)
    return name == "_abc_impl" or (is_special and not is_method)


def _instructions(function: FunctionType) -> list[dis.Instruction]:
    return [instruction for code in code_objects(function.__code__) for instruction in dis.get_instructions(code)]


def _used_globals(function: FunctionType) -> dict[str, Any]:
    names = {each.argval for each in _instructions(function) if each.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    attributes = {name for code in code_objects(function.__code__) for name in code.co_names}
    dynamic = (names & _DYNAMIC_GLOBALS) | (attributes & _DYNAMIC_NAMES)
    if dynamic:
        raise _UnknownError(f"{function.__name__}() calls {min(dynamic)}(), so it may use any code")
    return {name: function.__globals__[name] for name in sorted(names & function.__globals__.keys() - {"__file__"})}


def _late_imports(function: FunctionType) -> list[ModuleType]:
    """The user's modules that a function imports when it runs. They are imported now, so that they can be hashed."""
    instructions = [each for each in _instructions(function) if each.opname != "EXTENDED_ARG"]
    modules = []
    for index, instruction in enumerate(instructions):
        if instruction.opname != "IMPORT_NAME":
            continue
        level = instructions[index - 2].argval
        names = instructions[index - 1].argval
        if level > 0 or not _is_installed(instruction.argval.partition(".")[0]):
            with suppress(Exception):  # The run will meet the same error, and report it.
                import_statement = function.__builtins__["__import__"]
                modules.append(import_statement(instruction.argval, function.__globals__, None, names, level))
    return modules


def _is_installed(package: str) -> bool:
    """Whether the name is a library's. The library is not imported, since that may take seconds."""
    try:
        spec = importlib.util.find_spec(package)
    except ValueError:  # A module that was made by a program has no spec.
        return False
    return package in sys.stdlib_module_names or bool(spec and spec.origin and is_library_file(spec.origin))

"""Sending objects to another process, and copying them within this one.

Classes and functions of a script or a notebook are sent whole, by cloudpickle. Those of a module are sent by name, so
that the receiver imports the module, and process pools and Numba's cache work there as they do here. What an import
cannot bring back is sent along: the sources of a `SourceFolder`, and the present values of the modules' variables.
"""

import inspect
import io
import logging
import pickle
import random
import sys
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, lru_cache, reduce
from importlib import import_module
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from decbench.util.errors import InputError
from decbench.util.fingerprint import code_objects
from decbench.util.source_folder import SourceFolder, folder_of, imported_names, modules_called
from decbench.util.user_code import file_hash, is_library_module

_SCALARS = (type(None), bool, int, float, complex, str, bytes)
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)

# For each module or class, the pickled value of each of its variables.
_Variables = list[tuple[Any, dict[str, bytes]]]

log = logging.getLogger("decbench")

# By an object's id: a function that makes it again, and a note that says so.
_recipes: dict[int, tuple[Callable[[], Any], str]] = {}


def pack(value: Any, *, with_file_variables: bool = False) -> bytes:
    """Return the bytes from which `unpack` makes an equal value in another process.

    The variables of the modules that the caller imported are sent too, since the caller may have set them. With
    `with_file_variables`, so are those of the files that decbench imported, which may have been drawn at random.
    """
    body = io.BytesIO()
    pickler = _Sender(body)
    pickler.dump(value)
    modules = imported_by_caller(pickler.modules)
    hashes = {module.__name__: file_hash(inspect.getfile(module)) for module in modules}
    if with_file_variables:
        modules += [module for folder in pickler.folders for module in folder.modules.values()]
    header = io.BytesIO()
    _Sender(header).dump((hashes, _variables(modules)))
    return header.getvalue() + body.getvalue()


def unpack(data: bytes) -> Any:
    """Return the value that was packed."""
    stream = io.BytesIO(data)
    hashes, variables = pickle.load(stream)
    for name, content_hash in hashes.items():
        if _hash_when_imported(name) != content_hash:
            raise InputError(f"The worker's module {name} is not the one with which the comparison began.")
    _restore(variables)
    return pickle.load(stream)


def copy_of(value: Any) -> Any:
    """Return a deep copy, as `unpack` would give it, but of the very same classes and modules."""
    stream = io.BytesIO()
    copier = _Copier(stream)
    copier.dump(value)
    stream.seek(0)
    return _CopyReader(stream, copier.shared).load()


def folders_of(value: Any) -> list[SourceFolder]:
    """Return the folders whose code a value holds, as far as it can be pickled."""
    pickler = _Sender(io.BytesIO(), is_trial=True)
    with suppress(Exception):
        pickler.dump(value)
    return pickler.folders


def rebuild_if_unpicklable(value: Any, recipe: Callable[[], Any], label: str) -> None:
    """If the value cannot be pickled, let each receiver make its own by calling `recipe`."""
    try:
        _Sender(io.BytesIO(), is_trial=True).dump(value)
    except Exception as error:
        note = f"{label} cannot be copied ({error}), so it is made again for each run, and may differ between them."
        _recipes[id(value)] = (recipe, note)
        weakref.finalize(value, _recipes.pop, id(value), None)


@contextmanager
def restoring_variables(folders: Iterable[SourceFolder]) -> Iterator[None]:
    """Undo the block's changes to the variables of these folders' modules, so that no run depends on an earlier one."""
    variables = _variables([module for folder in folders for module in folder.modules.values()])
    try:
        yield
    finally:
        _restore(variables)


def imported_by_caller(modules: Iterable[ModuleType]) -> list[ModuleType]:
    """Return those of the modules that the user's program imported itself, and the user's modules that they import.

    Raises InputError if the file of one has been edited since, because its code and its file then disagree.
    """
    found: dict[str, ModuleType] = {}
    unread = [module for module in modules if folder_of(module) is None]
    while unread:
        module = unread.pop()
        file = vars(module).get("__file__") or ""
        is_own_file = file.endswith(".py") and module.__name__ != "__main__" and not is_library_module(module)
        if module.__name__ in found or not is_own_file:
            continue
        found[module.__name__] = module
        names = imported_names(_unedited_source(module, Path(file)), module.__package__ or "")
        unread += [sys.modules[name] for name in sorted(names) if sys.modules.get(name)]
    return list(found.values())


def _unedited_source(module: ModuleType, file: Path) -> bytes:
    edited = InputError(f"{file.name} has changed since it was imported. Reload the module {module.__name__} first.")
    try:
        source = file.read_bytes()
        compiled = _compiled(source)
    except (OSError, SyntaxError, ValueError):
        raise edited from None
    if not isinstance(module.__loader__, SourceFileLoader):  # Another loader, such as pytest's, may rewrite the code.
        return source
    names = {code.co_qualname for code in compiled}
    for owner in _namespaces(module):
        for member in vars(owner).values():
            function = getattr(member, "__dict__", {}).get("__wrapped__", getattr(member, "__func__", member))
            if not isinstance(function, FunctionType) or function.__code__.co_filename != str(file):
                continue
            # A reload keeps a function that has been deleted from the file.
            if function.__code__ not in compiled and function.__code__.co_qualname in names:
                raise edited
    return source


@lru_cache(maxsize=256)
def _compiled(source: bytes) -> frozenset[CodeType]:
    return frozenset(code_objects(compile(source, "<source>", "exec", dont_inherit=True)))


@cache
def _hash_when_imported(name: str) -> str | None:
    return file_hash(inspect.getfile(import_module(name)))


def _namespaces(module: ModuleType) -> list[Any]:
    """The module, and the classes that it defines."""
    members = list(vars(module).values())
    return [module, *(each for each in members if isinstance(each, type) and each.__module__ == module.__name__)]


def _variables(modules: Iterable[ModuleType]) -> _Variables:
    """The variables that hold plain data. The others hold code, or objects whose identity may matter."""
    found = []
    for module in modules:
        for owner in _namespaces(module):
            if owner is module or _module_that_has(owner) is module:
                members = list(vars(owner).items())
                plain = {name: value for name, value in members if not name.startswith("__") and _is_plain(value)}
                found.append((owner, {name: pickle.dumps(value) for name, value in plain.items()}))
    return found


def _restore(variables: _Variables) -> None:
    for owner, values in variables:
        for name, pickled in values.items():
            present: Any = vars(owner).get(name)
            if name in vars(owner) and _is_plain(present) and pickle.dumps(present) == pickled:
                continue
            value = pickle.loads(pickled)
            # Other modules may have imported a container by its name, so it is refilled where it is.
            if type(present) is type(value) is list:
                present[:] = value
            elif type(present) is type(value) and type(value) in (dict, set):
                present.clear()
                present.update(value)
            else:
                setattr(owner, name, value)


def _is_plain(value: Any, depth: int = 20) -> bool:
    """Whether a value holds only numbers, text, arrays and random generators. The depth limit ends a cycle."""
    if type(value) in (tuple, list, set, frozenset):
        return depth > 0 and all(_is_plain(item, depth - 1) for item in value)
    if type(value) is dict:
        return depth > 0 and all(_is_plain(item, depth - 1) for item in (*value, *value.values()))
    if type(value) is np.ndarray or isinstance(value, np.generic):
        return not value.dtype.hasobject
    return type(value) in _SCALARS or type(value) in _GENERATORS


def _module_that_has(definition: Any) -> ModuleType | None:
    """The module in which a class or function is found under its own name."""
    for module in modules_called(definition.__module__):
        with suppress(AttributeError):
            if _attribute(module, definition.__qualname__) is definition:
                return module
    return None


def _attribute(module: ModuleType, qualified_name: str) -> Any:
    return reduce(getattr, qualified_name.split("."), module)


def _is_definition(value: Any) -> bool:
    """Whether the value is a class or a function, perhaps under a decorator such as `numba.njit`."""
    if isinstance(value, type | FunctionType):
        return True
    return callable(value) and "__qualname__" in getattr(value, "__dict__", ())


class _Sender(cloudpickle.Pickler):
    """Also collects the modules and folders that the value refers to."""

    def __init__(self, file: io.BytesIO, is_trial: bool = False) -> None:
        # A trial has no use for the content of arrays, which a buffer callback takes out of the pickle.
        super().__init__(file, buffer_callback=[].append if is_trial else None)
        self.modules: list[ModuleType] = []
        self.folders: list[SourceFolder] = []
        self._is_trial = is_trial

    def reducer_override(self, value: Any) -> Any:
        if id(value) in _recipes:
            recipe, note = _recipes[id(value)]
            if not self._is_trial:
                log.warning(note)
            return recipe, ()
        if isinstance(value, SourceFolder):
            self.folders.append(value)
        elif isinstance(value, ModuleType):
            self.modules.append(value)
            if folder := folder_of(value):
                return folder.import_module, (value.__name__,)
        elif _is_definition(value):
            module = _module_that_has(value)
            if module and module.__name__ != "__main__" and not is_library_module(module):
                return _attribute, (module, value.__qualname__)
        return super().reducer_override(value)


class _Copier(pickle.Pickler):
    """Leaves code where it is. A closure is copied, because it may hold the object that is being copied."""

    dispatch_table = cloudpickle.Pickler.dispatch_table

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self.shared: list[Any] = []

    def persistent_id(self, value: Any) -> int | None:
        if isinstance(value, FunctionType):
            is_shared = value.__closure__ is None or _module_that_has(value) is not None
        else:
            is_globals = type(value) is dict and "__builtins__" in value
            is_shared = is_globals or isinstance(value, ModuleType | CodeType) or _is_definition(value)
        if not is_shared:
            return None
        self.shared.append(value)
        return len(self.shared) - 1

    def reducer_override(self, value: Any) -> Any:
        if id(value) in _recipes:
            recipe, note = _recipes[id(value)]
            log.warning(note)
            return recipe, ()
        if isinstance(value, FunctionType):
            arguments = (value.__code__, value.__globals__, value.__name__, value.__defaults__, value.__closure__)
            return FunctionType, arguments, (vars(value), {"__kwdefaults__": value.__kwdefaults__})
        if isinstance(value, CellType):
            return CellType, (), (None, {"cell_contents": value.cell_contents})
        return NotImplemented


class _CopyReader(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, shared: list[Any]) -> None:
        super().__init__(file)
        self._shared = shared

    def persistent_load(self, index: int) -> Any:
        return self._shared[index]

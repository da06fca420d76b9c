"""The kernels' files on disk. They take the place of Numba's, which have four faults:

- An index gives out the files' numbers without a lock, so two processes can file one signature's code under another.
- Only a change in the kernel's own source file is noticed.
- Options such as NUMBA_BOUNDSCHECK are not part of the key.
- A damaged file or a full disk ends the program.

Here a file's name is a `fingerprint` of all that made it, so there is no index, and equal names mean equal code.
"""

import hashlib
import inspect
import logging
import os
import pickle
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np

# Numba's settings that change the code that it makes.
_CODE_OPTIONS = ("BOUNDSCHECK", "OPT", "DEBUGINFO_DEFAULT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "ENABLE_AVX")
# The versions of these stand for their code.
_LIBRARIES = {"numba", "llvmlite", "numpy", "scipy", *sys.stdlib_module_names}
_CHECKSUM_BYTES = 32
_FOLDER = Path(__file__).parent


class KernelFiles:
    """One kernel's compiled code, with a file per key. A key holds the types of the arguments, and the CPU.

    A file is called NAME.VERSION.KEY.MEMBERS.kernel. VERSION stands for the code that the kernel reaches, and MEMBERS
    for the fields and methods of the named tuples among its arguments.
    """

    def __init__(self, kernel: Any, folder: str, dumps: Callable[[Any], bytes]) -> None:
        self._kernel = kernel
        self._folder = Path(folder)
        self._dumps = dumps
        module = kernel.__module__.rpartition(".")[2]
        self._name = f"{module}.{kernel.__name__}.{sys.implementation.cache_tag}"

    def load(self, key: Any) -> Any:
        """Return the stored code, or None."""
        try:
            content = self._path(key).read_bytes()
        except OSError:
            return None
        checksum = content[:_CHECKSUM_BYTES]
        code = content[_CHECKSUM_BYTES:]
        if checksum == hashlib.sha256(code).digest():
            return pickle.loads(code)
        note_once(f"A compiled kernel in {self._folder} is damaged, so it is compiled again.")
        return None

    def save(self, key: Any, compiled: Any) -> None:
        """Store the code atomically, and remove the files that it outdates."""
        code = self._dumps(compiled)
        path = self._path(key)
        current = f"{self._name}.{self._version}."
        unfinished = self._folder / (current + uuid.uuid4().hex[:16])
        try:
            unfinished.write_bytes(hashlib.sha256(code).digest() + code)
            os.replace(unfinished, path)
        finally:
            unfinished.unlink(missing_ok=True)
        for file in self._files():
            has_same_key = file.name.startswith(self._stem(key))
            if not file.name.startswith(current) or (has_same_key and file != path):
                _remove(file)

    def flush(self) -> None:
        """Remove all the kernel's files."""
        for file in self._files():
            _remove(file)

    @cached_property
    def _version(self) -> str:
        # This is computed at the first call, when everything that the kernel names has been defined.
        compiler = [source_hash(_FOLDER / name) for name in ("jit.py", "pipeline.py")]
        versions = [library.__version__ for library in (numba, llvmlite, np)]
        return fingerprint(self._kernel, compiler, versions)

    def _files(self) -> list[Path]:
        return list(self._folder.glob(f"{self._name}.*"))

    def _stem(self, key: Any) -> str:
        return f"{self._name}.{self._version}.{fingerprint(_key_as_text(key), _code_options())}"

    def _path(self, key: Any) -> Path:
        return self._folder / f"{self._stem(key)}.{fingerprint(list(_class_members(key)))}.kernel"


@cache
def note_once(message: str) -> None:
    """Warn the user, unless this process has done so already."""
    logging.getLogger("decbench").warning(message)


def note_not_kept(reason: object) -> None:
    """Warn that the cache cannot be written."""
    note_once(
        f"The compiled kernels cannot be kept ({reason}), so every run compiles them again. "
        "Set NUMBA_CACHE_DIR to a folder that you can write to."
    )


def _remove(file: Path) -> None:
    with suppress(OSError):
        file.unlink()


def _code_options() -> list[str]:
    return [str(getattr(numba.config, name, None)) for name in _CODE_OPTIONS]


def _key_as_text(key: Any) -> Any:
    """The key, with the module of each named tuple, which Numba's names of types leave out."""
    if not isinstance(key, tuple | numba.types.BaseTuple):
        return str(key)
    return str(getattr(key, "instance_class", "")), [_key_as_text(part) for part in key]


def _class_members(key: Any) -> Iterator[Any]:
    """The fields' names and the compiled methods of all the named tuples in a key."""
    if isinstance(key, numba.types.BaseNamedTuple):
        yield key.fields
        yield from (member for member in vars(key.instance_class).values() if hasattr(member, "py_func"))
    if isinstance(key, tuple | numba.types.BaseTuple):
        for part in key:
            yield from _class_members(part)


def fingerprint(*values: Any) -> str:
    """Return a hash of the values, and of every function and constant that they reach, in any file."""
    functions: list[Any] = []
    parts = [_describe(values, functions)]
    seen = set()
    for function in functions:  # The list grows meanwhile.
        if function not in seen:
            seen.add(function)
            digest, callees = _function_digest(function)
            parts.append(digest)
            functions += callees
    return _digest("\n".join(parts).encode())


@cache
def package_fingerprint() -> str:
    """Return a hash of the whole package's source, and of Numba's settings."""
    return fingerprint([source_hash(file) for file in sorted(_FOLDER.parent.rglob("*.py"))], _code_options())


@cache
def source_hash(file: str | Path) -> str:
    """Return a hash of a file's bytes, or "" if there is no such file."""
    return _digest(Path(file).read_bytes()) if Path(file).is_file() else ""


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _describe(value: Any, functions: list[Any]) -> str:
    """A text that changes whenever the value does. A function is only named, and is appended to `functions`."""
    if isinstance(value, int | float | complex | str | bytes | np.generic):
        return repr(value)
    if isinstance(value, dict):
        value = list(value.items())
    if isinstance(value, set | frozenset):
        value = sorted(value, key=repr)
    if isinstance(value, tuple | list):
        items = ", ".join([_describe(item, functions) for item in value])
        return f"{getattr(value, '_fields', '')}({items})"
    if isinstance(value, np.ndarray):
        return f"{value.dtype} {value.shape} {_digest(value.tobytes())}"
    if not callable(value):
        return str(type(value))
    function = inspect.unwrap(value)
    if inspect.isfunction(function) and not _is_library(function.__module__):
        functions.append(value)
        return f"{function.__module__}.{function.__qualname__}"
    return " ".join(str(getattr(value, name, "")) for name in ("__module__", "__name__", "_fields"))


@cache
def _function_digest(decorated: Any) -> tuple[str, list[Any]]:
    """The hash of one function without its callees, and those callees."""
    function = inspect.unwrap(decorated)
    # A function without options is an intrinsic or an overload, and its file may register more code.
    options = getattr(decorated, "targetoptions", None) or source_hash(function.__code__.co_filename)
    closure = [cell.cell_contents for cell in function.__closure__ or ()]
    callees: list[Any] = []
    text = _describe([options, closure, function.__defaults__, _code_parts(function.__code__, function)], callees)
    return _digest(text.encode()), callees


def _code_parts(code: CodeType, function: Any) -> list[Any]:
    """The instructions and what they refer to. Comments, docstrings and line numbers do not count."""
    parts: list[Any] = [_digest(code.co_code), " ".join(code.co_names), " ".join(code.co_varnames)]
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            parts.append(_code_parts(constant, function))
        else:
            parts.append(None if constant == function.__doc__ else constant)
    # A name may be a global, or an attribute of a module that the code names.
    namespaces = [function.__globals__]
    for namespace in namespaces:  # The list grows meanwhile.
        for value in (namespace[name] for name in code.co_names if name in namespace):
            if not isinstance(value, ModuleType):
                parts.append(value)
            elif not _is_library(value.__name__) and not any(vars(value) is known for known in namespaces):
                namespaces.append(vars(value))
    return parts


def _is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES

"""FILE.py:NAME, the way in which a user names a solver or a problem of their own."""

import ast
import hashlib
import inspect
import os
import re
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

from decbench.util import sending
from decbench.util.errors import InputError, suggest
from decbench.util.fingerprint import Fingerprint, fingerprint
from decbench.util.source_folder import SourceFolder, Sources, read_folder
from decbench.util.user_code import FileHashes, describe_error, file_hash, noting_files_read


@dataclass(frozen=True, eq=False)
class PluginFile:
    """A user's Python file. It can be sent to a worker that cannot see the file.

    `sources` holds the file and those that it imports from its folder, and `imported` the names of all that these
    import. `files_read` holds the files that its code has read under `running`.
    """

    folder: SourceFolder
    name: str
    sources: Sources
    imported: set[str]
    files_read: FileHashes = field(default_factory=dict)

    @classmethod
    def read(cls, path: Path) -> "PluginFile":
        """Read a file and its helpers, without running them."""
        if path.is_symlink():  # Python looks for the helpers beside the real file.
            path = path.resolve()
        folder, sources, imported = read_folder(path)
        return cls(folder, path.name, sources, imported)

    @property
    def digest(self) -> str:
        """A hash of the sources, and of the data and of the user's other modules that they need. It runs the file."""
        return _sha256(repr(sorted(self.sources.items())) + "".join(self._outside_hashes()))

    def load(self) -> ModuleType:
        """Return the file's module. It is run once per process, and again after an edit."""
        try:
            with redirect_stdout(sys.stderr):
                return self.folder.import_file(self.name)
        except (Exception, SystemExit) as error:
            frames = traceback.extract_tb(error.__traceback__)
            lines = [frame.lineno for frame in frames if os.path.basename(frame.filename) == self.name]
            where = f"{self.name}, line {lines[-1]}" if lines else self.name
            raise InputError(f"{where}: {type(error).__name__}: {error}") from error

    @contextmanager
    def running(self) -> Iterator[None]:
        """Set the scene for calls of the file's code. What it prints goes to stderr, and what it reads is noted."""
        self.load()
        with self.folder.running(), redirect_stdout(sys.stderr), noting_files_read(self.files_read):
            yield

    def member(self, name: str, base: type | tuple[type, ...]) -> Any:
        """Return what the file calls `name`, or for NAME:ARGUMENTS the result of calling that.

        If the file has no such name, the error offers its functions and its subclasses of `base`.
        """
        members = vars(self.load())
        name, is_called, arguments = name.partition(":")
        if name in members:
            return construct(members[name], f"{self.name}:{name}", arguments) if is_called else members[name]
        classes = {key: kind for key, kind in members.items() if isinstance(kind, type) and issubclass(kind, base)}
        known = [key for key, kind in classes.items() if not inspect.isabstract(kind)]
        known += [key for key, own in members.items() if inspect.isfunction(own) and own.__globals__ is members]
        fault = f"has no class '{name:.80}', nor such a function" if name else "needs a class, as in FILE.py:CLASS"
        hint = suggest(name, known)
        if known and not hint:
            hint = f" It has {', '.join(known)}."
        raise InputError(f"{self.name} {fault}.{hint}")

    def fingerprint(self, made: Any, call: str) -> Fingerprint:
        """Return the fingerprint of an object that was made from `member(call)`."""
        state = fingerprint(made)
        if state.doubt:
            return state
        of_sources = _sha256(f"{self.digest}:{call}")
        data = "".join(sorted(self.files_read.values()))
        return Fingerprint(_sha256(of_sources + state.digest + data), None, None if data else of_sources)

    def rebuild_if_unpicklable(self, made: Any, call: str) -> None:
        """If an object that was made from `member(call)` cannot be copied, let each run make its own."""
        sending.rebuild_if_unpicklable(made, partial(self._make, call), f"{self.name}:{call.removesuffix(':')}")

    def _make(self, call: str) -> Any:
        with self.running():
            found = self.member(call, object)
            return construct(found, f"{self.name}:{call}") if isinstance(found, type) else found

    def _outside_hashes(self) -> list[str]:
        """The hashes of the files that the import read, and of the user's modules from elsewhere on the path."""
        names = self.imported | {self.load().__name__}
        hashes = {value for name in names for value in self.folder.import_files.get(name, {}).values()}
        with self.folder.active():
            modules = [sys.modules[name] for name in names if sys.modules.get(name)]
            hashes |= {str(file_hash(inspect.getfile(module))) for module in sending.imported_by_caller(modules)}
        return sorted(hashes)


def construct(maker: Any, label: str, arguments: str = "") -> Any:
    """Call a user's class or function with arguments such as "cards=8,mode=hard"."""
    given = keyword_arguments(arguments, label)
    try:
        signature = inspect.signature(maker)
    except (TypeError, ValueError):
        raise InputError(f"{label} is not a class or a function, so it takes no arguments.") from None
    try:
        signature.bind(**given)
    except TypeError as error:
        known = list(signature.parameters)
        hint = "".join(suggest(key, known) for key in given if key not in known)
        usage = f"Write its arguments as in {label}:{'=...,'.join(known)}=..." if known else "It takes no arguments."
        means = "with these" if given else "without"
        raise InputError(f"{label} cannot be made {means} arguments: {error}.{hint} {usage}") from None
    try:
        with redirect_stdout(sys.stderr):
            return maker(**given)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{label} cannot be made: {describe_error(error)}") from error


def keyword_arguments(text: str, label: str) -> dict[str, Any]:
    """Read arguments such as "cards=8,mode=hard". `label` names what takes them."""
    given: dict[str, Any] = {}
    for item in filter(None, re.split(r",(?=\s*\w+\s*=)", text.strip().removesuffix(","))):
        key, _, value = (part.strip() for part in item.partition("="))
        if not (key.isidentifier() and value):
            raise InputError(f"Write the arguments of {label} as NAME=VALUE,NAME=VALUE, not '{item:.80}'.")
        if key in given:
            raise InputError(f"The argument '{key}' of {label} is given twice.")
        given[key] = _literal(value)
    return given


def _literal(text: str) -> Any:
    """A Python literal, true, false or none, and otherwise the text itself."""
    if text.lower() in ("true", "false", "none"):
        return ast.literal_eval(text.title())
    if re.fullmatch(r"[0-9]{1,100}", text):  # Python refuses a leading zero.
        return int(text)
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        return text


def _sha256(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def subclass_of(base: type, kind: Any, name: str) -> Any:
    """Return `kind`, if it is a subclass of `base` that defines all it must."""
    if not (isinstance(kind, type) and issubclass(kind, base)):
        raise InputError(f"{name} is not a subclass of decbench.{base.__name__}.")
    if inspect.isabstract(kind):
        raise InputError(f"{name} must define {' and '.join(sorted(vars(kind)['__abstractmethods__']))}.")
    return kind

"""Telling a user's code from that of libraries, and finding out which data files it reads."""

import hashlib
import os
import sys
import sysconfig
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from importlib.util import source_from_cache
from pathlib import Path
from types import ModuleType
from typing import Any

# The SHA-256 hash of each file, by its absolute path.
FileHashes = dict[str, str]

_LIBRARY_FOLDERS = ("<frozen", sysconfig.get_path("stdlib") + os.sep, str(Path(__file__).parents[1]) + os.sep)
_PACKAGE_FOLDERS = (f"{os.sep}site-packages{os.sep}", f"{os.sep}dist-packages{os.sep}")
_SYSTEM_FOLDERS = ("/proc/", "/sys/", "/dev/", "/etc/", "/usr/lib/", "/usr/share/")
# These read caches, results and sources for tracebacks, and none of that is data of the user's code that called them.
_OWN_READERS = ("numba", "linecache", "matplotlib.font_manager", "decbench.compiled", "decbench.experiments", __name__)


def is_library_file(path: str) -> bool:
    """Whether a file or folder belongs to Python, to an installed package or to decbench."""
    path = os.path.join(path, "")
    return path.startswith(_LIBRARY_FOLDERS) or any(name in path for name in _PACKAGE_FOLDERS)


def is_library_module(module: ModuleType | None) -> bool:
    """Whether a module belongs to Python, to an installed package or to decbench."""
    members = getattr(module, "__dict__", {})
    if members.get("__name__", "__main__") == "__main__":
        return False
    location = members.get("__file__") or next(iter(members.get("__path__", ())), None)
    if location is None:  # It is built into Python, or was made by a program.
        return members.get("__spec__") is not None
    return is_library_file(location)


def describe_error(error: BaseException) -> str:
    """Return the exception as text, with the last place in the user's own code that it passed."""
    own_frames = [frame for frame in traceback.extract_tb(error.__traceback__) if not is_library_file(frame.filename)]
    text = f"{type(error).__name__}: {error}"
    if own_frames:
        text += f" ({Path(own_frames[-1].filename).name}, line {own_frames[-1].lineno})"
    return text


def file_hash(path: str | Path) -> str | None:
    """Return the SHA-256 hash of a file, or None if it cannot be read."""
    try:
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None


@contextmanager
def noting_files_read(hashes: FileHashes) -> Iterator[None]:
    """Add to `hashes` the files that a user's code reads during the block, in any thread.

    A file that the block also writes is scratch space, and is left out. Files that native code opens are not seen.
    """
    _install_audit_hook()
    opened = _OpenedFiles()
    _watchers.append(opened)
    try:
        yield
    finally:
        _watchers.remove(opened)
        # The files are hashed only now, so that it costs a solver none of its time.
        for path, modified in opened.read.items():
            if path not in opened.written and (content_hash := file_hash(path)):
                hashes[path] = content_hash if os.stat(path).st_mtime_ns == modified else "changed while in use"


@dataclass(eq=False)
class _OpenedFiles:
    read: dict[str, int] = field(default_factory=dict)  # with the time of each one's last change
    written: set[str] = field(default_factory=set)


_watchers: list[_OpenedFiles] = []


@cache
def _install_audit_hook() -> None:
    sys.addaudithook(_on_audit_event)


def _on_audit_event(event: str, arguments: tuple[Any, ...]) -> None:
    if event == "open" and _watchers and not isinstance(arguments[0], int):
        # An exception would make the user's own call fail.
        with suppress(OSError, ValueError):
            _note_opened(os.path.abspath(os.fsdecode(arguments[0])), flags=arguments[2])


def _note_opened(path: str, flags: int) -> None:
    if is_library_file(path) or path.startswith(_SYSTEM_FOLDERS):
        return
    if flags & (os.O_WRONLY | os.O_RDWR):
        for opened in _watchers:
            opened.written.add(path)
        return
    if path.endswith(".pyc"):
        path = source_from_cache(path)
    if os.path.isfile(path) and _is_called_by_user():
        for opened in _watchers:
            opened.read.setdefault(path, os.stat(path).st_mtime_ns)


def _is_called_by_user() -> bool:
    caller_of_open = sys._getframe(3)
    for frame, _ in traceback.walk_stack(caller_of_open):
        if not is_library_file(frame.f_code.co_filename):
            return True
        if frame.f_globals.get("__name__", "").startswith(_OWN_READERS):
            return False
    return False

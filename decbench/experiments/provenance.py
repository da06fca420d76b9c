"""What a result says about where it was made: the versions and the machine, but none of its paths."""

import math
import os
import platform
import re
import socket
from contextlib import suppress
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

from decbench import __version__

# The folders of an absolute path: those without spaces or between quotes, and those that may have spaces.
_ROOT = r"(?<![\w./)\]|])(?:/|[A-Za-z]:[\\/])"
_FOLDERS = re.compile(rf"""(?<=['"]){_ROOT}[^'"\n]*[\\/](?=[^'"\n]*['"])|{_ROOT}(?:[^\s/\\'"]+[\\/]+)+""")
_SPACED_FOLDERS = re.compile(rf"{_ROOT}(?:[^\n/\\]*[^\s/\\'\"(][\\/])+")


@cache
def versions() -> dict[str, str]:
    """Return the versions of decbench, Python and the numerical libraries."""
    libraries = {name: import_module(name).__version__ for name in ("numpy", "scipy", "numba")}
    return {"decbench": __version__, "python": platform.python_version(), **libraries}


@cache
def machine() -> dict[str, Any]:
    """Return what decides whether two runs' times can be compared."""
    system = f"{platform.system()} {platform.release()}"
    return {"host": socket.gethostname(), "cpu": _cpu(), "cores": os.cpu_count(), "system": system}


def _cpu() -> str:
    with suppress(OSError), open("/proc/cpuinfo", encoding="utf-8", errors="replace") as lines:
        for line in lines:
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def shareable(value: Any) -> Any:
    """Return a solver's errors or details as strict JSON values, with each absolute path cut to its last name."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {shareable(str(key)): shareable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [shareable(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, int):
        return value
    return _FOLDERS.sub("", _SPACED_FOLDERS.sub(_without_existing_folder, str(value)))


def _without_existing_folder(match: re.Match[str]) -> str:
    """Replace the longest start of the match that is a folder. Only the disk can tell if a space is part of a name."""
    text = match[0]
    ends = [separator.end() for separator in re.finditer(r"[\\/]", text)]
    for end in reversed(ends[1:]):
        if os.path.isdir(text[:end]):
            return "/folder/" + text[end:]
    return text

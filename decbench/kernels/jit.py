"""The decorator that compiles and caches every kernel."""

import hashlib
import logging
import sys
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, overload

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

# Everything but the licence to assume that no value is NaN or infinite.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}


@overload
def kernel(function: Function, /) -> Function: ...
@overload
def kernel(**options: Any) -> Callable[[Function], Function]: ...
def kernel(function: Any = None, /, **options: Any) -> Any:
    """Compile a function with Numba, cached on disk and without the GIL. Options go to `numba.njit`."""
    if function is None:
        return partial(kernel, **options)
    # Numba's cache notices a change only in the function's own file. It names the cache after the function,
    # so a name that holds a hash of the whole folder lets kernels call each other across files.
    function.__qualname__ += "_" + _fingerprint(Path(function.__code__.co_filename).parent)
    options = {"nogil": True, "error_model": "numpy", "fastmath": _FAST_MATH, **options}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder can hold the cache
        return numba.njit(**options)(function)


@cache
def _fingerprint(folder: Path) -> str:
    sources = b"".join(path.read_bytes() for path in sorted(folder.glob("*.py")))
    return hashlib.sha256(sources + sys.version.encode()).hexdigest()[:10]


class _CompileNotice(event.Listener):
    """Tells the user, once, why a first run is slow. Numba does not fire this event for cached code."""

    told = False

    def on_start(self, compilation: Any) -> None:
        if not self.told and compilation.data["dispatcher"].py_func.__module__.startswith("decbench."):
            self.told = True
            logging.getLogger("decbench").info("Compiling the kernels. This happens once; later runs start at once.")

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())

"""The uses of Numba's private names. Each is checked first, and there is a slower way without it."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numba
from llvmlite import binding

from decbench.compiled.cache import KernelFiles, note_not_kept

# A mistake in linking or loading would crash, not raise, so those short cuts are taken only where they were tested.
_LAST_TESTED_VERSION = (0, 68)


def private_options(**options: Any) -> dict[str, Any]:
    """Return those of the options of `numba.njit` that this Numba has."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


def use_own_files(kernel: Any) -> bool:
    """Let a kernel with Numba's cache keep its code in `KernelFiles`, and return whether that was possible."""
    try:
        from numba.core.serialize import dumps

        numba_cache = kernel._cache
        load = numba_cache.load_overload
        save = numba_cache.save_overload
        files = numba_cache._cache_file
    except (ImportError, AttributeError):
        return False
    if not (hasattr(files, "load") and hasattr(files, "save")):
        return False
    if _is_tested_version() and hasattr(numba_cache, "_load_overload"):
        load = partial(_load_without_the_compiler, numba_cache._load_overload)
    numba_cache._cache_file = KernelFiles(kernel, kernel.stats.cache_path, dumps)
    numba_cache.load_overload = _noting_failure(load)
    numba_cache.save_overload = _noting_failure(save)
    return True


def _load_without_the_compiler(load: Callable[..., Any], signature: Any, context: Any) -> Any:
    """Numba would first import all of its compiler, and SciPy's BLAS. Compiled code needs only the C runtime."""
    _register_runtime()
    return load(signature, context)


@cache
def _register_runtime() -> None:
    from numba.core.runtime import _nrt_python

    for name, address in _nrt_python.c_helpers.items():
        binding.add_symbol(name if name.startswith("_") else f"NRT_{name}", address)


def _noting_failure(access: Callable[..., Any]) -> Callable[..., Any]:
    """A run does not need its cache, so a failure to read or write it becomes a note."""

    def attempt(*arguments: Any) -> Any:
        try:
            return access(*arguments)
        except Exception as error:
            note_not_kept(getattr(error, "strerror", None) or repr(error))
            return None

    return attempt


def pipeline_options() -> dict[str, Any]:
    """Return the option of `numba.njit` that selects the pipeline of `pipeline.py`, wherever that works."""
    if not _is_tested_version():
        return {}
    try:
        from numba.core.compiler import Compiler

        from decbench.compiled.pipeline import LeanCompiler, SeparateCompiler
    except (ImportError, AttributeError):
        return {}

    def make_compiler(*arguments: Any) -> Any:
        pipeline = next(filter(works, (LeanCompiler, SeparateCompiler)), Compiler)
        return pipeline(*arguments)

    return {"pipeline_class": make_compiler}


@cache
def works(pipeline: type) -> bool:
    """Return whether a small function that is compiled with this pipeline gives the right result."""
    try:
        njit = partial(numba.njit, pipeline_class=pipeline, **private_options(no_cfunc_wrapper=True))
        callee = njit(lambda sample: sample.left * sample.right, **private_options(no_cpython_wrapper=True))
        caller = njit(lambda sample: callee(sample))
        return bool(caller(_Sample(4, 10.5)) == 42)
    except Exception:
        return False


class _Sample(NamedTuple):
    left: int
    right: float


def _is_tested_version() -> bool:
    return tuple(numba.version_info.short) <= _LAST_TESTED_VERSION

"""The decorators that compile and cache the kernels."""

import logging
from collections.abc import Callable
from functools import cache, cached_property, partial, update_wrapper
from pathlib import Path
from typing import Any, TypeVar, cast, overload

import numba
from numba.core import event
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, typeof_impl

from decbench.compiled.cache import code_options, note_not_kept
from decbench.compiled.fingerprint import fingerprint, source_hash
from decbench.compiled.internals import pipeline_options, private_options, use_own_files
from decbench.util.clock import off_the_clock
from decbench.util.collection import collection_paused

Function = TypeVar("Function", bound=Callable[..., Any])

# All of LLVM's fast-math flags, except those that assume that no value is NaN or infinite.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": _FAST_MATH}
_OPTIONS |= private_options(no_cfunc_wrapper=True) | pipeline_options()
# Without Numba's runtime there is no reference counting, and code that would allocate does not compile.
_NO_RUNTIME = private_options(_nrt=False)
_INNER_OPTIONS = {**_OPTIONS, **_NO_RUNTIME, **private_options(no_cpython_wrapper=True)}


@overload
def kernel(function: Function, /) -> Function: ...
@overload
def kernel(**options: Any) -> Callable[[Function], Function]: ...
def kernel(function: Any = None, /, **options: Any) -> Any:
    """Compile a function with Numba, cached on disk and without the GIL. Options go to `numba.njit`."""
    if function is None:
        return partial(kernel, **options)
    # Left unset, forceinline and the runtime would be inherited from the caller.
    compiler = partial(numba.njit, **{**_OPTIONS, "forceinline": False, **private_options(_nrt=True), **options})
    compiled = _cached(compiler, function)
    compiled.compile = _untimed(compiled.compile)
    return compiled


def _cached(compiler: Callable[..., Any], function: Any) -> Any:
    try:
        compiled = compiler(cache=True)(function)
    except RuntimeError:
        _NOTICE.no_folder = True
        return compiler()(function)
    if use_own_files(compiled):
        return compiled
    # Numba's own files are named after the function, so a hash in its name makes them notice any change.
    function.__qualname__ += "_" + fingerprint(_package_hash(), code_options())
    return compiler(cache=True)(function)


def _untimed(compile_or_load: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def untimed(signature: Any) -> Any:
        with off_the_clock(), collection_paused():
            return compile_or_load(signature)

    return untimed


def entry(function: Function) -> Function:
    """A kernel that cannot allocate. It counts no references, so it compiles and runs faster."""
    return kernel(**_NO_RUNTIME)(function)


class _Inner:
    """Becomes a Numba function only when a caller is compiled, which keeps imports fast. Python runs it uncompiled."""

    def __init__(self, function: Any, forceinline: bool) -> None:
        update_wrapper(self, function)
        self.py_func, self.targetoptions = function, {"forceinline": forceinline}

    def __call__(self, *arguments: Any) -> Any:
        return self.py_func(*arguments)

    @cached_property
    def dispatcher(self) -> Any:
        return numba.njit(**self.targetoptions, **_INNER_OPTIONS)(self.py_func)


typeof_impl.register(_Inner, lambda function, _: numba.typeof(function.dispatcher))


def inner(function: Function) -> Function:
    """A function that only kernels call, and that cannot allocate. It is cached as part of its callers."""
    return cast(Function, _Inner(function, forceinline=False))


def inline(function: Function) -> Function:
    """An `inner` function that is always inlined, because a call would cost as much as its work."""
    return cast(Function, _Inner(function, forceinline=True))


def by_type(implementations: dict[type, Any]) -> Callable[..., Any]:
    """A function for kernels that calls the implementation for its first argument's class, chosen at compile time."""

    def dispatch(first: Any, *rest: Any) -> Any:
        raise TypeError(f"Only compiled code can choose among {list(implementations)}.")

    def chosen(argument_types: Any) -> Any:
        return numba.typeof(implementations[argument_types[0].instance_class])

    class Typing(AbstractTemplate):
        key = dispatch

        def generic(self, argument_types: Any, keywords: Any) -> Any:
            return chosen(argument_types).get_call_type(self.context, argument_types, keywords)

    infer_global(dispatch, numba.types.Function(Typing))

    @lower_builtin(dispatch, numba.types.VarArg(numba.types.Any))
    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.get_function(chosen(signature.args), signature)(builder, arguments)

    return dispatch


@cache
def _package_hash() -> str:
    return fingerprint([source_hash(file) for file in sorted(Path(__file__).parents[1].rglob("*.py"))])


class _CompileNotice(event.Listener):
    """Tells the user, once, why a first run is slow. Numba does not fire this event for cached code."""

    shown = False
    no_folder = False  # whether some kernel has no folder for its files

    def on_start(self, compilation: Any) -> None:
        if not self.shown and compilation.data["dispatcher"].py_func.__module__.startswith("decbench."):
            self.shown = True
            if self.no_folder:
                note_not_kept("no folder for them can be written to")
            else:
                message = "Compiling the kernels for this kind of run. That is done only once."
                logging.getLogger("decbench").info(message)

    def on_end(self, compilation: Any) -> None:
        pass


_NOTICE = _CompileNotice()
event.register("numba:compile", _NOTICE)

"""The decorators that compile and cache the kernels.

Python calls a `kernel` or an `entry`. Only compiled code calls an `inner` or an `inline` function.
"""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial, update_wrapper
from typing import Any, TypeVar, cast, overload

import numba
import numpy as np
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, typeof_impl

from decbench.compiled.cache import note_not_kept, note_once, package_fingerprint
from decbench.compiled.internals import pipeline_options, private_options, use_own_files
from decbench.util.background import exit_if_halted
from decbench.util.clock import off_the_clock
from decbench.util.collection import collection_paused

Function = TypeVar("Function", bound=Callable[..., Any])

# All of LLVM's fast-math flags, except those that assume that no value is NaN or infinite.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": _FAST_MATH,
    **private_options(no_cfunc_wrapper=True),
    **pipeline_options(),
}
# Without Numba's runtime there is no reference counting, and code that would allocate does not compile.
_NO_RUNTIME = private_options(_nrt=False)
# Left unset, forceinline and the runtime would be inherited from the caller.
_KERNEL_OPTIONS = {**_OPTIONS, "forceinline": False, **private_options(_nrt=True)}
_INNER_OPTIONS = {**_OPTIONS, **_NO_RUNTIME, **private_options(no_cpython_wrapper=True)}

# For a literal 0 as an argument, Numba would compile a function a second time.
ZERO: Any = np.int64(0)

_JIT_DISABLED = numba.config.DISABLE_JIT


@overload
def kernel(function: Function, /) -> Function: ...
@overload
def kernel(**options: Any) -> Callable[[Function], Function]: ...
def kernel(function: Any = None, /, **options: Any) -> Any:
    """Compile a function with Numba, cached on disk and without the GIL. Options go to `numba.njit`."""
    if function is None:
        return partial(kernel, **options)
    with _jit_enabled():
        dispatcher = _cached_dispatcher(function, _KERNEL_OPTIONS | options)
    compile_or_load = dispatcher.compile

    def compile_off_the_clock(signature: Any) -> Any:
        with off_the_clock(), collection_paused(), _jit_enabled():
            return compile_or_load(signature)

    dispatcher.compile = compile_off_the_clock
    return dispatcher


def entry(function: Function) -> Function:
    """A kernel that cannot allocate. It counts no references, so it compiles and runs faster."""
    return kernel(**_NO_RUNTIME)(function)


def inner(function: Function) -> Function:
    """A function that only kernels call, and that cannot allocate. It is cached as part of its callers."""
    return cast(Function, _InnerFunction(function, forceinline=False))


def inline(function: Function) -> Function:
    """An `inner` function that is always inlined, because a call would cost as much as its work."""
    return cast(Function, _InnerFunction(function, forceinline=True))


def method(name: str, default: Any = None) -> Callable[..., Any]:
    """Return the function by which kernels call a method of a named tuple, which Numba alone cannot do.

    ``method("build")(matrix, gamma)`` stands for ``matrix.build(gamma)``. The method is an `inner` or `inline` function
    in the tuple's class, and is chosen at compile time. `default` serves for a class that has none of this name.
    """

    def call(instance: Any, *arguments: Any) -> Any:
        return getattr(type(instance), name, default)(instance, *arguments)

    def function_type(argument_types: Any) -> Any:
        return numba.typeof(getattr(argument_types[0].instance_class, name, default))

    class Typing(AbstractTemplate):
        key = call

        def generic(self, argument_types: Any, keywords: Any) -> Any:
            return function_type(argument_types).get_call_type(self.context, argument_types, keywords)

    infer_global(call, numba.types.Function(Typing))

    @lower_builtin(call, numba.types.VarArg(numba.types.Any))
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.get_function(function_type(signature.args), signature)(builder, arguments)

    return call


class _InnerFunction:
    """Becomes a Numba function only when a caller is compiled, which keeps imports fast. Python runs it uncompiled."""

    def __init__(self, function: Any, forceinline: bool) -> None:
        update_wrapper(self, function)
        self.py_func = function
        self.targetoptions = {"forceinline": forceinline}

    def __call__(self, *arguments: Any) -> Any:
        return self.py_func(*arguments)

    @cached_property
    def dispatcher(self) -> Any:
        return numba.njit(**self.targetoptions, **_INNER_OPTIONS)(self.py_func)


typeof_impl.register(_InnerFunction, lambda function, _: numba.typeof(function.dispatcher))


def _cached_dispatcher(function: Any, options: dict[str, Any]) -> Any:
    try:
        dispatcher = numba.njit(function, cache=True, **options)
    except RuntimeError:
        _NOTICE.lacks_folder = True
        return numba.njit(function, **options)
    if use_own_files(dispatcher):
        return dispatcher
    # Numba's own files are named after the function, so a hash in its name makes them notice any change.
    function.__qualname__ += "_" + package_fingerprint()
    return numba.njit(function, cache=True, **options)


@contextmanager
def _jit_enabled() -> Iterator[None]:
    """Suspend NUMBA_DISABLE_JIT. It serves to debug the user's code, but the kernels have no form in plain Python."""
    if not _JIT_DISABLED:
        yield
        return
    note_once("NUMBA_DISABLE_JIT applies only to your own code, since decbench's kernels cannot run uncompiled.")
    with global_compiler_lock:
        before = numba.config.DISABLE_JIT
        numba.config.DISABLE_JIT = False
        try:
            yield
        finally:
            numba.config.DISABLE_JIT = before


class _CompileNotice(event.Listener):
    """Tells the user, once, why a first run is slow. Numba does not fire this event for cached code."""

    shown = False
    lacks_folder = False  # whether some kernel has no folder for its files

    def on_start(self, compilation: Any) -> None:
        module = compilation.data["dispatcher"].py_func.__module__  # It is None for a function made by `exec`.
        if self.shown or not str(module).startswith("decbench."):
            return
        self.shown = True
        if self.lacks_folder:
            note_not_kept("no folder for them can be written to")
        else:
            logging.getLogger("decbench").info("Compiling the kernels for this kind of run. That is done only once.")

    def on_end(self, compilation: Any) -> None:
        pass


class _Interrupter(event.Listener):
    """Ends a compilation in a thread that has been halted, at the start of Numba's next compiler pass.

    An exception is safe there, as passes raise their own. At an arbitrary point it could corrupt the compiler's state.
    """

    def on_start(self, compiler_pass: Any) -> None:
        exit_if_halted()

    def on_end(self, compiler_pass: Any) -> None:
        pass


_NOTICE = _CompileNotice()
event.register("numba:compile", _NOTICE)
event.register("numba:run_pass", _Interrupter())

"""What the kernels need from the machine: aligned memory, a clock, data shared by threads, and no denormals."""

import ctypes
import platform
import time
from contextlib import suppress
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


@ctypes.CFUNCTYPE(ctypes.c_int, ctypes.POINTER(ctypes.c_int64))
def _python_clock(target: Any) -> int:
    target[0] = time.perf_counter_ns()
    return 0


def _find_clock() -> tuple[Any, int | None]:
    """A C function that writes the time, and the number of the clock if it is POSIX's."""
    with suppress(AttributeError):  # from Python 3.13
        return ctypes.pythonapi.PyTime_PerfCounterRaw, None
    with suppress(AttributeError, OSError, TypeError):
        return ctypes.CDLL(None).clock_gettime, getattr(time, "CLOCK_UPTIME_RAW", time.CLOCK_MONOTONIC)
    return _python_clock, None  # This takes the GIL, and about a microsecond.


# Calling the clock by a registered name, not by its address, keeps the kernels cacheable.
_CLOCK, _POSIX_CLOCK = _find_clock()
binding.add_symbol("decbench_clock", ctypes.cast(_CLOCK, ctypes.c_void_p).value)

# Only x86 is slow on denormals. These bits of its MXCSR register read them as zero and flush them to zero.
_HAS_MXCSR = platform.machine().lower() in ("x86_64", "amd64")
_DENORMALS_AS_ZERO = 0x8040
_INT32 = ir.IntType(32)
_INT64 = ir.IntType(64)


def buffer(size: int) -> np.ndarray:
    """Return zeros that start on a cache line, so that no vector load spans two."""
    padded = np.zeros(size + 8)
    first = -padded.ctypes.data % 64 // 8
    return padded[first : first + size]


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


@intrinsic
def nanoseconds(typer: Any) -> Any:
    """The time on a monotonic clock."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        timespec = cgutils.alloca_once(builder, _INT64, size=2)
        if _POSIX_CLOCK is None:
            _call(builder, "decbench_clock", _INT32, timespec)
            return builder.load(timespec)
        _call(builder, "decbench_clock", _INT32, _INT32(_POSIX_CLOCK), timespec)
        seconds = builder.load(timespec)
        fraction = builder.load(builder.gep(timespec, [_INT32(1)]))
        return builder.add(builder.mul(seconds, _INT64(10**9)), fraction)

    return types.int64(), generate


@intrinsic
def is_set(typer: Any, flag: Any) -> Any:
    """Whether flag[0] is non-zero. The load is atomic, so it cannot be moved out of a loop."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = context.make_array(flag)(context, builder, arguments[0]).data
        value = builder.load_atomic(address, "monotonic", 1)
        return builder.icmp_unsigned("!=", value, value.type(0))

    return types.boolean(flag), generate


@intrinsic
def add_atomically(typer: Any, counter: Any, amount: Any) -> Any:
    """Add to counter[0], which threads share, and return what it was."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = context.make_array(counter)(context, builder, arguments[0]).data
        return builder.atomic_rmw("add", address, arguments[1], "seq_cst")

    return types.int64(counter, types.int64), generate


@intrinsic
def exchange_thread_count(typer: Any, count: Any) -> Any:
    """Do `numba.set_num_threads`, and return the count before. Numba's own call would keep a kernel from the cache."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        before = _call(builder, "get_num_threads", _INT32)
        _call(builder, "set_num_threads", ir.VoidType(), arguments[0])
        return before

    return types.int32(types.int32), generate


def _exchange_mode(builder: Any, instruction: str, mode: Any) -> Any:
    slot = cgutils.alloca_once_value(builder, mode)
    if _HAS_MXCSR:
        _call(builder, f"llvm.x86.sse.{instruction}", ir.VoidType(), builder.bitcast(slot, cgutils.voidptr_t))
    return builder.load(slot)


@intrinsic
def drop_denormals(typer: Any) -> Any:
    """Treat numbers below 1e-308 as zero in this thread. Returns the mode to give to `restore_mode`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        mode = _exchange_mode(builder, "stmxcsr", _INT32(0))
        _exchange_mode(builder, "ldmxcsr", builder.or_(mode, _INT32(_DENORMALS_AS_ZERO)))
        return mode

    return types.int32(), generate


@intrinsic
def restore_mode(typer: Any, mode: Any) -> Any:
    """Undo `drop_denormals`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _exchange_mode(builder, "ldmxcsr", arguments[0])

    return types.int32(types.int32), generate

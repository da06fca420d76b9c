"""The time that this process has spent compiling or loading code, which neither `time_s` nor a time limit counts.

Only the package's own kernels are excluded. A user's solver compiles its Numba functions in `warm_up`, or pays for it.
"""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from typing import Any


class _Clock:
    """Runs while any thread is compiling, so that nested or simultaneous compilations count once."""

    def __init__(self, seconds: float = 0.0) -> None:
        self._lock = threading.Lock()
        self._depth = 0
        self._finished = seconds
        self._began = 0.0

    def start(self) -> None:
        with self._lock:
            if not self._depth:
                self._began = time.perf_counter()
            self._depth += 1

    def stop(self) -> None:
        with self._lock:
            self._depth -= 1
            if not self._depth:
                self._finished += time.perf_counter() - self._began

    def seconds(self) -> float:
        with self._lock:
            return self._finished + (time.perf_counter() - self._began if self._depth else 0.0)


_clock = _Clock()


def compile_seconds() -> float:
    """The total so far, including a compilation that is under way."""
    return _clock.seconds()


def now() -> float:
    """The time in seconds, on a clock that stands still during compilation."""
    return time.perf_counter() - compile_seconds()


@contextmanager
def off_the_clock() -> Iterator[None]:
    """Count the block as compilation."""
    clock = _clock
    clock.start()
    try:
        yield
    finally:
        clock.stop()


@cache
def late_import(name: str) -> Any:
    """Import, off the clock, a module that takes long to load and that many runs never need."""
    with off_the_clock():
        return import_module(name)


def _restart_after_fork() -> None:
    """The threads that were compiling do not exist in a forked process."""
    global _clock
    _clock = _Clock(_clock._finished)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_restart_after_fork)

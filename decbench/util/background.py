"""Long work in a second thread, so that Ctrl-C and time limits can stop it.

Python handles Ctrl-C only in the main thread, between its own instructions. So the work runs in a second thread, while
the caller waits, reports progress, and sets the flag that the kernels watch. Work that ignores the flag gets a
SystemExit raised in its thread, which takes effect as soon as that thread runs Python code again.
"""

import ctypes
import logging
import math
import os
import sys
import threading
import time
import traceback
import weakref
from collections.abc import Callable
from concurrent.futures import Future, wait
from types import FrameType
from typing import TYPE_CHECKING, TypeVar

from decbench.util.user_code import is_library_file

if TYPE_CHECKING:
    from decbench.util.budget import Budget

PROGRESS_SECONDS = 0.1  # between two progress reports

_THREAD = "decbench-work"
_HALT_SECONDS = 0.15  # how long the caller waits for halted work
_POLL_SECONDS = 0.01
_REPEAT_SECONDS = 0.5  # between two exceptions, for code that catches them
# An exception at an arbitrary point of these packages could leave them unusable for the rest of the process.
_COMPILER = {"numba", "llvmlite"}
_FRAGILE = {*_COMPILER, "importlib", "logging"}

Value = TypeVar("Value")

log = logging.getLogger("decbench")

_halted: weakref.WeakSet[threading.Thread] = weakref.WeakSet()


class Work(Future[Value]):
    """The future result of `function()`, which runs in a thread that does not delay the process's exit.

    Keep a reference before calling `start`: Ctrl-C may arrive during that call, and the work must then be halted.
    """

    def __init__(self, function: Callable[[], Value]) -> None:
        super().__init__()
        self._thread = threading.Thread(target=self._run, args=(function,), name=_THREAD, daemon=True)

    def start(self) -> None:
        """Start the thread."""
        self._thread.start()

    def wait(self, seconds: float) -> bool:
        """Wait for at most `seconds`, and return whether the work has ended."""
        return bool(wait([self], seconds).done)

    def halt(self) -> None:
        """End the work, whose stop flag has been set. If it cannot end promptly, a note says why."""
        _halted.add(self._thread)
        if not self._thread.is_alive():  # It has ended, or will do nothing once it begins.
            return
        self._thread.join(2 * _POLL_SECONDS)
        if not self.done():
            threading.Thread(target=self._raise_until_ended, daemon=True).start()
            self._thread.join(_HALT_SECONDS)
        stack = [frame for frame in _stack(self._frame()) if _package(frame) not in sys.stdlib_module_names]
        if self.done() or not stack:
            return
        if is_compiling():
            log.warning("Numba cannot be interrupted at once, so the stopped work ends after this compiler pass.")
            return
        place = ""
        for frame in stack:
            if not is_library_file(frame.f_code.co_filename):
                file = os.path.basename(frame.f_code.co_filename)
                place = f" in {frame.f_code.co_name}() ({file}, line {frame.f_lineno}),"
                break
        log.warning(f"The stopped work is still{place} in a call that Python cannot interrupt. It ends with that call.")

    def _run(self, function: Callable[[], Value]) -> None:
        try:
            exit_if_halted()
            result = function()
        except BaseException as error:  # A user's code may even call sys.exit.
            self.set_exception(error)
        else:
            self.set_result(result)

    def _raise_until_ended(self) -> None:
        while self._thread.is_alive() and not self.done():
            if _is_within(_FRAGILE, self._frame()):
                time.sleep(_POLL_SECONDS)
            else:
                thread = ctypes.c_ulong(self._thread.ident or 0)
                ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, ctypes.py_object(SystemExit))
                self._thread.join(_REPEAT_SECONDS)

    def _frame(self) -> FrameType | None:
        return sys._current_frames().get(self._thread.ident or 0)


def supervised(function: Callable[["Budget"], Value], budget: "Budget | None" = None) -> Value:
    """Return `function(budget)`, and set the budget's flag for its kernels when its time is up.

    Ctrl-C sets the flag too, and halts the work before it is raised.
    """
    from decbench.util.budget import Budget  # NumPy is slow to import, and `--help` needs this module.

    budget = budget or Budget()
    if threading.current_thread() is not threading.main_thread() and budget.seconds == math.inf:
        return function(budget)
    work = Work(lambda: function(budget))
    try:
        work.start()
        while not work.wait(PROGRESS_SECONDS):
            if budget.stopped:
                budget.stop()
    except BaseException:
        budget.stop()
        work.halt()
        raise
    return work.result()


def exit_if_halted() -> None:
    """Raise SystemExit if this thread's work has been halted, unless it is importing a module or closing."""
    if threading.current_thread() in _halted and not _is_within({"importlib"}, sys._getframe()):
        raise SystemExit


def is_compiling() -> bool:
    """Whether some thread is compiling or loading a kernel. This does not import Numba."""
    return any(_package(frame) in _COMPILER for top in sys._current_frames().values() for frame in _stack(top))


def left_behind() -> bool:
    """Whether some work is still running although nobody waits for it."""
    threads = [thread for thread in threading.enumerate() if thread.name == _THREAD]
    for thread in threads:
        thread.join(2 * _POLL_SECONDS)
    return any(thread.is_alive() for thread in threads)


def _is_within(packages: set[str], top: FrameType | None) -> bool:
    """Whether a stack passes through these packages, or through a `close` method, which is allowed to finish."""
    return any(_package(frame) in packages or frame.f_code.co_name == "close" for frame in _stack(top))


def _stack(top: FrameType | None) -> list[FrameType]:
    """The frames of a thread, innermost first."""
    return [frame for frame, _ in traceback.walk_stack(top)] if top else []


def _package(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]

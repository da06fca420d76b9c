"""Safe use of Numba's pool of threads.

Its workqueue layer aborts when two Python threads enter it at once, and hangs in a forked process. GNU OpenMP ends
a forked process. So a kernel claims the pool for each parallel loop, and where it cannot, runs that loop by itself.
"""

import os
from typing import NamedTuple

import numba
import numpy as np

from decbench.compiled.cache import note_once
from decbench.compiled.jit import inline
from decbench.compiled.machine import add_atomically, exchange_thread_count

# Work of fewer processor cycles than this gains nothing from threads.
_MIN_THREADED_CYCLES = 400_000
_UNLIMITED = 2**40
# How many of this process's threads are using the pool. After a fork it is _UNLIMITED, which closes the pool.
_USERS = np.zeros(1, np.int64)


class Threads(NamedTuple):
    """A kernel's access to the pool."""

    parts: int  # the threads of a parallel loop
    users: np.ndarray
    max_users: int
    usual_count: np.ndarray  # the caller's own `numba.get_num_threads()`, kept during a claim


def useful_threads(cycles: float, threads: int) -> int:
    """Return how many of the threads should share work of about this many cycles."""
    return threads if cycles > _MIN_THREADED_CYCLES else 1


def thread_pool(wanted: int) -> Threads | None:
    """Return the pool for this many threads, or None for one."""
    parts = min(wanted, numba.config.NUMBA_NUM_THREADS)
    if parts < 2:
        return None
    if _USERS[0] >= _UNLIMITED:
        note_once("This process was forked after threads were used, so it runs on one. Start it with spawn instead.")
        return None
    usual_count = np.array([numba.get_num_threads()])  # This call starts the pool.
    max_users = 1 if numba.threading_layer() == "workqueue" else _UNLIMITED
    return Threads(parts, _USERS, max_users, usual_count)


@inline
def claim(threads: Threads) -> bool:
    """Return whether this thread may run a parallel loop. If so, it must `release` the pool afterwards."""
    if add_atomically(threads.users, 1) >= threads.max_users:
        add_atomically(threads.users, -1)
        return False
    threads.usual_count[0] = exchange_thread_count(threads.parts)
    return True


@inline
def release(threads: Threads) -> None:
    """Leave the pool, with the number of threads that the user's own parallel loops had."""
    exchange_thread_count(threads.usual_count[0])
    add_atomically(threads.users, -1)


def _close_after_fork() -> None:
    try:
        numba.threading_layer()
    except ValueError:  # The pool was never started.
        return
    _USERS[0] = _UNLIMITED


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_close_after_fork)

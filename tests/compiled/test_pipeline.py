"""Compiled code against the same functions run by Python, and what the compile clock counts."""

import sys
import threading
from typing import NamedTuple

import numba
import numpy as np

from decbench.compiled.jit import inner, kernel
from decbench.util import clock as compile_clock


class Limits(NamedTuple):
    low: int
    high: int


class Table(NamedTuple):
    values: np.ndarray
    limits: Limits
    negate: bool


# Only the package's own named tuples are passed by pointer.
Limits.__module__ = Table.__module__ = "decbench.sample"


@inner
def _sum(table):
    values, (low, high), negate = table
    total = 0.0
    for i in range(low, high):
        total += values[i]
    return -total if negate else total


def _shuffled(table, other, steps):
    """Uses tuples that are passed on, rebuilt, swapped in a loop, unpacked and returned."""
    kept, total = table.values, _sum(table)
    for step in range(steps):
        table, other = other, Table(table[0] + step, Limits(step, table.limits.high), not table.negate)
        total += _sum(table) + 2 * _sum(other)
    return total, kept, other.values


def test_named_tuples_keep_their_values_and_their_reference_counts():
    first, second = Table(np.arange(5.0), Limits(1, 4), False), Table(np.ones(5), Limits(0, 5), True)
    compiled = kernel(_shuffled)
    compiled(first, second, 1)
    references = sys.getrefcount(first.values)
    for steps in (0, 3):
        for found, expected in zip(compiled(first, second, steps), _shuffled(first, second, steps), strict=True):
            np.testing.assert_array_equal(found, expected)
    del found, expected
    afterwards = sys.getrefcount(first.values)
    assert afterwards == references


class UsersPair(NamedTuple):
    left: float
    right: float


def _product(left, right):
    return abs(left * right) + abs(left / right)


def _sum_of_pair(pair):
    return pair.left + pair.right


def test_a_users_function_gets_no_fast_math_from_a_kernel():
    """Numba compiles complex division as a helper, which it would share between the two."""
    kernel(_product)(np.complex64(1j), np.complex64(2))
    own = numba.njit(_product)
    own(np.complex64(1j), np.complex64(2))
    assert "reassoc" not in own.inspect_llvm(own.signatures[0])


def test_a_users_named_tuple_keeps_numbas_calling_convention():
    own = numba.njit(_sum_of_pair)
    assert own(UsersPair(1.0, 2.0)) == 3
    assert "double %arg.pair.0, double %arg.pair.1" in own.inspect_llvm(own.signatures[0])


def test_a_users_function_needs_no_module(monkeypatch):
    monkeypatch.setattr("decbench.compiled.jit._NOTICE.shown", False)
    namespace = {}
    exec("def one(): return 1", namespace)
    assert numba.njit(namespace["one"])() == 1


def _double(x):
    return 2 * x


def test_the_clock_counts_kernels_and_not_a_users_functions():
    before = compile_clock.compile_seconds()
    assert numba.njit(_double)(1) == 2
    assert compile_clock.compile_seconds() == before
    assert kernel(_double)(1) == 2
    assert compile_clock.compile_seconds() > before


def test_overlapping_compilations_count_once(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(compile_clock, "_clock", compile_clock._Clock())
    monkeypatch.setattr(compile_clock, "time", type("Time", (), {"perf_counter": lambda: now[0]}))
    entered, may_leave = threading.Event(), threading.Event()

    def compile_in_another_thread():
        with compile_clock.off_the_clock():
            entered.set()
            may_leave.wait()

    other = threading.Thread(target=compile_in_another_thread)
    with compile_clock.off_the_clock():
        now[0] = 1
        other.start()
        entered.wait()
        now[0] = 2
    now[0] = 3
    under_way = compile_clock.compile_seconds()
    may_leave.set()
    other.join()
    now[0] = 10
    assert under_way == compile_clock.compile_seconds() == 3

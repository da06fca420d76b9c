"""The compiled EM loop, which the paper's Algorithms 1 to 3 have in common.

An algorithm is given to it as a *step*: a named tuple of its parameters and buffers, with the compiled method
`e_step(chain, is_first)`. That leaves F and V in the chain, and returns its sweeps. A step that changes more than the
E step has the method `update` instead, which takes the place of `em_update`.
"""

from typing import Any, NamedTuple

from numpy import isnan, nan, ndarray

from decbench.algorithms.em.m_step import expected_counts, m_step
from decbench.chain.operators import ChainArrays, build
from decbench.compiled.jit import entry, inline, method
from decbench.compiled.machine import drop_denormals, is_set, nanoseconds, restore_mode
from decbench.compiled.simd import copy

_e_step = method("e_step")


@inline
def em_update(step: Any, chain: ChainArrays, is_first: bool) -> tuple[int, float]:
    """One iteration. Returns the sweeps, and the largest move of any entry, which is NaN if the E step was stopped."""
    build(chain)
    sweeps = _e_step(step, chain, is_first)
    if is_set(chain.stop):
        return sweeps, nan
    return sweeps, m_step(chain)


_update = method("update", default=em_update)


class Log(NamedTuple):
    """One row per recorded iteration."""

    iteration: ndarray
    nanoseconds: ndarray  # since the row before
    sweeps: ndarray
    theta: ndarray


@entry
def iterate(
    step: Any, chain: ChainArrays, done: int, last: int, every: int, tol: float, log: Log
) -> tuple[int, int, bool]:
    """Make the iterations done + 1 to last. Log every `every`-th, and the final one made.

    Returns the rows logged, the total of the sweeps, and whether the last iteration's change was at most tol.
    """
    mode = drop_denormals()
    rows = 0
    last_sweeps = 0
    total_sweeps = 0
    last_logged = done
    next_logged = (done // every + 1) * every
    converged = False
    began = nanoseconds()
    while True:
        ending = done == last or converged or is_set(chain.stop)
        if done == next_logged or (ending and done > last_logged):
            log.nanoseconds[rows] = nanoseconds() - began
            log.iteration[rows] = done
            log.sweeps[rows] = last_sweeps
            copy(chain.policy.theta, log.theta[rows])
            rows += 1
            last_logged = done
            next_logged += every
            began = nanoseconds()
        if ending:
            break
        sweeps, change = _update(step, chain, done == 0)
        if not isnan(change):
            converged = change <= tol and tol > 0
            done += 1
            last_sweeps = sweeps
            total_sweeps += sweeps
    restore_mode(mode)
    return rows, total_sweeps, converged


@entry
def find_counts(step: Any, chain: ChainArrays, is_first: bool) -> int:
    """One iteration without the M step's normalisation, for a part of a problem. Returns the sweeps."""
    mode = drop_denormals()
    build(chain)
    sweeps = _e_step(step, chain, is_first)
    expected_counts(chain, chain.V, True)
    restore_mode(mode)
    return sweeps

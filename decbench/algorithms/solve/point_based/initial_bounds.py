"""The bounds that a search starts from, for each state s and action a. Both hold after every sweep.

    upper, fast informed    Q(s, a) = r(s, a) + γ Σ_y max_a' Σ_s' p(s', y | s, a) Q(s', a')        (Hauskrecht, 2000)
    lower, blind policies   L(s, a) = r(s, a) + γ Σ_s' p(s' | s, a) L(s', a)

Sweeps run from the last state to the first, so with a horizon one is enough.
"""

import math
from collections.abc import Generator, Iterator

import numpy as np

from decbench.algorithms.solve.point_based.pomdp import Pomdp, outcomes_of, transitions_of
from decbench.algorithms.solve.point_based.storage import Meter
from decbench.compiled.jit import entry, inline
from decbench.compiled.structs import Struct

# The kinds of backup. The worst reward is the lowest that repeating an action can lead to.
_INFORMED, _BLIND, _WORST_REWARD = range(3)
# An iteration ends once all further sweeps together could change no entry by more than this fraction.
_PRECISION = 1e-7
_WORK_AT_ONCE = 5_000_000


class _Iteration(Struct):
    """Value iteration on `table[s, a]`. The present sweep has yet to update the states below `next_state`."""

    pomdp: Pomdp
    meter: Meter
    kind: int
    table: np.ndarray
    next_state: int
    changed: int
    # The fast informed backup adds up sums[y, a'] for the observations in `seen`.
    sums: np.ndarray
    seen: np.ndarray
    is_seen: np.ndarray


def fast_informed(pomdp: Pomdp, Q: np.ndarray, meter: Meter, max_seconds: float) -> Iterator[float]:
    """Lower the upper bounds Q in place, for at least one sweep. With a horizon they may start at infinity."""
    yield from _sweeps(pomdp, Q, _INFORMED, meter, max_seconds)


def blind(pomdp: Pomdp, meter: Meter, max_seconds: float) -> Generator[float, None, np.ndarray]:
    """Return lower bounds L[s, a] on the value of repeating each action."""
    L = pomdp.R.copy()
    if not pomdp.horizon:
        # They start from the worst reward within reach, so that a penalty elsewhere takes no sweeps to forget.
        yield from _sweeps(pomdp, L, _WORST_REWARD, meter, math.inf)
        L /= 1 - pomdp.gamma
    yield from _sweeps(pomdp, L, _BLIND, meter, max_seconds)
    return L


def _sweeps(pomdp: Pomdp, table: np.ndarray, kind: int, meter: Meter, max_seconds: float) -> Iterator[float]:
    Y = pomdp.observations
    iteration = _Iteration(
        pomdp=pomdp,
        meter=meter,
        kind=kind,
        table=table,
        sums=np.zeros((Y, pomdp.actions)),
        seen=np.zeros(Y, np.int64),
        is_seen=np.zeros(Y, np.uint8),
    )
    seconds_left = max_seconds
    while True:
        iteration.next_state = len(table)
        iteration.changed = 0
        while iteration.next_state:
            _continue_sweep(iteration)
            seconds = meter.read()
            seconds_left -= seconds
            yield seconds
        if pomdp.horizon or not iteration.changed or seconds_left <= 0:
            return


@entry
def _continue_sweep(iteration: _Iteration) -> None:
    pomdp = iteration.pomdp
    while iteration.next_state and iteration.meter.work < _WORK_AT_ONCE:
        iteration.next_state -= 1
        s = iteration.next_state
        for a in range(pomdp.actions):
            old = iteration.table[s, a]
            if iteration.kind == _INFORMED:
                new = min(old, _informed_backup(iteration, s, a))
            else:
                new = _blind_backup(iteration, s, a)
            iteration.table[s, a] = new
            if abs(new - old) > _PRECISION * (1 - pomdp.gamma) * abs(new):
                iteration.changed = 1


@inline
def _informed_backup(iteration: _Iteration, s: int, a: int) -> float:
    pomdp = iteration.pomdp
    A = pomdp.actions
    count = 0
    work = 5
    for k in transitions_of(pomdp, s, a):
        transition = pomdp.transitions[k]
        for i in outcomes_of(pomdp, transition.arrival):
            outcome = pomdp.outcomes[i]
            y = outcome.observation
            if not iteration.is_seen[y]:
                iteration.is_seen[y] = 1
                iteration.seen[count] = y
                count += 1
            p = transition.p * outcome.p
            sums = iteration.sums[y]
            next_Q = iteration.table[outcome.state]
            for next_a in range(A):
                sums[next_a] += p * next_Q[next_a]
            work += 3 + A // 2
    future = 0.0
    for j in range(count):
        y = iteration.seen[j]
        iteration.is_seen[y] = 0
        best = -np.inf
        for next_a in range(A):
            best = max(best, iteration.sums[y, next_a])
            iteration.sums[y, next_a] = 0.0
        future += best
    iteration.meter.work += work + count * A
    return pomdp.R[s, a] + pomdp.gamma * future


@inline
def _blind_backup(iteration: _Iteration, s: int, a: int) -> float:
    pomdp = iteration.pomdp
    future = 0.0
    worst = iteration.table[s, a]
    work = 5
    for k in transitions_of(pomdp, s, a):
        transition = pomdp.transitions[k]
        for i in outcomes_of(pomdp, transition.arrival):
            outcome = pomdp.outcomes[i]
            value = iteration.table[outcome.state, a]
            future += transition.p * outcome.p * value
            worst = min(worst, value)
            work += 3
    iteration.meter.work += work
    if iteration.kind == _WORST_REWARD:
        return worst
    return pomdp.R[s, a] + pomdp.gamma * future

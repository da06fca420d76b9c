"""How long the algorithms take to reach a value.

Seeds start and end at very different values, so each seed of a case has its own target, common to all algorithms.
"""

import math
import statistics
from typing import NamedTuple

import numpy as np

from decbench.experiments.run_record import Trace

# The label of the algorithm against which speed-ups are measured.
REFERENCE = "em"
# The target lies this share of the way from the start to the lowest final J.
TARGET_SHARE = 0.95
# A value counts as near the best known if it is within this share of it.
NEAR_BEST = 0.01
# J is exact to this relative error, so a smaller change is no improvement.
_ACCURACY = 1e-6
# Two estimates of the first J count as equal within this many standard errors.
_STANDARD_ERRORS = 4

# One seed's trace for each algorithm.
Traces = dict[str, Trace]


class Timing(NamedTuple):
    """One run's time to its target, which is infinite if it misses that. A number that is not defined is NaN."""

    target: float
    time_to_target: float
    speedup: float


def times_to_target(traces: Traces, anytime: set[str]) -> dict[str, Timing]:
    """Time the algorithms on one seed. `anytime` names those that are anytime algorithms."""
    targets = map(_target, _target_setters(traces, anytime))
    target = max(filter(math.isfinite, targets), default=math.nan)
    times = {algo: _time_to(target, trace) for algo, trace in traces.items()}
    return {algo: Timing(target, time, _speedup(times, algo)) for algo, time in times.items()}


def time_to_near_best(trace: Trace, best_J: float, tolerance: float) -> float:
    """Return the time from which J stays near the best known value, or infinity if it ends below that."""
    threshold = best_J - max(NEAR_BEST * abs(best_J), tolerance)
    rows_below = np.flatnonzero(trace.J < threshold)
    row = rows_below[-1] + 1 if rows_below.size else 0
    return float(trace.time_s[row]) if row < len(trace.J) else math.inf


def _target_setters(traces: Traces, anytime: set[str]) -> list[Traces]:
    """Return the algorithms that start where EM does, or without EM, each largest group that shares a start.

    An anytime algorithm ends wherever its budget does, so it counts only if there is no other kind.
    """
    candidates = {algo: trace for algo, trace in traces.items() if algo not in anytime} or traces
    groups = {}
    for algo, trace in candidates.items():
        groups[algo] = {other: its_trace for other, its_trace in candidates.items() if _same_start(trace, its_trace)}
    if REFERENCE in groups:
        return [groups[REFERENCE]]
    largest = max(map(len, groups.values()), default=0)
    return [group for group in groups.values() if len(group) == largest]


def _same_start(first: Trace, second: Trace) -> bool:
    noise = sum(_STANDARD_ERRORS * trace.J_error[0] for trace in (first, second) if trace.J_error is not None)
    return math.isclose(first.J[0], second.J[0], rel_tol=_ACCURACY, abs_tol=noise + 1e-12)


def _target(traces: Traces) -> float:
    """Return the value that lies most of the way from the start to the lowest final J, or NaN if none improves.

    An algorithm that improves less than half as much as EM (or as the median one) is ignored: its final J would be
    a target that the others pass in their first step.
    """
    start = max(trace.J[0] for trace in traces.values())
    gains = {algo: trace.J[-1] - start for algo, trace in traces.items()}
    gains = {algo: gain for algo, gain in gains.items() if gain > _ACCURACY * abs(start)}
    if not gains:
        return math.nan
    usual_gain = gains.get(REFERENCE, statistics.median_high(gains.values()))
    lowest_gain = min(gain for gain in gains.values() if gain >= usual_gain / 2)
    return float(start + TARGET_SHARE * lowest_gain)


def _time_to(target: float, trace: Trace) -> float:
    if math.isnan(target):
        return math.nan
    rows = np.flatnonzero(trace.J >= target)
    return float(trace.time_s[rows[0]]) if rows.size else math.inf


def _speedup(times: dict[str, float], algo: str) -> float:
    """Return the speed-up over EM with the same settings in its label, as in "em (threads=2)", or over plain EM."""
    _, _, settings = algo.partition(" ")
    plain_reference = times.get(REFERENCE, math.nan)
    reference = times.get(f"{REFERENCE} {settings}", plain_reference)
    if 0 < reference < math.inf and times[algo] > 0:
        return reference / times[algo]
    return math.nan

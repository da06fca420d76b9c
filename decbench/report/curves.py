"""From the traces of several seeds to one median curve with a band, of a bounded number of points."""

from typing import NamedTuple

import numpy as np

from decbench.experiments.run_record import Trace

# The band of an estimate reaches this many standard errors to either side.
BAND_ERRORS = 2
_MAX_TRACE_ROWS = 2000
_MAX_CURVE_POINTS = 600


class Curve(NamedTuple):
    """A median across seeds, with a band from `low` to `high`.

    With `steps`, each value holds until the next. `bound` is the median upper bound, and is NaN until one exists.
    """

    x: np.ndarray
    median: np.ndarray
    low: np.ndarray
    high: np.ndarray
    steps: bool = False
    bound: np.ndarray | None = None


def thinned(trace: Trace) -> Trace:
    """Return at most a few thousand of the trace's rows."""
    rows = _spread_indices(len(trace.J), _MAX_TRACE_ROWS)
    return Trace._make(None if column is None else column[rows] for column in trace)


def time_curve(traces: list[Trace], anytime: bool) -> Curve | None:
    """Return J against time, for a log axis, which has no place for time 0."""
    times = [trace.time_s for trace in traces]
    grid = _common_grid(times)
    grid = grid[grid > 0]
    if not grid.size:
        return None
    # A straight line between two distant rows bends on a log axis, so it needs points between them.
    grid = np.union1d(grid, np.geomspace(grid[0], grid[-1], 100))
    return _value_curve(grid, times, traces, anytime)


def iteration_curve(traces: list[Trace], anytime: bool) -> Curve:
    """Return J against the iteration."""
    iterations = [trace.iteration for trace in traces]
    return _value_curve(_common_grid(iterations), iterations, traces, anytime)


def sweeps_curve(traces: list[Trace], anytime: bool) -> Curve | None:
    """Return the sweeps of the seeds that are still running, or None for an algorithm that makes none."""
    seeds = []
    for trace in traces:
        updates = trace.iteration > 0
        if trace.sweeps[updates].any():
            seeds.append((trace.iteration[updates], trace.sweeps[updates]))
    if anytime or not seeds:
        return None
    grid = _common_grid([iterations for iterations, _ in seeds])
    rows = [np.interp(grid, iterations, sweeps, right=np.nan) for iterations, sweeps in seeds]
    return Curve(grid, np.nanmedian(rows, axis=0), np.nanmin(rows, axis=0), np.nanmax(rows, axis=0))


def _value_curve(grid: np.ndarray, xs: list[np.ndarray], traces: list[Trace], anytime: bool) -> Curve:
    """A run that has ended keeps its last J, so every seed counts everywhere. The best so far moves in steps."""
    J = _resampled(grid, xs, [trace.J for trace in traces], steps=anytime)
    errors = [np.zeros_like(trace.J) if trace.J_error is None else trace.J_error for trace in traces]
    margin = BAND_ERRORS * _resampled(grid, xs, errors, steps=anytime)
    bounds = [trace.upper_bound for trace in traces if trace.upper_bound is not None]
    bound = None
    if len(bounds) == len(traces):
        bound = np.median(_resampled(grid, xs, bounds, steps=True), axis=0)
    return Curve(grid, np.median(J, axis=0), (J - margin).min(axis=0), (J + margin).max(axis=0), anytime, bound)


def _resampled(grid: np.ndarray, xs: list[np.ndarray], ys: list[np.ndarray], *, steps: bool) -> np.ndarray:
    """Return a row per seed, with its values at the grid's points: interpolated, or with `steps` the latest."""
    rows = []
    for x, y in zip(xs, ys, strict=True):
        if steps:
            latest = np.searchsorted(x, grid, side="right") - 1
            rows.append(y[np.maximum(latest, 0)])
        else:
            rows.append(np.interp(grid, x, y))
    return np.array(rows)


def _common_grid(xs: list[np.ndarray]) -> np.ndarray:
    recorded = np.unique(np.concatenate(xs))
    return recorded[_spread_indices(len(recorded), _MAX_CURVE_POINTS)]


def _spread_indices(count: int, limit: int) -> np.ndarray:
    """Return up to `limit` indices that cover both a linear and a log axis evenly, with the first two and the last."""
    if count <= limit:
        return np.arange(count)
    spread = np.concatenate([np.linspace(0, count - 1, limit // 2), np.geomspace(1, count - 1, limit // 2)])
    return np.unique(spread.round().astype(int))

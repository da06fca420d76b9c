"""From the traces of several seeds to one median curve with a band, of a bounded number of points."""

from typing import NamedTuple

import numpy as np

from decbench.report.runs import Trace

_TRACE_ROWS = 2000
_CURVE_POINTS = 600


class Curve(NamedTuple):
    x: np.ndarray
    median: np.ndarray
    low: np.ndarray
    high: np.ndarray


def thinned(trace: Trace) -> Trace:
    rows = _sample(len(trace.J), _TRACE_ROWS)
    return Trace(*(column[rows] for column in trace))


def time_curve(traces: list[Trace], search: bool) -> Curve | None:
    """J against time, for a log axis, which has no place for time 0."""
    times = [trace.time_s for trace in traces]
    grid = _grid(times)
    grid = grid[grid > 0]
    if not grid.size:
        return None
    # A straight stretch between two distant rows bends on a log axis.
    return _values(np.union1d(grid, np.geomspace(grid[0], grid[-1], 100)), times, traces, search)


def iteration_curve(traces: list[Trace], search: bool) -> Curve:
    iterations = [trace.iteration for trace in traces]
    return _values(_grid(iterations), iterations, traces, search)


def _values(grid: np.ndarray, xs: list[np.ndarray], traces: list[Trace], search: bool) -> Curve:
    """A run that has ended keeps its last J, so every seed counts everywhere. The search's J moves in steps."""
    rows = [
        trace.J[np.maximum(np.searchsorted(x, grid, side="right") - 1, 0)] if search else np.interp(grid, x, trace.J)
        for x, trace in zip(xs, traces, strict=True)
    ]
    return Curve(grid, np.median(rows, axis=0), np.min(rows, axis=0), np.max(rows, axis=0))


def sweeps_curve(traces: list[Trace], search: bool) -> Curve | None:
    """Sweeps across the seeds that are still running; None for an algorithm that makes none."""
    seeds = [(trace.iteration[trace.iteration > 0], trace.sweeps[trace.iteration > 0]) for trace in traces]
    seeds = [(x, sweeps) for x, sweeps in seeds if sweeps.any()]
    if search or not seeds:
        return None
    grid = _grid([x for x, _ in seeds])
    rows = [np.interp(grid, x, sweeps, right=np.nan) for x, sweeps in seeds]
    return Curve(grid, np.nanmedian(rows, axis=0), np.nanmin(rows, axis=0), np.nanmax(rows, axis=0))


def _grid(xs: list[np.ndarray]) -> np.ndarray:
    recorded = np.unique(np.concatenate(xs))
    return recorded[_sample(len(recorded), _CURVE_POINTS)]


def _sample(count: int, most: int) -> np.ndarray:
    """Indices that cover both a linear and a log axis evenly, with the first two and the last."""
    if count <= most:
        return np.arange(count)
    spread = np.concatenate([np.linspace(0, count - 1, most // 2), np.geomspace(1, count - 1, most // 2)])
    return np.unique(spread.round().astype(int))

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


def value_curve(xs: list[np.ndarray], values: list[np.ndarray], *, steps: bool, log: bool) -> Curve:
    """J across seeds. A run that has ended keeps its last value, so every seed counts at every x.

    With `steps` a value holds until the next row. A `log` axis has no place for x = 0.
    """
    grid = _grid(xs)
    if log:
        grid = grid[grid > 0]
        if grid.size > 1:
            # A straight stretch between two distant rows bends on a log axis.
            grid = np.union1d(grid, np.geomspace(grid[0], grid[-1], 100))
    if steps:
        rows = [y[np.maximum(np.searchsorted(x, grid, side="right") - 1, 0)] for x, y in zip(xs, values, strict=True)]
    else:
        rows = [np.interp(grid, x, y) for x, y in zip(xs, values, strict=True)]
    return Curve(grid, np.median(rows, axis=0), np.min(rows, axis=0), np.max(rows, axis=0))


def sweeps_curve(traces: list[Trace]) -> Curve | None:
    """Sweeps across the seeds that are still running; None for an algorithm that makes none."""
    seeds = [(trace.iteration[trace.iteration > 0], trace.sweeps[trace.iteration > 0]) for trace in traces]
    seeds = [(x, sweeps) for x, sweeps in seeds if sweeps.any()]
    if not seeds:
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

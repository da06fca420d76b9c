"""The three kinds of panel: J against time, J against iteration, and sweeps against iteration."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, LogLocator, MaxNLocator, NullLocator, StrMethodFormatter

from decbench.report.cases import Case
from decbench.report.curves import Curve, sweeps_curve, value_curve
from decbench.report.runs import Trace

Styles = dict[str, dict[str, Any]]

_MARKERS_PER_CURVE = 3
_UNEQUAL_LENGTHS = 20
_SWEEP_SYMBOLS = {"em": r"$T_{\max}$", "mbem": r"$L_{\max}$"}


class Panel(NamedTuple):
    draw: Callable[[Axes, Case, Styles], None]
    x_label: str
    y_label: str


def _j_vs_time(axes: Axes, case: Case, styles: Styles) -> None:
    curves = {
        algo: value_curve([t.time_s for t in traces], [t.J for t in traces], steps=_is_search(algo), log=True)
        for algo, traces in _traces(case, styles).items()
    }
    curves = {algo: curve for algo, curve in curves.items() if curve.x.size}
    if not curves:
        return _say(axes, "no timed iterations")
    axes.set_xscale("log")
    _plot(axes, curves, styles)
    low, high = axes.get_xlim()
    if high < 100 * low:
        axes.set_xlim(10 ** np.floor(np.log10(low)), 10 ** np.ceil(np.log10(high)))
    axes.xaxis.set_major_locator(LogLocator(numticks=7))
    axes.xaxis.set_minor_locator(NullLocator())
    _value_axis(axes)


def _j_vs_iteration(axes: Axes, case: Case, styles: Styles) -> None:
    curves = {
        algo: value_curve([t.iteration for t in traces], [t.J for t in traces], steps=_is_search(algo), log=False)
        for algo, traces in _traces(case, styles).items()
    }
    if not curves:
        return _say(axes, "no results")
    _iteration_axis(axes, curves)
    _plot(axes, curves, styles)
    _value_axis(axes)


def _sweeps(axes: Axes, case: Case, styles: Styles) -> None:
    curves = {
        algo: curve
        for algo, traces in _traces(case, styles).items()
        if not _is_search(algo) and (curve := sweeps_curve(traces))
    }
    if not curves:
        return _say(axes, "no sweeps")
    _iteration_axis(axes, curves)
    if min(curve.low.min() for curve in curves.values()) < 1:
        axes.set_yscale("symlog", linthresh=1, linscale=0.4)
        bottom = -0.3
    else:
        axes.set_yscale("log")
        bottom = 0.7
    axes.set_ylim(bottom, max(12, 4 * max(curve.high.max() for curve in curves.values())))
    axes.yaxis.set_minor_locator(NullLocator())
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    _plot(axes, curves, styles)
    for algo in sorted(curves.keys() & _SWEEP_SYMBOLS.keys()):
        x, y = curves[algo].x, curves[algo].median
        above_the_end = (x[-1], y[x >= 0.8 * x[-1]].max())
        axes.annotate(_SWEEP_SYMBOLS[algo], above_the_end, xytext=(0, 5), textcoords="offset points", ha="right")


PANELS = {
    "j_vs_time": Panel(_j_vs_time, "time (s)", "expected return $J$"),
    "j_vs_iteration": Panel(_j_vs_iteration, "iteration $k$", "expected return $J$"),
    "sweeps": Panel(_sweeps, "iteration $k$", "sweeps per E step"),
}


def _is_search(algo: str) -> bool:
    """The search's trace is the best value so far against attempts, and it has no E step."""
    return bool(re.match(r"solve($| )", algo))


def _traces(case: Case, styles: Styles) -> dict[str, list[Trace]]:
    traces = {algo: [outcome.trace for outcome in case.outcomes.get(algo, []) if outcome.trace] for algo in styles}
    return {algo: seeds for algo, seeds in traces.items() if seeds}


def _plot(axes: Axes, curves: dict[str, Curve], styles: Styles) -> None:
    for index, (algo, curve) in enumerate(curves.items()):
        steps = _is_search(algo)
        if (curve.low < curve.high).any():
            axes.fill_between(
                curve.x,
                curve.low,
                curve.high,
                step="post" if steps else None,
                color=styles[algo]["color"],
                alpha=0.08 if styles[algo]["color"] == "#000000" else 0.16,
                linewidth=0,
            )
        marked = _marked_points(axes, curve.x, (index + 0.5) / len(curves))
        axes.plot(
            curve.x, curve.median, drawstyle="steps-post" if steps else "default", **styles[algo] | {"marker": ""}
        )
        # Markers go above all the lines.
        axes.plot(curve.x[marked], curve.median[marked], **styles[algo] | {"linestyle": "", "zorder": 4})


def _marked_points(axes: Axes, x: np.ndarray, phase: float) -> np.ndarray:
    """A few points spread evenly along the axis. Each curve has its own phase, so that no marker hides another."""
    position = axes.xaxis.get_transform().transform(x).ravel()
    shares = (np.arange(_MARKERS_PER_CURVE) + phase) / _MARKERS_PER_CURVE
    wanted = position[0] + shares * (position[-1] - position[0])
    return np.unique(np.abs(position - wanted[:, None]).argmin(axis=1))


def _iteration_axis(axes: Axes, curves: dict[str, Curve]) -> None:
    """Linear, unless that would squeeze one algorithm's whole run against the edge."""
    lengths = [max(curve.x[-1], 1) for curve in curves.values()]
    if max(lengths) > _UNEQUAL_LENGTHS * min(lengths):
        axes.set_xscale("symlog", linthresh=1, linscale=0.6)
        axes.set_xlim(-0.3, 1.5 * max(lengths))
        axes.xaxis.set_minor_locator(NullLocator())
    else:
        axes.set_xlim(-0.04 * max(lengths), 1.04 * max(lengths))
        axes.xaxis.set_major_locator(MaxNLocator(4, integer=True, steps=[1, 2, 2.5, 5, 10]))
        axes.xaxis.set_major_formatter(EngFormatter(sep="") if max(lengths) >= 10_000 else StrMethodFormatter("{x:g}"))


def _value_axis(axes: Axes) -> None:
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.ticklabel_format(axis="y", useOffset=False)
    low, high = axes.get_ylim()
    # Rounding noise in a constant J must not fill the panel.
    if high - low < (least := 1e-4 * abs(high)):
        axes.set_ylim(low - least, high + least)


def _say(axes: Axes, text: str) -> None:
    axes.set(xticks=[], yticks=[])
    axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", va="center", color="0.4", style="italic")

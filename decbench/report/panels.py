"""The kinds of panel: J against time and iteration, sweeps against iteration, and shares of runs against time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, LogLocator, MaxNLocator, NullLocator, PercentFormatter, StrMethodFormatter

from decbench.experiments.run_record import Trace
from decbench.report.curves import Curve, iteration_curve, sweeps_curve, time_curve
from decbench.report.style import BOUND_STYLE, Styles

_MARKERS_PER_CURVE = 3
_MARKER_ZORDER = 4  # which is above all the lines
# The iteration axis is logarithmic if one run is more than this many times as long as another.
_MAX_LENGTH_RATIO = 20
# A curve of sweeps that rises steeply more often than this is drawn as a thin line.
_MAX_STEEP_RISES = 30
# Beside a bound, the axis reaches at most this many final gaps beyond the end.
_GAPS_IN_VIEW = 4
_SWEEP_SYMBOLS = {"em": r"$T_{\max}$", "mbem": r"$L_{\max}$"}

Curves = dict[str, Curve]


class Panel(NamedTuple):
    """A kind of panel.

    `curve` takes an algorithm's traces and whether it is an anytime one. `empty` is shown if there is no curve.
    """

    curve: Callable[[list[Trace], bool], Curve | None]
    draw: Callable[[Axes, Curves, Styles], None]
    x_label: str
    y_label: str
    empty: str


def draw_panel(axes: Axes, panel: Panel, traces: dict[str, list[Trace]], anytime: set[str], styles: Styles) -> set[str]:
    """Draw each algorithm's seeds, and return the algorithms that have a curve."""
    curves = {}
    for algo, seeds in traces.items():
        if curve := panel.curve(seeds, algo in anytime):
            curves[algo] = curve
    if panel.curve is not sweeps_curve:
        curves = _with_levels(curves, traces, anytime)
    if curves:
        panel.draw(axes, curves, styles)
    else:
        axes.set(xticks=[], yticks=[])
        text = panel.empty if traces else "no results"
        axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", va="center", color="0.4", style="italic")
    axes.set_xlabel(panel.x_label)
    return set(curves)


def _with_levels(curves: Curves, traces: dict[str, list[Trace]], anytime: set[str]) -> Curves:
    """Draw each policy that never changes, such as a fixed one, as a level line beside the others' curves."""
    levels = {algo for algo, seeds in traces.items() if algo not in anytime and all(len(own.J) == 1 for own in seeds)}
    others = [curve.x for algo, curve in curves.items() if algo not in levels]
    if not others:
        return curves
    x = np.unique(np.concatenate(others))
    drawn = {}
    for algo, seeds in traces.items():
        if algo in levels:
            point = iteration_curve(seeds, anytime=False)
            median, low, high = (np.full(len(x), own[0]) for own in (point.median, point.low, point.high))
            drawn[algo] = Curve(x, median, low, high)
        elif algo in curves:
            drawn[algo] = curves[algo]
    return drawn


def draw_shares(axes: Axes, times: dict[str, np.ndarray], durations: np.ndarray, styles: Styles) -> None:
    """Draw the share of each algorithm's `times` that have passed. The axis also covers the runs' `durations`."""
    events = np.concatenate([*times.values(), durations])
    events = events[(events > 0) & np.isfinite(events)]
    first = events.min() if events.size else 1
    last = events.max() if events.size else 1
    x = np.union1d(events, np.geomspace(min(first / 2, last / 100), last * 1.2, 100))
    curves = {}
    for algo, own_times in times.items():
        share = np.searchsorted(np.sort(own_times), x, side="right") / len(own_times)
        curves[algo] = Curve(x, share, low=share, high=share, steps=True)
    _plot_against_time(axes, curves, styles)
    axes.set(xlim=(x[0], x[-1]), ylim=(-0.04, 1.04))
    axes.yaxis.set_major_formatter(PercentFormatter(1))


def _j_vs_time(axes: Axes, curves: Curves, styles: Styles) -> None:
    _plot_against_time(axes, curves, styles)
    _value_axis(axes, curves)


def _j_vs_iteration(axes: Axes, curves: Curves, styles: Styles) -> None:
    _iteration_axis(axes, curves)
    _plot(axes, curves, styles)
    _value_axis(axes, curves)


def _sweeps(axes: Axes, curves: Curves, styles: Styles) -> None:
    _iteration_axis(axes, curves)
    _sweeps_axis(axes, curves)
    styles = dict(styles)
    for algo, curve in curves.items():
        # A count that jumps up and down from one iteration to the next would be illegible as a dashed line.
        steep_rises = np.count_nonzero(np.diff(curve.median) > 0.2 * curve.median[1:])
        if steep_rises > _MAX_STEEP_RISES:
            styles[algo] = styles[algo] | {"linestyle": "solid", "linewidth": 0.4}
    _plot(axes, curves, styles)
    # A symbol stands above the last quarter of its curve, unless another curve would run through it.
    heights = {algo: curve.median[curve.x >= 0.74 * curve.x[-1]].max() for algo, curve in curves.items()}
    for algo, symbol in _SWEEP_SYMBOLS.items():
        if algo in heights and not any(heights[algo] < other < 4 * heights[algo] for other in heights.values()):
            axes.annotate(symbol, (curves[algo].x[-1], heights[algo]), (0, 5), textcoords="offset points", ha="right")


PANELS = {
    "j_vs_time": Panel(time_curve, _j_vs_time, "time (s)", "expected return $J$", "no timed iterations"),
    "j_vs_iteration": Panel(iteration_curve, _j_vs_iteration, "iteration $k$", "expected return $J$", "no iterations"),
    "sweeps": Panel(sweeps_curve, _sweeps, "iteration $k$", "sweeps per E step", "no sweeps"),
}


def _plot_against_time(axes: Axes, curves: Curves, styles: Styles) -> None:
    axes.set_xscale("log")
    _plot(axes, curves, styles)
    low, high = axes.get_xlim()
    if high < 100 * low:  # So short a range might hold no tick, so it is widened to whole decades.
        axes.set_xlim(10 ** np.floor(np.log10(low)), 10 ** np.ceil(np.log10(high)))
    axes.xaxis.set_major_locator(LogLocator(numticks=7))
    axes.xaxis.set_minor_locator(NullLocator())


def _plot(axes: Axes, curves: Curves, styles: Styles) -> None:
    """Draw each curve's bound, band, line and markers."""
    for index, (algo, curve) in enumerate(curves.items()):
        style = styles[algo]
        colour = style["color"]
        if curve.bound is not None:
            bound_style: dict[str, Any] = {**BOUND_STYLE, "color": colour, "markevery": [len(curve.x) - 1]}
            axes.plot(curve.x, curve.bound, drawstyle="steps-post", gid="bound", zorder=_MARKER_ZORDER, **bound_style)
        if (curve.low < curve.high).any():
            step: Any = "post" if curve.steps else None
            opacity = 0.08 if colour == "#000000" else 0.16
            axes.fill_between(curve.x, curve.low, curve.high, step=step, color=colour, alpha=opacity, linewidth=0)
        (line,) = axes.plot(curve.x, curve.median, drawstyle="steps-post" if curve.steps else "default", **style)
        line.set_marker("")
        marked = _marked_points(axes, curve, phase=(index + 0.5) / len(curves))
        (markers,) = axes.plot(curve.x[marked], curve.median[marked], **style)
        markers.set(linestyle="", zorder=_MARKER_ZORDER)


def _marked_points(axes: Axes, curve: Curve, phase: float) -> np.ndarray:
    """Return a few points spread evenly along the curve. Each curve has its own phase, so no marker hides another."""
    across = axes.xaxis.get_transform().transform(curve.x).ravel()
    upwards = np.maximum.accumulate(curve.median)
    width = np.ptp(across) or 1
    height = (curve.high.max() - curve.low.min()) or 1
    distance = (across - across[0]) / width + (upwards - upwards[0]) / height
    wanted = distance[-1] * (np.arange(_MARKERS_PER_CURVE) + phase) / _MARKERS_PER_CURVE
    return np.unique(np.abs(distance - wanted[:, None]).argmin(axis=1))


def _iteration_axis(axes: Axes, curves: Curves) -> None:
    """The axis is linear, unless that would squeeze one algorithm's whole run against the edge."""
    lengths = [max(curve.x[-1], 1) for curve in curves.values()]
    longest = max(lengths)
    if longest > _MAX_LENGTH_RATIO * min(lengths):
        axes.set_xscale("symlog", linthresh=1, linscale=0.6)
        axes.set_xlim(-0.3, 1.5 * longest)
        axes.xaxis.set_minor_locator(NullLocator())
    else:
        axes.set_xlim(-0.04 * longest, 1.04 * longest)
        axes.xaxis.set_major_locator(MaxNLocator(4, integer=True, steps=[1, 2, 2.5, 5, 10]))
        axes.xaxis.set_major_formatter(EngFormatter(sep="") if longest >= 10_000 else StrMethodFormatter("{x:g}"))


def _sweeps_axis(axes: Axes, curves: Curves) -> None:
    """The axis is logarithmic, with a place for 0 if an E step made no sweep."""
    top = max(12, 4 * max(curve.high.max() for curve in curves.values()))
    if min(curve.low.min() for curve in curves.values()) < 1:
        axes.set_yscale("symlog", linthresh=1, linscale=0.5)
        axes.set_ylim(-0.3, top)
    else:
        axes.set_yscale("log")
        axes.set_ylim(0.7, top)
    axes.yaxis.set_minor_locator(NullLocator())
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))


def _value_axis(axes: Axes, curves: Curves) -> None:
    _keep_the_gap_in_view(axes, list(curves.values()))
    axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], min_n_ticks=3))
    axes.ticklabel_format(axis="y", useOffset=False)
    low, high = axes.get_ylim()
    # Rounding noise in a constant J must not fill the panel.
    min_range = 1e-4 * abs(high)
    if high - low < min_range:
        axes.set_ylim(low - min_range, high + min_range)


def _keep_the_gap_in_view(axes: Axes, curves: list[Curve]) -> None:
    """The first bound and the first policy can be so far off that the closing of the gap would be a flat line."""
    bounds = [curve.bound for curve in curves if curve.bound is not None and np.isfinite(curve.bound[-1])]
    if not bounds:
        return
    final_bound = max(bound[-1] for bound in bounds)
    final_value = min(curve.low[-1] for curve in curves)
    reach = _GAPS_IN_VIEW * max(final_bound - final_value, 0.25 * abs(final_value))
    if reach == 0:
        return
    # An algorithm that has no bound is shown whole.
    low = min([final_value - reach, *(curve.low.min() for curve in curves if curve.bound is None)])
    high = final_bound + reach
    # A run of few steps would show nothing but its end, so the last step of each line stays in view if it can.
    for line in (*bounds, *(curve.median for curve in curves)):
        earlier = line[np.abs(line - line[-1]) > 1e-3 * reach]
        if earlier.size and abs(earlier[-1] - line[-1]) < 25 * reach:
            low = min(low, earlier[-1])
            high = max(high, earlier[-1])
    lowest, highest = axes.dataLim.intervaly
    if lowest < low or highest > high:
        low = max(lowest, low)
        high = min(highest, high)
        margin = 0.07 * (high - low)
        axes.set_ylim(low - margin, high + margin)

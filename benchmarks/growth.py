"""Time and memory against states, nodes, agents and γ, for the four algorithms. Draws docs/growth.png.

    python -m benchmarks.growth

Time is per iteration over the first twenty, and the best of five where runs are short. Memory is the peak of what
the solver allocates, without the model.
An algorithm leaves a panel once it is refused, or once it needs more than the time limit.
"""

import sys
import tracemalloc
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

import decbench
from benchmarks.common import load_model, print_markdown, random_model
from decbench.algorithms.registry import find_solver
from decbench.report.style import PAGE_WIDTH, display_name, image_bytes, line_styles, paper_style

ALGORITHMS = ("em", "bem", "mbem", "xbem")
ITERATIONS = 20
TIME_LIMIT = 45
SHORT_SECONDS = 1
REPEATS = 5
PICTURE = Path(__file__).parents[1] / "docs" / "growth.png"

Curve = dict[int, tuple[float, float]]


class Axis(NamedTuple):
    label: str
    title: str
    points: Sequence[int]
    case: Callable[[int], tuple[decbench.DecPOMDP, int, float]]  # the model, the nodes and γ
    scale: str = "log"


AXES = (
    Axis("states", "Random sparse", (10, 30, 100, 300, 1000, 3000, 10_000), lambda n: (random_model(n), 2, 0.99)),
    Axis("nodes per agent", "Box pushing", (1, 2, 3, 4, 6, 8, 12, 16), lambda n: (load_model("boxpushing"), n, 0.99)),
    Axis("agents", "Random, 20 states", range(1, 7), lambda n: (random_model(20, (2,) * n), 2, 0.99), "linear"),
    Axis(
        "1 / (1 − γ)",
        "Box pushing",
        (2, 5, 10, 100, 1000, 10_000),
        lambda n: (load_model("boxpushing"), 2, 1 - 1 / n),
    ),
)


def measure(algo: str, model: decbench.DecPOMDP, nodes: int, gamma: float) -> tuple[float, float] | None:
    """Seconds per iteration and MiB, or None if the run is refused or too slow."""
    settings = {"algo": algo, "nodes": nodes, "gamma": gamma, "iterations": ITERATIONS, "record_every": ITERATIONS}
    run = partial(decbench.run, model, time_limit=TIME_LIMIT, **settings)  # type: ignore[arg-type]
    try:
        result = run()
    except decbench.InputError:
        return None
    if result.iterations < ITERATIONS:
        return None
    if result.time_s < SHORT_SECONDS:
        result = min(result, *(run() for _ in range(REPEATS - 1)), key=lambda each: each.time_s)
    tracemalloc.start()
    solver = find_solver(algo)(model, result.policy, result.settings)
    solver.warm_up()
    solver.setup()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return result.time_s / ITERATIONS, peak / 2**20


def curves_along(axis: Axis) -> dict[str, Curve]:
    curves: dict[str, Curve] = {algo: {} for algo in ALGORITHMS}
    for index, point in enumerate(axis.points):
        case = axis.case(point)
        for algo, curve in curves.items():
            has_all_points = len(curve) == index
            figures = measure(algo, *case) if has_all_points else None
            if figures:
                curve[point] = figures
    rows = [
        [algo, *(f"{1e3 * curve[x][0]:.4g}" if x in curve else "-" for x in axis.points)]
        for algo, curve in curves.items()
    ]
    print_markdown([f"ms per iteration, by {axis.label}", *map(str, axis.points)], rows)
    return curves


def draw(all_curves: Sequence[dict[str, Curve]]) -> bytes:
    with paper_style():
        figure = Figure(figsize=(PAGE_WIDTH, 4), layout="constrained")
        panels = figure.subplots(2, len(AXES), sharex="col", sharey="row")
        styles = line_styles(ALGORITHMS)
        for column, (axis, curves) in enumerate(zip(AXES, all_curves, strict=True)):
            for row, panel in enumerate(panels[:, column]):
                for algo, curve in curves.items():
                    heights = [figures[row] for figures in curve.values()]
                    panel.plot(list(curve), heights, label=display_name(algo), **styles[algo])
                panel.set(xscale=axis.scale, yscale="log")
            panels[0, column].set_title(axis.title)
            ticks = axis.points if len(axis.points) <= 6 and axis.scale == "linear" else _round_points(axis.points)
            panels[1, column].set_xticks(ticks, [f"{tick:,}" for tick in ticks])
            panels[1, column].set_xticks([], minor=True)
            panels[1, column].set_xlabel(axis.label)
        panels[0, 0].set_ylabel("time per iteration (s)")
        panels[1, 0].set_ylabel("memory (MiB)")
        figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=len(ALGORITHMS))
        return image_bytes(figure, "png")


def _round_points(points: Sequence[int]) -> list[int]:
    base = 10 if max(points) > 100 else 2
    return [base**power for power in range(6) if base**power in points]


def main() -> int:
    PICTURE.write_bytes(draw([curves_along(axis) for axis in AXES]))
    print("Drew docs/growth.png.")
    return 0


if __name__ == "__main__":
    sys.exit(main())

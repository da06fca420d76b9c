"""fast-em against xbem on the paper's problems: γ = 0.99, two nodes, one thread, eleven seeds.

    python -m benchmarks.fast_em

The goal is 99% of the climb that the median curve of xbem, which follows EM, makes in 20,000 iterations. A median curve
is taken over the seeds, once against iterations and once against time_s. Short runs count the best of nine times,
since a cold processor cache can double them.
"""

import sys
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import decbench
from benchmarks.common import PAPER_PROBLEMS, load_model, print_markdown

SEEDS = 11
ITERATIONS = 20_000
REPEATS = 9
SHORT_SECONDS = 0.05
MIN_FEWER_ITERATIONS = 50
MIN_LESS_TIME = 10
MAX_ITERATIONS = 1000


class Curve(NamedTuple):
    iteration: np.ndarray
    time_s: np.ndarray
    J: np.ndarray


def curve(model: decbench.DecPOMDP, seed: int, **settings: Any) -> Curve:
    run = partial(decbench.run, model, seed=seed, gamma=0.99, **settings)
    runs = [run()]
    if runs[0].time_s < SHORT_SECONDS:
        runs += [run() for _ in range(REPEATS - 1)]
    trace = runs[0].trace
    return Curve(trace.iteration.to_numpy(), np.min([run.trace.time_s for run in runs], axis=0), trace.J.to_numpy())


def reached(curves: list[Curve], axis: str, goal: float) -> float:
    """Where the median curve gets to the goal: the median of where each one does, as none falls."""
    return float(
        np.median([getattr(each, axis)[np.argmax(goal <= each.J)] if goal <= each.J[-1] else np.inf for each in curves])
    )


def main() -> bool:
    columns = []
    missed = False
    for name in PAPER_PROBLEMS:
        model = load_model(name)
        fast = [curve(model, seed, algo="fast-em") for seed in range(SEEDS)]
        every = 1 if model.states < 10 else 20
        slow = [curve(model, seed, algo="xbem", iterations=ITERATIONS, record_every=every) for seed in range(SEEDS)]
        start, end, fast_end = np.median(
            [[own.J[0], own.J[-1], other.J[-1]] for own, other in zip(slow, fast, strict=True)], axis=0
        )
        goal = start + 0.99 * (end - start)
        (many, few), (long, short) = (
            [reached(each, axis, goal) for each in (slow, fast)] for axis in ("iteration", "time_s")
        )
        falls = any((np.diff(each.J) < 0).any() for each in fast)
        last = [each.iteration[-1] for each in fast]
        missed |= (
            many < MIN_FEWER_ITERATIONS * few or long < MIN_LESS_TIME * short or falls or max(last) > MAX_ITERATIONS
        )
        columns.append(
            {
                "iterations to the goal: `xbem`, `fast-em`": f"{many:,.0f}, {few:,.0f}",
                "times fewer": f"{many / few:,.0f}",
                "ms to the goal: `xbem`, `fast-em`": f"{1e3 * long:.3g}, {1e3 * short:.3g}",
                "times less": f"{long / short:,.0f}",
                "final J: `xbem`, `fast-em`": f"{end:.2f}, {fast_end:.2f}",
                "`fast-em` stops at: median (latest)": f"{np.median(last):.0f} ({max(last)})",
                "its J ever falls": "yes" if falls else "no",
            }
        )
    print_markdown(
        ["Median of eleven seeds", *PAPER_PROBLEMS], [[row, *(each[row] for each in columns)] for row in columns[0]]
    )
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())

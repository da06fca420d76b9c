"""Large problems, threads and long runs.

    python -m benchmarks.large

Each large run has a process of its own, so its peak memory holds Python, the libraries the model and the arrays that
it was made from.
"""

import sys
import time
import timeit
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from statistics import median
from typing import Any, NamedTuple

import numba
import numpy as np

import decbench
from benchmarks.common import PAPER_PROBLEMS, in_new_process, load_model, peak_mib, print_markdown, random_model
from decbench.algorithms.registry import find_solver

SIZES = (10_000, 100_000, 1_000_000)
MILLION = "1,000,000 states"
MAX_MIB = 1024
MAX_SECONDS = 60
MAX_SLOWING = 1.25
# For a million states: the peak, and the whole call as a multiple of `time_s`.
MAX_MILLION_MIB = 2048
MAX_WHOLE_CALL = 2

BOXES = partial(load_model, "boxpushing")
CASES: dict[str, tuple[Callable[[], decbench.DecPOMDP], dict[str, Any]]] = {
    **{f"{states:,} states": (partial(random_model, states), {"iterations": 20}) for states in SIZES},
    "100,000 states, 2 threads": (partial(random_model, 100_000), {"iterations": 20, "threads": 2}),
    "box pushing, 30 nodes": (BOXES, {"iterations": 5, "nodes": 30, "gamma": 0.9}),
    "box pushing, 30 nodes, 2 threads": (BOXES, {"iterations": 5, "nodes": 30, "gamma": 0.9, "threads": 2}),
    "six agents, 20 states": (partial(random_model, 20, (2,) * 6, 20), {"iterations": 20, "gamma": 0.99}),
}


class Figures(NamedTuple):
    sweeps: int
    time_s: float
    wall_s: float
    mib: float
    product_s: float


@numba.njit
def bare_product(first: np.ndarray, column: np.ndarray, entry: np.ndarray, V: np.ndarray, out: np.ndarray) -> None:
    """T times a column for each of four joint nodes: a sweep's scattered reads, and nothing else.

    SciPy's product would also allocate its result, and the page faults would make it seem to grow faster.
    """
    for row in range(len(out)):
        for e in range(first[row], first[row + 1]):
            for z in range(4):
                out[row, z] += entry[e] * V[column[e], z]


def measure(case: str) -> Figures:
    make_model, settings = CASES[case]
    model = make_model()
    # These stand for the user's own arrays, from which the model was made.
    given = [model.T.copy(), model.O.copy(), model.R.copy()]
    began = time.perf_counter()
    result = decbench.run(model, algo="mbem", **settings)
    wall_s = time.perf_counter() - began
    mib = peak_mib()
    del given
    T = model.T
    V = np.ones((model.states, 4))
    out = np.ones((T.shape[0], 4))
    product_s = min(timeit.repeat(partial(bare_product, T.indptr, T.indices, T.data, V, out), number=1, repeat=9))
    return Figures(result.sweeps, result.time_s, wall_s, mib, product_s)


def large_runs() -> bool:
    # The better of two, of which the first may have to compile. The million states use the kernels of the 100,000.
    runs = {}
    for case in CASES:
        repeats = 1 if case == MILLION else 2
        runs[case] = min((in_new_process(measure, case) for _ in range(repeats)), key=lambda run: run.wall_s)
    rows = [
        [case, run.sweeps, f"{run.time_s:.2f}", f"{run.wall_s:.2f}", f"{run.mib:,.0f}"] for case, run in runs.items()
    ]
    print_markdown(["`mbem`", "Sweeps", "`time_s`", "Whole call, s", "Peak, MiB"], rows)
    steps = list(pairwise(runs[f"{states:,} states"] for states in SIZES))
    print_markdown(
        ["Growth of the time", *(f"{few:,} to {many:,} states" for few, many in pairwise(SIZES))],
        [
            ["`mbem`", *(f"{large.time_s / small.time_s:.1f}" for small, large in steps)],
            ["a bare sparse product", *(f"{large.product_s / small.product_s:.1f}" for small, large in steps)],
        ],
    )
    million = runs.pop(MILLION)
    return (
        all(run.mib <= MAX_MIB and run.wall_s <= MAX_SECONDS for run in runs.values())
        and million.mib <= MAX_MILLION_MIB
        and million.wall_s <= MAX_WHOLE_CALL * million.time_s
    )


def slowing(name: str, algo: str) -> float:
    """The time of an iteration after the first 50,000, over that of one after the first 500, measured in turn."""
    model = load_model(name)
    settings = decbench.Settings(gamma=0.99, tol=0, record_every=500)
    late, early = (find_solver(algo)(model, decbench.Policy.random(model), settings) for _ in range(2))
    for solver, iterations in ((late, 50_000), (early, 500)):
        solver.setup()
        for done in range(0, iterations, 500):
            solver.step_many(done, 500)
    return median(
        sum(late.step_many(50_000 + more, 10).seconds) / sum(early.step_many(500 + more, 10).seconds)
        for more in range(0, 200, 10)
    )


def late_iterations() -> bool:
    ratios = {algo: [slowing(name, algo) for name in PAPER_PROBLEMS] for algo in ("bem", "mbem", "xbem")}
    rows = [[algo, *(f"{ratio:.2f}" for ratio in each)] for algo, each in ratios.items()]
    print_markdown(["iteration 50,000 / 500", *PAPER_PROBLEMS], rows)
    return max(map(max, ratios.values())) <= MAX_SLOWING


def main() -> bool:
    met = [large_runs(), late_iterations()]
    return not all(met)


if __name__ == "__main__":
    sys.exit(main())

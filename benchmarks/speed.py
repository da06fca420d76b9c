"""Every algorithm against the NumPy baseline on the paper's problems: γ = 0.99, ε = 0.1, two nodes, one thread.

    python -m benchmarks.speed

For each seed the baseline and the algorithms run in turn, and the better of two times counts.
"""

import math
import sys
from statistics import median

from threadpoolctl import threadpool_limits

import decbench
from benchmarks import baseline
from benchmarks.common import PAPER_PROBLEMS, load_model, print_markdown
from decbench.util.files import shipped

ITERATIONS = 300
SEEDS = 5
REPEATS = 2
ALGORITHMS = ("em", "bem", "mbem", "mbem-gs", "xbem")
MIN_RATIOS = {"mbem": (20, 20, 3, 6), "xbem": (100, 50, 8, 15)}
MIN_TIMES_EM = 5


def one_seed(model: decbench.DecPOMDP, seed: int) -> dict[str, dict[str, float]]:
    """Per algorithm: its ratio to the baseline, its µs and sweeps per iteration, and its furthest J from BEM's."""
    best = dict.fromkeys(("baseline", *ALGORITHMS), math.inf)
    for _ in range(REPEATS):
        seconds, policy = baseline.mbem(model, decbench.Policy.random(model, 2, seed), 0.99, ITERATIONS)
        results = {algo: decbench.run(model, algo=algo, seed=seed, iterations=ITERATIONS) for algo in ALGORITHMS}
        best = {name: min(best[name], results[name].time_s if name in results else seconds) for name in best}
    if not math.isclose(decbench.evaluate(model, policy), results["mbem"].J, rel_tol=1e-6):
        raise AssertionError(f"The baseline and mbem disagree on {model.name}.")
    return {
        algo: {
            "ratio": best["baseline"] / best[algo],
            "microseconds": 1e6 * best[algo] / ITERATIONS,
            "sweeps": result.sweeps / ITERATIONS,
            "deviation": (result.trace.J - results["bem"].trace.J).abs().max(),
        }
        for algo, result in results.items()
    }


def first_iterations() -> bool:
    with threadpool_limits(1):
        seeds = [[one_seed(model, seed) for seed in range(SEEDS)] for model in map(load_model, PAPER_PROBLEMS)]

    def over_seeds(algo: str, figure: str) -> list[list[float]]:
        return [[seed[algo][figure] for seed in problem] for problem in seeds]

    for title, figure, cell in (
        ("times as fast: median (worst seed)", "ratio", lambda each: f"{median(each):,.1f} ({min(each):,.1f})"),
        ("µs per iteration", "microseconds", lambda each: f"{median(each):,.2f}"),
        ("sweeps per iteration", "sweeps", lambda each: f"{median(each):.1f}"),
        ("furthest J from BEM's", "deviation", lambda each: f"{max(each):.1e}"),
    ):
        print_markdown([title, *PAPER_PROBLEMS], [[algo, *map(cell, over_seeds(algo, figure))] for algo in ALGORITHMS])
    fast = all(
        min(each) >= least
        for algo, floors in MIN_RATIOS.items()
        for each, least in zip(over_seeds(algo, "ratio"), floors, strict=True)
    )
    return fast and all(seed["xbem"]["deviation"] <= seed["mbem"]["deviation"] for problem in seeds for seed in problem)


def whole_paper_runs() -> bool:
    """MBEM against EM and the baseline, over the runs of configs/paper.yaml."""
    rows = []
    met = True
    for name in PAPER_PROBLEMS:
        model = load_model(name)
        config = shipped("configs") / "paper.yaml"
        em, mbem = (decbench.run(name, algo=algo, config=config) for algo in ("em", "mbem"))
        with threadpool_limits(1):
            seconds, _ = baseline.mbem(
                model, decbench.Policy.random(model, 2, mbem.settings.seed), 0.99, mbem.iterations
            )
        met &= em.time_s >= MIN_TIMES_EM * mbem.time_s and seconds > mbem.time_s
        rows.append([name, f"{mbem.iterations:,}", f"{em.time_s / mbem.time_s:.1f}x", f"{seconds / mbem.time_s:.1f}x"])
    print_markdown(["paper.yaml", "iterations", "mbem against em", "against the baseline"], rows)
    return met


def main() -> int:
    met = all([first_iterations(), whole_paper_runs()])
    print(f"Targets: {'met' if met else 'MISSED'}.")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())

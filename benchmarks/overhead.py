"""The runner's own cost per run, which must not grow with the size of the comparison.

python -m benchmarks.overhead
"""

import sys
import tempfile
from pathlib import Path

from benchmarks.common import cpu_seconds, print_markdown
from decbench.experiments.compare import compare

SIZES = (10, 50, 500)
# How much more a run may cost in the largest comparison than in the one before it.
MAX_GROWTH = 1.5


def milliseconds_per_run(runs: int, jobs: int | None, folder: Path) -> float:
    """The CPU time, with that of the workers, of a comparison of five-iteration runs. The report is not included."""
    began = cpu_seconds()
    done = compare(["broadcast"], {"algo": "mbem", "seed": range(runs), "iterations": 5}, out=folder, jobs=jobs)
    elapsed = cpu_seconds() - began
    assert [row["status"] for row in done.rows] == ["iteration limit"] * runs
    return 1000 * elapsed / runs


def main() -> int:
    costs: dict[str, list[float]] = {}
    with tempfile.TemporaryDirectory() as scratch:
        milliseconds_per_run(1, None, Path(scratch, "warm-up"))
        for mode, jobs in (("in process", None), ("--jobs 1", 1), ("--jobs 2", 2)):
            costs[mode] = [milliseconds_per_run(runs, jobs, Path(scratch, f"{jobs}-{runs}")) for runs in SIZES]
        costs["resuming"] = [milliseconds_per_run(runs, 1, Path(scratch, f"1-{runs}")) for runs in SIZES]
    print_markdown(
        ["ms per run", *(f"{runs:,} runs" for runs in SIZES)],
        [[mode, *(f"{cost:.2f}" for cost in row)] for mode, row in costs.items()],
    )
    growing = [mode for mode, row in costs.items() if row[-1] > MAX_GROWTH * row[-2]]
    if growing:
        print(f"The cost per run grows with the comparison: {', '.join(growing)}")
    return 1 if growing else 0


if __name__ == "__main__":
    sys.exit(main())

"""Time and memory to find, value and write a policy with a layer per step, at H = 100 against H = 1,000.

    python -m benchmarks.horizon_growth

Each row is the same restart of the local search, with four nodes per layer. Exits with 1 if ten times the horizon takes
over fifteen times the time or the memory.
"""

import sys
import time
import tracemalloc
from dataclasses import replace
from typing import NamedTuple

import numpy as np

import decbench
from benchmarks.common import print_markdown
from decbench.algorithms.solve.graphs import as_policy
from decbench.algorithms.solve.local_search.layered_model import LayeredModel, Shape
from decbench.algorithms.solve.local_search.restart import Restart
from decbench.algorithms.solve.method import Goal
from decbench.policy.file import policy_text
from decbench.util.budget import Budget

PROBLEMS = ("tiger", "gridsmall", "boxpushing")
HORIZONS = (100, 1000)
MAX_RATIO = 15


class Cost(NamedTuple):
    seconds: float
    peak_mib: float
    file_kib: float


def one_policy(name: str, horizon: int) -> int:
    """A random start, then a restart from its policy. Returns the size of the policy file."""
    model = decbench.load(name).tensors()
    layered = LayeredModel(Goal(model, 1.0, horizon, Budget()))
    unit = float(np.ptp(model.R))
    restart = Restart(Shape(horizon, 0, (4, 4)), passes=10, step_size=0.3, risk_seeking=2)
    first = restart.run(layered, unit, 0)
    second = replace(restart, parent=first).run(layered, unit, 0)
    assert second
    return len(policy_text(as_policy(second.graphs, model.actions)))


def measured(name: str, horizon: int) -> Cost:
    began = time.process_time()
    size = one_policy(name, horizon)
    seconds = time.process_time() - began
    tracemalloc.start()
    one_policy(name, horizon)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return Cost(seconds, peak / 2**20, size / 2**10)


def main() -> None:
    one_policy(PROBLEMS[0], 2)  # loads the kernels
    rows = []
    missed = False
    for name in PROBLEMS:
        short, long = (measured(name, horizon) for horizon in HORIZONS)
        rows.append([name, *(f"{a:.3g} → {b:.4g} (× {b / a:.1f})" for a, b in zip(short, long, strict=True))])
        if long.seconds > MAX_RATIO * short.seconds or long.peak_mib > MAX_RATIO * short.peak_mib:
            missed = True
    print_markdown(["problem", "seconds", "peak, MiB", "file, KiB"], rows)
    sys.exit(1 if missed else 0)


if __name__ == "__main__":
    main()

"""This checkout against another, side by side: the EM algorithms, the evaluator, and the waits.

    python -m benchmarks.against FOLDER [--no-waits]

FOLDER is a checkout with a `.venv` of its own. The two take turns, and the best time of each counts. It takes some
minutes. The exit status is 1 if anything takes over 1.1 times as long here.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import decbench
from benchmarks.common import cpu_seconds, print_markdown, random_model
from benchmarks.policies import layered, ring

ROUNDS = 3
REPEATS = 3
MAX_RATIO = 1.1
ALGORITHMS = ("em", "bem", "mbem", "mbem-gs", "xbem", "fast-em")
COMMANDS = ("run broadcast --algo mbem", "solve tiger --horizon 8 --gamma 1")
HERE = Path(__file__).parents[1]


def kernel_seconds() -> dict[str, float]:
    """Time whichever decbench is imported. This uses only names that every release has."""
    runs: dict[str, tuple[Any, dict[str, Any]]] = {}
    for problem in ("broadcast", "boxpushing"):
        for algo in ALGORITHMS:
            runs[f"{algo}, {problem}"] = problem, {"algo": algo, "iterations": 200}
    runs["mbem, matrix-free"] = "boxpushing", {"algo": "mbem", "iterations": 3, "nodes": 30, "gamma": 0.9}
    runs["mbem, column-major"] = random_model(100_000), {"algo": "mbem", "iterations": 3}
    seconds = {}
    for name, (model, settings) in runs.items():
        seconds[name] = min(decbench.run(model, **settings).time_s for _ in range(REPEATS))

    tiger = decbench.load("tiger")
    slow = ring()
    fast = random_model(20_000)
    evaluations = {
        "evaluate, layered policy": (tiger, layered(tiger, 100, 50), 1.0, 100),
        "evaluate, ring": (slow, decbench.Policy.random(slow), 0.999, None),
        "evaluate, random states": (fast, decbench.Policy.random(fast), 0.999, None),
        "evaluate, random states, H = 10,000,000": (fast, decbench.Policy.random(fast), 1.0, 10**7),
    }
    for name, (evaluated, policy, gamma, horizon) in evaluations.items():
        times = []
        for _ in range(REPEATS):
            began = time.perf_counter()
            decbench.evaluate(evaluated, policy, gamma, horizon=horizon)
            times.append(time.perf_counter() - began)
        seconds[name] = min(times)
    return seconds


def python_in(checkout: Path, arguments: list[str], **variables: str) -> tuple[str, float]:
    """Run a checkout's Python, and return its output and its CPU seconds."""
    environment = {**os.environ, "PYTHONPATH": str(checkout), "OPENBLAS_NUM_THREADS": "1", **variables}
    command = [str(checkout / ".venv/bin/python"), *arguments]
    began = cpu_seconds()
    done = subprocess.run(command, cwd=checkout, env=environment, check=True, capture_output=True, text=True)
    return done.stdout, cpu_seconds() - began


def waiting_seconds(checkout: Path) -> dict[str, float]:
    """Each command's CPU time with an empty kernel cache, and later."""
    seconds = {}
    for command in COMMANDS:
        with tempfile.TemporaryDirectory() as folder:
            arguments = ["-m", "decbench", *command.split(), "--out", os.path.join(folder, "result")]
            first, *later = (python_in(checkout, arguments, NUMBA_CACHE_DIR=folder)[1] for _ in range(1 + REPEATS))
        seconds[f"{command}: first"] = first
        seconds[f"{command}: later"] = min(later)
    return seconds


def main() -> bool:
    parser = argparse.ArgumentParser("python -m benchmarks.against", description="Time two checkouts side by side.")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--no-waits", action="store_true")
    arguments = parser.parse_args()
    checkouts = (arguments.folder.resolve(), HERE)
    times: dict[str, tuple[list[float], list[float]]] = {}
    for _ in range(ROUNDS):
        for side, checkout in enumerate(checkouts):
            seconds = json.loads(python_in(checkout, [__file__, "--kernels"])[0])
            if not arguments.no_waits:
                seconds |= waiting_seconds(checkout)
            for name, spent in seconds.items():
                times.setdefault(name, ([], []))[side].append(spent)
    best = {name: (min(there), min(here)) for name, (there, here) in times.items()}
    rows = [[name, f"{there:.4g}", f"{here:.4g}", f"{here / there:.2f}"] for name, (there, here) in best.items()]
    print_markdown(["seconds", str(checkouts[0]), "here", "ratio"], rows)
    return any(here > MAX_RATIO * there for there, here in best.values())


if __name__ == "__main__":
    if sys.argv[1:] == ["--kernels"]:
        print(json.dumps(kernel_seconds()))
    else:
        sys.exit(main())

"""The figures of docs/baselines.md: python -m benchmarks.baselines. It exits with 1 if a target is missed."""

import logging
import math
import sys
import time
from typing import Any

import numpy as np

import decbench
from benchmarks.common import print_markdown
from decbench.experiments.records import RecordKey, read_records

SEEDS = range(4)
STATES = 4
# The agents' numbers of actions, and of observations.
SIZES = [((2, 2), (2, 2)), ((3, 2), (2, 3)), ((3, 3), (3, 3)), ((2, 2, 2), (2, 2, 2)), ((2, 3, 2), (2, 2, 3))]
# The share of the way from a random policy to the optimum that the best seed must cover, and the CPU time of a run.
SHARES = {"jesp": 1 - 1e-9, "dice": 1 - 1e-9, "mbdp": 0.9, "iql": 0.8}
MAX_SECONDS = 10
# The algorithm, the problem, its settings, and the J that most seeds must reach.
CLASSICS: list[tuple[str, str, dict[str, Any], float | None]] = [
    ("jesp", "tiger", {"horizon": 4}, 4.80),
    ("jesp", "tiger", {"horizon": 5}, None),
    ("jesp", "tiger", {"gamma": 0.9, "iterations": 4}, None),
    ("jesp", "recycling", {"gamma": 0.9, "iterations": 20}, None),
    ("dice", "tiger", {"horizon": 4}, 4.80),
    ("dice", "tiger", {"horizon": 5}, None),
    ("mbdp", "broadcast", {"horizon": 100, "iterations": 1}, 90),
    ("mbdp", "tiger", {"horizon": 10, "max_trees": 7}, None),
    ("mbdp", "tiger", {"horizon": 100, "max_trees": 7, "iterations": 5}, None),
    ("iql", "tiger", {"horizon": 3}, None),
    ("iql", "recycling", {"horizon": 4}, None),
]


def random_model(seed: int, actions: tuple[int, ...], observations: tuple[int, ...]) -> decbench.DecPOMDP:
    rng = np.random.default_rng(seed)
    A = math.prod(actions)
    T = rng.dirichlet(np.full(STATES, 0.5), (A, STATES))
    O = rng.dirichlet(np.full(math.prod(observations), 0.5), (A, STATES))
    R = rng.normal(size=(STATES, A))
    start = rng.dirichlet(np.ones(STATES))
    return decbench.DecPOMDP.from_arrays(T, O, R, start, actions=actions, observations=observations)


def runs(problem: Any, algo: str, **settings: Any) -> tuple[list[float], float]:
    """Each seed's J, and the CPU time of the slowest run. In this process, the first run compiles."""
    values = []
    seconds = []
    settings.setdefault("gamma", 1)
    for seed in SEEDS:
        began = time.process_time()
        values.append(decbench.run(problem, algo=algo, seed=seed, **settings).J)
        seconds.append(time.process_time() - began)
    return values, max(seconds)


def on_random_models() -> bool:
    shares: dict[str, list[float]] = {algo: [] for algo in SHARES}
    slowest = dict.fromkeys(SHARES, 0.0)
    for seed, sizes in enumerate(SIZES, 1000):
        model = random_model(seed, *sizes)
        uniform = decbench.Policy.from_function(model, lambda i, _, n=model.actions: np.ones(n[i]) / n[i], horizon=3)
        low = decbench.evaluate(model, uniform, gamma=1, horizon=3)
        optimum = decbench.solve(model, gamma=1, horizon=3)
        for algo in SHARES:
            values, seconds = runs(model, algo, horizon=3)
            shares[algo].append((max(values) - low) / (optimum.J - low))
            slowest[algo] = max(slowest[algo], seconds)
    print_markdown(
        ["algorithm", "mean share", "worst share", "slowest run, CPU s"],
        [[algo, f"{np.mean(own):.1%}", f"{min(own):.1%}", f"{slowest[algo]:.1f}"] for algo, own in shares.items()],
    )
    return all(min(shares[algo]) >= SHARES[algo] and slowest[algo] <= MAX_SECONDS for algo in SHARES)


def on_classics() -> bool:
    rows = []
    met = True
    for algo, problem, settings, target in CLASSICS:
        objective = RecordKey.of(decbench.load(problem).digest, settings.get("gamma", 1), settings.get("horizon"))
        known = read_records()[objective].J
        values, seconds = runs(problem, algo, **settings)
        if target is not None and np.count_nonzero(np.array(values) >= target) <= len(values) / 2:
            met = False
        given = ", ".join(f"{key}={value}" for key, value in settings.items())
        rows.append(
            [algo, problem, given, f"{np.mean(values):.2f}", f"{max(values):.2f}", f"{known:.2f}", f"{seconds:.1f}"]
        )
    print_markdown(["algorithm", "problem", "settings", "mean J", "best J", "best known", "slowest run, CPU s"], rows)
    return met


def main() -> bool:
    """Return whether a target was missed."""
    logging.getLogger("decbench").setLevel(logging.ERROR)
    return not all([on_random_models(), on_classics()])


if __name__ == "__main__":
    sys.exit(main())

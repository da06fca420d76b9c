"""`fitted` on fire fighting on a line, at gamma = 0.9 on one core. It takes about five minutes.

python -m benchmarks.simulators
"""

import sys
import time

import numpy as np

import decbench
from benchmarks.common import in_new_process, peak_mib, print_markdown
from decbench.algorithms.fitted.iteration import Iteration
from decbench.algorithms.fitted.tables import PolicyTables
from decbench.util.budget import Budget

NODES = 4
TARGETS = ((20, 60, -25.0), (100, 120, -95.0))  # agents, seconds, J
MAX_MIB = 1024
MAX_GROWTH = 15  # of a sample's cost, for ten times the agents
SEEDS = range(10)


def run(agents: int, seconds: float) -> tuple[float, float, float]:
    result = decbench.run(f"firegraph:agents={agents}", algo="fitted", nodes=NODES, time_limit=seconds)
    return result.J, result.J_error or 0.0, peak_mib()


def seconds_per_episode(agents: int) -> float:
    """Of a whole iteration, with the same number of episodes at every size."""
    simulator = decbench.load(f"firegraph:agents={agents}").sampler()
    iteration = Iteration(simulator, 0.9, None, np.random.default_rng(0))
    rows = PolicyTables.of(decbench.Policy.random(simulator, NODES))
    times = []
    iteration.episodes = 200
    for _ in range(4):
        began = time.process_time()
        iteration.improved(rows, 1.0, False, Budget())
        times.append(time.process_time() - began)
    return min(times) / iteration.episodes


def median(algo: str) -> float:
    runs = (decbench.run("firegraph:agents=3", algo=algo, nodes=NODES, seed=seed, record_every=10**6) for seed in SEEDS)
    return float(np.median([result.J for result in runs]))


def main() -> bool:
    small = seconds_per_episode(100)
    large = seconds_per_episode(1000)
    growth = f"{1000 * large:.2f} ms / {1000 * small:.2f} ms = {large / small:.1f}"
    rows = [("an episode's cost, 1,000 agents against 100", growth, f"{MAX_GROWTH}", large / small <= MAX_GROWTH)]
    for agents, seconds, target in TARGETS:
        J, error, memory = in_new_process(run, agents, seconds)
        found = f"{J:.2f} ± {error:.2f}, {memory:.0f} MiB"
        met = target <= J and memory <= MAX_MIB
        rows.append((f"J of {agents} agents in {seconds} s", found, f"{target:g}, {MAX_MIB} MiB", met))
    fitted = median("fitted")
    mbem = median("mbem")
    rows.append(("median J of 3 agents, ten seeds", f"{fitted:.3f}", f"mbem's {mbem:.3f}", fitted >= mbem))
    print_markdown(["", "measured", "target", "met"], [(*row, "yes" if met else "no") for *row, met in rows])
    return not all(met for *_, met in rows)


if __name__ == "__main__":
    sys.exit(main())

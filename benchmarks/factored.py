"""The factored simulator against a hand-written one, and the cost of 1,000 agents against 100. It takes a minute.

python -m benchmarks.factored
"""

import sys
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import decbench
from benchmarks.common import print_markdown
from benchmarks.firegraph_by_hand import FireGraphByHand

SIZES = (100, 1000)
STEPS = 50
AGENT_STEPS = 51_200_000
REPEATS = 5
MIN_SPEED_UP = 2
MAX_GROWTH = 15  # for ten times the agents


def seconds(*jobs: Callable[[], Any]) -> list[float]:
    """The best time of each job. They take turns, so that a busy machine slows all alike."""
    best = [np.inf] * len(jobs)
    for _ in range(REPEATS):
        for index, job in enumerate(jobs):
            began = time.process_time()
            job()
            best[index] = min(best[index], time.process_time() - began)
    return best


def whole_episodes(problem: Any, episodes: int) -> Callable[[], Any]:
    """Episodes of stochastic controllers, whose own draws count too."""
    policy = decbench.Policy.random(problem, 4)
    return partial(decbench.simulate, problem, policy, horizon=STEPS, episodes=episodes)


def steps_alone(problem: Any, episodes: int) -> Callable[[], Any]:
    """The model's `step`, as a user's own algorithm calls it."""
    sampler = problem.sampler()
    rng = np.random.default_rng(0)
    actions = rng.integers(2, size=(episodes, sampler.agents))

    def job() -> None:
        states = sampler.reset(rng, episodes)
        for _ in range(STEPS):
            states = sampler.step(rng, states, actions)[0]

    return job


def loaded(agents: int) -> None:
    problem = decbench.load(f"firegraph:agents={agents}")
    decbench.simulate(problem, decbench.Policy.random(problem, 4), horizon=STEPS, episodes=256)


def peak_mib(agents: int) -> float:
    tracemalloc.start()
    loaded(agents)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def main() -> bool:
    rows = []
    missed = False
    for name, make_job in (("whole episodes", whole_episodes), ("`step` alone", steps_alone)):
        for agents in SIZES:
            problems = (decbench.load(FireGraphByHand(agents)), decbench.load(f"firegraph:agents={agents}"))
            episodes = AGENT_STEPS // (STEPS * agents)
            by_hand, factored = seconds(*(make_job(problem, episodes) for problem in problems))
            speeds = [f"{AGENT_STEPS / spent / 1e6:.0f}" for spent in (by_hand, factored)]
            rows.append([f"{name}, {agents:,} agents", *speeds, f"{by_hand / factored:.1f}"])
            missed |= by_hand < MIN_SPEED_UP * factored
    print_markdown(["million agent-steps per second", "by hand", "factored", "ratio"], rows)

    costs = {"seconds": seconds(*(partial(loaded, agents) for agents in SIZES)), "peak MiB": list(map(peak_mib, SIZES))}
    rows = [[name, f"{small:.3g}", f"{large:.3g}", f"{large / small:.1f}"] for name, (small, large) in costs.items()]
    print_markdown(["stating the problem, and 256 episodes", "100 agents", "1,000 agents", "ratio"], rows)
    return missed or any(large > MAX_GROWTH * small for small, large in costs.values())


if __name__ == "__main__":
    sys.exit(main())

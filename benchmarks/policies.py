"""Large policies, long horizons, and chains that need the right method.

python -m benchmarks.policies
"""

import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg
from threadpoolctl import threadpool_limits

import decbench
from benchmarks.common import in_new_process, peak_mib, print_markdown, random_model
from decbench import Controller, DecPOMDP, Policy
from decbench.evaluation.evaluator import Evaluator
from decbench.model.objective import Objective
from decbench.model.problem import Problem

MAX_MIB = 1024
MAX_TIMES_LU = 5
# A horizon ten times as long may take this many times as long.
MAX_GROWTH = 15


def seconds(work: Callable[[], Any]) -> float:
    with threadpool_limits(1):  # BLAS's idle threads spin, which would count as CPU time.
        began = time.process_time()
        work()
        return time.process_time() - began


def layered(model: Problem, layers: int, width: int) -> Policy:
    """Random actions, and random edges from each layer of nodes to the next."""
    generator = np.random.default_rng(0)
    nodes = layers * width
    following = np.minimum(np.arange(nodes) // width + 1, layers - 1) * width
    return Policy(
        [
            Controller.deterministic(
                0,
                generator.integers(actions, size=nodes),
                following[:, None] + generator.integers(width, size=(nodes, observations)),
                actions=actions,
            )
            for actions, observations in zip(model.actions, model.observations, strict=True)
        ]
    )


def ring(states: int = 20_000) -> DecPOMDP:
    """Whatever two agents do, the state moves on with probability 0.9."""
    move = (
        0.1 * sparse.eye_array(states)
        + 0.9 * sparse.eye_array(states, k=1)
        + 0.9 * sparse.eye_array(states, k=1 - states)
    )
    O = np.full((4, states, 4), 0.25)
    R = np.random.default_rng(0).random((states, 4))
    return DecPOMDP.from_arrays([move] * 4, O, R, np.arange(states) == 0, actions=(2, 2), observations=(2, 2))


def warm_up() -> None:
    model = decbench.load("tiger")
    decbench.simulate(model, Policy.random(model), horizon=3, episodes=2)


def large_policy() -> tuple[dict[str, float], float]:
    warm_up()
    model = decbench.load("tiger")
    policy = layered(model, 1000, 50)
    short = layered(model, 100, 50)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "policy.json")
        times = {
            "save": seconds(lambda: decbench.save_policy(policy, path, model)),
            "load": seconds(lambda: decbench.load_policy(path, model)),
            "evaluate, H = 100": seconds(lambda: decbench.evaluate(model, short, 1, horizon=100)),
            "evaluate, H = 1,000": seconds(lambda: decbench.evaluate(model, policy, 1, horizon=1000)),
            "evaluate, infinite horizon": seconds(lambda: decbench.evaluate(model, policy, 0.99)),
            "simulate, H = 1,000": seconds(lambda: decbench.simulate(model, policy, 1, horizon=1000)),
        }
    return times, peak_mib()


def ring_lu(model: DecPOMDP, policy: Policy, gamma: float) -> float:
    """The seconds of SciPy's sparse LU alone. The nodes move independently of the state."""
    moves = np.kron(*(agent.transition.mean(axis=1) for agent in policy.agents))
    P = sparse.kron(model.T[: model.states], moves)
    system = (sparse.eye_array(P.shape[0]) - gamma * P).tocsc()
    return seconds(lambda: linalg.splu(system).solve(np.ones(P.shape[0])))


def main() -> bool:
    times, peak = in_new_process(large_policy)
    rows = [(f"tiger, 50 nodes per agent and step: {task}", spent) for task, spent in times.items()]
    warm_up()
    Evaluator(Objective(ring(), 0.5)).values([Policy.random(ring())])
    slow = ring()
    fast = random_model(20_000)
    policy = Policy.random(slow)
    timings = [
        (ring_lu(slow, policy, 0.999), seconds(lambda: decbench.evaluate(slow, policy, 0.999))) for _ in range(9)
    ]
    lu, evaluated = np.min(timings, axis=0).tolist()
    rows += [
        ("ring of 20,000 states, γ = 0.999: SciPy's sparse LU", lu),
        ("the same: evaluate", evaluated),
        ("the same: a row of a run's trace", seconds(lambda: Evaluator(Objective(slow, 0.999)).values([policy]))),
        ("the same, γ = 1 − 1e-9: evaluate", seconds(lambda: decbench.evaluate(slow, policy, 1 - 1e-9))),
        ("20,000 random states, γ = 0.999: evaluate", seconds(lambda: decbench.evaluate(fast, policy, 0.999))),
        ("the same, γ = 1 − 1e-9", seconds(lambda: decbench.evaluate(fast, policy, 1 - 1e-9))),
        ("the same, H = 10,000,000", seconds(lambda: decbench.evaluate(fast, policy, 1, horizon=10**7))),
    ]
    print_markdown(["task", "seconds"], [(task, f"{spent:.2f}") for task, spent in rows])
    print(f"The policies on tiger, of up to 50,000 nodes per agent, took {peak:.0f} MiB at the peak.")
    print(f"On the ring, `evaluate` takes {evaluated / lu:.1f} times as long as the LU.")
    growth = times["evaluate, H = 1,000"] / times["evaluate, H = 100"]
    return peak > MAX_MIB or evaluated > MAX_TIMES_LU * lu or growth > MAX_GROWTH


if __name__ == "__main__":
    sys.exit(main())

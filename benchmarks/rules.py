"""The time and memory that enumerating rules takes, at 10,000 and at 100,000 states.

    python -m benchmarks.rules

Times are CPU seconds, and memory is the rise of the process's peak. Exits with 1 if either grows too fast.
"""

import sys
import time

import decbench
from benchmarks.common import in_new_process, load_model, peak_mib, print_markdown

SIZES = (10_000, 100_000)
MAX_GROWTH = 15  # for ten times the states

Place = tuple[int, int]


class Torus(decbench.Rules):
    """One agent steers along the rows and the other along the columns. Some moves are illegal, and moves may fail."""

    agents = 2
    discount = 0.9

    def __init__(self, states: int) -> None:
        self.rows = states // 100

    def start(self) -> Place:
        return 0, 0

    def actions(self, agent: int, state: Place) -> list[int]:
        return [0, 1, -1] if state[agent] % 10 else [0, 1]

    def transition(self, state: Place, actions: tuple[int, ...]) -> list[tuple[Place, float]]:
        moved = (state[0] + actions[0]) % self.rows, (state[1] + actions[1]) % 100
        return [(moved, 0.8), (state, 0.2)]

    def observe(self, agent: int, actions: tuple[int, ...], state: Place) -> dict[int, float]:
        return {state[agent] % 2: 0.9, 1 - state[agent] % 2: 0.1}

    def reward(self, state: Place, actions: tuple[int, ...], next_state: Place) -> float:
        return next_state[0] == next_state[1]


def measure(states: int) -> tuple[int, float, float]:
    """The non-zeros of T, the seconds, and the MiB."""
    load_model(Torus(100))  # for the imports
    before = peak_mib()
    begin = time.process_time()
    model = load_model(Torus(states))
    return model.T.nnz, time.process_time() - begin, peak_mib() - before


def main() -> int:
    small, large = measured = [in_new_process(measure, states) for states in SIZES]
    rows = [[f"{n:,}", f"{nnz:,}", f"{s:.2f}", f"{mib:.0f}"] for n, (nnz, s, mib) in zip(SIZES, measured, strict=True)]
    print_markdown(["states", "non-zeros in T", "seconds", "MiB"], rows)
    slower = large[1] / small[1]
    larger = large[2] / small[2]
    met = max(slower, larger) <= MAX_GROWTH
    print(f"Ten times the states take {slower:.1f} times as long, and {larger:.1f} times the memory.")
    print(f"Target (growth {MAX_GROWTH}): {'met' if met else 'MISSED'}.")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())

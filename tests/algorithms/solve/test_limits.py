"""`solve` at the edges of what a model may be, and what small problems cost."""

import tracemalloc
from dataclasses import replace

import pytest

import decbench


class Crowd(decbench.Rules):
    """Two of a hundred agents have to name a coin, which only the first one sees."""

    agents = 100
    discount = 0.9

    def start(self):
        return {0: 0.5, 1: 0.5}

    def actions(self, agent, state):
        return [0, 1] if agent < 2 else [0]

    def transition(self, state, actions):
        return {0: 0.5, 1: 0.5}

    def observe(self, agent, actions, state):
        return state if agent == 0 else 0

    def reward(self, state, actions, next_state):
        return float(actions[0] == actions[1] == state)


class Corridor(decbench.Rules):
    """Only the last step of a single path has a reward."""

    agents = 2
    discount = 1

    def __init__(self, length):
        self.length = length

    def start(self):
        return 0

    def actions(self, agent, state):
        return [0, 1]

    def transition(self, state, actions):
        return state + 1

    def observe(self, agent, actions, state):
        return 0

    def terminal(self, state):
        return state >= self.length

    def reward(self, state, actions, next_state):
        return float(state == self.length - 1 and actions == (0, 1))


def test_a_hundred_agents_are_solved():
    result = decbench.solve(Crowd(), horizon=3, attempts=300)
    assert (result.status, result.J) == ("converged", pytest.approx(0.5 * (1 + 0.9 + 0.81)))


def test_rewards_near_the_smallest_number_give_the_same_policy():
    tiger = decbench.load("tiger")
    result = decbench.solve(replace(tiger, R=tiger.R * 1e-300), horizon=2, gamma=1, attempts=30)
    assert result.error is None
    assert result.J * 1e300 == pytest.approx(-4)
    assert result.details["upper_bound"] >= result.J


def test_a_long_corridor_is_proved():
    result = decbench.solve(Corridor(2000), attempts=300)
    assert (result.status, result.J) == ("converged", 1)


@pytest.mark.parametrize("problem", ["tiger", "recycling"])
def test_a_small_problem_takes_little_memory_whatever_the_limit(monkeypatch, problem):
    monkeypatch.setenv("DECBENCH_MAX_MEMORY", "64G")
    decbench.solve(problem, gamma=0.9, attempts=40)  # loads the kernels
    tracemalloc.start()
    result = decbench.solve(problem, gamma=0.9, attempts=40)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert result.error is None and peak < 2**28

import numpy as np
import pytest

import decbench
from decbench import Controller, DecPOMDP, Policy, Simulator
from decbench.algorithms.fitted import Fitted
from decbench.domains.firegraph import FireGraph
from decbench.experiments.recorder import EstimatedValues
from decbench.model.objective import Objective
from decbench.util.budget import Budget
from tests.sampling import estimate

ONLY = Policy([Controller.deterministic(0, [0], [[0]], actions=1)])


class Wages(Simulator):
    """A fixed reward, until the episode ends with some chance."""

    actions = observations = 1

    def __init__(self, reward, ending):
        self.reward, self.ending = reward, ending

    def reset(self, rng, episodes):
        return np.zeros(episodes, dtype=bool)

    def step(self, rng, states, actions):
        assert not states.any()
        ended = rng.random(len(states)) < self.ending
        return ended, actions, np.full(len(states), self.reward), ended


def test_the_errors_cover_the_true_J_as_often_as_they_should():
    model, simulator = decbench.load("firegraph:agents=2"), decbench.load(FireGraph(2))
    policy = Policy.random(model)
    J, errors = np.transpose([estimate(simulator, policy, 0.5, seed=seed, rough=True) for seed in range(400)])
    misses = np.abs(J - decbench.evaluate(model, policy, 0.5)) / errors
    assert 0.61 < np.mean(misses < 1) < 0.75
    assert 0.92 < np.mean(misses < 1.96) < 0.98


def test_a_runs_J_is_not_flattered_by_the_episodes_that_chose_its_policy():
    class Lottery(Wages):
        actions, discount, batch = 4, 0.01, 16

        def step(self, rng, states, actions):
            return states, 0 * actions, rng.normal(size=(len(states), 4))[range(len(states)), actions[:, 0]]

    runs = [decbench.run(Lottery(0, 0), algo="fitted", iterations=26, record_every=26, seed=seed) for seed in range(6)]
    assert abs(np.mean([run.J / run.J_error for run in runs])) < 3 / np.sqrt(6)


@pytest.mark.parametrize("seconds_left", [0, 0.5, 1e9])
def test_no_reported_estimate_draws_the_numbers_that_selected_the_policies(seconds_left):
    firsts = []

    class Noting(Wages):
        discount, batch = 0.1, 16

        def reset(self, rng, episodes):
            firsts.append(rng.random())
            return super().reset(rng, episodes)

    simulator, settings = decbench.load(Noting(1, 0)), decbench.Settings(gamma=0.1)
    solver = Fitted(simulator, ONLY, settings)
    solver.setup()
    for _ in range(26):
        solver.step()
    chose, reported = set(firsts), len(firsts)
    values = EstimatedValues(Objective(simulator, 0.1), settings.seed)
    values([Policy(ONLY.agents) for _ in range(3)])
    values.final(ONLY, 1e5, Budget(1e6 * seconds_left))
    assert firsts[reported:] and chose.isdisjoint(firsts[reported:])


@pytest.mark.parametrize("rough", [False, True])
@pytest.mark.parametrize(("gamma", "horizon", "steps"), [(0.9, None, 10), (1.0, 7, 7), (0.9, 90, 10 * (1 - 0.9**90))])
def test_a_constant_reward_leaves_no_bias(gamma, horizon, steps, rough):
    assert estimate(Wages(1e9, 0), ONLY, gamma, horizon, rough=rough, episodes=2) == (pytest.approx(1e9 * steps), 0)


def test_an_episode_earns_rewards_up_to_its_end():
    result = decbench.simulate(Wages(1.0, 0.2), ONLY, 0.9, episodes=20_000)
    assert result.J is None
    assert result.mean == pytest.approx(1 / (1 - 0.9 * 0.8), abs=4 * result.standard_error)
    assert result.returns.min() == 1


def test_a_penalty_that_is_never_incurred_does_not_widen_the_interval():
    model = DecPOMDP.from_arrays(np.ones((2, 1, 1)), np.ones((2, 1, 1)), [[1, -1e15]], actions=[2], observations=[1])
    low, high = decbench.simulate(model, Policy([Controller.deterministic(0, [0], [[0]], actions=2)]), 0.9).interval
    assert low < 10 < high < low + 1e-5

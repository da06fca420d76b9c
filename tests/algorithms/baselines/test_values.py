"""Each baseline against brute force and known optima."""

from itertools import product

import numpy as np
import pytest

import decbench
from decbench.algorithms.baselines import mbdp
from tests.algorithms.baselines.trees import all_trees, as_tree, optimum, stepped, tree_value, value
from tests.dense import exact_value, random_model

# The model and its horizon. Sparse tensors leave some histories unreachable.
each_case = pytest.mark.parametrize(
    ("model", "horizon"),
    [
        (random_model(0, actions=(2, 2), observations=(2, 2)), 3),
        (random_model(1, actions=(2, 2), observations=(2, 1), density=0.2), 3),
        (random_model(2, actions=(2, 3, 2), observations=(2, 1, 3), density=0.3), 2),
        (random_model(3, actions=(3,), observations=(3,)), 2),
    ],
)
SMALL = random_model(4, actions=(2, 3, 2), observations=(2, 1, 2))


def deviations(model, policy, agent, gamma, horizon):
    trees = [as_tree(controller) for controller in policy.agents]
    for tree in all_trees(model.actions[agent], model.observations[agent], horizon):
        yield tree_value(model, [*trees[:agent], tree, *trees[agent + 1 :]], gamma, horizon)


@each_case
def test_jesp_ends_in_an_equilibrium(model, horizon):
    solver = stepped("jesp", model, 1, gamma=0.9, horizon=horizon)
    for agent in range(model.agents):
        assert max(deviations(model, solver.policy, agent, 0.9, horizon)) == pytest.approx(solver.best_J)


def test_jesp_responds_exactly_to_stochastic_controllers():
    others, solver = decbench.Policy.random(SMALL), stepped("jesp", SMALL, 0, horizon=2)
    answer, J = solver.exact_response(others, 2)
    trees = (decbench.Controller.deterministic(0, row, [[1, 2]] * 3, actions=2) for row in product((0, 1), repeat=3))
    assert max(value(SMALL, decbench.Policy([*others.agents[:2], tree]), 1, 2) for tree in trees) == pytest.approx(J)
    assert value(SMALL, answer, 1, 2) == pytest.approx(J)


def test_inf_jesp_repeats_and_no_small_controller_gains():
    model = random_model(5, states=2, actions=(2, 2))
    policy, again = (stepped("jesp", model, 1, gamma=0.6).policy for _ in range(2))
    assert policy == again
    J = exact_value(model, policy, 0.6)
    for agent, row in product((0, 1), product((0, 1), repeat=6)):
        agents = list(policy.agents)
        agents[agent] = decbench.Controller.deterministic(0, row[:2], [row[2:4], row[4:]], actions=2)
        assert exact_value(model, decbench.Policy(agents), 0.6) <= J + 2e-4 * abs(J)


@pytest.mark.parametrize(("horizon", "kept"), [(3, False), (None, True)])
def test_a_restart_that_is_cut_short_counts_only_without_a_horizon(horizon, kept):
    solver = stepped("jesp", decbench.load("tiger"), 0, gamma=0.5, horizon=horizon)
    solver.details = {"restarts": 1, "equilibrium": True}
    solver.best_J = -1000
    solver.first_start = None
    earlier = solver.policy

    def respond_and_stop(*arguments):
        solver.stop_flag[0] = 1
        return arguments[-2], 0.0

    solver.exact_response = solver.approximate_response = respond_and_stop
    solver.true_value = lambda policy: -2000
    solver.step()
    assert (solver.policy is not earlier) == kept
    assert solver.details == {"restarts": 1, "equilibrium": not kept}


@each_case
def test_dice_evaluates_its_samples_exactly(model, horizon):
    solver = stepped("dice", model, 0, gamma=0.9, horizon=horizon)
    for sample in solver.draw(5):
        solver.best_J = -np.inf
        (J,) = solver.evaluate(sample[None])
        trees = [as_tree(agent) for agent in solver.policy.agents]
        assert tree_value(model, trees, 0.9, horizon) == pytest.approx(J)


def test_dice_finds_the_optimum_of_tiger():
    assert stepped("dice", decbench.load("tiger"), 300, horizon=4).best_J == pytest.approx(4.802755)


@each_case
@pytest.mark.parametrize("listed", [0, 10**6])
def test_mbdp_knows_the_value_of_its_policy(model, horizon, listed, monkeypatch):
    monkeypatch.setattr(mbdp, "MAX_LISTED", listed)
    solver = stepped("mbdp", model, 2, gamma=0.9, horizon=horizon + 2)
    trees = [as_tree(agent) for agent in solver.policy.agents]
    assert tree_value(model, trees, 0.9, horizon + 2) == pytest.approx(solver.best_J)
    assert max(solver.policy.nodes) <= 3 * (horizon + 2)


def test_mbdp_is_optimal_when_it_keeps_every_tree():
    assert stepped("mbdp", SMALL, 1, horizon=2).best_J == pytest.approx(optimum(SMALL, 1, 2))


@pytest.mark.parametrize("listed", [0, 10**6])
def test_mbdp_on_broadcast(listed, monkeypatch):
    monkeypatch.setattr(mbdp, "MAX_LISTED", listed)
    assert 90 <= stepped("mbdp", decbench.load("broadcast"), 1, horizon=100).best_J <= 90.760424


def test_mbdp_listens_twice_before_it_opens_a_door():
    # Three rounds of the optimal policy for horizon 3, and one more step of listening, earn 13.57.
    assert stepped("mbdp", decbench.load("tiger"), 10, horizon=10, max_trees=7).best_J > 13.57


def test_a_lone_q_learner_finds_the_optimum_and_its_value():
    model = random_model(3, actions=(3,), observations=(3,))
    solver = stepped("iql", model, 10, gamma=0.9, horizon=2, exploration=1)
    assert value(model, solver.policy, 0.9, 2) == pytest.approx(optimum(model, 0.9, 2))
    assert solver.tables[0].Q[0].max() == pytest.approx(optimum(model, 0.9, 2), abs=0.5)


class Echo(decbench.Simulator):
    """Both agents see a hidden bit after each step, and earn 1 each for naming it. Some episodes end early."""

    actions, observations, discount, batch = (2, 2), (2, 2), 0.8, 64

    def reset(self, rng, episodes):
        assert episodes <= self.batch
        return rng.integers(2, size=episodes)

    def step(self, rng, states, actions):
        following = rng.integers(2, size=len(states))
        rewards = (actions == states[:, None]).sum(axis=1)
        return following, np.column_stack([following, following]), rewards, rng.random(len(states)) < 0.1


@pytest.mark.parametrize(("horizon", "window"), [(3, 2), (40, 2), (None, 2)])
def test_iql_learns_on_a_simulator(horizon, window):
    result = decbench.run(Echo(), algo="iql", horizon=horizon, iterations=2, episodes=3000)
    assert result.details == {"episodes": 6000, "window": window}
    assert result.sweeps == 6000
    best = 1 + 2 * sum(0.72**t for t in range(1, horizon or 100))
    assert pytest.approx(best, abs=0.05 + 4 * result.J_error) == result.J

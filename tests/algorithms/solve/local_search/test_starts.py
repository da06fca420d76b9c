import threading

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import decbench
from benchmarks.shuffling import shuffled
from decbench.model.decpomdp import DecPOMDP
from decbench.policy.policy import Controller, Policy
from tests import dense
from tests.algorithms.solve.test_graphs import SIZES


def blind(model, rows):
    return Policy([Controller([1], [row], np.ones((1, Y, 1))) for row, Y in zip(rows, model.observations, strict=True)])


def alternation():
    """Each action pays in one state and leads to the other. One node does best by tossing a coin."""
    T = np.array([[[0, 1], [0, 1]], [[1, 0], [1, 0]]])
    return DecPOMDP.from_arrays(T, np.ones((2, 2, 1)), [[4, -1], [0, 1]], actions=[2], observations=[1], discount=0.9)


@settings(max_examples=15)
@given(st.integers(0, 999), st.sampled_from(SIZES))
def test_no_restart_is_needed_for_the_best_cheap_policy(seed, shape):
    model = dense.random_model(seed, 3, *shape, density=0.4)
    rows = [[np.eye(A)[a] for A, a in zip(model.actions, joint, strict=True)] for joint in np.ndindex(model.actions)]
    rows.append([np.full(A, 1 / A) for A in model.actions])
    best = max(dense.exact_value(model, blind(model, row), 0.9) for row in rows)
    assert pytest.approx(best) == decbench.solve(model, gamma=0.9, attempts=0).J


def test_a_time_limit_within_the_set_up_leaves_random_actions_and_a_true_bound(monkeypatch):
    model, release = alternation(), threading.Event()
    monkeypatch.setattr("decbench.experiments.runner._STEP_GRACE_SECONDS", 0)
    monkeypatch.setattr("decbench.algorithms.solve.driver.offer_cheap_policies", lambda *_: release.wait())
    try:
        result = decbench.solve(model, time_limit=0.01)
    finally:
        release.set()
    assert result.status == "time limit"
    assert pytest.approx(dense.exact_value(model, blind(model, [[0.5, 0.5]]), 0.9)) == result.J
    assert result.details == pytest.approx({"upper_bound": 4 / (1 - 0.9), "gap": 40 - result.J})


@pytest.mark.parametrize("attempts", [0, 1])
def test_a_poor_start_policy_gives_way_to_random_actions(attempts):
    model = alternation()
    result = decbench.solve(model, init=blind(model, [[0, 1]]), attempts=attempts, max_nodes=1)
    assert dense.exact_value(model, blind(model, [[0.5, 0.5]]), 0.9) - 1e-9 <= result.J


@pytest.mark.parametrize(("horizon", "error"), [(None, 1e-5), (20, 1e-3)])
def test_one_node_keeps_the_best_coin(horizon, error):
    model = alternation()
    coins = np.linspace(0.55, 0.7, 76)
    best = max(decbench.evaluate(model, blind(model, [[p, 1 - p]]), 0.9, horizon=horizon) for p in coins)
    result = decbench.solve(model, gamma=0.9, horizon=horizon, max_nodes=1, attempts=30)
    assert result.policy.nodes == (1,)
    assert pytest.approx(best, rel=error) == result.J


@pytest.mark.parametrize("seed", [1, 2])
def test_four_agents_get_past_their_poor_optima_in_any_order(local_search_alone, seed):
    """Maintenance has local optima from -164 to -151, in which most random starts end."""
    model = shuffled(decbench.load("maintenance:k=2"), seed)
    assert decbench.solve(model, seed=seed, attempts=20).J > -150.5


class ManyAgents(decbench.Rules):
    """The first two of a hundred agents see a coin, and both have to name it."""

    agents = 100
    discount = 0.9

    def start(self):
        return {0: 0.5, 1: 0.5}

    def actions(self, agent, state):
        return [0, 1] if agent < 2 else [0]

    def transition(self, state, actions):
        return {0: 0.5, 1: 0.5}

    def observe(self, agent, actions, state):
        return state if agent < 2 else 0

    def reward(self, state, actions, next_state):
        return float(actions[0] == actions[1] == state)


@pytest.mark.parametrize(("horizon", "best"), [(3, 0.5 + 0.9 + 0.81), (None, 0.5 + 9)])
def test_more_agents_than_an_array_has_axes(local_search_alone, horizon, best):
    result = decbench.solve(ManyAgents(), horizon=horizon, attempts=25, max_nodes=6)
    assert pytest.approx(best) == result.J

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import decbench
from decbench.algorithms.solve.method import Goal
from decbench.algorithms.solve.state_bounds import StateBounds
from decbench.evaluation.mdp import finite_q
from decbench.model.decpomdp import DecPOMDP
from decbench.util.budget import Budget
from tests import dense


def falling_bounds(model, gamma):
    bounds = StateBounds(Goal(model, gamma, None, Budget()), 2**20)
    return [bounds.bound for _ in bounds.steps()]


def state_bound(model, gamma):
    return min(falling_bounds(model, gamma))


def plain_bound(model, gamma, steps=250):
    T, Q = model.dense()[0], np.zeros_like(model.R)
    for _ in range(steps):
        Q = model.R + gamma * np.einsum("axs,s->xa", T, Q.max(axis=1))
    return (model.start @ Q).max()


@given(st.integers(0, 999), st.sampled_from([0.2, 1]), st.sampled_from([0.01, 0.9]))
def test_bounds_agree_with_plain_value_iteration(seed, density, gamma):
    model = dense.random_model(seed, states=4, density=density)
    assert state_bound(model, gamma) == pytest.approx(plain_bound(model, gamma), 1e-7)


def test_a_bound_that_is_cut_short_is_still_a_bound():
    model = dense.random_model(states=6, density=0.3)
    bounds = falling_bounds(model, 0.9)
    assert bounds == sorted(bounds, reverse=True)
    assert bounds[0] > bounds[-1] == pytest.approx(plain_bound(model, 0.9), rel=1e-7)


def test_a_long_cycle_with_gamma_near_one():
    states, gamma = 500, 0.99999
    T = np.stack([np.eye(states), np.roll(np.eye(states), 1, axis=1)])
    R = np.zeros((states, 2))
    R[-1, 1] = 1
    model = DecPOMDP.from_arrays(T, np.ones((2, states, 1)), R, np.eye(states)[0], actions=[2], observations=[1])
    expected = gamma ** (states - 1) / (1 - gamma**states)
    assert state_bound(model, gamma) == pytest.approx(expected, rel=1e-7)


@given(st.integers(0, 999), st.sampled_from([0.5, 1]))
def test_the_first_steps_bound_the_whole_horizon(seed, gamma):
    model = dense.random_model(seed, states=4, density=0.3)
    Q = np.zeros_like(model.R)
    for _ in range(9):
        Q = model.R + gamma * np.einsum("axs,s->xa", model.dense()[0], Q.max(axis=1))
    bounds = [bound for *_, bound in finite_q(model, model.R, gamma, 9)]
    assert (model.start @ Q).max() <= min(bounds) == pytest.approx((model.start @ Q).max(), rel=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_the_size_of_an_avoidable_penalty_changes_no_bound(seed):
    model = dense.random_model(seed, states=6, density=0.3)
    bounds = [state_bound(replace(model, R=model.R - size * np.eye(6)), 0.95) for size in (1e4, 1e9, 1e15)]
    assert bounds == pytest.approx([bounds[0]] * 3, rel=1e-7)


def corridor(length, seed=0, back=False):
    """Each step leads one or two states on, to the end. With `back`, one action of a late state leads to the start."""
    random, states = np.random.default_rng(seed), np.arange(length + 1)
    T = [
        sum(p * sparse.eye_array(length + 1, format="csr")[np.minimum(states + step, length)] for step, p in moves)
        for moves in ([(1, 1.0)], [(1, 0.25), (2, 0.75)])
    ]
    if back:
        T[0] = T[0][np.where(states == length - 1, 0, states)]
    R = random.normal(0.5, 1, (length + 1, 2))
    R[-1] = 0
    return DecPOMDP.from_arrays(T, np.ones((2, length + 1, 1)), R, 0, actions=[2], observations=[1])


def finished_bounds(model, gamma, horizon):
    bounds = StateBounds(Goal(model, gamma, horizon, Budget()), 2**20)
    bounds.advance(math.inf, bounds.best)
    return bounds


@pytest.mark.parametrize("gamma", [1, 0.97])
@pytest.mark.parametrize(("horizon", "back"), [(120, False), (150, False), (119, False), (100, False), (150, True)])
def test_the_bound_of_episodes_that_end_or_are_cut_off(gamma, horizon, back):
    model = corridor(120, horizon, back)
    bounds, optimum = finished_bounds(model, gamma, horizon), plain_bound(model, gamma, horizon)
    assert optimum <= bounds.bound == pytest.approx(optimum, rel=1e-9)
    assert bounds.gains >= plain_bound(replace(model, R=np.maximum(model.R, 0)), gamma, horizon)


def test_an_episode_ten_times_as_long_takes_ten_times_the_work():
    short, long = (finished_bounds(corridor(length), 1, length).work for length in (400, 4000))
    assert long < 11 * short


def observed_model(seed, states, actions, successors):
    """Each agent observes the state. State 0 ends the episode."""
    random, A = np.random.default_rng(seed), math.prod(actions)
    following = random.integers(states, size=(A, states, successors))
    following[:, 0] = 0
    rows = np.arange(A * states).repeat(successors)
    T = sparse.csr_array((np.full(len(rows), 1 / successors), (rows, following.ravel())), (A * states, states))
    seen = np.ravel_multi_index([random.permutation(states) for _ in actions], [states] * len(actions))
    O = sparse.csr_array(
        (np.ones(A * states), (np.arange(A * states), np.tile(seen, A))), (A * states, states ** len(actions))
    )
    R = np.where((following == 0).any(axis=2).T, 20.0, -1.0) * (np.arange(states) > 0)[:, None]
    return DecPOMDP.from_arrays(T, O, R, actions=actions, observations=[states] * len(actions))


@pytest.mark.parametrize(("states", "actions", "successors"), [(500, (6,), 1), (40, (2, 2), 2)])
@pytest.mark.parametrize(("gamma", "horizon"), [(0.95, None), (1, 4), (0.99, 30), (1, 1000)])
def test_a_fully_observed_model_is_proved_without_a_search(states, actions, successors, gamma, horizon, caplog):
    model = observed_model(1, states, actions, successors)
    Q = np.zeros(model.R.T.shape)
    for _ in range(horizon or 600):
        Q = model.R.T + gamma * (model.T @ Q.max(axis=0)).reshape(Q.shape)
    result = decbench.solve(model, gamma=gamma, horizon=horizon, attempts=1)
    assert result.status == "converged"
    assert result.J == pytest.approx((Q @ model.start).max(), rel=1e-6)
    assert not caplog.records

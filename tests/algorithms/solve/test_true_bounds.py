"""The state bounds and the point-based bounds against exact arithmetic, on models with extreme numbers."""

import math
from fractions import Fraction
from itertools import product

import numpy as np
import pytest

import decbench
from decbench import DecPOMDP
from decbench.algorithms.solve import point_based
from decbench.algorithms.solve.method import Best, Goal
from decbench.algorithms.solve.state_bounds import StateBounds
from decbench.util.budget import Budget
from tests.algorithms.solve.point_based.test_search import MEMORY, blind, goal_of, state_bounds

exact = np.vectorize(Fraction, otypes=[object])


def extreme_model(seed, actions=(2,), observations=(2,)):
    """Probabilities go down to 1e-323, and rewards from 1e-9 to 1e15 may cancel."""
    random = np.random.default_rng(seed)
    X, A, Y = random.integers(2, 4), math.prod(actions), math.prod(observations)

    def rows(*shape):
        weights = random.choice([0, 0, 0, 1e-323, 1e-310, 1e-160, 1e-140, 1e-15, 1e-9, 0.3, 1, 1], shape)
        np.put_along_axis(weights, random.integers(shape[-1], size=(*shape[:-1], 1)), 1, axis=-1)
        return weights / weights.sum(axis=-1, keepdims=True)

    T, O, start = rows(A, X, X), rows(A, X, Y), rows(X)
    R = random.choice([-1, 0, 1], (X, A)) * 10.0 ** random.choice([-9, -3, 0, 0, 6, 15], (X, A))
    if seed % 3 == 0:
        T, start = np.tile(np.eye(X), (A, 1, 1)), np.eye(X)[:2].mean(axis=0)
        R[:2] = random.choice([1e3, 1e6, 1e15]) * np.array([[1], [-1]]) + random.normal(size=(2, A)) * 1e-3
    return DecPOMDP.from_arrays(T, O, R, start, actions=actions, observations=observations)


def exact_tensors(model):
    """p(x', y | x, a) as [a, y, x, x'], with rows that sum to exactly 1, the rewards and the start."""
    T, O = (exact(tensor) / exact(tensor).sum(axis=2, keepdims=True) for tensor in model.dense())
    return T[:, None] * O.transpose(0, 2, 1)[:, :, None], exact(model.R), exact(model.start)


def centralised_optimum(model, gamma, horizon):
    P, R, start = exact_tensors(model)

    def value(b, steps):
        later = [sum(value(b @ outcome, steps - 1) for outcome in outcomes) if steps > 1 else 0 for outcomes in P]
        return max(b @ R + Fraction(gamma) * np.array(later, object))

    return value(start, horizon)


def best_reactive_value(model, gamma):
    """Of the one-agent policies that act on the last observation. They are optimal if that reveals the state."""
    P, R, start = exact_tensors(model)
    (A, Y, X, _), values = P.shape, []
    for rule in product(range(A), repeat=Y):
        system = np.hstack([exact(np.eye(A * X)), R.T.reshape(-1, 1)])
        for a, y in product(range(A), range(Y)):
            system[a * X : a * X + X, rule[y] * X : rule[y] * X + X] -= Fraction(gamma) * P[a, y]
        for k in range(A * X):
            pivot = system[k] / system[k, k]
            system -= np.outer(system[:, k], pivot)
            system[k] = pivot
        values.append(max(system[:, -1].reshape(A, X) @ start))
    return max(values)


def all_bounds(goal, seconds):
    """The final bound of each method. They are run directly, so that no incumbent can withdraw a false one."""
    bounds = state_bounds(goal)
    methods = point_based.methods(goal_of(goal.model, goal.gamma, goal.horizon, scale=bounds.scale), bounds, MEMORY)
    for method in methods:
        while method.priority and method.work < seconds:
            method.advance(seconds, Best(-1e300, blind(goal.model)))
    return [bounds.bound] + [method.bound for method in methods if method.bound != math.inf]


@pytest.mark.filterwarnings("error")
def test_bounds_hold_with_a_horizon():
    for seed in range(60):
        model, gamma, horizon = extreme_model(seed), (1, 0.999999)[seed % 2], 1 + seed % 4
        best, bounds = centralised_optimum(model, gamma, horizon), all_bounds(goal_of(model, gamma, horizon), 0.1)
        assert all(bound >= best for bound in bounds), seed
        assert min(bounds) <= best + 1e-6 * max(abs(best), 1) + 1e-11 * max(model.R.max(), 0), seed


@pytest.mark.filterwarnings("error")
def test_bounds_hold_without_a_horizon():
    for seed in range(48):
        model, gamma = extreme_model(seed), (0.5, 0.9, 0.999, 0.999999)[seed % 4]
        best = best_reactive_value(model, gamma)
        assert all(bound >= best for bound in all_bounds(goal_of(model, gamma), 0.01)), seed


def persistent_state(R, O):
    """Two states that are equally likely and never change."""
    A = len(R[0])
    return DecPOMDP.from_arrays([np.eye(2)] * A, [O] * A, R, actions=[A], observations=[len(O[0])])


def test_a_long_horizon_whose_beliefs_underflow():
    """Guessing the state by the majority of t observations fails with the probability of a binomial tail."""
    horizon, error = 200, Fraction(1, 128)
    model = persistent_state(np.eye(2), np.array([[127, 1], [1, 127]]) / 128)
    best = sum(
        math.comb(t, k) * error**k * (1 - error) ** (t - k) / (2 if 2 * k == t else 1)
        for t in range(horizon)
        for k in range(t // 2 + 1)
    )
    assert best <= min(all_bounds(goal_of(model, 1, horizon), 0.3)) <= best * (1 + 1e-6)


@pytest.mark.parametrize("horizon", [None, 10**6])
def test_rewards_that_cancel_give_a_note_and_no_proof(horizon, caplog):
    model = persistent_state(np.array([[1e6 + 2**-20, 1e6], [-1e6, -1e6 + 2**-20]]), np.eye(2))
    bounds = state_bounds(goal_of(model, 0.999, horizon))
    assert bounds.bound >= 999.5 * 2**-20
    bounds.explain_gap(999.5 * 2**-20, 1e-6)
    assert "cancel" in caplog.text


def rare_outcome(reward, p):
    """Two keys, of which one fits. Asking gives a hint that is 80% right, and the one try ends the episode.

    With probability p, the right key brings a reward or the wrong key a cost. Asking risks a tenth of that cost.
    """
    T = np.zeros((3, 4, 4))
    T[0, 0, 0] = T[0, 1, 1] = T[1:, :2, 3] = T[:, 2:, 3] = 1
    for key in range(2):
        T[1 + key, key if reward > 0 else 1 - key, 2:] = p, 1 - p
    O = np.full((3, 4, 2), 0.5)
    O[0, :2] = [[0.8, 0.2], [0.2, 0.8]]
    if reward < 0:
        T[0, :2, :2] *= 1 - p / 10
        T[0, :2, 2] = p / 10
    return DecPOMDP.from_arrays(T, O, np.outer([0, 0, reward, 0], np.ones(3)), [0.5, 0.5, 0, 0])


@pytest.mark.parametrize("reward", [1, -1])
def test_the_default_gap_follows_tiny_values(reward, caplog):
    model = rare_outcome(reward, 1e-9)
    result = decbench.solve(model, gamma=1, horizon=5, attempts=300)
    assert result.status == "converged"
    assert result.J == pytest.approx(float(centralised_optimum(model, 1, 5)), rel=1e-6, abs=0)
    assert not caplog.records


@pytest.mark.parametrize("R", [[[0, 0, 0], [0, 0, 0]], [[0, -1, 0], [0, 0, -1]], [[0, 1, -3], [0, -3, 1]]])
@pytest.mark.parametrize(("gamma", "horizon"), [(0.9, None), (1, 4)])
def test_an_optimum_of_zero_is_proved(R, gamma, horizon, caplog):
    result = decbench.solve(persistent_state(np.array(R), np.ones((2, 1))), gamma=gamma, horizon=horizon, attempts=300)
    assert (result.J, result.status) == (0, "converged")
    assert not caplog.records


def test_the_bound_on_the_gains_ignores_penalties():
    model = persistent_state(np.array([[2, -1e15], [-1e15, 4]]), np.ones((2, 1)))
    bounds = StateBounds(Goal(model, 0.5, None, Budget()), MEMORY)
    list(bounds.steps())
    assert 5 <= bounds.gains <= 6.001

"""The bound Q_BG against its definition, against brute force, and against exact arithmetic."""

import math
from dataclasses import replace
from functools import reduce
from itertools import product

import numpy as np
import pytest
from scipy import optimize

import decbench
from decbench import DecPOMDP
from decbench.algorithms.solve.method import Best
from decbench.algorithms.solve.point_based.delayed_sharing import Grid, joint_types
from decbench.algorithms.solve.point_based.mixtures import mixtures
from decbench.algorithms.solve.point_based.search import DelayedSharingBound
from decbench.util.errors import LimitError
from tests import dense
from tests.algorithms.optima import SIZES, awkward_model, optimum
from tests.algorithms.solve.point_based.test_search import blind, goal_of, random_model, state_bounds
from tests.algorithms.solve.test_true_bounds import (
    best_reactive_value,
    exact,
    exact_tensors,
    extreme_model,
)

pytestmark = pytest.mark.filterwarnings("error")
MEMORY = 2**28


def grid_bound(model, gamma, horizon=None, seconds=0.02):
    grid = Grid(state_bounds(goal_of(model, gamma, horizon)), MEMORY)
    for spent in grid.steps():
        seconds -= spent
        if seconds < 0 and grid.bound < math.inf:
            break
    return grid.bound


def delayed_optimum(model, gamma, horizon, tensors=None):
    """Q_BG by its definition, over the whole tree of joint histories and all joint decision rules."""
    T, O = model.dense()
    P, R, start = tensors or (np.einsum("axs,asy->ayxs", T, O), model.R, model.start)
    seen = np.unravel_index(np.arange(model.joint_observations), model.observations)
    own_rules = [product(range(A), repeat=Y) for A, Y in zip(model.actions, model.observations, strict=True)]
    rules = [
        np.ravel_multi_index([np.take(rule, y) for rule, y in zip(joint, seen, strict=True)], model.actions)
        for joint in product(*own_rules)
    ]

    def q(b, steps):
        if steps == 1:
            return b @ R
        games = (np.array([q(b @ outcome, steps - 1) for outcome in outcomes]) for outcomes in P)
        return b @ R + gamma * np.array([game[np.arange(len(game)), rules].sum(axis=1).max() for game in games])

    return q(start, horizon).max()


def structured_model(seed):
    """Two agents who take turns, have illegal actions or are interchangeable, as the seed has it."""
    random, X = np.random.default_rng(seed), 4
    T, O = dense.random_rows(random, 2, 2, X, X, density=0.6), dense.random_rows(random, 2, 2, X, 4, density=0.6)
    O, R = O.reshape(2, 2, X, 2, 2), random.normal(size=(2, 2, X))
    if seed % 3 == 0:  # Agent x % 2 moves in state x, and then it is the other's turn.
        T = (T + 0.01) * (np.add.outer(range(X), range(X)) % 2)
        for table in (T, R):
            table[:, 1, ::2], table[1, :, 1::2] = table[:, 0, ::2], table[0, :, 1::2]
    elif seed % 3 == 1:  # An illegal action is a copy of a legal one, or has a huge penalty.
        T[1, :, 0], R[1, :, 0], R[:, 1, 1] = T[0, :, 0], R[0, :, 0], -1e12
    else:
        T, O, R = T + T.swapaxes(0, 1), (O + O.transpose(1, 0, 2, 4, 3)) / 2, R + R.swapaxes(0, 1)
    T = (T / T.sum(axis=3, keepdims=True)).reshape(4, X, X)
    return DecPOMDP.from_arrays(T, O.reshape(4, X, 4), R.reshape(4, X).T, actions=(2, 2), observations=(2, 2))


def test_it_is_above_the_optimum_of_awkward_models():
    for seed in range(27):
        actions, observations, horizon = SIZES[seed % len(SIZES)]
        model, gamma = awkward_model(seed, actions, observations), (1, 0.9)[seed % 2]
        best = optimum(model, horizon, gamma)
        assert grid_bound(model, gamma, horizon) >= best - 1e-13 * abs(best), seed


def test_turns_illegal_actions_and_symmetric_agents():
    for seed in range(18):
        model = structured_model(seed)
        assert optimum(model, 3) - 1e-12 <= delayed_optimum(model, 1, 3) <= grid_bound(model, 1, 3), seed
        # With no positive reward before the shift, the steps past the third can only lower the value.
        costs = replace(model, R=model.R - model.R.max())
        tail = 0.3**3 / 0.7 * costs.R.min(axis=0).max()
        assert grid_bound(costs, 0.3) >= optimum(costs, 3, 0.3) + tail, seed


def test_it_converges_to_the_definition():
    for seed in range(8):
        model = random_model(seed, *[((2, 2), (2, 2)), ((2, 1, 2), (1, 2, 2))][seed % 2])
        bound = grid_bound(model, 0.05, seconds=0.1)
        assert bound == pytest.approx(delayed_optimum(model, 0.05, 4), abs=5 * 0.05**4), seed


def test_extreme_numbers_with_a_horizon():
    for seed in range(36):
        model, gamma, horizon = extreme_model(seed, (2, 2), (2, 1)), (1, 0.999999)[seed % 2], 1 + seed // 2 % 3
        best = delayed_optimum(model, exact(gamma).item(), horizon, exact_tensors(model))
        assert grid_bound(model, gamma, horizon) >= best, seed


def test_extreme_numbers_without_a_horizon():
    """The second agent does not act, so the first one's reactive policies are those of the team."""
    for seed in range(36):
        model, gamma = extreme_model(seed, (2, 1), (2, 1)), (0.5, 0.9, 0.999, 0.999999)[seed % 4]
        assert grid_bound(model, gamma) >= best_reactive_value(model, gamma), seed


def test_observations_that_differ_only_by_noise_are_one_type():
    sensor = np.kron([[0.9, 0.1], [0.2, 0.8]], [0.25, 0.75])
    O = [reduce(np.kron, [sensor[x], sensor[x]]) for x in range(2)]
    model = DecPOMDP.from_arrays([np.eye(2)], [O], np.zeros((2, 1)), actions=(1, 1), observations=(4, 4))
    merged, types = joint_types(model)
    assert types == (2, 2)
    assert merged[0].T == pytest.approx(np.array([np.kron(p, p) for p in ([0.9, 0.1], [0.2, 0.8])]))


def test_mixtures_solve_their_linear_program():
    random = np.random.default_rng(0)
    targets, beliefs = dense.random_rows(random, 20, 6, density=0.9), dense.random_rows(random, 30, 6, density=0.5)
    gains = random.normal(size=30)
    weights, rest, _ = mixtures(targets, beliefs, gains)
    assert min(weights.min(), rest.min()) >= 0
    assert weights @ beliefs + rest == pytest.approx(targets, rel=1e-14, abs=0)
    assert weights @ gains == pytest.approx([-optimize.linprog(-gains, beliefs.T, target).fun for target in targets])


def test_wireless_is_bounded_below_its_published_value():
    """The best known policy is worth -150.4."""
    assert -150.4 < grid_bound(decbench.load("wireless"), 0.99, seconds=1.5) < -145


def test_a_long_horizon_is_bounded_where_revealing_the_state_is_not():
    """The best known policy for 100 steps is worth 83.2478, and agents who learn the state at times get 96."""
    goal = goal_of(decbench.load("gridsmall"), 1, 100)
    method = DelayedSharingBound(state_bounds(goal), 4 * MEMORY)
    while method.priority and method.bound > 92 and method.work < 10:
        method.advance(0.1, Best(83, blind(goal.model), min(method.bound, 96.15)))
    assert 83.2478 < method.bound <= 92


def test_agents_who_neither_act_nor_observe_change_nothing():
    tiger = decbench.load("tiger")
    idle = (1,) * 98
    crowd = DecPOMDP.from_arrays(tiger.T, tiger.O, tiger.R, actions=(3, *idle, 3), observations=(2, *idle, 2))
    assert grid_bound(crowd, 0.9) == pytest.approx(grid_bound(tiger, 0.9))


def test_a_model_with_too_many_decision_rules_is_refused():
    with pytest.raises(LimitError):
        grid_bound(decbench.load("grid3x3"), 0.9)

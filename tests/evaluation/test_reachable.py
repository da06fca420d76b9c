import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from decbench.chain.linear import USUAL
from decbench.evaluation import reachable
from decbench.model.decpomdp import DecPOMDP
from decbench.policy.policy import Controller, Policy
from decbench.util.budget import Budget
from decbench.util.errors import LimitError
from tests import dense

SHAPES = [((3,), (2,)), ((2, 3), (3, 2)), ((2, 1, 2), (1, 2, 2))]


def reachable_value(model, policy, gamma, horizon=None):
    return reachable.ChainBuilder(model, Budget()).value(policy, gamma, horizon, USUAL).J


def sparse_policy(model, nodes, seed, density):
    generator = np.random.default_rng(seed)

    def rows(*shape):
        return dense.random_rows(generator, *shape, density=density)

    sizes = enumerate(zip(model.actions, model.observations, strict=True), nodes)
    return Policy([Controller(rows(z), rows(z, a), rows(z, y, z)) for z, (a, y) in sizes])


def counter(nodes):
    """Takes action 1 once in `nodes` steps, beginning with the first."""
    return Controller.deterministic(0, np.arange(nodes) == 0, np.roll(np.arange(nodes), -1)[:, None], actions=2)


def blind(agents):
    """One state and one observation. Only if all agents take action 1 do they earn 1."""
    ones = np.ones((2**agents, 1, 1))
    return DecPOMDP.from_arrays(ones, ones, np.eye(2**agents)[-1:], actions=[2] * agents, observations=[1] * agents)


def layered(model, layers, width, seed=0):
    generator, controllers = np.random.default_rng(seed), []
    following = np.minimum(np.arange(layers * width) // width + 1, layers - 1) * width
    for a, y in zip(model.actions, model.observations, strict=True):
        successor = following[:, None] + generator.integers(width, size=(layers * width, y))
        controllers.append(
            Controller.deterministic(0, generator.integers(a, size=len(successor)), successor, actions=a)
        )
    return Policy(controllers)


def stepwise(model, policy, gamma, horizon):
    belief, reward, P = dense.chain(model, policy, model.R)
    total = 0
    for _ in range(horizon):
        total, belief = total + belief @ reward, gamma * belief @ P
    return total


@given(st.integers(0, 999), st.sampled_from(SHAPES), st.sampled_from([0, 0.4, 1]), st.sampled_from([0.1, 0.9, 0.9999]))
def test_value_is_that_of_the_dense_chain(seed, shape, density, gamma):
    model = dense.random_model(seed, 9, *shape, density=0.4)
    policy = sparse_policy(model, 2 + 3 * (model.agents < 3), seed, density)
    assert reachable_value(model, policy, gamma) == pytest.approx(dense.exact_value(model, policy, gamma), rel=1e-9)


@pytest.mark.parametrize(("gamma", "horizon"), [(1, 1), (1, 7), (0.9, 7), (1, 1001), (0.999, 1001), (0.5, 99)])
@pytest.mark.parametrize("nodes", [1, 9])
def test_finite_horizon(gamma, horizon, nodes):
    model = dense.random_model()
    policy = sparse_policy(model, nodes, 0, 0.5)
    total = stepwise(model, policy, gamma, horizon)
    assert reachable_value(model, policy, gamma, horizon) == pytest.approx(total, rel=1e-10)


def test_more_joint_nodes_than_an_integer_can_count():
    agents, gamma = 9, 0.9999
    model = blind(agents)
    policy = Policy([counter(300)] * (agents - 1) + [counter(301)])
    assert reachable_value(model, policy, gamma) == pytest.approx(1 / (1 - gamma ** (300 * 301)), rel=1e-9)
    assert reachable_value(model, Policy([counter(300)] * agents), 1, 3 * 10**11) == pytest.approx(1e9)


def test_pairs_whose_keys_collide_stay_apart():
    """With these sizes a pair's key is Σ z_i 3^i modulo 2^64, and the digits of 2^64 in base 3 give the key 0."""
    digits = [2**64 // 3**agent % 3 for agent in range(41)]
    actions = [1] * 40 + [2]
    ones = np.ones((2, 1, 1))
    model = DecPOMDP.from_arrays(ones, ones, [[0, 1]], actions=actions, observations=[1] * 41)
    agents = [
        Controller.deterministic(0, [0, count - 1, count - 1], [[digit]] * 3, actions=count)
        for digit, count in zip(digits, actions, strict=True)
    ]
    assert reachable_value(model, Policy(agents), 0.5) == pytest.approx(1)


def test_memory_is_checked(monkeypatch):
    model = dense.random_model(states=20)
    monkeypatch.setenv("DECBENCH_MAX_MEMORY", "8M")
    with pytest.raises(LimitError, match="DECBENCH_MAX_MEMORY"):
        reachable_value(model, Policy.random(model, 10), 0.9)


@pytest.mark.parametrize(("gamma", "horizon"), [(1, 3), (1, 8), (0.8, 9), (1, 30), (0.8, None), (1e-9, None)])
def test_a_layered_policy_in_pieces(monkeypatch, gamma, horizon):
    monkeypatch.setattr(reachable, "_ENTRIES_PER_PIECE", 100)
    monkeypatch.setattr(reachable, "_FIRST_PAIR_CAPACITY", 2)
    monkeypatch.setattr(reachable, "_FIRST_ENTRY_CAPACITY", 2)
    model = dense.random_model(states=3)
    policy = layered(model, 8, 2)
    expected = stepwise(model, policy, gamma, horizon or 200)
    assert reachable_value(model, policy, gamma, horizon) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(("gamma", "horizon"), [(1, 1000), (0.999, None)])
def test_a_layered_policy_needs_the_memory_of_a_piece(monkeypatch, gamma, horizon):
    monkeypatch.setattr(reachable, "_ENTRIES_PER_PIECE", 10**9)
    model = dense.random_model(states=3)
    policy = layered(model, 1000, 4)
    whole = reachable_value(model, policy, gamma, horizon)
    monkeypatch.setenv("DECBENCH_MAX_MEMORY", "4M")
    with pytest.raises(LimitError):
        reachable_value(model, policy, gamma, horizon)
    monkeypatch.setattr(reachable, "_ENTRIES_PER_PIECE", 10_000)
    assert reachable_value(model, policy, gamma, horizon) == pytest.approx(whole, rel=1e-9)


def test_only_the_steps_that_count_are_explored(monkeypatch):
    monkeypatch.setenv("DECBENCH_MAX_MEMORY", "50M")
    policy = Policy([counter(50_000), counter(49_999)])  # whose cycle has 2.5e9 pairs
    assert reachable_value(blind(2), policy, 0.99) == pytest.approx(1)
    assert reachable_value(blind(2), policy, 1, 60_000) == 1


@pytest.mark.parametrize("gamma", [1, 1 - 1e-7])
def test_whole_periods_are_skipped(gamma):
    horizon, period = 10**7 - 3, 61 * 59
    expected = (gamma ** np.arange(0, horizon, period, dtype=float)).sum()
    value = reachable_value(blind(2), Policy([counter(61), counter(59)]), gamma, horizon)
    assert value == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize("leak", [1e-3, 1e-7, 1e-13])
def test_a_slow_leak_is_not_taken_for_a_period(leak):
    T, horizon = [[[1 - leak, leak], [0, 1]]], 10**7
    model = DecPOMDP.from_arrays(T, np.ones((1, 2, 1)), [[1], [0]], [1, 0], actions=[1], observations=[1])
    expected = -np.expm1(horizon * np.log1p(-leak)) / leak
    assert reachable_value(model, Policy.random(model, 1), 1, horizon) == pytest.approx(expected, rel=1e-8)

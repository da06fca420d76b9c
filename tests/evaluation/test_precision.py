"""J against exact fractions, where rewards cancel, probabilities underflow and the discount is near 1."""

from fractions import Fraction
from functools import reduce

import numpy as np
import pytest
from scipy import sparse

import decbench
from decbench.evaluation import high_precision
from tests.cases import both_ways

fractions = np.vectorize(Fraction, otypes=[object])


def normalised(rows):
    return fractions(rows) / fractions(rows).sum(axis=-1, keepdims=True)


def rational_value(model, policy, gamma, horizon):
    T, O = map(normalised, model.dense())
    nu, pi, lam = (
        reduce(np.kron, [normalised(getattr(agent, part)) for agent in policy.agents])
        for part in ("initial", "action", "transition")
    )
    start, reward = np.kron(normalised(model.start), nu), (fractions(model.R) @ pi.T).ravel()
    P = Fraction(gamma) * np.einsum("za,axu,auy,zyw->xzuw", pi, T, O, lam).reshape(len(start), -1)
    if horizon is not None:
        return start @ reduce(lambda V, _: reward + P @ V, range(horizon - 1), reward)
    system = np.column_stack([np.eye(len(start), dtype=int) - P, reward])
    for i in range(len(start)):
        pivot = system[i] / system[i, i]
        system -= np.outer(system[:, i], pivot)
        system[i] = pivot
    return start @ system[:, -1]


def assert_exact(model, policy, gamma, horizon, expected=None):
    """Both by the chain written out and by sweeps, which have to notice when they are not precise enough."""
    expected = float(rational_value(model, policy, gamma, horizon)) if expected is None else expected
    assert both_ways(model, policy, gamma, horizon) == pytest.approx([expected] * 2, rel=1e-6, abs=1e-323)


def one_agent(T, R, start):
    actions, states, _ = np.shape(T)
    O = np.ones((actions, states, 1))
    return decbench.DecPOMDP.from_arrays(T, O, R, start, actions=[actions], observations=[1])


def blind(*probabilities):
    return decbench.Policy([decbench.Controller([1], [probabilities], [[[1]]])])


def extreme_rows(generator, *shape):
    weights = generator.choice([0, 1e-323, 1e-150, 1e-17, 1e-6, 0.3, 1], shape)
    weights[..., 0] += weights.max(axis=-1) < 0.3
    return generator.permuted(weights / weights.sum(axis=-1, keepdims=True), axis=-1)


@pytest.mark.parametrize("seed", [*range(24), 371])
def test_random_models_with_extreme_numbers(seed):
    generator = np.random.default_rng(seed)
    gamma, horizon = [(0.999999, None), (0.9, None), (1e-12, None), (1.0, 4)][seed % 4]
    T, O, start = extreme_rows(generator, 2, 2, 2), extreme_rows(generator, 2, 2, 2), extreme_rows(generator, 2)
    R = generator.choice([0, 0, 1e-9, -1e-9, 1, 1e15, -1e15], (2, 2))
    agent = decbench.Controller(*(extreme_rows(generator, *shape) for shape in ((2,), (2, 2), (2, 2, 2))))
    model = decbench.DecPOMDP.from_arrays(T, O, R, start, actions=[2], observations=[2])
    assert_exact(model, decbench.Policy([agent]), gamma, horizon)


@pytest.mark.parametrize(("gamma", "horizon"), [(0.9, None), (0.999999, None), (1.0, 5), (0.9, 5)])
@pytest.mark.parametrize("share", [0, 1e-12, 1e-5])
def test_a_value_that_is_shifted_to_nearly_zero(gamma, horizon, share):
    generator = np.random.default_rng(1)
    T, O = generator.dirichlet([1, 1], (4, 2)), generator.dirichlet([1, 1], (4, 2))
    R = 1e9 * generator.normal(size=(2, 4))

    def shifted(shift):
        return decbench.DecPOMDP.from_arrays(T, O, R - shift, [0.3, 0.7], actions=[2, 2], observations=[1, 2])

    policy = decbench.Policy.random(shifted(0), (1, 2))
    steps = sum(gamma**t for t in range(horizon)) if horizon else 1 / (1 - gamma)
    mean = decbench.evaluate(shifted(0), policy, gamma, horizon=horizon) / steps
    assert_exact(shifted(mean * (1 + share)), policy, gamma, horizon)


@pytest.mark.parametrize(("gamma", "horizon"), [(0.999, None), (0.999999, None), (1.0, 10**7), (0.999, 300)])
@pytest.mark.parametrize("small", [0, 1e-9])
def test_huge_rewards_that_cancel_between_states_or_between_actions(gamma, horizon, small):
    steps = horizon if gamma == 1 else (1 - gamma ** (horizon or np.inf)) / (1 - gamma)
    states = one_agent([np.eye(3)], [[1e15], [small], [-1e15]], [0.25, 0.5, 0.25])
    actions = one_agent(np.ones((3, 1, 1)), [[1e15, small, -1e15]], [1])
    assert_exact(states, blind(1), gamma, horizon, small / 2 * steps)
    assert_exact(actions, blind(0.25, 0.5, 0.25), gamma, horizon, small / 2 * steps)


@pytest.mark.parametrize(("gamma", "horizon"), [(0.5, None), (0.999999, None), (1.0, 300)])
@pytest.mark.parametrize("probability", [1e-40, 1e-200, 1e-323])
def test_a_reward_that_is_almost_never_reached(gamma, horizon, probability):
    model = one_agent([[[1, probability], [0, 1]], np.eye(2)], [[0, 0], [1e15, 1e15]], [1, 0])
    steps = horizon * (horizon - 1) / 2 if horizon else gamma / (1 - gamma) ** 2
    assert_exact(model, blind(0.3, 0.7), gamma, horizon, 0.3 * steps * 1e15 * probability)


def test_a_reward_at_the_end_of_a_long_corridor():
    T, R = np.eye(300, k=1), np.zeros((300, 1))
    T[-1, -1] = R[-1] = 1
    assert_exact(one_agent([T], R, np.eye(300)[0]), blind(1), 0.5, None, 0.5**298)


def test_small_rewards_beside_a_penalty_that_is_never_paid():
    T, R = [[[0.9, 0.1], [0.2, 0.8]]] * 2, [[1e-9, -1e15], [5e-9, -1e15]]
    assert_exact(one_agent(T, R, [1, 0]), blind(1, 0), 0.99, None)


def test_cancellation_on_a_large_chain_is_exact_or_noted(monkeypatch, caplog):
    """Two copies of one random chain have opposite rewards, but for a constant in one."""
    generator, size = np.random.default_rng(0), 300
    half = sum(weight * sparse.eye_array(size, format="csr")[generator.permutation(size)] for weight in (0.1, 0.2, 0.7))
    reward = 2.0**20 * generator.integers(-9, 9, size)
    T, R = sparse.block_diag([half, half]).toarray(), np.concatenate([reward + 2.0**-20, -reward])[:, None]
    model = one_agent([T], R, np.tile(np.arange(size) == 0, 2) / 2)
    assert decbench.evaluate(model, blind(1), 0.999) == pytest.approx(2.0**-21 / (1 - 0.999), rel=1e-6)
    assert not caplog.text
    monkeypatch.setattr(high_precision, "_MAX_OPERATIONS", 100)
    assert decbench.evaluate(model, blind(1), 0.999) == pytest.approx(0, abs=1e-3)
    assert "rounding may change it" in caplog.text

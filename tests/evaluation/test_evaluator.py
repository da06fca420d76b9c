from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse import linalg

import decbench
from decbench.chain.packing import PackedPolicies, Packing
from decbench.evaluation.evaluator import Evaluator, is_sparse
from decbench.evaluation.mdp import fully_observed_bound
from decbench.evaluation.reachable import ChainBuilder
from decbench.model.objective import Objective
from decbench.model.problem import Problem
from decbench.util.budget import Budget, StoppedError
from tests import dense
from tests.cases import both_ways, cycles, problems


@given(problems(most_nodes=5), st.sampled_from([0.1, 0.9, 0.9999]))
def test_the_value_is_exact(problem, gamma):
    assert both_ways(*problem, gamma) == pytest.approx([dense.exact_value(*problem, gamma)] * 2, rel=1e-8)


@pytest.mark.parametrize("lengths", [(97,), (2, 3, 50)])
def test_the_value_on_periodic_chains_near_a_discount_of_one(lengths):
    model = cycles(*lengths)
    policy = decbench.Policy.random(model)
    assert both_ways(model, policy, 0.9999) == pytest.approx([dense.exact_value(model, policy, 0.9999)] * 2)


@given(problems(), st.sampled_from([0.5, 1.0]), st.integers(1, 6))
def test_the_value_over_a_horizon(problem, gamma, horizon):
    p0, r, P = dense.chain(*problem, problem[0].R)
    expected = sum(gamma**t * p0 @ np.linalg.matrix_power(P, t) @ r for t in range(horizon))
    assert both_ways(*problem, gamma, horizon) == pytest.approx([expected] * 2, abs=1e-9)


@pytest.mark.parametrize("gamma", [1, 1 - 1e-7])
@pytest.mark.parametrize("model", [dense.random_model(), cycles(2, 3, 5)], ids=["mixing", "periodic"])
def test_the_value_over_a_very_long_horizon(model, gamma):
    policy, horizon = decbench.Policy.random(model), 9_999_991
    p0, r, P = dense.chain(model, policy, model.R)
    with_total = np.block([[gamma * P, r[:, None]], [0 * r, 1]])
    expected = p0 @ np.linalg.matrix_power(with_total, horizon)[:-1, -1]
    assert both_ways(model, policy, gamma, horizon) == pytest.approx([expected] * 2, rel=1e-7)


@pytest.mark.parametrize("gamma", [0.9, 0.9999, 1 - 1e-11])
@pytest.mark.parametrize("chance", [0, 1e-17, 1e-12])
def test_a_huge_penalty_that_is_seldom_paid_costs_no_digits(gamma, chance):
    """Action 1 leads to state 1 for one step, which costs 1e15."""
    T, R = [[[1, 0], [1, 0]], [[0, 1], [1, 0]]], [[0.3, 0.3], [-1e15, -1e15]]
    model = decbench.DecPOMDP.from_arrays(T, np.ones((2, 2, 1)), R, [1, 0], actions=[2], observations=[1])
    agent = decbench.Controller([0.3, 0.7], [[1 - chance, chance]] * 2, [[[0.6, 0.4]], [[0.1, 0.9]]])
    expected = (0.3 - gamma * chance * 1e15) / ((1 - gamma) * (1 + gamma * chance))
    assert both_ways(model, decbench.Policy([agent]), gamma) == pytest.approx([expected] * 2, rel=1e-9)


def test_a_run_on_a_slowly_mixing_ring_is_recorded_exactly():
    states, gamma = 2000, 1 - 1e-4
    T = 0.1 * sparse.eye_array(states) + 0.9 * (sparse.eye_array(states, k=1) + sparse.eye_array(states, k=1 - states))
    R = np.random.default_rng(0).random((states, 1))
    model = decbench.DecPOMDP.from_arrays([T], np.ones((1, states, 1)), R, 0, actions=[1], observations=[1])
    expected = linalg.spsolve((sparse.eye_array(states) - gamma * T).tocsc(), R)[0]
    with mock.patch.object(ChainBuilder, "value", autospec=True, side_effect=ChainBuilder.value) as written_out:
        values = Evaluator(Objective(model, gamma)).values([decbench.Policy.random(model)])
    assert values == pytest.approx([expected], rel=1e-9)
    assert written_out.called


def test_a_policy_that_is_recorded_again_keeps_its_very_value():
    model = dense.random_model(states=30)
    evaluator = Evaluator(Objective(model, 0.99))
    packing = Packing(model, (2, 2))
    policies = [decbench.Policy.random(model, seed=seed) for seed in (0, 0, 1, 1, 1, 2)]
    thetas = np.array(list(map(packing.pack, policies)))
    values = [J for part in np.split(thetas, [3, 4]) for J in evaluator.values(PackedPolicies(packing, part))]
    assert values == pytest.approx([dense.exact_value(model, policy, 0.99) for policy in policies], rel=1e-9)
    assert len(set(values)) == 3


class CountingBudget(Budget):
    """Ends at its third check."""

    checks = 0

    def check(self, done=None, text=None):
        self.checks += 1
        if self.checks == 3:
            self.stop()
        super().check(done, text)


@pytest.mark.parametrize("horizon", [None, 1000])
def test_the_work_stops_when_its_budget_ends(horizon):
    model = dense.random_model(states=60)
    budget = CountingBudget()
    with pytest.raises(StoppedError):
        Evaluator(Objective(model, 0.999, horizon), budget).value(decbench.Policy.random(model))
    assert budget.checks == 3


def test_stopped_sweeps_give_no_value():
    model = dense.random_model()
    packing = Packing(model, (2, 2))
    budget = Budget()
    budget.stop()
    policies = PackedPolicies(packing, packing.pack(decbench.Policy.random(model))[None])
    with pytest.raises(StoppedError):
        Evaluator(Objective(model, 0.9), budget).values(policies)


class Coin(Problem):
    """A kind of problem without tensors. Its one agent earns 1 for its second action."""

    name = "coin"
    actions = (2,)
    observations = (1,)
    digest = "coin"

    def exact_value(self, policy, gamma, horizon, budget):
        return policy.agents[0].action[0, 1] / (1 - gamma) if policy.nodes == (1,) else None


def test_a_problem_without_tensors_is_asked_for_its_own_value():
    evaluator = Evaluator(Objective(Coin(), 0.5))
    policy = decbench.Policy([decbench.Controller([1], [[0.25, 0.75]], [[[1]]])])
    packing = Packing(Coin(), (1,))
    assert evaluator.value(policy) == 1.5
    assert evaluator.values(PackedPolicies(packing, packing.pack(policy)[None])) == [1.5]
    with pytest.raises(decbench.InputError, match="tensors"):
        evaluator.value(decbench.Policy([decbench.Controller.deterministic(0, [0, 1], [[1], [0]], actions=2)]))


@given(problems(most_nodes=4), st.sampled_from([(0.9, None), (1.0, 5)]))
def test_deterministic_controllers_and_their_visits(problem, criterion):
    model, stochastic = problem
    controllers = [agent.likeliest() for agent in stochastic.agents]
    sizes = zip(controllers, model.actions, strict=True)
    policy = decbench.Policy([decbench.Controller.deterministic(*own, actions=count) for own, count in sizes])
    evaluator = Evaluator(Objective(model, *criterion))
    J, chain = evaluator.value_and_chain(controllers)
    assert [J, evaluator.quick_value(controllers)] == pytest.approx([evaluator.value(policy)] * 2, abs=1e-9)

    p0, _, P = dense.chain(model, policy, model.R)
    joint = np.array([p0 @ np.linalg.matrix_power(P, step) for step in range(4)]).reshape(4, -1, *policy.nodes)
    for agent, (step, node, probability) in enumerate(chain.node_visits(4)):
        expected = np.moveaxis(joint, 2 + agent, 1).reshape(4, policy.nodes[agent], -1).sum(axis=2)
        found = sparse.coo_array((probability, (step, node)), shape=expected.shape).toarray()
        np.testing.assert_allclose(found, expected, atol=1e-12)


def test_deterministic_controllers_are_safe_from_cancellation():
    R = [[1e15], [1e-3], [-1e15]]
    model = decbench.DecPOMDP.from_arrays([np.eye(3)], np.ones((1, 3, 1)), R, [0.25, 0.5, 0.25])
    J, _ = Evaluator(Objective(model, 0.9)).value_and_chain([(0, np.array([0]), np.array([[0]]))])
    assert J == pytest.approx(5e-3, rel=1e-6)


@pytest.mark.parametrize(("gamma", "horizon"), [(0.9, None), (0.9, 3), (1.0, 40)])
def test_the_fully_observed_bound_is_that_of_value_iteration(gamma, horizon):
    model = dense.random_model()
    T, _ = model.dense()
    V = np.zeros(model.states)
    for _ in range(horizon or 400):
        V = (model.R.T + gamma * T @ V).max(axis=0)
    assert fully_observed_bound(Objective(model, gamma, horizon)) == pytest.approx(model.start @ V, rel=1e-8)


def test_the_fully_observed_bound_of_a_long_episode_takes_one_pass():
    states = 300
    T = np.eye(states, k=1)
    T[-1, -1] = 1
    R = np.random.default_rng(0).normal(size=(states, 2))
    R[-1] = 0
    model = decbench.DecPOMDP.from_arrays([T, T], np.ones((2, states, 1)), R, 0)
    with mock.patch("decbench.evaluation.mdp.finite_q", side_effect=AssertionError):
        assert fully_observed_bound(Objective(model, 1.0, states)) == pytest.approx(R.max(axis=1).sum())


def test_a_huge_penalty_that_is_never_paid_costs_no_digits():
    base = dense.random_model(0, 5, (2,), (2,))
    rewards = np.column_stack([base.R[:, 0], np.full(5, -1e9)])
    model = decbench.DecPOMDP.from_arrays(*base.dense(), rewards, base.start, actions=[2], observations=[2])
    policy = decbench.Policy([decbench.Controller([1], [[1, 0]], [[[1], [1]]])])
    assert decbench.evaluate(model, policy, gamma=0.99) == pytest.approx(
        dense.exact_value(model, policy, 0.99), rel=1e-7
    )


def test_a_value_of_zero():
    model = decbench.DecPOMDP.from_arrays(
        np.ones((2, 1, 1)), np.ones((2, 1, 1)), [[1, -1]], actions=[2], observations=[1]
    )
    policy = decbench.Policy([decbench.Controller([1], [[0.5, 0.5]], [[[1]]])])
    assert decbench.evaluate(model, policy, gamma=0.9) == pytest.approx(0, abs=1e-12)


def test_large_policies_are_exact_whether_sparse_or_dense():
    model, generator = dense.random_model(), np.random.default_rng(0)
    stochastic = decbench.Policy.random(model, 10)
    deterministic = decbench.Policy(
        [
            decbench.Controller(a.initial, a.action, np.eye(10)[generator.integers(10, size=(10, 2))])
            for a in stochastic.agents
        ]
    )
    assert is_sparse(deterministic) and not is_sparse(stochastic)
    for policy in (stochastic, deterministic):
        assert decbench.evaluate(model, policy) == pytest.approx(dense.exact_value(model, policy, 0.9), rel=1e-8)


@pytest.mark.parametrize(("actions", "observations"), [((3,), (2,)), ((2, 3), (3, 2)), ((2, 1, 3), (1, 2, 2))])
def test_the_value_agrees_with_a_plain_monte_carlo_rollout(actions, observations):
    model = dense.random_model(3, 4, actions, observations)
    policy, generator, episodes = decbench.Policy.random(model), np.random.default_rng(0), 20_000
    (T, O), (nu, pi, lam) = model.dense(), dense.joint(policy)

    def draw(rows):
        return (generator.random((episodes, 1)) > rows.cumsum(axis=-1)).sum(axis=1)

    x, z, returns = draw(model.start), draw(nu), np.zeros(episodes)
    for t in range(30):
        a = draw(pi[z])
        returns += 0.6**t * model.R[x, a]
        x = draw(T[a, x])
        z = draw(lam[z, draw(O[a, x])])
    assert abs(returns.mean() - decbench.evaluate(model, policy, gamma=0.6)) < 4 * returns.std() / episodes**0.5

"""The paper's results, and the kernels against a dense implementation."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import decbench
from decbench.algorithms.em.bem import BEM
from decbench.algorithms.em.em import EM, t_max
from decbench.algorithms.em.em_kumar import KumarEM
from decbench.algorithms.em.mbem import MBEM
from decbench.algorithms.em.mbem_gs import GaussSeidelMBEM
from decbench.algorithms.em.xbem import XBEM
from tests import dense
from tests.cases import cycles, last_e_step, problems, solver

PAPER_PROBLEMS = ["broadcast", "recycling", "wireless", "boxpushing"]
gammas = st.sampled_from([0.3, 0.9, 0.99])
epsilons = st.sampled_from([1.0, 0.1, 1e-4])


@pytest.mark.parametrize("algo", ["em", "bem", "mbem"])
@pytest.mark.parametrize("name", PAPER_PROBLEMS)
def test_reference_traces(shared, name, algo):
    expected = pd.read_csv(shared / f"reference/{name}.trace.csv").query("algo == @algo")
    trace = decbench.run(name, algo=algo, init=shared / f"reference/{name}.init.json", iterations=50).trace
    np.testing.assert_allclose(trace.J, expected.J, rtol=1e-9)
    assert trace.sweeps.tolist() == expected.sweeps.tolist()


@pytest.mark.parametrize(
    ("gamma", "epsilon", "expected"), [(0.99, 0.1, 687), (0.5, 0.25, 3), (0.5, 0.3, 2), (0.1, 50, 1), (0.9, 1e-3, 87)]
)
def test_t_max_is_the_least_integer_strictly_above_the_bound(gamma, epsilon, expected):
    assert t_max(gamma, epsilon) == expected


def assert_within_epsilon(made, steps):
    for _ in range(steps):
        exact_F, exact_V = dense.exact_frequency_and_value(made.model, made.policy, made.gamma)
        made.step()
        F, V = last_e_step(made)
        assert np.abs(F - exact_F).sum() < made.settings.epsilon
        assert np.abs(V - exact_V).max() < made.settings.epsilon
        assert F.min() >= 0 and V.min() >= 0


@pytest.mark.parametrize(
    ("algorithm", "representation"),
    [
        (EM, "block-sparse"),
        (MBEM, "block-sparse"),
        (MBEM, "matrix-free"),
        (GaussSeidelMBEM, None),
        (XBEM, "block-sparse"),
        (XBEM, "matrix-free"),
    ],
)
@given(problems(), gammas, epsilons)
def test_f_and_v_are_within_epsilon(algorithm, representation, problem, gamma, epsilon):
    assert_within_epsilon(solver(algorithm, *problem, representation, gamma=gamma, epsilon=epsilon), steps=8)


@pytest.mark.parametrize("lengths", [(2,), (7,), (97,), (1, 1, 1), (2, 3, 50)])
@pytest.mark.parametrize("gamma", [0.9, 0.9999])
def test_xbem_on_periodic_and_reducible_chains(lengths, gamma):
    model = cycles(*lengths)
    assert_within_epsilon(solver(XBEM, model, decbench.Policy.random(model, 3), "block-sparse", gamma=gamma), steps=12)


@given(problems())
def test_xbem_near_a_discount_of_one(problem):
    assert_within_epsilon(solver(XBEM, *problem, "block-sparse", gamma=0.9999, epsilon=0.01), steps=8)


@given(problems(most_nodes=4), gammas)
def test_bem_is_exact_and_never_falls(problem, gamma):
    model, policy = problem
    made, values = solver(BEM, model, policy, gamma=gamma), []
    for _ in range(6):
        values.append(dense.exact_value(model, made.policy, gamma))
        exact = dense.exact_frequency_and_value(model, made.policy, gamma)
        assert made.step() == 0
        np.testing.assert_allclose(last_e_step(made), exact, atol=1e-9)
    assert np.diff(values).min() > -1e-9


@given(problems(), gammas, st.sampled_from([100.0, 1.0, 0.1, 1e-4]))
def test_a_cold_mbem_needs_no_more_sweeps_than_em(problem, gamma, epsilon):
    settings = {"representation": "block-sparse", "gamma": gamma, "epsilon": epsilon}
    assert 1 <= solver(MBEM, *problem, **settings).step() <= solver(EM, *problem, **settings).step()


@given(problems(), gammas)
def test_j_follows_from_the_likelihood(problem, gamma):
    model, policy = problem
    made = solver(BEM, model, policy, gamma=gamma)
    made.step()
    likelihood = (1 - gamma) * model.start @ last_e_step(made)[1] @ dense.joint(policy)[0]
    expected = (np.ptp(model.R) * likelihood + model.R.min()) / (1 - gamma)
    assert decbench.evaluate(model, policy, gamma=gamma) == pytest.approx(expected, rel=1e-8, abs=1e-8)


@pytest.mark.parametrize("representation", ["block-sparse", "matrix-free", "column-major"])
@pytest.mark.parametrize(
    ("actions", "observations", "nodes"),
    [((3,), (2,), (5,)), ((2, 3), (3, 1), (3, 2)), ((2, 1, 2), (1, 2, 2), (2, 3, 1)), ((1, 2), (2, 1), (3, 6))],
)
def test_the_m_step_is_the_plain_loop_over_the_formulas(representation, actions, observations, nodes):
    model = dense.random_model(1, 4, actions, observations, density=0.4)
    policy = decbench.Policy.random(model, nodes)
    made = solver(MBEM, model, policy, representation)
    made.step()
    for agent, expected in zip(made.policy.agents, dense.m_step(model, policy, 0.9, *last_e_step(made)), strict=True):
        for part, weights in zip((agent.initial, agent.action, agent.transition), expected, strict=True):
            np.testing.assert_allclose(part, weights, atol=1e-12)


@pytest.mark.parametrize("representation", ["matrix-free", "column-major"])
@given(problems(most_nodes=5))
def test_all_representations_give_the_same_iterates(representation, problem):
    blocks, other = solver(MBEM, *problem, "block-sparse"), solver(MBEM, *problem, representation)
    for _ in range(4):
        assert blocks.step() == other.step()
    np.testing.assert_allclose(*(made._workspace.arrays.policy.theta for made in (blocks, other)), atol=1e-10)


@pytest.mark.parametrize("nodes", [(2, 2), (3, 7)])
def test_chunks_of_states_give_the_same_iterates(monkeypatch, nodes):
    monkeypatch.setattr("decbench.chain.matrix_free._CHUNK_BYTES", 1)
    model = dense.random_model(0, 150, (2, 2), (2, 3), density=0.2)
    blocks, matrix_free = (
        solver(MBEM, model, decbench.Policy.random(model, nodes), representation)
        for representation in ("block-sparse", "matrix-free")
    )
    assert len(matrix_free._workspace.arrays.matrix.chunk_state) > 3
    assert [blocks.step(), blocks.step()] == [matrix_free.step(), matrix_free.step()]
    np.testing.assert_allclose(*(made._workspace.arrays.policy.theta for made in (blocks, matrix_free)), atol=1e-12)


@pytest.mark.parametrize("algorithm", [MBEM, XBEM, BEM])
def test_an_unreachable_node_keeps_its_rows(algorithm):
    model = dense.random_model(0, 3, (2,), (2,))
    stay = [[[0.5, 0.5, 0]] * 2] * 2 + [[[0.2, 0.3, 0.5]] * 2]
    policy = decbench.Policy([decbench.Controller([0.5, 0.5, 0], [[0.5, 0.5], [0.1, 0.9], [0.3, 0.7]], stay)])
    made = solver(algorithm, model, policy, "block-sparse", gamma=0.99)
    for _ in range(5):
        made.step()
    agent = made.policy.agents[0]
    assert agent.action[2].tolist() == [0.3, 0.7] and agent.transition[2].tolist() == stay[2]
    assert agent.action[0].tolist() != [0.5, 0.5]


@pytest.mark.parametrize("algo", ["em", "em-kumar", "bem", "mbem", "mbem-gs", "xbem"])
def test_equal_rewards_and_the_smallest_model(algo):
    model = decbench.DecPOMDP.from_arrays([[[1]]], [[[1]]], [[3]], actions=[1], observations=[1], discount=0.5)
    result = decbench.run(model, algo=algo, nodes=1)
    assert (result.status, result.J) == ("converged", pytest.approx(6))


@pytest.mark.parametrize("algorithm", [MBEM, GaussSeidelMBEM, XBEM])
def test_an_epsilon_below_rounding_still_ends(algorithm):
    model = cycles(5, 6)
    policy = decbench.Policy.random(model, 3)
    made = solver(algorithm, model, policy, "block-sparse", gamma=0.99, epsilon=1e-30)
    made.step()
    np.testing.assert_allclose(last_e_step(made), dense.exact_frequency_and_value(model, policy, 0.99), atol=1e-9)


def test_kumars_stop_is_the_first_term_below_the_ratio():
    model = dense.random_model()
    policy = decbench.Policy.random(model)
    p0, r, P = dense.chain(model, policy, dense.scaled_reward(model))
    terms = np.array([0.9**t * p0 @ np.linalg.matrix_power(P, t) @ r for t in range(200)])
    expected = 1 + np.argmax(terms[1:] < 1e-3 * np.cumsum(terms)[:-1])
    assert solver(KumarEM, model, policy, "block-sparse", kumar_ratio=1e-3).step() == expected


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", PAPER_PROBLEMS)
def test_xbem_follows_bem_as_closely_as_mbem_in_far_fewer_sweeps(name, seed):
    bem, mbem, xbem = (decbench.run(name, algo=algo, seed=seed, iterations=300) for algo in ("bem", "mbem", "xbem"))
    assert (xbem.trace.J - bem.trace.J).abs().max() <= (mbem.trace.J - bem.trace.J).abs().max()
    assert 3 * xbem.sweeps < mbem.sweeps


def test_gauss_seidel_saves_sweeps():
    plain, in_place = (decbench.run("boxpushing", algo=algo, iterations=100) for algo in ("mbem", "mbem-gs"))
    assert in_place.sweeps < 0.8 * plain.sweeps


def test_a_long_run_leaves_no_denormals_and_restores_the_arithmetic():
    model = decbench.load("broadcast")
    made = solver(XBEM, model, decbench.Policy.random(model), record_every=10**6)
    made.step_many(0, 200_000)
    theta = made._workspace.arrays.policy.theta
    assert np.isfinite(theta).all() and theta.min() == 0
    assert np.finfo(float).tiny / np.float64(4) > 0

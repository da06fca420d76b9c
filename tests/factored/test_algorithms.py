"""The EM algorithms on the parts of a problem, `fitted`, and the searches and bounds of `solve`."""

import math
from itertools import islice

import numpy as np
import pytest

import decbench
from decbench.algorithms.solve import factored
from decbench.algorithms.solve.driver import Solve
from decbench.algorithms.solve.factored.count_bound import CountBound
from decbench.algorithms.solve.factored.uncontrolled import UncontrolledBound
from decbench.algorithms.solve.factored.windows import WindowBound
from decbench.util.budget import Budget
from tests import dense
from tests.algorithms.optima import optimum
from tests.factored.models import SHAPES, as_if_large, components, coupled, reference, sensing, separate, stated


@pytest.fixture(autouse=True)
def large(monkeypatch):
    as_if_large(monkeypatch)
    monkeypatch.setattr("decbench.factored.structure.MAX_AGENTS", 2)


def bounds_of(problem, gamma, horizon):
    """The bound of each method that gives one."""
    goal = factored.FactoredGoal(problem, gamma, horizon, Budget())
    found = {}
    for method in factored.bounds(goal, Solve):
        for _ in islice(method.steps(), 120):
            pass
        if method.bound < math.inf:
            found[type(method)] = method.bound
    return goal.first_bound, found


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("seed", range(8))
def test_every_bound_is_above_the_optimum_by_brute_force(shape, seed):
    problem = stated(shape, seed)
    gamma = [1.0, 0.8][seed // 4]
    horizon = 1 + seed % 4 % 3 if problem.agents == 2 else 1 + seed % 2
    best = optimum(reference(shape, seed), horizon, gamma)
    first, found = bounds_of(problem, gamma, horizon)
    assert all(bound >= best for bound in [first, *found.values()])
    assert min(found.values()) < first


@pytest.mark.parametrize("seed", range(6))
def test_the_bound_from_counts_is_true_over_several_steps(seed):
    best = optimum(reference(components, seed, agents=2), 3)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("decbench.factored.structure.MAX_AGENTS", 1)
        _, found = bounds_of(stated(components, seed, agents=2), 1.0, 3)
    assert found[CountBound] >= best


@pytest.mark.parametrize("shape", [coupled, sensing, components])
@pytest.mark.parametrize("seed", range(2))
def test_every_bound_is_above_a_good_policy_for_the_infinite_horizon(shape, seed):
    good = decbench.solve(stated(shape, seed).tensors(), gamma=0.7, attempts=5).J
    _, found = bounds_of(stated(shape, seed), 0.7, None)
    assert found[WindowBound] >= good and min(found.values()) >= good


def test_where_nobody_affects_the_state_the_bound_is_the_fully_observed_value():
    plain = reference(sensing, 0)
    chain = plain.dense()[0][0]
    value = plain.start @ np.linalg.solve(np.eye(len(chain)) - 0.9 * chain, plain.R.max(axis=1))
    assert bounds_of(stated(sensing, 0), 0.9, None)[1][UncontrolledBound] == pytest.approx(value, rel=1e-8)


def test_a_count_over_everyone_does_not_leave_a_problem_without_a_bound():
    goal = factored.FactoredGoal(decbench.load("channel:agents=7"), 0.95, None, Budget())
    method = WindowBound(goal, 1)
    assert any(method.bound < goal.first_bound - 1 for _ in islice(method.steps(), 30))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("seed", range(2))
def test_solve_ends_where_no_agent_can_gain_alone(shape, seed):
    plain = reference(shape, seed)
    result = decbench.solve(stated(shape, seed), horizon=2, gamma=1, attempts=10)
    policy = decbench.Policy(result.policy.agents)
    assert result.J == pytest.approx(decbench.evaluate(plain, policy, 1, horizon=2))
    assert result.details["upper_bound"] >= optimum(plain, 2)
    for agent in range(plain.agents):
        response = decbench.best_response(plain, policy, agent, horizon=2, gamma=1)
        assert decbench.evaluate(plain, response, 1, horizon=2) == pytest.approx(result.J)


def test_agents_that_never_meet_are_solved_with_a_proof():
    result = decbench.solve(stated(separate, 0, agents=12), horizon=3, time_limit=100)
    assert result.status == "converged" and result.J_error is None


def test_solve_repeats_with_a_number_of_attempts_and_finds_the_best_schedule():
    first, second = (decbench.solve("aloha:agents=10", attempts=25, seed=1) for _ in range(2))
    assert first.policy == second.policy and first.J_error
    assert first.J == pytest.approx(-41.52096, abs=0.5)
    assert first.details["upper_bound"] >= -41.52096 and first.status == "iteration limit"


@pytest.mark.parametrize("algo", ["em", "bem", "mbem", "fast-em"])
@pytest.mark.parametrize("horizon", [None, 4])
def test_em_on_the_parts_has_exact_values_that_never_fall(algo, horizon):
    result = decbench.run(stated(sensing, 1), algo=algo, horizon=horizon, iterations=12, epsilon=1e-6, tol=0)
    policy = decbench.Policy(result.policy.agents)
    assert result.J == pytest.approx(decbench.evaluate(reference(sensing, 1), policy, horizon=horizon), rel=1e-7)
    assert np.diff(result.trace.J).min() > -1e-7 * abs(result.J) and result.J > result.trace.J[0]


def test_agents_that_never_meet_each_make_the_m_step_of_the_paper():
    problem, plain = stated(separate, 3), reference(separate, 3)
    start = decbench.Policy(decbench.Policy.random(plain, 2, 0).agents)
    after = decbench.run(problem, algo="bem", init=start, iterations=1).policy
    for agent, own in enumerate(after.agents):
        part = next(part for part in problem.structure.parts if part.members.agents == (agent,))
        alone = decbench.Policy([start.agents[agent]])
        frequency, value = dense.exact_frequency_and_value(part.piece.model, alone, 0.9)
        (expected,) = dense.m_step(part.piece.model, alone, 0.9, frequency, value)
        for ours, theirs in zip((own.initial, own.action, own.transition), expected, strict=True):
            assert ours == pytest.approx(theirs)


def test_fitted_improves_a_large_team():
    result = decbench.run("firegraph:agents=30", algo="fitted", iterations=30)
    assert result.J > result.trace.J[0] + 10

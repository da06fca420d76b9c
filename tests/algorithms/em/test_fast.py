"""fast-em, and huge penalties."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import decbench
from decbench.algorithms.em.fast_em import FastEM
from decbench.algorithms.em.penalties import penalty_of
from decbench.util.files import shipped
from tests import dense
from tests.cases import cycles, problems, solver


def changed(model, T, O, R, actions=None):
    start = np.pad(model.start, (0, len(R) - model.states))
    sizes = {"actions": actions or model.actions, "observations": model.observations}
    return decbench.DecPOMDP.from_arrays(T, O, R, start, discount=0.99, **sizes)


def forbidding(model, penalty, how="always"):
    """The first agent gets a copy of its first action, which is penalised, or leads into a trap that is."""
    T, O = model.dense()
    copies = np.append(np.arange(model.joint_actions), np.arange(model.joint_actions // model.actions[0]))
    T, O, R, new = T[copies], O[copies], model.R[:, copies], slice(model.joint_actions, None)
    if how == "trap":
        T, O, R = (
            np.pad(T, ((0, 0), (0, 1), (0, 1))),
            np.pad(O, ((0, 0), (0, 1), (0, 0)), "edge"),
            np.pad(R, ((0, 1), (0, 0))),
        )
        T[new], T[:, -1, -1], R[-1] = np.eye(len(R))[-1], 1, penalty
    else:
        R[slice(None) if how == "always" else slice(1, None), new] = penalty
    return changed(model, T, O, R, (model.actions[0] + 1, *model.actions[1:]))


def best_gain_from_one_row(model, policy, gamma):
    """The most that J gains when one row moves a hundredth of the way to one of its choices."""
    values = []
    for i, agent in enumerate(policy.agents):
        parts = [agent.initial, agent.action, agent.transition]
        for k, part in enumerate(parts):
            for index in np.ndindex(part.shape):
                moved, agents = part.copy(), list(policy.agents)
                moved[index[:-1]] *= 0.99
                moved[index] += 0.01
                agents[i] = decbench.Controller(*parts[:k], moved, *parts[k + 1 :])
                values.append(dense.exact_value(model, decbench.Policy(agents), gamma))
    return max(values) - dense.exact_value(model, policy, gamma)


@given(problems(most_nodes=2), st.sampled_from([0.3, 0.9, 0.999]))
def test_it_never_falls_and_stops_at_a_local_optimum(problem, gamma):
    model, start = problem
    result = decbench.run(model, algo="fast-em", init=start, gamma=gamma)
    assert result.status == "converged" and result.trace.J[1:].is_monotonic_increasing
    assert result.trace.J[1] == pytest.approx(result.trace.J[0], rel=1e-9)  # the start again, perhaps by another method
    assert result.trace.J[0] == pytest.approx(dense.exact_value(model, start, gamma))
    assert result.J == pytest.approx(dense.exact_value(model, result.policy, gamma))
    assert best_gain_from_one_row(model, result.policy, gamma) < 1e-7 / (1 - gamma)


@pytest.mark.parametrize(
    ("name", "ems_end", "ems_iterations"),
    [("broadcast", 90.1, 550), ("recycling", 308.4, 3450), ("wireless", -181.9, 13_220), ("boxpushing", 602.1, 7000)],
)
def test_it_makes_ems_climb_in_a_fiftieth_of_the_iterations(name, ems_end, ems_iterations):
    model = decbench.load(name)
    runs = [
        decbench.run(model, algo="fast-em", seed=seed, gamma=0.99, iterations=ems_iterations // 50)
        for seed in range(11)
    ]
    start, end = np.median([(run.trace.J[0], run.J) for run in runs], axis=0)
    assert end - start >= 0.99 * (ems_end - start)


@pytest.mark.parametrize("how", ["always", "in some states", "trap"])
@pytest.mark.parametrize("penalty", [-1e4, -1e9, -1e12])
def test_an_avoidable_penalty_does_not_stall_it(how, penalty, caplog):
    result = decbench.run(forbidding(decbench.load("recycling"), penalty, how), algo="fast-em")
    assert (result.status, result.J) == ("converged", pytest.approx(308.404009, rel=1e-6))
    assert result.iterations < 200 and result.trace.J.is_monotonic_increasing and "very slow" not in caplog.text


def test_a_penalty_that_is_worth_paying_is_paid():
    T = [np.eye(2), [[0, 1], [0, 1]]]
    model = decbench.DecPOMDP.from_arrays(
        T, np.ones((2, 2, 1)), [[0, -200], [1, -200]], [1, 0], actions=[2], observations=[1]
    )
    assert penalty_of(model)
    assert decbench.run(model, algo="fast-em", gamma=0.9999).J == pytest.approx(-200 + 0.9999 / 1e-4, rel=1e-6)


@pytest.mark.parametrize(("factor", "shift"), [(1e-9, 0), (1e9, 0), (1, -1000)])
def test_the_rewards_units_do_not_matter(factor, shift):
    model = decbench.load("broadcast")
    result = decbench.run(changed(model, *model.dense(), factor * model.R + shift), algo="fast-em")
    assert (result.J - 100 * shift) / factor == pytest.approx(90.1, abs=2e-3)
    assert result.iterations < 20


@pytest.mark.parametrize("rewards", [[0, 0], [3, 3], [0, -1]])
def test_equal_rewards_and_an_optimum_of_zero(rewards):
    model = decbench.DecPOMDP.from_arrays(
        np.ones((2, 1, 1)), np.ones((2, 1, 1)), [rewards], actions=[2], observations=[1]
    )
    result = decbench.run(model, algo="fast-em", gamma=0.5)
    assert (result.status, result.J) == ("converged", pytest.approx(2 * rewards[0], abs=1e-9))
    assert result.iterations < 30


def test_zeros_stay_and_a_periodic_chain_is_no_obstacle():
    model, swap = cycles(2, 6), [[[0, 1]] * 2, [[1, 0]] * 2]
    start = decbench.Policy([decbench.Controller([1, 0], np.full((2, 2), 0.5), swap)])
    made = solver(FastEM, model, start, gamma=0.99)
    for _ in range(30):
        made.step()
    assert made.policy.agents[0].transition.tolist() == swap
    choices = [decbench.Policy([decbench.Controller([1, 0], np.eye(2)[list(a)], swap)]) for a in np.ndindex(2, 2)]
    assert dense.exact_value(model, made.policy, 0.99) == pytest.approx(
        max(dense.exact_value(model, p, 0.99) for p in choices)
    )


@pytest.mark.parametrize("algo", ["em", "bem", "mbem"])
def test_the_papers_algorithms_say_when_a_penalty_slows_them_down(algo, caplog):
    decbench.run(forbidding(decbench.load("tiger"), -1e6), algo=algo, iterations=1)
    (note,) = [message for message in caplog.messages if "very slow" in message]
    assert "-1e+06" in note and "at most 101" in note and "fast-em" in note


def test_no_built_in_problem_has_such_a_penalty():
    files = sorted(shipped("problems").glob("*.dpomdp*"))
    assert len(files) >= 9 and not any(penalty_of(decbench.load(file)) for file in files)

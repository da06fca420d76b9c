import json
import signal
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import decbench
from benchmarks.records import FOLDER
from decbench.algorithms.solve.driver import Solve
from decbench.model.decpomdp import DecPOMDP
from decbench.policy.policy import Controller, Policy
from tests import dense
from tests.algorithms.solve.test_graphs import SIZES
from tests.algorithms.solve.test_state_bounds import plain_bound


def every_controller(nodes, actions, observations):
    for action in product(np.eye(actions), repeat=nodes):
        for edges in product(np.eye(nodes), repeat=nodes * observations):
            yield Controller(np.eye(nodes)[0], action, np.reshape(edges, (nodes, observations, nodes)))


def rescaled(model, factor, shift=0.0):
    sizes = {"actions": model.actions, "observations": model.observations, "discount": model.discount}
    return DecPOMDP.from_arrays(model.T, model.O, model.R * factor + shift, model.start, **sizes)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("nodes", "actions", "observations"), [(1, (3, 2, 2), (2, 1, 2)), (2, (2, 2), (2, 1)), (2, (3,), (2,))]
)
def test_as_good_as_brute_force(seed, nodes, actions, observations):
    model = dense.random_model(seed, 4, actions, observations, density=0.3)
    choices = [every_controller(nodes, *sizes) for sizes in zip(actions, observations, strict=True)]
    best = max(dense.exact_value(model, Policy(agents), 0.9) for agents in product(*choices))
    result = decbench.solve(model, attempts=60, max_nodes=nodes)
    assert max(result.policy.nodes) <= nodes
    assert best - 1e-9 <= result.J


@settings(max_examples=12)
@given(st.integers(0, 999), st.sampled_from(SIZES), st.sampled_from([0.01, 0.9]))
def test_the_value_is_exact_never_falls_and_stays_below_the_bound(seed, shape, gamma):
    model = dense.random_model(seed, 3, *shape, density=0.4)
    result = decbench.solve(model, gamma=gamma, attempts=10, seed=seed, max_nodes=6)
    assert pytest.approx(dense.exact_value(model, result.policy, gamma), rel=1e-8) == result.J
    assert result.trace.J.diff().min() > -1e-9 or result.iterations == 0
    bound = plain_bound(model, gamma)
    assert result.J <= result.details["upper_bound"] <= bound + 1e-6 * max(1, abs(bound))
    assert result.details["gap"] == pytest.approx(result.details["upper_bound"] - result.J)


def test_the_same_seed_and_attempts_give_the_same_policy_on_any_number_of_cores():
    one, three, other = (decbench.solve("tiger", attempts=16, seed=s, jobs=j) for s, j in ((0, 1), (0, 3), (1, 1)))
    assert one.trace.J.tolist() == three.trace.J.tolist() != other.trace.J.tolist()
    for ours, theirs in zip(one.policy.agents, three.policy.agents, strict=True):
        assert np.array_equal(ours.transition, theirs.transition)


@pytest.mark.parametrize(("factor", "shift"), [(1, 0), (1e-6, 0), (1e6, -3e7)])
def test_the_optimum_of_recycling_in_any_units(factor, shift):
    result = decbench.solve(rescaled(decbench.load("recycling"), factor, shift), gamma=0.9, attempts=40)
    assert (result.J - 10 * shift) / factor == pytest.approx(31.92913, abs=1e-5)


def test_the_optimum_of_the_single_agent_tiger():
    T = np.stack([np.eye(2), np.full((2, 2), 0.5), np.full((2, 2), 0.5)])
    O = np.stack([[[0.85, 0.15], [0.15, 0.85]], np.full((2, 2), 0.5), np.full((2, 2), 0.5)])
    model = DecPOMDP.from_arrays(T, O, [[-1, -100, 10], [-1, 10, -100]], actions=[3], observations=[2], discount=0.75)
    result = decbench.solve(model, attempts=40)
    assert (result.J, result.policy.nodes) == (pytest.approx(1.933439, abs=1e-6), (5,))


@pytest.mark.parametrize("gamma", [0.9, 0.999999])
def test_it_stops_when_the_gap_closes(gamma):
    T, _ = dense.random_model(states=4, actions=(2, 2)).dense()
    both_see_the_state = np.broadcast_to(np.eye(16)[::5], (4, 4, 16))
    reward = np.random.default_rng(0).normal(size=(4, 4))
    model = DecPOMDP.from_arrays(T, both_see_the_state, reward, np.eye(4)[0], actions=[2, 2], observations=[4, 4])
    result = decbench.solve(model, gamma=gamma, attempts=200)
    assert result.status == "converged"
    assert pytest.approx(result.details["upper_bound"], rel=1e-7) == result.J


@pytest.mark.parametrize("reward", [0, -2.5])
def test_equal_rewards_need_no_restart(reward):
    result = decbench.solve(rescaled(dense.random_model(), 0, reward))
    assert (result.status, result.iterations, result.J) == ("converged", 0, pytest.approx(10 * reward))


def test_a_start_policy_is_improved_and_never_lost():
    def opens_after_one_sound():
        edges = np.eye(3)[[[2, 1], [0, 0], [0, 0]]]
        return Controller(np.eye(3)[0], np.eye(3), edges)

    start = Policy([opens_after_one_sound()] * 2)
    result = decbench.solve("tiger", init=start, attempts=8)
    assert result.trace.J[0] == pytest.approx(decbench.evaluate("tiger", start))
    assert result.trace.J[0] < result.J
    assert decbench.solve("tiger", init=result.policy, attempts=2, seed=1).J >= result.J - 1e-9


@pytest.mark.parametrize("attempts", [0, 30])
def test_a_start_policy_past_max_nodes_is_never_returned(attempts):
    result = decbench.solve("tiger", init=FOLDER / "tiger.json", max_nodes=3, attempts=attempts)
    assert max(result.policy.nodes) <= 3


@pytest.mark.parametrize("jobs", [1, 2])
def test_an_interrupted_search_keeps_its_best_policy(jobs):
    class Interrupted(Solve):
        steps_taken = 0

        def step(self):
            super().step()
            self.steps_taken += 1
            if self.steps_taken == 3:
                signal.raise_signal(signal.SIGINT)

    model = decbench.load("gridsmall")
    result = decbench.run(model, algo=Interrupted, threads=jobs)
    assert result.status == "interrupted"
    assert result.trace.J[0] < result.J == pytest.approx(decbench.evaluate(model, result.policy))


def test_the_command_writes_the_policy_whose_value_it_prints(cli):
    printed = json.loads(cli("solve", "gridsmall", "--attempts", 6, "--out", "run", "--json").stdout)
    evaluated = json.loads(cli("evaluate", "gridsmall", "run/policy.json", "--json").stdout)
    assert printed["J"] == pytest.approx(evaluated["J"], rel=1e-10)
    assert printed["gap"] == pytest.approx(printed["upper_bound"] - printed["J"])
    assert (printed["iterations"], printed["status"]) == (6, "iteration limit")


@pytest.mark.parametrize(("flag", "text"), [("jobs", "0"), ("attempts", "many"), ("gamma", "1")])
def test_a_bad_flag_is_named(cli, flag, text):
    result = cli("solve", "tiger", f"--{flag}", text)
    assert result.exit_code == 2
    assert f"{flag} must" in result.stderr

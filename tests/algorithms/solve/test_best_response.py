"""Best responses against a plain dense search over the agent's histories."""

import tracemalloc
from functools import reduce

import numpy as np
import pytest

import decbench
from decbench import Controller, InputError, Policy
from decbench.algorithms.solve.best_response import best_response
from decbench.model.objective import Objective
from decbench.util.budget import Budget
from tests import dense
from tests.algorithms.optima import awkward_model

SIZES = [((2, 3), (3, 2)), ((3,), (2,)), ((2, 2, 2), (2, 1, 2))]


def respond(model, policy, agent, gamma, horizon=None, **options):
    return best_response(Objective(model, gamma, horizon), policy, agent, Budget(), **options)


def brute_force(model, policy, agent, gamma, horizon):
    """The agent itself is a controller with one node, whose action is chosen anew after each history."""
    T, O = model.dense()
    A, Y = model.actions[agent], model.observations[agent]

    def joint(own, part):
        return reduce(np.kron, [own if i == agent else part(other) for i, other in enumerate(policy.agents)])

    actions = np.array([joint(np.eye(A)[[a]], lambda other: other.action) for a in range(A)])
    edges = np.array([joint(np.eye(Y)[y][None, :, None], lambda other: other.transition) for y in range(Y)])
    step = np.einsum("kza,axs,asy,ozyw->kozxws", actions, T, O, edges, optimize=True)
    reward = np.einsum("kza,xa->kzx", actions, model.R)
    beliefs = [np.outer(joint(np.ones(1), lambda other: other.initial), model.start)[None]]
    for _ in range(horizon - 1):
        beliefs.append(np.einsum("bzx,kozxws->bkows", beliefs[-1], step).reshape(-1, *reward.shape[1:]))
    V = np.zeros(len(beliefs[-1]) * A * Y)
    for b in reversed(beliefs):
        V = (np.einsum("bzx,kzx->bk", b, reward) + gamma * V.reshape(-1, A, Y).sum(axis=2)).max(axis=1)
    return V[0]


def some_policy(model, seed):
    """Each controller is dense, sparse or deterministic."""
    random, agents = np.random.default_rng(seed), []
    for A, Y in zip(model.actions, model.observations, strict=True):
        Z, density = random.integers(1, 4), random.choice([0, 0.4, 1])
        agents.append(Controller(*(dense.random_rows(random, *s, density=density) for s in [(Z,), (Z, A), (Z, Y, Z)])))
    return Policy(agents)


def test_it_is_exact_with_a_horizon_and_changes_no_other_controller(caplog):
    for seed in range(45):
        model, gamma, horizon = awkward_model(seed, *SIZES[seed % 3]), (1, 0.9)[seed % 2], 1 + seed % 4
        policy, agent = some_policy(model, seed), seed // 3 % model.agents
        response = respond(model, policy, agent, gamma, horizon)
        best = brute_force(model, policy, agent, gamma, horizon)
        assert [response.J, response.upper_bound] == pytest.approx([best, best], rel=1e-8, abs=1e-9), seed
        assert response.J == decbench.evaluate(model, response.policy, gamma, horizon=horizon), seed
        assert response.gain == response.J - decbench.evaluate(model, policy, gamma, horizon=horizon) >= 0, seed
        assert all(new is policy.agents[i] for i, new in enumerate(response.policy.agents) if i != agent), seed
        assert respond(model, response.policy, agent, gamma, horizon).policy == response.policy, seed
    assert not caplog.records


def test_it_is_within_the_gap_without_a_horizon():
    for seed in range(6):
        model = dense.random_model(seed, states=3)
        policy = some_policy(model, seed)
        response = respond(model, policy, seed % 2, 0.1, gap=1e-6)
        first_steps = brute_force(model, policy, seed % 2, 0.1, 5)
        assert response.converged
        assert response.J <= response.upper_bound <= response.J + 1e-6
        assert response.J == pytest.approx(first_steps, abs=1e-6 + 1.2e-5 * abs(model.R).max())


def test_a_time_limit_gives_a_warning_and_no_worse_a_policy(caplog):
    model = decbench.load("tiger")
    policy = Policy.random(model)
    response = respond(model, policy, 1, 0.99, time_limit=1e-9)
    assert not response.converged
    assert decbench.evaluate(model, policy, 0.99) <= response.J < response.upper_bound < np.inf
    assert "time limit" in caplog.text


def test_a_stop_gives_the_policy_back():
    policy = Policy.random("tiger")
    assert decbench.best_response("tiger", policy, 0, gamma=0.9, stop=np.ones(1, np.uint8)) == policy


@pytest.mark.parametrize("horizon", [2, None])
def test_a_small_problem_takes_little_memory(horizon):
    model = decbench.load("tiger")
    policy = Policy.random(model)
    respond(model, policy, 0, 0.9, horizon, effort=0.02)  # This loads the kernels.
    tracemalloc.start()
    try:
        respond(model, policy, 0, 0.9, horizon, effort=0.02)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 2**24


def test_it_takes_a_hundred_agents():
    """The second agent sees the state, and the first always guesses state 0."""
    T = [np.eye(2)] * 4
    sizes = {"actions": (2, 2) + (1,) * 98, "observations": (1, 2) + (1,) * 98}
    model = decbench.DecPOMDP.from_arrays(T, T, [[1, 0, 0, 0], [0, 1, 0, 0]], **sizes)
    first_action = [
        Controller.deterministic(0, [0, 0], np.ones((2, Y), int), actions=A)
        for A, Y in zip(model.actions, model.observations, strict=True)
    ]
    assert respond(model, Policy(first_action), 1, 1, 3).J == pytest.approx(2.5)


def test_the_agent_may_be_named():
    model = decbench.load("tiger")
    policy = Policy.random(model)
    named = decbench.best_response(model, policy, model.agent_names[1], horizon=2, gamma=1)
    assert named == decbench.best_response(model, policy, 1, horizon=2, gamma=1) != policy


@pytest.mark.parametrize(
    "wrong", [{"agent": 2}, {"agent": -1}, {"agent": "Eve"}, {"agent": True}, {"gap": -1}, {"time_limit": 0}]
)
def test_bad_arguments_are_named(wrong):
    model = decbench.load("tiger")
    with pytest.raises(InputError, match=next(iter(wrong))):
        decbench.best_response(model, Policy.random(model), **{"agent": 0, "gamma": 0.9, **wrong})

"""Rules against a plain reading of them, and against known optima."""

import pickle
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import decbench
from decbench.model.episode import name_of
from decbench.model.objective import Objective
from tests.conftest import ROOT
from tests.model.random_rules import RandomRules, legal, pairs, plain_optimum, plain_value
from tests.sampling import episode

CASES = ROOT / "tests/fixtures/rules"

random_rules = st.builds(
    RandomRules, st.integers(0, 9999), st.integers(1, 3), st.sampled_from(["never", "surely", "soon"])
)


@settings(max_examples=25)
@given(random_rules, st.sampled_from([0.6, 1]), st.sampled_from([None, 1, 3]))
def test_values_are_those_of_the_plain_reading(rules, gamma, horizon):
    rules.horizon = horizon or (2 if gamma == 1 and rules.ending == "never" else None)
    model = decbench.load(rules)
    drawn = decbench.Policy.random(model, [2, 1, 1][: rules.agents], rules.seed)
    policy = drawn.for_problem(model)
    expected = pytest.approx(plain_value(rules, model, policy, gamma, rules.horizon or 70), abs=1e-8)
    assert decbench.evaluate(model, policy, gamma) == expected
    for takes_horizon in (True, False):
        plain = Objective(model, gamma, rules.horizon).plain(takes_horizon=takes_horizon)
        assert not plain.problem.episode.identity and (takes_horizon or plain.horizon is None)
        assert decbench.evaluate(plain.problem, drawn, plain.gamma, horizon=plain.horizon) == expected


@pytest.mark.parametrize("seed", range(8))
def test_solve_proves_the_optimum_of_the_plain_reading(seed):
    rules, gamma = RandomRules(seed, states=3, horizon=2), (0.8, 1)[seed % 2]
    result = decbench.solve(rules, gamma=gamma)
    best = plain_optimum(rules, gamma, 2)
    assert (result.status, result.settings.horizon) == ("converged", 2)
    assert pytest.approx(best, abs=1e-6) == result.J and result.details["upper_bound"] >= best - 1e-12
    assert plain_value(rules, result.problem, result.policy, gamma, 2) == pytest.approx(result.J)


@pytest.mark.parametrize(
    ("algo", "ending", "horizon"),
    [
        *product(["em", "bem", "mbem", "xbem", "fitted", "jesp", "dice", "mbdp", "iql", "solve"], ["never"], [3]),
        *product(["mbem", "fitted", "jesp", "dice", "mbdp", "iql", "solve"], ["soon"], [None]),
        *product(["mbem", "fitted", "jesp", "solve"], ["surely"], [None]),
    ],
)
def test_an_algorithm_returns_a_legal_policy_with_its_undiscounted_value(algo, ending, horizon):
    rules = RandomRules(9 if ending == "surely" else 3, ending=ending, horizon=horizon)
    result = decbench.run(rules, algo=algo, gamma=1, iterations=1)
    assert result.problem.episode.first_observation and result.problem.episode.legal_actions
    assert (result.settings.gamma, result.settings.horizon) == (1, horizon)
    assert plain_value(rules, result.problem, result.policy, 1, horizon or 70) == pytest.approx(result.J)
    estimate = decbench.simulate(decbench.as_simulator(result.problem), result, gamma=1, episodes=4000)
    assert abs(estimate.mean - result.J) < 4 * estimate.standard_error


@settings(max_examples=15)
@given(random_rules)
def test_an_illegal_action_is_an_exact_copy_of_the_first_legal_one(rules):
    model = decbench.load(rules)
    (T, O), names = model.dense(), [name.partition(" #")[0] for name in model.state_names]
    values, joint_actions = model.episode.action_values, list(product(*map(range, model.actions)))
    for (x, name), (a, joint) in product(enumerate(names), enumerate(joint_actions)):
        meant = [0] * rules.agents
        if name not in ("(start)", "(end)"):
            allowed = [sorted(map(values[i].index, legal(rules, i, ("s", int(name[-2]))))) for i in range(rules.agents)]
            meant = [own if own in options else options[0] for own, options in zip(joint, allowed, strict=True)]
        b = joint_actions.index(tuple(meant))
        assert model.R[x, a] == model.R[x, b] and (T[a, x] == T[b, x]).all()
        assert (O[a] == O[b])[T[a, x] > 0].all()


@pytest.mark.parametrize(("seed", "too_large"), list(product(range(3), [False, True])))
def test_an_episode_follows_the_rules(seed, too_large, monkeypatch):
    monkeypatch.setattr("decbench.model.rules_simulator._TRIAL_STEPS", 100)
    monkeypatch.setenv("DECBENCH_MAX_RULES_STATES", "1" if too_large else "100")
    rules = RandomRules(seed, agents=3)
    model = decbench.load(rules)
    for number in range(5):
        steps = episode(model, decbench.Policy.random(model), 6, number)
        for step, following in zip(steps, [*steps[1:], None], strict=False):
            state = ("s", int(step["state"][-2])) if step["state"] != "won" else None
            if state:
                options = [{a and name_of(a): a for a in legal(rules, i, state)} for i in range(3)]
                actions = tuple(own[name] for own, name in zip(options, step["actions"], strict=True))
                assert not following or following["state"] in [
                    str(s) for s, _ in pairs(rules.transition(state, actions))
                ]


@pytest.mark.parametrize(
    ("problem", "arguments", "optimum"),
    [
        (f"{CASES}/tiger.py:Tiger", {"horizon": 4, "gamma": 1}, 4.802755),
        (f"{CASES}/bidding.py:Bidding", {}, 2.25),
        (f"{CASES}/rescue.py:Rescue", {}, 9.463149),
        (f"{CASES}/rescue.py:Rescue", {"horizon": 3, "gamma": 1}, 6.5),
        ("bidding", {"gamma": 1, "horizon": 50}, 2.25),
    ],
    ids=lambda value: str(value)[-20:],
)
def test_known_optima_are_proved(problem, arguments, optimum):
    result = decbench.solve(problem, time_limit=600, **arguments)
    assert (result.J, result.status) == (pytest.approx(optimum, abs=1e-6), "converged")


class Coin(decbench.Rules):
    """Each flip earns 1, and ends the game with probability 1/4, or with none if `can_stall` and the agent stalls."""

    agents = 1

    def __init__(self, can_stall=False):
        self.can_stall = can_stall

    def start(self):
        return "on"

    def actions(self, agent, state):
        return ["flip", "stop", *["stall"] * self.can_stall]

    def transition(self, state, actions):
        return {"flip": {"on": 0.75, "off": 0.25}, "stop": "off", "stall": "on"}[actions[0]]

    def observe(self, agent, actions, state):
        return state

    def terminal(self, state):
        return state == "off"

    def reward(self, state, actions, next_state):
        return {"flip": 1, "stop": 3, "stall": 0}[actions[0]]


def test_episodes_that_end_surely_need_no_horizon():
    result = decbench.solve(Coin())
    assert (result.settings.gamma, result.settings.horizon, result.status) == (1, None, "converged")
    assert pytest.approx(4) == result.J and result.details["upper_bound"] >= 4


def test_episodes_that_need_not_end_are_discounted_or_refused(caplog):
    assert decbench.run(Coin(can_stall=True), iterations=0).settings.gamma == 0.99 and "0.99" in caplog.text
    with pytest.raises(decbench.InputError, match="keep an episode of Coin:can_stall=True from ending"):
        decbench.solve(Coin(can_stall=True), gamma=1)


def test_a_first_observation_that_tells_nothing_takes_no_step():
    assert not decbench.load(Coin()).episode.first_observation
    assert decbench.load(f"{CASES}/tiger.py:Tiger").digest != decbench.load("tiger").replace(horizon=3).digest
    np.testing.assert_allclose(decbench.load(f"{CASES}/tiger.py:Tiger").R, decbench.load("tiger").R)


def test_the_episode_structure_survives_copies_and_enters_the_digest(tmp_path):
    model = decbench.load(f"{CASES}/rescue.py:Rescue")
    decbench.save(model, tmp_path / "rescue.npz")
    policy = decbench.Policy.random(model)
    copies = [pickle.loads(pickle.dumps(model)), decbench.load(tmp_path / "rescue.npz"), model.replace(name="other")]
    for copy in [*copies, decbench.load(CASES / "rescue.npz")]:
        assert copy == model and decbench.evaluate(copy, policy) == decbench.evaluate(model, policy)
    assert len({model.digest, model.replace(horizon=None).digest, model.without_episode().digest}) == 3


def test_a_text_file_has_the_same_values_one_step_later(tmp_path, caplog):
    model, path = decbench.load(f"{CASES}/rescue.py:Rescue"), tmp_path / "rescue.dpomdp"
    decbench.save(model, path)
    assert "solve the file at horizon 5" in caplog.text and "solve the file at horizon 5" in path.read_text()
    policy = decbench.Policy.random(model)
    assert decbench.evaluate(path, policy, horizon=5) == pytest.approx(decbench.evaluate(model, policy))
    assert decbench.evaluate(path, policy, 1, horizon=5) * 0.95 == pytest.approx(decbench.evaluate(model, policy, 1))


class Stations(decbench.Rules):
    """Each station holds a packet or none. One gets through if it is sent alone."""

    discount = 0.8
    horizon = 3

    def __init__(self, agents):
        self.agents = agents

    def start(self):
        return (True,) * self.agents

    def actions(self, agent, state):
        return ["wait", "send"]

    def transition(self, state, actions):
        left = tuple(holds and action == "wait" for holds, action in zip(state, actions, strict=True))
        return [((*left[:k], True, *left[k + 1 :]), 1 / self.agents) for k in range(self.agents)]

    def observe(self, agent, actions, state):
        return state[agent]

    def reward(self, state, actions, next_state):
        return actions.count("send") == 1 and state[actions.index("send")]


def test_large_rules_reach_an_algorithm_that_only_samples_without_being_enumerated(monkeypatch, caplog):
    monkeypatch.setenv("DECBENCH_MAX_TRANSITIONS_FOR_SAMPLING", "100")
    result = decbench.run(Stations(4), algo="fitted", iterations=1)
    assert "only samples are needed" in caplog.text and result.J_error
    assert abs(decbench.evaluate(Stations(4), result) - result.J) < 4 * result.J_error
    assert decbench.run(Stations(4), algo="jesp", iterations=1).J_error is None

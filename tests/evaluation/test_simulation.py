import json
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

from decbench import simulate
from decbench.algorithms.settings import checked_objective
from decbench.domains import DOMAINS, load
from decbench.policy.file import policy_text
from decbench.policy.policy import Controller, Policy
from decbench.util.errors import LimitError
from tests.dense import chain, exact_value, random_model, random_rows
from tests.sampling import episode

ALWAYS_LISTEN = {"initial": 0, "action": [0], "transition": [[0, 0]]}
# Listen twice, and open the other door if both sounds agree: the optimum for three steps, 5.1908.
LISTEN_TWICE = {"initial": 0, "action": [0, 0, 0, 2, 1], "transition": [[1, 2], [3, 0], [0, 4], [0, 0], [0, 0]]}


@pytest.fixture
def tiger(cli):
    def run(command, agent, *flags, problem="tiger"):
        Path("policy.json").write_text(json.dumps({"format": 1, "agents": [agent] * 2}))
        return cli(command, problem, "policy.json", *flags)

    return run


def sparse_policy(model, nodes):
    generator = np.random.default_rng(1)
    shapes = [((z,), (z, a), (z, y, z)) for z, a, y in zip(nodes, model.actions, model.observations, strict=True)]
    return Policy([Controller(*(random_rows(generator, *shape, density=0.4) for shape in own)) for own in shapes])


@pytest.mark.parametrize(
    ("actions", "observations", "nodes"),
    [((3,), (2,), (3,)), ((2, 3), (3, 2), (3, 2)), ((2, 1, 3), (2, 3, 2), (1, 2, 3))],
)
@pytest.mark.parametrize(("gamma", "horizon"), [(0.6, None), (1.0, 5), (0.6, 2)])
def test_the_mean_agrees_with_the_dense_value(actions, observations, nodes, gamma, horizon):
    model = random_model(3, 4, actions, observations, density=0.3)
    policy = sparse_policy(model, nodes)
    p0, r, P = chain(model, policy, model.R)
    expected = sum(gamma**t * p0 @ np.linalg.matrix_power(P, t) @ r for t in range(horizon or 60))
    result = simulate(model, policy, gamma, episodes=20_000, horizon=horizon, seed=0)
    assert expected == pytest.approx(result.J)
    assert abs(result.mean - expected) < 4 * result.standard_error < 0.4


def test_the_interval_covers_J_about_19_times_in_20():
    model = random_model()
    policy = Policy.random(model)
    J = exact_value(model, policy, 0.05)
    intervals = [simulate(model, policy, 0.05, episodes=50, seed=seed).interval for seed in range(300)]
    assert 0.91 < np.mean([low < J < high for low, high in intervals]) < 0.99


def test_the_seed_decides_the_returns():
    model = random_model()
    runs = [simulate(model, Policy.random(model), 0.5, episodes=10, seed=seed).returns.tolist() for seed in (1, 1, 2)]
    assert runs[0] == runs[1] != runs[2]


def test_the_interval_allows_for_the_steps_left_out(tiger):
    result = json.loads(tiger("simulate", ALWAYS_LISTEN, "--json", "--episodes", 2).stdout)
    low, high = result["interval"]
    assert result["mean"] == pytest.approx(-20, rel=1e-7)
    assert low < -20 < high < low + 1e-4


def test_an_episode_follows_the_model_and_the_policy():
    model = load("boxpushing")
    policy = sparse_policy(model, (3, 2))
    T, O = model.dense()
    steps = episode(model, policy, 60, seed=4)
    assert steps[0]["state"] == "east1_west4"
    for step, following in pairwise(steps):
        x, arrival = (model.state_names.index(each["state"]) for each in (step, following))
        a = [model.action_names[0].index(name) for name in step["actions"]]
        y = [model.observation_names[0].index(name) for name in step["observations"]]
        assert T[4 * a[0] + a[1], x, arrival] * O[4 * a[0] + a[1], arrival, 5 * y[0] + y[1]] > 0
        assert step["reward"] == model.R[x, 4 * a[0] + a[1]]
        for i, agent in enumerate(policy.agents):
            assert (
                agent.action[step["nodes"][i], a[i]] * agent.transition[step["nodes"][i], y[i], following["nodes"][i]]
            )


@pytest.mark.parametrize(
    ("own", "gamma", "horizon", "expected", "noted"),
    [
        (0.9, None, None, (0.9, None), False),
        (1.0, None, None, (0.99, None), True),
        (None, None, None, (0.99, None), True),
        (0.9, None, 4, (0.9, 4), False),
        (1.0, None, "1e3", (1, 1000), False),
        (None, None, np.int64(4), (1, 4), True),
        (0.0, None, 4, (1, 4), True),
        (1.0, "0.5", None, (0.5, None), False),
        (0.9, 1, "4", (1, 4), False),
    ],
)
def test_the_discount_rule(own, gamma, horizon, expected, noted, caplog):
    objective = checked_objective(replace(random_model(), discount=own), gamma, horizon)
    assert (objective.gamma, objective.horizon) == expected
    assert bool(caplog.text) == noted


def test_endless_episodes_are_refused():
    model = random_model()
    with pytest.raises(LimitError, match="DECBENCH_MAX_HORIZON"):
        simulate(model, Policy.random(model), 1 - 1e-12, episodes=10)


@pytest.mark.parametrize("command", ["evaluate", "simulate"])
def test_known_values_of_tiger(tiger, command):
    def value(*arguments, **keywords):
        return json.loads(tiger(command, *arguments, "--json", **keywords).stdout)["J"]

    assert value(ALWAYS_LISTEN) == pytest.approx(-20)
    assert value(ALWAYS_LISTEN, "--horizon", 2) == pytest.approx(-3.8)
    assert value(LISTEN_TWICE, "--horizon", 3, "--gamma", 1) == pytest.approx(5.1908, abs=1e-4)
    Path("finite.dpomdp").write_text(DOMAINS["tiger"].path.read_text().replace("discount: 0.9", "discount: 1"))
    assert value(ALWAYS_LISTEN, "--horizon", 7, problem="finite.dpomdp") == pytest.approx(-14)


def test_evaluate_prints_the_value_of_a_runs_folder(cli):
    model = load("recycling")
    policy = Policy.random(model, (2, 3))
    Path("run").mkdir()
    Path("run/policy.json").write_text(policy_text(policy, model))
    *setting, J = cli("evaluate", "recycling", "run").stdout.splitlines()[-1].split()
    assert setting == ["recycling", "2,3", "0.99", "infinite"]
    assert float(J) == pytest.approx(exact_value(model, policy, 0.99))


def test_simulate_shows_an_episode_by_name(tiger):
    flags = ("--horizon", 3, "--gamma", 1, "--show-steps", 10)
    text = tiger("simulate", LISTEN_TWICE, *flags).stdout
    assert all(word in text for word in ("tiger-", "listen, listen", "hear-", "95% interval", "5.19081"))
    result = json.loads(tiger("simulate", LISTEN_TWICE, *flags, "--json").stdout)
    assert [step["step"] for step in result["episode"]] == [0, 1, 2]


@pytest.mark.parametrize(
    ("command", "flags", "message"),
    [
        ("evaluate", "--gamma 1", "--horizon"),
        ("evaluate", "--gamma nan", "finite number"),
        ("evaluate", "--gamma 0,9", "decimal point"),
        ("evaluate", "--gamma 1.1 --horizon 3", "less than or equal to 1"),
        ("evaluate", "--gamma 0 --horizon 3", "greater than 0"),
        ("evaluate", "--horizon 0", "horizon must be"),
        ("evaluate", "--horizon 2.5", "horizon must be"),
        ("evaluate", "--horizon 1e15", "DECBENCH_MAX_HORIZON"),
        ("simulate", "--episodes 1", "episodes must be a whole number from 2"),
        ("simulate", "--episodes 1e15", "DECBENCH_MAX_MEMORY"),
        ("simulate", "--show-steps 1e15", "DECBENCH_MAX_MEMORY"),
        ("simulate", "--show-steps x", "--show-steps"),
        ("simulate", "--seed -1", "seed"),
    ],
)
def test_bad_flags_exit_with_2(tiger, command, flags, message):
    result = tiger(command, ALWAYS_LISTEN, *flags.split())
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


@pytest.mark.parametrize("command", ["evaluate", "simulate"])
def test_a_policy_of_another_problem_exits_with_2(tiger, command):
    result = tiger(command, LISTEN_TWICE, problem="broadcast")
    assert result.exit_code == 2
    assert "another problem" in result.stderr

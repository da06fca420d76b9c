"""Shared controllers, and factored problems in the commands, in workers and as environments."""

import json

import numpy as np
import pytest

import decbench

STREET = """
import decbench

def street(agents=3, wind=0.3):
    model = decbench.Factored(discount=0.8)
    fires = [model.variable(f"house {i}", (False, True)) for i in range(agents)]
    for i, fire in enumerate(fires):
        crew = model.agent(f"crew {i}", ("rest", "spray"), (False, True))
        near = model.count(fires[max(i - 1, 0) : i + 2], bool)
        model.transition(fire, [near, crew], lambda n, act: act == "rest" and {True: wind * n, False: 1 - wind * n})
        model.observation(crew, [fire.next], bool)
        model.reward([fire.next], lambda burns: -burns, name="damage")
        model.reward([crew], lambda act: -0.4 * (act == "spray"))
    return model
"""


def alternating(problem):
    """Even crews go left and odd ones right, until they see flames."""

    def step(side, seen):
        side = side != (seen == "flames")
        return "right" if side else "left", side

    return decbench.Policy.from_memory(problem, step, start=lambda agent: agent % 2 == 1)


def test_a_shared_controller_is_stored_once_and_drawn_once(cli, tmp_path):
    policy = alternating("firegraph:agents=200")
    decbench.save_policy(policy, "team.json")
    stored = json.loads((tmp_path / "team.json").read_text())["agents"]
    assert len(stored) == 200 and sum("action" in agent for agent in stored) == 1
    assert decbench.load_policy("team.json", "firegraph:agents=200") == policy
    shown = cli("show", "team.json").stdout
    assert shown.count("observation") == 1 and "Agent 0 and 199 more" in shown


def test_a_team_continues_its_pattern_on_a_larger_problem(caplog):
    small, large = alternating("firegraph:agents=6"), alternating("firegraph:agents=41")
    assert small.for_problem("firegraph:agents=41") == large
    assert "41" in caplog.text
    assert decbench.run("firegraph:agents=41", algo="fitted", init=small, iterations=0).policy == large


def test_a_team_that_shares_nothing_is_not_resized():
    with pytest.raises(decbench.InputError, match="agents"):
        decbench.simulate("firegraph:agents=9", decbench.Policy.random("firegraph:agents=6"))


@pytest.fixture
def street(tmp_path):
    (tmp_path / "fire.py").write_text(STREET)
    return f"{tmp_path}/fire.py:street"


def test_info_says_what_was_found(cli, street):
    small, large = (json.loads(cli("info", f"{street}:agents={n}", "--json").stdout) for n in (3, 60))
    assert (small["exact"], large["exact"]) == (True, False)
    assert "jesp" in small["algorithms"] and large["algorithms"] == ["fitted", "iql", "solve"]


def test_a_small_problem_converts_to_a_model_file(cli, street):
    assert cli("convert", street, "fire.dpomdp").exit_code == 0
    policy = decbench.Policy(decbench.Policy.random(street).agents)
    assert decbench.evaluate("fire.dpomdp", policy) == pytest.approx(decbench.evaluate(street, policy))
    assert cli("convert", f"{street}:agents=60", "large.dpomdp").exit_code == 2


def test_workers_give_the_values_of_one_process(street, tmp_path, monkeypatch):
    monkeypatch.setattr("decbench.report.write_report", lambda *arguments, **options: None)
    settings = {"algo": ["fitted", "solve"], "iterations": 2, "seed": 0, "gamma": 0.6, "metric": "damage"}
    here = decbench.compare(f"{street}:agents=40", jobs=1, out=tmp_path / "here", **settings)
    there = decbench.compare(f"{street}:agents=40", jobs=2, out=tmp_path / "there", **settings)
    assert here.J.tolist() == there.J.tolist() and here.J_error[0] > 0
    assert here["metric:damage"].tolist() == there["metric:damage"].tolist()


def test_a_large_problem_is_a_pettingzoo_environment(street):
    parallel_api_test = pytest.importorskip("pettingzoo.test").parallel_api_test
    environment = decbench.parallel_env(f"{street}:agents=50", horizon=5)
    parallel_api_test(environment, num_cycles=20)
    environment.reset(seed=0)
    _, rewards, *_ = environment.step(dict.fromkeys(environment.agents, 1))
    assert np.allclose(list(rewards.values()), -0.4 * 50)

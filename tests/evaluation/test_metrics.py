import json

import numpy as np
import pandas as pd
import pytest

import decbench
from decbench import Policy


class Queue(decbench.Rules):
    """A packet arrives with probability 0.3, and is sent in the next step."""

    agents = 1
    discount = 0.5

    def start(self):
        return "empty"

    def actions(self, agent, state):
        return ["send", "wait"]

    def transition(self, state, actions):
        return {"full": 0.3, "empty": 0.7}

    def observe(self, agent, actions, state):
        return state

    def reward(self, state, actions, following):
        return -(actions[0] == "send")

    def metrics(self, state, actions, following):
        sent = {"sent": 1} if (state, actions) == ("full", ("send",)) else {}
        return sent | {"arrived": following == "full"}


class Coins(decbench.Simulator):
    actions = observations = (1,)
    discount = 0.5

    def reset(self, rng, episodes):
        return np.zeros(episodes)

    def step(self, rng, states, actions):
        return 1.0 * (rng.random(len(states)) < 0.3), actions, np.zeros(len(states))

    def metrics(self, states, actions, next_states):
        return {"heads": next_states}


def sender(problem):
    return Policy.from_memory(problem, lambda memory, seen: ("send" if seen == "full" else "wait", None))


def test_a_metric_is_exact_also_if_it_reads_the_next_state():
    policy = sender(Queue())
    assert decbench.evaluate(Queue(), policy, metric="arrived") == pytest.approx(0.3 / 0.5)
    assert decbench.evaluate(Queue(), policy, metric="sent") == pytest.approx(0.5 * 0.3 / 0.5)
    assert decbench.evaluate(Queue(), policy, 1, horizon=5, metric="sent") == pytest.approx(4 * 0.3)


@pytest.mark.parametrize(("problem", "name"), [(Queue(), "arrived"), (Coins(), "heads")])
def test_simulate_gives_each_metric_as_a_sum_and_per_step(problem, name):
    found = decbench.simulate(problem, Policy.random(problem, 1), horizon=10, episodes=4000).metrics[name]
    assert abs(found.mean - 0.6 * (1 - 0.5**10)) < 4 * found.standard_error
    assert abs(found.per_step - 0.3) < 4 * found.per_step_error
    assert found.per_step_error == pytest.approx((0.3 * 0.7 / 40_000) ** 0.5, rel=0.05)


@pytest.mark.parametrize(("problem", "name"), [(Queue(), "sent"), ("channel", "throughput")])
def test_the_table_of_the_episodes_adds_up_to_what_is_reported(tmp_path, problem, name):
    out = tmp_path / "episodes.csv"
    found = decbench.simulate(problem, Policy.random(problem), 0.9, horizon=6, episodes=30, out=out)
    table = pd.read_csv(out)
    assert table[["episode", "step"]].to_numpy().tolist() == [[k, t] for k in range(30) for t in range(6)]
    returns = (table.reward * 0.9**table.step).groupby(table.episode).sum()
    assert returns.tolist() == pytest.approx(found.returns)
    assert table[name].mean() == pytest.approx(found.metrics[name].per_step)


def test_a_row_has_what_the_agent_knew_when_it_acted(tmp_path):
    decbench.simulate(Queue(), sender(Queue()), horizon=8, episodes=20, out=tmp_path / "episodes.csv")
    later = pd.read_csv(tmp_path / "episodes.csv").query("step > 0")
    assert set(zip(later.state, later["observation:0"], later["action:0"], strict=True)) == {
        ("full", "full", "send"),
        ("empty", "empty", "wait"),
    }


def test_an_unknown_metric_is_refused_with_those_that_exist(tmp_path):
    with pytest.raises(
        decbench.InputError, match=r"no metric 'send'\. Did you mean 'sent'\? The metrics are .*arrived"
    ):
        decbench.evaluate(Queue(), sender(Queue()), metric="send")
    with pytest.raises(decbench.InputError, match="The metrics are delay, energy, throughput"):
        decbench.compare("channel", algo="fitted", metric="speed", out=tmp_path / "out")
    with pytest.raises(decbench.InputError, match="tiger has no metrics"):
        decbench.evaluate("tiger", Policy.random("tiger"), metric="sent")
    assert not (tmp_path / "out").exists()


def test_the_commands_report_metrics(cli):
    problem = "channel:agents=2"
    decbench.save_policy(Policy.random(problem), "policy.json")
    exact = json.loads(cli("evaluate", problem, "policy.json", "--metric", "energy", "--json").stdout)
    estimate = json.loads(cli("simulate", problem, "policy.json", "--json").stdout)["metrics"]["energy"]
    assert abs(estimate["mean"] - exact["metrics"]["energy"]) < 4 * estimate["standard_error"]

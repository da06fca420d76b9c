"""A new kind of problem is one class and one registration. This one has exact values, but no tensors."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

import decbench
from decbench.domains import loading
from decbench.model.problem import Problem
from decbench.model.sampler import Sampler


@dataclass
class Bandits:
    """As a user states it: in each step, each agent earns the pay of the arm that it pulls."""

    pays: tuple[tuple[float, ...], ...] = ((0.0, 1.0), (3.0, 2.0))


class Pulls(Sampler):
    def __init__(self, problem):
        self.pays, self.actions, self.observations = np.array(problem.pays), problem.actions, problem.observations

    def reset(self, rng, episodes):
        return np.zeros(episodes)

    def step(self, rng, states, actions):
        rewards = self.pays[np.arange(len(self.pays)), actions].sum(axis=1)
        return states, np.zeros_like(actions), rewards, np.zeros(len(states), dtype=bool)


class BanditProblem(Problem):
    name, discount, is_exact = "bandits", 0.5, True

    def __init__(self, bandits):
        self.pays = bandits.pays
        self.actions, self.observations = tuple(map(len, self.pays)), (1,) * len(self.pays)
        self.agent_names = tuple(f"gambler-{i}" for i in range(self.agents))
        self.action_names = tuple(tuple(f"arm-{a}" for a in range(count)) for count in self.actions)
        self.observation_names = (("nothing",),) * self.agents

    @property
    def digest(self):
        return repr(self.pays)

    def sampler(self):
        return Pulls(self)

    def exact_value(self, policy, gamma, horizon, budget):
        total = 0.0
        for agent, pay in zip(policy.agents, self.pays, strict=True):
            moves = gamma * agent.transition[:, 0]
            beyond = np.linalg.matrix_power(moves, horizon) if horizon else 0
            identity = np.eye(agent.nodes)
            total += agent.initial @ np.linalg.solve(identity - moves, (identity - beyond) @ agent.action @ pay)
        return float(total)


@pytest.fixture(autouse=True)
def registered(monkeypatch, cli):
    loader = loading.Loader(Bandits, lambda bandits, context: BanditProblem(bandits))
    monkeypatch.setattr(loading, "LOADERS", [loader, *loading.LOADERS])
    Path("casino.py").write_text(f"from {__name__} import Bandits\n")


def printed(done):
    assert done.exit_code == 0, done.stderr
    return json.loads(done.stdout)


def test_info(cli):
    facts = printed(cli("info", "casino.py:Bandits", "--json"))
    assert (facts["exact"], facts["states"], facts["actions"]) == (True, None, [2, 2])
    assert "exact" in cli("info", "casino.py:Bandits").stdout


def test_run_evaluate_and_simulate(cli):
    run = printed(cli("run", "casino.py:Bandits", "--algo", "fitted", "--iterations", 30, "--out", "run", "--json"))
    assert run["J"] == pytest.approx((1 + 3) / (1 - 0.5))
    assert run.get("J_error") is None
    assert printed(cli("evaluate", "casino.py:Bandits", "run", "--horizon", 2, "--json"))["J"] == pytest.approx(6)
    simulated = printed(cli("simulate", "casino.py:Bandits", "run", "--show-steps", 1, "--json"))
    assert (simulated["J"], simulated["mean"]) == pytest.approx((8, 8))
    assert simulated["episode"][0]["actions"] == ["arm-1", "arm-0"]


@pytest.mark.parametrize("jobs", [None, 1])
def test_compare(jobs):
    runs = decbench.compare(Bandits(), algo=["fitted", "iql"], gamma=0.5, iterations=30, seed=0, jobs=jobs, out="out")
    assert runs.J.tolist() == pytest.approx([8, 8])
    assert runs.J_error.isna().all()
    assert "bandits" in Path("out/table.md").read_text()


def test_an_algorithm_that_needs_tensors_is_refused():
    with pytest.raises(decbench.InputError, match="mbem needs a model's tensors"):
        decbench.run(Bandits())

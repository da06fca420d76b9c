"""Small solvers for the tests, which copy this file and name it in configs. Marker files beside it steer them."""

import os
import time
from pathlib import Path

import numpy as np

from decbench import Controller, Policy, Solver


class Drift(Solver):
    """Moves every action row a seeded step, so that the result depends on the start, the seed and epsilon."""

    def setup(self):
        self.random = np.random.default_rng(self.settings.seed)

    def step(self):
        def moved(agent):
            action = agent.action + self.settings.epsilon * self.random.random(agent.action.shape)
            return Controller(agent.initial, action / action.sum(axis=1, keepdims=True), agent.transition)

        self.policy = Policy([moved(agent) for agent in self.policy.agents])
        return 1


class Still(Solver):
    def step(self):
        print("chatter")
        self.details = {"upper_bound": np.float64(12.5), "gap": 0.25, "log": Path(__file__), "nothing": float("nan")}


class Broken(Drift):
    def step(self):
        open(Path(__file__).with_name("no such file.txt"))  # noqa: SIM115


class Crashing(Drift):
    def step(self):
        os._exit(7)


class Interrupted(Drift):
    """Acts like Ctrl-C in its third step, if the variable says so."""

    steps = 0

    def step(self):
        self.steps += 1
        if self.steps == 3 and "INTERRUPT" in os.environ:
            os.kill(os.getpid(), 2)
            while not self.stopping:
                time.sleep(0.01)
        return super().step()


class Gated(Drift):
    """With seed 1, reports its process and waits in its third step for as long as the gate file exists."""

    steps = 0

    def step(self):
        self.steps += 1
        gate = Path(os.environ.get("GATE", "no gate"))
        if self.settings.seed == 1 and self.steps == 3 and gate.exists():
            gate.with_name(f"waiting-{os.getpid()}").touch()
            while gate.exists():
                time.sleep(0.02)
        return super().step()

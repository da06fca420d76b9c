"""A whole algorithm: change one node at random, and keep the change if the value rises.

decbench run tiger --algo examples/hill_climbing.py:HillClimbing --iterations 500
"""

import numpy as np

import decbench


class HillClimbing(decbench.Solver):
    traits = decbench.Traits(horizon=True, iterations=1000, ignores=("epsilon",))

    def setup(self) -> None:
        self.random = np.random.default_rng(self.settings.seed)
        self.value = self.true_value(self.policy)

    def step(self) -> None:
        agents = list(self.policy.agents)
        index = self.random.integers(len(agents))
        agents[index] = self.changed(agents[index])
        candidate = decbench.Policy(agents)
        value = self.true_value(candidate)
        if value > self.value:
            self.policy = candidate
            self.value = value

    def changed(self, agent: decbench.Controller) -> decbench.Controller:
        """Give one node a certain action and a certain successor for each observation."""
        action = agent.action.copy()
        transition = agent.transition.copy()
        node = self.random.integers(agent.nodes)
        action[node] = self.random.permutation(np.eye(action.shape[1]))[0]
        transition[node] = np.eye(agent.nodes)[self.random.integers(agent.nodes, size=transition.shape[1])]
        return decbench.Controller(agent.initial, action, transition)

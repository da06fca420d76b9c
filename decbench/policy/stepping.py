"""Running a policy step by step, in a user's own loop."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from decbench.policy.controller import Controller
from decbench.util.errors import InputError


class Team:
    """Agents that follow their controllers. Call `act` and `observe` in turn. `Policy.start` makes a team.

    Attributes
    ----------
    nodes : tuple of int
        The current node of each agent.
    """

    def __init__(
        self, agents: Sequence[Controller], seed: int | np.random.Generator | None = None, observes_first: bool = False
    ) -> None:
        self._agents = agents
        self._observes_first = observes_first
        self._random = np.random.default_rng(seed)
        self.reset()

    def reset(self) -> None:
        """Begin another episode."""
        self.nodes = tuple(self._draw(agent.initial) for agent in self._agents)
        self._begun = False

    def act(self) -> tuple[int, ...]:
        """Draw the index of one action per agent.

        Raises
        ------
        InputError
            If the problem has a first observation, and `observe` has not had it yet.
        """
        if self._observes_first and not self._begun:
            raise InputError("The agents of this problem observe before they act, so call observe() first.")
        self._begun = True
        return tuple(self._draw(agent.action[node]) for agent, node in zip(self._agents, self.nodes, strict=True))

    def observe(self, observations: Any) -> None:
        """Move each agent to its next node.

        Parameters
        ----------
        observations : sequence or dict of int
            One index per agent, in order. What the `reset` of `parallel_env` or `gym_env` returns is always accepted.

        Raises
        ------
        InputError
            If there is not one valid index per agent.
        """
        own = np.ravel(list(observations.values()) if isinstance(observations, dict) else observations).tolist()
        counts = [agent.observations for agent in self._agents]
        if own == counts and not (self._begun or self._observes_first):  # An environment's "nothing observed yet".
            return
        if len(own) != len(counts) or any(y not in range(count) for y, count in zip(own, counts, strict=True)):
            raise InputError(f"observe needs one index per agent, below {counts}, but got {observations!r:.80}.")
        moves = zip(self._agents, self.nodes, own, strict=True)
        self.nodes = tuple(self._successor(agent, node, int(y)) for agent, node, y in moves)
        self._begun = True

    def _successor(self, agent: Controller, node: int, observation: int) -> int:
        edges = agent.edges
        row = node * agent.observations + observation
        first, last = edges.indptr[row : row + 2]
        return int(edges.indices[first + self._draw(edges.data[first:last])])

    def _draw(self, probabilities: np.ndarray) -> int:
        totals = probabilities.cumsum()
        return int(totals.searchsorted(self._random.random() * totals[-1], side="right"))

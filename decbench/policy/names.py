"""What a policy file or a drawing needs to know of the problem."""

from collections.abc import Sequence
from typing import NamedTuple

from decbench.model.arrays import Names, numerals
from decbench.model.problem import Problem
from decbench.policy.controller import Controller
from decbench.policy.reachability import Possible, possible_edges


class PolicyNames(NamedTuple):
    """The names for each agent, whether its start node only observes, and which of its edges can be used."""

    agents: Names
    actions: tuple[Names, ...]
    observations: tuple[Names, ...]
    first_observation: bool = False
    possible: list[Possible] | None = None

    @classmethod
    def of(cls, problem: Problem, controllers: Sequence[Controller], horizon: int | None) -> "PolicyNames":
        """Return what a problem says about controllers that fit it."""
        return cls(
            problem.agent_names,
            problem.action_names,
            problem.observation_names,
            problem.episode.first_observation,
            possible_edges(problem, controllers, horizon),
        )

    @classmethod
    def numbered(cls, controllers: Sequence[Controller]) -> "PolicyNames":
        """Return numerals in place of names."""
        return cls(
            numerals(len(controllers)),
            tuple(numerals(controller.actions) for controller in controllers),
            tuple(numerals(controller.observations) for controller in controllers),
        )

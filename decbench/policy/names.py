"""What a policy knows of its problem's names, and the one rule by which it is matched to a problem."""

import logging
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from decbench.model.arrays import Names, numerals
from decbench.model.problem import Problem
from decbench.policy.controller import Controller
from decbench.policy.reachability import Possible, possible_edges
from decbench.util.errors import InputError

log = logging.getLogger("decbench")


class PolicyNames(NamedTuple):
    """The names for each agent, whether its start node only observes, and which of its edges can be used."""

    agents: Names
    actions: tuple[Names, ...]
    observations: tuple[Names, ...]
    first_observation: bool = False
    possible: list[Possible] | None = None

    @classmethod
    def in_problem(cls, problem: Problem) -> "PolicyNames":
        """Return a problem's names, without the edges that can be used."""
        first_observation = problem.episode.first_observation
        return cls(problem.agent_names, problem.action_names, problem.observation_names, first_observation)

    @classmethod
    def of(cls, problem: Problem, controllers: Sequence[Controller], horizon: int | None) -> "PolicyNames":
        """Return what a problem says about controllers that fit it."""
        return cls.in_problem(problem)._replace(possible=possible_edges(problem, controllers, horizon))

    @classmethod
    def numbered(cls, controllers: Sequence[Controller]) -> "PolicyNames":
        """Return numerals in place of names."""
        return cls(
            numerals(len(controllers)),
            tuple(numerals(controller.actions) for controller in controllers),
            tuple(numerals(controller.observations) for controller in controllers),
        )


def check_sizes(controllers: Sequence[Controller], problem: Problem) -> None:
    """Refuse controllers whose numbers of agents, actions or observations are not the problem's."""
    actions = tuple(controller.actions for controller in controllers)
    observations = tuple(controller.observations for controller in controllers)
    if (actions, observations) != (tuple(problem.actions), tuple(problem.observations)):
        raise InputError(
            f"The policy is for another problem: it has {len(controllers)} agent(s) with actions "
            f"{list(actions)} and observations {list(observations)}, but {problem.name} has "
            f"{problem.agents} with actions {list(problem.actions)} and observations {list(problem.observations)}."
        )


def matched(
    controllers: Sequence[Controller], names: PolicyNames | None, problem: Problem, subject: str = "The policy"
) -> Sequence[Controller]:
    """Return the controllers in the problem's order of agents, actions and observations.

    A list of the same names in another order is matched by name. Any other list is matched by position, with a note
    about `subject` if the names differ.
    """
    if names is None or names[:3] == PolicyNames.in_problem(problem)[:3]:
        check_sizes(controllers, problem)
        return controllers
    controllers, names = _with_split_observations(controllers, names, problem, subject)
    agents = _order(names.agents, problem.agent_names)
    check_sizes([controllers[i] for i in agents], problem)

    reordered = []
    has_other_names = False
    for i, wanted_actions, wanted_observations in zip(
        agents, problem.action_names, problem.observation_names, strict=True
    ):
        actions = _order(names.actions[i], wanted_actions)
        observations = _order(names.observations[i], wanted_observations)
        reordered.append(_permuted(controllers[i], actions, observations))
        if _disagree(names.actions[i], wanted_actions) or _disagree(names.observations[i], wanted_observations):
            has_other_names = True
    if has_other_names:
        log.warning(
            f"{subject} names its actions or observations differently from {problem.name}, so it may be for another "
            "problem. They are matched by position."
        )
    return reordered


def _with_split_observations(
    controllers: Sequence[Controller], names: PolicyNames, problem: Problem, subject: str
) -> tuple[Sequence[Controller], PolicyNames]:
    """Where the problem splits an observation "X" of the policy into "X", "X #2" and so on, treat them all as "X".

    Release 0.3 did not tell them apart in imported games, such as Hanabi.
    """
    if names.actions != problem.action_names or sum(map(len, names.observations)) >= sum(problem.observations):
        return controllers, names
    widened = []
    for agent, controller in enumerate(controllers):
        index_of = {name: index for index, name in enumerate(names.observations[agent])}
        observations = []
        for observation in range(problem.observations[agent]):
            known = [name for name in _unsplit_names(problem, agent, observation) if name in index_of]
            if not known:
                return controllers, names
            observations.append(index_of[known[0]])
        rows = np.arange(controller.nodes)[:, None] * controller.observations + observations
        widened.append(Controller(controller.initial, controller.action, controller.edges[rows.ravel()]))
    log.warning(f"{subject} does not tell apart some observations of {problem.name}, so it acts alike after those.")
    return widened, PolicyNames.in_problem(problem)._replace(agents=names.agents)


def _unsplit_names(problem: Problem, agent: int, observation: int) -> list[str]:
    """The names that an observation may have without its number: with its legal actions in brackets, or bare."""
    bare = re.sub(r" #\d+$", "", str(problem.observation_values[agent][observation]))
    if not problem.episode.legal_actions:
        return [bare]
    legal = np.flatnonzero(problem.episode.legal_actions[agent][observation])
    return [f"{bare} [{', '.join(sorted(problem.action_names[agent][action] for action in legal))}]", bare]


def _order(stored: Names, wanted: Names) -> list[int]:
    """For each wanted name, the index of the stored one that stands for it."""
    for spell in (str, str.lower):
        position = {spell(name): index for index, name in enumerate(stored)}
        if len(position) == len(stored) == len(wanted) and set(position) == set(map(spell, wanted)):
            return [position[spell(name)] for name in wanted]
    return list(range(len(stored)))


def _disagree(stored: Names, wanted: Names) -> bool:
    """Whether two lists are other names. The default numerals agree with anything, and any numerals with words."""
    if set(map(str.lower, stored)) == set(map(str.lower, wanted)) or numerals(len(wanted)) in (stored, wanted):
        return False
    return all(map(str.isdigit, stored)) == all(map(str.isdigit, wanted))


def _permuted(controller: Controller, actions: list[int], observations: list[int]) -> Controller:
    if actions == sorted(actions) and observations == sorted(observations):
        return controller
    rows = np.arange(controller.nodes)[:, None] * controller.observations + observations
    return Controller(controller.initial, controller.action[:, actions], controller.edges[rows.ravel()])

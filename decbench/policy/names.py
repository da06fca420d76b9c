"""What a policy knows of its problem's names, and the one rule by which it is matched to a problem."""

import logging
import re
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from decbench.model.arrays import Names, numerals
from decbench.model.episode import END, OTHER
from decbench.model.problem import Problem
from decbench.policy.controller import Controller
from decbench.policy.reachability import Possible, possible_edges
from decbench.policy.sharing import continuations
from decbench.util.errors import InputError

_MAX_LISTED = 12
# With fewer agents, a policy of another size is more likely to be a mistake, unless the problem is factored.
_MIN_AGENTS_TO_RESIZE = 3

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

    def of_agents(self, agents: Sequence[int]) -> "PolicyNames":
        """Return the names of some agents, in this order."""
        return PolicyNames(
            tuple(self.agents[agent] for agent in agents),
            tuple(self.actions[agent] for agent in agents),
            tuple(self.observations[agent] for agent in agents),
            self.first_observation,
        )

    def shared_key(self, agent: int, controller: Controller) -> Hashable:
        """Return what is equal for the agents that share a controller."""
        return controller.tables_digest, self.actions[agent], self.observations[agent]

    @classmethod
    def numbered(cls, controllers: Sequence[Controller]) -> "PolicyNames":
        """Return numerals in place of names."""
        return cls(
            numerals(len(controllers)),
            tuple(numerals(controller.actions) for controller in controllers),
            tuple(numerals(controller.observations) for controller in controllers),
        )


def check_sizes(controllers: Sequence[Controller], problem: Problem, names: PolicyNames | None = None) -> None:
    """Refuse controllers whose numbers of agents, actions or observations are not the problem's."""
    actions = tuple(controller.actions for controller in controllers)
    observations = tuple(controller.observations for controller in controllers)
    if (actions, observations) == (tuple(problem.actions), tuple(problem.observations)):
        return
    message = (
        f"The policy is for another problem: it has {len(controllers):,} agent(s) with actions {_listed(actions)} and "
        f"observations {_listed(observations)}, but {problem.name} has {problem.agents:,} with actions "
        f"{_listed(problem.actions)} and observations {_listed(problem.observations)}."
    )
    sizes = zip(actions, observations, problem.actions, problem.observations, strict=False)
    agent = next((index for index, own in enumerate(sizes) if own[:2] != own[2:]), None)
    if agent is None and problem.agents >= _MIN_AGENTS_TO_RESIZE:
        message += " Only a policy in which agents share a controller can be carried over to another number of agents."
    agent = agent or 0
    message += (
        f" In {problem.name}, agent {problem.agent_names[agent]} {_vocabulary(PolicyNames.in_problem(problem), agent)}."
    )
    if names:
        message += f" In the policy, it {_vocabulary(names, agent)}."
    raise InputError(message)


def _vocabulary(names: PolicyNames, agent: int) -> str:
    return f"has the actions {_listed(names.actions[agent])} and the observations {_listed(names.observations[agent])}"


def _listed(items: Sequence[object]) -> str:
    shown = [f"{item!s:.40}" for item in items[:_MAX_LISTED]]
    return f"[{', '.join(shown)}{', ...' if len(items) > _MAX_LISTED else ''}]"


def matched(
    controllers: Sequence[Controller], names: PolicyNames | None, problem: Problem, subject: str = "The policy"
) -> Sequence[Controller]:
    """Return the controllers in the problem's order of agents, actions and observations.

    A list of the same names in another order is matched by name. Any other list is matched by position, with a note
    about `subject` if the names differ. A team that shares controllers is carried over to another number of agents.
    """
    if len(controllers) != problem.agents:
        controllers, names = _resized(controllers, names, problem, subject)
    if names is None or names[:3] == PolicyNames.in_problem(problem)[:3]:
        check_sizes(controllers, problem)
        return controllers
    controllers, names = _with_observations_of(problem, controllers, names, subject)
    agents = _order(names.agents, problem.agent_names)
    check_sizes([controllers[i] for i in agents], problem, names.of_agents(agents))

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


def _resized(
    controllers: Sequence[Controller], names: PolicyNames | None, problem: Problem, subject: str
) -> tuple[Sequence[Controller], PolicyNames | None]:
    """Continue the pattern of a team that shares controllers, if that gives every agent one with its own names."""
    is_shared = len({controller.tables_digest for controller in controllers}) < max(len(controllers), 2)
    may_resize = problem.factored or (names and problem.agents >= _MIN_AGENTS_TO_RESIZE)
    if not (is_shared and may_resize):
        return controllers, names
    stored = names or PolicyNames.numbered(controllers)

    def fits(model: int, agent: int) -> bool:
        if names is None:
            sizes = (controllers[model].actions, controllers[model].observations)
            return sizes == (problem.actions[agent], problem.observations[agent])
        has_actions = set(names.actions[model]) == set(problem.action_names[agent])
        return has_actions and set(names.observations[model]) == set(problem.observation_names[agent])

    roles = list(zip(controllers, stored.actions, stored.observations, strict=True))
    for models in continuations(roles, problem.agents):
        if all(fits(model, agent) for agent, model in enumerate(models)):
            log.warning(
                f"{subject} has {len(controllers):,} agent(s), and {problem.name} has {problem.agents:,}. "
                "Its pattern of controllers and first nodes is continued along the agents."
            )
            new_names = names and names.of_agents(models)._replace(agents=problem.agent_names)
            return [controllers[model] for model in models], new_names
    return controllers, names


def _with_observations_of(
    problem: Problem, controllers: Sequence[Controller], names: PolicyNames, subject: str
) -> tuple[Sequence[Controller], PolicyNames]:
    """Give the controllers a row for each of the problem's observations, where they were made for another list.

    Rules that serve as a simulator list only the observations of a trial, and "(other)" for the rest. And release 0.3
    did not split an observation "X" of an imported game, such as Hanabi, into "X", "X #2" and so on.
    """
    if list(map(set, names.actions)) != list(map(set, problem.action_names)):
        return controllers, names
    is_sampled = any(OTHER in own for own in (*names.observations, *problem.observation_names))
    if not is_sampled and sum(map(len, names.observations)) >= sum(problem.observations):
        return controllers, names
    widened = []
    is_coarser = False
    for agent, controller in enumerate(controllers):
        index_of = {name: index for index, name in enumerate(names.observations[agent])}
        observations = []
        for observation, own_name in enumerate(problem.observation_names[agent]):
            candidates = [*_unsplit_names(problem, agent, observation), OTHER]
            if own_name in (OTHER, END):  # Any row will do, since the policy's own problem never gave these.
                candidates.append(names.observations[agent][0])
            known = [name for name in (own_name, *candidates) if name in index_of]
            if not known:
                return controllers, names
            is_coarser = is_coarser or own_name not in (known[0], OTHER, END)
            observations.append(index_of[known[0]])
        rows = np.arange(controller.nodes)[:, None] * controller.observations + observations
        widened.append(Controller(controller.initial, controller.action, controller.edges[rows.ravel()]))
    if is_coarser:
        log.warning(f"{subject} does not tell apart some observations of {problem.name}, so it acts alike after those.")
    return widened, names._replace(observations=problem.observation_names)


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

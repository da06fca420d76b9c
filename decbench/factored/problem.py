"""A loaded factored problem. Its views are its graph, a compiled simulator and, if it is small, its tensors."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from decbench.factored.episodes import Plain
from decbench.factored.flattening import Flattening, joint_states, product_of, tensor_entries
from decbench.factored.graph import FactorGraph, Term
from decbench.factored.neighbourhoods import Neighbourhoods
from decbench.factored.structure import MAX_ENTRIES, Structure, find_structure
from decbench.model.arrays import Names
from decbench.model.decpomdp import DecPOMDP
from decbench.model.episode import END, PLAIN, START, distinct_names, name_of
from decbench.model.problem import Problem
from decbench.model.sampler import Sampler
from decbench.util import limits
from decbench.util.clock import late_import
from decbench.util.errors import LimitError

if TYPE_CHECKING:
    from decbench.factored.program import Program

# These are made again by whoever needs them. Compiled code cannot be pickled, and the rest may be large.
_VIEWS = ("program", "metric_program", "_metrics_of_step", "_flat", "_variants", "structure", "neighbourhoods")
_MAX_COUNTED_STATES = 1e9


class FactoredProblem(Problem, Sampler):
    """What `decbench.load` makes of a `Factored`. A state is a row with the index of each variable's value.

    Attributes
    ----------
    graph : FactorGraph
    value_names : mapping
        The names of each variable's values, by the variable's name.
    """

    actions: tuple[int, ...]
    observations: tuple[int, ...]

    def __init__(
        self, plain: Plain, name: str, discount: float | None, agent_names: Names, value_names: Mapping[str, Names]
    ) -> None:
        self.graph = plain.graph
        self.name = name
        self.discount = discount
        self.episode = plain.episode
        self.actions = plain.graph.actions
        self.observations = plain.graph.observations
        self.agent_names = agent_names
        names = {own: tuple(distinct_names(list(map(name_of, own)))) for own in set(plain.episode.action_values)}
        self.action_names = tuple(names[own] for own in plain.episode.action_values)
        self.observation_names = plain.observation_names
        self.value_names = value_names
        self._steps = plain.steps
        self._taken = plain.actions_taken
        self._named_terms: dict[str, list[Term]] = {}
        for term in (*plain.graph.terms, *plain.metrics):
            if term.name:
                self._named_terms.setdefault(term.name, []).append(term)

    def __repr__(self) -> str:
        return f"Factored({self.name!r}, agents={self.agents}, variables={len(self.value_names)})"

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in _VIEWS}

    @cached_property
    def digest(self) -> str:
        """A hash of the graph, its tables and the episode structure. Names and the discount do not enter."""
        return hashlib.sha256(repr((self.graph.digest, self.episode.identity)).encode()).hexdigest()

    @property
    def factored(self) -> "FactoredProblem":
        """The problem itself."""
        return self

    @cached_property
    def structure(self) -> Structure | None:
        """What allows exact values without the tensors, if anything does."""
        return find_structure(self.graph)

    @cached_property
    def neighbourhoods(self) -> Neighbourhoods:
        """What lies near each agent."""
        return Neighbourhoods(self.graph)

    @cached_property
    def has_tensors(self) -> bool:
        """Whether the joint states and actions are few. `tensors` also lists more, up to the limits on their size."""
        return self.agents <= limits.AGENTS.value and tensor_entries(self.graph) <= MAX_ENTRIES

    @property
    def is_exact(self) -> bool:
        """Whether the tensors or the structure give exact values."""
        return self.has_tensors or self.structure is not None

    @cached_property
    def reward_scale(self) -> float:
        """The median size of the distinct values of the terms that are not zero, or 1 if there are none."""
        tables = {id(term.values): term.values for term in self.graph.terms}
        sizes = np.unique(np.abs(np.concatenate(list(tables.values()))))
        sizes = sizes[sizes > 0]
        return float(sizes[(len(sizes) - 1) // 2]) if len(sizes) else 1.0

    @property
    def longest_episode(self) -> float:
        """The most steps of an episode. That is known only from the tensors."""
        return self.tensors().longest_episode if self._has_listed_end else math.inf

    @property
    def always_ends(self) -> bool:
        """Whether every episode is known to end."""
        return self._has_listed_end and self.tensors().always_ends

    @property
    def own_sizes(self) -> dict[str, Any]:
        """The states are the combinations of the variables' values, if those are few enough to count."""
        states = product_of(map(len, self.value_names.values()))
        return super().own_sizes | {"states": int(states) if states < _MAX_COUNTED_STATES else None}

    @property
    def metric_names(self) -> Names:
        """The names of the named rewards, and then of the metrics."""
        return tuple(self._named_terms)

    def tensors(self, purpose: str = "This") -> DecPOMDP:
        """Return the problem with its joint states and actions listed. A LimitError says that they are too many."""
        try:
            return self._flat
        except LimitError as error:
            advice = (
                "`decbench solve` and `--algo fitted` work on the factors, and `decbench simulate` estimates a value."
            )
            raise LimitError(
                f"{purpose} needs a model's tensors, but {self.name} is too large for them. {error} {advice}"
            ) from None

    def sampler(self) -> Sampler:
        """Return the problem itself."""
        return self

    def without_episode(self, reward_factor: float = 1.0) -> "FactoredProblem":
        """Return the graph alone, with the rewards multiplied by `reward_factor`."""
        if reward_factor not in self._variants:
            graph = self.graph
            if reward_factor != 1:
                graph = graph.with_terms([term._replace(values=reward_factor * term.values) for term in graph.terms])
            self._variants[reward_factor] = self._variant(graph, episode=PLAIN)
        return self._variants[reward_factor]

    def with_reward(self, metric: str) -> "FactoredProblem":
        """Return the problem whose reward is one of its metrics."""
        if metric not in self._variants:
            self._variants[metric] = self._variant(self.graph.with_terms(self._named_terms[metric]))
        return self._variants[metric]

    def reset(self, rng: np.random.Generator, episodes: int) -> np.ndarray:
        """Return first states, with one row per episode."""
        return self.program.start(seed_from(rng), episodes)

    def step(self, rng: np.random.Generator, states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the next states, the observations, the rewards, and whether each episode has ended."""
        following, observations, earned = self.program.step(seed_from(rng), np.asarray(states), np.asarray(actions))
        if self.graph.end is None:
            return following, observations, earned[0], np.zeros(len(states), bool)
        return following, observations[:, :-1], earned[0], observations[:, -1] == 1

    def metrics(self, states: np.ndarray, actions: np.ndarray, next_states: np.ndarray) -> dict[str, np.ndarray]:
        """Return each named reward and metric of these steps."""
        *_, earned = self._metrics_of_step.step(0, np.hstack([states, next_states]), actions)
        return dict(zip(self._named_terms, earned, strict=True))

    def features(self, states: np.ndarray) -> np.ndarray:
        """Return, for each agent, the values of the variables that it observes or changes."""
        matrix, width = self.neighbourhoods.features
        return (matrix @ states.T).T.reshape(len(states), self.agents, width)

    def describe_state(self, states: np.ndarray) -> list[str]:
        """Return the name of each variable's value in the first of the states."""
        return [names[value] for names, value in zip(self.value_names.values(), states[0].tolist(), strict=False)]

    def actions_taken(self, states: np.ndarray, actions: Sequence[int]) -> Sequence[Any]:
        """Return the actions that have the effect. The first legal one stands in for an illegal one."""
        before = [variable.before for variable in self.graph.variables]
        choices = [agent.action for agent in self.graph.agents]
        if list(self._taken) == choices:
            return super().actions_taken(states, actions)
        given = dict(zip(before + choices, np.append(states[0], actions)[:, None], strict=True))
        taken = self.graph.expand(given, self._taken).values
        return super().actions_taken(states, [taken[slot][0] for slot in self._taken])

    @cached_property
    def program(self) -> "Program":
        """The code that earns the reward."""
        return self._compiled([self.graph.terms])

    @cached_property
    def metric_program(self) -> "Program":
        """The code that earns the reward, then 1 for each step, and then each metric."""
        return self._compiled([self.graph.terms, [self._steps], *self._named_terms.values()])

    @cached_property
    def _metrics_of_step(self) -> "Program":
        return self._compiled(list(self._named_terms.values()), is_given_next_state=True)

    def _compiled(self, quantities: Sequence[Sequence[Term]], is_given_next_state: bool = False) -> "Program":
        return late_import("decbench.factored.program").Program(self.graph, quantities, is_given_next_state)

    @cached_property
    def _variants(self) -> dict[float | str, "FactoredProblem"]:
        return {}

    def _variant(self, graph: FactorGraph, **attributes: Any) -> "FactoredProblem":
        variant = copy(self)
        for name in ("digest", "fingerprint", "reward_scale"):
            vars(variant).pop(name, None)
        if graph is self.graph:
            variant.structure = self.structure
        vars(variant).update(attributes, graph=graph)
        return variant

    @property
    def _has_listed_end(self) -> bool:
        return self.episode.terminal_state is not None and self.has_tensors

    @cached_property
    def _flat(self) -> DecPOMDP:
        graph = self.graph
        limits.STATES.check(joint_states(graph), "The number of states is")
        limits.JOINT.check(product_of(self.actions), "The number of joint actions is")
        limits.check_sizes(int(joint_states(graph)), self.actions, self.observations)
        limits.ENTRIES.check(tensor_entries(graph), "The number of non-zero entries is about")
        flattening = Flattening(graph, only_reachable=bool(self.episode.first_observation))
        has_end = self.episode.terminal_state is not None
        return flattening.model(
            discount=self.discount,
            name=self.name,
            agent_names=self.agent_names,
            state_names=self._state_names(flattening),
            action_names=self.action_names,
            observation_names=self.observation_names,
            episode=replace(self.episode, terminal_state=flattening.terminal_state if has_end else None),
            metric_rewards={name: flattening.rewards(terms) for name, terms in self._named_terms.items()},
        )

    def _state_names(self, flattening: Flattening) -> list[str]:
        columns = list(flattening.values.values())
        named = [np.array(names)[column] for names, column in zip(self.value_names.values(), columns, strict=False)]
        names = [f"({', '.join(values)})" for values in zip(*named, strict=True)] or ["()"] * len(flattening.start)
        if len(columns) > len(named):  # The last variable says whether the first observation has been made.
            names = [name if started else f"{START} {name}" for name, started in zip(names, columns[-1], strict=True)]
        if flattening.terminal_state is not None:
            names[flattening.terminal_state] = END
        return distinct_names(names)


def seed_from(rng: np.random.Generator) -> int:
    """Draw a seed for the compiled simulator."""
    return int(rng.integers(2**63))

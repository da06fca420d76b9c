"""`Problem`: what every kind of problem offers, once it is loaded."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from decbench.model.arrays import Names
from decbench.model.episode import END, OTHER, PLAIN, Episode, Values
from decbench.model.sampler import Sampler
from decbench.util.budget import Budget
from decbench.util.errors import InputError
from decbench.util.fingerprint import Fingerprint

if TYPE_CHECKING:  # The base class names the types that its methods exchange, but never imports them.
    from decbench.factored.problem import FactoredProblem
    from decbench.model.decpomdp import DecPOMDP
    from decbench.policy.policy import Policy

SAMPLING_ADVICE = "`decbench run --algo fitted` to find a policy, and `decbench simulate` to estimate its value."


class Problem(ABC):
    """A loaded problem of any kind.

    All code outside the loaders asks a problem for a view, and never for its class. The views are `tensors`,
    `sampler` and `factored`. A kind builds a view when it is asked for it, and must offer one of the first two.

    Attributes
    ----------
    name : str
        The name in results.
    actions, observations : tuple of int
        The number for each agent.
    agent_names, action_names, observation_names
        Names, with one tuple per agent for the last two.
    discount : float or None
        The default discount factor.
    episode : Episode
        The problem's own horizon, first observation, end and legal actions.
    notes : tuple of str
        Remarks for the user.
    """

    name: str
    actions: tuple[int, ...]
    observations: tuple[int, ...]
    agent_names: Names
    action_names: tuple[Names, ...]
    observation_names: tuple[Names, ...]
    discount: float | None
    episode: Episode = PLAIN
    notes: tuple[str, ...] = ()

    @property
    @abstractmethod
    def digest(self) -> str:
        """A hash that is equal for two problems only if every policy has the same value on both."""

    @cached_property
    def fingerprint(self) -> Fingerprint:
        """What tells whether a stored run was on this problem. A kind that holds a user's code sets its own."""
        return Fingerprint(self.digest)

    @property
    def agents(self) -> int:
        """The number of agents."""
        return len(self.actions)

    @property
    def states(self) -> int | None:
        """The number of states, or None if they are not listed."""
        return None

    @property
    def own_sizes(self) -> dict[str, Any]:
        """The numbers of "states", "actions" and "observations" in the user's terms, without any that were added."""
        episode = self.episode
        added = (None, END, OTHER)
        actions = [len(set(own).difference(added)) for own in episode.action_values]
        observations = [len(set(own).difference(added[1:])) for own in episode.observation_values]
        return {
            "states": episode.rule_states or self.states,
            "actions": actions or list(self.actions),
            "observations": observations or list(self.observations),
        }

    @property
    def horizon(self) -> int | None:
        """The problem's own number of steps, which is the default horizon."""
        return self.episode.horizon

    @property
    def action_values(self) -> Values:
        """Each agent's actions as the problem's own values, or else their names."""
        return self.episode.action_values or self.action_names

    @property
    def observation_values(self) -> Values:
        """Each agent's observations as the problem's own values, or else their names."""
        return self.episode.observation_values or self.observation_names

    @property
    def longest_episode(self) -> float:
        """The most steps that an episode can take to reach a terminal state, or infinity."""
        return math.inf

    @property
    def always_ends(self) -> bool:
        """Whether an episode reaches a terminal state with probability 1, whatever the agents do."""
        return self.longest_episode < math.inf

    @property
    def reward_scale(self) -> float | None:
        """The typical size of a reward, or None if that is not known."""
        return None

    @property
    def has_tensors(self) -> bool:
        """Whether `tensors` can be had."""
        return False

    @property
    def is_exact(self) -> bool:
        """Whether a policy's J is computed exactly, by `exact_value` or on the tensors. Otherwise it is estimated."""
        return self.has_tensors

    @property
    def factored(self) -> "FactoredProblem | None":
        """The problem as a graph of factors, if it has one."""
        return None

    @property
    def metric_names(self) -> Names:
        """The names of the quantities that can be reported beside J."""
        return ()

    def with_reward(self, metric: str) -> "Problem":
        """Return the problem whose reward is a metric. Only a kind that has metrics and exact values defines this.

        Parameters
        ----------
        metric : str
            One of `metric_names`.

        Returns
        -------
        Problem
        """
        return self.tensors("The exact value of a metric").with_reward(metric)

    def tensors(self, purpose: str = "This") -> "DecPOMDP":
        """Return the problem as sparse tensors, with the same actions, observations and episode structure.

        Parameters
        ----------
        purpose : str
            What needs them, such as "convert". It is the subject of the refusal.

        Returns
        -------
        DecPOMDP

        Raises
        ------
        InputError
            If the problem has no tensors. It is a `LimitError` if they would be too large.
        """
        raise InputError(f"{purpose} needs a model's tensors, but {self.name} is a simulator. Use {SAMPLING_ADVICE}")

    def sampler(self) -> Sampler:
        """Return the problem as a simulator whose `step` returns four arrays. A first observation takes one step.

        Returns
        -------
        Sampler
        """
        return self.tensors("Sampling").sampler()

    def exact_value(self, policy: "Policy", gamma: float, horizon: int | None, budget: Budget) -> float | None:
        """Return a policy's J, if this kind of problem has an exact method of its own.

        Parameters
        ----------
        policy : Policy
            A policy that fits the problem.
        gamma, horizon
            The discount factor, and the number of steps or None.
        budget : Budget
            Long work calls its `check`.

        Returns
        -------
        float or None
            None, which is the default, leaves the evaluation to the policy's Markov chain on the tensors.
        """
        return None

    def without_episode(self, reward_factor: float = 1.0) -> "Problem":
        """Return the problem with the plain episode structure. Only a kind that has another one defines this.

        Parameters
        ----------
        reward_factor : float
            The factor by which all rewards are multiplied.

        Returns
        -------
        Problem
        """
        raise NotImplementedError(f"{type(self).__name__} has an episode structure, so it must define this method.")

    def describe_state(self, states: np.ndarray) -> Any:
        """Return a state as it is printed in an episode.

        Parameters
        ----------
        states : ndarray
            The states of one episode, from `sampler`.

        Returns
        -------
        str, number or list of numbers
        """
        are_numbers = states.dtype.kind in "biuf" and np.isfinite(states).all()
        return states[0].tolist() if are_numbers else str(states[0])

    def actions_taken(self, states: np.ndarray, actions: Sequence[int]) -> Sequence[Any]:
        """Return the problem's own values of the actions in one step of an episode.

        Parameters
        ----------
        states : ndarray
            The states of one episode, from `sampler`.
        actions : sequence of int
            The index that each agent chose.

        Returns
        -------
        sequence
        """
        return [values[action] for values, action in zip(self.action_values, actions, strict=True)]

    def close(self) -> None:  # noqa: B027
        """Release resources, such as environments, until they are needed again."""

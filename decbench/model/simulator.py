"""A problem given by code that samples its steps, for states that are continuous or too many to list."""

import hashlib
import inspect
import pickle
import secrets
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from decbench.model import arrays
from decbench.model.arrays import Names


class Simulator(ABC):
    """A problem that is given by code which samples its steps, for many episodes at once.

    Subclass it, set `actions` and `observations`, and write `reset` and `step`. An instance is accepted by `simulate`,
    and by `run` and `compare` with algorithms that learn from samples, such as ``algo="fitted"``. Values are then
    estimates, with a standard error. Every result is checked, and a fault raises an InputError that names it.

    Attributes
    ----------
    actions, observations : sequence of int
        The number of actions and of observations of each agent. They are counted from 0.
    discount : float, optional
        The default discount factor.
    batch : int
        The most episodes that `reset` is asked for. Lower it for a slow simulator, whose samples then shrink too.
    name : str
        The name in results. The default is the name of the class.
    agent_names : sequence of str
    action_names, observation_names : sequence of sequences of str
        The names in pictures and printed episodes, with one sequence per agent. The default is numerals.

    Examples
    --------
    Each of two agents moves left or right on a line and observes its side of 0. A step costs their distances.

    >>> import numpy as np
    >>> import decbench
    >>> class Walk(decbench.Simulator):
    ...     actions, observations, discount = (2, 2), (2, 2), 0.9
    ...
    ...     def reset(self, rng, episodes):
    ...         return rng.normal(size=(episodes, 2))
    ...
    ...     def step(self, rng, states, actions):
    ...         states = states + actions - 0.5 + rng.normal(0, 0.1, states.shape)
    ...         return states, states > 0, -np.abs(states).sum(axis=1)
    >>> homing = decbench.Controller.deterministic(0, [0, 1], [[1, 0], [1, 0]], actions=2)
    >>> round(decbench.simulate(Walk(), decbench.Policy([homing, homing])).mean)
    -7
    """

    actions: Sequence[int]
    observations: Sequence[int]
    discount: float | None = None
    batch: int = 2**14

    @abstractmethod
    def reset(self, rng: np.random.Generator, episodes: int) -> np.ndarray:
        """Start new episodes.

        Parameters
        ----------
        rng : numpy.random.Generator
            The source of all random numbers, so that a seed repeats a run. Draw separately for each episode.
        episodes : int
            The number of episodes, which is at most `batch`.

        Returns
        -------
        states : ndarray
            The start states, with one row per episode. The array may have any type and any further axes.
        """

    @abstractmethod
    def step(self, rng: np.random.Generator, states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, ...]:
        """Advance each episode by one step.

        Parameters
        ----------
        rng : numpy.random.Generator
            The source of all random numbers.
        states : ndarray
            Rows that the last `reset` or `step` returned, in order, without the episodes that have ended or been
            dropped. They are never passed again, so they may be changed in place.
        actions : ndarray of int, shape (episodes, agents)
            The action of each agent in each episode.

        Returns
        -------
        states : ndarray
            The next states.
        observations : ndarray of int, shape (episodes, agents)
            What each agent observes after the step.
        rewards : ndarray, shape (episodes,)
            The team's reward, without discount.
        ended : ndarray of bool, shape (episodes,), optional
            Whether the episode is over after this reward.
        """

    def features(self, states: np.ndarray) -> Any:
        """Describe states by numbers, to which `fitted` fits its value function.

        Parameters
        ----------
        states : ndarray
            Rows from `reset` or `step`.

        Returns
        -------
        ndarray or None
            Of shape (episodes, features), or (episodes, agents, features). With None, which is the default, the
            states' own numbers are used.
        """
        return None

    def metrics(self, states: np.ndarray, actions: np.ndarray, next_states: np.ndarray) -> Mapping[str, Any]:
        """Report further numbers of a step, which `simulate` gives beside the return. They earn nothing.

        Parameters
        ----------
        states, actions : ndarray
            What `step` was given.
        next_states : ndarray
            The states that it returned.

        Returns
        -------
        dict
            For each metric's name, one number per episode. The default is no metrics.
        """
        return {}

    # Unlike properties, these let a subclass assign its own.
    @cached_property
    def name(self) -> str:
        """The name in results."""
        return type(self).__name__

    @cached_property
    def agents(self) -> int:
        """The number of agents."""
        return int(np.size(self.actions))

    @cached_property
    def agent_names(self) -> Names:
        """The name of each agent."""
        return arrays.names("agent_names", None, np.size(self.actions))

    @cached_property
    def action_names(self) -> tuple[Names, ...]:
        """The names of each agent's actions."""
        return arrays.names_per_agent("action_names", None, tuple(np.atleast_1d(self.actions)))

    @cached_property
    def observation_names(self) -> tuple[Names, ...]:
        """The names of each agent's observations."""
        return arrays.names_per_agent("observation_names", None, tuple(np.atleast_1d(self.observations)))

    @cached_property
    def digest(self) -> str:
        """A SHA-256 hash of the class's source file and the object's attributes."""
        kind = type(self)
        own = {key: value for key, value in vars(self).items() if key != "digest"}
        try:
            content = Path(inspect.getfile(kind)).read_bytes() + pickle.dumps((kind.__qualname__, own))
        except (OSError, TypeError, AttributeError, pickle.PicklingError):  # no earlier run can be known to match
            content = secrets.token_bytes()
        return hashlib.sha256(content).hexdigest()

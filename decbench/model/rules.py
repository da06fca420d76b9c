"""`Rules`: a problem stated as a few methods over the user's own states, actions and observations."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from decbench.model.episode import name_of


class Rules(ABC):
    """A Dec-POMDP stated as rules. Subclass it, and pass an instance wherever a problem is expected.

    States, actions and observations are any hashable values, and an agent is its index. A method whose result is
    random returns a dict of probabilities, a list of (outcome, probability) pairs in which outcomes may repeat, or
    the one certain outcome. A subclass need not call ``super().__init__``.

    An episode begins with `start` and then `first_observation`. In each step the agents choose from their `actions`,
    `transition` draws the next state, and the team gets `reward`. The episode ends if that state is `terminal`.
    Otherwise each agent receives what `observe` draws for it.

    Attributes
    ----------
    agents : int or sequence of str
        The number of agents, or their names.
    discount : float, optional
        The default discount factor. It may be 1 if there is a horizon or every episode ends.
    horizon : int, optional
        The default number of steps.
    name : str, optional
        The problem's name in results. The default is the name of the class, with its constructor's arguments.

    Examples
    --------
    Only the first agent sees a coin. It sends a signal, and then the second agent guesses.

    >>> import decbench
    >>> class Signal(decbench.Rules):
    ...     agents = ("sender", "receiver")
    ...     def start(self):
    ...         return {("heads", 0): 0.5, ("tails", 0): 0.5}
    ...     def first_observation(self, agent, state):
    ...         return state[0] if agent == 0 else None
    ...     def actions(self, agent, state):
    ...         return [["red", "green"], ["heads", "tails"]][agent] if agent == state[1] else []
    ...     def transition(self, state, actions):
    ...         return state[0], state[1] + 1
    ...     def observe(self, agent, actions, state):
    ...         return actions[0]
    ...     def terminal(self, state):
    ...         return state[1] == 2
    ...     def reward(self, state, actions, next_state):
    ...         return actions[1] == state[0]
    >>> round(decbench.solve(Signal()).J, 6)
    1.0
    """

    agents: int | Sequence[str]
    discount: float | None = None
    horizon: int | None = None

    @abstractmethod
    def start(self) -> Any:
        """Return the distribution of the first state."""

    @abstractmethod
    def actions(self, agent: int, state: Any) -> Iterable[Any]:
        """Return the legal actions of `agent` in `state`.

        An agent always sees which actions it has. An agent with none waits, and its place in the joint action holds
        None.
        """

    @abstractmethod
    def transition(self, state: Any, actions: tuple[Any, ...]) -> Any:
        """Return the distribution of the state that follows `state` under `actions`, which has one action per agent."""

    @abstractmethod
    def observe(self, agent: int, actions: tuple[Any, ...], state: Any) -> Any:
        """Return the distribution of what `agent` observes when `actions` have led to the new `state`.

        Given those two, the agents' observations are independent.
        """

    @abstractmethod
    def reward(self, state: Any, actions: tuple[Any, ...], next_state: Any) -> float:
        """Return the team's reward for the step from `state` to `next_state` under `actions`."""

    def first_observation(self, agent: int, state: Any) -> Any:
        """Return the distribution of what `agent` observes of the first `state`, before it acts. Optional.

        This takes no step of the horizon, and no discount.
        """
        return None

    def terminal(self, state: Any) -> bool:
        """Return whether the episode ends in `state`. Optional. Only `reward` is asked about a terminal state."""
        return False

    def metrics(self, state: Any, actions: tuple[Any, ...], next_state: Any) -> Mapping[str, float]:
        """Return further numbers of a step, by name, which can be reported beside J and earn nothing. Optional.

        The step leads from `state` to `next_state` by the joint `actions`. A name that a step leaves out counts as 0
        there.
        """
        return {}

    def state_name(self, state: Any) -> str:
        """Return the name of `state` in messages, episodes and model files. Optional."""
        return name_of(state)

    def all_states(self) -> Iterable[Any]:
        """Return states in the order that the tensors should have. Optional.

        They are included even if they cannot be reached, and other reachable states follow them. If states are listed
        and every action is always legal, `observe` is asked about every joint action in every state.
        """
        return ()

    def all_actions(self, agent: int) -> Iterable[Any]:
        """Return actions of `agent` in the order that the tensors should have. Optional. Others follow them."""
        return ()

    def all_observations(self, agent: int) -> Iterable[Any]:
        """Return observations of `agent` in the order that the tensors should have. Optional. Others follow them."""
        return ()

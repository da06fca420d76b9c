"""`Rules` for a game or an environment whose positions and moves have all been listed."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

from decbench.model.rules import Rules

# The action of an agent that waits. It is OpenSpiel's number for it.
NO_ACTION = -1

LegalActions = tuple[tuple[Any, ...], ...]  # One tuple per agent, which is empty if the agent waits.


class Branch(NamedTuple):
    """One way in which a joint action can turn out.

    `event` is what tells it from the others in the library: a game's chance actions, or an environment's observation.
    `successor` is None if the episode ends.
    """

    event: Any
    probability: float
    reward: float
    successor: Any


Move = tuple[Branch, ...]  # All the ways in which one joint action can turn out.


class Position(NamedTuple):
    """What the agents can do in a state, and what they observe on reaching it.

    `moves` has one entry per legal joint action, with the last agent's action counting fastest. `simultaneous` says
    whether the library asks all agents for an action, and not only one.
    """

    legal: LegalActions
    observed: tuple[Any, ...]
    moves: tuple[Move, ...]
    simultaneous: bool = False

    @property
    def all_wait(self) -> bool:
        return not any(self.legal)

    def move(self, actions: Sequence[Any]) -> Move:
        """Return the branches of a joint action. A ValueError says that it is illegal."""
        index = 0
        for legal, action in zip(self.legal, actions, strict=True):
            if legal:
                index = index * len(legal) + legal.index(action)
        return self.moves[index]


class ImportedRules(Rules):
    """A state is a key of `positions`, or None after the end.

    In the state `root` all agents wait for the one move that draws the start. The actions are the library's own.
    """

    agents: int

    def __init__(self, name: str, positions: Mapping[Any, Position], root: Hashable) -> None:
        self.name = name
        self.positions = positions
        self.root = root
        self.agents = len(positions[root].legal)
        (self.opening,) = positions[root].moves
        # If the opening pays, as in a game that can end before anyone moves, it needs a step of its own.
        self.skips_root = not any(branch.reward for branch in self.opening)

    def start(self) -> Any:
        return _distribution(self.opening) if self.skips_root else self.root

    def first_observation(self, agent: int, state: Any) -> Any:
        return None if state is None else self.positions[state].observed[agent]

    def actions(self, agent: int, state: Any) -> Sequence[Any]:
        return self.positions[state].legal[agent]

    def transition(self, state: Any, actions: Any) -> list[tuple[Any, float]]:
        return _distribution(self._move(state, actions))

    def observe(self, agent: int, actions: Any, state: Any) -> Any:
        return self.first_observation(agent, state)

    def reward(self, state: Any, actions: Any, next_state: Any) -> float:
        branches = [branch for branch in self._move(state, actions) if branch.successor == next_state]
        if len(branches) == 1:
            return branches[0].reward
        total = sum(branch.probability for branch in branches)
        return sum(branch.probability * branch.reward for branch in branches) / total

    def terminal(self, state: Any) -> bool:
        return state is None

    def _move(self, state: Any, actions: Sequence[Any]) -> Move:
        return self.positions[state].move(actions)


def _distribution(move: Move) -> list[tuple[Any, float]]:
    return [(branch.successor, branch.probability) for branch in move]

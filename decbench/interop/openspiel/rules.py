"""A game as `Rules`, in which nodes with identical futures are one state."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from decbench.interop.openspiel.knowledge import Observations, one_line
from decbench.interop.openspiel.play import CHANCE
from decbench.interop.openspiel.tree import Layers, Node
from decbench.interop.rules import NO_ACTION, Branch, ImportedRules, Move, Position
from decbench.model.episode import distinct_names
from decbench.util.errors import InputError

_NAME_WIDTH = 70


class GameRules(ImportedRules):
    """The states are numbers. Their names, the actions and the observations are the game's strings, on one line.

    `action_names[player]` maps OpenSpiel's numbers to the actions, and `action_numbers[player]` maps them back.
    """

    discount = 1

    def __init__(
        self,
        game: Any,
        name: str,
        layers: Layers,
        observed: Sequence[Observations],
        action_names: Sequence[dict[int, str]],
    ) -> None:
        positions, texts = _distinct_positions(layers, observed)
        super().__init__(name, dict(enumerate(positions)), root=len(positions) - 1)
        self.game = game
        self.decision_nodes = sum(map(len, layers))
        self._state_names = distinct_names(texts)
        self.action_names = [_on_one_line(names) for names in action_names]
        self.action_numbers = [
            {None: NO_ACTION} | {name: number for number, name in names.items()} for names in self.action_names
        ]

    def actions(self, agent: int, state: Any) -> list[str]:
        return [self.action_names[agent][number] for number in self.positions[state].legal[agent]]

    def all_actions(self, agent: int) -> list[str]:
        return list(self.action_names[agent].values())

    def state_name(self, state: Any) -> str:
        return self._state_names[state]

    def path_to(self, state: Any) -> Iterator[tuple[tuple[int, ...], Position]]:
        """Yield the joint action and the next position of each step from the root to a decision node of OpenSpiel's."""
        setup = len(self.game.new_initial_state().history())
        remaining = state.full_history()[setup:][::-1]
        position = self.positions[self.root]
        while remaining or position.all_wait:
            actions = [NO_ACTION] * self.agents
            if not position.all_wait:
                # At a simultaneous node the history has an entry for each player, also for one without an action.
                entries = self.agents if position.simultaneous else 1
                for _ in range(entries):
                    entry = remaining.pop()
                    if position.legal[entry.player]:
                        actions[entry.player] = entry.action
            chance = []
            while remaining and remaining[-1].player == CHANCE:
                chance.append(remaining.pop().action)
            successors = {branch.event: branch.successor for branch in position.move(actions)}
            if tuple(chance) not in successors:
                raise InputError(f"The actions {state.history()!s:.100} of {self.name} have probability 0.")
            position = self.positions[successors[tuple(chance)]]
            yield tuple(actions), position

    def _move(self, state: Any, actions: Sequence[str | None]) -> Move:
        numbers = [own[action] for own, action in zip(self.action_numbers, actions, strict=True)]
        return self.positions[state].move(numbers)


def _on_one_line(names: dict[int, str]) -> dict[int, str]:
    numbers = sorted(names)
    return dict(zip(numbers, distinct_names([one_line(names[number]) for number in numbers]), strict=True))


def _distinct_positions(layers: Layers, observed: Sequence[Observations]) -> tuple[list[Position], list[str]]:
    """The distinct positions with a name for each, from the last step to the root."""
    numbers: dict[Position, int] = {}
    texts: dict[int, set[str]] = defaultdict(set)
    number_of: dict[Node | None, int | None] = {None: None}
    for layer in reversed(layers):
        for node in layer:
            moves = tuple([_renumbered(move, number_of) for move in node.moves])
            position = Position(node.legal, tuple([own.get(node) for own in observed]), moves, node.simultaneous)
            number = numbers.setdefault(position, len(numbers))
            number_of[node] = number
            texts[number].add(node.text)
    return list(numbers), [_joint_name(own) for own in texts.values()]


def _renumbered(move: Move, number_of: dict[Node | None, int | None]) -> Move:
    if len(move) == 1 and move[0].successor is None:
        return move  # Most moves of a large tree end the game, and these stay shared.
    return tuple([Branch(event, probability, reward, number_of[node]) for event, probability, reward, node in move])


def _joint_name(texts: set[str]) -> str:
    """The texts of a position's nodes: the shortest, and as many more as fit in a line."""
    first, *others = sorted(texts, key=lambda text: (len(text), text))
    parts = [one_line(first)]
    width = len(first)
    for text in others:
        width += len(text)
        if width > _NAME_WIDTH:
            parts.append(f"{len(texts) - len(parts)} more")
            break
        parts.append(one_line(text))
    return " | ".join(parts)

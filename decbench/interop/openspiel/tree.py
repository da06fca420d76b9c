"""The decision nodes of a game, with its chance nodes folded into the moves between them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain, product
from typing import Any

from decbench.interop.openspiel.play import (
    CHANCE,
    TERMINAL,
    Sample,
    Viewer,
    Views,
    apply,
    chance_outcomes,
    legal_actions,
    team_return,
)
from decbench.interop.replay import MismatchError
from decbench.interop.rules import NO_ACTION, Branch, LegalActions, Move
from decbench.util.budget import Budget
from decbench.util.limits import Limit

GAME_SIZE = Limit("game size", "DECBENCH_MAX_GAME_SIZE", 2_000_000)

# A game written in Python copies its states this many times more slowly than one in C++.
_PYTHON_COST = 50
_VISITS_PER_CHECK = 100


@dataclass(eq=False, slots=True)
class Node:
    """A point at which players decide, or at which they all wait and are shown nothing.

    `moves` follows the order of `joint_actions`, and the successor of each branch is a node.
    """

    text: str
    legal: LegalActions
    views: Views
    simultaneous: bool
    moves: list[Move] = field(default_factory=list)

    @classmethod
    def waiting(cls, players: int, move: Move) -> "Node":
        return cls("waiting", ((),) * players, (), False, [move])

    def edges(self) -> Iterator[tuple[tuple[int, ...], "Node"]]:
        """Yield each joint action with each node that can follow it."""
        for actions, move in zip(joint_actions(self.legal), self.moves, strict=True):
            for branch in move:
                if branch.successor is not None:
                    yield actions, branch.successor


Layers = list[list[Node]]  # The nodes after 0, 1, 2, ... moves. The first layer holds the root.


def joint_actions(legal: LegalActions) -> Iterator[tuple[int, ...]]:
    return product(*(own or (NO_ACTION,) for own in legal))


def layers_from(root: Node) -> Layers:
    layers = []
    layer = [root]
    while layer:
        layers.append(layer)
        successors = dict.fromkeys(branch.successor for node in layer for move in node.moves for branch in move)
        layer = [node for node in successors if node is not None]
    return layers


class Walk:
    """A breadth-first walk over a game.

    With `merge`, histories of equal length are one node if they print alike and show the players the same. OpenSpiel
    does not promise that such histories have the same future, so a second one is expanded for comparison. A
    MismatchError says that it differs.
    """

    def __init__(self, game: Any, name: str, viewer: Viewer, sample: Sample, merge: bool, budget: Budget) -> None:
        self._name = name
        self._viewer = viewer
        self._sample = sample
        self._merge = merge
        self._budget = budget
        self._initial = game.new_initial_state()  # Some games' copies point into the first state, so it must live on.
        # The size of a tree is known beforehand. That of a merged one takes time to find out, so a visit has a cost.
        is_in_python = hasattr(self._initial, "_apply_action")
        self._visit_cost = _PYTHON_COST if merge and is_in_python else 1
        self._max_visits = GAME_SIZE.value / self._visit_cost
        self._visits = 0
        self._endings: dict[float, Move] = {}  # They are shared, since most moves of a large tree end the game.
        self._next_layer: list[tuple[Node, Any]] = []
        self._merged: dict[Any, Node] = {}
        self._twins: dict[Node, Any] = {}  # For a merged node, the state of another history that it stands for.
        self.action_names: list[dict[int, str]] = [{} for _ in range(viewer.players)]

    def layers(self) -> Layers:
        """Walk the game. The root is a node that waits for the opening chance moves."""
        self._check_size(self._sample.openings if self._merge else self._sample.histories)
        root = Node.waiting(self._viewer.players, self._move(self._initial, 0.0, ()))
        depth = 0
        while self._next_layer:
            depth += 1
            self._expand_layer(depth)
        return layers_from(root)

    def _expand_layer(self, depth: int) -> None:
        pending = self._next_layer[::-1]  # Each state is freed as soon as it is expanded.
        self._next_layer = []
        self._merged = {}
        for node, state in {node.legal: (node, state) for node, state in pending}.values():
            self._name_actions(node, state)
        visits_before = self._visits
        expanded = 0
        while pending:
            node, state = pending.pop()
            node.moves = self._moves(node, state)
            expanded += 1
            if node in self._twins:
                self._compare(node, self._twins.pop(node))
            if self._merge:
                visits_per_node = (self._visits - visits_before) / expanded
                nodes_to_come = len(self._next_layer) * self._sample.remaining(depth)
                self._check_size(self._visits + visits_per_node * nodes_to_come)

    def _name_actions(self, node: Node, state: Any) -> None:
        """A game may name an action only where it is legal. If the name depends on the state, the number is used."""
        for player, names in enumerate(self.action_names):
            for action in node.legal[player]:
                name = state.action_to_string(player, action)
                names[action] = name if names.get(action, name) == name else f"action {action}"

    def _compare(self, node: Node, twin: Any) -> None:
        own = list(chain.from_iterable(node.moves))
        other = list(chain.from_iterable(self._moves(node, twin)))
        tolerance = 1e-12 * abs(twin.returns()[0])  # A reward is a difference of returns, with their rounding.

        def are_alike(a: Branch, b: Branch) -> bool:
            return a._replace(reward=b.reward) == b and math.isclose(a.reward, b.reward, abs_tol=tolerance)

        if len(own) != len(other) or not all(map(are_alike, own, other)):
            raise MismatchError(f"two states that print as {node.text!r:.100} differ")

    def _moves(self, node: Node, state: Any) -> list[Move]:
        earned = state.returns()[0]
        if not node.simultaneous:
            return [
                self._move(state.child(action), earned, node.views) for action in node.legal[state.current_player()]
            ]
        moves = []
        for actions in joint_actions(node.legal):
            child = state.clone()
            apply(child, actions)
            moves.append(self._move(child, earned, node.views))
        return moves

    def _move(self, state: Any, earned: float, previous_views: Views) -> Move:
        """Follow chance from a state to the next decisions. A reward is what the return adds to `earned`."""
        if state.is_terminal():
            self._count_visit()
            reward = team_return(state, self._name) - earned
            if reward not in self._endings:
                self._endings[reward] = (Branch((), 1.0, reward, None),)
            return self._endings[reward]
        branches = []
        pending: list[tuple[Any, tuple[int, ...], float, list[Views]]] = [(state, (), 1.0, [])]
        while pending:
            state, chance, probability, on_the_way = pending.pop()
            self._count_visit()
            mover = state.current_player()
            if mover == CHANCE:
                shown = on_the_way + self._viewer.at_chance(state)
                for action, share in reversed(chance_outcomes(state, self._name)):
                    pending.append((state.child(action), (*chance, action), probability * share, shown))
            elif mover == TERMINAL:
                branches.append(Branch(chance, probability, team_return(state, self._name) - earned, None))
            else:
                node = self._node(state, self._viewer.at_decision(state, previous_views, on_the_way))
                branches.append(Branch(chance, probability, state.returns()[0] - earned, node))
        return tuple(branches)

    def _node(self, state: Any, views: Views) -> Node:
        node = Node(str(state), legal_actions(state, self._name), views, state.is_simultaneous_node())
        if self._merge:
            known = self._merged.setdefault((node.text, node.legal, views), node)
            if known is not node:
                self._twins[known] = state
                return known
        self._next_layer.append((node, state))
        return node

    def _count_visit(self) -> None:
        self._visits += 1
        if self._visits % _VISITS_PER_CHECK == 0:
            done = None if self._merge else min(self._visits / self._sample.histories, 1)
            self._budget.check(done, f"{self._visits:,} histories")
        self._check_size(self._visits)

    def _check_size(self, visits: float) -> None:
        if visits > self._max_visits:
            weight = f", times {self._visit_cost} for a game in Python," if self._visit_cost > 1 else ""
            subject = f"{self._name} is too large: the estimated number of histories to visit{weight} is"
            GAME_SIZE.check(visits * self._visit_cost, subject, "The game's parameters may make it smaller.")

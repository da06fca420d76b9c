"""What the players observe in the model, so that each knows what the game has shown it, and nothing more.

An agent of a Dec-POMDP remembers all of its observations and counts the steps. For a game with observations, that is
OpenSpiel's action-observation history. For one with information states, the agent's whole history must follow from its
information state. This needs perfect recall, and all histories of one information state must reach it at the same step.
"""

import math
import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import count

from decbench.interop.openspiel.play import View
from decbench.interop.openspiel.tree import Layers, Node, layers_from
from decbench.interop.rules import Branch
from decbench.model.episode import distinct_names
from decbench.util import limits
from decbench.util.errors import InputError

Observations = dict[Node, str | None]  # What one player observes on reaching each node. None is no news.

# Descriptive observations give way to numbered ones if they are more than this many, and this many times as many.
_SMALL_ALPHABET = 64
_ALPHABET_GROWTH = 4


def one_line(text: str) -> str:
    return " / ".join(" ".join(line.split()) for line in text.strip().splitlines()) or "empty"


def observations(layers: Layers) -> list[Observations]:
    """Return each player's observations, for a game in which it knows the history of its own views.

    They are named by the views' texts, unless those make too many joint observations for a model.
    """
    players = range(len(layers[0][0].legal))
    named = [_own_observations(layers, player, by_text=True) for player in players]
    # The model has an index for each observation with each set of legal actions, one for no news and one for the end.
    sizes = [len({(name, node.legal[player]) for node, name in named[player].items()}) + 2 for player in players]
    if math.prod(sizes) <= limits.JOINT.value:
        return named
    return [_own_observations(layers, player, by_text=False) for player in players]


def _own_observations(layers: Layers, player: int, by_text: bool) -> Observations:
    """Name each view by its text, or by nothing, and by a number where that is not enough.

    A situation is all that the player knows of a step apart from that number: its previous view, its action, the text
    and its legal actions. Views that can occur in one situation need different numbers, which a greedy colouring finds.
    Views with the same text can still differ in their tensors, or in what was shown at chance nodes.
    """
    involved = _with_decisions_ahead(layers, player)
    situations: dict[View, set[Hashable]] = defaultdict(set)
    for step, layer in enumerate(layers):
        for node in layer:
            before = (step, _view(node, player), node.legal[player])
            for actions, successor in node.edges():
                if successor in involved:
                    view = successor.views[player]
                    text = view.text if by_text else None
                    situations[view].add((before, actions[player], text, successor.legal[player]))

    taken: dict[Hashable, set[int]] = defaultdict(set)
    labels: dict[View, tuple[str, int]] = {}
    for view, own_situations in situations.items():
        unavailable = set().union(*(taken[situation] for situation in own_situations))
        number = next(number for number in count(1) if number not in unavailable)
        labels[view] = (view.text if by_text else f"case {number}", number)
        for situation in own_situations:
            taken[situation].add(number)

    distinct = list(dict.fromkeys(labels.values()))
    names = dict(zip(distinct, distinct_names([one_line(text) for text, _ in distinct]), strict=True))
    return {node: names[labels[node.views[player]]] for node in involved if node.views}


def hidden_state(layers: Layers, player: int) -> Node | None:
    """Return a node at which the player's observations so far leave the game's future open, if there is one."""
    future = _futures(layers)
    # Each belief is the set of nodes that one history of the player's views and actions allows.
    beliefs = {frozenset(layers[0]): None}
    while beliefs:
        following: dict[Hashable, set[Node]] = defaultdict(set)
        for belief in beliefs:
            deciding = [node for node in belief if node.legal[player]]
            if len({future[node] for node in deciding}) > 1:
                return min(deciding, key=lambda node: node.text)
            for node in belief:
                for actions, successor in node.edges():
                    following[belief, actions[player], successor.views[player], successor.legal[player]].add(successor)
        beliefs = dict.fromkeys(map(frozenset, following.values()))
    return None


def _futures(layers: Layers) -> dict[Node | None, int]:
    """A number for each node. Nodes share one if all that can follow has the same probabilities and rewards."""
    numbers: dict[Hashable, int] = {}
    future: dict[Node | None, int] = {None: -1}
    for layer in reversed(layers):
        for node in layer:
            moves = tuple(
                tuple((branch.probability, branch.reward, future[branch.successor]) for branch in move)
                for move in node.moves
            )
            future[node] = numbers.setdefault((node.legal, moves), len(numbers))
    return future


def forgotten_state(layers: Layers, player: int) -> View | None:
    """Return an information state that the player reaches after different decisions of its own, if there is one."""
    last_decision: dict[Node, Hashable] = {layers[0][0]: None}
    first_arrival: dict[View, Hashable] = {}
    for layer in layers:
        for node in layer:
            decision = last_decision.pop(node)
            legal = node.legal[player]
            if legal and first_arrival.setdefault(node.views[player], (decision, legal)) != (decision, legal):
                return node.views[player]
            for actions, successor in node.edges():
                last_decision[successor] = (node.views[player], actions[player]) if legal else decision
    return None


def synchronised(layers: Layers, name: str) -> Layers:
    """Return the tree with waiting nodes added, so that each information state is reached at one step only."""
    steps_of_state = defaultdict(set)
    for step, layer in enumerate(layers):
        for node in layer:
            for state in _information_states(node):
                steps_of_state[state].add(step)
    if all(len(steps) == 1 for steps in steps_of_state.values()):
        return layers
    nodes = [node for layer in layers for node in layer]
    step_of = _earliest_steps(nodes, name)
    for node in nodes:
        node.moves = [tuple(_delayed(branch, step_of[node], step_of) for branch in move) for move in node.moves]
    return layers_from(nodes[0])


def _information_states(node: Node) -> list[tuple[int, View]]:
    return [(player, view) for player, view in enumerate(node.views) if node.legal[player]]


def _earliest_steps(nodes: list[Node], name: str) -> dict[Node, int]:
    """For each node, the first step that is later than every parent of a node that must share its step."""
    # Union-find joins the nodes that share an information state.
    leader: dict[Hashable, Hashable] = {}

    def group(item: Hashable) -> Hashable:
        while item in leader:
            item = leader[item]
        return item

    for node in nodes:
        for state in _information_states(node):
            if group(node) != group(state):
                leader[group(node)] = group(state)
    parents = defaultdict(set)
    for node in nodes:
        for _, successor in node.edges():
            parents[group(successor)].add(group(node))
    steps: dict[Hashable, int] = {}
    try:
        for item in TopologicalSorter(parents).static_order():
            steps[item] = max((steps[parent] + 1 for parent in parents.get(item, ())), default=0)
    except CycleError:
        raise InputError(
            f"{name} hides the order in which its players move. The agents of a Dec-POMDP count the steps, "
            "so they would know more than their information states say."
        ) from None
    return {node: steps[group(node)] for node in nodes}


def _delayed(branch: Branch, step: int, step_of: dict[Node, int]) -> Branch:
    """A branch of a node at `step`, with enough waiting nodes before its successor."""
    successor = branch.successor
    if successor is None:
        return branch
    for _ in range(step_of[successor] - step - 1):
        successor = Node.waiting(len(successor.legal), (Branch((), 1.0, 0.0, successor),))
    return branch._replace(successor=successor)


def news(layers: Layers, player: int) -> Observations:
    """Return what tells each information state of the player from the others that could follow its previous one.

    News that arrives while the player waits keeps the alphabet small. It is held back until the player's next decision
    if the game's information states for a waiting player say anything that is unknown at that decision.
    """
    involved = _with_decisions_ahead(layers, player)
    tree = _HistoryTree(layers, player, involved)
    if tree.leaks:
        tree = _HistoryTree(layers, player, {node for node in involved if node.legal[player]})
    assert not tree.leaks, "A synchronised game with perfect recall leaks nothing at decisions."

    names = {parent: _named_by_differences(list(views)) for parent, views in tree.children.items()}
    alphabet = {name for siblings in names.values() for name in siblings.values()}
    most_siblings = max(map(len, names.values()), default=0)
    if len(alphabet) > max(_SMALL_ALPHABET, _ALPHABET_GROWTH * most_siblings):
        names = {parent: _numbered(list(views)) for parent, views in tree.children.items()}
    return {node: names[parent][view] for node, (parent, view) in tree.arrivals.items()}


class _HistoryTree:
    """One player's histories of actions and views, if it is shown its views at the `shown` nodes only.

    A parent is a history's number together with the player's next action.

    Attributes
    ----------
    children : dict
        For each parent, the views that can follow it, with the numbers of the longer histories.
    arrivals : dict
        For each node, the parent and the view by which the player reaches it.
    leaks : bool
        Whether one information state has several histories, which would tell the player too much.
    """

    def __init__(self, layers: Layers, player: int, shown: set[Node]) -> None:
        self.children: dict[Hashable, dict[View | None, int]] = defaultdict(dict)
        self.arrivals: dict[Node, tuple[Hashable, View | None]] = {}
        self.leaks = False
        numbers = count(1)
        history_at = {layers[0][0]: 0}
        history_of_state: dict[View, int] = {}
        for layer in layers:
            for node in layer:
                history = history_at.pop(node)
                if node.legal[player] and history_of_state.setdefault(node.views[player], history) != history:
                    self.leaks = True
                    return
                for actions, successor in node.edges():
                    parent = (history, actions[player])
                    view = _view(successor, player) if successor in shown else None
                    history_at[successor] = self.children[parent].setdefault(view, next(numbers))
                    self.arrivals[successor] = (parent, view)


def _view(node: Node, player: int) -> View | None:
    return node.views[player] if node.views else None


def _with_decisions_ahead(layers: Layers, player: int) -> set[Node]:
    """The nodes at or after which the player can move. It needs no observations at the others."""
    found: set[Node] = set()
    for layer in reversed(layers):
        for node in layer:
            if node.legal[player] or any(branch.successor in found for move in node.moves for branch in move):
                found.add(node)
    return found


def _named_by_differences(views: Sequence[View | None]) -> dict[View | None, str | None]:
    """Name each view by the words in which it differs from the others, with the caption of their line."""
    present = [view for view in views if view is not None]
    if len(views) == 1 or not present:
        return dict.fromkeys(views)
    words = [re.split(r"(\s+|(?<=\w)-)", view.text) for view in present]
    shared_start = _common_prefix_length(words)
    shared_end = _common_prefix_length([own[shared_start:][::-1] for own in words])
    shared_line = "".join(words[0][:shared_start]).rpartition("\n")[2]
    head, colon, _ = shared_line.partition(": ")
    caption = head + colon if colon else ""
    names = distinct_names([one_line(caption + "".join(own[shared_start : len(own) - shared_end])) for own in words])
    return {None: None, **dict(zip(present, names, strict=True))}


def _common_prefix_length(lists: list[list[str]]) -> int:
    """The number of words with which all lists begin. It is 0 for a single list, which then keeps its words."""
    columns: Iterable[tuple[str, ...]] = zip(*lists, strict=False) if len(lists) > 1 else ()
    length = 0
    for column in columns:
        if len(set(column)) > 1:
            break
        length += 1
    return length


def _numbered(views: Sequence[View | None]) -> dict[View | None, str | None]:
    if len(views) == 1:
        return dict.fromkeys(views)
    return {view: f"case {number}" for number, view in enumerate(views, 1)}

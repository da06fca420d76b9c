"""A controller in words: the part of it worth showing, and its table."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, zip_longest

import numpy as np
from scipy import sparse

from decbench.policy.policy import Controller
from decbench.report.unrolling import Steps
from decbench.util.escaping import shorten
from decbench.util.grouping import by_key

LEAST_PROBABILITY = 0.005
MOST_CHOICES = 6
MOST_NODES = 30
_NAME_WIDTH = 32
_LIST_WIDTH = 26

# An index with its probability.
Choices = tuple[tuple[int, float], ...]


@dataclass(frozen=True)
class AgentView:
    """One agent's controller with its names. Unless `complete`, unlikely choices and long names are cut.

    With `steps`, the controller has been unrolled, and its nodes are shown with their original numbers.
    `possible[node, observation]` says which edges to show, and `entry` has the edges of the first observation.
    """

    name: str
    controller: Controller
    actions: Sequence[str]
    observations: Sequence[str]
    complete: bool = False
    steps: Steps | None = None
    possible: np.ndarray | None = None
    entry: sparse.csr_array | None = None

    @property
    def title(self) -> str:
        """The heading of the agent's table."""
        return self.heading + (f", starting in {self.node_list(self.starts)}" if self.entry is None else "")

    @property
    def heading(self) -> str:
        if self.steps is None:
            return f"Agent {self._short(self.name)}: {_counted(self.controller.nodes, 'node')}"
        part = f"the first {self.steps.shown} of " * (self.steps.shown < self.steps.horizon)
        return f"Agent {self._short(self.name)}: {part}{_counted(self.steps.horizon, 'step')}"

    def number(self, node: int) -> int:
        return node if self.steps is None else int(self.steps.number[node])

    def choices(self, probabilities: np.ndarray, indices: np.ndarray | None = None) -> Choices:
        """A distribution's choices, the likeliest first, which is never left out. A sparse row has `indices`."""
        places = np.flatnonzero(
            probabilities if self.complete else probabilities >= min(LEAST_PROBABILITY, probabilities.max())
        )
        places = places[np.argsort(-probabilities[places], kind="stable")][: None if self.complete else MOST_CHOICES]
        return tuple(
            zip((places if indices is None else indices[places]).tolist(), probabilities[places].tolist(), strict=True)
        )

    @property
    def starts(self) -> Choices:
        """The nodes of the first action."""
        if self.entry is None:
            return self.choices(self.controller.initial)
        return tuple(dict(choice for move in self.moves(None) for choice in move).items())

    def moves(self, node: int | None) -> list[Choices]:
        """The next nodes for each observation, and none if it cannot occur. The node None is the start."""
        count = len(self.observations)
        edges = self.entry if node is None else self.controller.edges
        assert edges is not None
        first = edges.indptr[(node or 0) * count :][: count + 1].tolist()
        shown = np.diff(first) > 0 if node is None or self.possible is None else self.possible[node]
        return [
            ()
            if not is_shown
            else ((int(edges.indices[a]), 1.0),)
            if b - a == 1
            else self.choices(edges.data[a:b], edges.indices[a:b])
            for (a, b), is_shown in zip(pairwise(first), shown.tolist(), strict=True)
        ]

    def suffix(self, probability: float) -> str:
        """A probability to put after a choice; nothing if it rounds to 1."""
        if self.complete:
            return "" if probability == 1 else f" ({probability:.6g})"
        return "" if probability >= 1 - LEAST_PROBABILITY else f" ({probability:.2f})"

    def action_lines(self, node: int) -> list[str]:
        return self._worded(self.choices(self.controller.action[node]), self.actions.__getitem__)

    def node_list(self, choices: Choices) -> str:
        return ", ".join(self._worded(choices, self.number))

    def labelled_moves(self, node: int | None) -> list[tuple[str, Choices]]:
        """The observations that can occur, with their next nodes. The legal actions are added only if they matter."""
        shown = [(*self._name_parts[y], move) for y, move in enumerate(self.moves(node)) if move]
        labelled = []
        for name, alike in by_key(shown, lambda parts: parts[0]).items():
            if len({move for _, _, move in alike}) == 1:
                labelled.append((self._short(name), alike[0][2]))
            else:
                labelled += [(f"{self._short(name)} {self._short(legal)}", move) for _, legal, move in alike]
        return labelled

    @cached_property
    def _name_parts(self) -> list[tuple[str, str]]:
        """Each observation's name, split from the list of legal actions that rules may have added to it."""
        parts = []
        for name in self.observations:
            before, _, legal = name.rpartition(" [")
            is_added = before and legal.endswith("]") and any(legal.startswith(action) for action in self.actions)
            parts.append((before, f"[{legal}") if is_added else (name, ""))
        counts = Counter(name for name, _ in parts)
        return [own if counts[own[0]] > 1 else (name, "") for own, name in zip(parts, self.observations, strict=True)]

    def observation_lines(self, names: list[str]) -> list[str]:
        """Some observations' names, a few to a line."""
        if len(names) == len(self.observations) > 1:
            return ["(any)"]
        most = len(names) if self.complete else 2 * MOST_CHOICES
        words = names[:most]
        words += [f"and {len(names) - most:,} more"] * (len(names) > most)
        lines = words[:1]
        for word in words[1:]:
            if len(lines[-1]) + len(word) < _LIST_WIDTH:
                lines[-1] += f", {word}"
            else:
                lines[-1:] = [f"{lines[-1]},", word]
        return lines

    def nearest(self, most: int) -> list[int]:
        """Up to `most` nodes, breadth first from the start. Others follow, unless it is known that they are unused."""
        if self.complete or self.steps is not None:
            return list(range(self.controller.nodes))
        order = dict.fromkeys(node for node, _ in self.starts)
        queue = list(order)
        for node in queue:
            if len(queue) >= most:
                break
            new = dict.fromkeys(target for move in self.moves(node) for target, _ in move if target not in order)
            order |= new
            queue += new
        if self.possible is not None:
            return queue[:most]
        return (queue + [node for node in range(min(most, self.controller.nodes)) if node not in order])[:most]

    def _worded(self, choices: Choices, name: Callable[[int], object]) -> list[str]:
        lines = [self._short(str(name(index))) + self.suffix(probability) for index, probability in choices]
        rest = 1 - sum(probability for _, probability in choices)
        return lines + [f"others ({rest:.2f})"] * (rest >= 2 * LEAST_PROBABILITY)

    def _short(self, name: str) -> str:
        return shorten(name, len(name) if self.complete else _NAME_WIDTH)


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count > 1)}"


def controller_table(view: AgentView) -> tuple[list[str], list[tuple[str, ...]]]:
    """Each node's action, and where each observation leads. Observations with the same successors share a row."""
    rows: list[tuple[str, ...]] = []
    for node in [*[None] * (view.entry is not None), *sorted(view.nearest(MOST_NODES))]:
        targets = by_key(view.labelled_moves(node), lambda labelled: view.node_list(labelled[1]))
        moves = [
            line
            for target, alike in targets.items()
            for line in zip_longest(view.observation_lines([name for name, _ in alike]), [f"-> {target}"], fillvalue="")
        ]
        own = (["start"], []) if node is None else ([str(view.number(node))], view.action_lines(node))
        columns = [*own, *zip(*moves or [("", "")], strict=True)]
        if view.steps is not None:
            step = view.steps.step
            columns.insert(0, [] if node is None or (node and step[node - 1] == step[node]) else [str(step[node])])
        rows += zip_longest(*columns, fillvalue="")
    return ["step"] * (view.steps is not None) + ["node", "action", "observation", "next node"], rows

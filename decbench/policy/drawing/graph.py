"""One agent's controller as a graph with labels in the problem's own words, and that graph as a table."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, zip_longest

import numpy as np

from decbench.policy.controller import Controller
from decbench.policy.drawing.unrolling import Skeleton
from decbench.util.escaping import shorten
from decbench.util.grouping import by_key
from decbench.util.table import Table

# Stands for the start, where a node is expected.
START = -1
# These limits hold unless a graph is complete.
MAX_NODES = 30
_READABLE_NODES = 12
_MIN_PROBABILITY = 0.005
_MAX_CHOICES = 6
_MAX_LISTED_OBSERVATIONS = 12
_MAX_LISTED_AGENTS = 8
_MAX_NAME_LENGTH = 32
_LIST_WIDTH = 26

# Actions or nodes, each with its probability, and the likeliest first.
Choices = tuple[tuple[int, float], ...]


@dataclass(frozen=True)
class AgentGraph:
    """One agent's graph. Unless it is `complete`, unlikely choices and long names are cut.

    Labels are made on demand, since only a few nodes of a large controller are shown. `lists_unreached` says whether
    the nodes that no shown edge leads to are listed too. If several agents share the controller, `first_nodes` has
    each one's name with its likeliest first node.
    """

    name: str
    controller: Controller
    skeleton: Skeleton
    action_names: Sequence[str]
    observation_names: Sequence[str]
    observes_first: bool = False
    lists_unreached: bool = True
    complete: bool = False
    are_visits_exact: bool = True
    first_nodes: Sequence[tuple[str, int]] = ()

    @property
    def size(self) -> int:
        """The number of nodes."""
        return len(self.skeleton.number)

    @property
    def is_unrolled(self) -> bool:
        """Whether the graph has a layer of nodes per step."""
        return self.skeleton.step is not None

    @cached_property
    def layers(self) -> list[list[int]]:
        """The nodes of each step. It is empty unless the graph is unrolled."""
        steps = self.skeleton.step
        return [] if steps is None else list(by_key(range(self.size), lambda node: steps[node]).values())

    @property
    def heading(self) -> str:
        """The agent's name, with its number of nodes or of steps."""
        horizon = self.skeleton.horizon
        if horizon is None:
            extent = _counted(self.size, "node")
        elif len(self.layers) < horizon:
            extent = f"the first {len(self.layers)} of {_counted(horizon, 'step')}"
        else:
            extent = _counted(horizon, "step")
        name = self._shortened(self.name)
        subject = name if name.lower().startswith("agent") else f"Agent {name}"
        if len(self.first_nodes) > 1:
            return f"{subject} and {len(self.first_nodes) - 1:,} more: {extent}"
        return f"{subject}: {extent}"

    @property
    def is_too_large(self) -> bool:
        """Whether the drawing leaves nodes out, or has more than a person would read."""
        if self.is_unrolled:
            return self.controller.nodes > MAX_NODES and (self.size > MAX_NODES or bool(self._omissions()))
        return len(self.nodes_near_start(_READABLE_NODES + 1)) > _READABLE_NODES

    def visits_text(self, node: int) -> str:
        """Return a node's share of the visits, or nothing if that is not known."""
        if self.skeleton.visits is None or np.isnan(self.skeleton.visits[node]):
            return ""
        share = self.skeleton.visits[node]
        mark = "" if self.are_visits_exact else "≈"
        return "<0.1%" if 0 < share < 0.001 else f"{mark}{share:.1%}"

    @property
    def starts(self) -> Choices:
        """The nodes of the first action, for an agent that has no first observation."""
        return self._successors(START)[0]

    def nodes_near_start(self, limit: int) -> list[int]:
        """Return up to `limit` nodes, breadth first. A complete or unrolled graph gives all its nodes."""
        if self.complete or self.is_unrolled:
            return list(range(self.size))
        queue = [START]
        seen: set[int] = set()
        for node in queue:
            if len(seen) >= limit:
                break
            for choices in self._successors(node):
                new_nodes = [successor for successor, _ in choices if successor not in seen]
                seen.update(new_nodes)
                queue += new_nodes
        nodes = queue[1:]
        if self.lists_unreached:
            nodes += [node for node in range(min(limit, self.size)) if node not in seen]
        return nodes[:limit]

    def action_probabilities(self, node: int) -> np.ndarray:
        """Return π(a | z) for a node of the graph."""
        return self.controller.action[self.skeleton.number[node]]

    def action_lines(self, node: int) -> list[str]:
        """Return a line for each action of a node."""
        probabilities = self.action_probabilities(node)
        choices = self._likeliest(np.arange(len(probabilities)), probabilities)
        return self._worded(choices, lambda action: self._shortened(self.action_names[action]))

    def arrows(self, node: int) -> dict[int, list[str]]:
        """Return, for each next node, the lines of a label: the observations that lead there, with probabilities."""
        if node == START and not self.observes_first:
            return {start: [self.in_brackets(probability).strip(" ()")] for start, probability in self.starts}
        observations: dict[tuple[int, str], list[str]] = defaultdict(list)
        for name, choices in self._moves(node):
            for successor, probability in choices:
                observations[successor, self.in_brackets(probability)].append(name)
        labels: dict[int, list[str]] = defaultdict(list)
        for (successor, probability_text), names in observations.items():
            lines = self._observation_lines(names)
            lines[-1] += probability_text
            labels[successor] += lines
        # In the order of the observations, a policy tree is drawn with no crossings.
        return dict(labels if self.is_unrolled else sorted(labels.items()))

    def in_brackets(self, probability: float) -> str:
        """Return a probability to put after a choice, or nothing if it rounds to 1."""
        if self.complete:
            return "" if probability == 1 else f" ({probability:.6g})"
        return "" if probability >= 1 - _MIN_PROBABILITY else f" ({probability:.2f})"

    def table(self) -> Table:
        """Return each node's action, and where each observation leads."""
        header = ["node", "action", "observation", "next node"]
        if self.skeleton.visits is not None:
            header.append("visits")
        rows = self._rows(START) if self.observes_first else []
        if self.is_unrolled:
            header.insert(0, "step")
            rows = [["", *row] for row in rows]
            for step, nodes in enumerate(self.layers):
                first_row, *other_rows = (row for node in nodes for row in self._rows(node))
                rows.append([str(step), *first_row])
                rows += [["", *row] for row in other_rows]
        else:
            rows += [row for node in sorted(self.nodes_near_start(MAX_NODES)) for row in self._rows(node)]
        caption = self.heading
        if not self.observes_first:
            caption += f", starting in {self._node_list(self.starts)}"
        return Table.from_rows(header, rows, caption).with_notes([*self._sharing_notes(), *self._omissions()])

    def _rows(self, node: int) -> list[list[str]]:
        """Return the rows of one node. Observations with the same successors are listed together."""
        observation_cells: list[str] = []
        successor_cells: list[str] = []
        for successors, moves in by_key(self._moves(node), lambda move: self._node_list(move[1])).items():
            lines = self._observation_lines([name for name, _ in moves])
            observation_cells += lines
            successor_cells += [f"-> {successors}"] + [""] * (len(lines) - 1)
        if node == START:
            node_cell = "start"
            action_cells = []
        else:
            node_cell = str(self.skeleton.number[node])
            action_cells = self.action_lines(node)
        columns = [[node_cell], action_cells, observation_cells, successor_cells]
        if self.skeleton.visits is not None:
            columns.append([] if node == START else [self.visits_text(node)])
        return list(map(list, zip_longest(*columns, fillvalue="")))

    def _sharing_notes(self) -> list[str]:
        if len(self.first_nodes) <= 1:
            return []
        shown = self.first_nodes if self.complete else self.first_nodes[:_MAX_LISTED_AGENTS]
        if len({node for _, node in self.first_nodes}) == 1:
            text = f"Shared by {', '.join(self._shortened(name) for name, _ in shown)}"
        else:
            text = f"Shared by {', '.join(f'{self._shortened(name)} (from node {node})' for name, node in shown)}"
        unlisted = len(self.first_nodes) - len(shown)
        return [f"{text} and {unlisted:,} more." if unlisted else f"{text}."]

    def _omissions(self) -> list[str]:
        horizon = self.skeleton.horizon
        if horizon is not None:
            return ["--all shows the later steps."] if len(self.layers) < horizon else []
        if not self.complete and len(self.nodes_near_start(MAX_NODES + 1)) > MAX_NODES:
            return [f"These are the {MAX_NODES} nodes nearest the start. --all shows the rest."]
        return []

    def _successors(self, node: int) -> list[Choices]:
        """Return the next nodes for each observation. There are none for an observation that cannot occur."""
        if node == START:
            edges = self.skeleton.entry
            bounds = edges.indptr
        else:
            edges = self.skeleton.edges
            count = len(self.observation_names)
            bounds = edges.indptr[node * count : (node + 1) * count + 1]
        return [self._likeliest(edges.indices[a:b], edges.data[a:b]) for a, b in pairwise(bounds.tolist())]

    def _likeliest(self, indices: np.ndarray, probabilities: np.ndarray) -> Choices:
        """Return the choices that are shown of a distribution. The likeliest one always is."""
        if len(indices) <= 1:  # Most rows are deterministic, and sorting them would take most of the time.
            return tuple((index, 1.0) for index in indices.tolist())
        order = np.argsort(-probabilities, kind="stable")
        if self.complete:
            order = order[probabilities[order] > 0]
        else:
            threshold = min(_MIN_PROBABILITY, probabilities.max())
            order = order[probabilities[order] >= threshold][:_MAX_CHOICES]
        return tuple(zip(indices[order].tolist(), probabilities[order].tolist(), strict=True))

    def _moves(self, node: int) -> list[tuple[str, Choices]]:
        """Return the observations that can occur, with their next nodes. Legal actions are named if they matter."""
        variants: dict[str, list[tuple[str, Choices]]] = defaultdict(list)
        for (name, legal_actions), choices in zip(self._observation_parts, self._successors(node), strict=True):
            if choices:
                variants[name].append((legal_actions, choices))
        moves = []
        for name, alike in variants.items():
            short_name = self._shortened(name)
            distinct_choices = {choices for _, choices in alike}
            if len(distinct_choices) == 1:
                moves.append((short_name, distinct_choices.pop()))
            else:
                moves += [(f"{short_name} {self._shortened(legal)}", choices) for legal, choices in alike]
        return moves

    @cached_property
    def _observation_parts(self) -> list[tuple[str, str]]:
        """Each observation's name, split from the list of legal actions that tells it apart from its namesakes."""
        parts = [self._split_legal_actions(name) for name in self.observation_names]
        namesakes = Counter(name for name, _ in parts)
        return [
            (name, legal_actions) if namesakes[name] > 1 else (whole_name, "")
            for (name, legal_actions), whole_name in zip(parts, self.observation_names, strict=True)
        ]

    def _split_legal_actions(self, observation: str) -> tuple[str, str]:
        name, _, listed = observation.rpartition(" [")
        if name and listed.endswith("]") and listed.startswith(tuple(self.action_names)):
            return name, f"[{listed}"
        return observation, ""

    def _observation_lines(self, names: list[str]) -> list[str]:
        """Return a list of observations' names, a few to a line."""
        if len(names) == len(self.observation_names) > 1:
            return ["(any)"]
        unlisted = len(names) - _MAX_LISTED_OBSERVATIONS
        if unlisted > 0 and not self.complete:
            names = [*names[:_MAX_LISTED_OBSERVATIONS], f"and {unlisted:,} more"]
        lines = names[:1]
        for name in names[1:]:
            if len(lines[-1]) + len(name) < _LIST_WIDTH:
                lines[-1] += f", {name}"
            else:
                lines[-1] += ","
                lines.append(name)
        return lines

    def _node_list(self, choices: Choices) -> str:
        return ", ".join(self._worded(choices, lambda node: str(self.skeleton.number[node])))

    def _worded(self, choices: Choices, name_of: Callable[[int], str]) -> list[str]:
        words = [name_of(index) + self.in_brackets(probability) for index, probability in choices]
        rest = 1 - sum(probability for _, probability in choices)
        if rest >= 2 * _MIN_PROBABILITY:
            words.append(f"others ({rest:.2f})")
        return words

    def _shortened(self, name: str) -> str:
        return shorten(name, len(name) if self.complete else _MAX_NAME_LENGTH)


def _counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"

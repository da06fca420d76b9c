"""The agents' graphs as DOT text, and a picture of that text by Graphviz."""

import logging
import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path

from decbench.policy.drawing.graph import MAX_NODES, START, AgentGraph
from decbench.util import escaping

log = logging.getLogger("decbench")

# With more arrows a picture is unreadable, and Graphviz may take minutes.
_MAX_LEGIBLE_ARROWS = 80
_MAX_WRITTEN_NODES = 2000
_MAX_LABEL_LINES = 12
_GRAPHVIZ_SECONDS = 60
# A node, its arrows and their labels share a colour, which shows where each label belongs.
_COLOURS = ("#1f5f94", "#a8480b", "#1b7048", "#7b3fa0", "#8f1d4a")
_BOX_COLOUR = "#b8c0cc"
_STYLE = f"""\
  graph [fontname=Helvetica, fontsize=13, labeljust=l, style=rounded, color="{_BOX_COLOUR}", pad=0.15];
  node [shape=box, style="rounded,filled", fillcolor="#f4f6f9", penwidth=1.4, fontname=Helvetica, fontsize=11];
  edge [fontname=Helvetica, fontsize=9, arrowsize=0.7];"""
_TEXT_ONLY = 'shape=plaintext, style=""'


def dot_text(graphs: Sequence[AgentGraph], *, legible: bool = False) -> str:
    """Return a box per agent. Of a large controller it has the nodes nearest the start, and only a few if `legible`."""
    boxes = list(enumerate(graphs))
    if graphs[0].is_unrolled:
        direction = "TB"
    else:
        direction = "LR"
        boxes.reverse()  # In this direction, Graphviz stacks the boxes from the bottom up.
    lines = ["digraph policy {", f"  rankdir={direction};", _STYLE]
    for agent, graph in boxes:
        nodes = _legible_nodes(graph) if legible else graph.nodes_near_start(_MAX_WRITTEN_NODES)
        lines.append(f"  subgraph cluster_{agent} {{")
        lines += [f"    {statement};" for statement in _statements(graph, f"a{agent}_", sorted(nodes))]
        lines.append("  }")
    return "\n".join([*lines, "}", ""])


def render(text: str, extension: str) -> bytes | None:
    """Return Graphviz's picture of DOT text. If it cannot make one, say why and return None."""
    program = shutil.which("dot")
    if program is None:
        log.warning("Graphviz's `dot` is not on the PATH, so there is no picture. See https://graphviz.org/download/.")
        return None
    command = [program, f"-T{extension}"]
    if extension == "png":
        command.append("-Gdpi=150")
    try:
        done = subprocess.run(command, input=text.encode(), capture_output=True, timeout=_GRAPHVIZ_SECONDS, check=True)
    except subprocess.TimeoutExpired:
        log.warning(f"Graphviz did not finish in {_GRAPHVIZ_SECONDS} s, so there is no picture.")
        return None
    except subprocess.CalledProcessError as error:
        log.warning(f"Graphviz failed, so there is no picture: {error.stderr.decode(errors='replace').strip():.300}")
        return None
    return done.stdout


def is_foreign(path: Path) -> bool:
    """Return whether a .dot or .svg file exists that is no drawing by decbench, as its title and colours tell."""
    if not path.is_file():
        return False
    content = path.read_bytes()
    has_title = content.startswith(b"digraph policy {") or b"<title>policy</title>" in content
    return not (has_title and _BOX_COLOUR.encode() in content)


def _legible_nodes(graph: AgentGraph) -> list[int]:
    nodes = graph.nodes_near_start(MAX_NODES)
    if graph.complete or graph.is_unrolled:
        return nodes
    arrows = 0
    for count, node in enumerate(nodes):
        arrows += len(graph.arrows(node))
        if count > 0 and arrows > _MAX_LEGIBLE_ARROWS:
            return nodes[:count]
    return nodes


def _statements(graph: AgentGraph, prefix: str, nodes: list[int]) -> list[str]:
    """Return the content of one agent's box. The identifiers of its nodes begin with `prefix`."""
    heading = graph.heading
    if len(nodes) < graph.size:
        heading += f", of which the {len(nodes):,} nearest the start"
    statements = [f"label={escaping.dot(heading)}"]
    sources = nodes
    # The top row of a tree is plainly its start.
    if graph.observes_first or not graph.is_unrolled:
        statements.append(f"{prefix}start [label=start, {_TEXT_ONLY}]")
        sources = [START, *nodes]
    statements += _step_labels(graph, prefix)
    statements += [f"{prefix}{node} [{_node_attributes(graph, node)}]" for node in nodes]
    for step, layer in enumerate(graph.layers):
        members = "; ".join(f"{prefix}{node}" for node in layer)
        statements.append(f"{{rank=same; {prefix}step{step}; {members}}}")
    return statements + _arrow_statements(graph, prefix, sources)


def _step_labels(graph: AgentGraph, prefix: str) -> list[str]:
    """Return a label for each step of an unrolled graph. Invisible arrows keep them in one column."""
    steps = range(len(graph.layers))
    labels = [f'{prefix}step{step} [label="t = {step}", {_TEXT_ONLY}, fontcolor="#566070"]' for step in steps]
    return labels + [f"{prefix}step{step - 1} -> {prefix}step{step} [style=invis, weight=100]" for step in steps[1:]]


def _node_attributes(graph: AgentGraph, node: int) -> str:
    lines = graph.action_lines(node)
    if graph.visits_text(node):
        lines.append(graph.visits_text(node))
    if not graph.is_unrolled:
        return f"label={escaping.dot(f'node {node}', *lines)}, {_colour(graph, node)}"
    if node < len(graph.layers[0]) and not graph.observes_first:
        probability = graph.in_brackets(graph.skeleton.entry[0, node])
        if probability:
            lines.insert(0, f"start{probability}")
    return f"label={escaping.dot(*lines)}, height=0.3, {_colour(graph, node)}"


def _arrow_statements(graph: AgentGraph, prefix: str, sources: list[int]) -> list[str]:
    """Return the arrows that leave these nodes. One that leads to any other node ends in a short text."""
    drawn = set(sources)
    arrows = [(source, target, label) for source in sources for target, label in graph.arrows(source).items()]
    statements = []
    for number, (source, target, label) in enumerate(arrows):
        head = f"{prefix}{target}"
        if target not in drawn:
            head = f"{prefix}beyond{number}"
            statements.append(f'{head} [label="to node {target}", {_TEXT_ONLY}, fontsize=9, height=0.2]')
        if len(label) > _MAX_LABEL_LINES and not graph.complete:
            label = [*label[:_MAX_LABEL_LINES], "..."]
        if source == START:
            statements.append(f"{prefix}start -> {head} [label={escaping.dot(*label)}]")
        else:
            statements.append(f"{prefix}{source} -> {head} [label={escaping.dot(*label)}, {_colour(graph, source)}]")
    return statements


def _colour(graph: AgentGraph, node: int) -> str:
    """Return the attributes for a node's colour. In a tree, the nodes of one action share theirs."""
    index = graph.action_probabilities(node).argmax() if graph.is_unrolled else node
    colour = _COLOURS[index % len(_COLOURS)]
    return f'color="{colour}", fontcolor="{colour}"'

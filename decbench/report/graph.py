"""A policy as a graph: DOT text, and a picture of it by Graphviz."""

import logging
import shutil
import subprocess
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from decbench.report.controllers import MOST_NODES, AgentView
from decbench.report.unrolling import Steps
from decbench.util.escaping import dot
from decbench.util.files import write_atomically
from decbench.util.grouping import by_key

log = logging.getLogger("decbench")

PICTURES = (".svg", ".png", ".pdf")
# Past this a picture is unreadable, and Graphviz may take minutes.
_MOST_ARROWS = 80
_MOST_WRITTEN_NODES = 2000
_MOST_LABEL_LINES = 12
_GRAPHVIZ_SECONDS = 60
# A node, its arrows and their labels share a colour, which shows where each label belongs.
_COLOURS = ("#1f5f94", "#a8480b", "#1b7048", "#7b3fa0", "#8f1d4a")
_STYLE = """\
  graph [fontname=Helvetica, fontsize=13, labeljust=l, style=rounded, color="#b8c0cc", pad=0.15];
  node [shape=box, style="rounded,filled", fillcolor="#f4f6f9", penwidth=1.4, fontname=Helvetica, fontsize=11];
  edge [fontname=Helvetica, fontsize=9, arrowsize=0.7];"""


def write_graph(views: Sequence[AgentView], path: Path) -> list[Path]:
    """Write the DOT file and, if `path` names a picture and Graphviz can make it, that too."""
    source = path.with_suffix(".dot")
    write_atomically(source, dot_text(views))
    if path.suffix.lower() not in PICTURES:
        return [source]
    picture = render(dot_text(views, legible=True), path.suffix.lower()[1:])
    if picture is None:
        return [source]
    write_atomically(path, picture)
    return [source, path]


def dot_text(views: Sequence[AgentView], *, legible: bool = False) -> str:
    """A box per agent. Of a large controller it has the nodes nearest the start, and only a few if `legible`."""
    lines = ["digraph policy {", f"  rankdir={'TB' if views[0].steps else 'LR'};", _STYLE]
    # From left to right, Graphviz stacks the boxes from the bottom up.
    for index, view in list(enumerate(views))[:: 1 if views[0].steps else -1]:
        if view.steps is not None:
            body = _steps(view, index, view.steps)
        elif legible and not view.complete:
            body = _agent(view, index, _legible_nodes(view))
        else:
            body = _agent(view, index, sorted(view.nearest(_MOST_WRITTEN_NODES)))
        lines += [f"  subgraph cluster_{index} {{", *(f"    {line};" for line in body), "  }"]
    return "\n".join([*lines, "}", ""])


def _agent(view: AgentView, index: int, nodes: Sequence[int]) -> list[str]:
    shown = set(nodes)
    start = f"a{index}_start"
    hidden = view.controller.nodes - len(shown)
    heading = view.heading + f", of which the {len(shown):,} nearest the start" * bool(hidden)
    lines = [f"label={dot(heading)}", f'{start} [label=start, shape=plaintext, style=""]']
    lines += [
        f"a{index}_{node} [label={dot(f'node {node}', *view.action_lines(node))}, {_colour(node)}]" for node in nodes
    ]
    drawn = {node: [view.suffix(p).strip(" ()")] for node, p in view.starts}
    arrows = [(start, *arrow, "") for arrow in (drawn if view.entry is None else _arrows(view, None)).items()]
    arrows += [
        (f"a{index}_{node}", *arrow, f", {_colour(node)}") for node in nodes for arrow in _arrows(view, node).items()
    ]
    for number, (source, node, label, colour) in enumerate(arrows):
        target = f"a{index}_{node}"
        if node not in shown:
            target = f"a{index}_beyond{number}"
            lines.append(f'{target} [label="to node {node}", shape=plaintext, style="", fontsize=9, height=0.2]')
        lines.append(f"{source} -> {target} [label={dot(*label)}{colour}]")
    return lines


def _steps(view: AgentView, index: int, steps: Steps) -> list[str]:
    """A row of actions per step, with the observations on the arrows. Nodes of one action share a colour."""
    lines = [f"label={dot(view.heading)}"]
    colours = [_colour(action) for action in view.controller.action.argmax(axis=1).tolist()]
    starts = {node: [f"start{view.suffix(p)}"] for node, p in view.starts if view.suffix(p) and view.entry is None}
    if view.entry is not None:
        lines.append(f'a{index}_start [label=start, shape=plaintext, style=""]')
        lines += [f"a{index}_start -> a{index}_{to} [label={dot(*label)}]" for to, label in _arrows(view, None).items()]
    for step, nodes in by_key(range(view.controller.nodes), lambda node: int(steps.step[node])).items():
        lines.append(f'a{index}_step{step} [label="t = {step}", shape=plaintext, style="", fontcolor="#566070"]')
        lines += [f"a{index}_step{step - 1} -> a{index}_step{step} [style=invis, weight=100]"] * (step > 0)
        for node in nodes:
            label = dot(*starts.get(node, []), *view.action_lines(node))
            lines.append(f"a{index}_{node} [label={label}, height=0.3, {colours[node]}]")
        lines.append(f"{{rank=same; a{index}_step{step}; {'; '.join(f'a{index}_{node}' for node in nodes)}}}")
    for node, colour in enumerate(colours):
        arrows = _arrows(view, node).items()
        lines += [f"a{index}_{node} -> a{index}_{to} [label={dot(*label)}, {colour}]" for to, label in arrows]
    return lines


def _colour(node: int) -> str:
    colour = _COLOURS[node % len(_COLOURS)]
    return f'color="{colour}", fontcolor="{colour}"'


def _arrows(view: AgentView, node: int | None) -> dict[int, list[str]]:
    """The label of the arrow to each next node: the observations that lead there, with their probabilities."""
    names: dict[int, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for name, move in view.labelled_moves(node):
        for target, probability in move:
            names[target][view.suffix(probability)].append(name)
    arrows = {}
    for target, by_suffix in names.items() if view.steps else sorted(names.items()):
        label = []
        for suffix, observations in by_suffix.items():
            lines = view.observation_lines(observations)
            label += [*lines[:-1], lines[-1] + suffix]
        arrows[target] = (
            label if view.complete or len(label) <= _MOST_LABEL_LINES else [*label[:_MOST_LABEL_LINES], "..."]
        )
    return arrows


def _legible_nodes(view: AgentView) -> list[int]:
    nodes: list[int] = []
    arrows = 0
    for node in view.nearest(MOST_NODES):
        arrows += len(_arrows(view, node))
        if nodes and arrows > _MOST_ARROWS:
            break
        nodes.append(node)
    return sorted(nodes)


def render(text: str, extension: str) -> bytes | None:
    program = shutil.which("dot")
    if program is None:
        log.warning("Graphviz's `dot` is not on the PATH, so there is no picture. See https://graphviz.org/download/.")
        return None
    command = [program, f"-T{extension}", *["-Gdpi=150"] * (extension == "png")]
    try:
        done = subprocess.run(command, input=text.encode(), capture_output=True, timeout=_GRAPHVIZ_SECONDS, check=True)
    except subprocess.TimeoutExpired:
        log.warning(f"Graphviz did not finish in {_GRAPHVIZ_SECONDS} s, so there is no picture.")
    except subprocess.CalledProcessError as error:
        log.warning(f"Graphviz failed, so there is no picture: {error.stderr.decode(errors='replace').strip():.300}")
    else:
        return done.stdout
    return None

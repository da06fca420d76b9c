"""decbench show: a policy as tables and as a graph."""

import logging
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from decbench.cli.console import print_table, say, under_progress_bar
from decbench.util.errors import InputError

if TYPE_CHECKING:
    from decbench.policy.drawing import Drawing

log = logging.getLogger("decbench")


@click.command("show", short_help="Show a policy's controllers as tables and as a graph.")
@click.argument("policy_file", metavar="POLICY", type=click.Path(path_type=Path))
@click.option(
    "--problem",
    metavar="PROBLEM",
    help="Take the names and the shares of the visits from this problem. Default: the run's, if that is built in.",
)
@click.option(
    "--out",
    metavar="PATH",
    type=click.Path(path_type=Path),
    help="The graph's file (.dot, .svg, .png or .pdf) or a folder for it, or .csv for the policy as a flat table. "
    "Default: beside POLICY.",
)
@click.option("--horizon", metavar="H", help="Show the first H steps, one after the other. Default: the run's horizon.")
@click.option("--gamma", metavar="G", help="The discount of later visits. Default: the run's, or the problem's.")
@click.option("--all", "complete", is_flag=True, help="Show every agent, node, step and choice, however unlikely.")
def command(
    policy_file: Path, problem: str | None, out: Path | None, horizon: str | None, gamma: str | None, complete: bool
) -> None:
    """Show each agent's controller as a table, and write it as a graph.

    POLICY is a policy.json, or a run's folder. The graph is DOT, and also a picture where Graphviz is installed.
    A node's visits are its discounted share of the steps, or in a table of steps its probability.
    """
    from decbench.api import policies

    if out and out.suffix.lower() == ".csv":
        policies.save_policy(policies.load_policy(policy_file, problem), out)
        say(f"Wrote {out}")
        return
    graph = _graph_path(policy_file, out)
    options: dict[str, Any] = {"horizon": horizon, "gamma": gamma, "complete": complete}
    with redirect_stdout(sys.stderr):  # A simulator may print.
        drawing = under_progress_bar("Reading", lambda _: policies.draw(policy_file, problem, **options))
    # The graph comes first, so that `decbench show | head` still writes it.
    written = _write_graph(drawing, graph, out)
    for table in drawing.tables():
        print_table(table)
        say("")
    if written:
        say(f"Wrote {' and '.join(map(str, written))}")


def _graph_path(policy: Path, out: Path | None) -> Path:
    from decbench.policy.drawing import SUFFIXES

    policy_file = policy / "policy.json" if policy.is_dir() else policy
    if out is None:
        graph = policy_file.parent / f"{policy_file.stem}.svg"
    elif out.is_dir() or not out.suffix:
        graph = out / f"{policy_file.stem}.svg"
    else:
        graph = out
    if graph.suffix.lower() not in SUFFIXES:
        raise InputError(f"--out must be a folder or end in {', '.join(SUFFIXES)} or .csv, but is {graph}.")
    if policy_file.resolve() == graph.resolve():
        raise InputError(f"The graph would overwrite {policy_file}. Choose another name with --out.")
    return graph


def _write_graph(drawing: "Drawing", graph: Path, out: Path | None) -> list[Path]:
    """Write the graph. Failing to is an error only if the user has asked for it with --out."""
    from decbench.policy.drawing import is_foreign

    try:
        if graph == out or not is_foreign(graph):
            graph.parent.mkdir(parents=True, exist_ok=True)
            return drawing.save(graph)
        cause = "decbench did not write the file of that name"
    except OSError as error:
        cause = error.strerror or str(error)
    message = f"Cannot write the graph {graph}: {cause}. Choose another name with --out."
    if out is not None:
        raise InputError(message)
    log.warning(message)
    return []

"""Drawing a policy, for `decbench show` and for notebooks.

`unrolling` picks the nodes and edges, `graph` labels them and makes a table of them, and `dot` makes the picture.
"""

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from decbench.model.problem import Problem
from decbench.policy.controller import Controller
from decbench.policy.drawing.dot import dot_text, is_foreign, render
from decbench.policy.drawing.graph import AgentGraph
from decbench.policy.drawing.unrolling import as_it_is, has_narrow_steps, unrolled
from decbench.policy.names import PolicyNames
from decbench.util.errors import InputError
from decbench.util.files import write_atomically
from decbench.util.table import Table
from decbench.util.terminal import as_text

SUFFIXES = (".dot", ".svg", ".png", ".pdf")
_MAX_AGENTS = 6

log = logging.getLogger("decbench")


@dataclass(frozen=True, repr=False)
class Drawing:
    """A policy ready to be shown. A notebook displays it as a graph if Graphviz is installed. It prints as tables."""

    graphs: list[AgentGraph]

    def tables(self) -> list[Table]:
        """Return a table for each agent."""
        return [graph.table() for graph in self.graphs]

    def save(self, path: str | os.PathLike[str]) -> list[Path]:
        """Write the graph.

        Parameters
        ----------
        path : path
            A .dot file, or a .svg, .png or .pdf picture. A picture needs Graphviz. It comes with its .dot file, unless
            a file of that name exists that decbench did not write.

        Returns
        -------
        list of Path
            The files that were written.

        Raises
        ------
        InputError
            If the path has another ending.
        """
        path = Path(path)
        suffix = path.suffix.lower()
        if suffix not in SUFFIXES:
            raise InputError(f"The graph's file must end in {', '.join(SUFFIXES)}, but is {path}.")
        if suffix == ".dot":
            write_atomically(path, dot_text(self.graphs))
            return [path]
        written = []
        source = path.with_suffix(".dot")
        if is_foreign(source):
            log.warning(f"{source} was not written by decbench, so it is left as it is.")
        else:
            written += self.save(source)
        if picture := self._picture(suffix.removeprefix(".")):
            write_atomically(path, picture)
            written.append(path)
        return written

    def _picture(self, extension: str) -> bytes | None:
        return render(dot_text(self.graphs, legible=True), extension)

    def _repr_svg_(self) -> str | None:
        picture = self._picture("svg")
        return picture.decode() if picture else None

    def __repr__(self) -> str:
        return "\n\n".join(as_text(table, width=None) for table in self.tables())


def draw_policy(
    controllers: Sequence[Controller],
    problem: Problem | None = None,
    *,
    names: PolicyNames | None = None,
    horizon: int | None = None,
    complete: bool = False,
) -> Drawing:
    """Draw controllers that fit the problem, in its words. Without a problem, the `names` of their file are used.

    They are drawn step by step if there is a horizon, or if every episode ends. Unless `complete`, a large policy is
    cut to what stays legible.
    """
    if problem is not None:
        horizon = horizon or problem.horizon
        names = PolicyNames.of(problem, controllers, horizon)
    elif names is None:
        names = PolicyNames.numbered(controllers)
    horizon = horizon or _longest_episode(names)
    if not complete:
        if len(controllers) > _MAX_AGENTS:
            log.info(f"These are the first {_MAX_AGENTS} of {len(controllers):,} agents. --all shows the rest.")
            controllers = controllers[:_MAX_AGENTS]
        if horizon is not None and not all(map(has_narrow_steps, controllers)):
            log.info("A step of this policy has too many nodes, so the controllers are shown. --all shows the steps.")
            horizon = None
    return Drawing([_graph(each, agent, names, horizon, complete) for agent, each in enumerate(controllers)])


def _longest_episode(names: PolicyNames) -> int | None:
    """Return a number of steps after which no edge can be used, or None if none is known."""
    if names.possible and all(len(steps[-1]) == 0 for steps in names.possible):
        return len(names.possible[0])
    return None


def _graph(controller: Controller, agent: int, names: PolicyNames, horizon: int | None, complete: bool) -> AgentGraph:
    possible = names.possible[agent] if names.possible else None
    if horizon is None:
        skeleton = as_it_is(controller, possible, names.first_observation)
    else:
        skeleton = unrolled(controller, possible, names.first_observation, horizon, complete)
    return AgentGraph(
        names.agents[agent],
        controller,
        skeleton,
        names.actions[agent],
        names.observations[agent],
        observes_first=names.first_observation,
        lists_unreached=not possible,
        complete=complete,
    )

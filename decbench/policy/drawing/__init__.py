"""Drawing a policy, for `decbench show` and for notebooks.

`unrolling` picks the nodes and edges, `graph` labels them and makes a table of them, and `dot` makes the picture.
"""

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from decbench.model.problem import Problem
from decbench.policy.controller import Controller
from decbench.policy.drawing.dot import dot_text, is_foreign, render
from decbench.policy.drawing.graph import AgentGraph
from decbench.policy.drawing.unrolling import Visits, as_it_is, has_narrow_steps, unrolled
from decbench.policy.names import PolicyNames
from decbench.policy.sharing import groups_of, lists_shared_once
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
    visits: Sequence[Visits] | None = None,
) -> Drawing:
    """Draw controllers that fit the problem, in its words. Without a problem, the `names` of their file are used.

    They are drawn step by step if there is a horizon, or if every episode ends. Unless `complete`, a large policy is
    cut to what stays legible. In a large team, a controller that several agents share is drawn once.
    """
    if problem is not None:
        horizon = horizon or problem.horizon
        names = PolicyNames.of(problem, controllers, horizon)
    elif names is None:
        names = PolicyNames.numbered(controllers)
    horizon = horizon or _longest_episode(names)
    groups = [[agent] for agent in range(len(controllers))]
    # A file that stores a controller once gives its agents the very same arrays.
    is_stored_once = len(controllers) > 2 and len({id(each.action) for each in controllers}) < len(controllers)
    if is_stored_once or lists_shared_once(len(controllers), problem):
        groups = groups_of([names.shared_key(agent, each) for agent, each in enumerate(controllers)])
    if not complete:
        if len(groups) > _MAX_AGENTS:
            noun = "agents" if len(groups) == len(controllers) else "distinct controllers"
            log.info(f"These are the first {_MAX_AGENTS} of {len(groups):,} {noun}. --all shows the rest.")
            groups = groups[:_MAX_AGENTS]
        if horizon is not None and not all(has_narrow_steps(_pooled(controllers, agents)) for agents in groups):
            log.info("A step of this policy has too many nodes, so the controllers are shown. --all shows the steps.")
            horizon = None
    drawing = Drawing([_graph(controllers, agents, names, horizon, complete, visits) for agents in groups])
    if any(graph.is_too_large for graph in drawing.graphs):
        log.info(
            "This policy is too large to read. `decbench simplify PROBLEM POLICY --max-loss LOSS` looks for a small "
            "one of nearly the same value."
        )
    return drawing


def _pooled(controllers: Sequence[Controller], agents: Sequence[int]) -> Controller:
    """The controller that these agents share, which starts as a random one of them does."""
    if len(agents) == 1:
        return controllers[agents[0]]
    return controllers[agents[0]].starting_in(np.mean([controllers[agent].initial for agent in agents], axis=0))


def _longest_episode(names: PolicyNames) -> int | None:
    """Return a number of steps after which no edge can be used, or None if none is known."""
    if names.possible and all(len(steps[-1]) == 0 for steps in names.possible):
        return len(names.possible[0])
    return None


def _graph(
    controllers: Sequence[Controller],
    agents: Sequence[int],
    names: PolicyNames,
    horizon: int | None,
    complete: bool,
    visits: Sequence[Visits] | None,
) -> AgentGraph:
    """The graph of some agents that share a controller."""
    first = agents[0]
    controller = _pooled(controllers, agents)
    possible = None
    if names.possible:
        by_step = zip(*(names.possible[agent] for agent in agents), strict=False)
        possible = [np.unique(np.concatenate(rows)) for rows in by_step]
    own_visits = None
    if visits:
        shares, by_steps, are_exact = zip(*(visits[agent] for agent in agents), strict=True)
        own_visits = Visits(np.mean(shares, axis=0), np.mean(by_steps, axis=0), all(are_exact))
    if horizon is None:
        skeleton = as_it_is(controller, possible, names.first_observation, own_visits)
    else:
        skeleton = unrolled(controller, possible, names.first_observation, horizon, complete, own_visits)
    return AgentGraph(
        names.agents[first],
        controller,
        skeleton,
        names.actions[first],
        names.observations[first],
        observes_first=names.first_observation,
        lists_unreached=not possible,
        complete=complete,
        are_visits_exact=own_visits is None or own_visits.is_exact,
        first_nodes=[(names.agents[agent], int(controllers[agent].initial.argmax())) for agent in agents],
    )

# OBSOLETE: `draw` belongs in api.py.
import logging
import os
from pathlib import Path
from typing import Any

from decbench import domains
from decbench.algorithms.settings import Settings
from decbench.experiments.criterion import planned_horizon
from decbench.experiments.result import Result
from decbench.formats.policy_file import read_with_names
from decbench.policy.drawing import Drawing, draw_policy
from decbench.policy.policy import Policy
from decbench.util.errors import InputError

log = logging.getLogger("decbench")


def draw(
    policy: Policy | Result | str | os.PathLike[str],
    problem: Any = None,
    *,
    horizon: int | str | None = None,
    complete: bool = False,
) -> Drawing:
    """Draw each agent's controller, as a graph and as a table.

    Edges for observations that cannot occur are left out, if the problem is known or the policy's file lists them.

    Parameters
    ----------
    policy : Policy, Result or path
        The policy. A path is a policy file or a run's folder.
    problem : problem, optional
        Anything that `load` takes, for the names. The default is the policy's own problem, or the names in its file.
    horizon : int, optional
        Draw this many steps as a policy tree. The default is the horizon of the run or of the problem, or the length
        of the longest episode. Without any of these, the controllers themselves are drawn.
    complete : bool, default False
        Show every agent, node, step and choice. Otherwise a large policy is cut to what stays legible.

    Returns
    -------
    Drawing
        A notebook displays it as a graph, ``print`` gives the tables, and ``save(path)`` writes a picture.

    Raises
    ------
    InputError
        If the policy cannot be read, or does not fit the problem.

    Examples
    --------
    >>> import decbench
    >>> print(decbench.draw(decbench.solve("tiger", horizon=2, gamma=1)))  # doctest: +ELLIPSIS
    Agent 0: 2 steps, starting in 0
    step   node   action   observation   next node
    0      0      listen   (any)         -> ...
    """
    steps = Settings.checked({"horizon": planned_horizon(policy, horizon)}).horizon
    if problem is None and isinstance(policy, Result | Policy):
        problem = policy.problem
    loaded = None if problem is None else domains.load(problem)
    names: Any = None
    if isinstance(policy, Result):
        policy = policy.policy
    elif isinstance(policy, str | os.PathLike):
        path = Path(policy)
        policy, names = read_with_names(path, loaded)
        if loaded is None and names is None:
            log.info(f"{path} holds no names, so numbers are shown. --problem gives the names.")
    elif not isinstance(policy, Policy):
        raise InputError(f"A policy is a Policy, a Result, a file or a run's folder, not {policy!r:.60}.")
    if loaded is not None:
        policy = policy.for_problem(loaded)
    return draw_policy(policy.agents, loaded, names=names, horizon=steps, complete=complete)

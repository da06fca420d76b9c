"""Reading, writing, valuing and drawing policies."""

import logging
import os
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from decbench import exports
from decbench.algorithms.settings import Settings
from decbench.api.policy_steps import (
    AnyPolicy,
    PathLike,
    as_policy,
    episode_file,
    exact_value,
    is_from_samples,
    judged,
    plan_of,
    policy_file_text,
    simplified,
    simulation,
)
from decbench.domains.loading import Statement, load
from decbench.experiments.criterion import built_in_problem_of, planned_discount, planned_horizon
from decbench.model.objective import Objective
from decbench.policy.drawing import Drawing
from decbench.policy.drawing.unrolling import Visits
from decbench.policy.policy import Policy, drawing_of
from decbench.policy.simplified import SimplifiedPolicy
from decbench.result import Result
from decbench.util.background import supervised
from decbench.util.budget import Budget
from decbench.util.errors import InputError
from decbench.util.files import write_atomically

if TYPE_CHECKING:
    from decbench.evaluation.simulation import Simulation


log = logging.getLogger("decbench")


def load_policy(path: PathLike, problem: Statement | None = None) -> Policy:
    """Read a policy.

    Parameters
    ----------
    path : path
        A policy file, a run's folder, or a policy graph (.pg) of pomdp-solve.
    problem : problem, optional
        Anything that `load` takes. The policy is checked against it, and keeps it as its `problem`.

    Returns
    -------
    Policy

    Raises
    ------
    InputError
        If the file is invalid, or the policy does not fit the problem.

    Examples
    --------
    >>> import decbench, tempfile
    >>> policy = decbench.Policy.random("tiger")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     decbench.save_policy(policy, f"{folder}/policy.json", "tiger")
    ...     decbench.load_policy(f"{folder}/policy.json", "tiger") == policy
    True
    """
    return as_policy(path, None if problem is None else load(problem))


def save_policy(policy: Policy | Result, path: PathLike, problem: Statement | None = None) -> None:
    """Write a policy as a JSON file, or as a flat table for other programs.

    Parameters
    ----------
    policy : Policy or Result
        The policy.
    path : path
        The file to write. If it ends in .csv, it gets the table, which decbench does not read back.
    problem : problem, optional
        Anything that `load` takes. The file then carries its names, which `decbench show` uses. The default is the
        problem of the Result or of the policy.

    Raises
    ------
    InputError
        If the policy does not fit the problem.

    Examples
    --------
    >>> import decbench, tempfile
    >>> policy = decbench.Policy.random("tiger")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     decbench.save_policy(policy, f"{folder}/policy.json", "tiger")
    ...     decbench.load_policy(f"{folder}/policy.json", "tiger") == policy
    True
    """
    fitting = as_policy(policy, None if problem is None else load(problem))
    horizon = policy.settings.horizon if isinstance(policy, Result) else None
    write_atomically(Path(path), policy_file_text(fitting, Path(path), horizon))


def evaluate(
    problem: Statement,
    policy: AnyPolicy,
    gamma: float | None = None,
    *,
    horizon: int | None = None,
    metric: str | None = None,
) -> float:
    """Compute a policy's exact value J, which is its expected discounted return from the problem's start.

    Parameters
    ----------
    problem : problem
        Anything that `load` takes and whose values are exact: a model, rules, or a factored problem with structure.
    policy : Policy, Result or path
        The policy. A path is a policy file or a run's folder. For an OpenSpiel game it may be one of OpenSpiel's.
    gamma : float, optional
        The discount factor. It may be 1 if there is a horizon or every episode ends. The default is the problem's.
    horizon : int, optional
        The number of steps. The default is the problem's own horizon, or else the infinite horizon. The Result or the
        folder of a run with a horizon makes that horizon and its discount the defaults.
    metric : str, optional
        Give the expected discounted sum of this metric or named reward, in place of J.

    Returns
    -------
    float

    Raises
    ------
    InputError
        If the value can only be estimated, which `simulate` does, if the policy does not fit the problem, the metric
        is unknown, or the return could be infinite.

    Examples
    --------
    >>> import decbench
    >>> listen = decbench.Policy.from_function("tiger", lambda agent, heard: "listen", horizon=1)
    >>> round(decbench.evaluate("tiger", listen, gamma=1, horizon=4), 6)
    -8.0
    """
    objective, fitting = judged(problem, policy, gamma, horizon, exact_for="evaluate", metric=metric)
    return supervised(partial(exact_value, objective, fitting))


def simplify(
    problem: Statement,
    policy: AnyPolicy,
    max_loss: float = 0.0,
    gamma: float | None = None,
    *,
    horizon: int | None = None,
    time_limit: float | None = None,
    seed: int = 0,
) -> SimplifiedPolicy:
    """Search for the smallest policy whose value J is at most `max_loss` below that of a given one.

    A policy's size is the number of nodes of its largest controller, and then of all of them. A deterministic policy
    is preferred to a random one. The result never has more nodes than the given policy, and may be that policy.

    Parameters
    ----------
    problem : problem
        Anything that `load` takes. Where J is not exact, the loss is judged on sampled episodes.
    policy : Policy, Result or path
        The policy to simplify.
    max_loss : float, default 0
        How far J may fall, in its own units.
    gamma, horizon : optional
        As for `evaluate`.
    time_limit : float, optional
        The most seconds to search, without compilation. The default is 20. A search that ends sooner repeats exactly.
    seed : int, default 0
        The seed of the random numbers.

    Returns
    -------
    SimplifiedPolicy
        A `Policy` that also has its value `J`, the given policy's `original_J`, and the `loss`.

    Raises
    ------
    InputError
        If the policy does not fit the problem, or an argument is invalid.

    Examples
    --------
    >>> import decbench
    >>> best = decbench.solve("tiger", horizon=3, gamma=1)
    >>> small = decbench.simplify("tiger", best, max_loss=12)
    >>> small.nodes, round(small.original_J, 2), round(small.J, 2)
    ((1, 1), 5.19, -6.0)
    """
    objective, fitting = judged(problem, policy, gamma, horizon)
    return supervised(partial(simplified, objective, fitting, max_loss, time_limit, seed))


def best_response(
    model: Statement,
    policy: AnyPolicy,
    agent: int | str,
    *,
    horizon: int | None = None,
    gamma: float | None = None,
    gap: float | None = None,
    time_limit: float | None = None,
    effort: float | None = None,
    stop: np.ndarray | None = None,
) -> Policy:
    """Replace one agent's controller by its best response to the others' controllers.

    Parameters
    ----------
    model : str, path, Rules or DecPOMDP
        Anything that `load` takes and that has tensors.
    policy : Policy, Result or path
        The joint policy. Its controllers may be stochastic.
    agent : int or str
        The agent's index, counted from 0, or its name.
    horizon, gamma : optional
        As for `evaluate`.
    gap : float, optional
        The search ends once no response can be better by more than this. By default the response is exact for a
        horizon, to 1e-9 of J, and within 1e-6 of J without one.
    time_limit : float, optional
        The most seconds to search, without compilation. The default is 60. If the limit ends the search, a warning
        gives the interval in which the best response's value lies.
    effort : float, optional
        A budget in place of the time limit, with which the result repeats exactly: seconds, as estimated from sizes.
    stop : ndarray, optional
        The search ends soon after ``stop[0]`` is set. A `Solver` passes its `stop_flag`.

    Returns
    -------
    Policy
        The joint policy with a deterministic best response, or the given policy if the agent cannot improve on it.

    Raises
    ------
    InputError
        If there is no such agent, the problem is a simulator, the policy does not fit it, or an argument is invalid.

    Examples
    --------
    >>> import decbench
    >>> listen = decbench.Policy.from_function("tiger", lambda agent, heard: "listen", horizon=3)
    >>> better = decbench.best_response("tiger", listen, 0, horizon=3, gamma=1)
    >>> round(decbench.evaluate("tiger", better, gamma=1, horizon=3), 4)
    -0.28
    """
    from decbench.algorithms.solve.best_response import best_response as search

    objective, fitting = judged(load(model).tensors("best_response"), policy, gamma, horizon)
    respond = partial(search, objective, fitting, agent, gap=gap, time_limit=time_limit, effort=effort)
    response = supervised(respond) if stop is None else respond(Budget(flag=stop))
    return response.policy


def simulate(
    problem: Statement,
    policy: AnyPolicy,
    gamma: float | None = None,
    *,
    horizon: int | None = None,
    episodes: int = 1000,
    seed: int = 0,
    out: PathLike | None = None,
) -> "Simulation":
    """Estimate a policy's value, and all the problem's metrics, from seeded episodes.

    Parameters
    ----------
    problem : str, path, Rules, DecPOMDP or Simulator
        Anything that `load` takes.
    policy : Policy, Result or path
        The policy. A path is a policy file or a run's folder. For an OpenSpiel game it may be one of OpenSpiel's.
    gamma : float, optional
        The discount factor. It may be 1 if there is a horizon or every episode ends. The default is the problem's.
    horizon : int, optional
        The number of steps. The default is the problem's own horizon, or else the infinite horizon. The Result or the
        folder of a run with a horizon makes that horizon and its discount the defaults.
    episodes : int, default 1000
        The number of episodes, at least 2.
    seed : int, default 0
        The seed of the random numbers.
    out : path, optional
        A .csv file for the episodes, with a row for each step, in the problem's own names.

    Returns
    -------
    Simulation
        It has the `mean` return, its `standard_error` and 95% `interval`, the `returns` of the episodes, the most
        `steps` that one was allowed, and the exact `J` if there is one. `metrics` gives each metric's `mean`
        discounted sum and its average `per_step`, with their errors.

    Raises
    ------
    InputError
        If the policy does not fit the problem, or an argument is invalid.

    Examples
    --------
    >>> import decbench
    >>> listen = decbench.Policy.from_function("tiger", lambda agent, heard: "listen", horizon=1)
    >>> decbench.simulate("tiger", listen, gamma=1, horizon=4, episodes=10).mean
    -8.0
    """
    path = None if out is None else episode_file(Path(out))
    objective, fitting = judged(problem, policy, gamma, horizon, for_sampling=True)
    return supervised(partial(simulation, objective, fitting, episodes, seed, path))


def draw(
    policy: AnyPolicy,
    problem: Statement | None = None,
    *,
    horizon: int | str | None = None,
    complete: bool = False,
    gamma: float | None = None,
) -> Drawing:
    """Draw each agent's controller, as a graph and as a table.

    Edges for observations that cannot occur are left out, if the problem is known or the policy's file lists them. If
    the problem is known, each node has its share of the visits, or in a policy tree its probability.

    Parameters
    ----------
    policy : Policy, Result or path
        The policy. A path is a policy file or a run's folder.
    problem : problem, optional
        Anything that `load` takes, for the names. The default is the policy's own problem, or the built-in one of its
        run, or the names in its file.
    horizon : int, optional
        Draw this many steps as a policy tree. The default is the horizon of the run or of the problem, or the length
        of the longest episode. Without any of these, the controllers themselves are drawn.
    complete : bool, default False
        Show every agent, node, step and choice. Otherwise a large policy is cut to what stays legible.
    gamma : float, optional
        The discount with which the steps count in the shares of the visits. The default is the run's or the problem's.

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
    step   node   action   observation   next node   visits
    0      0      listen   (any)         -> ...
    """
    plan = plan_of(policy)
    loaded = built_in_problem_of(plan) if problem is None else load(problem, for_sampling=is_from_samples(policy))
    fitting = as_policy(policy, loaded)
    if fitting.problem is None and isinstance(policy, str | os.PathLike):
        if fitting.names is None:
            log.info(f"{policy} holds no names, so numbers are shown. --problem gives the names.")
        else:
            log.info("--problem adds each node's share of the visits.")
    discount = Settings.checked({"gamma": gamma}).gamma or planned_discount(plan)
    return drawing_of(fitting, None, planned_horizon(plan, horizon), complete, partial(_visits, discount))


def openspiel_policy(problem: Statement, policy: AnyPolicy) -> Any:
    """Convert a policy for an OpenSpiel game into one of OpenSpiel's, with the same value.

    Parameters
    ----------
    problem : str, pyspiel.Game or DecPOMDP
        The game, such as ``"openspiel:tiny_hanabi"``, or the model that `load` made of it.
    policy : Policy, Result or path
        The policy to convert. Its controllers may be stochastic.

    Returns
    -------
    open_spiel.python.policy.Policy
        One policy for all players. Its ``to_tabular()`` gives a table.

    Raises
    ------
    InputError
        If the problem is not an OpenSpiel game, the policy does not fit it, or OpenSpiel is not installed.

    Examples
    --------
    >>> import decbench
    >>> from open_spiel.python.algorithms.expected_game_score import policy_value
    >>> model = decbench.load("openspiel:tiny_hanabi")
    >>> converted = decbench.openspiel_policy(model, decbench.solve(model))
    >>> policy_value(converted.game.new_initial_state(), [converted] * 2).round(6).tolist()
    [10.0, 10.0]
    """
    model = load(problem).tensors("openspiel_policy")
    return exports.to_openspiel(model, as_policy(policy, model))


def _visits(gamma: float | None, policy: Policy, horizon: int | None) -> list[Visits] | None:
    """The visits for a drawing, unless the problem has no such horizon."""
    from decbench.evaluation.visits import node_visits

    problem = policy.problem
    assert problem
    if gamma is None and (horizon or problem.horizon):
        gamma = problem.discount or 1.0
    try:
        return supervised(partial(node_visits, Objective.resolve(problem, gamma, horizon), policy))
    except InputError as error:
        log.warning(f"The shares of the visits are left out. {error}")
        return None

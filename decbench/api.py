"""The Python interface: what the commands do, as functions. Bad input raises `decbench.InputError`."""

import logging
import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from decbench import domains, exports, interop
from decbench.algorithms.settings import discount_and_horizon
from decbench.experiments.criterion import as_planned
from decbench.experiments.result import Result
from decbench.formats import write_model
from decbench.formats.policy_file import policy_text, read_policy
from decbench.model.decpomdp import DecPOMDP
from decbench.model.plain import plain_problem
from decbench.model.rules import Rules
from decbench.model.simulator import Simulator
from decbench.policy.policy import Policy
from decbench.policy.reachability import possible_edges
from decbench.util.background import interruptibly
from decbench.util.errors import InputError
from decbench.util.files import write_atomically

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

    from decbench.evaluation.simulation import Simulation

PathLike = str | os.PathLike[str]
Problem = PathLike | DecPOMDP | Rules | Simulator | type[Rules] | type[Simulator]
AnyPolicy = Policy | Result | PathLike


def load(problem: Problem) -> Any:
    """Load a problem as a model, or as a simulator if it has no tensors.

    Every function that takes a problem calls this, so loading first only saves time when a problem is used again.

    Parameters
    ----------
    problem : str, path, Rules, DecPOMDP or Simulator
        One of the following.

        - A built-in name, perhaps with sizes: ``"tiger"``, ``"switch:agents=4"``.
        - The path of a .dpomdp, .pomdp or .npz file, which may be gzipped.
        - An instance or a subclass of `Rules` or `Simulator`, or a `DecPOMDP`.
        - ``"FILE.py:NAME"`` or ``"FILE.py:NAME:key=value,..."``, where NAME is one of those or a function that returns
          one.
        - ``"openspiel:GAME"`` or ``"gym:ID"``, or such a game or environment itself.

    Returns
    -------
    DecPOMDP or Simulator
        Rules become a DecPOMDP, or a simulator if they have too many states to enumerate.

    Raises
    ------
    InputError
        If the problem is unknown or invalid. The message names the cause.

    Examples
    --------
    >>> import decbench
    >>> decbench.load("tiger")
    DecPOMDP('tiger', states=2, actions=(3, 3), observations=(2, 2), discount=0.9)
    """
    return domains.load(problem)


def save(model: Problem, path: PathLike) -> None:
    """Write a model as a file that other tools can load.

    Parameters
    ----------
    model : DecPOMDP, or any problem that has tensors
        The model. The text formats have no horizons or first observations, so for rules a note, which is also at the
        top of the file, says how horizons and values translate. An .npz file keeps them.
    path : path
        Its ending sets the format: .dpomdp, .pomdp (for one agent), either of them with .gz, or .npz.

    Raises
    ------
    InputError
        If the problem is a simulator, the ending is unknown, or the file cannot be written.

    Examples
    --------
    >>> import decbench, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     decbench.save("tiger", f"{folder}/copy.dpomdp")
    ...     decbench.load(f"{folder}/copy.dpomdp") == decbench.load("tiger")
    True
    """
    write_model(domains.load_model(model, "save"), Path(path))


def load_policy(path: PathLike, problem: Problem | None = None) -> Policy:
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
    return _policy(path, None if problem is None else load(problem))


def save_policy(policy: Policy | Result, path: PathLike, problem: Problem | None = None) -> None:
    """Write a policy as a JSON file.

    Parameters
    ----------
    policy : Policy or Result
        The policy.
    path : path
        The file to write.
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
    problem = getattr(policy, "problem", None) if problem is None else problem
    model = None if problem is None else load(problem)
    fitting = _policy(policy, model)
    horizon = policy.settings.horizon if isinstance(policy, Result) else None
    write_atomically(Path(path), policy_text(fitting, model, possible_edges(model, fitting.agents, horizon)))


def run(
    problem: Problem,
    *,
    config: PathLike | None = None,
    out: PathLike | None = None,
    force: bool = False,
    **settings: Any,
) -> Result:
    """Run one algorithm on one problem.

    Ctrl-C, or an exception in the algorithm, ends the run and returns it so far, so check `status` in a loop.

    Parameters
    ----------
    problem : str, path, Rules, DecPOMDP or Simulator
        Anything that `load` takes.
    config : path, optional
        A YAML file of settings, or the name of a shipped one. Keyword arguments override it.
    out : path, optional
        A folder for run.json, trace.csv and policy.json. Nothing is written without it.
    force : bool, default False
        Overwrite another run's results in `out`.
    **settings
        The fields of `Settings`, such as `algo`, `gamma`, `horizon`, `nodes`, `seed`, `iterations` and `time_limit`,
        and the algorithm's own parameters, which `decbench list` shows. `algo` may also be a `Solver` class, and `init`
        a `Policy` or a `Result`.

    Returns
    -------
    Result
        The last policy, its exact value `J`, the `trace`, and the `status` that says why the run stopped.

    Raises
    ------
    InputError
        If the problem or a setting is invalid, the algorithm cannot take them, or `out` holds another run.

    Examples
    --------
    >>> import decbench
    >>> result = decbench.run("broadcast", algo="mbem", iterations=20)
    >>> result.status, bool(result.J > result.trace.J[0])
    ('iteration limit', True)
    """
    from decbench.experiments.single import run_one

    if exports.is_openspiel_policy(settings.get("init")):
        problem = load(problem)
        settings["init"] = _policy(settings["init"], problem)
    return run_one(problem, settings, config=config, out=out, force=force)


def solve(
    problem: Problem,
    *,
    gamma: float | None = None,
    time_limit: float | None = None,
    attempts: int | None = None,
    seed: int = 0,
    jobs: int = 1,
    max_nodes: int | None = None,
    init: AnyPolicy | None = None,
    out: PathLike | None = None,
    force: bool = False,
    horizon: int | None = None,
    gap: float | None = None,
) -> Result:
    """Search for the best joint policy, and prove an upper bound on the value of every policy.

    The search is anytime: it raises the value J of its best policy and lowers the bound until they meet, or until its
    budget is used. It needs no tuning. Ctrl-C returns the best policy so far.

    Parameters
    ----------
    problem : str, path, Rules or DecPOMDP
        A built-in name such as ``"tiger"``, a model file, or anything else that `load` takes and that has tensors.
    gamma : float, optional
        The discount factor, above 0 and at most 1. It may be 1 if there is a horizon or every episode ends. The default
        is the problem's discount, or 0.99 if that is 1 and the return could be infinite. Published finite-horizon
        values are mostly for ``gamma=1``, which is not the default of most built-in problems.
    time_limit : float, optional
        The most seconds to search, without compilation. The default is 30, or no limit if `attempts` is given.
    attempts : int, optional
        Stop after this many restarts of the local search. Without a time limit, a seed then always gives one result.
    seed : int, default 0
        The seed of the random numbers.
    jobs : int, default 1
        The number of cores to use.
    max_nodes : int, optional
        The most controller nodes per agent. Where legal actions vary, a node may afterwards be split, with a note.
    init : Policy, Result or path, optional
        A policy to improve on.
    out : path, optional
        A folder for run.json, trace.csv and policy.json. Nothing is written without it.
    force : bool, default False
        Overwrite another run's results in `out`.
    horizon : int, optional
        The number of steps. The default is the problem's own horizon, or else the infinite horizon, which lasts until
        an episode ends.
    gap : float, optional
        Stop once the bound is within this distance of J. The default is 1e-6 of the larger of ``abs(J)`` and the
        problem's own scale of values, where that scale is at most 1.

    Returns
    -------
    Result
        `policy` is the best policy found, and `J` its exact expected discounted return. No policy has a higher value
        than ``details["upper_bound"]``, and ``details["gap"]`` is that bound minus J. `status` is "converged" if the
        gap has closed, which proves the policy optimal. Otherwise it is "time limit", "iteration limit", "memory
        limit", "interrupted" or "failed". `trace` has J and the bound over time.

    Raises
    ------
    InputError
        If the problem or an argument is invalid, the problem is a simulator or too large, or `out` holds another run.

    See Also
    --------
    evaluate, simulate, draw, Policy.action_after : What to do with the policy.

    Examples
    --------
    >>> import decbench
    >>> result = decbench.solve("tiger", horizon=3, gamma=1)
    >>> result.status, round(result.J, 4), round(result.details["upper_bound"], 4)
    ('converged', 5.1908, 5.1908)
    >>> result.policy.action_after(0, ["hear-left", "hear-left"])
    'open-right'
    """
    budget = {"time_limit": time_limit, "iterations": attempts, "threads": jobs}
    settings = {"algo": "solve", "gamma": gamma, "seed": seed, "max_nodes": max_nodes, "init": init, **budget}
    settings |= {"horizon": horizon, "gap": gap}
    return run(problem, config=None, out=out, force=force, **settings)


def compare(
    problems: Problem | Sequence[Problem] = (),
    *,
    config: PathLike | None = None,
    out: PathLike | None = None,
    force: bool = False,
    jobs: int | None = None,
    scheduler: PathLike | None = None,
    add_algo: Any = (),
    **settings: Any,
) -> "pd.DataFrame":
    """Run several algorithms on several problems, and write their results and a report to a folder.

    Runs that the folder already holds are not repeated.

    Parameters
    ----------
    problems : problem or sequence of problems, optional
        Anything that `load` takes. The default is the config's problems.
    config : path, optional
        A YAML file, or the name of a shipped config such as "baselines". The default is the paper's experiment.
    out : path, optional
        The result folder. The default is the config's, or one under results/runs.
    force : bool, default False
        Repeat the runs that the folder already holds.
    jobs : int, optional
        The number of runs to do at the same time. The default is 1 on this machine.
    scheduler : str or path, optional
        The address or the scheduler file of a Dask cluster, on which to do the runs.
    add_algo : str, Solver class or a sequence of them, optional
        Algorithms to run in addition to the config's.
    **settings
        As for `run`. A list means one run for each value, and several lists mean all of their combinations.

    Returns
    -------
    pandas.DataFrame
        The rows of summary.csv, one per run, with the folder in ``.attrs["folder"]``. The columns `best_J`,
        `best_bound`, `gap_to_best`, `gap_to_bound` and `optimal` compare a run with the best that is known for its
        problem, discount and horizon. A run that its algorithm cannot do has the status "refused".

    Raises
    ------
    InputError
        If a problem, the config or a setting is invalid. This is found before any run starts.
    KeyboardInterrupt
        After Ctrl-C. The finished runs stay in the folder.

    Examples
    --------
    >>> import decbench, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     runs = decbench.compare("tiger", algo=["em", "mbem"], seed=0, gamma=0.9, iterations=2, jobs=1, out=folder)
    >>> list(runs.algo)
    ['em', 'mbem']
    """
    import pandas as pd

    from decbench.experiments.compare import compare as run_comparison
    from decbench.report import write_report

    single = isinstance(problems, str | os.PathLike | DecPOMDP | Rules | Simulator | type)
    several: Any = [problems] if single or interop.library_of(problems) else problems
    settings |= {"add_algo": add_algo} if add_algo else {}
    comparison = run_comparison(several, settings, config=config, out=out, force=force, jobs=jobs, scheduler=scheduler)
    if comparison.interrupted:
        raise KeyboardInterrupt
    if comparison.obstacle:
        logging.getLogger("decbench").warning(comparison.obstacle)
    else:
        write_report(comparison.folder)
    summary = pd.DataFrame(comparison.rows)
    summary.attrs["folder"] = comparison.folder
    return summary


def evaluate(problem: Problem, policy: AnyPolicy, gamma: float | None = None, *, horizon: int | None = None) -> float:
    """Compute a policy's exact value J, which is its expected discounted return from the problem's start.

    Parameters
    ----------
    problem : str, path, Rules or DecPOMDP
        Anything that `load` takes and that has tensors.
    policy : Policy, Result or path
        The policy. A path is a policy file or a run's folder. For an OpenSpiel game it may be one of OpenSpiel's.
    gamma : float, optional
        The discount factor. It may be 1 if there is a horizon or every episode ends. The default is the problem's.
    horizon : int, optional
        The number of steps. The default is the problem's own horizon, or else the infinite horizon. The Result or the
        folder of a run with a horizon makes that horizon and its discount the defaults.

    Returns
    -------
    float

    Raises
    ------
    InputError
        If the problem is a simulator, the policy does not fit it, or the return could be infinite.

    Examples
    --------
    >>> import decbench
    >>> listen = decbench.Policy.from_function("tiger", lambda agent, heard: "listen", horizon=1)
    >>> round(decbench.evaluate("tiger", listen, gamma=1, horizon=4), 6)
    -8.0
    """
    from decbench.evaluation.exact import value

    model = domains.load_model(problem, "evaluate")
    discount, steps = discount_and_horizon(model, *as_planned(policy, gamma, horizon))
    fitting = _policy(policy, model)
    return interruptibly(lambda stop: value(model, fitting, discount, steps, stop))


def best_response(
    model: Problem,
    policy: AnyPolicy,
    agent: int | str,
    *,
    horizon: int | None = None,
    gamma: float | None = None,
    gap: float | None = None,
    time_limit: float | None = None,
    effort: float | None = None,
    stop: "np.ndarray | None" = None,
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
    from decbench.algorithms.solve.best_response import respond

    loaded = domains.load_model(model, "best_response")
    plain = plain_problem(loaded, *discount_and_horizon(loaded, *as_planned(policy, gamma, horizon)))
    arguments = (plain.model, _policy(policy, loaded), agent, plain.gamma, plain.horizon, gap, time_limit)
    search = partial(respond, *arguments, effort=effort)
    response = interruptibly(search) if stop is None else search(stop)
    return response.policy.for_problem(loaded)


def simulate(
    problem: Problem,
    policy: AnyPolicy,
    gamma: float | None = None,
    *,
    horizon: int | None = None,
    episodes: int = 1000,
    seed: int = 0,
) -> "Simulation":
    """Estimate a policy's value from seeded episodes.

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

    Returns
    -------
    Simulation
        It has the `mean` return, its `standard_error` and 95% `interval`, the `returns` of the episodes, the most
        `steps` that one was allowed, and the exact `J` if the problem has tensors.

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
    from decbench.evaluation import simulation

    model = load(problem)
    discount, steps = discount_and_horizon(model, *as_planned(policy, gamma, horizon))
    fitting = _policy(policy, model)
    return interruptibly(
        lambda _: simulation.simulate(model, fitting, discount, episodes=episodes, horizon=steps, seed=seed)
    )


def openspiel_policy(problem: Problem, policy: AnyPolicy) -> Any:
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
    model = domains.load_model(problem, "openspiel_policy")
    return exports.to_openspiel(model, _policy(policy, model))


def _policy(given: AnyPolicy, model: Any) -> Policy:
    if exports.is_openspiel_policy(given):
        given = exports.from_openspiel(model, given)
    if isinstance(given, str | os.PathLike):
        given = read_policy(Path(given), model)
    policy = given.policy if isinstance(given, Result) else given
    if not isinstance(policy, Policy):
        raise InputError(f"A policy is a Policy, a Result or a path, not {given!r:.60}.")
    return policy if model is None else policy.for_problem(model)

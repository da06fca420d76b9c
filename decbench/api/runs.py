"""Running algorithms, alone and in comparisons, and plotting their results."""

import logging
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from decbench import exports
from decbench.api.policy_steps import AnyPolicy, PathLike, as_policy
from decbench.domains.loading import Statement, is_problem, load
from decbench.experiments.single import SingleRun, perform_run
from decbench.result import Result, frame_of_results, result_of
from decbench.util.budget import Budget
from decbench.util.notes import each_note_once

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from decbench.experiments.compare import Comparison
    from decbench.report import Report
    from decbench.report.view import Choice

log = logging.getLogger("decbench")


@each_note_once()
def run(
    problem: Statement,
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
    problem : str, path, Rules, Factored, DecPOMDP or Simulator
        Anything that `load` takes.
    config : path, optional
        A YAML file of settings, or the name of a shipped one. Keyword arguments override it.
    out : path, optional
        A folder for run.json, trace.csv and policy.json. Nothing is written without it.
    force : bool, default False
        Overwrite another run's results in `out`.
    **settings
        The fields of `Settings`, such as `algo`, `gamma`, `horizon`, `nodes`, `seed`, `iterations` and `time_limit`,
        and the algorithm's own parameters, which `decbench list` shows. `algo` may also be a `Solver` class, or a fixed
        policy: a `Policy`, a `Result`, or a function that returns one for the problem. `init` may be a `Policy` or a
        `Result`.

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
    done = single_run(problem, settings, config=config, out=out, force=force)
    return result_of(done.record, done.task.settings, done.task.objective.problem)


def solve(
    problem: Statement,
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
    problem : str, path, Rules, Factored or DecPOMDP
        A built-in name such as ``"tiger"``, a model file, or anything else that `load` takes but a simulator.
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
        `policy` is the best policy found, and `J` its expected discounted return. That is exact, unless `J_error`
        gives the standard error of an estimate. No policy has a higher value than ``details["upper_bound"]``, and
        ``details["gap"]`` is that bound minus J. `status` is "converged" if the gap has closed, which proves the policy
        optimal. Otherwise it is "time limit", "iteration limit", "memory limit", "interrupted" or "failed". `trace` has
        J and the bound over time.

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
    return run(
        problem,
        out=out,
        force=force,
        algo="solve",
        gamma=gamma,
        horizon=horizon,
        time_limit=time_limit,
        iterations=attempts,
        seed=seed,
        threads=jobs,
        max_nodes=max_nodes,
        init=init,
        gap=gap,
    )


@each_note_once()
def compare(
    problems: Statement | Sequence[Statement] = (),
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
        `metric` names one or several of the problems' metrics, to report beside J.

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

    several: Any = [problems] if is_problem(problems) else problems
    if add_algo:
        settings["add_algo"] = add_algo
    done = comparison(several, settings, config=config, out=out, force=force, jobs=jobs, scheduler=scheduler)
    if done.interrupted:
        raise KeyboardInterrupt
    if done.obstacle:
        log.warning(done.obstacle)
    else:
        report(done.folder)
    summary = pd.DataFrame(done.rows)
    summary.attrs["folder"] = done.folder
    return summary


def plot(
    results: Result | Iterable[Result] | str | os.PathLike[str],
    *,
    algos: "Choice | None" = None,
    problems: "Choice | None" = None,
    rename: Mapping[str, str] | None = None,
    width: float | str | None = None,
    caption: bool = True,
) -> "Figure":
    """Plot the value J against time and against iteration.

    Runs that differ only in their seeds are pooled: the line is their median, and the band reaches from the worst to
    the best. An upper bound is a dotted line, unless one of the runs or a record shows it to be false.

    Parameters
    ----------
    results : Result, iterable of Result, or path
        One run, several runs, or a folder written by `compare`, `run` or `solve`.
    algos, problems : sequence of str or dict, optional
        Show only these, in this order. A dict also gives each a new name.
    rename : dict, optional
        New names for any algorithms and problems.
    width : float or str, optional
        The figure's width in inches, or with a unit, as in "8.5cm".
    caption : bool, default True
        Whether a line below the panels explains the bands.

    Returns
    -------
    matplotlib.figure.Figure
        Two panels for each problem, discount and horizon. Nothing is shown or written. A notebook displays the
        figure, and its `savefig` method stores it.

    Raises
    ------
    InputError
        If `results` is none of the above, the folder holds no readable runs, or a name is unknown.

    Examples
    --------
    >>> import decbench
    >>> runs = [decbench.run("tiger", algo="mbem", iterations=5, seed=seed) for seed in (0, 1)]
    >>> [axes.get_xlabel() for axes in decbench.plot(runs).axes]
    ['time (s)', 'iteration $k$']
    """
    from decbench.report.figures import figure_of
    from decbench.report.reading import read_frame
    from decbench.report.view import View

    view = View.checked(algos=algos, problems=problems, rename=rename, width=width, caption=caption)
    frame = read_frame(Path(results)) if isinstance(results, str | os.PathLike) else frame_of_results(results)
    return figure_of(frame, view)


def single_run(
    problem: Statement,
    settings: Mapping[str, Any],
    *,
    config: PathLike | None,
    out: PathLike | None,
    force: bool,
    always_store: bool = False,
    budget: Budget | None = None,
) -> SingleRun:
    """Do what `run` does, and return the run's record and folder. With `always_store`, there is a default folder."""
    values = _with_start_policies(settings)
    if exports.is_openspiel_policy(values.get("init")):
        problem = load(problem)
        values["init"] = as_policy(values["init"], problem)
    return perform_run(problem, values, config=config, out=out, force=force, always_store=always_store, budget=budget)


def comparison(
    problems: Sequence[Statement],
    settings: Mapping[str, Any],
    *,
    config: PathLike | None,
    out: PathLike | None,
    force: bool,
    jobs: int | None,
    scheduler: PathLike | None,
    budget: Budget | None = None,
) -> "Comparison":
    """Do the runs of `compare`, without the report. Call this in the main thread, as it handles Ctrl-C."""
    from decbench.experiments.compare import compare as do_runs

    values = _with_start_policies(settings)
    return do_runs(problems, values, config=config, out=out, force=force, jobs=jobs, scheduler=scheduler, budget=budget)


def planned_runs(
    problems: Sequence[Statement],
    settings: Mapping[str, Any],
    *,
    config: PathLike | None,
    out: PathLike | None,
    force: bool,
) -> tuple[Path, list[dict[str, Any]]]:
    """Return the folder of a comparison and a row for each of its runs. Nothing is run or written."""
    from decbench.experiments.compare import dry_run

    return dry_run(problems, settings, config=config, out=out, force=force)


def report(folder: Path, out: Path | None = None, **options: Any) -> "Report":
    """Write the tables, the figures and the page of a result folder, with the options of `decbench plot`."""
    from decbench.report import write_report  # which imports pandas and Matplotlib

    return write_report(folder, out, **options)


def _with_start_policies(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings, with the policy in place of each Result that is to start a run, or to be a fixed policy."""

    def start(given: Any) -> Any:
        if isinstance(given, list | tuple):
            return [start(item) for item in given]
        return given.policy if isinstance(given, Result) else given

    return {key: start(value) if key in ("init", "algo", "add_algo") else value for key, value in settings.items()}

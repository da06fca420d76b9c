"""A comparison: plan the runs, do those that its folder does not hold yet, check them, and write summary.csv."""

import logging
import os
import signal
import threading
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from decbench.evaluation.metrics import metric_values
from decbench.experiments import folders
from decbench.experiments.driver import Backend, Message, ThisProcess, drive
from decbench.experiments.frame import PlannedRun, begin_comparison, write_summary
from decbench.experiments.labels import nodes_text
from decbench.experiments.plan import Run
from decbench.experiments.preparation import prepare
from decbench.experiments.processes import Processes, orders_for
from decbench.experiments.resuming import Resumption, log_notes, resume, run_path
from decbench.experiments.run_record import RunRecord
from decbench.experiments.task import Task
from decbench.experiments.verification import check_values, mark_unchecked
from decbench.policy.file import read_policy
from decbench.util.background import supervised
from decbench.util.budget import Budget, StoppedError
from decbench.util.errors import InputError

PathLike = str | os.PathLike[str]

log = logging.getLogger("decbench")


@dataclass(frozen=True)
class Comparison:
    """A comparison that has ended. `rows` are those of summary.csv, and `kept` counts the runs of earlier commands.

    `obstacle` says why summary.csv is out of date, if it is.
    """

    folder: Path
    rows: list[dict[str, Any]]
    kept: int
    interrupted: bool
    obstacle: str | None = None


def compare(
    problems: Sequence[Any] = (),
    values: Mapping[str, Any] | None = None,
    *,
    config: PathLike | None = None,
    out: PathLike | None = None,
    force: bool = False,
    jobs: int | None = None,
    scheduler: PathLike | None = None,
    budget: Budget | None = None,
) -> Comparison:
    """Run `problems`, or all the config's. `values` override the config's settings, and a list means several runs.

    Without `jobs` or `scheduler`, the runs are done in this process. The budget gets the progress. Stopping it, as the
    first Ctrl-C does, ends the comparison with the runs so far.
    """
    if jobs is not None and scheduler is not None:
        raise InputError("Give --jobs or --scheduler, not both: a cluster runs as many at once as it has workers.")
    if jobs is not None and not (isinstance(jobs, int) and jobs >= 1):
        raise InputError(f"jobs must be a whole number from 1, but is {jobs!r:.80}.")
    budget = budget or Budget()
    folder, planned, refusals = prepare(problems, values or {}, config, out)

    with folders.claim(folder):
        for run_folder in folder.glob("runs/*-seed*/"):
            folders.recover(run_folder)
        found = resume(folder, planned, refusals, force=force, look_elsewhere=_shares_runs(folder, out))
        to_do = found.to_do()
        # A task that cannot be sent, or a cluster that cannot be reached, is refused before anything is written.
        backend, work = _backend_and_work(to_do, jobs, scheduler)
        with closing(backend):
            _begin(folder, found, force)
            mark_unchecked(folder, to_do)
            tracker = _Tracker(folder, to_do, set(found.finished), budget)
            with _summary_kept_on_error(folder), _stopping_on_ctrl_c(budget):
                drive(backend, work, budget, tracker.receive)
        if not budget.stopped:
            with _summary_kept_on_error(folder), suppress(StoppedError):
                supervised(partial(check_values, folder, found.tasks()), budget)
                supervised(partial(_measure_metrics, folder, found.runs), budget)
        rows, obstacle = write_summary(folder)
    return Comparison(folder, rows, len(found.kept), budget.stopped, obstacle)


def dry_run(
    problems: Sequence[Any] = (),
    values: Mapping[str, Any] | None = None,
    *,
    config: PathLike | None = None,
    out: PathLike | None = None,
    force: bool = False,
) -> tuple[Path, list[dict[str, Any]]]:
    """Return the folder of a comparison, and a row per run with its settings and its state. Nothing is written."""
    folder, planned, refusals = prepare(problems, values or {}, config, out)
    found = resume(folder, planned, refusals, force=force, look_elsewhere=_shares_runs(folder, out))
    rows = []
    for run in found.runs:
        if run.task.name in found.kept:
            state = "finished"
        elif run.task.name in found.refusals:
            state = "refused"
        else:
            state = "to do"
        settings = run.task.settings
        rows.append(
            {
                "problem": run.problem,
                "algo": run.algo,
                "gamma": settings.gamma,
                "horizon": settings.horizon,
                "epsilon": settings.epsilon,
                "nodes": nodes_text(settings.nodes),
                "seed": settings.seed,
                "iterations": settings.iterations,
                "time_limit": settings.time_limit,
                "state": state,
                "em": run.task.description["em"],
            }
        )
    return folder, rows


def _shares_runs(folder: Path, out: PathLike | None) -> bool:
    """Whether the comparison may copy finished runs from the other default folders."""
    return not out and folder.parent == folders.DEFAULT_ROOT


def _backend_and_work(
    tasks: Sequence[Task], jobs: int | None, scheduler: PathLike | None
) -> tuple[Backend[Any], Sequence[Any]]:
    """The back end, and the tasks in the form in which it takes them."""
    if tasks and scheduler is not None:
        from decbench.experiments.cluster import Cluster  # Dask is optional, and slow to import.

        orders = orders_for(tasks)
        return Cluster(scheduler), orders
    if jobs is not None:
        return Processes(jobs), orders_for(tasks)
    return ThisProcess(), tasks


def _begin(folder: Path, found: Resumption, force: bool) -> None:
    plan = [
        PlannedRun(
            run.problem,
            run.algo,
            run_path(run.task),
            run.task.description,
            found.refusals.get(run.task.name),
            run.metrics,
        )
        for run in found.runs
    ]
    begin_comparison(folder, plan, force)
    for name, source in found.elsewhere.items():
        folders.copy_run(source, folder / "runs" / name)
    log_notes(folder, found)


def _measure_metrics(folder: Path, runs: Sequence[Run], budget: Budget) -> None:
    """Add the wanted metrics to each run's record. Stored ones are not reused, as a run's identity leaves them out."""
    due = [run for run in runs if run.metrics]
    known: dict[Hashable, dict[str, dict[str, float]]] = {}
    for number, run in enumerate(due):
        budget.check(number / len(due), "measuring the metrics")
        path = folder / run_path(run.task)
        record = folders.read_run(path, run.task.description)
        if record is None or record.J is None:
            continue
        objective = run.task.objective
        seed = 0 if objective.problem.has_tensors else run.task.settings.seed  # Estimates must be independent.
        key = (run.problem, objective.gamma, objective.horizon, record.files.get("policy.json"), seed)
        if key not in known:
            policy = read_policy(path, objective.problem)
            known[key] = metric_values(objective, policy, run.metrics, seed, Budget(flag=budget.flag))
        folders.rewrite_record(path, replace(record, metrics=known[key]))


@dataclass
class _Running:
    host: str
    done: float = 0.0
    concurrent: int = 1
    ended: bool = False  # but its record is still on the way


class _Tracker:
    """Receives a back end's messages. It stores each record as it arrives, and reports the progress to the budget."""

    def __init__(self, folder: Path, tasks: Sequence[Task], finished_before: set[str], budget: Budget) -> None:
        self._folder = folder
        self._tasks = {task.name: task for task in tasks}
        self._finished_before = finished_before
        self._budget = budget
        self._running: dict[str, _Running] = {}
        self._done = 0

    def receive(self, message: Message) -> None:
        match message:
            case ["started", name, host]:
                self._start(name, host)
            case ["progress", name, done] if name in self._running:
                self._running[name].done = done
            case ["ended", name] if name in self._running:
                self._running[name].ended = True
            case ["finished", name, record]:
                self._finish(self._tasks[name], record)
            case ["note", level, text]:
                log.log(level, text)
        progress = self._budget.progress
        progress.done = (self._done + sum(run.done for run in self._running.values())) / len(self._tasks)
        current = next(iter(self._running), "").rpartition("-")[0]
        progress.text = f"{self._done} of {len(self._tasks)} runs  {current}"

    def _start(self, name: str, host: str) -> None:
        self._running[name] = _Running(host)
        neighbours = [run for run in self._running.values() if run.host == host and not run.ended]
        for run in neighbours:
            run.concurrent = max(run.concurrent, len(neighbours))

    def _finish(self, task: Task, record: RunRecord) -> None:
        if running := self._running.pop(task.name, None):
            record = replace(record, machine=record.machine | {"host": running.host, "concurrent": running.concurrent})
        if record.status == "interrupted":
            self._budget.stop()
            # With --force, a run that was finished is not lost to Ctrl-C.
            if record.trace is None or task.name in self._finished_before:
                return
        self._done += 1
        if record.status == "failed":
            log.warning(f"{task.name} failed: {record.shareable().error}")
        folders.store_run(self._folder / run_path(task), record, task.objective.problem)


@contextmanager
def _summary_kept_on_error(folder: Path) -> Iterator[None]:
    """Write the summary of the runs so far, if a full disk, a lost cluster or Ctrl-C ends the block."""
    try:
        yield
    except (OSError, KeyboardInterrupt):
        with suppress(OSError):
            write_summary(folder)
        raise


@contextmanager
def _stopping_on_ctrl_c(budget: Budget) -> Iterator[None]:
    """Let the first Ctrl-C stop the budget, so that the runs can deliver their traces. A second one acts as usual."""
    is_main_thread = threading.current_thread() is threading.main_thread()
    if not is_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return

    def on_first_ctrl_c(*_: Any) -> None:
        budget.stop()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, on_first_ctrl_c)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)

"""One run and its folder, which never silently loses another run's results."""

import logging
import math
import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from decbench.experiments import folders, runner
from decbench.experiments.best_known import Standing, standings
from decbench.experiments.config import Config, find_config, read_config
from decbench.experiments.grids import flag_grid
from decbench.experiments.plan import plan, with_fixed_policies
from decbench.experiments.run_record import Description, LabelledRun, RunRecord, as_number, identity
from decbench.experiments.task import Task
from decbench.model.problem import Problem
from decbench.util.budget import Budget
from decbench.util.errors import InputError
from decbench.util.fingerprint import Fingerprint

PathLike = str | os.PathLike[str]

log = logging.getLogger("decbench")


class SingleRun(NamedTuple):
    """A run that has ended. `folder` is None if nothing was written."""

    record: RunRecord
    task: Task
    folder: Path | None

    @property
    def standing(self) -> Standing | None:
        """How the run's upper bound stands against the records, or None if it reported no bound."""
        if math.isnan(self.record.upper_bound):
            return None
        return standings([LabelledRun(self.record, self.record.problem["name"], self.record.settings["algo"])])[0]


def perform_run(
    problem: Any,
    values: Mapping[str, Any],
    *,
    config: PathLike | None = None,
    out: PathLike | None = None,
    force: bool = False,
    always_store: bool = False,
    budget: Budget | None = None,
) -> SingleRun:
    """Do one run.

    Parameters
    ----------
    problem : problem
        Anything that `load` takes.
    values : mapping
        The settings and parameters that the user gave. They override those of `config`.
    config, out, force
        As for `decbench.run`.
    always_store : bool, default False
        Without `out`, write to the config's folder, or to one under results/runs.
    budget : Budget, optional
        Its flag interrupts the run, and it gets the progress.

    Returns
    -------
    SingleRun
    """
    contents = read_config(find_config(config)) if config else Config()
    task = single_task(problem, values, contents)
    if out is None and not always_store:
        return SingleRun(task.perform(budget), task, None)

    out = out or contents.out
    claim = _claimed(Path(out), _as_stored(task, Path(out)), force) if out else _default_folder(task)
    with claim as folder:
        absolute = folder.absolute()  # A solver may change the working directory.
        save_best = _saving_the_best(absolute, task) if task.traits.anytime else None
        record = task.perform(budget, save_best)
        _store(folder, record, task.objective.problem, keep_finished=True)
    return SingleRun(record, task, folder)


def save_run(folder: Path, record: RunRecord, problem: Problem, force: bool) -> None:
    """Write the folder of a run that was done without one."""
    with _claimed(folder, record.description, force):
        _store(folder, record, problem, keep_finished=not force)


def single_task(problem: Any, values: Mapping[str, Any], config: Config) -> Task:
    """Return the one task that these settings give, checked."""
    # Here a list of nodes can only mean one count per agent.
    nodes = flag_grid(values).get("nodes", [])
    flags = {**values, "nodes": tuple(nodes) if len(nodes) > 1 else nodes}
    runs = with_fixed_policies(plan(config, [problem], flags))
    if runs[0].metrics:
        log.warning("A single run reports no metrics. `evaluate --metric` and `simulate` give those of its policy.")
    first, *others = (run.task for run in runs)
    if others:
        raise InputError(
            f"{config.path or 'A list of values'} gives {len(others) + 1} runs of {first.objective.problem.name}. "
            f"Choose one with {_distinguishing_flags(first, others)}, or do them all with `decbench compare`."
        )
    first.check()
    return first


def _distinguishing_flags(first: Task, others: list[Task]) -> str:
    flags = []
    for key, value in first.description["settings"].items():
        if any(task.description["settings"][key] != value for task in others):
            flags.append("--set" if key == "parameters" else "--" + key.replace("_", "-"))
    return " and ".join(flags) or "a label"


def _as_stored(task: Task, folder: Path) -> Description:
    """The task's description, with the folder's hashes of a user's code wherever they may stand for the same code."""
    description = task.description
    earlier = folders.read_run(folder)
    if earlier is None or earlier.problem.get("name") != description["problem"]["name"]:
        return description
    problem_hash = earlier.problem["hash"]
    if _may_be_same(task.objective.problem.fingerprint, problem_hash):
        description = description | {"problem": description["problem"] | {"hash": problem_hash}}
    solver_hash = earlier.description["inputs"]["solver"]
    if task.algorithm.fingerprint and _may_be_same(task.algorithm.fingerprint, solver_hash):
        description = description | {"inputs": description["inputs"] | {"solver": solver_hash}}
    return description


def _may_be_same(fingerprint: Fingerprint, stored_hash: str) -> bool:
    """An earlier release hashed code in another way, and code that cannot be hashed gets a random digest."""
    return stored_hash == fingerprint.released or fingerprint.doubt is not None


@contextmanager
def _claimed(folder: Path, description: Description, force: bool) -> Iterator[Path]:
    with folders.claim(folder):
        _check_replaceable(folder, description, force)
        yield folder


@contextmanager
def _default_folder(task: Task) -> Iterator[Path]:
    """Claim a folder under results/runs that loses nothing by being used."""
    is_repeatable = task.settings.time_limit is None
    for number in count(1):
        folder = folders.DEFAULT_ROOT / (task.name if number == 1 else f"{task.name}-{number}")
        with ExitStack() as held:
            try:
                held.enter_context(folders.claim(folder))
            except folders.FolderInUseError:
                continue
            if not _is_occupied(folder) or (is_repeatable and folders.read_run(folder, task.description)):
                yield folder
                return


def _store(folder: Path, record: RunRecord, problem: Problem, keep_finished: bool) -> None:
    finished = folders.finished_run(folder, record.description)
    if finished and keep_finished and not record.is_finished:
        log.warning(f"{folder} keeps its finished run of the same settings, in place of this {record.status} one.")
        return
    if finished and finished.J != record.J:
        _note_replaced(folder, finished)
    folders.store_run(folder, record, problem)


def _saving_the_best(folder: Path, task: Task) -> runner.Listener:
    """Return a listener that writes policy.json whenever the search passes the value that the folder has."""
    finished = folders.finished_run(folder, task.description)
    stored_J = as_number(finished.J) if finished else -math.inf

    def save(record: RunRecord) -> None:
        nonlocal finished, stored_J
        assert record.J is not None and record.policy is not None
        if record.J <= stored_J:
            return
        if finished:
            _note_replaced(folder, finished)
            finished = None
        folders.store_best_so_far(
            folder, task.description, record.policy.for_problem(task.objective.problem), task.objective.problem
        )
        stored_J = record.J

    return save


def _note_replaced(folder: Path, finished: RunRecord) -> None:
    log.warning(f"This replaces a run of the same settings in {folder}, which had J = {as_number(finished.J):.10g}.")


def _is_occupied(folder: Path) -> bool:
    return any(os.path.lexists(folder / name) for name in folders.RUN_FILES)


def _check_replaceable(folder: Path, description: Description, force: bool) -> None:
    if folders.holds_comparison(folder):
        raise InputError(f"{folder} holds the results of `decbench compare`. Use another --out.")
    for name in folders.RUN_FILES:
        if (folder / name).is_dir():
            raise InputError(f"Cannot write to {folder / name}: it is a folder.")
    if force or not _is_occupied(folder):
        return

    earlier = folders.read_run(folder)
    if earlier is None:
        raise _occupied_error(folder, "files of a run's names that are not a whole run")
    ours = identity(description)
    theirs = identity(earlier.description)
    if earlier.status == "failed":
        log.warning(f"This replaces the failed run in {folder}.")
    elif ours != theirs:
        changed = ", ".join(key for key in ours | theirs if theirs.get(key) != ours.get(key))
        raise _occupied_error(folder, f"another run's results, which differ in {changed or 'their settings'}")
    elif description["settings"]["time_limit"] is not None and not earlier.is_finished:
        log.warning(f"This replaces an unfinished run of the same settings in {folder}.")


def _occupied_error(folder: Path, content: str) -> InputError:
    return InputError(f"{folder} already holds {content}. Use another --out, or add --force to overwrite them.")

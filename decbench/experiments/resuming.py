"""Which of a comparison's runs are stored already.

A stored run is kept only if its code, its data and its names are known to be the present ones. Most of that is in the
name of its folder. The rest is checked here, and a run that fails the check gets another folder, so that none is lost.
"""

import json
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from decbench import __version__
from decbench.experiments import folders
from decbench.experiments.plan import Run
from decbench.experiments.run_record import RunRecord, identity
from decbench.experiments.task import Task
from decbench.model.problem import Problem
from decbench.util.user_code import file_hash

_CODE_KEYS = ("the model", "the solver's source")  # of an identity

log = logging.getLogger("decbench")


def run_path(task: Task) -> str:
    """Return the folder of a run, relative to that of its comparison."""
    return f"runs/{task.name}"


@dataclass
class Resumption:
    """A comparison's runs, set against its folder.

    Attributes
    ----------
    runs : list of Run
        The planned runs, in their order. Each task's name is now that of its folder.
    finished : dict
        By name, the record of each run that the folder holds, finished and up to date.
    elsewhere : dict
        By name, the folder of each other run that another comparison has finished.
    kept : set of str
        The names of the runs that are not done again.
    refusals : dict
        By name, the reason why an algorithm cannot do one of the other runs.
    others : dict
        By name, the records in the folder that are not of these runs.
    reasons : list of str
        Sentences that say why stored runs are not kept.
    """

    runs: list[Run] = field(default_factory=list)
    finished: dict[str, RunRecord] = field(default_factory=dict)
    elsewhere: dict[str, Path] = field(default_factory=dict)
    kept: set[str] = field(default_factory=set)
    refusals: dict[str, str] = field(default_factory=dict)
    others: dict[str, RunRecord] = field(default_factory=dict)
    reasons: list[str] = field(default_factory=list)

    def tasks(self) -> list[Task]:
        """Return the distinct tasks. Two runs share one if they differ only in their labels."""
        return list({run.task.name: run.task for run in self.runs}.values())

    def to_do(self) -> list[Task]:
        """Return the tasks that are neither kept nor refused."""
        return [task for task in self.tasks() if task.name not in self.kept and task.name not in self.refusals]


def resume(
    folder: Path, runs: Sequence[Run], refusals: Mapping[str, str], *, force: bool, look_elsewhere: bool
) -> Resumption:
    """Give each run its folder, and find those that can be kept, which with `force` is none. Nothing is written.

    With `look_elsewhere`, the other comparisons under results/runs count too, such as this one with fewer seeds.
    """
    records = {path.name: folders.read_run(path) for path in folder.glob("runs/*")}
    stored = {name: record for name, record in records.items() if record}
    stored_hashes = {identity(record.description)[key] for record in stored.values() for key in _CODE_KEYS}
    found = Resumption()
    owners: dict[str, Any] = {}
    for run in runs:
        _place(folder, run, _as_released(run.task, stored_hashes), owners, found)
    found.others = {name: record for name, record in stored.items() if name not in owners}

    if force:
        found.reasons.clear()
    else:
        found.elsewhere = _finished_elsewhere(found) if look_elsewhere else {}
        found.kept = {*found.finished, *found.elsewhere}
        earlier = {_all_but_code(record.description): record for record in found.others.values() if record.is_finished}
        for run in found.runs:
            record = earlier.get(_all_but_code(run.task.description))
            if record and run.task.name not in found.kept:
                found.reasons += _changes_of_code(run, record)

    for planned, placed in zip(runs, found.runs, strict=True):
        if planned.task.name in refusals and placed.task.name not in found.kept:
            found.refusals[placed.task.name] = refusals[planned.task.name]
    return found


def log_notes(folder: Path, found: Resumption) -> None:
    """Say what is kept, what is done again, and what is left out."""
    if found.kept:
        log.info(f"Keeping {len(found.kept)} finished run(s) in {folder}. --force does them again.")
        versions = {str(record.versions.get("decbench")) for record in found.finished.values()} - {__version__}
        if versions:
            releases = " and ".join(sorted(versions))
            log.warning(f"Some are from decbench {releases}, whose times and searches may differ from today's.")
    for reason in dict.fromkeys(found.reasons):
        log.warning(reason)
    if found.others:
        log.warning(
            f"{folder / 'runs'} also holds {len(found.others)} run(s) of other models or settings. "
            "They stay there, but the summary and the figures leave them out."
        )


def _as_released(task: Task, stored_hashes: set[str | None]) -> Task:
    """The task under the hashes that an earlier release gave its problem and its solver, if the folder has those."""
    problem_hash = task.objective.problem.fingerprint.released
    if problem_hash and problem_hash in stored_hashes:
        task = replace(task, problem_hash=problem_hash)
    solver_hash = task.algorithm.fingerprint.released if task.algorithm.fingerprint else None
    if solver_hash and solver_hash in stored_hashes:
        task = replace(task, solver_hash=solver_hash)
    return task


def _place(folder: Path, run: Run, task: Task, owners: dict[str, Any], found: Resumption) -> None:
    """Add the run to `found`, with the first variant of the task whose folder neither holds nor awaits another run."""
    reasons = []
    # Equal files in two folders may read different data, and equal tensors may have different names.
    owner = ([each.path for each in task.folders], _names(task.objective.problem))
    while True:
        path = folder / run_path(task)
        if owners.get(task.name, owner) == owner:
            record = folders.finished_run(path, task.description)
            difference = _difference(path, record, task) if record else None
            if difference is None:
                break
            reasons.append(f"{run.algo} is run again on {run.problem}, because {difference}.")
        task = replace(task, variant=task.variant + 1)
    owners[task.name] = owner
    found.runs.append(replace(run, task=task))
    if record:
        found.finished[task.name] = record
    else:
        found.reasons += reasons


def _finished_elsewhere(found: Resumption) -> dict[str, Path]:
    wanted = {task.name: task for task in found.tasks() if task.name not in found.finished}
    paths = {}
    for path in sorted(folders.DEFAULT_ROOT.glob("*/runs/*")):
        if path.name in wanted and path.name not in paths:
            task = wanted[path.name]
            record = folders.finished_run(path, task.description)
            if record and _difference(path, record, task) is None:
                paths[path.name] = path
    return paths


def _difference(path: Path, record: RunRecord, task: Task) -> str | None:
    """How a finished run of the task's identity differs from the task, if it does."""
    inputs = record.description["inputs"]
    if inputs.get("fingerprint") not in (None, task.description["inputs"].get("fingerprint")):
        return "the code or the data of one of them have changed"
    for file, content_hash in inputs.get("files", {}).items():
        if file_hash(Path(task.data_folder, file)) != content_hash:
            return f"the data in {file} have changed"
    stored_agents = json.loads((path / "policy.json").read_bytes())["agents"]
    for stored, names in zip(stored_agents, _names(task.objective.problem), strict=True):
        if any(stored.get(key, value) != value for key, value in names.items()):
            return "the names of the agents, actions or observations have changed"
    return None


def _names(problem: Problem) -> list[dict[str, Any]]:
    """Each agent's names, as a policy file has them."""
    agents = zip(problem.agent_names, problem.action_names, problem.observation_names, strict=True)
    return [
        {"name": name, "action_names": list(actions), "observation_names": list(observations)}
        for name, actions, observations in agents
    ]


def _all_but_code(description: dict[str, Any]) -> str:
    """A key that is equal for two runs that differ at most in the content of their problem and their solver."""
    settings = {key: value for key, value in identity(description).items() if key not in _CODE_KEYS}
    return json.dumps([description["problem"].get("name"), settings], sort_keys=True)


def _changes_of_code(run: Run, earlier: RunRecord) -> list[str]:
    task = run.task
    ours = identity(task.description)
    theirs = identity(earlier.description)
    subjects = {
        "the model": (run.problem, task.objective.problem.fingerprint),
        "the solver's source": (run.algo, task.algorithm.fingerprint),
    }
    reasons = []
    for key, (subject, fingerprint) in subjects.items():
        if ours[key] == theirs[key]:
            continue
        if fingerprint and fingerprint.doubt:
            reasons.append(f"{subject} is run again, because it may have changed: {fingerprint.doubt}.")
        else:
            reasons.append(f"{subject} is run again, because its code or its data are not those of the stored runs.")
    return reasons

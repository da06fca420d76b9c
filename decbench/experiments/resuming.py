"""Which of a comparison's runs are stored already.

A stored run is kept only if its code, its data and its names are known to be the present ones. Most of that is in the
name of its folder. The rest is checked here, and a run that fails the check gets another folder, so that none is lost.
"""

import json
import logging
from collections.abc import Sequence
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
        By name, the record of each run that the folder holds and that can be kept.
    elsewhere : dict
        By name, the folder of each other run that another comparison has finished.
    others : dict
        By name, the records in the folder that are not of these runs.
    reasons : list of str
        Sentences that say why stored runs are not kept.
    """

    runs: list[Run] = field(default_factory=list)
    finished: dict[str, RunRecord] = field(default_factory=dict)
    elsewhere: dict[str, Path] = field(default_factory=dict)
    others: dict[str, RunRecord] = field(default_factory=dict)
    reasons: list[str] = field(default_factory=list)


def resume(folder: Path, runs: Sequence[Run], look_elsewhere: bool) -> Resumption:
    """Give each run its folder, and find those that are finished. Nothing is written.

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

    unfinished = {run.task.name: run for run in found.runs if run.task.name not in found.finished}
    if look_elsewhere:
        for other in sorted(folders.DEFAULT_ROOT.glob("*/runs/*")):
            if other.name in unfinished and _can_be_kept(other, unfinished[other.name].task):
                found.elsewhere[other.name] = other
                del unfinished[other.name]
    earlier = {_all_but_code(record.description): record for record in found.others.values() if record.is_finished}
    for run in unfinished.values():
        if record := earlier.get(_all_but_code(run.task.description)):
            found.reasons += _changes_of_code(run, record)
    return found


def log_notes(folder: Path, found: Resumption, force: bool) -> None:
    """Say what is kept, what is done again, and what is left out."""
    if not force:
        kept = len(found.finished) + len(found.elsewhere)
        if kept:
            log.info(f"Keeping {kept} finished run(s) in {folder}. --force does them again.")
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


def _can_be_kept(path: Path, task: Task) -> bool:
    record = folders.finished_run(path, task.description)
    return record is not None and _difference(path, record, task) is None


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
        "the model": (f"The runs on {run.problem}", task.objective.problem.fingerprint),
        "the solver's source": (f"The runs of {run.algo}", task.algorithm.fingerprint),
    }
    reasons = []
    for key, (subject, fingerprint) in subjects.items():
        if ours[key] == theirs[key]:
            continue
        if fingerprint and fingerprint.doubt:
            reasons.append(f"{subject} are done again, because it may have changed: {fingerprint.doubt}.")
        else:
            reasons.append(f"{subject} are done again, because its code or its data are not those of the stored ones.")
    return reasons

"""Before a comparison starts: its config, its runs, the runs that their algorithms refuse, and its folder."""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from decbench.algorithms.built_in import BUILT_IN
from decbench.algorithms.settings import Settings
from decbench.experiments import folders
from decbench.experiments.config import Config, Entry, find_config, read_config
from decbench.experiments.grids import flag_entry, flag_grid, flag_values
from decbench.experiments.plan import Run, load_entry, plan, task_of, with_fixed_policies
from decbench.experiments.run_record import sha256
from decbench.experiments.task import slug
from decbench.model.objective import Objective
from decbench.util.errors import InputError, LimitError
from decbench.util.files import shipped
from decbench.util.grouping import by_key

# An iteration of a baseline may be a whole restart, so the thousands that the default config gives EM would take hours.
_BASELINES = tuple(
    Entry(name, grid={"iterations": [None], "record_every": [None]})
    for name, origin in BUILT_IN.items()
    if origin.startswith("decbench.algorithms.baselines.")
)

log = logging.getLogger("decbench")


class Prepared(NamedTuple):
    """A comparison that can start. `refusals` gives, by a task's name, the reason why its algorithm cannot do it."""

    folder: Path
    runs: list[Run]
    refusals: dict[str, str]


def prepare(
    problems: Sequence[Any],
    values: Mapping[str, Any],
    config: str | os.PathLike[str] | None,
    out: str | os.PathLike[str] | None,
) -> Prepared:
    """Plan and check a comparison, and write nothing. `values["add_algo"]` holds algorithms to add to the others."""
    path = shipped("configs") / "paper.yaml" if config is None else find_config(config)
    contents = read_config(path)
    flags = dict(values)
    added = flag_values("algo", flags.pop("add_algo", None))
    given = flag_entry(flags)
    if config is None and (given.subject or added):
        flags["algo"] = (given.subject or [entry.subject for entry in contents.algorithms]) + added
        contents = replace(contents, algorithms=contents.algorithms + _BASELINES)
    elif given.subject and added:
        flags["algo"] = given.subject + added
    elif added:
        contents = _with_algorithms(contents, tuple(map(Entry, added)))
    if not problems:
        contents = replace(contents, problems=tuple(filter(None, map(_if_available, contents.problems))))
    runs = plan(contents, problems, flags)
    if config is None and "gamma" not in given.grid:
        runs = _at_default_discount(runs)
    runs = with_fixed_policies(runs)
    return Prepared(Path(out or contents.out or _default_folder(path, problems, values)), runs, _refusals(runs))


def _with_algorithms(config: Config, added: tuple[Entry, ...]) -> Config:
    """Add algorithms to the config's list, and to that of each problem that has its own."""
    problems = (replace(each, algorithms=each.algorithms and each.algorithms + added) for each in config.problems)
    return replace(
        config, problems=tuple(problems), algorithms=(config.algorithms or (Entry(Settings().algo),)) + added
    )


def _if_available(problem: Entry) -> Entry | None:
    """The entry with its model loaded if it is optional, or None if that fails."""
    if not problem.optional:
        return problem
    try:
        loaded = load_entry(replace(problem, where=""))
    except InputError as error:
        log.warning(f"The optional problem {problem.label or problem.subject} is left out. {error}")
        return None
    return replace(problem, subject=loaded)


def _at_default_discount(runs: list[Run]) -> list[Run]:
    """The default config's gamma is for endless problems, with a note. Those with episodes keep their own."""
    adjusted = []
    endless = {}
    for run in runs:
        task = run.task
        problem = task.objective.problem
        if problem.episode.identity:
            settings = task.settings.model_copy(update={"gamma": None}).resolved(problem, task.traits)
            task = task_of(problem, task.algorithm, settings, task.init)
        else:
            endless[run.problem] = task.objective
        adjusted.append(replace(run, task=task))
    for objective in endless.values():
        _note_replaced_discount(objective)
    return adjusted


def _note_replaced_discount(objective: Objective) -> None:
    name = objective.problem.name
    own = objective.problem.discount
    gamma = objective.gamma
    if own is None:
        log.warning(f"{name} has no discount, so it runs at the default config's gamma, {gamma}; see --gamma.")
    elif own != gamma:
        ending = " and a --horizon." if own == 1 else "."
        log.warning(
            f"{name} has discount {own:.15g}, but runs at the default config's gamma, {gamma}. "
            f"For its own, add --gamma {own:.15g}{ending}"
        )


def _refusals(runs: list[Run]) -> dict[str, str]:
    """Ask each algorithm whether it can do its runs.

    A refusal is bad input if no run is left, or if an algorithm refuses all of its runs for another reason than size.
    """
    errors: dict[Run, InputError] = {}
    kinds = by_key(runs, lambda run: (run.problem, run.algo, run.task.settings.model_copy(update={"seed": 0})))
    for seeds in kinds.values():
        try:
            seeds[0].task.check()
        except InputError as error:
            errors |= dict.fromkeys(seeds, error)
    for own in by_key(runs, lambda run: run.task.algorithm.name).values():
        causes = [errors[run] for run in own if run in errors]
        too_large = any(isinstance(cause, LimitError) for cause in causes)
        if len(errors) == len(runs) or (len(causes) == len(own) and not too_large):
            raise causes[0]
    for note in dict.fromkeys(f"{run.algo} skips {run.problem}: {error}" for run, error in errors.items()):
        log.warning(note)
    return {run.task.name: str(error) for run, error in errors.items()}


def _default_folder(config: Path, problems: Sequence[Any], values: Mapping[str, Any]) -> Path:
    """One folder per command line, so that repeating it resumes, also after the config was edited."""
    command = [str(problem) for problem in problems]
    command += sorted(f"{key}={value}" for key, value in flag_grid(values).items())
    if config.resolve().parent != shipped("configs").resolve():
        try:
            command.append(os.path.relpath(config))
        except ValueError:  # on another of Windows' drives
            command.append(os.path.abspath(config))
    return folders.DEFAULT_ROOT / (slug(config.stem) + (f"-{sha256(ascii(command))[:6]}" if command else ""))

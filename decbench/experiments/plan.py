"""From a config and flags to the list of runs, with all bad settings found before any of them starts."""

import logging
import math
import os
import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import chain, product
from pathlib import Path
from typing import Any

from decbench.algorithms.registry import Algorithm, find_algorithm
from decbench.algorithms.settings import ALSO_PARAMETERS, SETTINGS, Settings, with_parameters
from decbench.algorithms.traits import traits_of
from decbench.domains.catalogue import find_domain
from decbench.domains.loading import load_as_it_is_now
from decbench.evaluation.metrics import check_metric
from decbench.experiments.config import RUNS, Config, Entry, Grid
from decbench.experiments.grids import (
    blaming,
    check_names,
    check_taken,
    flag_entry,
    flag_values,
    gamma_source,
    grid_of,
    note_ignored,
    takes,
    validated,
)
from decbench.experiments.labels import entry_labels, nodes_text, shown, with_values
from decbench.experiments.task import Task
from decbench.model.objective import Objective
from decbench.model.problem import Problem
from decbench.policy.file import read_policy
from decbench.policy.policy import Policy, nodes_per_agent
from decbench.util.background import supervised
from decbench.util.errors import InputError

# These have columns in summary.csv. Any other setting that varies goes into the algorithm's label.
COLUMNS = ("gamma", "horizon", "epsilon", "nodes", "seed")
# The keys that name the metrics to report. The last is for --metric, and cannot be the name of a parameter.
METRIC_KEYS = ("metric", "metrics", "--metric")

log = logging.getLogger("decbench")


@dataclass(frozen=True)
class Run:
    """A row of the summary: a task under the labels of its problem and algorithm, and the metrics to report."""

    problem: str
    algo: str
    task: Task
    metrics: tuple[str, ...] = ()


def plan(config: Config, problems: Sequence[Any], flags: Mapping[str, Any]) -> list[Run]:
    """The runs of `problems`, or of all the config's problems if none is given.

    A flag may hold a list of values, and None means that it was not given.
    """
    selection = _Selection(config, problems, flag_entry(flags))
    selection.check_keys()
    selection.note_ignored_settings()
    selection.check_count()

    overrides = selection.flags.grid
    names = [selection.algorithm(entry).name for entry in selection.algorithms]
    labels = entry_labels(selection.algorithms, names, overrides)
    algorithm_labels = dict(zip(map(_key, selection.algorithms), labels, strict=True))
    loaded = [load_entry(entry, selection.only_samples(entry)) for entry in selection.problems]
    bare_entries = [replace(entry, parameters={}) for entry in selection.problems]
    problem_labels = entry_labels(bare_entries, [problem.name for problem in loaded], overrides)

    wanted_metrics = [selection.metrics(entry) for entry in selection.problems]
    for name in dict.fromkeys(chain(*wanted_metrics)):
        check_metric(name, [problem for problem, own in zip(loaded, wanted_metrics, strict=True) if name in own])

    runs: dict[tuple[str, str, str], Run] = {}
    for problem_entry, problem, problem_label in zip(selection.problems, loaded, problem_labels, strict=True):
        metrics = tuple(name for name in selection.metrics(problem_entry) if name in problem.metric_names)
        for entry in selection.algorithms_for(problem_entry):
            grid = selection.grid(problem_entry, entry)
            gamma_line = gamma_source(selection.precedence(problem_entry, entry))
            for task, values in _tasks(problem, selection.algorithm(entry), grid, gamma_line):
                changed = {} if entry.label else task.settings.parameters
                label = with_values(algorithm_labels[_key(entry)], _with_none(changed) | values)
                runs[problem_label, label, task.name] = Run(problem_label, label, task, metrics)
    return list(runs.values())


def task_of(problem: Problem, algorithm: Algorithm, settings: Settings, init: Policy | None) -> Task:
    """Return the task of these resolved settings."""
    return Task(Objective.resolve(problem, settings.gamma, settings.horizon), algorithm, settings, init)


def with_fixed_policies(runs: Sequence[Run]) -> list[Run]:
    """Give each run of a fixed policy that policy as its start. It is read or built once for all the seeds."""
    starts: dict[Hashable, dict[str, Any]] = {}
    completed = []
    for run in runs:
        task = run.task
        source = task.algorithm.policy_source
        if source:
            key = (source, id(task.objective.problem), task.objective.gamma, task.objective.horizon)
            if key not in starts:
                try:
                    starts[key] = {"init": source(task.objective)}
                except InputError as error:
                    starts[key] = {"refusal": error}
            task = replace(task, algorithm=replace(task.algorithm, policy_source=None), **starts[key])
        completed.append(replace(run, task=task))
    return completed


def load_entry(entry: Entry, for_sampling: bool = False) -> Problem:
    """Load an entry's problem. An error names the entry's line."""
    with blaming(entry.where):
        return supervised(partial(load_as_it_is_now, entry.subject, entry.base, for_sampling=for_sampling))


class _Selection:
    """The entries of the problems and algorithms that a config and a command line select together."""

    def __init__(self, config: Config, problems: Sequence[Any], flags: Entry) -> None:
        self._config = config
        self._loaded: dict[Hashable, Algorithm] = {}
        self.flags = flags
        self.problems = _chosen(config.problems, problems)
        self.algorithms = _distinct([entry for problem in self.problems for entry in self.algorithms_for(problem)])

    def algorithms_for(self, problem: Entry) -> list[Entry]:
        """The entries of the algorithms that run on a problem."""
        return _chosen(self._listed_for(problem), self.flags.subject) or [Entry(Settings().algo)]

    def algorithm(self, entry: Entry) -> Algorithm:
        """The algorithm of an entry, which is loaded on first use."""
        if _key(entry) not in self._loaded:
            with blaming(entry.where):
                algorithm = find_algorithm(entry.subject, entry.base)
                check_names(algorithm)
            self._loaded[_key(entry)] = algorithm
        return self._loaded[_key(entry)]

    def only_samples(self, problem: Entry) -> bool:
        """Whether all the algorithms that run on a problem can do without its tensors."""
        return all(traits_of(self.algorithm(entry).load()).simulator for entry in self.algorithms_for(problem))

    def precedence(self, problem: Entry, algorithm: Entry) -> list[Entry]:
        """The entries that give a run's values. A later one overrides an earlier one."""
        return [self._config.shared, problem, algorithm, self.flags]

    def grid(self, problem: Entry, algorithm: Entry) -> Grid:
        """The values of the settings and parameters of an algorithm on a problem."""
        return grid_of(self.algorithm(algorithm), self.precedence(problem, algorithm))

    def metrics(self, problem: Entry) -> list[Any]:
        """The metrics to report on a problem. Their keys are left to an algorithm that has such a parameter."""
        algorithms = [self.algorithm(entry) for entry in self.algorithms]
        names: list[Any] = []
        for entry in (self._config.shared, problem, self.flags):
            for key in set(METRIC_KEYS) & entry.parameters.keys():
                given = entry.parameters[key]
                if given.value and not any(takes(algorithm, key) for algorithm in algorithms):
                    names = flag_values(key, given.as_written or given.value)
        return names

    def check_keys(self) -> None:
        """Refuse a key that no algorithm takes. A config's key may be for one that the command line leaves out."""
        selected = [self.algorithm(entry) for entry in self.algorithms]
        listed = chain(self._config.algorithms, *(problem.algorithms for problem in self._config.problems))
        check_taken(self._config.shared, chain(selected, map(self.algorithm, listed)), METRIC_KEYS)
        if not self.problems:
            raise InputError(f"{self._config.path} has no `problems`. Add some, or name them on the command line.")
        check_taken(self.flags, selected, METRIC_KEYS)
        for problem in self.problems:
            entries = [*self.algorithms_for(problem), *self._listed_for(problem)]
            check_taken(problem, map(self.algorithm, entries), METRIC_KEYS)
        for entry, algorithm in zip(self.algorithms, selected, strict=True):
            check_taken(entry, [algorithm])

    def note_ignored_settings(self) -> None:
        """Note the settings that have no effect. Those of a config pass if the command line chose the algorithms."""
        for entry in self.algorithms:
            note_ignored(entry, [self.algorithm(entry)])
            # Beside other algorithms, nobody expects a flag to change a fixed policy.
            if not self.algorithm(entry).policy_source or len(self.algorithms) == 1:
                note_ignored(self.flags, [self.algorithm(entry)])
        if self.flags.subject:
            return
        note_ignored(self._config.shared, [self.algorithm(entry) for entry in self.algorithms])
        for problem in self.problems:
            note_ignored(problem, [self.algorithm(entry) for entry in self.algorithms_for(problem)])

    def check_count(self) -> None:
        """Refuse too many runs, before any problem is loaded."""
        count = 0
        for problem in self.problems:
            for entry in self.algorithms_for(problem):
                count += math.prod(map(len, self.grid(problem, entry).values()))
                RUNS.check(count, "The number of runs reaches")

    def _listed_for(self, problem: Entry) -> Sequence[Entry]:
        return problem.algorithms or self._config.algorithms


def _tasks(
    problem: Problem, algorithm: Algorithm, grid: Grid, gamma_line: str
) -> Iterator[tuple[Task, dict[str, Any]]]:
    """For each point of the grid, its task and the values that its label shows because they vary."""

    @cache
    def start_policy(index: int) -> Policy | None:
        source = grid["init"][index]
        if isinstance(source, str):
            return read_policy(Path(source), problem)
        return source and source.for_problem(problem)

    # The seeds of one experiment share one validation of its parameters.
    parameter_keys = [key for key in grid if key not in SETTINGS or key in ALSO_PARAMETERS]
    validations: dict[tuple[int, ...], tuple[Settings, dict[str, Any]]] = {}
    points = []
    for indices in product(*(range(len(values)) for values in grid.values())):
        index = dict(zip(grid, indices, strict=True))
        values = {key: grid[key][index[key]] for key in grid}
        init = start_policy(index["init"]) if "init" in grid and not algorithm.policy_source else None
        settings = _settings(problem, algorithm, values, init, gamma_line)
        choice = tuple(index[key] for key in parameter_keys)
        if choice not in validations:
            given = {key: value for key, value in values.items() if key not in SETTINGS and value is not None}
            parameters = validated(algorithm, given, settings)
            validations[choice] = (with_parameters(settings, parameters), _with_none(parameters.as_json()))
        carrying, shown_values = validations[choice]
        settings = carrying.model_copy(update={key: getattr(settings, key) for key in SETTINGS})
        task = task_of(problem, algorithm, settings, init)
        points.append((task, {key: values[key] if key in SETTINGS else shown_values[key] for key in grid}))

    first = points[0][1]
    varied = [key for key in grid if key not in COLUMNS and any(values[key] != first[key] for _, values in points)]
    for task, values in points:
        yield task, {key: values[key] for key in varied}


def _settings(
    problem: Problem, algorithm: Algorithm, values: Mapping[str, Any], init: Policy | None, gamma_line: str
) -> Settings:
    """The resolved settings of one point of a grid, without the algorithm's own parameters."""
    given = {key: value for key, value in values.items() if key in SETTINGS}
    given["algo"] = algorithm.name
    given["init"] = shown("init", values["init"]) if init else None
    settings = Settings.checked(given)
    with blaming(gamma_line):
        settings = settings.resolved(problem, traits_of(algorithm.load()))
    if init and values.get("nodes") and nodes_text(settings.nodes) != nodes_text(init.nodes):
        log.warning(f"The start policy sets the nodes to {nodes_text(init.nodes)}.")
    nodes = init.nodes if init else nodes_per_agent(problem, settings.nodes)
    return settings.model_copy(update={"nodes": nodes})


def _with_none(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """A parameter's None is a value of its own, which a label must not call the default."""
    return {name: "none" if value is None else value for name, value in parameters.items()}


def _chosen(entries: Sequence[Entry], wanted: Sequence[Any]) -> list[Entry]:
    """The wanted subjects, each with its settings if the config has an entry for it. By default, all the entries."""
    chosen = [] if wanted else list(entries)
    for subject in wanted:
        chosen += [entry for entry in entries if _is_named(entry, subject)] or [Entry(subject)]
    return _distinct(chosen)


def _is_named(entry: Entry, subject: Any) -> bool:
    return _spelling(entry) == _spelling(Entry(subject)) or (isinstance(subject, str) and subject == entry.label)


def _spelling(entry: Entry) -> Hashable:
    """Equal for two ways to write one name or one path."""
    subject = entry.subject
    if not isinstance(subject, str | os.PathLike):
        return id(subject)
    path = os.path.abspath(Path(entry.base or "", subject))
    if isinstance(subject, os.PathLike) or re.search(r"[./\\]", subject) or os.path.isfile(path):
        return path
    # In the arguments after a name, case and signs matter.
    name, _, arguments = subject.partition(":")
    if find_domain(subject):
        arguments = re.sub(r"\s", "", arguments.lower())
    return re.sub(r"[-_\s]", "", name.lower()), arguments.strip()


def _key(entry: Entry) -> Hashable:
    """Equal for entries that give the same runs."""
    return (
        _spelling(entry),
        entry.label,
        tuple((key, tuple(values)) for key, values in sorted(entry.grid.items())),
        entry.parameter_key,
        tuple(map(_key, entry.algorithms)),
    )


def _distinct(entries: Sequence[Entry]) -> list[Entry]:
    return list({_key(entry): entry for entry in entries}.values())

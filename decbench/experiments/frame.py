"""The one table of runs, made from their records. summary.csv, the report's tables and the figures come from it.

A comparison's folder lists its runs in comparison.json before the first one starts. So its frame can be made at any
moment, and holds every run that has ended by then.
"""

import json
import math
import os
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from decbench.algorithms.built_in import BUILT_IN, built_in_traits, is_built_in_em
from decbench.experiments import folders
from decbench.experiments.best_known import Standing, shortfall, standings
from decbench.experiments.labels import with_values
from decbench.experiments.run_record import FORMAT, Description, LabelledRun, RunRecord, as_number
from decbench.util.cells import csv_text
from decbench.util.errors import InputError
from decbench.util.grouping import by_key

if TYPE_CHECKING:
    import pandas as pd

# The columns of summary.csv, with the type of each in JSON.
SUMMARY_COLUMNS: dict[str, type] = {
    "problem": str,
    "algo": str,
    "gamma": float,
    "epsilon": float,
    "nodes": str,
    "seed": int,
    "J": float,
    "iterations": int,
    "time_s": float,
    "status": str,
    "path": str,
    "sweeps": int,
    "states": int,
    "actions": str,
    "observations": str,
    "host": str,
    "concurrent": int,
    "threads": int,
    "error": str,
    "horizon": int,
    "upper_bound": float,
    "gap": float,
    "J_error": float,
    "refuted_bound": float,
    "best_J": float,
    "best_bound": float,
    "gap_to_best": float,
    "gap_to_bound": float,
    "optimal": int,
    "best_J_source": str,
    "best_bound_source": str,
    "policy_nodes": str,
}

# The settings that make a case, within which algorithms are compared.
_CASE_SETTINGS = ("gamma", "horizon", "epsilon", "nodes")
# These do not make another experiment: they are shown elsewhere, or change no result. `init` counts by its hash.
_NEUTRAL_SETTINGS = (*_CASE_SETTINGS, "seed", "algo", "init", "record_every", "parameters")
# The hashes among a record's inputs that do make one, with their names in a label.
_HASHED_INPUTS = {"solver": "source", "init": "start"}
_LABEL_DIGITS = 6  # of a hash
_MACHINE_FACTS = ("host", "cpu", "cores", "system", "threads", "concurrent")


class PlannedRun(NamedTuple):
    """An entry of comparison.json: the labels, the run's folder, why its algorithm refuses it, and its metrics."""

    problem: str
    algo: str
    path: str
    description: Description
    refusal: str | None = None
    metrics: Sequence[str] = ()


def begin_comparison(folder: Path, runs: Sequence[PlannedRun], force: bool) -> None:
    """Make these the folder's runs. Raise an InputError first if a file of the comparison could not be written."""
    if folders.record_file(folder):
        raise InputError(f"{folder} holds a single run. Use another --out.")
    if os.path.lexists(folder / "runs") and not os.access(f"{folder / 'runs'}/.", os.W_OK):
        raise InputError(f"Cannot write to {folder / 'runs'}.")
    folders.reserve_files(folder, [folders.PLAN_FILE, folders.SUMMARY_FILE, *folders.REPORT_FILES], force)
    if (folder / folders.SUMMARY_FILE).exists() and not folders.is_as_written(folder, folders.SUMMARY_FILE):
        # Otherwise `plot` would take it for the list of these runs, if this comparison were killed.
        with suppress(PermissionError):
            folders.back_up(folder, folders.SUMMARY_FILE)
    entries = ",\n".join(json.dumps(run._asdict()) for run in runs)
    folders.write_own_files(folder, {folders.PLAN_FILE: f'{{"format": {FORMAT}, "runs": [\n{entries}\n]}}\n'})


def planned_runs(folder: Path) -> list[PlannedRun]:
    """Return the entries of the folder's comparison.json."""
    path = folder / folders.PLAN_FILE
    try:
        runs = [PlannedRun(**entry) for entry in json.loads(path.read_bytes())["runs"]]
        for run in runs:
            RunRecord.from_json(run.description)
            if not all(isinstance(text, str) for text in (run.problem, run.algo, run.path)):
                raise ValueError
    except (ValueError, LookupError, TypeError, RecursionError):
        raise InputError(f"{path} is damaged. Delete it, or repeat the comparison's command.") from None
    return runs


def ended_run(folder: Path, planned: PlannedRun) -> LabelledRun | None:
    """Return a planned run if it has ended or was refused, or else None."""
    record = folders.read_run(folder / planned.path, planned.description)
    if planned.refusal is not None and not (record and record.is_finished):
        refused = RunRecord.without_result(planned.description, "refused", planned.refusal)
        return LabelledRun(refused, planned.problem, planned.algo)
    if record is None:
        return None
    # The plan's description is of this release, and so also has what an earlier one did not store.
    metrics = {name: record.metrics[name] for name in planned.metrics if name in record.metrics}
    record = replace(record, description=planned.description, metrics=metrics)
    return LabelledRun(record, planned.problem, planned.algo, planned.path, folder / planned.path / "trace.csv")


def write_summary(folder: Path) -> tuple[list[dict[str, Any]], str | None]:
    """Write summary.csv from the comparison's run folders. Return its rows, and why it is out of date if it is."""
    runs = [ended_run(folder, planned) for planned in planned_runs(folder)]
    frame = frame_of(filter(None, runs))
    columns = SUMMARY_COLUMNS | {column: float for name in metric_names(frame) for column in metric_columns(name)}
    rows = [_summary_row(row, columns) for row in frame.to_dict("records")]
    text = csv_text([columns, *(row.values() for row in rows)], line_end="\r\n")
    content = text.encode(errors="replace")
    try:
        folders.write_own_files(folder, {folders.SUMMARY_FILE: content}, obsolete=[folders.SPARE_SUMMARY_FILE])
    except PermissionError:  # Windows refuses while a spreadsheet has the file open.
        folders.write_own_files(folder, {folders.SPARE_SUMMARY_FILE: content})
        return rows, (
            f"{folder / folders.SUMMARY_FILE} cannot be replaced; is it open in another program? The runs are stored, "
            f"and their rows are in {folders.SPARE_SUMMARY_FILE}. Close it and repeat the command, for the summary "
            "and the report."
        )
    return rows, None


def _summary_row(row: dict[Any, Any], columns: dict[str, type]) -> dict[str, Any]:
    """A row of the frame as JSON values, with None for what is not known."""
    cells = row | row["machine"] | {"actions": row["actions_per_agent"], "observations": row["observations_per_agent"]}
    summary: dict[str, Any] = {}
    for column, kind in columns.items():
        cell = cells[column]
        is_unknown = cell == "" or (isinstance(cell, float) and math.isnan(cell))
        summary[column] = None if is_unknown else kind(cell)
    return summary | {"path": row["path"]}


def frame_of(runs: Iterable[LabelledRun]) -> "pd.DataFrame":
    """Return the table of these runs, with a row for each in their order.

    Parameters
    ----------
    runs : iterable of LabelledRun
        Labels that several models or experiments share are made distinct, so that only seeds can be pooled.

    Returns
    -------
    pandas.DataFrame
        Text that is not known is "", and such a number is NaN. The columns are:

        - the labels `problem` and `algo`, and as text `gamma`, `horizon`, `epsilon`, `nodes` and `seed`;
        - `experiment`, a number that is equal only for seeds of one experiment;
        - `status`, `error`, `path`, `J`, `J_error`, `iterations`, `time_s` and `sweeps`, as in summary.csv;
        - `upper_bound` and `gap`, or `refuted_bound`, and `gap_to_best` and `gap_to_bound`;
        - the fields of `best_known.Standing`;
        - the flags `has_value`, `out_of_memory`, `anytime` and `em`;
        - the problem's `model_hash` and `reward_scale`, and as text its sizes, which `own_states` and so on give in the
          user's terms;
        - the `policy_nodes` as text, and the `metric_columns`;
        - `settings` and `machine`, which are dicts of text, and the settings that the algorithm `ignores`;
        - `trace_source`, which is a Trace, a file or None.
    """
    import pandas as pd  # It is slow to import, and a comparison needs it only at its end.

    labelled = [_with_default_labels(run) for run in runs]
    labelled = _with_repeats_apart(_with_experiments_apart(_with_models_apart(labelled)))
    experiments: dict[tuple[str, ...], int] = {}
    rows = []
    for run, standing in zip(labelled, standings(labelled), strict=True):
        experiment = experiments.setdefault(_cell_of(run), len(experiments))
        rows.append(_row(run, standing) | {"experiment": experiment})
    return pd.DataFrame(rows)


def metric_columns(name: str) -> tuple[str, str]:
    """Return the columns of a metric's value and of its standard error."""
    return f"metric:{name}", f"metric_error:{name}"


def metric_names(frame: "pd.DataFrame") -> list[str]:
    """Return the metrics that some run of a frame has."""
    return [column.removeprefix("metric:") for column in frame if str(column).startswith("metric:")]


def refutations(frame: "pd.DataFrame") -> list[str]:
    """Return a sentence for each bound that has been shown to be false."""
    return list(dict.fromkeys(filter(None, [*frame.refutation, *frame.record_refutation])))


def _row(run: LabelledRun, standing: Standing) -> dict[str, Any]:
    record = run.record
    J = as_number(record.J)
    bound = math.nan if standing.refutation else record.upper_bound
    error = _text(record.error)
    # Release 0.1.0 wrote neither key. Its one anytime algorithm was the one with a bound.
    is_early_solve = "parameters" not in record.description and not math.isnan(record.upper_bound)
    machine = {name: record.machine.get(name) for name in _MACHINE_FACTS} | record.versions
    settings = {name: value for name, value in record.settings.items() if name != "parameters"} | _parameters(record)
    own_sizes = record.problem.get("own_sizes")
    sizes = own_sizes if isinstance(own_sizes, dict) else record.problem
    return {
        "problem": run.problem,
        "algo": run.algo,
        **{name: _setting(run, name) for name in (*_CASE_SETTINGS, "seed")},
        "status": record.status,
        "error": error,
        "path": run.path,
        "J": J,
        "J_error": as_number(record.J_error),
        "iterations": as_number(record.iterations),
        "time_s": as_number(record.time_s),
        "sweeps": as_number(record.sweeps),
        "upper_bound": bound,
        "gap": shortfall(J, bound),
        "refuted_bound": record.upper_bound if standing.refutation else math.nan,
        "gap_to_best": shortfall(J, standing.best_J),
        "gap_to_bound": shortfall(J, standing.best_bound),
        **standing._asdict(),
        "has_value": record.status != "failed" and math.isfinite(J),
        "out_of_memory": record.status == "memory limit" or (record.status == "failed" and "MemoryError" in error),
        "anytime": record.description.get("anytime", is_early_solve) is True,
        "em": _is_em(run),
        "ignores": _ignored_settings(record),
        "policy_nodes": _policy_nodes(run),
        **_metric_cells(record),
        "model_hash": _text(record.problem.get("hash")),
        "reward_scale": as_number(record.problem.get("reward_scale")),
        **{name: _counts(record.problem.get(name)) for name in ("states", "actions", "observations")},
        **{f"own_{name}": _counts(sizes.get(name)) for name in ("states", "actions", "observations")},
        "actions_per_agent": _text(record.problem.get("actions")),
        "observations_per_agent": _text(record.problem.get("observations")),
        "settings": {name: _text(value) for name, value in settings.items()},
        "machine": {name: _text(value) for name, value in machine.items()},
        "trace_source": run.trace_file if record.trace is None else record.trace,
    }


def _is_em(run: LabelledRun) -> bool:
    """Releases up to 0.3 did not store this. A user's algorithm then counts as EM unless it made no sweeps."""
    record = run.record
    algo = _text(record.settings.get("algo")) or run.algo.partition(" ")[0]
    if "em" in record.description:
        return record.description["em"] is True
    if algo in BUILT_IN:
        return is_built_in_em(algo)
    return as_number(record.sweeps) != 0 and "episodes" not in record.details


def _ignored_settings(record: RunRecord) -> tuple[str, ...]:
    stored = record.description.get("ignores")
    if isinstance(stored, list):
        return tuple(map(str, stored))
    return built_in_traits(_text(record.settings.get("algo"))).ignores


def _policy_nodes(run: LabelledRun) -> str:
    """Releases up to 0.3 stored the nodes only in policy.json."""
    nodes = run.record.policy.nodes if run.record.policy else run.record.policy_nodes
    if not nodes and run.trace_file:
        with suppress(OSError, ValueError, LookupError, TypeError, RecursionError):
            agents = json.loads(run.trace_file.with_name("policy.json").read_bytes())["agents"]
            nodes = [len(agent["action"]) for agent in agents]
    return _counts(nodes or None)


def _metric_cells(record: RunRecord) -> dict[str, float]:
    cells = {}
    for name, measured in record.metrics.items():
        for column, key in zip(metric_columns(name), ("value", "error"), strict=True):
            cells[column] = as_number(measured.get(key) if isinstance(measured, dict) else None)
    return cells


def _with_default_labels(run: LabelledRun) -> LabelledRun:
    """An algorithm is named with the parameters that are not at their defaults."""
    settings = run.record.settings
    given = settings.get("parameters")
    changed = {name: _text(value) or "none" for name, value in given.items()} if isinstance(given, dict) else {}
    problem = run.problem or _text(run.record.problem.get("name"))
    algo = run.algo or with_values(_text(settings.get("algo")), changed)
    return run._replace(problem=unicodedata.normalize("NFC", problem), algo=unicodedata.normalize("NFC", algo))


def _with_models_apart(runs: list[LabelledRun]) -> list[LabelledRun]:
    """Add the hash to a problem's name if several models have that name."""
    digests = [_text(run.record.problem.get("hash")) for run in runs]
    models = {(run.problem, digest) for run, digest in zip(runs, digests, strict=True) if digest}
    models_named = Counter(name for name, _ in models)
    return [
        run._replace(problem=f"{run.problem} ({digest[:_LABEL_DIGITS]})") if models_named[run.problem] > 1 else run
        for run, digest in zip(runs, digests, strict=True)
    ]


def _with_experiments_apart(runs: list[LabelledRun]) -> list[LabelledRun]:
    """Add to the algorithm's label whatever differs among runs that would otherwise be pooled."""
    conditions = [_conditions(run.record) for run in runs]
    distinct = list(runs)
    for indices in by_key(range(len(runs)), lambda index: _cell_of(runs[index])).values():
        values: dict[str, set[str]] = {}
        for index in indices:
            for name, value in conditions[index].items():
                values.setdefault(name, set()).add(value)
        for index in indices:
            differing = {name: value for name, value in conditions[index].items() if len(values[name]) > 1}
            distinct[index] = runs[index]._replace(algo=with_values(runs[index].algo, differing))
    return distinct


def _with_repeats_apart(runs: list[LabelledRun]) -> list[LabelledRun]:
    """Number the repeats of a seed."""
    seen: Counter[tuple[str, ...]] = Counter()
    distinct = []
    for run in runs:
        key = (*_cell_of(run), _setting(run, "seed"))
        seen[key] += 1
        distinct.append(run._replace(algo=f"{run.algo} ({seen[key]})") if seen[key] > 1 else run)
    return distinct


def _cell_of(run: LabelledRun) -> tuple[str, ...]:
    """What the runs of one cell of a table share."""
    return run.problem, run.algo, *(_setting(run, name) for name in _CASE_SETTINGS)


def _conditions(record: RunRecord) -> dict[str, str]:
    """All else that decides a run's results, as far as its record tells."""
    conditions = {name: value for name, value in record.settings.items() if name not in _NEUTRAL_SETTINGS}
    conditions |= _parameters(record)
    inputs = record.description.get("inputs", {})
    hashes = {label: inputs[key] for key, label in _HASHED_INPUTS.items() if key in inputs}
    if isinstance(inputs.get("files"), dict):  # the data files that a user's code read
        hashes |= inputs["files"]
    conditions |= {name: _text(digest)[:_LABEL_DIGITS] for name, digest in hashes.items()}
    return {name: _text(value) or "none" for name, value in conditions.items()}


def _parameters(record: RunRecord) -> dict[str, Any]:
    parameters = record.description.get("parameters")
    return parameters if isinstance(parameters, dict) else {}


def _setting(run: LabelledRun, name: str) -> str:
    value = run.record.settings.get(name)
    return _counts(value) if name == "nodes" else _text(value)


def _counts(per_agent: Any) -> str:
    """One count if all agents have the same."""
    counts = _text(per_agent).split(",")
    return counts[0] if len(set(counts)) == 1 else ",".join(counts)


def _text(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ",".join(map(str, value))
    if isinstance(value, float):
        return "" if math.isnan(value) else repr(value).removesuffix(".0")
    return "" if value is None else str(value)

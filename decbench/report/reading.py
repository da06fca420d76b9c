"""Finds the runs of a result folder, and reads them into the frame.

A comparison's runs are those that its comparison.json lists. Its summary.csv is read only if it may say something
else: if a user has edited it, or if the folder is from a release that wrote no comparison.json.
"""

import json
import logging
import math
import os
from dataclasses import replace
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np
import pandas as pd

from decbench.experiments import folders
from decbench.experiments.frame import ended_run, frame_of, planned_runs, refutations
from decbench.experiments.run_record import LabelledRun, RunRecord, Trace, as_number
from decbench.report.sheets import Sheet
from decbench.util import limits
from decbench.util.cells import restore
from decbench.util.errors import InputError, suggest
from decbench.util.text import read_text

_MAX_DEPTH = 4  # of a run's folder below the one that is read
_REQUIRED = ("problem", "algo", "gamma", "epsilon", "nodes", "seed", "J", "iterations", "time_s", "status", "path")
_TEXT_COLUMNS = ("problem", "algo", "seed", "status", "path", "error", "host", "threads", "concurrent")
_COUNT_COLUMNS = ("nodes", "states", "actions", "observations")
_WHOLE_COLUMNS = ("iterations", "horizon")
_REAL_COLUMNS = ("gamma", "epsilon", "J", "time_s", "upper_bound", "refuted_bound", "J_error")
_SPREADSHEET_ROUNDING = 1e-7  # the relative change of a number that a spreadsheet saves with fewer digits

log = logging.getLogger("decbench")


def read_frame(folder: Path) -> pd.DataFrame:
    """Return the frame of a comparison's folder, of a run's folder, or of a folder with runs below it."""
    if not folder.is_dir():
        if folder.exists():
            raise InputError(f"{folder} is a file. Give the result folder, such as {folder.parent}.")
        siblings = (str(path) for path in folder.parent.glob("*") if path.is_dir())
        raise InputError(f"There is no folder {folder}.{suggest(str(folder), siblings)}")
    runs = _read_runs(folder)
    if not runs:
        raise InputError(f"{folder} holds no runs. Give a folder written by `decbench compare`, `run` or `solve`.")
    frame = frame_of(runs)
    for refutation in refutations(frame):
        log.warning(refutation)
    return frame


def trace_of(source: Trace | Path | None) -> Trace | None:
    """Return the trace of a row's `trace_source`: the rows that have a value, in order. None if there are none."""
    if not isinstance(source, Path):
        return source
    if not os.path.isfile(source):
        return None
    sheet = Sheet(source, ("iteration", "time_s", "J"), as_text=False)
    columns = {name: sheet.numbers(name, whole=name in ("iteration", "sweeps")) for name in Trace._fields}
    usable = np.flatnonzero(np.isfinite([columns["iteration"], columns["time_s"], columns["J"]]).all(axis=0))
    if not usable.size:
        return None
    order = usable[np.argsort(columns["iteration"][usable], kind="stable")]
    iteration, time_s, J, sweeps, bound, error = (column[order] for column in columns.values())
    return Trace(
        iteration,
        time_s,
        J,
        np.nan_to_num(sweeps),
        upper_bound=None if np.isnan(bound).all() else bound,
        J_error=None if np.isnan(error).all() else np.nan_to_num(error),
    )


def _read_runs(folder: Path) -> list[LabelledRun]:
    if folders.holds_plan(folder):
        return _comparison_runs(folder)
    if (folder / folders.SUMMARY_FILE).is_file() and not os.path.isfile(folder / "run.json"):
        return _listed_runs(folder, {f"runs/{path.parent.name}" for path in folder.glob("runs/*/run.json")})
    return [_found_run(folder, path) for path in _run_folders(folder, _MAX_DEPTH)]


def _comparison_runs(folder: Path) -> list[LabelledRun]:
    planned = planned_runs(folder)
    for entry in planned:
        _check_inside(folder, entry.path, str(folder / folders.PLAN_FILE))
    ended = [ended_run(folder, entry) for entry in planned]
    runs = [run for run in ended if run]
    stored_paths = {run.path for run in runs if run.path}

    has_summary = (folder / folders.SUMMARY_FILE).is_file()
    if has_summary and not folders.is_as_written(folder, folders.SUMMARY_FILE):
        return _listed_runs(folder, stored_paths)
    if has_summary and len(runs) < len(planned):
        # The summary stands in for a run.json that was deleted or damaged after the run had ended.
        listed = {run.path: run for run in _listed_runs(folder, set()) if run.path}
        runs = list(filter(None, (run or listed.get(entry.path) for run, entry in zip(ended, planned, strict=True))))
    if runs and len(runs) < len(planned):
        log.warning(
            f"{len(planned) - len(runs)} of the {len(planned)} runs in {folder} have not ended, and are "
            "left out. Repeat the comparison's command to do them."
        )
    return runs


def _listed_runs(folder: Path, stored_paths: set[str]) -> list[LabelledRun]:
    """The runs of summary.csv. A note says if it leaves out some of the folders that hold a run."""
    sheet = Sheet(folder / folders.SUMMARY_FILE, _REQUIRED, as_text=True)
    runs = []
    for line, row in zip(sheet.cells.index, _summary_rows(sheet), strict=True):
        if "algo" not in row:
            log.warning(f"{sheet.path}, line {line}, names no algorithm and is skipped.")
            continue
        path = row.get("path", "").replace("\\", "/")
        _check_inside(folder, path, f"{sheet.path}, line {line}")
        stored = _read_record(folder / path / "run.json") if path else RunRecord({}, "")
        trace_file = folder / path / "trace.csv" if path else None
        runs.append(LabelledRun(_overridden(stored, row), row.get("problem", ""), row["algo"], path, trace_file))
    unlisted = stored_paths - {run.path for run in runs}
    if unlisted:
        log.warning(
            f"{sheet.path} does not list {len(unlisted)} of the folder's runs, such as {min(unlisted)}, so they are "
            "left out. To include them, delete that file, or repeat the comparison's command."
        )
    return runs


def _summary_rows(sheet: Sheet) -> list[dict[str, Any]]:
    """The cells of each row that are not empty."""
    columns: dict[str, list[Any]] = {name: list(map(restore, sheet.texts(name))) for name in _TEXT_COLUMNS}
    for name in _COUNT_COLUMNS:
        # A spreadsheet may have turned "2,3" into 2.3.
        columns[name] = [cell.removesuffix(".0").replace(".", ",").replace(" ", "") for cell in sheet.texts(name)]
    for name in (*_WHOLE_COLUMNS, *_REAL_COLUMNS):
        numbers = sheet.numbers(name, whole=name in _WHOLE_COLUMNS).tolist()
        columns[name] = ["" if math.isnan(number) else number for number in numbers]
    rows = zip(*columns.values(), strict=True)
    return [{name: cell for name, cell in zip(columns, row, strict=True) if cell != ""} for row in rows]


def _overridden(record: RunRecord, row: dict[str, Any]) -> RunRecord:
    """A run's record with what its row in summary.csv says. Where they differ by more than rounding, the row counts."""

    def cells(*names: str) -> dict[str, Any]:
        return {name: row[name] for name in names if name in row}

    def number(listed: float, stored: float | None) -> float:
        is_rounded = math.isclose(listed, as_number(stored), rel_tol=_SPREADSHEET_ROUNDING)
        return as_number(stored) if is_rounded else listed

    description = record.description | {
        "problem": record.problem | cells("states", "actions", "observations"),
        "settings": record.settings | cells("gamma", "horizon", "epsilon", "nodes", "seed"),
    }
    bound = row.get("upper_bound", row.get("refuted_bound", record.upper_bound))
    return replace(
        record,
        description=description,
        status=row.get("status", "").lower(),
        J=number(row.get("J", math.nan), record.J),
        details=record.details | {"upper_bound": number(bound, record.upper_bound)},
        machine=record.machine | cells("host", "threads", "concurrent"),
        **cells("error", "J_error", "iterations", "time_s"),
    )


def _check_inside(folder: Path, path: str, where: str) -> None:
    def is_inside(name: str) -> bool:
        return Path(os.path.realpath(folder / path / name)).is_relative_to(os.path.realpath(folder))

    if PureWindowsPath(path).anchor or "\0" in path or not (is_inside("trace.csv") and is_inside("run.json")):
        raise InputError(f"{where}: the path {path!r:.80} leads outside the folder.")


def _is_run(folder: Path) -> bool:
    return os.path.isfile(folder / "trace.csv") or os.path.isfile(folder / "run.json")


def _run_folders(folder: Path, depth: int) -> list[Path]:
    if _is_run(folder):
        return [folder]
    if depth == 0:
        return []
    below = sorted(path for path in folder.glob("[!.]*") if os.path.isdir(path))
    return [run for path in below for run in _run_folders(path, depth - 1)]


def _found_run(folder: Path, path: Path) -> LabelledRun:
    """A run that no comparison lists. If its record lacks them, its folder and its trace give its names and totals."""
    record = _read_record(path / "run.json")
    trace = trace_of(path / "trace.csv") if record.J is None else None
    if trace:
        record = replace(record, J=trace.J[-1], iterations=trace.iteration[-1], time_s=trace.time_s[-1])
    return LabelledRun(
        record,
        problem="" if record.problem.get("name") else folder.resolve().name,
        algo="" if record.settings.get("algo") else path.resolve().name,
        path=path.relative_to(folder).as_posix(),
        trace_file=path / "trace.csv",
    )


def _read_record(path: Path) -> RunRecord:
    """The record in a run.json, or an empty one."""
    if os.path.isfile(path):
        try:
            return RunRecord.from_json(json.loads(read_text(path, limits.MEMORY)))
        except (ValueError, RecursionError):
            log.warning(f"{path} is damaged, so the report goes without its details.")
    return RunRecord({}, "")

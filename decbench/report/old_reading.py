"""OBSOLETE: use reading.read_frame."""

import json
import logging
import os
from pathlib import Path, PureWindowsPath
from typing import Any

from decbench.report.runs import SECTIONS, SIZES, Run, Trace, as_trace, label_of, run_of
from decbench.report.sheets import Sheet
from decbench.util import limits
from decbench.util.cells import restore
from decbench.util.errors import InputError, suggest
from decbench.util.text import read_text

log = logging.getLogger("decbench")

_DEEPEST_RUN = 4
_REQUIRED = ("problem", "algo", "gamma", "epsilon", "nodes", "seed", "J", "iterations", "time_s", "status", "path")


def read_runs(folder: Path) -> list[Run]:
    """Return the runs in summary.csv, else the folder's own run, else those in the folders below it."""
    if not folder.is_dir():
        if folder.exists():
            raise InputError(f"{folder} is a file. Give the result folder, such as {folder.parent}.")
        siblings = (str(path) for path in folder.parent.glob("*") if path.is_dir())
        raise InputError(f"There is no folder {folder}.{suggest(str(folder), siblings)}")
    if (folder / "summary.csv").is_file():
        runs = _listed_runs(folder)
    else:
        runs = [_unlisted_run(folder, path) for path in _run_folders(folder, _DEEPEST_RUN)]
    if not runs:
        raise InputError(f"{folder} holds no runs. Give a folder written by `decbench compare`, `run` or `solve`.")
    return runs


def read_trace(path: Path) -> Trace | None:
    """Return the rows that have a value, in the order of their iterations, or None if there are none."""
    sheet = Sheet(path, ("iteration", "time_s", "J"), as_text=False)
    return as_trace([sheet.numbers(name, whole=name in ("iteration", "sweeps")) for name in Trace._fields])


def _listed_runs(folder: Path) -> list[Run]:
    sheet = Sheet(folder / "summary.csv", _REQUIRED, as_text=True)
    words = ("problem", "algo", "nodes", "seed", "status", "path", "error", "host", "threads", "concurrent", *SIZES)
    columns: dict[str, Any] = {name: map(restore, sheet.texts(name)) for name in words}
    for name in ("gamma", "epsilon", "J", "iterations", "time_s", "horizon", "upper_bound", "refuted_bound", "J_error"):
        columns[name] = sheet.numbers(name, whole=name in ("iterations", "horizon")).tolist()
    runs = []
    for line, *cells in zip(sheet.cells.index, *columns.values(), strict=True):
        row = dict(zip(columns, cells, strict=True))
        if not row["algo"]:
            log.warning(f"{sheet.path}, line {line}, names no algorithm and is skipped.")
            continue
        path = row["path"].replace("\\", "/")
        trace_file = folder / path / "trace.csv"
        if PureWindowsPath(path).anchor or "\0" in path or not _is_inside(trace_file, folder):
            raise InputError(f"{sheet.path}, line {line}: the path {path!r:.80} leads outside the folder.")
        record_file = trace_file.with_name("run.json")
        record = _read_record(record_file) if path and _is_inside(record_file, folder) else {}
        runs.append(run_of(row, record, trace_file if path else None))
    return runs


def _is_inside(path: Path, folder: Path) -> bool:
    return Path(os.path.realpath(path)).is_relative_to(os.path.realpath(folder))


def _run_folders(folder: Path, depth: int) -> list[Path]:
    if os.path.isfile(folder / "trace.csv") or os.path.isfile(folder / "run.json"):
        return [folder]
    below = sorted(path for path in folder.glob("[!.]*") if os.path.isdir(path)) if depth else []
    return [run for path in below for run in _run_folders(path, depth - 1)]


def _unlisted_run(folder: Path, path: Path) -> Run:
    """Read a run that no summary.csv describes."""
    record = _read_record(path / "run.json")
    trace_file = path / "trace.csv"
    row = {
        "problem": record.get("problem", {}).get("name") or folder.resolve().name,
        "algo": label_of(record.get("settings", {})) or path.resolve().name,
        "path": path.relative_to(folder).as_posix(),
        "status": record.get("status"),
    }
    if trace_file.is_file() and (trace := read_trace(trace_file)):
        row |= {"J": trace.J[-1], "iterations": trace.iteration[-1], "time_s": trace.time_s[-1]}
    return run_of(row, record, trace_file)


def _read_record(path: Path) -> dict[str, Any]:
    if not os.path.isfile(path):
        return {}
    try:
        record = json.loads(read_text(path, limits.MEMORY))
    except (ValueError, RecursionError):
        record = None
    if isinstance(record, dict) and all(isinstance(record.get(section, {}), dict) for section in SECTIONS):
        return record
    log.warning(f"{path} is damaged, so the report goes without its details.")
    return {}

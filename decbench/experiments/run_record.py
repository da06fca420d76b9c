"""`RunRecord`: all that is known of one run. Its folder stores it, and every table and figure comes from it."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydantic_core import to_json

from decbench.algorithms.settings import Settings
from decbench.experiments import provenance
from decbench.policy.policy import Policy

FORMAT = 1
FINISHED = ("converged", "iteration limit", "time limit", "memory limit")

# The part of run.json that is known before the run: its format, problem, settings, parameters and inputs.
Description = dict[str, Any]

# The other keys of run.json, in their order there.
_RESULT_KEYS = ("versions", "status", "error", "J", "J_error", "iterations", "time_s", "sweeps", "details", "machine")
# These follow them, where they apply.
_OPTIONAL_KEYS = ("policy_nodes", "metrics")
# Every identity holds these settings. Any other counts only away from its default, so adding one renames no run.
_FIRST_SETTINGS = (
    "algo",
    "gamma",
    "epsilon",
    "nodes",
    "seed",
    "iterations",
    "tol",
    "time_limit",
    "init",
    "record_every",
    "threads",
    "kumar_ratio",
    "max_nodes",
)
_DEFAULT_SETTINGS = dict(Settings())
# The first release put its number into every name. Later ones keep that, so that its runs are still found.
_FIRST_RELEASE = {"the version of decbench": "0.1.0"}


class Trace(NamedTuple):
    """A run's recorded rows, as one array per column. The last two are None where they do not apply."""

    iteration: np.ndarray
    time_s: np.ndarray
    J: np.ndarray
    sweeps: np.ndarray
    upper_bound: np.ndarray | None = None
    J_error: np.ndarray | None = None

    def columns(self) -> dict[str, np.ndarray]:
        """Return the columns that apply, in the order of trace.csv."""
        names = ("iteration", "time_s", "J", "sweeps", "J_error", "upper_bound")
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def as_csv(self) -> str:
        """Return the text of trace.csv, in which every number reads back exactly."""
        columns = self.columns()
        # The JSON writer formats numbers several times faster than Python, and a trace may have millions of rows.
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        lines = to_json(rows).decode().removeprefix("[[").removesuffix("]]").replace("],[", "\n")
        return f"{','.join(columns)}\n{lines}\n"


@dataclass(frozen=True, eq=False)
class RunRecord:
    """The content of a run's folder. The fields are the keys of run.json, which docs/results.md explains.

    `trace` and `policy` are None for a run that left none, and in a record that was read from run.json.
    """

    description: Description
    status: str
    error: str | None = None
    J: float | None = None
    J_error: float | None = None
    iterations: int | None = None
    time_s: float | None = None
    sweeps: int | None = None
    details: dict[str, Any] = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=dict)
    machine: dict[str, Any] = field(default_factory=dict)
    files: dict[str, str] = field(default_factory=dict)
    policy_nodes: list[int] = field(default_factory=list)
    metrics: dict[str, dict[str, float]] = field(default_factory=dict)
    trace: Trace | None = None
    policy: Policy | None = None

    @classmethod
    def made_here(cls, description: Description, status: str, **results: Any) -> "RunRecord":
        """Return the record of a run that this process did, with its machine and its versions."""
        threads = description.get("settings", {}).get("threads")
        machine = {**provenance.machine(), "threads": threads, "concurrent": 1}
        return cls(description, status, versions=provenance.versions(), machine=machine, **results)

    @classmethod
    def without_result(cls, description: Description, status: str, error: str | None = None) -> "RunRecord":
        """Return the record of a run that left no trace."""
        return cls.made_here(description, status, error=error, iterations=0, time_s=0.0, sweeps=0)

    @classmethod
    def from_json(cls, content: Any) -> "RunRecord":
        """Return the record that a run.json holds. Any key may be missing, but ValueError means a wrong structure."""
        if not isinstance(content, dict):
            raise ValueError("A run's record is a JSON object.")
        for section in ("problem", "settings", "inputs", "versions", "machine", "details", "files", "metrics"):
            if not isinstance(content.get(section, {}), dict):
                raise ValueError(f"'{section}' must be a JSON object.")
        results = {key: value for key, value in content.items() if key in (*_RESULT_KEYS, "files", *_OPTIONAL_KEYS)}
        description = {key: value for key, value in content.items() if key not in results}
        results["status"] = str(results.get("status") or "").lower()
        return cls(description, **results)

    def as_json(self) -> dict[str, Any]:
        """Return the content of run.json."""
        record = self.shareable()
        results = {key: getattr(record, key) for key in (*_RESULT_KEYS, "files")}
        if self.J_error is None:
            del results["J_error"]
        return self.description | results | {key: getattr(self, key) for key in _OPTIONAL_KEYS if getattr(self, key)}

    def shareable(self) -> "RunRecord":
        """Return the record without the solver's own objects and without this machine's paths."""
        results = {key: getattr(self, key) for key in ("error", "J", "J_error", "iterations", "sweeps", "details")}
        return replace(self, **provenance.shareable(results))

    @property
    def problem(self) -> dict[str, Any]:
        """The problem's name, hash and sizes."""
        return self.description.get("problem", {})

    @property
    def settings(self) -> dict[str, Any]:
        """The resolved settings."""
        return self.description.get("settings", {})

    @property
    def is_finished(self) -> bool:
        """Whether the run reached one of its own limits, so that there is no reason to repeat it."""
        return self.status in FINISHED

    @property
    def upper_bound(self) -> float:
        """The bound that the algorithm claimed, or NaN."""
        return as_number(self.details.get("upper_bound"))


class LabelledRun(NamedTuple):
    """A run as a table shows it. Without labels, it is shown under its problem's and its algorithm's own names.

    `path` is the run's folder relative to the table's, and `trace_file` is given if the record holds no trace.
    """

    record: RunRecord
    problem: str = ""
    algo: str = ""
    path: str = ""
    trace_file: Path | None = None


def identity(description: Mapping[str, Any]) -> dict[str, Any]:
    """Return everything that decides a run's results, flat, and named for a message."""
    settings = {
        key: value
        for key, value in dict(description["settings"]).items()
        if key in _FIRST_SETTINGS or value != _DEFAULT_SETTINGS.get(key)
    }
    return {
        "the model": description["problem"]["hash"],
        **settings,
        "the solver's source": description["inputs"]["solver"],
        "the start policy": description["inputs"]["init"],
        **_FIRST_RELEASE,
    }


def sha256(content: str | bytes) -> str:
    """Return the hash by which a record names a file's content."""
    return hashlib.sha256(content.encode() if isinstance(content, str) else content).hexdigest()


def as_number(value: object) -> float:
    """Return a finite number as it is, and NaN for anything else."""
    return float(value) if isinstance(value, int | float) and abs(value) < 1e308 else math.nan

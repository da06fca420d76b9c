"""Result folders written by hand, so that every number in them is known."""

import csv
import json
from dataclasses import dataclass, field
from hashlib import sha256

from decbench.util.cells import protect

COLUMNS = "problem,algo,gamma,epsilon,nodes,seed,J,iterations,time_s,status,path".split(",")  # noqa: SIM905
DETAIL = ["states", "actions", "observations", "host", "concurrent", "threads", "error"]
ADDED = ["horizon", "upper_bound", "J_error"]
HOSTILE = ["=cmd <i>$x_$", '_a "b" {c} \\N \\', "../up & <script>alert(1)</script>", "[x] *y* |50%| #~^`'"]


@dataclass
class Fake:
    """A run whose k-th iteration has the value J[k] and ends at k * pace seconds."""

    algo: str = "em"
    J: tuple = (0, 50, 90, 96, 100)
    pace: float = 1.0
    seed: int = 0
    problem: str = "broadcast"
    gamma: float = 0.99
    epsilon: float = 0.1
    nodes: str = "2"
    status: str = "iteration limit"
    every: int = 1
    sweeps: int = 7
    states: int = 4
    actions: str = "2,2"
    observations: str = "2,3"
    host: str = "alpha"
    cpu: str = "Chip 1"
    concurrent: int = 1
    threads: int = 1
    error: str = ""
    horizon: int | None = None
    anytime: bool = False
    bounds: tuple = ()
    J_error: float | None = None
    digest: str = ""
    reward_scale: float | None = None
    record: dict = field(default_factory=dict)

    def write(self, folder):
        folder.mkdir(parents=True, exist_ok=True)
        rows = [f"{k * self.every},{k * self.pace},{J},{self.sweeps if k else 0}" for k, J in enumerate(self.J)]
        lines = ["iteration,time_s,J,sweeps", *rows]
        errors = [self.J_error] * len(rows) if self.J_error else []
        for name, cells in (("upper_bound", self.bounds), ("J_error", errors)):
            if cells:
                lines = [f"{line},{cell}" for line, cell in zip(lines, [name, *cells], strict=True)]
        if rows:
            (folder / "trace.csv").write_text("\n".join([*lines, ""]))
        record = {
            "format": 1,
            "problem": {
                "name": self.problem,
                "hash": self.digest or sha256(self.problem.encode()).hexdigest(),
                "reward_scale": self.reward_scale,
                "states": self.states,
                "actions": [2, 2],
                "observations": [2, 3],
            },
            "settings": {name: getattr(self, name) for name in ("algo", "gamma", "epsilon", "seed")}
            | {"nodes": [2], "tol": 0.25},
            "status": self.status,
            "error": self.error or None,
            "versions": {"decbench": "0.1.0"},
            "machine": {name: getattr(self, name) for name in ("host", "cpu", "threads", "concurrent")},
        }
        (folder / "run.json").write_text(json.dumps(record | ({"anytime": True} if self.anytime else {}) | self.record))


def write_folder(folder, runs, columns=(*COLUMNS, *DETAIL, *ADDED)):
    """A folder as `compare` writes it."""
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "summary.csv").open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, columns, extrasaction="ignore", lineterminator="\n")
        writer.writeheader()
        for index, run in enumerate(runs):
            run.write(folder / f"runs/{index}")
            last = max(len(run.J) - 1, 0)
            totals = {"J": run.J[-1] if len(run.J) else "", "iterations": last * run.every, "time_s": last * run.pace}
            row = vars(run) | totals | {"path": f"runs/{index}", "upper_bound": run.bounds[-1] if run.bounds else None}
            writer.writerow({key: protect(cell) if isinstance(cell, str) else cell for key, cell in row.items()})
    return folder

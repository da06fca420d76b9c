"""`decbench solve` on one core with default settings, against the targets in benchmarks/targets.py.

    python -m benchmarks.records [TABLE...] [--only PROBLEM] [--at-once 2] [--full] [--resume]

A case passes if four of its five seeds meet the target, and no seed gets a second try. A run ends once it has met the
target, and a seed is left out once it can no longer change the verdict. Exits with 1 unless every case passes.

Each run goes into results/records/values.csv as it ends, and the tables of docs/records.md are written from that file.
A better infinite-horizon policy replaces the one beside it, and a better value or bound goes into decbench's records.
"""

import csv
import importlib.util
import math
import multiprocessing
import sys
from collections.abc import Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from pathlib import Path
from typing import NamedTuple

import click

import decbench
from benchmarks.common import markdown_table, peak_mib, replace_table
from benchmarks.shuffling import shuffled
from benchmarks.targets import PUBLIC_MODELS, TABLES, Case
from decbench.algorithms.solve.driver import Solve
from decbench.experiments.records import add_record
from decbench.policy.file import policy_text
from decbench.util.cells import csv_text
from decbench.util.files import write_atomically

_ROOT = Path(__file__).parent.parent
FOLDER = _ROOT / "results" / "records"
PAGE = _ROOT / "docs" / "records.md"
SEEDS = 5
NEEDED = 4
_MAX_POLICY_BYTES = 200_000


class Run(NamedTuple):
    """A row of values.csv. `met_at_s` is the time by which the run had met `target`, and infinite if it never did.

    `J_error` is 0 if J is exact. `peak_mib` is the most memory that the run's process held, or 0 if that is unknown.
    """

    table: str
    problem: str
    horizon: int
    target: str
    seed: int
    time_s: float
    J: float
    upper_bound: float
    proved: bool
    met_at_s: float
    J_error: float = 0.0
    peak_mib: int = 0

    def belongs_to(self, table: str, case: Case) -> bool:
        return (self.table, self.problem, self.horizon) == (table, case.name, case.horizon or 0)


class SolveToTarget(Solve):
    """`solve`, which also ends once it has met a target."""

    class Parameters(Solve.Parameters):
        target_J: float | None = None
        target_bound: float | None = None

    def step(self) -> None:
        super().step()
        self.details["proved"] = self.converged
        if self.parameters.target_J is not None and "gap" in self.details:
            bound = self.details["upper_bound"]
            if bound - self.details["gap"] >= self.parameters.target_J and bound <= self.parameters.target_bound:
                self.converged = True


def measure(table: str, case: Case, seed: int, to_the_end: bool = False) -> tuple[Run, decbench.Result]:
    """Run one seed. It ends at its target, unless it has to go on `to_the_end`."""
    problem = decbench.load(case.problem)
    if case.shuffled:
        problem = shuffled(problem.tensors(), seed)
    target = {} if to_the_end or case.needs_proof else {"target_J": case.J, "target_bound": case.bound}
    result = decbench.run(
        problem,
        algo=SolveToTarget,
        gamma=case.gamma,
        horizon=case.horizon,
        time_limit=case.seconds,
        seed=seed,
        parameters=target,
    )
    if result.status == "interrupted":
        raise KeyboardInterrupt
    if result.error:
        click.echo(f"{case.name} failed: {result.error}", err=True)
    bound = result.details.get("upper_bound", math.inf)
    proved = result.details.get("proved", result.status == "converged")
    J_error = result.J_error or 0.0
    memory = math.ceil(peak_mib())
    met_at = math.inf
    if case.is_met(result.J, bound, proved, J_error) and memory <= case.max_mib:
        rows = () if J_error else result.trace.itertuples()  # An earlier row's estimate is too rough to tell.
        times = [row.time_s for row in rows if case.is_met(row.J, row.upper_bound, proved=False)]
        met_at = min(times, default=result.time_s)
    identity = (table, case.name, case.horizon or 0, case.target, seed)
    return Run(*identity, result.time_s, result.J, bound, proved, met_at, J_error, memory), result


def verdict(runs: list[Run]) -> bool | None:
    """Whether a case with these runs passes, or None if that is still open."""
    met = sum(run.met_at_s < math.inf for run in runs)
    if met >= NEEDED:
        return True
    return False if len(runs) - met > SEEDS - NEEDED else None


def policy_path(case: Case, folder: Path = FOLDER) -> Path:
    return folder / f"{case.name.replace(':', '-').replace('=', '')}.json"


def keep_improvements(run: Run, case: Case, result: decbench.Result) -> None:
    """Keep what improves on the committed records and policies."""
    model = result.problem
    assert model
    if case.name == case.problem and not case.shuffled and not run.J_error:
        gamma = result.settings.gamma or model.discount or 1.0
        add_record(
            model, gamma, result.settings.horizon, run.J, run.upper_bound, f"decbench {decbench.__version__} solve"
        )
    path = policy_path(case)
    if run.table == "infinite" and decbench.evaluate(model, path, gamma=case.gamma) < run.J - 1e-9:
        text = policy_text(result.policy, model)
        if len(text) <= _MAX_POLICY_BYTES:
            write_atomically(path, text)


class Values:
    """The runs in a values.csv. Those that were made for another target than the present one do not count."""

    def __init__(self, path: Path) -> None:
        self._path = path
        rows = csv.DictReader(path.read_text(encoding="utf-8").splitlines() if path.exists() else [])
        self._runs = [_parsed(row) for row in rows if row["table"] in TABLES]

    def of(self, table: str, case: Case) -> list[Run]:
        return sorted(run for run in self._runs if run.belongs_to(table, case) and run.target == case.target)

    def forget(self, table: str, case: Case, keep_current: bool) -> None:
        kept = self.of(table, case) if keep_current else []
        self._runs = [run for run in self._runs if not run.belongs_to(table, case)] + kept

    def add(self, run: Run) -> None:
        self._runs = sorted([*self._runs, run])
        write_atomically(self._path, csv_text([Run._fields, *map(_cells, self._runs)]))


def _cells(run: Run) -> list[object]:
    texts = {"time_s": f"{run.time_s:.2f}", "proved": "yes" if run.proved else "no", "met_at_s": f"{run.met_at_s:.2f}"}
    return list((run._asdict() | texts).values())


def _parsed(row: dict[str, str]) -> Run:
    return Run(
        table=row["table"],
        problem=row["problem"],
        horizon=int(row["horizon"]),
        target=row.get("target", ""),
        seed=int(row["seed"]),
        time_s=float(row["time_s"]),
        J=float(row["J"]),
        upper_bound=float(row["upper_bound"]),
        proved=row["proved"] == "yes",
        met_at_s=float(row["met_at_s"]),
        J_error=float(row.get("J_error", 0)),
        peak_mib=int(row.get("peak_mib", 0)),
    )


def markdown(table: str, values: Values) -> str:
    """The cases that have runs. J and the bound are the first seed's, rounded outwards."""
    lines = [["problem", "H", "seconds", "J", "bound", "MiB", "others", "target", "met"]]
    for case in TABLES[table]:
        runs = values.of(table, case)
        if not runs:
            continue
        first = runs[0]
        J = f"{first.J:.8g}" if first.proved else _rounded(first.J, ROUND_FLOOR)
        if first.J_error:
            J = f"≈ {first.J:.2f} ± {first.J_error:.2f}"
        memory = str(max(run.peak_mib for run in runs)) if case.max_mib < math.inf else ""
        bound = "proved" if first.proved else _rounded(first.upper_bound, ROUND_CEILING)
        times = [run.met_at_s for run in runs if run.met_at_s < math.inf]
        met = f"{len(times)} of {len(runs)} seeds"
        if times:
            met += f", by {max(times):.1f} s"
        if verdict(runs) is False:
            met = f"**missed**: {met}"
        horizon = str(case.horizon or "")
        figures = [f"{first.time_s:.1f}", J, bound, memory]
        lines.append([f"`{case.name}`", horizon, *figures, case.others, case.target, met])
    columns = [column for column in range(len(lines[0])) if any(line[column] for line in lines[1:])]
    header, *rows = ([line[column] for column in columns] for line in lines)
    return markdown_table(header, rows)


def write_tables(values: Values, page: Path) -> None:
    """Replace each table on the page for which all cases have runs."""
    for table, cases in TABLES.items():
        if all(values.of(table, case) for case in cases):
            replace_table(page, table, markdown(table, values))


def _rounded(value: float, direction: str) -> str:
    return f"{Context(7, direction).create_decimal(repr(value)):f}"


def _can_run(table: str, case: Case) -> bool:
    needed = PUBLIC_MODELS if table == "sensing" else case.public_file
    if needed and not needed.exists():
        click.echo(f"Skipped {case.name}: it needs {needed}.", err=True)
        return False
    if case.problem.startswith("openspiel:") and not importlib.util.find_spec("pyspiel"):
        click.echo(f"Skipped {case.name}: it needs the openspiel extra.", err=True)
        return False
    return True


def _missing_runs(cases: list[tuple[str, Case]], values: Values, seeds: int) -> Iterator[tuple[str, Case, int]]:
    """Seed by seed, so that a part of the work covers all the cases."""
    for seed in range(seeds):
        for table, case in cases:
            runs = values.of(table, case)
            if verdict(runs) is None and all(run.seed != seed for run in runs):
                yield table, case, seed


def _results(
    missing: Iterable[tuple[str, Case, int]], at_once: int, full: bool
) -> Iterator[tuple[Case, Run, decbench.Result]]:
    """Do the runs in other processes. The next one is chosen only when there is room for it."""
    running: dict[Future, Case] = {}

    def finish_some() -> Iterator[tuple[Case, Run, decbench.Result]]:
        for future in wait(running, return_when=FIRST_COMPLETED).done:
            run, result = future.result()
            yield running.pop(future), run, result

    with ProcessPoolExecutor(at_once, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for table, case, seed in missing:
            running[pool.submit(measure, table, case, seed, full and seed == 0)] = case
            if len(running) == at_once:
                yield from finish_some()
        while running:
            yield from finish_some()


@click.command(help=__doc__)
@click.argument("tables", nargs=-1, type=click.Choice(list(TABLES)))
@click.option("--only", multiple=True, metavar="PROBLEM", help="Run only the problems whose names begin with this.")
@click.option("--seeds", default=SEEDS, type=click.IntRange(0, SEEDS), help="Stop after this many seeds for now.")
@click.option("--at-once", default=1, type=click.IntRange(1), help="Runs at a time, each on one core.")
@click.option("--full", is_flag=True, help="Let seed 0 use its whole time, for the best figures in the tables.")
@click.option("--resume", is_flag=True, help="Keep the stored runs of these cases, and do only the missing ones.")
@click.option(
    "--out", type=click.Path(path_type=Path), help="Write values.csv to this folder, and change nothing else."
)
def main(
    tables: tuple[str, ...], only: tuple[str, ...], seeds: int, at_once: int, full: bool, resume: bool, out: Path | None
) -> None:
    cases = [
        (table, case)
        for table in tables or TABLES
        for case in TABLES[table]
        if case.name.startswith(only or "") and _can_run(table, case)
    ]
    if not cases:
        raise click.UsageError("There is no such case to run.")
    (out or FOLDER).mkdir(parents=True, exist_ok=True)
    values = Values((out or FOLDER) / "values.csv")
    for table, case in cases:
        values.forget(table, case, keep_current=resume)

    for case, run, result in _results(_missing_runs(cases, values, seeds), at_once, full):
        click.echo(" ".join(map(str, _cells(run))), err=True)
        values.add(run)
        if not out:
            keep_improvements(run, case, result)
            write_tables(values, PAGE)

    for table in dict.fromkeys(table for table, _ in cases):
        click.echo(markdown(table, values))
    verdicts = [verdict(values.of(table, case)) for table, case in cases]
    click.echo(f"{verdicts.count(True)} passed, {verdicts.count(False)} missed, {verdicts.count(None)} still open.")
    sys.exit(0 if all(verdicts) else 1)


if __name__ == "__main__":
    main()

"""Switch off the methods and options of `solve` in turn.

    python -m benchmarks.ablation FAMILY... [--only SWITCH] [--seeds 3]

Each run is added to results/records/ablation-FAMILY.csv as it ends, and a run that is there already is not repeated.
Seed 0 gets the model as it is, and the other seeds get it with shuffled states, actions and observations.
"""

import csv
import statistics
from contextlib import closing, nullcontext
from functools import cache
from importlib import import_module
from pathlib import Path

import click

import decbench
from benchmarks.ablation import Row, Switch
from benchmarks.common import markdown_table, replace_table
from benchmarks.shuffling import shuffled
from decbench.algorithms.solve.driver import Solve
from decbench.model.objective import Objective

FOLDER = Path(__file__).parents[2] / "results" / "records"
PAGE = FOLDER / "ablation.md"
COLUMNS = ["without", "row", "budget", "seed", "work", "J", "upper_bound", "ended"]
NOTHING = "nothing"

Run = dict[str, str]


@cache
def plain_objective(problem: str, gamma: float | None, horizon: int | None) -> Objective:
    return Objective.resolve(decbench.load(problem), gamma, horizon).plain()


def measure(row: Row, seed: int) -> list[object]:
    """Run `solve` repeatably, and return its work, J, bound and why it ended."""
    objective = plain_objective(row.problem, row.gamma, row.horizon)
    model = objective.problem.tensors()
    if seed:
        model = shuffled(model, seed)
    settings = decbench.Settings(
        algo="solve",
        gamma=objective.gamma,
        horizon=objective.horizon,
        seed=seed,
        iterations=10**9,
        parameters={"max_nodes": row.max_nodes} if row.max_nodes else {},
    )
    with closing(Solve(model, decbench.Policy.random(model, 1), settings)) as solver:
        solver.setup()
        ended = ""
        while not ended:
            solver.step()
            J = solver.true_value(solver.policy)
            bound = solver.details["upper_bound"]
            if solver.converged:
                ended = "proved"
            elif row.is_met(J, bound):
                ended = "met"
            elif solver.work >= row.work:
                ended = "budget"
        return [f"{solver.work:.4g}", f"{J:.9g}", f"{bound:.9g}", ended]


def read_runs(path: Path) -> list[Run]:
    return list(csv.DictReader(path.read_text().splitlines()))


def run_missing(switch: Switch, row: Row, seeds: int, path: Path) -> None:
    done = {(run["without"], run["row"], run["budget"], run["seed"]) for run in read_runs(path)}
    for seed in range(seeds):
        key = (switch.name, row.name, f"{row.work:g}", str(seed))
        if key in done:
            continue
        with switch.off():
            line = [*key, *measure(row, seed)]
        click.echo(" ".join(map(str, line)), err=True)
        with path.open("a", newline="") as file:
            csv.writer(file, lineterminator="\n").writerow(line)


def summary(runs: list[Run]) -> str:
    """One line for each switch and row. A cell has the median with the switch off, and then with it on."""
    groups: dict[tuple[str, str, str], list[Run]] = {}
    for run in runs:
        groups.setdefault((run["without"], run["row"], run["budget"]), []).append(run)
    lines = []
    for (without, row, budget), group in groups.items():
        if without != NOTHING:
            pairs = zip(_medians(group), _medians(groups[NOTHING, row, budget]), strict=True)
            lines.append([without, row, *(f"{off} ({on})" for off, on in pairs)])
    return markdown_table(["without", "row", "proved or met", "work", "J", "bound"], lines)


def _medians(runs: list[Run]) -> list[str]:
    reached = [run for run in runs if run["ended"] != "budget"]
    work, J, bound = (statistics.median(float(run[key]) for run in runs) for key in ("work", "J", "upper_bound"))
    return [f"{len(reached)}/{len(runs)}", f"{work:.2g}", f"{J:.7g}", f"{bound:.7g}"]


@click.command(help=__doc__)
@click.argument("families", nargs=-1, required=True)
@click.option("--only", multiple=True, metavar="SWITCH", help="Run only the switches whose names begin with this.")
@click.option("--seeds", default=3, type=click.IntRange(0), help="Run seeds 0 to N - 1. With 0, only print the table.")
@click.option("--out", default=FOLDER, type=click.Path(path_type=Path), help="Default: results/records.")
def main(families: tuple[str, ...], only: tuple[str, ...], seeds: int, out: Path) -> None:
    out.mkdir(parents=True, exist_ok=True)
    for family in families:
        path = out / f"ablation-{family}.csv"
        if not path.exists():
            path.write_text(",".join(COLUMNS) + "\n")
        for switch in import_module(f"benchmarks.ablation.{family}").SWITCHES:
            if not switch.name.startswith(only or ""):
                continue
            for row in switch.rows:
                run_missing(Switch(NOTHING, nullcontext, []), row, seeds, path)
                run_missing(switch, row, seeds, path)
        table = summary(read_runs(path))
        click.echo(table)
        if out == FOLDER:
            replace_table(PAGE, family, table)


if __name__ == "__main__":
    main()

"""decbench compare"""

import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from decbench.algorithms.settings import SETTINGS
from decbench.cli.console import complain, print_json, print_table, progress_bar, say
from decbench.cli.options import json_option, out_option, set_option, setting_options
from decbench.cli.plot import report_on
from decbench.util.files import shipped
from decbench.util.table import NOTHING, Table

if TYPE_CHECKING:
    from decbench.experiments.compare import Comparison

_SHIPPED = ", ".join(sorted(file.stem for file in shipped("configs").glob("*.yaml")))
_REPEATABLE = ("algo", "gamma", "horizon", "epsilon", "nodes", "seed")
_OWN_DEFAULTS = {
    "algo": "the config's, which for paper are em, bem and mbem",
    "gamma": "the config's, which for paper is 0.99; else the problem's own",
    "iterations": "the config's, which for paper is 1,000 or more; else the algorithm's own budget",
    "tol": "the config's, which for paper is 0",
}


@click.command("compare")
@click.argument("problems", metavar="[PROBLEM]...", nargs=-1)
@click.option("--all", "everything", is_flag=True, help="Run every problem of the config.")
@click.option("--config", metavar="FILE", help=f"A YAML file, or one of {_SHIPPED}. Default: paper.")
@out_option
@click.option("--force", is_flag=True, help="Do finished runs again.")
@click.option("--jobs", metavar="N", type=click.IntRange(1, 1024), help="Do N runs at once. Default: 1.")
@click.option(
    "--scheduler", "--scheduler-file", "scheduler", metavar="ADDRESS|FILE", help="Do the runs on this Dask cluster."
)
@click.option("--dry-run", is_flag=True, help="List the runs, and write nothing.")
@setting_options(*SETTINGS)
@click.option(
    "--add-algo",
    metavar="NAME",
    multiple=True,
    help="Run this algorithm as well as the config's, which --algo would replace.",
)
@click.option("--metric", metavar="NAME", multiple=True, help="Report this metric of the problems beside J.")
@set_option
@json_option
def command(
    problems: tuple[str, ...],
    everything: bool,
    config: str | None,
    out: Path | None,
    force: bool,
    jobs: int | None,
    scheduler: str | None,
    dry_run: bool,
    as_json: bool,
    **values: Any,
) -> None:
    """Compare algorithms from the same start policies.

    Ends with a table of each algorithm's J, and writes a folder per run, summary.csv, tables, figures and report.html.
    The same command again keeps the finished runs and does the rest.

    Flags override the config. Without --config, it is the paper's: em, bem and mbem at gamma 0.99, whatever the
    problem's own discount is, unless the problem has a horizon, an end, a first observation or legal actions.

    Repeat --algo, --add-algo, --gamma, --horizon, --epsilon, --nodes, --seed, --metric or --set for several values.
    --seed and --horizon take ranges too, such as 0-9.
    """
    if everything and problems:
        raise click.UsageError("Give --all or some problems, not both.")
    if not (everything or problems or config):
        raise click.UsageError("Name some problems, or give --all or --config.")
    if metrics := values.pop("metric"):
        values["--metric"] = list(metrics)
    for key in _REPEATABLE:
        values[key] = list(values[key])
    for key in ("algo", "add_algo"):
        values[key] = _algorithm_names(values[key])

    from decbench.api import runs
    from decbench.util.budget import Budget

    if dry_run:
        folder, rows = runs.planned_runs(problems, values, config=config, out=out, force=force)
        _print_plan(folder, rows, as_json)
        return
    if jobs is None and scheduler is None:
        jobs = 1  # Even one run at a time goes to a worker process, so that the comparison outlives a crash.
    budget = Budget()
    with progress_bar("compare", budget.progress):
        comparison = runs.comparison(
            problems, values, config=config, out=out, force=force, jobs=jobs, scheduler=scheduler, budget=budget
        )
    _finish(comparison, as_json)


# The flags are shared with `run`, which takes each only once, and has other defaults.
for _option in command.params:
    if _option.name in _REPEATABLE:
        _option.multiple = True
    if _option.name in _OWN_DEFAULTS and isinstance(_option, click.Option):
        _option.help = f"{str(_option.help).partition(' Default:')[0]} Default: {_OWN_DEFAULTS[_option.name]}."


def _algorithm_names(texts: Sequence[str]) -> list[str]:
    """Split lists such as "em,bem". A FILE.py:CLASS and an existing file stay whole, as they may hold a comma."""
    names = []
    for text in texts:
        names += [text] if ":" in text or os.path.exists(text) else text.split(",")
    return names


def _print_plan(folder: Path, rows: list[dict[str, Any]], as_json: bool) -> None:
    if as_json:
        print_json({"path": str(folder), "runs": rows})
        return
    header = [key for key in rows[0] if key != "em" and any(row[key] is not None for row in rows)]
    if not any(row["em"] for row in rows) and len({row["epsilon"] for row in rows}) == 1:
        header.remove("epsilon")
    cells = [[NOTHING if row[key] is None else row[key] for key in header] for row in rows]
    print_table(Table.from_rows(header, cells))
    to_do = [row for row in rows if row["state"] == "to do"]
    say(f"{len(rows)} run(s), {len(to_do)} to do, in {folder}")


def _finish(comparison: "Comparison", as_json: bool) -> None:
    """Write the report, print the results, and exit with the status that they call for."""
    rows = comparison.rows
    if not (comparison.interrupted or comparison.obstacle):
        report_on(comparison.folder, quiet=as_json)
    if as_json:
        print_json({"path": str(comparison.folder), "J": [row["J"] for row in rows], "runs": rows})
    if comparison.obstacle:
        complain(comparison.obstacle)
    if comparison.interrupted:
        complain(f"Interrupted. {comparison.folder} holds {len(rows)} run(s) so far; the same command resumes.")
        sys.exit(130)
    failed = [row for row in rows if row["status"] == "failed"]
    if failed:
        complain(f"{len(failed)} of {len(rows)} run(s) failed. The reasons are in summary.csv and the report.")
    if failed or comparison.obstacle:
        sys.exit(1)

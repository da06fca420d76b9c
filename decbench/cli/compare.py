"""decbench compare"""

import sys
from pathlib import Path
from typing import Any

import click

from decbench.algorithms.settings import SETTINGS
from decbench.cli.console import complain, print_json, print_table, progress_bar, say
from decbench.cli.options import json_option, out_option, set_option, setting_options
from decbench.cli.plot import report_on
from decbench.util.files import shipped

_SHIPPED = ", ".join(sorted(file.stem for file in shipped("configs").glob("*.yaml")))
_REPEATABLE = ("algo", "gamma", "horizon", "epsilon", "nodes", "seed")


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

    Ends with a table of each algorithm's J beside the optimum, and writes a folder per run, summary.csv, tables,
    figures and report.html. The same command again keeps the finished runs and does the rest. Flags override the
    config, which overrides the defaults below: paper, for one, sets em, bem and mbem at gamma 0.99. Repeat --algo,
    --add-algo, --gamma, --horizon, --epsilon, --nodes, --seed or --set for several values. --seed and --horizon take
    ranges too, such as 0-9.
    """
    if everything and problems:
        raise click.UsageError("Give --all or some problems, not both.")
    if not (everything or problems or config):
        raise click.UsageError("Name some problems, or give --all or --config.")
    values |= {key: list(values[key]) for key in _REPEATABLE}
    for key in ("algo", "add_algo"):
        values[key] = [name for text in values[key] for name in ([text] if ":" in text else text.split(","))]
    if dry_run:
        _list_runs(problems, values, config, out, force, as_json)
        return

    from decbench.experiments.compare import compare
    from decbench.util.budget import Budget

    budget = Budget()
    with progress_bar("compare", budget.progress):
        # Even one run at a time goes to a worker process, so that the comparison outlives a crash.
        jobs = jobs or (1 if scheduler is None else None)
        done = compare(
            problems, values, config=config, out=out, force=force, jobs=jobs, scheduler=scheduler, budget=budget
        )
    failed = sum(row["status"] == "failed" for row in done.rows)
    if not (done.interrupted or done.obstacle):
        report_on(done.folder, quiet=as_json)
    if as_json:
        print_json({"path": str(done.folder), "J": [row["J"] for row in done.rows], "runs": done.rows})
    if done.obstacle:
        complain(done.obstacle)
    if done.interrupted:
        complain(f"Interrupted. {done.folder} holds {len(done.rows)} run(s) so far; the same command resumes.")
        sys.exit(130)
    if failed:
        complain(f"{failed} of {len(done.rows)} run(s) failed. The reasons are in summary.csv and the report.")
    if failed or done.obstacle:
        sys.exit(1)


for _option in command.params:
    if _option.name in _REPEATABLE:
        _option.multiple = True


def _list_runs(
    problems: tuple[str, ...], values: dict[str, Any], config: str | None, out: Path | None, force: bool, as_json: bool
) -> None:
    from decbench.experiments.compare import dry_run

    folder, rows = dry_run(problems, values, config=config, out=out, force=force)
    if as_json:
        print_json({"path": str(folder), "runs": rows})
        return
    header = [key for key in rows[0] if any(row[key] is not None for row in rows)]
    print_table(header, [["-" if row[key] is None else row[key] for key in header] for row in rows])
    say(f"{len(rows)} run(s), {sum(row['state'] == 'to do' for row in rows)} to do, in {folder}")

"""decbench plot"""

from pathlib import Path
from typing import Any

import click

from decbench.cli.console import print_table, progress_bar, say


@click.command("plot", short_help="Make a result folder's figures, tables and report again.")
@click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))
@click.option("--algo", "algos", metavar="NAME[=NEW]", multiple=True, help="Show these algorithms, in this order.")
@click.option("--problem", "problems", metavar="NAME[=NEW]", multiple=True, help="Show these problems, in this order.")
@click.option("--rename", metavar="NAME=NEW", multiple=True, help="Show an algorithm or a problem under another name.")
@click.option("--digits", metavar="N", help="Significant digits of the best value in each row. Default: 5.")
@click.option("--transpose", is_flag=True, help="Give the table a row per algorithm, and a column per problem.")
@click.option("--width", metavar="W", help="The figures' width in inches, or as in 8.5cm or 240pt. Default: 7.2.")
@click.option("--caption/--no-caption", default=True, help="Whether a figure explains its lines and bands below it.")
@click.option("--out", metavar="DIR", type=click.Path(path_type=Path), help="Write to this folder. Default: DIR.")
def command(folder: Path, out: Path | None, **options: Any) -> None:
    """Make the figures, the tables and report.html from the runs in DIR.

    DIR is a folder written by compare, run or solve, or any folder that holds several runs' folders. Repeat --algo,
    --problem and --rename for several names. The options shape what people read. The CSV files keep all the runs, under
    their stored names.
    """
    report_on(folder, out=out, **options)


def report_on(folder: Path, *, quiet: bool = False, out: Path | None = None, **options: Any) -> None:
    """Write the report of a result folder, and print its table unless `quiet`."""
    from decbench.api import runs

    with progress_bar("report"):
        report = runs.report(folder, out, **options)
    if quiet:
        return
    print_table(report.table)
    say("")
    say(f"Results are in {out or folder}: open report.html, or see table.{{md,tex,csv}} and figures/.")

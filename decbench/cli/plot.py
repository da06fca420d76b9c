"""decbench plot"""

from pathlib import Path

import click

from decbench.cli.console import print_table, progress_bar, say


@click.command("plot", short_help="Make a result folder's figures, tables and report again.")
@click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))
def command(folder: Path) -> None:
    """Make the figures, the tables and report.html from the runs in DIR.

    DIR is a folder written by compare, run or solve, or any folder that holds several runs' folders.
    """
    report_on(folder)


def report_on(folder: Path, *, quiet: bool = False) -> None:
    """Write the report of a result folder, and print its tables unless `quiet`."""
    from decbench.api import runs

    with progress_bar("report"):
        report = runs.report(folder)
    if quiet:
        return
    for table in report.tables:
        print_table(table)
        say("")
    say(f"Results are in {folder}: open report.html, or see table.{{md,tex,csv}} and figures/.")

from pathlib import Path

import click

from decbench.cli.console import print_table, say
from decbench.report import write_report


@click.command("plot", short_help="Make a result folder's figures, tables and report again.")
@click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))
def command(folder: Path) -> None:
    """Make the figures, the tables and report.html from the CSV files in DIR.

    DIR is a folder written by compare, run or solve, or any folder that holds several runs' folders.
    """
    print_table(*write_report(folder).summary)
    say(f"\nWrote report.html, figures/ and table.{{csv,md,tex}} in {folder}")

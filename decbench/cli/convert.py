"""decbench convert: a model in another format."""

from pathlib import Path

import click

from decbench import domains
from decbench.cli.console import say
from decbench.errors import InputError


@click.command("convert")
@click.argument("problem")
@click.argument("out", type=click.Path(path_type=Path))
@click.option("--force", is_flag=True, help="Allow OUT to be the PROBLEM file itself.")
def command(problem: str, out: Path, force: bool) -> None:
    """Write a model as .dpomdp, .dpomdp.gz or .npz.

    The extension of OUT sets the format. A .dpomdp file uses only the official syntax, so that other tools take it.
    """
    from decbench import formats

    formats.writer_for(out)  # Refuses a wrong extension before the model is read.
    if not out.parent.is_dir():
        raise InputError(f"{out} cannot be written: there is no folder {out.parent}.")
    if not force and out.exists() and Path(problem).exists() and out.samefile(problem):
        raise InputError(f"{out} is the file being read, and would lose its comments. Add --force to replace it.")
    formats.write_model(domains.load(problem), out)
    say(f"Wrote {out}")

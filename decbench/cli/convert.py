"""decbench convert: a model in another format."""

from functools import partial
from pathlib import Path

import click

from decbench.cli.console import say, under_progress_bar


@click.command("convert")
@click.argument("problem")
@click.argument("out", type=click.Path(path_type=Path))
def command(problem: str, out: Path) -> None:
    """Write a model as .dpomdp, .pomdp or .npz.

    The extension of OUT sets the format; add .gz to pack a text file. Other tools take the .dpomdp, in MADP's syntax,
    and the .pomdp, in Cassandra's, which is for one agent. For rules, a note says how horizons and values translate.
    """
    from decbench.api.problems import converted
    from decbench.formats import write_content

    content = under_progress_bar(f"Converting {problem}", partial(converted, problem, out))
    # The file is written here, where Ctrl-C leaves nothing behind.
    write_content(out, content)
    say(f"Wrote {out}")

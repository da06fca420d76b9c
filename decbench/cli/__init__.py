"""The command line. Commands import the heavy libraries inside their bodies, so that --help is instant."""

import gc
import logging
import os
import sys
from importlib import import_module
from typing import Any

import click

from decbench import __version__
from decbench.cli.console import NoteHandler, complain
from decbench.util.background import left_behind
from decbench.util.errors import InputError, suggest
from decbench.util.notes import each_note_once

# In the order of --help. Each is `command` in the module of its name.
_COMMANDS = (
    "run",
    "solve",
    "compare",
    "plot",
    "evaluate",
    "simulate",
    "show",
    "simplify",
    "list",
    "info",
    "validate",
    "convert",
)


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return [*_COMMANDS]  # `list` is a submodule here once that command is loaded

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            ctx.fail(f"No such command '{cmd_name}'.{suggest(cmd_name, _COMMANDS)}")
        return import_module(f"decbench.cli.{cmd_name}").command

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with each_note_once():
                return super().invoke(ctx)
        except InputError as error:
            complain(str(error))
            ctx.exit(2)
        except KeyboardInterrupt:
            complain("Interrupted.")
            ctx.exit(130)
        except BrokenPipeError:
            raise
        except (OSError, MemoryError) as error:
            complain(str(error) or "Out of memory.")
            ctx.exit(1)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="decbench")
def cli() -> None:
    """Solve and benchmark decentralised POMDPs.

    PROBLEM is a built-in name (see `decbench list`), a model file, your own rules, factored model or simulator as
    FILE.py:NAME, openspiel:GAME or gym:ID. Start with `decbench solve tiger --horizon 3 --gamma 1`.
    """
    log = logging.getLogger("decbench")
    log.handlers = [NoteHandler()]
    log.setLevel(logging.INFO)


def main() -> None:
    # BLAS reserves memory for every core as it loads. Runs raise the count to --threads themselves.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("VECLIB_MAXIMUM_THREADS", "1")
    # Pydantic would otherwise read the metadata of every installed package.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        cli(prog_name="decbench")
    except SystemExit as leaving:
        if left_behind():
            # Work that was left behind is still inside native code, which a normal exit would unload under it.
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(leaving.code if isinstance(leaving.code, int) else 1)
        if leaving.code == 130:
            gc.freeze()  # collecting Numba's objects would double the wait after Ctrl-C
        raise

"""decbench solve"""

from pathlib import Path
from typing import Any

import click

from decbench.algorithms.settings import Settings
from decbench.cli.options import json_option, out_option, setting_options
from decbench.cli.run import execute, force_option
from decbench.util.errors import InputError

# The flags that have another name among the settings.
_SETTING_OF = {"attempts": "iterations", "jobs": "threads"}


@click.command("solve")
@click.argument("problem")
@setting_options("horizon", "gamma")
@click.option(
    "--gap",
    metavar="G",
    help="Stop once the bound is within G of J. Default: 1e-6 of max(1, |J|), and less if all values are small.",
)
@click.option(
    "--time-limit",
    metavar="SECONDS",
    help="Stop after this long, not counting compilation. Default: 30, without --attempts.",
)
@click.option(
    "--attempts", metavar="K", help="Stop after this many restarts. The same seed then gives the same result."
)
@setting_options("seed")
@click.option("--jobs", metavar="N", help="Cores to use. Default: 1.")
@click.option(
    "--max-nodes",
    metavar="N",
    help="Search among controllers of at most N nodes. Where legal actions vary, a node may then be split, past N.",
)
@click.option("--init", metavar="FILE", help="A policy file to improve on.")
@out_option
@force_option
@json_option
def command(problem: str, out: Path | None, force: bool, as_json: bool, **flags: Any) -> None:
    """Search for the best policy, with nothing to tune.

    Writes the best policy as it goes, and lowers an upper bound. Once the two meet, the policy is proved optimal.
    Ctrl-C keeps the best so far.
    """
    for flag, setting in _SETTING_OF.items():
        flags[setting] = flags.pop(flag)
        # They are checked here, so that a message names the flag that the user gave.
        try:
            Settings.checked({setting: flags[setting]})
        except InputError as error:
            raise InputError(str(error).replace(setting, flag, 1)) from None
    execute(problem, {"algo": "solve", **flags}, config=None, out=out, as_json=as_json, force=force)

"""Flags that several commands share. Those of a run's settings are made from `Settings`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from decbench.algorithms.settings import Settings
from decbench.util.parameters import Several

Command = TypeVar("Command", bound=Callable[..., Any])

_PLACEHOLDERS = {
    "algo": "NAME",
    "gamma": "G",
    "horizon": "H",
    "epsilon": "E",
    "nodes": "N[,M]",
    "seed": "S",
    "iterations": "K",
    "tol": "T",
    "time_limit": "SECONDS",
    "init": "FILE",
    "kumar_ratio": "R",
}

json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
out_option = click.option(
    "--out", metavar="DIR", type=click.Path(path_type=Path), help="Result folder. Default: under results/runs/."
)


def _assignments(_context: click.Context, _option: click.Parameter, texts: tuple[str, ...]) -> dict[str, list[str]]:
    values: dict[str, list[str]] = {}
    for text in texts:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals):
            raise click.BadParameter(f"write NAME=VALUE, as in steps=5, not '{text:.80}'.")
        values.setdefault(name.replace("-", "_"), Several()).append(value)
    return values


set_option = click.option(
    "--set",
    "parameters",
    metavar="NAME=VALUE",
    multiple=True,
    callback=_assignments,
    help="One of the algorithm's own parameters, which `decbench list` shows.",
)


def setting_options(*names: str) -> Callable[[Command], Command]:
    """Add a flag per named setting. Each arrives as text, or as None if not given, for `Settings.checked`."""

    def decorate(command: Command) -> Command:
        for name in reversed(names):
            field = Settings.model_fields[name]
            default = field.default[0] if isinstance(field.default, tuple) else field.default
            text = f"{field.description}" + ("" if default is None else f" Default: {default}.")
            flag = "--" + name.replace("_", "-")
            command = click.option(flag, metavar=_PLACEHOLDERS.get(name, "N"), help=text)(command)
        return command

    return decorate

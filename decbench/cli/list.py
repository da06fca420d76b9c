"""decbench list: the built-in problems, and the algorithms."""

from typing import Any

import click

from decbench.cli.console import print_json, print_table, say
from decbench.cli.options import json_option
from decbench.util.table import Table


@click.command("list", short_help="List the built-in problems and the algorithms.")
@json_option
def command(as_json: bool) -> None:
    """List the built-in problems, and the algorithms with their parameters."""
    from decbench.api import problems as api
    from decbench.domains.catalogue import sized_name

    problems = api.built_in_problems()
    algorithms = api.algorithms()
    if as_json:
        print_json({"problems": problems, "algorithms": algorithms})
        return
    header = ["name", "states", "actions", "observations", "discount", "about"]
    shown = [problem | problem["own_sizes"] for problem in problems]
    print_table(Table.from_rows(header, [[_cell(row[key]) for key in header] for row in shown]))
    say("\nThese take other sizes too:")
    for problem in problems:
        if problem["sizes"]:
            say(f"  {sized_name(problem['name'], problem['sizes'])}")
    say("\nFrom other libraries:")
    say("  openspiel:GAME, as in openspiel:tiny_hanabi")
    say("  gym:ID, as in gym:FrozenLake-v1\n")
    rows = [[algorithm["name"], _about(algorithm)] for algorithm in algorithms]
    print_table(Table.from_rows(["algorithm", "about"], rows))
    say("\nSet a parameter with --set NAME=VALUE.")


def _about(algorithm: dict[str, Any]) -> str:
    takes = f" Takes a {' and a '.join(algorithm['takes'])}." if algorithm["takes"] else ""
    lines = [algorithm["about"] + takes]
    for name, parameter in algorithm["parameters"].items():
        default = f"={_cell(parameter['default'])}" if parameter.get("default") is not None else ""
        lines.append(f"• {name}{default}" + (f": {parameter['about']}" if parameter["about"] else ""))
    return "\n".join(lines)


def _cell(value: object) -> object:
    return ",".join(map(str, value)) if isinstance(value, tuple | list) else value

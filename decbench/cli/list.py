"""decbench list: the built-in problems."""

import click

from decbench.cli.console import print_json, print_table, say
from decbench.cli.options import json_option
from decbench.domains import DOMAINS, load, sized_name


@click.command("list")
@json_option
def command(as_json: bool) -> None:
    """List the built-in problems."""
    problems = []
    for domain in DOMAINS.values():
        model = load(domain.name)
        facts = {key: getattr(model, key) for key in ("name", "states", "actions", "observations", "discount")}
        problems.append(facts | {"about": domain.summary, "sizes": domain.sizes})
    if as_json:
        print_json({"problems": problems})
        return
    header = ["name", "states", "actions", "observations", "discount", "about"]
    print_table(header, [[_cell(problem[key]) for key in header] for problem in problems])
    sized = [sized_name(domain.name, domain.sizes) for domain in DOMAINS.values() if domain.sizes]
    say(f"\nThese take other sizes too: {' and '.join(sized)}")


def _cell(value: object) -> object:
    return ",".join(map(str, value)) if isinstance(value, tuple) else value

"""decbench validate: every fault of one or more models."""

from functools import partial
from typing import TYPE_CHECKING

import click

from decbench.cli.console import complain, say, under_progress_bar
from decbench.util.errors import InputError
from decbench.util.table import counts_text

if TYPE_CHECKING:
    from decbench.model.problem import Problem


@click.command("validate")
@click.argument("problems", metavar="PROBLEM...", nargs=-1, required=True)
def command(problems: tuple[str, ...]) -> None:
    """Check models, and list all of their faults.

    Notes observations that can never occur. A simulator takes one trial step. Exits with 2 if any model is invalid.
    """
    from decbench.api.problems import validated

    invalid = 0
    for problem in problems:
        try:
            loaded = under_progress_bar(f"Checking {problem}", partial(validated, problem))
        except InputError as error:
            complain(str(error))
            invalid += 1
        else:
            say(f"{problem}: {_verdict(loaded)}")
    if len(problems) > 1:
        say(f"{len(problems) - invalid} of {len(problems)} models are valid.")
    if invalid:
        raise click.exceptions.Exit(2)


def _verdict(problem: "Problem") -> str:
    sizes = problem.own_sizes
    per_agent = f"actions {counts_text(sizes['actions'])}, observations {counts_text(sizes['observations'])}"
    if problem.factored:
        return f"valid (agents {problem.agents:,}, variables {len(problem.factored.value_names):,}, {per_agent})"
    if problem.states is None:
        return f"valid in a trial step (simulator, {per_agent})"
    return f"valid (states {sizes['states']}, {per_agent})"

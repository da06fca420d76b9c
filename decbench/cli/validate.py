"""decbench validate: every fault of one or more models."""

from functools import partial
from typing import TYPE_CHECKING

import click

from decbench.cli.console import complain, say, under_progress_bar
from decbench.util.errors import InputError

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
    actions = ",".join(map(str, problem.actions))
    observations = ",".join(map(str, problem.observations))
    if problem.states is None:
        return f"valid in a trial step (simulator, actions {actions}, observations {observations})"
    return f"valid (states {problem.states}, actions {actions}, observations {observations})"

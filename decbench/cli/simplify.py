"""decbench simplify: a smaller policy of nearly the same value."""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from decbench.cli.console import print_json, print_table, say, under_progress_bar
from decbench.cli.evaluate import policy_arguments, setting_cells, setting_facts
from decbench.cli.options import json_option, setting_options
from decbench.util.errors import InputError
from decbench.util.files import free_path, write_atomically
from decbench.util.table import Table

if TYPE_CHECKING:
    from decbench.util.budget import Budget


@click.command("simplify", short_help="Find a smaller policy of nearly the same value.")
@policy_arguments
@click.option("--max-loss", metavar="LOSS", default="0", help="How far J may fall, in its own units. Default: 0.")
@click.option("--time-limit", metavar="SECONDS", help="The most time to search, not counting compilation. Default: 20.")
@setting_options("seed")
@click.option(
    "--out",
    metavar="FILE",
    type=click.Path(path_type=Path),
    help="The new policy's file: .json, or .csv for a flat table. Default: beside POLICY.",
)
@json_option
def command(
    problem: str,
    policy_file: Path,
    gamma: str | None,
    horizon: str | None,
    max_loss: str,
    time_limit: str | None,
    seed: str | None,
    out: Path | None,
    as_json: bool,
) -> None:
    """Find the smallest policy whose J is within --max-loss of POLICY's, and write it.

    POLICY is a policy.json, or a run's folder. A run with a horizon gives the defaults of --horizon and --gamma. The
    result is deterministic, unless only a random one is found to be good enough.
    """
    from decbench.api import policy_steps

    path = _path_to_write(policy_file, out)

    def simplify(budget: "Budget") -> dict[str, Any]:
        objective, given = policy_steps.judged(problem, policy_file, gamma, horizon, budget)
        found = policy_steps.simplified(objective, given, max_loss, time_limit, seed, budget)
        facts = setting_facts(objective, found)
        facts |= {key: getattr(found, key) for key in ("J", "J_error", "original_J", "original_J_error", "loss")}
        facts |= {"original_nodes": given.nodes, "deterministic": found.is_deterministic, "path": str(path)}
        return facts | {"text": policy_steps.policy_file_text(found, path, objective.horizon)}

    with redirect_stdout(sys.stderr):  # A simulator may print.
        facts = under_progress_bar("Simplifying", simplify)
    write_atomically(path, facts.pop("text"))
    if as_json:
        print_json(facts)
    else:
        _print_result(facts, problem)


def _path_to_write(policy: Path, out: Path | None) -> Path:
    """Refuse a path that cannot work before the search. The default never replaces a file."""
    given = policy / "policy.json" if policy.is_dir() else policy
    if out is None or out.is_dir():
        return free_path((out or given.parent) / f"{given.stem}-simplified.json")
    if out.suffix.lower() not in (".json", ".csv"):
        raise InputError(f"--out must be a folder or end in .json or .csv, but is {out}.")
    if not out.parent.is_dir():
        raise InputError(f"{out} cannot be written: there is no folder {out.parent}.")
    if out.resolve() == given.resolve():
        raise InputError(f"{out} is the policy being read. Choose another name with --out.")
    return out


def _print_result(facts: dict[str, Any], problem: str) -> None:
    rows = []
    for label, prefix in (("given", "original_"), ("simplified", "")):
        cells = setting_cells(facts | {"nodes": facts[f"{prefix}nodes"]})
        error = facts[f"{prefix}J_error"]
        J = facts[f"{prefix}J"]
        rows.append({"policy": label, **cells, "J": f"{J:.9g}" if error is None else f"≈ {J:.6g} ± {error:.2g}"})
    print_table(Table.from_rows(list(rows[0]), [list(row.values()) for row in rows]))
    kind = "deterministic" if facts["deterministic"] else "random, since no deterministic one was good enough"
    change = f"loses {facts['loss']:.4g}" if facts["loss"] >= 0 else f"gains {-facts['loss']:.4g}"
    say(f"The new policy {change}, and is {kind}.")
    if facts["J_error"] is not None:
        say("Both values are estimates from fresh episodes, with their standard errors.")
    say(f"Wrote {facts['path']}")
    if facts["path"].lower().endswith(".json"):
        say(f"To read it: decbench show {facts['path']} --problem {problem}")

"""decbench evaluate: a policy's exact value."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from decbench.algorithms.settings import Settings
from decbench.cli.console import print_json, print_row, print_table, say, under_progress_bar
from decbench.cli.options import Command, json_option
from decbench.util.errors import InputError
from decbench.util.table import Table, counts_text

if TYPE_CHECKING:
    from decbench.model.objective import Objective
    from decbench.policy.policy import Policy
    from decbench.util.budget import Budget


def policy_arguments(function: Command) -> Command:
    """PROBLEM, POLICY, --gamma and --horizon, which `simulate` shares."""
    gamma = Settings.model_fields["gamma"].description
    function = click.option("--horizon", metavar="H", help="Count only the first H steps. Allows --gamma 1.")(function)
    function = click.option("--gamma", metavar="G", help=gamma)(function)
    function = click.argument("policy_file", metavar="POLICY", type=click.Path(path_type=Path))(function)
    return click.argument("problem")(function)


def setting_facts(objective: "Objective", policy: "Policy") -> dict[str, Any]:
    """The keys of --json that say what was evaluated."""
    problem = objective.problem
    facts = {"problem": problem.name, "nodes": policy.nodes, "gamma": objective.gamma, "horizon": objective.horizon}
    if objective.horizon is None and problem.always_ends:
        facts["episodes_end"] = True
    return facts


def setting_cells(facts: dict[str, Any]) -> dict[str, Any]:
    """The columns that say what was evaluated."""
    return {
        "problem": facts["problem"],
        "nodes": counts_text(facts["nodes"]),
        "gamma": f"{facts['gamma']:.15g}",
        "horizon": facts["horizon"] or ("to the end" if facts.get("episodes_end") else "infinite"),
    }


@click.command("evaluate")
@policy_arguments
@click.option("--metric", metavar="NAME", help="Also give the expected discounted sum of this metric.", multiple=True)
@click.option("--best-response", is_flag=True, help="Also report what each agent would gain by changing alone.")
@click.option("--time-limit", metavar="SECONDS", help="The most time for each agent's best response. Default: 60.")
@json_option
def command(
    problem: str,
    policy_file: Path,
    gamma: str | None,
    horizon: str | None,
    metric: tuple[str, ...],
    best_response: bool,
    time_limit: str | None,
    as_json: bool,
) -> None:
    """Compute a policy's exact value J.

    POLICY is a policy.json, or a run's folder. A run with a horizon gives the defaults of --horizon and --gamma.
    """
    seconds = Settings.checked({"time_limit": time_limit}).time_limit
    if seconds and not best_response:
        raise InputError("--time-limit is for --best-response. The value J alone is always computed in full.")

    from decbench.api import policy_steps

    def evaluate(budget: "Budget") -> dict[str, Any]:
        objective, policy = policy_steps.judged(problem, policy_file, gamma, horizon, budget, "The exact `evaluate`")
        facts = setting_facts(objective, policy)
        if metric:
            facts["metrics"] = {name: policy_steps.exact_metric(objective, policy, name, budget) for name in metric}
        facts["J"] = policy_steps.exact_value(objective, policy, budget)
        if best_response:
            facts["best_responses"] = policy_steps.gains(objective, policy, seconds, budget)
        return facts

    facts = under_progress_bar("Evaluating", evaluate)
    if as_json:
        print_json(facts)
        return
    cells = setting_cells(facts) | {"J": f"{facts['J']:.9g}"}
    for name, value in facts.get("metrics", {}).items():
        cells[f"metric {name}" if name in cells else name] = f"{value:.9g}"
    print_row(cells)
    if best_response:
        _print_gains(facts["best_responses"])


def _print_gains(rows: list[dict[str, Any]]) -> None:
    def gain(row: dict[str, Any]) -> str:
        return f"{row['gain']:.6g}" + ("" if row["converged"] else f" to {row['gain_bound']:.6g}")

    say("")
    cells = [[row["agent"], f"{row['J']:.9g}", gain(row)] for row in rows]
    print_table(Table.from_rows(["agent", "J with its best response", "gain"], cells))
    if any(row["gain"] > 0 for row in rows):
        say("The policy is not an equilibrium: an agent can raise J by changing alone.")
    elif all(row["converged"] for row in rows):
        say("The policy is an equilibrium: no agent can raise J by changing alone.")
    else:
        say("No agent was found to gain by changing alone, but the search did not prove that.")

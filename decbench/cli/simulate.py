"""decbench simulate: rollouts of a policy, beside its exact value."""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from decbench.algorithms.settings import Settings
from decbench.cli.console import print_json, print_row, print_table, say, under_progress_bar
from decbench.cli.evaluate import policy_arguments, setting_cells, setting_facts
from decbench.cli.options import json_option, setting_options
from decbench.util.parameters import checked_count
from decbench.util.table import Table

if TYPE_CHECKING:
    from decbench.util.budget import Budget


@click.command("simulate", short_help="Roll a policy out, and estimate its value.")
@policy_arguments
@click.option("--episodes", metavar="N", default="1000", help="Number of episodes. Default: 1000.")
@setting_options("seed")
@click.option("--show-steps", metavar="N", help="Also print the first N steps of one episode.")
@click.option(
    "--out",
    metavar="FILE.csv",
    type=click.Path(path_type=Path),
    help="Write the episodes as a table, with a row for each step.",
)
@json_option
def command(
    problem: str,
    policy_file: Path,
    gamma: str | None,
    horizon: str | None,
    episodes: str,
    seed: str | None,
    show_steps: str | None,
    out: Path | None,
    as_json: bool,
) -> None:
    """Roll a policy out, and give its mean return and its metrics, beside the exact J if there is one.

    POLICY is a policy.json, or a run's folder. A run with a horizon gives the defaults of --horizon and --gamma.
    """
    from decbench.api import policy_steps

    seed_number = Settings.checked({"seed": seed}).seed
    steps_shown = 0 if show_steps is None else checked_count("--show-steps", show_steps)
    episode_file = out and policy_steps.episode_file(out)

    def simulate(budget: "Budget") -> dict[str, Any]:
        objective, policy = policy_steps.judged(problem, policy_file, gamma, horizon, budget, for_sampling=True)
        episode = policy_steps.episode(objective, policy, steps_shown, seed_number) if steps_shown else []
        result = policy_steps.simulation(objective, policy, episodes, seed_number, episode_file, budget)
        facts = setting_facts(objective, policy)
        facts |= {key: getattr(result, key) for key in ("J", "mean", "interval", "standard_error", "steps")}
        facts |= {"episodes": len(result.returns), "seed": seed_number}
        if result.metrics:
            facts["metrics"] = {name: estimates._asdict() for name, estimates in result.metrics.items()}
        if episode:
            facts["episode"] = episode
        return facts

    with redirect_stdout(sys.stderr):  # A simulator may print.
        facts = under_progress_bar("Simulating", simulate)
    if as_json:
        print_json(facts)
        return
    if "episode" in facts:
        _print_episode(facts["episode"])
    cells = setting_cells(facts) | {
        "episodes": f"{facts['episodes']:,}",
        "mean": f"{facts['mean']:.6g}",
        "95% interval": "{:.6g} to {:.6g}".format(*facts["interval"]),
    }
    if facts["J"] is not None:
        cells["exact J"] = f"{facts['J']:.6g}"
    print_row(cells)
    if "metrics" in facts:
        _print_metrics(facts["metrics"])
    if out:
        say(f"Wrote {out}")


def _print_metrics(metrics: dict[str, dict[str, float]]) -> None:
    header = ["metric", "discounted sum", "± error", "per step", "± error"]
    rows = [
        [
            name,
            f"{own['mean']:.6g}",
            f"{own['standard_error']:.2g}",
            f"{own['per_step']:.6g}",
            f"{own['per_step_error']:.2g}",
        ]
        for name, own in metrics.items()
    ]
    say("")
    print_table(Table.from_rows(header, rows))


def _print_episode(steps: list[dict[str, Any]]) -> None:
    first_observations = steps[0].pop("first_observations", None)
    if first_observations:
        say(f"First observations: {_cell(first_observations)}")
    print_table(Table.from_rows(list(steps[0]), [list(map(_cell, step.values())) for step in steps]))
    say("")


def _cell(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_cell, value))
    if value is None:
        return "(wait)"
    return f"{value:.6g}" if isinstance(value, float) else str(value)

"""decbench run"""

import logging
import math
import os
import sys
from collections.abc import Mapping
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from decbench.algorithms.settings import SETTINGS, Settings
from decbench.cli.console import complain, print_json, print_row, progress_bar, say
from decbench.cli.options import json_option, out_option, set_option, setting_options
from decbench.cli.startup import fast_imports
from decbench.util.errors import InputError
from decbench.util.table import counts_text

if TYPE_CHECKING:
    from decbench.experiments.best_known import Standing
    from decbench.experiments.run_record import RunRecord
    from decbench.experiments.single import SingleRun

_NUMBER_FORMATS = {"time_s": ".3f", "J_error": ".2g", "gap": ".3g"}

force_option = click.option("--force", is_flag=True, help="Overwrite another run's results in --out.")

log = logging.getLogger("decbench")


@click.command("run")
@click.argument("problem")
@setting_options(*SETTINGS)
@set_option
@click.option("--config", metavar="FILE", help="Take settings from a YAML file or a shipped config. Flags override it.")
@out_option
@force_option
@json_option
def command(problem: str, config: str | None, out: Path | None, force: bool, as_json: bool, **values: Any) -> None:
    """Run one algorithm on one problem.

    Writes trace.csv, policy.json and run.json. Ctrl-C keeps the trace and the policy so far.
    """
    execute(problem, values, config=config, out=out, as_json=as_json, force=force)


def execute(
    problem: str, values: Mapping[str, Any], *, config: str | None, out: Path | None, as_json: bool, force: bool
) -> None:
    """Do one run, print its result, and exit with 1 if it failed or 130 if it was interrupted."""
    if values.get("threads") is not None:
        # Apple's Accelerate takes its thread count from here alone, before NumPy loads it.
        os.environ["VECLIB_MAXIMUM_THREADS"] = str(Settings.checked({"threads": values["threads"]}).threads)
    with fast_imports():
        from decbench.api.runs import single_run
        from decbench.util.budget import Budget

    budget = Budget()
    budget.progress.text = "loading"
    title = " ".join(filter(None, [problem, values.get("algo")]))
    try:
        with progress_bar(title, budget.progress), redirect_stdout(sys.stderr):  # A user's solver may print.
            run = single_run(problem, values, config=config, out=out, force=force, always_store=True, budget=budget)
    except (InputError, OSError):
        raise
    except (Exception, SystemExit) as error:  # before the first row of the trace
        complain(f"The run failed: {type(error).__name__}: {error}")
        sys.exit(1)

    _print_run(run, as_json)
    if run.record.status == "failed":
        complain(f"The run failed: {run.record.error}")
        sys.exit(1)
    if run.record.status == "interrupted":
        sys.exit(130)


def _print_run(run: "SingleRun", as_json: bool) -> None:
    from decbench.experiments.labels import with_values

    record = run.record.shareable()
    standing = run.standing
    facts = _facts(record)
    details = dict(record.details)
    if standing and standing.refutation:
        log.warning(standing.refutation)
        details["refuted_bound"] = details.pop("upper_bound")
        details.pop("gap", None)

    if as_json:
        facts |= {"epsilon": record.settings["epsilon"], "sweeps": record.sweeps, "error": run.record.error}
        facts["path"] = str(run.folder)
        if record.description["parameters"]:
            facts["parameters"] = record.description["parameters"]
        print_json(facts | {key: value for key, value in details.items() if key not in facts})
        return

    facts["algo"] = with_values(facts["algo"], record.settings["parameters"])
    assert record.policy
    if "," in facts["nodes"]:
        facts["nodes"] = counts_text(record.policy.nodes)
    facts |= {key: value for key, value in details.items() if key not in facts and isinstance(value, int | float)}
    print_row({key: _cell(key, value) for key, value in facts.items()})
    verdict = _verdict(record, standing)
    if verdict:
        say(verdict)
    say(f"Results are in {run.folder}")


def _facts(record: "RunRecord") -> dict[str, Any]:
    from decbench.experiments.labels import nodes_text

    assert record.policy is not None
    facts = {
        "problem": record.problem["name"],
        "algo": record.settings["algo"],
        "gamma": record.settings["gamma"],
        "horizon": record.settings["horizon"],
        "nodes": nodes_text(record.policy.nodes),
        "seed": record.settings["seed"],
        "J": record.J,
        "J_error": record.J_error,
        "iterations": record.iterations,
        "time_s": record.time_s,
        "status": record.status,
    }
    for optional in ("horizon", "J_error"):
        if facts[optional] is None:
            del facts[optional]
    return facts


def _verdict(record: "RunRecord", standing: "Standing | None") -> str | None:
    """What J and the bound mean, in words."""
    if record.J_error is not None:
        verdict = "J is an estimate from fresh episodes, and J_error is its standard error."
        if standing and not standing.refutation:
            verdict += f" No policy is worth more than {record.upper_bound:.8g}."
        return verdict
    if record.J is None or not record.description.get("anytime") or not standing or standing.refutation:
        return None
    if record.status == "converged":
        asked_gap = record.description["parameters"].get("gap")
        gap = record.upper_bound - record.J
        if not isinstance(asked_gap, float) or asked_gap == 0:
            if standing.proved:
                return "The policy is optimal: the gap has closed."
        elif gap <= asked_gap or math.isclose(record.upper_bound, record.J + asked_gap):
            return f"The policy is optimal to within {asked_gap:g}."
    return f"The best possible value lies between {record.J:.8g} and {record.upper_bound:.8g}."


def _cell(key: str, value: Any) -> str:
    if isinstance(value, float):
        return format(value, _NUMBER_FORMATS.get(key, ".8g"))
    return "-" if value is None else str(value)

"""decbench info: a model's sizes, sparsity, rewards and upper bound."""

import math
from functools import partial
from typing import Any

import click

from decbench.algorithms.settings import Settings
from decbench.cli.console import print_json, say, under_progress_bar
from decbench.cli.options import json_option, setting_options
from decbench.util.table import counts_text


@click.command("info")
@click.argument("problem")
@setting_options("gamma")
@json_option
def command(problem: str, gamma: str | None, as_json: bool) -> None:
    """Show a model's sizes, sparsity and upper bound.

    The bound is the best value if every agent saw the state. No policy has a higher J. A simulator has only sizes.
    For a factored problem, it also gives the structure that was found, and the algorithms that apply.
    """
    from decbench.api import problems

    discount = Settings.checked({"gamma": gamma}).gamma
    facts = under_progress_bar(f"Examining {problem}", partial(problems.facts, problem, discount))
    if as_json:
        print_json(facts)
        return
    lines = {"problem": facts["problem"], "agents": facts["agents"]}
    lines |= _model_lines(facts) if "mdp_bound" in facts else _lines_without_tensors(facts)
    if "structure" in facts:
        lines |= _structure_lines(facts)
    if facts["metrics"]:
        lines["metrics"] = ", ".join(facts["metrics"])
    for label, text in lines.items():
        say(f"{label:<22}{text}")


def _structure_lines(facts: dict[str, Any]) -> dict[str, str]:
    structure = facts["structure"]
    if structure["kind"] == "spreading":
        found = "influence spreads: some reward term depends on many variables or agents"
    else:
        noun = "independent components" if structure["kind"] == "components" else "small closed parts"
        found = f"{noun}: {structure['parts']:,} ({structure['distinct_parts']:,} distinct)"
        found += f", with up to {structure['largest_part']} agent(s) each"
        if structure["count_terms"]:
            found += f", joined by {structure['count_terms']} reward term(s) on counts"
    return {
        "factors": f"{structure['variables']:,} variable(s), {structure['reward_terms']:,} reward term(s)",
        "structure": found,
        "values": "exact" if facts["exact"] else "estimated from episodes",
        "algorithms": ", ".join(facts["algorithms"]),
    }


def _lines_without_tensors(facts: dict[str, Any]) -> dict[str, str]:
    kind = "a factored problem" if "structure" in facts else "a simulator"
    lines = {"states": f"not listed: this is {kind}" if facts["states"] is None else str(facts["states"])}
    for key in ("actions", "observations"):
        sizes = facts[key]
        lines[key] = f"{sizes[0]} each" if len(set(sizes)) == 1 else counts_text(sizes)
    lines["discount"] = _discount(facts)
    if facts.get("horizon"):
        lines["horizon"] = str(facts["horizon"])
    lines["values"] = "exact" if facts["exact"] else "estimated from episodes"
    return lines


def _model_lines(facts: dict[str, Any]) -> dict[str, str]:
    lines = {"states": f"{facts['states']} ({facts['reachable_states']} reachable)"}
    for key in ("actions", "observations"):
        lines[key] = f"{_listed(facts[key])} ({math.prod(facts[key])} joint)"
    rules = facts["rules"]
    if rules:
        lines["states"] = f"{rules['states']} non-terminal in the rules, stored as {lines['states']}"
        for key in ("actions", "observations"):
            lines[key] = f"{_listed(rules[key])} in the rules, stored as {lines[key]}"
    lines["non-zeros in T"] = f"{facts['transitions']} ({100 * facts['transition_density']:.3g}%)"
    lines["non-zeros in O"] = f"{facts['observation_entries']} ({100 * facts['observation_density']:.3g}%)"
    lines["rewards"] = f"{facts['reward_min']:g} to {facts['reward_max']:g}"
    lines["discount"] = _discount(facts)
    if facts["horizon"]:
        lines["horizon"] = str(facts["horizon"])
    if facts["longest_episode"]:
        lines["longest episode"] = str(facts["longest_episode"])
    if facts["first_observation"]:
        lines["first observation"] = "before the first action"
    lines["fully observed bound"] = f"{facts['mdp_bound']:.7g} at gamma {facts['gamma']:.15g}"
    return lines


def _listed(sizes: tuple[int, ...]) -> str:
    return ",".join(map(str, sizes))


def _discount(facts: dict[str, Any]) -> str:
    return "none" if facts["discount"] is None else f"{facts['discount']:.15g}"

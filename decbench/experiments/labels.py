"""What a comparison calls its problems and algorithms in tables and figures."""

import hashlib
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from decbench.experiments.config import Entry, Grid
from decbench.policy.file import policy_text
from decbench.policy.policy import Policy
from decbench.util.errors import InputError


def entry_labels(entries: Sequence[Entry], names: Sequence[str], overrides: Grid) -> list[str]:
    """Return a label per entry. Entries of one name are distinguished by their own settings, or else by a number.

    Those that differ in their parameters need neither, as `with_values` adds these.
    """
    kinds = [(entry.label or name, entry.parameter_key) for entry, name in zip(entries, names, strict=True)]
    uses = Counter(kinds)
    taken: set[tuple[str, str]] = set()
    given: set[str] = set()
    for entry in entries:
        if entry.label in given:
            raise InputError(f"{entry.where}: the label '{entry.label}' is used twice.")
        if entry.label:
            given.add(entry.label)
    labels = []
    for entry, name, kind in zip(entries, names, kinds, strict=True):
        own = {key: values for key, values in entry.grid.items() if key not in overrides and uses[kind] > 1}
        plain = entry.label or name + _in_brackets(own)
        label = plain
        number = 1
        while not entry.label and (label in given or (label, kind[1]) in taken):
            number += 1
            label = f"{plain} #{number}"
        taken.add((label, kind[1]))
        labels.append(label)
    return labels


def with_values(label: str, values: Mapping[str, Any]) -> str:
    """Return a label with these settings after it, as in "mbem (epsilon=0.01)"."""
    return label + _in_brackets({key: [value] for key, value in values.items()})


def nodes_text(nodes: Sequence[int]) -> str:
    """Return "2" if every agent has two nodes, and "2,3" if they differ."""
    return ",".join(map(str, nodes if len(set(nodes)) > 1 else nodes[:1]))


def shown(key: str, value: Any) -> str:
    """Return a setting's value as a label shows it."""
    if value is None:
        return "default"
    if key == "init":
        if isinstance(value, Policy):
            return f"policy {hashlib.sha256(policy_text(value).encode()).hexdigest()[:6]}"
        return Path(value).name
    if key == "nodes":
        return nodes_text(value)
    if isinstance(value, list):
        return ",".join(shown("", item) for item in value)
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def _in_brackets(grid: Grid) -> str:
    parts = [f"{key}={'/'.join(shown(key, value) for value in values)}" for key, values in grid.items()]
    return f" ({', '.join(parts)})" if parts else ""

"""The problem, horizon and discount that a run planned for, which its policy is then judged by."""

import json
import logging
import os
from pathlib import Path
from typing import Any

from decbench.algorithms.settings import Settings
from decbench.domains.catalogue import find_domain
from decbench.domains.loading import load
from decbench.experiments.folders import read_run, record_file
from decbench.experiments.run_record import Description, RunRecord
from decbench.model.problem import Problem
from decbench.policy.file import FILE_SIZE
from decbench.util.errors import InputError
from decbench.util.text import read_text

log = logging.getLogger("decbench")


def as_planned(source: object, gamma: Any = None, horizon: Any = None) -> tuple[Any, Any]:
    """Return `gamma` and `horizon`. Where they are None and `source` is a run with a horizon, return that run's.

    A run is given as its folder or as its `Settings`. Any other source of a policy has planned nothing.
    """
    settings = _filled(source, {"horizon": horizon, "gamma": gamma})
    return settings["gamma"], settings["horizon"]


def planned_horizon(source: object, horizon: Any = None) -> Any:
    """Return the horizon alone, as `as_planned` does."""
    return _filled(source, {"horizon": horizon})["horizon"]


def planned_discount(source: object) -> float | None:
    """Return the discount of a run, whether or not it had a horizon, or None for any other source."""
    if isinstance(source, Settings):
        return source.gamma
    gamma = _description_beside(source).get("settings", {}).get("gamma")
    return gamma if isinstance(gamma, float) and 0 < gamma <= 1 else None


def built_in_problem_of(source: object) -> Problem | None:
    """Return the problem of a stored run, if it is a built-in one. No file of the user's is read or run for this."""
    stored = _description_beside(source).get("problem", {})
    name = stored.get("name")
    if not isinstance(name, str) or not find_domain(name):
        return None
    try:
        problem = load(name)
    except InputError:
        return None
    return problem if problem.digest == stored.get("hash") else None


def _description_beside(source: object) -> Description:
    """The description of the run whose folder or policy.json this is. It is empty if there is none."""
    if not isinstance(source, str | os.PathLike):
        return {}
    path = Path(source)
    record = read_run(path.parent if path.name == "policy.json" else path)
    return record.description if record else {}


def _filled(source: object, given: dict[str, Any]) -> dict[str, Any]:
    if isinstance(source, Settings):
        return _filled_from(dict(source), "the run", given)
    if not isinstance(source, str | os.PathLike):
        return given
    path = Path(source)
    if os.path.isdir(path):
        return _filled_from(_stored_settings(path), f"the run in {os.fspath(source)}", given)
    if given["horizon"] is None and path.name == "policy.json" and _stored_settings(path.parent).get("horizon"):
        log.warning(f"This policy was planned for a horizon, which is used only if you name its folder, {path.parent}.")
    return given


def _filled_from(settings: dict[str, Any], run: str, given: dict[str, Any]) -> dict[str, Any]:
    if settings.get("horizon") is None:
        return given
    taken = {key: settings.get(key) for key, value in given.items() if value is None}
    if taken:
        words = " and ".join(f"{key} {value}".removesuffix(".0") for key, value in taken.items())
        log.info(f"Using {words}, as {run} did.")
    return given | taken


def _stored_settings(folder: Path) -> dict[str, Any]:
    path = record_file(folder)
    if path is None:
        return {}
    try:
        return dict(RunRecord.from_json(json.loads(read_text(path, FILE_SIZE))).description["settings"])
    except (InputError, ValueError, KeyError, RecursionError):
        log.warning(f"{path} cannot be read, so a horizon that the run may have had is not used.")
        return {}

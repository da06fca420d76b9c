"""The horizon and discount that a run planned for, which its policy is then judged by."""

import json
import logging
import os
from pathlib import Path
from typing import Any

from decbench.algorithms.settings import Settings
from decbench.experiments.folders import record_file
from decbench.experiments.run_record import RunRecord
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

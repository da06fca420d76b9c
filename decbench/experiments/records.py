"""The best values and upper bounds on record. They ship with the package, in records.csv."""

import csv
import math
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from pathlib import Path
from typing import NamedTuple

from decbench.model.problem import Problem
from decbench.util.cells import csv_text, restore
from decbench.util.files import write_atomically

FILE = Path(__file__).with_name("records.csv")
_COLUMNS = ("problem", "gamma", "horizon", "J", "upper_bound", "J_source", "bound_source", "digest")
_DIGITS = 12


class RecordKey(NamedTuple):
    """What has one optimal value: a model, by its digest, with a discount and a horizon ("" if there is none)."""

    digest: str
    gamma: str
    horizon: str

    @classmethod
    def of(cls, digest: str, gamma: float, horizon: int | None) -> "RecordKey":
        """Spell the numbers as the tables do."""
        return cls(digest, f"{gamma:.15g}", str(horizon or ""))


class Interval(NamedTuple):
    """Some policy has the value J, and none has more than `upper_bound`. `problem` is a name for the reader."""

    problem: str = ""
    J: float = -math.inf
    upper_bound: float = math.inf
    J_source: str = ""
    bound_source: str = ""


def read_records() -> dict[RecordKey, Interval]:
    """Return the records by their objectives."""
    records = {}
    with FILE.open(newline="", encoding="utf-8") as file:
        for row in csv.DictReader(file):
            records[RecordKey(row["digest"], row["gamma"], row["horizon"])] = Interval(
                problem=restore(row["problem"]),
                J=float(row["J"] or "-inf"),
                upper_bound=float(row["upper_bound"] or "inf"),
                J_source=restore(row["J_source"]),
                bound_source=restore(row["bound_source"]),
            )
    return records


def add_record(
    model: Problem, gamma: float, horizon: int | None, J: float, upper_bound: float, source: str
) -> Interval:
    """Merge a result into records.csv, which keeps the highest value and the lowest bound.

    Parameters
    ----------
    model : Problem
        The model that was solved. The record applies to every model with its digest.
    gamma : float
        The discount of the run.
    horizon : int or None
        The horizon of the run, or None if it had none.
    J : float
        The exact value of a policy, or -inf. It is rounded down to 12 digits.
    upper_bound : float
        A proved bound on the value of all policies, or inf. It is rounded up to 12 digits.
    source : str
        Where the result comes from. The tables show this text.

    Returns
    -------
    Interval
        The record as it now stands.

    Raises
    ------
    ValueError
        If a value would lie above a bound, so that one of them is false. The file is then unchanged.
    """
    records = read_records()
    key = RecordKey.of(model.digest, gamma, horizon)
    record = records.get(key, Interval(model.name))
    J = _rounded(J, ROUND_FLOOR)
    upper_bound = _rounded(upper_bound, ROUND_CEILING)
    if J > record.J:
        record = record._replace(J=J, J_source=source)
    if upper_bound < record.upper_bound:
        record = record._replace(upper_bound=upper_bound, bound_source=source)
    if record.J > record.upper_bound:
        raise ValueError(f"A value lies above a bound at gamma {gamma} and horizon {horizon}: {record}.")
    records[key] = record
    _write_records(records)
    return record


def _write_records(records: dict[RecordKey, Interval]) -> None:
    def order(key: RecordKey) -> tuple[str, float, int]:
        return records[key].problem, float(key.gamma), int(key.horizon or 0)

    rows: list[tuple[object, ...]] = [_COLUMNS]
    for key in sorted(records, key=order):
        problem, J, upper_bound, J_source, bound_source = records[key]
        rows.append((problem, key.gamma, key.horizon, J, upper_bound, J_source, bound_source, key.digest))
    write_atomically(FILE, csv_text(rows))


def _rounded(value: float, direction: str) -> float:
    return float(Context(_DIGITS, direction).create_decimal(repr(float(value))))

"""Holds runs against each other and against the records: their gaps, which are optimal, and which bounds are false."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from decbench.experiments.records import Interval, RecordKey, read_records
from decbench.experiments.run_record import LabelledRun, as_number
from decbench.util.bounds import gap_tolerance, is_refuted
from decbench.util.grouping import by_key

# An estimate refutes a bound only if it is higher by this many standard errors.
_STANDARD_ERRORS = 4


class Standing(NamedTuple):
    """How a run stands among all that is known of its objective. What is not known is NaN or "".

    Attributes
    ----------
    best_J, best_bound : float
        The highest value, and the lowest bound that is not refuted.
    best_J_source, best_bound_source : str
        "record: ..." or, where a run is better than the record, "run: " and the run's algorithm.
    tolerance : float
        A bound meets a value if it is within this distance.
    estimated : bool
        Whether some run's J is an estimate. Nothing is then proved.
    best_is_optimal, optimal, proved : bool
        Whether `best_bound` meets `best_J`, whether it meets the run's J, and whether the run's own bound does.
    refutation, record_refutation : str
        Why the run's own bound, or the record's, is withdrawn.
    """

    best_J: float
    best_bound: float
    best_J_source: str
    best_bound_source: str
    tolerance: float
    estimated: bool
    best_is_optimal: bool
    optimal: bool
    proved: bool
    refutation: str
    record_refutation: str


def standings(runs: Sequence[LabelledRun]) -> list[Standing]:
    """Return each run's standing among the runs and the record that share its objective."""
    records = read_records()
    # A run without a run.json has the model of the others of its name.
    digests = {run.problem: run.record.problem["hash"] for run in runs if run.record.problem.get("hash")}

    def key_of(index: int) -> RecordKey:
        record = runs[index].record
        digest = record.problem.get("hash") or digests.get(runs[index].problem, f"named {runs[index].problem}")
        horizon = as_number(record.settings.get("horizon"))
        steps = None if math.isnan(horizon) else int(horizon)
        return RecordKey.of(str(digest), as_number(record.settings.get("gamma")), steps)

    found: dict[int, Standing] = {}
    for key, indices in by_key(range(len(runs)), key_of).items():
        rivals = _Rivals([runs[index] for index in indices], key, records.get(key, Interval()))
        found |= {index: rivals.standing(runs[index]) for index in indices}
    return [found[index] for index in range(len(runs))]


def shortfall(J: float, other: float) -> float:
    """Return how far J lies below another value: 0 if it does not, and NaN if either is NaN."""
    return 0.0 if other < J else other - J


class _Rivals:
    """The runs and the record of one objective."""

    def __init__(self, runs: list[LabelledRun], key: RecordKey, record: Interval) -> None:
        self._key = key
        self._problem = runs[0].problem
        self._scale = _reward_scale(runs)
        self._estimated = any(not math.isnan(as_number(run.record.J_error)) for run in runs)

        # Among equal values and bounds the first source is named, so a record comes before a run that repeats it.
        values = {f"record: {record.J_source}": record.J}
        reached = [(record.J, record.J, f"the record ({record.J_source})")]
        for run in runs:
            J = as_number(run.record.J)
            if not math.isnan(J):
                values[f"run: {run.algo}"] = max(J, values.get(f"run: {run.algo}", -math.inf))
                error = as_number(run.record.J_error)
                margin = 0.0 if math.isnan(error) else _STANDARD_ERRORS * error
                reached.append((J - margin, J, run.algo))
        self._reached, self._highest_J, self._holder = max(reached)
        self._best_J = as_number(max(values.values()))
        self._tolerance = gap_tolerance(0.0 if math.isnan(self._best_J) else self._best_J, self._scale)
        self._J_source = self._first_source(values, self._best_J)

        # If an algorithm's lowest bound is false, those of its other seeds are not trusted either.
        lowest: dict[str, float] = {}
        for run in runs:
            if not math.isnan(run.record.upper_bound):
                lowest[run.algo] = min(run.record.upper_bound, lowest.get(run.algo, math.inf))
        self._refutations = {algo: self._refutation(algo, bound) for algo, bound in lowest.items()}
        self._record_refutation = self._refutation(f"the record ({record.bound_source})", record.upper_bound)
        bounds = {f"record: {record.bound_source}": math.inf if self._record_refutation else record.upper_bound}
        bounds |= {f"run: {algo}": bound for algo, bound in lowest.items() if not self._refutations[algo]}
        self._best_bound = as_number(min(bounds.values()))
        self._bound_source = self._first_source(bounds, self._best_bound)
        if self._best_bound < self._best_J and not self._estimated:  # by rounding alone
            self._best_bound = self._best_J

    def standing(self, run: LabelledRun) -> Standing:
        J = as_number(run.record.J)
        refutation = self._refutations.get(run.algo, "")
        return Standing(
            best_J=self._best_J,
            best_bound=self._best_bound,
            best_J_source=self._J_source,
            best_bound_source=self._bound_source,
            tolerance=self._tolerance,
            estimated=self._estimated,
            best_is_optimal=self._proves(self._best_bound, self._best_J),
            optimal=self._proves(self._best_bound, J),
            proved=not refutation and self._proves(run.record.upper_bound, J),
            refutation=refutation,
            record_refutation=self._record_refutation,
        )

    def _proves(self, bound: float, J: float) -> bool:
        """Whether the bound meets J, and no policy clearly beats J, however small the values are."""
        is_beaten = is_refuted(J + gap_tolerance(J), self._best_J, self._scale)
        return bound - J <= self._tolerance and not is_beaten and not self._estimated

    def _refutation(self, owner: str, bound: float) -> str:
        if self._reached == -math.inf or not is_refuted(bound, self._reached, self._scale):
            return ""
        objective = f"{self._problem} at gamma {self._key.gamma}"
        if self._key.horizon:
            objective += f" and horizon {self._key.horizon}"
        return (
            f"The upper bound {bound:.8g} of {owner} is false for {objective}: {self._holder} beats it with "
            f"J = {self._highest_J:.8g}. Its bounds and proofs for this case are withdrawn."
        )

    def _first_source(self, numbers: dict[str, float], best: float) -> str:
        return next((source for source, number in numbers.items() if abs(number - best) <= self._tolerance), "")


def _reward_scale(runs: list[LabelledRun]) -> float:
    """The size of a typical reward. Folders of earlier releases do not give it, so the runs' values stand in."""
    scales = [as_number(run.record.problem.get("reward_scale")) for run in runs]
    sizes = [abs(as_number(run.record.J)) for run in runs]
    known = [scale for scale in scales if scale > 0] or [size for size in sizes if size > 0]
    return max(known, default=0.0)

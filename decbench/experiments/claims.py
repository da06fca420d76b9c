"""OBSOLETE: use best_known.standings."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from decbench.algorithms.settings import RELATIVE_GAP
from decbench.experiments.records import Interval, Objective, read_records
from decbench.util.grouping import by_key

# An estimate refutes a bound only if it is higher by this many standard errors.
_STANDARD_ERRORS = 4


class Claim(NamedTuple):
    """What a run reports. A number that it does not report is NaN."""

    problem: str
    algo: str
    objective: Objective
    J: float
    J_error: float = math.nan
    upper_bound: float = math.nan
    reward_scale: float = math.nan

    @classmethod
    def of(cls, record: Mapping[str, Any]) -> "Claim":
        """Read the claim from the content of a run.json."""
        problem, settings = record["problem"], record["settings"]
        objective = Objective.of(problem["hash"], settings["gamma"], settings.get("horizon"))
        bound = record.get("details", {}).get("upper_bound")
        numbers = (record.get("J"), record.get("J_error"), bound, problem.get("reward_scale"))
        return cls(problem["name"], settings["algo"], objective, *map(as_number, numbers))


class BestKnown(NamedTuple):
    """The highest value and the lowest unrefuted bound of one objective, or NaN.

    A source is "record: ..." or, where a run is better than the record, "run: " and the run's algorithm.
    Values that differ by at most `tolerance` count as equal.
    """

    J: float = math.nan
    bound: float = math.nan
    J_source: str = ""
    bound_source: str = ""
    tolerance: float = 0.0
    estimated: bool = False

    def is_optimal(self, J: float) -> bool:
        """Return whether the bound meets this value. An estimate is never proved optimal."""
        return not self.estimated and self.bound - J <= self.tolerance


class Assessment(NamedTuple):
    """A run's standing. The texts say why its own bound, or the record's, is withdrawn. They are empty otherwise."""

    best: BestKnown = BestKnown()
    refutation: str = ""
    record_refutation: str = ""


def assess(claims: Sequence[Claim]) -> list[Assessment]:
    """Return an assessment per claim, from the claims and the record that share its objective."""
    records = read_records()
    found: dict[int, Assessment] = {}
    for objective, indices in by_key(range(len(claims)), lambda index: claims[index].objective).items():
        rivals = [claims[index] for index in indices]
        found |= zip(indices, _assess_rivals(rivals, records.get(objective, Interval())), strict=True)
    return [found[index] for index in range(len(claims))]


def shortfall(J: float, other: float) -> float:
    """Return how far J lies below another value: 0 if it does not, and NaN if either is NaN."""
    return 0.0 if other < J else other - J


def as_number(value: object) -> float:
    """Return a finite number as it is, and NaN for anything else."""
    return float(value) if isinstance(value, int | float) and abs(value) < 1e308 else math.nan


def _assess_rivals(claims: list[Claim], record: Interval) -> list[Assessment]:
    valued = [claim for claim in claims if not math.isnan(claim.J)]
    values = {f"record: {record.J_source}": record.J}
    values |= {f"run: {claim.algo}": claim.J for claim in sorted(valued, key=lambda claim: claim.J)}
    highest = max(values.values())
    tolerance = _tolerance(claims, highest)
    reached = [(claim.J - _margin(claim), claim.J, claim.algo) for claim in valued]
    surely_reached, J, holder = max([*reached, (record.J, record.J, f"the record ({record.J_source})")])

    def refutation(owner: str, bound: float) -> str:
        if not bound + tolerance < surely_reached:
            return ""
        _, gamma, horizon = claims[0].objective
        return (
            f"The upper bound {bound:.8g} of {owner} is false for {claims[0].problem} at gamma {gamma}"
            + f" and horizon {horizon}" * bool(horizon)
            + f": {holder} beats it with J = {J:.8g}. Its bounds and proofs for this case are withdrawn."
        )

    # The last bound of each algorithm is its lowest. If that is false, its other seeds are not trusted either.
    bounded = sorted((claim for claim in claims if not math.isnan(claim.upper_bound)), key=lambda c: -c.upper_bound)
    lowest_of = {claim.algo: claim.upper_bound for claim in bounded}
    refutations = {algo: refutation(algo, bound) for algo, bound in lowest_of.items()}
    record_refutation = refutation(f"the record ({record.bound_source})", record.upper_bound)
    bounds = {f"record: {record.bound_source}": math.inf if record_refutation else record.upper_bound}
    bounds |= {f"run: {algo}": bound for algo, bound in lowest_of.items() if not refutations[algo]}
    lowest = min(bounds.values())
    estimated = any(not math.isnan(claim.J_error) for claim in claims)
    best = BestKnown(
        J=as_number(highest),
        bound=as_number(lowest if estimated else max(lowest, highest)),
        J_source=_source(values, highest, tolerance),
        bound_source=_source(bounds, lowest, tolerance),
        tolerance=tolerance,
        estimated=estimated,
    )
    return [Assessment(best, refutations.get(claim.algo, ""), record_refutation) for claim in claims]


def _source(values: dict[str, float], best: float, tolerance: float) -> str:
    """The first source that equals the best, so that a record comes before a run that merely repeats it."""
    return next((source for source, value in values.items() if abs(value - best) <= tolerance), "")


def _margin(claim: Claim) -> float:
    return 0.0 if math.isnan(claim.J_error) else _STANDARD_ERRORS * claim.J_error


def _tolerance(claims: list[Claim], J: float) -> float:
    """The default gap of `solve`: relative to |J|, or to a typical reward of at most 1 where J is nearer to zero."""
    scales = [claim.reward_scale for claim in claims if claim.reward_scale > 0]
    # Folders of earlier releases do not give the size of the rewards, so the runs' values stand in for it.
    scales = scales or [abs(claim.J) for claim in claims if not math.isnan(claim.J)]
    return RELATIVE_GAP * max(min(1.0, max(scales, default=0.0)), abs(J) if math.isfinite(J) else 0.0)

"""Group the runs into cases, and time each run to its target.

A case is one problem at one gamma, epsilon and number of nodes: what the algorithms are compared on.
Seeds start and end at very different values, so each seed of a case has its own target, common to all algorithms.
"""

import logging
import math
import statistics
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np

from decbench.report.curves import thinned
from decbench.report.runs import Run, Trace, read_runs, read_trace

log = logging.getLogger("decbench")

REFERENCE = "em"
TARGET_SHARE = 0.95
GRID = ("gamma", "epsilon", "nodes")
# J is exact to this relative error, so a smaller climb is no climb.
_ACCURACY = 1e-6

Item = TypeVar("Item")
Key = TypeVar("Key", bound=Hashable)


@dataclass(frozen=True)
class Outcome:
    """A run that counts. The time is infinite if it missed the target; NaN stands for what is undefined."""

    run: Run
    trace: Trace | None = None
    target: float = math.nan
    time_to_target: float = math.nan
    speedup: float = math.nan


@dataclass(frozen=True)
class Case:
    problem: str
    grid: dict[str, str]
    sizes: tuple[str, ...]
    runs: list[Run]
    outcomes: dict[str, list[Outcome]]


def read_cases(folder: Path) -> list[Case]:
    """The folder's cases, in the order of its runs, with those of one problem together."""
    by_problem = grouped(read_runs(folder), lambda run: run.problem).values()
    cases = [_case(same_case) for same_problem in by_problem for same_case in _split(same_problem)]
    lost = {each.run.path for case in cases for seeds in case.outcomes.values() for each in seeds if not each.trace}
    if lost:
        log.warning(f"{len(lost)} run(s) have no trace.csv with rows, and so no curve or target. One is '{min(lost)}'.")
    return cases


def all_runs(cases: list[Case]) -> list[Run]:
    return list(dict.fromkeys(run for case in cases for run in case.runs))


def is_search(algo: str) -> bool:
    """The search's trace is the best value so far against attempts, and it has no E step."""
    return algo.partition(" ")[0] == "solve"


def grouped(items: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return dict(groups)


def varying(cases: list[Case]) -> list[str]:
    """The settings of the grid that are not the same in all cases."""
    return [name for name in GRID if len({case.grid[name] for case in cases}) > 1]


def _split(runs: list[Run]) -> list[list[Run]]:
    """One problem's runs, by case. The search chooses its own nodes, so it joins the others of its gamma."""
    groups = list(grouped(runs, lambda run: (run.gamma, run.epsilon, run.nodes)).values())
    without_search = [group for group in groups if not any(is_search(run.algo) for run in group)]
    for search in [group for group in groups if all(is_search(run.algo) for run in group)]:
        if hosts := [group for group in without_search if group[0].gamma == search[0].gamma]:
            groups.remove(search)
            for group in hosts:
                without_search.remove(group)
                group += search
    return groups


def _case(runs: list[Run]) -> Case:
    by_algo = grouped(runs, lambda run: run.algo)
    counted = [run for same_algo in by_algo.values() for run in _counted(same_algo)]
    outcomes: dict[str, list[Outcome]] = {algo: [] for algo in by_algo}
    for same_seed in grouped(counted, lambda run: run.seed).values():
        for outcome in _race(same_seed):
            outcomes[outcome.run.algo].append(outcome)
    sizes = max((run.sizes for run in runs), key=all)
    return Case(runs[0].problem, {name: getattr(runs[0], name) for name in GRID}, sizes, runs, outcomes)


def _counted(runs: list[Run]) -> list[Run]:
    """An interrupted run would pull the medians down, so it counts only where no seed finished."""
    valued = [run for run in runs if run.status != "failed" and math.isfinite(run.J)]
    return [run for run in valued if run.status != "interrupted"] or valued


def _race(runs: list[Run]) -> list[Outcome]:
    """Time the algorithms on one seed. Only one seed's full traces are in memory at a time."""
    traces = {run.algo: trace for run in runs if run.trace_file and (trace := read_trace(run.trace_file))}
    target = _target(traces) if traces else math.nan
    times = {algo: _time_to(target, trace) for algo, trace in traces.items()}
    return [
        Outcome(run, thinned(traces[run.algo]), target, times[run.algo], _speedup(times, run.algo))
        if run.algo in traces
        else Outcome(run)
        for run in runs
    ]


def _target(traces: dict[str, Trace]) -> float:
    """Most of the way from the start to the lowest final J.

    An algorithm that climbs less than half as far as EM (or as the median one) is ignored: its final J would be
    a target that the others pass in their first step.
    """
    start = min(trace.J[0] for trace in traces.values())
    climbs = {algo: trace.J[-1] - start for algo, trace in traces.items()}
    climbs = {algo: climb for algo, climb in climbs.items() if climb > _ACCURACY * abs(start)}
    if not climbs:
        return math.nan
    usual = climbs.get(REFERENCE, statistics.median_high(climbs.values()))
    return float(start + TARGET_SHARE * min(climb for climb in climbs.values() if climb >= usual / 2))


def _time_to(target: float, trace: Trace) -> float:
    if math.isnan(target):
        return math.nan
    rows = np.flatnonzero(target <= trace.J)
    return float(trace.time_s[rows[0]]) if rows.size else math.inf


def _speedup(times: dict[str, float], algo: str) -> float:
    """Against EM with the same settings in its label, as in "em (threads=2)", or else against plain EM."""
    reference = times.get(REFERENCE + "".join(algo.partition(" ")[1:]), times.get(REFERENCE, math.nan))
    return reference / times[algo] if 0 < reference < math.inf and times[algo] > 0 else math.nan

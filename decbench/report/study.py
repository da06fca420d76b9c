"""The frame of runs, arranged for a report: grouped into cases, and summed up across seeds.

A case is one problem at one gamma, horizon, epsilon and number of nodes. Algorithms are compared within a case.
"""

import logging
from collections import Counter
from collections.abc import Iterable
from functools import cached_property
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd

from decbench.experiments.frame import metric_columns, metric_names
from decbench.experiments.run_record import Trace
from decbench.report.curves import thinned
from decbench.report.reading import trace_of
from decbench.report.style import display_name
from decbench.report.targets import Timing, time_to_near_best, times_to_target
from decbench.report.view import View, headings
from decbench.util.errors import InputError
from decbench.util.grouping import by_key
from decbench.util.table import counts_text

log = logging.getLogger("decbench")

# The settings that define a case, with the symbols by which a reader knows them.
CASE_SETTINGS = {"gamma": "γ", "horizon": "horizon", "epsilon": "ε", "nodes": "nodes"}
SIZES = ("own_states", "own_actions", "own_observations")
OUT_OF_MEMORY = "out of memory"

# A row of one of a study's frames, as `itertuples` gives it.
Row = Any

# What is the same for all runs of a case.
_CASE_COLUMNS = [
    *("problem", *CASE_SETTINGS, "reward_scale", "estimated"),
    *("best_J", "best_J_source", "best_bound", "best_bound_source", "best_is_optimal"),
]
# Each statistic of an algorithm in a case, with the column of the runs and the function that give it.
_STATISTICS = {
    "J": ("J", "median"),
    "J_min": ("J", "min"),
    "J_max": ("J", "max"),
    "J_mean": ("J", "mean"),
    "J_std": ("J", "std"),
    "J_error": ("J_error", "median"),
    "iterations": ("iterations", "median"),
    "time_s": ("time_s", "median"),
    "target": ("target", "median"),
    # A miss stays in as an infinite time, so that it cannot flatter the median.
    "time_to_target_s": ("time_to_target", "median"),
    "speedup_over_em": ("speedup", "median"),
    "upper_bound": ("upper_bound", "median"),
    "gap": ("gap", "median"),
    "gap_to_best": ("gap_to_best", "median"),
    "gap_to_bound": ("gap_to_bound", "median"),
}


class Study:
    """All that the tables and figures are made from. They show what the view chooses, or else the whole frame.

    Attributes
    ----------
    runs : DataFrame
        The chosen runs, with the column `unfinished`: why a run did not end as it should, or "".
    entries : DataFrame
        A row for each run in each of its cases, as an anytime run may be in several. It adds `case` and `run`, which
        are indices into `cases` and `runs`; `counted`, which says whether it enters the statistics; and its times.
    cases : DataFrame
        A row per case, with its settings and the best value and bound that are known for it.
    traces : dict
        For the index of each counted run that has a trace, the part of that which a figure needs.
    """

    def __init__(self, frame: pd.DataFrame, view: View | None = None) -> None:
        self.view = view or View()
        self._algos, self._problems = headings(frame, self.view)
        if self.view.algos or self.view.problems:
            frame = _chosen(frame, list(self._problems.names), list(self._algos.names))
        self.runs = frame.assign(unfinished=list(map(_why_unfinished, frame.itertuples())))
        self.traces: dict[int, Trace] = {}
        entries = _in_cases(self.runs)
        entries["counted"] = _is_counted(entries)
        self.entries = entries.join(self._time_runs(entries[entries.counted]))
        self.cases = entries.groupby("case")[_CASE_COLUMNS].first()

    @cached_property
    def algos(self) -> list[str]:
        """The algorithms' labels."""
        present = list(self.entries.algo.unique())
        return [algo for algo in self._algos.names if algo in present] if self.view.algos else present

    @cached_property
    def metrics(self) -> list[str]:
        """The names of the metrics that are reported beside J."""
        return [name for name in metric_names(self.runs) if self.runs[metric_columns(name)[0]].notna().any()]

    @cached_property
    def has_em(self) -> bool:
        """Whether an EM algorithm ran. Otherwise the report does not speak of EM's settings and sweeps."""
        return bool(self.runs.em.any())

    def algo_name(self, label: str) -> str:
        """Return an algorithm's heading in a table."""
        return self._algos.names.get(label, label)

    def legend_name(self, label: str) -> str:
        """Return an algorithm's name in a figure."""
        return self._algos.renamed.get(label) or display_name(self.algo_name(label))

    def problem_name(self, label: str, for_terminal: bool = False) -> str:
        """Return a problem's heading. In a terminal it is called as on the command line, unless it was renamed."""
        return self._problems.renamed.get(label, label) if for_terminal else self._problems.names[label]

    @cached_property
    def shown_settings(self) -> list[str]:
        """The settings that each case has to show: those that vary, and a finite horizon."""
        shown = {name for name in CASE_SETTINGS if self.cases[name].nunique() > 1}
        if (self.cases.horizon != "").any():
            shown.add("horizon")
        return [name for name in CASE_SETTINGS if name in shown]

    @cached_property
    def summary(self) -> pd.DataFrame:
        """A row per case and algorithm, with the statistics across its seeds and the columns of its case.

        `reasons` lists why any of its runs are unfinished, and `unfinished` counts them: "2 failed, 1 out of memory".
        """
        keys = ["case", "algo"]
        entries = self.entries
        counts = {
            "seeds": entries.counted,
            "left_out": ~entries.counted,
            "reached": np.isfinite(entries.time_to_target),
            "proved": entries.counted & entries.proved,
            "optimal": entries.counted & entries.optimal,
        }
        every_run = entries.assign(**counts).groupby(keys, sort=False)
        summary = every_run[list(counts)].sum()
        summary["anytime"] = every_run.anytime.any()
        reasons = [Counter(sorted(filter(None, own))) for own in every_run.unfinished.agg(list)]
        summary["reasons"] = [list(tally) for tally in reasons]
        summary["unfinished"] = [", ".join(f"{n} {reason}" for reason, n in tally.items()) for tally in reasons]

        counted = entries[entries.counted].assign(variance=lambda runs: runs.J_error**2).groupby(keys, sort=False)
        summary = summary.join(counted.agg(**_STATISTICS))
        # The error of a mean of estimates is at least what their own errors add up to.
        sampling_error = np.sqrt(counted.variance.sum(min_count=1)).reindex(summary.index) / summary.seeds
        summary["J_sem"] = np.fmax(summary.J_std / np.sqrt(summary.seeds), sampling_error)
        summary["policy_nodes"] = counted.policy_nodes.agg(node_span)
        for name in self.metrics:
            value, error = metric_columns(name)
            summary[value] = counted[value].mean()
            sampling_error = np.sqrt(counted[error].agg(lambda own: (own**2).sum(min_count=1))) / counted[value].count()
            summary[error] = np.fmax(counted[value].sem(), sampling_error)
            summary[f"is_estimate:{name}"] = counted[error].count() > 0
        return summary.reset_index().join(self.cases, on="case")

    def _time_runs(self, entries: pd.DataFrame) -> pd.DataFrame:
        """Return the entries' times, and keep their thinned traces. Only one seed's full traces are held at a time."""
        times = {}
        without_trace = set()
        for same_seed in by_key(entries.itertuples(), attrgetter("case", "seed")).values():
            traces = {entry.algo: trace for entry in same_seed if (trace := trace_of(entry.trace_source))}
            timings = times_to_target(traces, {entry.algo for entry in same_seed if entry.anytime})
            for entry in same_seed:
                if entry.algo not in traces:
                    without_trace.add(entry.path)
                    continue
                trace = traces[entry.algo]
                times[entry.Index] = (*timings[entry.algo], time_to_near_best(trace, entry.best_J, entry.tolerance))
                self.traces[entry.run] = _as_drawn(trace, entry)
        if without_trace:
            log.warning(
                f"{len(without_trace)} run(s) have no trace.csv with rows, and so no curve or target. "
                f"One is '{min(without_trace)}'."
            )
        columns = [*Timing._fields, "time_to_near_best"]
        return pd.DataFrame(list(times.values()), index=list(times), columns=columns, dtype=float)


def setting_text(case: Row, name: str) -> str:
    """Return a setting's value for a reader. Without a horizon, gamma is 1 only if every episode ends."""
    if name == "horizon" and not case.horizon:
        return "episodic" if case.gamma == "1" else "∞"
    return getattr(case, name)


def describe(case: Row, settings: Iterable[str]) -> str:
    """Return these settings of a case as text, such as "γ = 1, horizon = 3"."""
    phrases = []
    for name in settings:
        text = setting_text(case, name)
        if text == "episodic":
            phrases.append(text)
        elif text:
            phrases.append(f"{CASE_SETTINGS[name]} = {text}")
    return ", ".join(phrases)


def _chosen(frame: pd.DataFrame, problems: list[str], algos: list[str]) -> pd.DataFrame:
    """Return the runs of these problems and algorithms, in their order."""
    kept = frame[frame.problem.isin(problems) & frame.algo.isin(algos)]
    if kept.empty:
        raise InputError("None of the chosen algorithms ran on any of the chosen problems.")
    order = np.lexsort((kept.algo.map(algos.index), kept.problem.map(problems.index)))
    return kept.iloc[order].reset_index(drop=True)


def node_span(texts: Iterable[str]) -> str:
    """Return the nodes of some runs' policies as one cell: those of a small team if all agree, or else their range."""
    distinct = set(texts) - {""}
    counts = [int(count) for text in distinct for count in text.split(",") if count.isdecimal()]
    if not counts:
        return ""
    return counts_text(counts) if len(distinct) == 1 else f"{min(counts)} to {max(counts)}"


def _why_unfinished(run: Row) -> str:
    if run.out_of_memory:
        return OUT_OF_MEMORY
    if run.status in ("failed", "refused", "interrupted"):
        return run.status
    return "" if run.has_value else "no value"


def _in_cases(runs: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each run in each of its cases. The cases of one problem come together."""
    problems = by_key(runs.itertuples(), attrgetter("problem")).values()
    cases = [case for same_problem in problems for case in _split_into_cases(same_problem)]
    members = pd.DataFrame(
        [(number, run.Index) for number, case in enumerate(cases) for run in case], columns=["case", "run"]
    )
    return members.join(runs, on="run")


def _split_into_cases(runs: list[Row]) -> list[list[Row]]:
    """Split one problem's runs by case. The first run of a case has the case's own settings.

    An anytime algorithm chooses its own nodes, so it also joins each case of its gamma and horizon in which it has no
    runs. Its first runs then stand in for it, and make no case of their own.
    """
    anytime = {run.algo for run in runs if run.anytime}
    groups = by_key(runs, attrgetter(*CASE_SETTINGS))
    stand_ins: dict[tuple[str, str], dict[str, list[Row]]] = {}
    for group in groups.values():
        of_objective = stand_ins.setdefault((group[0].gamma, group[0].horizon), {})
        for algo, seeds in by_key(group, attrgetter("algo")).items():
            if algo in anytime:
                of_objective.setdefault(algo, seeds)

    mixed = {key: group for key, group in groups.items() if any(run.algo not in anytime for run in group)}
    for group in mixed.values():
        present = {run.algo for run in group}
        for algo, seeds in stand_ins[group[0].gamma, group[0].horizon].items():
            if algo not in present:
                group += seeds
    placed = {run.Index for group in mixed.values() for run in group}
    cases = [mixed.get(key) or [run for run in group if run.Index not in placed] for key, group in groups.items()]
    return [case for case in cases if case]


def _is_counted(entries: pd.DataFrame) -> pd.Series:
    """An interrupted run would pull the statistics down, so it counts only where no seed finished."""
    finished = entries.has_value & (entries.status != "interrupted")
    some_seed_finished = finished.groupby([entries.case, entries.algo]).transform("any")
    return finished | (entries.has_value & ~some_seed_finished)


def _as_drawn(trace: Trace, run: Row) -> Trace:
    trace = thinned(trace)
    if run.refutation:
        trace = trace._replace(upper_bound=None)
    if not run.em:  # Another algorithm may count other work in this column.
        trace = trace._replace(sweeps=np.zeros_like(trace.sweeps))
    return trace

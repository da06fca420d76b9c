"""The detailed tables: a row per case and algorithm, with medians, gaps, times and speed-ups, and a row per run."""

import math
from collections.abc import Iterable

import pandas as pd

from decbench.experiments.frame import metric_columns
from decbench.report.study import CASE_SETTINGS, Row, Study, describe, node_span, setting_text
from decbench.report.targets import REFERENCE, TARGET_SHARE
from decbench.util import terminal
from decbench.util.escaping import shorten, shorten_all
from decbench.util.table import NOTHING, Column, Table

# The columns of table.csv. Programs read them, so a new one goes last.
_STORED_COLUMNS = (
    *("problem", "gamma", "epsilon", "nodes", "algo", "seeds", "left_out", "J", "J_min", "J_max", "J_mean", "J_std"),
    *("iterations", "time_s", "target", "reached", "time_to_target_s", "speedup_over_em", "horizon", "upper_bound"),
    *("gap", "proved", "J_error", "J_sem", "best_J", "best_bound", "gap_to_best", "gap_to_bound", "optimal"),
    *("best_J_source", "best_bound_source", "unfinished", "policy_nodes"),
)
# What the columns mean, where there is such a column.
_DEFINITIONS = {
    "policy nodes": "Policy nodes are those of each agent in the final policies.",
    "min": "Min and max are the worst and the best seed's J.",
    "± error": "A J with a ± error is an estimate from sampled episodes, and that is its standard error.",
    "bound": "No policy is worth more than the bound, and the gap is its distance from J.",
    "proved": "Proved means that the algorithm's own bound meets its J, to a millionth.",
    "to best": "To best is the distance from J to the best value known, from these runs or the records.",
    "to bound": "To bound is the distance from J to the tightest bound known.",
    "target": f"Each seed's target lies {TARGET_SHARE:.0%} of the way from its start to the lowest final J of its "
    "algorithms, ignoring any that is anytime, starts elsewhere, or improves less than half as much as {reference}.",
    "speed-up": "The speed-up is EM's time to that target over the algorithm's own.",
}
_TERMINAL_HEADERS = {
    **{symbol: name for name, symbol in CASE_SETTINGS.items()},
    "algorithm": "algo",
    "± error": "J_error",
    "time": "time/s",
    "time to target": "to target/s",
}
# With more rows than this, the detailed table is left to the files.
_MAX_TERMINAL_ROWS = 40
# Times can be compared only if the runs agree in these facts about their machines.
_MUST_AGREE = {"host": "hosts", "cpu": "CPUs", "threads": "thread counts", "decbench": "versions of decbench"}


def stored_table(study: Study) -> Table:
    """Return the table for table.csv, which has every column, unrounded."""
    names = [*_STORED_COLUMNS, *(column for name in study.metrics for column in metric_columns(name))]
    return Table([Column(name, study.summary[name].tolist()) for name in names])


def detail_table(study: Study) -> Table:
    """Return the table, with a note on what its columns mean."""
    columns = _columns(study, for_terminal=False)
    settings = ["gamma", "epsilon", "nodes"] if study.runs.em.all() else ["gamma"]
    shared = describe(study.cases.iloc[0], [name for name in settings if name not in study.shown_settings])
    sentences = [f"Throughout, {shared}."] if shared else []
    sentences.append("Numbers are medians across seeds, and times are in seconds.")
    reference = "EM" if REFERENCE in study.algos else "the median one"
    definitions = [_DEFINITIONS[column.header] for column in columns if column.header in _DEFINITIONS]
    sentences += [definition.format(reference=reference) for definition in definitions]
    if study.metrics:
        sentences.append("A metric is the mean of its expected discounted sums.")
    return Table(columns, [" ".join(sentences)])


def narrow_table(study: Study) -> Table:
    """Return the table for a terminal: long names are cut, and the lesser columns go until the rest fit."""
    columns = {}
    for column in _columns(study, for_terminal=True):
        header = _TERMINAL_HEADERS.get(column.header, column.header)
        cells = column.cells
        if header in ("problem", "algo"):
            cells = shorten_all(list(map(str, cells)), 60 if header == "algo" else 24)
        columns[header] = column._replace(header=header, cells=cells)
    lesser_columns = [["to bound", "to best", "policy nodes"], ["iterations"], ["seeds"], ["target"]]
    if "to target/s" in columns:
        lesser_columns.append(["time/s"])
    lesser_columns += [["min", "max"], ["reached"]]
    if len(study.algos) == 1:
        lesser_columns.append(["algo"])
    lesser_columns.append(["gap"])
    for headers in lesser_columns:
        if not terminal.fits(Table(list(columns.values()))):
            columns = {header: column for header, column in columns.items() if header not in headers}
    return Table(list(columns.values()))


def is_about_speed(study: Study) -> bool:
    """Return whether a terminal should show the narrow table, and not the table of values.

    The paper's algorithms share their M step, and so differ mostly in their speed. A single one has no rival,
    and a single algorithm with bounds of its own needs no column of the optimum.
    """
    if len(study.summary) > _MAX_TERMINAL_ROWS or study.metrics or study.view.transpose:
        return False
    if len(study.algos) == 1:
        return bool(study.runs.em.all() or study.summary.upper_bound.notna().any())
    return bool(study.runs.em.all() and (study.summary.speedup_over_em > 0).any())


def run_table(study: Study) -> Table:
    """Return a row per run."""
    runs = study.runs
    columns = [
        Column("problem", [study.problem_name(problem, True) for problem in runs.problem], numeric=False),
        Column("algorithm", list(map(study.algo_name, runs.algo)), numeric=False),
        Column("γ", list(runs.gamma)),
        Column("horizon", list(runs.horizon)),
        Column("ε", list(runs.epsilon.where(runs.em, ""))),
        Column("seed", list(runs.seed)),
        Column("policy nodes", [node_span([text]) for text in runs.policy_nodes]),
        _numbers("J", runs.J, 7),
        _numbers("± error", runs.J_error, 2),
        _numbers("bound", runs.upper_bound, 7),
        _gaps("to best", runs.gap_to_best, runs.J),
        _gaps("to bound", runs.gap_to_bound, runs.J),
        _counts("iterations", runs.iterations),
        _numbers("time", runs.time_s, 3),
        Column("status", list(runs.status), numeric=False),
        Column("host", [machine.get("host", "") for machine in runs.machine], numeric=False),
        Column("folder", list(runs.path), numeric=False),
    ]
    return Table([column for column in columns if set(column.cells) - {"", NOTHING}])


def timing_notice(runs: pd.DataFrame) -> str:
    """Return a notice with the reasons why the times are not comparable, or "" if none is known."""
    machines = runs.machine[runs.has_value]
    reasons = []
    for fact, plural in _MUST_AGREE.items():
        values = sorted({machine.get(fact, "") for machine in machines} - {""})
        if len(values) > 1:
            listed = ", ".join(shorten(value, 50) for value in values[:3])
            if len(values) > 3:
                listed += ", ..."
            reasons.append(f"the runs used {len(values)} {plural} ({listed})")
    concurrent = [machine.get("concurrent", "") for machine in machines]
    at_once = max((int(count) for count in concurrent if count.isdecimal()), default=1)
    if at_once > 1:
        reasons.append(f"up to {at_once} runs shared a host at once")
    if not reasons:
        return ""
    return f"Timings are not comparable: {'; '.join(reasons)}. J at a given iteration is not affected."


def significant(value: float, digits: int) -> str:
    """Return a number to so many digits, with an exponent only where it is very large or small."""
    if not math.isfinite(value):
        return NOTHING
    with_exponent = f"{value:.{digits - 1}e}"
    exponent = int(with_exponent.split("e")[1])
    if not -6 <= exponent < 9:
        return with_exponent
    decimals = max(digits - 1 - exponent, 0)
    return f"{value:.{decimals}f}"


def _columns(study: Study, for_terminal: bool) -> list[Column]:
    """Return the formatted columns, without those that would say nothing."""
    summary = study.summary
    rows = list(summary.itertuples())
    columns = [Column("problem", [study.problem_name(row.problem, for_terminal) for row in rows], numeric=False)]
    columns += [Column(CASE_SETTINGS[name], [setting_text(row, name) for row in rows]) for name in study.shown_settings]
    columns.append(Column("algorithm", list(map(study.algo_name, summary.algo)), numeric=False))
    if summary.seeds.max() > 1 or summary.left_out.any():
        columns.append(_counts("seeds", summary.seeds))
    if summary.left_out.any():
        columns.append(_counts("left out", summary.left_out))
    if any(summary.unfinished):
        columns.append(Column("unfinished", [text or NOTHING for text in summary.unfinished], numeric=False))
    if not study.runs.em.all():  # EM keeps the nodes that it starts with.
        columns.append(Column("policy nodes", [text or NOTHING for text in summary.policy_nodes.fillna("")]))
    columns += _value_columns(summary, study.view.digits)
    columns += [_numbers(name, summary[metric_columns(name)[0]], study.view.digits or 5) for name in study.metrics]
    columns += _time_columns(summary)
    return [column for column in columns if not column.numeric or set(column.cells) != {NOTHING}]


def _value_columns(summary: pd.DataFrame, digits: int | None) -> list[Column]:
    has_horizon = any(summary.horizon)
    # The literature gives values at a horizon to many digits.
    digits = digits or (7 if has_horizon else 5)
    columns = [_numbers("J", summary.J, digits), _numbers("± error", summary.J_error, 2)]
    if summary.seeds.max() > 1:
        columns += [_numbers("min", summary.J_min, digits), _numbers("max", summary.J_max, digits)]
    columns += [_numbers("bound", summary.upper_bound, digits), _gaps("gap", summary.gap, summary.J)]
    if has_horizon or summary.proved.any():
        columns.append(Column("proved", list(map(_proved, summary.itertuples()))))
    if (summary.gap_to_best > 0).any():
        columns.append(_gaps("to best", summary.gap_to_best, summary.J))
    if (summary.gap_to_bound != summary.gap).any():
        columns.append(_gaps("to bound", summary.gap_to_bound, summary.J))
    return columns


def _time_columns(summary: pd.DataFrame) -> list[Column]:
    # An anytime algorithm that is alone in its case needs no target.
    has_targets = not (summary.anytime.all() and summary.case.is_unique)
    columns = []
    if has_targets or not any(summary.horizon):
        columns.append(_counts("iterations", summary.iterations))
    columns.append(_numbers("time", summary.time_s, 3))
    if has_targets:
        columns.append(_numbers("target", summary.target, 5))
        if (summary.target.notna() & (summary.reached < summary.seeds)).any():
            columns.append(_counts("reached", summary.reached))
        columns.append(_numbers("time to target", summary.time_to_target_s, 3))
    speedups = [f"{significant(speedup, 3)}x" if speedup > 0 else NOTHING for speedup in summary.speedup_over_em]
    return [*columns, Column("speed-up", speedups)]


def _numbers(header: str, values: Iterable[float], digits: int) -> Column:
    return Column(header, [significant(value, digits) for value in values])


def _counts(header: str, values: Iterable[float]) -> Column:
    return Column(header, [f"{value:,.0f}" if math.isfinite(value) else NOTHING for value in values])


def _gaps(header: str, gaps: Iterable[float], values: Iterable[float]) -> Column:
    return Column(header, list(map(_gap, gaps, values)))


def _gap(gap: float, J: float) -> str:
    """Return a gap to three digits, to one if it is tiny, and as 0 if it is within the rounding error of J."""
    if gap <= 1e-12 * abs(J):
        return "0"
    return f"{gap:.0e}" if gap < 1e-4 else significant(gap, 3)


def _proved(row: Row) -> str:
    if math.isnan(row.gap):
        return NOTHING
    if row.proved == row.seeds:
        return "yes"
    return f"{row.proved}/{row.seeds}" if row.proved else "no"

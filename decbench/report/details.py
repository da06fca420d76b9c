"""The detailed tables: a row per case and algorithm, with medians, gaps, times and speed-ups, and a row per run."""

import math
from collections.abc import Iterable

import pandas as pd

from decbench.domains.catalogue import title
from decbench.report.study import CASE_SETTINGS, Row, Study, describe, setting_text
from decbench.report.targets import TARGET_SHARE
from decbench.util import terminal
from decbench.util.escaping import shorten, shorten_all
from decbench.util.table import NOTHING, Column, Table

# The columns of table.csv. Programs read them, so a new one goes last.
_STORED_COLUMNS = (
    *("problem", "gamma", "epsilon", "nodes", "algo", "seeds", "left_out", "J", "J_min", "J_max", "J_mean", "J_std"),
    *("iterations", "time_s", "target", "reached", "time_to_target_s", "speedup_over_em", "horizon", "upper_bound"),
    *("gap", "proved", "J_error", "J_sem", "best_J", "best_bound", "gap_to_best", "gap_to_bound", "optimal"),
    *("best_J_source", "best_bound_source", "unfinished"),
)
# What the columns mean, where there is such a column.
_DEFINITIONS = {
    "min": "Min and max are the worst and the best seed's J.",
    "± error": "A J with a ± error is an estimate from sampled episodes, and that is its standard error.",
    "bound": "No policy is worth more than the bound, and the gap is its distance from J.",
    "proved": "Proved means that the algorithm's own bound meets its J, to a millionth.",
    "to best": "To best is the distance from J to the best value known, from these runs or the records.",
    "to bound": "To bound is the distance from J to the tightest bound known.",
    "target": f"Each seed's target lies {TARGET_SHARE:.0%} of the way from its start to the lowest final J of its "
    "algorithms, ignoring any that is anytime, starts elsewhere, or improves less than half as much as EM.",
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
    return Table([Column(name, study.summary[name].tolist()) for name in _STORED_COLUMNS])


def detail_table(study: Study) -> Table:
    """Return the table, with a note on what its columns mean."""
    columns = _columns(study, list(map(title, study.summary.problem)))
    settings = ["gamma"] if study.summary.anytime.all() else ["gamma", "epsilon", "nodes"]
    shared = describe(study.cases.iloc[0], [name for name in settings if name not in study.shown_settings])
    sentences = [f"Throughout, {shared}."] if shared else []
    sentences.append("Numbers are medians across seeds, and times are in seconds.")
    sentences += [_DEFINITIONS[column.header] for column in columns if column.header in _DEFINITIONS]
    return Table(columns, [" ".join(sentences)])


def narrow_table(study: Study) -> Table:
    """Return the table for a terminal: long names are cut, and the lesser columns go until the rest fit."""
    columns = {}
    for column in _columns(study, list(study.summary.problem)):
        header = _TERMINAL_HEADERS.get(column.header, column.header)
        cells = column.cells
        if header in ("problem", "algo"):
            cells = shorten_all(list(map(str, cells)), 60 if header == "algo" else 24)
        columns[header] = column._replace(header=header, cells=cells)
    lesser_columns = [["to bound", "to best"], ["iterations"], ["seeds"], ["target"]]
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


def is_worth_printing(narrow: Table, study: Study) -> bool:
    """Return whether a terminal should show the narrow table beside the table of values."""
    if len(study.summary) > _MAX_TERMINAL_ROWS:
        return False
    # A table that is too wide is printed in parts, which are hard to read across several algorithms. That is worth it
    # only for the speed-ups, which the other table lacks.
    return len(study.algos) == 1 or terminal.fits(narrow) or "speed-up" in narrow.header


def run_table(runs: pd.DataFrame) -> Table:
    """Return a row per run."""
    columns = [
        Column("problem", list(runs.problem), numeric=False),
        Column("algorithm", list(runs.algo), numeric=False),
        *(Column(symbol, list(runs[name])) for name, symbol in CASE_SETTINGS.items()),
        Column("seed", list(runs.seed)),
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


def _columns(study: Study, problems: list[str]) -> list[Column]:
    """Return the formatted columns, without those that would say nothing."""
    summary = study.summary
    rows = list(summary.itertuples())
    columns = [Column("problem", problems, numeric=False)]
    columns += [Column(CASE_SETTINGS[name], [setting_text(row, name) for row in rows]) for name in study.shown_settings]
    columns.append(Column("algorithm", list(summary.algo), numeric=False))
    if summary.seeds.max() > 1 or summary.left_out.any():
        columns.append(_counts("seeds", summary.seeds))
    if summary.left_out.any():
        columns.append(_counts("left out", summary.left_out))
    if any(summary.unfinished):
        columns.append(Column("unfinished", [text or NOTHING for text in summary.unfinished], numeric=False))
    columns += _value_columns(summary)
    columns += _time_columns(summary)
    return [column for column in columns if not column.numeric or set(column.cells) != {NOTHING}]


def _value_columns(summary: pd.DataFrame) -> list[Column]:
    has_horizon = any(summary.horizon)
    # The literature gives values at a horizon to many digits.
    digits = 7 if has_horizon else 5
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

"""The detailed table: a row per case and algorithm, with medians, gaps, times and speed-ups."""

import math
from collections.abc import Callable, Iterable
from dataclasses import astuple, fields

from decbench.domains import title
from decbench.report.cases import SYMBOLS, TARGET_SHARE, Case, describe, setting_text, shown_settings
from decbench.report.summary import Row, summarise
from decbench.report.typesetting import NOTHING, Column, Table, as_csv, count, significant
from decbench.util.escaping import shorten_all

_MEDIANS = "Numbers are medians across seeds, and times are in seconds."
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
_TERMINAL_HEADERS = {"time": "time/s", "time to target": "to target/s", "± error": "J_error"}
_TERMINAL_WIDTH = 80


def detail_table(cases: list[Case]) -> Table:
    """Return the table, with a note on what its columns mean."""
    columns = _columns(cases, terminal=False)
    settings = ["gamma"] if all(case.only_anytime for case in cases) else ["gamma", "epsilon", "nodes"]
    same = describe(cases[0], [name for name in settings if name not in shown_settings(cases)])
    definitions = [_DEFINITIONS[column.header] for column in columns if column.header in _DEFINITIONS]
    return Table(columns, [" ".join([f"Throughout, {same}."] * bool(same) + [_MEDIANS, *definitions])])


def narrow_columns(cases: list[Case]) -> list[Column]:
    """Return the columns for a terminal: long names are cut, and the lesser columns go until the rest fit."""
    table = {
        _TERMINAL_HEADERS.get(header, header): shorten_all(cells, 60 if header == "algo" else 24)
        for header, cells, *_ in _columns(cases, terminal=True)
    }
    times = ["time/s"] * ("to target/s" in table)
    algo = ["algo"] * (len(set(table["algo"])) == 1)
    least = [["to bound", "to best"], ["iterations"], ["seeds"], ["target"]]
    for lesser in (*least, times, ["min", "max"], ["reached"], algo, ["gap"]):
        if not fits_terminal(table.items()):
            table = {header: cells for header, cells in table.items() if header not in lesser}
    return [Column(header, cells) for header, cells in table.items()]


def fits_terminal(columns: Iterable[tuple[str, list[str]]]) -> bool:
    """Return whether these headers and their cells fit side by side."""
    return sum(max(map(len, [header, *cells])) + 2 for header, cells in columns) - 2 <= _TERMINAL_WIDTH


def detail_csv(cases: list[Case]) -> str:
    """Return table.csv, which has every column."""
    return as_csv([[field.name for field in fields(Row)], *map(astuple, summarise(cases))])


def gap_text(gap: float, J: float) -> str:
    """Return a gap to three digits, to one if it is tiny, and as 0 if it is within the rounding error of J."""
    if gap <= 1e-12 * abs(J):
        return "0"
    return f"{gap:.0e}" if gap < 1e-4 else significant(gap, 3)


def _columns(cases: list[Case], terminal: bool) -> list[Column]:
    """The formatted columns, without those that would say nothing."""
    rows = summarise(cases)
    several = any(row.seeds > 1 for row in rows)
    left_out = any(row.left_out for row in rows)
    missed = any(row.reached < row.seeds and math.isfinite(row.target) for row in rows)
    # The literature gives values at a horizon to many digits, and one anytime algorithm alone needs no target.
    finite = any(row.horizon for row in rows)
    digits, timed = 7 if finite else 5, not all(case.only_anytime and len(case.outcomes) == 1 for case in cases)
    table = [Column("problem", [row.problem if terminal else title(row.problem) for row in rows], numeric=False)]
    table += [
        Column(name if terminal else SYMBOLS[name], [setting_text(case, name) for case in cases for _ in case.outcomes])
        for name in shown_settings(cases)
    ]
    table.append(Column("algo" if terminal else "algorithm", [row.algo for row in rows], numeric=False))
    numbers: list[tuple[str, bool, Callable[[Row], str]]] = [
        ("seeds", several or left_out, lambda row: str(row.seeds)),
        ("left out", left_out, lambda row: str(row.left_out)),
        ("J", True, lambda row: significant(row.J, digits)),
        ("± error", True, lambda row: significant(row.J_error, 2)),
        ("min", several, lambda row: significant(row.J_min, digits)),
        ("max", several, lambda row: significant(row.J_max, digits)),
        ("bound", True, lambda row: significant(row.upper_bound, digits)),
        ("gap", True, lambda row: gap_text(row.gap, row.J)),
        ("proved", finite or any(row.proved for row in rows), _proved),
        ("to best", any(row.gap_to_best > 0 for row in rows), lambda row: gap_text(row.gap_to_best, row.J)),
        ("to bound", any(row.gap_to_bound != row.gap for row in rows), lambda row: gap_text(row.gap_to_bound, row.J)),
        ("iterations", timed or not finite, lambda row: count(row.iterations)),
        ("time", True, lambda row: significant(row.time_s, 3)),
        ("target", timed, lambda row: significant(row.target, 5)),
        ("reached", timed and missed, lambda row: str(row.reached)),
        ("time to target", timed, lambda row: significant(row.time_to_target_s, 3)),
        ("speed-up", True, _speedup),
    ]
    table += [Column(header, list(map(cell, rows))) for header, wanted, cell in numbers if wanted]
    return [column for column in table if not column.numeric or set(column.cells) != {NOTHING}]


def _proved(row: Row) -> str:
    if math.isnan(row.gap):
        return NOTHING
    return {0: "no", row.seeds: "yes"}.get(row.proved, f"{row.proved}/{row.seeds}")


def _speedup(row: Row) -> str:
    return significant(row.speedup_over_em, 3) + "x" if row.speedup_over_em > 0 else NOTHING

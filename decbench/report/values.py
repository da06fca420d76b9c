"""The table that a paper prints: a row per case, a column per algorithm, and last the optimum or a bound on it."""

import math
from decimal import ROUND_CEILING, ROUND_HALF_EVEN, Decimal
from string import ascii_lowercase

from decbench.domains import title
from decbench.experiments.best_known import BestKnown
from decbench.report.cases import GRID, SYMBOLS, Case, all_algos, describe, setting_text, shown_settings
from decbench.report.summary import Row, row_of
from decbench.report.typesetting import NOTHING, Column, Table, as_csv
from decbench.util.escaping import shorten, shorten_all
from decbench.util.grouping import by_key

_DIGITS = 5
_MOST_NOTES_ON_RUNS = 12
_UNFINISHED = {"refused": "refused", "failed": "failed in {} run(s) on", "interrupted": "was stopped in {} run(s) on"}


def value_table(cases: list[Case], *, terminal: bool = False) -> Table:
    """Return the table, with notes that explain its marks, its sources and its empty cells."""
    settings = [name for name in GRID if name == "horizon" or name in shown_settings(cases)]
    problems = [case.problem if terminal else title(case.problem) for case in cases]
    columns = [Column("problem", shorten_all(problems, 32) if terminal else problems, numeric=False)]
    columns += [Column(SYMBOLS[name], [setting_text(case, name) for case in cases]) for name in settings]

    rows = [{algo: row_of(case, algo) for algo in case.outcomes} for case in cases]
    winners = [_winners(own, case.best) for case, own in zip(cases, rows, strict=True)]
    algos = all_algos(cases)
    for algo, header in zip(algos, shorten_all(algos, 32) if terminal else algos, strict=True):
        cells = [_cell(case, own[algo]) if algo in own else NOTHING for case, own in zip(cases, rows, strict=True)]
        columns.append(Column(header, cells, bold={index for index, best in enumerate(winners) if algo in best}))

    letters: dict[str, str] = {}

    def with_source(text: str, source: str) -> str:
        repeats, letter = divmod(len(letters), len(ascii_lowercase))
        return f"{text} ({letters.setdefault(source, ascii_lowercase[letter] * (repeats + 1))})"

    bests = [case.best for case in cases]
    if any(best.J_source.startswith("record") and not best.is_optimal(best.J) for best in bests):
        known = [with_source(_number(best.J, best), best.J_source) if best.J_source else NOTHING for best in bests]
        columns.append(Column("best known", known))
    if any(best.bound_source for best in bests):
        limits = [with_source(_limit(best), best.bound_source) if best.bound_source else NOTHING for best in bests]
        columns.append(Column("optimum", limits))
    sources = " ".join(f"({letter}) {shorten(source, 200)}." for source, letter in letters.items())
    notes = [_legend(cases, columns[1 + len(settings) :], terminal), *([f"Sources: {sources}"] if letters else [])]
    return Table(columns, notes + _notes_on_runs(cases, settings))


def value_csv(cases: list[Case]) -> str:
    """Return the same table as CSV, with a column for each number and mark."""
    algos = all_algos(cases)
    fields = ("J_mean", "J_sem", "seeds", "optimal")
    header = ["problem", *GRID, *(f"{algo} {field}" for algo in algos for field in fields)]
    lines: list[list[str | float]] = [
        [*header, "best_J", "best_J_source", "optimum", "best_bound_source", "best_bound"]
    ]
    for case in cases:
        best, rows = case.best, {algo: row_of(case, algo) for algo in case.outcomes}
        numbers = [getattr(rows[algo], field) if algo in rows else math.nan for algo in algos for field in fields]
        optimum = best.J if best.is_optimal(best.J) else math.nan
        known: list[str | float] = [best.J, best.J_source, optimum, best.bound_source, best.bound]
        lines.append([case.problem, *case.grid.values(), *numbers, *known])
    return as_csv(lines)


def _winners(rows: dict[str, Row], best: BestKnown) -> set[str]:
    """The algorithms whose mean is the highest, as far as the printed digits tell."""
    means = {algo: row.J_mean for algo, row in rows.items() if row.seeds}
    top = max(means.values(), default=math.nan)
    tied = {algo for algo, J in means.items() if top - J <= best.tolerance or _number(J, best) == _number(top, best)}
    return tied if len(rows) > 1 else set()


def _cell(case: Case, row: Row) -> str:
    if not row.seeds:
        return next(run.status for run in case.runs if run.algo == row.algo) or NOTHING
    text = "≈ " * math.isfinite(row.J_error) + _number(row.J_mean, case.best)
    if math.isfinite(row.J_sem):
        text += " ± " + ("0" if row.J_sem <= case.best.tolerance else _number(row.J_sem, case.best))
    return text + "*" * (row.optimal == row.seeds)


def _limit(best: BestKnown) -> str:
    return _number(best.J, best) + "*" if best.is_optimal(best.J) else "≤ " + _number(best.bound, best, ROUND_CEILING)


def _number(value: float, best: BestKnown, rounding: str = ROUND_HALF_EVEN) -> str:
    """All numbers of a row have the decimals that give the best value five digits, unless they need an exponent."""
    exact = Decimal(f"{value:.15g}")
    size = Decimal(abs(best.J) if abs(best.J) > best.tolerance else 1).adjusted()
    if size >= -4 and abs(value) < 1e9:
        return f"{exact.quantize(Decimal(10) ** min(size + 1 - _DIGITS, 0), rounding):zf}"
    return f"{float(exact.quantize(Decimal(1).scaleb(exact.adjusted() + 1 - _DIGITS), rounding)):.{_DIGITS - 1}e}"


def _legend(cases: list[Case], columns: list[Column], terminal: bool) -> str:
    """Explain the marks that occur."""
    counts = sorted({len(seeds) for case in cases for seeds in case.outcomes.values() if seeds} or {1})
    seeds = f"{counts[0]} to {counts[-1]}" if len(counts) > 1 else counts[0]
    gamma = "" if "gamma" in shown_settings(cases) else describe(cases[0], ["gamma"])
    subject = f"the mean ± standard error of J over {seeds} seeds" if counts[-1] > 1 else "J for one seed"
    marks = {
        "≈": "≈ marks an estimate from sampled episodes, with its standard error.",
        "*": "* marks a proved optimum: a bound meets the value, on every seed.",
        "≤": "≤ marks the tightest upper bound, where the optimum is not known.",
    }
    cells = "".join(cell for column in columns for cell in column.cells)
    sentences = [f"Cells give {subject}{', at ' + gamma if gamma else ''}."]
    if any(column.bold for column in columns):
        sentences.append(f"The best of each row is in {'brackets' if terminal else 'bold'}.")
    return " ".join(sentences + [sentence for mark, sentence in marks.items() if mark in cells])


def _notes_on_runs(cases: list[Case], settings: list[str]) -> list[str]:
    """Say why a cell is empty, or rests on fewer or shorter runs than were asked for."""
    unfinished = [(case, run) for case in cases for run in case.runs if run.status in _UNFINISHED]
    notes = []
    for (algo, status, error), pairs in by_key(unfinished, lambda p: (p[1].algo, p[1].status, p[1].error)).items():
        places = "; ".join(dict.fromkeys(f"{case.problem} ({describe(case, settings)})" for case, _ in pairs))
        event = f"{shorten(algo, 80)} " + _UNFINISHED[status].format(len(pairs))
        notes.append(f"{event} {shorten(places, 300)}" + (f": {shorten(error, 300)}" if error else "."))
    if len(notes) > _MOST_NOTES_ON_RUNS:
        notes[_MOST_NOTES_ON_RUNS:] = ["The end of report.html lists the other such runs."]
    return notes

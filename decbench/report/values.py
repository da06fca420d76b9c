"""The table that a paper prints: a row per case, a column per algorithm, and last the optimum or a bound on it."""

import math
from dataclasses import replace
from decimal import ROUND_CEILING, ROUND_HALF_EVEN, Decimal
from functools import partial
from string import ascii_lowercase
from types import SimpleNamespace

import pandas as pd

from decbench.experiments.frame import metric_columns
from decbench.report.study import CASE_SETTINGS, OUT_OF_MEMORY, Row, Study, describe, setting_text
from decbench.util import terminal
from decbench.util.escaping import shorten, shorten_all
from decbench.util.table import NOTHING, Bold, Column, Table

# The significant digits of the best value in a row.
_DIGITS = 5
# Rounding errors are at most these shares of J and of a typical reward.
_NOISE_IN_J = 1e-9
_NOISE_IN_REWARDS = 1e-12
_MAX_TERMINAL_NAME = 32
MAX_TERMINAL_ROWS = 60
_MAX_TERMINAL_NOTE = 300
_MAX_NOTES_ON_RUNS = 12

_MARKS = {
    "≈": "≈ marks an estimate from sampled episodes, with its standard error.",
    "*": "* marks a proved optimum: a bound meets the value, on every seed.",
    "≤": "≤ marks the tightest upper bound, where the optimum is not known.",
    "†": "† marks a cell with a run that ran out of memory.",
    "‡": "‡ marks a cell with a run that failed, was refused or was interrupted.",
}
# What an algorithm did, for each reason why a run is unfinished.
_EVENTS = {
    "refused": "refused",
    "failed": "failed in {count} run(s) on",
    "interrupted": "was stopped in {count} run(s) on",
    OUT_OF_MEMORY: "ran out of memory in {count} run(s) on",
}


def value_table(study: Study, *, for_terminal: bool = False) -> Table:
    """Return the table, with notes that explain its marks, its sources and its empty cells.

    Each metric has a row of its own below J. For a terminal, problems are called as on the command line, and long names
    are cut.
    """
    cases = list(study.cases.itertuples())
    settings = _row_settings(study)
    digits = study.view.digits or _DIGITS
    lines: list[tuple[Row, str, dict[str, str]]] = []
    rows_of_J = []
    for case, (_, results) in zip(cases, study.summary.groupby("case"), strict=True):
        rows_of_J.append(len(lines))
        lines.append((case, "J", _cells(list(results.itertuples()), digits)))
        lines += [(case, name, cells) for name in study.metrics if (cells := _metric_cells(results, name, digits))]

    problems = [study.problem_name(case.problem, for_terminal) for case, _, _ in lines]
    headers = list(map(study.algo_name, study.algos))
    if for_terminal:
        problems = shorten_all(problems, _MAX_TERMINAL_NAME)
        headers = shorten_all(headers, _MAX_TERMINAL_NAME)
    row_names = [Column("problem", problems, numeric=False)]
    row_names += [Column(CASE_SETTINGS[name], [setting_text(case, name) for case, _, _ in lines]) for name in settings]
    if study.metrics:
        row_names.append(Column("quantity", [quantity for _, quantity, _ in lines], numeric=False))
    values = [
        Column(header, [cells.get(algo, NOTHING) for _, _, cells in lines])
        for algo, header in zip(study.algos, headers, strict=True)
    ]
    sources = _Sources(study)
    for column in _best_known_columns(cases, sources, digits):
        known = dict(zip(rows_of_J, column.cells, strict=True))
        values.append(column._replace(cells=[known.get(row, NOTHING) for row in range(len(lines))]))

    legend = _legend(study, values, "brackets" if for_terminal else "bold")
    table = Table(row_names + values, [legend, *sources.notes(), *notes_on_runs(study, for_terminal)])
    if study.view.transpose:
        return replace(table, columns=_transposed(row_names, values))
    # A terminal would otherwise show the columns in several parts.
    if for_terminal and len(lines) > 1 and len(lines) * len(values) <= MAX_TERMINAL_ROWS and not terminal.fits(table):
        notes = [legend.replace("each row", "each problem"), *table.notes[1:]]
        return Table(_one_value_per_row(row_names, values), notes)
    return table


def _row_settings(study: Study) -> list[str]:
    return [name for name in CASE_SETTINGS if name == "horizon" or name in study.shown_settings]


def _transposed(row_names: list[Column], values: list[Column]) -> list[Column]:
    """Return a row per algorithm. A column's header is its problem, with the settings that tell the columns apart."""
    problems, *others = row_names
    telling = [column for column in others if len(set(column.cells)) > 1 or set(column.cells) - {"∞", "episodic"}]
    columns = [Column("algorithm", [column.header for column in values], numeric=False)]
    for row, problem in enumerate(problems.cells):
        phrases = [f"{own.header} = {own.cells[row]}" if own.numeric else str(own.cells[row]) for own in telling]
        header = f"{problem} ({', '.join(phrases)})" if phrases else str(problem)
        columns.append(Column(header, [column.cells[row] for column in values]))
    return columns


def _one_value_per_row(row_names: list[Column], values: list[Column]) -> list[Column]:
    rows = range(len(values[0].cells))
    places = [(row, column) for row in rows for column in values if column.cells[row] != NOTHING]
    return [
        *(names._replace(cells=[names.cells[row] for row, _ in places]) for names in row_names),
        Column("algorithm", [column.header for _, column in places], numeric=False),
        Column("value", [column.cells[row] for row, column in places]),
    ]


def wide_table(study: Study) -> Table:
    """Return the same table for table-wide.csv, with a column for each number and mark."""
    cases = study.cases
    by_algo = {algo: rows.set_index("case") for algo, rows in study.summary.groupby("algo", sort=False)}

    def per_algo(*fields: str) -> list[Column]:
        return [
            Column(f"{algo} {field}", by_algo[algo][field].astype(object).reindex(cases.index).tolist())
            for algo in study.algos
            for field in fields
        ]

    def per_case(*fields: str) -> list[Column]:
        return [Column(field, cases[field].tolist()) for field in fields]

    return Table(
        [
            *per_case("problem", *CASE_SETTINGS),
            *per_algo("J_mean", "J_sem", "seeds", "optimal"),
            *per_case("best_J", "best_J_source"),
            Column("optimum", cases.best_J.where(cases.best_is_optimal).tolist()),
            *per_case("best_bound_source", "best_bound"),
            Column("estimated", cases.estimated.astype(int).tolist()),
            *per_algo("unfinished"),
            *per_algo(*(column for name in study.metrics for column in metric_columns(name))),
        ]
    )


class _Sources:
    """Gives a letter to each source of a value or a bound, in the order of their first use."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._letters: dict[str, str] = {}

    def cite(self, text: str, source: str) -> str:
        """Return the text with its source's letter. After z come aa, bb and so on."""
        if source.startswith("run: "):
            source = f"run: {self._study.algo_name(source.removeprefix('run: '))}"
        if source not in self._letters:
            rounds, index = divmod(len(self._letters), len(ascii_lowercase))
            self._letters[source] = ascii_lowercase[index] * (rounds + 1)
        return f"{text} ({self._letters[source]})"

    def notes(self) -> list[str]:
        """Return the note that lists the sources, if any was cited."""
        listed = " ".join(f"({letter}) {shorten(source, 200)}." for source, letter in self._letters.items())
        return [f"Sources: {listed}"] if listed else []


def _cells(results: list[Row], digits: int) -> dict[str, str]:
    """Return each algorithm's cell in one case. The highest means are bold, as far as the printed digits tell."""
    highest = max((result.J_mean for result in results if result.seeds), default=math.nan)
    cells = {}
    for result in results:
        text = _cell(result, digits)
        if len(results) > 1 and result.seeds and _ties_with(result, highest, digits):
            text = Bold(text)
        cells[result.algo] = text
    return cells


def _metric_cells(results: pd.DataFrame, name: str, digits: int) -> dict[str, str]:
    """Return each algorithm's cell for a metric in one case. None is bold, since more need not be better."""
    value, error = metric_columns(name)
    measured = results[results[value].notna()]
    largest = measured[value].abs().max()
    cells = {}
    for algo, mean, sem, is_estimate in measured[["algo", value, error, f"is_estimate:{name}"]].to_numpy().tolist():
        like_J = SimpleNamespace(J_mean=mean, J_sem=sem, best_J=largest, reward_scale=0.0)
        cells[algo] = _with_error(like_J, is_estimate, digits)
    return cells


def _ties_with(result: Row, highest: float, digits: int) -> bool:
    looks_equal = _number(result.J_mean, result, digits) == _number(highest, result, digits)
    return looks_equal or _is_noise(highest - result.J_mean, highest, result)


def _with_error(result: Row, is_estimate: bool, digits: int) -> str:
    text = _number(result.J_mean, result, digits)
    if is_estimate:
        text = f"≈ {text}"
    if math.isfinite(result.J_sem):
        text += f" ± {_standard_error(result, digits)}"
    return text


def _cell(result: Row, digits: int) -> str:
    if not result.seeds:
        return ", ".join(result.reasons)
    text = _with_error(result, math.isfinite(result.J_error), digits)
    if result.optimal == result.seeds:
        text += "*"
    if OUT_OF_MEMORY in result.reasons:
        text += "†"
    if set(result.reasons) - {OUT_OF_MEMORY}:
        text += "‡"
    return text


def _standard_error(result: Row, digits: int) -> str:
    """Return "0" only if the seeds agree. An error that the row's decimals would hide gets a digit of its own."""
    if _is_noise(result.J_sem, result.J_mean, result):
        return "0"
    text = _number(result.J_sem, result, digits)
    return text if float(text) > 0 else f"{result.J_sem:.1g}"


def _is_noise(difference: float, J: float, case: Row) -> bool:
    """Return whether rounding alone can explain a difference between values of about this J."""
    return difference <= _NOISE_IN_J * abs(J) or difference <= _NOISE_IN_REWARDS * case.reward_scale


def _best_known_columns(cases: list[Row], sources: _Sources, digits: int) -> list[Column]:
    """Return a column of the best values, if a record has one that is not proved, and one of the optima or bounds."""

    def best_value(case: Row) -> str:
        return sources.cite(_number(case.best_J, case, digits), case.best_J_source) if case.best_J_source else NOTHING

    def optimum(case: Row) -> str:
        if not case.best_bound_source:
            return NOTHING
        if case.best_is_optimal:
            return sources.cite(f"{_number(case.best_J, case, digits)}*", case.best_bound_source)
        return sources.cite(f"≤ {_number(case.best_bound, case, digits, ROUND_CEILING)}", case.best_bound_source)

    columns = []
    if any(case.best_J_source.startswith("record") and not case.best_is_optimal for case in cases):
        columns.append(Column("best known", list(map(best_value, cases))))
    if any(case.best_bound_source for case in cases):
        columns.append(Column("optimum", list(map(optimum, cases))))
    return columns


def _number(value: float, case: Row, digits: int, rounding: str = ROUND_HALF_EVEN) -> str:
    """Return a number with the decimals of its case's best value, or with an exponent if that is needed."""
    exact = Decimal(f"{value:.15g}")
    best_is_zero = _is_noise(abs(case.best_J), 0, case)
    best_exponent = 0 if best_is_zero else Decimal(case.best_J).adjusted()
    if best_exponent >= -4 and abs(value) < 1e9:
        decimals = max(digits - 1 - best_exponent, 0)
        return f"{exact.quantize(Decimal(10) ** -decimals, rounding):zf}"
    if value == 0:
        return "0"
    last_digit = Decimal(1).scaleb(exact.adjusted() + 1 - digits)
    return f"{float(exact.quantize(last_digit, rounding)):.{digits - 1}e}"


def _legend(study: Study, columns: list[Column], emphasis: str) -> str:
    """Return a note on what the cells hold, and on the marks that occur in them."""
    seed_counts = sorted(set(study.summary.seeds) - {0})
    if len(seed_counts) > 1:
        subject = f"the mean ± standard error of J over {seed_counts[0]} to {seed_counts[-1]} seeds"
    elif seed_counts and seed_counts[0] > 1:
        subject = f"the mean ± standard error of J over {seed_counts[0]} seeds"
    else:
        subject = "J for one seed"
    gamma = describe(study.cases.iloc[0], ["gamma"])
    if gamma and "gamma" not in study.shown_settings:
        subject += f", at {gamma}"
    sentences = [f"Cells give {subject}."]
    if study.metrics:
        sentences.append("A metric is its expected discounted sum, like J.")
    cells = [cell for column in columns for cell in column.cells]
    if any(isinstance(cell, Bold) for cell in cells):
        sentences.append(f"The best of each {'column' if study.view.transpose else 'row'} is in {emphasis}.")
    characters = set("".join(map(str, cells)))
    sentences += [sentence for mark, sentence in _MARKS.items() if mark in characters]
    return " ".join(sentences)


def notes_on_runs(study: Study, for_terminal: bool) -> list[str]:
    """Return notes on why a cell is empty, or rests on fewer or shorter runs than were asked for."""
    places = {
        case.Index: f"{study.problem_name(case.problem, True)} ({describe(case, _row_settings(study))})"
        for case in study.cases.itertuples()
    }
    cut = partial(shorten, width=_MAX_TERMINAL_NOTE) if for_terminal else str
    unfinished = study.entries[study.entries.unfinished != ""]
    notes = []
    for (algo, reason, error), entries in unfinished.groupby(["algo", "unfinished", "error"], sort=False):
        event = _EVENTS.get(reason, "has no value in {count} run(s) on").format(count=entries.run.nunique())
        where = "; ".join(dict.fromkeys(places[case] for case in entries.case))
        note = f"{cut(study.algo_name(algo))} {event} {cut(where)}"
        notes.append(f"{note}: {cut(error)}" if error else f"{note}.")
    if len(notes) > _MAX_NOTES_ON_RUNS:
        notes[_MAX_NOTES_ON_RUNS:] = ["The end of report.html lists the other such runs."]
    return notes

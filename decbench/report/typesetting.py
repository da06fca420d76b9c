"""A table of formatted cells, and how it is set in the terminal, in Markdown and in LaTeX."""

import math
import re
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from decbench.util import escaping as names
from decbench.util.cells import csv_text

NOTHING = "-"
_TERMINAL_ROWS = 60
# Without the package booktabs, a table still compiles, with plain rules.
_PLAIN_RULES = [rf"\providecommand{{\{rule}rule}}{{\hline}}%" for rule in ("top", "mid", "bottom")]
_LATEX_IN_NUMBERS = {
    r"^-$": "--",
    r"-(?=\d)": "$-$",
    r"x$": r"$\\times$",
    r"\{\*\}": "$^{*}$",
    r" \(([a-z]+)\)$": r"$^{\\mathrm{\1}}$",
}


class Column(NamedTuple):
    """`bold` holds the indices of the cells that are set in bold."""

    header: str
    cells: list[str]
    numeric: bool = True
    bold: Collection[int] = ()


class Table(NamedTuple):
    """Each of the `notes` is a paragraph below the table."""

    columns: list[Column]
    notes: list[str]


def significant(value: float, digits: int) -> str:
    """Return a number to so many digits, with an exponent only where it is very large or small."""
    if not math.isfinite(value):
        return NOTHING
    rounded = f"{value:.{digits - 1}e}"
    exponent = int(rounded.split("e")[1])
    return f"{value:.{max(digits - 1 - exponent, 0)}f}" if -6 <= exponent < 9 else rounded


def count(value: float) -> str:
    """Return a whole number with commas between its thousands."""
    return f"{value:,.0f}" if math.isfinite(value) else NOTHING


def as_csv(rows: Iterable[Sequence[str | float]]) -> str:
    """Return CSV with numbers to 12 digits. A number that is not finite is an empty cell."""
    return csv_text(
        ([names.printable(cell) if isinstance(cell, str) else cell for cell in row] for row in rows), ".12g"
    )


def for_terminal(columns: list[Column]) -> tuple[list[str], list[list[str]]]:
    """Return the header and at most 60 rows. Brackets stand for bold, which a pipe cannot show."""
    cells = ([f"[{cell}]" if row in each.bold else cell for row, cell in enumerate(each.cells)] for each in columns)
    rows = [list(row) for row in zip(*cells, strict=True)]
    if len(rows) > _TERMINAL_ROWS:
        rows[_TERMINAL_ROWS - 1 :] = [[f"({len(rows) - _TERMINAL_ROWS + 1} more)"] + [""] * (len(columns) - 1)]
    return [column.header for column in columns], rows


def as_markdown(table: Table) -> str:
    """Return the table with its notes below it."""
    padded = []
    for column in table.columns:
        texts = [names.markdown(column.header), *_with_bold(column, map(names.markdown, column.cells), "**", "**")]
        width = min(max(4, *map(len, texts)), 40)
        texts.insert(1, "-" * (width - 1) + (":" if column.numeric else "-"))
        padded.append([text.rjust(width) if column.numeric else text.ljust(width) for text in texts])
    lines = "\n".join(f"| {' | '.join(row)} |" for row in zip(*padded, strict=True))
    return "\n\n".join([lines, *map(names.markdown, table.notes)]) + "\n"


def as_latex(table: Table) -> str:
    r"""Return a tabular in the style of booktabs, to \input. Its notes are comments, for the caption."""
    columns = table.columns
    header, *rows = zip(*([names.latex(column.header), *_latex_cells(column)] for column in columns), strict=True)
    lines = [f"% {names.latex(note)}" for note in table.notes] + _PLAIN_RULES
    lines += [rf"\begin{{tabular}}{{{''.join('r' if column.numeric else 'l' for column in columns)}}}", r"\toprule"]
    lines.append(" & ".join(header) + r" \\")
    grouped = 2 * len({row[0] for row in rows}) <= len(rows)
    for index, row in enumerate(rows):
        if index == 0 or (grouped and row[0] != rows[index - 1][0]):
            lines.append(r"\midrule")
        lines.append(" & ".join(row) + r" \\")
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])


def _latex_cells(column: Column) -> list[str]:
    cells = [names.latex(cell) for cell in column.cells]
    for pattern, replacement in _LATEX_IN_NUMBERS.items() if column.numeric else ():
        cells = [re.sub(pattern, replacement, cell) for cell in cells]
    return _with_bold(column, cells, r"{\boldmath\textbf{", "}}")


def _with_bold(column: Column, cells: Iterable[str], before: str, after: str) -> list[str]:
    return [before + cell + after if row in column.bold else cell for row, cell in enumerate(cells)]

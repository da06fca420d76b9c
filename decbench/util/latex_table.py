"""The writer of a table for LaTeX, which fits it into the width of a two-column article's `table*`.

Each of these is tried only while the table is still too wide: narrower gaps and smaller type, two lines for each row
with the errors below their values, and several tables that repeat the columns which name a row. Nothing is scaled.
"""

import re
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from decbench.util import escaping
from decbench.util.table import Bold, Column, Table, group_starts

# Lengths are in points. This is the \textwidth of \documentclass[twocolumn]{article}.
_TEXT_WIDTH = 469
# Upper estimates for Computer Modern at 10 points. A mark is a superscript.
_CHARACTER_WIDTHS = {
    **dict.fromkeys("0123456789", 5.0),
    **dict.fromkeys(".,:;!'il|[]", 2.8),
    **dict.fromkeys(" fjtrsI()*†‡", 4.1),
    **dict.fromkeys("-±≈≤=+×wx", 7.8),
    **dict.fromkeys("mMW∞%@", 10.3),
}
_CAPITAL_WIDTH = 7.8
_LETTER_WIDTH = 5.4
_UNKNOWN_WIDTH = 45.0  # It may be set as its code point.
_BOLD_FACTOR = 1.15
# In two lines, a longer text or header is wrapped.
_MAX_TEXT_LENGTH = 15
_MAX_HEADER_LENGTH = 8

# Without the package booktabs, a table still compiles, with plain rules.
_FALLBACK_RULES = [rf"\providecommand{{\{rule}rule}}{{\hline}}%" for rule in ("top", "mid", "bottom")]
# Patterns in an escaped numeric cell, with their proper typography.
_IN_NUMBERS = {
    r"^-$": "--",
    r"-(?=\d)": "$-$",
    r"(?<=\d)x$": r"$\\times$",
    r"\{\*\}": "$^{*}$",
    r"\\(d?dag)\{\}": r"$^{\\\1ger}$",
    r" \(([a-z]{1,3})\)$": r"$^{\\mathrm{\1}}$",
}
_VALUE_AND_ERROR = re.compile(r"(.+) (± [-+.\de]+)(.*)")
_SOURCE = re.compile(r" \(([a-z]{1,3})\)$")


class _Layout(NamedTuple):
    size: str  # a command, or nothing for the document's own
    scale: float  # of the characters' widths at that size
    padding: float  # on each side of a column
    has_two_lines: bool


_LAYOUTS = (
    _Layout("", 1.0, 6, has_two_lines=False),
    _Layout(r"\small", 0.93, 4, has_two_lines=False),
    _Layout(r"\footnotesize", 0.855, 3, has_two_lines=False),
    _Layout(r"\small", 0.93, 3.5, has_two_lines=True),
    _Layout(r"\footnotesize", 0.855, 2.5, has_two_lines=True),
)


def as_latex(table: Table) -> str:
    r"""Return a tabular in the style of booktabs, to \input. The caption and the notes are comments above it."""
    layout = next((layout for layout in _LAYOUTS if _fits(table.columns, layout)), _LAYOUTS[-1])
    lines = [f"% {escaping.latex(text)}" for text in (table.caption, *table.notes) if text]
    lines += _FALLBACK_RULES
    if layout.size:
        lines.append(rf"{{{layout.size}\setlength{{\tabcolsep}}{{{layout.padding:g}pt}}%")
    for number, part in enumerate(table.in_parts(partial(_fits, layout=layout))):
        if number:
            lines.append(r"\par\medskip\noindent")
        lines += _tabular(part, layout)
    if layout.size:
        lines[-1] += "}"
    return "\n".join([*lines, ""])


def _tabular(table: Table, layout: _Layout) -> list[str]:
    alignment = "".join("r" if column.numeric else "l" for column in table.columns)
    lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule"]
    headers = [_header_lines(column, layout) for column in table.columns]
    header_height = max(map(len, headers))
    for line in zip(*([""] * (header_height - len(own)) + own for own in headers), strict=True):
        lines.append(" & ".join(map(escaping.latex, line)) + r" \\")
    rows = table.rows
    starts = group_starts(rows)
    if 2 * len(starts) > len(rows):  # Rules between such small groups would only be clutter.
        starts = {0}
    for index, row in enumerate(rows):
        if index in starts:
            lines.append(r"\midrule")
        cells = [_cell_lines(cell, column.numeric, layout) for cell, column in zip(row, table.columns, strict=True)]
        height = max(map(len, cells))
        for line in zip(*(own + [""] * (height - len(own)) for own in cells), strict=True):
            lines.append(" & ".join(map(_escaped, line, table.columns)) + r" \\")
        if layout.has_two_lines and index + 1 < len(rows) and index + 1 not in starts:
            lines[-1] += "[3pt]"
    return [*lines, r"\bottomrule", r"\end{tabular}"]


def _cell_lines(cell: object, is_numeric: bool, layout: _Layout) -> list[str]:
    """A cell's one line or, if the layout has two, its value and its error, or the two halves of a long text."""
    text = cell if isinstance(cell, str) else str(cell)
    if not layout.has_two_lines:
        return [text]
    if not is_numeric:
        return _halves(text, _MAX_TEXT_LENGTH)
    parts = _VALUE_AND_ERROR.fullmatch(text)
    return [type(text)(parts[1] + parts[3]), parts[2]] if parts else [text]


def _header_lines(column: Column, layout: _Layout) -> list[str]:
    return _halves(column.header, _MAX_HEADER_LENGTH) if layout.has_two_lines else [column.header]


def _halves(text: str, max_length: int) -> list[str]:
    spaces = [index for index, character in enumerate(text) if character == " "]
    if not spaces or len(text) <= max_length:
        return [text]
    middle = min(spaces, key=lambda index: abs(2 * index - len(text)))
    return [text[:middle], text[middle + 1 :]]


def _escaped(cell: str, column: Column) -> str:
    text = escaping.latex(cell)
    if column.numeric:
        for pattern, replacement in _IN_NUMBERS.items():
            text = re.sub(pattern, replacement, text)
    return rf"{{\boldmath\textbf{{{text}}}}}" if isinstance(cell, Bold) else text


def _fits(columns: Sequence[Column], layout: _Layout) -> bool:
    total = 0.0
    for column in columns:
        lines = [line for cell in column.cells for line in _cell_lines(cell, column.numeric, layout)]
        lines += _header_lines(column, layout)
        total += layout.scale * max(map(_width, lines)) + 2 * layout.padding
    return total <= _TEXT_WIDTH


def _width(text: str) -> float:
    width = 0.0
    for character in _SOURCE.sub(r"\1", text):
        if character in _CHARACTER_WIDTHS:
            width += _CHARACTER_WIDTHS[character]
        elif "U+" in escaping.latex(character):
            width += _UNKNOWN_WIDTH
        else:
            width += _LETTER_WIDTH if character.islower() else _CAPITAL_WIDTH
    return _BOLD_FACTOR * width if isinstance(text, Bold) else width

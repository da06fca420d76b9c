"""The one kind of table, and its writers for Markdown, HTML and CSV.

A table holds text as the reader is to see it. Each writer escapes that for its own format. The two that fit a table
into a width are `terminal.py` and `latex_table.py`.
"""

import html
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from decbench.util import escaping
from decbench.util.cells import csv_text

# The text of a cell that has no value.
NOTHING = "-"

_PLAIN_NUMBER = re.compile(r"[-+−]?[\d.,]+(e[-+]?\d+)?[x×%]?|-?")
_MAX_MARKDOWN_PADDING = 40
_MAX_LISTED_AGENTS = 6
# In HTML, a longer text may be wrapped.
_MAX_UNWRAPPED_LENGTH = 28


class Bold(str):
    """The text of a cell that is set in bold."""


class Column(NamedTuple):
    """A header and its cells. Numeric columns are aligned on the right.

    A cell that is no text is shown as `str` gives it, except that CSV writes a float to 12 digits.
    """

    header: str
    cells: Sequence[object]
    numeric: bool = True

    @property
    def has_plain_numbers(self) -> bool:
        """Whether every cell is empty or a number, with no emphasis, mark or error."""
        return all(_PLAIN_NUMBER.fullmatch(str(cell)) and not isinstance(cell, Bold) for cell in self.cells)


@dataclass(frozen=True)
class Table:
    """Columns of equal length, with a caption above them and notes below. Each note is a paragraph."""

    columns: Sequence[Column]
    notes: Sequence[str] = ()
    caption: str = ""

    @classmethod
    def from_rows(cls, header: Sequence[str], rows: Iterable[Sequence[object]], caption: str = "") -> "Table":
        """Build a table row by row. A column is numeric if it holds only numbers."""
        columns = [Column(str(title), cells) for title, *cells in zip(header, *rows, strict=True)]
        return cls([column._replace(numeric=column.has_plain_numbers) for column in columns], caption=caption)

    @classmethod
    def from_facts(cls, facts: Mapping[str, object], caption: str = "") -> "Table":
        """Build a table with no header, in which each row has a fact's name and its value."""
        names = Column("", list(facts), numeric=False)
        values = Column("", list(facts.values()), numeric=False)
        return cls([names, values], caption=caption)

    @property
    def header(self) -> list[str]:
        """The columns' headers."""
        return [column.header for column in self.columns]

    @property
    def rows(self) -> list[list[object]]:
        """The cells, row by row."""
        return [list(row) for row in zip(*(column.cells for column in self.columns), strict=True)]

    def with_notes(self, notes: Iterable[str]) -> "Table":
        """Return the table with more notes."""
        return replace(self, notes=[*self.notes, *notes])

    def in_parts(self, fits: Callable[[Sequence[Column]], bool]) -> list["Table"]:
        """Split a table that is too wide. Each part repeats the columns that name a row, and the last has the notes."""
        rows = self.rows
        counts = range(1, len(self.columns))
        naming = next((count for count in counts if len({tuple(row[:count]) for row in rows}) == len(rows)), 1)
        parts = [list(self.columns[:naming])]
        for column in self.columns[naming:]:
            if len(parts[-1]) > naming and not fits([*parts[-1], column]):
                parts.append(parts[0][:naming])
            parts[-1].append(column)
        return [*map(Table, parts[:-1]), replace(self, columns=parts[-1])]

    def abridged(self, max_rows: int) -> "Table":
        """Return at most so many rows. If there are more, the last one says how many are left out."""
        count = len(self.rows)
        if count <= max_rows:
            return self
        kept = max_rows - 1
        last_row = [f"({count - kept} more)"] + [""] * (len(self.columns) - 1)
        columns = [
            column._replace(cells=[*column.cells[:kept], last])
            for column, last in zip(self.columns, last_row, strict=True)
        ]
        return replace(self, columns=columns)


def counts_text(counts: Sequence[int]) -> str:
    """Return one count for each agent as a cell shows it: "2,3", or for a large team "2 each" or "2 to 5"."""
    if len(counts) <= _MAX_LISTED_AGENTS:
        return ",".join(map(str, counts))
    return f"{counts[0]} each" if len(set(counts)) == 1 else f"{min(counts)} to {max(counts)}"


def as_csv(table: Table) -> str:
    """Return the header and the rows. A float that is not finite is an empty cell."""
    rows: list[Sequence[object]] = [table.header, *table.rows]
    on_one_line = ([escaping.printable(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
    return csv_text(on_one_line, ".12g")


def as_markdown(table: Table) -> str:
    """Return a pipe table, padded so that it can be read as plain text too."""
    rows = zip(*map(_markdown_column, table.columns), strict=True)
    grid = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    paragraphs = [escaping.markdown(table.caption), grid, *map(escaping.markdown, table.notes)]
    return "\n\n".join(filter(None, paragraphs)) + "\n"


def _markdown_column(column: Column) -> list[str]:
    """Return the header, the rule and the cells."""
    texts = [escaping.markdown(column.header)]
    for cell in column.cells:
        text = escaping.markdown(str(cell))
        texts.append(f"**{text}**" if isinstance(cell, Bold) else text)
    width = min(max(4, *map(len, texts)), _MAX_MARKDOWN_PADDING)
    if column.numeric:
        texts.insert(1, "-" * (width - 1) + ":")
        return [text.rjust(width) for text in texts]
    texts.insert(1, "-" * width)
    return [text.ljust(width) for text in texts]


def as_html(table: Table) -> str:
    """Return a table element, and a paragraph with any notes. The classes are those that the report's page styles."""
    lines = ["<table>"]
    if table.caption:
        lines.append(f"<caption>{html.escape(table.caption)}</caption>")
    has_header = any(table.header)
    if has_header:
        lines.append(f"<thead><tr>{''.join(map(_html_header, table.columns))}</tr></thead>")
    lines.append("<tbody>")
    rows = table.rows
    starts = group_starts(rows)
    for index, row in enumerate(rows):
        cells = list(map(_html_cell, row, table.columns))
        if not has_header:
            cells[0] = f"<th>{html.escape(str(row[0]))}</th>"
        opening = '<tr class="group">' if has_header and index in starts else "<tr>"
        lines.append(f"{opening}{''.join(cells)}</tr>")
    lines += ["</tbody>", "</table>"]
    if table.notes:
        lines.append(f'<p class="notes">{"<br>".join(map(html.escape, table.notes))}</p>')
    return "\n".join(lines)


def _html_header(column: Column) -> str:
    opening = '<th scope="col" class="number">' if column.numeric else '<th scope="col">'
    return f"{opening}{html.escape(column.header)}</th>"


def _html_cell(cell: object, column: Column) -> str:
    text = html.escape(str(cell))
    if isinstance(cell, Bold):
        text = f"<b>{text}</b>"
    if column.numeric:
        return f'<td class="number">{text}</td>'
    if len(str(cell)) > _MAX_UNWRAPPED_LENGTH:
        return f'<td class="long">{text}</td>'
    return f"<td>{text}</td>"


def group_starts(rows: list[list[object]]) -> set[int]:
    """Return the indices of the rows whose first cell differs from the one above it."""
    return {index for index, row in enumerate(rows) if index == 0 or row[0] != rows[index - 1][0]}

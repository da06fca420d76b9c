"""The writer of a table for a terminal, which fits it into a width and loses nothing.

Each of these is tried only while the table is still too wide: narrower gaps, one line above it for the columns that
hold a single value, wrapping long text at its spaces, and several tables that repeat the columns which name a row.
A single row that is too wide becomes a line per column.
"""

import re
import sys
import textwrap
from collections.abc import Callable, Sequence
from itertools import zip_longest
from typing import NamedTuple

from rich.cells import cell_len, chop_cells

from decbench.util.table import Bold, Column, Table

DEFAULT_WIDTH = 80

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_GAP = 2
_WIDE_GAP = 3
_MIN_WRAPPED_WIDTH = 24

# Adds a terminal's codes for bold to a text.
Embolden = Callable[[str], str]


class _Block(NamedTuple):
    """A column as it is laid out. The first of its texts is the header."""

    texts: list[str]
    width: int
    right_aligned: bool


def without_control_characters(text: object) -> str:
    """Return the text with nothing in it that a terminal would take as a command."""
    return _CONTROL_CHARACTERS.sub("?", str(text))


def as_text(table: Table, width: int | None = DEFAULT_WIDTH, embolden: Embolden = str) -> str:
    """Return the caption, the table and its notes. A bold cell is put in brackets, which a pipe can show too.

    Without a width, the text is as plain as a `repr`: nothing is wrapped, aligned on the right or ruled off.
    """
    blocks = list(map(_block, table.columns))
    if width is None:
        blocks = [block._replace(right_aligned=False) for block in blocks]
        lines = _grid(blocks, _WIDE_GAP, embolden, ruled=False)
    else:
        lines = _fitted(blocks, width, embolden)
    if table.caption:
        lines.insert(0, without_control_characters(table.caption))
    if table.notes:
        note_width = sys.maxsize if width is None else DEFAULT_WIDTH
        lines.append("")
        lines += [textwrap.fill(without_control_characters(note), note_width) for note in table.notes]
    return "\n".join(lines)


def fits(table: Table, width: int = DEFAULT_WIDTH) -> bool:
    """Return whether the columns fit side by side, with nothing wrapped."""
    return _total_width(list(map(_block, table.columns))) <= width


def _block(column: Column) -> _Block:
    texts = []
    for cell in (column.header, *column.cells):
        text = without_control_characters(cell).expandtabs()
        texts.append(Bold(f"[{text}]") if isinstance(cell, Bold) else text)
    width = max(cell_len(line) for text in texts for line in text.split("\n"))
    return _Block(texts, width, column.numeric and column.has_plain_numbers)


def _fitted(blocks: list[_Block], width: int, embolden: Embolden) -> list[str]:
    for gap in (_WIDE_GAP, _GAP):
        if _total_width(blocks, gap) <= width:
            return _grid(blocks, gap, embolden)
    rows = len(blocks[0].texts) - 1
    if rows == 1:
        return _line_per_column(blocks, width, embolden)
    constant = [block for block in blocks[1:] if rows > 2 and len(set(block.texts[1:])) == 1]
    facts = [f"{block.texts[0]}: {block.texts[1] or '-'}" for block in constant]
    lines = _filled(facts, width, "   ")
    varying = [block for block in blocks if block not in constant]
    for index, part in enumerate(_parts(varying, width)):
        if index > 0:
            lines.append("")
        lines += _grid(part, _GAP, embolden)
    return lines


def _line_per_column(blocks: list[_Block], width: int, embolden: Embolden) -> list[str]:
    headers = [block.texts[0] for block in blocks]
    values = [block.texts[1] for block in blocks]
    header_width = min(max(map(cell_len, headers)), width // 2)
    transposed = [_Block(headers, header_width, False), _Block(values, width - header_width - _GAP, False)]
    return _grid(transposed, _GAP, embolden, ruled=False)


def _parts(blocks: list[_Block], width: int) -> list[list[_Block]]:
    """Split the columns into as few tables as possible, of like widths, each with the columns that name a row."""
    narrowed = _narrowed(blocks, width)
    if _total_width(narrowed) <= width:
        return [narrowed]
    names = _naming_blocks(blocks, width * 2 // 3)
    room = width - _total_width(names) - _GAP
    others = [_at_most(block, room) for block in blocks[len(names) :]]
    fewest_parts = len(_packed(others, room))
    while room > 0 and len(_packed(others, room - 1)) == fewest_parts:
        room -= 1
    return [names + part for part in _packed(others, room)]


def _naming_blocks(blocks: list[_Block], width: int) -> list[_Block]:
    """Return the fewest leading columns that tell the rows apart, as far as they fit into the width."""
    count = next((count for count in range(1, len(blocks)) if _has_distinct_rows(blocks[:count])), 1)
    while count > 1 and _total_width(_narrowed(blocks[:count], width)) > width:
        count -= 1
    return [_at_most(block, width) for block in _narrowed(blocks[:count], width)]


def _has_distinct_rows(blocks: list[_Block]) -> bool:
    rows = list(zip(*(block.texts for block in blocks), strict=True))
    return len(set(rows)) == len(rows)


def _packed(blocks: list[_Block], width: int) -> list[list[_Block]]:
    parts: list[list[_Block]] = [[]]
    for block in blocks:
        if parts[-1] and _total_width([*parts[-1], block]) > width:
            parts.append([])
        parts[-1].append(block)
    return parts


def _narrowed(blocks: list[_Block], width: int) -> list[_Block]:
    """Narrow the widest columns until all fit into the width, but break no word."""
    widths = [block.width for block in blocks]
    min_widths = [max(_longest_word(block), _MIN_WRAPPED_WIDTH) for block in blocks]
    for _ in range(_total_width(blocks) - width):
        reducible = [index for index in range(len(blocks)) if widths[index] > min_widths[index]]
        if not reducible:
            break
        widest = max(reducible, key=lambda index: widths[index])
        widths[widest] -= 1
    return list(map(_at_most, blocks, widths))


def _longest_word(block: _Block) -> int:
    return max((cell_len(word) for text in block.texts for word in text.split()), default=0)


def _at_most(block: _Block, width: int) -> _Block:
    return block._replace(width=min(block.width, width))


def _total_width(blocks: Sequence[_Block], gap: int = _GAP) -> int:
    return sum(block.width + gap for block in blocks) - gap


def _grid(blocks: Sequence[_Block], gap: int, embolden: Embolden, *, ruled: bool = True) -> list[str]:
    """Return the lines of columns that stand side by side. If `ruled`, a line separates the header from the rest."""
    blanks = [" " * block.width for block in blocks]
    lines = []
    for row in range(len(blocks[0].texts)):
        cells = [_cell_lines(block, row, embolden) for block in blocks]
        for pieces in zip_longest(*cells):
            padded = [piece or blank for piece, blank in zip(pieces, blanks, strict=True)]
            lines.append((" " * gap).join(padded).rstrip())
        if row == 0 and ruled:
            lines.append("─" * _total_width(blocks, gap))
    return lines


def _cell_lines(block: _Block, row: int, embolden: Embolden) -> list[str]:
    """Return a cell's text, wrapped and padded to the width of its column."""
    text = block.texts[row]
    lines = []
    for paragraph in text.split("\n"):
        for line in _filled(paragraph.split(" "), block.width, " "):
            padding = " " * (block.width - cell_len(line))
            shown = embolden(line) if isinstance(text, Bold) else line
            lines.append(padding + shown if block.right_aligned else shown + padding)
    return lines


def _filled(words: Sequence[str], width: int, separator: str) -> list[str]:
    """Join words into lines. Unlike `textwrap`, this counts the two cells that a wide character takes."""
    lines: list[str] = []
    for word in words:
        if lines and cell_len(lines[-1] + separator + word) <= width:
            lines[-1] += separator + word
        elif cell_len(word) > width:
            lines += chop_cells(word, width)
        else:
            lines.append(word)
    return lines

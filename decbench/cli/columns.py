# OBSOLETE: use `util.terminal.as_text`.
from collections.abc import Sequence

from decbench.util.table import Table
from decbench.util.terminal import as_text


def table_lines(header: Sequence[str], rows: Sequence[Sequence[str]], width: int) -> list[str]:
    return as_text(Table.from_rows(header, rows), width).split("\n")

"""Reads a CSV file as decbench wrote it, or as a spreadsheet saved it again."""

import io
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from decbench.util import limits
from decbench.util.errors import InputError, suggest
from decbench.util.text import read_text

_MAX_HEADER_LINE = 20
_GROUPED_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}([,.])\d{3}(\1\d{3})*")


class Sheet:
    """A table's cells. Column names are in lower case, and the index holds line numbers."""

    def __init__(self, path: Path, required: Sequence[str], *, as_text: bool) -> None:
        self.path = path
        text = read_text(path, limits.MEMORY)
        header_line, self._separator = self._find_header(text, required)
        try:
            with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
                cells = pd.read_csv(
                    io.BytesIO(text.encode()),
                    sep=self._separator,
                    skiprows=header_line - 1,
                    # With another separator, 1.000 may be a thousand.
                    dtype=str if as_text or self._separator != "," else None,
                    index_col=False,
                    keep_default_na=False,
                    na_values=[""],
                    skip_blank_lines=False,
                    skipinitialspace=True,
                    low_memory=False,
                )
        except (ValueError, pd.errors.ParserWarning) as error:
            raise InputError(f"{path} is not a table: {str(error).split('C error: ')[-1].strip()}") from None
        cells.columns = [name.strip().lower() for name in cells.columns]
        cells.index += header_line + 1
        self.cells = cells.loc[:, ~cells.columns.duplicated()].dropna(how="all")

    def texts(self, column: str) -> list[str]:
        """Return a column's cells, which are all empty if there is no such column."""
        if column not in self.cells:
            return [""] * len(self.cells)
        return [cell.strip() for cell in self.cells[column].fillna("")]

    def numbers(self, column: str, *, whole: bool = False) -> np.ndarray:
        """Return a column's numbers, with NaN for an empty cell, a number that is not finite, or a missing column."""
        cells = self.cells.get(column.lower())
        if cells is None:
            return np.full(len(self.cells), np.nan)
        if cells.dtype.kind not in "if":
            cells = [self._number(str(cell), whole, line, column) for line, cell in cells.fillna("").items()]
        values = np.array(cells, dtype=float)
        return np.where(np.isfinite(values), values, np.nan)

    def _find_header(self, text: str, required: Sequence[str]) -> tuple[int, str]:
        """The number of the line, and the separator, that give the most of the required names."""
        wanted = {name.lower() for name in required}
        names_found = {}
        for number, line in enumerate(text[:100_000].split("\n")[:_MAX_HEADER_LINE], start=1):
            for separator in ",;\t|":
                cells = line.split(separator)
                names_found[number, separator] = {cell.strip().strip('"').strip().lower() for cell in cells}
        header = max(names_found, key=lambda candidate: len(names_found[candidate] & wanted))
        for name in required:
            if name.lower() not in names_found[header]:
                near = suggest(name, names_found[header] - wanted).replace("Did you mean", "Is it")
                raise InputError(f"{self.path} has no column '{name}'.{near}")
        return header

    def _number(self, cell: str, whole: bool, line: int, column: str) -> float:
        """A number with a decimal point or comma, and perhaps with its thousands grouped."""
        text = re.sub(r"[\s'’]", "", cell).replace("−", "-")
        where = f"{self.path}, line {line}: {column} is {cell!r:.40}"
        may_be_grouped = _GROUPED_THOUSANDS.fullmatch(text)
        if whole and may_be_grouped and ("," in text or self._separator != ","):
            text = re.sub("[,.]", "", text)
        elif "," in text and "." in text:
            grouping_mark = min(",.", key=text.rfind)  # The decimal mark comes last.
            text = text.replace(grouping_mark, "")
        elif "," in text and may_be_grouped and self._separator != ";":
            raise InputError(f"{where}, which can be read in two ways. Write it with a decimal point and no comma.")
        try:
            return float(text.replace(",", ".") or "nan")
        except ValueError:
            raise InputError(f"{where}, which is not a number.") from None

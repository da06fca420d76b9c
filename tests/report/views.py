"""What the tests read from a report."""

import csv
import io

from decbench.report.details import stored_table
from decbench.report.reading import read_frame
from decbench.report.study import Study
from decbench.util.table import Bold, as_csv


def study_of(folder):
    return Study(read_frame(folder))


def summary_rows(study):
    return list(study.summary.itertuples())


def csv_rows(table):
    return list(csv.DictReader(io.StringIO(as_csv(table))))


def stored_text(study):
    return as_csv(stored_table(study))


def shown(table):
    """The header and the rows, with brackets for bold."""
    return table.header, [[f"[{cell}]" if isinstance(cell, Bold) else cell for cell in row] for row in table.rows]

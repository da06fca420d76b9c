"""Tables, figures and a page, all made from the frame of a folder's runs.

`reading` gives the frame, and `study` groups it into cases and sums up the seeds, with the times from `targets`.
`values` and `details` make the tables. `curves`, `panels`, `figures` and `style` make the figures. `page` holds both.
"""

import logging
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from decbench.util.table import Table, as_csv, as_latex, as_markdown

_MAX_TERMINAL_ROWS = 60

log = logging.getLogger("decbench")


class Report(NamedTuple):
    """The files that were written, and the tables to print in a terminal."""

    files: list[Path]
    tables: list[Table]


def write_report(folder: Path) -> Report:
    """Write the figures, the tables and report.html into a result folder."""
    # These import Matplotlib, which has to be left to `_import_matplotlib` the first time.
    from decbench.experiments.folders import write_own_files
    from decbench.experiments.frame import refutations
    from decbench.report import details, figures, page, values
    from decbench.report.reading import read_frame
    from decbench.report.study import Study

    study = Study(read_frame(folder))
    notice = details.timing_notice(study.runs)
    for note in filter(None, (notice, figures.omissions(study))):
        log.warning(note)
    false_bounds = refutations(study.runs)
    value_table = values.value_table(study).with_notes(false_bounds)
    detail_table = details.detail_table(study).with_notes(filter(None, [notice, *false_bounds]))
    images = figures.render_figures(study)
    files: dict[str, str | bytes] = {
        "table.csv": as_csv(details.stored_table(study)),
        "table-wide.csv": as_csv(values.wide_table(study)),
        "table.md": as_markdown(value_table),
        "table.tex": as_latex(value_table),
        "details.md": as_markdown(detail_table),
        "details.tex": as_latex(detail_table),
        "report.html": page.render_page(study, images),
    }
    files |= {f"figures/{name}": image for name, image in images.items()}
    stale_figures = [f"figures/{name}" for name in sorted(figures.possible_files() - set(images))]
    write_own_files(folder, files, obsolete=stale_figures)

    printed = [values.value_table(study, for_terminal=True).abridged(_MAX_TERMINAL_ROWS)]
    narrow = details.narrow_table(study)
    if details.is_worth_printing(narrow, study):
        printed.insert(0, narrow)
    return Report([folder / name for name in files], printed)


def _import_matplotlib() -> None:
    """Import Matplotlib, which would fail if MPLBACKEND named a backend that is not installed.

    Jupyter sets that variable for every command that it starts, and the report needs no backend. A valid one is
    still set, for the user's own plots.
    """
    backend = os.environ.get("MPLBACKEND")
    if not backend or "matplotlib" in sys.modules:
        return
    del os.environ["MPLBACKEND"]
    try:
        import matplotlib
    finally:
        os.environ["MPLBACKEND"] = backend
    with suppress(ValueError):
        matplotlib.rcParams["backend"] = backend


_import_matplotlib()

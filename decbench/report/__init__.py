"""Tables, figures and a page, all made from the frame of a folder's runs.

`reading` gives the frame, and `view` what is shown of it. `study` groups that into cases and sums up the seeds, with
the times from `targets`. `values` and `details` make the tables. `curves`, `panels`, `figures` and `style` make the
figures. `page` holds both.
"""

import logging
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from decbench.util.latex_table import as_latex
from decbench.util.table import Table, as_csv, as_markdown

log = logging.getLogger("decbench")


class Report(NamedTuple):
    """The files that were written, and the table to print in a terminal."""

    files: list[Path]
    table: Table


def write_report(folder: Path, out: Path | None = None, **options: Any) -> Report:
    """Write the figures, the tables and report.html of a result folder. The options are those of a `View`."""
    # These import Matplotlib, which has to be left to `_import_matplotlib` the first time.
    from decbench.experiments.folders import write_own_files
    from decbench.experiments.frame import refutations
    from decbench.report import details, figures, page, values
    from decbench.report.reading import read_frame
    from decbench.report.study import Study
    from decbench.report.view import View

    view = View.checked(**options)
    frame = read_frame(folder)
    study = Study(frame, view)
    whole = Study(frame) if view.algos or view.problems else study
    out = out or folder
    out.mkdir(parents=True, exist_ok=True)
    notice = details.timing_notice(study.runs)
    for note in filter(None, (notice, figures.omissions(study))):
        log.warning(note)
    false_bounds = refutations(study.runs)
    value_table = values.value_table(study).with_notes(false_bounds)
    detail_table = details.detail_table(study).with_notes(filter(None, [notice, *false_bounds]))
    images = figures.render_figures(study)
    files: dict[str, str | bytes] = {
        "table.csv": as_csv(details.stored_table(whole)),
        "table-wide.csv": as_csv(values.wide_table(whole)),
        "table.md": as_markdown(value_table),
        "table.tex": as_latex(value_table),
        "details.md": as_markdown(detail_table),
        "details.tex": as_latex(detail_table),
        "report.html": page.render_page(study, images),
    }
    files |= {f"figures/{name}": image for name, image in images.items()}
    stale_figures = [f"figures/{name}" for name in sorted(figures.possible_files() - set(images))]
    write_own_files(out, files, obsolete=stale_figures)

    if details.is_about_speed(study):
        printed = details.narrow_table(study).with_notes(values.notes_on_runs(study, for_terminal=True))
    else:
        printed = values.value_table(study, for_terminal=True).abridged(values.MAX_TERMINAL_ROWS)
    return Report([out / name for name in files], printed)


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

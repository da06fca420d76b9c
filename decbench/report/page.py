"""report.html: one file, with its figures inside it."""

import base64
from collections.abc import Iterable
from pathlib import Path

import jinja2
import pandas as pd

from decbench.domains.catalogue import title
from decbench.experiments.frame import refutations
from decbench.report import details, figures, values
from decbench.report.panels import PANELS
from decbench.report.study import CASE_SETTINGS, SIZES, Study
from decbench.util.escaping import shorten
from decbench.util.grouping import by_key
from decbench.util.table import Column, Table, as_html

_MAX_PROBLEMS_IN_TITLE = 4
_MAX_LISTED_VALUES = 12


def render_page(study: Study, images: dict[str, bytes]) -> str:
    """Return the page, given the figures by their file names."""
    runs = study.runs
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["as_html"] = as_html
    panels = [name for name in PANELS if name != "sweeps" or figures.has_sweeps(study)]
    shared_settings, problem_table = _settings(runs)
    page = environment.get_template("page.html").render(
        title=_title(runs),
        counts={"run": len(runs), "algorithm": runs.algo.nunique(), "seed": runs.seed.nunique()},
        notice=details.timing_notice(runs),
        refutations=refutations(runs),
        values=values.value_table(study),
        details=details.detail_table(study),
        omissions=figures.omissions(study),
        figures={panel: _embedded(images, panel) for panel in panels},
        success=_embedded(images, figures.SUCCESS),
        wide=len(study.cases) > 1,
        unfinished=[run for run in runs.itertuples() if run.unfinished],
        shared_settings=shared_settings,
        problems=problem_table,
        machines=_machines(runs),
        runs=details.run_table(runs),
    )
    # A name from a file system may hold a lone surrogate, which UTF-8 cannot.
    return page.encode(errors="replace").decode()


def _title(runs: pd.DataFrame) -> str:
    problems = dict.fromkeys(map(title, runs.problem))
    if len(problems) > _MAX_PROBLEMS_IN_TITLE:
        return f"{len(problems)} problems"
    return ", ".join(shorten(name, 60) for name in problems)


def _embedded(images: dict[str, bytes], figure: str) -> list[str]:
    """Return the parts of a figure as PNGs in Base64."""
    parts = [image for name, image in images.items() if name.startswith(figure) and name.endswith(".png")]
    return [base64.b64encode(image).decode() for image in parts]


def _settings(runs: pd.DataFrame) -> tuple[dict[str, str], Table]:
    """Return the settings that all problems share, and a table of the others with each problem's sizes."""

    def per_problem(column: pd.Series) -> list[str]:
        return column.groupby(runs.problem, sort=False).agg(_listed).tolist()

    # Labels may have been edited since the runs, so the frame's own columns override the stored settings.
    labels = {name: runs[name] for name in ("algo", *CASE_SETTINGS, "seed")}
    settings = pd.DataFrame(list(runs.settings), index=runs.index).fillna("").assign(**labels)
    shared = {}
    columns = [Column("problem", list(runs.problem.unique()), numeric=False)]
    columns += [Column(name, per_problem(runs[name])) for name in SIZES]
    for name in settings:
        cells = per_problem(settings[name])
        if len(set(cells)) > 1:
            columns.append(Column(name, cells))
        elif cells[0]:
            shared[name] = cells[0]
    columns.append(Column("model hash", per_problem(runs.model_hash.str[:12]), numeric=False))
    return shared, Table([column for column in columns if any(column.cells)])


def _machines(runs: pd.DataFrame) -> list[dict[str, str]]:
    """Return each distinct machine and set of versions, with the number of its runs and the most at once."""

    def identity(machine: dict[str, str]) -> tuple[tuple[str, str], ...]:
        return tuple((name, value) for name, value in machine.items() if value and name != "concurrent")

    described = []
    for facts, machines in by_key(runs.machine, identity).items():
        if not facts:
            continue
        description = dict(facts)
        description["runs"] = f"{len(machines):,}"
        if at_once := _listed(sorted(machine.get("concurrent", "") for machine in machines)):
            description["runs at once"] = at_once
        described.append(description)
    return described


def _listed(texts: Iterable[str]) -> str:
    """Return the distinct texts as one, which is cut if there are many."""
    distinct = list(dict.fromkeys(filter(None, texts)))
    if len(distinct) > _MAX_LISTED_VALUES:
        return f"{'; '.join(distinct[:3])}; …; {distinct[-1]} ({len(distinct):,} values)"
    return "; ".join(distinct)

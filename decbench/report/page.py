"""report.html: one file, with its figures inside it."""

import base64
from collections.abc import Iterable, Sequence
from operator import attrgetter
from pathlib import Path

import jinja2
import pandas as pd

from decbench.experiments.frame import refutations
from decbench.report import details, figures, values
from decbench.report.panels import PANELS
from decbench.report.study import SIZES, Row, Study, node_span
from decbench.util.grouping import by_key
from decbench.util.table import NOTHING, Column, Table, as_html

_MAX_PROBLEMS_IN_TITLE = 4
_MAX_LISTED_VALUES = 12
# These widths are in characters. A longer word is broken.
_PAGE_CHARACTERS = 125
_COLUMN_GAP = 2
_MAX_WORD_LENGTH = 28
_SHOWN_ELSEWHERE = ("algo", "gamma", "horizon", "seed")
# These settings are listed only where they have another value.
_QUIET_DEFAULTS = {"record_every": "1", "threads": "1", "kumar_ratio": "0.0001"}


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
    shared_settings, algorithm_table = _algorithm_settings(study)
    page = environment.get_template("page.html").render(
        title=_title(study),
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
        algorithms=algorithm_table,
        problems=_problem_table(study),
        study=study,
        fits_page=_fits_page,
        machines=_machines(runs),
        runs=details.run_table(study),
    )
    # A name from a file system may hold a lone surrogate, which UTF-8 cannot.
    return page.encode(errors="replace").decode()


def _fits_page(columns: Sequence[Column]) -> bool:
    """Whether the columns fit a laptop's window, once their cells are wrapped at their spaces."""
    width = 0
    for column in columns:
        words = [word for cell in (column.header, *column.cells) for word in str(cell).split()]
        width += min(max(map(len, words), default=0), _MAX_WORD_LENGTH) + _COLUMN_GAP
    return width <= _PAGE_CHARACTERS


def _title(study: Study) -> str:
    problems = dict.fromkeys(map(study.problem_name, study.runs.problem))
    return f"{len(problems)} problems" if len(problems) > _MAX_PROBLEMS_IN_TITLE else ", ".join(problems)


def _embedded(images: dict[str, bytes], figure: str) -> list[str]:
    """Return the parts of a figure as PNGs in Base64."""
    parts = [image for name, image in images.items() if name.startswith(figure) and name.endswith(".png")]
    return [base64.b64encode(image).decode() for image in parts]


def _problem_table(study: Study) -> Table:
    """Return each problem's sizes in the user's own terms, and its objectives."""
    runs = study.runs

    def per_problem(column: pd.Series) -> list[str]:
        return column.groupby(runs.problem, sort=False).agg(_listed).tolist()

    agents = runs.actions_per_agent.map(lambda counts: str(counts.count(",") + 1) if counts else "")
    columns = [Column("problem", list(map(study.problem_name, runs.problem.unique())), numeric=False)]
    columns.append(Column("agents", per_problem(agents)))
    for name in SIZES:
        columns.append(Column(name.removeprefix("own_"), per_problem(runs[name].map(lambda text: node_span([text])))))
    columns += [Column(name, per_problem(runs[name])) for name in ("gamma", "horizon")]
    columns.append(Column("model hash", per_problem(runs.model_hash.str[:12]), numeric=False))
    return Table([column for column in columns if any(column.cells)])


def _algorithm_settings(study: Study) -> tuple[dict[str, str], Table]:
    """Return the settings that all runs share, and a table of each algorithm's own, for each problem if they vary."""
    by_algo = by_key(study.runs.itertuples(), attrgetter("algo"))
    rows = []
    for algo in study.algos:
        by_problem = by_key(by_algo[algo], attrgetter("problem"))
        texts = {problem: _settings_text(runs) for problem, runs in by_problem.items()}
        for text, problems in by_key(texts, texts.__getitem__).items():
            where = ", ".join(map(study.problem_name, problems)) if len(problems) < len(texts) else ""
            nodes = node_span(run.policy_nodes for problem in problems for run in by_problem[problem])
            rows.append([study.algo_name(algo), where, text or NOTHING, nodes])
    columns = Table.from_rows(["algorithm", "on", "settings", "policy nodes"], rows).columns
    return {"seeds": _listed(study.runs.seed)}, Table([column for column in columns if any(column.cells)])


def _settings_text(runs: Sequence[Row]) -> str:
    """Return the settings that had an effect on these runs of one algorithm."""
    values: dict[str, list[str]] = {}
    for run in runs:
        # Labels may have been edited since the runs, so the frame's own columns override the stored settings.
        for name, value in (run.settings | {"epsilon": run.epsilon, "nodes": run.nodes}).items():
            is_unused = name in run.ignores or (name == "epsilon" and not run.em)
            is_own = name == "kumar_ratio" and run.settings.get("algo") == "em-kumar"
            if not is_unused and name not in _SHOWN_ELSEWHERE and (is_own or value != _QUIET_DEFAULTS.get(name, "")):
                values.setdefault(name, []).append(node_span([value]) if name == "nodes" else value)
    return ", ".join(f"{name} = {_listed(own)}" for name, own in values.items() if any(own))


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

"""report.html: one file, with its figures inside it."""

import base64
from pathlib import Path

import jinja2

from decbench.domains import title
from decbench.experiments.best_known import shortfall
from decbench.report.cases import GRID, SYMBOLS, Case, all_runs
from decbench.report.details import gap_text
from decbench.report.figures import SUCCESS, has_sweeps, omissions
from decbench.report.panels import PANELS
from decbench.report.runs import Run, refutations
from decbench.report.typesetting import Column, Table, count, significant
from decbench.util.escaping import shorten
from decbench.util.grouping import by_key

_LONGEST_LIST = 12


def render_page(cases: list[Case], values: Table, details: Table, images: dict[str, bytes], notice: str) -> str:
    """Return the page, given its two tables, the figures by their file names, and any notice on the timings."""
    runs = all_runs(cases)
    unfinished = [run for run in runs if run.status in ("failed", "interrupted", "refused")]
    problems = list(dict.fromkeys(title(case.problem) for case in cases))
    shared, per_problem = _settings(runs)
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = environment.get_template("page.html").render(
        title=", ".join(shorten(name, 60) for name in problems) if len(problems) <= 4 else f"{len(problems)} problems",
        counts={
            "run": len(runs),
            "algorithm": len({run.algo for run in runs}),
            "seed": len({run.seed for run in runs}),
        },
        notice=notice,
        refutations=refutations(runs),
        values=values,
        details=details,
        omissions=omissions(cases),
        figures={panel: _embedded(images, panel) for panel in PANELS if panel != "sweeps" or has_sweeps(cases)},
        success=_embedded(images, SUCCESS),
        wide=len(cases) > 1,
        unfinished=unfinished,
        shared_settings=shared,
        problem_settings=per_problem,
        machines=_machines(runs),
        runs=_run_table(runs),
    )
    return page.encode(errors="replace").decode()


def _embedded(images: dict[str, bytes], panel: str) -> list[str]:
    parts = [image for name, image in images.items() if name.startswith(panel) and name.endswith(".png")]
    return [base64.b64encode(image).decode() for image in parts]


def _run_table(runs: list[Run]) -> list[Column]:
    table = [
        Column("problem", [run.problem for run in runs], numeric=False),
        Column("algorithm", [run.algo for run in runs], numeric=False),
        *(Column(SYMBOLS.get(name, name), [getattr(run, name) for run in runs]) for name in (*GRID, "seed")),
        Column("J", [significant(run.J, 7) for run in runs]),
        Column("± error", [significant(run.J_error, 2) for run in runs]),
        Column("bound", [significant(run.upper_bound, 7) for run in runs]),
        Column("to best", [gap_text(shortfall(run.J, run.assessment.best.J), run.J) for run in runs]),
        Column("to bound", [gap_text(shortfall(run.J, run.assessment.best.bound), run.J) for run in runs]),
        Column("iterations", [count(run.iterations) for run in runs]),
        Column("time", [significant(run.time_s, 3) for run in runs]),
        Column("status", [run.status for run in runs], numeric=False),
        Column("host", [run.machine["host"] for run in runs], numeric=False),
        Column("folder", [run.path for run in runs], numeric=False),
    ]
    return [column for column in table if set(column.cells) - {"", "-"}]


def _settings(runs: list[Run]) -> tuple[dict[str, str], list[Column]]:
    """The settings that all problems share, and a table of the others with each problem's sizes."""
    by_problem = by_key(runs, lambda run: run.problem)
    values = [
        [run.settings | {name: getattr(run, name) for name in ("algo", *GRID, "seed")} for run in same]
        for same in by_problem.values()
    ]
    shared = {}
    table = [Column("problem", list(by_problem), numeric=False)]
    for index, name in enumerate(("states", "actions", "observations")):
        table.append(Column(name, [_listed([run.sizes[index] for run in same]) for same in by_problem.values()]))
    for name in dict.fromkeys(name for problem in values for settings in problem for name in settings):
        cells = [_listed([settings.get(name, "") for settings in problem]) for problem in values]
        if len(set(cells)) > 1:
            table.append(Column(name, cells))
        elif cells[0]:
            shared[name] = cells[0]
    hashes = [_listed([run.model_hash[:12] for run in same]) for same in by_problem.values()]
    table.append(Column("model hash", hashes, numeric=False))
    return shared, [column for column in table if any(column.cells)]


def _listed(values: list[str]) -> str:
    distinct = list(dict.fromkeys(filter(None, values)))
    if len(distinct) > _LONGEST_LIST:
        return f"{'; '.join(distinct[:3])}; …; {distinct[-1]} ({len(distinct):,} values)"
    return "; ".join(distinct)


def _machines(runs: list[Run]) -> list[dict[str, str]]:
    """Each distinct machine and set of versions, with the number of its runs and the most at once."""
    machines = []
    for key, same in by_key(runs, lambda run: tuple((run.machine | {"concurrent": ""}).items())).items():
        if facts := {name: value for name, value in key if value}:
            at_once = _listed(sorted(run.machine["concurrent"] for run in same))
            machines.append(facts | {"runs": f"{len(same):,}"} | ({"runs at once": at_once} if at_once else {}))
    return machines

"""Arrange panels into the paper's figure, with a column per case, and into each of its rows alone.

One more figure sums up all cases: the share of runs that are near the best known value, against time.
"""

import logging
import math
import textwrap
from itertools import accumulate, zip_longest
from string import ascii_lowercase

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text

from decbench.domains import title
from decbench.report.cases import NEAR_BEST, Case, all_algos, all_outcomes, all_runs, describe, shown_settings
from decbench.report.curves import BAND_ERRORS, sweeps_curve
from decbench.report.panels import BOUND_STYLE, PANELS, Styles, draw_panel, draw_shares
from decbench.report.style import PAGE_WIDTH, display_name, image_bytes, line_styles, paper_style
from decbench.util.escaping import shorten, shorten_all
from decbench.util.grouping import by_key

log = logging.getLogger("decbench")

FIGURES = {"paper": list(PANELS)} | {name: [name] for name in PANELS}
SUCCESS = "success_vs_time"
_FORMATS = ("png", "pdf")
_MOST_COLUMNS = 4
_CASES_PER_PART = 12
_MOST_PARTS = 3
_MOST_CASES = _CASES_PER_PART * _MOST_PARTS
_MOST_ALGOS = 12
# In inches; a panel's height by the number of columns.
_PANEL_HEIGHTS = {1: 2.2, 2: 1.9, 3: 1.65, 4: 1.55}
_LINE_HEIGHT = 0.17
_SUCCESS_WIDTH = 0.7 * PAGE_WIDTH


def render_figures(cases: list[Case]) -> dict[str, bytes]:
    """Return every figure's file name and content. Many cases are split into parts: paper.png, paper-2.png, ..."""
    styles = styles_of(cases)
    settings, shown = shown_settings(cases), chosen(cases)
    if len(shown) > 2 * _MOST_COLUMNS:
        log.info(f"Drawing the figures of {len(shown)} cases. This can take up to a minute.")
    size = _even_share(len(shown), _CASES_PER_PART)
    any_sweeps = has_sweeps(cases)
    rows = len(PANELS) if any_sweeps else 2 if len(shown) <= _MOST_COLUMNS else 1
    contents = FIGURES | {"paper": FIGURES["paper"][:rows]}
    images: dict[str, bytes] = {}
    with paper_style():
        for part, first in enumerate(range(0, len(shown), size)):
            some = shown[first : first + size]
            for panels, names in by_key(contents, lambda name: tuple(contents[name])).items():
                empty = panels == ("sweeps",) and not any_sweeps  # Then one panel says so.
                figure = draw_figure(some[:1] if empty else some, list(panels), styles, settings)
                for kind in _FORMATS:
                    images |= dict.fromkeys((_file_name(name, part, kind) for name in names), image_bytes(figure, kind))
        figure = draw_success(cases, styles)
        return images | {f"{SUCCESS}.{kind}": image_bytes(figure, kind) for kind in _FORMATS}


def draw_success(cases: list[Case], styles: Styles) -> Figure:
    """Draw, for each algorithm, the share of all its runs that are near the best known value at each time."""
    reached = {outcome.run: outcome.time_to_near_best for outcome in all_outcomes(cases)}
    runs = by_key((run for run in all_runs(cases) if run.algo in styles), lambda run: run.algo)
    times = {algo: [reached.get(run, math.inf) for run in own] for algo, own in runs.items()}
    figure = Figure(layout="constrained")
    axes = figure.add_subplot(xlabel="time (s)", ylabel=f"runs within {NEAR_BEST:.0%} of the best")
    draw_shares(axes, times, [run.time_s for run in reached], styles)
    lines = _legend(figure, set(times), styles, _SUCCESS_WIDTH)
    figure.set_size_inches(_SUCCESS_WIDTH, _PANEL_HEIGHTS[1] + (1 + lines) * _LINE_HEIGHT)
    return figure


def styles_of(cases: list[Case]) -> Styles:
    """Return the line styles of as many algorithms as a figure has room for."""
    return line_styles(all_algos(cases)[:_MOST_ALGOS])


def has_sweeps(cases: list[Case]) -> bool:
    """Return whether any algorithm reports sweeps of an E step."""
    return any(sweeps_curve([each.trace], each.run.anytime) for each in all_outcomes(cases) if each.trace)


def possible_files() -> set[str]:
    """Return the names of all the files that the figures of the cases can be split into."""
    return {_file_name(name, part, kind) for name in FIGURES for part in range(_MOST_PARTS) for kind in _FORMATS}


def omissions(cases: list[Case]) -> str:
    """Return a note on what the figures have no room for, or ""."""
    counts = (
        ("combinations of problem and settings", _MOST_CASES, len(cases)),
        ("algorithms", _MOST_ALGOS, len(all_algos(cases))),
    )
    cut = [f"{most} of the {total:,} {what}" for what, most, total in counts if total > most]
    return f"The figures show {' and '.join(cut)}. The tables hold all of them." if cut else ""


def draw_figure(
    cases: list[Case], panels: list[str], styles: Styles, settings: list[str], kind: type[Figure] = Figure
) -> Figure:
    """Draw blocks of up to four cases side by side, each with its panels below it. One case's panels lie in a row."""
    single = len(cases) == 1
    columns = len(panels) if single else _even_share(len(cases), _MOST_COLUMNS)
    depth = 1 if single else len(panels)
    blocks = math.ceil(len(cases) / columns)
    width = PAGE_WIDTH if columns > 1 else PAGE_WIDTH / 2
    figure = kind(layout="constrained")
    seeds: set[tuple[str, int]] = set()
    estimated = [math.isfinite(run.J_error) for run in all_runs(cases)]
    grid = figure.add_gridspec(blocks * depth, columns)
    for index, case in enumerate(cases):
        block, place = divmod(index, columns)
        for level, name in enumerate(panels):
            row, column = (0, level) if single else (block * depth + level, place)
            axes = figure.add_subplot(grid[row, column])
            seeds.update(draw_panel(axes, PANELS[name], case, styles).items())
            if single or column == 0:
                axes.set_ylabel(PANELS[name].y_label.replace("expected", "estimated" if all(estimated) else "expected"))
            if level == ((len(panels) - 1) // 2 if single else 0):
                _heading(axes, case, settings, room=0.76 * width / columns)
            if len(panels) > 1 and blocks == 1:
                letter = f"({ascii_lowercase[row * columns + column]})"
                axes.annotate(letter, (0, 1), (-9, 5), "axes fraction", "offset points", ha="right", weight="bold")
    lines = blocks * (2 + bool(settings)) + _legend(figure, {algo for algo, _ in seeds}, styles, width)
    lines += _footnote(figure, {count for _, count in seeds}, any(estimated) and panels != ["sweeps"], width)
    figure.set_size_inches(width, blocks * depth * _PANEL_HEIGHTS[columns] + lines * _LINE_HEIGHT)
    figure.align_ylabels()
    # Lay out once, for both formats.
    figure.get_layout_engine().execute(figure)  # type: ignore[union-attr]
    figure.set_layout_engine(None)
    return figure


def _heading(axes: Axes, case: Case, settings: list[str], room: float) -> None:
    """The problem's name, the settings that distinguish it from the other cases, and its sizes."""
    symbols = (r"$|\mathcal{X}|$", r"$|\mathcal{A}^i|$", r"$|\mathcal{Y}^i|$")
    sizes = [f"{symbol} = {size}" for symbol, size in zip(symbols, case.sizes, strict=True) if _is_counts(size)]
    height = 5
    for text, is_math in ((", ".join(sizes), True), (shorten(describe(case, settings), 60), False)):
        if text:
            line = axes.annotate(text, (0.5, 1), (0, height), "axes fraction", "offset points", ha="center", size=8)
            line.set_parse_math(is_math)
            _fit(line, room)
            height += 11
    name = axes.set_title(shorten(title(case.problem), int(20 * room)), pad=height + 1, weight="bold", parse_math=False)
    _fit(name, room)


def _fit(text: Text, room: float) -> None:
    """Shrink a text that is wider than so many inches."""
    width = text.get_window_extent().width / text.figure.dpi
    if width > room:
        text.set_fontsize(float(text.get_fontsize()) * room / width)


def _is_counts(size: str) -> bool:
    return size.replace(",", "").isdecimal() and len(size) < 40


def _legend(figure: Figure, algos: set[str], styles: Styles, width: float) -> int:
    """Add the legend above the panels, and return its height in lines."""
    drawn = [algo for algo in styles if algo in algos]
    if not drawn:
        return 0
    handles = [Line2D([], [], **styles[algo]) for algo in drawn]
    labels = [
        textwrap.fill(name, int((width - 0.7) / 0.07)) for name in shorten_all(list(map(display_name, drawn)), 60)
    ]
    if any(line.get_gid() == "bound" for axes in figure.axes for line in axes.lines):
        handles.append(Line2D([], [], color="0.25", **BOUND_STYLE))
        labels.append("upper bound")
    # However the labels fall into columns, those are no wider than the longest labels side by side.
    widths = accumulate(sorted((0.62 + 0.07 * len(label) for label in labels), reverse=True))
    per_line = _even_share(len(labels), max(1, sum(total <= width for total in widths)))
    legend = figure.legend(handles, ["-"] * len(labels), loc="outside upper center", ncols=per_line, borderpad=0)
    # Set afterwards, as Matplotlib may drop a label that starts with an underscore.
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)
    return math.ceil(len(labels) / per_line) + "".join(labels).count("\n")


def _footnote(figure: Figure, seed_counts: set[int], estimated: bool, width: float) -> int:
    """Say below the panels what the bands are, and return the height of that in lines."""
    fewest, most = min(seed_counts, default=1), max(seed_counts, default=1)
    number = f"{fewest} to {most}" if fewest < most else most
    notes = [f"Lines: median of {number} seeds. Bands: worst to best seed."] * (most > 1)
    notes += [f"Where $J$ is an estimate, its band includes ±{BAND_ERRORS} standard errors."] * estimated
    if width == PAGE_WIDTH and notes:
        notes = [" ".join(notes)]
    if notes:
        figure.supxlabel("\n".join(notes), size=8, color="0.3")
    return len(notes)


def chosen(cases: list[Case]) -> list[Case]:
    """Return the cases that there is room for, taken from each problem in turn."""
    by_problem = by_key(range(len(cases)), lambda index: cases[index].problem).values()
    in_turn = [index for turn in zip_longest(*by_problem) for index in turn if index is not None]
    return [cases[index] for index in sorted(in_turn[:_MOST_CASES])]


def _even_share(count: int, most: int) -> int:
    """The size of the fewest, most even groups of at most `most`: nine cases make three rows of three."""
    return math.ceil(count / math.ceil(count / most))


def _file_name(figure: str, part: int, extension: str) -> str:
    return f"{figure}-{part + 1}.{extension}" if part else f"{figure}.{extension}"

"""Arrange panels into the paper's figure, with a column per case, and into each of its rows alone.

One more figure sums up all cases: the share of runs that are near the best known value, against time.
"""

import logging
import math
import textwrap
from itertools import accumulate, zip_longest
from operator import attrgetter
from string import ascii_lowercase
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D
from matplotlib.text import Text

from decbench.experiments.run_record import Trace
from decbench.report.curves import BAND_ERRORS, sweeps_curve
from decbench.report.panels import PANELS, draw_panel, draw_shares
from decbench.report.study import SIZES, Row, Study, describe
from decbench.report.style import (
    BOUND_STYLE,
    PAGE_WIDTH,
    NotebookFigure,
    Styles,
    image_bytes,
    line_styles,
    paper_style,
)
from decbench.report.targets import NEAR_BEST
from decbench.report.view import View
from decbench.util.escaping import shorten, shorten_all
from decbench.util.grouping import by_key

log = logging.getLogger("decbench")

SUCCESS = "success_vs_time"
_FORMATS = ("png", "pdf")
_MAX_COLUMNS = 4
_MAX_CASES_PER_PART = 12
_MAX_PARTS = 3
_MAX_CASES = _MAX_CASES_PER_PART * _MAX_PARTS
_MAX_ALGOS = 12
_SIZE_SYMBOLS = (r"$|\mathcal{X}|$", r"$|\mathcal{A}^i|$", r"$|\mathcal{Y}^i|$")
# These lengths are in inches. A panel's height follows its width.
_PANEL_WIDTHS = (1.8, 2.4, 3.6, 7.2)
_PANEL_HEIGHTS = (1.55, 1.65, 1.9, 3.0)
_LONE_PANEL_HEIGHT = 2.2
_MIN_PANEL_WIDTH = 1.55
_LINE_HEIGHT = 0.17
_CHARACTER_WIDTH = 0.07
_FOOTNOTE_CHARACTER_WIDTH = 0.053
_LEGEND_HANDLE_WIDTH = 0.62
_SUCCESS_WIDTH = 0.7 * PAGE_WIDTH


class _Layout(NamedTuple):
    """Blocks of cases side by side, each case with its panels below it. A single case's lie in a row, if they fit."""

    cases: int
    panels: int
    given_width: float | None

    @property
    def max_columns(self) -> int:
        return int(np.clip((self.given_width or PAGE_WIDTH) // _MIN_PANEL_WIDTH, 1, _MAX_COLUMNS))

    @property
    def is_one_row(self) -> bool:
        return self.cases == 1 and self.panels <= self.max_columns

    @property
    def columns(self) -> int:
        return self.panels if self.is_one_row else _even_share(self.cases, self.max_columns)

    @property
    def blocks(self) -> int:
        return math.ceil(self.cases / self.columns)

    @property
    def rows(self) -> int:
        return 1 if self.is_one_row else self.blocks * self.panels

    @property
    def width(self) -> float:
        return self.given_width or (PAGE_WIDTH if self.columns > 1 else PAGE_WIDTH / 2)

    @property
    def panel_height(self) -> float:
        height = float(np.interp(self.width / self.columns, _PANEL_WIDTHS, _PANEL_HEIGHTS))
        return max(height, _LONE_PANEL_HEIGHT) if self.rows * self.columns == 1 else height

    @property
    def headed_panel(self) -> int:
        """The panel of each case that has the heading above it."""
        return (self.panels - 1) // 2 if self.is_one_row else 0

    def place(self, case: int, panel: int) -> tuple[int, int]:
        """Return the row and the column of a case's panel."""
        if self.is_one_row:
            return 0, panel
        block, column = divmod(case, self.columns)
        return block * self.panels + panel, column


def figure_of(frame: pd.DataFrame, view: View | None = None) -> Figure:
    """Return the figure of J against time and against iteration, for a frame of runs."""
    study = Study(frame, view)
    with paper_style():
        return draw_figure(study, shown_cases(study), ["j_vs_time", "j_vs_iteration"])


def render_figures(study: Study) -> dict[str, bytes]:
    """Return every figure's file name and content. Many cases are split into parts: paper.png, paper-2.png, ..."""
    cases = shown_cases(study)
    if len(cases) > 2 * _MAX_COLUMNS:
        log.info(f"Drawing the figures of {len(cases)} cases. This can take up to a minute.")
    any_sweeps = has_sweeps(study)
    if any_sweeps:
        paper_panels = tuple(PANELS)
    elif len(cases) <= _MAX_COLUMNS:
        paper_panels = ("j_vs_time", "j_vs_iteration")
    else:
        paper_panels = ("j_vs_time",)
    panels_of = {"paper": paper_panels} | {name: (name,) for name in PANELS if any_sweeps or name != "sweeps"}

    images: dict[str, bytes] = {}

    def store(figure: Figure, names: list[str], part: int) -> None:
        for extension in _FORMATS:
            image = image_bytes(figure, extension)
            images.update({_file_name(name, part, extension): image for name in names})

    part_size = _even_share(len(cases), _MAX_CASES_PER_PART)
    with paper_style():
        for part, first in enumerate(range(0, len(cases), part_size)):
            # Figures with the same panels are drawn once.
            for panels, names in by_key(panels_of, panels_of.__getitem__).items():
                store(draw_figure(study, cases[first : first + part_size], list(panels)), names, part)
        store(draw_success(study), [SUCCESS], 0)
    return images


def possible_files() -> set[str]:
    """Return the names of all the files that the figures of the cases can be split into."""
    names = ("paper", *PANELS)
    return {_file_name(name, part, extension) for name in names for part in range(_MAX_PARTS) for extension in _FORMATS}


def shown_cases(study: Study) -> list[Row]:
    """Return the cases that there is room for, taken from each problem in turn."""
    by_problem = by_key(study.cases.itertuples(), attrgetter("problem")).values()
    in_turn = [case for turn in zip_longest(*by_problem) for case in turn if case is not None]
    return sorted(in_turn[:_MAX_CASES], key=attrgetter("Index"))


def has_sweeps(study: Study) -> bool:
    """Return whether any algorithm reports the sweeps of an E step."""
    return any(sweeps_curve([trace], study.runs.anytime[run]) for run, trace in study.traces.items())


def omissions(study: Study) -> str:
    """Return a note on what the figures have no room for, or ""."""
    shown = []
    if len(study.cases) > _MAX_CASES:
        shown.append(f"{_MAX_CASES} of the {len(study.cases):,} combinations of problem and settings")
    if len(study.algos) > _MAX_ALGOS:
        shown.append(f"{_MAX_ALGOS} of the {len(study.algos):,} algorithms")
    return f"The figures show {' and '.join(shown)}. The tables hold all of them." if shown else ""


def draw_success(study: Study) -> Figure:
    """Draw, for each algorithm, the share of all its runs that are near the best known value at each time."""
    styles = _styles(study)
    runs = study.entries.drop_duplicates("run")
    times = {algo: runs.time_to_near_best[runs.algo == algo].fillna(math.inf).to_numpy() for algo in styles}
    figure = Figure(layout="constrained")
    axes = figure.add_subplot(xlabel="time (s)", ylabel=f"runs within {NEAR_BEST:.0%} of the best")
    draw_shares(axes, times, runs.time_s[runs.counted].to_numpy(), styles)
    width = study.view.width or _SUCCESS_WIDTH
    text_lines = 1 + _add_legend(figure, study, styles, width)
    figure.set_size_inches(width, _LONE_PANEL_HEIGHT + text_lines * _LINE_HEIGHT)
    return figure


def draw_figure(study: Study, cases: list[Row], panels: list[str]) -> Figure:
    """Draw these panels for each of these cases."""
    layout = _Layout(len(cases), len(panels), study.view.width)
    styles = _styles(study)
    all_entries = study.entries[study.entries.case.isin([case.Index for case in cases])]
    is_estimate = all_entries.J_error.notna()
    figure = NotebookFigure(layout="constrained")
    grid = figure.add_gridspec(layout.rows, layout.columns)
    drawn_algos: set[str] = set()
    seed_counts: set[int] = set()
    for case_index, case in enumerate(cases):
        entries = all_entries[all_entries.case == case.Index]
        traces = _traces(study, entries, styles)
        anytime = set(entries.algo[entries.anytime])
        for panel_index, name in enumerate(panels):
            row, column = layout.place(case_index, panel_index)
            axes = figure.add_subplot(grid[row, column])
            algos = draw_panel(axes, PANELS[name], traces, anytime, styles)
            drawn_algos |= algos
            seed_counts |= {len(traces[algo]) for algo in algos}
            if column == 0 or layout.is_one_row:
                label = PANELS[name].y_label
                axes.set_ylabel(label.replace("expected", "estimated") if is_estimate.all() else label)
            if panel_index == layout.headed_panel:
                subtitles = (_sizes_formula(entries), describe(case, study.shown_settings))
                _add_heading(
                    axes, study.problem_name(case.problem), *subtitles, room=0.76 * layout.width / layout.columns
                )
            if layout.panels > 1 and layout.blocks == 1:
                letter = f"({ascii_lowercase[row * layout.columns + column]})"
                axes.annotate(letter, (0, 1), (-9, 5), "axes fraction", "offset points", ha="right", weight="bold")

    heading_lines = 3 if study.shown_settings else 2
    text_lines = layout.blocks * heading_lines
    text_lines += _add_legend(
        figure, study, {algo: styles[algo] for algo in styles if algo in drawn_algos}, layout.width
    )
    if study.view.caption:
        text_lines += _add_footnote(figure, seed_counts, is_estimate.any() and panels != ["sweeps"], layout.width)
    figure.set_size_inches(layout.width, layout.rows * layout.panel_height + text_lines * _LINE_HEIGHT)
    figure.align_ylabels()
    # The layout is slow, so it is done here and not again for each format.
    ConstrainedLayoutEngine().execute(figure)
    figure.set_layout_engine(None)
    return figure


def _styles(study: Study) -> Styles:
    """Return the line styles of as many algorithms as a figure has room for."""
    return line_styles(study.algos[:_MAX_ALGOS])


def _traces(study: Study, entries: pd.DataFrame, styles: Styles) -> dict[str, list[Trace]]:
    """Return the seeds' traces in one case, for each algorithm that has some and has a style."""
    drawn = entries[entries.run.isin(study.traces)]
    traces = {algo: [study.traces[run] for run in drawn.run[drawn.algo == algo]] for algo in styles}
    return {algo: seeds for algo, seeds in traces.items() if seeds}


def _sizes_formula(entries: pd.DataFrame) -> str:
    """Return the sizes of a case's model. Only numbers go into the formula, since a user may have edited them."""
    sizes = max(entries[list(SIZES)].itertuples(index=False), key=all)
    return ", ".join(
        f"{symbol} = {size}"
        for symbol, size in zip(_SIZE_SYMBOLS, sizes, strict=True)
        if size.replace(",", "").isdecimal() and len(size) < 40
    )


def _add_heading(axes: Axes, problem: str, sizes: str, settings: str, room: float) -> None:
    """Put the problem's name above the settings and the sizes, each no wider than so many inches."""
    height = 5  # in points
    for text, is_formula in ((sizes, True), (shorten(settings, 60), False)):
        if text:
            line = axes.annotate(text, (0.5, 1), (0, height), "axes fraction", "offset points", ha="center", size=8)
            line.set_parse_math(is_formula)
            _shrink_to_fit(line, room)
            height += 11
    name = axes.set_title(shorten(problem, int(26 * room)), pad=height + 1, weight="bold", parse_math=False)
    _shrink_to_fit(name, room)


def _shrink_to_fit(text: Text, room: float) -> None:
    width = text.get_window_extent().width / text.figure.dpi
    if width > room:
        text.set_fontsize(float(text.get_fontsize()) * room / width)


def _add_legend(figure: Figure, study: Study, styles: Styles, width: float) -> int:
    """Add the legend above the panels, and return its height in lines."""
    if not styles:
        return 0
    handles = [Line2D([], [], **style) for style in styles.values()]
    max_characters = int((width - 0.7) / _CHARACTER_WIDTH)
    labels = [textwrap.fill(name, max_characters) for name in shorten_all(list(map(study.legend_name, styles)), 60)]
    if any(line.get_gid() == "bound" for axes in figure.axes for line in axes.lines):
        handles.append(Line2D([], [], color="0.25", **BOUND_STYLE))
        labels.append("upper bound")
    # However the labels fall into columns, those are no wider than the longest labels side by side.
    widths = sorted((_LEGEND_HANDLE_WIDTH + _CHARACTER_WIDTH * len(label) for label in labels), reverse=True)
    fitting = [total for total in accumulate(widths) if total <= width]
    columns = _even_share(len(labels), max(1, len(fitting)))
    legend = figure.legend(handles, ["-"] * len(labels), loc="outside upper center", ncols=columns, borderpad=0)
    # The labels are set afterwards, since Matplotlib may drop one that starts with an underscore.
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)
    return math.ceil(len(labels) / columns) + sum(label.count("\n") for label in labels)


def _add_footnote(figure: Figure, seed_counts: set[int], has_estimates: bool, width: float) -> int:
    """Say below the panels what the bands are, and return the height of that in lines."""
    notes = []
    fewest = min(seed_counts, default=1)
    most = max(seed_counts, default=1)
    if most > 1:
        number = f"{fewest} to {most}" if fewest < most else most
        notes.append(f"Lines: median of {number} seeds. Bands: worst to best seed.")
    if has_estimates:
        notes.append(f"Where $J$ is an estimate, its band includes ±{BAND_ERRORS} standard errors.")
    if not notes:
        return 0
    lines = textwrap.wrap(" ".join(notes), int(width / _FOOTNOTE_CHARACTER_WIDTH))
    figure.supxlabel("\n".join(lines), size=8, color="0.3")
    return len(lines)


def _even_share(count: int, limit: int) -> int:
    """Return the size of the fewest, most even groups of at most `limit`: nine cases make three rows of three."""
    groups = math.ceil(count / limit)
    return math.ceil(count / groups)


def _file_name(figure: str, part: int, extension: str) -> str:
    return f"{figure}-{part + 1}.{extension}" if part else f"{figure}.{extension}"

"""How every figure looks, and how it is saved. Figures are drawn and saved inside `paper_style()`."""

import io
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import cycle, repeat
from typing import Any, NamedTuple

import matplotlib.style
from matplotlib.figure import Figure

# For each algorithm, the keyword arguments of `Axes.plot`.
Styles = dict[str, dict[str, Any]]

PAGE_WIDTH = 7.2  # in inches
BOUND_STYLE: dict[str, Any] = {"linewidth": 0.9, "linestyle": (0, (1, 1.3)), "marker": "v", "markersize": 3.2}
_RC = {
    # Both fonts ship with Matplotlib, so figures look the same everywhere.
    "font.family": ["STIXGeneral", "DejaVu Sans"],
    "mathtext.fontset": "stix",
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titley": 1.0,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "axes.labelpad": 2,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.ymargin": 0.07,
    "axes.formatter.limits": (-4, 6),
    "grid.color": "0.9",
    "grid.linewidth": 0.5,
    "xtick.major.size": 2.5,
    "ytick.major.size": 2.5,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "xtick.major.pad": 2,
    "ytick.major.pad": 2,
    "legend.frameon": False,
    "legend.handlelength": 3.2,
    "legend.handletextpad": 0.5,
    "legend.columnspacing": 1.3,
    "savefig.dpi": 300,
    # This is TrueType. Publishers refuse Matplotlib's default, which is Type 3.
    "pdf.fonttype": 42,
}

_NAMES = {
    "em-kumar": "EM (Kumar)",
    "mbem-gs": "MBEM (GS)",
    "fast-em": "Fast EM",
    "fitted": "Fitted",
    **{name: name.upper() for name in ("em", "bem", "mbem", "xbem", "jesp", "dice", "mbdp", "iql")},
}


class _Line(NamedTuple):
    colour: str
    width: float
    dashes: Any
    marker: str


_LINES = {
    "em": _Line("#F0B040", 3.4, "solid", "o"),
    "em-kumar": _Line("#56B4E9", 2.4, (0, (1, 0.8)), "p"),
    "bem": _Line("#1F7FC4", 1.9, (0, (2.4, 1.6)), "s"),
    "mbem-gs": _Line("#8C6D31", 1.4, (0, (5, 2)), "v"),
    "xbem": _Line("#009E73", 1.4, (0, (1, 1.2)), "D"),
    "fast-em": _Line("#E03C00", 1.6, (0, (4, 1.2, 1, 1.2)), "X"),
    "fitted": _Line("#3F2FB0", 1.2, "solid", "h"),
    "solve": _Line("#C2185B", 1.2, "solid", "*"),
    "jesp": _Line("#004488", 1.5, (0, (4, 1.5)), "d"),
    "dice": _Line("#D98200", 2.0, "solid", "H"),
    "mbdp": _Line("#2E8B57", 1.5, (0, (2, 1)), "<"),
    "iql": _Line("#555555", 0.8, "solid", ">"),
    "mbem": _Line("#000000", 0.8, "solid", "^"),
}
_OTHER_COLOURS = ("#7B3FB5", "#6B8E23", "#CC79A7", "#607080", "#00A0A8")
_OTHER_DASHES = ((0, (5, 1.5, 1, 1.5)), (0, (3, 1.5)), (0, (7, 2)))
_OTHER_MARKERS = "P8x+1"
_OTHER_WIDTH = 1.1
# Some shapes look smaller than others of the same size.
_MARKER_SIZES = {"*": 7, "o": 5.5, "^": 4.8}


class NotebookFigure(Figure):
    """A figure that a notebook displays. It shows a plain one only after pyplot has been set up."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        with paper_style():
            self.savefig(image, format="png", dpi=120)
        return image.getvalue()


def display_name(algo: str) -> str:
    """Return an algorithm's label as a legend shows it."""
    name, space, settings = algo.partition(" ")
    return _NAMES.get(name, name) + space + settings


def line_styles(algos: Iterable[str]) -> Styles:
    """Return a style per algorithm. A built-in one always looks the same."""
    other_lines = map(_Line, cycle(_OTHER_COLOURS), repeat(_OTHER_WIDTH), cycle(_OTHER_DASHES), cycle(_OTHER_MARKERS))
    styles = {}
    for algo in dict.fromkeys(algos):
        line = _LINES.get(algo) or next(other_lines)
        styles[algo] = {
            "color": line.colour,
            "linewidth": line.width,
            "linestyle": line.dashes,
            "marker": line.marker,
            "markersize": _MARKER_SIZES.get(line.marker, 4.3),
            "markerfacecolor": "white",
            "markeredgewidth": 0.9,
            "solid_capstyle": "butt",
            # Thinner lines lie on top, so that coinciding ones all show, also in grey.
            "zorder": 3 - line.width / 10,
        }
    return styles


@contextmanager
def paper_style() -> Iterator[None]:
    """Apply the report's style, and set aside the user's matplotlibrc."""
    with matplotlib.style.context(["default", _RC]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing from")
        yield


def image_bytes(figure: Figure, extension: str) -> bytes:
    """Return the figure as "png" or "pdf", with no date in it: the same figure gives the same bytes."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format=extension, metadata={"CreationDate": None} if extension == "pdf" else {})
    return buffer.getvalue()

# OBSOLETE: `plot` belongs in api.py, and `Result.plot` is to call `figures.figure_of`.
import os
from collections.abc import Iterable
from pathlib import Path

from matplotlib.figure import Figure

from decbench.report.figures import figure_of
from decbench.report.reading import read_frame
from decbench.result import Result, frame_of_results


def plot(results: Result | Iterable[Result] | str | os.PathLike[str]) -> Figure:
    """Plot the value J against time and against iteration.

    Runs that differ only in their seeds are pooled: the line is their median, and the band reaches from the worst to
    the best. An upper bound is a dotted line, unless one of the runs or a record shows it to be false.

    Parameters
    ----------
    results : Result, iterable of Result, or path
        One run, several runs, or a folder written by `compare`, `run` or `solve`.

    Returns
    -------
    matplotlib.figure.Figure
        Two panels for each problem, discount and horizon. Nothing is shown or written. A notebook displays the
        figure, and its `savefig` method stores it.

    Raises
    ------
    InputError
        If `results` is none of the above, or the folder holds no readable runs.

    Examples
    --------
    >>> import decbench
    >>> runs = [decbench.run("tiger", algo="mbem", iterations=5, seed=seed) for seed in (0, 1)]
    >>> [axes.get_xlabel() for axes in decbench.plot(runs).axes]
    ['time (s)', 'iteration $k$']
    """
    if isinstance(results, str | os.PathLike):
        return figure_of(read_frame(Path(results)))
    return figure_of(frame_of_results(results))

"""OBSOLETE: use util/budget.py. Progress callbacks,."""

from collections.abc import Callable

import numpy as np

from decbench.util.budget import StoppedError

# Takes the fraction done, if that is known, and a description of the work. It may raise an exception to stop the work.
ProgressCallback = Callable[[float | None, str], None]


def unwatched(done: float | None, text: str) -> None:
    """The progress callback that does nothing."""


def until(stop: np.ndarray, watch: ProgressCallback = unwatched) -> ProgressCallback:
    """A progress callback that raises StoppedError once `stop[0]` is set, and otherwise calls `watch`."""

    def callback(done: float | None, text: str) -> None:
        if stop[0]:
            raise StoppedError
        watch(done, text)

    return callback

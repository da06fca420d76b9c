"""The one way in which long work is limited, stopped and watched."""

import math
from dataclasses import dataclass

import numpy as np

from decbench.util import clock


class StoppedError(Exception):
    """The work's budget was stopped, or its time is up."""


@dataclass
class Progress:
    """How far the work is. `done` is a fraction, or None if that is not known."""

    done: float | None = None
    text: str = ""


class Budget:
    """A stop flag, a deadline, a clock and a report of progress, for one piece of work.

    Python code calls `check`, or asks `stopped`. A kernel is given `flag` and watches ``flag[0]``. Whoever waits for
    the work calls `stop` on Ctrl-C or at the deadline, and reads `progress`.

    Parameters
    ----------
    seconds : float, optional
        The time limit, from now. Time spent on compiling the package's kernels does not count.
    flag : ndarray, optional
        An existing stop flag to share, such as a solver's `stop_flag`.
    """

    def __init__(self, seconds: float | None = None, flag: np.ndarray | None = None) -> None:
        self.seconds = math.inf if seconds is None else seconds
        self.flag = np.zeros(1, dtype=np.uint8) if flag is None else flag
        self.progress = Progress()
        self._began = clock.now()

    @property
    def elapsed(self) -> float:
        """The seconds used so far."""
        return max(clock.now() - self._began, 0.0)

    @property
    def remaining(self) -> float:
        """The seconds until the deadline, which are negative after it."""
        return self.seconds - self.elapsed

    @property
    def stopped(self) -> bool:
        """Whether the work has to end, because the flag is set or the time is up."""
        return bool(self.flag[0]) or (self.seconds < math.inf and self.remaining <= 0)

    def stop(self) -> None:
        """Set the flag, which also stops every budget that shares it."""
        self.flag[0] = 1

    def check(self, done: float | None = None, text: str | None = None) -> None:
        """Raise StoppedError if the work has to end. Otherwise report the progress, if a text is given."""
        if self.stopped:
            raise StoppedError
        if text is not None:
            self.progress.done = done
            self.progress.text = text

    def within(self, seconds: float) -> "Budget":
        """Return the budget for a part of the work. It shares the flag and the progress, and may end sooner."""
        part = Budget(min(seconds, self.remaining), self.flag)
        part.progress = self.progress
        return part

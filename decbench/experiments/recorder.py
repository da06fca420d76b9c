"""Turns a solver's updates into the trace, with the true J of each recorded policy."""

import math
import time
from collections.abc import Callable, Sequence
from itertools import accumulate, repeat
from typing import NamedTuple

from decbench.algorithms.solver import Updates
from decbench.policy.policy import Policy
from decbench.util.clock import compile_seconds

# The J of each policy, and their standard errors if they are estimates.
Values = Callable[[Sequence[Policy]], tuple[Sequence[float], Sequence[float] | None]]

_ROUNDING = 1e-9  # the relative amount by which J may exceed a true bound
_STANDARD_ERRORS = 6  # by which an estimate of J may exceed one


class Recorded(NamedTuple):
    """The run up to its last recorded row. It is replaced whole, so another thread can read it at any time."""

    iteration: int
    time_s: float
    J: float
    J_error: float | None
    sweeps: int  # in all
    policies: Sequence[Policy]  # the last one is the row's
    chunks: int


class Recorder:
    """Builds the trace as CSV text during the run, so that even millions of rows are ready when it stops.

    It also checks each upper bound that the solver reports against each recorded value.

    Parameters
    ----------
    values : callable
        Evaluates policies.
    start : Policy
        The policy of the first row.
    every : int
        The number of iterations between two rows.
    resolution : float
        Values that differ by less are equal, however close they are to 0.
    """

    def __init__(self, values: Values, start: Policy, every: int, resolution: float = 0.0) -> None:
        self._resolution = resolution
        self._bound: float | None = None
        self.lowest_bound, self.highest_J = math.inf, -math.inf
        self._values = values
        self._every = every
        self._unrecorded: tuple[list[int], list[float], list[int], Sequence[Policy]] | None = None
        self._sweeps = 0
        self._chunks: list[tuple[str, float | None]] = []
        self.recorded: Recorded
        self.seconds = 0.0
        self.iteration = 0
        # The time that recording the last new policy took. The first does not count, as it loads the kernels.
        self.row_seconds = 0.0
        self._write([0], [0.0], [0], [start])

    @property
    def bounds_are_false(self) -> bool:
        """Whether some recorded policy is worth more than some reported bound, beyond rounding."""
        return self.highest_J - self.lowest_bound > _ROUNDING * abs(self.highest_J) + self._resolution

    def report_bound(self, bound: float | None) -> None:
        """Take the solver's current upper bound, which goes into the following rows."""
        self._bound = bound
        self.lowest_bound = min(self.lowest_bound, math.inf if bound is None else bound)

    def checked_bound(self, bound: float | None) -> float | None:
        """The bound to show, which is never below a recorded value. After one false bound, no other is trusted."""
        return None if bound is None or self.bounds_are_false else max(bound, self.highest_J)

    def add(self, updates: Updates) -> None:
        """Record the rows that are due. If the last update is not due, it is kept in case the run ends there."""
        if not updates.iterations:
            return
        times = list(accumulate(updates.seconds, initial=self.seconds))[1:]
        self.seconds, self.iteration = times[-1], updates.iterations[-1]
        self._sweeps += updates.total_sweeps
        iterations, sweeps, policies = updates.iterations, updates.sweeps, updates.policies
        if self.iteration == 1 or self.iteration % self._every == 0:
            due, self._unrecorded = len(times), None
        else:
            due, self._unrecorded = len(times) - 1, (iterations[-1:], times[-1:], sweeps[-1:], policies[-1:])
        if due:
            self._write(iterations[:due], times[:due], sweeps[:due], policies[:due])

    def finish(self) -> None:
        """Record the last update, if it has no row yet."""
        rows, self._unrecorded = self._unrecorded, None
        if rows:
            self._write(*rows)

    def redo_last(self, policy: Policy, J: float, error: float | None) -> None:
        """Write the last row again, for this policy and with this value."""
        self._note_values([J], None if error is None else [error])
        earlier, _, row = self._chunks[-1][0][:-1].rpartition("\n")
        row = _line(self.iteration, self.seconds, J, int(row.split(",")[3]), error)
        self._chunks[-1] = earlier + "\n" * bool(earlier) + row, self._bound
        self.recorded = self.recorded._replace(time_s=round(self.seconds, 9), J=J, J_error=error, policies=[policy])

    def text(self, recorded: Recorded, last_bound: float | None) -> str:
        """The trace as CSV. Rows from before the first bound was known hold that bound, which is true for them too."""
        header = "iteration,time_s,J,sweeps" + ",J_error" * (recorded.J_error is not None)
        chunks = self._chunks[: recorded.chunks]
        if self.checked_bound(last_bound) is None:
            return "".join([f"{header}\n", *(rows for rows, _ in chunks)])
        chunks[-1] = chunks[-1][0], last_bound
        parts, bound = [f"{header},upper_bound\n"], next(bound for _, bound in chunks if bound is not None)
        for rows, known in chunks:
            bound = bound if known is None else known
            parts.append(rows.replace("\n", f",{self.checked_bound(bound)!r}\n"))
        return "".join(parts)

    def _write(self, iterations: list[int], times: list[float], sweeps: list[int], policies: Sequence[Policy]) -> None:
        began = time.perf_counter() - compile_seconds()
        values, errors = self._values(policies)
        if self._chunks and not (isinstance(policies, list) and policies[-1] is self.recorded.policies[-1]):
            self.row_seconds = (time.perf_counter() - compile_seconds() - began) / len(values)
        self._note_values(values, errors)
        rows = map(_line, iterations, times, values, sweeps, errors or repeat(None))
        self._chunks.append(("".join(rows), self._bound))
        last = (iterations[-1], round(times[-1], 9), values[-1], errors[-1] if errors else None)
        self.recorded = Recorded(*last, self._sweeps, policies, len(self._chunks))

    def _note_values(self, values: Sequence[float], errors: Sequence[float] | None) -> None:
        if errors:
            values = [J - _STANDARD_ERRORS * error for J, error in zip(values, errors, strict=True)]
        self.highest_J = max(self.highest_J, float(max(values)))


def _line(iteration: int, seconds: float, J: float, sweeps: int, error: float | None) -> str:
    return f"{iteration},{seconds:.9f},{J!r},{sweeps}" + ("\n" if error is None else f",{error!r}\n")

"""Turns a solver's updates into the trace, with the true J of each recorded policy.

J is exact where the problem allows that, and otherwise estimated from new episodes.
"""

import math
from array import array
from collections.abc import Sequence
from contextlib import suppress
from itertools import accumulate, count
from typing import NamedTuple

import numpy as np

from decbench.algorithms.solver import TrueValues, Updates
from decbench.evaluation.evaluator import Evaluator
from decbench.evaluation.sampling import estimate_value
from decbench.experiments.run_record import Trace
from decbench.model.objective import Objective
from decbench.policy.policy import Policy
from decbench.util import clock
from decbench.util.bounds import is_refuted
from decbench.util.budget import Budget, StoppedError

# A precise estimate costs about as much as this many rough ones.
_PRECISE_COST = 100
# An estimate refutes a bound only if it is higher by this many standard errors. A trace has many, and rough ones.
_STANDARD_ERRORS = 6


class Values(NamedTuple):
    """The J of some policies, and their standard errors if they are estimates."""

    J: Sequence[float]
    errors: Sequence[float] | None = None


class ExactValues:
    """Computes J for the trace. A value that the solver has obtained from `true_value` is not computed again."""

    def __init__(self, evaluator: Evaluator, asked: TrueValues) -> None:
        self._evaluator = evaluator
        self._asked = asked

    def __call__(self, policies: Sequence[Policy]) -> Values:
        return Values(self._evaluator.values(policies))

    def recall(self, policy: Policy) -> float | None:
        """Return the J that the solver got for this policy, or None."""
        return self._asked.recall(policy)


class EstimatedValues:
    """Estimates J for the trace, from new episodes for each policy. A row starts no episode after `row_seconds`."""

    def __init__(self, objective: Objective, seed: int, row_seconds: float = math.inf) -> None:
        self._objective = objective
        self._seed = seed
        self._row_seconds = row_seconds
        self._row_numbers = count()

    def __call__(self, policies: Sequence[Policy]) -> Values:
        estimates = []
        for policy in policies:
            seed = (self._seed, next(self._row_numbers))
            estimate = estimate_value(self._objective, policy, seed, Budget(), rough=True, seconds=self._row_seconds)
            estimates.append(estimate)
        return Values(*zip(*estimates, strict=True))

    def recall(self, policy: Policy) -> float | None:
        """Return None, because a solver's own estimates would be biased by its choice among them."""
        return None

    def final(self, policy: Policy, rough_seconds: float, budget: Budget) -> Values | None:
        """Return a precise estimate if there is time, or else the mean of as many rough ones as fit, or else None."""
        estimates: list[tuple[float, float]] = []
        with suppress(StoppedError):
            # The compiled simulator's batches are short, so it can simply end when the time is up.
            if self._objective.problem.factored or budget.remaining > _PRECISE_COST * rough_seconds:
                unlimited = Budget(flag=budget.flag) if self._objective.problem.factored else budget
                seed: tuple[int, ...] = (self._seed, 0)
                estimates.append(estimate_value(self._objective, policy, seed, unlimited, seconds=budget.remaining))
            else:
                while budget.remaining > rough_seconds and len(estimates) < _PRECISE_COST:
                    seed = (self._seed, len(estimates), 1)
                    estimates.append(estimate_value(self._objective, policy, seed, budget, rough=True))
        if not estimates:
            return None
        means, errors = zip(*estimates, strict=True)
        return Values([sum(means) / len(means)], [math.hypot(*errors) / len(errors)])


class LastRow(NamedTuple):
    """The run up to its last recorded row. It is replaced whole, so another thread can read it at any time."""

    row_count: int
    iteration: int
    time_s: float
    J: float
    J_error: float | None
    total_sweeps: int
    policies: Sequence[Policy]  # Unpacking a policy takes time, so it is left to whoever needs the last one.


class _Rows(NamedTuple):
    """Updates that have no J yet."""

    iterations: Sequence[int]
    times: Sequence[float]
    sweeps: Sequence[int]
    policies: Sequence[Policy]

    def select(self, part: slice) -> "_Rows":
        return _Rows(self.iterations[part], self.times[part], self.sweeps[part], self.policies[part])


class Recorder:
    """Builds the trace, and holds each upper bound that the solver reports against each recorded value.

    Parameters
    ----------
    values : ExactValues or EstimatedValues
        Evaluates the policies.
    start : Policy
        The policy of the first row.
    every : int
        The number of iterations between two rows.
    reward_scale : float
        The size of a typical reward, which sets the rounding error of a value near 0.

    Attributes
    ----------
    iteration, solver_seconds
        The solver's updates and time so far, including those without a row.
    recording_seconds, row_seconds, slowest_row_seconds : float
        The time that all rows have taken, that the last new policy took, and the most that one took.
    is_thinned : bool
        Whether rows that were due have been left out for lack of time.
    """

    def __init__(self, values: ExactValues | EstimatedValues, start: Policy, every: int, reward_scale: float) -> None:
        self.iteration = 0
        self.solver_seconds = 0.0
        self.recording_seconds = 0.0
        self.row_seconds = 0.0
        self.slowest_row_seconds = 0.0
        self.is_thinned = False
        self.lowest_bound = math.inf
        self.highest_J = -math.inf
        self._values = values
        self._every = every
        self._reward_scale = reward_scale
        self._bound = math.nan
        self._total_sweeps = 0
        self._unrecorded: _Rows | None = None
        self._columns: dict[str, array] = {name: array("d") for name in Trace._fields}
        self._columns["iteration"] = array("q")
        self._columns["sweeps"] = array("q")
        self.last: LastRow
        self._append(_Rows([0], [0.0], [0], [start]), self._evaluate([start]))
        self.recording_seconds = 0.0  # The first row is made before the time limit begins.

    def add(self, updates: Updates, spare_seconds: float = math.inf) -> None:
        """Record the rows that are due, or an even sample of them that takes about `spare_seconds`.

        If the last update gets no row, it is kept in case the run ends there.
        """
        if not updates.iterations:
            return
        times = list(accumulate(updates.seconds, initial=self.solver_seconds))[1:]
        rows = _Rows(updates.iterations, times, updates.sweeps, updates.policies)
        self.solver_seconds = times[-1]
        self.iteration = updates.iterations[-1]
        self._total_sweeps += updates.total_sweeps
        self._unrecorded = rows.select(slice(-1, None))

        if self.iteration != 1 and self.iteration % self._every != 0:
            rows = rows.select(slice(-1))
        due = len(rows.iterations)
        is_too_slow = due * self.row_seconds > max(spare_seconds, 0)
        if is_too_slow and self.iteration != 1 and not self._known_values(rows.policies):
            if spare_seconds <= 0:
                self.is_thinned = True
                return
            stride = min(math.ceil(due * self.row_seconds / spare_seconds), due)
            self.is_thinned = self.is_thinned or stride > 1
            rows = rows.select(slice((due - 1) % stride, None, stride))
        if rows.iterations:
            if rows.iterations[-1] == self.iteration:
                self._unrecorded = None
            self._record(rows)

    def finish(self) -> None:
        """Record the last update, if it has no row yet."""
        rows = self._unrecorded
        self._unrecorded = None
        if rows:
            self._record(rows)

    def replace_last(self, policy: Policy, values: Values | None = None) -> None:
        """Write the last row again, at the solver's present time and for this policy."""
        values = values or self._values_of([policy])
        row = _Rows([self.iteration], [self.solver_seconds], [self._columns["sweeps"][-1]], [policy])
        # The old row is overwritten and not removed, because another thread may be reading up to it.
        for name, cells in self._cells(row, values).items():
            self._columns[name][-1] = cells[0]
        self._publish(row, values)

    @property
    def bounds_are_false(self) -> bool:
        """Whether some recorded policy is worth more than some reported bound, beyond rounding."""
        return is_refuted(self.lowest_bound, self.highest_J, self._reward_scale)

    def report_bound(self, bound: float | None) -> None:
        """Take the solver's current upper bound, which goes into the following rows."""
        if bound is not None:
            self._bound = bound
            self.check_bound(bound)

    def check_bound(self, bound: float | None) -> None:
        """Count a bound in `bounds_are_false`."""
        if bound is not None:
            self.lowest_bound = min(self.lowest_bound, bound)

    def trace(self, last: LastRow, final_bound: float | None) -> Trace:
        """Return the rows up to `last`. Those from before the first bound hold that bound, which is true there too."""
        columns = {name: np.array(column[: last.row_count]) for name, column in self._columns.items()}
        columns["time_s"] = columns["time_s"].round(9)
        bounds = columns.pop("upper_bound")
        if last.J_error is None:
            del columns["J_error"]
        if final_bound is not None:
            bounds[-1] = final_bound
            unknown = np.isnan(bounds)
            bounds[unknown] = bounds[~unknown][0]
            columns["upper_bound"] = np.maximum(bounds, self.highest_J)
        return Trace(**columns)

    def _record(self, rows: _Rows) -> None:
        self._append(rows, self._values_of(rows.policies))

    def _known_values(self, policies: Sequence[Policy]) -> Values | None:
        """The value of a single policy that needs no evaluation. Many steps leave the very same policy."""
        if not isinstance(policies, list) or len(policies) != 1:
            return None
        if policies[0] is self.last.policies[-1]:
            return Values([self.last.J], None if self.last.J_error is None else [self.last.J_error])
        J = self._values.recall(policies[0])
        return None if J is None else Values([J])

    def _values_of(self, policies: Sequence[Policy]) -> Values:
        return self._known_values(policies) or self._evaluate(policies)

    def _evaluate(self, policies: Sequence[Policy]) -> Values:
        began = clock.now()
        values = self._values(policies)
        seconds = max(clock.now() - began, 1e-9)
        self.recording_seconds += seconds
        self.row_seconds = seconds / len(policies)
        self.slowest_row_seconds = max(self.slowest_row_seconds, self.row_seconds)
        return values

    def _cells(self, rows: _Rows, values: Values) -> dict[str, Sequence]:
        return {
            "iteration": rows.iterations,
            "time_s": rows.times,
            "J": values.J,
            "sweeps": rows.sweeps,
            "upper_bound": [self._bound] * len(values.J),
            "J_error": values.errors or [math.nan] * len(values.J),
        }

    def _append(self, rows: _Rows, values: Values) -> None:
        for name, cells in self._cells(rows, values).items():
            self._columns[name].extend(cells)
        self._publish(rows, values)

    def _publish(self, rows: _Rows, values: Values) -> None:
        reached = values.J
        if values.errors:
            reached = [J - _STANDARD_ERRORS * error for J, error in zip(values.J, values.errors, strict=True)]
        self.highest_J = max(self.highest_J, float(max(reached)))
        self.last = LastRow(
            row_count=len(self._columns["J"]),
            iteration=int(rows.iterations[-1]),
            time_s=float(np.round(rows.times[-1], 9)),
            J=float(values.J[-1]),
            J_error=float(values.errors[-1]) if values.errors else None,
            total_sweeps=self._total_sweeps,
            policies=rows.policies,
        )

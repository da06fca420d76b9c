"""Runs a solver in a second thread: times it, records its true J, and stops it on time."""

import logging
import math
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy import sparse
from threadpoolctl import threadpool_limits

from decbench.algorithms.settings import Settings, parameter_values
from decbench.algorithms.solver import Solver, TrueValues
from decbench.algorithms.traits import traits_of
from decbench.evaluation.evaluator import Evaluator
from decbench.experiments.recorder import EstimatedValues, ExactValues, LastRow, Recorder
from decbench.experiments.run_record import Description, RunRecord
from decbench.model.objective import Objective
from decbench.model.problem import Problem
from decbench.policy.policy import Policy
from decbench.util import clock
from decbench.util.background import PROGRESS_SECONDS, Work
from decbench.util.budget import Budget, StoppedError
from decbench.util.errors import InputError
from decbench.util.sending import copy_of
from decbench.util.user_code import describe_error

# A step that ignores the stop flag for this long is halted, and a little later so is the last policy's evaluation.
_STEP_GRACE_SECONDS = 0.5
_RECORDING_GRACE_SECONDS = 0.15
# The time limit is the solver's alone. The trace gets this share of it in addition, but at least these seconds.
_RECORDING_SHARE = 0.1
_MIN_RECORDING_SECONDS = 0.5
_ESTIMATE_SHARE = 0.25  # of the time limit, after which the estimate for one row starts no further episodes
_SLOW_START_SECONDS = 1.0  # A first estimate that takes longer than this, and than the time limit, gets a note.
_LISTENER_SHARE = 0.05  # of the run's time, which `on_improvement` may take

# Takes the record so far, without its trace.
Listener = Callable[[RunRecord], None]

log = logging.getLogger("decbench")


def check(solver_class: type[Solver], objective: Objective, settings: Settings, start: Policy) -> None:
    """Raise an InputError, quickly, if the run cannot work."""
    solver_class, plain = _as_run(solver_class, objective, settings)
    _check(solver_class, plain, settings, start)


def perform(
    solver_class: type[Solver],
    objective: Objective,
    settings: Settings,
    start: Policy,
    description: Description,
    budget: Budget | None = None,
    on_improvement: Listener | None = None,
) -> RunRecord:
    """Do a run, and return its record. Its threads have then ended, or a note says what they are waiting for.

    Ctrl-C, the budget's flag or an exception in the solver ends the run with the trace and the policy so far. Before
    the start policy has a value there is nothing to keep, and KeyboardInterrupt, StoppedError or the exception is
    raised.

    Parameters
    ----------
    solver_class : type
        The algorithm. It sees the plain form of the objective, and the record is in the user's terms.
    objective : Objective
        What the policies are judged by.
    settings : Settings
        The resolved settings, with the limits of the run.
    start : Policy
        The start policy.
    description : dict
        What the record says about the run.
    budget : Budget, optional
        Its flag interrupts the run, and it gets the progress.
    on_improvement : callable, optional
        Is called in this thread with the record so far, after J or the upper bound has changed.

    Returns
    -------
    RunRecord
    """
    solver_class, plain = _as_run(solver_class, objective, settings)
    _check(solver_class, plain, settings, start)
    run = _Run(solver_class, plain, settings, start, description, is_exact=plain.problem.is_exact)
    try:
        try:
            run.start()
            run.supervise(budget or Budget(), on_improvement)
        except KeyboardInterrupt:
            run.stop("interrupted")
            run.supervise(Budget(), None)
            if not run.has_rows:
                raise
        record = run.record()
    finally:
        run.end()

    assert record.policy
    policy = record.policy.for_problem(objective.problem)
    if max(policy.nodes) > max(*record.policy.nodes, settings.max_nodes or math.inf):
        log.warning(f"The policy has {max(policy.nodes)} nodes, as a node is split where its legal actions vary.")
    return replace(record, policy=policy)


def _as_run(solver_class: type[Solver], objective: Objective, settings: Settings) -> tuple[type[Solver], Objective]:
    """The class that does the algorithm's work on this problem, and the objective as it sees it."""
    factored = objective.problem.factored
    on_factors = solver_class.on_factors(factored) if factored else None
    solver_class = on_factors or solver_class
    traits = traits_of(solver_class)
    if not traits.simulator and not on_factors:
        objective = objective.on_tensors(settings.algo)
    plain = objective.plain(takes_horizon=traits.horizon)
    if plain.horizon is not None and not traits.horizon:
        raise InputError(
            f"{settings.algo} cannot take a horizon: it plans for an infinite horizon. `decbench list` shows the "
            "algorithms that can, such as solve. A solver of your own declares that it can with "
            "`traits = decbench.Traits(horizon=True)`."
        )
    return solver_class, plain


def _check(solver_class: type[Solver], plain: Objective, settings: Settings, start: Policy) -> None:
    parameter_values(solver_class, settings)
    start.check_fits(plain.problem)
    model: Any = _shielded(plain.problem) if plain.problem.has_tensors and not plain.problem.factored else plain.problem
    solver_class.check(model, start, _solver_settings(plain, settings))


def _solver_settings(plain: Objective, settings: Settings) -> Settings:
    """A solver's own copy of the settings, for the objective that it sees."""
    own = {"gamma": plain.gamma, "horizon": plain.horizon, "parameters": dict(settings.parameters)}
    return settings.model_copy(update=own)


def _solver_problem(solver_class: type[Solver], problem: Problem) -> Problem:
    """A solver's own copy of the problem, through which it cannot change the one that it is judged by."""
    if problem.has_tensors and not problem.factored:
        return _shielded(problem)
    # A second simulator may need environments of its own, and the package's algorithms only ever sample.
    if not solver_class.__module__.startswith("decbench.algorithms."):
        with suppress(Exception):  # One that cannot be copied has to be shared.
            return copy_of(problem)
    return problem


def _shielded(owner: Any) -> Any:
    """A copy of a model or a sparse matrix. It shares the arrays, through views that cannot be made writable."""
    shielded = object.__new__(type(owner))  # `copy.copy` would drop what a model has cached.
    vars(shielded).update(vars(owner))
    for name, value in vars(owner).items():
        if isinstance(value, np.ndarray) and not value.flags.writeable:
            vars(shielded)[name] = as_strided(value, writeable=False)
        elif sparse.issparse(value):
            vars(shielded)[name] = _shielded(value)
    return shielded


class _Run:
    """One run. `_work` is the solver's thread, and `supervise` is the caller's."""

    def __init__(
        self,
        solver_class: type[Solver],
        plain: Objective,
        settings: Settings,
        start: Policy,
        description: Description,
        is_exact: bool,
    ) -> None:
        self._solver_class = solver_class
        self._objective = plain
        self._settings = settings
        self._start = start
        self._description = description
        self._is_exact = is_exact
        self._is_anytime = traits_of(solver_class).anytime
        self._time_limit = settings.time_limit or math.inf
        self._max_iterations = math.inf if settings.iterations is None else settings.iterations
        self._recording_allowance = max(_RECORDING_SHARE * self._time_limit, _MIN_RECORDING_SECONDS)

        self._solver_problem: Any = plain.problem
        self._solver: Solver | None = None
        self._recorder: Recorder | None = None
        self._status: str | None = None
        self._error: BaseException | None = None
        # These are times on `clock`, except for the stop, which compilation must not delay after Ctrl-C.
        self._created = clock.now()
        self._began = math.inf
        self._call_began = math.inf  # of the solver's `setup` or step that is under way
        self._timed_out = math.inf
        self._interrupted = math.inf

        self._threads: list[Work[None]] = []
        self._ended = threading.Event()
        self._recording = threading.Lock()  # held while the trace is written
        self._step_abandoned = False
        self._evaluations = Budget()
        self._final_estimate = Budget()

    @property
    def has_rows(self) -> bool:
        return self._recorder is not None

    def start(self) -> None:
        self._launch(self._work)

    def stop(self, status: str) -> None:
        self._status = self._status or status
        if status == "time limit":
            self._timed_out = min(self._timed_out, clock.now())
        else:
            self._interrupted = min(self._interrupted, time.perf_counter())
            self._final_estimate.stop()
        if self._solver:
            self._solver.stop_flag[0] = 1

    def end(self) -> None:
        """Halt whatever is still running, and close the environments that were made for the run."""
        self._step_abandoned = True
        self._evaluations.stop()
        if not self._ended.is_set():
            self.stop("failed")
        for thread in self._threads:
            thread.halt()
        if self._ended.is_set():
            self._objective.problem.close()
            self._solver_problem.close()

    def _launch(self, function: Callable[[], None]) -> None:
        self._threads.append(Work(function))
        self._threads[-1].start()

    # The solver's thread

    def _work(self) -> None:
        try:
            self._solver_problem = _solver_problem(self._solver_class, self._objective.problem)
            settings = _solver_settings(self._objective, self._settings)
            began = clock.now()
            solver = self._solver_class(self._solver_problem, self._start, settings)
            construction_seconds = max(clock.now() - began, 0.0)
            self._solver = solver
            try:
                true_values = TrueValues(self._objective, self._evaluations)
                true_values.serve(solver)
                solver.warm_up()
                with threadpool_limits(self._settings.threads, user_api="blas"):
                    self._solve(solver, true_values, construction_seconds)
            finally:
                solver.close()
        except BaseException as error:  # A user's solver may even call sys.exit.
            self._take_error(error)
        finally:
            self._ended.set()

    def _solve(self, solver: Solver, true_values: TrueValues, construction_seconds: float) -> None:
        settings = self._settings
        values: ExactValues | EstimatedValues
        if self._is_exact:
            values = ExactValues(Evaluator(self._objective, self._evaluations, threads=settings.threads), true_values)
        else:
            values = EstimatedValues(self._objective, settings.seed, _ESTIMATE_SHARE * self._time_limit)
        recorder = Recorder(values, solver.policy, settings.record_every, self._objective.problem.reward_scale or 1.0)
        recorder.solver_seconds = construction_seconds
        self._recorder = recorder
        if self._status:  # The run was stopped before the solver existed.
            solver.stop_flag[0] = 1

        self._began = clock.now()
        self._call_began = self._began
        solver.setup()
        seconds = self._solver_seconds()
        self._call_began = math.inf
        recorder.solver_seconds = seconds
        if self._is_anytime:  # Its best policy at the start may be one that `setup` found.
            recorder.report_bound(_reported_bound(solver.details))
            recorder.replace_last(solver.policy)

        self._iterate(solver, recorder)
        self._finish_trace()
        if isinstance(values, EstimatedValues) and not self._step_abandoned:
            self._estimate_again(values, recorder)
        # This comes last, so that a run that is stopped during its last evaluation does not count as finished.
        self._status = self._status or ("converged" if solver.converged else "iteration limit")

    def _iterate(self, solver: Solver, recorder: Recorder) -> None:
        batch = 1
        while recorder.iteration < self._max_iterations and not solver.converged and not self._status:
            done = recorder.iteration
            began = clock.now()
            self._call_began = began
            updates = solver.step_many(done, int(min(batch, self._max_iterations - done)))
            self._call_began = math.inf
            with self._recording:
                if self._step_abandoned:
                    return
                recorder.report_bound(_reported_bound(solver.details))
                recorder.add(updates, self._spare_recording_seconds(recorder))
            if recorder.solver_seconds >= self._time_limit and not solver.converged:
                self.stop("time limit")
            # A batch and its recording take about PROGRESS_SECONDS, which bounds the work after a stop.
            speed = (recorder.iteration - done) / max(clock.now() - began, 1e-6)
            batch = max(1, min(16 * batch, int(speed * PROGRESS_SECONDS)))

    def _spare_recording_seconds(self, recorder: Recorder) -> float:
        """The time that the next rows may take. Half of the allowance is there at once, as early rows matter most."""
        if self._time_limit == math.inf:
            return math.inf
        iteration_share = recorder.iteration / self._max_iterations
        if clock.now() - self._began <= iteration_share * self._time_limit:  # The iterations will end in time anyway.
            return math.inf
        used_share = min(recorder.solver_seconds / self._time_limit, 1.0)
        return self._recording_allowance * (1 + used_share) / 2 - recorder.recording_seconds

    def _estimate_again(self, values: EstimatedValues, recorder: Recorder) -> None:
        """Give the last row a more precise J, in the time that the solver has left plus the trace's share."""
        seconds = max(self._time_limit - (clock.now() - self._began), 0.0) + _RECORDING_SHARE * self._time_limit
        policy = recorder.last.policies[-1]
        better = values.final(policy, recorder.row_seconds, self._final_estimate.within(seconds))
        if better:
            recorder.replace_last(policy, better)

    def _take_error(self, error: BaseException) -> None:
        if self._step_abandoned:  # The error is the one that halted the thread.
            return
        if isinstance(error, MemoryError) and self._is_anytime and self._recorder:
            self._status = self._status or "memory limit"
        else:
            self._error = error
            self._status = "failed"
        self._call_began = math.inf
        self._finish_trace()

    def _finish_trace(self) -> None:
        with self._recording:
            if self._recorder:
                self._recorder.finish()

    # The caller's thread

    def supervise(self, budget: Budget, on_improvement: Listener | None) -> None:
        """Wait until the solver's thread ends, or has ignored the stop flag for too long."""
        listener = _Throttled(on_improvement) if on_improvement else None
        may_note_slow_start = not self._is_exact
        while not self._ended.wait(min(PROGRESS_SECONDS, max(self._seconds_left(), 0.01))):
            if budget.stopped:
                self.stop("interrupted")
            elif self._seconds_left() <= 0:
                self.stop("time limit")

            if self._overdue() >= _STEP_GRACE_SECONDS:
                if self._is_given_up():
                    return
            elif self._recorder:
                record = self._record_so_far(self._recorder.last)
                self._show(record, budget)
                if listener:
                    listener(record)
            elif may_note_slow_start and clock.now() - self._created > max(self._time_limit, _SLOW_START_SECONDS):
                may_note_slow_start = False
                log.warning(
                    f"{self._objective.problem.name} is slow, so the run overruns its time limit: the start policy's "
                    "J needs complete episodes, and is estimated before the clock starts. A horizon shortens them."
                )

    def _solver_seconds(self) -> float:
        """The solver's own time, including the call that is under way."""
        finished = self._recorder.solver_seconds if self._recorder else 0.0
        return finished + max(clock.now() - self._call_began, 0.0)

    def _seconds_left(self) -> float:
        """The time until the solver has had its limit, or until all else has taken unreasonably long."""
        if not self._recorder:
            return math.inf
        overhead = 2 * self._recording_allowance + 4 * self._recorder.slowest_row_seconds
        return self._time_limit - max(self._solver_seconds(), clock.now() - self._began - overhead)

    def _overdue(self) -> float:
        """The seconds since the run was stopped, or minus infinity."""
        return max(time.perf_counter() - self._interrupted, clock.now() - self._timed_out)

    def _is_given_up(self) -> bool:
        """Stop waiting for the solver's step, and return whether to stop waiting for the last row as well."""
        if not self._recorder:  # There is no row to wait for.
            return True
        is_in_solver = self._call_began < math.inf
        if is_in_solver and not self._step_abandoned:
            self._step_abandoned = True
            if self._is_exact:  # A simulator may hold its episodes, so it cannot serve two threads.
                self._launch(self._finish_trace)
        if self._step_abandoned and (len(self._threads) == 1 or self._threads[-1].done()):
            return True
        grace = _RECORDING_GRACE_SECONDS
        if self._interrupted == math.inf:  # Without Ctrl-C, the last policy is worth a longer wait.
            grace += self._recording_allowance + 2 * self._recorder.slowest_row_seconds
        return self._overdue() >= _STEP_GRACE_SECONDS + grace

    def _show(self, record: RunRecord, budget: Budget) -> None:
        assert self._recorder
        text = f"iteration {record.iterations:,}  {'best J' if self._is_anytime else 'J'} = {record.J:.8g}"
        if record.J_error is not None:
            text += f" ± {record.J_error:.2g}"
        if math.isfinite(record.upper_bound):
            text += f"  bound = {record.upper_bound:.8g}"
        time_share = self._solver_seconds() / self._time_limit
        iteration_share = self._recorder.iteration / max(self._max_iterations, 1)
        budget.progress.done = min(max(time_share, iteration_share), 1.0)
        budget.progress.text = text

    def _record_so_far(self, last: LastRow) -> RunRecord:
        return RunRecord.made_here(
            self._description,
            self._status or "interrupted",
            error=describe_error(self._error) if self._error else None,
            J=last.J,
            J_error=last.J_error,
            iterations=last.iteration,
            time_s=last.time_s,
            sweeps=last.total_sweeps,
            details=self._checked_details(last.J),
            policy=last.policies[-1],
        )

    def _checked_details(self, J: float) -> dict[str, Any]:
        """The solver's details. Its bound is never below a recorded value, and after a false one none is trusted."""
        assert self._solver and self._recorder
        details = dict(self._solver.details)
        bound = _reported_bound(details)
        self._recorder.check_bound(bound)
        if self._recorder.bounds_are_false:
            details.pop("upper_bound", None)
            details.pop("gap", None)
        elif bound is not None:
            details["upper_bound"] = max(bound, self._recorder.highest_J)
            if self._is_anytime:
                details["gap"] = details["upper_bound"] - J
        return details

    def record(self) -> RunRecord:
        """Return the record of the run, which has ended or been given up."""
        recorder = self._recorder
        if recorder is None:
            raise self._error or StoppedError
        last = recorder.last
        record = self._record_so_far(last)
        if last.iteration < recorder.iteration and not self._error:
            log.warning(
                f"There was no time to evaluate the policy of iteration {recorder.iteration:,}, "
                f"so the result is that of iteration {last.iteration:,}."
            )
        if recorder.is_thinned:
            log.info(
                f"The trace of {self._settings.algo} leaves out some iterations, because computing J for all of them "
                "would have taken too long beside the time limit."
            )
        if recorder.bounds_are_false:
            log.warning(
                f"{self._settings.algo} reported the upper bound {recorder.lowest_bound:.10g}, but one of its "
                f"policies is worth at least {recorder.highest_J:.10g}. That bound is false, so the run's "
                "bounds are withdrawn, and it proves nothing."
            )
        return replace(record, trace=recorder.trace(last, _reported_bound(record.details)))


class _Throttled:
    """Calls a listener when J or the bound has changed, but so seldom that a slow one does not hold up the run."""

    def __init__(self, listener: Listener) -> None:
        self._listener = listener
        self._reported: tuple[float | None, float | None] | None = None
        self._next_call = 0.0

    def __call__(self, record: RunRecord) -> None:
        state = (record.J, _reported_bound(record.details))
        began = time.monotonic()
        if state != self._reported and began >= self._next_call:
            self._listener(record)
            self._reported = state
            self._next_call = began + (time.monotonic() - began) / _LISTENER_SHARE


def _reported_bound(details: dict[str, Any]) -> float | None:
    bound = details.get("upper_bound")
    return float(bound) if isinstance(bound, Real) and float(bound) < math.inf else None

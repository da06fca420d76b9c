"""Runs a solver in a second thread: times it, records its true J, and stops it on time."""

import logging
import math
import threading
import time
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from decbench.algorithms.settings import Settings
from decbench.algorithms.solver import Solver, parameter_values, traits_of
from decbench.compiled import interruption  # noqa: F401 (registers itself with Numba)
from decbench.domains import load_model
from decbench.evaluation.sampling import as_sequential
from decbench.experiments.measuring import PRECISE_COST, estimates, exact_values, last_estimate
from decbench.experiments.recorder import Recorder
from decbench.experiments.result import Progress, Result, Status
from decbench.model.simulator import Simulator
from decbench.policy.policy import Policy
from decbench.util.background import PROGRESS_SECONDS, Work
from decbench.util.clock import compile_seconds
from decbench.util.errors import InputError
from decbench.util.plugins import describe_error

# A step that ignores the stop flag for this long is halted, and a little later so is the last policy's evaluation.
_STEP_GRACE_SECONDS = 0.5
_RECORDING_GRACE_SECONDS = 0.15
_RECORDING_GRACE_SHARE = 0.05  # of the time limit
_SLOW_START_SECONDS = 1.0  # A first estimate that takes longer than this, and than the time limit, gets a note.

log = logging.getLogger("decbench")


def check_run(solver_class: type[Solver], model: Any, settings: Settings, start: Policy) -> None:
    """Raise an InputError, quickly, if the run cannot work."""
    traits = traits_of(solver_class)
    if not traits.simulator:
        load_model(model, settings.algo)
    if settings.horizon is not None and not traits.horizon:
        raise InputError(
            f"{settings.algo} cannot take a horizon: it plans for an infinite horizon. `decbench list` shows the "
            "algorithms that can, such as solve. A solver of your own declares that it can with "
            "`traits = decbench.Traits(horizon=True)`."
        )
    parameter_values(solver_class, settings)
    start.check_fits(model)
    solver_class.check(model, start, settings)


def run_solver(
    solver_class: type[Solver],
    model: Any,
    settings: Settings,
    start: Policy,
    *,
    watch: Callable[[Progress], None] | None = None,
    cancel: threading.Event | None = None,
) -> Result:
    """Run to the end, calling `watch` about ten times a second.

    Ctrl-C, `cancel` or an exception in the solver ends the run with the trace and policy so far. Before the start
    policy has a value there is nothing to keep, and the KeyboardInterrupt or the exception is raised. Either way the
    run's threads have ended on return, or a note says what they are waiting for.
    """
    settings = settings.resolved(model, traits_of(solver_class))
    check_run(solver_class, model, settings, start)
    run = _Run(solver_class, model, settings, start)
    try:
        try:
            run.start()
            run.supervise(watch, cancel)
        except KeyboardInterrupt:
            run.stop("interrupted")
            run.supervise(None, None)
        return run.result()
    finally:
        run.end()


class _Run:
    def __init__(self, solver_class: type[Solver], model: Any, settings: Settings, start: Policy) -> None:
        self._solver_class, self._model, self._settings, self._start = solver_class, model, settings, start
        self._sampled, self._anytime = isinstance(model, Simulator), traits_of(solver_class).anytime
        self._limit = settings.time_limit or math.inf
        self._solver: Solver | None = None
        self._recorder: Recorder | None = None
        self._status: Status | None = None
        self._error: BaseException | None = None
        self._began = self._stopped = math.inf
        self._compiled = 0.0
        self._created = time.perf_counter() - compile_seconds()
        self._ended = threading.Event()
        self._threads: list[Work[None]] = []
        # Held while the trace is written, so that no two threads do it at once.
        self._recording = threading.Lock()
        self._over = np.zeros(1, dtype=np.uint8)  # the stop flag of the evaluations
        self._step_abandoned = False

    def start(self) -> None:
        self._launch(self._work)

    def _launch(self, function: Callable[[], None]) -> None:
        self._threads.append(Work(function))
        self._threads[-1].start()

    def end(self) -> None:
        """Halt whatever is still running, and close the environments that were made for the run."""
        self._step_abandoned, self._over[0] = True, 1
        if not self._ended.is_set():
            self.stop("failed")
        for thread in self._threads:
            thread.halt()
        if self._ended.is_set() and (simulator := as_sequential(self._model)):
            simulator.close()

    def _work(self) -> None:
        """The solver's thread."""
        try:
            self._solver = solver = self._solver_class(self._model, self._start, self._settings)
            try:
                solver.warm_up()
                with threadpool_limits(self._settings.threads, user_api="blas"):
                    self._iterate(solver)
            finally:
                solver.close()
        except BaseException as error:  # a user's solver may even call sys.exit
            if isinstance(error, MemoryError) and self._anytime and self._recorder:
                self._status = self._status or "memory limit"
                self._finish_trace()
            elif not self._step_abandoned:
                self._error, self._status = error, "failed"
                self._finish_trace()
        finally:
            self._ended.set()

    def _iterate(self, solver: Solver) -> None:
        model, settings = self._model, self._settings
        values = estimates(model, settings) if self._sampled else exact_values(model, settings, solver, self._over)
        self._recorder = recorder = Recorder(values, solver.policy, settings.record_every, _resolution(model))
        last = 2**62 if self._settings.iterations is None else self._settings.iterations
        self._compiled, self._began = compile_seconds(), time.perf_counter()
        if self._status:  # The run may have been stopped before the solver existed.
            solver.stop_flag[0] = 1
        solver.setup()
        recorder.seconds = self._elapsed()
        if self._anytime:  # its best policy at the start may be one that `setup` found
            recorder.report_bound(_bound(solver.details))
            (J,), errors = values([start := solver.policy])
            recorder.redo_last(start, J, errors[0] if errors else None)
        most = 1
        while recorder.iteration < last and not solver.converged and not self._status:
            began, done = time.perf_counter(), recorder.iteration
            updates = solver.step_many(done, min(most, last - done))
            with self._recording:
                if self._step_abandoned:
                    return
                recorder.report_bound(_bound(solver.details))
                recorder.add(updates)
            # The updates and their recording take about PROGRESS_SECONDS, which bounds the work after a stop.
            speed = (recorder.iteration - done) / max(time.perf_counter() - began, 1e-6)
            most = max(1, min(16 * most, int(speed * PROGRESS_SECONDS)))
        self._finish_trace()
        if self._sampled:
            policy = recorder.recorded.policies[-1]
            if better := last_estimate(model, settings, policy, recorder.row_seconds, lambda: -self._overdue()):
                recorder.redo_last(policy, *better)
        # Set last, so that a run that is stopped during its last evaluation does not count as finished.
        self._status = self._status or ("converged" if solver.converged else "iteration limit")

    def _finish_trace(self) -> None:
        with self._recording:
            if self._recorder:
                self._recorder.finish()

    def _finish_without_the_solver(self) -> None:
        with self._recording:
            # A simulator may hold its episodes, so it cannot serve two threads.
            if self._recorder and not self._sampled:
                self._recorder.finish()

    def stop(self, status: Status) -> None:
        self._status = self._status or status
        if status != "time limit":
            self._stopped = min(self._stopped, time.perf_counter())
        if self._solver:
            self._solver.stop_flag[0] = 1

    def _elapsed(self) -> float:
        """The seconds that count towards the time limit."""
        return max(0.0, time.perf_counter() - self._began - (compile_seconds() - self._compiled))

    def _overdue(self) -> float:
        """The seconds since the run was to end, negative while it may go on."""
        return max(time.perf_counter() - self._stopped, self._elapsed() - self._limit)

    def supervise(self, watch: Callable[[Progress], None] | None, cancel: threading.Event | None) -> None:
        """Wait until the solver's thread ends, or has ignored the stop flag for too long."""
        patience = max(self._limit, _SLOW_START_SECONDS) if self._sampled else math.inf
        while not self._ended.wait(min(PROGRESS_SECONDS, max(0.02, -self._overdue()))):
            if cancel and cancel.is_set():
                self.stop("interrupted")
            elif self._elapsed() > 0 and self._elapsed() >= self._limit - self._reserve():
                self.stop("time limit")
            if self._began == math.inf and time.perf_counter() - compile_seconds() - self._created > patience:
                patience = math.inf
                log.warning(
                    f"{self._model.name} is slow, so the run overruns its time limit: the start policy's J needs "
                    "complete episodes, and is estimated before the clock starts. A horizon shortens the episodes."
                )
            if self._overdue() >= _STEP_GRACE_SECONDS:
                if not self._step_abandoned:
                    self._step_abandoned = True
                    self._launch(self._finish_without_the_solver)
                # A long run's last policy is worth a slightly longer wait, unless Ctrl-C says otherwise.
                share = _RECORDING_GRACE_SHARE * self._limit if self._stopped == math.inf else 0.0
                grace = _STEP_GRACE_SECONDS + max(_RECORDING_GRACE_SECONDS, share)
                if self._threads[-1].done() or self._overdue() >= grace:
                    return
            elif watch and self._recorder and self._solver and self._began < math.inf:
                row, updates = self._recorder.recorded, self._recorder.iteration
                done = min(1.0, max(self._elapsed() / self._limit, updates / (self._settings.iterations or math.inf)))
                watch(Progress(done, row.iteration, row.J, row.policies[-1], self._details(row.J), row.J_error))

    def _reserve(self) -> float:
        """How long before the time limit the solver has to stop, so that its last policy gets its J."""
        row_seconds = self._recorder.row_seconds if self._recorder else 0.0
        if self._sampled:
            return min(2 * PRECISE_COST * row_seconds, self._limit / 10)
        return max(0.0, 1.5 * row_seconds - _STEP_GRACE_SECONDS)

    def _details(self, J: float) -> dict[str, Any]:
        """The solver's details, without an upper bound that the run itself has refuted."""
        assert self._solver and self._recorder
        details = dict(self._solver.details)
        self._recorder.report_bound(_bound(details))
        if self._recorder.bounds_are_false:
            return {key: value for key, value in details.items() if key not in ("upper_bound", "gap")}
        if (bound := self._recorder.checked_bound(_bound(details))) is not None:
            details |= {"upper_bound": bound, **({"gap": bound - J} if self._anytime else {})}
        return details

    def result(self) -> Result:
        if self._recorder is None or self._solver is None:
            raise self._error or KeyboardInterrupt
        row = self._recorder.recorded
        if row.iteration < self._recorder.iteration and not self._error:
            log.warning(
                f"There was no time to evaluate the policy of iteration {self._recorder.iteration:,}, "
                f"so the result is that of iteration {row.iteration:,}."
            )
        details = self._details(row.J)
        if self._recorder.bounds_are_false:
            log.warning(
                f"{self._settings.algo} reported the upper bound {self._recorder.lowest_bound:.10g}, but one of its "
                f"policies is worth at least {self._recorder.highest_J:.10g}. That bound is false, so the run's "
                "bounds are withdrawn, and it proves nothing."
            )
        return Result(
            J=row.J,
            policy=row.policies[-1],
            status=self._status or "failed",
            iterations=row.iteration,
            time_s=row.time_s,
            sweeps=row.sweeps,
            settings=self._settings,
            trace_csv=self._recorder.text(row, _bound(details)),
            details=details,
            error=describe_error(self._error) if self._error else None,
            J_error=row.J_error,
            problem=self._model,
        )


def _bound(details: dict[str, Any]) -> float | None:
    bound = details.get("upper_bound")
    return float(bound) if isinstance(bound, Real) and float(bound) < math.inf else None


def _resolution(model: Any) -> float:
    """The rounding error that remains in a value of 0 when the smallest rewards cancel."""
    rewards = np.ones(0) if isinstance(model, Simulator) else np.abs(model.R[model.R != 0])
    return 1e-12 * float(rewards.min(initial=1.0))

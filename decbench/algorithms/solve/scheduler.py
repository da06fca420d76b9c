"""Shares the time, and the cores, among the methods.

The rule: each second of local search earns every other method its time share in seconds, and a method runs whenever it
has earned time. The share is the method's priority while it makes progress, which is to close a twentieth of the gap.
Without progress the share falls. It is half once the method has stalled for as long as it had worked before.
"""

import math
import time
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Any

from decbench.algorithms.solve.method import Found, Job, Method
from decbench.util.clock import compile_seconds


@dataclass(frozen=True)
class Tuning:
    """The scheduler's constants."""

    progress: float = 0.05  # the part of the gap that a method has to close to count as making progress
    least_share: float = 0.04  # of the method's priority
    slice_share: float = 0.25  # a time slice is this part of the method's time so far,
    slice_seconds: tuple[float, float] = (0.01, 0.3)  # within these limits
    planned_ahead: int = 8  # restarts in a repeatable run, whatever the cores, so that all give the same result


TUNING = Tuning()


@dataclass(eq=False)
class _Running:
    method: Method
    job: Job
    work_before: float
    future: Future[tuple[Found, float]] | None


@dataclass
class _Account:
    credit: float
    least_patience: float
    used: float = 0.0
    used_at_progress: float = 0.0
    closed: float = 0.0  # the part of the gap, since the last progress

    @property
    def stall_factor(self) -> float:
        patience = max(self.used_at_progress, self.least_patience)
        return max(patience / (patience + self.used - self.used_at_progress), TUNING.least_share)

    def charge(self, seconds: float, closed: float) -> None:
        self.credit, self.used, self.closed = self.credit - seconds, self.used + seconds, self.closed + closed
        if self.closed >= TUNING.progress:
            self.used_at_progress, self.closed = self.used, 0.0


class Scheduler:
    """Runs the jobs that `plan(method, seconds)` gives, which is None if the method has no more.

    `take(method, found)` gets each result in the solver's thread, and returns the part of the gap that it closes.
    `lead` is the local search, which takes all the time and cores that the other methods leave. In a repeatable run the
    seconds are the methods' estimates and the jobs finish in a fixed order. Otherwise the seconds are measured.
    """

    def __init__(
        self,
        lead: Method,
        plan: Callable[[Method, float], Job | None],
        take: Callable[[Method, Found], float],
        cores: int,
        repeatable: bool,
    ) -> None:
        self._lead, self._plan, self._take, self._cores, self._repeatable = lead, plan, take, cores, repeatable
        self._accounts: dict[Method, _Account] = {}
        self._jobs: list[_Running] = []
        self.seconds = 0.0
        self._pool = ThreadPoolExecutor(cores, "decbench-search") if cores > 1 else None

    def add(self, method: Method) -> None:
        self._accounts[method] = _Account(method.priority * (TUNING.slice_seconds[0] - method.delay), method.patience)

    def run_one(self) -> Method:
        """Start as many jobs as there is room for, and finish one. Returns its method."""
        self._start_jobs()
        running = next((job for job in self._jobs if job.method is not self._lead), self._jobs[0])
        if self._pool and not self._repeatable:
            done, _ = wait([job.future for job in self._jobs if job.future], return_when=FIRST_COMPLETED)
            running = next(job for job in self._jobs if job.future in done)
        self._jobs.remove(running)
        method, job = running.method, running.job
        found, seconds = running.future.result() if running.future else _timed(job.run)
        job.record(found)
        closed, taking = _timed(lambda: self._take(method, found))
        if method is self._lead:
            seconds = job.work if self._repeatable else seconds + taking
            self._earn(seconds)
        else:
            seconds = method.work - running.work_before if self._repeatable else seconds + taking
            self._accounts[method].charge(max(seconds, TUNING.slice_seconds[0] / 10), closed)
        self.seconds += seconds
        return method

    def close(self) -> None:
        """Wait for the running jobs, which end soon after the stop flag is set, and release the methods' memory."""
        if self._pool:
            self._pool.shutdown(cancel_futures=True)
        for method in self._accounts:
            method.close()

    def _start_jobs(self) -> None:
        for method, account in sorted(self._accounts.items(), key=lambda item: -item[1].credit):
            due = account.credit > 0 and method.priority and not self._is_busy(method)
            if due and (self._repeatable or self._has_room()):
                shortest, longest = TUNING.slice_seconds
                self._start(method, min(max(TUNING.slice_share * method.work, shortest), longest))
        while self._has_room() and self._start(self._lead, math.inf):
            pass

    def _start(self, method: Method, seconds: float) -> bool:
        work = method.work
        if job := self._plan(method, seconds):
            self._jobs.append(_Running(method, job, work, self._pool.submit(_timed, job.run) if self._pool else None))
        return job is not None

    def _earn(self, seconds: float) -> None:
        for method, account in self._accounts.items():
            # A method that has a core to itself can use no more.
            if not (self._is_busy(method) and account.credit > 10 * TUNING.slice_seconds[1]):
                account.credit += method.priority * account.stall_factor * seconds

    def _is_busy(self, method: Method) -> bool:
        return any(job.method.workspace is method.workspace for job in self._jobs)

    def _has_room(self) -> bool:
        if self._repeatable:
            return sum(job.method is self._lead for job in self._jobs) < TUNING.planned_ahead
        return len(self._jobs) < self._cores


def _timed(call: Callable[[], Any]) -> tuple[Any, float]:
    """The result, and this thread's seconds without compilation."""
    began = time.thread_time() - compile_seconds()
    return call(), max(time.thread_time() - compile_seconds() - began, 0.0)

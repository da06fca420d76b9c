"""Shares the time, and the cores, among the methods of `solve`.

Each second of local search earns every other method its time share in seconds, and a method runs whenever it has earned
time. The share is the method's priority while it makes progress. Without progress the share falls: it is half once the
method has stalled for as long as it had worked before.
"""

import math
import time
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from functools import partial

from decbench.algorithms.solve.incumbent import Incumbent, is_better
from decbench.algorithms.solve.method import Found, Job, Method, Solution, ValuedPolicy
from decbench.util.budget import StoppedError
from decbench.util.clock import compile_seconds
from decbench.util.errors import LimitError

# To make progress, a method has to close this part of the gap.
PROGRESS = 0.05
# A share never falls below this part of the priority.
MIN_SHARE = 0.04
# A time slice is this part of the method's time so far, within these limits in seconds.
SLICE_SHARE = 0.25
MIN_SLICE = 0.01
MAX_SLICE = 0.3
# A repeatable run plans this many restarts ahead whatever the cores, so that the cores do not change its result.
PLANNED_AHEAD = 8


@dataclass
class _Account:
    """The seconds that a method has earned and used, and the part of the gap that it has closed since its progress."""

    credit: float
    used: float = 0.0
    used_at_progress: float = 0.0
    closed: float = 0.0

    def share(self, method: Method) -> float:
        patience = max(self.used_at_progress, method.patience)
        stalled = self.used - self.used_at_progress
        return method.priority * max(1 / (1 + stalled / patience), MIN_SHARE)

    def charge(self, seconds: float, closed: float) -> None:
        # The first slice also holds imports and set-up. Repaying those would keep a method from a quick proof.
        self.credit -= seconds if self.used else min(seconds, MIN_SLICE)
        self.used += seconds
        self.closed += closed
        if self.closed >= PROGRESS:
            self.used_at_progress = self.used
            self.closed = 0.0


@dataclass(eq=False)
class _Started:
    """A job that is running in the pool. Without a pool, it runs when its result is asked for."""

    method: Method
    job: Job
    work_before: float
    result: Callable[[], tuple[Found, float]]
    future: Future[tuple[Found, float]] | None


class Scheduler:
    """Runs the methods' jobs on `cores` threads, and gives their results to the incumbent.

    The restarts of `local_search` take all the time and cores that the other methods leave. In a repeatable run the
    seconds are the methods' estimates, and the jobs finish in a fixed order. Otherwise the seconds are measured.

    Attributes
    ----------
    seconds : float
        The seconds of all finished jobs.
    """

    def __init__(self, incumbent: Incumbent, local_search: Method, cores: int, repeatable: bool) -> None:
        self.seconds = 0.0
        self._incumbent = incumbent
        self._local_search = local_search
        self._cores = cores
        self._repeatable = repeatable
        self._pool = ThreadPoolExecutor(cores, "decbench-search") if cores > 1 else None
        self._accounts: dict[Method, _Account] = {}
        self._started: list[_Started] = []

    def add(self, method: Method) -> None:
        """Let a method earn time from here on."""
        self._accounts[method] = _Account(credit=method.priority * (MIN_SLICE - method.delay))

    def run_one(self) -> Method:
        """Start as many jobs as there is room for, and finish one. Returns its method."""
        self._start_jobs()
        started = self._next_to_finish()
        self._started.remove(started)
        method = started.method

        found, seconds = started.result()
        began = _thread_seconds()
        started.job.record(found)
        closed = self._take(method, found)
        seconds += max(_thread_seconds() - began, 0.0)

        if method is self._local_search:
            if self._repeatable:
                seconds = started.job.work
            self._earn(seconds)
        else:
            if self._repeatable:
                seconds = method.work - started.work_before
            self._accounts[method].charge(max(seconds, MIN_SLICE / 10), closed)
        self.seconds += seconds
        return method

    def close(self) -> None:
        """Wait for the running jobs, which end soon after the budget is stopped, and release the methods' memory."""
        if self._pool:
            self._pool.shutdown(cancel_futures=True)
        self._started.clear()
        for method in (self._local_search, *self._accounts):
            method.close()

    def _start_jobs(self) -> None:
        for method, account in sorted(self._accounts.items(), key=lambda item: -item[1].credit):
            is_due = account.credit > 0 and not method.finished and not self._is_busy(method)
            if is_due and (self._repeatable or self._has_room()):
                self._start(method, min(max(SLICE_SHARE * method.work, MIN_SLICE), MAX_SLICE))
        while self._has_room():
            self._start(self._local_search, math.inf)

    def _has_room(self) -> bool:
        if self._repeatable:
            return sum(started.method is self._local_search for started in self._started) < PLANNED_AHEAD
        return len(self._started) < self._cores

    def _is_busy(self, method: Method) -> bool:
        return any(started.method.workspace is method.workspace for started in self._started)

    def _start(self, method: Method, seconds: float) -> None:
        work_before = method.work
        job = method.plan(seconds, self._incumbent.best)
        run = partial(self._run, method, job)
        future = self._pool.submit(run) if self._pool else None
        self._started.append(_Started(method, job, work_before, future.result if future else run, future))

    def _next_to_finish(self) -> _Started:
        if self._pool and not self._repeatable:
            done, _ = wait([started.future for started in self._started if started.future], None, FIRST_COMPLETED)
            return next(started for started in self._started if started.future in done)
        time_slices = [started for started in self._started if started.method is not self._local_search]
        return (time_slices or self._started)[0]

    def _run(self, method: Method, job: Job) -> tuple[Found, float]:
        """Run a job in any thread. Returns what it finds, with graphs evaluated, and its measured seconds."""
        began = _thread_seconds()
        try:
            found = job.run()
            if isinstance(found, list):
                found = self._incumbent.goal.solution(found)
        except (LimitError, MemoryError, StoppedError):
            found = None
            # The next restart may well fit, but a time slice would only fail again.
            if method is not self._local_search:
                method.priority = 0
        return found, max(_thread_seconds() - began, 0.0)

    def _take(self, method: Method, found: Found) -> float:
        """Give a method's policy and bound to the incumbent, and return the part of the gap that they close."""
        incumbent = self._incumbent
        J_before = incumbent.best.J
        gap_before = incumbent.gap
        incumbent.offer_bound(method, method.bound)
        if isinstance(found, ValuedPolicy):
            incumbent.offer_policy(found.policy, found.J)
        elif isinstance(found, Solution):
            incumbent.offer_solution(found)
            if method is not self._local_search and is_better(found.J, J_before) and not incumbent.is_optimal:
                self._local_search.adopt(found)
        if method in incumbent.refuted:
            method.priority = 0
        return 1 - incumbent.gap / gap_before if 0 < gap_before < math.inf else 0.0

    def _earn(self, seconds: float) -> None:
        for method, account in self._accounts.items():
            # A method that has a core to itself could never spend more.
            if account.credit < 10 * MAX_SLICE or not self._is_busy(method):
                account.credit += seconds * account.share(method)


def _thread_seconds() -> float:
    """This thread's CPU time, without compilation."""
    return time.thread_time() - compile_seconds()

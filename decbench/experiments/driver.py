"""The one loop that gets runs done, and the back end that does them in this process.

A back end reports in messages, which are plain lists so that any transport can carry them:

- ``["started", name, host]``
- ``["progress", name, done]``, where `done` is a fraction
- ``["note", level, text]``, for the log
- ``["ended", name]``, if the run is over but its record may take a while to arrive
- ``["finished", name, record]``

The back ends nest. A Dask worker drives a worker process, and a worker process drives `ThisProcess`.
"""

import logging
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, Protocol, TypeVar

from decbench.experiments import provenance
from decbench.experiments.run_record import RunRecord
from decbench.experiments.task import Task
from decbench.util import sending
from decbench.util.background import PROGRESS_SECONDS, Work
from decbench.util.budget import Budget, StoppedError
from decbench.util.user_code import describe_error

# How long runs get to deliver their traces after Ctrl-C, and workers to exit.
GRACE_SECONDS = 1.0

Message = list[Any]
Job = TypeVar("Job", contravariant=True)

log = logging.getLogger("decbench")


class Backend(Protocol[Job]):
    """A place where runs are done."""

    @property
    def is_busy(self) -> bool:
        """Whether some run is waiting or under way."""

    def submit(self, job: Job) -> None:
        """Add a run to those that are waiting."""

    def poll(self) -> list[Message]:
        """Start what can be started, wait a moment, and return what has happened."""

    def cancel(self) -> None:
        """Drop the waiting runs, and ask the others to finish with their traces so far."""

    def close(self) -> None:
        """End whatever is left."""


def drive(
    backend: Backend[Job],
    jobs: Iterable[Job],
    budget: Budget,
    receive: Callable[[Message], None],
    *,
    is_patient: bool = False,
) -> None:
    """Do the jobs, and pass each message to `receive`.

    Once the budget is stopped, the runs under way get the grace period. A patient driver waits for them without a
    limit, because another one, which drives it, keeps the time.
    """
    for job in jobs:
        if budget.stopped:
            break
        backend.submit(job)
    while backend.is_busy and not budget.stopped:
        for message in backend.poll():
            receive(message)
    if backend.is_busy:
        backend.cancel()
    grace = Budget(None if is_patient else GRACE_SECONDS)
    while backend.is_busy and not grace.stopped:
        for message in backend.poll():
            receive(message)


class ThisProcess:
    """Does one task after another. With `copies_problems`, each gets its own copy of a problem that runs code."""

    def __init__(self, copies_problems: bool = True) -> None:
        self._copies_problems = copies_problems
        self._waiting: deque[Task] = deque()
        self._name = ""
        self._budget = Budget()
        self._work: Work[RunRecord] | None = None

    @property
    def is_busy(self) -> bool:
        return bool(self._waiting or self._work)

    def submit(self, job: Task) -> None:
        self._waiting.append(job)

    def poll(self) -> list[Message]:
        if self._work is None:
            self._start(self._waiting.popleft())
            return [["started", self._name, provenance.machine()["host"]]]
        if not self._work.wait(PROGRESS_SECONDS):
            return [["progress", self._name, self._budget.progress.done or 0.0]]
        record = self._work.result()
        self._work = None
        return [["finished", self._name, record]]

    def cancel(self) -> None:
        self._waiting.clear()
        self._budget.stop()

    def close(self) -> None:
        self.cancel()
        if self._work:
            self._work.halt()

    def _start(self, task: Task) -> None:
        self._name = task.name
        self._budget = Budget()
        if self._copies_problems and not task.objective.problem.has_tensors:
            task = _with_own_problem(task)
        self._work = Work(partial(_attempt, task, self._budget))
        self._work.start()


def _with_own_problem(task: Task) -> Task:
    problem = task.objective.problem
    try:
        objective = replace(task.objective, problem=sending.copy_of(problem))
    except Exception as error:
        log.warning(f"{problem.name} cannot be copied ({error}), so the runs share it, and one may affect the next.")
        return task
    return replace(task, objective=objective).known_as(task.name, task.description)


def _attempt(task: Task, budget: Budget) -> RunRecord:
    """Do a task. A failure is returned as a record."""
    try:
        return task.perform(budget).shareable()
    except (KeyboardInterrupt, StoppedError):  # The trace has no row yet.
        return RunRecord.without_result(task.description, "interrupted")
    except (Exception, SystemExit) as error:
        return RunRecord.without_result(task.description, "failed", describe_error(error))

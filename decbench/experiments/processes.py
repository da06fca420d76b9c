"""Runs in worker processes, so that a crash or a hang costs one run.

Each worker is a subprocess of its own. Unlike `multiprocessing`, this never imports the caller's script again, and a
dead worker breaks no other. Orders go to a worker through one pipe and messages come back through another, pickled.
"""

import gc
import logging
import math
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple

from decbench.experiments import driver, provenance
from decbench.experiments.driver import Message, ThisProcess, drive
from decbench.experiments.run_record import Description, RunRecord
from decbench.experiments.task import Task
from decbench.model.objective import Objective
from decbench.policy.policy import Policy
from decbench.util import sending
from decbench.util.background import PROGRESS_SECONDS, left_behind
from decbench.util.budget import Budget
from decbench.util.errors import InputError
from decbench.util.grouping import by_key
from decbench.util.source_folder import callers_path
from decbench.util.user_code import describe_error

# A worker reports ten times a second, unless native code holds Python's global lock. If it stays silent for this long
# past its run's time limit, it is ended. Without a limit the silence may be a long step, so it only gets a note.
HANG_SECONDS = 10.0
_SILENCE_NOTE_SECONDS = 60.0

_IS_POSIX = os.name == "posix"
# The worker moves the two pipes out of the way before any other code can use them, and ignores Ctrl-C.
_WORKER_PROGRAM = """
import os, signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
pipes = os.dup(0), os.dup(1)
stdin = int(sys.argv[1]) if sys.argv[1] else os.open(os.devnull, os.O_RDONLY)
os.dup2(stdin, 0)
os.close(stdin)
os.dup2(2, 1)
sys.stdout = sys.stderr
sys.path[:] = sys.argv[2:]
del sys.argv[1:]
from decbench.experiments.processes import serve
serve(*pipes)
"""

log = logging.getLogger("decbench")


class WorkerSetup(NamedTuple):
    """What a worker process is for. It does only runs that agree in all of this.

    `code` names the user's folders that the runs need, so that code from different folders never shares a process.
    Neither does a user's solver share one with a built-in one, which it might disturb. The last two fields are the
    working directory and `sys.path`.
    """

    code: tuple[str, ...]
    is_for_built_in_solvers: bool
    threads: int
    directory: str
    path: tuple[str, ...]


class Order(NamedTuple):
    """A task, packed for a worker. `problem` is apart from the `rest`, so that the runs on a problem can share it."""

    name: str
    description: Description
    setup: WorkerSetup
    problem: bytes
    rest: bytes

    def unpacked(self) -> Task:
        """Return the task, with its own copy of the problem."""
        gamma, horizon, algorithm, settings, init = sending.unpack(self.rest)
        objective = Objective(sending.unpack(self.problem), gamma, horizon)
        return Task(objective, algorithm, settings, init).known_as(self.name, self.description)

    def failed(self, reason: str) -> Message:
        """Return the message that the run has failed."""
        return ["finished", self.name, RunRecord.without_result(self.description, "failed", reason)]


def orders_for(tasks: Sequence[Task]) -> list[Order]:
    """Pack the tasks. Those that can share a worker come one after another."""
    directory = os.getcwd()
    path = tuple(callers_path())
    problems: dict[int, bytes] = {}
    orders = []
    for task in tasks:
        objective = task.objective
        problem = objective.problem
        if id(problem) not in problems:
            problems[id(problem)] = _packed(problem, problem.name, with_file_variables=True)
        fields = (objective.gamma, objective.horizon, task.algorithm, task.settings, task.init)
        rest = _packed(fields, task.algorithm.name, with_file_variables=task.algorithm.folder is None)
        code = tuple(folder.path for folder in task.folders)
        setup = WorkerSetup(code, task.algorithm.is_built_in, task.settings.threads, directory, path)
        orders.append(Order(task.name, task.description, setup, problems[id(problem)], rest))
    return [order for group in by_key(orders, lambda order: order.setup).values() for order in group]


def _packed(value: Any, name: str, *, with_file_variables: bool) -> bytes:
    try:
        return sending.pack(value, with_file_variables=with_file_variables)
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"{name} cannot be sent to a worker process: {error}. Create that object when it is first needed, "
            "or name the class as FILE.py:CLASS."
        ) from error


class Processes:
    """Does orders in at most `count` worker processes at once."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._is_cancelled = False
        self._waiting: deque[Order] = deque()
        self._workers: list[_Worker] = []
        self._inbox: SimpleQueue[tuple[_Worker, Message]] = SimpleQueue()

    @property
    def is_busy(self) -> bool:
        return bool(self._waiting) or any(worker.order for worker in self._workers)

    def submit(self, job: Order) -> None:
        self._waiting.append(job)

    def poll(self) -> list[Message]:
        messages = self._start_waiting_orders()
        with suppress(Empty):
            messages += self._receive(*self._inbox.get(timeout=PROGRESS_SECONDS))
            for _ in range(self._inbox.qsize()):
                messages += self._receive(*self._inbox.get())
        for worker in list(self._workers):
            messages += self._check_for_hang(worker)
        return messages

    def cancel(self) -> None:
        self._is_cancelled = True
        self._waiting.clear()
        for worker in list(self._workers):
            if worker.has_begun:
                worker.ask_to_stop()
            else:
                self._end(worker)

    def close(self) -> None:
        idle = [worker for worker in self._workers if not worker.order]
        try:
            for worker in idle:
                worker.ask_to_stop()
            for worker in idle:
                worker.wait_for_exit()
        finally:
            for worker in list(self._workers):
                self._end(worker)

    def _start_waiting_orders(self) -> list[Message]:
        messages = []
        while self._waiting and sum(worker.order is not None for worker in self._workers) < self._count:
            order = self._waiting.popleft()
            self._idle_worker(order.setup).begin(order)
            messages.append(["started", order.name, provenance.machine()["host"]])
        return messages

    def _idle_worker(self, setup: WorkerSetup) -> "_Worker":
        for worker in [worker for worker in self._workers if not worker.order]:
            if worker.setup == setup and worker.is_alive:
                return worker
            worker.ask_to_stop()
            worker.wait_for_exit()
            self._end(worker)
        self._workers.append(_Worker(setup, self._inbox))
        return self._workers[-1]

    def _receive(self, worker: "_Worker", message: Message) -> list[Message]:
        if worker not in self._workers:
            return []
        order = worker.order
        match message:
            case ["died", cause]:
                self._end(worker)
                if order is None or self._is_cancelled:
                    return []
                return [order.failed(f"The worker process died ({cause}).")]
            case ["progress", _, done]:
                worker.hear(done)
            case ["finished", record, is_reusable] if order:
                worker.order = None
                if not is_reusable:
                    self._end(worker)
                return [["finished", order.name, record]]
        return [message]

    def _check_for_hang(self, worker: "_Worker") -> list[Message]:
        order = worker.order
        if not (order and worker.has_begun):
            return []
        silence = worker.count_silence()
        time_limit = order.description["settings"]["time_limit"]
        seconds_left = time_limit * (1 - worker.done) if time_limit else math.inf
        if silence > seconds_left + HANG_SECONDS:
            self._end(worker)
            return [order.failed("The run did not stop at its time limit, being stuck in native code, and was ended.")]
        if silence > _SILENCE_NOTE_SECONDS and not worker.silence_is_noted:
            worker.silence_is_noted = True
            note = f"{order.name} has been in one call of native code for a minute. Ctrl-C or a time limit ends it."
            return [["note", logging.WARNING, note]]
        return []

    def _end(self, worker: "_Worker") -> None:
        self._workers.remove(worker)
        worker.kill()


class _Worker:
    """A worker process, as its parent sees it. Its messages go to the inbox, and then ``["died", cause]``."""

    def __init__(self, setup: WorkerSetup, inbox: SimpleQueue) -> None:
        self.setup = setup
        self.order: Order | None = None
        self.has_begun = False  # whether it has loaded its present order
        self.done = 0.0
        self.silence_is_noted = False
        self._silence = 0.0
        self._last_count = 0.0
        self._inbox = inbox
        self._outbox: SimpleQueue[Order | None] = SimpleQueue()
        self._process = _start_process(setup)
        self._guard = _start_guard(self._process) if _IS_POSIX else None
        self._reader = _start_thread(self._read)
        # A large order fills the pipe, and must not hold up Ctrl-C while the worker is still starting.
        _start_thread(self._write)
        self._waiter = _start_thread(self._report_death)

    @property
    def is_alive(self) -> bool:
        return self._process.returncode is None

    def begin(self, order: Order) -> None:
        self.order = order
        self.has_begun = False
        self.silence_is_noted = False
        self._outbox.put(order)

    def hear(self, done: float) -> None:
        self.has_begun = True
        self.done = done
        self._silence = 0.0
        self._last_count = time.monotonic()

    def count_silence(self) -> float:
        """Return the seconds since `hear`, without any long pause in which this process was itself not listening."""
        now = time.monotonic()
        self._silence += min(now - self._last_count, 1.0)
        self._last_count = now
        return self._silence

    def ask_to_stop(self) -> None:
        self._outbox.put(None)

    def wait_for_exit(self) -> None:
        """Give the process a moment to flush its files and run its exit handlers."""
        self._waiter.join(driver.GRACE_SECONDS)

    def kill(self) -> None:
        """End the process, and all that it has started."""
        self.ask_to_stop()
        self._process.kill()
        self._waiter.join()

    def _write(self) -> None:
        assert self._process.stdin
        with suppress(OSError), self._process.stdin as pipe:
            for order in iter(self._outbox.get, None):
                pickle.dump(order, pipe, pickle.HIGHEST_PROTOCOL)
                pipe.flush()

    def _read(self) -> None:
        assert self._process.stdout
        with self._process.stdout as pipe:
            try:
                while True:
                    self._inbox.put((self, pickle.load(pipe)))
            except Exception:  # The pipe has ended or is damaged, so the worker is of no more use.
                self._wait_and_kill()

    def _wait_and_kill(self) -> None:
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(driver.GRACE_SECONDS)
        self._process.kill()

    def _report_death(self) -> None:
        """Wait for the process itself. Its pipe would stay open for as long as a child that it has forked."""
        code = self._process.wait()
        if self._guard:
            self._guard.communicate(b"\n")
        self._reader.join(driver.GRACE_SECONDS)
        cause = f"signal {-code}, {signal.strsignal(-code)}" if code < 0 else f"exit code {code}"
        self._inbox.put((self, ["died", cause]))


def _start_process(setup: WorkerSetup) -> subprocess.Popen[bytes]:
    """Start a worker in a session of its own, with this process's standard input where the system can pass it on."""
    stdin = []
    if _IS_POSIX:
        with suppress(OSError):  # It may be closed.
            stdin.append(os.dup(0))
    try:
        return subprocess.Popen(
            [sys.executable, "-P", "-c", _WORKER_PROGRAM, str(stdin[0]) if stdin else "", *setup.path],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            pass_fds=stdin,
            cwd=setup.directory,
            # Apple's Accelerate takes its thread count from here alone.
            env=os.environ | {"VECLIB_MAXIMUM_THREADS": str(setup.threads)},
            start_new_session=True,
        )
    finally:
        for descriptor in stdin:
            os.close(descriptor)


def _start_guard(worker: subprocess.Popen[bytes]) -> subprocess.Popen[bytes]:
    """Start a shell that kills the worker and its children as soon as its own input has a line, or ends.

    The system ends that input even if this process is killed, and the shell acts even if the worker hangs.
    """
    command = ["/bin/sh", "-c", f"read line; kill -s KILL -- -{worker.pid}"]
    quiet = subprocess.DEVNULL
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, start_new_session=True)


def _start_thread(function: Callable[[], None]) -> threading.Thread:
    thread = threading.Thread(target=function, daemon=True)
    thread.start()
    return thread


# The worker's side


def serve(orders_pipe: int, messages_pipe: int) -> None:
    """Be a worker: do the orders that arrive, until their pipe ends."""
    orders: SimpleQueue[Order | None] = SimpleQueue()
    budget = Budget()
    channel = _Channel(messages_pipe)
    log.addHandler(channel)
    log.setLevel(logging.INFO)
    log.propagate = False  # A user's file may give the root logger a handler, which would repeat each note.

    def listen() -> None:
        with suppress(EOFError, pickle.UnpicklingError), os.fdopen(orders_pipe, "rb") as pipe:
            while True:
                orders.put(pickle.load(pipe))
        budget.stop()
        orders.put(None)
        time.sleep(HANG_SECONDS)  # On Windows, nothing else ends a worker whose parent was killed.
        os._exit(1)

    _start_thread(listen)
    while not budget.stopped:
        _do_next_order(orders, budget, channel)
    gc.freeze()  # Collecting Numba's objects would take longer than the rest of the exit.


def _do_next_order(orders: SimpleQueue[Order | None], budget: Budget, channel: "_Channel") -> None:
    def relay(message: Message) -> None:
        match message:
            case ["progress", *_]:
                channel.send(message)
            case ["finished", _, record]:
                # A thread that could not be stopped would take its share of the next run's time.
                channel.send(["finished", _without_problem(record), not left_behind()])

    order = orders.get()
    if order is None:
        return
    try:
        task = order.unpacked()
    except (Exception, SystemExit) as error:
        relay(order.failed(f"The worker could not load the run: {describe_error(error)}"))
        return
    del order  # It holds a second copy of the problem.
    channel.send(["progress", task.name, 0.0])
    drive(ThisProcess(copies_problems=False), [task], budget, relay, is_patient=True)


def _without_problem(record: RunRecord) -> RunRecord:
    return replace(record, policy=Policy(record.policy.agents)) if record.policy else record


class _Channel(logging.Handler):
    """A worker's pipe to its parent, which also carries its notes."""

    def __init__(self, descriptor: int) -> None:
        super().__init__()
        self._pipe = os.fdopen(descriptor, "wb")
        self._owner = os.getpid()
        self._sending = threading.Lock()

    def send(self, message: Message) -> None:
        if os.getpid() != self._owner:  # A process that a solver has forked would garble the messages.
            return
        data = pickle.dumps(message)
        with self._sending, suppress(OSError):
            self._pipe.write(data)
            self._pipe.flush()

    def emit(self, record: logging.LogRecord) -> None:
        self.send(["note", record.levelno, record.getMessage()])

"""Runs on a Dask cluster.

A Dask worker does each run in a worker process of its own, as `--jobs` would. So a run may start processes, crash or
hang without harm to the cluster, and runs on two threads share nothing. No shared disk is needed.
"""

import json
import logging
import math
import os
import pickle
import secrets
import sys
import threading
import time
import warnings
from contextlib import ExitStack
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any

from decbench import __version__
from decbench.experiments.driver import Message, drive
from decbench.experiments.processes import Order, Processes
from decbench.experiments.run_record import RunRecord
from decbench.util.background import PROGRESS_SECONDS, supervised
from decbench.util.budget import Budget
from decbench.util.errors import InputError
from decbench.util.user_code import is_library_file

try:
    import distributed
except ImportError:
    raise InputError(
        '--scheduler needs Dask. Install it from the decbench checkout with: pip install ".[cluster]"'
    ) from None

_CONNECT_SECONDS = 5
_REPORT_SECONDS = 0.2  # between two reports of a run's progress
_NO_WORKERS_SECONDS = 5.0  # of silence, after which the client looks whether the cluster has workers
_IDLE_SECONDS = 1.0  # for which a worker process waits for another run


class Cluster:
    """Does orders on the cluster of a scheduler's address or file."""

    def __init__(self, scheduler: str | os.PathLike[str]) -> None:
        self._address = _address(os.fspath(scheduler))
        self._topic = f"decbench-{secrets.token_hex(6)}"  # names the tasks, their messages and their stop signal
        self._inbox: SimpleQueue[Any] = SimpleQueue()  # messages, and ["done", name] for a future
        self._problems: dict[int, Any] = {}
        self._pending: dict[str, tuple[Order, Any]] = {}
        self._last_heard = time.monotonic()
        self._client = supervised(lambda _: _connect(self._address))
        self._cleanup = ExitStack()
        # The client would log a traceback on losing its scheduler, which is reported in one line here.
        self._cleanup.enter_context(distributed.utils.silence_logging_cmgr(logging.CRITICAL))
        self._cleanup.enter_context(self._client)
        self._client.subscribe_topic(self._topic, lambda event: self._inbox.put(event[1]))

    @property
    def is_busy(self) -> bool:
        return bool(self._pending)

    def submit(self, job: Order) -> None:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            if id(job.problem) not in self._problems:
                # Scattered data would be lost with its worker, but the scheduler keeps a task's arguments.
                key = f"{self._topic}-problem-{len(self._problems)}"
                self._problems[id(job.problem)] = self._client.submit(bytes, job.problem, key=key)
            # As bytes, Dask neither looks into the order nor needs to know its class.
            rest = pickle.dumps(job._replace(problem=b""))
            arguments = (self._problems[id(job.problem)], rest, self._topic, __version__)
            future = self._client.submit(_work, *arguments, key=f"{self._topic}-run-{len(self._pending)}")
        self._pending[job.name] = (job, future)
        future.add_done_callback(lambda _: self._inbox.put(["done", job.name]))

    def poll(self) -> list[Message]:
        try:
            message = self._inbox.get(timeout=PROGRESS_SECONDS)
        except Empty:
            return self._note_if_no_workers()
        self._last_heard = time.monotonic()
        match message:
            case ["done", name]:
                return self._collect(name)
            case ["started", name, _] if name not in self._pending:
                return []
        return [list(message)]

    def cancel(self) -> None:
        distributed.Event(self._topic, self._client).set()

    def close(self) -> None:
        self._cleanup.close()

    def _collect(self, name: str) -> list[Message]:
        order, future = self._pending[name]
        if not future.done():  # The result went down with its worker, and is being computed again.
            threading.Timer(_REPORT_SECONDS, self._inbox.put, [["done", name]]).start()
            return []
        del self._pending[name]
        try:
            record = future.result()
        except distributed.KilledWorker:
            return [order.failed("Every Dask worker that was given this run died.")]
        except Exception as error:
            if future.status == "error":
                return [order.failed(f"{type(error).__name__}: {error}")]
            raise OSError("The connection to the Dask scheduler was lost. The same command resumes.") from error
        future.release()
        return [["finished", name, record]]

    def _note_if_no_workers(self) -> list[Message]:
        if time.monotonic() - self._last_heard < _NO_WORKERS_SECONDS:
            return []
        self._last_heard = time.monotonic()
        if self._client.status == "running" and not self._client.nthreads():
            return [["note", logging.WARNING, f"The scheduler at {self._address} has no workers. Waiting for some."]]
        return []


def _address(scheduler: str) -> str:
    """The address itself, or the one in a scheduler file. Dask would wait indefinitely for a file that is not there."""
    path = Path(os.path.expanduser(scheduler))
    if "://" in scheduler or not (os.path.isfile(path) or path.suffix.lower() == ".json"):
        return scheduler
    if not os.path.isfile(path):
        raise InputError(f"There is no scheduler file {path}. `dask scheduler --scheduler-file` writes one.")
    try:
        return str(json.loads(path.read_bytes())["address"])
    except (OSError, ValueError, LookupError, TypeError, RecursionError):
        raise InputError(f"{path} is not a Dask scheduler file: it gives no address.") from None


def _connect(address: str) -> Any:
    try:
        return distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from None


# The Dask worker's side

# The worker processes that are between two runs, each with its comparison's topic.
_idle: dict[Processes, tuple[str, threading.Timer]] = {}
_idle_lock = threading.Lock()


def _work(problem: bytes, rest: bytes, topic: str, version: str) -> RunRecord:
    """Do one order, as a task of a Dask worker."""
    if version != __version__:
        raise RuntimeError(f"The worker has decbench {__version__}, but the client has {version}.")
    order = _for_this_machine(pickle.loads(rest))._replace(problem=problem)
    relay = _Relay(order, topic)
    processes = _take_processes(topic)
    try:
        drive(processes, [order], relay.budget, relay.receive)
    finally:
        if relay.budget.stopped or processes.is_busy:
            processes.close()
        else:
            _keep_for_next_run(processes, topic)
        relay.receive(["ended", order.name])
    return relay.record


def _for_this_machine(order: Order) -> Order:
    """The order with this machine's libraries, and with the client's folders as far as they exist here."""
    setup = order.setup
    clients_own = [entry for entry in setup.path if entry not in sys.path and not is_library_file(entry)]
    path = (*map(os.path.abspath, sys.path), *clients_own)
    directory = setup.directory if os.path.isdir(setup.directory) else os.getcwd()
    return order._replace(setup=setup._replace(path=path, directory=directory))


def _take_processes(topic: str) -> Processes:
    with _idle_lock:
        for processes, (its_topic, timer) in _idle.items():
            if its_topic == topic:
                timer.cancel()
                del _idle[processes]
                return processes
    return Processes(1)


def _keep_for_next_run(processes: Processes, topic: str) -> None:
    def close_if_still_idle() -> None:
        with _idle_lock:
            if _idle.get(processes) != (topic, timer):
                return
            del _idle[processes]
        processes.close()

    timer = threading.Timer(_IDLE_SECONDS, close_if_still_idle)
    timer.daemon = True
    with _idle_lock:
        _idle[processes] = (topic, timer)
    timer.start()


class _Relay:
    """Passes a run's messages on to the client, and keeps its record."""

    def __init__(self, order: Order, topic: str) -> None:
        self.record = RunRecord.without_result(order.description, "interrupted")
        self.budget = _ClientsBudget(topic)
        self._topic = topic
        self._last_report = 0.0

    def receive(self, message: Message) -> None:
        match message:
            case ["finished", _, record]:
                self.record = record
            case ["progress", *_]:
                if time.monotonic() - self._last_report > _REPORT_SECONDS:
                    self._last_report = time.monotonic()
                    distributed.get_worker().log_event(self._topic, message)
            case _:
                # Unlike the worker's call, this waits for the scheduler. So the message arrives before the result.
                distributed.get_client().log_event(self._topic, message)


class _ClientsBudget(Budget):
    """Is stopped once the client has cancelled the comparison, or has gone."""

    def __init__(self, topic: str) -> None:
        super().__init__()
        self._stop_signal = distributed.Event(topic)
        self._worker = distributed.get_worker()
        self._key = self._worker.get_current_task()
        self._last_asked = -math.inf

    @property
    def stopped(self) -> bool:
        if not self.flag[0] and time.monotonic() - self._last_asked > _REPORT_SECONDS:
            self._last_asked = time.monotonic()
            # Dask marks a task whose client was killed, but cannot stop it.
            task = self._worker.state.tasks.get(self._key)
            if task is None or task.state == "cancelled" or self._stop_signal.is_set():
                self.stop()
        return super().stopped

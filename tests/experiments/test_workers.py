"""Real processes: worker pools, signals, and a Dask scheduler with workers on loopback."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path

import pytest

import decbench
from decbench.experiments.compare import compare
from decbench.experiments.preparation import prepare
from tests.conftest import ROOT
from tests.experiments.helpers import read_csv, record, values, wait_for, write_config

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses POSIX signals and /proc")

CONFIG = """
problems: small.dpomdp
algorithms:
  [mine.py:Gated, {name: mine.py:Tuned, strides: 2}, mbem, hill_climbing.py:HillClimbing, short_horizon.py:ShortHorizon]
seeds: [0, 1, 2]
iterations: 5
"""
COMPARE = ("compare", "--config", "config.yaml", "--out", "out")
# On a busy machine, a worker needs longer to hand in its trace than a user should wait.
PATIENT = "import decbench.experiments.driver as d; d.GRACE_SECONDS = 120; from decbench.cli import main; main()"
STUCK = """
import ctypes, multiprocessing, os, pathlib, time, decbench

class Stuck(decbench.Solver):
    def setup(self):
        child = multiprocessing.get_context("fork").Process(target=time.sleep, args=(600,))
        child.start()
        for pid in (child.pid, os.getpid()):
            pathlib.Path(f"waiting-{pid}").touch()

    def step(self):
        ctypes.PyDLL(None).sleep(600)  # holds Python's global lock

class Dying(Stuck):
    def step(self):
        os._exit(3)
"""
AS_IN_A_SCRIPT = """
import multiprocessing, sys

def square(x):
    return x * x

if multiprocessing.current_process().name == "MainProcess":  # The pool's process starts faster without decbench.
    import decbench

    class Mine(decbench.Solver):
        def step(self):
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                self.details = {"squares": pool.map(square, [2, 3]), "input": sys.stdin.read()}
"""
DECBENCH = ("-c", PATIENT)
DASK = ("-c", PATIENT.replace("decbench.cli", "dask.__main__"))


@pytest.fixture
def expected(project, monkeypatch):
    """The values of the comparison in this process. Afterwards the gate is shut, so that one run waits midway."""
    shutil.copytree(ROOT / "examples", project, dirs_exist_ok=True)
    compare(config=write_config(CONFIG), out="alone")
    monkeypatch.setenv("GATE", str(project / "gate"))
    Path("gate").touch()
    return values("alone")


@pytest.fixture
def start():
    """Start Python in its own process group, as a shell does, and see that it is gone after the test."""
    started = []

    def launch(*arguments, cwd=None):
        command = [sys.executable, *arguments]
        started.append(subprocess.Popen(command, cwd=cwd, start_new_session=True, stdout=subprocess.DEVNULL))
        return started[-1]

    yield launch
    for process in started:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def waiting_process():
    marker = wait_for(lambda: next(Path().glob("waiting-*"), None))
    marker.unlink()
    return int(marker.name.partition("-")[2])


def status_of(pid):
    """The state of a process, its parent, and more."""
    return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2].split()


def is_gone(pid):
    try:
        return status_of(pid)[0] == "Z"
    except OSError:
        return True


def assert_the_waiting_run_kept_its_trace():
    (row,) = (row for row in read_csv("out/summary.csv") if (row["algo"], row["seed"]) == ("mine.py:Gated", "1"))
    assert row["status"] == "interrupted"
    assert [line["iteration"] for line in read_csv(Path("out", row["path"], "trace.csv"))][:3] == ["0", "1", "2"]


def test_two_jobs_give_the_same_values(expected):
    Path("gate").unlink()
    done = compare(config="config.yaml", out="out", jobs=2)
    assert values("out") == expected
    assert max(row["concurrent"] for row in done.rows) == 2


def test_a_solver_in_a_worker_has_what_it_would_have_in_a_script(project):
    Path("script.py").write_text(AS_IN_A_SCRIPT)
    command = [sys.executable, *DECBENCH, "compare", "small.dpomdp", "--algo", "script.py:Mine", "--iterations", "1"]
    done = subprocess.run([*command, "--out", "out"], input="typed", capture_output=True, text=True)
    (row,) = read_csv("out/summary.csv")
    assert record(Path("out", row["path"]))["details"] == {"squares": [4, 9], "input": "typed"}, done.stderr


def test_classes_of_a_function_go_to_workers_and_each_keeps_its_own_values(project):
    def solver_with(number):
        class Local(decbench.Solver):
            def step(self):
                self.details = {"number": number}

        return Local

    done = compare(["small.dpomdp"], {"algo": [solver_with(1), solver_with(2)], "iterations": 1}, out="out", jobs=1)
    assert [record(Path("out", row["path"]))["details"] for row in done.rows] == [{"number": 1}, {"number": 2}]
    with pytest.raises(decbench.InputError, match=r"cannot be sent to a worker process: .*lock"):
        compare(["small.dpomdp"], {"algo": solver_with(threading.Lock())}, out="out", jobs=1)


def test_a_worker_that_hangs_or_dies_is_ended_with_its_children(project, monkeypatch):
    monkeypatch.setattr("decbench.experiments.processes.HANG_SECONDS", 3)
    Path("stuck.py").write_text(STUCK)
    algorithms = ["stuck.py:Stuck", "stuck.py:Dying"]
    stuck, dying = compare(["small.dpomdp"], {"algo": algorithms, "time_limit": 1}, out="out", jobs=2).rows
    assert ("stuck in native code" in stuck["error"], "exit code 3" in dying["error"]) == (True, True)
    for _ in range(4):
        process = waiting_process()
        wait_for(lambda: is_gone(process))  # noqa: B023


def test_a_stuck_worker_and_its_child_do_not_outlive_a_killed_command(project, start):
    Path("stuck.py").write_text(STUCK)
    client = start(*DECBENCH, "compare", "small.dpomdp", "--algo", "stuck.py:Stuck", "--out", "out")
    processes = [waiting_process(), waiting_process()]
    client.kill()
    wait_for(lambda: all(map(is_gone, processes)))


def test_after_ctrl_c_and_a_kill_no_worker_is_left_and_the_comparison_resumes_to_the_same_values(
    expected, start, cli, capfd
):
    client = start(*DECBENCH, *COMPARE, "--jobs", "2")
    worker = waiting_process()
    os.killpg(client.pid, signal.SIGINT)
    assert client.wait() == 130
    assert is_gone(worker)
    assert "Traceback" not in capfd.readouterr().err
    assert_the_waiting_run_kept_its_trace()

    client = start(*DECBENCH, *COMPARE)
    worker = waiting_process()
    second = cli(*COMPARE)
    assert (second.exit_code, "in use" in second.stderr) == (2, True)
    client.kill()
    wait_for(lambda: is_gone(worker))

    Path("gate").unlink()
    assert compare(config="config.yaml", out="out").kept >= 1
    assert values("out") == expected


def test_failed_and_crashed_runs_are_recorded_while_the_others_go_on(project, cli):
    algorithms = [flag for name in ("Crashing", "Broken", "Still") for flag in ("--algo", f"mine.py:{name}")]
    done = cli("compare", "small.dpomdp", *algorithms, "--iterations", 2, "--out", "out", "--json")
    crashed, broken, fine = json.loads(done.stdout)["runs"]
    assert (done.exit_code, crashed["status"], broken["status"]) == (1, "failed", "failed")
    assert fine["status"] == "iteration limit"
    assert "exit code 7" in crashed["error"]
    assert "FileNotFoundError" in broken["error"]
    assert "exit code 7" in Path("out/report.html").read_text()


@pytest.fixture
def cluster(start, tmp_path_factory, monkeypatch):
    """Start a scheduler and this many workers, in a folder of their own. Returns the scheduler file."""
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr("decbench.experiments.cluster._CONNECT_SECONDS", 120)
    elsewhere = tmp_path_factory.mktemp("cluster")
    common = ("--scheduler-file", "scheduler.json", "--host", "127.0.0.1", "--no-dashboard")
    common += ("--dashboard-address", "127.0.0.1:0")

    def launch(workers, *flags):
        start(*DASK, "scheduler", "--port", "0", *common, cwd=elsewhere)
        for _ in range(workers):
            start(*DASK, "worker", "--nthreads", "1", "--local-directory", ".", *flags, *common, cwd=elsewhere)
        wait_for(lambda: (elsewhere / "scheduler.json").exists() and (elsewhere / "scheduler.json").stat().st_size)
        with distributed.Client(scheduler_file=elsewhere / "scheduler.json", timeout=120) as client:
            client.wait_for_workers(workers, timeout=120)
        return elsewhere / "scheduler.json"

    return launch


@pytest.mark.parametrize(("name", "message"), [("absent.json", "no scheduler file"), ("mine.py", "gives no address")])
def test_a_bad_scheduler_file_is_refused(project, cli, name, message):
    pytest.importorskip("distributed")
    done = cli("compare", "small.dpomdp", "--algo", "mine.py:Drift", "--scheduler", name)
    assert (done.exit_code, message in done.stderr) == (2, True)


def test_dask_survives_ctrl_c_and_a_lost_worker_and_gives_the_same_values(
    expected, start, cluster, project, monkeypatch
):
    address = json.loads(cluster(2, "--no-nanny").read_text())["address"]
    client = start(*DECBENCH, *COMPARE, "--scheduler", address)
    worker = waiting_process()
    os.killpg(client.pid, signal.SIGINT)
    assert client.wait() == 130
    assert_the_waiting_run_kept_its_trace()
    wait_for(lambda: is_gone(worker))

    def kill_the_dask_worker_of_the_waiting_run():
        worker = waiting_process()
        os.kill(int(status_of(worker)[1]), signal.SIGKILL)
        wait_for(lambda: is_gone(worker))
        Path("gate").unlink()

    # The inputs vanish once they are read, so the workers must do without the client's disk.
    shutil.copytree(project, "inputs", ignore=shutil.ignore_patterns("inputs", "out", "alone"))
    prepared = prepare((), {}, "inputs/config.yaml", "out")
    shutil.rmtree("inputs")
    monkeypatch.setattr("decbench.experiments.compare.prepare", lambda *_: prepared)
    threading.Thread(target=kill_the_dask_worker_of_the_waiting_run, daemon=True).start()
    done = compare(scheduler=address, force=True)
    assert not Path("gate").exists()
    assert values("out") == expected
    assert {row["host"] for row in done.rows} == {socket.gethostname()}

    # One worker is left. It starts a run before the last one's result arrives, but never has two at once.
    monkeypatch.setattr("decbench.experiments.compare.prepare", prepare)
    many = {"algo": ["mine.py:Crashing", "mine.py:Drift"], "seed": 0, "epsilon": [0.1, 0.2], "iterations": 2}
    done = compare(["small.dpomdp"], many, out="many", scheduler=address)
    assert [row["concurrent"] for row in done.rows] == [1] * 4
    assert [row["error"] for row in done.rows] == ["The worker process died (exit code 7)."] * 2 + [None] * 2


def test_without_dask_the_message_says_how_to_install_it(project, cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    monkeypatch.delitem(sys.modules, "decbench.experiments.cluster", raising=False)
    done = cli("compare", "small.dpomdp", "--scheduler", "unused")
    assert (done.exit_code, 'pip install ".[cluster]"' in done.stderr) == (2, True)

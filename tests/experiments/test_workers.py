"""Real processes: worker pools, signals, and a Dask scheduler with workers on loopback."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from decbench.experiments.compare import compare
from decbench.experiments.preparation import prepare
from tests.conftest import ROOT
from tests.experiments.helpers import read_csv, values, wait_for, write_config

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
# A client that Ctrl-C reaches before the news of a run's start does.
UNINFORMED = "import distributed; distributed.Client.subscribe_topic = lambda *_: None; " + PATIENT
DECBENCH, DASK = ("-c", PATIENT), ("-m", "dask")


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


def is_gone(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2].startswith("Z")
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


def test_on_dask_a_run_that_kills_its_worker_fails_alone_and_simulators_travel(project, cluster, monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES", "0")
    monkeypatch.setenv("DASK_DISTRIBUTED__SCHEDULER__WORKER_SATURATION", "inf")
    write_config(
        "problems:\n- {name: small.dpomdp, algorithms: [mine.py:Crashing, {name: mine.py:Drift, seeds: 0-3}]}\n"
        "- mine.py:Coin\n"
        "algorithms: mine.py:Sampling\niterations: 2"
    )
    crashed, *healthy = compare(config="config.yaml", out="out", scheduler=cluster(1, "--nanny")).rows
    assert (crashed["status"], crashed["error"]) == ("failed", "Every worker that tried this run died.")
    assert [row["status"] for row in healthy] == ["iteration limit"] * 5
    for jobs in (None, 1):
        (alone,) = compare(["mine.py:Coin"], config="config.yaml", out=f"jobs-{jobs}", jobs=jobs).rows
        assert (alone["J"], alone["J_error"]) == (healthy[-1]["J"], healthy[-1]["J_error"])


@pytest.mark.parametrize(("name", "message"), [("absent.json", "no scheduler file"), ("mine.py", "gives no address")])
def test_a_bad_scheduler_file_is_refused(project, cli, name, message):
    pytest.importorskip("distributed")
    done = cli("compare", "small.dpomdp", "--algo", "mine.py:Drift", "--scheduler", name)
    assert (done.exit_code, message in done.stderr) == (2, True)


def test_dask_survives_ctrl_c_and_a_lost_worker_and_gives_the_same_values(
    expected, start, cluster, project, monkeypatch
):
    address = json.loads(cluster(2, "--no-nanny").read_text())["address"]
    for program in (UNINFORMED, PATIENT):
        shutil.rmtree("out", ignore_errors=True)
        client = start("-c", program, *COMPARE, "--scheduler", address)
        waiting_process()
        os.killpg(client.pid, signal.SIGINT)
        assert client.wait() == 130
        assert_the_waiting_run_kept_its_trace()

    def kill_the_waiting_worker(share, text):
        if Path("gate").exists() and any(Path().glob("waiting-*")):
            os.kill(waiting_process(), signal.SIGKILL)
            Path("gate").unlink()

    # The inputs vanish once they are read, so the workers must do without the client's disk.
    shutil.copytree(project, "inputs", ignore=shutil.ignore_patterns("inputs", "out", "alone"))
    prepared = prepare((), {}, "inputs/config.yaml", "out")
    shutil.rmtree("inputs")
    monkeypatch.setattr("decbench.experiments.compare.prepare", lambda *_: prepared)
    done = compare(scheduler=address, force=True, display=kill_the_waiting_worker)
    assert not Path("gate").exists()
    assert values("out") == expected
    assert {row["host"] for row in done.rows} == {socket.gethostname()}

    # One worker is left. It starts a run before the last one's result arrives, but never has two at once.
    monkeypatch.setattr("decbench.experiments.compare.prepare", prepare)
    many = {"algo": "mbem", "seed": range(30), "iterations": 2}
    done = compare([project / "small.dpomdp"], many, out=project / "many", scheduler=address)
    assert [row["concurrent"] for row in done.rows] == [1] * 30


def test_without_dask_the_message_says_how_to_install_it(project, cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    monkeypatch.delitem(sys.modules, "decbench.experiments.cluster", raising=False)
    done = cli("compare", "small.dpomdp", "--scheduler", "unused")
    assert (done.exit_code, 'pip install ".[cluster]"' in done.stderr) == (2, True)

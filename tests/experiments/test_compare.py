import errno
import json
import os
import shutil
from contextlib import suppress
from itertools import count
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from decbench.experiments import folders
from decbench.experiments.compare import _Tracker, compare
from decbench.experiments.preparation import prepare
from decbench.experiments.provenance import shareable
from decbench.experiments.run_record import RunRecord
from decbench.formats import write_model
from decbench.util.budget import Budget
from decbench.util.cells import protect, restore
from decbench.util.errors import InputError
from tests.dense import random_model
from tests.experiments.helpers import compared, contents, read_csv, record, values, write_config

pytestmark = pytest.mark.usefixtures("project")


def test_the_summary_has_a_row_per_run_and_algorithms_share_each_seeds_start():
    compared(algo="[mine.py:Drift, mine.py:Still]", seeds=2)
    rows = read_csv("out/summary.csv")
    assert ",".join(rows[0]).startswith("problem,algo,gamma,epsilon,nodes,seed,J,iterations,time_s,status,path,")
    assert [float(row["J"]) for row in rows] == [record(Path("out", row["path"]))["J"] for row in rows]
    assert [rows[0][key] for key in ("nodes", "states", "actions", "concurrent")] == ["2", "3", "2,3", "1"]
    starts = [read_csv(Path("out", row["path"], "trace.csv"))[0]["J"] for row in rows]
    assert starts[:2] == starts[2:]
    assert starts[0] != starts[1]


def test_solve_is_an_algorithm_with_its_own_settings_and_label():
    em, search = compared(algo="[mbem, {name: solve, iterations: 2, label: Search}]", seeds=1).rows
    assert (em["iterations"], search["algo"], search["iterations"]) == (5, "Search", 2)
    assert em["J"] < search["J"] <= record(Path("out", search["path"]))["details"]["upper_bound"] + 1e-6


def test_a_moved_folder_resumes_and_force_does_all_again():
    first = compared("first", seeds=2)
    Path("first").rename("out")
    before = contents("out/runs")
    assert compared(seeds=3).kept == 2
    assert before.items() <= contents("out/runs").items()
    again = compared(seeds=2, force=True)
    assert again.kept == 0
    assert [row["J"] for row in again.rows] == [row["J"] for row in first.rows]
    assert not before.items() <= contents("out/runs").items()


def edit(path, old, new):
    assert old in Path(path).read_text()
    Path(path).write_text(Path(path).read_text().replace(old, new))


@pytest.mark.parametrize(
    "damage",
    [
        lambda run: (run / "run.json").unlink(),
        lambda run: (run / "policy.json").unlink(),
        lambda run: (run / "run.json").write_text("[]"),
        lambda run: os.truncate(run / "run.json", 100),
        lambda run: os.truncate(run / "trace.csv", 60),
        lambda run: edit(run / "run.json", '"horizon": null', '"horizon": 3'),
        lambda run: edit(run / "run.json", "iteration limit", "interrupted"),
    ],
)
def test_a_run_that_is_not_whole_is_done_again(damage):
    done = compared()
    expected = values("out")
    damage(Path("out", done.rows[1]["path"]))
    assert compared().kept == 2
    assert values("out") == expected


@pytest.mark.parametrize(
    "change",
    [
        lambda: edit("mine.py", "self.settings.epsilon *", "self.settings.epsilon /"),
        lambda: write_model(random_model(seed=1), Path("small.dpomdp")),
    ],
)
def test_an_edited_plugin_or_model_is_run_again_and_the_old_results_stay(change):
    old = compared(seeds=1)
    before = contents("out/runs")
    change()
    new = compared(seeds=1)
    assert (new.kept, len(new.rows)) == (0, 1)
    assert new.rows[0]["J"] != old.rows[0]["J"]
    assert before.items() < contents("out/runs").items()


def test_a_kill_between_any_two_file_operations_loses_no_finished_run(monkeypatch):
    """Every state of the folder during a forced rerun is copied, and then resumed."""
    compared(seeds=1)
    expected, copies = values("out"), []

    def then_copy(operation):
        def spy(*arguments, **options):
            operation(*arguments, **options)
            copies.append(shutil.copytree("out", f"killed{len(copies)}"))

        return spy

    with monkeypatch.context() as patch:
        for name in ("replace", "unlink", "fsync"):
            patch.setattr(os, name, then_copy(getattr(os, name)))
        compared(seeds=1, force=True)
    assert len(copies) > 12
    for copy in copies:
        done = compared(copy, seeds=1)
        assert (done.kept, values(copy)) == (1, expected)
        assert contents(copy).keys() == contents("out").keys()


def test_a_disk_that_fills_at_any_write_leaves_only_whole_runs(monkeypatch):
    compared("expected", seeds=2)
    for room in range(10):
        writes, out = count(), f"out{room}"

        def fsync(descriptor, writes=writes, room=room):
            if next(writes) >= room:
                raise OSError(errno.ENOSPC, "No space left on device")

        with monkeypatch.context() as patch, pytest.raises((OSError, InputError), match="No space left"):
            patch.setattr(os, "fsync", fsync)
            compared(out, seeds=2)
        whole = len(list(Path(out).glob("runs/*/run.json")))
        assert len(contents(f"{out}/runs")) == 3 * whole
        assert compared(out, seeds=2).kept == whole
        assert values(out) == values("expected")
    assert whole == 2


def test_ctrl_c_keeps_the_trace_so_far_and_the_comparison_resumes(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("INTERRUPT", "1")
        cut = compared(algo="mine.py:Interrupted")
    assert cut.interrupted
    assert [row["status"] for row in read_csv("out/summary.csv")] == ["interrupted"]
    assert len(read_csv(Path("out", cut.rows[0]["path"], "trace.csv"))) >= 3
    assert [row["iterations"] for row in compared(algo="mine.py:Interrupted").rows] == [5, 5, 5]


def test_a_folder_in_use_or_of_another_kind_is_refused(cli):
    with folders.claim(Path("out")), pytest.raises(InputError, match="in use"):
        compared()
    compared()
    run = ("run", "small.dpomdp", "--algo", "mine.py:Drift", "--iterations", 1, "--out")
    assert "holds the results of `decbench compare`" in cli(*run, "out").stderr
    cli(*run, "single")
    with pytest.raises(InputError, match="holds a single run"):
        compared("single")
    Path("summary.csv").write_text("my,own\n")
    with pytest.raises(InputError, match="not from decbench"):
        compared(".")


def test_dry_run_lists_the_runs_and_writes_nothing(cli):
    compared(seeds=1)
    before = contents(".")
    done = cli("compare", "--config", "config.yaml", "--seed", 0, "--seed", 5, "--out", "out", "--dry-run", "--json")
    assert [(run["seed"], run["state"]) for run in json.loads(done.stdout)["runs"]] == [(0, "finished"), (5, "to do")]
    assert "12 run(s), 12 to do" in cli("compare", "--all", "--dry-run").stdout
    assert contents(".") == before


def test_each_command_line_has_its_own_default_folder():
    def folder(*problems, config=None, **flags):
        return prepare(problems, flags, config, None)[0]

    assert folder(seed=None, algo=[]) == Path("results/runs/paper")
    own = write_config("problems: tiger", "paper.yaml")
    assert len({folder(), folder("tiger"), folder("tiger", seed="1"), folder(config=own)}) == 4
    before = folder(config=own)
    assert folder(config=write_config("problems: tiger\nseeds: [0, 1]", own)) == before


def test_concurrent_is_the_most_runs_at_once_on_the_runs_host():
    runs = prepare(["small.dpomdp"], {"seed": [0, 1, 2, 3], "algo": "mine.py:Drift"}, None, None)[1]
    first, second, elsewhere, last = (run.task for run in runs)
    tasks = [first, second, elsewhere, last]
    tracker = _Tracker(Path("out"), tasks, set(), Budget())
    for together in (((first, "a"), (second, "a"), (elsewhere, "b")), ((last, "a"),)):
        for task, host in together:
            tracker.receive(["started", task.name, host])
        for task, _ in together:
            tracker.receive(["finished", task.name, RunRecord.without_result(task.description, "failed", "any")])
    machines = [record(Path("out/runs", task.name))["machine"] for task in tasks]
    assert [(each["host"], each["concurrent"]) for each in machines] == [("a", 2), ("a", 2), ("b", 1), ("a", 1)]


def test_hostile_names_stay_text_and_write_nothing_outside_the_folder(project):
    shutil.copy("small.dpomdp", "=cmd <i>$x_$.dpomdp")
    labels = ["../../../up", "/etc/x", '@"a", {b}\r\nc', "-1+1", "'=x"]
    algorithms = [{"name": "mine.py:Drift", "label": label, "seed": seed} for seed, label in enumerate(labels)]
    problems = ["=cmd <i>$x_$.dpomdp", {"name": "small.dpomdp", "label": "../.."}]
    write_config(json.dumps({"problems": problems, "algorithms": algorithms, "iterations": 1}))
    before = set(contents(project))
    compare(config="config.yaml", out="a/b/c/out")
    assert all(name.startswith("a/b/c/out/") for name in set(contents(project)) - before)
    rows = read_csv("a/b/c/out/summary.csv")
    assert [(restore(row["problem"]), restore(row["algo"])) for row in rows] == [
        (problem, label) for problem in ("=cmd <i>$x_$", "../..") for label in labels
    ]
    for cell in (cell for row in rows for cell in row.values() if cell.startswith(tuple("=+-@"))):
        with suppress(ValueError):
            cell = float(cell)
        assert isinstance(cell, float)


@given(st.text("'=+-@ \t\rab"))
def test_a_protected_cell_starts_no_formula_and_is_restored_exactly(text):
    assert not protect(text).lstrip(" ").startswith(tuple("=+-@"))
    assert not protect(text).startswith(("\t", "\r"))
    assert restore(protect(text)) == text


@pytest.mark.parametrize(
    ("text", "shared"),
    [
        ("No such file: '/home/my name/data.npy'", "No such file: 'data.npy'"),
        ("cannot import x from y (/usr/lib/y.py)", "cannot import x from y (y.py)"),
        (r"failed in C:\Users\me\solver.py:3", "failed in solver.py:3"),
        ("unsupported operand for /: 'a' and 'b'", None),
        ("1/(1-g)/2 and a/b/c, see https://example.org/a/b", None),
    ],
)
def test_absolute_paths_are_cut_from_errors(text, shared):
    assert shareable(text) == (shared or text)


def test_adding_seeds_or_algorithms_to_a_command_reuses_its_runs(cli):
    def times(**flags):
        done = compare(["small.dpomdp"], {"iterations": 2} | flags)
        return done.kept, {row["path"]: row["time_s"] for row in done.rows}

    _, first = times(algo="mine.py:Drift", seed="0-1")
    kept, more = times(algo=["mine.py:Drift", "mine.py:Still"], seed="0-2")
    assert (kept, len(more)) == (2, 6) and first.items() < more.items()
    flags = ("--algo", "mine.py:Still", "--iterations", 2, "--seed", "1-3", "--dry-run")
    assert "3 run(s), 1 to do" in cli("compare", "small.dpomdp", *flags).stdout
    assert compare(["small.dpomdp"], {"iterations": 2, "algo": "mine.py:Drift"}, force=True).kept == 0


def test_the_default_config_says_when_it_replaces_a_discount(cli):
    assert "has discount 0.9, but runs at the default config's gamma, 0.99. For its own, add --gamma 0.9." in (
        cli("compare", "tiger", "--dry-run").stderr
    )
    for arguments in (("tiger", "--gamma", 0.5), ("tiger", "--set", "gamma=0.5"), ("broadcast",)):
        assert cli("compare", *arguments, "--dry-run").stderr == ""


@pytest.mark.skipif(os.name != "posix", reason="uses flock")
def test_a_file_system_without_locks_gets_a_note_and_one_folder(cli, monkeypatch):
    def flock(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", flock)
    done = cli("run", "small.dpomdp", "--algo", "mine.py:Drift", "--iterations", 1)
    assert (done.exit_code, "has no locks" in done.stderr, len(contents("results"))) == (0, True, 3)


def test_a_summary_that_is_open_elsewhere_stops_no_run(monkeypatch):
    def replace(source, target, move=os.replace):
        if Path(target).name == "summary.csv":
            raise PermissionError(errno.EACCES, "Access is denied")
        move(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", replace)
        assert "open in another program" in compared().obstacle
    assert len(read_csv("out/summary-new.csv")) == 3
    again = compared()
    assert (again.kept, again.obstacle, Path("out/summary-new.csv").exists()) == (3, None, False)


def test_a_config_on_another_drive_has_a_default_folder(monkeypatch):
    def relpath(path):
        raise ValueError("path is on mount 'D:', start on mount 'C:'")

    monkeypatch.setattr(os.path, "relpath", relpath)
    assert prepare((), {}, write_config("problems: tiger"), None)[0].parent == Path("results/runs")


def test_the_summary_has_each_runs_gaps_and_no_refuted_bound():
    compared(algo="mine.py:Boasting", seeds=2)
    worse, better = sorted(read_csv("out/summary.csv"), key=lambda row: float(row["J"]))
    for row in (worse, better):
        assert [row[key] for key in ("upper_bound", "gap", "best_bound", "optimal")] == ["", "", "", "0"]
        assert (float(row["refuted_bound"]), row["best_J"]) == (pytest.approx(float(row["J"])), better["J"])
    assert float(worse["gap_to_best"]) == float(better["J"]) - float(worse["J"]) > 0

"""A comparison's frame comes from its run folders, and pools only seeds."""

import math
import shutil
from pathlib import Path

import pytest

import decbench
from decbench.experiments.frame import PlannedRun, begin_comparison, frame_of, write_summary
from decbench.experiments.run_record import LabelledRun, RunRecord
from decbench.report.reading import read_frame, trace_of
from decbench.result import frame_of_results
from tests.conftest import ROOT
from tests.dense import random_model
from tests.experiments.helpers import read_csv
from tests.experiments.solvers import Drift, Tuned


@pytest.fixture
def results():
    return [decbench.run(random_model(), algo=Drift, iterations=2, seed=seed) for seed in (2, 1, 0)]


@pytest.fixture
def folder(tmp_path, results):
    """A comparison of three seeds and a refused run, of which no run has ended."""
    planned = [PlannedRun("P", "A", f"runs/{result.settings.seed}", result.description) for result in results]
    begin_comparison(tmp_path, [*planned, PlannedRun("P", "B", "runs/b", results[0].description, "too large")], False)
    return tmp_path


def finish(folder, *results):
    for result in results:
        result.save(folder / f"runs/{result.settings.seed}")


def test_the_frame_has_each_run_once_it_has_ended_in_the_order_of_the_plan(folder, results, caplog):
    finish(folder, results[2])
    write_summary(folder)
    finish(folder, results[0])
    frame = read_frame(folder)
    assert frame[["algo", "seed", "status"]].to_numpy().tolist() == [
        ["A", "2", "iteration limit"],
        ["A", "0", "iteration limit"],
        ["B", "2", "refused"],
    ]
    assert (frame.J[0], frame.error[2], frame.experiment.tolist()) == (results[0].J, "too large", [0, 0, 1])
    assert trace_of(frame.trace_source[0]).J == pytest.approx(results[0].trace.J, rel=1e-14)
    assert "1 of the 4 runs" in caplog.text


def test_a_summary_as_written_is_never_parsed(folder, results, monkeypatch):
    finish(folder, *results)
    rows, obstacle = write_summary(folder)
    monkeypatch.setattr("decbench.report.reading.Sheet", None)
    assert read_frame(folder).J[:3].tolist() == [row["J"] for row in rows[:3]] == [result.J for result in results]
    assert [rows[0][key] for key in ("gamma", "horizon", "seed", "optimal")] == [0.9, None, 2, 0]
    assert (obstacle, rows[3]["path"], rows[3]["J"]) == (None, "", None)


def test_an_edited_summary_renames_and_leaves_out_runs_and_is_not_lost(folder, results, caplog):
    finish(folder, *results)
    write_summary(folder)
    header, _, *rest = (folder / "summary.csv").read_text().replace("P,A", "P,Ours").splitlines()
    (folder / "summary.csv").write_text("\n".join([header, *rest]))
    assert read_frame(folder).algo.tolist() == ["Ours", "Ours", "B"]
    assert "does not list 1 of the folder's runs, such as runs/2" in caplog.text
    write_summary(folder)
    assert (len(read_csv(folder / "summary.csv")), len(read_csv(folder / "backup/summary.csv"))) == (4, 3)


def test_the_summary_stands_in_for_run_folders_that_are_gone(folder, results):
    finish(folder, *results)
    write_summary(folder)
    shutil.rmtree(folder / "runs")
    assert read_frame(folder).J[:3].tolist() == pytest.approx([result.J for result in results], rel=1e-14)


def test_a_single_run_is_refused_a_comparison_that_has_only_begun(folder, results):
    with pytest.raises(decbench.InputError, match="holds the results of `decbench compare`"):
        results[0].save(folder, force=True)


@pytest.mark.parametrize("name", ["paper", "baselines"])
def test_the_committed_results_open_whole(name):
    stored = read_csv(ROOT / "results" / name / "summary.csv")
    frame = read_frame(ROOT / "results" / name)
    assert frame.algo.tolist() == [row["algo"] for row in stored]
    assert frame.J.tolist() == pytest.approx([float(row["J"] or "nan") for row in stored], nan_ok=True)
    assert frame.optimal.sum() >= sum(row.get("optimal") == "1" for row in stored)


def test_only_seeds_of_one_experiment_share_a_label():
    start = decbench.Policy.random(random_model(), 2, 9)
    variants = [{}, {"seed": 1, "record_every": 2}, {"iterations": 3}, {"init": start}, {}, {"rate": 0.25}]
    frame = frame_of_results(decbench.run(random_model(), algo=Tuned, **{"iterations": 2} | each) for each in variants)
    assert frame.experiment.tolist() == [0, 0, 1, 2, 3, 4]
    assert frame.algo.nunique() == 5
    assert "iterations=3" in frame.algo[2] and frame.algo[4] == frame.algo[0] + " (2)"


def claiming(algo, J, bound=None, scale=1.0, status="converged", error=None):
    description = {"problem": {"name": "p", "hash": "h", "reward_scale": scale}, "settings": {"algo": algo, "gamma": 1}}
    return LabelledRun(RunRecord(description, status, error, J, details={"upper_bound": bound}))


@pytest.mark.parametrize("scale", [1e-12, 1, 1e9])
@pytest.mark.parametrize("share", [5e-7, 5e-9, 1])
def test_a_value_that_another_run_beats_is_never_optimal(scale, share):
    best = share * scale
    frame = frame_of([claiming("solve", best, best * (1 + 1e-9), scale), claiming("idle", 0.0, None, scale)])
    assert (frame.optimal.tolist(), frame.proved.tolist()) == ([True, False], [True, False])


@pytest.mark.parametrize(("bound", "optimal"), [(1e-12, True), (5e-7, False), (math.nan, False)])
def test_an_optimum_of_zero_is_proved_only_by_a_bound_that_is_zero_but_for_rounding(bound, optimal):
    assert frame_of([claiming("solve", 0.0, bound)]).optimal[0] == optimal


def test_a_run_that_ran_out_of_memory_is_marked():
    endings = [("memory limit", None), ("failed", "MemoryError: no room"), ("failed", "KeyError"), ("converged", None)]
    frame = frame_of(claiming("a", 1.0, status=status, error=error) for status, error in endings)
    assert frame.out_of_memory.tolist() == [True, True, False, False]


def test_a_result_can_be_constructed_from_the_text_of_its_trace(results, tmp_path):
    given = results[0]
    fields = ("J", "policy", "status", "iterations", "time_s", "sweeps", "settings", "trace_csv")
    made = decbench.Result(*(getattr(given, name) for name in fields))
    assert made.trace.equals(given.trace)
    assert frame_of_results(made).J[0] == given.J
    given.save(tmp_path)
    assert Path(tmp_path, "trace.csv").read_text() == given.trace_csv

import json
import os
import shutil
import socket
from pathlib import Path

import numpy as np
import pytest

import decbench
from decbench.algorithms.settings import Settings
from decbench.experiments import folders
from decbench.formats import read_model
from decbench.policy.file import policy_text, read_policy
from decbench.policy.policy import Policy
from tests.conftest import ROOT
from tests.dense import exact_value, random_model
from tests.experiments.helpers import contents, read_csv, record, wait_for, write_config
from tests.experiments.solvers import Drift

pytestmark = pytest.mark.usefixtures("project")

RUN = ("run", "small.dpomdp", "--algo", "mine.py:Drift", "--iterations", 5)
FILES = ["policy.json", "run.json", "trace.csv"]


def test_a_run_writes_three_files_that_agree_with_what_it_prints(cli):
    printed = json.loads(cli(*RUN, "--nodes", "2,3", "--json").stdout)
    folder = Path(printed["path"])
    assert folder.parent == Path("results/runs")
    assert sorted(os.listdir(folder)) == FILES
    stored, trace = record(folder), read_csv(folder / "trace.csv")
    assert printed["J"] == stored["J"] == float(trace[-1]["J"])
    assert printed["J"] == pytest.approx(exact_value(random_model(), read_policy(folder / "policy.json"), 0.9))
    assert list(stored["settings"]) == list(Settings.model_fields)
    assert [stored["settings"][key] for key in ("gamma", "nodes", "tol")] == [0.9, [2, 3], 0]
    assert (stored["status"], stored["iterations"], stored["sweeps"], len(trace)) == ("iteration limit", 5, 5, 6)
    assert stored["problem"]["hash"] == read_model(Path("small.dpomdp")).digest


def test_a_bound_that_a_record_beats_is_printed_as_refuted(cli):
    done = cli("run", "tiger", "--algo", "mine.py:Boasting", "--horizon", 3, "--gamma", 1, "--json")
    facts = json.loads(done.stdout)
    assert facts["refuted_bound"] == pytest.approx(facts["J"])
    assert not facts.keys() & {"upper_bound", "gap"}
    assert "is false" in done.stderr


def test_details_are_printed_and_a_solvers_prints_stay_out_of_stdout(cli):
    command = ("run", "small.dpomdp", "--algo", "mine.py:Still", "--iterations", 1)
    printed = json.loads(cli(*command, "--json").stdout)
    assert (printed["upper_bound"], printed["gap"], printed["nothing"]) == (12.5, 0.25, None)
    *_, bound, gap, where = cli(*command).stdout.splitlines()
    assert (bound.split(), gap.split()) == (["upper_bound", "12.5"], ["gap", "0.25"])
    assert printed["path"] in where


@pytest.mark.parametrize(("solver", "code"), [("Still", 0), ("Broken", 1)])
def test_result_files_hold_no_absolute_path(cli, project, solver, code):
    home = project / "my work"
    home.mkdir()
    shutil.copy("mine.py", home)
    (home / "start.json").write_text(policy_text(Policy.random(random_model(), 3)))
    flags = ("--algo", home / f"mine.py:{solver}", "--init", home / "start.json", "--out", project / "out")
    assert cli("run", project / "small.dpomdp", "--iterations", 1, *flags).exit_code == code
    assert not any(piece in text for text in contents("out").values() for piece in (project.name.encode(), b"work"))
    assert record("out")["settings"]["nodes"] == [3, 3]
    assert ("no such file.txt" in (record("out")["error"] or "")) == (solver == "Broken")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--gamma", "1"), "gamma must be less than 1"),
        (("--gamma", "nan"), "gamma must be a finite"),
        (("--epsilon", "0"), "epsilon must be greater than 0"),
        (("--nodes", "0"), "nodes must be"),
        (("--nodes", "2,2,2"), "has 2 agent"),
        (("--nodes", "1000000"), "DECBENCH_MAX_MEMORY"),
        (("--algo", "mbme"), "Did you mean 'mbem'?"),
        (("--epsilom", "1"), "--epsilon"),
        (("--config", "typo.yaml"), "Did you mean 'epsilon'?"),
        (("--config", "absent.yaml"), "no config file absent.yaml"),
        (("--init", "other.json"), "another problem"),
        (("--init", "absent.json"), "absent.json"),
        (("--out", "mine.py"), "Cannot write to mine.py"),
        (("--out", "mine.py/inside"), "Cannot write to mine.py"),
        (("--out", "new/" + "x" * 300), "Cannot write to new"),
    ],
)
@pytest.mark.parametrize("command", ["run", "compare"])
def test_bad_input_exits_with_2_and_writes_nothing(cli, project, command, flags, message):
    write_config("epsilom: 1", "typo.yaml")
    Path("other.json").write_text(policy_text(Policy.random(random_model(actions=(4, 4)))))
    before = set(os.listdir())
    done = cli(command, "small.dpomdp", *flags)
    assert (done.exit_code, done.stdout) == (2, "")
    assert message in done.stderr
    assert set(os.listdir()) == before


def test_run_takes_a_configs_settings_but_not_several_runs(cli):
    write_config("problems: [{name: small.dpomdp, iterations: 2}]\nalgorithms: mine.py:Drift\nseeds: [1, 2]")
    refused = cli("run", "small.dpomdp", "--config", "config.yaml")
    assert refused.exit_code == 2
    assert "Choose one with --seed" in refused.stderr
    printed = json.loads(cli("run", "small.dpomdp", "--config", "config.yaml", "--seed", 7, "--json").stdout)
    assert (printed["algo"], printed["iterations"], printed["seed"]) == ("mine.py:Drift", 2, 7)


def test_without_out_only_a_repeatable_run_reuses_its_folder(cli):
    def folder(*flags):
        return json.loads(cli(*RUN, *flags, "--json").stdout)["path"]

    assert folder() == folder() != folder("--epsilon", 0.2)
    assert folder("--time-limit", 100) + "-2" == folder("--time-limit", 100)


def test_another_runs_results_are_overwritten_only_by_force(cli):
    assert cli(*RUN, "--out", "out").exit_code == cli(*RUN, "--out", "out").exit_code == 0
    before = contents("out")
    refused = cli(*RUN, "--out", "out", "--seed", 1)
    assert (refused.exit_code, contents("out")) == (2, before)
    assert "differ in seed" in refused.stderr
    assert cli(*RUN, "--out", "out", "--seed", 1, "--force").exit_code == 0
    assert (record("out")["settings"]["seed"], sorted(os.listdir("out"))) == (1, FILES)


def test_a_run_whose_code_cannot_be_hashed_still_takes_its_own_folder_and_no_other():
    with socket.socket() as unhashable:
        holding = type("Holding", (Drift,), {"connection": unhashable})
        first, again = (decbench.run("small.dpomdp", algo=holding, iterations=1, out="out") for _ in range(2))
        assert first.description["inputs"] != again.description["inputs"] == record("out")["inputs"]
        with pytest.raises(decbench.InputError, match="differ in iterations"):
            decbench.run("small.dpomdp", algo=holding, iterations=2, out="out")


def test_a_users_own_policy_file_is_not_overwritten(cli):
    Path("policy.json").write_text("mine")
    assert cli(*RUN, "--out", ".").exit_code == 2
    assert Path("policy.json").read_text() == "mine"


def test_ctrl_c_keeps_the_trace_so_far_but_never_in_place_of_the_finished_run(cli, monkeypatch):
    command = ("run", "small.dpomdp", "--algo", "mine.py:Interrupted", "--iterations", 9, "--out")
    assert cli(*command, "finished").exit_code == 0
    before = contents("finished")
    monkeypatch.setenv("INTERRUPT", "1")
    assert cli(*command, "finished").exit_code == cli(*command, "cut").exit_code == 130
    assert contents("finished") == before
    assert record("cut")["status"] == "interrupted"
    cut, whole = ([row["J"] for row in read_csv(f"{folder}/trace.csv")] for folder in ("cut", "finished"))
    assert 3 <= len(cut) < len(whole)
    assert cut == whole[: len(cut)]


def test_a_killed_search_leaves_its_best_policy_with_its_horizon_and_can_be_repeated():
    class Search(Drift):
        traits = decbench.Traits(anytime=True, horizon=True)

        def step(self):
            if not Path("killed").exists():
                wait_for(Path("out/policy.json").exists)
                shutil.copytree("out", "killed", ignore=shutil.ignore_patterns("*.partial"))
            return super().step()

    settings = {"algo": Search, "iterations": 2, "horizon": 3, "gamma": 1}
    result = decbench.run("small.dpomdp", **settings, out="out")
    assert not Path("killed/run.json").exists()
    assert decbench.evaluate("small.dpomdp", "killed") == pytest.approx(result.trace.J[0])
    decbench.run("small.dpomdp", **settings, out="killed")
    assert sorted(os.listdir("out")) == sorted(os.listdir("killed")) == FILES


def test_python_may_pass_a_model_and_a_class_and_writes_only_when_asked():
    before = os.listdir()
    result = decbench.run(random_model(), algo=Drift, iterations=2, nodes=[1, 3], gamma=None)
    assert (result.iterations, result.policy.nodes, os.listdir()) == (2, (1, 3), before)


def test_python_may_pass_a_start_policy_or_its_path_and_numpy_values():
    settings = {"algo": Drift, "iterations": np.int64(2), "gamma": np.float32(0.5), "nodes": np.array([1, 3])}
    first = decbench.run("small.dpomdp", **settings, out="first")
    for init in (first.policy, Path("first/policy.json")):
        second = decbench.run("small.dpomdp", **settings | {"init": init, "iterations": 0})
        assert (second.J, second.policy.nodes) == (pytest.approx(first.J), (1, 3))


@pytest.mark.parametrize(("error", "code"), [("KeyError", 1), ("decbench.InputError", 2)])
def test_a_solver_that_cannot_start_gets_a_message_and_leaves_no_folder(cli, error, code):
    Path("cold.py").write_text(
        f"import decbench, mine\nclass Cold(mine.Drift):\n def warm_up(s): raise {error}('no way')"
    )
    done = cli("run", "small.dpomdp", "--algo", "cold.py:Cold")
    assert (done.exit_code, "no way" in done.stderr, Path("results").exists()) == (code, True, False)


def test_a_stored_run_of_format_1_is_still_read():
    sample = ROOT / "tests" / "fixtures" / "run-format-1"
    stored = record(sample)
    result = decbench.run(stored["problem"]["name"], **stored["settings"], out="again")
    assert folders.finished_run(sample, result.description).J == pytest.approx(result.J)
    assert result.J == pytest.approx(float(read_csv(sample / "trace.csv")[-1]["J"]))
    assert result.J == pytest.approx(exact_value(result.problem, decbench.load_policy(sample), 0.9))
    for part in ("problem", "settings", "inputs", "versions", "machine", "files"):
        assert stored[part].keys() <= record("again")[part].keys()
    assert stored.keys() <= record("again").keys()

"""What a release made public or stored has to keep working. Add to these samples; never take away."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import decbench
from tests.conftest import ROOT
from tests.interface import accepts, describe

INTERFACES = sorted((ROOT / "tests/fixtures").glob("release-*/interface.json"))


@pytest.mark.parametrize("file", INTERFACES, ids=lambda file: file.parent.name)
def test_every_released_name_flag_and_call_is_still_accepted(file):
    released, today = json.loads(file.read_text()), describe()
    assert [name for name in released if name not in today] == []
    assert {name: today[name] for name, old in released.items() if not accepts(today[name], old)} == {}


@pytest.mark.parametrize(
    ("new", "accepted"),
    [
        ("a, b=1, d=0, *, e=0, c=2", True),
        ("a, b=1, c=2", True),
        ("a, d=0, b=1, *, c=2", False),
        ("a, *, b=1, c=2", False),
        ("a, b=3, *, c=2", False),
        ("a, b=1, *, c=2, d", False),
        ("a, b=1", False),
    ],
)
def test_which_changes_of_a_signature_count_as_compatible(new, accepted):
    assert accepts(new, "a, b=1, *, c=2") == accepted


def test_a_stored_comparison_opens_and_its_config_gives_the_same_values(cli, tmp_path):
    folder = shutil.copytree(ROOT / "tests/fixtures/comparison-format-1", tmp_path / "stored")
    stored = pd.read_csv(folder / "summary.csv")
    assert cli("plot", folder).exit_code == 0
    assert pd.read_csv(folder / "table.csv").J.tolist() == pytest.approx(stored.J.tolist())
    for run in stored.itertuples():
        assert decbench.evaluate("tiger", folder / run.path, gamma=0.8) == pytest.approx(run.J)
    again = decbench.compare(config=folder / "config.yaml", out=tmp_path / "again")
    assert again.J.tolist() == pytest.approx(stored.J.tolist())
    assert again.problem.tolist() == ["Dec-Tiger"] * 2


def test_a_comparison_keeps_the_default_folder_that_the_first_release_gave_it(cli):
    listed = json.loads(cli("compare", "tiger", "--algo", "em", "--seed", 1, "--dry-run", "--json").stdout)
    assert Path(listed["path"]) == Path("results/runs/paper-df0d44")


def test_a_stored_comparison_with_horizons_parameters_and_a_simulator_resumes(tmp_path):
    folder = shutil.copytree(ROOT / "tests/fixtures/comparison-0.2.0", tmp_path / "stored")
    stored = pd.read_csv(folder / "summary.csv")
    again = decbench.compare(config=folder / "config.yaml", out=folder)
    assert (again.algo.tolist(), again.path.tolist()) == (stored.algo.tolist(), stored.path.tolist())
    for column in ("time_s", "J", "horizon", "upper_bound", "J_error"):
        assert again[column].astype(float).tolist() == pytest.approx(stored[column].tolist(), nan_ok=True)
    assert decbench.evaluate("tiger", folder / stored.path[0]) == pytest.approx(5.1908125)


def test_a_solver_can_be_constructed_on_a_simulator_that_was_never_loaded():
    class Untouched(decbench.Simulator):
        actions, observations, discount, horizon = (2,), (2,), 0.5, "an attribute of the user's own"

        def reset(self, rng, episodes):
            raise AssertionError

        step = reset

    class Idle(decbench.Solver):
        def step(self):
            pass

    simulator = Untouched()
    solver = Idle(simulator, decbench.Policy.random(simulator), decbench.Settings())
    solver.step_many(0, 1)
    assert (solver.model, solver.gamma, solver.settings.horizon) == (simulator, 0.5, None)


def test_help_imports_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "decbench", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True, cwd=ROOT)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "click" in imported and not imported & {"numba", "pandas", "matplotlib", "scipy"}


def test_a_second_process_starts_from_the_cache(tmp_path):
    decbench.run("broadcast", iterations=1)
    command = [sys.executable, "-m", "decbench", "run", "broadcast", "--iterations", "1", "--out", tmp_path]
    assert "Compiling" not in subprocess.run(command, capture_output=True, text=True, check=True, cwd=ROOT).stderr

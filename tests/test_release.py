"""What each release wrote and accepted. Its folder of fixtures was made by that release, and is never made again.

A release's folder holds:

- `run/` and `solve/`, from the two commands in `test_the_same_command_takes_a_run_folder_for_its_own`;
- `config.yaml` with its `plugins.py`, and the `comparison/` that it gave, without the report;
- `script.py`, which uses what the release added, and its output `script.json`;
- samples of any other format that it added, which the script opens;
- from 0.2.0 on, `interface.json`, from `tests/interface.py`.
"""

import json
import os
import shutil
import subprocess
import sys

import pandas as pd
import pytest

import decbench
from tests.conftest import ROOT

RELEASES = sorted((ROOT / "tests/fixtures").glob("release-*"))
# These may draw other random numbers, or search in another order, from one release to the next.
RANDOMISED = ["solve", "fitted", "jesp", "dice", "mbdp", "iql"]


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "release")


def contents(folder):
    return {file.relative_to(folder): file.read_bytes() for file in folder.rglob("*") if file.is_file()}


@pytest.mark.parametrize("name", ["run", "solve"])
def test_a_run_folder_opens(cli, release, name):
    record = json.loads((release / name / "run.json").read_text())
    problem, gamma = record["problem"]["name"], record["settings"]["gamma"]
    assert decbench.evaluate(problem, release / name, gamma) == pytest.approx(record["J"], rel=1e-9)
    assert cli("show", release / name, "--out", "policy.dot").exit_code == 0
    if name == "solve":  # a report takes seconds
        assert cli("plot", release / name).exit_code == 0
        assert pd.read_csv(release / name / "table.csv").J.tolist() == pytest.approx([record["J"]])


def test_the_same_command_takes_a_run_folder_for_its_own(cli, release):
    before = pd.read_csv(release / "run/trace.csv")
    flags = ["--algo", "xbem", "--nodes", "2,3", "--iterations", 6, "--record-every", 2]
    assert cli("run", "recycling", *flags, "--out", release / "run").exit_code == 0
    after = pd.read_csv(release / "run/trace.csv")
    assert after.J.tolist() == pytest.approx(before.J.tolist(), rel=1e-8)
    flags = ["--attempts", 30, "--max-nodes", 20, "--seed", 2]
    assert cli("solve", "tiger", *flags, "--out", release / "solve").exit_code == 0


def test_a_comparison_resumes_and_is_reported_without_doing_or_losing_a_run(release):
    folder = release / "comparison"
    stored, runs = pd.read_csv(folder / "summary.csv"), contents(folder / "runs")
    summary = decbench.compare(config=release / "config.yaml", out=folder)
    assert contents(folder / "runs") == runs
    for column in ("problem", "algo", "path", "status"):
        assert summary[column].fillna("").tolist() == stored[column].fillna("").tolist()
    assert summary.J.tolist() == pytest.approx(stored.J.tolist(), rel=1e-12, nan_ok=True)
    assert set(stored.columns) <= set(pd.read_csv(folder / "summary.csv").columns)
    assert sorted(pd.read_csv(folder / "table.csv").J.dropna()) == pytest.approx(sorted(stored.J.dropna()))
    assert (folder / "report.html").exists()


def test_the_config_and_its_plugins_give_the_same_values(release, monkeypatch):
    monkeypatch.setattr("decbench.report.write_report", lambda folder, out: None)  # slow, and tested above
    stored = pd.read_csv(release / "comparison/summary.csv")
    again = decbench.compare(config=release / "config.yaml", out=release / "again")
    assert again.algo.tolist() == stored.algo.tolist() and again.J.isna().equals(stored.J.isna())
    fixed, solved = ~stored.algo.isin(RANDOMISED), stored.algo == "solve"
    assert again.J[fixed].tolist() == pytest.approx(stored.J[fixed].tolist(), rel=1e-8)
    assert (again.J[solved] >= stored.J[solved] - 1e-9).all()


def test_a_script_that_uses_the_public_names_prints_the_same(release, tmp_path):
    if "openspiel" in (text := (release / "script.py").read_text()):
        pytest.importorskip("pyspiel")
    if "parallel_env" in text:
        pytest.importorskip("pettingzoo")
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    command = [sys.executable, release / "script.py"]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    released = json.loads((release / "script.json").read_text())
    numbers = {key: pytest.approx(value, rel=1e-8) for key, value in released.items() if isinstance(value, float)}
    assert json.loads(done.stdout) == released | numbers

"""validate, info and convert, and the examples in their pages."""

import itertools
import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import decbench
from decbench.formats import read_model
from tests.conftest import ROOT
from tests.formats.samples import PLAIN, START, R, T, assert_tensors, edited, read


@pytest.fixture
def plant(cli):
    Path("plant.dpomdp").write_text(PLAIN)
    return "plant.dpomdp"


def test_validate_goes_through_every_file(cli, plant):
    Path("bad.dpomdp").write_text(edited(": 20", ": x", "R: pour", "R: poor"))
    assert cli("validate", plant, "tiger").exit_code == 0
    result = cli("validate", "bad.dpomdp", "absent.dpomdp", plant)
    assert result.exit_code == 2
    assert "plant.dpomdp: valid" in result.stdout and "1 of 3" in result.stdout
    assert all(part in result.stderr for part in ("line 27", "line 28", "absent.dpomdp"))


def test_info(cli, plant):
    facts = json.loads(cli("info", plant, "--gamma", "0.5", "--json").stdout)
    states = np.arange(3)
    plans = map(list, itertools.product(range(2), repeat=3))
    best = max(START @ np.linalg.solve(np.eye(3) - 0.5 * T[plan, states], R[states, plan]) for plan in plans)
    assert facts["mdp_bound"] == pytest.approx(best)
    expected = {"states": 3, "reachable_states": 3, "actions": [2, 1], "transitions": 9, "transition_density": 0.5}
    assert facts.items() >= (expected | {"reward_min": -1, "reward_max": 20, "discount": 0.9, "gamma": 0.5}).items()
    assert "-1 to 20" in cli("info", plant).stdout
    assert cli("info", plant, "--gamma", "1").exit_code == 2


def test_validate_notes_observations_that_can_never_occur(cli, plant):
    assert cli("validate", plant).stderr == ""
    # Only the wet state gives 'cold', and now nothing leads to it.
    Path(plant).write_text(PLAIN + "T: pour look : identity\n")
    result = cli("validate", plant)
    assert result.exit_code == 0 and result.stderr.count("Note") == 1
    assert "the observation 'cold' of agent 1 can never occur" in result.stderr


def test_a_simulator_is_described_but_not_converted(cli):
    problem = f"{ROOT / 'tests/interop/test_environments.py'}:Walk"
    assert "simulator, actions 2,2" in cli("validate", problem).stdout
    assert "2 each" in cli("info", problem).stdout
    facts = json.loads(cli("info", problem, "--json").stdout)
    assert (facts["simulator"], facts["states"], facts["observations"]) == (True, None, [2, 2])
    for refused in (cli("convert", problem, "walk.dpomdp"), cli("info", problem, "--gamma", "0.5")):
        assert refused.exit_code == 2 and "tensors" in refused.stderr


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs a named pipe")
@pytest.mark.parametrize("command", ["validate", "info", "convert"])
def test_ctrl_c_stops_a_reading_that_never_ends(tmp_path, command):
    pipe = tmp_path / "endless.dpomdp"
    os.mkfifo(pipe)
    arguments = [sys.executable, "-m", "decbench", command, pipe, *[tmp_path / "out.npz"] * (command == "convert")]
    # Opening the pipe waits until the command reads it.
    with subprocess.Popen(arguments, cwd=ROOT, stderr=subprocess.PIPE, text=True) as process, pipe.open("wb"):
        process.send_signal(signal.SIGINT)
        assert process.wait() == 130 and "Interrupted" in process.stderr.read()
    assert list(tmp_path.iterdir()) == [pipe]


def test_costs_are_mentioned(cli):
    Path("costs.dpomdp").write_text(edited("reward", "cost"))
    assert "negated costs" in cli("info", "costs.dpomdp").stderr


def test_convert_through_every_format(cli, plant):
    for source, target in itertools.pairwise([plant, "a.npz", "b.DPOMDP.gz", "c.dpomdp"]):
        assert cli("convert", source, target).exit_code == 0
    assert_tensors(read_model(Path("c.dpomdp")))


@pytest.mark.parametrize(
    ("out", "message"),
    [
        ("a.npy", "Did you mean '.npz'?"),
        ("a.pomdp", "has one agent, but plant has 2"),
        ("absent/a.npz", "no folder"),
        ("plant.dpomdp", "being read"),
        ("d.npz", "d.npz"),
    ],
)
def test_convert_refuses_a_bad_target(cli, plant, out, message):
    Path("d.npz").mkdir()
    result = cli("convert", plant, out)
    assert result.exit_code == 2 and message in result.stderr
    assert Path(plant).read_text() == PLAIN
    assert sorted(path.name for path in Path().iterdir()) == ["d.npz", plant]


def test_the_documented_ways_of_modelling():
    model = read(re.findall(r"```text\n(.*?)```", (ROOT / "docs" / "format.md").read_text(), re.DOTALL)[1])
    moves, seen = model.dense()
    assert model.notes == () and model.R.tolist() == [[1, 1], [1, -2], [1, 1], [1, -2], [0, 0]]
    assert moves[:, 4, 4].tolist() == [1, 1] and (moves[0, [0, 2]] == moves[1, [0, 2]]).all()
    assert seen[0, :, 1].tolist() == [0, 0.8, 0, 0, 0]


def documented_code(heading):
    section = (ROOT / "docs" / "own-problem.md").read_text().partition(heading)[2]
    return re.search(r"```python\n(.*?)```", section, re.DOTALL)[1]


def test_the_documented_rules_have_their_stated_optimum():
    exec(documented_code("## As rules"), scope := {})
    # A light halves the doors, and the seeker then fails at half of the other doors on average.
    for doors, optimum in ((4, 9.5), (6, 9)):
        result = decbench.solve(scope["Search"](doors), time_limit=600)
        assert (result.J, result.status) == (pytest.approx(optimum), "converged")


def test_the_documented_file_and_arrays_are_one_model():
    text = re.search(r"```text\n(.*?)```", (ROOT / "docs" / "format.md").read_text(), re.DOTALL)[1]
    exec(documented_code("## As arrays"), scope := {})
    model = scope["model"]
    assert_tensors(read(text), (*model.dense(), model.R, model.start))

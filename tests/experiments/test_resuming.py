"""Which stored runs are kept, and the check of their values."""

import hashlib
import importlib
import json
import sys
from dataclasses import replace
from pathlib import Path

import pytest

import decbench
from decbench.experiments import runner
from decbench.experiments.compare import compare
from decbench.experiments.run_record import identity
from tests.experiments.helpers import record

pytestmark = pytest.mark.usefixtures("project")

# In Dec-Tiger, two steps of listening (action 0) earn -4, and two of opening the left door (action 1) earn -30.
TIGER = {"horizon": 2, "gamma": 1, "iterations": 1}
ALWAYS = """
import functools, pathlib
import numpy as np
import decbench

@functools.cache
def action():
    {action}

class Always(decbench.Solver):
    traits = decbench.Traits(horizon=True, simulator=True)

    def step(self):
        sizes = zip(self.model.actions, self.model.observations)
        agents = [decbench.Controller.deterministic(0, [action()], [[0] * y], actions=a) for a, y in sizes]
        self.policy = decbench.Policy(agents)
"""
FROM_FILE = "return int(pathlib.Path(__file__).with_name('action.txt').read_text())"
SHIFT = """
import pathlib, threading
import numpy as np
import decbench

class Shift(decbench.Simulator):
    actions, observations, batch = (2,), (1,), 16

    def __init__(self):
        {setup}

    def reset(self, rng, episodes):
        return np.zeros(episodes)

    def step(self, rng, states, actions):
        {step}
        return states, np.zeros((len(states), 1), int), np.full(len(states), self.pay)
"""
READ_PAY = "self.pay = float(pathlib.Path('pay.txt').read_text())"


def write(name, text):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text(text)


def kept_and_values(problem="tiger", jobs=None, **values):
    done = compare([problem], TIGER | values, out="out", jobs=jobs)
    return done.kept, [row["J"] and round(row["J"], 6) for row in done.rows]


def test_a_run_is_done_again_if_a_file_that_it_read_has_changed_and_the_old_one_is_found_later(caplog):
    write("a/main.py", ALWAYS.format(action=FROM_FILE))
    found = []
    for action in "1101":
        write("a/action.txt", action)
        found.append(kept_and_values(algo="a/main.py:Always", seed=[0, 1]))
    assert found == [(0, [-30, -30]), (2, [-30, -30]), (0, [-4, -4]), (2, [-30, -30])]
    assert "because the data in action.txt have changed" in caplog.text


def test_equal_files_in_two_folders_are_two_algorithms():
    for folder, action in (("a", "0"), ("b", "1")):
        write(f"{folder}/main.py", ALWAYS.format(action=FROM_FILE))
        write(f"{folder}/action.txt", action)
    assert kept_and_values(algo=["a/main.py:Always", "b/main.py:Always"]) == (0, [-4, -30])
    assert kept_and_values(algo=["b/main.py:Always", "a/main.py:Always"]) == (2, [-30, -4])


@pytest.fixture
def own_import(project, monkeypatch):
    monkeypatch.syspath_prepend(project)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield importlib.import_module
    for name in ("own_solver", "own_helper"):
        sys.modules.pop(name, None)


def test_a_class_is_known_by_the_code_in_memory(own_import, caplog):
    write("own_solver.py", ALWAYS.format(action="import own_helper; return own_helper.ACTION"))
    write("own_helper.py", "ACTION = 1")
    module = own_import("own_solver")
    assert kept_and_values(algo=module.Always) == (0, [-30])
    write("own_helper.py", "ACTION = 0")
    assert kept_and_values(algo=module.Always) == (1, [-30])
    importlib.reload(own_import("own_helper"))
    assert kept_and_values(algo=importlib.reload(module).Always) == (0, [-4])
    assert "its code or its data are not those of the stored runs" in caplog.text


def test_a_class_in_doubt_is_run_again_with_the_reason(own_import, caplog):
    write("own_solver.py", ALWAYS.format(action="return eval('1')"))
    solver = own_import("own_solver").Always
    assert [kept_and_values(algo=solver), kept_and_values(algo=solver)] == [(0, [-30])] * 2
    assert "action() calls eval()" in caplog.text


def test_the_runs_of_a_class_that_a_release_stored_are_kept_and_continued(own_import):
    write("own_solver.py", ALWAYS.format(action="return 1"))
    solver = own_import("own_solver").Always
    (row,) = compare(["tiger"], TIGER | {"algo": solver}, out="out").rows
    # Those releases knew a class by the hash of its file.
    stored = record(Path("out", row["path"]))
    stored["inputs"]["solver"] = hashlib.sha256(Path("own_solver.py").read_bytes()).hexdigest()
    digest = hashlib.sha256(json.dumps(identity(stored), sort_keys=True).encode()).hexdigest()
    folder = Path("out", row["path"]).rename(f"out/runs/tiger-always-seed0-{digest[:10]}")
    write(folder / "run.json", json.dumps(stored))
    done = compare(["tiger"], TIGER | {"algo": solver, "seed": [0, 1]}, out="out")
    assert done.kept == 1
    assert {record(Path("out", row["path"]))["inputs"]["solver"] for row in done.rows} == {stored["inputs"]["solver"]}


@pytest.mark.parametrize(("setup", "step"), [(READ_PAY, "pass"), ("pass", READ_PAY)], ids=["when made", "when used"])
def test_a_simulator_with_other_data_is_another_problem(setup, step):
    write("shift.py", SHIFT.format(setup=setup, step=step))
    found = []
    for pay in "115":
        write("pay.txt", pay)
        found.append(kept_and_values("shift.py:Shift", algo="mine.py:Sampling"))
    assert found == [(0, [2]), (1, [2]), (0, [10])]


@pytest.mark.parametrize("jobs", [None, 1])
def test_every_run_gets_its_own_copy_of_one_instance(jobs):
    write("shift.py", SHIFT.format(setup="self.pay = np.random.default_rng().random()", step="self.pay += 1e-3"))
    write("a/main.py", ALWAYS.format(action="return 0"))
    _, values = kept_and_values("shift.py:Shift", jobs, algo="a/main.py:Always", epsilon=[0.1, 0.2, 0.3])
    assert values[0] and values == values[:1] * 3


def test_a_simulator_and_a_solver_each_import_their_own_helper_late_even_if_one_holds_a_lock(caplog):
    write("p/main.py", SHIFT.format(setup="self.lock = threading.Lock()", step="import utils; self.pay = utils.N"))
    write("s/main.py", ALWAYS.format(action="import utils; return [0][utils.N]"))
    write("p/utils.py", "N = 3")
    write("s/utils.py", "N = 0")
    assert kept_and_values("p/main.py:Shift", algo="s/main.py:Always", seed=0) == (0, [6])
    assert kept_and_values("p/main.py:Shift", 1, algo="s/main.py:Always", seed=[0, 1]) == (1, [6, 6])
    assert "made again for each run" in caplog.text


def test_other_names_for_the_same_tensors_are_run_again(caplog):
    model = decbench.load("tiger")
    renamed = replace(model, action_names=(("listen", "open-right", "open-left"),) * 2)
    kept = [kept_and_values(problem, algo="mine.py:Sampling")[0] for problem in (model, renamed, renamed)]
    assert kept == [0, 0, 1]
    assert "because the names" in caplog.text


def test_an_exception_in_a_solvers_check_is_bad_input():
    write("main.py", ALWAYS.format(action="pass") + "    @classmethod\n    def check(cls, *_): 1 / 0")
    with pytest.raises(decbench.InputError, match=r"failed to check its run: ZeroDivisionError.*main\.py, line"):
        kept_and_values(algo="main.py:Always")


@pytest.mark.parametrize("is_cut_short", [False, True])
def test_a_J_that_is_not_the_value_of_the_stored_policy_is_an_error(monkeypatch, is_cut_short):
    def boasting(*arguments, perform=runner.perform):
        found = perform(*arguments)
        return replace(found, J=found.J * (1, 1 + 1e-4)[found.settings["seed"]])

    def interrupted(*_):
        raise KeyboardInterrupt

    write("main.py", ALWAYS.format(action="return 0"))
    values = TIGER | {"algo": "main.py:Always", "seed": [0, 1]}
    monkeypatch.setattr(runner, "perform", boasting)
    if is_cut_short:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr("decbench.experiments.compare.check_values", interrupted)
            compare(["tiger"], values, out="out")
    right, wrong = compare(["tiger"], values, out="out").rows
    assert (right["J"], wrong["J"], wrong["status"]) == (pytest.approx(-4), None, "failed")
    assert "reported J = -4.0004, but its policy earns -4 " in wrong["error"]

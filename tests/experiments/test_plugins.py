import importlib
import pickle
import shutil
import sys
from pathlib import Path

import pytest

import decbench
from decbench.algorithms.built_in import BUILT_IN
from decbench.algorithms.registry import find_algorithm, find_solver
from decbench.algorithms.solver import Solver
from decbench.experiments.compare import compare
from decbench.util.errors import InputError
from tests.conftest import ROOT
from tests.dense import exact_value, random_model
from tests.experiments.helpers import planned

pytestmark = pytest.mark.usefixtures("project")

USES_HELPER = (
    "import decbench, helper\nclass Mine(decbench.Solver):\n    size = helper.SIZE\n    def step(self): pass\n"
)


@pytest.mark.parametrize("name", BUILT_IN)
def test_built_in_algorithms_use_the_public_interface(name):
    assert issubclass(find_solver(name.upper()), Solver)


@pytest.mark.parametrize(
    ("source", "name", "message"),
    [
        ("", "mine.py:Drfit", "no class 'Drfit', nor such a function. Did you mean 'Drift'"),
        ("", "mien.py:Drift", "Cannot read mien.py.*Did you mean 'mine.py'"),
        ("", "mine.py", "mine.py:MySolver"),
        ("x = 1\ndef broken(:", "bad.py:X", "bad.py, line 2"),
        ("x = 1\nimport not_installed", "bad.py:X", "bad.py, line 2: ModuleNotFoundError"),
        ("raise SystemExit(3)", "bad.py:X", "bad.py, line 1: SystemExit"),
        ("class X: pass", "bad.py:X", "not a subclass of decbench.Solver"),
        ("import decbench\nclass X(decbench.Solver): pass", "bad.py:X", "must define step"),
    ],
)
def test_a_bad_plugin_is_bad_input(source, name, message):
    Path("bad.py").write_text(source)
    with pytest.raises(InputError, match=message):
        find_solver(name)


def test_a_plugin_travels_with_the_files_it_imports_and_their_edits_count():
    Path("own").mkdir()
    Path("own/random.py").write_text(USES_HELPER)
    sent = []
    for size in (1, 2):
        Path("own/helper.py").write_text(f"SIZE = {size}")
        sent.append(pickle.dumps(find_algorithm("own/random.py:Mine")))
    shutil.rmtree("own")
    algorithms = [pickle.loads(data) for data in sent]
    assert [algorithm.load().size for algorithm in algorithms] == [1, 2]
    assert algorithms[0].digest != algorithms[1].digest


def test_an_entry_point_adds_a_name(project, monkeypatch):
    metadata = project / "theirs-1.0.dist-info"
    metadata.mkdir()
    (metadata / "METADATA").write_text("Name: theirs\nVersion: 1.0\n")
    (metadata / "entry_points.txt").write_text("[decbench.solvers]\nDrifting = tests.experiments.solvers:Drift\n")
    monkeypatch.syspath_prepend(project)
    by_name, by_file = (decbench.run("small.dpomdp", algo=a, iterations=3) for a in ("DRIFTING", "mine.py:Drift"))
    assert (by_name.J, by_name.settings.algo) == (by_file.J, "drifting")
    with pytest.raises(InputError, match="Did you mean 'drifting'"):
        find_solver("driftin")


@pytest.mark.parametrize("example", ["hill_climbing.py:HillClimbing", "short_horizon.py:ShortHorizon"])
def test_the_examples_improve_the_policy(example):
    result = decbench.run(random_model(), algo=f"{ROOT}/examples/{example}", iterations=40)
    assert result.status == "iteration limit"
    assert result.trace.J.iloc[-1] == pytest.approx(exact_value(random_model(), result.policy, 0.9))
    assert result.trace.J.iloc[-1] > result.trace.J.iloc[0] + 1


def test_naming_a_file_leaves_the_users_own_import_of_it_alone(project, monkeypatch):
    Path("helper.py").write_text("SIZE = 1")
    Path("theirs.py").write_text(USES_HELPER)
    monkeypatch.syspath_prepend(project)
    for name in ("theirs", "helper"):
        monkeypatch.delitem(sys.modules, name, raising=False)
    theirs, helper = map(importlib.import_module, ("theirs", "helper"))
    Path("helper.py").write_text("SIZE = 22")
    assert find_solver("theirs.py:Mine").size == 22
    assert (sys.modules["theirs"], sys.modules["helper"], sys.path[0]) == (theirs, helper, str(project))
    (row,) = compare(["small.dpomdp"], {"algo": theirs.Mine, "iterations": 1}, jobs=1).rows
    assert row["status"] == "iteration limit"
    del sys.modules["theirs"], sys.modules["helper"]


def test_no_path_object_goes_to_a_worker():
    for run in planned("problems: [small.dpomdp, mine.py:Coin]\nalgorithms: mine.py:Sampling"):
        assert type(Path()).__name__.encode() not in pickle.dumps(run.task)

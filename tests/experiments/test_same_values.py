"""However a comparison is carried out, its values are those of a plain call in a fresh interpreter.

The solvers, their parameters and the problems are drawn at random from the ways in which users write them. Set
DECBENCH_TEST_SEEDS to try more than one draw.
"""

import json
import os
import random
import subprocess
import sys
from pathlib import Path

import pytest

import decbench
from decbench.experiments.compare import compare
from tests.conftest import ROOT
from tests.experiments.helpers import wait_for

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="forks, and uses POSIX signals")

SEEDS = range(int(os.environ.get("DECBENCH_TEST_SEEDS", "1")))
SETTINGS = {"gamma": 0.9, "horizon": 3, "iterations": 2}

# Each gives a solver the number that its folder holds: lines for the top of its file, and for its step.
WAYS_TO_A_NUMBER = [
    ("import utils", "number = utils.NUMBER"),
    ("", "from utils import NUMBER as number"),
    ("import importlib", "number = importlib.import_module('utils').NUMBER"),
    ("", "import parts.inner; number = parts.inner.NUMBER"),
    ("", "number = int(Path(__file__).with_name('number.txt').read_text())"),
    ("os.chdir(Path(__file__).parent)", "number = int(Path('number.txt').read_text())"),
]
# Each leaves something behind that would change the next run.
WAYS_TO_KEEP_STATE = [
    ("GENERATOR = np.random.default_rng(5)", "state = int(GENERATOR.integers(1000))"),
    ("CALLS = []", "CALLS.append(1); state = len(CALLS)"),
    ("", "Mine.steps += 1; state = Mine.steps"),
]
SOLVER = """
import os, time, zlib
from pathlib import Path
import numpy as np
import decbench
{top}

class Mine(decbench.Solver):
    traits = decbench.Traits(horizon=True, simulator=True)
    steps = 0

    class Parameters(decbench.Parameters):
        value: {annotation} = {default!r}

    def step(self):
        {step}
        while self.settings.seed == 1 and os.path.exists(os.environ.get("GATE", "")):
            time.sleep(0.02)
        everything = repr((number, state, self.parameters.value, self.settings.seed))
        self.policy = decbench.Policy.random(self.model, 2, zlib.crc32(everything.encode()))
"""
PROBLEMS = """
from pathlib import Path
import numpy as np
import decbench
from utils import NUMBER

class Walk(decbench.Rules):
    agents = 2

    def __init__(self, length): self.length = length
    def start(self): return 0
    def actions(self, agent, state): return ["stay", "go"]
    def transition(self, state, actions): return (state + actions.count("go")) % self.length
    def observe(self, agent, actions, state): return state % 2
    def reward(self, state, actions, next_state): return NUMBER * next_state

class Wear(decbench.Simulator):
    actions, observations, batch = (2, 2), (2, 2), 16

    def __init__(self, length):
        self.pay = length + int(Path(__file__).with_name("number.txt").read_text())
        self.price = lambda: self.pay + NUMBER

    def reset(self, rng, episodes):
        return np.zeros(episodes)

    def step(self, rng, states, actions):
        return states + 1, rng.integers(2, size=actions.shape), self.price() * actions.sum(axis=1)
"""
# Forks an interpreter that has seen none of the user's code, for each run. It imports that code as a script would.
PLAIN_CALLS = """
import importlib, json, os, sys
import decbench

def imported(folder, name):
    sys.modules.pop("utils", None)
    sys.path.insert(0, os.path.abspath(folder))
    return importlib.import_module(name)

settings, runs = json.load(sys.stdin)
decbench.run("tiger", algo="dice", **settings)  # loads the kernels once
for problem, length, folder, value, seed in runs:
    if os.fork() == 0:
        made = getattr(imported("problems", "main"), problem)(length)
        del sys.modules["main"]
        solver = imported(folder, "main").Mine
        result = decbench.run(made, algo=solver, parameters={"value": value}, seed=seed, **settings)
        print(json.dumps(result.J), flush=True)
        os._exit(0)
    os.wait()
"""


def write_folder(name, number, main):
    files = {"main.py": main, "utils.py": f"NUMBER = {number}", "parts/inner.py": f"NUMBER = {number}"}
    files["number.txt"] = str(number)
    for file, text in files.items():
        Path(name, file).parent.mkdir(parents=True, exist_ok=True)
        Path(name, file).write_text(text)


def draw_study(draw):
    """Write a random study into the current folder. Return its runs, in the order of its summary."""
    parameters = [
        ("int", 0, draw.randrange(1, 100)),
        ("float | None", None, draw.random()),
        ("str", "", draw.choice(["010", "no", "1e3"])),
        ("dict[str, list[float]]", {}, {"rates": [draw.random(), 2.0]}),
    ]
    solvers = {}
    ways = zip(draw.sample(WAYS_TO_A_NUMBER, 2), draw.sample(WAYS_TO_KEEP_STATE, 2), strict=True)
    for folder, (number, state) in zip(("first", "second"), ways, strict=True):
        annotation, default, solvers[folder] = draw.choice(parameters)
        top = f"{number[0]}\n{state[0]}"
        source = SOLVER.format(top=top, step=f"{number[1]}; {state[1]}", annotation=annotation, default=default)
        write_folder(folder, draw.randrange(1000), source)
    write_folder("problems", draw.randrange(1, 10), PROBLEMS)
    problems = {name: draw.randrange(3, 6) for name in ("Walk", "Wear")}
    algorithms = [{"name": f"{name}/main.py:Mine", "label": name, "value": value} for name, value in solvers.items()]
    config = {
        "problems": [f"problems/main.py:{name}:length={length}" for name, length in problems.items()],
        "algorithms": algorithms,
        "seeds": [0, 1],
    }
    Path("study.yaml").write_text(json.dumps(config | SETTINGS))
    return [(*problem, *solver, seed) for problem in problems.items() for solver in solvers.items() for seed in (0, 1)]


@pytest.fixture(scope="module", params=SEEDS)
def drawn(request, tmp_path_factory):
    """The study's folder, its runs, and their values by plain calls."""
    folder = tmp_path_factory.mktemp("study")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        runs = draw_study(random.Random(request.param))
    command = [sys.executable, "-c", PLAIN_CALLS]
    options = {"cwd": folder, "env": os.environ | {"PYTHONPATH": str(ROOT)}, "capture_output": True, "text": True}
    done = subprocess.run(command, input=json.dumps([SETTINGS, runs]), **options)
    values = list(map(json.loads, done.stdout.split()))
    assert len(set(values)) == len(runs), done.stderr
    return folder, runs, values


@pytest.fixture
def expected(drawn, monkeypatch):
    folder, _, values = drawn
    monkeypatch.chdir(folder)
    return pytest.approx(values, rel=1e-12)


def values_of(comparison):
    assert [row["error"] for row in comparison.rows if row["error"]] == []
    return [row["J"] for row in comparison.rows]


def test_run(drawn, expected):
    found = []
    for problem, length, folder, value, seed in drawn[1]:
        own = {"algo": f"{folder}/main.py:Mine", "parameters": {"value": value}, "seed": seed}
        found.append(decbench.run(f"problems/main.py:{problem}:length={length}", **own, **SETTINGS).J)
    assert found == expected


def test_compare_in_one_process(expected):
    assert values_of(compare(config="study.yaml", out="alone")) == expected


def test_compare_with_jobs(expected):
    assert values_of(compare(config="study.yaml", out="jobs", jobs=2)) == expected


def test_compare_on_the_threads_of_a_dask_worker(expected, monkeypatch, tmp_path):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr("decbench.experiments.cluster._CONNECT_SECONDS", 120)
    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    workers = {"n_workers": 1, "threads_per_worker": 2, "processes": False, "local_directory": tmp_path}
    with distributed.LocalCluster(protocol="tcp://", **workers, **addresses) as cluster:
        assert values_of(compare(config="study.yaml", out="dask", scheduler=cluster.scheduler_address)) == expected


def test_compare_resumed_after_a_kill(expected):
    Path("gate").touch()
    environment = os.environ | {"PYTHONPATH": str(ROOT), "GATE": os.path.abspath("gate")}
    command = [sys.executable, "-m", "decbench", "compare", "--config", "study.yaml", "--out", "killed"]
    with subprocess.Popen(command, env=environment) as process:
        try:
            wait_for(lambda: any(Path("killed").glob("runs/*/run.json")) or process.poll() is not None)
        finally:
            process.kill()
    resumed = compare(config="study.yaml", out="killed")
    assert resumed.kept == 1
    assert values_of(resumed) == expected


def test_a_simulator_that_changes_after_it_was_loaded_is_run_again(tmp_path):
    class Paying(decbench.Simulator):
        actions, observations, discount, pay = (1,), (1,), 0.5, 1.0

        def reset(self, rng, episodes):
            return rng.random(episodes)

        def step(self, rng, states, actions):
            return states, 0 * actions, 0 * states + self.pay

    simulator = Paying()
    problem = decbench.load(simulator)
    for pay in (1.0, 5.0):
        simulator.pay = pay
        table = decbench.compare(problem, algo="fitted", iterations=0, seed=0, gamma=0.5, out=tmp_path)
        assert table.J.tolist() == pytest.approx([2 * pay])

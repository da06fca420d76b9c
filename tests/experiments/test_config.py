from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from decbench.experiments.config import find_config, read_config
from decbench.experiments.preparation import prepare
from decbench.formats import write_model
from decbench.policy.file import policy_text
from decbench.policy.policy import Policy
from decbench.util.errors import InputError
from decbench.util.files import shipped
from tests.dense import random_model
from tests.experiments.helpers import planned, write_config

pytestmark = pytest.mark.usefixtures("project")

PLAIN = "# café\nproblems:\n  - small.dpomdp\nalgorithms: [em, mbem]\nepsilon: 0.001\nseeds: [10]\nrecord_every: 2\n"
SMALL = "problems: small.dpomdp\n"


def described(runs):
    return [(run.problem, run.algo, run.task.settings) for run in runs]


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.encode("utf-8-sig"),
        PLAIN.encode("utf-16"),
        PLAIN.encode("cp1252"),
        ("# 実験の設定、その一\n" + PLAIN).encode("cp932", errors="replace"),
        PLAIN.replace("0.001", "0.001  # Ещё БЕЗ сетки").encode("cp866", errors="replace"),
        PLAIN.replace("\n", "\r\n").encode(),
        PLAIN.replace("0.001", "1e-3").encode(),
        PLAIN.replace("0.001", '"1E-3"').encode(),
        PLAIN.replace("[10]", "010").encode(),
        PLAIN.replace("seeds", "seed").replace("record_every", "Record-Every").encode(),
        PLAIN.replace("[em, mbem]", "[EM, {name: MBem}, em]").encode(),
        PLAIN.replace("  - small.dpomdp", "  small.dpomdp: {tol: ~}").encode(),
        PLAIN.replace("- small.dpomdp", "- {<<: &own {seed: 10}, path: small.dpomdp}").encode(),
        PLAIN.replace("0.001", "0.001\t# after a tab").encode(),
        PLAIN.replace(" ", "\N{NO-BREAK SPACE}").encode(),
        f"---\n{PLAIN}...\n".encode(),
    ],
)
def test_a_config_however_saved_gives_the_same_runs(content):
    Path("saved.yaml").write_bytes(content)
    runs = prepare((), {}, "saved.yaml", None)[1]
    assert described(runs) == described(planned(PLAIN))
    assert [(run.algo, run.task.settings.epsilon, run.task.settings.seed) for run in runs] == [
        ("em", 0.001, 10),
        ("mbem", 0.001, 10),
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SMALL + "epsilom: 0.1", "line 2: unknown key 'epsilom'. Did you mean 'epsilon'"),
        (SMALL + "gamma: 0.9\ngamma: 0.8", "line 3: the key 'gamma' is repeated"),
        (SMALL + "seed: 1\nseeds: [2]", "line 3: the key 'seeds' is repeated"),
        ("problems:\n\t- tiger", "line 2: .* tab"),
        (SMALL + "gamma: 0,9", "line 2: gamma .*decimal point"),
        (SMALL + "tol: [0,1]", "line 2: tol .*decimal comma"),
        ("problems: [{name: tiger, tol: 0,5}]", "line 1: a comma ends the value in 0,5"),
        ("problems: [{name: tiger, nodes: 2,3}]", "line 1: .*nodes in quotes"),
        ("problems: [firefighting:agents=3,houses=4]", "line 1: .*in quotes"),
        (SMALL + "gamma:\n- 0.9\n- 1", "line 4: gamma must be less than 1"),
        (SMALL + "gamma: .nan", "line 2: gamma"),
        (SMALL + "time_limit: 1:30", "line 2: time_limit"),
        (SMALL + "iterations: yes", "line 2: iterations"),
        (SMALL + "nodes: [[2, 3]]", 'line 2: .*"2,3"'),
        (SMALL + "seeds: 9-0", "line 2: .*runs backwards"),
        (SMALL + "seeds: 0-1000000000000", "MAX_RUNS"),
        (SMALL + "horizon: [2, 0]", "line 2: horizon must be greater"),
        (SMALL + "horizon: 2", "mbem cannot take a horizon"),
        (SMALL + "label: x", "line 2: unknown key 'label'"),
        ("problem_s: tiger", "line 1: unknown key 'problem_s'. Did you mean 'problems'"),
        (SMALL + "seeds: []", "line 2: .*empty list"),
        (SMALL + "seeds: 0,1,2", r"line 2: .*\[0,1,2\]"),
        (SMALL + "algorithms: em, bem", r"line 2: .*\[em, bem\]"),
        (SMALL + "algorithms: [mbme]", "line 2: Unknown algorithm 'mbme'. Did you mean 'mbem'"),
        (SMALL + "algorithms: [{name: em, label: a}, {name: bem, label: a}]", "label 'a' is used twice"),
        ("problems:\n- tiger\n- brodcast", "line 3: .*Did you mean 'broadcast'"),
        ("problems: [no]", "'no' is neither"),
        ("problems: [{gamma: 0.9}]", "line 1: an entry needs one `name`"),
        ("problems: [tiger", "not valid YAML"),
        ('problems: "a\\0"', "line 1: an escape"),
        ('problems: "C:\\Users"', "line 1: not valid YAML"),
        (SMALL + "---\n" + SMALL, "line 2: not valid YAML"),
        ("", "a config is a mapping"),
        ("gamma: 0.9", "has no `problems`"),
        ("problems: !!python/object/apply:os.mkdir [made]", "line 1: a config cannot use the tag"),
        ("problems: &a [*a]", "refers to itself"),
        ("problems: " + "[" * 50_000, "nested too deeply"),
        ("a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(12)), "CONFIG_VALUES"),
        (SMALL + "#" * 300_000, "DECBENCH_MAX_CONFIG_SIZE"),
        (SMALL + "".join(f"{key}: {list(range(1, 100))}\n" for key in ("seeds", "nodes", "epsilon")), "MAX_RUNS"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_bad_config_is_refused_with_its_line(text, message):
    with pytest.raises(InputError, match=message):
        planned(text)


@given(st.lists(st.tuples(st.integers(0, 400), st.sampled_from([*"[]{}:,-&*!|>'\"\t\n#?%\\ 0", "<<: ", "&a ", "*a "]))))
def test_a_damaged_config_is_read_or_refused(edits):
    text = (shipped("configs") / "sweep.yaml").read_text().partition("\n")[2]
    for position, piece in edits:
        text = text[: position % len(text)] + piece + text[position % len(text) + 1 :]
    with suppress(InputError):
        assert read_config(Path(write_config(text))).path.name == "config.yaml"


def test_a_flag_beats_the_algorithm_which_beats_the_problem_which_beats_the_config():
    (run,) = planned(
        "problems: [{name: small.dpomdp, seed: 2, nodes: 2, epsilon: 2}]\n"
        "algorithms: [{name: em, seed: 3, nodes: 3, time_limit: null}]\n"
        "seed: 1\nnodes: 1\nepsilon: 1\ntol: 1\ntime_limit: 1\n",
        seed="4",
    )
    settings = run.task.settings
    assert (settings.seed, settings.nodes, settings.epsilon, settings.tol) == (4, (3, 3), 2, 1)
    assert (settings.time_limit, settings.gamma) == (None, 0.9)


def test_lists_span_a_grid():
    runs = planned(SMALL + 'gamma: [0.5, 0.9]\nnodes: [1, "2,3", "1,1"]\nseeds: [0, 1, 0]\niterations: [5, 7]')
    found = [(run.algo, run.task.settings.gamma, run.task.settings.nodes, run.task.settings.seed) for run in runs]
    assert sorted(found) == [
        (f"mbem (iterations={count})", gamma, nodes, seed)
        for count in (5, 7)
        for gamma in (0.5, 0.9)
        for nodes in ((1, 1), (2, 3))
        for seed in (0, 1)
    ]


def test_seeds_take_ranges():
    assert [run.task.settings.seed for run in planned(SMALL + "seeds: [0-2, 7, 9 - 10]")] == [0, 1, 2, 7, 9, 10]
    assert [run.task.settings.seed for run in planned(SMALL + "seeds: 0-9", seed=["3-4", "4"])] == [3, 4]


def test_every_entry_gets_its_own_label():
    for folder in "ab":
        Path(folder).mkdir()
        write_model(random_model(ord(folder)), Path(folder, "same.dpomdp"))
    runs = planned(
        "problems: [a/same.dpomdp, b/same.dpomdp, {name: a/same.dpomdp, label: Mine, algorithms: bem}]\n"
        "algorithms: [em, {name: em, epsilon: 0.5}, {name: mbem, label: Fast}]"
    )
    assert [(run.problem, run.algo) for run in runs] == [
        *((problem, algo) for problem in ("same", "same #2") for algo in ("em", "em (epsilon=0.5)", "Fast")),
        ("Mine", "bem"),
    ]


def test_a_named_problem_or_algorithm_keeps_the_settings_of_its_entry():
    config = "problems: [{name: broadcast, seed: 5}, missing.dpomdp]\nalgorithms: [{name: em, tol: 0.5}, bem]"
    runs = planned(config, ["Broad_cast", "small.dpomdp"], algo=["EM"])
    assert [(run.problem, run.task.settings.seed, run.task.settings.tol) for run in runs] == [
        ("broadcast", 5, 0.5),
        ("small", 0, 0.5),
    ]


def test_paths_are_relative_to_the_config():
    Path("start.json").write_text(policy_text(Policy.random(random_model(), (3, 1))))
    config = "problems: ../small.dpomdp\nalgorithms: ../mine.py:Drift\ninit: ../start.json\nout: here"
    folder, (run,), _ = prepare((), {}, write_config(config, "configs/deep.yaml"), None)
    settings = run.task.settings
    assert (folder, settings.algo, settings.init) == (Path("configs/here"), "mine.py:Drift", "start.json")
    assert settings.nodes == (3, 1)


def test_shipped_configs_are_found_from_any_folder_unless_a_file_has_the_name():
    for name in ("quick", "quick.yaml", "configs/quick.yaml"):
        assert find_config(name) == shipped("configs") / "quick.yaml"
    assert find_config(write_config(SMALL, "quick.yaml")) == Path("quick.yaml")
    with pytest.raises(InputError, match="Did you mean 'paper'"):
        find_config("papre")


@pytest.mark.parametrize(("name", "count"), [("quick", 12), ("suite", 36), ("sweep", 40), ("xbem", 20)])
def test_shipped_configs_plan(name, count):
    assert len(prepare((), {}, name, None)[1]) == count


def test_the_default_config_is_the_papers_experiment():
    runs = prepare((), {}, None, None)[1]
    problems = ("broadcast", "recycling", "wireless", "boxpushing")
    assert [(run.problem, run.algo) for run in runs] == [(p, a) for p in problems for a in ("em", "bem", "mbem")]
    assert len({(run.problem, run.task.settings.iterations) for run in runs}) == 4
    for settings in (run.task.settings for run in runs):
        assert (settings.gamma, settings.epsilon, settings.nodes, settings.tol) == (0.99, 0.1, (2, 2), 0)
        assert settings.iterations >= 600

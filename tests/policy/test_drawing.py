import json
import re
import shutil
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import decbench
from decbench import Controller, Policy
from decbench.policy.drawing.dot import dot_text
from decbench.policy.drawing.unrolling import unrolled
from tests.report.folders import HOSTILE

needs_graphviz = pytest.mark.skipif(not shutil.which("dot"), reason="Graphviz is not on the PATH")

AGENT = {"initial": 1, "action": [[0.25, 0.749, 0.001], 0], "transition": [[1, 1], [[0.4, 0.6], 1]]}
NAMES = {"name": "left", "action_names": ["wait", "push", "rare"], "observation_names": ["dark", "light"]}
LISTEN_TWICE = {"initial": 0, "action": [0, 0, 0, 2, 1], "transition": [[1, 2], [3, 0], [0, 4], [0, 0], [0, 0]]}


@pytest.fixture
def write(tmp_path):
    return lambda *agents: (tmp_path / "policy.json").write_text(json.dumps({"format": 1, "agents": agents}))


def ring(nodes):
    """Starts in the last node and counts down."""
    return {"initial": nodes - 1, "action": [0] * nodes, "transition": [[(z - 1) % nodes] for z in range(nodes)]}


def words(svg):
    return [text.text for text in ElementTree.parse(svg).iterfind(".//{*}text")]


def test_the_table_and_the_graph_say_what_the_policy_does(cli, write, tmp_path):
    write(AGENT | NAMES)
    lines = cli("show", "policy.json").stdout.splitlines()
    assert lines[0] == "Agent left: 2 nodes, starting in 1"
    assert [re.split(r"\s{2,}", line.strip()) for line in lines[3:7]] == [
        ["0", "push (0.75)", "(any)", "-> 1"],
        ["wait (0.25)"],
        ["1", "wait", "dark", "-> 1 (0.60), 0 (0.40)"],
        ["light", "-> 1"],
    ]
    assert re.findall(r'a0_(\w+) -> a0_(\w+) \[label="(.*?)"', (tmp_path / "policy.dot").read_text()) == [
        ("start", "1", ""),
        ("0", "1", "(any)"),
        ("1", "0", "dark (0.40)"),
        ("1", "1", r"dark (0.60)\nlight"),
    ]
    assert "rare (0.001)" in cli("show", ".", "--all", "--out", "all.dot").stdout


def test_names_come_from_the_problem_or_else_are_numbers(cli, write):
    write(AGENT, AGENT)
    assert "open-left (0.75)" in cli("show", "policy.json", "--problem", "tiger").stdout
    result = cli("show", "policy.json")
    assert "1 (0.75)" in result.stdout and "--problem" in result.stderr


@needs_graphviz
def test_names_stay_text_in_the_picture(cli, write, tmp_path):
    actions = [HOSTILE[0], HOSTILE[1], "&lt;\\"]
    write(AGENT | {"name": '"]; x -> y', "action_names": actions, "observation_names": ["\x1b[2J", HOSTILE[3]]})
    result = cli("show", "policy.json", "--all", "--out", "graphs")
    assert "\x1b" not in result.stdout and HOSTILE[1] in result.stdout
    expected = {'Agent "]; x -> y: 2 nodes', HOSTILE[0], f"{HOSTILE[1]} (0.749)", "&lt;\\ (0.001)", HOSTILE[3]}
    assert expected <= set(words(tmp_path / "graphs/policy.svg"))


@needs_graphviz
def test_a_large_controller_is_cut_near_its_start_but_whole_in_the_dot_file(cli, write, tmp_path):
    write(ring(400))
    stdout = cli("show", "policy.json").stdout
    assert re.findall(r"^ *(\d+) ", stdout, re.MULTILINE) == [str(node) for node in range(370, 400)]
    assert "--all" in stdout
    drawn = words(tmp_path / "policy.svg")
    assert sum(word.startswith("node") for word in drawn) == 30 and "to node 369" in drawn
    assert (tmp_path / "policy.dot").read_text().count("->") == 401


def test_fifty_thousand_nodes_are_shown_in_part(cli, write, tmp_path):
    write(ring(50_000))
    stdout = cli("show", "policy.json", "--out", "graph.dot").stdout
    assert "50,000 nodes" in stdout and len(stdout.splitlines()) < 40
    assert "of which the 2,000 nearest" in (tmp_path / "graph.dot").read_text()


def test_steps_with_too_many_nodes_give_way_to_the_controller(cli, write):
    write(ring(1000) | {"initial": [0.001] * 1000})
    result = cli("show", "policy.json", "--horizon", "3", "--out", "graph.dot")
    assert "1,000 nodes" in result.stdout and "too many nodes" in result.stderr


def test_of_many_agents_the_first_are_shown(cli, write):
    write(*(ring(1) | {"action": [[k / 1000, 1 - k / 1000]]} for k in range(1000)))
    result = cli("show", "policy.json", "--out", "graph.dot")
    assert result.stdout.count("Agent") == 6 and "6 of 1,000 agents" in result.stderr


@needs_graphviz
def test_a_runs_folder_is_shown_step_by_step(cli, write, tmp_path):
    write(LISTEN_TWICE, LISTEN_TWICE)
    (tmp_path / "run.json").write_text(json.dumps({"settings": {"horizon": 4, "gamma": 1.0}}))
    result = cli("show", ".", "--problem", "tiger")
    assert "Using horizon 4" in result.stderr
    table = result.stdout.split("\n\n")[0]
    assert re.findall(r"[\d.]+%", table)[:3] == ["100.0%", "50.0%", "50.0%"]
    assert [line.split() for line in re.sub(r"[\d.]+%", "", table).splitlines()[3:]] == [
        line.split()
        for line in [
            *("0 0 listen hear-left -> 1", "hear-right -> 2"),
            *("1 1 listen hear-left -> 3", "hear-right -> 0", "2 listen hear-left -> 0", "hear-right -> 4"),
            *("2 0 listen (any) -> 0", "3 open-right (any) -> 0", "4 open-left (any) -> 0"),
            "3 0 listen",
        ]
    ]
    assert [word for word in words(tmp_path / "policy.svg") if word.startswith("t =")] == [
        f"t = {t}" for t in range(4)
    ] * 2
    assert "the first 15 of 1,000 steps" in cli("show", ".", "--horizon", "1000", "--out", "long.dot").stdout
    assert "5 nodes" in cli("show", "policy.json", "--out", "plain.dot").stdout


@given(st.integers(0, 999), st.integers(1, 6), st.sampled_from([0, 0.3, 1]))
def test_an_unrolled_controller_acts_as_the_controller_does(seed, horizon, density):
    rng = np.random.default_rng(seed)

    def rows(*shape):
        weights = rng.random(shape)
        weights[(weights < weights.max(axis=-1, keepdims=True)) & (rng.random(shape) >= density)] = 0
        return weights / weights.sum(axis=-1, keepdims=True)

    controller = Controller(rows(4), rows(4, 2), rows(4, 3, 4))
    tree = unrolled(controller, None, False, horizon, complete=True, visits=None)
    tree_edges = tree.edges.toarray().reshape(len(tree.number), 3, -1)
    nodes = controller.initial
    tree_nodes = np.zeros(len(tree.number))
    tree_nodes[tree.step == 0] = tree.entry.toarray()[0]
    # Both give the same probability to any sequence of actions, given the observations.
    for action, observation in rng.integers((2, 3), size=(horizon, 2)):
        nodes = nodes * controller.action[:, action]
        tree_nodes = tree_nodes * controller.action[tree.number, action]
        assert tree_nodes.sum() == pytest.approx(nodes.sum(), abs=1e-9)
        nodes = nodes @ controller.transition[:, observation]
        tree_nodes = tree_nodes @ tree_edges[:, observation]


def test_a_dense_controller_shows_what_is_left_out_and_few_arrows():
    drawing = Policy([Controller(np.full(100, 0.01), np.ones((100, 1)), np.full((100, 1, 100), 0.01))]).draw()
    assert str(drawing).splitlines()[2].endswith("5 (0.01), others (0.94)")
    assert dot_text(drawing.graphs, legible=True).count("->") <= 86


def test_a_policy_is_drawn_with_the_problems_names(tmp_path):
    policy = Policy.from_function("tiger", lambda agent, heard: sum(heard), horizon=2)
    drawing = policy.draw("tiger", horizon=2)
    assert str(drawing).splitlines()[:3] == [
        "Agent 0: 2 steps, starting in 0",
        "step   node   action      observation   next node",
        "0      0      listen      hear-left     -> 1",
    ]
    assert "hear-right" in drawing.save(tmp_path / "policy.dot")[0].read_text()
    with pytest.raises(decbench.InputError, match="another problem"):
        policy.draw("wireless")


@pytest.mark.parametrize("name", ["policy.dot", "policy.svg"])
def test_a_users_own_file_is_replaced_only_if_it_is_named(cli, write, tmp_path, name):
    write(AGENT)
    (tmp_path / name).write_text("digraph policy { mine }")
    result = cli("show", "policy.json")
    assert result.exit_code == 0 and name in result.stderr
    assert (tmp_path / name).read_text() == "digraph policy { mine }"
    assert cli("show", "policy.json", "--out", name).exit_code == 0
    if shutil.which("dot"):
        assert "Wrote policy.dot and policy.svg" in cli("show", "policy.json").stdout


@needs_graphviz
def test_a_png_comes_with_its_dot_file(cli, write, tmp_path):
    write(AGENT)
    assert "Wrote graph.dot and graph.png" in cli("show", "policy.json", "--out", "graph.png").stdout
    assert (tmp_path / "graph.png").read_bytes().startswith(b"\x89PNG")


def test_without_graphviz_there_is_the_dot_file_and_a_note(cli, write, tmp_path, monkeypatch):
    write(AGENT)
    monkeypatch.setenv("PATH", "")
    result = cli("show", "policy.json")
    assert result.exit_code == 0 and "Graphviz" in result.stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["policy.dot", "policy.json"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--out", "policy.json"], "must be a folder or end in .dot"),
        (["--out", "policy.json/graph.svg"], "Cannot write"),
        (["--problem", "broadcast"], "another problem"),
    ],
)
def test_bad_arguments_are_refused(cli, write, arguments, message):
    write(AGENT, AGENT)
    result = cli("show", "policy.json", *arguments)
    assert result.exit_code == 2 and message in result.stderr

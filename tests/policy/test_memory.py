"""Policies that are written as a function of a memory, and policies as flat tables."""

import csv
import re
from collections import defaultdict

import pytest

import decbench
from decbench import Policy
from tests.conftest import ROOT
from tests.factored.test_episodes import as_rules, step


def count_roars(lead, heard):
    """Open a door once one side leads by two roars. What is heard just after that says nothing."""
    if lead is None:
        return "listen", 0
    lead += {"hear-left": 1, "hear-right": -1, None: 0}[heard]
    if abs(lead) < 2:
        return "listen", lead
    return "open-right" if lead > 0 else "open-left", None


def test_a_function_of_the_memory_equals_the_function_of_the_history():
    def by_history(agent, history):
        action, lead = count_roars(0, None)
        for heard in history:
            action, lead = count_roars(lead, ["hear-left", "hear-right"][heard])
        return action

    looping = Policy.from_memory("tiger", count_roars, start=0)
    tree = Policy.from_function("tiger", by_history, horizon=7)
    assert looping.nodes == (5, 5)
    assert decbench.evaluate("tiger", looping, horizon=7) == pytest.approx(decbench.evaluate("tiger", tree, horizon=7))


def test_the_action_or_the_whole_result_may_be_random():
    mixed = Policy.from_memory("tiger", lambda memory, heard: ({"listen": 0.5, "open-left": 0.5}, None))
    whole = Policy.from_memory("tiger", lambda memory, heard: {("listen", None): 0.5, ("open-left", None): 0.5})
    assert (mixed.nodes, whole.nodes) == ((1, 1), (2, 2))
    one_step = (-2 - 15 - 2 * 46) / 4
    assert [decbench.evaluate("tiger", own, 1, horizon=1) for own in (mixed, whole)] == pytest.approx([one_step] * 2)


def test_the_function_may_ask_for_the_agent():
    policy = Policy.from_memory("tiger", lambda memory, heard, agent: (["listen", "open-left"][agent], None))
    assert [policy.action_after(agent, []) for agent in (0, 1)] == ["listen", "open-left"]


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda memory, heard: "listen", "must return an action and the next memory"),
        (lambda memory, heard: ("wait", 0), r"step\(memory=0, heard=None\) returned .*'listen', 'open-left'"),
        (lambda memory, heard: ("listen", []), "hashable"),
        (lambda memory, heard: ("listen", memory + 1), "The memory keeps growing"),
        (lambda memory, heard: ("listen", len(heard)), "raised TypeError"),
        (lambda memory: ("listen", 0), "must take the memory and the observation"),
    ],
)
def test_a_wrong_function_is_refused(monkeypatch, function, words):
    monkeypatch.setenv("DECBENCH_MAX_MEMORY_NODES", "50")
    with pytest.raises(decbench.InputError, match=words):
        Policy.from_memory("tiger", function, start=0)


def chances_by_table(path, agent, observations):
    """The probability of each action after these observations, of which the first comes before any action."""
    with open(path, newline="", encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if row["agent"] == agent]
    nodes = {"start": 1.0}
    for seen in observations:
        following, actions = defaultdict(float), defaultdict(float)
        for row in rows:
            if row["observation"] == seen and nodes.get(row["node"]):
                following[row["next_node"]] += nodes[row["node"]] * float(row["probability"])
                actions[row["action"]] += nodes[row["node"]] * float(row["probability"])
        nodes = following
    return actions


def test_the_table_holds_a_random_policy_in_the_problems_names(tmp_path):
    policy = Policy.random("tiger", 3)
    decbench.save_policy(policy, tmp_path / "policy.csv", "tiger")
    own = policy.agents[1]
    expected = own.initial @ own.transition[:, 1] @ own.transition[:, 0] @ own.action
    found = chances_by_table(tmp_path / "policy.csv", "1", ["", "hear-right", "hear-left"])
    assert [found[name] for name in ("listen", "open-left", "open-right")] == pytest.approx(expected)


def test_the_table_begins_with_a_first_observation(tmp_path):
    decbench.save_policy(Policy.from_memory(as_rules(True, False, False), step, start=0), tmp_path / "policy.csv")
    assert chances_by_table(tmp_path / "policy.csv", "1", ["much"]) == {"keep": 1}
    assert chances_by_table(tmp_path / "policy.csv", "1", ["much", "much"]) == {"take": 0.6, "keep": 0.4}


def test_the_lines_in_the_manual_execute_the_table(cli):
    decbench.save_policy(Policy.from_memory("tiger", count_roars, start=0), "policy.csv")
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/policies.md").read_text(encoding="utf-8"), re.DOTALL)
    (code,) = (block for block in blocks if "csv.DictReader" in block)
    names = {}
    exec(code, names)
    node, actions = "start", []
    for heard in ("", "hear-left", "hear-left", "hear-left"):
        node, action = names["act"]("0", node, heard)
        actions.append(action)
    assert "decbench" not in code and actions == ["listen", "listen", "open-right", "listen"]


def test_a_drawing_has_the_discounted_shares_of_the_visits():
    cycle = Policy.from_memory("tiger", lambda time, heard: ("open-left" if time else "listen", 1 - time), start=0)
    assert re.findall(r"[\d.]+%", str(decbench.draw(cycle, gamma=0.25))) == ["80.0%", "20.0%"] * 2


def test_show_points_to_simplify_only_for_a_large_graph(cli):
    for nodes in (2, 60):
        decbench.save_policy(Policy.random("tiger", nodes), "policy.json", "tiger")
        shown = cli("show", "policy.json", "--out", "policy.dot")
        assert ("decbench simplify" in shown.stdout + shown.stderr) == (nodes == 60)

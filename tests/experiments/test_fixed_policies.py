"""Heuristics as columns of a comparison."""

import pandas as pd
import pytest

import decbench

HEURISTICS = """
import decbench

def turns(problem):
    step = lambda wait, seen: ("wait" if wait else "send", (wait - 1) % problem.agents)
    return decbench.Policy.from_memory(problem, step, start=lambda agent: agent)

def chance(problem, p=0.5):
    return decbench.Policy.from_memory(problem, lambda memory, seen: ({"send": p, "wait": 1 - p}, None))

def nothing(problem):
    return "wait"
"""
PROBLEM = "channel:agents=2"


@pytest.fixture(autouse=True)
def files(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("decbench.report.figures.render_figures", lambda _: {"success_vs_time.png": b""})
    (tmp_path / "rules.py").write_text(HEURISTICS)
    decbench.save_policy(decbench.Policy.random(PROBLEM, 3), "stored.json")


def compare(cli, *algos, problem=PROBLEM):
    flags = [flag for algo in algos for flag in ("--algo", algo)]
    return cli("compare", problem, *flags, "--gamma", 0.9, "--seed", 0, "--metric", "throughput", "--out", "out")


def test_files_and_functions_are_columns_with_their_exact_values(cli, tmp_path):
    done = compare(cli, "stored.json", "rules.py:turns", "rules.py:chance:p=0.2")
    assert done.exit_code == 0, done.stderr
    names = {}
    exec(HEURISTICS, names)
    problem = decbench.load(PROBLEM)
    policies = ["stored.json", names["turns"](problem), names["chance"](problem, 0.2)]
    summary = pd.read_csv("out/summary.csv")
    assert summary.J.tolist() == pytest.approx([decbench.evaluate(problem, own, 0.9) for own in policies])
    sent = [decbench.evaluate(problem, own, 0.9, metric="throughput") for own in policies]
    assert summary["metric:throughput"].tolist() == pytest.approx(sent)
    assert summary.policy_nodes.tolist() == [3, 2, 1]
    header = (tmp_path / "out/table.md").read_text(encoding="utf-8").splitlines()[0]
    assert [cell.strip() for cell in header.split("|")][-4:-1] == ["stored", "turns", "chance (p=0.2)"]


def test_without_em_nothing_speaks_of_it_and_there_is_one_table(cli, tmp_path):
    done = compare(cli, "stored.json", "rules.py:turns")
    assert sum(line.startswith("───") for line in done.stdout.splitlines()) == 1
    texts = [(tmp_path / "out" / name).read_text(encoding="utf-8") for name in ("report.html", "details.md")]
    for text in (done.stdout, done.stderr, *texts):
        assert not [word for word in (" EM", "ε", "epsilon", "sweeps") if word in text]


def test_a_changed_file_is_run_again(cli):
    compare(cli, "stored.json")
    other = decbench.Policy.random(PROBLEM, 2, seed=5)
    decbench.save_policy(other, "stored.json")
    compare(cli, "stored.json")
    assert pd.read_csv("out/summary.csv").J.tolist() == pytest.approx([decbench.evaluate(PROBLEM, other, 0.9)])


@pytest.mark.parametrize(
    ("algo", "words"),
    [
        ("stored.json", "it has 2 agent(s)"),
        ("missing.json", "There is no policy file"),
        ("rules.py:nothing", "must return a decbench.Policy"),
        ("rules.py:turn", "turns"),
    ],
)
def test_what_gives_no_fitting_policy_is_refused(cli, algo, words):
    done = compare(cli, algo, problem="channel:agents=3")
    assert done.exit_code != 0 and words in " ".join(done.stderr.split())


def test_a_policy_or_a_function_can_be_given_in_python():
    policy = decbench.Policy.random("tiger")
    expected = decbench.evaluate("tiger", policy, 0.8)
    for algo in (policy, lambda problem, gamma: policy if gamma == 0.8 else None):
        assert decbench.run("tiger", algo=algo, gamma=0.8).J == pytest.approx(expected)

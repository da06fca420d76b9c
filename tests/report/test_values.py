"""The table that a paper prints, the gaps to the best known, and false bounds."""

import math

import pytest

from decbench.experiments import records
from decbench.report import write_report
from decbench.report.details import detail_table
from decbench.report.values import value_table, wide_table
from decbench.util.latex_table import as_latex
from decbench.util.table import as_markdown
from tests.dense import random_model
from tests.report.folders import Fake, write_folder
from tests.report.views import csv_rows, shown, study_of, summary_rows

MODEL = random_model()


def ended(algo, J, bound=None, **more):
    """A run of tiger at horizon 3, unless it is told otherwise."""
    settings = {"problem": "tiger", "gamma": 1, "horizon": 3, "status": "converged"} | more
    return Fake(algo, (J - abs(J), J), bounds=() if bound is None else (bound, bound), **settings)


@pytest.fixture
def cases(tmp_path):
    return lambda *runs: study_of(write_folder(tmp_path / "out", runs))


@pytest.fixture
def printed(cases):
    """The algorithms' cells and those after them."""
    return lambda *runs: [row[2:] for row in shown(value_table(cases(*runs), for_terminal=True))[1]]


@pytest.fixture
def record(tmp_path, monkeypatch):
    monkeypatch.setattr(records, "FILE", tmp_path / "records.csv")
    records.FILE.write_text("problem\n")
    return lambda J, bound, source="a paper": records.add_record(MODEL, 1, 3, J, bound, source)


def test_every_form_has_the_mean_its_error_the_best_and_the_proofs(cases):
    runs = [ended("dice", J, seed=seed) for seed, J in enumerate((-1, -2, -6))]
    runs += [ended("solve", -1, -1, seed=seed) for seed in range(3)]
    found = cases(*runs, ended("dice", 20, horizon=9), ended("solve", 19, 30.00001, horizon=9))
    assert shown(value_table(found, for_terminal=True)) == (
        ["problem", "horizon", "dice", "solve", "optimum"],
        [
            ["tiger", "3", "-3.0000 ± 1.5275", "[-1.0000 ± 0*]", "-1.0000* (a)"],
            ["tiger", "9", "[20.000]", "19.000", "≤ 30.001 (a)"],
        ],
    )
    table = value_table(found)
    assert r"| **-1.0000 ± 0\*** |" in as_markdown(table) and "(a) run: solve." in as_markdown(table)
    assert r"Tiger & 3 & $-$3.0000 $\pm$ 1.5275 & {\boldmath\textbf{$-$1.0000 $\pm$ 0$^{*}$}} &" in as_latex(table)
    assert "\n\\toprule\n" in as_latex(table)
    first, second = csv_rows(wide_table(found))
    assert float(first["dice J_sem"]) == pytest.approx(math.sqrt(7 / 3))
    assert [first[key] for key in ("dice J_mean", "dice optimal", "solve optimal", "optimum")] == ["-3", "1", "3", "-1"]
    assert (second["optimum"], second["best_bound"]) == ("", "30.00001")


def test_convergence_proves_nothing_but_the_bound_of_another_run_does(printed):
    assert printed(ended("jesp", 5)) == [["5.0000"]]
    assert printed(ended("jesp", 5), ended("solve", 4, 5)) == [["[5.0000*]", "4.0000", "5.0000* (a)"]]


@pytest.mark.parametrize(
    ("J", "bound", "scale", "proved"),
    [(1e-9, 3e-9, 1e-9, 0), (1e-9, 3e-9, None, 0), (1e-9, 1.0000001e-9, 1e-9, 1), (0, 1e-9, 5, 1), (0, 1e-9, 1e-9, 0)],
)
def test_a_proof_follows_the_scale_of_the_rewards(cases, J, bound, scale, proved):
    (row,) = summary_rows(cases(ended("solve", J, bound, reward_scale=scale)))
    assert row.proved == row.optimal == proved


@pytest.mark.parametrize(
    ("J", "bound", "texts"),
    [(1.5e-9, 2.00001e-9, ["1.5000e-09", "≤ 2.0001e-09 (a)"]), (-1e15, -123456.7, ["-1.0000e+15", "≤ -123456 (a)"])],
)
def test_very_large_and_small_values_keep_their_digits_and_a_bound_is_rounded_up(printed, J, bound, texts):
    assert printed(ended("solve", J, bound)) == [texts]


def test_a_false_bound_is_named_and_withdrawn_everywhere(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr("decbench.report.figures.render_figures", lambda _: {"success_vs_time.png": b""})
    runs = [ended("boast", 2, 2), ended("boast", 5, 5, seed=1), ended("other", 4, nodes="7", status="failed")]
    write_report(write_folder(tmp_path, runs))
    sentence = "The upper bound 2 of boast is false for tiger at gamma 1 and horizon 3"
    assert sentence in caplog.text
    for name in ("report.html", "table.md", "table.tex", "details.md", "details.tex"):
        text = (tmp_path / name).read_text(encoding="utf-8")
        assert sentence in text and "optimum" not in text and "yes" not in text
    cases = study_of(tmp_path)
    assert [(row.proved, row.optimal, math.isnan(row.upper_bound)) for row in summary_rows(cases)] == [(0, 0, True)] * 2
    assert [trace.upper_bound for trace in cases.traces.values()] == [None, None]


@pytest.mark.parametrize(
    ("rival", "refuted"),
    [
        (ended("other", 2.001), True),
        (ended("other", 3, nodes="7", epsilon=1e-5), True),
        (ended("other", 3, problem="renamed", digest=MODEL.digest), True),
        (ended("other", 3, J_error=0.2), True),
        (ended("other", 3, J_error=0.3), False),
        (ended("other", 2 + 1e-9), False),
        (ended("other", 3, horizon=4), False),
        (ended("other", 3, gamma=0.99), False),
        (ended("other", 3, digest="another model"), False),
    ],
)
def test_only_a_surely_higher_value_of_the_same_objective_refutes_a_bound(cases, caplog, rival, refuted):
    rival.digest = rival.digest or MODEL.digest
    row = summary_rows(cases(ended("claim", 2, 2, digest=MODEL.digest), rival))[0]
    assert math.isnan(row.upper_bound) == ("is false" in caplog.text) == refuted


def test_an_estimate_is_marked_has_its_error_and_is_never_proved(printed):
    assert printed(ended("iql", 2, 2, J_error=0.25)) == [["≈ 2.0000 ± 0.2500", "≤ 2.0000 (a)"]]
    seeds = [ended("iql", 2, J_error=0.5, seed=seed) for seed in range(4)]
    assert printed(*seeds) == [["≈ 2.0000 ± 0.2500"]]


def test_a_record_applies_to_the_same_model_discount_and_horizon_alone(cases, record):
    record(5, 6)
    own = {"problem": "any name", "digest": MODEL.digest}
    others = [own | {"gamma": 0.9}, own | {"horizon": 4}, {"problem": MODEL.name}]
    found = cases(ended("em", 1, **own), *(ended("em", 1, **other) for other in others))
    rows = summary_rows(found)
    assert (rows[0].gap_to_best, rows[0].gap_to_bound, rows[0].best_J_source) == (4, 5, "record: a paper")
    assert [(row.gap_to_best, row.best_J_source, row.best_bound_source) for row in rows[1:]] == [(0, "run: em", "")] * 3
    table = value_table(found)
    assert [column.cells[0] for column in table.columns[-2:]] == ["5.0000 (a)", "≤ 6.0000 (a)"]
    assert "(a) record: a paper." in table.notes[1]


def test_a_record_refutes_a_bound_and_a_run_refutes_a_record(printed, record, caplog):
    record(5, 6)
    assert printed(ended("boast", 4, 4, digest=MODEL.digest)) == [["4.0000", "5.0000 (a)", "≤ 6.0000 (a)"]]
    assert "the record (a paper) beats it with J = 5" in caplog.text
    assert printed(ended("new", 7, digest=MODEL.digest)) == [["7.0000"]]
    assert "The upper bound 6 of the record (a paper) is false" in caplog.text


def test_records_keep_the_best_of_each_end_rounded_outwards(record):
    record(2 / 3, math.inf, "first")
    record(0.5, 4 / 3, "=second")
    record(-math.inf, 2, "third")
    with pytest.raises(ValueError, match="above a bound"):
        record(1.5, math.inf)
    assert list(records.read_records().values()) == [(MODEL.name, 0.666666666666, 1.33333333334, "first", "=second")]


def test_an_empty_cell_is_explained_and_each_kind_of_horizon_is_shown(cases):
    refused = Fake("dice", (), problem="game", gamma=1, status="refused", error="It is too large.")
    table = value_table(cases(refused, ended("em", 1, horizon=None, gamma=0.9), ended("em", 1, problem="short")))
    assert [column.cells for column in table.columns[2:]] == [
        ["episodic", "∞", "3"],
        ["refused", "-", "-"],
        ["-", "1.0000", "1.0000"],
    ]
    assert table.notes[-1] == "dice refused game (γ = 1, episodic): It is too large."


@pytest.mark.parametrize(
    ("values", "best", "cell"),
    [
        ((25000, 25000.8), 25001, "25000 ± 0.4"),
        ((1, 2), 1e8, "2 ± 0.5"),
        ((100, 100.00002), 101, "100.00 ± 1e-05"),
        ((100, 100 + 1e-12), 101, "100.00 ± 0"),
        ((0, 1e-17), 1, "0.0000 ± 0"),
    ],
)
def test_an_error_of_zero_means_that_the_seeds_agree(printed, values, best, cell):
    runs = [ended("mine", J, seed=seed, reward_scale=1) for seed, J in enumerate(values)]
    assert printed(*runs, ended("best", best, reward_scale=1))[0][0] == cell


@pytest.mark.parametrize(
    ("how", "cell", "reason", "note"),
    [
        ({"status": "memory limit"}, "3.0000 ± 1.0000†", "1 out of memory", "ran out of memory in 1 run(s)"),
        ({"status": "failed", "error": "MemoryError: no"}, "4.0000†", "1 out of memory", "ran out of memory"),
        ({"status": "failed", "error": "KeyError: 1"}, "4.0000‡", "1 failed", "failed in 1 run(s)"),
        ({"status": "interrupted"}, "4.0000‡", "1 interrupted", "was stopped in 1 run(s)"),
    ],
)
def test_an_unfinished_run_is_marked_in_every_table(tmp_path, monkeypatch, how, cell, reason, note):
    monkeypatch.setattr("decbench.report.figures.render_figures", lambda _: {"success_vs_time.png": b""})
    printed = write_report(write_folder(tmp_path, [ended("mine", 4), ended("mine", 2, seed=1, **how)])).table
    assert reason in printed.rows[0] and note in printed.notes[-1]
    details, values = detail_table(study_of(tmp_path)), value_table(study_of(tmp_path))
    assert reason in details.rows[0] and values.rows[0][-1] == cell and note in values.notes[-1]
    assert f"{cell[-1]} marks" in values.notes[0]
    mark_in_latex = {"†": r"$^{\dagger}$ \\", "‡": r"$^{\ddagger}$ \\"}[cell[-1]]
    expected = {"table.md": cell, "table.tex": mark_in_latex, "report.html": cell}
    expected |= dict.fromkeys(["table.csv", "table-wide.csv", "details.md", "details.tex"], reason)
    for name, text in expected.items():
        assert text in (tmp_path / name).read_text(encoding="utf-8"), name


def test_small_values_beside_large_rewards_are_told_apart(printed):
    runs = [ended("idle", 0, reward_scale=1), ended("solve", 5e-7, 5e-7, reward_scale=1)]
    assert printed(*runs) == [["0", "[5.0000e-07*]", "5.0000e-07* (a)"]]


def test_a_comparison_in_which_no_run_has_a_value_still_has_its_report(tmp_path):
    runs = [Fake("a", (), status="failed", error="MemoryError"), Fake("b", (), status="refused", error="Too large.")]
    assert write_report(write_folder(tmp_path, runs)).table.rows == [["broadcast", "∞", "out of memory", "refused"]]


def test_a_single_runs_folder_has_a_table(tmp_path):
    ended("solve", 5, record={"details": {"upper_bound": 5}}).write(tmp_path)
    assert [column.cells for column in value_table(study_of(tmp_path)).columns[2:]] == [["5.0000*"], ["5.0000* (a)"]]

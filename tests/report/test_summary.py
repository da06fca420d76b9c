import math
import re
from operator import attrgetter

import pytest

from decbench.report.details import detail_table, narrow_table, significant, stored_table, timing_notice
from decbench.report.reading import read_frame
from decbench.util.latex_table import as_latex
from decbench.util.table import as_markdown
from decbench.util.terminal import fits
from tests.conftest import ROOT
from tests.report.folders import Fake, write_folder
from tests.report.views import csv_rows, shown, stored_text, study_of, summary_rows


def terminal(cases):
    return shown(narrow_table(cases))


@pytest.fixture
def rows(tmp_path):
    return lambda *runs: {row.algo: row for row in summary_rows(study_of(write_folder(tmp_path, runs)))}


def test_the_target_is_95_percent_of_the_lowest_gain(rows):
    found = rows(Fake("em", (-100, -50, -10, -4, 0), pace=10), Fake("mbem", (-100, -60, -24, -20), pace=2))
    assert found["em"].target == found["mbem"].target == -24
    assert (found["em"].time_to_target_s, found["mbem"].time_to_target_s) == (20, 4)
    assert (found["em"].speedup_over_em, found["mbem"].speedup_over_em) == (1, 5)


def test_each_seed_has_its_own_target_and_the_speedup_is_the_median_ratio(rows):
    seeds = [((0, 10), 8, 1), ((0, 1, 600), 9, 3), ((0, 1, 2, 200), 4, 2)]
    runs = [
        Fake(algo, J, pace, seed)
        for seed, (J, *paces) in enumerate(seeds)
        for algo, pace in zip(("em", "bem"), paces, strict=True)
    ]
    bem = rows(*runs)["bem"]
    assert (bem.seeds, bem.reached, bem.J, bem.J_min, bem.J_max, bem.J_mean) == (3, 3, 200, 10, 600, 270)
    assert bem.J_std == pytest.approx(math.sqrt((260**2 + 330**2 + 70**2) / 2))
    assert (bem.target, bem.time_to_target_s, bem.speedup_over_em) == (190, 6, 3)


@pytest.mark.parametrize("weak", [(0, 1, 2), (0, 0, 0), (0, -5)])
def test_a_weak_algorithm_misses_the_target_and_does_not_lower_it(rows, weak):
    found = rows(Fake("em"), Fake("mine", weak))
    assert (found["em"].target, found["em"].time_to_target_s) == (95, 3)
    assert (found["mine"].reached, found["mine"].time_to_target_s, found["mine"].speedup_over_em) == (0, math.inf, 0)


@pytest.mark.parametrize("others", [["em", "mbem"], ["mbem"], ["bem", "mbem"]])
@pytest.mark.parametrize(
    "guest",
    [
        Fake("guest", (-900, 200), anytime=True),
        Fake("guest", (0, 70), anytime=True),
        Fake("guest", (0, 70), record={"details": {"upper_bound": 300}}),
        Fake("guest", (-900, 70)),
        Fake("guest", (30, 90)),
    ],
    ids=["anytime from below", "anytime ending lower", "released search", "lower start", "higher start"],
)
def test_an_anytime_algorithm_or_another_start_changes_no_target(rows, others, guest):
    runs = [Fake(algo, pace=pace) for pace, algo in enumerate(others, 1)]
    alone, together = rows(*runs), rows(*runs, guest)
    timing = attrgetter("target", "time_to_target_s")
    assert [timing(together[algo]) for algo in others] == [timing(alone[algo]) for algo in others]
    assert together["guest"].target == 95


def test_a_far_better_algorithm_does_not_put_the_target_beyond_em(rows):
    assert rows(Fake("em"), Fake("solve", (0, 900), pace=0.5))["solve"].speedup_over_em == 6


def test_a_variant_is_timed_against_em_with_the_same_settings(rows):
    paces = {"em (threads=1)": 8, "em (threads=2)": 6, "bem (threads=1)": 4, "bem (threads=2)": 2}
    found = rows(*(Fake(algo, pace=pace) for algo, pace in paces.items()))
    assert [row.speedup_over_em for row in found.values()] == [1, 1, 2, 3]


def test_the_search_joins_every_case_of_its_gamma(tmp_path):
    def cases(study):
        algos = study.entries.groupby("case").algo.agg(list)
        return [(case.gamma, case.nodes, *algos[case.Index]) for case in study.cases.itertuples()]

    runs = [Fake("solve", anytime=True), Fake("solve", gamma=0.5), Fake(nodes="3"), Fake(nodes="4"), Fake(gamma=0.9)]
    study = study_of(write_folder(tmp_path, runs))
    assert cases(study) == [
        ("0.5", "2", "solve"),
        ("0.99", "3", "em", "solve"),
        ("0.99", "4", "em", "solve"),
        ("0.9", "2", "em"),
    ]
    assert len(study.runs) == 5
    assert cases(study_of(write_folder(tmp_path, [*runs, Fake(nodes="2")])))[0] == ("0.99", "2", "solve", "em")


def test_missing_the_target_on_most_seeds_leaves_no_median_time(rows):
    mine = [Fake("mine", J, seed=seed) for seed, J in enumerate([(0, 100), (0, 1), (0, 1)])]
    found = rows(*(Fake("em", seed=seed) for seed in range(3)), *mine)["mine"]
    assert (found.reached, found.time_to_target_s) == (1, math.inf)


@pytest.mark.parametrize("J", [(5,), (5, 5, 5 + 1e-9)])
def test_without_a_gain_there_is_no_target(rows, J):
    found = rows(Fake("em", J))["em"]
    assert math.isnan(found.target) and math.isnan(found.speedup_over_em)


def test_without_em_there_is_no_speedup(tmp_path):
    header, table = terminal(study_of(write_folder(tmp_path, [Fake("mbem")])))
    assert header == ["problem", "algo", "J", "iterations", "time/s", "target", "to target/s"]
    assert table == [["broadcast", "mbem", "100.00", "4", "4.00", "95.000", "3.00"]]


def test_failed_and_interrupted_runs_stay_out_of_the_medians(rows):
    found = rows(
        Fake("em"),
        Fake("em", (0, 1), seed=1, status="interrupted"),
        Fake("em", (0, 2), seed=2, status="failed"),
        Fake("bem", (), status="failed"),
        Fake("mbem", (0, 70), status="interrupted"),
    )
    assert [(row.seeds, row.left_out) for row in found.values()] == [(1, 2), (0, 1), (1, 0)]
    assert (found["em"].J_min, found["mbem"].J) == (100, 70)


def test_the_settings_of_a_grid_are_never_pooled(tmp_path):
    runs = [Fake(), Fake(gamma=0.9), Fake(epsilon=1e-5), Fake(nodes="2,3"), Fake(nodes="2,2", seed=1)]
    header, table = terminal(study_of(write_folder(tmp_path, runs)))
    assert header[:4] == ["problem", "gamma", "epsilon", "nodes"]
    assert [row[1:4] for row in table] == [
        ["0.99", "0.1", "2"],
        ["0.9", "0.1", "2"],
        ["0.99", "1e-05", "2"],
        ["0.99", "0.1", "2,3"],
    ]
    assert [row.seeds for row in summary_rows(study_of(tmp_path))] == [2, 1, 1, 1]


def test_the_terminal_table_is_narrow(tmp_path):
    runs = [Fake(problem="long name " * 20, epsilon=k + 1, seed=seed) for k in range(2) for seed in (0, 1)]
    assert fits(narrow_table(study_of(write_folder(tmp_path, runs))))


def test_table_csv_keeps_its_stored_format(tmp_path):
    runs = [Fake(algo, (0, top), pace, seed=top) for algo, pace in (("em", 6), ("=mine", 2)) for top in (100, 200, 300)]
    sample = ROOT / "tests/fixtures/table.csv"
    lines = stored_text(study_of(write_folder(tmp_path, runs))).splitlines()
    released = sample.read_text().splitlines()
    added = [",horizon,upper_bound,gap,proved,J_error,", ",,,,0,,", ",,,,0,,"]
    assert all(line.startswith(old + more) for line, old, more in zip(lines, released, added, strict=True))


def test_horizons_make_the_literatures_table(tmp_path):
    ends = {3: (5.1908125, 5.1908125), 8: (12.217263, 12.2172635), 20: (30.37, 46.5)}
    runs = [
        Fake("solve", (0, J), gamma=1, problem="tiger", horizon=H, anytime=True, bounds=(99, bound))
        for H, (J, bound) in ends.items()
    ]
    cases = study_of(write_folder(tmp_path, runs))
    assert terminal(cases) == (
        ["problem", "horizon", "algo", "J", "bound", "gap", "proved", "time/s"],
        [
            ["tiger", "3", "solve", "5.190812", "5.190812", "0", "yes", "1.00"],
            ["tiger", "8", "solve", "12.21726", "12.21726", "5e-07", "yes", "1.00"],
            ["tiger", "20", "solve", "30.37000", "46.50000", "16.1", "no", "1.00"],
        ],
    )
    assert r"Tiger & 20 & solve & 30.37000 & 46.50000 & 16.1 & no & 1.00 \\" in as_latex(detail_table(cases))
    assert re.search(r"\| +8 \| solve +\| 12.21726 \| 12.21726 \| 5e-07 \| +yes \|", as_markdown(detail_table(cases)))
    stored = csv_rows(stored_table(cases))
    assert [[row[key] for key in ("horizon", "upper_bound", "gap", "proved")] for row in stored[::2]] == [
        ["3", "5.1908125", "0", "1"],
        ["20", "46.5", "16.13", "0"],
    ]


def test_an_estimate_is_marked_in_every_table(tmp_path):
    cases = study_of(write_folder(tmp_path, [Fake("fitted", J_error=0.25)]))
    header, (row,) = terminal(cases)
    assert (header[2:4], row[2:4]) == (["J", "J_error"], ["100.00", "0.25"])
    assert "is an estimate" in as_markdown(detail_table(cases)) and r"J & $\pm$ error" in as_latex(detail_table(cases))


def test_a_released_search_shows_its_bound_and_gap():
    (row,) = summary_rows(study_of(ROOT / "tests/fixtures/release-0.1.0/solve"))
    assert (row.upper_bound, row.gap, row.proved) == pytest.approx((84.2105263, 70.7619723, 0))


def test_a_single_runs_label_has_its_parameters(tmp_path):
    Fake(record={"settings": {"algo": "mine.py:Short", "parameters": {"steps": 5}}}).write(tmp_path)
    assert study_of(tmp_path).algos == ["mine.py:Short (steps=5)"]


def test_csv_markdown_and_latex_hold_the_same_numbers(tmp_path):
    cases = study_of(write_folder(tmp_path, [Fake("em", (-30, -10), 3), Fake("mbem", (-30, -10), 0.25)]))
    row = csv_rows(stored_table(cases))[1]
    assert [row[name] for name in ("J", "J_std", "target", "speedup_over_em")] == ["-10", "", "-11", "12"]
    cells = [cell.strip() for cell in as_markdown(detail_table(cases)).splitlines()[3].split("|")[1:-1]]
    assert cells == ["Broadcast", "mbem", "-10.000", "1", "0.250", "-11.000", "0.250", "12.0x"]
    assert r"Broadcast & mbem & $-$10.000 & 1 & 0.250 & $-$11.000 & 0.250 & 12.0$\times$ \\" in as_latex(
        detail_table(cases)
    )


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (0, "0.00"),
        (999.96, "1000"),
        (0.00012345, "0.000123"),
        (-1.5e-9, "-1.50e-09"),
        (2e12, "2.00e+12"),
        (math.inf, "-"),
    ],
)
def test_significant_digits(value, text):
    assert significant(value, 3) == text


@pytest.mark.parametrize(
    ("other", "reason"),
    [
        ({"host": "beta"}, "2 hosts (alpha, beta)"),
        ({"cpu": "Chip 2"}, "2 CPUs"),
        ({"threads": 4}, "2 thread counts (1, 4)"),
        ({"concurrent": 3}, "up to 3 runs shared a host"),
        ({"record": {"versions": {"decbench": "0.2.0"}}}, "2 versions"),
    ],
)
def test_the_notice_names_why_timings_differ(tmp_path, other, reason):
    assert reason in timing_notice(read_frame(write_folder(tmp_path, [Fake(), Fake("mbem", **other)])))


def test_runs_alone_on_one_machine_get_no_notice(tmp_path):
    assert timing_notice(read_frame(write_folder(tmp_path, [Fake(), Fake("mbem")]))) == ""

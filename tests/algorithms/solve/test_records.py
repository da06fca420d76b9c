import math
import shutil

import pytest

import decbench
from benchmarks.records import PAGE, Run, Values, markdown, measure, policy_path, verdict, write_tables
from benchmarks.shuffling import shuffled
from benchmarks.targets import TABLES, Case

MISSED = math.inf


def run_of(table, case, seed, J=1.0, met_at=MISSED):
    return Run(table, case.name, case.horizon or 0, case.target, seed, 5.0, J, 80.000001, False, met_at)


@pytest.mark.parametrize("case", TABLES["infinite"], ids=lambda case: case.name)
def test_the_committed_policy_reaches_its_target(case):
    assert decbench.evaluate(case.problem, policy_path(case), gamma=case.gamma) >= case.J


@pytest.mark.parametrize(
    ("times", "passes"),
    [
        ([1, 1, 1], None),
        ([1, 1, 1, 1], True),
        ([MISSED, 1, 1, 1], None),
        ([1, MISSED, 1, 1, 1], True),
        ([1, MISSED, MISSED], False),
    ],
)
def test_a_case_passes_on_four_of_five_seeds(times, passes):
    case = TABLES["long"][0]
    assert verdict([run_of("long", case, seed, met_at=time) for seed, time in enumerate(times)]) is passes


def test_new_measurements_replace_only_their_own_case(tmp_path):
    tiger, mars = (next(case for case in TABLES["infinite"] if case.name == name) for name in ("tiger", "mars"))
    earlier = Values(tmp_path / "values.csv")
    earlier.add(run_of("infinite", mars, 0, 20.0))
    earlier.add(run_of("infinite", tiger, 4, 0.0))
    values = Values(tmp_path / "values.csv")
    values.forget("infinite", tiger, keep_current=False)
    for seed, (J, met_at) in enumerate([(13.9999999, 2.5), (11.0, MISSED), (15.0, 1.0)]):
        values.add(run_of("infinite", tiger, seed, J, met_at))
    first, second = markdown("infinite", Values(tmp_path / "values.csv")).splitlines()[2:]
    assert first.startswith("| `tiger` | 5.0 | 13.99999 | 80.00001 |")
    assert first.endswith("| 2 of 3 seeds, by 2.5 s |")
    assert second.startswith("| `mars` | 5.0 | 20.0 |")


def test_a_run_for_another_target_does_not_count(tmp_path):
    values, case = Values(tmp_path / "values.csv"), TABLES["long"][0]
    values.add(run_of("long", case, 0)._replace(target="J ≥ 0"))
    assert not values.of("long", case)


def test_the_page_has_a_place_for_every_table(tmp_path):
    values, page = Values(tmp_path / "values.csv"), shutil.copy(PAGE, tmp_path / "records.md")
    for table, cases in TABLES.items():
        for case in cases:
            values.add(run_of(table, case, 0))
    write_tables(values, page)
    text = page.read_text(encoding="utf-8")
    assert all(f"\n\n{markdown(table, values)}\n" in text for table in TABLES)


@pytest.mark.parametrize(("J", "bound", "met"), [(5.19, 5.2, True), (5.2, 6, False), (5, 5.19, False)])
def test_a_run_meets_only_a_target_that_is_possible(J, bound, met):
    run, _ = measure("optima", Case("tiger", 600, J, bound, gamma=1, horizon=3, shuffled=True), 0, to_the_end=True)
    assert run.proved
    assert (run.met_at_s < math.inf) == met


def test_a_run_ends_at_its_target_without_a_proof():
    run, _ = measure("infinite", Case("tiger", 600, -30, 201, gamma=0.9), 0)
    assert not run.proved and run.met_at_s < 600


def test_shuffling_changes_the_order_and_keeps_the_optimum():
    model = decbench.load("recycling")
    other = shuffled(model, 1)
    assert (other.R != model.R).any()
    values = [decbench.solve(problem, gamma=1, horizon=3, attempts=300).J for problem in (model, other)]
    assert values[0] == pytest.approx(values[1])

import pytest

import decbench
from decbench.domains import DOMAINS
from decbench.experiments.records import RecordKey, read_records


@pytest.mark.parametrize(
    ("problem", "gamma", "horizon", "published"),
    [("tiger", 1, 9, 15.572437), ("broadcast", 1, 50, 45.501604), ("recycling", 1, 20, 62.633136)],
)
def test_the_shipped_records_hold_the_published_optima(problem, gamma, horizon, published):
    record = read_records()[RecordKey.of(decbench.load(problem).digest, gamma, horizon)]
    assert (record.J, record.upper_bound) == pytest.approx((published, published), rel=1e-6)


def test_every_record_is_an_interval_with_its_sources():
    for record in read_records().values():
        assert record.J <= record.upper_bound
        assert (bool(record.J_source), bool(record.bound_source)) == (record.J > -1e308, record.upper_bound < 1e308)


def test_no_built_in_problem_has_changed_under_its_records():
    stored = {(record.problem, objective.digest) for objective, record in read_records().items()}
    assert all(decbench.load(name).digest == digest for name, digest in stored if name in DOMAINS)

import math

import pytest

from decbench.util.bounds import gap_tolerance, is_refuted


@pytest.mark.parametrize("size", [1e-200, 1, 1e200])
def test_a_bound_is_refuted_by_more_than_rounding_at_any_scale(size):
    assert not is_refuted(size * (1 - 1e-12), size, scale=size)
    assert is_refuted(size * (1 - 1e-7), size, scale=size)
    assert is_refuted(-size, 0.0, scale=size)


def test_a_bound_that_is_no_number_is_refuted_and_no_policy_refutes_nothing():
    assert is_refuted(math.nan, 1.0)
    assert not is_refuted(-1e300, -math.inf)


def test_a_value_of_zero_is_not_optimal_beside_a_rare_reward():
    assert 0 < gap_tolerance(0.0, scale=1.0) < 5e-7
    assert gap_tolerance(-200.0, scale=1.0) == pytest.approx(2e-4)

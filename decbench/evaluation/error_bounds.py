"""The bound on the error of a value that was computed in double precision.

Rounding errors are proportional to the value that |r| would give. So they matter only if J is far smaller than that,
because rewards of both signs cancel. A probability that is dropped matters only if J is tiny.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from decbench.chain.linear import Accuracy

# J has to be right to 1e-6 of itself.
RELATIVE_ERROR = 9e-7
ROUNDING_PER_STEP = 1e-15
UNLIMITED = 2**62
# A bound on the number of dropped flows, times the number of steps in which each could have earned a reward.
_MAX_DROPPED = 1e16


class BoundedValue(NamedTuple):
    """A value J, which is wrong by at most `error`."""

    J: float
    error: float

    @property
    def is_precise(self) -> bool:
        """Whether J may be reported as exact."""
        return self.error <= RELATIVE_ERROR * abs(self.J)


class RewardRange(NamedTuple):
    """The extremes of some rewards."""

    lowest: float
    highest: float
    least_size: float  # of those that are not zero, and at most 1

    @classmethod
    def of(cls, rewards: np.ndarray) -> "RewardRange":
        """Return the range of an array."""
        least_size = np.abs(rewards).min(where=rewards != 0, initial=1)
        return cls(float(rewards.min()), float(rewards.max()), float(least_size))

    @property
    def largest_size(self) -> float:
        """The largest |r|."""
        return max(-self.lowest, self.highest)

    def negligible(self, accuracy: Accuracy) -> float:
        """Return a probability or discount at which the largest reward is far below the rounding of the smallest."""
        return max(accuracy.negligible * self.least_size / max(self.largest_size, 1), 1e-300)


def steps_that_count(gamma: float, negligible: float) -> int:
    """Return the number of steps after which all further discounts together are negligible."""
    if gamma == 1:
        return UNLIMITED
    return math.ceil((math.log(negligible) + math.log1p(-gamma)) / math.log(gamma))


def with_error_bound(
    J: float,
    unsigned_value: Callable[[], float],
    rewards: RewardRange,
    gamma: float,
    horizon: int | None,
    accuracy: Accuracy,
) -> BoundedValue:
    """Bound the error of a J that was computed with this accuracy.

    `unsigned_value` computes the value of |r|. It is called only if the largest reward gives too loose a bound on that.
    """
    steps = 1 / (1 - gamma) if gamma < 1 else math.inf
    rounding = accuracy.relative
    if horizon is not None:
        steps = min(steps, horizon)
        rounding += ROUNDING_PER_STEP * steps
    dropped = _MAX_DROPPED * rewards.negligible(accuracy) * rewards.largest_size
    if not rewards.lowest < 0 < rewards.highest:
        return BoundedValue(J, rounding * abs(J) + dropped)
    loose = BoundedValue(J, rounding * rewards.largest_size * steps + dropped)
    if loose.is_precise:
        return loose
    return BoundedValue(J, rounding * unsigned_value() + dropped)

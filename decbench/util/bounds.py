"""When an upper bound proves a value optimal, and when a value proves a bound false.

In both, `scale` is the typical size of the problem's rewards or values. It only matters where J is near 0.
"""

from decbench.util.defaults import RELATIVE_GAP

# The relative error that rounding may leave in an exact J.
_ROUNDING = 1e-9
# Nearer to 0 than this part of the scale, the tolerances stop shrinking with J.
_NEAR_ZERO = 0.01


def gap_tolerance(J: float, scale: float = 0.0) -> float:
    """Return the default gap: a policy of value J counts as optimal if a true bound is within this of J."""
    return RELATIVE_GAP * _size(J, scale)


def is_refuted(bound: float, J: float, scale: float = 0.0) -> bool:
    """Return whether a policy's value J exceeds an upper bound by more than rounding, or either is not a number."""
    return not bound >= J - _ROUNDING * _size(J, scale)


def _size(J: float, scale: float) -> float:
    return max(abs(J), _NEAR_ZERO * min(scale, 1.0))

"""Vectorised arithmetic for the kernels of the local search.

Matrices are flat arrays with PADDING spare entries at the end. They are thin and their axes are permuted, so BLAS would
spend most of its time on copies.
"""

import numpy as np

from decbench.compiled.jit import inner
from decbench.compiled.simd import fill8, fill16, larger, largest, load8, load16, spread8, store
from decbench.evaluation.reachable import Rows

PADDING = 16
# Smaller exponents would lead to denormal numbers, which are slow.
_MIN_EXPONENT = -300.0
_BITS_OF_SQRT_HALF = 0x3FE6A09E667F3BCD


@inner
def dense_product(
    left: np.ndarray, rows: np.ndarray, columns: np.ndarray, right: np.ndarray, width: int, out: np.ndarray
) -> None:
    """Set out[k, :width] = Σ_j left[rows[k] + columns[j]] right[j, :width].

    May overwrite up to 7 entries past the end of `out`.
    """
    last = len(rows) - 1
    # Four rows at a time share each load from `right`. The last row is repeated to fill the last group.
    for k0 in range(0, len(rows), 4):
        k1 = min(k0 + 1, last)
        k2 = min(k0 + 2, last)
        k3 = min(k0 + 3, last)
        row0 = rows[k0]
        row1 = rows[k1]
        row2 = rows[k2]
        row3 = rows[k3]
        # Go from right to left, since a store past the end of one row lands at the start of the next.
        for lane in range((width - 1) // 8 * 8, -1, -8):
            sum0 = sum1 = sum2 = sum3 = fill8(0.0)
            for j in range(len(columns)):
                column = columns[j]
                factor = load8(right, j * width + lane)
                sum0 += spread8(left, row0 + column) * factor
                sum1 += spread8(left, row1 + column) * factor
                sum2 += spread8(left, row2 + column) * factor
                sum3 += spread8(left, row3 + column) * factor
            store(out, k0 * width + lane, sum0)
            store(out, k1 * width + lane, sum1)
            store(out, k2 * width + lane, sum2)
            store(out, k3 * width + lane, sum3)


@inner
def sparse_product(matrix: Rows, right: np.ndarray, width: int, affine: np.ndarray, out: np.ndarray) -> None:
    """Set out[k, :width] = affine[k, 0] (matrix @ right)[k] + affine[k, 1], or the plain product if `affine` is empty.

    May overwrite up to 15 entries past the end of `out`.
    """
    for k in range(len(matrix.first) - 1):
        columns = matrix.column[matrix.first[k] : matrix.first[k + 1]]
        values = matrix.value[matrix.first[k] : matrix.first[k + 1]]
        factor = affine[k, 0] if len(affine) else 1.0
        offset = affine[k, 1] if len(affine) else 0.0
        for lane in range(0, width, 16):
            total = fill16(0.0)
            for j in range(len(columns)):
                total += values[j] * load16(right, columns[j] * width + lane)
            store(out, k * width + lane, offset + factor * total)


@inner
def mix(out: np.ndarray, own_weight: float, source: np.ndarray, source_weight: float) -> None:
    """Replace the first entries of `out` by a weighted sum of themselves and `source`."""
    for k in range(len(source)):
        out[k] = own_weight * out[k] + source_weight * source[k]


@inner
def assign(out: np.ndarray, source: np.ndarray) -> None:
    """Copy `source` into `out`. An assignment to a slice might allocate, which these kernels cannot."""
    for k in range(len(source)):
        out[k] = source[k]


@inner
def maximum(values: np.ndarray) -> float:
    """Return the largest entry."""
    highest_by_lane = fill8(values[0])
    for k in range(0, len(values) - 7, 8):
        highest_by_lane = larger(highest_by_lane, load8(values, k))
    highest = largest(highest_by_lane)
    for k in range(len(values) // 8 * 8, len(values)):
        highest = max(highest, values[k])
    return float(highest)


@inner
def exponentiate(values: np.ndarray, factor: float) -> None:
    """Replace each value, which is at most 0, by exp(factor · value). Unlike the library's exp, this is vectorised."""
    for k in range(len(values)):
        # The Taylor series gives exp(x / 1024), and ten squarings turn that into exp(x).
        x = max(factor * values[k], _MIN_EXPONENT) / 1024
        y = 1 / 720 + x * (1 / 5040 + x * (1 / 40320 + x * (1 / 362880 + x / 3628800)))
        y = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * y)))))
        for _ in range(10):
            y *= y
        values[k] = y


@inner
def take_logarithm(values: np.ndarray, factor: float) -> None:
    """Replace each value by factor · log(value). Unlike the library's log, this is vectorised."""
    for k in range(len(values)):
        # Write the value as mantissa · 2^exponent, with the mantissa between √½ and √2.
        bits = np.float64(values[k]).view(np.int64)
        exponent = (bits - _BITS_OF_SQRT_HALF) >> 52
        mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
        # The logarithm of the mantissa is 2 artanh(s).
        s = (mantissa - 1) / (mantissa + 1)
        x = s * s
        series = 1 + x * (1 / 3 + x * (1 / 5 + x * (1 / 7 + x * (1 / 9 + x * (1 / 11 + x * (1 / 13 + x / 15))))))
        values[k] = factor * (2 * s * series + np.log(2.0) * np.int32(exponent))

"""Solves V = r + γ P V for a sparse chain, to nearly full precision in every entry.

An approximate solver is applied to the residual until each of its entries is small for its own row, so a huge reward
in one row costs the others no digits. The residual is computed as

    r(i) - (1 - γ) V(i) - γ Σ_j P(i, j) (V(i) - V(j)),

which has no cancellation when γ is near 1. Whatever a row of P lacks of summing to 1 counts as a self-loop.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from decbench.chain.sparse_solver import SparseSolver
from decbench.util.clock import late_import
from decbench.util.errors import InputError
from decbench.util.progress import ProgressCallback, unwatched

_MOST_DENSE = 200
_ROUNDING = 1e-14
_MOST_ROUNDS = 60
# In terms of 1 - γ: above the first an LU needs no refining, and below the second it keeps too few digits to refine.
_WELL_CONDITIONED, _LEAST_DECAY = 1e-3, 1e-13


class Accuracy(NamedTuple):
    """How precise a value has to be."""

    relative: float  # the error, as a share of the value that |r| would give
    negligible: float  # a probability that may be dropped, if all rewards are of one size


USUAL, HIGHEST = Accuracy(1e-10, 1e-30), Accuracy(1e-14, 1e-290)


def discounted_values(
    P: sparse.csr_array,
    reward: np.ndarray,
    gamma: float,
    start: np.ndarray | None = None,
    progress: ProgressCallback = unwatched,
    accuracy: Accuracy = USUAL,
) -> np.ndarray:
    """Return V. Given `start`, an entry gets no more digits than matter to start · V."""
    if not reward.any():
        return np.zeros(len(reward))
    if 1 - gamma >= _LEAST_DECAY:
        return _refined(P, reward, gamma, 1 - gamma, start, progress, accuracy)
    # So near to 1, V is linear in 1 / (1 - γ).
    decays = 2 * _LEAST_DECAY, _LEAST_DECAY
    far, near = (_refined(P, reward, 1 - decay, decay, start, progress, accuracy) for decay in decays)
    return near + 2 * (near - far) * (_LEAST_DECAY / (1 - gamma) - 1)


def _refined(
    P: sparse.csr_array,
    reward: np.ndarray,
    gamma: float,
    decay: float,
    start: np.ndarray | None,
    progress: ProgressCallback,
    accuracy: Accuracy,
) -> np.ndarray:
    """`decay` is 1 - γ. Both are given, since whichever is smaller cannot be recovered from the other."""
    size = len(reward)
    solve: Callable[[np.ndarray, float], np.ndarray]
    if size <= _MOST_DENSE:
        solve = _dense_solver(P.toarray(), gamma, decay)
        if decay >= _WELL_CONDITIONED and accuracy is USUAL:
            return solve(reward, 0)
    else:
        solve = SparseSolver(P, decay, lambda: progress(None, f"solving for {size:,} values"))
    rows = np.repeat(np.arange(size), np.diff(P.indptr))
    least = np.abs(reward[reward != 0]).min()
    # V is held to twice the precision, as the sum of two arrays, since its rounding would leave a large residual.
    V, rest = np.zeros(size), np.zeros(size)
    residual, allowed = reward, np.full(size, accuracy.relative * least)
    for _ in range(_MOST_ROUNDS):
        step = solve(np.where(np.abs(residual) > allowed / 4, residual, 0), allowed.min() / 2) + rest
        total = V + step
        taken = total - V
        V, rest = total, (V - (total - taken)) + (step - taken)
        flux = P.data * ((V[rows] - V[P.indices]) + (rest[rows] - rest[P.indices]))
        residual = reward - decay * V - gamma * np.bincount(rows, flux, size)
        floor = least if start is None else max(decay * abs(start @ V), accuracy.negligible * min(least, 1))
        allowed = accuracy.relative * (np.abs(reward) + decay * np.abs(V) + floor)
        allowed += _ROUNDING * gamma * np.bincount(rows, np.abs(flux), size) + 1e-305  # underflow
        if (np.abs(residual) <= allowed).all():
            return V
    raise InputError(
        f"The values of a chain with {size:,} states do not converge at gamma = {gamma!r}. Use a smaller one."
    )


def _dense_solver(P: np.ndarray, gamma: float, decay: float) -> Callable[[np.ndarray, float], np.ndarray]:
    lapack = late_import("scipy.linalg.lapack")
    system = -gamma * P
    system.flat[:: len(P) + 1] += decay - system.sum(axis=1)
    # The transpose is diagonally dominant by columns, so no rows are swapped, and large entries stay apart from small.
    lu, pivots, _ = lapack.dgetrf(system.T, overwrite_a=True)
    return lambda residual, _: lapack.dgetrs(lu, pivots, residual, trans=1)[0]

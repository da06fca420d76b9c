"""Solves V = r + γ P V for a chain that is written out, to nearly full precision in every entry.

An approximate solver is applied to the residual until each of its entries is small for its own row, so a huge reward
in one row costs the others no digits. The residual is computed as

    r(i) - (1 - γ) V(i) - γ Σ_j P(i, j) (V(i) - V(j)),

which has no cancellation when γ is near 1. Whatever a row of P lacks of summing to 1 counts as a self-loop.

The approximate solver of a small chain is a dense LU. A large chain that mixes slowly, such as a ring or a grid, has a
narrow envelope, and so a cheap sparse LU. One that mixes fast has a dense LU, but needs few steps of a Krylov method.
So the LU's multiplications are counted beforehand, and it is made once the Krylov method would have cost as many.

Throughout, `decay` is 1 - γ.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from decbench.util import limits
from decbench.util.budget import Budget
from decbench.util.clock import late_import
from decbench.util.errors import InputError

_MAX_DENSE_SIZE = 200
_MAX_REFINEMENTS = 60
_ROUNDING = 1e-14
_UNDERFLOW = 1e-305
# Above the first decay an LU needs no refining, and below the second it keeps too few digits to refine.
_WELL_CONDITIONED_DECAY = 1e-3
_MIN_DECAY = 1e-13

# A Krylov method takes about this many steps on a chain that mixes at once, and on any chain if the decay is large.
_FEW_STEPS = 30
_LARGE_DECAY = 0.09
_MAX_BICGSTAB_STEPS = 150
_MAX_KRYLOV_STEPS = 3000
_KRYLOV_REDUCTION = 1e-12
# A Krylov step counts as this many of the LU's multiplications per entry of P, since the LU works on dense blocks.
# The Python around a step counts as some more entries.
_MULTIPLICATIONS_PER_ENTRY = 20
_OVERHEAD_ENTRIES = 6000
# COLAMD's order typically saves this factor of the envelope's multiplications.
_COLAMD_GAIN = 5
# A hub has this many times the mean number of neighbours. It would widen the whole envelope, so it is eliminated last.
_HUB_DEGREE = 20

# Takes a residual and the size at which it is small enough, and returns a correction of V.
_Corrector = Callable[[np.ndarray, float], np.ndarray]


class Accuracy(NamedTuple):
    """How precise a value has to be."""

    relative: float  # the error, as a share of the value that |r| would give
    negligible: float  # a probability that may be dropped, if all rewards are of one size


USUAL = Accuracy(1e-10, 1e-30)
HIGHEST = Accuracy(1e-14, 1e-290)


def discounted_values(
    P: sparse.csr_array,
    reward: np.ndarray,
    gamma: float,
    start: np.ndarray | None = None,
    budget: Budget | None = None,
    accuracy: Accuracy = USUAL,
) -> np.ndarray:
    """Return the values V of a Markov chain with rewards.

    Parameters
    ----------
    P : scipy.sparse.csr_array
        The probabilities from row to column.
    reward : ndarray
    gamma : float
        The discount, below 1.
    start : ndarray, optional
        If it is given, an entry gets no more digits than matter to start · V.
    budget : Budget, optional
    accuracy : Accuracy, optional

    Returns
    -------
    ndarray

    Raises
    ------
    InputError
        If the refinement does not converge.
    StoppedError
        If the budget ends first.
    """
    if not reward.any():
        return np.zeros(len(reward))
    budget = budget or Budget()
    if 1 - gamma >= _MIN_DECAY:
        return _refined_values(P, reward, gamma, 1 - gamma, start, budget, accuracy)
    # So near to 1, V is linear in 1 / (1 - γ), and is extrapolated from two discounts.
    far = _refined_values(P, reward, 1 - 2 * _MIN_DECAY, 2 * _MIN_DECAY, start, budget, accuracy)
    near = _refined_values(P, reward, 1 - _MIN_DECAY, _MIN_DECAY, start, budget, accuracy)
    return near + 2 * (near - far) * (_MIN_DECAY / (1 - gamma) - 1)


def has_cheap_lu(graph: sparse.csr_array) -> bool:
    """Return whether a chain with this graph is so narrow that its LU costs less than a few Krylov steps."""
    return _plan_lu(graph + sparse.eye_array(graph.shape[0], format="csr")).krylov_steps < _FEW_STEPS


def _refined_values(
    P: sparse.csr_array,
    reward: np.ndarray,
    gamma: float,
    decay: float,
    start: np.ndarray | None,
    budget: Budget,
    accuracy: Accuracy,
) -> np.ndarray:
    """Both γ and the decay are given, since whichever is smaller cannot be recovered from the other."""
    size = len(reward)
    if size > _MAX_DENSE_SIZE:
        correct: _Corrector = _SparseCorrector(P, decay, budget)
    else:
        correct = _dense_corrector(P.toarray(), gamma, decay)
        if decay >= _WELL_CONDITIONED_DECAY and accuracy is USUAL:
            return correct(reward, 0)

    rows = np.repeat(np.arange(size), np.diff(P.indptr))
    least_reward = np.abs(reward[reward != 0]).min()
    # The values are V + V_low, which has twice the precision. The rounding of V alone would leave a large residual.
    V = np.zeros(size)
    V_low = np.zeros(size)
    residual = reward
    allowed = np.full(size, accuracy.relative * least_reward)
    for _ in range(_MAX_REFINEMENTS):
        significant = np.where(np.abs(residual) > allowed / 4, residual, 0)
        V, V_low = _exact_sum(V, correct(significant, allowed.min() / 2) + V_low)
        flux = P.data * ((V[rows] - V[P.indices]) + (V_low[rows] - V_low[P.indices]))
        residual = reward - decay * V - gamma * np.bincount(rows, flux, size)

        floor = least_reward
        if start is not None:
            floor = max(decay * abs(start @ V), accuracy.negligible * min(least_reward, 1))
        allowed = accuracy.relative * (np.abs(reward) + decay * np.abs(V) + floor)
        allowed += _ROUNDING * gamma * np.bincount(rows, np.abs(flux), size) + _UNDERFLOW
        if (np.abs(residual) <= allowed).all():
            return V
    raise InputError(
        f"The values of a chain with {size:,} states do not converge at gamma = {gamma!r}. Use a smaller one."
    )


def _exact_sum(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Knuth's two-sum: the rounded sum, and its rounding error."""
    total = left + right
    right_part = total - left
    left_part = total - right_part
    return total, (left - left_part) + (right - right_part)


def _dense_corrector(P: np.ndarray, gamma: float, decay: float) -> _Corrector:
    lapack = late_import("scipy.linalg.lapack")
    system = -gamma * P
    system.flat[:: len(P) + 1] += decay - system.sum(axis=1)
    # The transpose is diagonally dominant by columns, so no rows are swapped, and large entries stay apart from small.
    lu, pivots, _ = lapack.dgetrf(system.T, overwrite_a=True)
    return lambda residual, _: lapack.dgetrs(lu, pivots, residual, trans=1)[0]


class _LUPlan(NamedTuple):
    order: np.ndarray | None  # of elimination, if there are hubs, which COLAMD might misplace
    krylov_steps: float  # that cost as much as the LU; infinite if the LU would not fit in memory


class _SparseCorrector:
    """Solves (I - γ P) x = b approximately. The residual ends below `enough`, or else at least below b."""

    def __init__(self, P: sparse.csr_array, decay: float, budget: Budget) -> None:
        self._decay = decay
        self._budget = budget
        states = np.arange(P.shape[0] + 1, dtype=P.indptr.dtype)
        diagonal = decay + (1 - decay) * (P @ np.ones(P.shape[0]))
        self._system = sparse.csr_array((diagonal, states[:-1], states), shape=P.shape) - (1 - decay) * P
        self._linalg = late_import("scipy.sparse.linalg")
        self._krylov_steps = 0.0
        self._has_stalled = False

    def __call__(self, b: np.ndarray, enough: float) -> np.ndarray:
        self._budget.check(None, f"solving for {len(b):,} values")
        steps = self._krylov_steps_left()
        if steps < _FEW_STEPS:
            return self._by_lu(b)
        scale = np.abs(b).max()
        return scale * self._by_krylov(b / scale, enough / scale, int(min(steps, _MAX_KRYLOV_STEPS)))

    def _krylov_steps_left(self) -> float:
        # With a large decay, the first steps will probably be enough, so the LU is not even planned.
        if self._decay >= _LARGE_DECAY and self._krylov_steps <= 2 * _FEW_STEPS:
            return 3 * _FEW_STEPS - self._krylov_steps
        return self._plan.krylov_steps - self._krylov_steps

    def _by_lu(self, b: np.ndarray) -> np.ndarray:
        order = self._plan.order
        if order is None:
            return self._lu.solve(b)
        x = np.empty(len(b))
        x[order] = self._lu.solve(b[order])
        return x

    def _by_krylov(self, b: np.ndarray, enough: float, max_steps: int) -> np.ndarray:
        """By BiCGStab, or once that has stalled by GCROT, which is slower but never increases the residual."""

        def precondition(vector: np.ndarray) -> np.ndarray:
            self._budget.check()
            self._krylov_steps += 0.5  # A step of BiCGStab has two products.
            return self._triangle.solve(vector)

        # Rounding lets the residual fall no further than this, and the next refinement goes on from there.
        reduction = min(max(_KRYLOV_REDUCTION, 1e-15 / self._decay), 1e-2)
        preconditioner = self._linalg.LinearOperator(self._system.shape, precondition, dtype=float)
        options = {"rtol": reduction, "atol": enough, "M": preconditioner}
        with np.errstate(all="ignore"):
            if self._has_stalled:
                return self._linalg.gcrotmk(self._system, b, maxiter=max_steps // 10, m=20, k=10, **options)[0]
            x, _ = self._linalg.bicgstab(self._system, b, maxiter=min(max_steps, _MAX_BICGSTAB_STEPS), **options)
            self._has_stalled = not np.abs(b - self._system @ x).max() < 0.5
        return np.zeros(len(b)) if self._has_stalled else x

    @cached_property
    def _triangle(self) -> Any:
        """A Gauss-Seidel sweep from the last row to the first. A triangle in its own order has no fill."""
        triangle = sparse.triu(self._system, format="csc")
        return self._linalg.splu(triangle, permc_spec="NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1)

    @cached_property
    def _lu(self) -> Any:
        """The pivots are on the diagonal, which dominates."""
        order = self._plan.order
        system = self._system if order is None else self._system[order][:, order]
        ordering = "COLAMD" if order is None else "NATURAL"
        return self._linalg.splu(
            system.tocsc(), permc_spec=ordering, diag_pivot_thresh=0, options={"SymmetricMode": True}
        )

    @cached_property
    def _plan(self) -> _LUPlan:
        return _plan_lu(self._system)


def _plan_lu(system: sparse.csr_array) -> _LUPlan:
    """Count the LU's cost from the envelope of the reverse Cuthill-McKee order."""
    pattern = system.astype(bool)
    graph = (pattern + pattern.T).tocsr()
    is_hub = np.diff(graph.indptr) > _HUB_DEGREE * graph.nnz / graph.shape[0]
    hubs = np.flatnonzero(is_hub)
    others = np.flatnonzero(~is_hub)
    if len(hubs):
        graph = graph[others][:, others]
    order = late_import("scipy.sparse.csgraph").reverse_cuthill_mckee(graph, symmetric_mode=True)
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))

    # Eliminating a state changes only its front: the later states that neighbour it or an earlier one.
    earliest_neighbour = np.minimum.reduceat(rank[graph.indices], graph.indptr[:-1])
    front = np.cumsum(np.bincount(earliest_neighbour, minlength=len(order)) - 1.0) + len(hubs)
    multiplications = front @ front + len(hubs) ** 3
    if not len(hubs):
        multiplications /= _COLAMD_GAIN
    krylov_steps = multiplications / (_MULTIPLICATIONS_PER_ENTRY * (pattern.nnz + _OVERHEAD_ENTRIES))
    lu_bytes = 2 * 12 * front.sum()
    if lu_bytes > limits.MEMORY.value / 2:
        krylov_steps = math.inf
    return _LUPlan(np.concatenate([others[order], hubs]) if len(hubs) else None, krylov_steps)

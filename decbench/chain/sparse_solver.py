"""Solves (I - γ P) x = b approximately, by the method that suits the chain.

A chain that mixes slowly, such as a ring or a grid, has small separators, and so a cheap LU. One that mixes fast has a
dense LU, but needs few steps of a Krylov method. The cost of the LU is estimated beforehand from the chain's envelope,
and the Krylov method is given as much time as that.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from decbench.util import limits
from decbench.util.clock import late_import

# A Krylov method takes about this many steps on any chain if 1 - γ is large, or on a chain that mixes at once.
_FEW_STEPS, _LARGE_DECAY = 30, 0.09
_MOST_BICGSTAB_STEPS, _MOST_STEPS = 150, 3000
_REDUCTION = 1e-12
# A state with this many times the mean number of neighbours would widen the whole envelope, so it goes last.
_HUB = 20


class _Plan(NamedTuple):
    order: np.ndarray | None  # of elimination, where COLAMD might misplace a hub; else it mostly beats the envelope
    steps: float  # of the Krylov method that take as long as the LU; infinite if the LU would not fit in memory


class SparseSolver:
    """`decay` is 1 - γ. `progress` is called between steps."""

    def __init__(self, P: sparse.csr_array, decay: float, progress: Callable[[], None]) -> None:
        self._decay, self._progress = decay, progress
        states = np.arange(P.shape[0] + 1, dtype=P.indptr.dtype)
        diagonal = decay + (1 - decay) * (P @ np.ones(P.shape[0]))
        self._system = sparse.csr_array((diagonal, states[:-1], states), shape=P.shape) - (1 - decay) * P
        self._linalg = late_import("scipy.sparse.linalg")
        self._steps = 0.0
        self._stalled = False

    def __call__(self, b: np.ndarray, enough: float) -> np.ndarray:
        """An x whose residual is below `enough`, or else at least smaller than b."""
        self._progress()
        left = 3 * _FEW_STEPS - self._steps if self._decay >= _LARGE_DECAY else 0
        if left < _FEW_STEPS:
            left = self._plan.steps - self._steps
            if left < _FEW_STEPS:
                x, order = np.empty(len(b)), slice(None) if self._plan.order is None else self._plan.order
                x[order] = self._lu.solve(b[order])
                return x
        scale = np.abs(b).max()
        return scale * self._iterate(b / scale, enough / scale, int(min(left, _MOST_STEPS)))

    def _iterate(self, b: np.ndarray, enough: float, most: int) -> np.ndarray:
        """By BiCGStab, or once that has stalled by GCROT, which is slower but never increases the residual."""

        def precondition(vector: np.ndarray) -> np.ndarray:
            self._progress()
            self._steps += 0.5
            return self._triangle.solve(vector)

        # Rounding lets the residual fall no further than this, and the next round goes on from there.
        reduction = min(max(_REDUCTION, 1e-15 / self._decay), 1e-2)
        M = self._linalg.LinearOperator(self._system.shape, precondition, dtype=float)
        options = {"rtol": reduction, "atol": enough, "M": M}
        with np.errstate(all="ignore"):
            if self._stalled:
                return self._linalg.gcrotmk(self._system, b, maxiter=most // 10, m=20, k=10, **options)[0]
            x, _ = self._linalg.bicgstab(self._system, b, maxiter=min(most, _MOST_BICGSTAB_STEPS), **options)
            self._stalled = not np.abs(b - self._system @ x).max() < 0.5
        return np.zeros(len(b)) if self._stalled else x

    @cached_property
    def _triangle(self) -> Any:
        """A Gauss-Seidel sweep from the last row to the first. A triangle in its own order has no fill."""
        triangle = sparse.triu(self._system, format="csc")
        return self._linalg.splu(triangle, permc_spec="NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1)

    @cached_property
    def _lu(self) -> Any:
        """With pivots on the diagonal, which dominates."""
        order = self._plan.order
        system, ordering = (self._system, "COLAMD") if order is None else (self._system[order][:, order], "NATURAL")
        return self._linalg.splu(
            system.tocsc(), permc_spec=ordering, diag_pivot_thresh=0, options={"SymmetricMode": True}
        )

    @cached_property
    def _plan(self) -> _Plan:
        return _planned(self._system)


def has_cheap_lu(graph: sparse.csr_array) -> bool:
    return _planned(graph + sparse.eye_array(graph.shape[0], format="csr")).steps < _FEW_STEPS


def _planned(system: sparse.csr_array) -> _Plan:
    size, pattern = system.shape[0], system.astype(bool)
    graph = (pattern + pattern.T).tocsr()
    is_hub = np.diff(graph.indptr) > _HUB * graph.nnz / size
    hubs, others = np.flatnonzero(is_hub), np.flatnonzero(~is_hub)
    if len(hubs):
        graph = graph[others][:, others]
    order = late_import("scipy.sparse.csgraph").reverse_cuthill_mckee(graph, symmetric_mode=True)
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))
    # Eliminating a state changes only the later states that neighbour it or an earlier one.
    earliest = np.minimum.reduceat(rank[graph.indices], graph.indptr[:-1])
    front = np.cumsum(np.bincount(earliest, minlength=len(order)) - 1.0) + len(hubs)
    lu_nanoseconds = 500 * size + (front @ front + len(hubs) ** 3) * (0.5 if len(hubs) else 0.1)
    step_nanoseconds = 60_000 + 50 * size + 4 * pattern.nnz
    fits = 2 * 12 * front.sum() <= limits.MEMORY.value / 2
    steps = lu_nanoseconds / step_nanoseconds if fits else math.inf
    return _Plan(np.concatenate([others[order], hubs]) if len(hubs) else None, steps)

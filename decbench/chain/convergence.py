"""F and V to a given accuracy, in far fewer sweeps than the plain Bellman operators need.

Give F its known mass 1 / (1 - γ), and sweep. With Δ the change made by the last sweep,

    ‖F* - F‖₁ ≤ γ/(1 - γ) ‖ΔF‖₁      and      γ/(1 - γ) min ΔV ≤ V* - V ≤ γ/(1 - γ) max ΔV,

whatever came before it. So V is shifted into its interval, and only the interval's width must be small.

Where sweeps are slow, a cycle of GMRES comes between them, and is undone if it raised the residual. It works on both
equations together, so that each product is one fused sweep, and without the slow mode, the eigenvalue 1 - γ. F has the
right mass already, so its corrections sum to zero by themselves. V is solved up to a constant, by subtracting the mean
from every vector of its space.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import inf, ndarray

from decbench.chain.operators import ChainArrays, propagate, sweep
from decbench.chain.workspace import Workspace
from decbench.compiled.jit import ZERO, inline, inner
from decbench.compiled.machine import is_set
from decbench.compiled.simd import add_multiple, copy, dot, rescale, sum_of

# F sums to 1 / (1 - γ) and V can reach it, so a change below this share of that is rounding error.
_ROUNDING = 2e-15
# GMRES minimises the 2-norm, so it aims this far below what the test in the other norms needs.
_GMRES_MARGIN = 0.25
# This share of an interval keeps a bound strict despite rounding.
_INSIDE = 0.99

# The two Krylov spaces are as deep as fits in these bytes, within two limits.
_KRYLOV_BYTES = 32 * 2**20
_MIN_DEPTH = 4
_MAX_DEPTH = 30
# On a chain too large for the cache, the Krylov spaces are short and gain little, so GMRES starts later.
_PATIENCE = 6.0
_PATIENCE_IF_SHORT = 60.0
# The arrays like F in an accelerator whose Krylov spaces are at their shortest.
ACCELERATOR_VECTORS = 2 + 2 * (_MIN_DEPTH + 1)

UNLIMITED_SWEEPS = 2**62


class Krylov(NamedTuple):
    """The Krylov space of one equation (I - M) x = b."""

    basis: ndarray  # [depth + 1, size]
    hessenberg: ndarray  # [depth, depth + 1], column by column, rotated to triangular form
    rotations: ndarray  # [depth, 2]: cosine and sine
    residual: ndarray  # [depth + 1], rotated likewise
    centred: bool  # whether every vector has its mean subtracted


class Accelerator(NamedTuple):
    """The further arrays that `converge` needs. The large ones take no memory until GMRES starts."""

    forward: Krylov
    backward: Krylov
    saved: ndarray  # [2, size]: F and V before a cycle
    patience: float  # GMRES is tried when this many more sweeps at the current rate would not be enough.


def make_accelerator(workspace: Workspace) -> Accelerator:
    """Allocate the accelerator for a workspace's chain."""
    depth = int(np.clip(_KRYLOV_BYTES // (16 * len(workspace.arrays.F)), _MIN_DEPTH, _MAX_DEPTH))

    def space(centred: bool) -> Krylov:
        return Krylov(
            basis=workspace.vectors(depth + 1),
            hessenberg=np.zeros((depth, depth + 1)),
            rotations=np.zeros((depth, 2)),
            residual=np.zeros(depth + 1),
            centred=centred,
        )

    patience = _PATIENCE if depth == _MAX_DEPTH else _PATIENCE_IF_SHORT
    return Accelerator(space(centred=False), space(centred=True), workspace.vectors(2), patience)


@inline
def rounding_floor(gamma: float) -> float:
    """The change in a sweep that rounding alone can make."""
    return _ROUNDING / (1 - gamma)


@inline
def fix_mass(chain: ChainArrays) -> None:
    """Scale F to the mass 1 / (1 - γ)."""
    rescale(chain.F, 1 / ((1 - chain.gamma) * sum_of(chain.F)), 0.0)


@inner
def converge(
    accelerator: Accelerator, chain: ChainArrays, threshold: float, unit: float, max_sweeps: int
) -> tuple[int, float]:
    """From any F and V, reach ‖ΔF‖₁ < threshold and max ΔV - min ΔV < 2 threshold · unit, or about `max_sweeps`.

    Returns the sweeps, and the constant that has yet to be added to V.
    """
    gamma = chain.gamma
    threshold = max(threshold, rounding_floor(gamma))
    fix_mass(chain)
    sweeps = 0
    next_cycle = 0  # GMRES waits for this many sweeps.
    pause = 1
    follows_cycle = False
    f_error = inf
    v_error = inf
    ceiling = inf
    while True:
        moved, low, high, weighted = sweep(chain)
        sweeps += 1
        spread = (high - low) / (2 * unit)
        if follows_cycle:
            follows_cycle = False
            # These tests are written so that NaN fails too.
            f_failed = not moved <= max(f_error, threshold)
            v_failed = not spread <= max(v_error, threshold)
            if f_failed:
                copy(accelerator.saved[0], chain.F)
            if v_failed:
                copy(accelerator.saved[1], chain.V)
            if f_failed or v_failed:
                pause *= 2
                next_cycle = sweeps + pause
                continue

        previous_error = max(f_error, v_error)
        f_error = moved
        v_error = spread
        error = max(f_error, v_error)
        ceiling = min(gamma * ceiling, error)  # As in MBEM, this bounds the loop despite rounding.
        if ceiling < threshold or sweeps >= max_sweeps or is_set(chain.stop):
            break
        if sweeps >= next_cycle and error * (error / previous_error) ** accelerator.patience > threshold:
            copy(chain.F, accelerator.saved[0])
            copy(chain.V, accelerator.saved[1])
            goal = _GMRES_MARGIN * threshold
            sweeps += _gmres_cycle(accelerator.forward, accelerator.backward, chain, goal / f_error, goal / v_error)
            next_cycle = sweeps + 1
            follows_cycle = True

    # ΔV's mean under F gives the best shift. It must stay within the threshold of both ends of ΔV's range.
    slack = max(threshold - v_error, 0.0) * _INSIDE * unit
    middle = (low + high) / 2
    return sweeps, gamma / (1 - gamma) * min(max((1 - gamma) * weighted, middle - slack), middle + slack)


@inner
def _gmres_cycle(forward: Krylov, backward: Krylov, chain: ChainArrays, f_share: float, v_share: float) -> int:
    """Improve F and V until their residuals shrink to these shares, or the spaces are full. Returns the sweeps."""
    sweeps = ZERO
    f_depth = ZERO
    v_depth = ZERO
    f_residual = 0.0
    v_residual = 0.0
    f_goal = 0.0
    v_goal = 0.0
    f = chain.F
    v = chain.V
    while sweeps < len(forward.basis) and not is_set(chain.stop):
        # An equation that has reached its goal keeps its basis, and its product is discarded.
        f_out = forward.basis[sweeps] if sweeps == 0 or f_residual > f_goal else chain.F_step
        v_out = backward.basis[sweeps] if sweeps == 0 or v_residual > v_goal else chain.V_step
        propagate(chain.matrix, chain.gamma, f, v, f_out, v_out)
        if sweeps == 0:
            f_residual = _begin(forward, chain.p0, f)
            v_residual = _begin(backward, chain.r, v)
            f_goal = f_share * f_residual
            v_goal = v_share * v_residual
            f = f_out
            v = v_out
        else:
            if f_residual > f_goal:
                f_residual = _extend(forward, sweeps - 1)
                f_depth = sweeps
                f = f_out
            if v_residual > v_goal:
                v_residual = _extend(backward, sweeps - 1)
                v_depth = sweeps
                v = v_out
        sweeps += 1
        if not (f_residual > f_goal or v_residual > v_goal):
            break
    _correct(forward, f_depth, chain.F)
    _correct(backward, v_depth, chain.V)
    return sweeps


@inner
def _begin(space: Krylov, b: ndarray, x: ndarray) -> float:
    """basis[0] holds M x. Make it the unit residual, and return the residual's length."""
    first = space.basis[0]
    add_multiple(-1.0, x, first)
    add_multiple(1.0, b, first)
    rescale(first, 1.0, -sum_of(first) / len(first) if space.centred else 0.0)
    length = math.sqrt(dot(first, first))
    rescale(first, 1 / length if length > 0 else 0.0, 0.0)
    space.residual[0] = length
    return length


@inner
def _extend(space: Krylov, j: int) -> float:
    """basis[j + 1] holds M basis[j]. Orthogonalise it, and return the length of the new least residual."""
    new = space.basis[j + 1]
    column = space.hessenberg[j]
    # This is Arnoldi's step for -M. The identity in I - M only adds 1 to the diagonal.
    rescale(new, -1.0, sum_of(new) / len(new) if space.centred else 0.0)
    for i in range(j + 1):
        column[i] = dot(new, space.basis[i])
        add_multiple(-column[i], space.basis[i], new)
    column[j] += 1
    length = math.sqrt(dot(new, new))
    rescale(new, 1 / length if length > 0 else 0.0, 0.0)

    # Givens rotations keep the Hessenberg matrix triangular.
    for i in range(j):
        cosine = space.rotations[i, 0]
        sine = space.rotations[i, 1]
        upper = column[i]
        lower = column[i + 1]
        column[i] = cosine * upper + sine * lower
        column[i + 1] = cosine * lower - sine * upper
    pivot = math.sqrt(column[j] * column[j] + length * length)
    cosine = column[j] / pivot
    sine = length / pivot
    space.rotations[j, 0] = cosine
    space.rotations[j, 1] = sine
    column[j] = pivot
    residual = space.residual[j]
    space.residual[j] = cosine * residual
    space.residual[j + 1] = -sine * residual
    return abs(space.residual[j + 1])


@inner
def _correct(space: Krylov, depth: int, x: ndarray) -> None:
    """Add to x the combination of the basis that leaves the least residual, found by back substitution."""
    for j in range(depth - 1, -1, -1):
        weight = space.residual[j] / space.hessenberg[j, j]
        for i in range(j):
            space.residual[i] -= weight * space.hessenberg[j, i]
        add_multiple(weight, space.basis[j], x)

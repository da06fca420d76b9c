"""The value of a dense policy by sweeps of the chain that EM uses, in which P is never written out.

For the infinite horizon, J follows from approximate F and V with an error that is the product of theirs. For any F of
mass 1 / (1 - γ), J = Fᵀr + V*ᵀ(A F - F). Putting V for V* is wrong by at most

    ‖A F - F‖₁ · ½ span(B V - V) / (1 - γ).

The first term uses the problem's own rewards, so a large penalty that is never paid costs no digits. V is that of the
rewards scaled to [0, 1].
"""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy import inf, ndarray

from decbench.chain.convergence import (
    ACCELERATOR_VECTORS,
    Accelerator,
    converge,
    fix_mass,
    make_accelerator,
    rounding_floor,
)
from decbench.chain.linear import USUAL
from decbench.chain.operators import ChainArrays, build, expect_reward, propagate, sweep_once
from decbench.chain.packing import Packing
from decbench.chain.structure import read_only
from decbench.chain.workspace import Workspace, workspace_bytes
from decbench.compiled.jit import entry, inline, inner
from decbench.compiled.machine import drop_denormals, is_set, restore_mode
from decbench.compiled.simd import (
    absolute,
    copy,
    dot,
    fill4,
    larger,
    largest,
    load4,
    rescale,
    smaller,
    smallest,
    store,
    sum_of,
    total,
)
from decbench.evaluation.error_bounds import ROUNDING_PER_STEP, BoundedValue, RewardRange, with_error_bound
from decbench.evaluation.forward import push_forward
from decbench.model.decpomdp import DecPOMDP
from decbench.policy.policy import Policy
from decbench.util.budget import Budget

# On a chain with more entries of F than this, the further digits would cost more sweeps than the solver makes.
_SMALL_CHAIN = 100_000
# A solve that ends at the level of rounding, short of its `precision`, still counts as converged within this share.
_CONVERGED = 1e-9
_UNDERFLOW = 1e-290  # The kernels flush smaller probabilities to zero.
# F and V are extrapolated if theta's last two moves have at least this cosine, and by at most this many moves.
_MIN_COSINE = 0.9
_MAX_EXTRAPOLATION = 2.0


class SweptValues(NamedTuple):
    """The values of several policies."""

    J: ndarray
    error: ndarray  # a bound
    converged: ndarray  # whether further sweeps are needless


class Sweeper:
    """Values policies of one shape for the infinite horizon. Each solve starts from the one before."""

    def __init__(self, model: DecPOMDP, packing: Packing, gamma: float, threads: int, budget: Budget) -> None:
        workspace = Workspace(model, packing, gamma, threads=threads)
        self._budget = budget
        self._rewards = RewardRange.of(model.R)
        self._chain = workspace.arrays._replace(stop=budget.flag)
        self._arrays = _SweeperArrays(
            accelerator=make_accelerator(workspace),
            last=workspace.vectors(2),
            reward=read_only(model.R),
            reward_range=self._rewards.highest - self._rewards.lowest,
        )

    def values(self, thetas: ndarray, max_sweeps: int) -> SweptValues:
        """Return the value of each row of `thetas`, from about `max_sweeps` each at most."""
        values = np.empty(len(thetas))
        errors = np.empty(len(thetas))
        _solve_in_turn(self._arrays, self._chain, thetas, max_sweeps, values, errors)
        self._budget.check()
        converged = errors <= max(_CONVERGED, precision(len(self._chain.F))) * np.abs(values)
        return SweptValues(values, np.nan_to_num(errors + self._rounding(values), nan=inf, posinf=inf), converged)

    def _rounding(self, values: ndarray) -> ndarray:
        """The rounding errors, which follow the value of |r|. That is bounded through |r| = 2r⁺ - r = 2r⁻ + r."""
        steps = 1 / (1 - self._chain.gamma)
        gains = steps * max(self._rewards.highest, 0)
        losses = steps * max(-self._rewards.lowest, 0)
        unsigned = np.minimum(2 * gains - values, 2 * losses + values)
        return steps * (ROUNDING_PER_STEP * np.abs(unsigned) + _UNDERFLOW * (gains + losses))


def evaluation_bytes(model: DecPOMDP, packing: Packing) -> float:
    """Estimate the memory of a `Sweeper`."""
    return workspace_bytes(model, packing, more_vectors=ACCELERATOR_VECTORS + 2)


def finite_value(
    model: DecPOMDP, policy: Policy, gamma: float, horizon: int, threads: int, budget: Budget
) -> BoundedValue:
    """Return the value of `horizon` steps, by the forward pass. With γ = 1 and no p0, a sweep moves F one step on."""
    packing = Packing(model, policy.nodes)
    workspace = Workspace(model, packing, 1.0, threads=threads)
    theta = packing.pack(policy)
    joint_pi = reduce(np.kron, [agent.action for agent in policy.agents])
    rewards = RewardRange.of(model.R)
    negligible = rewards.negligible(USUAL)
    F = workspace.arrays.F

    def value_of(R: ndarray) -> float:
        workspace.build(theta)
        F[:] = workspace.arrays.p0
        workspace.arrays.p0[:] = 0
        reward = np.zeros((model.states, packing.width))
        reward[:, : packing.joint_nodes] = R @ joint_pi.T

        def advance(max_steps: int, checkpoint: ndarray, tolerance: float) -> tuple[int, float, bool]:
            earned = float(F @ reward.ravel())
            sweep_once(workspace.arrays)
            F[F < negligible] = 0
            np.divide(F, F.sum(), out=F)
            return 1, earned, bool((np.abs(F - checkpoint) <= tolerance * F).all())

        return push_forward(advance, F, gamma, horizon, USUAL, report)[0]

    def report(step: int) -> None:
        budget.check(step / horizon, f"step {step:,}")

    return with_error_bound(value_of(model.R), lambda: value_of(np.abs(model.R)), rewards, gamma, horizon, USUAL)


@inline
def precision(chain_size: int) -> float:
    """The relative error that the sweeps aim at, on a chain with this many entries of F."""
    return 1e-11 if chain_size <= _SMALL_CHAIN else 5e-7


class _SweeperArrays(NamedTuple):
    accelerator: Accelerator
    last: ndarray  # [2, size]: the F and V of the policy before the last
    reward: ndarray  # [x, a], in the problem's own units
    reward_range: float


@entry
def _solve_in_turn(
    arrays: _SweeperArrays, chain: ChainArrays, thetas: ndarray, max_sweeps: int, values: ndarray, errors: ndarray
) -> None:
    """values[k] = J of thetas[k], within errors[k].

    A solve ends at the `precision`, at the level of rounding, after about `max_sweeps`, or when it is stopped.
    """
    mode = drop_denormals()
    floor = rounding_floor(chain.gamma)
    for k in range(len(thetas)):
        _move_to(thetas[k], arrays.last, chain)
        threshold = inf  # of F's residual
        unit = 1.0  # V's threshold, as a multiple of F's
        sweeps_left = max_sweeps
        while True:
            J, F_residual, V_residual = _sweep_for_value(arrays, chain)
            values[k] = J
            errors[k] = arrays.reward_range * F_residual * V_residual / (1 - chain.gamma)
            allowed = precision(len(chain.F)) * abs(J)
            at_rounding = threshold * max(unit, 1) < 2 * floor
            if not errors[k] > allowed or at_rounding or sweeps_left <= 0 or is_set(chain.stop):
                break
            # Both residuals are to shrink alike, but neither below rounding.
            shrink = math.sqrt(allowed / errors[k])
            V_threshold = max(min(threshold * unit / 4, shrink * V_residual), floor)
            threshold = max(min(threshold / 4, shrink * F_residual), floor)
            unit = V_threshold / threshold
            sweeps, shift = converge(arrays.accelerator, chain, threshold, unit, sweeps_left)
            rescale(chain.V, 1.0, shift)
            sweeps_left -= sweeps + 1
        if is_set(chain.stop):
            break
    restore_mode(mode)


@inner
def _move_to(theta: ndarray, last: ndarray, chain: ChainArrays) -> None:
    """Build the chain of theta. If theta keeps moving in the same direction, extrapolate F and V linearly."""
    current = chain.policy.theta
    move = chain.policy.counts  # No M step needs the counts here, so they hold theta's last move.
    is_first = not sum_of(chain.F) > 0
    last_squared_length = dot(move, move)
    overlap = dot(move, theta) - dot(move, current)
    for i in range(len(theta)):
        move[i] = 0.0 if is_first else theta[i] - current[i]
        current[i] = theta[i]
    build(chain)
    if is_first:
        copy(chain.p0, chain.F)
    share = 0.0
    if overlap > _MIN_COSINE * math.sqrt(last_squared_length * dot(move, move)) > 0:
        share = min(overlap / last_squared_length, _MAX_EXTRAPOLATION)
    _extrapolate(chain.F, last[0], share)
    _extrapolate(chain.V, last[1], share)


@inline
def _extrapolate(x: ndarray, last: ndarray, share: float) -> None:
    for i in range(0, len(x), 4):
        known = load4(x, i)
        store(x, i, known + share * (known - load4(last, i)))
        store(last, i, known)


@inner
def _sweep_for_value(arrays: _SweeperArrays, chain: ChainArrays) -> tuple[float, float, float]:
    """Make one sweep, and return J, ‖A F - F‖₁ and ½ span(B V - V) for the F and V before it."""
    F = chain.F
    V = chain.V
    fix_mass(chain)
    expect_reward(arrays.reward, chain.policy.joint[chain.policy.pi_first :], chain.width, chain.V_step)
    first_term = dot(F, chain.V_step)
    # A F - F sums to zero only up to rounding, which V's large constant part would amplify.
    V_mean = fill4((1 - chain.gamma) * dot(F, V))
    propagate(chain.matrix, chain.gamma, F, V, chain.F_step, chain.V_step)
    second_term = fill4(0.0)
    F_residual = fill4(0.0)
    low = fill4(inf)
    high = fill4(-inf)
    for i in range(0, len(F), 4):
        f = load4(chain.p0, i) + load4(chain.F_step, i)
        v = load4(chain.r, i) + load4(chain.V_step, i)
        F_change = f - load4(F, i)
        V_change = v - load4(V, i)
        second_term += F_change * (load4(V, i) - V_mean)
        F_residual += absolute(F_change)
        low = smaller(low, V_change)
        high = larger(high, V_change)
        store(F, i, f)
        store(V, i, v)
    # Beside a huge reward, the scaled V may be too coarse to show a residual that matters to J.
    V_residual = (largest(high) - smallest(low)) / 2 + rounding_floor(chain.gamma)
    return first_term + arrays.reward_range * total(second_term), total(F_residual), V_residual

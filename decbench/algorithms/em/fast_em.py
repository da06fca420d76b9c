"""Over-relaxed EM, `--algo fast-em`: try a long step in EM's direction, make an E step, and keep it unless J fell.

EM multiplies each entry of θ by 1 + A / Q, where A is the entry's advantage and Q its row's value on rewards scaled to
[0, 1]. Q is about 1 / (1 - γ) times the rewards' range, so its steps are tiny. Here the factor is exp(rate · A), on the
problem's own rewards, and each entry's rate grows for as long as its advantage keeps its sign.

The *scale* of a policy is its expected discounted sum of |r|.
"""

from typing import NamedTuple

import numpy as np
from numpy import inf, nan, ndarray

from decbench.algorithms.em.base import CompiledEM
from decbench.algorithms.em.m_step import expected_counts
from decbench.algorithms.em.parts import OnParts
from decbench.algorithms.em.penalties import penalty_of, without_forbidden_actions
from decbench.algorithms.traits import Traits
from decbench.chain.convergence import (
    ACCELERATOR_VECTORS,
    UNLIMITED_SWEEPS,
    Accelerator,
    converge,
    fix_mass,
    make_accelerator,
)
from decbench.chain.operators import ChainArrays, PolicyArrays, build, sweep
from decbench.compiled.jit import entry, inline, inner
from decbench.compiled.machine import buffer, drop_denormals, is_set, restore_mode
from decbench.compiled.simd import absolute, copy, dot, fill4, load4, rescale, store, total
from decbench.evaluation.sweeps import precision

# A rate's factor when its advantage keeps its sign, when it does not, and when J fell.
# Faster growth ends in worse optima.
_SAME_SIGN_FACTOR = 1.5
_SIGN_CHANGE_FACTOR = 0.8
_REJECTION_FACTOR = 0.25
_MAX_EXPONENT = 2.0
# No entry falls below this, so that it can grow again, unless keeping it there costs J more than this share.
_FLOOR = 1e-9
# The E step's threshold, as a share of the gain that is still possible to first order.
_E_STEP_ACCURACY = 1e-2
# Rounding may hide the optimum's last digits. This many iterations without a gain then end the run.
_PATIENCE = 100
_ROUNDING = 1e-11

# The indices into `figures`. The first four describe `current`.
_J = 0
_ERROR = 1  # the bound on the error of J
_SCALE = 2
_GAP = 3  # the gain that is still possible to first order, as a share of the scale
_BEST_J = 4  # an upper bound on the J of `best`
_IDLE = 5  # the iterations since `best` changed


class FastEMOnParts(OnParts):
    """The iteration of `OverRelaxation`, with J and the counts summed over the parts of a factored problem."""

    def setup(self) -> None:
        super().setup()
        self._rates = Rates.of_size(len(self._arrays.theta))

    def update(self, is_first: bool) -> tuple[int, float]:
        rates = self._rates
        policy = self._arrays
        _propose_once(rates, policy, is_first)
        policy.counts[:] = 0
        visits = np.zeros(len(policy.theta))
        most_sweeps = 0
        sums = np.zeros(4)
        for part in self._parts:
            chain = part.workspace.arrays
            step = part.solver._step
            part.receive(policy.theta)
            sweeps, J, error, scale = _value_part(step, chain, rates.figures[_GAP], is_first)
            if self.stopping:
                policy.theta[:] = rates.best
                return most_sweeps, nan
            part.add_to(policy.counts, chain.policy.counts)
            part.add_to(visits, step.rates.visits)
            most_sweeps = max(most_sweeps, sweeps)
            sums += (J, error, scale, precision(len(chain.F)) * abs(J))
        return most_sweeps, _judge_once(rates, policy, visits, is_first, sums)


class FastEM(CompiledEM):
    """EM with steps as long as J allows: tens of iterations in place of thousands."""

    traits = Traits(tol=1e-8, ignores=("epsilon",))
    _scales_rewards = False
    _vectors = ACCELERATOR_VECTORS + 1
    _on_parts = FastEMOnParts

    def warm_up(self) -> None:
        super().warm_up()
        penalty_of(self.model)  # The result is kept, and the other variants get theirs off the clock too.

    def setup(self) -> None:
        # A huge penalty dwarfs all other rewards, so it alone would determine the first steps.
        penalty = penalty_of(self.model)
        if penalty:
            self.policy = without_forbidden_actions(self.model, self.policy, self.gamma, penalty)

    def make_step(self) -> "OverRelaxation":
        ones = buffer(len(self._workspace.arrays.V))
        ones[:] = 1
        sizes = np.abs(self.model.R)
        least_reward = float(sizes.min(where=sizes > 0, initial=sizes.max() or 1))
        e_step = EStep(make_accelerator(self._workspace), ones, min_scale=1e-6 * least_reward)
        return OverRelaxation(e_step, Rates.of_size(self._workspace.packing.size))


class EStep(NamedTuple):
    """What the E step keeps for one chain."""

    accelerator: Accelerator
    ones: ndarray  # of the shape of V
    min_scale: float  # for a J that tends to 0 from below


class Rates(NamedTuple):
    """What the steps keep for the policy. All but the figures have the shape of theta."""

    figures: ndarray
    current: ndarray  # where the steps start from
    best: ndarray  # the solver's policy: the last `current` that was provably an improvement
    advantage: ndarray
    visits: ndarray  # of the entry's row, discounted
    rate: ndarray

    @classmethod
    def of_size(cls, size: int) -> "Rates":
        """Return new arrays for a theta of this length."""
        return cls(np.zeros(6), *(buffer(size) for _ in range(5)))


class OverRelaxation(NamedTuple):
    """fast-em's iteration."""

    e_step: EStep
    rates: Rates

    @inner
    def update(self, chain: ChainArrays, is_first: bool) -> tuple[int, float]:
        """Returns the sweeps, and the gap, which is NaN if the iteration was stopped."""
        rates = self.rates
        _propose(rates, chain.policy, is_first)
        build(chain)
        sweeps, J, error, scale = _e_step(self.e_step, chain, rates.figures[_GAP], is_first)
        stopped = is_set(chain.stop)
        if not stopped and _has_not_fallen(rates, J, error):
            _count(self.e_step, chain, rates.visits)
            _keep(rates, chain.policy, is_first, J, error, scale, precision(len(chain.F)) * abs(J))
        else:
            _reject(rates)
        gap = _end_iteration(rates, chain.policy)
        return sweeps, nan if stopped else gap


@inline
def _has_not_fallen(step: Rates, J: float, error: float) -> bool:
    return J + error >= step.figures[_J] - step.figures[_ERROR]


@inner
def _keep(
    step: Rates, policy: PolicyArrays, is_first: bool, J: float, error: float, scale: float, trace_error: float
) -> None:
    """Go on from theta, whose counts and visits have been found."""
    figures = step.figures
    copy(policy.theta, step.current)
    _adapt_rates(step, policy, is_first, scale)
    figures[_J] = J
    figures[_ERROR] = error
    figures[_SCALE] = scale
    figures[_IDLE] += 1
    # The gain has to exceed the error of the trace's J too, so that the trace never falls.
    if J - error - 2 * trace_error > figures[_BEST_J]:
        figures[_BEST_J] = J + error
        figures[_IDLE] = 0
        copy(policy.theta, step.best)


@inline
def _reject(step: Rates) -> None:
    step.figures[_IDLE] += 1
    for i in range(len(step.rate)):
        step.rate[i] = _REJECTION_FACTOR * min(step.rate[i], _MAX_EXPONENT / abs(step.advantage[i]))


@inline
def _end_iteration(step: Rates, policy: PolicyArrays) -> float:
    """Make the best policy the solver's, and return the gap."""
    copy(step.best, policy.theta)
    if step.figures[_IDLE] >= _PATIENCE:
        return 0.0
    return step.figures[_GAP]


@inline
def _begin(step: Rates, theta: ndarray) -> None:
    copy(theta, step.best)
    copy(theta, step.current)
    step.figures[_J] = -inf
    step.figures[_ERROR] = 0
    step.figures[_GAP] = 1
    step.figures[_BEST_J] = -inf
    step.figures[_IDLE] = 0


@inner
def _propose(step: Rates, policy: PolicyArrays, is_first: bool) -> None:
    """theta ∝ current · exp(rate · advantage), with no entry below its floor. The first proposal is theta itself."""
    theta = policy.theta
    if is_first:
        _begin(step, theta)
        return
    first = policy.row_first
    affordable_loss = _FLOOR * step.figures[_SCALE] / len(theta)
    for row in range(len(first) - 1):
        mass = 0.0
        for i in range(first[row], first[row + 1]):
            exponent = max(min(step.rate[i] * step.advantage[i], _MAX_EXPONENT), -1e20)
            theta[i] = step.current[i] * _rough_exp(exponent)
            mass += theta[i]
        floored_mass = 0.0
        for i in range(first[row], first[row + 1]):
            if step.current[i] > 0:  # As in EM, a zero stays.
                loss = -step.advantage[i] * step.visits[i]
                floor = affordable_loss / loss if loss * _FLOOR > affordable_loss else _FLOOR
                theta[i] = max(theta[i] / mass, floor)
                floored_mass += theta[i]
        for i in range(first[row], first[row + 1]):
            theta[i] /= floored_mass


@inline
def _rough_exp(s: float) -> float:
    """About exp(s), by the series up to its cubic term."""
    size = 1 + abs(s) * (1 + abs(s) * (1 / 2 + abs(s) / 6))
    return size if s > 0 else 1 / size


@inner
def _e_step(step: EStep, chain: ChainArrays, gap: float, is_first: bool) -> tuple[int, float, float, float]:
    """F and V, from the last ones. Returns the sweeps, J, the bound on its error, and the scale."""
    effective_horizon = 1 / (1 - chain.gamma)
    threshold = _E_STEP_ACCURACY * min(gap, 1.0)
    if is_first:
        copy(chain.p0, chain.F)
        copy(chain.r, chain.V)
        fix_mass(chain)
    sweeps = 0
    scale = _scale(step, chain)
    assumed_scale = inf
    while scale < assumed_scale / 4:  # Leaving a penalty behind can lower the scale by any factor.
        made, shift = converge(step.accelerator, chain, threshold, scale / effective_horizon, UNLIMITED_SWEEPS)
        rescale(chain.V, 1.0, shift)
        sweeps += made
        assumed_scale = scale
        scale = _scale(step, chain)
    # For any V, J = p0ᵀV + F*ᵀ(B V - V).
    fix_mass(chain)
    start_value = dot(chain.p0, chain.V)
    moved, low, high, weighted = sweep(chain)
    error = effective_horizon * moved * (high - low) / 2 + _ROUNDING * scale
    return sweeps + 1, start_value + weighted, error, scale


@inner
def _scale(step: EStep, chain: ChainArrays) -> float:
    """The scale under the present F. This also makes F positive, which can only reduce its error."""
    signed = fill4(0.0)
    unsigned = fill4(0.0)
    for i in range(0, len(chain.F), 4):
        f = absolute(load4(chain.F, i))
        r = load4(chain.r, i)
        store(chain.F, i, f)
        signed += f * r
        unsigned += f * absolute(r)
    return total(unsigned) if total(signed) > 0 else max(total(unsigned), step.min_scale)


@inner
def _count(step: EStep, chain: ChainArrays, visits: ndarray) -> None:
    """Find the discounted uses of each entry of theta, and its expected counts."""
    expected_counts(chain, step.ones, False)
    copy(chain.policy.counts, visits)
    expected_counts(chain, chain.V, True)


@inner
def _adapt_rates(step: Rates, policy: PolicyArrays, is_first: bool, scale: float) -> None:
    """Find the advantages at theta, and set the rates by how they compare with the last ones."""
    theta = policy.theta
    counts = policy.counts
    first = policy.row_first
    # Once a penalty is avoided, all advantages shrink with the scale, so the rates must grow.
    boost = 1.0 if is_first else max(1.0, step.figures[_SCALE] / scale / 2)
    gap = 0.0
    steepest = 0.0
    for row in range(len(first) - 1):
        visits = 0.0
        row_value = 0.0
        for i in range(first[row], first[row + 1]):
            visits += step.visits[i]
            row_value += counts[i]
        highest = 0.0
        for i in range(first[row], first[row + 1]):
            advantage = (counts[i] / theta[i] - row_value) / visits if step.visits[i] > 0 else 0.0
            agreement = advantage * step.advantage[i]
            rate = boost * step.rate[i]
            if agreement > 0 and rate * abs(advantage) < _MAX_EXPONENT:
                rate *= _SAME_SIGN_FACTOR
            elif agreement < 0 and rate * scale > 1:  # Below that, even EM's steps are longer.
                rate *= _SIGN_CHANGE_FACTOR
            step.advantage[i] = advantage
            step.visits[i] = visits
            step.rate[i] = rate
            highest = max(highest, advantage)
            steepest = max(steepest, abs(advantage))
        gap += visits * highest
    step.figures[_GAP] = gap / scale
    if is_first:
        for i in range(len(theta)):
            step.rate[i] = 1 / max(steepest, _ROUNDING * scale)


@entry
def _propose_once(rates: Rates, policy: PolicyArrays, is_first: bool) -> None:
    _propose(rates, policy, is_first)


@entry
def _value_part(
    step: OverRelaxation, chain: ChainArrays, gap: float, is_first: bool
) -> tuple[int, float, float, float]:
    mode = drop_denormals()
    build(chain)
    found = _e_step(step.e_step, chain, gap, is_first)
    _count(step.e_step, chain, step.rates.visits)
    restore_mode(mode)
    return found


@entry
def _judge_once(rates: Rates, policy: PolicyArrays, visits: ndarray, is_first: bool, sums: ndarray) -> float:
    """`sums` holds J, its error, the scale and the error of the trace."""
    if _has_not_fallen(rates, sums[0], sums[1]):
        copy(visits, rates.visits)
        _keep(rates, policy, is_first, sums[0], sums[1], sums[2], sums[3])
    else:
        _reject(rates)
    return _end_iteration(rates, policy)

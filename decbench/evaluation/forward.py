"""The forward pass: the reward of a number of steps of a Markov chain, by pushing its distribution forward.

Once the distribution repeats, which Brent's method notices for any period, whole periods are skipped. On a chain that
is written out, a step costs only the rows that hold mass, so a layered chain takes time linear in its size.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy import sparse

from decbench.chain.linear import Accuracy
from decbench.compiled.jit import entry, inline
from decbench.evaluation.explore import Rows
from decbench.util.budget import Budget

_WORK_PER_CALL = 20_000_000
_MAX_SQUARED_SIZE = 2000
# One sparse multiplication counts as this many in a dense matrix product.
_DENSE_SPEED_UP = 20
_MIN_CHECKPOINT_DISTANCE = 64
_NEGLIGIBLE_VISIT = 1e-100

# advance(max_steps, checkpoint, tolerance) moves a distribution on in place, by at least one step. It returns their
# number, their discounted reward, and whether it ended on a distribution within the relative tolerance of checkpoint.
Advance = Callable[[int, ndarray, float], tuple[int, float, bool]]


def push_forward(
    advance: Advance,
    mass: ndarray,
    gamma: float,
    steps: int,
    accuracy: Accuracy,
    report: Callable[[int], None],
    patience: float = math.inf,
) -> tuple[float, int]:
    """Move the distribution `mass` on by `steps` steps, and return their discounted reward and their number.

    It gives up early if `patience` steps show no period and most of the steps are still to come. `report` gets the
    steps so far.
    """
    # The error is up to this share for each period that is skipped.
    tolerance = max(accuracy.relative / max(steps, 1), 1e-14)
    J = 0.0
    step = 0
    while step < steps and not patience < step < steps / 2:
        checkpoint = mass.copy()
        checkpoint_step = step
        end = min(2 * step + _MIN_CHECKPOINT_DISTANCE, steps)
        since_checkpoint = 0.0
        repeats = False
        while step < end and not repeats:
            report(step)
            made, earned, repeats = advance(end - step, checkpoint, tolerance)
            since_checkpoint += gamma**step * earned
            step += made
        period = step - checkpoint_step
        periods = (steps - checkpoint_step) // period if repeats else 1
        J += since_checkpoint * _sum_of_discounts(gamma, period, periods)
        step = checkpoint_step + periods * period
    return J, step


def _sum_of_discounts(gamma: float, period: int, periods: int) -> float:
    """The sum of γ to the powers 0, period, ..., (periods - 1) period."""
    rate = period * math.log(gamma)
    return math.expm1(periods * rate) / math.expm1(rate) if rate else periods


def reward_of_steps(
    P: sparse.csr_array,
    reward: ndarray,
    mass: ndarray,
    gamma: float,
    steps: int,
    negligible: float,
    accuracy: Accuracy,
    report: Callable[[int], None],
) -> tuple[float, ndarray]:
    """Return the discounted reward of `steps` steps from the distribution `mass`, and the distribution after them.

    A flow below `negligible` is dropped. A small chain that mixes slowly is finished by squaring P, once the single
    steps have cost as much as that does.
    """
    rows = as_rows(P)
    distribution = _distribution(mass)

    def advance(max_steps: int, checkpoint: ndarray, tolerance: float) -> tuple[int, float, bool]:
        return _advance(rows, reward, gamma, negligible, distribution, max_steps, checkpoint, tolerance)

    size = len(mass)
    patience = math.inf
    if size <= _MAX_SQUARED_SIZE:
        patience = size**3 * steps.bit_length() / _DENSE_SPEED_UP / (4 * size + P.nnz)
    J, step = push_forward(advance, distribution.mass, gamma, steps, accuracy, report, patience)
    if step == steps:
        return J, distribution.mass
    rest, mass = _by_squaring(P.toarray(), reward, distribution.mass, gamma, steps - step, lambda: report(step))
    return J + gamma**step * rest, mass


def _by_squaring(
    P: ndarray, reward: ndarray, mass: ndarray, gamma: float, steps: int, report: Callable[[], None]
) -> tuple[float, ndarray]:
    """For each bit of `steps`, `power` is P to that power of two, and `value` is the reward of so many steps."""
    power = P
    value = reward
    J = 0.0
    weight = 1.0
    for bit in range(steps.bit_length()):
        report()
        discount = gamma ** (2**bit)
        if steps >> bit & 1:
            J += weight * float(mass @ value)
            mass = mass @ power
            weight *= discount
        value = value + discount * (power @ value)
        power = power @ power
        # Squaring doubles the rounding error of a row's sum.
        sums = power.sum(axis=1, keepdims=True)
        power /= np.where(abs(sums - 1) < 1e-12, sums, 1)
    return J, mass


def label_visits(
    P: sparse.csr_array, start: ndarray, labels: ndarray, steps: int, budget: Budget
) -> tuple[ndarray, ndarray, ndarray]:
    """Return the arrays (step, label, probability) of all labels that can occur in each step, in the steps' order.

    labels[i] are the labels of the chain's state i, which are counted from 0.
    """
    rows = as_rows(P)
    distribution = _distribution(start)
    totals = np.zeros(labels.max() + 1)
    capacity = 2 * len(totals) + 256 * steps
    parts = [(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))]
    step = 0
    while step < steps:
        budget.check()
        visits = _Visits(np.empty(capacity, np.int64), np.empty(capacity, np.int64), np.empty(capacity))
        step, count = _list_visits(rows, labels, distribution, step, steps, totals, visits)
        parts.append((visits.step[:count], visits.label[:count], visits.probability[:count]))
    all_steps, all_labels, probabilities = map(np.concatenate, zip(*parts, strict=True))
    return all_steps, all_labels, probabilities


def as_rows(matrix: sparse.csr_array) -> Rows:
    """Return a copy of a matrix in the types that the kernels are compiled for."""
    return Rows(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data.astype(float))


class _Distribution(NamedTuple):
    mass: ndarray
    active: ndarray  # begins with the states that have mass
    # These two are scratch for the next step.
    next_mass: ndarray  # zero between two steps
    next_active: ndarray


class _Visits(NamedTuple):
    step: ndarray
    label: ndarray
    probability: ndarray


def _distribution(mass: ndarray) -> _Distribution:
    size = len(mass)
    return _Distribution(mass.copy(), np.empty(size, np.int64), np.zeros(size), np.empty(size, np.int64))


@inline
def _list_active(distribution: _Distribution) -> int:
    """Fill `active`, and return the number of states in it."""
    count = 0
    for i in range(len(distribution.mass)):
        if distribution.mass[i] > 0:
            distribution.active[count] = i
            count += 1
    return count


@inline
def _step(P: Rows, distribution: _Distribution, count: int, negligible: float) -> tuple[int, int]:
    """Move the mass of the `count` active states on by one step. Returns their new number, and the work."""
    mass, active, next_mass, next_active = distribution
    reached = 0
    work = 0
    for k in range(count):
        i = active[k]
        here = mass[i]
        mass[i] = 0.0
        work += 4 + P.first[i + 1] - P.first[i]
        for e in range(P.first[i], P.first[i + 1]):
            flow = here * P.value[e]
            if flow > negligible:
                j = P.column[e]
                if next_mass[j] == 0:
                    next_active[reached] = j
                    reached += 1
                next_mass[j] += flow
    for k in range(reached):
        j = next_active[k]
        active[k] = j
        mass[j] = next_mass[j]
        next_mass[j] = 0.0
    return reached, work


@entry
def _advance(
    P: Rows,
    reward: ndarray,
    gamma: float,
    negligible: float,
    distribution: _Distribution,
    max_steps: int,
    checkpoint: ndarray,
    tolerance: float,
) -> tuple[int, float, bool]:
    """An `Advance` for a chain that is written out."""
    mass = distribution.mass
    count = _list_active(distribution)
    steps = 0
    earned = 0.0
    weight = 1.0
    work = 0
    repeats = False
    while steps < max_steps and work < _WORK_PER_CALL and not repeats:
        expected = 0.0
        for k in range(count):
            i = distribution.active[k]
            expected += mass[i] * reward[i]
        earned += weight * expected
        weight *= gamma
        count, step_work = _step(P, distribution, count, negligible)
        steps += 1
        work += step_work
        repeats = count > 0
        for k in range(count):
            i = distribution.active[k]
            if abs(mass[i] - checkpoint[i]) > tolerance * mass[i]:
                repeats = False
                break
    return steps, earned, repeats


@entry
def _list_visits(
    P: Rows, labels: ndarray, distribution: _Distribution, step: int, steps: int, totals: ndarray, visits: _Visits
) -> tuple[int, int]:
    """List the steps from `step` on, while there is room. Returns the next step and the length of the list.

    `totals` is scratch with a zero for each label.
    """
    count = _list_active(distribution)
    length = 0
    while step < steps and length + len(totals) <= len(visits.label):
        step_start = length
        for k in range(count):
            i = distribution.active[k]
            for column in range(labels.shape[1]):
                label = labels[i, column]
                if totals[label] == 0:
                    visits.label[length] = label
                    length += 1
                totals[label] += distribution.mass[i]
        for k in range(step_start, length):
            visits.step[k] = step
            visits.probability[k] = totals[visits.label[k]]
            totals[visits.label[k]] = 0.0
        count, _ = _step(P, distribution, count, _NEGLIGIBLE_VISIT)
        step += 1
    return step, length

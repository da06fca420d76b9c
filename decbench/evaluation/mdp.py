"""Upper bounds from the fully observed problem (the underlying MDP), which hold in floating point too.

    Q(x, a) = r(x, a) + γ Σ_x' p(x' | x, a) max_a' Q(x', a')

Each backup is rounded up in proportion to the size of its own terms. So terms that cancel cannot push a bound below the
optimum, and a huge penalty in one entry does not loosen the others. If a backup raises no value by more than `rise`,
the k-th backup after it raises none by more than γᵏ rise, so an iteration that is cut short still gives a bound.

Arrays Q are indexed [a, x], like the rows of T. Work is counted in multiply-adds, roughly.
"""

import math
from collections.abc import Generator, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from decbench.chain.linear import discounted_values
from decbench.model.decpomdp import DecPOMDP
from decbench.model.distributions import row_sums
from decbench.model.objective import Objective
from decbench.util.budget import Budget

ULP = 2.0**-52
# An iteration has settled once all further sweeps together could lower no entry by more than this fraction.
_PRECISION = 1e-10
_SWEEPS_PER_SOLVE = 50
_MAX_SWEEPS = 50_000
_SWEEPS_PER_TEST = 8
# From this horizon on, `episodic_q` is worth a try.
LONG_HORIZON = 100
# The work that stands for the Python around one sweep.
_OVERHEAD = 40_000


def fully_observed_bound(objective: Objective, budget: Budget | None = None) -> float:
    """Return the optimal value when every agent observes the state, rounded up. No policy has a higher J.

    Parameters
    ----------
    objective : Objective
        Its problem has to have tensors.
    budget : Budget, optional

    Returns
    -------
    float

    Examples
    --------
    >>> import decbench
    >>> round(fully_observed_bound(Objective(decbench.load("tiger"), 0.9)), 6)
    200.0
    """
    budget = budget or Budget()
    plain = objective.on_tensors("The fully observed bound").plain()
    model = plain.problem.tensors()
    bounds: Iterator[np.ndarray]
    if plain.horizon is None:
        bounds = (at_start(model, Q.max(axis=0)) for Q in discounted_q(model, model.R, plain.gamma, budget))
    else:
        bounds = _finite_bounds(model, plain.gamma, plain.horizon, budget)
    lowest = math.inf
    for bound in bounds:
        lowest = min(lowest, float(bound))
        budget.check(None, "the fully observed bound")
    return lowest


def _finite_bounds(model: DecPOMDP, gamma: float, horizon: int, budget: Budget) -> Iterator[np.ndarray]:
    """Yield bounds on the value of the horizon, of which the last is tight."""
    Q = _result(episodic_q(model, model.R, gamma, horizon), budget) if horizon >= LONG_HORIZON else None
    if Q is not None:
        yield at_start(model, Q.max(axis=0))
        return
    for steps, (Q, rise, _) in enumerate(finite_q(model, model.R, gamma, horizon), 1):
        yield extrapolated(at_start(model, Q.max(axis=0)), rise, later_discounts(gamma, horizon - steps))


def _result(steps: Generator[float, None, np.ndarray | None], budget: Budget) -> np.ndarray | None:
    """Run a generator to its end, and return what it returns."""
    while True:
        budget.check()
        try:
            next(steps)
        except StopIteration as end:
            return end.value


def discounted_q(model: DecPOMDP, R: np.ndarray, gamma: float, budget: Budget | None = None) -> Iterator[np.ndarray]:
    """Yield falling bounds on Q for the rewards R[x, a], one per sweep, with a step of policy iteration at times."""
    R = np.ascontiguousarray(R.T)
    states = np.arange(model.states)
    error = rounding_error(model)
    best = raised(raised(R, error) + raised(gamma * R.max() / (1 - gamma), error), ULP)
    V = np.zeros(model.states)
    for sweep in range(1, _MAX_SWEEPS):
        Q, margin = _backup(model, R, gamma, V, error)
        greedy = (Q + 2 * margin).argmax(axis=0)
        margin = margin[greedy, states]
        change = Q.max(axis=0) - V
        above = extrapolated(Q, change.max(), gamma / (1 - gamma))
        best = np.minimum(best, above)
        yield best
        if has_settled(change, margin, np.abs(V) + abs(above.max(axis=0) @ model.start), 1 / (1 - gamma)):
            return
        # Aiming above the fixed point keeps the rounding noise of a huge entry from showing as a rise.
        target = Q[greedy, states] + 2 * margin
        if sweep % _SWEEPS_PER_SOLVE:
            V = target
        else:
            V = V + discounted_values(model.T[greedy * model.states + states], target - V, gamma, budget=budget)


def finite_q(model: DecPOMDP, R: np.ndarray, gamma: float, horizon: int) -> Iterator[tuple[np.ndarray, float, float]]:
    """Yield the bounds Q with 1, 2, ... steps left, each with its rise and a bound on the value of the whole horizon.

    That bound is for a first action that is chosen without seeing the state. It ends before the horizon once
    `extrapolated` gives the remaining steps as well as backups would.
    """
    R = np.ascontiguousarray(R.T)
    V = np.zeros(model.states)
    error = rounding_error(model)
    for steps_left in range(horizon - 1, -1, -1):
        Q, margin = _backup(model, R, gamma, V, error)
        before = V
        V = Q.max(axis=0)
        change = V - before
        later = float(later_discounts(gamma, steps_left))
        rise = raised(float(change.max()), error * (1 + later))
        bound = float(extrapolated(at_start(model, Q).max(), rise, later))
        yield Q, rise, bound
        if (steps_left + 1) % _SWEEPS_PER_TEST == 0:
            noise = margin[Q.argmax(axis=0), np.arange(model.states)] + error * abs(V @ model.start)
            if has_settled(change, noise, abs(bound), later):
                return


def episodic_q(model: DecPOMDP, R: np.ndarray, gamma: float, horizon: int) -> Generator[float, None, np.ndarray | None]:
    """Return the bounds Q[a, x] for the rewards R[x, a] if all episodes end within the horizon, and otherwise None.

    An episode ends in a state that is never left and has no reward. Working backwards from those, each state is backed
    up once, after all its successors. So the cost is linear in the model's size. This yields the estimated seconds.
    """
    T = model.T
    X = model.states
    sources = np.repeat(np.arange(T.shape[0]) % X, np.diff(T.indptr))
    is_end = np.count_nonzero(R, axis=1) == 0
    is_end[sources[sources != T.indices]] = False
    if not is_end.any():
        return None
    predecessors = sparse.csr_array((T.data, (T.indices, sources)), shape=(X, X))
    open_successors = np.bincount(predecessors.indices, minlength=X)
    open_successors[is_end] = 0
    first_rows = X * np.arange(model.joint_actions)[:, None]
    error = rounding_error(model)
    Q = np.zeros(R.T.shape)
    V = np.zeros(X)
    states = np.flatnonzero(is_end)
    for _ in range(horizon):
        _, entries = _entries(predecessors, states)
        earlier, counts = np.unique(predecessors.indices[entries], return_counts=True)
        open_successors[earlier] -= counts
        states = earlier[open_successors[earlier] == 0]
        if not len(states):
            break
        row, entries = _entries(T, (first_rows + states).ravel())
        future = np.bincount(row, T.data[entries] * raised(V[T.indices[entries]], error))
        Q[:, states] = raised(R[states].T, error) + gamma * future.reshape(-1, len(states))
        V[states] = Q[:, states].max(axis=0)
        yield 1e-4 + 3e-8 * len(entries)
    return None if (open_successors > 0).any() else Q


def _entries(matrix: sparse.csr_array, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each non-zero in these rows, its row's place in `rows` and its own place in the matrix."""
    first = matrix.indptr[rows]
    counts = matrix.indptr[rows + 1] - first
    row = np.arange(len(rows)).repeat(counts)
    return row, np.arange(len(row)) + (first + counts - counts.cumsum())[row]


def rounding_error(model: DecPOMDP) -> float:
    """A bound on the error of one backup, relative to the size of its terms. Rows may not quite sum to 1."""
    successors = int(np.diff(model.T.indptr).max())
    observations = int(np.diff(model.O.indptr).max())
    defect = sum(float(np.abs(row_sums(matrix) - 1).max()) for matrix in (model.T, model.O))
    return (successors + min(successors * observations, model.joint_observations) + 3) * ULP + 2 * defect


def raised(values: Any, error: float) -> Any:
    """The values, each raised by the fraction `error` of its size."""
    return values + error * abs(values)


def extrapolated(Q: Any, rise: float, discounts: Any) -> Any:
    """A bound on Q after further backups whose discounts have this sum, given the `rise` in the last one."""
    return raised(Q, 2 * ULP) + raised(rise * discounts, 8 * ULP)


def later_discounts(gamma: float, steps: Any) -> Any:
    """γ + γ² + ... for this many steps."""
    return steps if gamma == 1 else -np.expm1(steps * math.log(gamma)) * gamma / (1 - gamma)


def at_start(model: DecPOMDP, values: np.ndarray) -> np.ndarray:
    """The expectation over the last axis under the start distribution, rounded up."""
    return raised(values, (np.count_nonzero(model.start) + 1) * ULP) @ model.start


def has_settled(change: np.ndarray, noise: np.ndarray, size: np.ndarray | float, steps: float) -> bool:
    """Whether all values changed alike, but for rounding noise and for what stays negligible over `steps` sweeps."""
    return bool((change.max() - change <= 16 * noise + _PRECISION * size / max(steps, 1) + 1e-300).all())


def sweep_work(model: DecPOMDP) -> float:
    """The work of one sweep."""
    return 4 * model.T.nnz + 15 * model.R.size + _OVERHEAD


def _backup(model: DecPOMDP, R: np.ndarray, gamma: float, V: np.ndarray, error: float) -> tuple[np.ndarray, np.ndarray]:
    """The backup of V, rounded up, and the margin by which it was raised."""
    future = (model.T @ V).reshape(R.shape)
    has_both_signs = V.min() < 0 < V.max()
    size = (model.T @ np.abs(V)).reshape(R.shape) if has_both_signs else np.abs(future)
    margin = error * (np.abs(R) + size)
    return R + gamma * future + margin, margin

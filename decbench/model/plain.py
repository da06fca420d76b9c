"""Two transformations of tensors that keep the value of every policy: a clock for a horizon, a discount for an end."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from decbench.model.decpomdp import DecPOMDP
from decbench.model.episode import PLAIN
from decbench.util import limits
from decbench.util.errors import InputError

# Limits on the value iteration for the expected length of an episode.
_MAX_SWEEPS = 20_000
_MAX_MULTIPLICATIONS = 2e9
_LARGEST_DISCOUNT = 1 - 1e-9


def with_clock(model: DecPOMDP, steps: int) -> DecPOMDP:
    """The model whose state also counts the steps. After the last, it enters a new last state that is absorbing."""
    X = model.states
    A = model.joint_actions
    subject = f"To plan for the horizon of {model.name}, this algorithm counts steps in the state. That takes"
    limits.MEMORY.check(60 * steps * (model.T.nnz + model.O.nnz), subject, "`solve` takes a horizon directly.")
    size = steps * X + 1
    ending = sparse.csr_array((np.ones(X + 1), np.full(X + 1, size - 1), np.arange(X + 2)), (X + 1, size))
    T = []
    O = []
    for a in range(A):
        rows = slice(a * X, (a + 1) * X)
        moves = sparse.kron(sparse.eye(steps - 1, steps, k=1), model.T[rows], format="csr")
        T += [sparse.csr_array((moves.data, moves.indices, moves.indptr), (moves.shape[0], size)), ending]
        O.append(a * X + np.arange(size) % X)
    R = np.vstack([np.tile(model.R, (steps, 1)), np.zeros(A)])
    start = np.append(model.start, np.zeros(size - X))
    tensors = {"T": sparse.vstack(T, format="csr"), "O": model.O[np.concatenate(O)], "R": R, "start": start}
    return replace(model, **tensors, state_names=None, episode=PLAIN, metric_rewards={}, metric_steps={})  # type: ignore[arg-type]


def discounted(model: DecPOMDP, end: int) -> tuple[DecPOMDP, float]:
    """A discounted model with the same values as an undiscounted one that always reaches the state `end`.

    This is the Hoffman-Veinott transformation. Take weights w > 0, with w(end) = 0, and a discount β such that
    Σ p(x' | x, a) w(x') ≤ β w(x). The new probabilities are p(x' | x, a) w(x') / (β w(x)), and the rest goes to `end`.
    By induction on t, β^t times the new probability of a history that ends in x is the old one times w(x) / W, where
    W = Σ p0(x) w(x). So the rewards W r(x, a) / w(x) give every policy its old value.
    """
    X = model.states
    T = model.T
    weights = np.ones(X)
    for _ in range(max(min(_MAX_SWEEPS, int(_MAX_MULTIPLICATIONS / T.nnz)), 100)):
        weights[end] = 0
        before = weights
        weights = 1 + (T @ weights).reshape(-1, X).max(axis=0)  # the greatest expected length
        if np.delete(weights - before, end).max(initial=0) < 0.01:
            break
    ahead = np.where(np.arange(X) == end, 0, weights)
    own = np.tile(weights, model.joint_actions)
    beta = max(float((T @ ahead / own).max()), 0.5)
    if beta > _LARGEST_DISCOUNT:
        raise InputError(f"The episodes of {model.name} end too rarely for gamma = 1. Give a horizon or a discount.")
    factors = ahead[T.indices] / (beta * np.repeat(own, np.diff(T.indptr)))
    going_on = sparse.csr_array((T.data * factors, T.indices, T.indptr), T.shape)
    rest = 1 - going_on.sum(axis=1)
    rest[rest < 1e-15] = 0
    ending = sparse.csr_array((rest, np.full(len(rest), end), np.arange(len(rest) + 1)), T.shape)
    total = float(model.start @ weights)
    R = model.R * (total / weights)[:, None]
    start = model.start * weights / total
    return replace(
        model, T=going_on + ending, R=R, start=start, discount=beta, metric_rewards={}, metric_steps={}
    ), beta

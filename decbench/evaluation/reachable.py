"""The exact value of a policy, from the state-node pairs that it can reach.

Deterministic controllers reach few of all the pairs, so they may have many thousands of nodes each.

Rounding errors are proportional to the value that |r| would give. Where J is far smaller than that, or is tiny, it is
computed again with the highest accuracy that doubles allow, and if necessary in decimal arithmetic.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import sparse

from decbench.chain.linear import HIGHEST, USUAL, Accuracy, discounted_values
from decbench.chain.packing import digits
from decbench.evaluation import explore
from decbench.evaluation.explore import Pairs, Rows
from decbench.evaluation.forward import forward
from decbench.model.decpomdp import DecPOMDP
from decbench.policy.policy import Policy
from decbench.util import limits
from decbench.util.clock import late_import
from decbench.util.errors import LimitError
from decbench.util.grouping import distinct_keys
from decbench.util.progress import ProgressCallback, unwatched

# With the copies and vectors of the linear solve.
_BYTES_PER_PAIR = 200
_BYTES_PER_ENTRY = 56
_FIRST_CAPACITY = 2**9, 2**12  # for pairs and for entries of P
_MOST_KEPT_CAPACITY = 2**20
# A layered policy's chain is built and used in pieces of about this many entries, unless it has few nodes.
_ENTRIES_PER_PIECE = 2**18
_FEW_NODES = 12
_UNLIMITED = 2**62
_RELATIVE_ERROR = 5e-7
_ROUNDING_PER_STEP = 1e-15
# A bound on the number of dropped flows, times the number of steps in which each could have earned a reward.
_MOST_DROPPED = 1e16

log = logging.getLogger("decbench")


@dataclass(frozen=True)
class ReachableChain:
    """A Markov chain with rewards. Row k of `pairs` is (z_1, ..., z_N, x), and P goes from row to column.

    used[i][z, y] says whether agent i ever observes y in node z. The chain is valid
    for `steps` steps, or for any number if that is None.
    """

    pairs: np.ndarray
    start: np.ndarray
    reward: np.ndarray
    P: sparse.csr_array
    used: list[np.ndarray]
    steps: int | None = None

    def value(self, gamma: float, horizon: int | None = None, progress: ProgressCallback = unwatched) -> float:
        """The value, to about 1e-10 of the value of |r|. Only `Explorer.value` is safe from cancellation."""
        if horizon is None:
            return float(self.start @ discounted_values(self.P, self.reward, gamma, self.start, progress))
        negligible = negligible_probability(self.reward)
        return forward(self.P, self.reward, self.start, gamma, horizon, negligible, progress)[0]

    def node_visits(self, steps: int) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each agent, arrays (step, node, probability) of the nodes that it can be in, step by step."""
        mass, visits = self.start, []
        for _ in range(steps):
            visits.append(mass)
            mass = mass @ self.P
        found = []
        for agent, used in enumerate(self.used):
            table = np.array([np.bincount(self.pairs[:, agent], mass, len(used)) for mass in visits])
            step, node = np.nonzero(table.reshape(steps, len(used)))
            found.append((step, node, table.reshape(steps, len(used))[step, node]))
        return found


def negligible_probability(rewards: np.ndarray, accuracy: Accuracy = USUAL) -> float:
    """A probability or discount at which even the largest reward is far below the rounding error of the smallest."""
    sizes = np.abs(rewards[rewards != 0])
    return max(accuracy.negligible * float(sizes.min(initial=1)) / float(sizes.max(initial=1)), 1e-300)


def steps_that_count(gamma: float, negligible: float) -> int:
    return math.ceil((math.log(negligible) + math.log1p(-gamma)) / math.log(gamma)) if gamma < 1 else _UNLIMITED


def note_rounding(error: float) -> None:
    log.warning(
        f"J is so small beside the rewards that rounding may change it by {error:.1g}, which is over a millionth of "
        "it. The problem is too large to evaluate in higher precision."
    )


def as_rows(matrix: sparse.sparray) -> Rows:
    """A copy in the types that the kernels are compiled for."""
    return Rows(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data.astype(float))


class Explorer:
    """Builds the chains of many policies on one model. One that needs over `most_bytes` raises a LimitError."""

    def __init__(self, model: DecPOMDP, progress: ProgressCallback = unwatched, most_bytes: float = math.inf) -> None:
        self._model, self._progress, self._most_bytes = model, progress, most_bytes
        seen, columns = distinct_keys(model.O.indices)
        own = np.ascontiguousarray(digits(seen, model.observations).T, np.int64)
        O = as_rows(model.O)._replace(column=columns.astype(np.int64))
        self._tensors, self._reward = (as_rows(model.T), O, own), np.array(model.R, dtype=float, order="C")
        self._negligible = {accuracy: negligible_probability(model.R, accuracy) for accuracy in (USUAL, HIGHEST)}
        self._lowest, self._highest = float(model.R.min()), float(model.R.max())
        self._too_large_for_decimals = False
        self._capacity = _FIRST_CAPACITY

    def chain(self, initial: Sequence[np.ndarray], action: Rows, transition: Rows) -> ReachableChain:
        """The chain from each agent's ν, and the rows [z] of π and [z, y] of λ, one agent after the other."""
        return self._explored([len(nu) for nu in initial], action, transition, self._reward, *self._starts(initial))

    def value(self, policy: Policy, gamma: float, horizon: int | None = None) -> float:
        """The expected discounted return, to 1e-6 relative. A horizon allows γ = 1, and None is the infinite one."""
        steps = min(horizon or math.inf, 1 / (1 - gamma) if gamma < 1 else math.inf)
        largest = max(-self._lowest, self._highest)
        for accuracy in (USUAL, HIGHEST):
            rounding = accuracy.relative + _ROUNDING_PER_STEP * (steps if horizon else 0)
            dropped = _MOST_DROPPED * self._negligible[accuracy] * largest
            J, earns = self._rounded_value(policy, gamma, horizon, self._reward, accuracy)
            scale = largest * steps if self._lowest < 0 < self._highest else abs(J)
            if scale > abs(J) and rounding * scale + dropped > _RELATIVE_ERROR * abs(J):
                scale, earns = self._rounded_value(policy, gamma, horizon, np.abs(self._reward), accuracy)
            if rounding * scale + dropped <= _RELATIVE_ERROR * abs(J) or (accuracy is HIGHEST and not earns):
                return J
        if not self._too_large_for_decimals:
            try:
                module = late_import("decbench.evaluation.high_precision")
                return module.high_precision_value(self._model, policy, gamma, horizon, self._progress)
            except LimitError:
                self._too_large_for_decimals = True
                note_rounding(rounding * scale + dropped)
        return J

    def _rounded_value(
        self, policy: Policy, gamma: float, horizon: int | None, reward: np.ndarray, accuracy: Accuracy
    ) -> tuple[float, bool]:
        """The value of these rewards in double precision, and whether any pair that was reached has a reward."""
        action = _stacked([sparse.csr_array(agent.action) for agent in policy.agents])
        arguments = policy.nodes, action, _stacked([agent.edges for agent in policy.agents]), reward
        pairs, mass = self._starts([agent.initial for agent in policy.agents])
        negligible = self._negligible[accuracy]
        deepest = steps_that_count(gamma, negligible)
        infinite = horizon is None or horizon >= deepest
        last = min(deepest, horizon or deepest, _UNLIMITED)
        J, earns, step, steps, layered = 0.0, False, 0, 0, max(policy.nodes) > _FEW_NODES

        def progress(done: float | None, _: str) -> None:
            self._progress((step + (done or 0) * steps) / last, "")

        while step < last:
            enough = _ENTRIES_PER_PIECE if layered else _UNLIMITED
            piece = self._explored(*arguments, pairs, mass, last - step, enough, None if infinite else step / last)
            steps, earns = piece.steps or last - step, earns or bool(piece.reward.any())
            if infinite and step + steps == last:
                V = discounted_values(piece.P, piece.reward, gamma, piece.start, self._progress, accuracy)
                return J + gamma**step * float(piece.start @ V), earns
            earned, mass = forward(piece.P, piece.reward, piece.start, gamma, steps, negligible, progress, accuracy)
            active = np.flatnonzero(mass)
            J, step, pairs, mass = J + gamma**step * earned, step + steps, piece.pairs[active], mass[active]
            # The policy has cycles if its mass stays on expanded pairs, or once it has had time to visit every node.
            layered = np.diff(piece.P.indptr)[active].astype(bool).sum() <= len(active) / 2 and step < max(policy.nodes)
            del piece  # before the next one takes its memory
        return J, earns

    def _starts(self, initial: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        factors = [*initial, self._model.start]
        supports = [np.flatnonzero(factor) for factor in factors]
        count = math.prod(map(len, supports))
        self._check_memory(count, 0)
        pairs, before = np.empty((count, len(factors)), np.int64), 1
        for column, support in enumerate(supports):
            pairs.reshape(before, len(support), -1, len(factors))[..., column] = support[:, None]
            before *= len(support)
        probabilities = (factor[support] for factor, support in zip(factors, supports, strict=True))
        return pairs, reduce(lambda left, right: np.outer(left, right).ravel(), probabilities)

    def _explored(
        self,
        counts: Sequence[int],
        action: Rows,
        transition: Rows,
        reward: np.ndarray,
        starts: np.ndarray,
        mass: np.ndarray,
        deepest: int = _UNLIMITED,
        enough: int = _UNLIMITED,
        done: float | None = None,
    ) -> ReachableChain:
        model, nodes = self._model, np.array(counts)
        rows = nodes * model.observations
        radices = [model.states | 1, *(count | 1 for count in counts)]  # odd, so that a product that overflows is not 0
        firsts = nodes.cumsum() - nodes, rows.cumsum() - rows
        sizes = np.array([model.actions, model.observations, *firsts, np.cumprod(radices[:-1])], np.int64)
        used, cursor, empty = np.zeros(rows.sum(), bool), np.zeros(5, np.int64), np.zeros(0, np.int64)
        cursor[[explore.FOUND, explore.LAYER_END]] = len(starts)
        pairs = Pairs(starts, empty, empty, np.zeros(0), Rows(np.zeros(1, np.int64), empty, np.zeros(0)), cursor)
        pairs = self._grown(pairs, max(self._capacity[0], 2 ** len(starts).bit_length()), self._capacity[1])
        arguments = (
            *self._tensors,
            reward,
            sizes,
            action,
            transition,
            math.prod(radices) >= 2**63,
            used,
            np.empty((4, model.agents), np.int64),
        )
        while (status := explore.explore(*arguments, pairs, deepest, enough)) != explore.ENDED:
            self._progress(done, f"{cursor[explore.FOUND]:,} state-node pairs")
            capacity, entries = len(pairs.found), len(pairs.P.column)
            pairs = self._grown(
                pairs, capacity << (status == explore.NEEDS_PAIRS), entries << (status == explore.NEEDS_ENTRIES)
            )
        count, expanded, depth = cursor[[explore.FOUND, explore.EXPANDED, explore.DEPTH]].tolist()
        first, column, value = pairs.P
        if len(column) <= _MOST_KEPT_CAPACITY:  # The next chain is probably of a similar size.
            self._capacity = 2 ** (2 * count).bit_length(), len(column)
        first[expanded : count + 1] = entries = first[expanded]
        P = sparse.csr_array((value[:entries], column[:entries], first[: count + 1]), shape=(count, count))
        edges = [used[row : row + size].reshape(z, -1) for row, size, z in zip(sizes[3], rows, counts, strict=True)]
        steps = None if expanded == count and depth < deepest else depth
        pairs.reward[expanded:count], start = 0, np.concatenate([mass, np.zeros(count - len(mass))])
        return ReachableChain(pairs.found[:count], start, pairs.reward[:count], P, edges, steps)

    def _grown(self, pairs: Pairs, capacity: int, entries: int) -> Pairs:
        self._check_memory(capacity, entries)
        P = Rows(
            _longer(pairs.P.first, capacity + 1), _longer(pairs.P.column, entries), _longer(pairs.P.value, entries)
        )
        if capacity == len(pairs.place):
            return pairs._replace(P=P)
        pairs.cursor[explore.HASHED] = 0
        table, place = np.full((2 * capacity, 2), -1, np.int64), np.full(capacity, -1, np.int64)
        return Pairs(_longer(pairs.found, capacity), table, place, _longer(pairs.reward, capacity), P, pairs.cursor)

    def _check_memory(self, pairs: int, entries: int) -> None:
        needed = pairs * (_BYTES_PER_PAIR + 8 * self._model.agents) + entries * _BYTES_PER_ENTRY
        subject = "The state-node pairs that the policy reaches need"
        limits.MEMORY.check(needed, f"{subject} at least", "Or estimate the value with `decbench simulate`.")
        if needed > self._most_bytes:
            raise LimitError(f"{subject} over {self._most_bytes / 2**20:,.0f} MiB.")


def _longer(array: np.ndarray, length: int) -> np.ndarray:
    if len(array) == length:
        return array
    longer = np.empty((length, *array.shape[1:]), array.dtype)
    longer[: len(array)] = array
    return longer


def _stacked(parts: Sequence[sparse.csr_array]) -> Rows:
    """The rows of all the matrices, which may differ in width."""
    lengths = np.concatenate([[0], *(np.diff(part.indptr) for part in parts)])
    columns = np.concatenate([part.indices for part in parts], dtype=np.int64)
    return Rows(lengths.cumsum(dtype=np.int64), columns, np.concatenate([part.data for part in parts]))

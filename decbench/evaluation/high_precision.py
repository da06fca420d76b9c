"""The value of a policy in decimal arithmetic with hundreds of digits.

This is the last resort, for rewards of both signs that cancel almost completely, and for values near the underflow of
a double. Each stored number is taken exactly, and each distribution is normalised exactly.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from decimal import Context, Decimal, localcontext
from functools import reduce
from operator import mul

import numpy as np
from scipy import sparse

from decbench.chain.linear import discounted_values
from decbench.chain.packing import digits
from decbench.evaluation.error_bounds import BoundedValue
from decbench.model.decpomdp import DecPOMDP
from decbench.policy.policy import Policy
from decbench.util.budget import Budget
from decbench.util.errors import LimitError

Distribution = list[tuple[int, Decimal]]
Weights = dict[int, Decimal]

_MAX_OPERATIONS = 10**7  # Each takes about a microsecond.
_RELATIVE_ERROR = Decimal("1e-9")
_ABSOLUTE_ERROR = Decimal("1e-330")  # below the smallest double
_DIGITS = 380  # for rewards up to 1: down to that error, with 50 to spare for 1 / (1 - γ)² and for rounding


def high_precision_value(
    model: DecPOMDP, policy: Policy, gamma: float, horizon: int | None, budget: Budget
) -> BoundedValue:
    """Return J, whose error is negligible. Raises a LimitError if the work would take too long."""
    reward_digits = max(0, Decimal(np.abs(model.R).max()).adjusted())
    with localcontext(Context(prec=_DIGITS + reward_digits)):
        chain = _DecimalChain(model, policy, horizon, budget)
        J = chain.infinite_value(gamma) if horizon is None else chain.finite_value(Decimal(gamma), horizon)
    return BoundedValue(float(J) or 0.0, error=0.0)  # `or` turns -0.0 into 0.0.


class _DecimalChain:
    """The policy's Markov chain on the state-node pairs that it reaches within the horizon."""

    def __init__(self, model: DecPOMDP, policy: Policy, horizon: int | None, budget: Budget) -> None:
        self._model = model
        self._agents = policy.agents
        self._budget = budget
        self._operations = 0
        self._pairs: list[tuple[int, ...]] = []  # (x, z_1, ..., z_N), in the order in which they are found
        self._indices: dict[tuple[int, ...], int] = {}
        starts = [_normalised(model.start), *(_normalised(agent.initial) for agent in policy.agents)]
        self.start = {self._index(pair): probability for pair, probability in self._product(starts)}
        self.reward: list[Decimal] = []
        self.P: list[Weights] = []
        depth = 0
        while len(self.P) < len(self._pairs) and depth != horizon:
            for state, *nodes in self._pairs[len(self.P) :]:
                self._add_row(state, nodes)
            depth += 1

    def _index(self, pair: tuple[int, ...]) -> int:
        if pair not in self._indices:
            self._indices[pair] = len(self._pairs)
            self._pairs.append(pair)
        return self._indices[pair]

    def _add_row(self, state: int, nodes: Sequence[int]) -> None:
        model = self._model
        reward = Decimal(0)
        row: Weights = defaultdict(Decimal)
        choices = [_normalised(agent.action[node]) for agent, node in zip(self._agents, nodes, strict=True)]
        for actions, acting in self._product(choices):
            action = _joint_index(actions, model.actions)
            reward += acting * Decimal(model.R[state, action])
            for successor, moving in _sparse_row(model.T, action * model.states + state):
                for observation, observing in _sparse_row(model.O, action * model.states + successor):
                    own = digits(np.array([observation]), model.observations)[:, 0]
                    edges = [
                        _sparse_row(agent.edges, node * count + int(y))
                        for agent, node, count, y in zip(self._agents, nodes, model.observations, own, strict=True)
                    ]
                    for pair, probability in self._product([[(successor, acting * moving * observing)], *edges]):
                        row[self._index(pair)] += probability
        self.reward.append(reward)
        self.P.append(row)

    def _product(self, factors: Sequence[Distribution]) -> Iterator[tuple[tuple[int, ...], Decimal]]:
        self._count(len(factors) * (3 + math.prod(map(len, factors))))
        for entries in itertools.product(*factors):
            indices, probabilities = zip(*entries, strict=True)
            yield indices, reduce(mul, probabilities)

    def _count(self, operations: int) -> None:
        self._operations += operations
        if self._operations > _MAX_OPERATIONS:
            raise LimitError("The policy's chain is too large for high-precision arithmetic.")
        self._budget.check(None, "evaluating in high precision")

    def finite_value(self, gamma: Decimal, horizon: int) -> Decimal:
        """Push the distribution forward. If it is cheaper, the number of steps per push doubles by squaring P."""
        is_complete = len(self._pairs) == len(self.P)
        squaring = is_complete and len(self.P) ** 3 * horizon.bit_length() < horizon * self._entries
        J = Decimal(0)
        weights = self.start
        reward = self.reward
        P = [{j: gamma * probability for j, probability in row.items()} for row in self.P]
        while horizon:
            if horizon % 2 or not squaring:
                J += _dot(weights, reward)
                weights = self._times(weights, P)
                horizon -= 1
            else:
                reward = [first + _dot(row, reward) for first, row in zip(reward, P, strict=True)]
                P = [self._times(row, P) for row in P]
                horizon //= 2
        return J

    def _times(self, weights: Weights, P: list[Weights]) -> Weights:
        self._count(1 + sum(len(P[i]) for i in weights))
        product: Weights = defaultdict(Decimal)
        for i, weight in weights.items():
            for j, probability in P[i].items():
                product[j] += weight * probability
        return product

    def infinite_value(self, gamma: float) -> Decimal:
        """Iterative refinement: the residual is exact, and each correction is solved for in double precision."""
        size = len(self.P)
        rows = [i for i, row in enumerate(self.P) for _ in row]
        columns = [j for row in self.P for j in row]
        probabilities = [float(probability) for row in self.P for probability in row.values()]
        rounded = sparse.csr_array((probabilities, (rows, columns)), shape=(size, size))
        discount = Decimal(gamma)
        V = [Decimal(0)] * size
        while True:
            self._count(self._entries + 1000)
            residual = [r + discount * _dot(row, V) - v for r, row, v in zip(self.reward, self.P, V, strict=True)]
            J = _dot(self.start, V)
            largest = max(map(abs, residual))
            if largest / (1 - discount) <= max(_RELATIVE_ERROR * abs(J), _ABSOLUTE_ERROR):
                return J
            # Far smaller entries can wait for a later round.
            scaled = np.array([each / largest for each in residual], float).round(15)
            correction = discounted_values(rounded, scaled, gamma, budget=self._budget)
            V = [v + largest * Decimal(change) for v, change in zip(V, correction, strict=True)]

    @property
    def _entries(self) -> int:
        return sum(map(len, self.P))


def _joint_index(indices: Sequence[int], sizes: Sequence[int]) -> int:
    joint = 0
    for index, size in zip(indices, sizes, strict=True):
        joint = joint * size + index
    return joint


def _dot(weights: Weights, vector: Sequence[Decimal]) -> Decimal:
    return sum((weight * vector[i] for i, weight in weights.items()), Decimal(0))


def _normalised(probabilities: np.ndarray, indices: np.ndarray | None = None) -> Distribution:
    support = np.flatnonzero(probabilities)
    exact = [Decimal(probability) for probability in probabilities[support].tolist()]
    total = sum(exact)
    outcomes = support if indices is None else indices[support]
    return [(outcome, probability / total) for outcome, probability in zip(outcomes.tolist(), exact, strict=True)]


def _sparse_row(matrix: sparse.csr_array, row: int) -> Distribution:
    entries = slice(*matrix.indptr[row : row + 2])
    return _normalised(matrix.data[entries], matrix.indices[entries])

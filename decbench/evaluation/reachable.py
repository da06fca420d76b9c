"""A policy's Markov chain, written out over the state-node pairs that it can reach, and its value.

Deterministic controllers reach few of all the pairs, so they may have many thousands of nodes each.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from decbench.chain.linear import HIGHEST, USUAL, Accuracy, discounted_values
from decbench.chain.packing import digits
from decbench.chain.structure import read_only
from decbench.evaluation import explore
from decbench.evaluation.error_bounds import UNLIMITED, BoundedValue, RewardRange, steps_that_count, with_error_bound
from decbench.evaluation.explore import Choice, Controllers, Dynamics, Rows, Search
from decbench.evaluation.forward import as_rows, label_visits, reward_of_steps
from decbench.model.decpomdp import DecPOMDP
from decbench.policy.policy import Policy
from decbench.util import limits
from decbench.util.budget import Budget
from decbench.util.errors import LimitError

__all__ = ["ChainBuilder", "Deterministic", "ReachableChain", "Rows", "as_rows"]

# These include the copies and vectors of the linear solve.
_BYTES_PER_PAIR = 200
_BYTES_PER_ENTRY = 56
_FIRST_PAIR_CAPACITY = 2**9
_FIRST_ENTRY_CAPACITY = 2**12
_MAX_KEPT_CAPACITY = 2**20
# A layered policy's chain is built and used in pieces of about this many entries, unless it has few nodes.
_ENTRIES_PER_PIECE = 2**18
_FEW_NODES = 12

# One agent's deterministic controller: its first node, action[z] and successor[z, y].
Deterministic = tuple[int, np.ndarray, np.ndarray]


@dataclass(frozen=True)
class ReachableChain:
    """A Markov chain with rewards, over pairs of a state and a joint node.

    Attributes
    ----------
    pairs : ndarray
        Row k is the pair (z_1, ..., z_N, x).
    start, reward : ndarray
        The first distribution, and the expected reward of each pair.
    P : scipy.sparse.csr_array
        The probabilities from row to column.
    used : list of ndarray
        used[i][z, y] says whether agent i ever observes y in node z.
    steps : int or None
        The number of steps for which the chain is complete, or None for any number.
    """

    pairs: np.ndarray
    start: np.ndarray
    reward: np.ndarray
    P: sparse.csr_array
    used: list[np.ndarray]
    steps: int | None = None

    def value(self, gamma: float, horizon: int | None = None, budget: Budget | None = None) -> float:
        """Return the value, to about 1e-10 of the value of |r|. Only the `Evaluator` is safe from cancellation."""
        budget = budget or Budget()
        if horizon is None:
            return float(self.start @ discounted_values(self.P, self.reward, gamma, self.start, budget))
        negligible = RewardRange.of(self.reward).negligible(USUAL)
        report = partial(_report_step, budget, horizon, 0)
        return reward_of_steps(self.P, self.reward, self.start, gamma, horizon, negligible, USUAL, report)[0]

    def node_visits(self, steps: int, budget: Budget | None = None) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Return for each agent the arrays (step, node, probability) of the nodes that it can be in, step by step."""
        first_label = np.cumsum([0, *map(len, self.used)])
        labels = np.ascontiguousarray(self.pairs[:, :-1] + first_label[:-1])
        step, label, probability = label_visits(self.P, self.start, labels, steps, budget or Budget())
        visits = []
        for agent in range(len(self.used)):
            is_own = (first_label[agent] <= label) & (label < first_label[agent + 1])
            visits.append((step[is_own], label[is_own] - first_label[agent], probability[is_own]))
        return visits


class _Frontier(NamedTuple):
    """The pairs from which a chain is written out, and their probabilities."""

    pairs: np.ndarray
    mass: np.ndarray


class ChainBuilder:
    """Writes out the chains of many policies on one model. One that needs over `max_bytes` raises a LimitError."""

    def __init__(self, model: DecPOMDP, budget: Budget, max_bytes: float = math.inf) -> None:
        self._model = model
        self._budget = budget
        self._max_bytes = max_bytes
        self._pair_capacity = _FIRST_PAIR_CAPACITY
        self._entry_capacity = _FIRST_ENTRY_CAPACITY

    def chain(self, controllers: Sequence[Deterministic]) -> ReachableChain:
        """Return the whole chain of deterministic controllers."""
        starts, actions, successors = zip(*controllers, strict=True)
        nodes = [len(action) for action in actions]
        initial = [np.eye(1, count, start)[0] for count, start in zip(nodes, starts, strict=True)]
        agents = self._controllers(nodes, _certain_rows(actions), _certain_rows(successors))
        return self._write_out(self._dynamics, agents, self._first_frontier(initial))

    def chain_of(self, policy: Policy, steps: int) -> ReachableChain:
        """Return the chain of any policy, as far as so many steps reach."""
        frontier = self._first_frontier([agent.initial for agent in policy.agents])
        return self._write_out(self._dynamics, self._controllers_of(policy), frontier, steps)

    def value(self, policy: Policy, gamma: float, horizon: int | None, accuracy: Accuracy) -> BoundedValue:
        """Return any policy's J. Its chain is written out only as deep as the horizon or the discount needs."""
        dynamics = self._dynamics if max(policy.nodes) > 1 else self._unobserved_dynamics
        J, has_reward = self._value_in_pieces(dynamics, policy, gamma, horizon, accuracy)

        def unsigned_value() -> float:
            nonlocal has_reward  # A pair's expected reward may be 0 only because its actions' rewards cancel.
            unsigned = dynamics._replace(reward=read_only(np.abs(dynamics.reward)))
            value, has_reward = self._value_in_pieces(unsigned, policy, gamma, horizon, accuracy)
            return value

        found = with_error_bound(J, unsigned_value, self._rewards, gamma, horizon, accuracy)
        if accuracy is HIGHEST and not has_reward:
            return BoundedValue(J, 0.0)
        return found

    def _value_in_pieces(
        self, dynamics: Dynamics, policy: Policy, gamma: float, horizon: int | None, accuracy: Accuracy
    ) -> tuple[float, bool]:
        """The value, and whether any pair that was reached has a reward.

        A layered policy never returns to a pair, so each piece of its chain is dropped once the mass has passed it.
        """
        agents = self._controllers_of(policy)
        frontier = self._first_frontier([agent.initial for agent in policy.agents])
        negligible = self._rewards.negligible(accuracy)
        max_depth = steps_that_count(gamma, negligible)
        is_infinite = horizon is None or horizon >= max_depth
        last_step = min(max_depth, horizon or max_depth, UNLIMITED)
        may_be_layered = max(policy.nodes) > _FEW_NODES
        J = 0.0
        has_reward = False
        step = 0
        while step < last_step:
            enough_entries = _ENTRIES_PER_PIECE if may_be_layered else UNLIMITED
            done = None if is_infinite else step / last_step
            piece = self._write_out(dynamics, agents, frontier, last_step - step, enough_entries, done)
            has_reward = has_reward or bool(piece.reward.any())
            steps = piece.steps or last_step - step
            if is_infinite and step + steps == last_step:
                V = discounted_values(piece.P, piece.reward, gamma, piece.start, self._budget, accuracy)
                return J + gamma**step * float(piece.start @ V), has_reward

            report = partial(_report_step, self._budget, last_step, step)
            earned, mass = reward_of_steps(
                piece.P, piece.reward, piece.start, gamma, steps, negligible, accuracy, report
            )
            J += gamma**step * earned
            step += steps
            active = np.flatnonzero(mass)
            frontier = _Frontier(piece.pairs[active], mass[active])
            # The policy has cycles if its mass stays on expanded pairs, or once it has had time to visit every node.
            expanded = int(np.count_nonzero(np.diff(piece.P.indptr)[active]))
            may_be_layered = expanded <= len(active) / 2 and step < max(policy.nodes)
            del piece  # It is freed before the next one takes its memory.
        return J, has_reward

    @cached_property
    def _rewards(self) -> RewardRange:
        return RewardRange.of(self._model.R)

    @cached_property
    def _dynamics(self) -> Dynamics:
        """The kernel reads the model's own arrays, which may be too large to copy."""
        model = self._model
        is_seen = np.zeros(model.joint_observations, bool)
        is_seen[model.O.indices] = True
        own_observation = np.zeros((model.joint_observations, model.agents), np.int32)
        own_observation[is_seen] = digits(np.flatnonzero(is_seen), model.observations).T
        return Dynamics(_read_only_rows(model.T), _read_only_rows(model.O), own_observation, read_only(model.R))

    @cached_property
    def _unobserved_dynamics(self) -> Dynamics:
        """Controllers of one node ignore what they observe, so one certain observation can stand for all."""
        O = self._model.O
        rows = O.shape[0]
        first = np.arange(rows + 1, dtype=O.indptr.dtype)
        certain = sparse.csr_array((np.ones(rows), np.zeros(rows, O.indices.dtype), first), shape=O.shape)
        return self._dynamics._replace(O=_read_only_rows(certain))

    def _controllers_of(self, policy: Policy) -> Controllers:
        pi = _stacked_rows([sparse.csr_array(agent.action) for agent in policy.agents])
        return self._controllers(policy.nodes, pi, _stacked_rows([agent.edges for agent in policy.agents]))

    def _controllers(self, nodes: Sequence[int], pi: Rows, lam: Rows) -> Controllers:
        model = self._model
        pi_rows = np.array(nodes)
        lam_rows = pi_rows * model.observations
        # The radices are odd, so that a product that overflows is not 0.
        radices = [model.states | 1, *(count | 1 for count in nodes)]
        return Controllers(
            pi=pi,
            lam=lam,
            used=np.zeros(lam_rows.sum(), bool),
            actions=np.array(model.actions),
            observations=np.array(model.observations),
            first_pi_row=pi_rows.cumsum() - pi_rows,
            first_lam_row=lam_rows.cumsum() - lam_rows,
            key_stride=np.cumprod(radices[:-1]),
            keys_collide=math.prod(radices) >= 2**63,
        )

    def _first_frontier(self, initial: Sequence[np.ndarray]) -> _Frontier:
        """The product of each agent's ν and the start distribution."""
        distributions = [*initial, self._model.start]
        supports = [np.flatnonzero(distribution) for distribution in distributions]
        count = math.prod(map(len, supports))
        self._check_memory(count, 0)
        pairs = np.empty((count, len(supports)), np.int64)
        mass = np.ones(1)
        for column, (distribution, support) in enumerate(zip(distributions, supports, strict=True)):
            pairs.reshape(len(mass), len(support), -1, len(supports))[..., column] = support[:, None]
            mass = np.outer(mass, distribution[support]).ravel()
        return _Frontier(pairs, mass)

    def _write_out(
        self,
        dynamics: Dynamics,
        agents: Controllers,
        frontier: _Frontier,
        max_depth: int = UNLIMITED,
        enough_entries: int = UNLIMITED,
        done: float | None = None,
    ) -> ReachableChain:
        """Run `explore` to its end, with ever larger arrays. `done` is the progress to report meanwhile."""
        self._budget.check()
        pair_capacity = max(self._pair_capacity, 2 ** len(frontier.pairs).bit_length())
        entry_capacity = self._entry_capacity
        search = _new_search(frontier.pairs)
        status = explore.PAUSED
        while status != explore.ENDED:
            self._check_memory(pair_capacity, entry_capacity)
            search = _with_capacity(search, pair_capacity, entry_capacity)
            status = explore.explore(dynamics, agents, search, max_depth, enough_entries)
            if status == explore.NEEDS_PAIRS:
                pair_capacity *= 2
            elif status == explore.NEEDS_ENTRIES:
                entry_capacity *= 2
            if status != explore.ENDED:
                self._budget.check(done, f"{search.cursor[explore.FOUND]:,} state-node pairs")
        if entry_capacity <= _MAX_KEPT_CAPACITY:  # The next chain is probably of a similar size.
            self._pair_capacity = 2 ** (2 * int(search.cursor[explore.FOUND])).bit_length()
            self._entry_capacity = entry_capacity
        return _chain_of(search, agents, frontier.mass, max_depth)

    def _check_memory(self, pairs: int, entries: int) -> None:
        needed = pairs * (_BYTES_PER_PAIR + 8 * self._model.agents) + entries * _BYTES_PER_ENTRY
        subject = "The state-node pairs that the policy reaches need"
        limits.MEMORY.check(needed, f"{subject} at least", "Or estimate the value with `decbench simulate`.")
        if needed > self._max_bytes:
            raise LimitError(f"{subject} over {self._max_bytes / 2**20:,.0f} MiB.")


def _report_step(budget: Budget, last_step: int, earlier_steps: int, step: int) -> None:
    step += earlier_steps
    budget.check(step / last_step, f"step {step:,}")


def _new_search(pairs: np.ndarray) -> Search:
    """A search from these pairs, which has no capacity yet."""
    cursor = np.zeros(explore.CURSOR_SIZE, np.int64)
    cursor[explore.FOUND] = len(pairs)
    cursor[explore.LAYER_END] = len(pairs)
    indices = partial(np.zeros, dtype=np.int64)
    agents = pairs.shape[1] - 1
    return Search(
        pairs=pairs,
        table=indices((0, 2)),
        last_entry=indices(0),
        reward=np.zeros(0),
        P=Rows(indices(1), indices(0), np.zeros(0)),
        cursor=cursor,
        actions=Choice(indices(agents), indices(agents)),
        moves=Choice(indices(agents), indices(agents)),
    )


def _with_capacity(search: Search, pairs: int, entries: int) -> Search:
    first, column, value = search.P
    search = search._replace(P=Rows(_extended(first, pairs + 1), _extended(column, entries), _extended(value, entries)))
    if pairs == len(search.last_entry):
        return search
    search.cursor[explore.HASHED] = 0
    return search._replace(
        pairs=_extended(search.pairs, pairs),
        table=np.full((2 * pairs, 2), -1, np.int64),
        last_entry=np.full(pairs, -1, np.int64),
        reward=_extended(search.reward, pairs),
    )


def _extended(array: np.ndarray, length: int) -> np.ndarray:
    if len(array) == length:
        return array
    longer = np.empty((length, *array.shape[1:]), array.dtype)
    longer[: len(array)] = array
    return longer


def _chain_of(search: Search, agents: Controllers, mass: np.ndarray, max_depth: int) -> ReachableChain:
    """The result of a search that has ended. A pair that was found but not expanded has no reward and no successor."""
    count = int(search.cursor[explore.FOUND])
    expanded = int(search.cursor[explore.EXPANDED])
    entries = int(search.cursor[explore.ENTRIES])
    depth = int(search.cursor[explore.DEPTH])
    first, column, value = search.P
    first[expanded : count + 1] = entries
    search.reward[expanded:count] = 0
    ends = [*agents.first_lam_row[1:].tolist(), len(agents.used)]
    rows = zip(agents.first_lam_row.tolist(), ends, agents.observations.tolist(), strict=True)
    is_complete = expanded == count and depth < max_depth
    return ReachableChain(
        pairs=search.pairs[:count],
        start=np.concatenate([mass, np.zeros(count - len(mass))]),
        reward=search.reward[:count],
        P=sparse.csr_array((value[:entries], column[:entries], first[: count + 1]), shape=(count, count)),
        used=[agents.used[begin:end].reshape(-1, observations) for begin, end, observations in rows],
        steps=None if is_complete else depth,
    )


def _read_only_rows(matrix: sparse.csr_array) -> Rows:
    return Rows(read_only(matrix.indptr), read_only(matrix.indices), read_only(matrix.data))


def _certain_rows(choices: Sequence[np.ndarray]) -> Rows:
    """A row for each of these choices, which has the probability 1."""
    column = np.concatenate(choices, axis=None).astype(np.int64)
    return Rows(np.arange(len(column) + 1), column, np.ones(len(column)))


def _stacked_rows(matrices: Sequence[sparse.csr_array]) -> Rows:
    """The rows of all the matrices, which may differ in width."""
    lengths = np.concatenate([[0], *(np.diff(matrix.indptr) for matrix in matrices)])
    columns = np.concatenate([matrix.indices for matrix in matrices], dtype=np.int64)
    return Rows(lengths.cumsum(dtype=np.int64), columns, np.concatenate([matrix.data for matrix in matrices]))

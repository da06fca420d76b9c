"""The POMDP that one agent faces when the others' controllers are fixed.

Its states are the reachable triples of time, the others' nodes and the model's state. Without a horizon, time only
separates the first step from the rest: a widely spread start would otherwise join blocks that never meet again.

The blocks are the finest division of those states such that each belief that can occur lies within one. So they stand
for the variables that the agent always knows, such as the time or its position.
"""

import math
from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from decbench.algorithms.solve.point_based.pomdp import OUTCOME, TRANSITION, Pomdp, outcomes_of, transitions_of
from decbench.compiled.jit import entry, inline
from decbench.compiled.structs import Struct
from decbench.model.decpomdp import DecPOMDP
from decbench.model.distributions import row_sums
from decbench.policy.policy import Policy
from decbench.util.errors import LimitError
from decbench.util.grouping import distinct_keys, grouped

# These include temporary copies, and the solver's initial bounds.
_BYTES_PER_ENTRY = 36
_BYTES_PER_PAIR = 92
_BYTES_PER_KEY = 120
_ENTRIES_AT_ONCE = 200_000
# From this step on, the size of a layer predicts that of the remaining ones.
_SETTLED_STEP = 30


class TooLargeError(LimitError):
    """The POMDP does not fit in the memory allowed."""


class Draws(NamedTuple):
    """All the results of random choices: for each, the index of the choice, its value, and its probability."""

    choice: np.ndarray
    value: np.ndarray
    p: np.ndarray


def _nonzeros(matrix: sparse.csr_array, rows: np.ndarray) -> Draws:
    """Return the non-zeros of the given rows. SciPy's indexing does the same, with far more overhead."""
    first = matrix.indptr[rows]
    counts = matrix.indptr[rows + 1] - first
    choice = np.arange(len(rows)).repeat(counts)
    places = np.arange(len(choice)) + (first + counts - counts.cumsum())[choice]
    return Draws(choice, matrix.indices[places].astype(np.int64), matrix.data[places])


class _Teammate(NamedTuple):
    """Another agent's controller, with the place values of its digits in joint nodes, actions and observations."""

    initial: np.ndarray
    action: sparse.csr_array
    edges: sparse.csr_array
    observations: int
    node_place: int
    action_place: int
    observation_place: int

    def node(self, joint_nodes: np.ndarray) -> np.ndarray:
        return joint_nodes // self.node_place % len(self.initial)


class DecisionMaker:
    """The decision maker: `agent` among the other controllers of `policy`, which a model with one agent need not have.

    Attributes
    ----------
    actions, observations : int
        Its numbers of both.
    joint_nodes : int
        The others' nodes are held in one mixed-radix number, which is below this.
    max_starts, max_actions, max_successors : int
        The most joint start nodes, joint actions and joint next nodes that the others can draw.
    error : float
        How far the probabilities of their choices in one step may be from summing to 1.
    """

    def __init__(self, model: DecPOMDP, policy: Policy | None = None, agent: int = 0) -> None:
        self.model = model
        actions = model.actions
        observations = model.observations
        self.actions = actions[agent]
        self.observations = observations[agent]
        self._action_place = math.prod(actions[agent + 1 :])
        self._observation_place = math.prod(observations[agent + 1 :])

        self._others: list[_Teammate] = []
        self.joint_nodes = 1
        for i, controller in enumerate(policy.agents if policy else ()):
            # An agent with only one action has no influence, whatever its nodes do.
            if i != agent and actions[i] > 1:
                teammate = _Teammate(
                    controller.initial,
                    sparse.csr_array(controller.action),
                    controller.edges,
                    observations[i],
                    node_place=self.joint_nodes,
                    action_place=math.prod(actions[i + 1 :]),
                    observation_place=math.prod(observations[i + 1 :]),
                )
                self._others.append(teammate)
                self.joint_nodes *= controller.nodes
        self.max_starts = math.prod(int(np.count_nonzero(other.initial)) for other in self._others)
        self.max_actions = math.prod(int(np.diff(other.action.indptr).max()) for other in self._others)
        self.max_successors = math.prod(int(np.diff(other.edges.indptr).max()) for other in self._others)
        tables = [table for other in self._others for table in (other.action, other.edges)]
        self.error = sum(float(np.abs(row_sums(table) - 1).max()) for table in tables)

    def start(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the keys `nodes * X + x` of the initial states, in ascending order, and their probabilities."""
        keys = np.flatnonzero(self.model.start)
        p = self.model.start[keys]
        for other in self._others:
            z = np.flatnonzero(other.initial)
            keys = np.add.outer(z * other.node_place * self.model.states, keys)
            p = np.multiply.outer(other.initial[z], p)
        return keys.ravel(), p.ravel()

    def joint_actions(self, nodes: np.ndarray, own_actions: np.ndarray) -> Draws:
        """Return the joint actions, given the others' nodes and the decision maker's action."""
        joint = Draws(np.arange(len(nodes)), own_actions * self._action_place, np.ones(len(nodes)))
        for other in self._others:
            k, a, p = _nonzeros(other.action, other.node(nodes[joint.choice]))
            joint = Draws(joint.choice[k], joint.value[k] + a * other.action_place, joint.p[k] * p)
        return joint

    def next_nodes(self, nodes: np.ndarray, joint_observations: np.ndarray) -> Draws:
        """Return the others' next nodes."""
        joint = Draws(np.arange(len(nodes)), np.zeros(len(nodes), np.int64), np.ones(len(nodes)))
        for other in self._others:
            y = joint_observations[joint.choice] // other.observation_place % other.observations
            k, z, p = _nonzeros(other.edges, other.node(nodes[joint.choice]) * other.observations + y)
            joint = Draws(joint.choice[k], joint.value[k] + z * other.node_place, joint.p[k] * p)
        return joint

    def own_observations(self, joint_observations: np.ndarray) -> np.ndarray:
        return joint_observations // self._observation_place % self.observations


def induced_pomdp(
    maker: DecisionMaker, gamma: float, horizon: int | None, Q: np.ndarray | None, memory: int
) -> Generator[float, None, tuple[Pomdp, np.ndarray]]:
    """Build the POMDP breadth first, and yield the estimated seconds of each step.

    Parameters
    ----------
    maker : DecisionMaker
    gamma : float
    horizon : int or None
    Q : ndarray or None
        Upper bounds Q[k, a, x] on the model, as in `StateBounds`. They are optional with a horizon.
    memory : int
        The most bytes to use.

    Returns
    -------
    pomdp : Pomdp
    Q : ndarray
        Upper bounds Q[s, a] on the POMDP, which are infinite if none were given.

    Raises
    ------
    TooLargeError
        If the POMDP does not fit.
    """
    builder = _Builder(maker, memory)
    for t in range(horizon or 2):
        free_before = builder.free
        layer_Q = None if Q is None else Q[horizon - t - 1 if horizon else 0]
        yield from builder.add_layer(layer_Q, is_last=t + 1 == horizon, repeats=t == 1 and not horizon)
        if horizon and t >= _SETTLED_STEP and (free_before - builder.free) * (horizon - t) > 2 * builder.free:
            raise TooLargeError
    pomdp, pomdp_Q = builder.result(gamma, horizon)
    order = yield from _divide_into_blocks(pomdp)
    return pomdp, pomdp_Q[order]


class _Numbering:
    """Numbers keys from `first` on, and queues those that are new."""

    def __init__(self, first: int) -> None:
        self.first = first
        self.known: dict[int, int] = {}
        self.queue = np.zeros(0, np.int64)

    @property
    def end(self) -> int:
        return self.first + len(self.known)

    def number(self, keys: np.ndarray) -> np.ndarray:
        distinct, index = np.unique(keys, return_inverse=True)
        known = self.known
        before = len(known)
        numbers = np.array([known.setdefault(key, len(known)) for key in distinct.tolist()], np.int64)
        self.queue = np.append(self.queue, distinct[numbers >= before])
        return self.first + numbers[index]

    def take(self, entries_each: float) -> np.ndarray:
        """Remove a batch of keys from the queue."""
        keys = self.queue[: math.ceil(_ENTRIES_AT_ONCE / entries_each)]
        self.queue = self.queue[len(keys) :]
        return keys


class _Builder:
    """Collects the POMDP's arrays in parts, one layer of states after another.

    A state has the key `nodes * X + x`. An arrival has the key `(nodes * A + a) * X + x'`, for the joint action a.
    """

    def __init__(self, maker: DecisionMaker, memory: int) -> None:
        model = maker.model
        self.free = memory
        self._maker = maker
        self._entries_per_state = maker.actions * maker.max_actions * model.T.nnz / model.T.shape[0]
        self._entries_per_arrival = maker.max_successors * model.O.nnz / model.O.shape[0]
        starts = maker.max_starts * int(np.count_nonzero(model.start))
        least_bytes = max(starts, self._entries_per_state, self._entries_per_arrival) * _BYTES_PER_KEY
        if maker.joint_nodes * model.joint_actions * model.states >= 2**62 or least_bytes > memory:
            raise TooLargeError

        keys, self._start = maker.start()
        self._states = _Numbering(0)
        self._states.number(keys)
        self._next_states = _Numbering(0)
        self._arrivals = _Numbering(0)
        self._rewards: list[np.ndarray] = []
        self._bounds: list[np.ndarray] = []
        self._transitions = [np.zeros(0, TRANSITION)]
        self._transition_counts: list[np.ndarray] = []
        self._outcomes = [np.zeros(0, OUTCOME)]
        self._outcome_counts: list[np.ndarray] = []

    def add_layer(self, Q: np.ndarray | None, is_last: bool, repeats: bool) -> Iterator[float]:
        """Expand the present layer's states. They lead nowhere if it is the last, and to itself if it repeats."""
        self._next_states = self._states if repeats else _Numbering(self._states.end)
        self._arrivals = _Numbering(self._arrivals.end)
        while len(self._states.queue) or len(self._arrivals.queue):
            if len(self._states.queue):
                yield self._expand_states(Q, is_last)
            else:
                yield self._expand_arrivals()
        self._states = self._next_states

    def result(self, gamma: float, horizon: int | None) -> tuple[Pomdp, np.ndarray]:
        """Return the POMDP, which has no blocks yet, and the bounds Q[s, a]."""
        A = self._maker.actions
        pomdp = Pomdp(
            gamma=gamma,
            horizon=horizon or 0,
            actions=A,
            observations=self._maker.observations,
            R=np.concatenate(self._rewards).reshape(-1, A),
            start=self._start,
            first_transition=_firsts(self._transition_counts),
            transitions=_joined(self._transitions),
            first_outcome=_firsts(self._outcome_counts),
            outcomes=_joined(self._outcomes),
            block=np.zeros(0, np.int64),
            first_state=np.zeros(0, np.int64),
        )
        return pomdp, np.concatenate(self._bounds).reshape(-1, A)

    def _expand_states(self, Q: np.ndarray | None, is_last: bool) -> float:
        maker = self._maker
        model = maker.model
        X = model.states
        # There is a pair for each of the decision maker's actions in each state.
        nodes, x = np.divmod(self._states.take(self._entries_per_state).repeat(maker.actions), X)
        pairs = len(x)
        pair, a, p = maker.joint_actions(nodes, np.arange(pairs) % maker.actions)
        self._rewards.append(np.bincount(pair, p * model.R[x[pair], a]))
        self._bounds.append(np.full(pairs, np.inf) if Q is None else np.bincount(pair, p * Q[a, x[pair]]))

        rows = np.zeros(0, np.int64) if is_last else a * X + x[pair]
        k, next_x, q = _nonzeros(model.T, rows)
        arrivals = self._arrivals.number((nodes[pair[k]] * model.joint_actions + a[k]) * X + next_x)
        self._transition_counts.append(np.bincount(pair[k], minlength=pairs))
        self._transitions.append(_records(TRANSITION, arrivals, p[k] * q))
        return self._charge(len(k), pairs)

    def _expand_arrivals(self) -> float:
        maker = self._maker
        model = maker.model
        X = model.states
        Y = maker.observations
        nodes, rows = np.divmod(self._arrivals.take(self._entries_per_arrival), model.joint_actions * X)
        arrival, joint_observations, p = _nonzeros(model.O, rows)
        k, next_nodes, q = maker.next_nodes(nodes[arrival], joint_observations)
        next_states = self._next_states.number(next_nodes * X + rows[arrival[k]] % X)
        columns = next_states * Y + maker.own_observations(joint_observations[k])
        # The sparse matrix adds up the outcomes that differ only in what the others have observed.
        O = sparse.csr_array((p[k] * q, (arrival[k], columns)), shape=(len(rows), self._next_states.end * Y))
        self._outcome_counts.append(np.diff(O.indptr))
        self._outcomes.append(_records(OUTCOME, O.indices % Y, O.indices // Y, O.data))
        return self._charge(len(k), 0)

    def _charge(self, entries: int, pairs: int) -> float:
        """Count the memory of a new part, and return its estimated seconds."""
        self.free -= entries * _BYTES_PER_ENTRY + pairs * _BYTES_PER_PAIR + 1000
        if self.free < (len(self._arrivals.known) + len(self._next_states.known)) * _BYTES_PER_KEY:
            raise TooLargeError
        return 2e-4 + 1e-7 * (entries + pairs)


def _records(kind: np.dtype, *columns: np.ndarray) -> np.ndarray:
    records = np.zeros(len(columns[0]), kind)
    for name, column in zip(kind.names or (), columns, strict=True):
        records[name] = column
    return records


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    """Concatenate records as plain bytes, which is many times faster, and release the parts."""
    whole = np.concatenate([part.view(np.uint8) for part in parts]).view(parts[0].dtype)
    parts.clear()
    return whole


def _firsts(counts: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([[0], *counts]).cumsum(dtype=np.int64)


class _Partition(Struct):
    """`parent` is a union-find forest whose roots are the blocks' lowest states. `ring` links each block's states."""

    parent: np.ndarray
    ring: np.ndarray
    # The rest is working space. For an observation, it has a state that follows it after the block and action `met_by`.
    met: np.ndarray
    met_by: np.ndarray
    read_by: np.ndarray  # For an arrival, this is the last block that has led to it.
    members: np.ndarray


def _divide_into_blocks(pomdp: Pomdp) -> Generator[float, None, np.ndarray]:
    """Find the blocks, and renumber the states so that each block's are adjacent. Return their former numbers."""
    S, A = pomdp.R.shape
    starts = len(pomdp.start)
    parent = np.arange(S)
    parent[:starts] = 0
    ring = np.arange(S)
    ring[:starts] = np.roll(ring[:starts], 1)
    merged = True
    while merged:
        partition = _Partition(
            parent=parent,
            ring=ring,
            met=np.full(pomdp.observations, -1),
            met_by=np.full(pomdp.observations, -1),
            read_by=np.full(len(pomdp.first_outcome), -1),
            members=np.zeros(S, np.int64),
        )
        merged = _merge_blocks(pomdp, partition)
        yield 1e-8 * (len(pomdp.transitions) + len(pomdp.outcomes))
    while (parent != parent[parent]).any():
        parent = parent[parent]
    roots, block = distinct_keys(parent)
    first_state, order = grouped(block, len(roots))

    pairs = (order[:, None] * np.int64(A) + np.arange(A)).ravel()
    counts = np.diff(pomdp.first_transition)[pairs]
    first_transition = np.append(0, counts.cumsum())
    places = (pomdp.first_transition[pairs] - first_transition[:-1]).repeat(counts)
    places += np.arange(len(places))
    pomdp.R = pomdp.R[order]
    pomdp.first_transition = first_transition
    pomdp.transitions = pomdp.transitions.take(places)
    pomdp.outcomes["state"] = np.argsort(order)[pomdp.outcomes["state"]]
    pomdp.block = block[order].astype(np.int64)
    pomdp.first_state = first_state.astype(np.int64)
    return order


@entry
def _merge_blocks(pomdp: Pomdp, partition: _Partition) -> bool:
    """Make one pass that unites all states that can follow one block, action and observation. Return if any were."""
    members = partition.members
    merged = False
    for block in range(len(partition.parent)):
        if partition.parent[block] != block:
            continue
        members[0] = block
        count = 1
        while partition.ring[members[count - 1]] != block:
            members[count] = partition.ring[members[count - 1]]
            count += 1
        for a in range(pomdp.actions):
            for j in range(count):
                for k in transitions_of(pomdp, members[j], a):
                    arrival = pomdp.transitions[k].arrival
                    if partition.read_by[arrival] != block:
                        partition.read_by[arrival] = block
                        if _merge_outcomes(pomdp, partition, arrival, block * pomdp.actions + a):
                            merged = True
    return merged


@inline
def _merge_outcomes(pomdp: Pomdp, partition: _Partition, arrival: int, block_and_action: int) -> bool:
    merged = False
    for k in outcomes_of(pomdp, arrival):
        outcome = pomdp.outcomes[k]
        y = outcome.observation
        if partition.met_by[y] != block_and_action:
            partition.met_by[y] = block_and_action
            partition.met[y] = outcome.state
        one = _root(partition.parent, partition.met[y])
        other = _root(partition.parent, outcome.state)
        if one != other:
            partition.parent[max(one, other)] = min(one, other)
            partition.ring[one], partition.ring[other] = partition.ring[other], partition.ring[one]
            merged = True
    return merged


@inline
def _root(parent: np.ndarray, s: int) -> int:
    while parent[s] != s:
        parent[s] = parent[parent[s]]
        s = parent[s]
    return s

"""The occupancy states that the search has met, each stored once, and the edges between them.

An occupancy state is the distribution of the state and of each agent's cluster, which is a set of its histories that
take the same action. Clusters are numbered through all the agents. A joint type is a combination of clusters that can
occur, and its entries are its states with their probabilities. A decision rule, `rule` in the code, gives each cluster
an action, or -1 where it is undecided. Cluster c and observation y make the history c * `observations` + y, and an
edge says which cluster of its target each history joins, or -1. Nothing here depends on the steps that are left.

A kernel cannot allocate. When an array is full, it sets `fault` and returns, and Python makes room and calls it again.
"""

import math
from typing import Any

import numpy as np

from decbench.algorithms.solve.analysis import NOBODY, SEVERAL
from decbench.algorithms.solve.branch_and_bound.dynamics import Dynamics
from decbench.algorithms.solve.branch_and_bound.hashing import (
    OCCUPANCY_KEY,
    HashTable,
    extended,
    extended_by_all,
    insert,
    is_full,
    plus,
    rounded,
)
from decbench.compiled.jit import inline, inner
from decbench.compiled.structs import Struct

# The faults.
BOUNDS_FULL, INDEX_FULL, STORE_FULL, SCRATCH_FULL, STACK_FULL = range(1, 6)
# Occupancy states are normalised, and smaller probabilities are dropped. So no product or quotient of two leaves the
# range of normal numbers. `Rounding` adds what the dropped probability could be worth.
NEGLIGIBLE = 1e-150
# The age of an occupancy state that no edge leads to yet.
NO_ORIGIN = 2**30

_FIRST_BYTES = 2**20
_GROWTH = 4
_MAX_SCRATCH_ENTRIES = 2**22

OCCUPANCY = np.dtype(
    [
        ("low", "u8"),  # its key
        ("high", "u8"),
        ("mover", "i8"),  # the only agent whose actions matter in it, or NOBODY or SEVERAL
        ("first", "i4"),  # the range of its joint types
        ("last", "i4"),
        ("clusters", "i4"),  # their number
        ("responder", "i4"),  # the first cluster of the last agent
        ("origin", "i4"),  # an edge that leads to it
        ("age", "i4"),  # following `origin` back at most this often leads to a single joint type, or to a part
        ("subproblems", "i4"),  # the first edge to them, or -1 until they are made
        ("subproblem_count", "i4"),
    ]
)
# In `numbers`, an edge to a successor has its decision rule and then the clusters that its histories join. An edge to
# a subproblem has the source's number for each cluster. A decision rule's first edge counts its edges in `siblings`.
EDGE = np.dtype([("probability", "f8"), ("numbers", "i8"), ("source", "i4"), ("target", "i4"), ("siblings", "i8")])
# An outcome is a joint type with a joint observation. Its entries, the next states, form a linked list.
OUTCOME = np.dtype([("probability", "f8"), ("entry", "i4"), ("following", "i4")])
ENTRY = np.dtype([("probability", "f8"), ("state", "i4"), ("following", "i4")])
HISTORY = np.dtype(
    [
        ("probability", "f8"),
        ("rank", "f8"),
        ("low", "u8"),  # the key of its distribution of the state and the others' histories
        ("high", "u8"),
        ("group", "i4"),  # the first history of its cluster in the successor that is being built, or -1
        ("number", "i4"),  # of that cluster, in such a first history
        ("cluster", "i4"),  # the first history that is equivalent to it, or -1
        ("component", "i4"),  # its parent in the union-find structure of components
    ]
)

# The type and the shape of each array, by name.
Layout = dict[str, tuple[Any, tuple[int, ...]]]


def rows_in(size: float, dtype: Any, columns: int = 1) -> int:
    """How many rows fit in `size` bytes. It is at least 4."""
    return max(4, int(size / np.dtype(dtype).itemsize / columns))


class Growing(Struct):
    """A struct whose arrays start small, and grow together. A subclass has the fields below, and defines `layout`."""

    memory: float  # the bytes that the arrays take,
    max_memory: float  # and that they may take

    def __init__(self, max_memory: float, **values: Any) -> None:
        memory = max_memory
        while memory > _FIRST_BYTES:
            memory /= _GROWTH
        super().__init__(memory=memory, max_memory=max_memory, **values, **self._arrays(memory, values["agents"]))

    def layout(self, memory: float, agents: int) -> Layout:
        """The arrays that share `memory` bytes."""
        raise NotImplementedError

    def grow(self) -> bool:
        """Make the arrays longer, and return whether there was memory for that. Their content stays."""
        if self.memory >= self.max_memory:
            return False
        try:
            arrays = self._arrays(_GROWTH * self.memory, self.agents)
        except MemoryError:  # The system may allow less than the memory limit, as under `ulimit -v`.
            self.max_memory = self.memory
            return False
        for name, array in arrays.items():
            old = getattr(self, name)
            # NumPy copies records field by field, which is many times slower.
            array[: len(old)].view(np.uint8)[:] = old.view(np.uint8)
            setattr(self, name, array)
        self.memory *= _GROWTH
        return True

    def _arrays(self, memory: float, agents: int) -> dict[str, np.ndarray]:
        return {name: np.zeros(shape, dtype) for name, (dtype, shape) in self.layout(memory, agents).items()}


class Scratch(Growing):
    """Temporary arrays for one step from an occupancy state."""

    memory: float
    max_memory: float
    agents: int
    outcomes: np.ndarray
    outcome_histories: np.ndarray  # [outcome, agent]
    entries: np.ndarray
    histories: np.ndarray
    by_observation: np.ndarray  # its latest outcome
    by_state: np.ndarray  # zeros between uses
    states: np.ndarray  # those of `by_state` that are in use
    slots: np.ndarray  # a hash table of joint types, or a list of histories
    heads: np.ndarray  # [new joint type]: its first outcome; before that, [outcome]: its joint observation
    rule: np.ndarray
    original: np.ndarray  # [cluster of a subproblem]: its number in the whole problem
    path: np.ndarray  # the edges that a subproblem follows

    def __init__(self, model: Dynamics, memory: float, max_private_steps: int) -> None:
        super().__init__(
            min(memory, _MAX_SCRATCH_ENTRIES * self._bytes_per_entry(model.agents)),
            agents=model.agents,
            by_observation=np.zeros(len(model.own_observation), np.int32),
            by_state=np.zeros(len(model.R)),
            states=np.zeros(len(model.R), np.int32),
            path=np.zeros(max_private_steps, np.int32),
        )

    def layout(self, memory: float, agents: int) -> Layout:
        entries = math.floor(memory / self._bytes_per_entry(agents)) + 4
        histories = max(entries // 8, agents)
        return {
            "outcomes": (OUTCOME, (entries,)),
            "outcome_histories": (np.int32, (entries, agents)),
            "entries": (ENTRY, (entries,)),
            "histories": (HISTORY, (histories,)),
            "slots": (np.int32, (4 * entries + histories,)),
            "heads": (np.int32, (entries,)),
            "rule": (np.int32, (histories,)),
            "original": (np.int32, (histories,)),
        }

    @staticmethod
    def _bytes_per_entry(agents: int) -> int:
        return 100 + 4 * agents


class Store(Growing):
    """It takes at most `memory` bytes. When those are full, it is emptied and used again."""

    memory: float
    max_memory: float
    agents: int
    model: Dynamics
    scratch: Scratch
    index: HashTable  # the numbers of occupancy states and edges
    occupancies: np.ndarray
    first_cluster: np.ndarray  # [occupancy, agent], and then the number of all clusters
    joint_types: np.ndarray  # [joint type, agent]: the agent's cluster
    first_entry: np.ndarray  # [joint type]
    state: np.ndarray  # [entry]
    probability: np.ndarray  # [entry]
    edges: np.ndarray
    numbers: np.ndarray
    occupancy_count: int
    joint_type_count: int
    edge_count: int
    number_count: int
    observations: int  # the most of any agent
    bits: int  # histories are merged if their probabilities agree in this many bits, and occupancy states in 3 more
    longest_sum: int  # the most terms that were added up, which bounds the rounding error
    deepest_parts: int  # how often parts may have been split again within one step
    dropped: int  # whether a negligible probability was dropped
    emptied: int  # how often
    fault: int
    work: int  # in nanoseconds, roughly

    def __init__(self, model: Dynamics, memory: float, bits: int, max_private_steps: int) -> None:
        super().__init__(
            0.72 * memory,
            agents=model.agents,
            model=model,
            scratch=Scratch(model, 0.08 * memory, max_private_steps),
            index=HashTable(0.2 * memory),
            observations=model.own_observation.max() + 1,
            bits=bits,
        )

    def layout(self, memory: float, agents: int) -> Layout:
        occupancies = rows_in(0.04 * memory, OCCUPANCY)
        joint_types = rows_in(0.11 * memory, np.int32, agents)
        entries = rows_in(0.28 * memory, float)
        return {
            "occupancies": (OCCUPANCY, (occupancies,)),
            "first_cluster": (np.int32, (occupancies, agents + 1)),
            "joint_types": (np.int32, (joint_types, agents)),
            "first_entry": (np.int64, (joint_types,)),
            "state": (np.int32, (entries,)),
            "probability": (float, (entries,)),
            "edges": (EDGE, (rows_in(0.11 * memory, EDGE),)),
            "numbers": (np.int32, (rows_in(0.2 * memory, np.int32),)),
        }

    def make_room(self, fault: int) -> bool:
        """Grow the part that is full, and return whether there was memory for that."""
        return {INDEX_FULL: self.index, STORE_FULL: self, SCRATCH_FULL: self.scratch}[fault].grow()

    def empty(self) -> None:
        self.index.clear()
        self.occupancy_count = 0
        self.joint_type_count = 0
        self.edge_count = 0
        self.number_count = 0
        self.emptied += 1


@inline
def has_room(store: Store, entries: int, numbers: int) -> bool:
    """Whether one more occupancy state fits, with this many entries or edges, and numbers. If not, `fault` says why."""
    if store.fault:
        return False
    if (
        (store.occupancy_count == len(store.occupancies))
        | (store.joint_type_count + entries >= len(store.joint_types))
        | (store.first_entry[store.joint_type_count] + entries > len(store.state))
        | (store.edge_count + entries >= len(store.edges))
        | (store.number_count + numbers > len(store.numbers))
    ):
        store.fault = STORE_FULL
    elif is_full(store.index):
        store.fault = INDEX_FULL
    return store.fault == 0


@inline
def _common_mover(mover: int, other: int) -> int:
    if mover == NOBODY:
        return other
    return mover if other in (NOBODY, mover) else SEVERAL


@inner
def commit(store: Store, joint_types: int) -> int:
    """The number of the occupancy state that was written past the end of the store. It stays there if it is new."""
    first = store.joint_type_count
    key = OCCUPANCY_KEY
    mover = NOBODY
    for joint_type in range(first, first + joint_types):
        type_key = extended_by_all(OCCUPANCY_KEY, store.joint_types[joint_type])
        for e in range(store.first_entry[joint_type], store.first_entry[joint_type + 1]):
            probability = rounded(store.probability[e], store.bits + 3)
            key = plus(key, extended(extended(type_key, store.state[e]), probability))
            mover = _common_mover(mover, store.model.mover[store.state[e]])
    known_keys = store.index.keys
    slot = insert(store.index, key)
    if store.index.keys > known_keys:
        slot.number = store.occupancy_count
        new = store.occupancies[slot.number]
        new.low, new.high = key
        new.mover = mover
        new.first = first
        new.last = first + joint_types
        new.clusters = store.first_cluster[slot.number, store.agents]
        new.responder = store.first_cluster[slot.number, store.agents - 1]
        new.age = NO_ORIGIN if joint_types > 1 else 0
        new.subproblems = -1
        store.occupancy_count += 1
        store.joint_type_count += joint_types
    return slot.number


@inner
def belief(store: Store, states: np.ndarray, weights: np.ndarray) -> int:
    """The occupancy state of a single joint type with these weights, or -1 if there is no room."""
    if not has_room(store, len(states), store.agents):
        return -1
    first = store.first_entry[store.joint_type_count]
    total = 0.0
    for e in range(len(states)):
        total += weights[e]
    for e in range(len(states)):
        store.state[first + e] = states[e]
        store.probability[first + e] = weights[e] / total
    store.first_entry[store.joint_type_count + 1] = first + len(states)
    store.first_cluster[store.occupancy_count, 0] = 0
    for agent in range(store.agents):
        store.joint_types[store.joint_type_count, agent] = agent
        store.first_cluster[store.occupancy_count, agent + 1] = agent + 1
    store.work += 150 + 15 * len(states)
    # With a plain 1, Numba would compile `commit` once more for that constant.
    return commit(store, np.int64(1))  # type: ignore[arg-type]


@inline
def is_idle(store: Store, occupancy: int, cluster: int) -> bool:
    """Whether the cluster's agent has no choice in this step. The search then gives it action 0."""
    mover = store.occupancies[occupancy].mover
    firsts = store.first_cluster[occupancy]
    return mover == NOBODY or (mover >= 0 and not firsts[mover] <= cluster < firsts[mover + 1])


@inline
def adopt(store: Store, edge: int) -> None:
    """Make the edge its target's origin, if that is the shortest way to it yet."""
    age = store.occupancies[store.edges[edge].source].age + 1
    target = store.edges[edge].target
    if target >= 0 and store.occupancies[target].age > age:
        reached = store.occupancies[target]
        reached.origin = edge
        reached.age = age
        reached.subproblems = -1

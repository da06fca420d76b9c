"""The belief tree: each belief has a choice for each action, and an edge for each observation that can follow that.

An edge does not hold its belief, which is cheap to compute again. Its values are weighted by its probability. It
remembers how it was bounded (upper_bound.py), so that a better value at another belief reaches it without a search:

    upper = min(weight * v(point) + rest, child_weight * v(child) + child_rest)
"""

from typing import Any

import numpy as np

from decbench.algorithms.solve.point_based.pomdp import Belief, Pomdp
from decbench.algorithms.solve.point_based.storage import Memory, record
from decbench.compiled.jit import entry, inline, inner
from decbench.compiled.structs import Struct

# The root is never a child or a point, so an edge uses its number for none.
ROOT = 0
UNEXPANDED = -1

# A belief's entries begin at `first`. `node` is its best node among the first `nodes_seen`, and has the value `lower`.
# `column` is its place among the points, or -1.
_BELIEF = record(floats="lower upper", long_integers="key", integers="block first size node nodes_seen column")
# A choice's edges begin at `first`, unless it is UNEXPANDED.
_CHOICE = record(floats="reward upper", integers="first size")
# An edge has tried the first `points_seen` points. It tries all again once the search has made `rescan_at` backups.
_EDGE = record(
    floats="lower weight rest child_weight child_rest",
    integers="observation node nodes_seen point points_seen rescan_at child",
)


class Tree(Struct):
    """The arrays are in use up to their counts. `slots` is a hash table of the beliefs' numbers plus 1."""

    beliefs: np.ndarray
    choices: np.ndarray
    belief_count: int
    edges: np.ndarray
    edge_count: int
    states: np.ndarray
    probs: np.ndarray
    entry_count: int
    slots: np.ndarray
    random_state: int
    # One step of the search adds at most one belief with this many entries, and this many edges.
    max_new_entries: int
    max_new_edges: int

    def __init__(self, pomdp: Pomdp, seed: int) -> None:
        super().__init__(
            beliefs=np.zeros(1, _BELIEF),
            choices=np.zeros((1, pomdp.actions), _CHOICE),
            edges=np.zeros(1, _EDGE),
            states=np.zeros(1, np.uint32),
            probs=np.zeros(1),
            slots=np.zeros(2, np.int32),
            random_state=seed % 2**62,
            max_new_entries=pomdp.block_sizes.max(),
            max_new_edges=pomdp.actions * pomdp.observations,
        )

    def make_room(self, memory: Memory) -> None:
        self.beliefs = memory.enlarged(self.beliefs, self.belief_count + 1)
        self.choices = memory.enlarged(self.choices, len(self.beliefs))
        self.edges = memory.enlarged(self.edges, self.edge_count + self.max_new_edges)
        self.states = memory.enlarged(self.states, self.entry_count + self.max_new_entries)
        self.probs = memory.enlarged(self.probs, len(self.states))
        if len(self.slots) < 2 * len(self.beliefs):
            self.slots = memory.enlarged(self.slots, 2 * len(self.beliefs))
            self.slots[:] = 0
            _fill_slots(self)


@inline
def has_room_for_step(tree: Tree) -> bool:
    return (
        tree.belief_count < len(tree.beliefs)
        and tree.entry_count + tree.max_new_entries <= len(tree.states)
        and tree.edge_count + tree.max_new_edges <= len(tree.edges)
    )


@inline
def uniform(tree: Tree) -> float:
    """Draw a number in [0, 1) from a linear congruential generator."""
    tree.random_state = tree.random_state * 6364136223846793005 + 1442695040888963407
    return ((tree.random_state >> 11) & (2**52 - 1)) / 2**52


@inline
def stored_belief(tree: Tree, b: int) -> Belief:
    stored = tree.beliefs[b]
    end = stored.first + stored.size
    return Belief(stored.block, tree.states[stored.first : end], tree.probs[stored.first : end])


@inline
def edges_of(choice: Any) -> range:
    return range(choice.first, choice.first + choice.size)


@inline
def edge_upper(tree: Tree, edge: Any) -> float:
    bound = edge.weight * tree.beliefs[edge.point].upper + edge.rest
    if edge.child == ROOT:
        return bound
    return min(bound, edge.child_weight * tree.beliefs[edge.child].upper + edge.child_rest)


@inner
def insert(tree: Tree, belief: Belief, mass: float) -> int:
    """Return the number of a stored belief that probably equals belief / mass to ten digits. It may be new."""
    block, states, probs = belief
    key = _hash(belief, mass)
    slot = _find_slot(tree, key, block)
    if tree.slots[slot]:
        return tree.slots[slot] - 1

    b = tree.belief_count
    stored = tree.beliefs[b]
    stored.key = key
    stored.block = block
    stored.first = tree.entry_count
    stored.size = len(states)
    tree.belief_count += 1
    tree.entry_count += len(states)
    tree.slots[slot] = b + 1

    # A scan of a point's entries ends at the first low ratio. That comes soonest in random order after the largest two.
    _, own_states, own_probs = stored_belief(tree, b)
    for j in range(len(states)):
        k = int(uniform(tree) * (j + 1))
        own_states[j] = own_states[k]
        own_probs[j] = own_probs[k]
        own_states[k] = states[j]
        own_probs[k] = probs[j] / mass
    for j in range(min(2, len(states))):
        for k in range(j + 1, len(states)):
            if own_probs[k] > own_probs[j]:
                own_states[j], own_states[k] = own_states[k], own_states[j]
                own_probs[j], own_probs[k] = own_probs[k], own_probs[j]
    return b


@inline
def _hash(belief: Belief, mass: float) -> int:
    """Hash the probabilities without their last 16 bits. The order of the entries does not matter."""
    key = belief.block
    for j in range(len(belief.states)):
        bits = np.float64(belief.probs[j] / mass).view(np.int64)
        code = ((bits + 0x5555) >> 16) * 0x2545F4914F6CDD1D + belief.states[j]
        code = (code ^ (code >> 29)) * 0x1CE4E5B9BF58476D
        key += code ^ (code >> 32)
    return key & (2**62 - 1)


@inner
def _find_slot(tree: Tree, key: int, block: int) -> int:
    """Return the slot of the belief with this key, or else the empty one where it belongs."""
    slot = key % len(tree.slots)
    while tree.slots[slot]:
        known = tree.beliefs[tree.slots[slot] - 1]
        if known.key == key and known.block == block:
            break
        slot = (slot + 1) % len(tree.slots)
    return slot


@entry
def _fill_slots(tree: Tree) -> None:
    for b in range(tree.belief_count):
        tree.slots[_find_slot(tree, tree.beliefs[b].key, tree.beliefs[b].block)] = b + 1

"""Keys of 128 bits, and an open-addressing hash table of what is known about them."""

import numpy as np

from decbench.compiled.jit import entry, inline
from decbench.compiled.structs import Struct

Key = tuple[np.uint64, np.uint64]

# A free slot has low = 0.
SLOT = np.dtype(
    [
        ("low", "u8"),
        ("high", "u8"),
        ("value", "f8"),  # an upper bound
        ("number", "i4"),  # the branchings spent on the problem, or its best action once it is solved
        ("lookahead", "u2"),  # for which `number` and `progress` hold
        ("progress", "u2"),
    ]
)

# The empty keys of the different kinds of objects.
OCCUPANCY_KEY, RULE_KEY, GROUPS_KEY, HISTORY_KEY, PART_KEY, CHOICE_KEY = (
    tuple(np.random.SeedSequence(kind).generate_state(2, np.uint64)) for kind in range(6)
)

_LOW_FACTOR = np.uint64(0x9E3779B97F4A7C15)
_HIGH_FACTOR = np.uint64(0xD1B54A32D192ED03)
_MIXING_FACTORS = (np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB))
_ONE = np.uint64(1)
_HALF_WORD = np.uint64(32)
_FIRST_SLOTS = 2**10
# A table grows fourfold while it is smaller than this, and then twofold.
_SMALL_BYTES = 2**28


class HashTable(Struct):
    """It may take `memory` bytes, even while it grows. The number of slots is a power of two."""

    slots: np.ndarray
    keys: int
    memory: float

    def __init__(self, memory: float, slots: int = _FIRST_SLOTS) -> None:
        super().__init__(slots=np.zeros(slots, SLOT), memory=memory)

    def grow(self) -> bool:
        """Add slots, and return whether there was memory for them."""
        factor = 4 if 5 * self.slots.nbytes <= min(self.memory, _SMALL_BYTES) else 2
        if (1 + factor) * self.slots.nbytes > self.memory:
            return False
        try:
            larger = HashTable(self.memory, factor * len(self.slots))
        except MemoryError:
            return False
        _rehash(self, larger)
        self.slots = larger.slots
        return True

    def clear(self) -> None:
        self.slots.fill(0)
        self.keys = 0


@inline
def _mixed(code: np.uint64) -> np.uint64:
    code = (code ^ (code >> _HALF_WORD)) * _MIXING_FACTORS[0]
    code = (code ^ (code >> _HALF_WORD)) * _MIXING_FACTORS[1]
    return code ^ (code >> _HALF_WORD)


@inline
def extended(key: Key, number: int) -> Key:
    """The key of a sequence with one more number."""
    return _mixed(key[0] + np.uint64(number) * _LOW_FACTOR), _mixed(key[1] + np.uint64(number) * _HIGH_FACTOR)


@inline
def extended_by_all(key: Key, numbers: np.ndarray) -> Key:
    for k in range(len(numbers)):
        key = extended(key, numbers[k])
    return key


@inline
def plus(left: Key, right: Key) -> Key:
    """The key of a set is the sum of its members' keys."""
    return left[0] + right[0], left[1] + right[1]


@inline
def key_of(record: np.record) -> Key:
    return record.low, record.high


@inline
def rounded(probability: float, bits: int) -> int:
    """Equal for two normal positive numbers only if their ratio is below 1 + 2 ** -bits."""
    # The factor moves round numbers such as 0.5 away from the edges of their intervals.
    return np.float64(probability * 1.2360679774997896).view(np.int64) >> (52 - bits)  # type: ignore[return-value]


@inline
def home(key: Key, slots: int) -> int:
    """The first place to look for the key."""
    return np.int64(key[1] >> _ONE) & (slots - 1)  # type: ignore[return-value]


@inline
def find(table: HashTable, key: Key) -> np.record:
    """The key's slot, or the free slot where it belongs."""
    slots = table.slots
    low = key[0] | _ONE
    place = home(key, len(slots))
    while slots[place].low and (slots[place].low != low or slots[place].high != key[1]):
        place = (place + 1) & (len(slots) - 1)
    return slots[place]


@inline
def insert(table: HashTable, key: Key) -> np.record:
    """The key's slot. A new one has an infinite value."""
    slot = find(table, key)
    if not slot.low:
        slot.low = key[0] | _ONE
        slot.high = key[1]
        slot.value = np.inf
        table.keys += 1
    return slot


@inline
def is_full(table: HashTable) -> bool:
    return 2 * (table.keys + 3) > len(table.slots)


@entry
def _rehash(source: HashTable, target: HashTable) -> None:
    for place in range(len(source.slots)):
        old = source.slots[place]
        if old.low:
            new = insert(target, key_of(old))
            new.value = old.value
            new.number = old.number
            new.lookahead = old.lookahead
            new.progress = old.progress

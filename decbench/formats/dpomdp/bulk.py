"""Single entries, which make up nearly all of a large file, read a block at a time with array operations.

This is a short cut only. It takes the statements that are plainly one entry, and leaves the rest, faults included,
to `Entries.read`.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from decbench.formats.dpomdp.axes import Axis
from decbench.formats.dpomdp.tensors import EntryTensor
from decbench.formats.dpomdp.words import Fault, is_number

_UNKNOWN = -1
_COLON = ord(":")
_NEWLINE = ord("\n")
_SPACE = ord(" ")
_TAB = ord("\t")
_MAX_FIELD_LENGTH = 128
# _KEEP[n] clears all but the first n bytes of a field.
_KEEP = (np.tri(_MAX_FIELD_LENGTH + 1, _MAX_FIELD_LENGTH, -1, dtype=np.uint8) * 255).view(np.uint64)
# The powers of the constant of Fibonacci hashing, one for each word of a field.
_MULTIPLIERS = np.array([pow(0x9E3779B97F4A7C15, n + 1, 2**64) for n in range(_MAX_FIELD_LENGTH // 8)], dtype=np.uint64)


class _FieldCache:
    """The meanings of many fields at once, through a hash table of the spellings seen. Only new ones reach Python."""

    def __init__(self, meanings: Callable[[list[bytes]], Sequence[float]], spellings: int) -> None:
        self._meanings = meanings
        self._bits = min(max((8 * spellings).bit_length(), 12), 21)
        self._width = 0

    def look_up(self, block: bytes, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Return the meaning of each field. One that is too long counts as empty."""
        lengths = ends - starts
        lengths[lengths > _MAX_FIELD_LENGTH] = 0
        self._widen(int(lengths.max(initial=1)))
        # Each field is copied out of the block as a string of fixed width, and then handled as 64-bit words.
        text_at_each_byte = np.ndarray(len(block) - _MAX_FIELD_LENGTH, f"S{8 * self._width}", block, strides=(1,))
        fields = text_at_each_byte[starts]
        words = fields.view(np.uint64).reshape(-1, self._width)
        words &= self._keep.take(lengths, axis=0)

        hashes = words @ _MULTIPLIERS[: self._width]
        hashes ^= hashes >> 32
        slots = ((hashes * _MULTIPLIERS[0]) >> (64 - self._bits)).astype(np.intp)
        values = self._values[slots]
        missed = self._missing(slots, words)
        while len(missed):  # Each round learns one spelling per slot.
            self._claims[slots[missed]] = missed
            new = missed[self._claims[slots[missed]] == missed]
            self._words[slots[new]] = words[new]
            self._values[slots[new]] = self._meanings(fields[new].tolist())
            values[missed] = self._values[slots[missed]]
            missed = missed[self._missing(slots[missed], words[missed])]
        return values

    def _widen(self, length: int) -> None:
        """Make room for fields of this length, in words of 8 bytes. The table then starts afresh."""
        if length > 8 * self._width:
            self._width = math.ceil(length / 8)
            self._keep = _KEEP[:, : self._width].copy()
            self._words = np.zeros((2**self._bits, self._width), dtype=np.uint64)
            self._values = np.full(2**self._bits, self._meanings([b""])[0])
            self._claims = np.zeros(2**self._bits, dtype=np.int32)

    def _missing(self, slots: np.ndarray, words: np.ndarray) -> np.ndarray:
        differences = self._words.take(slots, axis=0) ^ words
        return np.flatnonzero(reduce(np.bitwise_or, differences.T))


class _Statements(NamedTuple):
    """The T, O and R statements of a block. Places are offsets in it, and all arrays but `colons` run over these."""

    tensors: np.ndarray  # The position of each statement's keyword among T, O and R.
    starts: np.ndarray
    ends: np.ndarray
    colons: np.ndarray  # The places of all colons in the block.
    first_colons: np.ndarray  # The index in `colons` of the one after the keyword.
    fields: np.ndarray
    value_starts: np.ndarray
    values: np.ndarray  # The last word as a number, or NaN if it is none or does not follow the last colon.


class Bulk:
    """Reads the single entries in blocks of statements into the tensors."""

    def __init__(self, tensors: dict[str, EntryTensor], fully_observed: bool) -> None:
        reward_fields = (3, 4) if fully_observed else (2, 4)
        self._field_counts = {"T": (3,), "O": (3,), "R": reward_fields}
        self._tensors = list(tensors.values())
        self._keywords = _FieldCache(partial(_keyword_positions, list(tensors)), 3)
        self._numbers = _FieldCache(_numbers, 2**11)
        self._selections = {axis: _FieldCache(partial(_selections, axis), axis.size) for axis in tensors["O"].axes}

    def read(self, data: bytes, start: int, end: int) -> list[tuple[int, int]]:
        """Add the single entries among these statements to the tensors. Return the spans that are left."""
        block = data[start:end] + b" " * (_MAX_FIELD_LENGTH + 1)
        found = self._statements(block, end - start)
        has_number = np.isfinite(found.values)
        taken = np.zeros(len(found.starts), dtype=bool)
        for position, tensor in enumerate(self._tensors):
            candidates = has_number & (found.tensors == position)
            if tensor.name != "R":
                candidates &= found.values >= 0
            for count in self._field_counts[tensor.name]:
                chosen = np.flatnonzero(candidates & (found.fields == count))
                if len(chosen):
                    bounds = [found.colons[found.first_colons[chosen] + field] for field in range(count + 1)]
                    bounds[-1] = np.minimum(bounds[-1], found.value_starts[chosen])
                    taken[chosen] = self._add(tensor, block, bounds, found.values[chosen], start + found.starts[chosen])

        gap_starts = np.append(start, start + found.ends[taken])
        gap_ends = np.append(start + found.starts[taken], end)
        gaps = gap_starts < gap_ends
        return list(zip(gap_starts[gaps].tolist(), gap_ends[gaps].tolist(), strict=True))

    def _statements(self, block: bytes, length: int) -> _Statements:
        # A statement starts at a line break that is followed by a keyword and a colon.
        characters = np.frombuffer(block, dtype=np.uint8)
        is_mark = (characters == _COLON) | (characters == _NEWLINE)
        marks = np.flatnonzero(is_mark)
        is_colon = characters[marks] == _COLON
        breaks_before_colon = np.flatnonzero(~is_colon[:-1] & is_colon[1:])
        keywords = self._keywords.look_up(block, marks[breaks_before_colon] + 1, marks[breaks_before_colon + 1])
        is_entry = keywords != _UNKNOWN
        first_marks = breaks_before_colon[is_entry]
        starts = marks[first_marks]
        ends = np.append(starts, length)[1:]

        colons = np.append(marks[is_colon], len(block))
        first_colons = np.cumsum(is_colon)[first_marks]
        last_colons = np.append(first_colons, len(colons) - 1)[1:] - 1

        # The value is the last word. If more words follow the last colon, they are the last field.
        is_gap = is_mark | (characters == _SPACE) | (characters == _TAB)
        word_starts = np.flatnonzero(is_gap[:-1] & ~is_gap[1:]) + 1
        last_words = np.searchsorted(word_starts, ends) - 1
        value_starts = word_starts[last_words]
        fields = last_colons - first_colons
        fields[word_starts[last_words - 1] > colons[last_colons]] += 1
        values = self._numbers.look_up(block, value_starts, ends)
        values[value_starts <= colons[last_colons]] = np.nan
        return _Statements(keywords[is_entry], starts, ends, colons, first_colons, fields, value_starts, values)

    def _add(
        self, tensor: EntryTensor, block: bytes, bounds: list[np.ndarray], values: np.ndarray, orders: np.ndarray
    ) -> np.ndarray:
        """Add the entries whose fields lie between these bounds. Return which of them were understood."""
        fields = len(bounds) - 1
        keys = np.zeros(len(values), dtype=np.int64)
        masks = np.full(len(values), tensor.open_mask(fields))
        known = np.ones(len(values), dtype=bool)
        for position, axis in enumerate(tensor.axes[:fields], 1):
            selections = self._selections[axis].look_up(block, bounds[position - 1] + 1, bounds[position])
            wildcards = selections // axis.size
            keys += (selections - wildcards * axis.size) * tensor.cells[position]
            masks += wildcards << tensor.bits[position]
            known &= selections != _UNKNOWN
        by_mask = np.flatnonzero(known)[np.argsort(masks[known], kind="stable")]
        group_starts = np.flatnonzero(np.diff(masks[by_mask], prepend=-1))
        for group in np.split(by_mask, group_starts)[1:]:
            tensor.add_arrays(int(masks[group[0]]), keys[group], values[group], orders[group])
        return known


def _keyword_positions(names: list[str], fields: list[bytes]) -> list[int]:
    positions = {name.encode(): position for position, name in enumerate(names)}
    return [positions.get(field.strip(b" \t").upper(), _UNKNOWN) for field in fields]


def _selections(axis: Axis, fields: list[bytes]) -> list[int]:
    """For each field, its wildcard bits times the size of the axis, plus its index."""
    selections = []
    for field in map(bytes.decode, fields):
        try:
            index, wildcards = axis.select(field.split())
            # Numbers below an entry's own line are a row.
            selections.append(_UNKNOWN if "\n" in field.rstrip() else wildcards * axis.size + index)
        except Fault:
            selections.append(_UNKNOWN)
    return selections


def _numbers(fields: list[bytes]) -> list[float]:
    try:
        return list(map(float, fields))
    except ValueError:
        return [float(field) if is_number(field) else math.nan for field in fields]

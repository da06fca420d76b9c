"""What a field of an entry selects: states, joint actions or joint observations."""

import math
from collections.abc import Sequence
from functools import cached_property

from decbench.formats.dpomdp.words import QUOTED_SPACE, Fault, shown

# An index in which each wildcard counts as 0, and a mask with one bit per wildcard, the lowest for the last part.
Selection = tuple[int, int]


def numeral(word: str) -> int | None:
    """The value of a word of digits. One too long for any limit counts as 10^40."""
    if not (word.isdigit() and word.isascii()):
        return None
    return int(word) if len(word) <= 40 else 10**40


class Items:
    """The agents, the states, or one agent's actions or observations, declared by a count or by their names.

    `text` is the list as written, `lines_above` lines below its keyword. `used` marks the items that were selected.
    """

    def __init__(
        self, kind: str, size: int, words: Sequence[str] = (), owner: str = "", text: str = "", lines_above: int = 0
    ) -> None:
        self.kind = kind
        self.size = size
        self.owner = owner
        self.text = text
        self.lines_above = lines_above
        self.used = bytearray(size)
        self.words = {word: position for position, word in enumerate(words)}
        if len(self.words) < len(words):
            word = next(word for position, word in enumerate(words) if self.words[word] != position)
            raise Fault(f"the {kind} name {shown(word)}{owner} is repeated; names must differ", word)
        if "*" in self.words:
            raise Fault(f"'*' means every {kind}, so it cannot be a name", "*")
        self._takes_indices = all(numeral(word) == self.words[word] for word in words if word.isdigit())

    @cached_property
    def names(self) -> tuple[str, ...]:
        if self.words:
            return tuple([word.replace(QUOTED_SPACE, " ") for word in self.words])
        return tuple(map(str, range(self.size)))

    def use_all(self) -> None:
        """A row with a number for each item has shown that their count is the one meant."""
        if 0 in self.used:
            self.used = bytearray(b"\1") * self.size

    def index(self, word: str) -> int:
        index = self._find(word)
        self.used[index] = 1
        return index

    def _find(self, word: str) -> int:
        if word in self.words:
            return self.words[word]
        index = numeral(word)
        if index is not None and self._takes_indices:
            if index < self.size:
                return index
            raise Fault(
                f"{self.kind} index {word[:40]}{self.owner} is out of range; expected 0 to {self.size - 1}", word
            )
        if index is not None:
            expected = "a declared name: this list has numerals as names, so it takes no indices"
        elif self.words:
            expected = "one of " + ", ".join(self.names) if self.size <= 6 else "a declared name"
        else:
            expected = f"an index from 0 to {self.size - 1}"
        raise Fault(f"unknown {self.kind} {shown(word)}{self.owner}; expected {expected}", word, self.words)


class Axis:
    """The states, with one part, or the joint actions or observations, with one part per agent."""

    def __init__(self, parts: Sequence[Items]) -> None:
        self.parts = parts
        self.kind = parts[0].kind
        self.sizes = tuple(part.size for part in parts)
        self.size = math.prod(self.sizes)
        # A wildcard over one item is that item, so only the larger parts have a bit.
        self.radices = [size for size in self.sizes if size > 1]
        self.everything: Selection = (0, 2 ** len(self.radices) - 1)

    def select(self, words: Sequence[str]) -> Selection:
        """Return what a field selects: everything, a joint index, or an item or a wildcard for each part."""
        if len(words) == 1:
            if words[0] == "*":
                return self.everything
            if len(self.parts) == 1:
                return self.parts[0].index(words[0]), 0
            joint_index = numeral(words[0])
            if joint_index is not None:
                self._use_joint_index(joint_index, words[0])
                return joint_index, 0
        if len(words) != len(self.parts):
            raise self._wrong_count(words)
        index = 0
        mask = 0
        for part, word in zip(self.parts, words, strict=True):
            index *= part.size
            if part.size > 1:
                mask <<= 1
            if word != "*":
                index += part.index(word)
            elif part.size > 1:
                mask |= 1
        return index, mask

    def _use_joint_index(self, joint_index: int, word: str) -> None:
        if joint_index >= self.size:
            raise Fault(f"joint {self.kind} index {word[:40]} is out of range; expected 0 to {self.size - 1}")
        for part in reversed(self.parts):
            joint_index, index = divmod(joint_index, part.size)
            part.used[index] = 1

    def _wrong_count(self, words: Sequence[str]) -> Fault:
        expected = f"one {self.kind}"
        if len(self.parts) > 1:
            expected += f" for each of the {len(self.parts)} agents, or a joint index, or '*'"
        elif self.kind != "state" and words:
            expected += " (without 'agents:' there is one agent)"
        found = shown(" ".join(words)) if words else "nothing"
        return Fault(f"expected {expected}, but found {found}")

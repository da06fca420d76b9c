"""The grammar of one T, O or R statement.

    T: action : state : next state : probability
    O: action : next state : observation : probability
    R: action : state : next state : observation : reward

A statement may stop after any field and give a number for each cell that is left open, or a keyword. The colon after
its last field may be missing, so the words after the last colon are told apart by how many they are.
"""

from functools import lru_cache
from itertools import compress

import numpy as np

from decbench.formats.dpomdp.axes import Axis, Selection, numeral
from decbench.formats.dpomdp.header import Header
from decbench.formats.dpomdp.tensors import EntryTensor
from decbench.formats.dpomdp.words import Fault, Miscount, count_words, is_number, numbers, shown, word_lists

_FORMS = {
    "T": "T: action : state : next state : probability",
    "O": "O: action : next state : observation : probability",
    "R": "R: action : state : next state : observation : reward",
}
# The keywords that may stand for numbers, by tensor and number of fields.
_KEYWORDS = {
    ("T", 1): ("uniform", "identity", "reset"),
    ("T", 2): ("uniform", "reset"),
    ("O", 1): ("uniform", "identity"),
    ("O", 2): ("uniform",),
}


class Entries:
    """The tensors T, O and R, filled one statement at a time.

    In its methods, `given` is the number of fields of the statement, and `key` and `mask` are what they select.
    """

    def __init__(self, header: Header) -> None:
        self.tensors = {
            "T": EntryTensor("T", (header.actions, header.states, header.states)),
            "O": EntryTensor("O", (header.actions, header.states, header.observations)),
            "R": EntryTensor("R", (header.actions, header.states, header.states, header.observations)),
        }
        self._start = header.start
        self._start_states = np.flatnonzero(header.start)
        self._fully_observed = header.fully_observed
        self._select = lru_cache(2**16)(_select)

    def read(self, statement: str, order: int) -> None:
        """Add a statement's entries, or raise a Fault. `order` is its place in the file."""
        keyword, *fields = statement.split(":", 6)
        tensor = self.tensors.get(keyword.strip().upper())
        if tensor is None:
            return  # It is a declaration, which the header has read.
        tail = fields.pop()
        if len(fields) > len(tensor.axes):
            raise Fault(f"too many colons in {shown(statement)}; expected '{_FORMS[tensor.name]}'")
        selections = [self._select(axis, field) for axis, field in zip(tensor.axes, fields, strict=False)]
        last_field, values = _split_tail(tensor, len(fields), tail)
        selections += last_field
        if self._fully_observed and tensor.name == "R" and len(fields) == len(selections) == 2:
            _check_not_a_state(tensor.axes[2], values.strip())
        key = 0
        mask = 0
        for position, (index, wildcards) in enumerate(selections, 1):
            key += index * tensor.cells[position]
            mask |= wildcards << tensor.bits[position]
        if len(values.split(maxsplit=1)) == 1:
            self._add_word(tensor, len(selections), key, mask, values.strip(), order)
        else:
            self._add_numbers(tensor, len(selections), key, mask, values, order)

    def _add_word(self, tensor: EntryTensor, given: int, key: int, mask: int, word: str, order: int) -> None:
        """Add one number for all open cells, or what a keyword stands for."""
        everything = mask | tensor.open_mask(given)
        keyword = word.lower()
        states = tensor.axes[1].size
        columns = tensor.axes[-1].size
        if keyword not in _KEYWORDS.get((tensor.name, given), ()):
            tensor.add(everything, [key], numbers([word], probabilities=tensor.name != "R"), order)
        elif keyword == "uniform":
            tensor.add(everything, [key], [1 / columns], order)
        elif keyword == "identity":
            if states != columns:
                raise Fault(f"'identity' needs as many observations as states, not {columns} and {states}", word)
            tensor.add(everything, [key], [0.0], order)
            diagonal = key + np.arange(states) * (states + 1)
            tensor.add_arrays(mask, diagonal, np.ones(states), np.full(states, order + 1))
        else:  # With "reset", every open row is the start distribution.
            tensor.add(everything, [key], [0.0], order)
            every_row = everything & ~tensor.open_mask(2)
            targets = self._start_states
            tensor.add_arrays(every_row, key + targets, self._start[targets], np.full(len(targets), order + 1))

    def _add_numbers(self, tensor: EntryTensor, given: int, key: int, mask: int, text: str, order: int) -> None:
        """A row or a matrix is stored as a zero over all of it, and then its non-zero numbers."""
        tensor.add(mask | tensor.open_mask(given), [key], [0.0], order)
        for words in word_lists(text):
            values = numbers(words, probabilities=tensor.name != "R")
            non_zero_keys = list(compress(range(key, key + len(values)), values))
            tensor.add(mask, non_zero_keys, filter(None, values), order + 1)
            key += len(values)
        for axis in tensor.axes[given:]:
            for part in axis.parts:
                part.use_all()


def _check_not_a_state(states: Axis, word: str) -> None:
    """In the MDP form, 'R: a : x : 2' may well be an entry for the next state 2 that lacks its reward."""
    index = numeral(word)
    if index is not None and index < states.size:
        raise Fault(f"{word} may be the next state or the reward; expected both, as in '* {word}'", word)


def _select(axis: Axis, field: str) -> Selection:
    return axis.select(field.split(maxsplit=len(axis.parts) + 10))


def _split_tail(tensor: EntryTensor, given: int, tail: str) -> tuple[list[Selection], str]:
    """The field at the start of the words after the last colon, if there is one, and the values after it."""
    count = count_words(tail)
    widths = _field_widths(tensor, given, tail, count)
    faults = []
    for width in widths:
        if width >= count:
            continue
        *field, values = tail.split(maxsplit=width)
        if not field:
            if _fits(tensor, given, count, values):
                return [], values
        elif _fits(tensor, given + 1, count - width, values):
            try:
                return [tensor.axes[given].select(field)], values
            except Fault as fault:
                faults.append(fault)
    raise faults[0] if faults else _misfit(tensor, given, tail, widths[0])


def _misfit(tensor: EntryTensor, given: int, tail: str, width: int) -> Fault:
    """Why no reading fits, going by the likeliest: a bad word in the field if there is one, and else the count."""
    words = tail.split(maxsplit=width)
    if not width or not words or (is_number(words[0]) and not words[0].isdigit()):
        return _count_fault(tensor, given, tail)
    tensor.axes[given].select(words[:width])  # This raises the Fault of a bad word.
    return _count_fault(tensor, given + 1, "".join(words[width:]))


def _field_widths(tensor: EntryTensor, given: int, tail: str, count: int) -> list[int]:
    """How many of the words after the last colon may be a field, the likeliest number first."""
    if given == len(tensor.axes):
        return [0]
    agents = len(tensor.axes[given].parts)
    words_on_own_line = len(tail.partition("\n")[0].split(maxsplit=agents))
    if given and not words_on_own_line and (count <= 1 or is_number(tail.split(maxsplit=1)[0])):
        return [0]
    if words_on_own_line in (1, agents) and words_on_own_line < count:
        return [words_on_own_line, 0]
    return [agents, 1, 0]


def _fits(tensor: EntryTensor, given: int, count: int, values: str) -> bool:
    """Whether this many values can follow this many fields."""
    if count == 1 and values.strip().lower() in _KEYWORDS.get((tensor.name, given), ()):
        return True
    short_reward = tensor.name == "R" and given == 2 and count == 1
    return given > 0 and (count == tensor.cells[given] or short_reward)


def _count_fault(tensor: EntryTensor, given: int, values: str) -> Fault:
    count = count_words(values)
    if not count or not given:
        return Fault(f"the entry is cut short; expected '{_FORMS[tensor.name]}', or a row or matrix of numbers")
    expected = f"{tensor.cells[given]:,} numbers" if tensor.cells[given] > 1 else "one number"
    if given < len(tensor.axes):
        fields = _FORMS[tensor.name][3:].split(" : ")[given:-1]
        expected += f" (one per {' and '.join(fields)})"
    for words in word_lists(values):
        for word in words:
            if not is_number(word):
                keywords = _KEYWORDS.get((tensor.name, given), ())
                return Fault(f"expected {expected}, but found {shown(word)}", word, keywords)
    largest = max((size for axis in tensor.axes[given:] for size in axis.sizes), default=1)
    cells_per_item = tensor.cells[given] // largest
    kind = Miscount if count <= tensor.cells[given] - cells_per_item else Fault
    return kind(f"expected {expected}, but found {count:,}: {shown(values)}")

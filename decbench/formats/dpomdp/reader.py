"""From a model's text to a DecPOMDP, or to the list of its faults."""

import re
from collections.abc import Iterator
from itertools import islice, pairwise
from typing import NamedTuple, cast

import numpy as np
from scipy import sparse

from decbench.formats.dpomdp.axes import Items, numeral
from decbench.formats.dpomdp.bulk import Bulk
from decbench.formats.dpomdp.entries import Entries
from decbench.formats.dpomdp.header import Header, read_header
from decbench.formats.dpomdp.source import Source
from decbench.formats.dpomdp.tensors import EntryTensor, expected_rewards
from decbench.formats.dpomdp.words import Fault, shown, slips
from decbench.model.arrays import Names
from decbench.model.decpomdp import DecPOMDP
from decbench.model.distributions import RowCheck
from decbench.util.budget import Budget
from decbench.util.errors import LimitError, ModelError

_BLOCK = 2**19
# The single-agent format lets an entry follow another on the same line. This matches the value before it.
_VALUE_BEFORE_ENTRY = re.compile(rb"[\s:](?:[-+.\d][-+.\deE]*+|uniform|identity|reset)(?=[ \t]++[TOR][ \t]*+:)")
_PUNCTUATION = re.compile(r"[\W_]+|[\w-]*(?:[,;][\w-]*)+")


def parse(source: Source, name: str, budget: Budget) -> DecPOMDP:
    """Return the model in a text. A ModelError lists its faults."""
    try:
        header = _read_header(source)
        return _assemble(source, header, _read_entries(source, header, budget), name)
    except LimitError as error:
        raise LimitError(f"{source.place(source.current)}{error}") from None


def _read_header(source: Source) -> Header:
    try:
        return read_header(source)
    except ModelError as error:
        faults = _unused_names(source).faults
        raise ModelError([*faults, *error.faults], len(faults) + error.total) from None


def _read_entries(source: Source, header: Header, budget: Budget) -> dict[str, EntryTensor]:
    entries = Entries(header)
    bulk = Bulk(entries.tensors, header.fully_observed)
    start = source.next_statement(0)
    while start < len(source.data):
        budget.check(start / len(source.data), "reading the entries")
        end = source.next_statement(start + _BLOCK)
        # In bulk, a block that ends in a huge matrix would gain nothing, and take many times its size.
        spans = bulk.read(source.data, start, end) if end - start < 4 * _BLOCK else [(start, end)]
        for span_start, span_end in spans:
            for statement_start, statement_end in source.statements(span_start, span_end):
                _read_statement(source, entries, statement_start, statement_end)
        start = end
    return entries.tensors


def _read_statement(source: Source, entries: Entries, start: int, end: int) -> None:
    """Read one entry or, if that fails, several that share a line."""
    with source.reading(start, end):
        try:
            entries.read(source.text(start, end), start)
        except Fault:
            cuts = [match.end() for match in _VALUE_BEFORE_ENTRY.finditer(source.data, start, end)]
            if not cuts:
                raise
            for part_start, part_end in pairwise([start, *cuts, end]):
                with source.reading(part_start, part_end):
                    entries.read(source.text(part_start, part_end), part_start)


def _assemble(source: Source, header: Header, tensors: dict[str, EntryTensor], name: str) -> DecPOMDP:
    states = header.states.parts[0]
    matrices = {"T": tensors["T"].matrix(), "O": tensors["O"].matrix()}
    observations = header.observations
    if header.fully_observed:
        matrices["O"] = sparse.vstack([sparse.eye_array(states.size, format="csr")] * header.actions.size, format="csr")
        observations = header.states

    def place(tensor: str, row: int) -> str:
        if tensor == "start":
            return source.place(None)
        matrix = matrices[tensor]
        columns = matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]]
        return source.place(tensors[tensor].last_order(row, columns))

    state_names = states.names if states.words else None
    action_names = tuple(part.names for part in header.actions.parts)
    check = RowCheck(state_names or range(states.size), action_names, place)
    start = check.start(header.start)
    T, O = check.dynamics(matrices["T"], matrices["O"])
    unused = _unused_names(source)
    _raise_faults(source, check, unused)

    notes = check.notes + source.notes + unused.notes
    if header.fully_observed:
        blind = " But its first action comes before any observation." if np.count_nonzero(start) > 1 else ""
        notes.append(f"{source.path} has no observations, so it is an MDP: the agent observes the state.{blind}")
    R = expected_rewards(tensors["R"], T, O)
    if not tensors["R"].groups:
        notes.append(f"{source.path} has no R entries, so every reward is 0. Is it cut short?")
    if header.costs:
        R = 0.0 - R  # Unlike -R, this leaves no negative zeros.
        notes.append(f"{source.path} has 'values: cost', so rewards and J are the negated costs.")
    tensors.clear()  # This makes room for the model's own copies.
    return DecPOMDP(
        T,
        O,
        R,
        start,
        actions=header.actions.sizes,
        observations=observations.sizes,
        discount=header.discount,
        name=name,
        agent_names=header.agents.names,
        state_names=cast(Names, state_names),  # The model numbers states without names when asked.
        action_names=action_names,
        observation_names=tuple(part.names for part in observations.parts),
        notes=tuple(notes),
    )


class _UnusedNames(NamedTuple):
    """Declared names that no entry uses may be text that a list has swallowed, which would change the model.

    Those that are plainly slips give faults, and those that may be slips give notes.
    """

    faults: list[str]
    notes: list[str]


def _raise_faults(source: Source, check: RowCheck, unused: _UnusedNames) -> None:
    total = len(unused.faults) + source.total + check.total
    if total == 0:
        return
    faults = [*unused.faults, *source.faults, *check.faults]
    # An unused name is no fault, but may be why a row is missing or seems too short.
    if not unused.faults and (source.miscounted or not source.total):
        faults += unused.notes
        total += len(unused.notes)
    raise ModelError(faults, total)


def _unused_names(source: Source) -> _UnusedNames:
    found = _UnusedNames([], [])
    for offset, items in source.lists:
        if not items.words or all(items.used):
            continue
        slip = next(_slips_in_list(items), None)
        if slip:
            position, message = slip
            found.faults.append(f"{source.path}, line {_line_in_list(source, offset, items, position)}: {message}.")
        elif words := _doubtful_names(items):
            found.notes.append(_doubt(source, offset, items, words))
    return found


def _slips_in_list(items: Items) -> Iterator[tuple[int, str]]:
    """The place in the list's text, and the message, of each slip that no entry uses as a name."""

    def is_unused(word: str) -> bool:
        return word in items.words and not items.used[items.words[word]]

    # The first word may stand below its keyword, and still be a name such as 'start'.
    first_word = len(items.text) - len(items.text.lstrip())
    for position, fault in slips(items.text, is_unused, first_word):
        yield position, f"{fault.message}; it would be read as {items.kind} names{items.owner}"
    if items.size > 1:
        first, second = islice(items.words, 2)
        if numeral(first) and numeral(second) is None and is_unused(first):
            expected = f"the {items.kind}s{items.owner} as a count or as names"
            yield items.text.index(first), f"expected {expected}, not {shown(items.text)}"


def _doubtful_names(items: Items) -> list[str]:
    """What a list swallows stands at its end. Elsewhere, only punctuation is in doubt."""
    after_last_used = list(islice(items.words, items.used.rfind(1) + 1, None))
    if after_last_used and items.size > 1:
        return after_last_used
    for word, used in zip(items.words, items.used, strict=True):
        if not used and _PUNCTUATION.fullmatch(word):
            return [word]
    return []


def _doubt(source: Source, offset: int, items: Items, words: list[str]) -> str:
    first_line = _line_in_list(source, offset, items, _position_in_list(items, words[0]))
    last_line = _line_in_list(source, offset, items, _position_in_list(items, words[-1]))
    what = f"one {items.kind}" if len(words) == 1 else f"{len(words):,} {items.kind}s"
    extent = f", up to line {last_line}" if last_line > first_line else ""
    return (
        f"{source.path}, line {first_line}: {shown(' '.join(words[:40]))} is read as {what}{items.owner}{extent}, "
        "which no entry names. Is it a slip, or a comment without '#'?"
    )


def _position_in_list(items: Items, word: str) -> int:
    match = re.search(rf"(?<!\S){re.escape(word)},?(?!\S)", items.text)
    return match.start() if match else 0


def _line_in_list(source: Source, offset: int, items: Items, position: int) -> int:
    return source.line(offset) + items.lines_above + items.text.count("\n", 0, position)

"""The declarations of a model, which may stand anywhere and in any order."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import TypeVar

import numpy as np

from decbench.formats.dpomdp.axes import Axis, Items, numeral
from decbench.formats.dpomdp.source import Source
from decbench.formats.dpomdp.words import (
    Fault,
    count_words,
    is_number,
    list_words,
    markup,
    numbers,
    shown,
    stray_colon,
    unknown_keyword,
)
from decbench.model.distributions import ROUGH
from decbench.util import limits
from decbench.util.errors import ModelError

Value = TypeVar("Value")
_LINE = re.compile(r"\S[^\n]*")
_LINES_JOINED_BY_COMMAS = re.compile(r"\S(?:,\s++|[^\n])*+")
_FIRST_WORD = re.compile(rb"\S[^\s:]{0,200}")
_O_ENTRY = re.compile(rb"\s[Oo][ \t]*+:")


@dataclass(frozen=True)
class Header:
    """What a file declares.

    `fully_observed` marks Cassandra's MDP form. Its entries have one observation, and the model's are the states.
    """

    agents: Items
    states: Axis
    actions: Axis
    observations: Axis
    start: np.ndarray
    discount: float | None
    costs: bool
    fully_observed: bool


def read_header(source: Source) -> Header:
    """Read the declarations. A fault in the sizes or names ends the reading, and any other is recorded in `source`."""
    _check_opening(source)
    declared = _Declarations(source)
    discount = declared.read("discount", _discount, None)
    costs = declared.read("values", _are_costs, False)
    states = declared.read_list("states", partial(_items, "state", limit=limits.STATES))
    agents = declared.read_list("agents", partial(_items, "agent", limit=limits.AGENTS))
    team = agents or Items("agent", 1)
    fully_observed = "observations" not in declared and team.size == 1 and not _O_ENTRY.search(source.data)
    declared.require("states")
    declared.require("actions")
    if not fully_observed:
        declared.require("observations")
    if agents is None and "agents" in declared:
        raise ModelError(source.faults, source.total)

    actions = declared.read_lists("actions", partial(_per_agent, "action", agents=team))
    observations = declared.read_lists("observations", partial(_per_agent, "observation", agents=team))
    if fully_observed:
        observations = Axis([Items("observation", 1)])
    if states is None or actions is None or observations is None:
        raise ModelError(source.faults, source.total)
    team.use_all()
    limits.check_sizes(states.size, actions.sizes, observations.sizes)

    # At most one of the three forms is declared.
    start = np.full(states.size, 1 / states.size)
    start = declared.read("start", lambda body: _start(body, states, partial(declared.note, "start")), start)
    start = declared.read("start include", lambda body: _uniform_over(_listed_states(body, states)), start)
    start = declared.read("start exclude", lambda body: _uniform_over(~_listed_states(body, states)), start)
    return Header(team, Axis([states]), actions, observations, start, discount, costs, fully_observed)


class _Declarations:
    """The statements of the header, by keyword."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._spans: dict[str, tuple[int, int]] = {}
        seen = set()
        for start in source.declarations:
            colon = source.data.index(b":", start)
            words = source.text(start, colon).lower().split()
            if words[0] in seen:
                source.report(Fault(f"'{words[0]}' is declared twice; expected it once"), start)
            else:
                seen.add(words[0])
                self._spans[" ".join(words)] = (start, source.next_statement(colon))

    def __contains__(self, keyword: str) -> bool:
        return keyword in self._spans

    def read(self, keyword: str, parse: Callable[[str], Value], default: Value) -> Value:
        """Return the parsed text after the keyword's colon, or the default if that is absent or has a fault."""
        if keyword in self._spans:
            start, end = self._spans[keyword]
            with self._source.reading(start, end):
                body = self._source.text(start, end).partition(":")[2]
                if ":" in body:
                    raise stray_colon(body)
                return parse(body)
        return default

    def read_list(self, keyword: str, parse: Callable[[str], Items]) -> Items | None:
        items = self.read(keyword, parse, None)
        if items:
            self._source.lists.append((self._spans[keyword][0], items))
        return items

    def read_lists(self, keyword: str, parse: Callable[[str], Axis]) -> Axis | None:
        axis = self.read(keyword, parse, None)
        if axis:
            self._source.lists += [(self._spans[keyword][0], items) for items in axis.parts]
        return axis

    def require(self, keyword: str) -> None:
        if keyword in self._spans:
            return
        bare = re.search(rf"\n[ \t]*+{keyword}(?![\w-])".encode(), self._source.data, re.IGNORECASE)
        if bare:
            fault = Fault(f"expected a colon after '{keyword}'; without it, '{keyword}:' is missing")
            self._source.report(fault, bare.start())
        else:
            self._source.report(Fault(f"'{keyword}:' is missing; expected it with a count or a list of names"))

    def note(self, keyword: str, message: str) -> None:
        self._source.notes.append(self._source.place(self._spans[keyword][0]) + message)


def _check_opening(source: Source) -> None:
    """Report any text before the first statement, and refuse a file that has no statement."""
    first = source.next_statement(0)
    has_statements = first < len(source.data)
    word = _FIRST_WORD.search(source.data, 0, first)
    if not word:
        if not has_statements:
            raise ModelError([f"{source.path}: the file is empty, or holds only comments."])
        return
    if word[0].startswith(b"<"):
        opening = source.data[word.start() : word.start() + 5000].decode(errors="replace")
        source.report(markup(opening), word.start())
        source.raise_faults()
    source.report(unknown_keyword(word[0].decode(errors="replace")), 0, first)
    if not has_statements:
        source.raise_faults()


def _one_word(body: str, expected: str) -> str:
    words = body.split(maxsplit=2)[:2]
    if not words:
        raise Fault(f"expected {expected}, but found nothing")
    if len(words) > 1:
        raise Fault(f"expected {expected}, but found {shown(body)}", words[1])
    return words[0]


def _discount(body: str) -> float:
    word = _one_word(body, "one number after 'discount:'")
    [discount] = numbers([word], probabilities=False)
    if not 0 <= discount <= 1:
        raise Fault(f"expected a discount from 0 to 1, but found {shown(word)}", word)
    return discount


def _are_costs(body: str) -> bool:
    word = _one_word(body, "'reward' or 'cost' after 'values:'")
    kind = word.lower().removesuffix("s")
    if kind not in ("reward", "cost"):
        raise Fault(f"expected 'reward' or 'cost' after 'values:', but found {shown(word)}", word, ["reward", "cost"])
    return kind == "cost"


def _items(kind: str, body: str, limit: limits.Limit, owner: str = "", lines_above: int = 0) -> Items:
    """The items of a list, which is a count or their names."""
    subject = f"The number of {kind}s{owner} is"
    limit.check(count_words(body), subject)
    words = list_words(body)
    if len(words) > 1 or (words and (words[0].isalpha() or not is_number(words[0]))):  # 'inf' is a name.
        return Items(kind, len(words), words, owner, body, lines_above)
    count = numeral(words[0].removeprefix("+")) if words else None
    if not count:
        found = shown(body) if words else "nothing"
        raise Fault(f"expected the {kind}s{owner} as a whole number of at least 1 or as names, but found {found}")
    limit.check(count, subject)
    return Items(kind, count, owner=owner)


def _per_agent(kind: str, body: str, agents: Items) -> Axis:
    """One list for each agent. Each has its own line, but may go on after a comma, and mere counts may share one."""
    if agents.size == 1:
        return Axis([_items(kind, body, limits.JOINT)])
    lines = list(islice(_LINE.finditer(body), 2 * agents.size + 100))
    if len(lines) > agents.size and "," in body:
        lines = list(islice(_LINES_JOINED_BY_COMMAS.finditer(body), len(lines)))
    if len(lines) == 1 and count_words(body) == agents.size and all(map(numeral, list_words(body))):
        lines = list(re.finditer(r"\S+", body))
    if len(lines) != agents.size:
        extra = lines[agents.size][0].strip() if len(lines) > agents.size else ""
        raise Fault(f"expected one line of {kind}s for each of the {agents.size} agents, but found {len(lines)}", extra)
    return Axis(
        [
            _items(kind, line[0], limits.JOINT, f" of agent {name}", body.count("\n", 0, line.start()))
            for line, name in zip(lines, agents.names, strict=True)
        ]
    )


def _start(body: str, states: Items, note: Callable[[str], None]) -> np.ndarray:
    """The distribution after 'start:', which is the word uniform, a probability per state, or a list of states."""
    words = _start_words(body)
    if len(words) == 1 and words[0].lower() == "uniform" and words[0] not in states.names:
        return np.full(states.size, 1 / states.size)
    all_numbers = all(map(is_number, words))
    if all_numbers and len(words) == states.size and abs(sum(map(float, words)) - 1) <= ROUGH:
        states.use_all()
        return np.array(numbers(words, probabilities=True))
    try:
        chosen = _listed_states(body, states)
        if "*" not in words and chosen.sum() < len(words):
            raise Fault(f"the start names a state more than once in {shown(body)}")
    except Fault as fault:
        if not all_numbers or (len(words) == 1 and words[0].isdigit()):
            fault.near = ["uniform", *fault.near]
            raise
        total = sum(numbers(words, probabilities=True))
        raise Fault(
            f"expected the start as {states.size} probabilities that sum to 1, or as different states, "
            f"but found {len(words)} numbers that sum to {total:.6g}"
        ) from None
    if all_numbers and len(words) > 1 and sum(map(float, words)) == 1:
        first, second = (states.names[states.index(word)] for word in words[:2])
        note(
            f"the start {shown(body)} is read as a list of states: '{first}' and '{second}', equally likely. As "
            f"probabilities it would need {states.size} numbers, one per state. To say which is meant, write "
            f"'start include: {' '.join(words)}' or all {states.size} probabilities."
        )
    return _uniform_over(chosen)


def _start_words(body: str) -> list[str]:
    limits.STATES.check(count_words(body), "The length of the start is")
    return list_words(body)


def _listed_states(body: str, states: Items) -> np.ndarray:
    chosen = np.zeros(states.size, dtype=bool)
    for word in dict.fromkeys(_start_words(body)):
        if word == "*":
            chosen[:] = True
        else:
            chosen[states.index(word)] = True
    return chosen


def _uniform_over(chosen: np.ndarray) -> np.ndarray:
    if not chosen.any():
        raise Fault("the start has no state, so it sums to 0; expected at least one")
    return chosen / chosen.sum()

"""A model's text without comments and quotes, its statements, and the faults found in them.

A statement runs from a keyword and its colon at the start of a line to the next one. A line break is put before a
keyword that follows a declaration in its line. Places are byte offsets.
"""

import re
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from decbench.formats.dpomdp.axes import Items
from decbench.formats.dpomdp.words import HEADER_KEYWORDS, QUOTED_SPACE, Fault, Miscount, first_slip, is_number, slips
from decbench.model.distributions import MAX_LISTED
from decbench.util.errors import ModelError, suggest

_HEADER = "|".join(HEADER_KEYWORDS) + r"|start[ \t]+(?:in|ex)clude"
_HEADER_START = re.compile(rf"\n(?=[adsvo \t][^:])[ \t]*+(?:{_HEADER})[ \t]*+:".encode(), re.IGNORECASE)
_STATEMENT_START = re.compile(rf"\n[ \t]*+(?:[TOR]|{_HEADER})[ \t]*+:".encode(), re.IGNORECASE)

_COMMENT = re.compile(rb"#[^\n]*")
_QUOTED_WORDS = re.compile(rb'"(?<![^\s:]")[^"\s:]++ [^"\n:]*+"')
_KEYWORD_IN_LINE = re.compile(rf"[ \t](?:(?P<entry>[TOR])|{_HEADER})[ \t]*+:\Z".encode(), re.IGNORECASE)
_QUOTE_AS_COMMENT = re.compile(rb'\n[ \t]*+"(?:""|[ \t][^"\n]*+$)', re.MULTILINE)
# What word processors, web pages and PDFs make of spaces, quotes and minus signs.
_TYPOGRAPHY = {
    **dict.fromkeys("\x85\xa0\u2002\u2003\u2007\u2009\u2028\u2029\u202f\u3000", " "),
    **dict.fromkeys("\u200b\ufeff", ""),
    **dict.fromkeys("“”„", '"'),
    **dict.fromkeys("−–", "-"),
}
_MAX_FAULTS = 1000


class Source:
    """A model's text, with the faults and the notes that have been found in it so far.

    Attributes
    ----------
    data : bytes
        The text without comments and quotes. Each statement in it begins with a line break.
    declarations : list of int
        The place of each statement of the header.
    faults : list of str
        The first faults, of which there are `total` in all.
    miscounted : bool
        Whether one of them is a `Miscount`.
    current : int or None
        The statement being read, which is the place of a limit that is passed.
    lists : list
        Each list of items that has been read, with the place of its declaration.
    """

    def __init__(self, text: str, path: Path, notes: list[str]) -> None:
        self.path = path
        self.notes = notes
        self.faults: list[str] = []
        self.total = 0
        self.miscounted = False
        self.current: int | None = None
        self.lists: list[tuple[int, Items]] = []
        self._added_breaks: list[int] = []
        self.data = _without_comments_and_quotes(text, path)
        self.declarations = self._find_declarations()

    def _find_declarations(self) -> list[int]:
        starts = []
        for match in _HEADER_START.finditer(self.data):
            starts.append(match.start())
            following = self._keyword_in_line(match.end())
            while following and len(starts) < _MAX_FAULTS:
                self._added_breaks.append(following.start())
                if following["entry"]:
                    break
                starts.append(following.start())
                following = self._keyword_in_line(following.end())
        if self._added_breaks:
            data = bytearray(self.data)
            for offset in self._added_breaks:
                data[offset] = ord("\n")
            self.data = bytes(data)
        return starts

    def _keyword_in_line(self, body: int) -> re.Match[bytes] | None:
        """The next keyword, if it is in the declaration's own line or after a number, unlike 'terminal states:'."""
        end = self.data.find(b":", body) + 1
        match = _KEYWORD_IN_LINE.search(self.data, max(body, end - 200), end)
        if not match:
            return None
        _, line_break, before = self.data[body : match.start()].rpartition(b"\n")
        if not before.strip() or (line_break and not is_number(before.rsplit(maxsplit=1)[-1])):
            return None
        # A keyword within a comment of another style is part of that slip.
        return None if any(slips(before.decode(), is_suspect=lambda word: True)) else match

    def next_statement(self, offset: int) -> int:
        """Return the place of the first statement from `offset` on, or the end of the text."""
        match = _STATEMENT_START.search(self.data, offset)
        return match.start() if match else len(self.data)

    def statements(self, start: int, end: int) -> Iterator[tuple[int, int]]:
        while start < end:
            following = self.next_statement(start + 1)
            yield start, following
            start = following

    def text(self, start: int, end: int) -> str:
        return str(memoryview(self.data)[start:end], "utf-8")

    def line(self, offset: int) -> int:
        return self.data.count(b"\n", 0, offset + 1) - bisect_right(self._added_breaks, offset)

    def place(self, offset: int | None, lines_below: int = 0) -> str:
        return f"{self.path}: " if offset is None else f"{self.path}, line {self.line(offset) + lines_below}: "

    @contextmanager
    def reading(self, start: int, end: int) -> Iterator[None]:
        """Record a Fault in this statement and go on to the next."""
        self.current = start
        try:
            yield
        except Fault as fault:
            self.report(fault, start, end)
        self.current = None

    def report(self, fault: Fault, start: int | None = None, end: int = 0) -> None:
        """Record a fault of the statement between these places, or of the whole file."""
        self.total += 1
        if isinstance(fault, Miscount):
            self.miscounted = True
        if self.total <= MAX_LISTED:
            self.faults.append(self._describe(fault, start, end))
        if self.total == _MAX_FAULTS:
            self.faults.append(f"{self.place(start)}reading stopped here, after {_MAX_FAULTS:,} faults.")
            raise ModelError(self.faults)

    def raise_faults(self) -> None:
        if self.total:
            raise ModelError(self.faults, self.total)

    def _describe(self, fault: Fault, start: int | None, end: int) -> str:
        text = "" if start is None else self.text(start, end)
        own_keyword = _STATEMENT_START.match(self.data, start or 0)
        body = text.find(":") + 1 if own_keyword else 0
        slip = first_slip(text, self._is_undeclared, body)
        if slip:
            position, fault = slip
        else:
            found = fault.word and re.search(rf"(?<![^\s:]){re.escape(fault.word[:200])}(?![^\s:])", text)
            position = found.start() if found else 0
        place = self.place(start, lines_below=text.count("\n", 1, position))
        # A search among many names is slow, so only the first fault gets one.
        near = suggest(fault.word, fault.near) if self.total == 1 or len(fault.near) <= 2000 else ""
        return f"{place}{fault.message}.{near}".replace(QUOTED_SPACE, " ")

    def _is_undeclared(self, word: str) -> bool:
        return not any(word in items.words for _, items in self.lists)


def _without_comments_and_quotes(text: str, path: Path) -> bytes:
    if not text.isascii():
        for typeset, plain in _TYPOGRAPHY.items():
            text = text.replace(typeset, plain)
    data = (b"\n" + text.encode()).replace(b"\f", b" ")
    if b"#" in data:
        data = _COMMENT.sub(b"", data)
    if b'"' not in data:
        return data
    stray = _QUOTE_AS_COMMENT.search(data)
    if stray:
        line = data.count(b"\n", 0, stray.end())
        raise ModelError([f"{path}, line {line}: the line starts with a stray '\"', but only '#' starts a comment."])
    data = _QUOTED_WORDS.sub(lambda match: match[0].replace(b" ", QUOTED_SPACE.encode()), data)
    return data.replace(b'"', b" ")

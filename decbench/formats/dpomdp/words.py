"""The words of the format, and the faults that wrong ones raise.

A slip is text that is no part of the format, such as a comment in another style or a keyword without its colon. It
does not start a statement, so it falls into the one before, where a list would take it for names.
"""

import math
import re
from collections.abc import Callable, Collection, Iterator

HEADER_KEYWORDS = ("agents", "discount", "values", "states", "start", "actions", "observations")
KEYWORDS = (*HEADER_KEYWORDS, "T", "O", "R")
# Stands for a space inside a quoted name, so that the name stays one word.
QUOTED_SPACE = "\ue000"

_SPACE = re.compile(r"\s")
_CONTROL = re.compile(r"[\0-\x1f\x7f-\x9f]")
_LIST_COMMA = re.compile(r",(?!\S)")
_PIECE = 2**20

# A slip is a comment in another style, a keyword that begins a line without its colon, or an assignment with "=".
_SLIP = re.compile(
    r"(?<![^\s:])(?P<comment>(?:[%;!]|//|/\*|\*/|--|==|\*\*|<!--|\(\*|''')\S*+|(?:'|REM|[(\[][^\W\d]++)(?!\S))"
    rf"|\n[ \t]*+(?P<word>(?P<keyword>[TOR]|(?i:{'|'.join(HEADER_KEYWORDS)}))(?![\w-])[^\s:]*+)"
    r"|\n[ \t]*+(?P<assigned>[^\W\d][\w-]*+)(?=[ \t]++=\s)"
)
_LABEL = re.compile(r"\n[ \t]*+([^\W\d][^\n:]{0,80}+):")
_WORD_BEFORE_COLON = re.compile(r"[^\s:]++(?=\s*+:)")


class Fault(Exception):
    """What is wrong with a statement. `word` tells the line, and `near` holds the words that may have been meant."""

    def __init__(self, message: str, word: str = "", near: Collection[str] = ()) -> None:
        self.message = message
        self.word = word
        self.near = near


class Miscount(Fault):
    """A row or matrix that lacks the numbers of a whole item or more. A list may as well be too long."""


def shown(text: str) -> str:
    """A user's words in quotes, on one line, with control characters spelt out, and cut if they are long."""
    text = " ".join(text[:200].split()).replace(QUOTED_SPACE, " ")
    text = _CONTROL.sub(lambda match: f"\\x{ord(match[0]):02x}", text)
    return f"'{text[:60]}...'" if len(text) > 60 else f"'{text}'"


def word_lists(text: str) -> Iterator[list[str]]:
    """The words, a piece at a time: those of a large matrix would take many times the memory of its text."""
    start = 0
    while space := _SPACE.search(text, start + _PIECE):
        yield text[start : space.start()].split()
        start = space.start()
    yield text[start:].split()


def list_words(text: str) -> list[str]:
    """Early documentation of the format shows lists with commas. One inside a word is part of the name."""
    return (_LIST_COMMA.sub(" ", text) if "," in text else text).split()


def count_words(text: str) -> int:
    return len(text.split()) if len(text) <= _PIECE else sum(map(len, word_lists(text)))


def is_number(word: str | bytes) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return True


def numbers(words: list[str], probabilities: bool) -> list[float]:
    """The words as finite numbers, which as probabilities must not be negative."""
    try:
        values = list(map(float, words))
    except ValueError:
        word = next(word for word in words if not is_number(word))
        advice = "; write a decimal point, and no commas" if "," in word else ""
        raise Fault(f"expected a number, but found {shown(word)}{advice}", word) from None
    if not math.isfinite(sum(values)) or (probabilities and min(values, default=0) < 0):
        for word, value in zip(words, values, strict=True):
            if not math.isfinite(value) or (probabilities and value < 0):
                expected = "a probability from 0 to 1" if probabilities else "a finite number"
                raise Fault(f"expected {expected}, but found {shown(word)}", word)
    return values


def slips(text: str, is_suspect: Callable[[str], bool], start: int = 0) -> Iterator[tuple[int, Fault]]:
    """The place and the fault of each slip whose first word `is_suspect`."""
    for match in _SLIP.finditer(text, start):
        group = str(match.lastgroup)
        if is_suspect(match[group]):
            found = shown(text[match.start(group) :][:200].partition("\n")[0])
            if match["comment"]:
                yield match.start(group), Fault(f"found {found}, but only '#' starts a comment")
            elif match["assigned"]:
                yield match.start(group), unknown_keyword(match[group])
            else:
                yield match.start(group), Fault(f"expected a colon after '{match['keyword']}', but found {found}")


def first_slip(statement: str, is_suspect: Callable[[str], bool], start: int) -> tuple[int, Fault] | None:
    """What most likely broke a statement, other than its own words. It may also be an unknown keyword."""
    found = next(slips(statement, is_suspect, start), None)
    label = _LABEL.search(statement, start)
    # After a colon, an entry may go on in the next line.
    if not label or statement[: label.start()].rstrip().endswith(":"):
        return found
    if found and found[0] <= label.start(1):
        return found
    return label.start(1), unknown_keyword(label[1].strip())


def unknown_keyword(words: str) -> Fault:
    message = f"expected a keyword and a colon ({', '.join(KEYWORDS)}), but found {shown(words)}"
    if "terminal" in words.lower():
        return Fault(f"{message}. A terminal state needs no keyword: make it absorbing, with reward 0", words)
    return Fault(message, words, KEYWORDS)


def stray_colon(body: str) -> Fault:
    word = _WORD_BEFORE_COLON.search(body, max(body.index(":") - 200, 0))
    return unknown_keyword(word[0]) if word else Fault("expected one colon in a declaration, but found more")


def markup(opening: str) -> Fault:
    """Why a file that starts with '<' is no model."""
    if re.search(r"<pomdpx\b", opening, re.IGNORECASE):
        return Fault(
            "this is POMDPX, the XML format of SARSOP, which decbench does not read. Use the .pomdp file that it was "
            "made from. Or convert it: read its tables with pgmpy's PomdpXReader, give them to "
            "decbench.DecPOMDP.from_arrays, and write a .pomdp file with decbench.save"
        )
    return Fault(
        f"expected a model, but found {shown(opening.split()[0])}. This is a web page or XML; save the raw file"
    )

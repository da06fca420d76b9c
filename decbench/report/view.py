"""What a reader is shown of a folder's runs: which algorithms and problems, in which order, and under which names.

Stored labels never change. The names here appear only in the tables and figures that people read.
"""

import os
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from decbench.domains.catalogue import title
from decbench.report.style import display_name
from decbench.util.errors import InputError, suggest
from decbench.util.escaping import shorten
from decbench.util.parameters import checked_count

# Names in their order. As text, each may be followed by "=" and a new name. A mapping gives the new names.
Choice = str | Sequence[str] | Mapping[str, str]

_MAX_DIGITS = 15
_MAX_LISTED = 30
_INCHES = {"": 1.0, "in": 1.0, "cm": 1 / 2.54, "mm": 1 / 25.4, "pt": 1 / 72.27}
_WIDTHS = (2.0, 30.0)  # in inches


@dataclass(frozen=True)
class View:
    """The options of `decbench plot`. `digits` are significant ones, and `width` is in inches."""

    algos: Choice = ()
    problems: Choice = ()
    rename: Choice = ()
    digits: int | None = None
    transpose: bool = False
    width: float | None = None
    caption: bool = True

    @classmethod
    def checked(cls, digits: Any = None, width: Any = None, **others: Any) -> "View":
        """Build a view from what a user gave. Numbers may be text, and a width may have a unit."""
        if digits is not None and checked_count("digits", digits) > _MAX_DIGITS:
            raise InputError(f"digits must be at most {_MAX_DIGITS}, but is {digits}.")
        return cls(
            digits=None if digits is None else checked_count("digits", digits),
            width=None if width is None else _inches(width),
            **{name: value for name, value in others.items() if value is not None},
        )


class Headings(NamedTuple):
    """For each label that is shown, in order, its name in a table. `renamed` has the names that the user gave."""

    names: dict[str, str]
    renamed: dict[str, str]


def headings(frame: pd.DataFrame, view: View) -> tuple[Headings, Headings]:
    """Return the headings of the algorithms and of the problems. An unknown name is refused with those that exist."""
    algos = _Labels("algorithm", _algorithm_headings(frame), display_name)
    problems = _Labels("problem", {label: title(label) for label in frame.problem}, str)
    for text, new_name in _entries(view.rename):
        owners = [(labels, found) for labels in (algos, problems) if (found := labels.find(text, new_name))]
        if not owners or not owners[0][1][1]:
            fault = "gives no new name: write OLD=NEW" if owners else "names no algorithm or problem"
            raise InputError(f"The renaming '{text:.80}' {fault}. {algos.listing()} {problems.listing()}")
        for labels, (label, name) in owners:
            labels.renamed[label] = name
    return algos.chosen(view.algos), problems.chosen(view.problems)


class _Labels:
    """The labels of one kind. A user may also call one by its heading, or by its name in a legend."""

    def __init__(self, noun: str, names: dict[str, str], other_name: Callable[[str], str]) -> None:
        self.renamed: dict[str, str] = {}
        self._noun = noun
        self._names = names
        spellings = [(other_name(name), label) for label, name in names.items()]
        spellings += [(name, label) for label, name in names.items()]
        self._label_of = {name.lower(): label for name, label in spellings}
        self._label_of |= {label.lower(): label for label in names}

    def find(self, text: str, new_name: str) -> tuple[str, str] | None:
        """Return the label that a text names, and the new name, which may be empty. A label may hold a "=" itself."""
        ends = [len(text)] if new_name else [len(text), *(sign.start() for sign in re.finditer("=", text))]
        for end in ends:
            name = text[:end].strip()
            if name in self._names or name.lower() in self._label_of:
                label = name if name in self._names else self._label_of[name.lower()]
                return label, new_name or text[end + 1 :].strip()
        return None

    def chosen(self, choice: Choice) -> Headings:
        labels = []
        for text, new_name in _entries(choice):
            is_list = not new_name and all(self.find(part, "") for part in text.split(","))
            for part in text.split(",") if is_list else [text]:
                found = self.find(part, new_name)
                if found is None:
                    hint = suggest(part.partition("=")[0], self._names)
                    raise InputError(f"These results have no {self._noun} '{part:.80}'.{hint} {self.listing()}")
                labels.append(found[0])
                if found[1]:
                    self.renamed[found[0]] = found[1]
        names = {label: self.renamed.get(label, self._names[label]) for label in labels or self._names}
        for name in self.renamed.values():
            if list(names.values()).count(name) > 1:
                raise InputError(f"Two {self._noun}s would be called '{name:.80}'.")
        return Headings(names, self.renamed)

    def listing(self) -> str:
        listed = [f"'{shorten(label, 80)}'" for label in list(self._names)[:_MAX_LISTED]]
        return f"The {self._noun}s are {', '.join(listed)}{', ...' if len(self._names) > _MAX_LISTED else ''}."


def _entries(choice: Choice) -> list[tuple[str, str]]:
    if isinstance(choice, Mapping):
        return [(str(old), str(new)) for old, new in choice.items()]
    return [(str(text), "") for text in ([choice] if isinstance(choice, str) else choice)]


def _algorithm_headings(frame: pd.DataFrame) -> dict[str, str]:
    """A user's algorithm goes by its class or function, and a stored policy by its stem, unless two would be alike."""
    stored = dict(zip(frame.algo, (settings.get("algo", "") for settings in frame.settings), strict=True))
    owners = {label: name if name and label.startswith(name) else label for label, name in stored.items()}
    short = {owner: _without_file(owner) if owner in stored.values() else owner for owner in owners.values()}
    uses = Counter(short.values())
    return {
        label: short[owner] + label.removeprefix(owner) if uses[short[owner]] == 1 else label
        for label, owner in owners.items()
    }


def _without_file(name: str) -> str:
    if ":" not in name:
        stem, suffix = os.path.splitext(name)
        return stem if suffix.lower() in (".json", ".pg") else name
    _, member, *arguments = name.split(":", 2)
    return f"{member} ({arguments[0]})" if arguments else member


def _inches(width: Any) -> float:
    parts = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*([a-z]*)\s*", str(width).lower())
    if not parts or parts[2] not in _INCHES:
        raise InputError(
            f"width must be a number of inches, or have a unit as in 8.5cm or 240pt, but is {width!r:.40}."
        )
    inches = float(parts[1]) * _INCHES[parts[2]]
    if not _WIDTHS[0] <= inches <= _WIDTHS[1]:
        raise InputError(f"width must be from {_WIDTHS[0]:g} to {_WIDTHS[1]:g} inches, but is {inches:.3g}.")
    return inches

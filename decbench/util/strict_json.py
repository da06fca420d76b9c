"""JSON that a person may have typed: parsed within the memory limit, with faults worded for them."""

import json
from itertools import islice
from typing import Any

from decbench.util import limits
from decbench.util.errors import InputError


def parse(text: str) -> Any:
    # As Python objects, a text of empty lists takes thirty times its own size.
    limits.MEMORY.check(32 * text.count(",") + 80 * text.count("[") + 240 * text.count("{"), "Reading it needs")
    if not text.strip():
        raise InputError("The file is empty.")
    try:
        return json.loads(text, object_pairs_hook=_without_repeats, parse_int=_integer)
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno}, column {error.colno}: not valid JSON: {_cause(error)}.") from None
    except RecursionError:
        raise InputError("The lists are nested too deeply for a policy.") from None


def _cause(error: json.JSONDecodeError) -> str:
    before = error.doc[: error.pos].rstrip()
    rest = error.doc[error.pos :].strip()
    if not rest:
        return "the file is cut short"
    if before.endswith(",") and rest[0] in "]}":
        return f"a comma comes before the closing {rest[0]}"
    return f"{error.msg.removesuffix(' at')} at {rest[:20].splitlines()[0]!r}"


def _integer(digits: str) -> int | float:
    return int(digits) if len(digits) < 19 else float(digits)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping = {}
    for key, value in pairs:
        if key in mapping:
            raise InputError(f"The key {shown(key)} is repeated.")
        mapping[key] = value
    return mapping


def as_list(value: Any, where: str, item: str) -> list[Any]:
    if not isinstance(value, list) or not value:
        raise InputError(f"{where} must be a list with one entry per {item}, not {shown(value)}.")
    return value


def is_whole(value: Any) -> bool:
    return type(value) is int or (type(value) is float and value.is_integer())


def shown(value: Any) -> str:
    """A value as JSON, cut short before it is spelled out in full."""
    text = "".join(islice(json.JSONEncoder(ensure_ascii=False).iterencode(value), 60))
    return text if len(text) < 60 else text[:56] + " ..."

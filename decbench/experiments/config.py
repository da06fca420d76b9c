"""A config: problems, algorithms and settings, checked line by line. Nothing is loaded or run here."""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from decbench.algorithms.settings import SETTINGS, Settings
from decbench.experiments.yaml_tree import Node, read_yaml
from decbench.policy.policy import Policy
from decbench.util.errors import InputError, suggest
from decbench.util.files import shipped
from decbench.util.limits import Limit
from decbench.util.parameters import as_json

# The values that each setting takes, one per run. None stands for the default.
Grid = dict[str, list[Any]]

RUNS = Limit("runs", "DECBENCH_MAX_RUNS", 100_000)

_SETTINGS = tuple(name for name in SETTINGS if name != "algo")
_FRACTIONS = ("gamma", "epsilon", "tol", "time_limit", "kumar_ratio")
_TAKE_RANGES = ("seed", "horizon")
_SYNONYMS = {"seeds": "seed", "algo": "algorithms", "algorithm": "algorithms", "problem": "problems"}
KEYS = (*_SYNONYMS, "problems", "algorithms", "out", "name", "path", "label")


class Given(NamedTuple):
    """A parameter's value or values, which only its algorithm can check.

    A config also supplies `where`, the line, and `as_written`, the value with its numbers and Booleans as text. That
    form is for a parameter whose type is text, so that `name: 010` stays "010".
    """

    value: Any
    where: str = ""
    as_written: Any = None


@dataclass(frozen=True)
class Entry:
    """A problem or an algorithm with its own settings.

    `subject` is a name, a path or a Python object, `base` the folder that paths are relative to, and `where` the
    entry's line in its config. An `optional` problem is left out if it cannot be loaded.
    """

    subject: Any
    base: Path | None = None
    where: str = ""
    label: str | None = None
    grid: Grid = field(default_factory=dict)
    algorithms: tuple["Entry", ...] = ()
    parameters: dict[str, Given] = field(default_factory=dict)
    undiscounted_at: str = ""  # the line of a gamma of 1, which not every problem allows
    optional: bool = False

    @property
    def parameter_key(self) -> str:
        """A text that is equal for entries with the same parameters."""
        return repr(sorted((plain_key(key), repr(as_json(given.value))) for key, given in self.parameters.items()))


@dataclass(frozen=True)
class Config:
    """The content of a config file. `shared` holds the settings at its top level."""

    path: Path | None = None
    problems: tuple[Entry, ...] = ()
    algorithms: tuple[Entry, ...] = ()
    shared: Entry = field(default_factory=lambda: Entry(None))
    out: Path | None = None


def find_config(name: str | os.PathLike[str]) -> Path:
    """Return the file of this name, or else the shipped config named as `paper` or `configs/paper.yaml`."""
    path = Path(os.path.expanduser(name))
    if os.path.exists(path) and not path.is_dir():
        return path
    configs = {file.stem: file for file in sorted(shipped("configs").glob("*.yaml"))}
    stem = path.name.lower().removesuffix(".yaml")
    if str(path.parent) in (".", "configs") and stem in configs:
        return configs[stem]
    nearby = [str(file) for file in path.parent.glob("*.y*ml")] if os.path.isdir(path.parent) else []
    hint = suggest(str(path), nearby) or suggest(path.stem, configs)
    raise InputError(f"There is no config file {path}.{hint} The shipped configs are {', '.join(configs)}.")


def read_config(path: Path) -> Config:
    """Read a config. An InputError names the line of any fault."""
    root = read_yaml(path)
    if not isinstance(root.value, dict):
        raise root.error("a config is a mapping, with lines such as `problems: [broadcast]`.")
    base = path.parent
    keys = _keys(root.value, ("problems", "algorithms", "out"))
    return Config(
        path,
        _entries(keys.get("problems"), "problem", base),
        _entries(keys.get("algorithms"), "algo", base),
        Entry(None, base, str(path), **_values(keys, base)),
        base / os.path.expanduser(_text(keys["out"], "out")) if "out" in keys else None,
    )


def plain_key(written: str) -> str:
    """Return a key in lower case, with underscores for hyphens."""
    return str(written).strip().lower().replace("-", "_")


def checked_values(key: str, value: Any) -> list[Any]:
    """Return a setting as `Settings` reads it, or each number of a range such as 0-9. `init` may be a policy."""
    if key == "init" and isinstance(value, Policy):
        return [value]
    if key in _TAKE_RANGES and isinstance(value, str):
        ends = re.fullmatch(r"\s*(\d+)\s*(?:[-–]|\.\.)\s*(\d+)\s*", value)
        if ends:
            return _range(key, *ends.groups())
    if value is None:
        return [None]
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    return [getattr(Settings.checked({key: value}), key)]


def _range(key: str, first_text: str, last_text: str) -> list[int]:
    (first,) = checked_values(key, first_text)
    (last,) = checked_values(key, last_text)
    if first > last:
        raise InputError(f"The range {first_text}-{last_text} of {key} runs backwards. Write {last}-{first}.")
    RUNS.check(last - first + 1, "The number of runs reaches")
    return list(range(first, last + 1))


def _keys(mapping: Mapping[str, Node], others: Iterable[str]) -> dict[str, Node]:
    """Known keys get their plain spelling. Any other stays as written, as it may be an algorithm's parameter."""
    allowed = [*_SETTINGS, *others]
    keys: dict[str, Node] = {}
    for written, node in mapping.items():
        key = plain_key(written)
        if key not in allowed:
            key = _SYNONYMS.get(key, key)
        if key not in allowed:
            if key in KEYS:
                raise node.error(f"unknown key '{written:.80}'. The keys here are {', '.join(allowed)}.")
            key = written.strip().replace("-", "_")
        if key in keys:
            raise node.error(f"the key '{written}' is repeated, under another spelling.")
        keys[key] = node
    return keys


def _values(keys: Mapping[str, Node], base: Path) -> dict[str, Any]:
    """The fields of an Entry that hold its settings and parameters."""
    grid: Grid = {}
    parameters = {}
    undiscounted_at = ""
    for key, node in keys.items():
        if key in _SETTINGS:
            grid[key] = []
            for item in _items(node, key):
                grid[key] += _setting(key, item, base)
                RUNS.check(len(grid[key]), "The number of runs reaches")
                if key == "gamma" and grid[key][-1] == 1:
                    undiscounted_at = item.where
        elif key not in KEYS:
            parameters[key] = Given(node.typed(), node.where, node.as_written())
    return {"grid": grid, "parameters": parameters, "undiscounted_at": undiscounted_at}


def _setting(key: str, node: Node, base: Path) -> list[Any]:
    if isinstance(node.value, list | dict):
        hint = ' Write the nodes of each agent as "2,3".' if key == "nodes" else ""
        raise node.error(f"{key} takes one value or a flat list of values.{hint}")
    if node.comma_follows and key in _FRACTIONS:
        raise node.error(f"{key} seems to have a decimal comma. Write a point, and a space after a list's commas.")
    try:
        values = checked_values(key, node.value)
    except InputError as error:
        hint = _list_hint(node) if key in _TAKE_RANGES else ""
        raise node.error(f"{error}{hint}") from None
    if key == "init" and values[0]:
        return [str(base / os.path.expanduser(values[0]))]
    return values


def _entries(node: Node | None, kind: str, base: Path) -> tuple[Entry, ...]:
    if node is None:
        return ()
    entries = []
    for item in _items(node, "problems" if kind == "problem" else "algorithms"):
        if not isinstance(item.value, dict):
            entries.append(Entry(_name(item, kind), base, item.where))
        elif item.value and all(isinstance(own.value, dict | None) for own in item.value.values()):
            # The form `broadcast: {iterations: 5}`.
            for name, own in item.value.items():
                settings = own.value if isinstance(own.value, dict) else {}
                entries.append(_entry({**settings, kind: Node(name, own.where)}, own, kind, base))
        else:
            entries.append(_entry(item.value, item, kind, base))
    return tuple(entries)


def _entry(mapping: Mapping[str, Node], node: Node, kind: str, base: Path) -> Entry:
    optional = False
    if kind == "problem":
        naming = ("name", "problem", "path")
        keys = _keys(mapping, (*naming, "label", "algorithms", "optional"))
        if "optional" in keys:
            optional = _boolean(keys.pop("optional"), "optional")
    else:
        naming = ("name", "algo", "algorithm")
        keys = _keys(mapping, (*naming, "label"))
    names = [keys[key] for key in naming if key in keys]
    if len(names) != 1:
        raise node.error("an entry needs one `name`, which holds a name or a path. Give it a title with `label`.")
    return Entry(
        _name(names[0], kind),
        base,
        node.where,
        _text(keys["label"], "label") if "label" in keys else None,
        algorithms=_entries(keys.get("algorithms"), "algo", base),
        optional=optional,
        **_values(keys, base),
    )


def _name(node: Node, kind: str) -> str:
    name = _text(node, "a problem" if kind == "problem" else "an algorithm")
    if kind == "algo" and "," in name and ":" not in name:
        raise node.error(f"'{name:.80}' is not one algorithm.{_list_hint(node)}")
    size, _, number = name.partition("=")
    if kind == "problem" and size.isalpha() and number.isdigit():
        raise node.error(f"a comma cut '{name:.80}' from its problem. Put a name with sizes in quotes.")
    return name


def _items(node: Node, key: str) -> list[Node]:
    if node.value == []:
        raise node.error(f"{key} is an empty list, so there would be nothing to run.")
    return node.as_list()


def _text(node: Node, what: str) -> str:
    if not isinstance(node.value, str) or not node.value:
        raise node.error(f"{what} must be given as one piece of text.")
    return node.value


def _boolean(node: Node, key: str) -> bool:
    text = str(node.value).lower()
    if text not in ("true", "false"):
        raise node.error(f"{key} must be true or false.")
    return text == "true"


def _list_hint(node: Node) -> str:
    return f" A list goes in brackets: [{node.value!s:.80}]." if "," in str(node.value) else ""

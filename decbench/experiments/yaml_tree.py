"""YAML as scalars, lists and mappings that remember their lines.

PyYAML only parses. The scalars are read here by the core schema of YAML 1.2, which is safe and avoids the guesses of
YAML 1.1: `1e-3` as text, `010` as eight, `1:30` as ninety, `no` as false.
"""

import re
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import yaml

from decbench.util.errors import InputError
from decbench.util.limits import Limit
from decbench.util.text import read_text

FILE_SIZE = Limit("config size", "DECBENCH_MAX_CONFIG_SIZE", 256 * 2**10, in_bytes=True)
VALUES = Limit("config values", "DECBENCH_MAX_CONFIG_VALUES", 100_000)

_MAX_DEPTH = 20
_NULLS = ("", "~", "null", "Null", "NULL")
_PLAIN_TAGS = {f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "seq", "map")}


@dataclass(frozen=True)
class Node:
    """A value with its line.

    A scalar's `value` is its text, and `scalar` is what YAML means by it: a number, a Boolean or text. A mapping's
    `keys` say the same of its keys. `comma_follows` marks the 0 of `[0,5]`, which may be meant as one number.
    """

    value: "str | list[Node] | dict[str, Node] | None"
    where: str
    scalar: Any = None
    keys: dict[str, Any] | None = None
    comma_follows: bool = False

    def error(self, message: object) -> InputError:
        """Return an error that begins with this node's line."""
        return InputError(f"{self.where}: {message}")

    def as_list(self) -> "list[Node]":
        """Return the items. One value counts as a list of one."""
        return self.value if isinstance(self.value, list) else [self]

    def typed(self) -> Any:
        """Return the value as Python's lists, dicts, numbers, Booleans, None and text."""
        if isinstance(self.value, dict):
            assert self.keys is not None
            return {self.keys[key]: item.typed() for key, item in self.value.items()}
        if isinstance(self.value, list):
            return [item.typed() for item in self.value]
        return self.scalar

    def as_written(self) -> Any:
        """Return the value like `typed`, but with numbers and Booleans as their text."""
        if isinstance(self.value, dict):
            return {key: item.as_written() for key, item in self.value.items()}
        if isinstance(self.value, list):
            return [item.as_written() for item in self.value]
        return self.value


def read_yaml(path: Path) -> Node:
    """Read a YAML file. An InputError names the line of any fault."""
    lines = read_text(path, FILE_SIZE).replace("\N{NO-BREAK SPACE}", " ").split("\n")
    text = "\n".join(_without_harmless_tabs(_with_printable_comment(line)) for line in lines)
    try:
        root = yaml.compose(text, _ShallowLoader)
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise InputError(f"{path}, line {line}: YAML allows no control characters. Save it as plain UTF-8.") from None
    except yaml.MarkedYAMLError as error:
        raise InputError(f"{path}, {_syntax_fault(error, text)}") from None
    except (ValueError, OverflowError) as error:  # an escape such as "\UFFFFFFFF"
        raise InputError(f"{path} is not valid YAML: {error}. Put backslashes in single quotes.") from None
    if root is None:
        return Node(None, str(path))
    return _Converter(path, text).convert(root)


def _with_printable_comment(line: str) -> str:
    """A comment in a code page such as Shift JIS decodes to control characters, which YAML refuses even there."""
    code, mark, comment = line.partition("#")
    return code + mark + re.sub("[\x7f-\x9f]", "\N{REPLACEMENT CHARACTER}", comment)


def _without_harmless_tabs(line: str) -> str:
    """YAML forbids a tab only as an indent, but PyYAML refuses nearly all."""
    content = line.lstrip(" \t")
    is_blank = content[:1] in ("", "#")
    indent = "" if is_blank else line.removesuffix(content)
    return indent + content.replace("\t", " ")


def _syntax_fault(error: yaml.MarkedYAMLError, text: str) -> str:
    line = error.problem_mark.line if error.problem_mark else 0
    if "\t" in text.split("\n")[line] and "\\t" in str(error.problem):
        return f"line {line + 1}: the line is indented with a tab. YAML needs spaces."
    opened = error.context_mark.line if error.context_mark else line
    context = f" ({error.context}, from line {opened + 1})" if opened != line else ""
    return f"line {line + 1}: not valid YAML: {error.problem}{context}."


def _plain_scalar(text: str) -> Any:
    """What an unquoted scalar means in the core schema."""
    if text in _NULLS:
        return None
    if text in ("true", "True", "TRUE", "false", "False", "FALSE"):
        return text.lower() == "true"
    if re.fullmatch(r"[-+]?[0-9]{1,4000}", text):  # Python refuses to convert more digits.
        return int(text)
    if re.fullmatch(r"0o[0-7]+|0x[0-9a-fA-F]+", text):
        return int(text, 0)
    if re.fullmatch(r"[-+]?(\.[0-9]+|[0-9]+(\.[0-9]*)?)([eE][-+]?[0-9]+)?", text):
        return float(text)
    if re.fullmatch(r"[-+]?\.(inf|Inf|INF)|\.(nan|NaN|NAN)", text):
        return float(text.replace(".", ""))
    return text


class _ShallowLoader(yaml.BaseLoader):
    depth = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        self.depth += 1
        if self.depth > _MAX_DEPTH:
            raise yaml.MarkedYAMLError(problem="nested too deeply", problem_mark=self.peek_event().start_mark)
        node = super().compose_node(parent, index)
        self.depth -= 1
        return node


class _Converter:
    """Expands aliases, within a limit: a few lines of them can stand for billions of values."""

    def __init__(self, path: Path, text: str) -> None:
        self._path = path
        self._text = text
        self._count = 0
        self._max_count = VALUES.value

    def convert(self, node: yaml.Node, depth: int = 0, where: str = "") -> Node:
        where = where or self._where(node)
        self._count += 1
        if self._count > self._max_count:
            VALUES.check(self._count, f"With its aliases expanded, the number of values in {self._path} reaches")
        if depth > _MAX_DEPTH:
            raise InputError(f"{where}: an alias refers to itself, or is nested too deeply.")
        if node.tag not in _PLAIN_TAGS:
            raise InputError(f"{where}: a config cannot use the tag {node.tag.replace('tag:yaml.org,2002:', '!!')}.")
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, depth + 1, where)
        if isinstance(node, yaml.SequenceNode):
            return Node([self.convert(item, depth + 1) for item in node.value], where)
        assert isinstance(node, yaml.ScalarNode)
        return self._scalar(node, where)

    def _scalar(self, node: yaml.ScalarNode, where: str) -> Node:
        if any(character == "\0" or "\ud800" <= character <= "\udfff" for character in node.value):
            raise InputError(f"{where}: an escape in this text is not a usable character.")
        meaning = self._meaning(node)
        if meaning is None:
            return Node(None, where)
        end = node.end_mark.index if node.end_mark else 0
        comma_follows = node.value == "0" and re.match(r",\d", self._text[end : end + 2]) is not None
        return Node(node.value.strip(), where, meaning, comma_follows=comma_follows)

    def _meaning(self, node: yaml.ScalarNode) -> Any:
        is_text = node.style or self._text.startswith("!!str", node.start_mark.index)
        return node.value if is_text else _plain_scalar(node.value)

    def _mapping(self, node: yaml.MappingNode, depth: int, where: str) -> Node:
        self._refuse_decimal_commas(node)
        items: dict[str, Node] = {}
        keys: dict[str, Any] = {}
        for key, value in node.value:
            line = self._where(key)
            if not isinstance(key, yaml.ScalarNode):
                raise InputError(f"{line}: a key must be a word.")
            if key.value in items:
                raise InputError(f"{line}: the key '{key.value:.80}' is repeated.")
            items[key.value] = self.convert(value, depth, line)
            keys[key.value] = self._meaning(key)
        if "<<" not in items:
            return Node(items, where, keys=keys)

        merged: dict[str, Node] = {}
        for source in items.pop("<<").as_list():
            if not isinstance(source.value, dict) or source.keys is None:
                raise source.error("<< must be followed by a mapping.")
            merged = source.value | merged
            keys = source.keys | keys
        return Node(merged | items, where, keys=keys)

    def _refuse_decimal_commas(self, node: yaml.MappingNode) -> None:
        """YAML reads `{tol: 0,5}` as tol = 0, and then a key 5 without a value."""
        if not node.flow_style:
            return
        for (_, before), (key, after) in pairwise(node.value):
            if str(before.value).isdigit() and str(key.value)[:1].isdigit() and after.value == "":
                raise InputError(
                    f"{self._where(key)}: a comma ends the value in {before.value},{key.value}. "
                    'Write numbers with a decimal point, and nodes in quotes, as in "2,3".'
                )

    def _where(self, node: yaml.Node) -> str:
        return f"{self._path}, line {node.start_mark.line + 1}"

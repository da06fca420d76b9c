"""Reading a user's file however it was saved: plain or gzipped, in any common encoding, with any line ending."""

import codecs
import gzip
import io
import logging
import os
import re
import zlib
from collections.abc import Callable
from pathlib import Path

import charset_normalizer

from decbench.util.errors import InputError, suggest
from decbench.util.limits import Limit

log = logging.getLogger("decbench")

_CODE_PAGES = {"cp1252": "Windows-1252", "latin_1": "Latin-1"}
_WIDE_ENCODINGS = ("utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be")
_RANKS = {"utf_8": 0, "cp1252": 1, "latin_1": 2} | dict.fromkeys(_WIDE_ENCODINGS, 3)

_BLOCK = 2**22
_GZIP_MAGIC = b"\x1f\x8b"
_UNPACKED_AT_ONCE = 2**26
# The first character that is not ASCII, in a line that is no comment.
_NOT_ASCII = re.compile(r"^(?![ \t]*+#)[\0-\t\v-\x7f]*+([^\0-\x7f])", re.MULTILINE)


def read_text(path: Path, limit: Limit) -> str:
    """The file's text, with "\\n" for every line ending."""
    return decode(read_bytes(path, limit), path)


def read_bytes(path: Path, limit: Limit) -> bytes:
    """The file's content, unpacked if it is gzipped."""
    if "\0" in str(path):
        raise InputError(f"{str(path)!r} is not a possible file name.")
    content = io.BytesIO()
    try:
        with open(path, "rb") as file:
            limit.check(os.fstat(file.fileno()).st_size, f"{path} has")
            while block := file.read(_BLOCK):  # A pipe has no known size.
                content.write(block)
                limit.check(content.tell(), f"{path} has at least")
    except FileNotFoundError:
        raise InputError(f"{path}: no such file.{_near_file(Path(path))}") from None
    except OSError as error:
        cause = "it is a folder" if os.path.isdir(path) else error.strerror
        raise InputError(f"{path} cannot be read: {cause}.") from None
    data = content.getvalue()
    return _unpack(data, path, limit) if data.startswith(_GZIP_MAGIC) else data


def decode(data: bytes, path: Path, note: Callable[[str], None] = log.warning) -> str:
    """The text, with "\\n" for every line ending. A code page can only be assumed, so `note` is told of one."""
    # An editor may have kept the mark of UTF-8 while it saved in a code page.
    text, encoding = _text_and_encoding(data.removeprefix(codecs.BOM_UTF8), path)
    text = text.lstrip("\ufeff").rstrip("\0\x1a")  # Old editors end a file with padding or Ctrl-Z.
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{path}, line {line}: expected text, but found binary data.")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    doubtful = _NOT_ASCII.search(text) if encoding in _CODE_PAGES else None
    if doubtful:
        line = text.count("\n", 0, doubtful.start()) + 1
        place = doubtful.start(1)
        sample = text[max(doubtful.start(), place - 20) : place + 20].partition("\n")[0].strip()
        note(
            f"{path} is not UTF-8, so it was read as {_CODE_PAGES[encoding]}. Line {line} then has '{sample}'. "
            "If that is garbled, save the file as UTF-8."
        )
    return text


def _text_and_encoding(data: bytes, path: Path) -> tuple[str, str]:
    # The library's scores are made for prose, and tables of numbers score badly. So only the start of the file is
    # scored, the threshold rules out little but the zero bytes of a wrong width, and our order ranks what remains.
    matches = charset_normalizer.from_bytes(
        data, steps=1, chunk_size=256, threshold=3.5, cp_isolation=list(_RANKS), preemptive_behaviour=False
    )
    if not matches:
        raise InputError(f"{path}: expected text, but found binary data. It may be damaged or cut short.")
    match = min(matches, key=lambda match: _RANKS[match.encoding])
    return str(match), match.encoding


def _near_file(path: Path) -> str:
    try:
        return suggest(path.name, os.listdir(path.parent))
    except OSError:
        return ""


def _unpack(packed: bytes, path: Path, limit: Limit) -> bytes:
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(packed)) as file:
            blocks = []
            # A long file is measured before it is kept, so that one without end takes no memory.
            while block := file.read(_BLOCK):
                limit.check(file.tell(), f"{path} unpacks to at least")
                if file.tell() <= _UNPACKED_AT_ONCE:
                    blocks.append(block)
            size = file.tell()
            if size <= _UNPACKED_AT_ONCE:
                return b"".join(blocks)
            file.seek(0)
            return file.read(size)
    except EOFError:
        raise InputError(f"{path} is cut short: its gzip data end too early. Copy or download it again.") from None
    except (OSError, zlib.error) as error:
        raise InputError(f"{path} is a damaged gzip file: {error}.") from None

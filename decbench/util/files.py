"""Where the shipped files are, and how every file is written."""

import os
import secrets
from contextlib import suppress
from itertools import chain, count
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
# Matches the temporary files of `write_atomically`, which a killed process leaves behind.
PARTIAL_FILES = f".{'[0-9a-f]' * 12}.partial"


def shipped(folder: str) -> Path:
    """The `problems` or `configs` folder: inside the package in a wheel, beside it in a checkout."""
    return _PACKAGE / folder if (_PACKAGE / folder).is_dir() else _PACKAGE.parent / folder


def write_atomically(path: Path, content: str | bytes) -> None:
    """Replace `path` so that a crash or a full disk leaves either the old file or the whole new one."""
    temporary = path.with_name(f".{secrets.token_hex(6)}.partial")
    try:
        with temporary.open("xb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise write_error(error, path) from None
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_error(error: OSError, path: Path) -> OSError:
    """Return an error of the same kind whose message names `path`. A full disk's own error names no file."""
    reason = error.strerror or str(error)
    named = type(error)(f"Cannot write to {path}: {reason}.")
    named.strerror = reason
    return named


def free_path(path: Path) -> Path:
    """Return the path itself if nothing has that name, and otherwise the first free one with a number."""
    numbered = (path.with_stem(f"{path.stem}-{number}") for number in count(2))
    return next(each for each in chain([path], numbered) if not os.path.lexists(each))

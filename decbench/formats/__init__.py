"""Model files. A file is read by its content, and written by the extension of its name."""

import gzip
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

from decbench.formats import npz
from decbench.formats.dpomdp import reader, writer
from decbench.formats.dpomdp.source import Source
from decbench.model.decpomdp import DecPOMDP
from decbench.util import limits, text
from decbench.util.budget import Budget
from decbench.util.errors import InputError, suggest
from decbench.util.files import write_atomically

Writer = Callable[[DecPOMDP], bytes]

_EXTENSIONS = re.compile(r"(?<=.)(\.(dpomdp|pomdp|mdp|npz|txt|gz))+$", re.IGNORECASE)


def _gzipped(serialise: Writer, model: DecPOMDP) -> bytes:
    packed = gzip.compress(serialise(model), compresslevel=6, mtime=0)
    return packed[:9] + b"\xff" + packed[10:]  # Byte 9 names the operating system, in some versions of Python.


_WRITERS: dict[str, Writer] = {
    ".dpomdp": writer.dpomdp,
    ".dpomdp.gz": partial(_gzipped, writer.dpomdp),
    ".pomdp": writer.pomdp,
    ".pomdp.gz": partial(_gzipped, writer.pomdp),
    ".npz": npz.serialise,
}


def read_model(path: Path, budget: Budget | None = None) -> DecPOMDP:
    """Read a .dpomdp, .pomdp, .mdp or .npz file, plain or gzipped. The model is named after the file."""
    path = Path(path)
    name = _EXTENSIONS.sub("", path.name) if _EXTENSIONS.search(path.name) else path.stem
    data = text.read_bytes(path, limits.MODEL_FILE)
    if data.startswith(npz.MAGIC):
        return npz.parse(data, path, name)
    notes: list[str] = []
    content = text.decode(data, path, notes.append)
    del data  # Each copy of a large file goes as soon as the next is made.
    source = Source(content, path, notes)
    del content
    return reader.parse(source, name, budget or Budget())


def write_model(model: DecPOMDP, path: Path) -> None:
    """Write .dpomdp or .pomdp, plain or gzipped, or .npz, atomically. The same model always gives the same bytes."""
    write_content(Path(path), writer_for(Path(path))(model))


def write_content(path: Path, content: bytes) -> None:
    """Write a serialised model. A failure is bad input, such as a folder that does not exist."""
    try:
        write_atomically(path, content)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}.") from None


def writer_for(path: Path) -> Writer:
    """Return the function that serialises a model in the format of this extension."""
    for extension, serialise in _WRITERS.items():
        if path.name.lower().endswith(extension):
            return serialise
    near = suggest(path.suffix, _WRITERS)
    raise InputError(f"{path}: the name must end in one of {', '.join(_WRITERS)}, which sets the format.{near}")

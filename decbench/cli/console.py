"""Terminal output: results on stdout; notes, errors and progress on stderr. Users' text is never read as markup."""

import json
import logging
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import click
from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_NUMBER = re.compile(r"[-+−]?[\d.,]+(e[-+]?\d+)?[x×%]?|-?")
_stderr = Console(stderr=True, markup=False, emoji=False, highlight=False, soft_wrap=True)


def _plain(text: object) -> str:
    return _CONTROL_CHARACTERS.sub("?", str(text))


def say(text: str) -> None:
    click.echo(_plain(text))


def complain(message: str) -> None:
    _stderr.print(_plain(f"Error: {message}"))


def print_json(value: Any) -> None:
    click.echo(json.dumps(value, allow_nan=False))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table with its numeric columns aligned right. No cell is cut or wrapped."""
    cells = [[_plain(cell) for cell in row] for row in rows]
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for column, title in enumerate(header):
        numeric = all(_NUMBER.fullmatch(row[column]) for row in cells)
        table.add_column(_plain(title), justify="right" if numeric else "left")
    for row in cells:
        table.add_row(*row)
    console = Console(markup=False, emoji=False, highlight=False, width=100_000)
    with console.capture() as capture:
        console.print(table)
    click.echo("\n".join(line.rstrip() for line in capture.get().splitlines()))


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[float, str], None]]:
    """Yield `update(share done, text)`. Without a terminal, long work prints a line every ten seconds."""
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.fields[text]}", markup=False),
    )
    with Progress(
        *columns, console=_stderr, transient=True, auto_refresh=False, disable=not _stderr.is_terminal
    ) as bar:
        task = bar.add_task(_plain(title), total=1, text="")
        shown = bar.get_time()

        def update(done: float, text: str) -> None:
            nonlocal shown
            bar.update(task, completed=done, text=_plain(text))
            if bar.get_time() - shown >= (0.1 if _stderr.is_terminal else 10):
                shown = bar.get_time()
                if _stderr.is_terminal:
                    bar.refresh()
                else:
                    _stderr.print(_plain(f"{title}: {done:.0%} {text}"))

        yield update


class NoteHandler(logging.Handler):
    """Prints each of the library's notes once."""

    def __init__(self) -> None:
        super().__init__()
        self._seen: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if message not in self._seen:
            self._seen.add(message)
            _stderr.print(_plain(f"Note: {message}"))

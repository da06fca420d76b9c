"""Terminal output: results on stdout; notes, errors and progress on stderr. Users' text is never read as markup."""

import json
import logging
import os
import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import click

from decbench.util.background import PROGRESS_SECONDS, is_compiling, supervised
from decbench.util.table import Table
from decbench.util.terminal import DEFAULT_WIDTH, as_text, without_control_characters

if TYPE_CHECKING:
    from decbench.util.budget import Budget, Progress

Value = TypeVar("Value")

_LINE_SECONDS = 10


def say(text: str) -> None:
    click.echo(without_control_characters(text))


def _to_stderr(line: str) -> None:
    # While a bar is shown, Rich replaces sys.stderr with a stream that prints above it.
    print(without_control_characters(line), file=sys.stderr, flush=True)


def complain(message: str) -> None:
    _to_stderr(f"Error: {message}")


def print_json(value: Any) -> None:
    click.echo(json.dumps(value, allow_nan=False))


def print_table(table: Table) -> None:
    """Print a table within 80 columns, or a wider terminal's. Nothing is cut."""
    width = max(DEFAULT_WIDTH, shutil.get_terminal_size().columns) if sys.stdout.isatty() else DEFAULT_WIDTH
    click.echo(as_text(table, width, partial(click.style, bold=True)))


def print_row(cells: Mapping[str, object]) -> None:
    """Print a table of one row, from its cells by their headers."""
    print_table(Table.from_rows(list(cells), [list(cells.values())]))


@contextmanager
def progress_bar(title: str, progress: "Progress | None" = None) -> Iterator[None]:
    """Show `progress` while the block runs. In a pipe, a line comes every ten seconds."""
    from decbench.util.budget import Progress

    state = progress or Progress()
    ended = threading.Event()
    bar = _terminal_bar()

    def shown() -> tuple[float | None, str]:
        text = without_control_characters(state.text)
        if is_compiling():
            text = f"{text}  (compiling; first use only)".strip()
        return state.done, text

    def draw() -> None:
        task = bar.add_task(without_control_characters(title), total=1, text="")
        while not ended.wait(PROGRESS_SECONDS):
            done, text = shown()
            # A task that is complete stops its clock.
            bar.update(task, completed=min(done or 0, 0.9999), text=text, refresh=True)

    def write() -> None:
        lines = ProgressLines(without_control_characters(title))
        while not ended.wait(_LINE_SECONDS):
            if line := lines.next(*shown()):
                _to_stderr(line)

    with bar or nullcontext():
        showing = threading.Thread(target=draw if bar else write, daemon=True)
        showing.start()
        try:
            yield
        finally:
            ended.set()
            showing.join()


def _terminal_bar() -> Any:
    """A Rich progress bar, or None if stderr is no terminal. Rich is slow to import, so a pipe does without it."""
    if not (sys.stderr.isatty() or os.environ.keys() & {"FORCE_COLOR", "TTY_COMPATIBLE"}):
        return None
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    console = Console(stderr=True, markup=False, emoji=False, highlight=False, soft_wrap=True)
    title, text = (TextColumn(field, markup=False) for field in ("{task.description}", "{task.fields[text]}"))
    columns = title, BarColumn(), TaskProgressColumn(), TimeElapsedColumn(), text
    return Progress(*columns, console=console, transient=True, auto_refresh=False) if console.is_terminal else None


class ProgressLines:
    """Progress for a log file, in which no line comes twice."""

    def __init__(self, title: str) -> None:
        self._title = title
        self._began = time.monotonic()
        self._seen: set[str] = set()

    def next(self, done: float | None, text: str) -> str | None:
        share = f"{time.monotonic() - self._began:.0f} s" if done is None else f"{done:.0%}"
        line = f"{self._title}: {share} {text}".strip()
        if line in self._seen:
            return None
        self._seen.add(line)
        return line


def under_progress_bar(title: str, work: Callable[["Budget"], Value]) -> Value:
    """Return `work(budget)`, and show the budget's progress. Ctrl-C ends the command at once, even in native code."""
    from decbench.util.budget import Budget

    budget = Budget()
    with progress_bar(title, budget.progress):
        return supervised(work, budget)


class NoteHandler(logging.Handler):
    """Prints the library's notes."""

    def emit(self, record: logging.LogRecord) -> None:
        _to_stderr(f"Note: {record.getMessage()}")

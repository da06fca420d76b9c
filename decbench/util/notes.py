"""Notes to the user are log records. Within one piece of work, each appears once."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def each_note_once() -> Iterator[None]:
    """Drop a note that repeats an earlier one of the block. This also serves as a decorator."""
    seen: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        message = record.getMessage()
        was_seen = message in seen
        seen.add(message)
        return not was_seen

    log = logging.getLogger("decbench")
    log.addFilter(is_new)
    try:
        yield
    finally:
        log.removeFilter(is_new)

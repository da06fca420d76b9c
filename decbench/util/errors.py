"""The errors that mean bad input. The command line prints them and exits with 2."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from itertools import islice

_MAX_CANDIDATES = 20_000


class InputError(ValueError):
    """A flag, name, config, model or policy that cannot be used. The message names the cause.

    It is a `ValueError`. The command line prints the message and exits with status 2. A plug-in may raise it too.

    Examples
    --------
    >>> import decbench
    >>> try:
    ...     decbench.run("tiger", gamma=1.5)
    ... except decbench.InputError as error:
    ...     print(error)
    gamma must be less than or equal to 1, but is 1.5.
    """


class LimitError(InputError):
    """Input that is too large, or that an algorithm cannot take. It is an `InputError`.

    If an environment variable raises the limit, the message names it. A comparison records such a run as "refused".

    Examples
    --------
    >>> import decbench
    >>> try:
    ...     decbench.solve("tiger", horizon=10**12)
    ... except decbench.LimitError as error:
    ...     print("DECBENCH_MAX_HORIZON" in str(error))
    True
    """


class ModelError(InputError):
    """An invalid model, with one line per fault. `total` also counts the faults that are not listed."""

    def __init__(self, faults: Sequence[str], total: int = 0) -> None:
        super().__init__(faults, total)
        self.faults = tuple(faults)
        self.total = max(total, len(faults))

    def __str__(self) -> str:
        lines = list(self.faults)
        unlisted = self.total - len(lines)
        if unlisted:
            lines.append(f"... and {unlisted:,} more ({self.total:,} in all)")
        return "\n".join(lines)


def suggest(word: str, candidates: Iterable[str]) -> str:
    """Return " Did you mean 'x'?" for the nearest candidate, or "" if none is near."""
    by_lower_case = {candidate.lower(): candidate for candidate in islice(candidates, _MAX_CANDIDATES)}
    matches = get_close_matches(word[:100].lower(), by_lower_case, n=1)
    return f" Did you mean '{by_lower_case[matches[0]]}'?" if matches else ""

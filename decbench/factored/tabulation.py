"""Calls a user's function on all the values of its parents. A mistake is named with the factor and those values."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from decbench.factored.graph import Table
from decbench.model.episode import name_of
from decbench.model.outcomes import ResultError, as_number, as_outcomes, as_truth, check_hashable, short_repr
from decbench.util import limits
from decbench.util.errors import InputError, suggest
from decbench.util.fingerprint import fingerprint
from decbench.util.user_code import describe_error

ROWS = limits.Limit("factor table", "DECBENCH_MAX_TABLE_ROWS", 5_000_000)

# From this many rows on, finding out that a function is one that was tabulated before costs less than calling it.
_MIN_ROWS_TO_REUSE = 64
_MAX_LISTED = 12

Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Domain:
    """The values of a parent or of a result, and their indices. Equal domains of one model are one object."""

    values: Sequence[Any]
    index: Mapping[Any, int]


@dataclass(frozen=True)
class Factor:
    """A user's function with its parents. `subject` names it in a message, as in "The transition of 'queue 3'"."""

    subject: str
    function: Callable[..., Any]
    parent_names: Sequence[str]
    domains: Sequence[Domain]

    def read(self, case: Sequence[Any], form: Callable[[Any], Result]) -> Result:
        """Call the function on the parents' values, and return its result in the form that `form` makes of it."""
        try:
            result = self.function(*case)
            if hasattr(result, "__next__"):
                result = list(result)
        except (Exception, SystemExit) as error:
            raise InputError(f"{self.describe(case)} raised {describe_error(error)}") from error
        try:
            return form(result)
        except ResultError as fault:
            raise InputError(f"{self.describe(case)} returned {short_repr(result)}, {fault}") from None

    def describe(self, case: Sequence[Any]) -> str:
        """Return the subject with the parents' values."""
        pairs = [f"{name} = {short_repr(value)}" for name, value in zip(self.parent_names, case, strict=True)]
        return f"{self.subject}, for {', '.join(pairs)}," if pairs else self.subject


class Tabulator:
    """Makes the domains and tables of one model. Equal ones are stored once."""

    def __init__(self) -> None:
        self._domains: dict[Hashable, Domain] = {}
        self._tables: dict[bytes, Table] = {}
        self._arrays: dict[bytes, np.ndarray] = {}
        self._results: dict[Hashable, Any] = {}
        self._samples: list[tuple[Factor, Sequence[Any], Callable[[Any], Any], Any]] = []

    def domain(self, values: Sequence[Any]) -> Domain:
        """Return the domain of these distinct values."""
        # 1 and True are equal, but have different names.
        key = values if isinstance(values, range) else (tuple(values), repr(values))
        if key not in self._domains:
            self._domains[key] = Domain(values, {value: index for index, value in enumerate(values)})
        return self._domains[key]

    def shared(self, array: np.ndarray) -> np.ndarray:
        """Return the one array of floats with this content, which cannot be changed."""
        array.flags.writeable = False
        return self._arrays.setdefault(array.tobytes(), array)

    def distributions(self, factor: Factor, outcomes: Domain) -> Table:
        """Return the table of a function whose results are distributions over the outcomes."""

        def row(result: Any) -> list[tuple[int, float]]:
            return indexed_outcomes(result, outcomes)

        def table(rows: list[list[tuple[int, float]]]) -> Table:
            first = np.cumsum([0, *map(len, rows)])
            columns = np.array([column for own in rows for column, _ in own], np.int32)
            probabilities = np.array([probability for own in rows for _, probability in own])
            probabilities /= np.repeat(np.add.reduceat(probabilities, first[:-1]), np.diff(first))
            key = b"".join([first.tobytes(), columns.tobytes(), probabilities.tobytes(), b"%d" % len(outcomes.values)])
            if key not in self._tables:
                matrix = sparse.csr_array((probabilities, columns, first), shape=(len(rows), len(outcomes.values)))
                self._tables[key] = Table(matrix)
            return self._tables[key]

        return self._tabulated(factor, row, table, outcomes)

    def numbers(self, factor: Factor, subject: str) -> np.ndarray:
        """Return the values of a reward or of a metric, which `subject` names."""
        return self._tabulated(
            factor, lambda result: as_number(result, subject), lambda rows: self.shared(np.array(rows)), "numbers"
        )

    def truths(self, factor: Factor) -> np.ndarray:
        """Return 1 for each row in which a test is passed, and otherwise 0."""
        return self._tabulated(factor, as_truth, lambda rows: np.array(rows, np.int32), "truths")

    def function(self, factor: Factor, form: Callable[[Any], Any] | None = None) -> tuple[Table, Domain]:
        """Return the table of a deterministic function, and the values that it takes."""

        def table(rows: list[Any]) -> tuple[Table, Domain]:
            domain = self.domain(list(dict.fromkeys(rows)))
            indices = np.array([domain.index[value] for value in rows], np.int32)
            key = indices.tobytes()
            if key not in self._tables:
                self._tables[key] = Table.of_function(indices, len(domain.values))
            return self._tables[key], domain

        return self._tabulated(factor, form or _certain_value, table, form)

    def changed_function(self) -> str | None:
        """Describe a call whose result is no longer what it was when its function was declared, if one is found."""
        for factor, case, form, result in self._samples:
            try:
                if factor.read(case, form) == result:
                    continue
            except InputError:
                pass
            return factor.describe(case)
        return None

    def _tabulated(
        self, factor: Factor, form: Callable[[Any], Any], finish: Callable[[list[Any]], Result], variety: Hashable
    ) -> Result:
        if not callable(factor.function):
            raise InputError(f"{factor.subject} must be a function, but is {factor.function!r:.80}.")
        sizes = [len(domain.values) for domain in factor.domains]
        rows = math.prod(sizes)
        if rows > _MIN_ROWS_TO_REUSE:
            shown = " x ".join(map(str, sizes[:_MAX_LISTED])) + (" x ..." if len(sizes) > _MAX_LISTED else "")
            advice = "Give it fewer parents: `count` and `derived` sum up several in one."
            ROWS.check(rows, f"{factor.subject} has too large a table. Its parents' values, {shown}, make", advice)

        last_case = [domain.values[-1] for domain in factor.domains]
        key = None
        if rows >= _MIN_ROWS_TO_REUSE:
            key = (fingerprint(factor.function).digest, variety, *factor.domains)
            if key in self._results:
                return self._results[key]
        results = [factor.read(case, form) for case in product(*(domain.values for domain in factor.domains))]
        if factor.read(last_case, form) != results[-1]:
            raise InputError(
                f"{factor.describe(last_case)} gave two different results. Equal values must give equal results: "
                "return the probabilities or the expected reward, and do not draw."
            )
        self._samples.append((factor, last_case, form, results[-1]))
        finished = finish(results)
        if key:
            self._results[key] = finished
        return finished


def indexed_outcomes(result: Any, outcomes: Domain) -> list[tuple[int, float]]:
    """Read a distribution as pairs of an index and a probability, in the order of the indices."""
    probabilities: dict[int, float] = {}
    for outcome, probability in as_outcomes(result):
        index = outcomes.index.get(outcome)
        if index is None:
            raise ResultError(unknown_value(outcome, outcomes))
        probabilities[index] = probabilities.get(index, 0.0) + probability
    return sorted(probabilities.items())


def unknown_value(value: Any, domain: Domain) -> str:
    """Return the end of the message for a value that is not in the domain."""
    listed = ", ".join(map(short_repr, domain.values[:_MAX_LISTED]))
    if len(domain.values) > _MAX_LISTED:
        listed += ", ..."
    hint = suggest(value, map(name_of, domain.values)) if isinstance(value, str) else ""
    return f"but {short_repr(value)} is not one of its values, which are {listed}.{hint}"


def _certain_value(result: Any) -> Any:
    if isinstance(result, dict | list):
        raise ResultError("but a derived value is one certain, hashable value. Make a random one a variable.")
    check_hashable((result,))
    ((value, _),) = as_outcomes(result)
    return value

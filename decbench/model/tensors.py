"""Converts T, O and R from users' layouts: dense or sparse, with joint axes or with one axis per agent."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from decbench.model import arrays
from decbench.model.distributions import means
from decbench.util import limits
from decbench.util.errors import ModelError

Shape = tuple[int, ...]


@dataclass(frozen=True)
class Layout:
    """A model's sizes, with a count of actions and of observations per agent."""

    states: int
    actions: Shape
    observations: Shape

    @classmethod
    def of(cls, T: "Tensor", O: "Tensor", actions: Any, observations: Any) -> "Layout":
        """Counts that are not given are those of T[a1, a2, ..., x, x'] and O[a1, a2, ..., x', y1, y2, ...]."""
        if len(T.shape) < 2 or not all(T.shape):
            raise ModelError([f"T has shape {T.shape}, but T[a, x, x'] must have shape (actions, states, states)."])
        if actions is None and len(T.shape) == 2:
            raise ModelError(["T has two axes, so actions must be given, with one count per agent."])
        actions = arrays.sizes("actions", T.shape[:-2] if actions is None else actions)
        agents = len(actions)
        if observations is None and len(O.shape) not in (agents + 2, 2 * agents + 1):
            raise ModelError(["O has no axis per agent's observation, so observations must give a count per agent."])
        observations = arrays.sizes("observations", O.shape[-agents:] if observations is None else observations)
        if agents != len(observations):
            raise ModelError([f"actions {actions} and observations {observations} must both have one count per agent."])
        limits.check_sizes(T.shape[-1], actions, observations)
        return cls(T.shape[-1], actions, observations)

    def shapes(self, axes: str) -> list[Shape]:
        """The shapes of a tensor with axes such as "axy". The one with joint axes comes first."""
        shapes: list[Shape] = [()]
        for axis in axes:
            sizes = {"x": (self.states,), "a": self.actions, "y": self.observations}[axis]
            shapes = [(*shape, *part) for shape in shapes for part in [(math.prod(sizes),), sizes]]
        return list(dict.fromkeys(shapes))


class Tensor:
    """A user's array of real numbers, or a list or object array of one matrix per action. It is copied only once."""

    def __init__(self, label: str, given: Any) -> None:
        self.label = label
        if isinstance(given, np.ndarray) and given.dtype == object and given.size and _is_matrix(given.flat[0]):
            given = given.tolist()
        leading, parts = _sparse_parts(given)
        self._borrowed = not parts
        if self._borrowed:
            self._array = arrays.numbers(label, given)
            self.shape: Shape = self._array.shape
        else:
            parts = [arrays.numbers(label, part) for part in parts]
            first = next(part for part in parts if sparse.issparse(part))
            for action, part in enumerate(parts):
                arrays.check_shape(f"{label}[{action}]", part.shape, (first.shape[0], first.shape[-1]), "each matrix")
            self._array = sparse.vstack([sparse.csr_array(part) for part in parts], format="csr")
            self.shape = (*leading, *first.shape)

    def stacked(self, shapes: list[Shape], meaning: str) -> sparse.csr_array:
        """The tensor [a, x, column] as a new canonical CSR matrix, with the rows a * X + x and no stored zeros."""
        actions, states, columns = shapes[0]
        if self.shape not in [*shapes, (actions * states, columns)]:
            raise self._misfit(f"{meaning} must have shape {_either(shapes)}")
        array = self._array.reshape((actions * states, columns))
        entries = int(array.nnz if sparse.issparse(array) else np.count_nonzero(array))
        limits.ENTRIES.check(entries, f"The number of non-zero entries of {self.label} is")
        copy = self._borrowed and sparse.issparse(array) and array.format == "csr"
        array = sparse.csr_array(array)
        # One index type for all ordinary models, so that the kernels compile once.
        index = np.int32 if max(entries, *array.shape) < 2**31 else np.int64
        data = array.data.astype(float, copy=copy)
        indices = array.indices.astype(index, copy=copy)
        pointers = array.indptr.astype(index, copy=copy)
        matrix = sparse.csr_array((data, indices, pointers), shape=array.shape)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix

    def reward_axes(self, layout: Layout) -> str:
        """Which of R[x, a], R[a, x, x'] and R[a, x, x', y] this is. Where two fit, they mean the same."""
        forms = {"xa": "R[x, a]", "axx": "R[a, x, x']", "axxy": "R[a, x, x', y]"}
        for axes in forms:
            if self.shape in layout.shapes(axes):
                return axes
        expected = "; ".join(f"{_either(layout.shapes(axes))} for {form}" for axes, form in forms.items())
        raise self._misfit(f"it must have shape {expected}")

    def rewards(self, axes: str, T: sparse.csr_array, O: sparse.csr_array) -> np.ndarray:
        """R[x, a], as the expectation over next states and observations where the rewards depend on them."""
        X = T.shape[1]
        Y = O.shape[1]
        if axes == "xa":
            return arrays.dense(self.label, self._array).reshape(X, -1)
        table = self._array.reshape((T.shape[0], -1))
        table = sparse.csr_array(table) if sparse.issparse(table) else table
        if not np.isfinite(table.data if sparse.issparse(table) else table).all():
            raise ModelError([f"{self.label} holds NaN or infinity, but rewards must be finite."])
        R = np.empty((X, T.shape[0] // X))
        for action in range(R.shape[1]):
            moves = T[action * X : (action + 1) * X]
            rows = action * X + np.repeat(np.arange(X), np.diff(moves.indptr))
            if axes == "axx":
                values = table[rows, moves.indices]
            else:
                seen = O[action * X + moves.indices]
                lengths = np.diff(seen.indptr)
                columns = np.repeat(moves.indices.astype(np.int64) * Y, lengths) + seen.indices
                values = means(table[np.repeat(rows, lengths), columns], seen.data, seen.indptr[:-1])
            R[:, action] = means(values, moves.data, moves.indptr[:-1])
        return R

    def _misfit(self, expected: str) -> ModelError:
        return ModelError([f"{self.label} has shape {self.shape}, but {expected}."])


def _is_matrix(given: Any) -> bool:
    return getattr(given, "ndim", 0) >= 2 or (isinstance(given, list) and bool(given) and np.iterable(given[0]))


def _sparse_parts(given: Any) -> tuple[Shape, list[Any]]:
    """The shape and the items of a list of matrices, perhaps nested by agent. There are no items if none is sparse."""
    shape: Shape = ()
    parts = [given]
    while all(isinstance(part, list | tuple) and len(part) == len(parts[0]) > 0 for part in parts):
        if np.isscalar(parts[0][0]):
            break
        shape = (*shape, len(parts[0]))
        parts = [item for part in parts for item in part]
        if any(map(sparse.issparse, parts)):
            return shape, parts
    return (), []


def _either(shapes: list[Shape]) -> str:
    return " or ".join(map(str, dict.fromkeys([shapes[0], shapes[-1]])))

"""A model's pattern of non-zeros, from which the chain's representations are laid out. It is computed once."""

import weakref
from collections.abc import Callable, Hashable
from functools import cached_property, wraps
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from decbench.model.decpomdp import DecPOMDP
from decbench.util.grouping import distinct_keys, distinct_pairs, distinct_rows

Derived = TypeVar("Derived")


class Cost(NamedTuple):
    """What a representation of the chain would take."""

    cycles: float  # of the processor, per sweep, roughly
    bytes: float


class Structure:
    """The non-zero entries of T, and the rows of O that go with them.

    Transition e goes from state[e] to successor[e] under action[e] with probability[e]. Its observation is then drawn
    from O_rows[O_row[e]]. `O_rows` holds the distinct rows of O, and its columns are the joint observations `seen`.
    """

    def __init__(self, model: DecPOMDP) -> None:
        self.states = model.states
        T_row = np.repeat(np.arange(model.T.shape[0]), np.diff(model.T.indptr))
        self.action, self.state = np.divmod(T_row, model.states)
        self.successor = model.T.indices.astype(np.int64)
        self.probability = model.T.data

        used, used_index = distinct_keys(self.action * model.states + self.successor)
        distinct, distinct_index = distinct_rows(model.O[used])
        self.O_row = distinct_index[used_index]
        O_rows = model.O[used[distinct]]
        self.seen, columns = distinct_keys(O_rows.indices.astype(np.int64))
        self.O_rows = sparse.csr_array((O_rows.data, columns, O_rows.indptr), (O_rows.shape[0], len(self.seen)))

    @cached_property
    def successor_rows(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The distinct (x', row of O), as two arrays, and the index among them of each transition."""
        return distinct_pairs(self.successor, self.O_row)

    @cached_property
    def action_rows(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The distinct (a, row of O), as two arrays, and the index among them of each transition."""
        return distinct_pairs(self.action, self.O_row)

    @cached_property
    def outcomes(self) -> sparse.csr_array:
        """True at [y, x'] where y, an index into `seen`, can be observed on arriving in x'."""
        successor, O_row, _ = self.successor_rows
        edges = np.ones(len(O_row), dtype=bool)
        row_at_state = sparse.csr_array((edges, (O_row, successor)), shape=(self.O_rows.shape[0], self.states))
        return sparse.csr_array(self.O_rows.T.astype(bool) @ row_at_state).sorted_indices()


def once_per_model(derive: Callable[[DecPOMDP], Derived]) -> Callable[[DecPOMDP], Derived]:
    """Keep the result while the model's tensors live, so that a solver and the evaluation of its policies share it.

    A solver's copy of a model has views of the same read-only arrays, so a model is recognised by their addresses.
    Comparing two models would read them whole.
    """
    known: dict[Hashable, Derived] = {}

    @wraps(derive)
    def derived(model: DecPOMDP) -> Derived:
        arrays = (model.T.data, model.O.data, model.R)
        key = tuple((array.ctypes.data, array.shape) for array in arrays)
        if key not in known:
            known[key] = derive(model)
            for array in arrays:
                weakref.finalize(_owner(array), known.pop, key, None)
        return known[key]

    return derived


def _owner(array: np.ndarray) -> np.ndarray:
    """The array whose memory this one views."""
    owner = array
    base: Any = array.base
    while base is not None:
        if isinstance(base, np.ndarray):
            owner = base
        base = getattr(base, "base", None)
    return owner


@once_per_model
def structure_of(model: DecPOMDP) -> Structure:
    """Return the model's `Structure`."""
    return Structure(model)


@once_per_model
def state_graph(model: DecPOMDP) -> sparse.csr_array:
    """Return the matrix that is true at [x, x'] where some action leads from x to x'."""
    T = model.T.tocoo()
    return sparse.csr_array((np.ones(T.nnz, bool), (T.row % model.states, T.col)), shape=(model.states, model.states))


def offsets(values: np.ndarray) -> np.ndarray:
    """Return indices as a flat unsigned array, which spares Numba its check for negative ones.

    They have 32 bits, unless they point past 32 GiB.
    """
    if values.dtype == np.int32:
        return values.ravel().view(np.uint32)
    dtype = np.uint32 if values.max(initial=0) < 2**32 else np.int64
    return np.ascontiguousarray(values, dtype=dtype).ravel()


def read_only(array: np.ndarray) -> np.ndarray:
    """Return a contiguous read-only view. Numba compiles once for all such arrays, so a model's own need no copy."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view

"""One agent's stochastic finite-state controller."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy import sparse

from decbench.model.distributions import row_sums
from decbench.util import limits
from decbench.util.errors import InputError
from decbench.util.grouping import distinct_pairs, distinct_rows

_ROUNDED_ROW = 1e-2 * (1 + 1e-9)
_EXACT_ROW = 1e-12


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Controller:
    """One agent's stochastic finite-state (Moore) controller.

    In node z the agent draws an action from π(a | z). On its next observation y it moves to a node drawn from
    λ(z' | z, y). The arrays are copied and cannot be changed. A row whose sum is within 0.01 of 1 is rescaled.

    Parameters
    ----------
    initial : array_like of shape (Z,)
        ν(z), the distribution of the first node.
    action : array_like of shape (Z, A)
        π(a | z).
    transition : array_like of shape (Z, Y, Z), or sparse matrix of shape (Z * Y, Z)
        λ(z' | z, y). Either form can be read back as `edges`, which is sparse, and as `transition`, which is dense and
        made on first use.

    Raises
    ------
    InputError
        If the shapes disagree, or a row is not a distribution.

    Examples
    --------
    >>> import decbench
    >>> decbench.Controller([1], [[0.5, 0.5]], [[[1], [1], [1]]])
    Controller(nodes=1, actions=2, observations=3)
    """

    initial: np.ndarray
    action: np.ndarray
    transition: np.ndarray = cached_property(lambda self: self._dense())  # type: ignore[assignment]  # noqa: RUF009

    def __init__(self, initial: Any, action: Any, transition: Any) -> None:
        parts = vars(self)
        parts.update(initial=distributions(initial, "initial", 1), action=distributions(action, "action", 2))
        if sparse.issparse(transition):
            parts["edges"] = _sparse_distributions(transition)
            shape = (self.edges.shape[1], self.observations, self.edges.shape[1])
        else:
            parts["transition"] = distributions(transition, "transition", 3)
            shape = self.transition.shape
        if not self.nodes == len(self.action) == shape[0] == shape[2]:
            raise InputError(
                f"The parts disagree on the number of nodes: initial has shape {self.initial.shape}, "
                f"action {self.action.shape} and transition {shape}."
            )

    @classmethod
    def deterministic(cls, start: int, action: Any, successor: Any, *, actions: int) -> "Controller":
        """Build a deterministic controller from indices. Its memory is proportional to its edges.

        Parameters
        ----------
        start : int
            The first node.
        action : array_like of int, of shape (Z,)
            The action of each node.
        successor : array_like of int, of shape (Z, Y)
            The next node for each node and observation.
        actions : int
            The agent's number of actions.

        Returns
        -------
        Controller

        Raises
        ------
        InputError
            If an index is out of range, or the shapes disagree.

        Examples
        --------
        >>> import decbench
        >>> decbench.Controller.deterministic(0, [0, 2], [[0, 1], [0, 0]], actions=3)
        Controller(nodes=2, actions=3, observations=2)
        """
        action = _indices(action, "action", 1, actions, "action")
        nodes = len(action)
        initial = np.arange(nodes) == _indices(start, "start", 0, nodes, "node")
        successor = _indices(successor, "successor", 2, nodes, "node")
        if len(successor) != nodes:
            raise InputError(f"action has {nodes} nodes, but successor has {len(successor)}.")
        limits.MEMORY.check(2 * 8 * nodes * actions, f"A controller with {nodes:,} nodes and {actions:,} actions needs")
        rows = successor.size
        edges = sparse.csr_array((np.ones(rows), successor.ravel(), np.arange(rows + 1)), shape=(rows, nodes))
        return cls(initial, action[:, None] == np.arange(actions), edges)

    @property
    def nodes(self) -> int:
        """The number of nodes, Z."""
        return len(self.initial)

    @property
    def actions(self) -> int:
        """The agent's number of actions, A."""
        return self.action.shape[1]

    @property
    def observations(self) -> int:
        """The agent's number of observations, Y."""
        if "transition" in vars(self):
            return self.transition.shape[1]
        return self.edges.shape[0] // self.edges.shape[1]

    @cached_property
    def edges(self) -> sparse.csr_array:
        """λ as canonical CSR with the rows z * Y + y, without stored zeros."""
        return _read_only(sparse.csr_array(self.transition.reshape(-1, self.nodes)))

    @cached_property
    def is_deterministic(self) -> bool:
        """Whether all actions and node transitions are deterministic. The first node may still be random."""
        return np.count_nonzero(self.action) == self.nodes and self.edges.nnz == self.edges.shape[0]

    @cached_property
    def tables_digest(self) -> bytes:
        """A hash of π and λ. Agents *share* a controller if these are equal, whatever their first nodes."""
        edges = self.edges
        arrays = (self.action + 0.0, edges.data, edges.indices, edges.indptr)  # -0.0 becomes 0.0
        return hashlib.sha256(repr(self.action.shape).encode() + b"".join(map(np.ndarray.tobytes, arrays))).digest()

    def starting_in(self, initial: Any) -> "Controller":
        """Return the same controller with another start. The two share their arrays.

        Parameters
        ----------
        initial : int or array_like of shape (Z,)
            The first node, or its distribution.

        Returns
        -------
        Controller

        Raises
        ------
        InputError
            If there is no such node, or the distribution is invalid.

        Examples
        --------
        Three agents take turns.

        >>> import decbench
        >>> cycle = decbench.Controller.deterministic(0, [1, 0, 0], [[1], [2], [0]], actions=2)
        >>> decbench.Policy([cycle.starting_in(node) for node in range(3)]).start().act()
        (1, 0, 0)
        """
        if np.ndim(initial) == 0:
            initial = np.arange(self.nodes) == _indices(initial, "start", 0, self.nodes, "node")
        first = distributions(initial, "initial", 1)
        if len(first) != self.nodes:
            raise InputError(f"initial has {len(first)} entries, but the controller has {self.nodes} nodes.")
        return _with_tables_of(self, first)

    def likeliest(self) -> tuple[int, np.ndarray, np.ndarray]:
        """Return the most probable choice of every row.

        Returns
        -------
        start : int
        action, successor : ndarray
            The arguments of `deterministic`.

        Examples
        --------
        >>> import decbench
        >>> start, action, successor = decbench.Controller([1], [[0.2, 0.8]], [[[1], [1]]]).likeliest()
        >>> start, action.tolist(), successor.tolist()
        (0, [1], [[0, 0]])
        """
        edges = self.edges
        successor = edges.indices
        if edges.nnz > edges.shape[0]:
            rows = np.repeat(np.arange(edges.shape[0]), np.diff(edges.indptr))
            successor = successor[np.lexsort((-edges.data, rows))[edges.indptr[:-1]]]
        return (
            int(self.initial.argmax()),
            self.action.argmax(axis=1),
            successor.astype(np.int64).reshape(self.nodes, -1),
        )

    def _dense(self) -> np.ndarray:
        limits.DENSE.check(
            8 * self.edges.shape[0] * self.nodes,
            f"The dense transition array of a controller with {self.nodes:,} nodes needs",
            "Controller.edges holds the same numbers as a sparse matrix.",
        )
        return _frozen(self.edges.toarray().reshape(self.nodes, -1, self.nodes))

    def _content(self) -> tuple[Any, ...]:
        return self.tables_digest, (self.initial + 0.0).tobytes()

    def __eq__(self, other: object) -> bool:
        return self._content() == other._content() if isinstance(other, Controller) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._content())

    def __reduce__(self) -> tuple[Any, ...]:
        if "tables_owner" in vars(self):  # The arrays are then pickled once for all that share them.
            return Controller.starting_in, (vars(self)["tables_owner"], self.initial)
        # Through the constructor, as pickle alone would give back writable arrays.
        return type(self), (self.initial, self.action, self.edges if "edges" in vars(self) else self.transition)

    def __repr__(self) -> str:
        return f"Controller(nodes={self.nodes}, actions={self.actions}, observations={self.observations})"


def _with_tables_of(controller: Controller, initial: np.ndarray) -> Controller:
    shared = object.__new__(Controller)
    tables = {name: getattr(controller, name) for name in ("action", "edges", "tables_digest")}
    vars(shared).update(tables, initial=initial, tables_owner=vars(controller).get("tables_owner", controller))
    return shared


def legal_controller(controller: Controller, legal: np.ndarray) -> Controller:
    """Return a controller of the same value in which no action is illegal. `legal` is as in `Episode.legal_actions`.

    An illegal action is replaced by the first legal one, of which it is a copy in the tensors. The legal set depends on
    the last observation, so a node is split if it has to act differently under two sets.
    """
    edges = controller.edges
    Y = controller.observations
    kept, set_after = distinct_rows(legal)

    # A node is entered along an edge, or at the start, which has row Y of `legal`.
    starts = np.flatnonzero(controller.initial)
    entered = np.append(edges.indices, starts)
    on_edges = np.repeat(np.arange(edges.shape[0]) % Y, np.diff(edges.indptr))
    observation = np.append(on_edges, np.full(len(starts), Y))
    node, legal_set, pair = distinct_pairs(entered, set_after[observation])

    allowed = legal[kept][legal_set]
    illegal = np.where(allowed, 0, controller.action[node]).sum(axis=1)
    if not illegal.any():
        return controller
    action = np.where(allowed, controller.action[node], 0)
    action[np.arange(len(node)), allowed.argmax(axis=1)] += illegal
    is_certain = np.count_nonzero(action, axis=1) == 1
    action[is_certain] = action[is_certain] > 0  # exactly 1, whatever the rounding

    distinct, index = distinct_rows(np.column_stack([node, action.view(np.int64)]))
    target = index[pair]
    rows = (node[distinct, None] * Y + np.arange(Y)).ravel()
    limits.MEMORY.check(40 * int(np.diff(edges.indptr)[rows].sum()), "The policy, with only legal actions, needs")
    moves = sparse.csr_array((edges.data, target[: edges.nnz], edges.indptr), shape=(edges.shape[0], len(distinct)))
    initial = np.bincount(target[edges.nnz :], controller.initial[starts], len(distinct))
    return Controller(initial, action[distinct], moves[rows])


def distributions(values: Any, part: str, dimensions: int) -> np.ndarray:
    """A read-only copy whose last axis sums to 1, or an error that names the faulty row of `part`."""
    try:
        rows = np.array(values, dtype=float, order="C")
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{part} is not a rectangular array of numbers.") from None
    if rows.ndim != dimensions or not rows.size:
        raise InputError(f"{part} must be a non-empty array with {dimensions} dimension(s), not of shape {rows.shape}.")
    with np.errstate(invalid="ignore", over="ignore"):
        rows /= _divisors(part, rows.sum(axis=-1), (rows < 0).any(axis=-1))[..., None]
    return _frozen(rows)


def _sparse_distributions(values: Any) -> sparse.csr_array:
    if values.ndim != 2 or values.dtype.kind not in "biuf" or 0 in values.shape or values.shape[0] % values.shape[1]:
        raise InputError(
            f"A sparse transition must be real, of shape (nodes * observations, nodes), not {values.shape}."
        )
    edges = sparse.csr_array(values, dtype=float, copy=True)
    edges.sum_duplicates()
    edges.eliminate_zeros()
    negative = np.zeros(edges.shape[0], bool)
    negative[np.searchsorted(edges.indptr, np.flatnonzero(edges.data < 0), side="right") - 1] = True
    by_node = (edges.shape[1], -1)
    divisors = _divisors("transition", row_sums(edges).reshape(by_node), negative.reshape(by_node))
    edges.data /= np.repeat(divisors.ravel(), np.diff(edges.indptr))
    return _read_only(edges)


def _divisors(part: str, sums: np.ndarray, negative: Any) -> np.ndarray:
    """What to divide each row by. Exact rows keep their bits, so a stored policy reads back unchanged."""
    error = np.abs(sums - 1)
    faulty = negative | ~(error <= _ROUNDED_ROW)
    if faulty.any():
        where = np.unravel_index(faulty.argmax(), faulty.shape)
        fault = "has a negative entry" if negative[where] else f"sums to {sums[where]:.6g}, not 1"
        raise InputError(f"{part}{_subscripts(where)} {fault}.")
    return np.where(error > _EXACT_ROW, sums, 1.0)


def _read_only(edges: sparse.csr_array) -> sparse.csr_array:
    index = np.int32 if max(edges.nnz, *edges.shape) < 2**31 else np.int64
    edges.data = _frozen(edges.data)
    edges.indices = _frozen(edges.indices.astype(index, copy=False))
    edges.indptr = _frozen(edges.indptr.astype(index, copy=False))
    return edges


def _frozen(array: np.ndarray) -> np.ndarray:
    """A read-only view. Unlike the array's own flag, it cannot be made writable again."""
    return as_strided(array, writeable=False)


def _indices(values: Any, part: str, dimensions: int, count: int, item: str) -> np.ndarray:
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{part} is not a rectangular array of integers.") from None
    if array.ndim != dimensions or not array.size or array.dtype.kind not in "biu":
        raise InputError(f"{part} must hold integers in {dimensions} dimension(s), not {array.dtype} {array.shape}.")
    outside = (array < 0) | (array >= count)
    if outside.any():
        where = np.unravel_index(outside.argmax(), array.shape)
        raise InputError(
            f"{part}{_subscripts(where)} chooses {item} {array[where]}, but there are {count}, counted from 0."
        )
    return array.astype(np.int64, copy=False)


def _subscripts(where: tuple[Any, ...]) -> str:
    return "".join(f"[{index}]" for index in where)

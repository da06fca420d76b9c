"""Checks that every row of T, O and the start is a probability distribution, for files and arrays alike."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from decbench.util.errors import ModelError

MAX_LISTED = 20
# How far a row's sum may be from 1. The extra 1e-12 keeps 0.33 + 0.33 + 0.33 within 0.01 despite rounding.
EXACT = 1e-14
ROUNDED = 1e-4 + 1e-12
ROUGH = 1e-2 + 1e-12

_TRANSPOSED = {
    "T": " T looks transposed: its columns sum to 1. The row is the state, and the column is the next state.",
    "O": " O looks transposed: its columns sum to 1. The row is the next state, and the column is the observation.",
}


def joint_name(index: int, names: Sequence[Sequence[str]]) -> str:
    """The agents' names for a joint index, which counts the last agent fastest."""
    parts = []
    for own in reversed(names):
        index, position = divmod(index, len(own))
        parts.append(own[position])
    return " ".join(reversed(parts))


def row_sums(matrix: sparse.csr_array) -> np.ndarray:
    """The sum of each row. Pairwise summation keeps a long row exact once it has been renormalised."""
    sums = np.zeros(matrix.shape[0])
    filled = np.diff(matrix.indptr) > 0
    with np.errstate(all="ignore"):
        sums[filled] = np.add.reduceat(matrix.data, matrix.indptr[:-1][filled])
    return sums


def means(values: np.ndarray, weights: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The weighted mean of each run of values, clipped to their range so that a constant stays exact."""
    with np.errstate(over="ignore", invalid="ignore"):
        sums = np.add.reduceat(values * weights, starts)
    return np.clip(sums, np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts))


@dataclass
class RowCheck:
    """Renormalises rounded rows in place, and collects a message for each wrong one.

    For a file, `place(tensor, row)` gives the location with which a message starts.
    """

    state_names: Sequence[object]
    action_names: Sequence[Sequence[str]]
    place: Callable[[str, int], str] | None = None
    notes: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)
    total: int = 0

    def dynamics(self, T: sparse.csr_array, O: sparse.csr_array) -> tuple[sparse.csr_array, sparse.csr_array]:
        """T and O with exact rows. A next state that cannot occur and has no O row gets the first observation."""
        left_out = np.diff(O.indptr) == 0
        if left_out.any():
            states = T.shape[1]
            for action, (first, last) in enumerate(zip(T.indptr[:-1:states], T.indptr[states::states], strict=True)):
                left_out[action * states :][T.indices[first:last]] = False
            rows = np.flatnonzero(left_out).astype(O.indices.dtype)
            O = O + sparse.csr_array((np.ones(len(rows)), (rows, np.zeros_like(rows))), shape=O.shape)
        self._renormalise("T", T)
        self._renormalise("O", O)
        return T, O

    def start(self, start: np.ndarray) -> np.ndarray:
        """The start distribution, renormalised."""
        row = sparse.csr_array(start[None])
        self._renormalise("start", row)
        return row.toarray()[0]

    def rewards(self, R: np.ndarray) -> None:
        """Check that all rewards are finite."""
        if not np.isfinite(R).all():
            state, action = np.argwhere(~np.isfinite(R))[0].tolist()
            self.faults.append(
                f"R for action '{joint_name(action, self.action_names)}' and state '{self.state_names[state]}' "
                f"is {R[state, action]}, but rewards must be finite."
            )
            self.total += 1

    def raise_faults(self) -> None:
        """Raise a ModelError if any check has failed."""
        if self.total:
            raise ModelError(self.faults, self.total)

    def _renormalise(self, tensor: str, matrix: sparse.csr_array) -> None:
        sums = row_sums(matrix)
        gaps = np.abs(sums - 1)
        wrong = ~(gaps <= ROUGH)
        wrong[np.searchsorted(matrix.indptr, np.flatnonzero(matrix.data < 0), side="right") - 1] = True
        if wrong.any():
            transposed = tensor != "start" and _columns_sum_to_one(matrix, len(self.state_names))
            advised = tensor != "T" and not transposed
            for row in np.flatnonzero(wrong)[: max(MAX_LISTED - len(self.faults), 0)].tolist():
                numbers = matrix.data[matrix.indptr[row] : matrix.indptr[row + 1]]
                self.faults.append(f"{self._name(tensor, row)} {_fault(numbers, sums[row])}.")
                if not advised and (transposed or not len(numbers)):
                    state = row % len(self.state_names)
                    self.faults[-1] += _TRANSPOSED[tensor] if transposed else self._advice(state, sums)
                    advised = True
            self.total += int(wrong.sum())
            return
        worst = int(gaps.argmax())
        if gaps[worst] > ROUNDED:
            others = np.count_nonzero(gaps > ROUNDED) - 1
            self.notes.append(
                f"{self._name(tensor, worst)} sums to {sums[worst]:.6g} and was renormalised"
                + (f", with {others:,} more that missed 1 by over {ROUNDED:.0e}." if others else ".")
            )
        if gaps[worst] > EXACT:
            matrix.data /= np.repeat(np.where(gaps > EXACT, sums, 1), np.diff(matrix.indptr))

    def _name(self, tensor: str, row: int) -> str:
        place = self.place(tensor, row) if self.place else ""
        if tensor == "start":
            return f"{place}the start distribution"
        action, state = divmod(row, len(self.state_names))
        role = "state" if tensor == "T" else "next state"
        action_name = joint_name(action, self.action_names)
        return f"{place}the {tensor} row for action '{action_name}' and {role} '{self.state_names[state]}'"

    def _advice(self, state: int, sums: np.ndarray) -> str:
        """Advice for a missing row, which usually belongs to a terminal state or to an action that is not available."""
        if not sums.any():
            return ""
        if sums[state :: len(self.state_names)].any():
            return " If the action is not available there, give it the rows and the reward of one that is."
        name = str(self.state_names[state])
        word = f'"{name}"' if " " in name else name
        colon = " :" if len(self.action_names) > 1 else ""
        entry = f"T: * : {word} : {word}{colon} 1.0" if self.place else f"T[:, {state}, {state}] = 1"
        return f" If this terminal state ends the episode, make it absorbing with '{entry}', and give it reward 0."


def _columns_sum_to_one(matrix: sparse.csr_array, states: int) -> bool:
    """Whether each action's matrix is square, and would be stochastic if it were transposed."""
    if matrix.shape[1] != states or (matrix.data < 0).any():
        return False
    first_rows = np.repeat(np.arange(0, matrix.shape[0], states), np.diff(matrix.indptr[::states]))
    sums = np.bincount(first_rows + matrix.indices, matrix.data, minlength=matrix.shape[0])
    return bool((np.abs(sums - 1) <= ROUGH).all())


def _fault(numbers: np.ndarray, total: float) -> str:
    impossible = numbers[~np.isfinite(numbers) | (numbers < 0)]
    if len(impossible):
        return f"holds {impossible[0]:g}, which is not a probability"
    return f"sums to {total:.6g}, not 1" if len(numbers) else "is missing: it sums to 0, not 1"

"""The model: a decentralised POMDP with sparse tensors.

X is the number of states, A of joint actions and Y of joint observations. Joint indices count the last agent fastest.

    T[a * X + x, x']    p(x' | x, a)     sparse, (A * X, X)
    O[a * X + x', y]    p(y | x', a)     sparse, (A * X, Y)
    R[x, a]             r(x, a)          dense
    start[x]            p0(x)            dense
"""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

Names = tuple[str, ...]


@dataclass(frozen=True, eq=False, repr=False)
class DecPOMDP:
    """An immutable, valid model. Build one with `from_arrays` or `decbench.load`."""

    T: sparse.csr_array
    O: sparse.csr_array
    R: np.ndarray
    start: np.ndarray
    actions: tuple[int, ...]
    observations: tuple[int, ...]
    discount: float | None
    name: str
    agent_names: Names
    state_names: Names
    action_names: tuple[Names, ...]
    observation_names: tuple[Names, ...]
    notes: tuple[str, ...] = ()

    @classmethod
    def from_arrays(
        cls,
        T: Any,
        O: Any,
        R: Any,
        start: Any = None,
        *,
        actions: Sequence[int],
        observations: Sequence[int],
        discount: float | None = None,
        name: str = "model",
        agent_names: Sequence[str] | None = None,
        state_names: Sequence[str] | None = None,
        action_names: Sequence[Sequence[str]] | None = None,
        observation_names: Sequence[Sequence[str]] | None = None,
    ) -> "DecPOMDP":
        """Build a model from T[a, x, x'], O[a, x', y], R[x, a] and start[x]."""
        R = np.array(R, dtype=float)
        states = len(R)

        def stacked(tensor: Any) -> sparse.csr_array:
            if not sparse.issparse(tensor):
                tensor = np.asarray(tensor, dtype=float)
                tensor = tensor.reshape(-1, tensor.shape[-1])
            matrix = sparse.csr_array(tensor)
            matrix.sum_duplicates()
            return matrix

        def numerals(count: int) -> Names:
            return tuple(map(str, range(count)))

        return cls(
            stacked(T),
            stacked(O),
            R,
            np.full(states, 1 / states) if start is None else np.array(start, dtype=float),
            tuple(actions),
            tuple(observations),
            discount,
            name,
            tuple(agent_names or numerals(len(actions))),
            tuple(state_names or numerals(states)),
            tuple(map(tuple, action_names or map(numerals, actions))),
            tuple(map(tuple, observation_names or map(numerals, observations))),
        )

    @property
    def agents(self) -> int:
        return len(self.actions)

    @property
    def states(self) -> int:
        return len(self.start)

    @property
    def joint_actions(self) -> int:
        return math.prod(self.actions)

    @property
    def joint_observations(self) -> int:
        return math.prod(self.observations)

    def dense(self) -> tuple[np.ndarray, np.ndarray]:
        """T[a, x, x'] and O[a, x', y] as dense arrays."""
        shape = (self.joint_actions, self.states, -1)
        return self.T.toarray().reshape(shape), self.O.toarray().reshape(shape)

    @cached_property
    def digest(self) -> str:
        """A SHA-256 hash of the sizes and tensors. Names and the discount do not enter."""
        digest = hashlib.sha256(repr((self.states, self.actions, self.observations)).encode())
        for matrix in (self.T, self.O):
            digest.update(matrix.indptr.astype("<i8").tobytes() + matrix.indices.astype("<i8").tobytes())
        for numbers in (self.T.data, self.O.data, self.R, self.start):
            digest.update((numbers + 0.0).astype("<f8").tobytes())
        return digest.hexdigest()

    def __repr__(self) -> str:
        return (
            f"DecPOMDP({self.name!r}, states={self.states}, actions={self.actions}, observations={self.observations})"
        )

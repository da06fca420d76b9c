"""What a problem says about its episodes beyond its tensors: their length, their first step, and the legal actions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any

import numpy as np
from scipy import sparse

from decbench.util import limits
from decbench.util.errors import InputError
from decbench.util.grouping import entries_of_rows

# The names of what rules add to the user's own states, actions and observations.
START = "(start)"
END = "(end)"
WAIT = "(wait)"
OTHER = "(other)"

Values = tuple[tuple[Any, ...], ...]


@dataclass(frozen=True, eq=False)
class Episode:
    """The structure of a problem's episodes. With all defaults, the tensors say everything.

    Attributes
    ----------
    horizon : int or None
        The problem's own number of steps.
    first_observation : bool
        Whether the tensors begin with one extra step, in which actions have no effect and the agents receive their
        first observations. It counts neither towards a horizon nor for the discount.
    terminal_state : int or None
        The absorbing state without reward that stands for all terminal states.
    legal_actions : tuple of ndarray or None
        For each agent, ``legal[y, a]`` says whether action a is legal after observation y. One more row holds the
        actions that are legal before any observation. In the tensors, an illegal action is a copy of the first legal
        one.
    max_horizon : int or None
        The longest horizon for which the tensors hold, if the states were enumerated only that far.
    action_values, observation_values : tuple of tuple
        For each agent, the value in the rules behind each index. An observation has one index for each set of legal
        actions that it comes with.
    fixed_first_observations : tuple
        Each agent's first observation, if the rules have them but they never vary. They then need no extra step.
    rule_states : int or None
        The number of states in the rules that are not terminal.
    """

    horizon: int | None = None
    first_observation: bool = False
    terminal_state: int | None = None
    legal_actions: tuple[np.ndarray, ...] | None = field(default=None, repr=False)
    max_horizon: int | None = None
    action_values: Values = field(default=(), repr=False)
    observation_values: Values = field(default=(), repr=False)
    fixed_first_observations: tuple[Any, ...] = field(default=(), repr=False)
    rule_states: int | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "horizon", checked_horizon(self.horizon))
        limits.HORIZON.check(self.horizon or 0, "The horizon is")

    @property
    def first_steps(self) -> int:
        """The number of steps that the tensors take before the agents' first real one."""
        return 1 if self.first_observation else 0

    @property
    def identity(self) -> tuple[Any, ...]:
        """All that can change a result. It is empty for the defaults."""
        legal = tuple(own.tobytes() for own in self.legal_actions) if self.legal_actions else None
        parts = (self.horizon, self.first_observation or None, self.terminal_state, legal, self.max_horizon)
        return parts if any(part is not None for part in parts) else ()

    def check_horizon(self, problem: str, horizon: int | None) -> None:
        """Refuse a horizon for which the tensors do not hold."""
        if self.max_horizon and (horizon is None or horizon > self.max_horizon):
            raise InputError(
                f"The states of {problem} were enumerated only up to its own horizon, {self.max_horizon}, since its "
                "rules keep growing or fail beyond it. For a longer one, raise `horizon` in the class."
            )

    def __getstate__(self) -> dict[str, Any]:
        # Another process may not be able to import the user's classes, so their instances travel as names.
        def portable(values: Values) -> Values:
            return tuple(tuple(value if _is_built_in(value) else name_of(value) for value in own) for own in values)

        return vars(self) | {
            "action_values": portable(self.action_values),
            "observation_values": portable(self.observation_values),
            "fixed_first_observations": portable((self.fixed_first_observations,))[0],
        }


def checked_horizon(horizon: Any) -> int | None:
    if horizon is None:
        return None
    if isinstance(horizon, bool) or not isinstance(horizon, int | np.integer) or horizon < 1:
        raise InputError(f"horizon must be a whole number of at least 1, but is {horizon!r:.80}.")
    return int(horizon)


PLAIN = Episode()


def name_of(value: Any) -> str:
    """A user's state, action or observation as text that is the same in every process."""
    text = str(value) or repr(value)
    return stable_repr(value) if "frozenset(" in text or " object at 0x" in text else text


def stable_repr(value: Any) -> str:
    """Like `repr`, but without addresses, and with sets in order."""
    if isinstance(value, frozenset):
        return "{" + ", ".join(sorted(map(stable_repr, value))) + "}"
    if type(value) is tuple:
        items = ", ".join(map(stable_repr, value))
        return f"({items},)" if len(value) == 1 else f"({items})"
    if is_dataclass(value):
        parts = {own.name: getattr(value, own.name) for own in fields(value) if own.repr}
    elif isinstance(value, tuple) and hasattr(value, "_asdict"):
        parts = value._asdict()
    elif type(value).__repr__ is object.__repr__:
        parts = getattr(value, "__dict__", {})
    else:
        return repr(value)
    return f"{type(value).__name__}({', '.join(f'{key}={stable_repr(part)}' for key, part in parts.items())})"


def distinct_names(names: Sequence[str]) -> list[str]:
    """The names, with " #2", " #3" and so on after those that repeat an earlier one."""
    taken = set(names)
    if len(taken) == len(names):
        return list(names)
    counts: dict[str, int] = {}
    distinct = []
    for name in names:
        counts[name] = counts.get(name, 0) + 1
        if counts[name] > 1:
            while f"{name} #{counts[name]}" in taken:
                counts[name] += 1
        distinct.append(name if counts[name] == 1 else f"{name} #{counts[name]}")
    return distinct


def _is_built_in(value: Any) -> bool:
    if type(value) in (tuple, frozenset):
        return all(map(_is_built_in, value))
    return value is None or type(value) in (bool, int, float, str, bytes)


def longest_episode(T: sparse.csr_array, end: int) -> float:
    """The most steps that can pass before the absorbing state `end`, from any state. It is infinite with a cycle."""
    states = T.shape[1]
    sources = np.repeat(np.arange(T.shape[0], dtype=T.indices.dtype) % states, np.diff(T.indptr))
    graph = sparse.csc_array((np.ones(T.nnz, dtype=bool), (sources, T.indices)), shape=(states, states))
    return _rounds(graph, np.bincount(graph.indices, minlength=states), end)


def ends_surely(T: sparse.csr_array, end: int) -> bool:
    """Whether `end` is reached with probability 1, even by agents that see the state and try to avoid it."""
    return _rounds(T.tocsc(), np.ones(T.shape[0], dtype=np.int64), end) < math.inf


def _rounds(graph: sparse.csc_array, needed: np.ndarray, end: int) -> float:
    """Work backwards from `end`, and count the rounds until all states are settled.

    The row a * X + x is settled once `needed[row]` of its successors are, and the state x once all of its rows are.
    """
    states = graph.shape[1]
    open_rows = np.full(states, graph.shape[0] // states)
    open_rows[end] = -1
    frontier = np.array([end])
    rounds = -1
    while len(frontier):
        rounds += 1
        _, entries = entries_of_rows(graph.indptr, frontier)
        rows, counts = np.unique(graph.indices[entries], return_counts=True)
        before = needed[rows]
        needed[rows] -= counts
        owners, counts = np.unique(rows[(before > 0) & (before <= counts)] % states, return_counts=True)
        open_rows[owners] -= counts
        frontier = owners[open_rows[owners] == 0]
    return math.inf if (open_rows > 0).any() else rounds

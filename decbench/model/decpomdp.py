"""The model: a decentralised POMDP with sparse tensors."""

import hashlib
import logging
import math
import re
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from decbench.model import arrays
from decbench.model.arrays import Names
from decbench.model.distributions import RowCheck
from decbench.model.episode import PLAIN, Episode, ends_surely, longest_episode
from decbench.model.problem import Problem
from decbench.model.sampler import Sampler
from decbench.model.tensors import Layout, Tensor
from decbench.util.errors import InputError
from decbench.util.graphs import distances
from decbench.util.table import Table, as_html

log = logging.getLogger("decbench")

_HASHED_AT_ONCE = 2**16
_MAX_LISTED = 6


@dataclass(frozen=True, eq=False, repr=False)
class DecPOMDP(Problem):
    """A decentralised POMDP. It is valid and cannot be changed. Get one from `decbench.load` or `from_arrays`.

    In state x the agents take the joint action a, and the team gets the reward R[x, a]. The next state x' is drawn from
    T, and then the joint observation y from O. Each agent sees only its own part of y. Below, X, A and Y are the
    numbers of states, joint actions and joint observations. Joint indices count the last agent fastest.

    Attributes
    ----------
    T : scipy.sparse.csr_array of shape (A * X, X)
        ``T[a * X + x, x']`` is p(x' | x, a).
    O : scipy.sparse.csr_array of shape (A * X, Y)
        ``O[a * X + x', y]`` is p(y | x', a). T and O have no stored zeros, and their rows sum to 1 within 1e-14.
    R : ndarray of shape (X, A)
        The expected rewards.
    start : ndarray of shape (X,)
        The distribution of the first state.
    actions, observations : tuple of int
        The number for each agent.
    discount : float or None
        The default discount factor.
    name, agent_names, state_names, action_names, observation_names
        Names, with one tuple per agent for the last two.
    notes : tuple of str
        Remarks for the user, such as that a row was renormalised.
    episode : Episode
        What a model made from `Rules` has beyond its tensors: a horizon, a first observation, a terminal state and
        legal actions. The model that a `Solver` gets never has any of these.
    metric_rewards : mapping
        For each metric of the rules, its expected values in the shape of R.
    metric_steps : mapping
        For each metric that depends on the next state, its values in the shape of T. Simulations report these.

    Examples
    --------
    >>> import decbench
    >>> model = decbench.load("tiger")
    >>> model.states, model.joint_actions, model.T.shape
    (2, 9, (18, 2))
    """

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
    episode: Episode = PLAIN
    metric_rewards: Mapping[str, np.ndarray] = field(default_factory=dict)
    metric_steps: Mapping[str, sparse.csr_array] = field(default_factory=dict)

    @classmethod
    def from_arrays(
        cls,
        T: Any,
        O: Any,
        R: Any,
        start: Any = None,
        *,
        actions: Sequence[int] | None = None,
        observations: Sequence[int] | None = None,
        discount: float | None = None,
        name: str = "model",
        agent_names: Sequence[str] | None = None,
        state_names: Sequence[str] | None = None,
        action_names: Sequence[Sequence[str]] | None = None,
        observation_names: Sequence[Sequence[str]] | None = None,
    ) -> "DecPOMDP":
        """Build a model from arrays, which are copied and checked. Rounded rows are renormalised, with a note.

        A tensor may be dense, sparse, or a list or object array of one matrix per joint action. Its axes a and y are
        joint indices, or else one axis per agent, as in T[a1, a2, x, x'].

        Parameters
        ----------
        T : array_like
            T[a, x, x'] is p(x' | x, a).
        O : array_like
            O[a, x', y] is p(y | x', a).
        R : array_like
            R[x, a], in which the state comes first. R[a, x, x'] and R[a, x, x', y] are reduced to their expectation.
        start : array_like, int or str, optional
            The distribution of the first state, or that state's index or name. The default is uniform.
        actions, observations : sequence of int, optional
            The number for each agent. They can be left out if the tensors have one axis per agent.
        discount : float, optional
            The default discount factor, from 0 to 1.
        name : str, optional
            The model's name in results.
        agent_names, state_names : sequence of str, optional
            The default names are numerals.
        action_names, observation_names : sequence of sequence of str, optional
            One list of names per agent.

        Returns
        -------
        DecPOMDP

        Raises
        ------
        InputError
            If a shape does not fit, a row is not a distribution, or a reward is not finite. It names the faulty rows.

        Examples
        --------
        One agent guesses a coin that never changes, and then sees it.

        >>> import decbench, numpy as np
        >>> T = O = [np.eye(2), np.eye(2)]
        >>> decbench.DecPOMDP.from_arrays(T, O, R=np.eye(2), discount=0.9, name="coin")
        DecPOMDP('coin', states=2, actions=(2,), observations=(2,), discount=0.9)
        """
        # The constructor converts these to the types of the fields.
        names = (agent_names, state_names, action_names, observation_names)
        arguments: tuple[Any, ...] = (T, O, R, start, actions, observations, discount, name, *names)
        model = cls(*arguments)
        for note in model.notes:
            log.warning(f"{model.name}: {note}")
        return model

    def replace(self, **changes: Any) -> "DecPOMDP":
        """Return a copy that shares the tensors.

        Parameters
        ----------
        **changes
            Any of `start`, `discount` and `name`, as in `from_arrays`, and `horizon`, which may be None.

        Returns
        -------
        DecPOMDP

        Raises
        ------
        InputError
            If a key or a value is invalid. The start of rules with a first observation or legal actions is fixed.

        Examples
        --------
        >>> import decbench
        >>> decbench.load("tiger").replace(start="tiger-left", discount=1, horizon=3).start.tolist()
        [1.0, 0.0]
        """
        model = copy(self)
        for key, value in changes.items():
            if key == "start":
                if self.episode.first_observation or self.episode.legal_actions or self.episode.max_horizon:
                    raise InputError(f"What the agents of {self.name} know depends on its start. Change its rules.")
                check = RowCheck(range(self.states), self.action_names)
                start = check.start(arrays.start(value, self.states, vars(self).get("state_names")))
                check.raise_faults()
                for note in check.notes:
                    log.warning(f"{self.name}: {note}")
                start.flags.writeable = False
                model._set(start=start, notes=(*self.notes, *check.notes))
            elif key == "horizon":
                model._set(episode=replace(self.episode, horizon=value))
            elif key == "discount":
                model._set(discount=arrays.discount(value))
            elif key == "name":
                model._set(name=str(value))
            else:
                raise InputError(
                    f"replace takes start, discount, horizon and name, not '{key}'. Use from_arrays for the rest."
                )
        return model

    def without_episode(self, reward_factor: float = 1.0) -> "DecPOMDP":
        """Return the tensors alone, with the rewards multiplied by `reward_factor`."""
        model = copy(self)
        with np.errstate(over="ignore", invalid="ignore"):
            model._set(episode=PLAIN, R=self.R if reward_factor == 1 else self.R * reward_factor)
        if not np.isfinite(model.R).all():
            raise InputError(f"gamma is too small for the rewards of {self.name}, which has a first observation.")
        model.R.flags.writeable = False
        return model

    @property
    def metric_names(self) -> Names:
        """The keys of `metric_rewards`."""
        return tuple(self.metric_rewards)

    def with_reward(self, metric: str) -> "DecPOMDP":
        """Return the model whose reward is `metric`, which is one of `metric_names`."""
        model = copy(self)
        model._set(R=self.metric_rewards[metric])
        return model

    def __copy__(self) -> "DecPOMDP":
        """A copy that shares the arrays, without any cached property."""
        model = object.__new__(type(self))
        model._set(**{own.name: vars(self)[own.name] for own in fields(self) if own.name in vars(self)})
        return model

    def __post_init__(self) -> None:
        T = Tensor("T", self.T)
        O = Tensor("O", self.O)
        R = Tensor("R", self.R)
        layout = Layout.of(T, O, self.actions, self.observations)
        self._convert_names(layout)
        self._convert_tensors(layout, T, O, R)
        for matrix in (self.T, self.O):
            for array in (matrix.data, matrix.indices, matrix.indptr):
                array.flags.writeable = False
        self._set(metric_rewards={name: np.ascontiguousarray(own) for name, own in self.metric_rewards.items()})
        for array in (self.R, self.start, *self.metric_rewards.values()):
            array.flags.writeable = False

    def _set(self, **values: Any) -> None:
        vars(self).update(values)

    def _convert_names(self, layout: Layout) -> None:
        actions = layout.actions
        observations = layout.observations
        self._set(
            actions=actions,
            observations=observations,
            discount=arrays.discount(self.discount),
            name=str(self.name),
            agent_names=arrays.names("agent_names", self.agent_names, len(actions)),
            action_names=arrays.names_per_agent("action_names", self.action_names, actions),
            observation_names=arrays.names_per_agent("observation_names", self.observation_names, observations),
        )
        given = vars(self).pop("state_names")
        if given is not None:
            self._set(state_names=arrays.names("state_names", given, layout.states))

    def _convert_tensors(self, layout: Layout, transitions: Tensor, observations: Tensor, rewards: Tensor) -> None:
        names = vars(self).get("state_names")
        T = transitions.stacked(layout.shapes("axx"), "T[a, x, x']")
        O = observations.stacked(layout.shapes("axy"), "O[a, x', y]")
        axes = rewards.reward_axes(layout)
        check = RowCheck(names or range(layout.states), self.action_names)
        start = check.start(arrays.start(self.start, layout.states, names))
        T, O = check.dynamics(T, O)
        if axes != "xa":  # An expectation needs distributions.
            check.raise_faults()
        R = rewards.rewards(axes, T, O)
        check.rewards(R)
        check.raise_faults()
        self._set(T=T, O=O, R=R, start=start, notes=(*self.notes, *check.notes))

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            # Numerals for a million states take 60 MiB, so they are made on first use.
            if name == "state_names":
                self._set(state_names=arrays.numerals(self.states))
            return object.__getattribute__(self, name)

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the constructor, as pickle alone would give back writable arrays.
        return type(self), tuple(vars(self).get(own.name) for own in fields(self))

    @property
    def has_tensors(self) -> bool:
        """True, since the model is its tensors."""
        return True

    def tensors(self, purpose: str = "This") -> "DecPOMDP":
        """Return the model itself, for any `purpose`."""
        return self

    def sampler(self) -> Sampler:
        """Return a simulator whose states are indices, and whose episodes end in the model's terminal state."""
        return self._sampler

    @cached_property
    def _sampler(self) -> Sampler:
        from decbench.model.draws import ModelSimulator  # which loads Numba

        return ModelSimulator(self)

    def describe_state(self, states: np.ndarray) -> str:
        """Return the name of the first of `states`, which are indices."""
        name = self.state_names[states[0]]
        # Rules may have several copies of one state in their tensors.
        return re.sub(r" #\d+$", "", name) if self.episode.identity else name

    @property
    def states(self) -> int:
        """The number of states, X."""
        return len(self.start)

    @property
    def joint_actions(self) -> int:
        """The number of joint actions, A."""
        return math.prod(self.actions)

    @property
    def joint_observations(self) -> int:
        """The number of joint observations, Y."""
        return math.prod(self.observations)

    @property
    def can_observe_anything(self) -> bool:
        """Whether every joint observation is possible after every joint action, in every state."""
        return self.O.nnz == math.prod(self.O.shape)

    @cached_property
    def terminal(self) -> np.ndarray:
        """For each state, whether every joint action keeps it and has no reward."""
        T = self.T
        X = self.states
        stays = (np.diff(T.indptr) == 1) & (T.indices[T.indptr[:-1]] == np.arange(T.shape[0]) % X)
        return stays.reshape(-1, X).all(axis=0) & ~self.R.any(axis=1)

    @cached_property
    def longest_episode(self) -> float:
        """The most steps that an episode can take to reach a terminal state, or infinity."""
        end = self.episode.terminal_state
        if end is None:
            return math.inf
        return longest_episode(self.T, end) - self.episode.first_steps

    @cached_property
    def always_ends(self) -> bool:
        """Whether an episode reaches a terminal state with probability 1, whatever the agents do."""
        end = self.episode.terminal_state
        return end is not None and (self.longest_episode < math.inf or ends_surely(self.T, end))

    @cached_property
    def reward_scale(self) -> float:
        """The median size of the distinct rewards that are not zero, or 1 if there are none."""
        sizes = np.unique(np.abs(self.R[self.R != 0]))
        return float(sizes[(len(sizes) - 1) // 2]) if len(sizes) else 1.0

    def dense(self) -> tuple[np.ndarray, np.ndarray]:
        """Return dense copies of the tensors.

        Returns
        -------
        T, O : ndarray
            T[a, x, x'] and O[a, x', y].

        Examples
        --------
        >>> import decbench
        >>> [tensor.shape for tensor in decbench.load("tiger").dense()]
        [(9, 2, 2), (9, 2, 4)]
        """
        shape = (self.joint_actions, self.states, -1)
        return self.T.toarray().reshape(shape), self.O.toarray().reshape(shape)

    def reachable_states(self) -> np.ndarray:
        """Return the states that some sequence of actions can reach from the start.

        Returns
        -------
        ndarray of int
            Their indices, in ascending order.

        Examples
        --------
        >>> import decbench
        >>> decbench.load("tiger").reachable_states().tolist()
        [0, 1]
        """
        return np.flatnonzero(self.steps_from_start() < np.inf)

    def steps_from_start(self) -> np.ndarray:
        """Return the distance of each state from the start.

        Returns
        -------
        ndarray of float
            The fewest steps that can lead to each state, or infinity.

        Examples
        --------
        >>> import decbench
        >>> decbench.load("recycling").steps_from_start().tolist()
        [0.0, 1.0, 1.0, 1.0]
        """
        moves = self.T.tocoo()
        graph = sparse.csr_array((moves.data, (moves.row % self.states, moves.col)), shape=(self.states, self.states))
        return distances(graph, self.start > 0)

    @cached_property
    def digest(self) -> str:
        """A SHA-256 hash of the sizes, tensors and episode structure. Names and the discount do not enter."""
        outline = (self.states, self.actions, self.observations, *self.episode.identity)
        digest = hashlib.sha256(repr(outline).encode())
        indices = (self.T.indptr, self.T.indices, self.O.indptr, self.O.indices)
        for kind, parts in (("<i8", indices), ("<f8", (self.T.data, self.O.data, self.R.ravel(), self.start))):
            for part in parts:
                for first in range(0, len(part), _HASHED_AT_ONCE):
                    # Adding 0 turns -0.0 into 0.0.
                    digest.update((part[first : first + _HASHED_AT_ONCE] + 0).astype(kind, copy=False))
        return digest.hexdigest()

    def __eq__(self, other: object) -> bool:
        """Whether the sizes, tensors and discount are the same. Names do not enter, and no discount counts as 1."""
        if not isinstance(other, DecPOMDP):
            return NotImplemented
        return self is other or (self._outline() == other._outline() and self.digest == other.digest)

    def __hash__(self) -> int:
        return hash(self._outline())

    def _outline(self) -> tuple[Any, ...]:
        discount = 1.0 if self.discount is None else self.discount
        return self.states, self.actions, self.observations, len(self.T.data), len(self.O.data), discount

    def __repr__(self) -> str:
        sizes = f"states={self.states}, actions={self.actions}, observations={self.observations}"
        return f"DecPOMDP({self.name!r}, {sizes}, discount={self.discount})"

    def _repr_html_(self) -> str:
        # A notebook shows this, and the numerals of a large model are not made for it.
        states = vars(self).get("state_names") or range(self.states)
        facts: dict[str, object] = {"states": _listed(states), "agents": self.agents}
        for agent, name in enumerate(self.agent_names[:_MAX_LISTED]):
            actions = _listed(self.action_names[agent])
            facts[f"agent {name}"] = f"actions {actions}; observations {_listed(self.observation_names[agent])}"
        facts["rewards"] = f"{self.R.min():g} to {self.R.max():g}"
        facts["discount"] = "none" if self.discount is None else self.discount
        return as_html(Table.from_facts(facts, f"DecPOMDP {self.name}"))


def _listed(names: Sequence[object]) -> str:
    shown = [str(name) for name in names[:_MAX_LISTED]]
    if len(names) > _MAX_LISTED:
        shown.append("…")
    return f"{len(names):,} ({', '.join(shown)})"

"""Finds interchangeable agents from the tensors alone.

Agents are matched by colour refinement, as in graph isomorphism testing. Every action and observation has a colour, and
so has every state as each agent sees it. A colour is a hash of the colours around it, in which the other agents are
anonymous. Interchangeable agents end with the same colours. Other agents rarely may too, so the result can guide a
search but cannot prune a proof.
"""

from typing import NamedTuple

import numpy as np

from decbench.algorithms.solve.analysis import ModelAnalysis
from decbench.chain.packing import digits
from decbench.model.decpomdp import DecPOMDP

_MAX_ROUNDS = 8
_MAX_TIE_BREAKS = 8


class Symmetry(NamedTuple):
    """Agent i is like agent representatives[i], the first of its class.

    Its action a matches that agent's actions[i][a], and likewise for its observations.
    """

    representatives: list[int]
    actions: list[np.ndarray]
    observations: list[np.ndarray]

    @property
    def copies(self) -> int:
        """The number of agents that are like an earlier one, without those that have a single action."""
        return len([i for i, first in enumerate(self.representatives) if first != i and len(self.actions[i]) > 1])


class _Colours(NamedTuple):
    """One agent's colours."""

    actions: np.ndarray
    observations: np.ndarray
    states: np.ndarray


def find_symmetry(analysis: ModelAnalysis, random: np.random.Generator) -> Symmetry | None:
    """Match the interchangeable agents, or return None if all the agents differ."""
    model = analysis.model
    sizes = list(zip(model.actions, model.observations, strict=True))
    if len(set(sizes)) == model.agents:
        return None
    refinement = _Refinement(analysis)
    start = _hashed_values(model.start)
    colours = refinement.stable([_Colours(np.zeros(A, np.uint64), np.zeros(Y, np.uint64), start) for A, Y in sizes])
    representatives = _representatives(colours)
    if len(set(representatives)) == model.agents:
        return None

    # A model may have symmetries of its own, such as left and right. The agents must break those ties alike.
    for attempt in range(_MAX_TIE_BREAKS):
        marked = _with_a_tie_broken(colours, representatives, None if attempt == 0 else random)
        if marked is None:
            break
        marked = refinement.stable(marked)
        if _representatives(marked) == representatives:
            colours = marked

    pairs = [(own, colours[representative]) for own, representative in zip(colours, representatives, strict=True)]
    actions = [_matching(own.actions, other.actions) for own, other in pairs]
    observations = [_matching(own.observations, other.observations) for own, other in pairs]
    return Symmetry(representatives, actions, observations)


def symmetry_cost(model: DecPOMDP) -> float:
    """Estimate the seconds that `find_symmetry` takes."""
    return 12 * model.agents * (3e-4 + 2e-8 * (model.T.nnz + model.O.nnz + model.R.size))


class _Refinement:
    """The entries of T and O that can occur, as edges along which colours spread.

    An origin (a, x) is a row of T, and an arrival (a, x') is a row of O. Other rows may hold anything, and are ignored.
    """

    def __init__(self, analysis: ModelAnalysis) -> None:
        model = analysis.model
        self._states = model.states
        reachable = np.tile(analysis.steps_from_start < np.inf, model.joint_actions)
        self._reachable = reachable
        self._rewards = _hashed_values(model.R.T.ravel())
        self._own_actions = analysis.own_actions.T

        T = model.T.tocoo()
        occurs = reachable[T.row]
        self._T_origins = T.row[occurs]
        self._T_arrivals = (T.row - T.row % model.states + T.col)[occurs]
        self._T_values = _hashed_values(T.data[occurs])

        O = model.O.tocoo()
        occurs = np.bincount(self._T_arrivals, minlength=len(reachable))[O.row] > 0
        self._O_arrivals = O.row[occurs]
        self._O_values = _hashed_values(O.data[occurs])
        self._own_observations = digits(O.col[occurs], model.observations)

    def stable(self, colours: list[_Colours]) -> list[_Colours]:
        """Refine the colours until no more of them split, or until all the agents differ."""
        count_before = 0
        for _ in range(_MAX_ROUNDS):
            actions = [_hashed(own.actions)[a] for own, a in zip(colours, self._own_actions, strict=True)]
            seen = [_hashed(own.observations)[y] for own, y in zip(colours, self._own_observations, strict=True)]
            # A sum hides which agent has which colour. Each agent adds its own once more, to stand out.
            joint_actions = sum(actions)
            joint_seen = sum(seen)
            colours = [
                self._refined(i, own, joint_actions + _hashed(actions[i]), joint_seen + _hashed(seen[i]))
                for i, own in enumerate(colours)
            ]
            count = sum(len(np.unique(part)) for own in colours for part in own)
            if count == count_before or len(set(_representatives(colours))) == len(colours):
                break
            count_before = count
        return colours

    def _refined(self, i: int, own: _Colours, joint_actions: np.ndarray, joint_seen: np.ndarray) -> _Colours:
        """One round for agent i, given the colours of the joint actions and of the observations in O's entries."""
        rows = len(self._rewards)
        state_of_row = np.tile(own.states, len(joint_actions))
        action_of_row = np.repeat(joint_actions, self._states)

        # Colours spread backward, from what is seen to the arrivals and on to the origins, and then forward again.
        seen = _hashed(self._O_values + joint_seen)
        arrival = _hashed(state_of_row + _sums_by(self._O_arrivals, seen, rows))
        effect = _sums_by(self._T_origins, _hashed(self._T_values + arrival[self._T_arrivals]), rows) + self._rewards
        origin = _hashed(_hashed(effect + state_of_row) + action_of_row)
        origin[~self._reachable] = 0
        cause = _sums_by(self._T_arrivals, _hashed(self._T_values + origin[self._T_origins]), rows)

        by_joint_action = origin.reshape(-1, self._states).sum(axis=1)
        by_entry_of_O = _hashed(seen + cause[self._O_arrivals] + arrival[self._O_arrivals])
        return _Colours(
            _hashed(own.actions) + _sums_by(self._own_actions[i], by_joint_action, len(own.actions)),
            _hashed(own.observations) + _sums_by(self._own_observations[i], by_entry_of_O, len(own.observations)),
            _hashed(own.states) + (origin + _hashed(cause)).reshape(-1, self._states).sum(axis=0),
        )


def _hashed(keys: np.ndarray) -> np.ndarray:
    """Scramble unsigned integers, so that the sum of the results is a hash of their multiset."""
    keys = (keys + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    keys = (keys ^ keys >> np.uint64(32)) * np.uint64(0xBF58476D1CE4E5B9)
    return keys ^ keys >> np.uint64(29)


def _sums_by(groups: np.ndarray, keys: np.ndarray, count: int) -> np.ndarray:
    """The sum of the keys in each of `count` groups, modulo 2⁶⁴."""
    sums = np.zeros(count, np.uint64)
    np.add.at(sums, groups, keys)
    return sums


def _hashed_values(values: np.ndarray) -> np.ndarray:
    """Hash seven digits of each value, since a product of probabilities depends on the order of its factors."""
    mantissas, exponents = np.frexp(values + 0.0)
    # A mantissa that rounds up to 1 gets the key of 0.5 with the next exponent.
    keys = np.rint(np.ldexp(mantissas, 24)) + (exponents + 2000) * 2.0**23 * np.sign(values)
    return _hashed(keys.astype(np.int64).view(np.uint64))


def _representatives(colours: list[_Colours]) -> list[int]:
    """For each agent, the first one whose actions and observations have the same colours."""
    keys = [(np.sort(own.actions).tobytes(), np.sort(own.observations).tobytes()) for own in colours]
    return [keys.index(key) for key in keys]


def _with_a_tie_broken(
    colours: list[_Colours], representatives: list[int], random: np.random.Generator | None
) -> list[_Colours] | None:
    """In each agent of one class, give one of some equal actions or observations a new colour. None if none tie.

    Without `random`, each agent marks the first of them, which is right if the model lists them in the same order.
    """
    marked = [_Colours(own.actions.copy(), own.observations.copy(), own.states) for own in colours]
    for representative in sorted(set(representatives)):
        members = [own for own, other in zip(marked, representatives, strict=True) if other == representative]
        if len(members) == 1:
            continue
        for parts in ([own.actions for own in members], [own.observations for own in members]):
            distinct, counts = np.unique(parts[0], return_counts=True)
            if counts.max() == 1:
                continue
            tied_colour = distinct[counts > 1][0]
            for part in parts:
                tied = np.flatnonzero(part == tied_colour)
                chosen = random.choice(tied) if random else tied[0]
                part[chosen] ^= np.uint64(1)
            return marked
    return None


def _matching(own: np.ndarray, other: np.ndarray) -> np.ndarray:
    """For each of the own colours, the index of the same colour in `other`, which has them in another order."""
    matching = np.empty(len(own), int)
    matching[np.argsort(own, kind="stable")] = np.argsort(other, kind="stable")
    return matching

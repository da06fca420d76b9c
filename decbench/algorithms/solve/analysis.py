"""The structure that the methods of `solve` find in a model's tensors. Each part is computed when it is first used.

All comparisons of probabilities and rewards are exact, so a proof may rest on them.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from decbench.chain.packing import digits
from decbench.model.decpomdp import DecPOMDP
from decbench.util.grouping import distinct_pairs, distinct_rows

# The values of `public_mover` other than an agent's index.
NOBODY = -1
SEVERAL = -2


def own_indices(sizes: Sequence[int]) -> np.ndarray:
    """Return the table [joint index, agent] of the agents' own indices."""
    return np.ascontiguousarray(digits(np.arange(math.prod(sizes)), sizes).T, np.int32)


def arrival_rows(model: DecPOMDP) -> np.ndarray:
    """Return, for each non-zero p(x' | x, a) of T, the row a * X + x' of O from which the observation is drawn."""
    entries_per_action = np.diff(model.T.indptr[:: model.states])
    return np.repeat(np.arange(model.joint_actions) * model.states, entries_per_action) + model.T.indices


class ModelAnalysis:
    """What holds for `model` at any discount and horizon."""

    def __init__(self, model: DecPOMDP) -> None:
        self.model = model

    @cached_property
    def steps_from_start(self) -> np.ndarray:
        """[x]: the fewest steps that can lead to each state, or infinity."""
        return self.model.steps_from_start()

    @cached_property
    def reachable(self) -> np.ndarray:
        """The states that can occur, in ascending order."""
        return np.flatnonzero(self.steps_from_start < np.inf)

    @cached_property
    def own_actions(self) -> np.ndarray:
        """[joint action, agent]: the agent's part of it."""
        return own_indices(self.model.actions)

    @cached_property
    def effects(self) -> np.ndarray:
        """[a, x]: numbers that are equal where the distributions of the next state and joint observation are."""
        model = self.model
        T = model.T
        _, observation_kind = distinct_rows(model.O)
        states, _, outcome = distinct_pairs(T.indices, observation_kind[arrival_rows(model)])
        _, effect = distinct_rows(sparse.csr_array((T.data, outcome, T.indptr), shape=(T.shape[0], len(states))))
        return effect.reshape(-1, model.states)

    @cached_property
    def action_classes(self) -> list[np.ndarray]:
        """For each agent, [x, a]: its first action that has a's effects and reward in x, whatever the others do."""
        agents = range(self.model.agents)
        return [
            _first_equal(self.by_own_action(self.effects, i), self.by_own_action(self.model.R.T, i)) for i in agents
        ]

    @cached_property
    def has_choice(self) -> np.ndarray:
        """[x, agent]: whether it matters which action the agent takes."""
        return np.column_stack([classes.any(axis=1) for classes in self.action_classes])

    @cached_property
    def public_mover(self) -> np.ndarray:
        """[x]: the only agent who has a choice, if all the others observe its move. Otherwise NOBODY or SEVERAL."""
        movers = self.has_choice.sum(axis=1)
        mover = np.where(movers == 0, NOBODY, SEVERAL)
        if self.model.agents > 1:
            for agent in range(self.model.agents):
                states = np.flatnonzero(self.has_choice[:, agent] & (movers == 1))
                if len(states):
                    mover[states[self._is_public(agent, states)]] = agent
        return mover

    def by_own_action(self, table: np.ndarray, agent: int) -> np.ndarray:
        """Return a table [a, x] as [the agent's action, the others' joint action, x]."""
        sizes = self.model.actions
        split = table.reshape(math.prod(sizes[:agent]), sizes[agent], -1, self.model.states)
        return split.swapaxes(0, 1).reshape(sizes[agent], -1, self.model.states)

    def _is_public(self, mover: int, states: np.ndarray) -> np.ndarray:
        """For each of the states, whether every other agent's observation tells the effect of the mover's action."""
        model = self.model
        X = model.states
        joint_actions = np.arange(model.actions[mover]) * math.prod(model.actions[mover + 1 :])
        rows = (joint_actions[:, None] * X + states).ravel()
        T = model.T[rows].tocoo()
        arrivals = rows[T.row] // X * X + T.col
        seen = (sparse.csr_array((np.ones(T.nnz), (T.row, arrivals)), (len(rows), model.O.shape[0])) @ model.O).tocoo()
        effect = self.effects.ravel()[rows[seen.row]]
        hidden = np.zeros(X, bool)
        for observation in np.delete(digits(seen.col, model.observations), mover, axis=0):
            state, _, signal = distinct_pairs(rows[seen.row] % X, observation)
            effects_per_signal = np.bincount(distinct_pairs(signal, effect)[0])
            hidden[state[effects_per_signal > 1]] = True
        return ~hidden[states]


def _first_equal(effects: np.ndarray, rewards: np.ndarray) -> np.ndarray:
    """From tables [action, others, x], return [x, action]: the first action whose entries are all the same."""
    actions, others, states = effects.shape
    # Hashes propose a twin for each action, and an exact comparison confirms it.
    factors = np.random.default_rng(0).integers(2**63, size=(2, others, 1), dtype=np.uint64) | np.uint64(1)
    reward_bits = (rewards + 0.0).view(np.uint64)
    reward_bits ^= reward_bits >> np.uint64(32)
    hashes = (effects.astype(np.uint64) * factors[0] + reward_bits * factors[1]).sum(axis=1)
    order = np.argsort(hashes, axis=0, kind="stable")
    in_order = np.take_along_axis(hashes, order, axis=0)
    begins_run = np.vstack([np.ones(states, bool), in_order[1:] != in_order[:-1]])
    own = np.arange(actions)[:, None]
    run_start = np.maximum.accumulate(np.where(begins_run, own, 0), axis=0)
    twin = np.empty_like(order)
    np.put_along_axis(twin, order, np.take_along_axis(order, run_start, axis=0), axis=0)
    same = np.ones(twin.shape, bool)
    for table in (effects, rewards):
        same &= (np.take_along_axis(table, twin[:, None], axis=0) == table).all(axis=1)
    return np.where(same, twin, own).T

"""The model as the passes need it, and what controllers of a given shape cost on it."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from decbench.algorithms.solve.analysis import ModelAnalysis
from decbench.algorithms.solve.local_search.passes import StepMatrices
from decbench.algorithms.solve.local_search.symmetry import Symmetry
from decbench.algorithms.solve.method import Goal
from decbench.chain.packing import digits
from decbench.evaluation.reachable import as_rows
from decbench.util.grouping import distinct_keys, distinct_pairs, distinct_rows

MAX_PATTERNS = 32


@dataclass(frozen=True)
class Shape:
    """A prefix of layers, and then a cycle of layers. Agent i has nodes[i] nodes in each layer.

    Without a cycle there is a layer for each step of a finite horizon.
    """

    prefix: int
    cycle: int
    nodes: tuple[int, ...]

    @property
    def layers(self) -> int:
        """The number of layers."""
        return self.prefix + self.cycle

    @property
    def following(self) -> np.ndarray:
        """The layer after each layer. Where the horizon ends, it is `layers`."""
        return np.append(np.arange(1, self.layers), self.prefix)


class LayeredModel:
    """What all restarts share: the reachable part of the model, in the levels that passes.py describes.

    One more observation of each agent, its last, stands for the start. A pattern is a set of agents who have a choice
    in some state. The others wait, and have a single action there.

    Attributes
    ----------
    slots : list of int
        The number of slots of each level. Those of the last level are the extended states.
    first_action_slots : list of ndarray
        first_action_slots[i][slot of level i + 1] is the slot of level i in which agent i takes its first action.
    action_strides : ndarray
        action_strides[i, pattern] is the distance from there to its next action, or 0 if it waits.
    reward : ndarray
        The reward in each slot of level 0, less the highest.
    start, states, seen : ndarray
        Of each extended state s: its probability at the start, its state, and seen[i, s], agent i's observation.
    symmetry : Symmetry or None
        The interchangeable agents, once the search has looked for them.
    """

    def __init__(self, goal: Goal) -> None:
        self.goal = goal
        self.symmetry: Symmetry | None = None
        model = goal.model
        reachable = goal.analysis.reachable
        patterns, pattern_of_state = _patterns(goal.analysis)
        is_kept = np.all(goal.analysis.own_actions < patterns[:, None], axis=2)
        state, action = np.nonzero(is_kept[pattern_of_state])
        T, O, arrival_states = _factors(goal.analysis, state, action)
        rewards = model.R[reachable[state], action]
        self.reward = rewards - rewards.max()

        # An event is a state with a joint observation. There is one for each entry of O, and one for each start.
        starts = np.flatnonzero(model.start[reachable])
        event_states = np.concatenate([arrival_states[O.row], starts])
        seen_at_start = np.repeat(np.array(model.observations)[:, None], len(starts), axis=1)
        event_seen = np.hstack([digits(O.col, model.observations), seen_at_start])
        first_slots = np.searchsorted(state, np.arange(len(reachable) + 1))
        extended, first_slot = self._build_levels(patterns, pattern_of_state, first_slots, event_states, event_seen)

        count = self.slots[-1]
        self.states = np.empty(count, int)
        self.states[extended] = reachable[event_states]
        self.seen = np.empty((model.agents, count), int)
        self.seen[:, extended] = event_seen
        self.start = np.bincount(extended[O.nnz :], model.start[reachable[starts]], count)
        O = sparse.csr_array((O.data, (O.row, extended[: O.nnz])), shape=(len(arrival_states), count))
        self.step = StepMatrices(as_rows(T), as_rows(O), as_rows(T.T.tocsr()), as_rows(O.T.tocsr()), first_slot)

    def _build_levels(
        self,
        patterns: np.ndarray,
        pattern_of_state: np.ndarray,
        first_of_item: np.ndarray,
        event_states: np.ndarray,
        event_seen: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Follow the events from level 0, where the items are the states and first_of_item are their first slots.

        Returns each event's extended state, and the `first_slot` of StepMatrices.
        """
        model = self.goal.model
        groups = (max(model.observations) + 1) * len(patterns)
        first_slot = np.zeros((model.agents, groups + 1), np.int64)
        self.slots = [int(first_of_item[-1])]
        self.first_action_slots: list[np.ndarray] = []
        self.action_strides = np.zeros((model.agents, len(patterns)), int)
        item = event_states
        for i, y in enumerate(event_seen):
            # An item of level i + 1 is one of level i with agent i's observation. They are sorted by (y, pattern).
            group, parent, item = distinct_pairs(y * len(patterns) + pattern_of_state[event_states], item)
            later_actions = patterns[:, i + 1 :].prod(axis=1)
            slot_counts = later_actions[group % len(patterns)]
            first_of_parent = first_of_item[parent]
            first_of_item = np.append(0, slot_counts.cumsum())
            first_slot[i] = first_of_item[np.searchsorted(group, np.arange(groups + 1))]
            shifts = np.repeat(first_of_parent - first_of_item[:-1], slot_counts)
            self.first_action_slots.append(shifts + np.arange(len(shifts)))
            self.action_strides[i] = np.where(patterns[:, i] > 1, later_actions, 0)
            self.slots.append(len(shifts))
        return item, first_slot

    def discount(self, shape: Shape) -> float:
        """Return the γ of the passes. A cycle knows of no horizon, so a discount stands in for that."""
        if self.goal.horizon and shape.cycle:
            return min(self.goal.gamma, 1 - 1 / (self.goal.horizon + 1))
        return self.goal.gamma

    def table_size(self, shape: Shape) -> int:
        """Return the most entries (z, a, z') that an agent has in one layer for one observation."""
        return max(actions * nodes**2 for actions, nodes in zip(self.goal.model.actions, shape.nodes, strict=True))

    def memory(self, shape: Shape) -> int:
        """Estimate the bytes that a restart needs."""
        model = self.goal.model
        tables = shape.layers * model.agents * (max(model.observations) + 2) * (self.table_size(shape) + 16)
        frequencies = (shape.layers + 5) * self.slots[-1] + len(self.step.O.first)
        levels = (2 * model.agents + 2) * max(self.slots)
        return 8 * (2 * tables + (frequencies + levels) * math.prod(shape.nodes) + 3 * len(self.reward))

    def layer_cost(self, shape: Shape) -> float:
        """Estimate the seconds for one layer of one pass. Unlike a clock's, they are the same in every run."""
        model = self.goal.model
        Z = math.prod(shape.nodes)
        entries = len(self.step.T.value) + len(self.step.O.value)
        nanoseconds = (3.0 * entries + 12 * len(self.reward)) * math.ceil(Z / 16) + 6 * self.slots[-1] * Z
        for i, nodes in enumerate(shape.nodes):
            nanoseconds += self.slots[i + 1] * Z * model.actions[i] * (0.6 + 1.5 * math.ceil(nodes / 8))
            nanoseconds += model.observations[i] * (300 + nodes**2 * model.actions[i])
        return nanoseconds * 1e-9

    def evaluation_cost(self, shape: Shape) -> float:
        """Estimate the seconds for the exact value, if the policy reaches a fair share of its states and nodes."""
        next_states = len(self.step.T.value) / (len(self.step.T.first) - 1)
        observations = len(self.step.O.value) / (len(self.step.O.first) - 1)
        pairs = shape.layers * len(self.goal.analysis.reachable) * math.prod(shape.nodes)
        return 5e-8 * pairs * next_states * observations


def _patterns(analysis: ModelAnalysis) -> tuple[np.ndarray, np.ndarray]:
    """The agents' numbers of actions [pattern, i], and the pattern of each reachable state."""
    model = analysis.model
    counts = np.where(analysis.has_choice[analysis.reachable], model.actions, 1)
    examples, pattern_of_state = distinct_rows(counts)
    # Each pattern has its own products, so they must save enough.
    if len(examples) > MAX_PATTERNS or counts.prod(axis=1).mean() > model.joint_actions / 2:
        return np.array([model.actions]), np.zeros(len(counts), int)
    return counts[examples], pattern_of_state


def _factors(
    analysis: ModelAnalysis, state: np.ndarray, action: np.ndarray
) -> tuple[sparse.csr_array, sparse.coo_array, np.ndarray]:
    """T[(x, a), k] for these x and a, O[k, y], and the state x' of each k. Equal rows of O in x' share a k."""
    model = analysis.model
    reachable = analysis.reachable
    T = model.T[action * model.states + reachable[state]][:, reachable].tocoo()
    arrivals, arrival_of_entry = distinct_keys(action[T.row] * model.states + reachable[T.col])
    O = model.O[arrivals]
    examples, kind_of_arrival = distinct_rows(O)
    states, kinds, k = distinct_pairs(T.col, kind_of_arrival[arrival_of_entry])
    return sparse.csr_array((T.data, (T.row, k)), shape=(len(state), len(states))), O[examples[kinds]].tocoo(), states

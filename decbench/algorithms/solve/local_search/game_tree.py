"""The tree of the histories that can occur, in sequence form (Koller, Megiddo and von Stengel, 1994).

Actions with identical effects throughout a history count as one, so an agent that waits, or has one legal move, makes
no decision. A branch ends in a state from which the rewards no longer depend on the actions. An information set is a
history with several distinct actions, and a sequence is such a set with one of them. Sequence 0 is the empty one.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from decbench.algorithms.solve.graphs import Graph
from decbench.algorithms.solve.method import Goal
from decbench.chain.packing import digits
from decbench.model.decpomdp import DecPOMDP
from decbench.util.errors import LimitError
from decbench.util.graphs import distances
from decbench.util.grouping import distinct_pairs

# The Python around one step takes about as long as this many nodes.
_NODES_PER_STEP = 2000
_SECONDS_PER_NODE = 5e-7


class Terms(NamedTuple):
    """The sum of weights[k] times the product of the agents' realisation probabilities of sequences[:, k]."""

    sequences: np.ndarray
    weights: np.ndarray


class AgentStep(NamedTuple):
    """One agent's part of one step of the tree. A choice is a history with one of its distinct actions.

    Histories and choices are numbered within their step, but sequences and information sets across the steps.
    """

    parent: np.ndarray  # [history]: the choice of the step before
    observation: np.ndarray  # [history]
    history: np.ndarray  # [choice]
    action: np.ndarray  # [choice]
    sequence: np.ndarray  # [choice]: the last sequence up to and with the choice
    set_parents: np.ndarray  # [information set]: the sequence that leads to it
    set_sizes: np.ndarray  # [information set]: its number of sequences
    reach: Terms  # the discounted probabilities of the sets, with the set's number as the agent's own entry


class AgentTree:
    """One agent's part of the tree, with its numbers of `sequences` and of information `sets`."""

    def __init__(self, observations: int) -> None:
        self.observations = observations
        self.steps: list[AgentStep] = []
        self.sequences = 1
        self.sets = 0

    def add(self, step: AgentStep) -> None:
        """Add the next step."""
        self.steps.append(step)
        self.sequences += int(step.set_sizes.sum())
        self.sets += len(step.set_sizes)

    def graph(self, played: np.ndarray) -> Graph:
        """Return a deterministic policy with a node per history. played[s] says whether it plays sequence s."""
        is_made = [played[step.sequence] for step in self.steps]
        action = np.concatenate([step.action[made] for step, made in zip(self.steps, is_made, strict=True)])
        successor = np.repeat(np.arange(len(action))[:, None], self.observations, axis=1)
        node_of_choice = np.cumsum(is_made[0]) - 1
        for step, made in zip(self.steps[1:], is_made[1:], strict=True):
            node_of_parent = node_of_choice
            node_of_choice = node_of_parent[-1] + np.cumsum(made)
            history = step.history[made]
            successor[node_of_parent[step.parent[history]], step.observation[history]] = node_of_choice[made]
        return Graph(0, action, successor)


class _Frontier(NamedTuple):
    """The nodes of one step. A node is a state with a history for each agent."""

    states: np.ndarray
    probabilities: np.ndarray  # with the discount
    histories: np.ndarray  # [agent, node]
    parents: list[np.ndarray]  # [agent][history]
    observations: list[np.ndarray]  # [agent][history]


class GameTree:
    """The agents' trees, and the team's value for these rewards[x, a] as `payoff`. `build` makes them."""

    def __init__(self, goal: Goal, rewards: np.ndarray, max_nodes: float) -> None:
        self.agents = [AgentTree(count) for count in goal.model.observations]
        self.payoff = Terms(np.zeros((goal.model.agents, 0), int), np.zeros(0))
        self._goal = goal
        self._rewards = rewards
        self._nodes_left = max_nodes
        self._is_settled = _settled_states(goal.model)
        # Two actions have the same effects in all the states of a history if the sums of their keys are equal.
        random = np.random.default_rng(0)
        self._action_keys = [
            np.take_along_axis(random.integers(2**64, size=classes.shape, dtype=np.uint64), classes, axis=1)
            for classes in goal.analysis.action_classes
        ]

    def build(self) -> Iterator[float]:
        """Add one step after another, and yield the estimated seconds of each. Too many nodes raise a LimitError."""
        model = self._goal.model
        states = np.flatnonzero(model.start)
        empty_history = [np.zeros(1, int)] * model.agents
        histories = np.zeros((model.agents, len(states)), int)
        frontier = _Frontier(states, model.start[states], histories, empty_history, empty_history)
        steps_left = self._goal.horizon or math.inf
        no_branch_ends = not self._is_settled.any()
        payoff = []
        while len(frontier.states) and steps_left:
            if no_branch_ends:
                # The later steps are seldom smaller than this one.
                self._check_room((len(frontier.states) + _NODES_PER_STEP) * steps_left)
            steps_left -= 1
            node, choices = self._joint_choices(frontier)
            self._nodes_left -= len(node) + _NODES_PER_STEP
            terms, frontier = self._expanded(frontier, node, choices, steps_left)
            payoff.append(terms)
            yield _SECONDS_PER_NODE * (len(node) + _NODES_PER_STEP)
        self.payoff = merged(payoff)

    def _joint_choices(self, frontier: _Frontier) -> tuple[np.ndarray, list[np.ndarray]]:
        """Add the agents' steps. Returns every node with every joint choice in it: the node, and each one's choice."""
        last_sequences = []
        for agent, parent in zip(self.agents, frontier.parents, strict=True):
            last_sequences.append(agent.steps[-1].sequence[parent] if agent.steps else np.zeros(1, int))
        by_node = np.array([own[history] for own, history in zip(last_sequences, frontier.histories, strict=True)])

        node = np.arange(len(frontier.states))
        choices: list[np.ndarray] = []
        for i, agent in enumerate(self.agents):
            step = self._agent_step(i, frontier, last_sequences[i], by_node)
            agent.add(step)
            first_choice = np.append(0, np.bincount(step.history).cumsum())
            origin, choice = self._entries(first_choice, frontier.histories[i, node])
            node = node[origin]
            choices = [earlier[origin] for earlier in choices] + [choice]
        return node, choices

    def _agent_step(self, i: int, frontier: _Frontier, last_sequence: np.ndarray, by_node: np.ndarray) -> AgentStep:
        """Agent i's choices, given the last sequence of each of its histories, and of each agent in each node."""
        agent = self.agents[i]
        histories = frontier.histories[i]
        keys = np.zeros((len(last_sequence), self._goal.model.actions[i]), np.uint64)
        np.add.at(keys, histories, self._action_keys[i][frontier.states])
        # Adding the history's number keeps apart the histories that have the same states.
        _, distinct = np.unique(keys + np.arange(len(keys), dtype=np.uint64)[:, None], return_index=True)
        history, action = np.divmod(np.sort(distinct), keys.shape[1])

        sizes = np.bincount(history)
        is_set = sizes > 1
        new_sequence = agent.sequences - 1 + np.cumsum(is_set[history])
        sequence = np.where(is_set[history], new_sequence, last_sequence[history])

        set_of_history = agent.sets - 1 + np.cumsum(is_set)
        in_a_set = is_set[histories]
        reach = Terms(by_node[:, in_a_set], frontier.probabilities[in_a_set])
        reach.sequences[i] = set_of_history[histories[in_a_set]]
        return AgentStep(
            frontier.parents[i],
            frontier.observations[i],
            history,
            action,
            sequence,
            last_sequence[is_set],
            sizes[is_set],
            reach,
        )

    def _expanded(
        self, frontier: _Frontier, node: np.ndarray, choices: list[np.ndarray], steps_left: float
    ) -> tuple[Terms, _Frontier]:
        """The terms that these joint choices add to the payoff, and the nodes that they lead to."""
        model = self._goal.model
        gamma = self._goal.gamma
        joint_action = np.zeros(len(node), int)
        for agent, choice, count in zip(self.agents, choices, model.actions, strict=True):
            joint_action = joint_action * count + agent.steps[-1].action[choice]
        sequences = np.array([agent.steps[-1].sequence[own] for agent, own in zip(self.agents, choices, strict=True)])
        states = frontier.states[node]
        probabilities = frontier.probabilities[node]
        payoff = probabilities * self._rewards[states, joint_action]
        if steps_left == 0:
            return Terms(sequences, payoff), frontier

        origin, entry = self._entries(model.T.indptr, joint_action * model.states + states)
        next_states = model.T.indices[entry].astype(int)
        probabilities = gamma * probabilities[origin] * model.T.data[entry]

        # A branch that ends earns its state's reward in all the steps that are left.
        ends = self._is_settled[next_states]
        discounts_left = steps_left if gamma == 1 else (1 - gamma**steps_left) / (1 - gamma)
        later_payoff = probabilities[ends] * self._rewards[next_states[ends], 0] * discounts_left
        payoff += np.bincount(origin[ends], later_payoff, len(payoff))

        goes_on = np.flatnonzero(~ends)
        arrival, entry = self._entries(model.O.indptr, (joint_action[origin] * model.states + next_states)[goes_on])
        arrival = goes_on[arrival]
        rows = [next_states[arrival]]
        parents = []
        observations = []
        for choice, seen in zip(choices, digits(model.O.indices[entry], model.observations), strict=True):
            parent, observation, history = distinct_pairs(choice[origin[arrival]], seen)
            parents.append(parent)
            observations.append(observation)
            rows.append(history)
        nodes, probabilities = _summed(np.array(rows), probabilities[arrival] * model.O.data[entry])
        return Terms(sequences, payoff), _Frontier(nodes[0], probabilities, nodes[1:], parents, observations)

    def _entries(self, first: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For all the entries first[row] : first[row + 1] of the rows, their row's index in `rows`, and the entries."""
        self._goal.budget.check()
        counts = (first[rows + 1] - first[rows]).astype(int)
        self._check_room(counts.sum())
        origin = np.repeat(np.arange(len(rows)), counts)
        shifts = first[rows] - (np.cumsum(counts) - counts)
        return origin, np.arange(len(origin)) + shifts[origin]

    def _check_room(self, nodes: float) -> None:
        if nodes > self._nodes_left:
            raise LimitError("The game tree is too large.")


def merged(parts: list[Terms]) -> Terms:
    """Return the sum of the parts, with equal terms added up and zeros dropped."""
    sequences, weights = _summed(
        np.hstack([part.sequences for part in parts]), np.concatenate([part.weights for part in parts])
    )
    return Terms(sequences[:, weights != 0], weights[weights != 0])


def _summed(table: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct columns of the table, and the sum of the weights of each."""
    index = np.zeros(len(weights), int)
    for row in table:
        _, _, index = distinct_pairs(index, row)
    example = np.empty(index.max(initial=-1) + 1, int)
    example[index] = np.arange(len(index))
    return table[:, example], np.bincount(index, weights)


def _settled_states(model: DecPOMDP) -> np.ndarray:
    """Whether each state, and all that can follow it, gives one and the same reward for every joint action."""
    reward = model.R[:, 0]
    is_unsettled = (model.R != reward[:, None]).any(axis=1)
    candidates = np.flatnonzero(~is_unsettled)
    if len(candidates) == 0:
        return ~is_unsettled
    moves = model.T[(np.arange(model.joint_actions)[:, None] * model.states + candidates).ravel()].tocoo()
    origins = candidates[moves.row % len(candidates)]
    is_unsettled[origins[reward[moves.col] != reward[origins]]] = True
    backward = sparse.csr_array((moves.data, (moves.col, origins)), shape=(model.states, model.states))
    return np.isinf(distances(backward, is_unsettled))

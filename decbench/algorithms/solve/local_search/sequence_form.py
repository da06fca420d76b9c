"""Local search for games, by smoothed best responses in sequence form, on eight policies at once.

The team's value is multilinear in the agents' realisation plans. So one pass over the payoff's terms gives the value of
each of an agent's sequences, and one pass up its information sets gives its response. Arrays have a lane per policy.
Rewards are in units of their range.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from decbench.algorithms.solve.graphs import Graph
from decbench.algorithms.solve.incumbent import is_better, is_new
from decbench.algorithms.solve.local_search.arithmetic import exponentiate
from decbench.algorithms.solve.local_search.game_tree import GameTree, merged
from decbench.algorithms.solve.local_search.rewards import RewardScale
from decbench.algorithms.solve.method import Goal, Stepwise
from decbench.compiled.jit import entry, inner
from decbench.compiled.simd import add_to, fill8, larger, load8, store
from decbench.util import limits

LANES = 8

# Its priority while it builds the tree, while the best policy is its own, and otherwise.
BUILDING_PRIORITY = 0.3
LEADING_PRIORITY = 8.0
TRAILING_PRIORITY = 0.5
PATIENCE = 0.1
MAX_TREE_NODES = 3e6
_BYTES_PER_TREE_NODE = 400
_MEMORY_SHARE = 1 / 8

POPULATION_SIZE = 20
REHEATING_CHANCE = 0.35
# Each restart draws these uniformly on a log scale.
ROUNDS = (10, 300)
TEMPERATURE = (2e-3, 0.05)
NOISE = (5e-3, 0.15)
STEP_SIZE = (0.3, 1.2)  # capped at 1
# The least probability of an action. It gives unreached information sets sensible values, so new signals get tried.
EXPLORATION = 1e-3
# A restart ends with some rounds of plain best responses, in which the least noise breaks the ties.
_LAST_ROUNDS = 4
_MIN_TEMPERATURE = 1e-15
_MIN_NOISE = 1e-9
_MIN_EXPLORATION = 1e-12


class SequenceForm(NamedTuple):
    """All the agents' sequences, and all their information sets, each numbered one agent after the other."""

    first_sequence: np.ndarray  # [agent]: its empty sequence, and last the number of all sequences
    first_set: np.ndarray  # [agent, step], and last the end of the agent's sets
    sets: np.ndarray  # [set, 3]: the sequence that leads to it, and where its own sequences begin and end
    # The terms of row s sum to the value of sequence s. After those come the rows for the probability of each set.
    first_term: np.ndarray  # [row]
    weights: np.ndarray  # [term]
    factors: np.ndarray  # [term, other agent]: LANES times its sequence

    @classmethod
    def of(cls, tree: GameTree) -> "SequenceForm":
        """Lay out a tree for the kernel."""
        first_sequence = np.cumsum([0] + [agent.sequences for agent in tree.agents])
        set_counts = np.array([[0] + [len(step.set_sizes) for step in agent.steps] for agent in tree.agents])
        first_set = set_counts.cumsum().reshape(set_counts.shape)
        sets = []
        rows = []
        weights = []
        factors = []
        for i, agent in enumerate(tree.agents):
            parents = np.concatenate([step.set_parents for step in agent.steps])
            sizes = np.concatenate([step.set_sizes for step in agent.steps])
            ends = 1 + sizes.cumsum()
            sets.append(first_sequence[i] + np.column_stack([parents, ends - sizes, ends]))
            reach = merged([step.reach for step in agent.steps])
            for terms, first_row in ((tree.payoff, first_sequence[i]), (reach, first_sequence[-1] + first_set[i, 0])):
                rows.append(first_row + terms.sequences[i])
                weights.append(terms.weights)
                factors.append(np.delete(terms.sequences.T + first_sequence[:-1], i, axis=1))
        row = np.concatenate(rows)
        order = np.argsort(row, kind="stable")
        first_term = np.searchsorted(row[order], np.arange(first_sequence[-1] + first_set[-1, -1] + 1))
        offsets = np.ascontiguousarray(LANES * np.concatenate(factors)[order], np.uint32)
        return cls(first_sequence, first_set, np.concatenate(sets), first_term, np.concatenate(weights)[order], offsets)

    def uniform_behaviour(self) -> np.ndarray:
        """Return the probability of each sequence's last action if all actions are equally likely."""
        sizes = self.sets[:, 2] - self.sets[:, 1]
        behaviour = np.ones(self.first_sequence[-1])
        is_empty = np.isin(np.arange(len(behaviour)), self.first_sequence)
        behaviour[~is_empty] = np.repeat(1 / sizes, sizes)
        return behaviour


class Cooling(NamedTuple):
    """The settings [round, lane] of the responses, as flat arrays."""

    inverse_temperature: np.ndarray  # of the softmax
    noise_size: np.ndarray  # on the action values
    step_size: np.ndarray
    min_probability: np.ndarray  # of an action


class _Member(NamedTuple):
    value: float
    takes_action: np.ndarray  # [sequence]


class SequenceSearch(Stepwise):
    """A population of policies that are reheated and annealed again. It finishes at once if the tree is too large."""

    patience = math.inf  # Building the tree gives no policy, which must not count as stalling.

    def __init__(self, goal: Goal) -> None:
        super().__init__(goal, BUILDING_PRIORITY)
        self._random = np.random.default_rng(goal.seed)
        # A model on which even the smallest layered restart is slow is most likely a game, and gets a head start.
        smallest_restart = 1e-6 * goal.model.R.size
        self.delay = 0.3 - 4 * smallest_restart

    def steps(self) -> Iterator[float]:
        """Build the tree, and then anneal LANES policies at a time."""
        goal = self.goal
        scale = RewardScale(goal)
        unit = scale.unit(self.best.J)
        # Every action is tried a little, so a huge penalty would drown the other rewards.
        rewards = np.maximum(goal.model.R, scale.highest - 2 * unit) / unit
        tree = GameTree(goal, rewards, min(MAX_TREE_NODES, _MEMORY_SHARE * limits.MEMORY.value / _BYTES_PER_TREE_NODE))
        yield from tree.build()

        form = SequenceForm.of(tree)
        uniform = form.uniform_behaviour()
        noise = self._random.standard_normal(2 * LANES * len(uniform) + 1009)
        round_cost = 1e-9 * (len(form.weights) * len(tree.agents) + 30 * len(uniform) + 1000)
        members: list[_Member] = []
        best_value = -math.inf
        best_J = -math.inf
        while True:
            # As with layered controllers, a restart may take a fifth of the work before it.
            affordable = (0.05 + self.work / 5) / round_cost
            rounds = int(max(min(self._log_uniform(ROUNDS)[0], affordable), ROUNDS[0]))
            behaviour = self._starts(members, uniform)
            cooling = self._cooling(rounds, min(EXPLORATION, uniform.min() / 4))
            noise = np.roll(noise, self._random.integers(len(noise)))
            values, plans = anneal(form, behaviour, cooling, noise, goal.budget.flag)
            goal.budget.check()

            for lane, value in enumerate(values):
                members = _joined(members, _Member(float(value), behaviour[:, lane] > 0.5))
            if is_better(values.max(), best_value):
                best_value = values.max()
                self.found = goal.solution(graphs_of(tree, form, plans[:, values.argmax()]))
                best_J = max(best_J, self.found.J)
            self.patience = PATIENCE
            self.priority = TRAILING_PRIORITY if is_better(self.best.J, best_J) else LEADING_PRIORITY
            yield 5e-4 + (rounds + 2 * _LAST_ROUNDS) * round_cost

    def _starts(self, members: list[_Member], uniform: np.ndarray) -> np.ndarray:
        """The behaviour [sequence, lane] of uniform policies and of members, which try every action a little."""
        behaviour = np.repeat(uniform[:, None], LANES, axis=1)
        for lane in range(LANES):
            if members and self._random.random() < REHEATING_CHANCE:
                member = members[self._random.integers(len(members))]
                behaviour[:, lane] = (1 - EXPLORATION) * member.takes_action + EXPLORATION * uniform
        return behaviour

    def _cooling(self, rounds: int, exploration: float) -> Cooling:
        """The temperature and the noise fall linearly to zero."""
        heat = np.append(np.linspace(1, 0, rounds, endpoint=False), np.zeros(_LAST_ROUNDS))
        is_hot = np.repeat(heat > 0, LANES)
        step_size = np.tile(np.minimum(self._log_uniform(STEP_SIZE), 1), len(heat))
        return Cooling(
            inverse_temperature=1 / (np.outer(heat, self._log_uniform(TEMPERATURE)).ravel() + _MIN_TEMPERATURE),
            noise_size=np.outer(heat, self._log_uniform(NOISE)).ravel() + _MIN_NOISE,
            step_size=np.where(is_hot, step_size, 1.0),
            min_probability=np.where(is_hot, exploration, _MIN_EXPLORATION),
        )

    def _log_uniform(self, interval: tuple[float, float]) -> np.ndarray:
        """One draw for each lane."""
        low, high = interval
        return low * (high / low) ** self._random.random(LANES)


def _joined(members: list[_Member], new: _Member) -> list[_Member]:
    """A policy takes the place of one with the same value, so that the search drifts along plateaus."""
    others = [member for member in members if is_new(new.value, [member.value])]
    return sorted([*others, new], key=lambda member: -member.value)[:POPULATION_SIZE]


def graphs_of(tree: GameTree, form: SequenceForm, plan: np.ndarray) -> list[Graph]:
    """Return the controllers of a joint realisation plan that is deterministic."""
    played = np.split(plan > 0.5, form.first_sequence[1:-1])
    return [agent.graph(own) for agent, own in zip(tree.agents, played, strict=True)]


def anneal(
    form: SequenceForm, behaviour: np.ndarray, cooling: Cooling, noise: np.ndarray, stop: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Improve behaviour[sequence, lane], the probability of each sequence's last action, in place.

    `noise` holds standard normal numbers, more than `behaviour`. Returns each lane's value, and its realisation plans.
    """
    plans = np.ones_like(behaviour)
    sums = np.empty((len(form.first_term) - 1, LANES))
    _anneal(form, behaviour.ravel(), plans.ravel(), sums.ravel(), np.empty(behaviour.size), cooling, noise, stop)
    # The last agent's empty sequence has collected the value of its last response.
    return sums[form.first_sequence[-2]], plans


@entry
def _anneal(
    form: SequenceForm,
    behaviour: np.ndarray,
    plans: np.ndarray,
    sums: np.ndarray,
    scores: np.ndarray,
    cooling: Cooling,
    noise: np.ndarray,
    stop: np.ndarray,
) -> None:
    """In each round, each agent responds to the others, from its last step to its first."""
    sequences = form.first_sequence[-1]
    noise_offset = 0
    _realise(form.sets, behaviour, plans)
    for setting in range(0, len(cooling.step_size), LANES):
        for i in range(len(form.first_set)):
            if stop[0]:
                return
            first_set = form.first_set[i]
            _sum_terms(form, plans, form.first_sequence[i], form.first_sequence[i + 1], sums)
            _sum_terms(form, plans, sequences + first_set[0], sequences + first_set[-1], sums)
            # A linear congruential generator picks another part of the noise for each response.
            noise_offset = (noise_offset * 1103515245 + 12345) % (len(noise) - len(behaviour))
            for step in range(len(first_set) - 2, -1, -1):
                sets = form.sets[first_set[step] : first_set[step + 1]]
                if len(sets) == 0:
                    continue
                reach = sums[(sequences + first_set[step]) * LANES : (sequences + first_set[step + 1]) * LANES]
                _score_actions(sets, sums, reach, noise[noise_offset:], cooling, setting, scores)
                _move_towards_softmax(sets, scores, cooling, setting, behaviour, sums, reach)
            _realise(form.sets[first_set[0] : first_set[-1]], behaviour, plans)


@inner
def _realise(sets: np.ndarray, behaviour: np.ndarray, plans: np.ndarray) -> None:
    """The realisation plan of a sequence is the product of the probabilities of its actions."""
    for h in range(len(sets)):
        before = load8(plans, sets[h, 0] * LANES)
        for s in range(sets[h, 1] * LANES, sets[h, 2] * LANES, LANES):
            store(plans, s, before * load8(behaviour, s))


@inner
def _sum_terms(form: SequenceForm, plans: np.ndarray, begin: int, end: int, sums: np.ndarray) -> None:
    """Evaluate these rows of terms at the other agents' plans."""
    others = form.factors.shape[1]
    for row in range(begin, end):
        total = fill8(0.0)
        for term in range(np.uint64(form.first_term[row]), np.uint64(form.first_term[row + 1])):
            product = fill8(form.weights[term])
            if others == 1:  # This is the usual case, which a loop would slow down.
                total += product * load8(plans, form.factors[term, 0])
                continue
            for other in range(others):
                product = product * load8(plans, form.factors[term, other])
            total += product
        store(sums, row * LANES, total)


@inner
def _score_actions(
    sets: np.ndarray,
    values: np.ndarray,
    reach: np.ndarray,
    noise: np.ndarray,
    cooling: Cooling,
    setting: int,
    scores: np.ndarray,
) -> None:
    """Set the scores to exp(noisy action value / temperature), up to a factor for each set. Overwrites `reach`."""
    inverse_temperature = load8(cooling.inverse_temperature, setting)
    noise_size = load8(cooling.noise_size, setting)
    _invert(reach)
    for h in range(len(sets)):
        inverse_reach = load8(reach, h * LANES)
        highest = fill8(-np.inf)
        for s in range(sets[h, 1] * LANES, sets[h, 2] * LANES, LANES):
            score = inverse_reach * load8(values, s) + noise_size * load8(noise, s)
            highest = larger(highest, score)
            store(scores, s, score)
        for s in range(sets[h, 1] * LANES, sets[h, 2] * LANES, LANES):
            store(scores, s, inverse_temperature * (load8(scores, s) - highest))
    exponentiate(scores[sets[0, 1] * LANES : sets[-1, 2] * LANES], 1.0)


@inner
def _move_towards_softmax(
    sets: np.ndarray,
    scores: np.ndarray,
    cooling: Cooling,
    setting: int,
    behaviour: np.ndarray,
    values: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Update the behaviour in the sets, and add each set's value to that of the sequence that leads to it."""
    step_size = load8(cooling.step_size, setting)
    min_probability = load8(cooling.min_probability, setting)
    for h in range(len(sets)):
        total = fill8(0.0)
        for s in range(sets[h, 1] * LANES, sets[h, 2] * LANES, LANES):
            total += load8(scores, s)
        store(scratch, h * LANES, total)
    _invert(scratch)
    for h in range(len(sets)):
        free_probability = fill8(1.0) - float(sets[h, 2] - sets[h, 1]) * min_probability
        factor = free_probability * load8(scratch, h * LANES)
        value = fill8(0.0)
        for s in range(sets[h, 1] * LANES, sets[h, 2] * LANES, LANES):
            probability = load8(behaviour, s)
            probability += step_size * (factor * load8(scores, s) + min_probability - probability)
            store(behaviour, s, probability)
            value += probability * load8(values, s)
        add_to(values, sets[h, 0] * LANES, value)


@inner
def _invert(values: np.ndarray) -> None:
    for k in range(len(values)):
        values[k] = 1 / (values[k] + 1e-200)

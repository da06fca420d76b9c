"""Memory-bounded dynamic programming (MBDP).

Seuken and Zilberstein, "Memory-Bounded Dynamic Programming for DEC-POMDPs", IJCAI 2007.

Policy trees are built from the last step to the first. Heuristic policies, run from the start, supply likely beliefs
for each step, and each agent keeps only its part of the joint trees that are best for those beliefs. The kept trees
are the subtrees of the step before, so time and memory are linear in the horizon.

Departures from the paper: three beliefs are drawn for each tree, and the likeliest come first; half of them use only
one agent's observations; every second recursion also uses mixtures of them; second-best trees fill only the places
that the best ones leave; and a backup with too many joint trees to list is maximised for one agent at a time.
"""

import math
from collections import Counter
from itertools import cycle, islice
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from pydantic import Field
from scipy import sparse

import decbench

BELIEFS_PER_TREE = 3
# A backup with more joint trees or observations than this is searched from a few random starts, for a few rounds.
MAX_LISTED = 200_000
MAX_LISTED_OBSERVATIONS = 20
STARTS = 16
ROUNDS = 3
# The arrays of a time step take as much memory as this many entries, however small they are.
STEP_ENTRIES = 500

# An action, and then a subtree for each observation, as its index among the trees kept for the next step.
Tree = tuple[int, ...]


class Belief(NamedTuple):
    """The states that are possible, and their probabilities."""

    states: ndarray
    probabilities: ndarray


class MBDP(decbench.Solver):
    """MBDP: finite-horizon dynamic programming that keeps a few trees per step. One iteration is one recursion."""

    traits = decbench.Traits(
        horizon=True, anytime=True, iterations=10, tol=0, ignores=("epsilon", "nodes", "threads", "tol")
    )

    class Parameters(decbench.Parameters):
        max_trees: int = Field(3, ge=1, description="policy trees that each agent keeps for each step")
        max_entries: int = Field(10**8, ge=1, description="the most entries of its tables")

    @classmethod
    def check(cls, model: decbench.DecPOMDP, policy: decbench.Policy, settings: decbench.Settings) -> None:
        """Refuse a run without a horizon, or whose tables are sure to be too large."""
        solver = cls(model, policy, settings)
        horizon = solver.settings.horizon
        max_trees = solver.parameters.max_trees
        max_entries = solver.parameters.max_entries
        if horizon is None:
            raise decbench.LimitError(
                "mbdp plans backwards from the last step, so it needs a horizon. Add --horizon H."
            )
        sizes = zip(model.actions, model.observations, strict=True)
        joint_trees = math.prod(
            count_trees(actions, observations, horizon, max_trees) for actions, observations in sizes
        )
        for_values = joint_trees * (2 * model.states + STEP_ENTRIES)
        for_steps = horizon * (model.states + max_trees * (sum(model.observations) + STEP_ENTRIES))
        if for_values + for_steps > max_entries:
            advice = "a lower max_trees" if for_values > for_steps else "a shorter horizon"
            raise decbench.LimitError(
                f"mbdp cannot take {model.name} at this size: its tables would pass max_entries = {max_entries:,}. "
                f"Use {advice} or solve, or raise max_entries with --set."
            )

    def setup(self) -> None:
        self.rng = np.random.default_rng(self.settings.seed)
        self.best_J = self.true_value(self.policy) if self.settings.init else -math.inf
        self.recursions = 0
        # The tables have an axis for each agent, so those who have only one action are left out of them.
        self.members = [agent for agent, actions in enumerate(self.model.actions) if actions > 1] or [0]
        self.team = restricted(self.model, self.members)

        self.mdp_actions: list[ndarray] = []
        V = np.zeros(self.team.states)
        while len(self.mdp_actions) < (self.settings.horizon or 0) and not self.stopping:
            Q = self.team.R + self.gamma * (self.team.T @ V).reshape(-1, self.team.states).T
            self.mdp_actions.append(Q.argmax(axis=1))
            V = Q.max(axis=1)
        self.mdp_actions.reverse()

    def step(self) -> None:
        """Build one policy, with the best one so far among the heuristics."""
        self.recursions += 1
        episodes = self.sample_episodes()
        # values[state, each agent's tree] is the value of the trees that are kept for the next step.
        values = np.zeros((self.team.states,) + (1,) * self.team.agents)
        layers = []
        for time in reversed(range(self.settings.horizon or 0)):
            if self.stopping:
                return
            kept = self.select_trees([beliefs[time] for beliefs in episodes], values)
            layers.append([np.array(trees) for trees in kept])
            values = self.tree_values(layers[-1], values)
        J = float(self.team.start @ values.reshape(self.team.states, -1)[:, 0])
        if self.best_J < J and not self.stopping:
            controllers = list(self.policy.agents)
            for agent, own_layers in zip(self.members, zip(*layers, strict=True), strict=True):
                controllers[agent] = as_controller(own_layers, self.model.actions[agent])
            for agent, observations in enumerate(self.model.observations):
                if agent not in self.members:
                    controllers[agent] = decbench.Controller.deterministic(0, [0], [[0] * observations], actions=1)
            self.policy = decbench.Policy(controllers)
            self.best_J = J

    def sample_episodes(self) -> list[list[Belief]]:
        """Return the beliefs along a few episodes, for which the heuristics take turns."""
        heuristics = ["mdp", "random"]
        if self.best_J > -math.inf:
            heuristics.append("best")
        count = BELIEFS_PER_TREE * self.parameters.max_trees
        observers = [
            int(self.rng.integers(self.team.agents)) if self.rng.random() < 0.5 else None for _ in range(count)
        ]
        episodes = []
        entries = 0
        for heuristic, observer in zip(cycle(heuristics), observers, strict=False):
            episodes.append(self.sample_beliefs(heuristic, observer))
            entries += sum(len(belief.states) for belief in episodes[-1])
            self.require(entries)
        return episodes

    def require(self, entries: int) -> None:
        """End the run if a table whose size `check` could not know is too large."""
        if entries > self.parameters.max_entries:
            raise MemoryError

    def sample_beliefs(self, heuristic: str, observer: int | None) -> list[Belief]:
        """Return the beliefs along an episode under this heuristic, given all observations or only the observer's."""
        team = self.team
        controllers = [self.policy.agents[agent].likeliest() for agent in self.members] if heuristic == "best" else []
        nodes = [start for start, _, _ in controllers]
        state = int(self.rng.choice(team.states, p=team.start))
        beliefs = [Belief(np.flatnonzero(team.start), team.start[team.start > 0])]
        for mdp_action in self.mdp_actions[:-1]:
            if self.stopping:
                break
            a = mdp_action[state] if heuristic == "mdp" else self.rng.integers(team.joint_actions)
            if controllers:
                own_actions = [action[node] for (_, action, _), node in zip(controllers, nodes, strict=True)]
                a = np.ravel_multi_index(own_actions, team.actions)
            state = draw(self.rng, team.T, a * team.states + state)
            y = draw(self.rng, team.O, a * team.states + state)
            seen = np.unravel_index(y, team.observations)
            nodes = [successor[nodes[i], seen[i]] for i, (_, _, successor) in enumerate(controllers)]

            _, states, observations, probabilities = self.outcomes(beliefs[-1], np.array([a]))
            if observer is None:
                consistent = observations == y
            else:
                consistent = np.unravel_index(observations, team.observations)[observer] == seen[observer]
            states, index = np.unique(states[consistent], return_inverse=True)
            probabilities = np.bincount(index, probabilities[consistent])
            beliefs.append(Belief(states, probabilities / probabilities.sum()))
        return beliefs

    def outcomes(self, belief: Belief, actions: ndarray) -> tuple[ndarray, ndarray, ndarray, ndarray]:
        """Return each joint action, next state and joint observation that can follow a belief, and its probability."""
        X = self.team.states
        k, next_state, p = nonzeros(self.team.T, (actions[:, None] * X + belief.states).ravel())
        action_index, state_index = np.divmod(k, len(belief.states))
        rows, row = np.unique(actions[action_index] * X + next_state, return_inverse=True)
        predicted = np.bincount(row, belief.probabilities[state_index] * p)
        k, observations, q = nonzeros(self.team.O, rows)
        return rows[k] // X, rows[k] % X, observations, predicted[k] * q

    def select_trees(self, beliefs: list[Belief], values: ndarray) -> list[list[Tree]]:
        """Return each agent's trees for one step. The first are the best for the likeliest belief."""
        max_trees = self.parameters.max_trees
        keys = [(states.tobytes(), probabilities.round(9).tobytes()) for states, probabilities in beliefs]
        likeliest, *others = (beliefs[keys.index(key)] for key, _ in Counter(keys).most_common())
        mixtures = []
        if self.recursions % 2 == 0:
            # A tree that is good when an agent is unsure of the others' beliefs may be best only between two of them.
            mixtures = [mixture(likeliest, other, self.rng.random()) for other in islice(cycle(others), 2 * max_trees)]
        for_second_best = [beliefs[k] for k in self.rng.permutation(len(beliefs))[: max_trees - 1]]

        kept: list[list[Tree]] = [[] for _ in range(self.team.agents)]

        def keep_best(belief: Belief, excluded: list[list[Tree]]) -> None:
            if min(map(len, kept)) == max_trees or (kept[0] and self.stopping):
                return
            for trees, tree in zip(kept, self.best_trees(belief, values, excluded), strict=True):
                if len(trees) < max_trees and tree not in trees:
                    trees.append(tree)

        for belief in [likeliest, *mixtures, *others]:
            keep_best(belief, excluded=[])
        for belief in for_second_best:
            keep_best(belief, excluded=kept)
        return kept

    def best_trees(self, belief: Belief, values: ndarray, excluded: list[list[Tree]]) -> list[Tree]:
        """Return the joint tree that is best for this belief, among those whose subtrees have these values."""
        team = self.team
        subtrees = values.shape[1:]
        a, states, y, probabilities = self.outcomes(belief, np.arange(team.joint_actions))
        pairs, pair = np.unique(a * team.joint_observations + y, return_inverse=True)
        self.require(len(pairs) * math.prod(subtrees))
        weights = sparse.coo_array((self.gamma * probabilities, (pair, states)), (len(pairs), team.states))
        payoffs = (weights @ values.reshape(team.states, -1)).reshape(-1, *subtrees)
        a, y = np.divmod(pairs, team.joint_observations)
        reward = belief.probabilities @ team.R[belief.states]
        backup = Backup(team, reward, a, np.unravel_index(y, team.observations), payoffs)

        if max(team.observations) <= MAX_LISTED_OBSERVATIONS:
            rules = math.prod(count**own for count, own in zip(subtrees, team.observations, strict=True))
            dense_payoffs = team.joint_observations * math.prod(subtrees)
            if team.joint_actions * max(rules, dense_payoffs) <= MAX_LISTED:
                return backup.best_listed(excluded)
        return backup.local_best(self.rng)

    def tree_values(self, trees: list[ndarray], subtree_values: ndarray) -> ndarray:
        """Return the value of every combination of these trees in every state, as far as there is time."""
        team = self.team
        X = team.states
        values = np.zeros((X, *map(len, trees)))
        for combination in np.ndindex(values.shape[1:]):
            if self.stopping:
                break
            chosen = [own[k] for own, k in zip(trees, combination, strict=True)]
            a = np.ravel_multi_index([tree[0] for tree in chosen], team.actions)
            rows = np.arange(a * X, (a + 1) * X)
            next_state, y, q = nonzeros(team.O, rows)
            seen = np.unravel_index(y, team.observations)
            subtrees = [tree[1:][own] for tree, own in zip(chosen, seen, strict=True)]
            on_arrival = np.bincount(next_state, q * subtree_values[next_state, *subtrees])
            state, next_state, p = nonzeros(team.T, rows)
            values[:, *combination] = team.R[:, a] + self.gamma * np.bincount(state, p * on_arrival[next_state])
        return values


class Backup(NamedTuple):
    """The choice of a joint tree for one belief: a joint action, and each agent's subtree for each observation.

    Row k stands for a joint action `action[k]` and the observations `seen[agent][k]`, which can follow it.
    payoffs[k, each agent's subtree] is what it adds to the value, and reward[joint action] is the immediate reward.
    """

    model: decbench.DecPOMDP
    reward: ndarray
    action: ndarray
    seen: tuple[ndarray, ...]
    payoffs: ndarray

    def best_listed(self, excluded: list[list[Tree]]) -> list[Tree]:
        """List the values of all joint trees, and take the best in which no agent has an excluded tree."""
        model = self.model
        counts = self.payoffs.shape[1:]
        table = np.zeros((model.joint_actions, *model.observations, *counts))
        table[self.action, *self.seen] = self.payoffs
        # rules[agent][rule, observation] is a subtree. Each agent's two axes are replaced by one of its rules.
        rules = []
        for i, (count, observations) in enumerate(zip(counts, model.observations, strict=True)):
            rules.append(np.indices([count] * observations).reshape(observations, -1).T)
            picks = rules[i][..., None] == np.arange(count)
            table = np.tensordot(table, picks, ([1, 1 + model.agents - i], [1, 2]))
        table = (table.T + self.reward).T.reshape(model.actions + table.shape[1:])
        for i, trees in enumerate(excluded):
            if len(trees) < model.actions[i] * len(rules[i]):
                by_own_tree = np.moveaxis(table, (i, model.agents + i), (0, 1))
                for action, *subtrees in trees:
                    by_own_tree[action, np.ravel_multi_index(subtrees, [counts[i]] * len(subtrees))] = -np.inf
        best = np.unravel_index(table.argmax(), table.shape)
        return [(int(best[i]), *rules[i][best[model.agents + i]].tolist()) for i in range(model.agents)]

    def local_best(self, rng: np.random.Generator) -> list[Tree]:
        """Alternate best responses in the Bayesian game of each joint action, for all of them side by side."""
        model = self.model
        agents = range(model.agents)
        # An agent's type is a joint action and its own observation. rules[agent][start, type] is a subtree.
        keys = [self.action * count + own for count, own in zip(model.observations, self.seen, strict=True)]
        types, type_of_row = zip(*(np.unique(own, return_inverse=True) for own in keys), strict=True)
        rules = [rng.integers(self.payoffs.shape[1 + i], size=(STARTS, len(types[i]))) for i in agents]
        for _ in range(ROUNDS):
            for i in agents:
                rows = np.argsort(type_of_row[i], kind="stable")
                first_rows = np.searchsorted(type_of_row[i][rows], np.arange(len(types[i])))
                others_subtrees = [rules[j][:, type_of_row[j][rows]] for j in agents if j != i]
                payoffs = np.moveaxis(self.payoffs, 1 + i, -1)[rows[None], *others_subtrees]
                Q = np.add.reduceat(payoffs, first_rows, axis=1)
                rules[i] = Q.argmax(axis=2)

        # The last agent's Q gives the value of each start in each game.
        first_types = np.searchsorted(types[-1], np.arange(model.joint_actions) * model.observations[-1])
        totals = self.reward + np.add.reduceat(Q.max(axis=2), first_types, axis=1)
        start, best = np.unravel_index(totals.argmax(), totals.shape)
        trees = []
        for i, action in enumerate(np.unravel_index(best, model.actions)):
            game, seen = np.divmod(types[i], model.observations[i])
            subtrees = np.zeros(model.observations[i], int)
            subtrees[seen[game == best]] = rules[i][start, game == best]
            trees.append((int(action), *subtrees.tolist()))
        return trees


def count_trees(actions: int, observations: int, depth: int, limit: int) -> int:
    """Return an agent's number of policy trees, or `limit` if that is lower."""
    count = 1
    # With two actions or more, exponents past this one would only overshoot the limit further.
    highest_exponent = limit.bit_length()
    for _ in range(min(depth, highest_exponent)):
        count = min(actions * count ** min(observations, highest_exponent), limit)
    return count


def restricted(model: decbench.DecPOMDP, members: list[int]) -> decbench.DecPOMDP:
    """Return the model without the other agents, who must have only one action each."""
    if len(members) == model.agents:
        return model
    joint = np.arange(model.joint_observations)
    actions = [model.actions[i] for i in members]
    observations = [model.observations[i] for i in members]
    seen = [joint // math.prod(model.observations[i + 1 :]) % model.observations[i] for i in members]
    marginal = sparse.csr_array((np.ones(len(joint)), (joint, np.ravel_multi_index(seen, observations))))
    return decbench.DecPOMDP.from_arrays(
        model.T, model.O @ marginal, model.R, model.start, actions=actions, observations=observations
    )


def as_controller(layers: tuple[ndarray, ...], actions: int) -> decbench.Controller:
    """Return one agent's trees, given from the last step's to the first's, as a controller with a node for each."""
    first_nodes = np.cumsum([0, *map(len, layers)])
    successors = [layers[0][:, 1:]]
    for trees, first_subtree in zip(layers[1:], first_nodes, strict=False):
        successors.append(first_subtree + trees[:, 1:])
    action = np.concatenate(layers)[:, 0]
    return decbench.Controller.deterministic(first_nodes[-2], action, np.concatenate(successors), actions=actions)


def mixture(first: Belief, second: Belief, weight: float) -> Belief:
    """Return the belief that gives this weight to the first, and the rest to the second."""
    states, index = np.unique(np.concatenate([first.states, second.states]), return_inverse=True)
    terms = np.concatenate([weight * first.probabilities, (1 - weight) * second.probabilities])
    return Belief(states, np.bincount(index, terms))


def nonzeros(matrix: sparse.csr_array, rows: ndarray) -> tuple[ndarray, ndarray, ndarray]:
    """Return, for each non-zero of these rows, its position in `rows`, its column and its value."""
    counts = matrix.indptr[rows + 1] - matrix.indptr[rows]
    position = np.repeat(np.arange(len(rows)), counts)
    entries = np.arange(len(position)) + (matrix.indptr[rows] - counts.cumsum() + counts)[position]
    return position, matrix.indices[entries], matrix.data[entries]


def draw(rng: np.random.Generator, matrix: sparse.csr_array, row: int | np.integer) -> int:
    """Draw a column, with the probabilities in this row."""
    start, end = matrix.indptr[row : row + 2]
    offset = matrix.data[start : end - 1].cumsum().searchsorted(rng.random(), side="right")
    return int(matrix.indices[start + offset])

"""Smaller versions of the best policy, in which the edges into a node lead to a similar one. It suits any problem.

Agents that share a controller go on sharing it.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from decbench.algorithms.simplify.judge import Judge
from decbench.evaluation.visits import node_visits
from decbench.policy.policy import Controller, Policy
from decbench.policy.sharing import groups_of
from decbench.util.budget import Budget

# Two nodes are similar if they act alike for so many steps, of which each counts this much less than the one before.
_DEPTH = 4
_DECAY = 0.6
_FEATURES = 24
# A single node is tried with this many of the most similar others.
_SUBSTITUTES = 6
# With more nodes than this, only the nodes that are never visited are merged.
_MAX_KEPT = 4096


class _Group:
    """The agents that share a controller, with its nodes in falling order of their visits."""

    def __init__(self, policy: Policy, agents: Sequence[int], shares: Sequence[np.ndarray]) -> None:
        self.agents = agents
        self._controllers = [policy.agents[agent] for agent in agents]
        self.nodes = self._controllers[0].nodes
        self.ranking = np.argsort(-np.sum([shares[agent] for agent in agents], axis=0), kind="stable")
        self._features = _behaviour(self._controllers[0])

    def most_similar(self, nodes: np.ndarray, among: np.ndarray) -> np.ndarray:
        """Return, for each of the nodes, the most similar of the others."""
        batches = np.array_split(nodes, 1 + len(nodes) * len(among) // 2**22)
        return among[np.concatenate([self.distances(batch, among).argmin(axis=1) for batch in batches])]

    def distances(self, nodes: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Return how differently the nodes behave from the others."""
        return cdist(self._features[nodes], self._features[others])

    def merged(self, dropped: np.ndarray, substitutes: np.ndarray) -> dict[int, Controller]:
        """Return the agents' controllers without some nodes. What led to one of those leads to its substitute."""
        shared = self._controllers[0]
        kept = np.setdiff1d(np.arange(self.nodes), dropped)
        target = np.arange(self.nodes)
        target[dropped] = substitutes
        renumbering = sparse.csr_array((np.ones(self.nodes), (np.arange(self.nodes), kept.searchsorted(target))))
        rows = (kept[:, None] * shared.observations + np.arange(shared.observations)).ravel()
        smaller = Controller(shared.initial @ renumbering, shared.action[kept], shared.edges[rows] @ renumbering)
        starts = [own.initial @ renumbering for own in self._controllers]
        return dict(zip(self.agents, map(smaller.starting_in, starts), strict=True))


def round_off(judge: Judge, budget: Budget) -> None:
    """Offer the likeliest choices in place of the random ones: for all agents at once, or else group by group."""
    groups = groups_of([own.tables_digest for own in judge.best.agents])
    for agents in [range(len(judge.best.agents)), *groups]:
        budget.check()
        controllers = judge.best.agents
        changes = {
            i: Controller.deterministic(*controllers[i].likeliest(), actions=controllers[i].actions) for i in agents
        }
        judge.offer(_changed(judge.best, changes))


def cut_down(judge: Judge, budget: Budget) -> None:
    """Keep only each controller's most visited nodes, and find by bisection how few are enough."""
    policy = judge.best
    groups = _groups(judge, budget)
    too_few = 0
    enough = min(max(policy.nodes), _MAX_KEPT + 1)
    while enough - too_few > 1:
        budget.check()
        limit = max(round((too_few * enough) ** 0.5), too_few + 1)
        changes: dict[int, Controller] = {}
        for group in groups:
            kept, dropped = np.split(group.ranking, [limit])
            if len(dropped):
                changes |= group.merged(dropped, group.most_similar(dropped, kept))
        if judge.offer(_changed(policy, changes)):
            enough = limit
        else:
            too_few = limit


def merge_one_by_one(judge: Judge, budget: Budget) -> None:
    """Merge single nodes, of the largest controller first, until no merge is good enough."""
    settled: set[int] = set()
    while True:
        groups = [group for group in _groups(judge, budget) if group.nodes > 1 and group.agents[0] not in settled]
        for group in sorted(groups, key=lambda group: -group.nodes):
            if _merge_one(judge, group, budget):
                break
            settled.update(group.agents)
        else:
            return


def _merge_one(judge: Judge, group: _Group, budget: Budget) -> bool:
    for node in group.ranking[::-1, None]:
        others = np.setdiff1d(group.ranking, node)
        for substitute in others[group.distances(node, others)[0].argsort(kind="stable")][:_SUBSTITUTES, None]:
            budget.check()
            if judge.offer(_changed(judge.best, group.merged(node, substitute))):
                return True
    return False


def _groups(judge: Judge, budget: Budget) -> list[_Group]:
    policy = judge.best
    shares = [visits.shares for visits in node_visits(judge.objective, policy, Budget(flag=budget.flag))]
    return [_Group(policy, agents, shares) for agents in groups_of([own.tables_digest for own in policy.agents])]


def _changed(policy: Policy, changes: dict[int, Controller]) -> Policy:
    return Policy([changes.get(agent, own) for agent, own in enumerate(policy.agents)])


def _behaviour(controller: Controller) -> np.ndarray:
    """A random projection [node, feature] of what each node does after each short history."""
    random = np.random.default_rng(0)
    features = controller.action
    for _ in range(_DEPTH):
        following = (controller.edges @ features).reshape(controller.nodes, -1)
        projection = random.normal(size=(following.shape[1], _FEATURES)) / np.sqrt(_FEATURES * controller.observations)
        features = np.hstack([controller.action, _DECAY * following @ projection])
    return features

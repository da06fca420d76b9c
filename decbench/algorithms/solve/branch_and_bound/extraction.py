"""Reads the optimal policy from a search that has solved its root to the last step."""

import numpy as np

from decbench.algorithms.solve.analysis import SEVERAL
from decbench.algorithms.solve.branch_and_bound.dynamics import plan_actions
from decbench.algorithms.solve.branch_and_bound.hashing import find
from decbench.algorithms.solve.branch_and_bound.occupancies import Store, is_idle
from decbench.algorithms.solve.branch_and_bound.stack import SOLVED, Search, problem_key, with_choice
from decbench.algorithms.solve.branch_and_bound.transitions import rule_key, successors
from decbench.algorithms.solve.graphs import Graph
from decbench.compiled.jit import entry
from decbench.model.decpomdp import DecPOMDP


def optimal_policy(model: DecPOMDP, search: Search, horizon: int) -> list[Graph]:
    """Each cluster of each occupancy state on the way is a node. A history that cannot occur stays in its node."""
    store = search.store
    controllers = _Controllers(model, store)
    root = int(search.children["occupancy"][0])
    layer = {root: controllers.new_nodes(root)}
    for steps in range(horizon, 0, -1):
        next_layer: dict[int, np.ndarray] = {}
        for occupancy, nodes in layer.items():
            record = store.occupancies[occupancy]
            suits_plans = search.min_plan_types <= record["last"] - record["first"] <= search.max_plan_types
            plans = bool(steps == 2 and suits_plans and record["mover"] == SEVERAL)
            successor = nodes.repeat(store.observations)
            if steps == 1 or plans:
                rule = _final_rule(search, occupancy, steps, plans)
            else:
                rule, edges = _rule_and_edges(search, occupancy, steps)
                for edge in edges:
                    target = int(edge["target"])
                    if target not in next_layer:
                        next_layer[target] = controllers.new_nodes(target)
                    joins = store.numbers[edge["numbers"] + len(rule) :][: len(successor)]
                    successor = np.where(joins >= 0, next_layer[target][joins], successor)
            controllers.add(occupancy, rule, successor.reshape(len(rule), -1), plans)
        layer = next_layer
    return controllers.graphs()


class _Controllers:
    """The agents' nodes, which must be added in the order in which they were numbered.

    An agent's first nodes repeat one action each. They serve as the second step of its plans.
    """

    def __init__(self, model: DecPOMDP, store: Store) -> None:
        self._model = model
        self._store = store
        self._counts = np.array(model.actions)
        self._actions = [[np.arange(count)] for count in model.actions]
        self._successors = [
            [np.arange(actions)[:, None].repeat(observations, axis=1)]
            for actions, observations in zip(model.actions, model.observations, strict=True)
        ]

    def new_nodes(self, occupancy: int) -> np.ndarray:
        """Number a node for each cluster of the occupancy state."""
        first_cluster = self._store.first_cluster[occupancy]
        clusters = np.diff(first_cluster)
        nodes = np.arange(first_cluster[-1]) + (self._counts - first_cluster[:-1]).repeat(clusters)
        self._counts += clusters
        return nodes

    def add(self, occupancy: int, rule: np.ndarray, successor: np.ndarray, plans: bool) -> None:
        """Add the nodes of the occupancy state, from its decision rule and the next nodes [cluster, y]."""
        first_cluster = self._store.first_cluster[occupancy]
        for agent, observations in enumerate(self._model.observations):
            own = slice(first_cluster[agent], first_cluster[agent + 1])
            if plans:
                chosen = plan_actions(rule[own], self._model.actions[agent], observations)
                self._actions[agent].append(chosen[0])
                self._successors[agent].append(chosen[1:].T)
            else:
                self._actions[agent].append(rule[own])
                self._successors[agent].append(successor[own, :observations])

    def graphs(self) -> list[Graph]:
        parts = zip(self._model.actions, self._actions, self._successors, strict=True)
        return [Graph(start, np.concatenate(actions), np.vstack(edges)) for start, actions, edges in parts]


def _rule_and_edges(search: Search, occupancy: int, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The best decision rule, and the edges that follow it. They are made again if the store was emptied."""
    store = search.store
    clusters = int(store.occupancies["clusters"][occupancy])
    first = _read_rule(search, occupancy, steps, 0, clusters)
    rule = search.rules[:clusters].copy()
    while first < 0:
        store.scratch.rule[:clusters] = rule
        first = _successors(store, occupancy)
        fault = store.fault
        store.fault = 0
        if fault and not store.make_room(fault):
            raise MemoryError
    return rule, store.edges[first : first + store.edges["siblings"][first]]


def _final_rule(search: Search, occupancy: int, steps: int, plans: bool) -> np.ndarray:
    """The best decision rule of a final game. The search finds the responder's actions without storing them."""
    store = search.store
    model = store.model
    record = store.occupancies[occupancy]
    responder = int(record["responder"])
    _read_rule(search, occupancy, steps, int(plans), responder)
    rule = search.rules[: record["clusters"]].copy()

    counts = (model.own_plan if plans else model.own_action)[-1] + 1
    values = model.plan_values[: len(model.R) * len(model.own_plan)] if plans else model.R
    first_entry = store.first_entry[record["first"] : record["last"] + 1]
    entries = slice(first_entry[0], first_entry[-1])
    clusters = store.joint_types[record["first"] : record["last"]].repeat(np.diff(first_entry), axis=0)
    others_action = np.zeros(len(clusters), np.int64)
    for agent, count in enumerate(counts[:-1]):
        others_action = others_action * count + rule[clusters[:, agent]]
    payoffs = values.reshape(len(model.R), -1, counts[-1])[store.state[entries], others_action]
    sums = np.zeros((len(rule), counts[-1]))
    np.add.at(sums, clusters[:, -1], store.probability[entries, None] * payoffs)
    rule[responder:] = sums[responder:].argmax(axis=1)
    return rule


@entry
def _read_rule(search: Search, occupancy: int, steps: int, plans: int, clusters: int) -> int:
    """Write the best actions of the first clusters to `search.rules`. Returns their first edge, or else -1."""
    key = problem_key(search.store, occupancy, steps)
    for cluster in range(clusters):
        search.rules[cluster] = 0
        if not is_idle(search.store, occupancy, cluster):
            best = find(search.bounds, key)
            if best.progress == SOLVED:
                search.rules[cluster] = best.number
            key = with_choice(key, cluster, search.rules[cluster], plans)
    known = find(search.store.index, rule_key(occupancy, search.rules[:clusters]))
    return known.number if known.low else -1


@entry
def _successors(store: Store, occupancy: int) -> int:
    return successors(store, occupancy)

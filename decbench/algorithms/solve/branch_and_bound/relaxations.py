"""Two ways to write an occupancy state as a mixture of smaller ones.

Revealing to all agents which member of the mixture they are in can only help them, so the weighted sum of the members'
values is an upper bound. A member keeps the clusters of the whole, so that a partial decision rule carries over to it.

A *subproblem* reveals the joint type of a few steps ago. The older that is, the tighter the bound.

A *part* applies where only one agent moves, and the others observe its action. It reveals the action that the decision
rule gives the mover's cluster, or that the cluster is undecided. The actions are public anyway, so the bound is exact
for a complete rule. Many rules share each part.
"""

import numpy as np

from decbench.algorithms.solve.branch_and_bound.hashing import GROUPS_KEY, extended, find, insert
from decbench.algorithms.solve.branch_and_bound.occupancies import (
    NEGLIGIBLE,
    NO_ORIGIN,
    Store,
    adopt,
    belief,
    commit,
    has_room,
)
from decbench.algorithms.solve.branch_and_bound.transitions import add_edge, expand
from decbench.compiled.jit import inline, inner

# Normalising the end of a path magnifies what was dropped along it, so a path may not be less likely than this.
_RAREST_PATH = 1e-50


@inner
def make_subproblems(store: Store, occupancy: int, private_steps: int) -> None:
    """Set the `subproblems` of an occupancy state. They stay unset if there is no room, or if its origin has changed.

    A subproblem has a lower age than the whole problem, so the recursion comes to an end.
    """
    whole = store.occupancies[occupancy]
    path = store.scratch.path
    original = store.scratch.original
    age = whole.age
    past, steps = _trace_back(store, whole, private_steps)
    if not has_room(store, past.last - past.first, whole.clusters):
        return
    first = store.edge_count
    count = 0
    store.edge_count += past.last - past.first
    for joint_type in range(past.first, past.last):
        begin = store.first_entry[joint_type]
        end = store.first_entry[joint_type + 1]
        weight = 0.0
        for e in range(begin, end):
            weight += store.probability[e]
        subproblem = belief(store, store.state[begin:end], store.probability[begin:end])
        for agent in range(store.agents):
            original[agent] = store.joint_types[joint_type, agent]
        step = steps
        while step > 0 and subproblem >= 0:
            step -= 1
            edge = _follow(store, subproblem, path[step])
            if edge < 0:
                return
            subproblem = store.edges[edge].target
            weight *= store.edges[edge].probability / store.edges[path[step]].probability
        if not has_room(store, steps, whole.clusters):
            return
        if subproblem < 0:  # This joint type cannot lead to the whole problem.
            continue
        if weight < NEGLIGIBLE:
            store.dropped = 1
            continue
        new = store.edges[first + count]
        new.probability = weight
        new.numbers = store.number_count
        new.target = subproblem
        for cluster in range(store.occupancies[subproblem].clusters):
            store.numbers[store.number_count] = original[cluster]
            store.number_count += 1
        count += 1
    if whole.age == age:
        whole.subproblems = first
        whole.subproblem_count = count


@inline
def _trace_back(store: Store, whole: np.record, private_steps: int) -> tuple[np.record, int]:
    """Follow the origins back, and list them in `scratch.path`. Returns the occupancy state there, and the steps."""
    path = store.scratch.path
    past = whole
    steps = 0
    likelihood = 1.0
    while steps < min(private_steps, len(path)):
        origin = store.edges[past.origin]
        likelihood *= origin.probability
        if store.occupancies[origin.source].age == 0 or likelihood < _RAREST_PATH:
            break
        path[steps] = past.origin
        past = store.occupancies[origin.source]
        steps += 1
    return past, steps


@inner
def _follow(store: Store, subproblem: int, guide: int) -> int:
    """The edge that takes a subproblem along the whole problem's edge `guide`, or -1 if there is no room.

    It updates `scratch.original` to the targets of the two edges.
    """
    scratch = store.scratch
    histories = scratch.histories
    original = scratch.original
    clusters = store.occupancies[subproblem].clusters
    Y = store.observations
    rule = store.numbers[store.edges[guide].numbers :]
    joins = rule[store.occupancies[store.edges[guide].source].clusters :]

    # Histories form a group if they join the same cluster of the whole. first_history[1 + cluster] stands for them.
    first_history = scratch.slots
    key = extended(GROUPS_KEY, subproblem)
    for cluster in range(clusters - 1, -1, -1):
        scratch.rule[cluster] = rule[original[cluster]]
        key = extended(key, scratch.rule[cluster])
        for y in range(Y - 1, -1, -1):
            joined = joins[original[cluster] * Y + y]
            histories[cluster * Y + y].cluster = joined
            first_history[1 + joined] = cluster * Y + y
    first_history[0] = -1
    for h in range(clusters * Y):
        histories[h].group = first_history[1 + histories[h].cluster]
        key = extended(key, histories[h].group)
    store.work += 200 + 12 * clusters * Y

    known = find(store.index, key)
    edge = known.number if known.low else add_edge(store, subproblem, expand(store, subproblem))
    if edge >= 0:
        insert(store.index, key).number = edge
        adopt(store, edge)
        numbers = store.numbers[store.edges[edge].numbers + clusters :]
        for h in range(clusters * Y):
            if numbers[h] >= 0:
                original[numbers[h]] = histories[h].cluster
    return edge


@inner
def add_part(store: Store, source: int, rule: np.ndarray, action: int) -> int:
    """Store the edge to the joint types in which the mover has this action. Returns it, or -1 if there is no room."""
    whole = store.occupancies[source]
    entries = store.first_entry[whole.last] - store.first_entry[whole.first]
    if not has_room(store, entries, whole.clusters):
        return -1

    # Copy the joint types past the end of the store, and mark their clusters with 0.
    number = store.scratch.original
    for cluster in range(whole.clusters):
        number[cluster] = -1
    first = store.joint_type_count
    count = 0
    total = 0.0
    for joint_type in range(whole.first, whole.last):
        if rule[store.joint_types[joint_type, whole.mover]] != action:
            continue
        for agent in range(store.agents):
            cluster = store.joint_types[joint_type, agent]
            store.joint_types[first + count, agent] = cluster
            number[cluster] = 0
        end = store.first_entry[first + count]
        for e in range(store.first_entry[joint_type], store.first_entry[joint_type + 1]):
            store.state[end] = store.state[e]
            store.probability[end] = store.probability[e]
            total += store.probability[e]
            end += 1
        count += 1
        store.first_entry[first + count] = end

    # Number the marked clusters anew, and normalise.
    first_cluster = store.first_cluster[store.occupancy_count]
    first_cluster[0] = 0
    kept = 0
    for agent in range(store.agents):
        for cluster in range(store.first_cluster[source, agent], store.first_cluster[source, agent + 1]):
            if number[cluster] == 0:
                number[cluster] = kept
                store.numbers[store.number_count + kept] = cluster
                kept += 1
        first_cluster[agent + 1] = kept
    for joint_type in range(first, first + count):
        for agent in range(store.agents):
            store.joint_types[joint_type, agent] = number[store.joint_types[joint_type, agent]]
    for e in range(store.first_entry[first], store.first_entry[first + count]):
        store.probability[e] /= total

    edge = store.edges[store.edge_count]
    edge.probability = total
    edge.numbers = store.number_count
    edge.target = commit(store, count)
    if store.occupancies[edge.target].age == NO_ORIGIN:
        store.occupancies[edge.target].age = 0
    store.edge_count += 1
    store.number_count += kept
    store.deepest_parts = max(store.deepest_parts, whole.clusters)
    store.work += 300 + 3 * entries + 30 * count
    return store.edge_count - 1

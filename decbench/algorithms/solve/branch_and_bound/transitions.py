"""The successors of an occupancy state under a decision rule, with no loss of value. `successors` is the top function.

Two histories of an agent join one cluster if they give the same distribution of the state and the others' histories.
The clusters then fall into connected components, which share no joint type. The component is common knowledge among
the agents, so each component is a separate successor.
"""

import numpy as np

from decbench.algorithms.solve.branch_and_bound.hashing import (
    HISTORY_KEY,
    RULE_KEY,
    Key,
    extended,
    extended_by_all,
    find,
    home,
    insert,
    key_of,
    plus,
    rounded,
)
from decbench.algorithms.solve.branch_and_bound.occupancies import (
    NEGLIGIBLE,
    SCRATCH_FULL,
    Scratch,
    Store,
    adopt,
    commit,
    has_room,
)
from decbench.compiled.jit import inline, inner


@inner
def successors(store: Store, source: int) -> int:
    """The first of the edges that follow `scratch.rule`, one for each component, or -1 if there is no room."""
    histories = store.scratch.histories
    clusters = store.occupancies[source].clusters
    history_count = clusters * store.observations
    key = rule_key(source, store.scratch.rule[:clusters])
    known = find(store.index, key)
    if known.low:
        return known.number

    outcomes = expand(store, source)
    if store.fault:
        return -1
    _hash_histories(store, history_count, outcomes)
    _cluster(store, source)
    _join_components(store, outcomes)

    first = store.edge_count
    for root in range(history_count):
        if histories[root].cluster == root and histories[root].component == root:
            for h in range(history_count):
                is_inside = histories[h].cluster >= 0 and _component(histories, h) == root
                histories[h].group = histories[h].cluster if is_inside else -1
            if add_edge(store, source, outcomes) < 0:
                return -1
    store.edges[first].siblings = store.edge_count - first
    insert(store.index, key).number = first
    return first


@inline
def rule_key(source: int, rule: np.ndarray) -> Key:
    return extended_by_all(extended(RULE_KEY, source), rule)


@inline
def joint_action(store: Store, joint_type: int, rule: np.ndarray) -> int:
    actions = store.model.actions
    action = 0
    for agent in range(len(actions)):
        action = action * actions[agent] + rule[store.joint_types[joint_type, agent]]
    return action


@inner
def expand(store: Store, source: int) -> int:
    """Write the outcomes of `scratch.rule`, and return their number."""
    model = store.model
    scratch = store.scratch
    occupancy = store.occupancies[source]
    if occupancy.clusters * store.observations > len(scratch.histories):
        store.fault = SCRATCH_FULL
        return 0
    outcomes = 0
    entries = 0
    for joint_type in range(occupancy.first, occupancy.last):
        rows = joint_action(store, joint_type, scratch.rule) * len(scratch.by_state)
        first_outcome = outcomes
        for place in range(_predict(store, joint_type, rows)):
            state = scratch.states[place]
            reached = scratch.by_state[state]
            scratch.by_state[state] = 0.0
            for o in range(model.O_first[rows + state], model.O_first[rows + state + 1]):
                y = model.O_observation[o]
                probability = reached * model.O_probability[o]
                if entries == len(scratch.entries):
                    store.fault = SCRATCH_FULL  # The loops go on, so that `by_state` is cleared.
                    continue
                if probability < NEGLIGIBLE:
                    store.dropped = 1
                    continue
                k = scratch.by_observation[y]
                if not (first_outcome <= k < outcomes and scratch.heads[k] == y):
                    k = outcomes
                    outcomes += 1
                    _begin_outcome(store, k, joint_type, y)
                outcome = scratch.outcomes[k]
                new = scratch.entries[entries]
                new.probability = probability
                new.state = state
                new.following = outcome.entry
                outcome.probability += probability
                outcome.entry = entries
                entries += 1
    store.work += 100 + 20 * entries + 40 * outcomes
    store.longest_sum = max(store.longest_sum, entries)
    return outcomes


@inline
def _predict(store: Store, joint_type: int, rows: int) -> int:
    """Add up the next states in `scratch.by_state`, from these rows of T. Returns how many `scratch.states` lists."""
    model = store.model
    by_state = store.scratch.by_state
    count = 0
    work = 0
    for e in range(store.first_entry[joint_type], store.first_entry[joint_type + 1]):
        row = rows + store.state[e]
        weight = store.probability[e]
        for t in range(model.T_first[row], model.T_first[row + 1]):
            state = model.T_state[t]
            if by_state[state] == 0:
                store.scratch.states[count] = state
                count += 1
            # A state that is in use never returns to 0, even if the product underflows.
            by_state[state] += max(weight * model.T_probability[t], NEGLIGIBLE * NEGLIGIBLE)
            work += 2
    store.work += work
    return count


@inline
def _begin_outcome(store: Store, k: int, joint_type: int, y: int) -> None:
    scratch = store.scratch
    scratch.by_observation[y] = k
    scratch.heads[k] = y
    scratch.outcomes[k].probability = 0.0
    scratch.outcomes[k].entry = -1
    for agent in range(store.agents):
        cluster = store.joint_types[joint_type, agent]
        scratch.outcome_histories[k, agent] = cluster * store.observations + store.model.own_observation[y, agent]


@inner
def _hash_histories(store: Store, history_count: int, outcomes: int) -> None:
    """Give each history its probability, and the key of its distribution of the state and the others' histories."""
    scratch = store.scratch
    histories = scratch.histories
    agents = store.agents
    for h in range(history_count):
        histories[h].probability = 0.0
        histories[h].low = 0
        histories[h].high = 0
        histories[h].cluster = -1
    for k in range(outcomes):
        for agent in range(agents):
            histories[scratch.outcome_histories[k, agent]].probability += scratch.outcomes[k].probability
    for k in range(outcomes):
        for agent in range(agents):
            own = histories[scratch.outcome_histories[k, agent]]
            others = HISTORY_KEY
            for other in range(agents):
                others = extended(others, -1 if other == agent else scratch.outcome_histories[k, other])
            key = key_of(own)
            e = scratch.outcomes[k].entry
            while e >= 0:
                entry = scratch.entries[e]
                conditional = rounded(entry.probability / own.probability, store.bits)
                key = plus(key, extended(extended(others, entry.state), conditional))
                e = entry.following
                store.work += 8
            own.low, own.high = key


@inner
def _cluster(store: Store, source: int) -> None:
    """Set the `cluster` of each history that can occur to the first history with the same key."""
    histories = store.scratch.histories
    distinct = store.scratch.slots
    first_cluster = store.first_cluster[source]
    for agent in range(store.agents):
        count = 0
        for h in range(first_cluster[agent] * store.observations, first_cluster[agent + 1] * store.observations):
            history = histories[h]
            if history.probability > 0:
                # The history itself ends the search for a twin.
                distinct[count] = h
                twin = 0
                while histories[distinct[twin]].low != history.low or histories[distinct[twin]].high != history.high:
                    twin += 1
                history.cluster = distinct[twin]
                history.component = h
                if twin == count:
                    count += 1


@inline
def _join_components(store: Store, outcomes: int) -> None:
    """Put the clusters of each outcome into one component."""
    scratch = store.scratch
    histories = scratch.histories
    for k in range(outcomes):
        for agent in range(1, store.agents):
            root = _component(histories, scratch.outcome_histories[k, 0])
            histories[_component(histories, scratch.outcome_histories[k, agent])].component = root


@inline
def _component(histories: np.ndarray, history: int) -> int:
    """The root of the history's cluster in the union-find structure of components."""
    root = histories[history].cluster
    while histories[root].component != root:
        histories[root].component = histories[histories[root].component].component
        root = histories[root].component
    return root


@inner
def add_edge(store: Store, source: int, outcomes: int) -> int:
    """Store the edge whose clusters are the histories' groups, and return its number, or -1 if there is no room."""
    histories = store.scratch.histories
    clusters = store.occupancies[source].clusters
    history_count = clusters * store.observations
    total, entries = _rank_groups(store, history_count, outcomes)
    if not has_room(store, entries, clusters + history_count):
        return -1
    _number_clusters(store, source)
    joint_types = _gather_joint_types(store, outcomes)
    _gather_entries(store, joint_types, total)

    number = store.edge_count
    edge = store.edges[number]
    edge.probability = total
    edge.numbers = store.number_count
    edge.source = source
    edge.target = commit(store, joint_types) if joint_types else -1
    numbers = store.numbers[store.number_count :]
    for cluster in range(clusters):
        numbers[cluster] = store.scratch.rule[cluster]
    for history in range(history_count):
        group = histories[history].group
        numbers[clusters + history] = histories[group].number if group >= 0 else -1
    adopt(store, number)
    store.edge_count += 1
    store.number_count += clusters + history_count
    store.work += 300 + 10 * (clusters + history_count) + 5 * outcomes + 15 * entries
    return number


@inline
def _is_kept(scratch: Scratch, outcome: int) -> bool:
    """Whether all the outcome's histories have a group."""
    histories = scratch.outcome_histories[outcome]
    is_kept = True
    for agent in range(len(histories)):
        is_kept &= scratch.histories[histories[agent]].group >= 0
    return is_kept


@inner
def _rank_groups(store: Store, history_count: int, outcomes: int) -> tuple[float, int]:
    """Rank each group by its probability. Returns the probability and the entries of the outcomes that are kept."""
    scratch = store.scratch
    histories = scratch.histories
    for history in range(history_count):
        histories[history].rank = 0.0
        histories[history].number = -1
    total = 0.0
    entries = 0
    for k in range(outcomes):
        if not _is_kept(scratch, k):
            continue
        total += scratch.outcomes[k].probability
        rank = 0.0
        e = scratch.outcomes[k].entry
        while e >= 0:
            entry = scratch.entries[e]
            # The states break ties, so that equal occupancy states are numbered alike.
            rank += entry.probability * (1 + 1e-9 * (entry.state * entry.state * 7919 % 1009))
            entries += 1
            e = entry.following
        for agent in range(store.agents):
            histories[histories[scratch.outcome_histories[k, agent]].group].rank += rank
    return total, entries


@inner
def _number_clusters(store: Store, source: int) -> None:
    """Number each agent's groups by falling rank, which is the order in which the search decides them."""
    histories = store.scratch.histories
    order = store.scratch.slots
    old_first = store.first_cluster[source]
    new_first = store.first_cluster[store.occupancy_count]
    new_first[0] = 0
    count = 0
    for agent in range(store.agents):
        for history in range(old_first[agent] * store.observations, old_first[agent + 1] * store.observations):
            if histories[history].rank > 0:
                place = count
                while place > new_first[agent] and histories[order[place - 1]].rank < histories[history].rank:
                    order[place] = order[place - 1]
                    place -= 1
                order[place] = history
                count += 1
        new_first[agent + 1] = count
    for number in range(count):
        histories[order[number]].number = number


@inner
def _gather_joint_types(store: Store, outcomes: int) -> int:
    """Write the joint types past the end of the store, each with a list of its outcomes, and return their number."""
    scratch = store.scratch
    first = store.joint_type_count
    size = 4
    while size < 2 * outcomes:
        size *= 2
    for slot in range(size):
        scratch.slots[slot] = -1
    count = 0
    for k in range(outcomes):
        if not _is_kept(scratch, k):
            continue
        new = store.joint_types[first + count]
        for agent in range(len(new)):
            new[agent] = scratch.histories[scratch.histories[scratch.outcome_histories[k, agent]].group].number
        slot = home(extended_by_all(HISTORY_KEY, new), size)
        is_same = False
        while not is_same:
            slot = (slot + 1) & (size - 1)
            if scratch.slots[slot] < 0:
                scratch.slots[slot] = count
                scratch.heads[count] = -1
                count += 1
            is_same = True
            for agent in range(len(new)):
                is_same &= store.joint_types[first + scratch.slots[slot], agent] == new[agent]
        joint_type = scratch.slots[slot]
        scratch.outcomes[k].following = scratch.heads[joint_type]
        scratch.heads[joint_type] = k
    return count


@inner
def _gather_entries(store: Store, joint_types: int, total: float) -> None:
    """Give each new joint type the normalised sum of its outcomes' entries."""
    scratch = store.scratch
    by_state = scratch.by_state
    first = store.joint_type_count
    for joint_type in range(first, first + joint_types):
        end = store.first_entry[joint_type]
        k = scratch.heads[joint_type - first]
        while k >= 0:
            e = scratch.outcomes[k].entry
            while e >= 0:
                entry = scratch.entries[e]
                if by_state[entry.state] == 0:
                    store.state[end] = entry.state
                    end += 1
                by_state[entry.state] += entry.probability
                e = entry.following
            k = scratch.outcomes[k].following
        for e in range(store.first_entry[joint_type], end):
            store.probability[e] = by_state[store.state[e]] / total
            by_state[store.state[e]] = 0.0
        store.first_entry[joint_type + 1] = end

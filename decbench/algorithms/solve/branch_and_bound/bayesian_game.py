"""The quick bound on a partial decision rule: a Bayesian game whose payoffs come from an upper bound Q(x, a).

The last agent, the responder, picks one action for each of its clusters. Where the others' actions are undecided, they
are picked for each joint type separately. So the bound is the game's value once only the responder is undecided.

    payoffs[θ, b, a]    Σ_x p(θ, x) Q(x, (b, a)), for joint type θ, the others' joint action b and the responder's a
    sums[c, a]          Σ_θ max_b payoffs[θ, b, a], over the joint types of the responder's cluster c

The arrays are flat and padded, and are read four numbers at a time. The functions work on the top frame.
"""

import numpy as np

from decbench.algorithms.solve.branch_and_bound.dynamics import MAX_ACTIONS, PADDING
from decbench.algorithms.solve.branch_and_bound.stack import Search
from decbench.compiled.jit import inline, inner
from decbench.compiled.machine import is_set
from decbench.compiled.simd import fill4, larger, load4
from decbench.compiled.simd import store as store_vector

# The dual descent ends when a sweep covers less than this part of the distance to the target, or of its own gain.
_MIN_DUAL_PROGRESS = 0.03


@inline
def own_actions(search: Search, frame: np.record) -> np.ndarray:
    """[joint action, agent] in the frame's game."""
    return search.store.model.own_plan if frame.plans else search.store.model.own_action


@inline
def action_count(search: Search, frame: np.record, agent: int) -> int:
    own_action = own_actions(search, frame)
    return own_action[len(own_action) - 1, agent] + 1


@inline
def responder_rule(search: Search, frame: np.record) -> np.ndarray:
    return search.rules[frame.rule + search.store.occupancies[frame.occupancy].responder : frame.rules_end]


@inline
def _allows(clusters: np.ndarray, rule: np.ndarray, actions: np.ndarray) -> bool:
    """Whether the decision rule allows these actions in these clusters, for all agents but the responder."""
    for agent in range(len(clusters) - 1):
        chosen = rule[clusters[agent]]
        if chosen >= 0 and chosen != actions[agent]:
            return False
    return True


@inner
def set_up_game(search: Search, frame: np.record, Q: np.ndarray) -> None:
    """Fill in the sums, and the payoffs that the decision rule allows."""
    store = search.store
    reals = search.reals
    occupancy = store.occupancies[frame.occupancy]
    rule = search.rules[frame.rule :]
    own_action = own_actions(search, frame)
    joint_actions = len(own_action)
    responder = store.agents - 1
    responses = action_count(search, frame, responder)
    best = reals[frame.reals_end :]
    work = 0
    for k in range(frame.sums, frame.reals_end):
        reals[k] = 0.0
    for joint_type in range(occupancy.first, occupancy.last):
        begin = store.first_entry[joint_type]
        end = store.first_entry[joint_type + 1]
        clusters = store.joint_types[joint_type]
        row = frame.payoffs + (joint_type - occupancy.first) * joint_actions
        for a in range(0, responses, 4):
            store_vector(best, a, fill4(-np.inf))
        b = 0
        while b < joint_actions:
            if _allows(clusters, rule, own_action[b]):
                # The last vector may run into the next row, which is written later or never read.
                for a in range(0, responses, 4):
                    payoff = fill4(0.0)
                    for e in range(begin, end):
                        payoff += store.probability[e] * load4(Q, store.state[e] * joint_actions + b + a)
                    store_vector(reals, row + b + a, payoff)
                    store_vector(best, a, larger(payoff, load4(best, a)))
                    work += 6 + end - begin
            b += responses
        for a in range(responses):
            reals[frame.sums + (clusters[responder] - occupancy.responder) * responses + a] += best[a]
        work += 20 + joint_actions
    store.work += work


@inner
def branch_sums(search: Search, frame: np.record, agent: int, size: int) -> None:
    """Write the `size` sums after each action of the frame's cluster, which is not the responder's.

    The sums only fall, so a huge penalty is never subtracted from one again, and costs no digits.
    """
    store = search.store
    reals = search.reals
    occupancy = store.occupancies[frame.occupancy]
    rule = search.rules[frame.rule :]
    cluster = frame.cluster
    own_action = own_actions(search, frame)
    joint_actions = len(own_action)
    responder = store.agents - 1
    responses = action_count(search, frame, responder)
    choices = action_count(search, frame, agent)
    child_sums = reals[frame.child_sums :]
    best = child_sums[choices * size + PADDING :]
    work = occupancy.last - occupancy.first
    for choice in range(choices):
        for k in range(0, size, 4):
            store_vector(child_sums, choice * size + k, load4(reals, frame.sums + k))
    for joint_type in range(occupancy.first, occupancy.last):
        clusters = store.joint_types[joint_type]
        if clusters[agent] != cluster:
            continue
        own_sums = (clusters[responder] - occupancy.responder) * responses
        row = frame.payoffs + (joint_type - occupancy.first) * joint_actions
        for a in range(0, responses, 4):
            # The best payoff before the choice is replaced by the best one after it.
            before = fill4(-np.inf)
            for choice in range(choices):
                store_vector(best, 4 * choice, before)
            b = 0
            while b < joint_actions:
                if _allows(clusters, rule, own_action[b]):
                    payoff = load4(reals, row + b + a)
                    before = larger(payoff, before)
                    k = 4 * own_action[b, agent]
                    store_vector(best, k, larger(payoff, load4(best, k)))
                b += responses
            for choice in range(choices):
                store_vector(best, 4 * choice, load4(best, 4 * choice) - before)
                for lane in range(min(4, responses - a)):
                    child_sums[choice * size + own_sums + a + lane] += best[4 * choice + lane]
        work += 20 + 3 * joint_actions
    store.work += work


@inline
def game_bound(sums: np.ndarray, rule: np.ndarray, responses: int, left_out: int) -> float:
    """The bound from the sums and the responder's decision rule, without the share of its cluster `left_out`."""
    total = 0.0
    for cluster in range(len(rule)):
        best = sums[cluster * responses + max(rule[cluster], 0)]
        if rule[cluster] < 0:
            for a in range(1, responses):
                best = max(best, sums[cluster * responses + a])
        if cluster != left_out:
            total += best
    return total


@inner
def tighten_game(search: Search, frame: np.record, bound: float) -> float:
    """Lower the bound of a game with no decisions yet, by coordinate descent on the dual of its linear program."""
    store = search.store
    occupancy = store.occupancies[frame.occupancy]
    rule = responder_rule(search, frame)
    responses = action_count(search, frame, store.agents - 1)
    first_bound = bound
    for sweep in range(search.max_dual_sweeps):
        if bound <= frame.target or is_set(search.stop):
            break
        for agent in range(store.agents):
            _equalise(search, frame, agent)
        store.longest_sum = max(store.longest_sum, (sweep + 1) * store.agents * (occupancy.last - occupancy.first))
        before = bound
        bound = game_bound(search.reals[frame.sums :], rule, responses, len(rule))
        if before - bound <= _MIN_DUAL_PROGRESS * min(bound - frame.target, first_bound - bound):
            break
    return bound


@inner
def _equalise(search: Search, frame: np.record, agent: int) -> None:
    """Move payoff among the joint types of each of the agent's clusters, until each action's best is equal in them.

    That leaves the value of every decision rule as it was. Afterwards the frame's sums are those of this agent.
    """
    store = search.store
    occupancy = store.occupancies[frame.occupancy]
    types = occupancy.last - occupancy.first
    own_action = own_actions(search, frame)
    joint_actions = len(own_action)
    actions = action_count(search, frame, agent)
    first_cluster = store.first_cluster[frame.occupancy, agent]
    size = (store.first_cluster[frame.occupancy, agent + 1] - first_cluster) * actions
    payoffs = search.reals[frame.payoffs :]
    sums = search.reals[frame.sums :]
    counts = sums[size:]
    best = sums[2 * size :]
    for k in range(size):
        sums[k] = 0.0
        counts[k] = 0.0
    for k in range(types * actions):
        best[k] = -np.inf
    for k in range(types):
        own = (store.joint_types[occupancy.first + k, agent] - first_cluster) * actions
        for b in range(joint_actions):
            place = k * actions + own_action[b, agent]
            best[place] = max(best[place], payoffs[k * joint_actions + b])
        for a in range(actions):
            sums[own + a] += best[k * actions + a]
            counts[own + a] += 1
    for k in range(types):
        own = (store.joint_types[occupancy.first + k, agent] - first_cluster) * actions
        for a in range(actions):
            best[k * actions + a] -= sums[own + a] / counts[own + a]
        for b in range(joint_actions):
            payoffs[k * joint_actions + b] -= best[k * actions + own_action[b, agent]]
    store.work += types * (30 + 2 * joint_actions)


@inner
def dominated_actions(search: Search, frame: np.record, agent: int, size: int) -> int:
    """The set of actions of the frame's cluster that need no search. Of equally good actions, the first stays.

    If only the responder's final action follows, the `size` sums after each action decide. Otherwise the model's
    substitutes do.
    """
    choices = action_count(search, frame, agent)
    if choices > MAX_ACTIONS:
        return 0
    if frame.steps == 1 and agent == search.agents - 2:
        _compare_sums(search, frame, choices, size)
    elif len(search.store.model.substitutes) and not frame.plans:
        _common_substitutes(search, frame, agent, choices)
    else:
        return 0
    as_good = search.action_sets
    dominated = 0
    for action in range(choices):
        for other in range(choices):
            if contains(as_good[action], other) and (other < action or not contains(as_good[other], action)):
                dominated |= 1 << action
    return dominated


@inline
def contains(actions: int, action: int) -> bool:
    """Whether a set of actions has this one. A problem with too many actions has only empty sets."""
    return actions != 0 and (actions >> action) & 1 == 1


@inline
def _compare_sums(search: Search, frame: np.record, choices: int, size: int) -> None:
    """Set `action_sets` to the actions whose sums are all at least as high."""
    sums = search.reals[frame.child_sums :]
    for action in range(choices):
        as_good = 0
        for other in range(choices):
            k = 0
            while k < size and sums[other * size + k] >= sums[action * size + k]:
                k += 1
            if k == size:
                as_good |= 1 << other
        search.action_sets[action] = as_good


@inline
def _common_substitutes(search: Search, frame: np.record, agent: int, choices: int) -> None:
    """Set `action_sets` to the actions that are substitutes in every state of the frame's cluster."""
    store = search.store
    occupancy = store.occupancies[frame.occupancy]
    for action in range(choices):
        search.action_sets[action] = -1
    for joint_type in range(occupancy.first, occupancy.last):
        if store.joint_types[joint_type, agent] == frame.cluster:
            for e in range(store.first_entry[joint_type], store.first_entry[joint_type + 1]):
                for action in range(choices):
                    search.action_sets[action] &= store.model.substitutes[store.state[e] * store.agents + agent, action]

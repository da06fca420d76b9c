"""The four ways to split the top frame's problem into children, and the start of work on a child.

After a fault, each of these functions can be called again.
"""

import numpy as np

from decbench.algorithms.solve.branch_and_bound.bayesian_game import (
    action_count,
    branch_sums,
    contains,
    dominated_actions,
    game_bound,
    own_actions,
    responder_rule,
    set_up_game,
    tighten_game,
)
from decbench.algorithms.solve.branch_and_bound.dynamics import PADDING
from decbench.algorithms.solve.branch_and_bound.hashing import PART_KEY, extended, find, insert, key_of
from decbench.algorithms.solve.branch_and_bound.occupancies import is_idle
from decbench.algorithms.solve.branch_and_bound.relaxations import add_part, make_subproblems
from decbench.algorithms.solve.branch_and_bound.stack import (
    CHOICES,
    NEW,
    OPEN,
    PARTS,
    SOLVED,
    SUBPROBLEMS,
    SUCCESSORS,
    Search,
    look_up,
    problem_key,
    request,
    reserve,
    with_choice,
)
from decbench.algorithms.solve.branch_and_bound.transitions import joint_action, successors
from decbench.compiled.jit import inline, inner


@inline
def next_undecided(search: Search, frame: np.record, cluster: int) -> int:
    """The first undecided cluster from this one on, or the number of clusters."""
    while frame.rule + cluster < frame.rules_end and search.rules[frame.rule + cluster] >= 0:
        cluster += 1
    return cluster


@inline
def _lead_to(child: np.record, edge: np.record) -> None:
    """Make the child the edge's target, with no bound yet."""
    child.occupancy = edge.target
    child.weight = edge.probability
    child.numbers = edge.numbers
    child.value = np.inf
    child.action = -1


@inner
def list_subproblems(search: Search, frame: np.record) -> None:
    """Make a child for each subproblem. After a choice, they start from the parent's."""
    store = search.store
    parent = search.frames[search.depth - 1]
    whole = store.occupancies[frame.occupancy]
    is_inherited = parent.phase == CHOICES and parent.subproblem_count > 0
    while not is_inherited and whole.subproblems < 0 and not store.fault:
        make_subproblems(store, frame.occupancy, whole.age - search.revealed_steps)
    if store.fault:
        return
    count = parent.subproblem_count if is_inherited else whole.subproblem_count
    reserve(search, frame.children_end + count, search.children)
    if store.fault:
        return
    for k in range(count):
        child = search.children[frame.children_end + k]
        if is_inherited:
            _inherit_subproblem(search, frame, child, search.children[parent.subproblems + k], parent.cluster)
        else:
            _begin_subproblem(search, frame, child, store.edges[whole.subproblems + k])
    look_up(search, frame, count, frame.steps, frame.lookahead)
    frame.phase = SUBPROBLEMS
    frame.reward = 0.0
    frame.subproblems = frame.children
    frame.subproblem_count = count


@inline
def _begin_subproblem(search: Search, frame: np.record, child: np.record, edge: np.record) -> None:
    store = search.store
    _lead_to(child, edge)
    key = problem_key(store, edge.target, frame.steps)
    for cluster in range(store.occupancies[edge.target].clusters):
        original = store.numbers[edge.numbers + cluster]
        key = with_choice(key, cluster, search.rules[frame.rule + original], frame.plans)
    request(search, child, key)
    store.work += 80


@inline
def _inherit_subproblem(search: Search, frame: np.record, child: np.record, old: np.record, decided: int) -> None:
    """A choice only lowers the value of a subproblem, and only if that has the cluster which was `decided`."""
    store = search.store
    child.low, child.high = key_of(old)
    child.occupancy = old.occupancy
    child.weight = old.weight
    child.numbers = old.numbers
    child.value = old.value
    child.action = -1
    child.progress = old.progress
    child.number = old.number
    store.work += 20
    for cluster in range(store.occupancies[old.occupancy].clusters):
        if store.numbers[old.numbers + cluster] == decided:
            request(search, child, with_choice(key_of(old), cluster, search.rules[frame.rule + decided], frame.plans))
            store.work += 60
            return


@inline
def has_parts(search: Search, frame: np.record) -> bool:
    """Whether the frame has a mover, whose clusters do not all fall into one part."""
    mover = search.store.occupancies[frame.occupancy].mover
    if mover < 0:
        return False
    rule = search.rules[frame.rule :]
    first_cluster = search.store.first_cluster[frame.occupancy]
    differ = False
    for cluster in range(first_cluster[mover] + 1, first_cluster[mover + 1]):
        differ |= rule[cluster] != rule[cluster - 1]
    return differ


@inner
def list_parts(search: Search, frame: np.record) -> None:
    """Make a child for each action that the rule gives the mover, and one for its undecided clusters."""
    store = search.store
    rule = search.rules[frame.rule :]
    mover = store.occupancies[frame.occupancy].mover
    first_cluster = store.first_cluster[frame.occupancy]
    count = 0
    for action in range(-1, store.model.actions[mover]):
        key = extended(PART_KEY, frame.occupancy)
        is_used = False
        for cluster in range(first_cluster[mover], first_cluster[mover + 1]):
            if rule[cluster] == action:
                key = extended(key, cluster)
                is_used = True
        if not is_used:
            continue
        known = find(store.index, key)
        number = known.number if known.low else add_part(store, frame.occupancy, rule, action)
        reserve(search, frame.children_end + count + 1, search.children)
        if store.fault:
            return
        insert(store.index, key).number = number
        child = search.children[frame.children_end + count]
        _lead_to(child, store.edges[number])
        # The number past the last cluster stands for all of the mover's.
        all_clusters = store.occupancies[child.occupancy].clusters
        key = problem_key(store, child.occupancy, frame.steps)
        request(search, child, with_choice(key, all_clusters, action, frame.plans))
        count += 1
    look_up(search, frame, count, frame.steps, frame.lookahead)
    frame.phase = PARTS
    frame.reward = 0.0
    store.work += 100 + 120 * count


@inner
def list_choices(search: Search, frame: np.record) -> None:
    """Make a child for each action of the frame's cluster, with the bound of its Bayesian game."""
    store = search.store
    cluster = frame.cluster
    agent = 0
    while store.first_cluster[frame.occupancy, agent + 1] <= cluster:
        agent += 1
    choices = action_count(search, frame, agent)
    responses = action_count(search, frame, store.agents - 1)
    first_responder = store.occupancies[frame.occupancy].responder
    is_response = cluster >= first_responder
    rule = responder_rule(search, frame)
    size = len(rule) * responses
    reals_end = frame.reals_end if is_response else frame.reals_end + choices * size
    reserve(search, reals_end + (choices + 1) * PADDING, search.reals)
    reserve(search, frame.children_end + choices, search.children)
    if store.fault:
        return

    other_clusters = 0.0
    if is_response:  # The choice changes only its own cluster's share, so the children use the frame's sums.
        frame.child_sums = -1
        other_clusters = game_bound(search.reals[frame.sums :], rule, responses, cluster - first_responder)
    else:
        frame.child_sums = frame.reals_end
        branch_sums(search, frame, agent, size)
    # In the last step of the lookahead, the game's bound is its value once only the responder is undecided.
    is_final = frame.lookahead == 1 and next_undecided(search, frame, cluster + 1) >= first_responder
    dominated = 0 if is_final else dominated_actions(search, frame, agent, size)
    key = key_of(search.children[frame.child])
    for action in range(choices):
        child = search.children[frame.children_end + action]
        child.occupancy = frame.occupancy
        child.action = action
        child.weight = 0.0
        child.progress = SOLVED if is_final else OPEN
        if contains(dominated, action):
            child.value = -np.inf
        elif is_response:
            child.value = other_clusters + search.reals[frame.sums + (cluster - first_responder) * responses + action]
        else:
            child.value = game_bound(search.reals[frame.child_sums + action * size :], rule, responses, len(rule))
        if child.value > frame.target and not is_final:
            request(search, child, with_choice(key, cluster, action, frame.plans))
            store.work += 40
    look_up(search, frame, choices, frame.steps, frame.lookahead)
    frame.phase = CHOICES
    frame.reals_end = reals_end
    search.frames[frame.owner].branchings += 1
    store.work += 100 + choices * (20 + size)


@inner
def list_successors(search: Search, frame: np.record) -> None:
    """Take a step with the frame's complete decision rule, and make a child for each occupancy state that follows."""
    store = search.store
    occupancy = store.occupancies[frame.occupancy]
    rule = store.scratch.rule
    for cluster in range(occupancy.clusters):
        rule[cluster] = search.rules[frame.rule + cluster]
    first = successors(store, frame.occupancy)
    if store.fault:
        return
    count = store.edges[first].siblings
    reserve(search, frame.children_end + count, search.children)
    if store.fault:
        return
    reward = 0.0
    for joint_type in range(occupancy.first, occupancy.last):
        action = joint_action(store, joint_type, rule)
        for e in range(store.first_entry[joint_type], store.first_entry[joint_type + 1]):
            reward += store.probability[e] * store.model.R[store.state[e], action]
    steps = max(frame.steps - 1, 0)
    for k in range(count):
        child = search.children[frame.children_end + k]
        _lead_to(child, store.edges[first + k])
        child.weight *= store.model.gamma
        request(search, child, problem_key(store, child.occupancy, steps))
    look_up(search, frame, count, steps, frame.lookahead - 1)
    frame.phase = SUCCESSORS
    frame.reward = reward
    store.work += 200 + 80 * count


@inner
def push(search: Search, number: int, target: float, rival: float) -> None:
    """Begin work on a child of the top frame."""
    store = search.store
    parent = search.frames[search.depth]
    child = search.children[number]
    clusters = store.occupancies[child.occupancy].clusters
    reserve(search, search.depth + 2, search.frames)
    reserve(search, parent.rules_end + clusters, search.rules)
    if store.fault:
        return
    frame = search.frames[search.depth + 1]
    frame.child = number
    frame.occupancy = child.occupancy
    frame.phase = NEW
    frame.progress = child.progress
    frame.value = child.value
    frame.target = target
    frame.rival = rival
    frame.steps = parent.steps
    frame.lookahead = parent.lookahead
    frame.plans = parent.plans
    frame.owner = search.depth + 1 if parent.phase == SUBPROBLEMS else parent.owner
    frame.branchings = child.number
    frame.subproblem_count = 0
    frame.rule = parent.rules_end
    frame.rules_end = parent.rules_end + clusters
    frame.reals_end = parent.reals_end
    frame.children_end = parent.children_end
    store.work += 250 + clusters
    if parent.phase == CHOICES:
        _continue_game(search, frame, parent, child.action)
    else:
        if parent.phase == SUCCESSORS:
            frame.steps = max(parent.steps - 1, 0)
            frame.lookahead -= 1
        _start_game(search, frame, _write_first_rule(search, frame, parent, child))
    if not store.fault:
        search.depth += 1


@inline
def _continue_game(search: Search, frame: np.record, parent: np.record, action: int) -> None:
    """Give a frame its parent's decision rule and game, after the choice of this action."""
    rules = search.rules
    for cluster in range(frame.rules_end - frame.rule):
        rules[frame.rule + cluster] = rules[parent.rule + cluster]
    rules[frame.rule + parent.cluster] = action
    frame.payoffs = parent.payoffs
    if parent.child_sums < 0:
        frame.sums = parent.sums
    else:
        size = (parent.reals_end - parent.child_sums) // parent.child_count
        frame.sums = parent.child_sums + action * size


@inline
def _write_first_rule(search: Search, frame: np.record, parent: np.record, child: np.record) -> bool:
    """Write the decisions that a root, a successor or a relaxation begins with. Returns whether there are none."""
    store = search.store
    is_undecided = True
    for cluster in range(frame.rules_end - frame.rule):
        if is_idle(store, child.occupancy, cluster):
            action = 0
        elif parent.phase in (SUBPROBLEMS, PARTS):
            action = search.rules[parent.rule + store.numbers[child.numbers + cluster]]
        elif child.action >= 0:  # A root has one cluster for each agent.
            action = store.model.own_action[child.action, cluster]
        else:
            action = -1
        search.rules[frame.rule + cluster] = action
        is_undecided &= action < 0
    return is_undecided


@inner
def _start_game(search: Search, frame: np.record, is_undecided: bool) -> None:
    """Give a frame its own Bayesian game, and lower its value to that game's bound."""
    store = search.store
    occupancy = store.occupancies[frame.occupancy]
    joint_types = occupancy.last - occupancy.first
    suits_plans = search.min_plan_types <= joint_types <= search.max_plan_types
    frame.plans = is_undecided and frame.steps == frame.lookahead == 2 and suits_plans
    if frame.plans:
        frame.steps = 1
        frame.lookahead = 1
    payoff_count = joint_types * len(own_actions(search, frame))
    responses = action_count(search, frame, store.agents - 1)
    rule = responder_rule(search, frame)
    frame.payoffs = frame.reals_end
    frame.sums = frame.payoffs + payoff_count + PADDING
    frame.reals_end = frame.sums + len(rule) * responses
    scratch = 3 * payoff_count if frame.plans else responses
    reserve(search, frame.reals_end + scratch + PADDING, search.reals)
    if store.fault:
        return
    layer = max(min(frame.steps, len(search.Q)) - 1, 0)
    set_up_game(search, frame, store.model.plan_values if frame.plans else search.Q[layer])
    bound = game_bound(search.reals[frame.sums :], rule, responses, len(rule))
    if frame.plans:
        bound = tighten_game(search, frame, bound)
    frame.value = min(frame.value, bound)

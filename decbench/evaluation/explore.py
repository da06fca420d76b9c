"""The kernel that writes out a policy's Markov chain, breadth first over the state-node pairs that it can reach.

Indices are cast to unsigned numbers in the inner loops, which spares Numba's test for a negative one.
"""

from typing import NamedTuple

from numpy import ndarray, uint64

from decbench.compiled.jit import entry, inline

# The indices into a search's cursor.
FOUND = 0  # the pairs found
HASHED = 1  # those that are in the hash table
EXPANDED = 2  # those whose row of P is complete
ENTRIES = 3  # the entries of P
DEPTH = 4  # the layers that are expanded
LAYER_END = 5  # the first pair after the layer that is being expanded
CURSOR_SIZE = 6

# Why `explore` returns.
ENDED, PAUSED, NEEDS_PAIRS, NEEDS_ENTRIES = range(4)
_GOES_ON = -1

_WORK_PER_CALL = 2_000_000
_HASH_MULTIPLIER = 0x2545F4914F6CDD1D


class Rows(NamedTuple):
    """A sparse matrix by rows: row k holds the entries from first[k] to first[k + 1]."""

    first: ndarray
    column: ndarray
    value: ndarray


class Dynamics(NamedTuple):
    """The model."""

    T: Rows
    O: Rows
    own_observation: ndarray  # [joint observation, agent]
    reward: ndarray  # [x, a]


class Controllers(NamedTuple):
    """The policy. The rows [z] of π and [z, y] of λ are stacked, one agent after the other."""

    pi: Rows
    lam: Rows
    used: ndarray  # for each row of λ, whether it has been used
    # These are per agent.
    actions: ndarray
    observations: ndarray
    first_pi_row: ndarray
    first_lam_row: ndarray
    key_stride: ndarray  # A pair's key is x + Σ z_i key_stride[i].
    keys_collide: bool  # whether that can overflow, which alone can make it equal for two pairs


class Choice(NamedTuple):
    """A counter over all ways of choosing one entry from each agent's row of a matrix."""

    row: ndarray
    entry: ndarray


class Search(NamedTuple):
    """The pairs found so far, and the rows of P and r of those that are expanded. The capacity is a power of two."""

    pairs: ndarray  # [capacity, N + 1]: (z_1, ..., z_N, x)
    table: ndarray  # [2 capacity, 2]: a hash table of their keys and indices, with the index -1 where it is free
    last_entry: ndarray  # [capacity]: the last entry of P that leads to the pair, or -1
    reward: ndarray  # [capacity]
    P: Rows
    cursor: ndarray
    actions: Choice  # from π
    moves: Choice  # from λ


@entry
def explore(model: Dynamics, agents: Controllers, search: Search, max_depth: int, enough_entries: int) -> int:
    """Go on expanding the pairs, layer by layer, and return why it stopped.

    The search ends when no pair is new, after the layer that brings P past `enough_entries`, or after `max_depth`
    layers, the last of which gets rewards but no successors.
    """
    cursor = search.cursor
    _hash_pairs(agents, search)
    work = 0
    while work < _WORK_PER_CALL:
        pair = cursor[EXPANDED]
        if pair == cursor[LAYER_END]:
            cursor[DEPTH] += 1
            cursor[LAYER_END] = cursor[FOUND]
            if pair == cursor[FOUND] or cursor[DEPTH] == max_depth or cursor[ENTRIES] > enough_entries:
                return ENDED
        status, pair_work = _expand(model, agents, search, pair, cursor[DEPTH] + 1 < max_depth)
        if status != _GOES_ON:
            # The row is begun again once the arrays have grown.
            for e in range(search.P.first[pair], cursor[ENTRIES]):
                search.last_entry[search.P.column[e]] = -1
            cursor[ENTRIES] = search.P.first[pair]
            return status
        _finish_row(search, pair)
        work += pair_work
    return PAUSED


@inline
def _expand(model: Dynamics, agents: Controllers, search: Search, pair: int, with_successors: bool) -> tuple[int, int]:
    """Sum a pair's reward and its row of P over a, x', y and z'. Returns the status and the work."""
    N = len(agents.actions)
    X = len(model.reward)
    x = search.pairs[pair, N]
    for i in range(N):
        _choose_first(search.actions, i, agents.pi, agents.first_pi_row[i] + search.pairs[pair, i])
    reward = 0.0
    work = 0
    while True:
        a = 0
        acting = 1.0
        for i in range(N):
            a = a * agents.actions[i] + agents.pi.column[search.actions.entry[i]]
            acting *= agents.pi.value[search.actions.entry[i]]
        reward += acting * model.reward[x, a]
        work += 1
        if with_successors:
            for t in range(model.T.first[a * X + x], model.T.first[a * X + x + 1]):
                x_next = model.T.column[t]
                for o in range(model.O.first[a * X + x_next], model.O.first[a * X + x_next + 1]):
                    _observe(model, agents, search, pair, model.O.column[o])
                    flow = acting * model.T.value[t] * model.O.value[o]
                    status, moves = _add_moves(agents, search, pair, x_next, flow)
                    work += moves
                    if status != _GOES_ON:
                        return status, work
        if not _choose_next(search.actions, agents.pi, 0):
            break
    search.reward[pair] = reward
    return _GOES_ON, work


@inline
def _observe(model: Dynamics, agents: Controllers, search: Search, pair: int, y: int) -> None:
    """Select each agent's row of λ for the joint observation y."""
    for i in range(len(agents.actions)):
        row = agents.first_lam_row[i] + search.pairs[pair, i] * agents.observations[i] + model.own_observation[y, i]
        _choose_first(search.moves, i, agents.lam, row)
        agents.used[row] = True


@inline
def _add_moves(agents: Controllers, search: Search, pair: int, x_next: int, flow: float) -> tuple[int, int]:
    """Divide a flow into x' among the next joint nodes. Returns the status and their number."""
    lam = agents.lam
    P = search.P
    moves = search.moves.entry
    row_start = P.first[pair]
    # The first agent's moves get a loop of their own, so that the others' part is computed once for all of them.
    begin = lam.first[search.moves.row[0]]
    end = lam.first[search.moves.row[0] + 1]
    stride = agents.key_stride[0]
    count = 0
    while True:
        entries = search.cursor[ENTRIES]
        if search.cursor[FOUND] + end - begin > len(search.pairs):
            return NEEDS_PAIRS, count
        if entries + end - begin > len(P.column):
            return NEEDS_ENTRIES, count
        others_flow = flow
        others_key = x_next
        for i in range(1, len(moves)):
            others_key += lam.column[uint64(moves[i])] * agents.key_stride[i]
            others_flow *= lam.value[uint64(moves[i])]
        for move in range(begin, end):
            moves[0] = move
            target = uint64(_find_or_add(agents, search, others_key + lam.column[uint64(move)] * stride, x_next))
            if search.last_entry[target] < row_start:
                search.last_entry[target] = entries
                P.column[entries] = target
                P.value[entries] = 0.0
                entries += 1
            P.value[uint64(search.last_entry[target])] += others_flow * lam.value[uint64(move)]
        search.cursor[ENTRIES] = entries
        count += end - begin
        if not _choose_next(search.moves, lam, 1):
            return _GOES_ON, count


@inline
def _finish_row(search: Search, pair: int) -> None:
    """Normalise the row, since a long horizon would compound the rounding in its sum."""
    P = search.P
    P.first[pair + 1] = search.cursor[ENTRIES]
    total = 0.0
    for e in range(P.first[pair], P.first[pair + 1]):
        total += P.value[e]
    for e in range(P.first[pair], P.first[pair + 1]):
        P.value[e] /= total
    search.cursor[EXPANDED] = pair + 1


@inline
def _choose_first(choice: Choice, agent: int, matrix: Rows, row: int) -> None:
    choice.row[agent] = row
    choice.entry[agent] = matrix.first[row]


@inline
def _choose_next(choice: Choice, matrix: Rows, first_agent: int) -> bool:
    """Step to the next choice of the agents from `first_agent` on. Returns False after the last."""
    for i in range(first_agent, len(choice.row)):
        choice.entry[i] += 1
        if choice.entry[i] < matrix.first[choice.row[i] + 1]:
            return True
        choice.entry[i] = matrix.first[choice.row[i]]
    return False


@inline
def _find_or_add(agents: Controllers, search: Search, key: int, x: int) -> int:
    """The index of the pair of x and the nodes that `search.moves` leads to."""
    N = len(agents.actions)
    table = search.table
    slot = _first_slot(table, key)
    while table[uint64(slot), 1] >= 0:
        index = table[uint64(slot), 1]
        if table[uint64(slot), 0] == key and (not agents.keys_collide or _is_target(agents, search, index, x)):
            return index
        slot = _next_slot(table, slot)
    index = search.cursor[FOUND]
    table[slot, 0] = key
    table[slot, 1] = index
    for i in range(N):
        search.pairs[index, i] = agents.lam.column[search.moves.entry[i]]
    search.pairs[index, N] = x
    search.cursor[FOUND] = index + 1
    search.cursor[HASHED] = index + 1
    return index


@inline
def _is_target(agents: Controllers, search: Search, index: int, x: int) -> bool:
    N = len(agents.actions)
    for i in range(N):
        if search.pairs[index, i] != agents.lam.column[search.moves.entry[i]]:
            return False
    return search.pairs[index, N] == x


@inline
def _hash_pairs(agents: Controllers, search: Search) -> None:
    """Enter the pairs that the table lacks: the first ones, or all of them after it has grown."""
    N = len(agents.actions)
    for index in range(search.cursor[HASHED], search.cursor[FOUND]):
        key = search.pairs[index, N]
        for i in range(N):
            key += search.pairs[index, i] * agents.key_stride[i]
        slot = _first_slot(search.table, key)
        while search.table[slot, 1] >= 0:
            slot = _next_slot(search.table, slot)
        search.table[slot, 0] = key
        search.table[slot, 1] = index
    search.cursor[HASHED] = search.cursor[FOUND]


@inline
def _first_slot(table: ndarray, key: int) -> int:
    return ((key * _HASH_MULTIPLIER) >> 30) & (len(table) - 1)


@inline
def _next_slot(table: ndarray, slot: int) -> int:
    return (slot + 1) & (len(table) - 1)

"""The kernel that improves layered Mealy controllers μ(a, z' | z, y). docs/local-search.md has the equations.

A pass computes the frequencies F forward through the layers. It then computes the values V backward, and on the way
each agent moves each row of μ towards its best choice c = (a, z').

Within a step the agents choose in turn, so their joint table is never formed. Level i lies just before agent i's
choice. Its items are the tuples (x, y_0, ..., y_i-1) that can occur, and its arrays are flat, with the axes

    [item, a_i, ..., a_N-1, z'_i, ..., z'_N-1, z_0, ..., z_i-1].

So level 0 holds Q[x, a, z'], and level N holds F[s, z] and V[s, z] over the extended states s = (x, y). A slot is an
item together with the actions. An agent that waits in the item's state has only one action there. Level i + 1 is a
matrix whose columns are z_i, and going from one level to the next takes one matrix product per observation.
"""

from typing import NamedTuple

import numpy as np

from decbench.algorithms.solve.local_search.arithmetic import (
    assign,
    dense_product,
    exponentiate,
    maximum,
    mix,
    sparse_product,
    take_logarithm,
)
from decbench.compiled.jit import entry, inline, inner
from decbench.evaluation.reachable import Rows

# This much frequency is spread over each layer, so that the rows which are never reached improve too.
BACKGROUND_FREQUENCY = 1e-9
TILE_ROWS = 32
_TIE_TOLERANCE = 1e-12
_MIN_PROBABILITY = 1e-12
# F only weighs the rows. With a discount nearer to 1 it would remember the policies of past passes for too long.
_MAX_FREQUENCY_DISCOUNT = 0.99


class StepMatrices(NamedTuple):
    """p(s' | x, a) = (T O)[(x, a), s']. The rows of O are the distinct pairs of a state x' and a distribution of y."""

    T: Rows
    O: Rows
    T_transposed: Rows
    O_transposed: Rows
    first_slot: np.ndarray  # [i, (y, pattern)]: the first slot of level i + 1 in which agent i sees y


class Sharing(NamedTuple):
    """Which agents copy another's controller, and where each of their entries stands in that agent's table."""

    source: np.ndarray  # [i]: the agent whose controller it uses, which may be itself
    observations: np.ndarray  # [i, y]
    entries: np.ndarray  # [i, (z, c)]


class PassArrays(NamedTuple):
    """The controllers of one shape, with the index tables and the buffers of their passes."""

    mu: np.ndarray  # [layer, i, y, (z, c)]
    allowed: np.ndarray  # [layer, i, c]
    sharing: Sharing
    reward: np.ndarray  # [(x, a)], at most 0

    nodes: np.ndarray  # [i]
    choices: np.ndarray  # [i]
    joint_nodes: int
    slots: np.ndarray  # [level]
    # After the choice c, a row of level i + 1 lands in level i at rows[i, row] + columns[i, pattern, c].
    rows: np.ndarray
    columns: np.ndarray
    multiples: np.ndarray  # [n, k] = n k, the rows or the columns of a contiguous matrix

    F: np.ndarray  # [layer, (s, z)], with one more row for what leaves the last layer
    F_start: np.ndarray  # what enters the first layer of a pass
    F_into_cycle: np.ndarray  # what enters the cycle from the prefix
    V_start: np.ndarray  # of the first layer of a pass
    V_end: np.ndarray  # of what follows the last layer of a pass, which is the cycle if there is one

    F_levels: np.ndarray  # [level]
    V_levels: np.ndarray  # [level % 2]
    backup: np.ndarray  # [(x, a), 2]: the factor and the term by which the reward enters Q
    between: np.ndarray  # [row of O, z]: the result of the first of the products with T and O
    scores: np.ndarray  # [c, z]
    tile: np.ndarray


class Schedule(NamedTuple):
    """The settings of some passes, with one entry of each array per pass."""

    step_size: float  # α. At 0 the passes only bring F and V up to date.
    risk_seeking: np.ndarray  # β
    penalty_cap: np.ndarray  # no reward counts as lower than minus this
    rounds: int  # how often F and V go round the cycle in each pass


@entry
def run_passes(
    step: StepMatrices,
    arrays: PassArrays,
    span: tuple[int, int, int],
    gamma: float,
    schedule: Schedule,
    stop: np.ndarray,
) -> float:
    """Make the passes over the layers of `span`, which is where the prefix begins, the cycle begins and both end.

    V is kept near 0 by taking constants off it. Returns their discounted sum over the prefix of the last pass.
    """
    begin, cycle_begin, end = span
    alpha = schedule.step_size
    rounds = schedule.rounds if cycle_begin < end else 0
    offset = 0.0
    for k in range(len(schedule.risk_seeking)):
        if stop[0]:
            break
        beta = schedule.risk_seeking[k]
        set_backup(arrays, beta, schedule.penalty_cap[k])
        all_frequencies(step, arrays, span, gamma, rounds, stop)
        for round_number in range(1, rounds + 1):
            step_size = alpha if round_number == rounds else 0.0
            _backward(step, arrays, cycle_begin, end, arrays.V_end, gamma, step_size, beta, stop)
        assign(arrays.V_start, arrays.V_end)
        offset = _backward(step, arrays, begin, cycle_begin, arrays.V_start, gamma, alpha, beta, stop)
    return offset


@inner
def set_backup(arrays: PassArrays, beta: float, penalty_cap: float) -> None:
    """The plain backup adds the reward r, and the risk-seeking one multiplies by exp(β r)."""
    reward = arrays.V_levels[0, : len(arrays.reward)]
    for row in range(len(reward)):
        reward[row] = max(arrays.reward[row], -penalty_cap)
    if beta > 0:
        exponentiate(reward, beta)
    for row in range(len(reward)):
        arrays.backup[row, 0] = reward[row] if beta > 0 else 1.0
        arrays.backup[row, 1] = 0.0 if beta > 0 else reward[row]


@inline
def all_frequencies(
    step: StepMatrices, arrays: PassArrays, span: tuple[int, int, int], gamma: float, rounds: int, stop: np.ndarray
) -> None:
    """Carry F through the prefix, and so many times round the cycle if there is one."""
    begin, cycle_begin, end = span
    F = arrays.F
    cycle_discount = min(gamma, _MAX_FREQUENCY_DISCOUNT) ** float(end - cycle_begin)
    assign(F[begin], arrays.F_start)
    _forward(step, arrays, begin, cycle_begin, stop)
    assign(arrays.F_into_cycle, F[cycle_begin])
    for _ in range(rounds if cycle_begin < end else 0):
        assign(F[cycle_begin], arrays.F_into_cycle)
        # Nothing has left the cycle before the very first round.
        if F[end, 0] > 0:
            mix(F[cycle_begin], 1 - cycle_discount, F[end], cycle_discount)
        _forward(step, arrays, cycle_begin, end, stop)


@inner
def _forward(step: StepMatrices, arrays: PassArrays, begin: int, end: int, stop: np.ndarray) -> None:
    """Carry F[begin] through the layers, up to F[end]."""
    Z = arrays.joint_nodes
    no_backup = arrays.backup[:0]
    for layer in range(begin, end):
        if stop[0]:
            return
        for i in range(len(arrays.nodes) - 1, -1, -1):
            _copy_shared_controller(arrays, layer, i)
            _carry_frequencies(step.first_slot, arrays, layer, i)
        F = arrays.F[layer + 1, : arrays.slots[-1] * Z]
        sparse_product(step.T_transposed, arrays.F_levels[0], Z, no_backup, arrays.between)
        sparse_product(step.O_transposed, arrays.between, Z, no_backup, F)
        for k in range(len(F)):
            F[k] += BACKGROUND_FREQUENCY / len(F)


@inner
def _backward(
    step: StepMatrices,
    arrays: PassArrays,
    begin: int,
    end: int,
    V: np.ndarray,
    gamma: float,
    alpha: float,
    beta: float,
    stop: np.ndarray,
) -> float:
    """Turn V of layer `end` into V of layer `begin`, and improve the layers between. Returns the constant taken off V.

    If β > 0, the levels hold exp(β Q).
    """
    agents = len(arrays.nodes)
    Z = arrays.joint_nodes
    V = V[: arrays.slots[-1] * Z]
    offset = 0.0
    for layer in range(end - 1, begin - 1, -1):
        if stop[0]:
            break
        offset = gamma * (offset + begin_layer(step, arrays, layer, V, gamma, beta, alpha > 0))
        for i in range(agents):
            _copy_shared_controller(arrays, layer, i)
            step_size = alpha if arrays.sharing.source[i] == i else 0.0
            out = V if i == agents - 1 else arrays.V_levels[(i + 1) % 2]
            _respond(step.first_slot, arrays, layer, i, step_size, out)
        if beta > 0:
            take_logarithm(V, 1 / beta)
    return offset


@inline
def begin_layer(
    step: StepMatrices, arrays: PassArrays, layer: int, V: np.ndarray, gamma: float, beta: float, improves: bool
) -> float:
    """Turn V of the next layer into level 0 of this one. Returns the constant that was first taken off V."""
    Z = arrays.joint_nodes
    highest = maximum(V)
    for k in range(len(V)):
        V[k] = gamma * (V[k] - highest)
    if beta > 0:
        exponentiate(V, beta)
    sparse_product(step.O, V, Z, arrays.backup[:0], arrays.between)
    sparse_product(step.T, arrays.between, Z, arrays.backup, arrays.V_levels[0])
    if improves:
        # Only the last level of F is stored for every layer, and the scores need the others too.
        for i in range(len(arrays.nodes) - 1, 0, -1):
            _carry_frequencies(step.first_slot, arrays, layer, i)
    return highest


@inner
def _copy_shared_controller(arrays: PassArrays, layer: int, i: int) -> None:
    """By symmetry, the best change for one agent is the best for all that share its controller."""
    source = arrays.sharing.source[i]
    if source == i:
        return
    for y in range(arrays.mu.shape[2]):
        source_y = arrays.sharing.observations[i, y]
        for k in range(arrays.nodes[i] * arrays.choices[i]):
            arrays.mu[layer, i, y, k] = arrays.mu[layer, source, source_y, arrays.sharing.entries[i, k]]


@inner
def _carry_frequencies(first_slot: np.ndarray, arrays: PassArrays, layer: int, i: int) -> None:
    """Carry F from level i + 1 to level i, through agent i's choice."""
    nodes = arrays.nodes[i]
    choices = arrays.choices[i]
    patterns = arrays.columns.shape[1]
    rows_per_slot = arrays.joint_nodes // nodes
    F = arrays.F[layer] if i == len(arrays.nodes) - 1 else arrays.F_levels[i + 1]
    out = arrays.F_levels[i, : arrays.slots[i] * arrays.joint_nodes]
    for k in range(len(out)):
        out[k] = 0.0
    for y in range(arrays.mu.shape[2]):
        mu = arrays.mu[layer, i, y]
        for pattern in range(patterns):
            group = y * patterns + pattern
            columns = arrays.columns[i, pattern]
            end = first_slot[i, group + 1] * rows_per_slot
            for begin in range(first_slot[i, group] * rows_per_slot, end, TILE_ROWS):
                rows = arrays.rows[i, begin : min(begin + TILE_ROWS, end)]
                F_rows = arrays.multiples[nodes, : len(rows)]
                F_columns = arrays.multiples[1, :nodes]
                dense_product(F[begin * nodes :], F_rows, F_columns, mu, choices, arrays.tile)
                for k in range(len(rows)):
                    row = rows[k]
                    flows = arrays.tile[k * choices :]
                    for c in range(choices):
                        out[row + columns[c]] += flows[c]


@inner
def _respond(first_slot: np.ndarray, arrays: PassArrays, layer: int, i: int, alpha: float, out: np.ndarray) -> None:
    """Improve agent i's rows, and then carry V from level i to level i + 1 through the new rows."""
    nodes = arrays.nodes[i]
    choices = arrays.choices[i]
    patterns = arrays.columns.shape[1]
    for y in range(arrays.mu.shape[2]):
        if first_slot[i, y * patterns] == first_slot[i, (y + 1) * patterns]:
            continue
        if alpha > 0:
            score_choices(first_slot, arrays, layer, i, y)
            for z in range(nodes):
                row = arrays.mu[layer, i, y, z * choices : (z + 1) * choices]
                improve_row(row, arrays.scores[z:], nodes, arrays.allowed[layer, i], alpha)
        carry_values(first_slot, arrays, layer, i, y, out)


@inline
def score_choices(first_slot: np.ndarray, arrays: PassArrays, layer: int, i: int, y: int) -> None:
    """Set the scores [c, z] of agent i's choices after the observation y."""
    nodes = arrays.nodes[i]
    choices = arrays.choices[i]
    patterns = arrays.columns.shape[1]
    rows_per_slot = arrays.joint_nodes // nodes
    F = arrays.F[layer] if i == len(arrays.nodes) - 1 else arrays.F_levels[i + 1]
    for pattern in range(patterns):
        begin = first_slot[i, y * patterns + pattern] * rows_per_slot
        rows = arrays.rows[i, begin : first_slot[i, y * patterns + pattern + 1] * rows_per_slot]
        columns = arrays.columns[i, pattern, :choices]
        dense_product(arrays.V_levels[i % 2], columns, rows, F[begin * nodes :], nodes, arrays.tile)
        kept = 0.0 if pattern == 0 else 1.0
        mix(arrays.scores, kept, arrays.tile[: choices * nodes], 1.0)


@inline
def carry_values(first_slot: np.ndarray, arrays: PassArrays, layer: int, i: int, y: int, out: np.ndarray) -> None:
    """Carry V from level i to level i + 1, through agent i's rows for the observation y."""
    nodes = arrays.nodes[i]
    choices = arrays.choices[i]
    patterns = arrays.columns.shape[1]
    rows_per_slot = arrays.joint_nodes // nodes
    mu = arrays.mu[layer, i, y]
    tile = arrays.tile
    for z in range(nodes):
        for c in range(choices):
            tile[c * nodes + z] = mu[z * choices + c]
    for pattern in range(patterns):
        begin = first_slot[i, y * patterns + pattern] * rows_per_slot
        rows = arrays.rows[i, begin : first_slot[i, y * patterns + pattern + 1] * rows_per_slot]
        columns = arrays.columns[i, pattern, :choices]
        dense_product(arrays.V_levels[i % 2], rows, columns, tile, nodes, out[begin * nodes :])


@inline
def improve_row(row: np.ndarray, scores: np.ndarray, stride: int, allowed: np.ndarray, alpha: float) -> None:
    """Move a row by α towards its best choice. The likeliest choice wins a tie. Choice c has scores[c · stride]."""
    best = 0
    best_score = -np.inf
    likeliest = 0
    highest_probability = -np.inf
    for c in range(len(row)):
        if not allowed[c]:
            continue
        if scores[c * stride] > best_score:
            best = c
            best_score = scores[c * stride]
        if row[c] > highest_probability:
            likeliest = c
            highest_probability = row[c]
    if best_score - scores[likeliest * stride] <= _TIE_TOLERANCE * abs(best_score):
        best = likeliest
    for c in range(len(row)):
        row[c] = row[c] * (1 - alpha) if row[c] > _MIN_PROBABILITY else 0.0
    row[best] += alpha

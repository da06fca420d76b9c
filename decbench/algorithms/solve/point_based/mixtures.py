"""Beliefs as mixtures of stored beliefs and corners, chosen by a linear program.

The sawtooth bound subtracts one stored belief from the target. This subtracts the best combination of them. There are
thousands of tiny programs, so a compiled simplex method solves them: a library's cost per call would be far higher.
"""

import numpy as np

from decbench.compiled.jit import entry, inner
from decbench.compiled.structs import Struct

# The program ignores smaller probabilities, pivots and gains. The remainder is exact whatever it finds.
_TINY_PROBABILITY = 1e-100
_TINY = 1e-9
# A belief is left out if it could have at most this weight.
_TINY_WEIGHT = 1e-6
_PIVOTS_PER_STATE = 4
_SLACK = -1


class _Program(Struct):
    """A condensed simplex tableau. After its `rows` come the gains, and after its `columns` the capacities.

    A row stands for the state `support[row]` of the target, and is scaled to a capacity of 1. `basic` has the belief of
    each row and `nonbasic` that of each column, with -1 for a slack variable.
    """

    beliefs: np.ndarray
    gains: np.ndarray
    tableau: np.ndarray
    rows: int
    columns: int
    support: np.ndarray
    basic: np.ndarray
    nonbasic: np.ndarray
    targets: np.ndarray
    weights: np.ndarray
    work: int


def mixtures(targets: np.ndarray, beliefs: np.ndarray, gains: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """Find each target's weights w ≥ 0 that maximise w · gains while the remainder, target - w · beliefs, is ≥ 0.

    Returns the weights [target, belief], the remainders [target, state], and the work in estimated nanoseconds.
    """
    count, states = beliefs.shape
    program = _Program(
        beliefs=np.ascontiguousarray(beliefs),
        gains=gains,
        tableau=np.empty((states + 1, count + 1)),
        support=np.empty(states, np.int64),
        basic=np.empty(states, np.int64),
        nonbasic=np.empty(count, np.int64),
        targets=np.ascontiguousarray(targets),
        weights=np.zeros((len(targets), count)),
    )
    _solve_all(program)
    # Scaling the weights down repairs what rounding, and the ignored entries, have taken too much.
    used = program.weights @ beliefs
    scale = np.divide(targets, used, out=np.ones(used.shape), where=used > targets).min(axis=1, keepdims=True)
    return scale * program.weights, np.maximum(targets - scale * used, 0), program.work + 10 * program.weights.size


@entry
def _solve_all(program: _Program) -> None:
    for k in range(len(program.targets)):
        _set_up(program, program.targets[k])
        for _ in range(_PIVOTS_PER_STATE * program.rows):
            column = _entering_column(program)
            if column < 0:
                break
            row = _leaving_row(program, column)
            if row < 0:
                break
            _pivot(program, row, column)
        for row in range(program.rows):
            weight = program.tableau[row, program.columns]
            if program.basic[row] != _SLACK and 0 < weight < np.inf:
                program.weights[k, program.basic[row]] = weight


@inner
def _set_up(program: _Program, target: np.ndarray) -> None:
    tableau = program.tableau
    rows = 0
    for x in range(len(target)):
        if target[x] > _TINY_PROBABILITY:
            program.support[rows] = x
            program.basic[rows] = _SLACK
            rows += 1
    columns = 0
    for j in range(len(program.beliefs)):
        belief = program.beliefs[j]
        if program.gains[j] > 0 and _fits_into(belief, target):
            for row in range(rows):
                x = program.support[row]
                tableau[row, columns] = belief[x] / target[x]
            tableau[rows, columns] = program.gains[j]
            program.nonbasic[columns] = j
            columns += 1
    for row in range(rows):
        tableau[row, columns] = 1.0
    tableau[rows, columns] = 0.0
    program.rows = rows
    program.columns = columns
    program.work += len(program.beliefs) * len(target) // 3 + 2 * rows * columns


@inner
def _fits_into(belief: np.ndarray, target: np.ndarray) -> bool:
    for x in range(len(target)):
        capacity = target[x] if target[x] > _TINY_PROBABILITY else 0.0
        if belief[x] * _TINY_WEIGHT > capacity:
            return False
    return True


@inner
def _entering_column(program: _Program) -> int:
    """Return the column with the highest gain, or -1 if none gains."""
    gains = program.tableau[program.rows]
    best = -1
    best_gain = _TINY * abs(gains[program.columns])
    for column in range(program.columns):
        if gains[column] > best_gain:
            best = column
            best_gain = gains[column]
    return best


@inner
def _leaving_row(program: _Program, column: int) -> int:
    """Return the row whose capacity runs out first, or -1 if there is none."""
    best = -1
    step = np.inf
    for row in range(program.rows):
        usage = program.tableau[row, column]
        capacity = program.tableau[row, program.columns]
        if usage > _TINY and capacity < step * usage:
            best = row
            step = capacity / usage
    return best


@inner
def _pivot(program: _Program, row: int, column: int) -> None:
    width = program.columns + 1
    pivot_row = program.tableau[row]
    inverse = 1 / pivot_row[column]
    pivot_row[column] = 1.0
    for j in range(width):
        pivot_row[j] *= inverse
    for other in range(program.rows + 1):
        other_row = program.tableau[other]
        factor = other_row[column]
        if other != row and factor != 0:
            other_row[column] = 0.0
            for j in range(width):
                other_row[j] -= factor * pivot_row[j]
    program.basic[row], program.nonbasic[column] = program.nonbasic[column], program.basic[row]
    program.work += (program.rows + 4) * (program.columns + 30) // 4

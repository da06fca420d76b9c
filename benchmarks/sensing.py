"""Problems in which gathering information matters, for the `sensing` table of benchmarks/records.py."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy import sparse

import decbench
from decbench import DecPOMDP

FOLDER = Path(__file__).parents[2] / "shared" / "models" / "dialects"
GAMMA = 0.95
MOVES = ((0, 1), (1, 0), (0, -1), (-1, 0))


def rock_sample(size: int, rocks: Sequence[tuple[int, int]], start: tuple[int, int], half_distance: float) -> DecPOMDP:
    """RockSample (Smith and Simmons, UAI 2004). The actions are four moves, sampling, and a check of each rock.

    Leaving to the east earns 10, and a sample 10 or -10. Any other way out, or sampling bare ground, ends with -100.
    """
    shape = (size, size, 2 ** len(rocks))
    end = math.prod(shape)
    x, y, good_rocks = np.unravel_index(np.arange(end), shape)
    sample = len(MOVES)
    actions = sample + 1 + len(rocks)
    successor = np.full((actions, end + 1), end)
    R = np.zeros((actions, end + 1))
    looks_good = np.ones((actions, end + 1))

    for action, (dx, dy) in enumerate(MOVES):
        inside = (0 <= x + dx) & (x + dx < size) & (0 <= y + dy) & (y + dy < size)
        moved = np.ravel_multi_index((x + dx, y + dy, good_rocks), shape, mode="clip")
        successor[action, :end] = np.where(inside, moved, end)
        R[action, :end] = np.where(inside, 0, 10 if dx > 0 else -100)
    R[sample, :end] = -100
    for i, (rock_x, rock_y) in enumerate(rocks):
        is_good = (good_rocks & (1 << i)) > 0
        here = np.flatnonzero((x == rock_x) & (y == rock_y))
        successor[sample, here] = here & ~(1 << i)
        R[sample, here] = np.where(is_good[here], 10, -10)
        check = sample + 1 + i
        accuracy = (1 + 2 ** (-np.hypot(x - rock_x, y - rock_y) / half_distance)) / 2
        successor[check, :end] = np.arange(end)
        looks_good[check, :end] = np.where(is_good, accuracy, 1 - accuracy)

    T = sparse.eye_array(end + 1, format="csr")[successor.ravel()]
    O = np.stack([looks_good, 1 - looks_good], axis=-1)
    is_start = np.append((x == start[0]) & (y == start[1]), False)
    belief = is_start / is_start.sum()
    return DecPOMDP.from_arrays(T, O, R.T, belief, actions=[actions], observations=[2], discount=GAMMA)


def side_by_side(one: DecPOMDP, other: DecPOMDP) -> DecPOMDP:
    """A team whose members each have a problem of their own. The rewards add up."""
    T, O = one.dense()
    other_T, other_O = other.dense()
    return DecPOMDP.from_arrays(
        [sparse.kron(t, u) for t in T for u in other_T],
        [np.kron(o, p) for o in O for p in other_O],
        np.kron(one.R, np.ones_like(other.R)) + np.kron(np.ones_like(one.R), other.R),
        np.kron(one.start, other.start),
        actions=one.actions + other.actions,
        observations=one.observations + other.observations,
        discount=one.discount,
    )


def RockSample_5_5() -> DecPOMDP:
    return rock_sample(5, ((2, 4), (0, 4), (3, 3), (2, 2), (4, 1)), (0, 2), 4)


def RockSample_7_8() -> DecPOMDP:
    return rock_sample(7, ((2, 0), (0, 1), (3, 1), (6, 3), (2, 4), (3, 4), (5, 5), (1, 6)), (0, 3), 20)


def RockSample_4_4_and_tiger() -> DecPOMDP:
    rocks = decbench.load(FOLDER / "RockSample_4_4.pomdp.gz").tensors()
    tiger = decbench.load(FOLDER / "tiger.aaai.pomdp").tensors()
    return side_by_side(rocks, tiger)

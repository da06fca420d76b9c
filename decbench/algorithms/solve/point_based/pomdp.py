"""The POMDP that the kernels solve, and its two operations: the belief update and the backup of an α-vector.

A step has two halves, so that it costs the non-zeros of T plus those of O, and not their product:

    state s, action a  ->  arrival m  ->  observation y, state s'

The states come in blocks, such that every belief that can occur lies within one. Beliefs and vectors span one block,
and count states from its first. A horizon is part of the states: those of the last step lead nowhere.
"""

from typing import NamedTuple

import numpy as np

from decbench.algorithms.solve.point_based.storage import Meter, record
from decbench.compiled.jit import inline, inner
from decbench.compiled.structs import Struct

TRANSITION = np.dtype([("arrival", "u4"), ("p", "f8")], align=True)
OUTCOME = np.dtype([("observation", "u4"), ("state", "u4"), ("p", "f8")], align=True)
# Smaller probabilities are dropped before they underflow. The solver adds what they could be worth to its bound.
NEGLIGIBLE = 1e-150

_BRANCH = record(floats="mass", long_integers="block size vector stride")
_ARRIVAL = record(floats="value", long_integers="stamp")


class Pomdp(Struct):
    """A POMDP with rewards R[s, a], whose initial belief `start` lies on block 0.

    The transitions of (s, a) begin at first_transition[s * actions + a], and the outcomes of an arrival m at
    first_outcome[m]. State s belongs to block[s], and the states of block k begin at first_state[k].
    """

    gamma: float
    horizon: int  # 0 stands for none.
    actions: int
    observations: int
    R: np.ndarray
    start: np.ndarray
    first_transition: np.ndarray
    transitions: np.ndarray
    first_outcome: np.ndarray
    outcomes: np.ndarray
    block: np.ndarray
    first_state: np.ndarray

    @property
    def block_sizes(self) -> np.ndarray:
        return np.diff(self.first_state)


class Belief(NamedTuple):
    """The probabilities of some states of a block. They need not sum to 1."""

    block: int
    states: np.ndarray
    probs: np.ndarray


class Scratch(Struct):
    """The working space for one step, with a branch for each observation.

    After `predict`, branch y has the next belief, weighted by the probability `mass` of y. It is there twice: as
    `dense[y]`, and as `probs[y]` at `states[y]`. Before `backup_vector`, `follow` says which vector comes after y.
    An entry of `arrivals` counts only if it has the present `stamp`, which spares clearing them.
    """

    meter: Meter
    branches: np.ndarray
    dense: np.ndarray
    states: np.ndarray
    probs: np.ndarray
    arrivals: np.ndarray
    reached: np.ndarray
    stamp: int
    every_state: np.ndarray

    def __init__(self, pomdp: Pomdp, meter: Meter) -> None:
        widest = int(pomdp.block_sizes.max())
        super().__init__(
            meter=meter,
            branches=np.zeros(pomdp.observations, _BRANCH),
            dense=np.zeros((pomdp.observations, widest)),
            states=np.zeros((pomdp.observations, widest), np.uint32),
            probs=np.zeros((pomdp.observations, widest)),
            arrivals=np.zeros(len(pomdp.first_outcome), _ARRIVAL),
            reached=np.zeros(len(pomdp.first_outcome), np.uint32),
            every_state=np.arange(widest, dtype=np.uint32),
        )


@inline
def block_size(pomdp: Pomdp, block: int) -> int:
    return pomdp.first_state[block + 1] - pomdp.first_state[block]


@inline
def transitions_of(pomdp: Pomdp, s: int, a: int) -> range:
    pair = s * pomdp.actions + a
    return range(pomdp.first_transition[pair], pomdp.first_transition[pair + 1])


@inline
def outcomes_of(pomdp: Pomdp, arrival: int) -> range:
    return range(pomdp.first_outcome[arrival], pomdp.first_outcome[arrival + 1])


@inline
def dense_belief(scratch: Scratch, block: int, probs: np.ndarray) -> Belief:
    return Belief(block, scratch.every_state[: len(probs)], probs)


@inline
def branch_belief(scratch: Scratch, y: int) -> Belief:
    branch = scratch.branches[y]
    return Belief(branch.block, scratch.states[y][: branch.size], scratch.probs[y][: branch.size])


@inner
def predict(pomdp: Pomdp, scratch: Scratch, belief: Belief, a: int) -> None:
    """Fill in the branches that follow action a."""
    for y in range(pomdp.observations):
        branch = scratch.branches[y]
        for j in range(branch.size):
            scratch.dense[y, scratch.states[y, j]] = 0.0
        branch.size = 0
    scratch.stamp += 1
    stamp = scratch.stamp
    work = 40 + 4 * pomdp.observations

    first_state = pomdp.first_state[belief.block]
    reached = 0
    for j in range(len(belief.states)):
        if belief.probs[j] > NEGLIGIBLE:
            for k in transitions_of(pomdp, first_state + belief.states[j], a):
                transition = pomdp.transitions[k]
                arrival = scratch.arrivals[transition.arrival]
                if arrival.stamp != stamp:
                    arrival.stamp = stamp
                    arrival.value = 0.0
                    scratch.reached[reached] = transition.arrival
                    reached += 1
                arrival.value += belief.probs[j] * transition.p
                work += 2

    for j in range(reached):
        m = scratch.reached[j]
        for k in outcomes_of(pomdp, m):
            outcome = pomdp.outcomes[k]
            prob = scratch.arrivals[m].value * outcome.p
            if prob > NEGLIGIBLE:
                y = outcome.observation
                branch = scratch.branches[y]
                branch.block = pomdp.block[outcome.state]
                s = outcome.state - pomdp.first_state[branch.block]
                if scratch.dense[y, s] == 0:
                    scratch.states[y, branch.size] = s
                    branch.size += 1
                scratch.dense[y, s] += prob
            work += 5

    for y in range(pomdp.observations):
        mass = 0.0
        for j in range(scratch.branches[y].size):
            scratch.probs[y, j] = scratch.dense[y, scratch.states[y, j]]
            mass += scratch.probs[y, j]
        scratch.branches[y].mass = mass
    scratch.meter.work += work


@inline
def follow_nothing(scratch: Scratch) -> None:
    for y in range(len(scratch.branches)):
        scratch.branches[y].stride = 0


@inline
def follow(pomdp: Pomdp, scratch: Scratch, y: int, block: int, first: int, stride: int) -> None:
    """Say that the vector after y is on this block, and has its entries `stride` apart from `first` on."""
    branch = scratch.branches[y]
    branch.vector = first - pomdp.first_state[block] * stride
    branch.stride = stride


@inner
def backup_vector(
    pomdp: Pomdp, scratch: Scratch, block: int, a: int, vectors: np.ndarray, default: np.ndarray, out: np.ndarray
) -> int:
    """Set out(s) = r(s, a) + γ Σ p(s', y | s, a) α_y(s'), and return the work if `vectors` is in the CPU's cache.

    α_y is in `vectors`, where `follow` said. For any other observation it is `default`, which spans all blocks.
    """
    scratch.stamp += 1
    stamp = scratch.stamp
    work = 30
    for j in range(block_size(pomdp, block)):
        s = pomdp.first_state[block] + j
        future = 0.0
        for k in transitions_of(pomdp, s, a):
            transition = pomdp.transitions[k]
            arrival = scratch.arrivals[transition.arrival]
            if arrival.stamp != stamp:
                total = 0.0
                for i in outcomes_of(pomdp, transition.arrival):
                    outcome = pomdp.outcomes[i]
                    branch = scratch.branches[outcome.observation]
                    if branch.stride:
                        total += outcome.p * vectors[branch.vector + outcome.state * branch.stride]
                    else:
                        total += outcome.p * default[outcome.state]
                    work += 2
                arrival.stamp = stamp
                arrival.value = total
            future += transition.p * arrival.value
            work += 2
        out[j] = pomdp.R[s, a] + pomdp.gamma * future
    return work

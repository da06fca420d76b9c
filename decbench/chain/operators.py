"""The Markov chain over state-node pairs (x, z) that a policy induces, and the paper's Bellman operators on it:

    A F = p0 + γPᵀF   (33)        B V = r + γPV   (34)

P goes from row to column, so it is the transpose of the paper's. F and V are flat, with `width` entries per state: the
joint nodes, padded to a multiple of four. A padding node acts like node 0 and is never entered, so its F is 0, its V
is node 0's, and no norm has to leave it out.

Each representation of γP has three methods:

- `build(gamma, pi)` takes in a new policy, whose joint π is `pi`.
- `propagate(gamma, f, v, f_out, v_out)` sets f_out = γPᵀf and v_out = γPv.
- `differentiate(gamma, pi, F, V, d_pi, counts)` adds the derivative of Fᵀ(γP)V by the joint π to d_pi. It sets the
  derivative by the joint λ if it stores that, and otherwise adds each agent's expected uses of λ to counts.
"""

from typing import NamedTuple

from numpy import inf, ndarray, uint64

from decbench.chain.block_sparse import BlockSparse
from decbench.chain.column_major import ColumnMajor
from decbench.chain.matrix_free import MatrixFree
from decbench.compiled.jit import entry, inline, inner, method
from decbench.compiled.machine import drop_denormals, restore_mode
from decbench.compiled.simd import fill4, larger, largest, load4, smaller, smallest, store, total

Matrix = BlockSparse | MatrixFree | ColumnMajor

_build_matrix = method("build")
propagate = method("propagate")
differentiate = method("differentiate")


class PolicyArrays(NamedTuple):
    """A policy, as `Packing` lays it out."""

    theta: ndarray
    row_first: ndarray  # where each distribution begins in theta
    counts: ndarray  # the M step's expected uses of each entry of theta
    places: ndarray  # [agent, j]: joint[j] is the product of the entries of theta at these indices
    joint: ndarray  # the joint λ if the representation needs it, then the joint π[a, z] and ν[z]
    d_joint: ndarray  # the M step's derivatives by `joint`
    pi_first: int  # where π begins in `joint`
    nu_first: int  # where ν begins in `joint`


class ChainArrays(NamedTuple):
    """All that a sweep reads and writes."""

    matrix: Matrix  # γP
    policy: PolicyArrays
    gamma: float
    width: int
    start: ndarray  # [x]
    reward: ndarray  # [x, a]
    p0: ndarray
    r: ndarray
    F: ndarray
    V: ndarray
    F_step: ndarray  # scratch, for γPᵀF
    V_step: ndarray  # scratch, for γPV
    stop: ndarray  # a budget's flag


@inner
def build(chain: ChainArrays) -> None:
    """Compute p0, r and P from theta, by the paper's equations (16), (17) and (20)."""
    policy = chain.policy
    joint = policy.joint
    for j in range(uint64(len(joint))):  # An unsigned index spares Numba its test for a negative one.
        joint[j] = policy.theta[policy.places[0, j]]
    for agent in range(1, len(policy.places)):
        for j in range(uint64(len(joint))):
            joint[j] *= policy.theta[policy.places[agent, j]]

    for z in range(0, chain.width, 4):
        nu = load4(joint, policy.nu_first + z)
        for x in range(len(chain.start)):
            store(chain.p0, x * chain.width + z, chain.start[x] * nu)
    pi = joint[policy.pi_first :]
    expect_reward(chain.reward, pi, chain.width, chain.r)
    _build_matrix(chain.matrix, chain.gamma, pi)


@inline
def expect_reward(reward: ndarray, pi: ndarray, width: int, target: ndarray) -> None:
    """target[x, z] = Σ_a π(a | z) reward[x, a]"""
    for z in range(0, width, 4):
        for x in range(len(reward)):
            sums = fill4(0.0)
            for a in range(reward.shape[1]):
                sums += reward[x, a] * load4(pi, a * width + z)
            store(target, x * width + z, sums)


@inline
def sweep(chain: ChainArrays) -> tuple[float, float, float, float]:
    """F ← A F and V ← B V. Returns ‖ΔF‖₁, the least and the greatest entry of ΔV, and FᵀΔV."""
    F = chain.F
    V = chain.V
    propagate(chain.matrix, chain.gamma, F, V, chain.F_step, chain.V_step)
    moved = fill4(0.0)
    low = fill4(inf)
    high = fill4(-inf)
    weighted = fill4(0.0)
    for i in range(0, len(F), 4):
        f = load4(chain.p0, i) + load4(chain.F_step, i)
        v = load4(chain.r, i) + load4(chain.V_step, i)
        old_f = load4(F, i)
        change = v - load4(V, i)
        moved += larger(f - old_f, old_f - f)
        low = smaller(low, change)
        high = larger(high, change)
        weighted += f * change
        store(F, i, f)
        store(V, i, v)
    return total(moved), smallest(low), largest(high), total(weighted)


@entry
def build_once(chain: ChainArrays) -> None:
    """`build`, for a call from Python."""
    mode = drop_denormals()
    build(chain)
    restore_mode(mode)


@entry
def sweep_once(chain: ChainArrays) -> None:
    """`sweep`, for a call from Python."""
    mode = drop_denormals()
    sweep(chain)
    restore_mode(mode)

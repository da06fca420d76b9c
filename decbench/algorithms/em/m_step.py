"""The M step, shared by every algorithm.

Each of the paper's three updates is a joint probability times the derivative by it of p0ᵀV + Fᵀr + Fᵀ(γP)V,
with F and V held fixed, summed over the other agents and normalised row by row:

    π(a | z)      ∝ π(a | z) Σ_x F(x, z) [r̄(x, a) + γ Σ p(x', z' | x, z, a) V(x', z')]     (9)
    λ(z' | z, y)  ∝ λ(z' | z, y) Σ p(x', y | x, z) F(x, z) V(x', z')                        (10)
    ν(z)          ∝ ν(z) Σ_x p0(x) V(x, z)                                                  (11)
"""

from numpy import ndarray, uint64

from decbench.chain.operators import ChainArrays, PolicyArrays, differentiate
from decbench.compiled.jit import entry, inline, inner
from decbench.compiled.machine import drop_denormals, restore_mode
from decbench.compiled.simd import add_to, clear, fill4, load4, store


@inner
def m_step(chain: ChainArrays) -> float:
    """Update theta from F and V. Returns the largest move of any entry."""
    expected_counts(chain, chain.V, True)
    return normalise_counts(chain.policy)


@entry
def m_step_once(chain: ChainArrays) -> None:
    """`m_step`, for a call from Python."""
    mode = drop_denormals()
    m_step(chain)
    restore_mode(mode)


@entry
def count_once(chain: ChainArrays) -> None:
    """The first half of `m_step`, for a call from Python."""
    mode = drop_denormals()
    expected_counts(chain, chain.V, True)
    restore_mode(mode)


@entry
def normalise_once(policy: PolicyArrays) -> float:
    """The second half of `m_step`, for a call from Python."""
    mode = drop_denormals()
    largest_move = normalise_counts(policy)
    restore_mode(mode)
    return largest_move


@inline
def expected_counts(chain: ChainArrays, V: ndarray, with_reward: bool) -> None:
    """Put the right-hand sides into the policy's counts, for this V, and with or without r̄."""
    policy = chain.policy
    width = chain.width
    d_pi = policy.d_joint[policy.pi_first :]
    clear(policy.counts)
    clear(d_pi)
    for z in range(0, width, 4):
        d_nu = fill4(0.0)
        for x in range(len(chain.start)):
            d_nu += chain.start[x] * load4(V, x * width + z)
            if with_reward:
                frequency = load4(chain.F, x * width + z)
                for a in range(chain.reward.shape[1]):
                    add_to(d_pi, a * width + z, chain.reward[x, a] * frequency)
        store(policy.d_joint, policy.nu_first + z, d_nu)
    differentiate(chain.matrix, chain.gamma, policy.joint[policy.pi_first :], chain.F, V, d_pi, policy.counts)

    for j in range(uint64(len(policy.joint))):
        joint_count = policy.joint[j] * policy.d_joint[j]
        for agent in range(uint64(len(policy.places))):
            policy.counts[policy.places[agent, j]] += joint_count


@inline
def normalise_counts(policy: PolicyArrays) -> float:
    """Set each row of theta to its normalised counts. Returns the largest move of any entry."""
    largest_move = 0.0
    for row in range(len(policy.row_first) - 1):
        mass = 0.0
        for i in range(policy.row_first[row], policy.row_first[row + 1]):
            mass += policy.counts[i]
        if mass > 0:  # A row with no mass keeps its old value.
            for i in range(policy.row_first[row], policy.row_first[row + 1]):
                updated = policy.counts[i] / mass
                largest_move = max(largest_move, abs(updated - policy.theta[i]))
                policy.theta[i] = updated
    return largest_move

"""EM, `--algo em`: the paper's Algorithm 1, which is Kumar and Zilberstein's (2010).

Its E step is the forward-backward algorithm, cut off after T_max steps:

    α_0 = p0              (16)          β_0 = r               (17)
    α_{t+1} = Pᵀα_t       (18)          β_{t+1} = Pβ_t        (19)
    F = Σ_t γᵗα_t         (23)          V = Σ_t γᵗβ_t         (24)

If T_max > log((1 - γ) ε) / log γ - 1 (26), then F and V are within ε of their true values (27, 28).
"""

import math
from typing import NamedTuple

from numpy import ndarray

from decbench.algorithms.em.base import CompiledEM
from decbench.chain.convergence import UNLIMITED_SWEEPS
from decbench.chain.operators import ChainArrays, propagate
from decbench.compiled.jit import inline, inner
from decbench.compiled.machine import buffer, is_set
from decbench.compiled.simd import add_to, copy, load4


class EM(CompiledEM):
    """The EM algorithm of Kumar and Zilberstein: forward-backward up to T_max."""

    def make_step(self) -> "ForwardBackward":
        size = len(self._workspace.arrays.F)
        return ForwardBackward(t_max(self.gamma, self.settings.epsilon), buffer(size), buffer(size))


class ForwardBackward(NamedTuple):
    """EM's E step."""

    t_max: int
    alpha: ndarray  # γᵗα_t
    beta: ndarray  # γᵗβ_t

    @inner
    def e_step(self, chain: ChainArrays, is_first: bool) -> int:
        alpha = self.alpha
        beta = self.beta
        next_alpha = chain.F_step
        next_beta = chain.V_step
        first_terms(chain, alpha, beta)
        for _ in range(self.t_max):
            next_terms(chain, alpha, beta, next_alpha, next_beta)
            alpha, next_alpha = next_alpha, alpha
            beta, next_beta = next_beta, beta
            if is_set(chain.stop):
                break
        return self.t_max


@inline
def first_terms(chain: ChainArrays, alpha: ndarray, beta: ndarray) -> None:
    """Equations (16) and (17), with which the sums F and V begin."""
    copy(chain.p0, alpha)
    copy(chain.r, beta)
    copy(alpha, chain.F)
    copy(beta, chain.V)


@inline
def next_terms(chain: ChainArrays, alpha: ndarray, beta: ndarray, next_alpha: ndarray, next_beta: ndarray) -> None:
    """Equations (18) and (19), whose results are added to the sums (23) and (24)."""
    propagate(chain.matrix, chain.gamma, alpha, beta, next_alpha, next_beta)
    for i in range(0, len(next_alpha), 4):
        add_to(chain.F, i, load4(next_alpha, i))
        add_to(chain.V, i, load4(next_beta, i))


def t_max(gamma: float, epsilon: float) -> int:
    """Return the least integer that satisfies (26), and at least 1."""
    ratio = (math.log1p(-gamma) + math.log(epsilon)) / math.log(gamma)
    # A ratio that is whole but for rounding counts as whole.
    return max(1, min(math.floor(ratio + 1e-9), UNLIMITED_SWEEPS))

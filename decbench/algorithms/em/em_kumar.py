"""`--algo em-kumar`: EM whose forward-backward algorithm ends by Kumar's heuristic, the paper's equation (25).

It ends at the first t whose term of the likelihood, γᵗα_tᵀr, is a small share of the terms before it.
"""

from typing import NamedTuple

from numpy import ndarray
from pydantic import Field

from decbench.algorithms.em.base import CompiledEM
from decbench.algorithms.em.em import first_terms, next_terms, t_max
from decbench.algorithms.traits import Traits
from decbench.chain.operators import ChainArrays
from decbench.compiled.jit import inner
from decbench.compiled.machine import buffer, is_set
from decbench.compiled.simd import dot
from decbench.util import parameters

_ROUNDING = 1e-16


class KumarEM(CompiledEM):
    """EM that ends forward-backward by Kumar's heuristic, which bounds no error."""

    traits = Traits(ignores=("epsilon",))

    class Parameters(parameters.Parameters):
        kumar_ratio: float = Field(1e-4, gt=0, lt=1, description="stop at a term below this share of the likelihood")

    def make_step(self) -> "HeuristicForwardBackward":
        size = len(self._workspace.arrays.F)
        # A likelihood of zero never passes the test, so the steps also end where the terms are below rounding.
        max_steps = t_max(self.gamma, _ROUNDING)
        return HeuristicForwardBackward(max_steps, self.parameters.kumar_ratio, buffer(size), buffer(size))


class HeuristicForwardBackward(NamedTuple):
    """em-kumar's E step."""

    max_steps: int
    ratio: float
    alpha: ndarray  # γᵗα_t
    beta: ndarray  # γᵗβ_t

    @inner
    def e_step(self, chain: ChainArrays, is_first: bool) -> int:
        alpha = self.alpha
        beta = self.beta
        next_alpha = chain.F_step
        next_beta = chain.V_step
        first_terms(chain, alpha, beta)
        likelihood = dot(alpha, chain.r)
        for t in range(1, self.max_steps + 1):
            next_terms(chain, alpha, beta, next_alpha, next_beta)
            alpha, next_alpha = next_alpha, alpha
            beta, next_beta = next_beta, beta
            term = dot(alpha, chain.r)
            if term < self.ratio * likelihood or is_set(chain.stop):
                return t
            likelihood += term
        return self.max_steps

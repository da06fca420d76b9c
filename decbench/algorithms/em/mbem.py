"""Modified Bellman EM, `--algo mbem`: the paper's Algorithm 3.

Its E step applies the forward and backward Bellman operators L_max times, from the last iteration's F and V:

    A F = p0 + γPᵀF       (33)          B V = r + γPV         (34)
    F ← A^L_max F         (41)          V ← B^L_max V         (42)

Both operators are contractions (37, 38). So once a sweep changes F and V by less than (1 - γ) ε / γ (45, 46), they are
within ε of their true values (47, 48).
"""

from typing import NamedTuple

from numpy import inf

from decbench.algorithms.em.base import CompiledEM
from decbench.chain.operators import ChainArrays, sweep
from decbench.compiled.jit import inline, inner
from decbench.compiled.machine import is_set
from decbench.compiled.simd import copy


class MBEM(CompiledEM):
    """EM that applies the Bellman operators, from the last iteration's F and V."""

    def make_step(self) -> "BellmanOperators":
        return BellmanOperators(change_threshold(self.gamma, self.settings.epsilon))


class BellmanOperators(NamedTuple):
    """MBEM's E step."""

    threshold: float

    @inner
    def e_step(self, chain: ChainArrays, is_first: bool) -> int:
        if is_first:
            copy(chain.p0, chain.F)
            copy(chain.r, chain.V)
        sweeps = 0
        ceiling = inf
        while True:
            F_change, least_V_change, greatest_V_change, _ = sweep(chain)  # (33) and (34)
            sweeps += 1
            change = max(F_change, greatest_V_change, -least_V_change)
            ceiling = change_ceiling(ceiling, change, chain.gamma)
            if min(change, ceiling) < self.threshold or is_set(chain.stop):  # (45) and (46)
                return sweeps


def change_threshold(gamma: float, epsilon: float) -> float:
    """Return the change per sweep below which F and V are within ε."""
    return max((1 - gamma) / gamma * epsilon, 1e-300)


@inline
def change_ceiling(ceiling: float, change: float, gamma: float) -> float:
    """Exact arithmetic keeps a sweep's change under this. It ends the sweeps where ε is below the rounding error."""
    return min(gamma * ceiling, change / (1 - gamma))

"""Bellman EM, `--algo bem`: the paper's Algorithm 2.

Its E step solves the forward and backward Bellman equations exactly:

    F = p0 + γPᵀF         (29)          V = r + γPV           (30)
    F = (I - γPᵀ)⁻¹ p0    (31)          V = (I - γP)⁻¹ r      (32)

One sparse LU factorisation of I - γP serves for both.
"""

from typing import NamedTuple

from decbench.algorithms.em.base import CompiledEM
from decbench.algorithms.traits import Traits
from decbench.chain import block_lu
from decbench.chain.operators import ChainArrays
from decbench.chain.packing import Packing
from decbench.compiled.jit import inner
from decbench.model.decpomdp import DecPOMDP
from decbench.util import limits


class BEM(CompiledEM):
    """EM that solves the Bellman equations exactly, by a sparse LU factorisation."""

    traits = Traits(ignores=("epsilon",))
    _representation = "block-sparse"

    @classmethod
    def _stored_chain_bytes(cls, model: DecPOMDP, packing: Packing) -> float:
        chain = super()._stored_chain_bytes(model, packing)
        available = limits.MEMORY.value - chain
        if available <= 0:
            return chain
        return chain + block_lu.factorisation_bytes(model, packing, available)

    def warm_up(self) -> None:
        self._iterate(BellmanEquations(block_lu.warm_up()), 0)

    def setup(self) -> None:
        """Only BEM needs the analysis of the fill, so that counts in `time_s`."""
        self._step = self.make_step()

    def make_step(self) -> "BellmanEquations":
        return BellmanEquations(block_lu.lay_out(self.model, self._workspace.packing))


class BellmanEquations(NamedTuple):
    """BEM's E step."""

    lu: block_lu.Factorisation

    @inner
    def e_step(self, chain: ChainArrays, is_first: bool) -> int:
        block_lu.factorise(self.lu, chain.matrix, chain.stop)  # type: ignore[arg-type]
        block_lu.solve_transposed(self.lu, chain.p0, chain.F)  # (31)
        block_lu.solve(self.lu, chain.r, chain.V)  # (32)
        return 0

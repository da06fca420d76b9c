"""EMSolver"""

from decbench.algorithms.em.chain_view import Chain
from decbench.algorithms.em.family import EMSolver

__all__ = ["Chain", "EMSolver"]

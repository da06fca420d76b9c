"""GaussSeidelMBEM"""

from decbench.algorithms.em.variants import GaussSeidelMBEM

__all__ = ["GaussSeidelMBEM"]

"""EM"""

from decbench.algorithms.em.variants import EM

__all__ = ["EM"]

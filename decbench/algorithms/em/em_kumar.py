"""KumarEM"""

from decbench.algorithms.em.variants import KumarEM

__all__ = ["KumarEM"]

"""MBEM"""

from decbench.algorithms.em.variants import MBEM

__all__ = ["MBEM"]

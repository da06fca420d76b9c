"""XBEM"""

from decbench.algorithms.em.variants import XBEM

__all__ = ["XBEM"]

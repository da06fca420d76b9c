"""FastEM"""

from decbench.algorithms.em.fast import FastEM

__all__ = ["FastEM"]

"""OBSOLETE: use the modules named below."""

from decbench.algorithms.em.fast_em import FastEM  # noqa: F401

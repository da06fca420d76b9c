"""OBSOLETE: use the modules named below."""

from decbench.algorithms.em.custom import EMSolver  # noqa: F401

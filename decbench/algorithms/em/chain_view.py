"""OBSOLETE: use the modules named below."""

from decbench.algorithms.em.custom import Chain  # noqa: F401

"""OBSOLETE: use method.py."""

from decbench.algorithms.solve.method import Stepwise  # noqa: F401

"""OBSOLETE: use solve/state_bounds.py."""

from decbench.algorithms.solve.state_bounds import StateBounds  # noqa: F401

"""A point-based POMDP solver, for one agent, for best responses, and for bounds on a team. See docs/point-based.md."""

from decbench.algorithms.solve.point_based.search import methods

__all__ = ["methods"]

"""The anytime search behind `decbench solve`. docs/solve.md describes its parts."""

from decbench.search.solver import Search

__all__ = ["Search"]

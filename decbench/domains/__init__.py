"""The built-in problems, and how any statement of a problem is loaded."""

from decbench.domains.catalogue import DOMAINS, title
from decbench.domains.loading import load

__all__ = ["DOMAINS", "load", "title"]

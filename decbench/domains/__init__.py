"""The built-in problems, and how any statement of a problem is loaded."""

from pathlib import Path
from typing import Any

from decbench.domains.catalogue import DOMAINS, title
from decbench.domains.loading import load

__all__ = ["DOMAINS", "load", "title"]


# OBSOLETE: use `load(problem).tensors(purpose)`.
def load_model(problem: Any, purpose: str, base: Path | None = None) -> Any:
    return load(problem, base).tensors(purpose)

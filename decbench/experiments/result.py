"""OBSOLETE: use decbench.result."""

from dataclasses import dataclass
from typing import Any

from decbench.policy.policy import Policy
from decbench.result import Result  # noqa: F401


@dataclass(frozen=True)
class Progress:
    """A run that is under way. `done` is the fraction of its iterations or time that is used."""

    done: float
    iteration: int
    J: float
    policy: Policy
    details: dict[str, Any]
    J_error: float | None = None

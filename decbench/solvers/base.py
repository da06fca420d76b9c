"""The interface of an algorithm. The runner does the timing, the true J and the files."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from decbench.model import DecPOMDP
from decbench.policy import Policy
from decbench.settings import Settings


class Solver(ABC):
    """An algorithm: `step` replaces `self.policy` with the next one. Override `setup` to prepare.

    `self.model`, `self.settings`, `self.gamma` and the start policy `self.policy` are there from the beginning.
    Set `self.converged` to end the run. A long step may look at `self.stopping` and return early.
    """

    def __init__(self, model: DecPOMDP, policy: Policy, settings: Settings) -> None:
        self.model = model
        self.policy = policy
        self.settings = settings.resolved(model)
        self.gamma = float(self.settings.gamma or 0)
        self.converged = False
        self.details: dict[str, Any] = {}
        # An array, so that compiled code can watch it.
        self.stop_flag = np.zeros(1, dtype=np.uint8)

    @property
    def stopping(self) -> bool:
        """Whether Ctrl-C or the time limit has ended the run."""
        return bool(self.stop_flag[0])

    def warm_up(self) -> None:  # noqa: B027
        """Compile code, or refuse the problem with an InputError. This runs first, off the clock."""

    def setup(self) -> None:  # noqa: B027
        """Prepare for the first step. This counts as the solver's time."""

    @abstractmethod
    def step(self) -> int | None:
        """Make one update of `self.policy`. The number returned, if any, goes in the trace's `sweeps` column."""

    def close(self) -> None:  # noqa: B027
        """Release workers or files, however the run ended."""

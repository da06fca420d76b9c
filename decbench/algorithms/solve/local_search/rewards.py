"""The unit in which the local search measures rewards, so that its settings suit any problem."""

import math
from functools import cached_property

import numpy as np

from decbench.algorithms.solve.method import Goal

# A reward is a penalty if it is this many times further below the highest than the best policy's mean reward is.
_PENALTY_RATIO = 50


class RewardScale:
    """The size of the rewards that matter. One huge penalty must not shrink all the others to almost zero."""

    def __init__(self, goal: Goal) -> None:
        self._goal = goal
        self.highest = float(goal.model.R.max())

    def unit(self, J: float) -> float:
        """Return the range of the rewards, without the penalties that a policy of value J is seen to avoid."""
        shortfalls = self._shortfalls
        if len(shortfalls) == 0:
            return 1.0
        if J == -math.inf:
            return float(shortfalls[-1])
        mean_shortfall = self.highest - J / self._goal.steps
        ordinary = shortfalls[: np.searchsorted(shortfalls, _PENALTY_RATIO * mean_shortfall)]
        largest = ordinary[-1] if len(ordinary) else shortfalls[0]
        return float(max(largest, mean_shortfall))

    @cached_property
    def _shortfalls(self) -> np.ndarray:
        """The distinct amounts by which a reward lies below the highest, in ascending order."""
        return np.unique(self.highest - self._goal.model.R)[1:]

"""OBSOLETE: use recorder.EstimatedValues."""

from typing import Any

from decbench.experiments.recorder import EstimatedValues
from decbench.model.objective import Objective
from decbench.util.budget import Budget


def estimates(simulator: Any, settings: Any) -> EstimatedValues:
    return EstimatedValues(Objective(simulator, settings.gamma, settings.horizon), settings.seed)


def last_estimate(simulator: Any, settings: Any, policy: Any, rough_seconds: float, seconds_left: Any) -> Any:
    return estimates(simulator, settings).final(policy, rough_seconds, Budget(seconds_left()))

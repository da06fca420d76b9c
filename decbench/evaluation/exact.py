"""OBSOLETE: use evaluator.py."""

import math
from typing import Any

from decbench.evaluation.evaluator import Evaluator
from decbench.model.objective import Objective
from decbench.util.budget import Budget, StoppedError


def value(model: Any, policy: Any, gamma: float, horizon: Any = None, stop: Any = None, **options: Any) -> float:
    max_bytes = options.get("most_bytes", math.inf)
    try:
        return Evaluator(Objective(model, gamma, horizon), Budget(flag=stop), max_bytes=max_bytes).value(policy)
    except StoppedError:
        return math.nan

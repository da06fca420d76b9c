# OBSOLETE: use `problem.action_values[agent]` and `problem.observation_values[agent]`.
from typing import Any


def action_values(model: Any, agent: int) -> Any:
    return model.action_values[agent]


def observation_values(model: Any, agent: int) -> Any:
    return model.observation_values[agent]

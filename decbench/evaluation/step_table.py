"""Simulated episodes as a tidy CSV table, with a row for each step, in the problem's own names."""

from typing import Any

import numpy as np

from decbench.evaluation.sampling import Step
from decbench.model.episode import END, name_of
from decbench.model.problem import Problem
from decbench.util import limits
from decbench.util.cells import csv_text

_BYTES_PER_CELL = 60


class StepTable:
    """Collects up to `rows` steps. A factored problem's state has a column for each variable."""

    def __init__(self, problem: Problem, rows: int) -> None:
        self._problem = problem
        self._state_columns = ["state"]
        if problem.factored:
            self._state_columns = [f"state:{name}" for name in problem.factored.value_names]
        cells = rows * (3 + len(self._state_columns) + 2 * problem.agents + len(problem.metric_names))
        limits.MEMORY.check(_BYTES_PER_CELL * cells, "The table of the episodes needs", "Or write fewer episodes.")
        self._observation_names = [np.array(list(map(name_of, own)), object) for own in problem.observation_values]
        self._rows: list[list[Any]] = []
        self._metrics: list[dict[str, float]] = []
        self._last_observations: dict[int, list[str]] = {}

    def look(self, states: np.ndarray) -> np.ndarray:
        """Return what `add` needs of the states before a step."""
        return states.copy()

    def add(self, first_episode: int, time: int, step: Step) -> None:
        """Add a step of a batch of episodes. A row's observations are those that the agents had before they acted."""
        problem = self._problem
        time -= problem.episode.first_steps
        observed = np.column_stack(
            [names[y] for names, y in zip(self._observation_names, step.observations, strict=True)]
        )
        for k, episode in enumerate((first_episode + step.episodes).tolist()):
            known = self._last_observations.get(episode, [""] * problem.agents)
            self._last_observations[episode] = observed[k].tolist()
            state = problem.describe_state(step.seen[k : k + 1])
            if time < 0 or (state == END and problem.episode.terminal_state is not None):
                continue
            taken = problem.actions_taken(step.seen[k : k + 1], step.actions[:, k].tolist())
            actions = ["" if action is None else name_of(action) for action in taken]
            state_cells = state if problem.factored else [str(state)]
            self._rows.append([episode, time, *state_cells, *known, *actions, float(step.rewards[k])])
            self._metrics.append({name: float(values[k]) for name, values in step.metrics.items()})

    def text(self) -> str:
        """Return the table, in the order of the episodes and their steps."""
        agents = self._problem.agent_names
        metrics = list(dict.fromkeys([*self._problem.metric_names, *(name for own in self._metrics for name in own)]))
        header = ["episode", "step", *self._state_columns]
        header += [f"observation:{agent}" for agent in agents]
        header += [f"action:{agent}" for agent in agents]
        header.append("reward")
        header += [f"metric:{name}" if name in header else name for name in metrics]
        rows = [
            [*row, *(own.get(name, 0.0) for name in metrics)]
            for row, own in zip(self._rows, self._metrics, strict=True)
        ]
        return csv_text([header, *sorted(rows, key=lambda row: row[:2])])

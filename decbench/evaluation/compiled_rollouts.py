"""Whole episodes of a factored problem in compiled code, with no call of Python for each step."""

from collections.abc import Sequence

import numpy as np

from decbench.compiled.lanes import LANES
from decbench.factored.problem import FactoredProblem, seed_from
from decbench.factored.program import Stored, Tables, TeamTables
from decbench.policy.policy import Controller, Policy
from decbench.util.budget import Budget

# A batch takes about this long, unless one vector of episodes takes longer.
_BATCH_SECONDS = 0.1


class CompiledRollouts:
    """Offers the `batch` and the `totals` of `Rollouts`, for episodes of about so many steps."""

    def __init__(
        self,
        problem: FactoredProblem,
        policy: Policy,
        rng: np.random.Generator,
        budget: Budget,
        steps: int,
        with_metrics: bool,
    ) -> None:
        self._names = problem.metric_names
        self._program = problem.metric_program if with_metrics else problem.program
        self._team = self._program.team_code(team_tables(policy.agents))
        self._seed = seed_from(rng)
        self._budget = budget
        self._done = 0
        self.batch = LANES * max(int(_BATCH_SECONDS / (LANES * steps * self._program.step_seconds)), 1)
        self.largest_reward = max(map(abs, problem.graph.reward_range))

    def totals(self, episodes: int, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        """Run further episodes. See `Rollouts.totals`."""
        numbers = range(self._done, self._done + episodes)
        self._done += episodes
        totals = self._program.totals(self._team, self._seed, numbers, weights, self._budget.flag).swapaxes(0, 1)
        self._budget.check()
        if len(totals) == 1:
            return totals[0], np.zeros_like(totals[0]), {}
        return totals[0], totals[1], dict(zip(self._names, totals[2:], strict=True))


def team_tables(controllers: Sequence[Controller]) -> TeamTables:
    """Return controllers in the form of the simulator. Those that are shared are stored once."""
    tables = Tables()
    starts: dict[bytes, Stored] = {}
    shared: dict[bytes, tuple[Stored, Stored]] = {}
    rows = []
    for controller in controllers:
        start = controller.initial.tobytes()
        if start not in starts:
            starts[start] = tables.add_distributions(controller.initial[None])
        if controller.tables_digest not in shared:
            action = tables.add_distributions(controller.action)
            shared[controller.tables_digest] = action, tables.add_distributions(controller.edges)
        rows.append([starts[start], *shared[controller.tables_digest]])
    return TeamTables(tables, *np.array(rows).swapaxes(0, 1))

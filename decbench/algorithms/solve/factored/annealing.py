"""Simulated annealing of shared controllers, judged by simulation. It needs no structure, and suits any team.

A mutant and its parent run the same episodes, with the same random numbers. They race: the comparison goes on to more
episodes only while the mutant might still be accepted.
"""

import math
from collections.abc import Generator, Iterator
from itertools import count

import numpy as np

from decbench.algorithms.solve.factored.goal import FactoredGoal, Search
from decbench.algorithms.solve.factored.teams import MAX_ROLES, Breeder, Team
from decbench.compiled.lanes import LANES
from decbench.evaluation.sampling import step_weights
from decbench.factored.problem import seed_from
from decbench.policy.policy import Policy

# Episodes end once the discount is below this.
_NEGLIGIBLE_DISCOUNT = 0.01
# A race's first stage takes about this long, and each later one has this many times the episodes so far.
_FIRST_STAGE_SECONDS = 2e-4
_STAGE_GROWTH = 3
# A mutant drops out once it is this many standard errors below what would be accepted.
_DROPPING_ERRORS = 1.0
# The rounds grow: a round may take this share of all the work before it, and a race this share of its round.
_FIRST_ROUND_SECONDS = 0.3
_ROUND_SHARE = 0.12
_RACE_SHARE = 0.01
_JUDGING_SECONDS = 0.3
# A round from random teams spends this share on choosing among them.
_SCREENING_SHARE = 0.35
# The first temperature of a round, as a share of the median loss of a mutation.
_TEMPERATURE = (0.003, 0.1)
_POPULATION_SIZE = 5
_PYTHON_SECONDS = 3e-4


class _Runner:
    """A team with the returns of the episodes of one seed that it has run so far."""

    def __init__(self, team: Team, seed: int) -> None:
        self.team = team
        self.seed = seed
        self.returns = np.zeros(0)


class Annealing(Search):
    """In turn, anneals the best of many random teams, and a team from the population of the best results."""

    patience = 10.0

    def __init__(self, goal: FactoredGoal, priority: float, given: Policy | None) -> None:
        super().__init__(goal, priority)
        self._given = given
        self._weights = step_weights(goal.objective, _NEGLIGIBLE_DISCOUNT)[:, None]
        self._population: list[_Runner] = []
        self._judging_seed = seed_from(self.random)
        self._spent = 0.0

    def steps(self) -> Iterator[float]:
        """Make rounds without end, and offer each team that beats the population's best."""
        goal = self.goal
        self._episode_seconds = len(self._weights) * goal.problem.program.step_seconds
        self._breeder = Breeder(goal.problem, goal.horizon, goal.max_nodes, self.random)
        fits = self._given and max(self._given.nodes) <= goal.max_nodes
        if self._given and fits and len(set(self._given.agents)) <= max(MAX_ROLES, goal.problem.agents // 2):
            self._population.append(_Runner(Team.of(self._given), self._judging_seed))
        for number in count():
            seconds = max(_FIRST_ROUND_SECONDS + _ROUND_SHARE * self._spent, 30 * LANES * self._episode_seconds)
            episodes = self._episodes_in(_RACE_SHARE * seconds)
            seed = seed_from(self.random)
            if number % 2 == (0 if self._given else 1) and self._population:
                rank = min(self.random.geometric(0.6), len(self._population)) - 1
                start = _Runner(self._population[rank].team, seed)
            else:
                start = yield from self._screened(seed, _SCREENING_SHARE * seconds, episodes)
                if not self._population:
                    yield from self._judge(start.team)
            annealed = yield from self._annealed(start, seconds, episodes)
            if annealed is not start:
                yield from self._judge(annealed.team)

    def _screened(self, seed: int, seconds: float, episodes: int) -> Generator[float, None, _Runner]:
        """Return the best of as many random teams as there is time for."""
        until = self._spent + seconds
        best = _Runner(self._breeder.random_team(), seed)
        while self._spent < until:
            other = _Runner(self._breeder.random_team(), seed)
            if (yield from self._race(other, best, episodes)) > 0:
                best = other
        return best

    def _annealed(self, runner: _Runner, seconds: float, episodes: int) -> Generator[float, None, _Runner]:
        """Accept each mutant that loses less than a random threshold, whose mean falls to 0."""
        until = self._spent + seconds
        first_temperature = math.exp(self.random.uniform(*np.log(_TEMPERATURE)))
        losses: list[float] = []
        while self._spent < until:
            heat = max(2 * (until - self._spent) / seconds - 1, 0)
            typical_loss = np.median(losses[-30:]) if losses else 0.0
            threshold = -first_temperature * heat * typical_loss * self.random.exponential()
            mutant = _Runner(self._breeder.mutated(runner.team), runner.seed)
            gain = yield from self._race(mutant, runner, episodes, threshold)
            if gain > threshold and gain != 0:
                runner = mutant
            if gain < 0:
                losses.append(-gain)
        return runner

    def _judge(self, team: Team) -> Iterator[float]:
        """Rank a team in the population, on episodes that no round has used. Offer it if it is the best."""
        runner = _Runner(team, self._judging_seed)
        episodes = self._episodes_in(min(_JUDGING_SECONDS, 0.05 + self._spent / 20))
        rank = len(self._population)
        while rank > 0:
            gain = yield from self._race(runner, self._population[rank - 1], episodes)
            if gain == 0:  # It is there already.
                return
            if gain < 0:
                break
            rank -= 1
        self._population.insert(rank, runner)
        del self._population[_POPULATION_SIZE:]
        if rank == 0:
            yield self.offer(team.controllers())

    def _race(
        self, challenger: _Runner, holder: _Runner, episodes: int, threshold: float = 0.0
    ) -> Generator[float, None, float]:
        """Return by how much the challenger is better. All the episodes are run only if that is near the threshold."""
        stage = min(self._episodes_in(_FIRST_STAGE_SECONDS), episodes)
        while True:
            yield self._run(challenger, stage) + self._run(holder, stage)
            differences = challenger.returns[:stage] - holder.returns[:stage]
            gain = float(differences.mean())
            error = float(differences.std()) / math.sqrt(stage)
            is_settled = gain + _DROPPING_ERRORS * error < threshold or gain - 4 * error > threshold or not error
            if is_settled or stage == episodes:
                return gain
            stage = min(_STAGE_GROWTH * stage, episodes)

    def _run(self, runner: _Runner, episodes: int) -> float:
        """Bring a runner up to so many episodes, and return the estimated seconds."""
        missing = range(len(runner.returns), episodes)
        if not missing:
            return 0.0
        program = self.goal.problem.program
        code = program.team_code(runner.team.tables())
        totals = program.totals(code, runner.seed, missing, self._weights, self.goal.budget.flag)
        self.goal.budget.check()
        runner.returns = np.append(runner.returns, totals[0, 0])
        seconds = _PYTHON_SECONDS + len(missing) * self._episode_seconds
        self._spent += seconds
        return seconds

    def _episodes_in(self, seconds: float) -> int:
        return LANES * int(np.clip(seconds / (LANES * self._episode_seconds), 1, 1024))

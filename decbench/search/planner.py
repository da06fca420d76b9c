"""What to try next. A policy that began with random rows founds a line, and later attempts grow the best lines."""

from dataclasses import dataclass, replace

import numpy as np

from decbench.search.attempt import Candidate, Recipe
from decbench.search.growth import needed_shape
from decbench.search.recipes import Recipes
from decbench.search.stage import Stage

_KEPT = 12
_GROWING_SHARE = 0.65
# An attempt may cost this share of all the work before it, so that little is lost when the time runs out.
_ALLOWANCE = 0.1
_FIRST_ALLOWANCE = 0.1


@dataclass(eq=False)
class Line:
    """`beta` is the optimism that found the line's first policy. `measured` says that best.shape has no spare nodes."""

    best: Candidate
    beta: float
    failures: float = 0
    measured: bool = False


@dataclass(frozen=True, eq=False)
class Plan:
    recipe: Recipe
    seed: int
    line: Line | None = None
    parent: Candidate | None = None


class Planner:
    """Its choices depend on the seed and on the results that it was told, never on a clock."""

    def __init__(self, stage: Stage, most_nodes: int, seed: int) -> None:
        self._stage = stage
        self._random = np.random.default_rng(seed)
        self._recipes = Recipes(stage, most_nodes, self._random)
        # Both are ranked by J.
        self._lines: list[Line] = []
        self._paying: list[tuple[float, Recipe]] = []
        self.work = self._growing_work = 0.0

    def plan(self) -> Plan:
        seed, allowance = int(self._random.integers(2**63)), _FIRST_ALLOWANCE + _ALLOWANCE * self.work
        if self._lines and self._growing_work <= _GROWING_SHARE * self.work:
            line = self._lines[self._pick([line.failures for line in self._lines])]
            if not line.measured:
                shape = needed_shape(self._stage, line.best.graphs, line.best.shape.prefix, line.best.shape.cycle)
                line.best, line.measured = replace(line.best, shape=shape), True
            plan = Plan(self._recipes.grown(line.best.shape, line.beta, allowance), seed, line, line.best)
            self._growing_work += plan.recipe.cost(self._stage)
        elif self._paying and self._random.random() < 0.5:
            _, recipe = self._paying[self._pick([0] * len(self._paying))]
            plan = Plan(self._recipes.varied(recipe, allowance), seed)
        else:
            plan = Plan(self._recipes.new(allowance * self._random.random() ** 2), seed)
        self.work += plan.recipe.cost(self._stage)
        return plan

    def tell(self, plan: Plan, found: Candidate | None) -> None:
        if plan.line is None:
            if found and _is_new(found.J, [J for J, _ in self._paying]):
                self._paying = sorted([*self._paying, (found.J, plan.recipe)], key=lambda entry: -entry[0])[:_KEPT]
                self.found_line(found, plan.recipe.beta)
        elif found and is_better(found.J, plan.line.best.J) and _is_new(found.J, [line.best.J for line in self._lines]):
            plan.line.best, plan.line.measured = found, False
            plan.line.failures /= 2
            self._lines.sort(key=lambda line: -line.best.J)
        else:
            plan.line.failures += 1

    def found_line(self, founder: Candidate, beta: float) -> None:
        if _is_new(founder.J, [line.best.J for line in self._lines]):
            self._lines = sorted([*self._lines, Line(founder, beta)], key=lambda line: -line.best.J)[:_KEPT]

    def _pick(self, failures: list[float]) -> int:
        """A place in a ranking: mostly one of the first, unless those have often failed."""
        weights = 1 / np.arange(1, len(failures) + 1) ** 2 / (1 + np.array(failures) / 3)
        return int(self._random.choice(len(weights), p=weights / weights.sum()))


def is_better(J: float, other: float) -> bool:
    """Whether J is higher by more than rounding."""
    return other + 1e-10 * abs(other) < J


def _is_new(J: float, others: list[float]) -> bool:
    return all(is_better(J, other) or is_better(other, J) for other in others)

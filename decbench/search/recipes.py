"""Random recipes: new ones, variations of one that paid, and ones that grow a policy."""

import math
from dataclasses import replace

import numpy as np

from decbench import limits
from decbench.search.attempt import Recipe
from decbench.search.stage import Shape, Stage

_DRAWS = 12
_LEAST_PASSES = 20
_MOST_PREFIX = 200


class Recipes:
    """Each method returns a recipe that fits in memory and, if any can, costs at most `allowance`."""

    def __init__(self, stage: Stage, most_nodes: int, generator: np.random.Generator) -> None:
        self._stage, self._most_nodes, self._random = stage, most_nodes, generator
        self._memory = limits.MEMORY.value / 8
        # Later steps than this hardly count.
        self._horizon = min(8 / (1 - stage.gamma), _MOST_PREFIX)

    def new(self, allowance: float) -> Recipe:
        nodes = self._whole(1, 9)
        prefix = self._whole(1, min(self._horizon, 50)) if self._chance(0.6) else 0
        shape = Shape(prefix, self._whole(1, 25), (nodes,) * self._stage.model.agents)
        recipe = Recipe(shape, self._whole(40, 200), self._real(0.08, 0.4), self._real(0.1, 100))
        return self._fitted(recipe, allowance)

    def varied(self, recipe: Recipe, allowance: float) -> Recipe:
        def near(count: int, least: int) -> int:
            return max(least, round((count + 0.5) * self._real(0.6, 1.7) - 0.5)) if self._chance(0.5) else count

        old, more = recipe.shape, self._real(0.7, 1.5)
        shape = Shape(near(old.prefix, 0), near(old.cycle, 1), tuple(self._rounded(n * more) for n in old.nodes))
        alpha = min(max(recipe.alpha * self._real(0.7, 1.4), 0.05), 0.5)
        passes = min(near(recipe.passes, 40), 400)
        return self._fitted(Recipe(shape, passes, alpha, recipe.beta * self._real(0.4, 2.5)), allowance)

    def grown(self, shape: Shape, beta: float, allowance: float) -> Recipe:
        """`shape` is the policy's own, and `beta` the optimism that first found it."""
        for _ in range(_DRAWS):
            prefix, cycle, nodes = shape.prefix, shape.cycle, shape.nodes
            if warp := self._chance(0.2):
                prefix = max(prefix + int(self._random.integers(-1, 2)), 0)
                cycle = max(cycle + int(self._random.integers(-1, 2)), 1)
            else:
                if self._chance(0.6):
                    nodes = tuple(self._rounded(n * self._real(0.9, 1.6)) for n in nodes)
                if self._chance(0.3):
                    prefix = min(prefix + self._whole(1, max(self._horizon / 2, 2)), int(self._horizon))
                elif self._chance(0.2):
                    prefix //= 2
                if self._chance(0.2):
                    cycle = 2 * cycle if self._chance(0.5) else self._whole(1, 25)
            recipe = Recipe(
                Shape(prefix, cycle, nodes),
                passes=self._whole(10, 60),
                alpha=self._real(0.15, 0.5),
                beta=beta * self._real(0.03, 1.5) if self._chance(0.7) else 0.0,
                fresh=self._random.uniform(0, 0.4) if self._chance(0.5) else 0.0,
                blur=self._real(0.01, 0.7) if self._chance(0.4) else 0.0,
                warp=warp,
            )
            if self._fits(recipe, allowance):
                break
        return self._fitted(recipe, allowance)

    def _fits(self, recipe: Recipe, allowance: float) -> bool:
        return (
            recipe.shape.layers <= self._most_nodes
            and max(recipe.shape.nodes) * recipe.shape.layers <= 2 * self._most_nodes
            and self._stage.memory(recipe.shape) <= self._memory
            and recipe.cost(self._stage) <= allowance
        )

    def _fitted(self, recipe: Recipe, allowance: float) -> Recipe:
        """Shrink one part after another, at random, until the recipe fits or nothing is left to shrink."""
        # An agent with one action has no use for memory.
        nodes = [1 if A == 1 else n for A, n in zip(self._stage.model.actions, recipe.shape.nodes, strict=True)]
        sizes = np.array([recipe.passes, recipe.shape.prefix, recipe.shape.cycle, *nodes])
        least = np.array([_LEAST_PASSES, 0, 1, *[1] * len(nodes)])
        while True:
            passes, prefix, cycle, *nodes = sizes.tolist()
            recipe = replace(recipe, shape=Shape(prefix, cycle, tuple(nodes)), passes=passes)
            larger = np.flatnonzero(sizes > least)
            if not len(larger) or self._fits(recipe, allowance):
                return recipe
            part = self._random.choice(larger)
            sizes[part] = max(least[part], sizes[part] * 4 // 5)

    def _chance(self, probability: float) -> bool:
        return self._random.random() < probability

    def _real(self, low: float, high: float) -> float:
        """Uniform on a logarithmic scale."""
        return low * (high / low) ** self._random.random()

    def _whole(self, low: float, high: float) -> int:
        return int(self._real(low, high))

    def _rounded(self, size: float) -> int:
        """Up or down at random, to at least 1."""
        return max(1, math.floor(size + self._random.random()))

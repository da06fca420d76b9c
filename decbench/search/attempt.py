"""One attempt: lay out controllers, anneal them, and value the deterministic policy that is left."""

from dataclasses import dataclass, replace

import numpy as np

from decbench.errors import LimitError
from decbench.search.graphs import Graph, chain_of, clock_of, reduced
from decbench.search.growth import MOST_STEPS, inherit, needed_shape, rounds_to_settle
from decbench.search.layers import Layers
from decbench.search.stage import Shape, Stage

_SETTLING_PASSES = 10
_SETTLING_ALPHA = 0.4
_LEAST_STEPS = 4


@dataclass(frozen=True)
class Recipe:
    """`beta` is the first pass's optimism. When a policy is grown, `fresh` of each layer's nodes are left for copies."""

    shape: Shape
    passes: int
    alpha: float
    beta: float
    fresh: float = 0.0
    blur: float = 0.0
    warp: bool = False

    @property
    def rounds(self) -> int:
        """How often a pass goes round the cycle."""
        return max(1, _LEAST_STEPS // self.shape.layers)

    def cost(self, stage: Stage) -> float:
        steps = (self.passes + _SETTLING_PASSES) * (self.shape.prefix + self.rounds * self.shape.cycle)
        return 0.005 + (steps + MOST_STEPS) * stage.layer_cost(self.shape)


@dataclass(frozen=True)
class Candidate:
    J: float
    graphs: list[Graph]
    shape: Shape

    @property
    def nodes(self) -> int:
        return sum(graph.nodes for graph in self.graphs)


def attempt(
    stage: Stage, recipe: Recipe, parent: Candidate | None, most_nodes: int, seed: int, stop: np.ndarray
) -> Candidate | None:
    """Begin with random rows, or with the parent's policy. None if stopped, or if the result is too large to value."""
    random = np.random.default_rng(seed)
    layers = Layers(stage, recipe.shape, random, stop)
    try:
        if parent:
            inherit(layers, parent.graphs, parent.shape if recipe.warp else recipe.shape, recipe.fresh, random)
            layers.run(0, recipe.beta, rounds_to_settle(stage.gamma, recipe.shape.cycle))
            layers.split_nodes()
            layers.blur(recipe.blur)
            layers.run(0, recipe.beta, 1)
        layers.run(recipe.alpha, np.linspace(recipe.beta, 0, recipe.passes), recipe.rounds)
        while not stop[0]:
            layers.run(np.full(_SETTLING_PASSES, _SETTLING_ALPHA), 0, recipe.rounds)
            graphs = layers.graphs()
            if max(graph.nodes for graph in graphs) <= most_nodes or not layers.forbid_choices(most_nodes):
                return None if stop[0] else _valued(stage, graphs, recipe.shape)
    except LimitError:
        pass
    return None


def _valued(stage: Stage, graphs: list[Graph], shape: Shape) -> Candidate:
    chain = chain_of(graphs, stage.explorer)
    return Candidate(chain.value(stage.gamma), list(map(reduced, graphs, chain.used)), shape)


def adopted(stage: Stage, graphs: list[Graph]) -> Candidate:
    """A policy from elsewhere, with the prefix and cycle on which it is cheapest to improve."""
    found = _valued(stage, graphs, Shape(0, 1, ()))
    prefix, cycle = clock_of(found.graphs)
    shapes = [needed_shape(stage, found.graphs, *lengths) for lengths in ((0, 1), (0, cycle), (prefix, cycle))]
    return replace(found, shape=min(shapes, key=lambda shape: shape.layers * stage.layer_cost(shape)))

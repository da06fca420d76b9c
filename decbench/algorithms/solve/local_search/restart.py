"""One restart: lay out layered controllers, anneal them, round them, and evaluate the policy that is left."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from decbench.algorithms.solve.graphs import Graph, largest
from decbench.algorithms.solve.local_search.layered_model import LayeredModel, Shape
from decbench.algorithms.solve.local_search.layers import Layers
from decbench.algorithms.solve.local_search.unrolling import (
    MAX_SETTLING_STEPS,
    Unrolled,
    rounds_to_settle,
    stretched,
    unrolled,
)
from decbench.algorithms.solve.method import Goal, Solution

# A restart ends with some plain passes, and as many again for each of the powers by which the rows are sharpened.
_LAST_PASSES = 5
_LAST_STEP_SIZE = 0.27
_SHARPENING_POWERS = (1.25, 1.45, 1.7)
# Where an exact value takes more seconds than this, only the last rounding is evaluated.
_EXPENSIVE_EVALUATION = 0.02
_PYTHON_SECONDS = 0.007
_PYTHON_SECONDS_PER_TRY = 3e-4


@dataclass(frozen=True, eq=False)
class Candidate(Solution):
    """A policy, with what its mutations inherit: its shape, the size of its β, and whether agents share controllers."""

    shape: Shape
    risk_scale: float = 1.0
    shared: bool = False
    _unrolled: list[Unrolled] = field(default_factory=list, init=False)

    def unrolled(self, model: LayeredModel, shape: Shape) -> list[Unrolled]:
        """Lay the policy out over the prefix and the cycle of `shape`. The result for its own shape is cached."""
        if (shape.prefix, shape.cycle) != (self.shape.prefix, self.shape.cycle):
            return unrolled(model, self.graphs, shape)
        if not self._unrolled:
            self._unrolled[:] = unrolled(model, self.graphs, shape)
        return self._unrolled

    def needed_shape(self, model: LayeredModel) -> Shape:
        """Return its shape with just the nodes that matter."""
        return replace(self.shape, nodes=tuple(agent.nodes for agent in self.unrolled(model, self.shape)))


@dataclass(frozen=True)
class Restart:
    """The settings of one restart. It begins with the parent's policy or, without one, with random rows."""

    shape: Shape
    passes: int = 30
    step_size: float = 0.25  # α
    risk_seeking: float = 0.0  # β of the first pass
    risk_scale: float = 1.0  # passed on to the result
    steps: int = 1  # a pass goes round a short cycle until it has made about this many steps
    penalty_cap: float = math.inf  # the largest penalty that the passes see, in units of reward
    shared: bool = False  # interchangeable agents have the same controller
    samples: int = 0  # if any, start from the best of this many controllers that repeat one layer

    parent: Candidate | None = None
    idle_share: float = 0.0  # this share of each layer's nodes is cleared for copies of busier ones
    blur: float = 0.0  # this share of each row is spread evenly; at 1 the rows are random
    random_prefix: bool = False
    stretch: bool = False  # fill the shape by repeating and dropping layers of the parent, not by unrolling it
    window: range | None = None  # anneal only these layers
    climb: bool = False  # make no passes, but try as many single changes of edges and actions

    @property
    def rounds(self) -> int:
        """How often a pass goes round the cycle."""
        return max(1, self.steps // self.shape.layers)

    def cost(self, model: LayeredModel) -> float:
        """Estimate the seconds that it takes."""
        shape = self.shape
        if self.climb:
            return self.passes * (_PYTHON_SECONDS_PER_TRY + model.evaluation_cost(shape))
        passes = self.passes + self.samples + 5 * _LAST_PASSES
        layers_per_pass = len(self.window) if self.window else shape.prefix + self.rounds * shape.cycle
        # Bringing F and V up to date takes some more.
        other_layers = MAX_SETTLING_STEPS / 2 if shape.cycle else 5 * shape.layers
        annealing = (passes * layers_per_pass + other_layers) * model.layer_cost(shape)
        return _PYTHON_SECONDS + annealing + 2 * model.evaluation_cost(shape)

    def run(self, model: LayeredModel, unit: float, seed: int) -> Candidate | None:
        """Return the policy that the restart finds with rewards in this unit, unless that has too many nodes."""
        random = np.random.default_rng(seed)
        if self.parent and self.climb:
            climbed = _climbed(model.goal, self.parent, self.passes, random)
            return Candidate(climbed.J, climbed.graphs, self.parent.shape, self.risk_scale)

        layers = Layers(model, self.shape, random, unit, self.penalty_cap, self.shared)
        if self.parent:
            self._start_from(self.parent, layers, random)
        elif self.samples:
            layers.screen(self.samples)
        else:
            layers.randomise()
        layers.anneal(self.step_size, self.risk_seeking, self.passes, self.rounds)
        if not self.window:
            _limit_nodes(layers, self.rounds)
        solutions = _rounded_cycles(layers, self.rounds) if self.shape.cycle else [_rounded_horizon(layers)]

        solutions = [solution for solution in solutions if largest(solution.graphs) <= model.goal.max_nodes]
        if not solutions:
            return None
        best = max(solutions, key=lambda solution: solution.J)
        return Candidate(best.J, best.graphs, self.shape, self.risk_scale, self.shared)

    def _start_from(self, parent: Candidate, layers: Layers, random: np.random.Generator) -> None:
        shape = self.shape
        window = slice(self.window.start, self.window.stop) if self.window else slice(None)
        if self.stretch:
            inherited = stretched(parent.unrolled(layers.model, parent.shape), parent.shape, shape, random)
        else:
            inherited = parent.unrolled(layers.model, shape)
        layers.inherit(inherited, self.idle_share, window)
        if self.window:
            # The rows that are not reached get their best choices, so that the window may lead to them.
            layers.improve(step_size=1)
            layers.focus(window)
        if self.blur == 1:
            layers.randomise()
            return
        layers.refresh(self.risk_seeking, rounds_to_settle(layers.model.discount(shape), shape.cycle))
        for agent in range(len(shape.nodes)):
            layers.split_nodes(agent)
        layers.blur(self.blur)
        if self.random_prefix:
            layers.randomise(slice(shape.prefix))
        if shape.cycle:
            layers.refresh(self.risk_seeking)


def _limit_nodes(layers: Layers, rounds: int) -> None:
    """Make plain passes, and forbid little used choices between them until the policy has few enough nodes."""
    goal = layers.model.goal
    while True:
        layers.improve(_LAST_STEP_SIZE, _LAST_PASSES, rounds)
        goal.budget.check()
        if largest(layers.graphs()) <= goal.max_nodes or not layers.forbid_least_used(goal.max_nodes):
            return


def _sharpen(layers: Layers, power: float, rounds: int = 1) -> None:
    """Left alone, a row whose best choice is a mixture would oscillate."""
    for _ in range(_LAST_PASSES):
        layers.sharpen(power)
        layers.improve(_LAST_STEP_SIZE, rounds=rounds)
    layers.model.goal.budget.check()


def _rounded_cycles(layers: Layers, rounds: int) -> list[Solution]:
    """Round the rows a few times as they sharpen, until the result stays the same."""
    goal = layers.model.goal
    is_expensive = layers.model.evaluation_cost(layers.shape) > _EXPENSIVE_EVALUATION
    solutions = []
    previous = b""
    for power in _SHARPENING_POWERS:
        _sharpen(layers, power, rounds)
        if is_expensive and power < _SHARPENING_POWERS[-1]:
            continue
        graphs = layers.graphs()
        contents = b"".join(np.asarray(part).tobytes() for graph in graphs for part in graph)
        if contents == previous:
            break
        previous = contents
        solutions.append(goal.solution(graphs))
    return solutions


def _rounded_horizon(layers: Layers) -> Solution:
    """Without a cycle F and V are exact, so passes at α = 1 leave a deterministic policy and never lower its value.

    That holds only if the agents respond one at a time, so here they stop sharing a controller.
    """
    goal = layers.model.goal
    _sharpen(layers, _SHARPENING_POWERS[0])
    _sharpen(layers, _SHARPENING_POWERS[-1])
    layers.release()
    layers.improve(step_size=1, passes=2)
    goal.budget.check()
    return goal.solution(layers.graphs())


def _climbed(goal: Goal, start: Solution, tries: int, random: np.random.Generator) -> Solution:
    """Hill climbing on the value itself. The best small controllers are often no fixed point of the passes."""
    graphs = start.graphs
    J = start.J
    for _ in range(tries):
        neighbour = list(graphs)
        for i in random.integers(len(graphs), size=random.geometric(0.5)):
            neighbour[i] = _changed(neighbour[i], goal.model.actions[i], goal.max_nodes, random)
        value = goal.evaluator.quick_value(neighbour)
        if value >= J:
            graphs = neighbour
            J = value
    return goal.solution(graphs)


def _changed(graph: Graph, actions: int, max_nodes: int, random: np.random.Generator) -> Graph:
    """Change the start, one action or one edge. While there is room, an edge may lead to a new copy of a node."""
    z, other = random.integers(graph.nodes, size=2)
    y = random.integers(graph.successor.shape[1])
    if graph.nodes < max_nodes and random.random() < 0.3:
        successor = np.vstack([graph.successor, graph.successor[other]])
        successor[z, y] = graph.nodes
        return Graph(graph.start, np.append(graph.action, random.integers(actions)), successor)
    kind = random.random()
    if kind < 0.1:
        return graph._replace(start=int(z))
    if kind < 0.35:
        action = graph.action.copy()
        action[z] = random.integers(actions)
        return graph._replace(action=action)
    successor = graph.successor.copy()
    successor[z, y] = other
    return graph._replace(successor=successor)

"""Large-neighbourhood search on layered controllers, for a problem whose reward terms have small closed parts.

A restart frees a few neighbouring agents, anneals their controllers on the parts that hold them, and is kept if those
parts gain. The controllers begin small, which makes restarts cheap while they settle who works with whom, and grow once
the restarts stop paying.
"""

from collections.abc import Generator, Iterator, Sequence
from functools import cached_property

import numpy as np

from decbench.algorithms.solve.factored.goal import FactoredGoal, Search
from decbench.algorithms.solve.factored.part_passes import PartPasses
from decbench.algorithms.solve.factored.separate import idle_policy
from decbench.algorithms.solve.graphs import Graph, trimmed
from decbench.algorithms.solve.local_search.layered_model import LayeredModel, Shape
from decbench.algorithms.solve.local_search.layers import Layers
from decbench.algorithms.solve.local_search.unrolling import rounds_to_settle
from decbench.factored.structure import Part, Piece, Structure
from decbench.policy.policy import Controller
from decbench.util import limits

# Up to this horizon there is a layer for each step. Otherwise there is a short prefix, and then a cycle.
_MAX_LAYERS = 100
_PREFIX = 4
_CYCLE = 2
_FIRST_NODES = 2
# The most nodes per layer are those at which one pass over one part takes this long.
_MAX_PART_SECONDS = 0.02
# The controllers grow once the work at their size is this many times what it was at the last clear gain.
_PATIENCE = 1.6
_MIN_RESTARTS_PER_AGENT = 1.5
_CLEAR_GAIN = 5e-4
_MAX_FREE = 6
_PASSES = (6, 20)
_STEP_SIZE = (0.25, 0.6)
# The most of the work that finding exact values may take.
_OFFERING_SHARE = 0.1
_CALL_SECONDS = 3e-5


class LayeredParts(Search):
    """It keeps one deterministic table [layer, y, z, a, z'] for each agent, and the value of each part."""

    def __init__(self, goal: FactoredGoal, structure: Structure) -> None:
        super().__init__(goal)
        self._parts = [part for part in structure.parts if part.members.agents]
        self._parts_of: dict[int, list[int]] = {}
        for index, part in enumerate(self._parts):
            for agent in part.members.agents:
                self._parts_of.setdefault(agent, []).append(index)
        has_layer_per_step = goal.horizon and goal.horizon <= _MAX_LAYERS
        self._lengths = (goal.horizon or 0, 0) if has_layer_per_step else (_PREFIX, _CYCLE)
        self._models: dict[Piece, LayeredModel] = {}
        self._tables: dict[int, np.ndarray] = {}
        self._values = np.full(len(self._parts), -np.inf)
        self._controllers = list(idle_policy(goal).agents)
        self._spent = 0.0
        self._next_offer = 0.0
        self._has_news = False

    def steps(self) -> Iterator[float]:
        """At each size, improve all agents once, and then restart random neighbourhoods until that stalls."""
        agents = list(self._parts_of)
        yield self.offer(self._controllers)
        while not agents:
            yield 0.1
        nodes = _FIRST_NODES
        for agent in agents:
            self._tables[agent] = self._random_table(agent, 1)
        while True:
            began = self._spent
            for first in range(0, len(agents), 4 * _MAX_FREE):
                stretch = agents[first : first + 4 * _MAX_FREE]
                yield from self._restart(stretch, nodes, noise=float(nodes == _FIRST_NODES))
            gained_at = self._spent
            restarts = 0
            least_restarts = _MIN_RESTARTS_PER_AGENT * len(agents)
            while restarts < least_restarts or self._spent - began < _PATIENCE * (gained_at - began):
                noise = self.random.choice([0, self.random.uniform(0.2, 0.9), 1])
                gain = yield from self._restart(self._neighbourhood(agents), nodes, noise)
                restarts += 1
                if gain > _CLEAR_GAIN * self._unit * self.goal.steps:
                    gained_at = self._spent
            if self._can_afford(nodes + 1):
                nodes += max(1, nodes // 3)

    def _restart(self, free: Sequence[int], nodes: int, noise: float) -> Generator[float, None, float]:
        """Anneal the free agents from their tables, mixed with random ones. Keep the result if it gains."""
        indices = sorted({index for agent in free for index in self._parts_of[agent]})
        tables = {agent: self._tables[agent] for index in indices for agent in self._parts[index].members.agents}
        for agent in free:
            tables[agent] = _widened(tables[agent], nodes)
        layered = [self._layers(self._parts[index], tables) for index in indices]
        passes = PartPasses(
            [(own, self._parts[k].members.agents) for own, k in zip(layered, indices, strict=True)], tables, free
        )
        pass_seconds = sum(own.shape.layers * (own.model.layer_cost(own.shape) + _CALL_SECONDS) for own in layered)
        settling = max(rounds_to_settle(layered[0].model.discount(layered[0].shape), self._lengths[1]), 1)

        def improve(step_size: float, rounds: int = min(2, settling)) -> Generator[float, None, list[float]]:
            values = passes.improve(step_size, rounds)
            self.goal.budget.check()
            self._spent += rounds * pass_seconds
            yield rounds * pass_seconds
            return values

        if noise < 1:
            yield from improve(0, settling)
            for agent in free:
                home, i = passes.places[agent][0]
                home.split_nodes(i)
                tables[agent][:] = home.tables[i]
        for agent in free if noise else ():
            tables[agent] += noise * (self._random_table(agent, nodes) - tables[agent])
        passes.publish()
        step_size = self.random.uniform(*_STEP_SIZE)
        for _ in range(self.random.integers(*_PASSES) if noise else _PASSES[0]):
            yield from improve(step_size)
        for last_step_size in (0.7, 1, 1):
            values = yield from improve(last_step_size)

        graphs = {agent: places[0][0].graph(places[0][1]) for agent, places in passes.places.items()}
        if self._lengths[1]:  # The passes do not give the value of a cycle.
            values = [self._value(self._parts[index], graphs) for index in indices]
        gain = float(np.sum(values) - self._values[indices].sum())
        if gain > -1e-12:
            self._values[indices] = values
            for agent in free:
                self._tables[agent] = tables[agent]
                self._controllers[agent] = Controller.deterministic(
                    *trimmed(graphs[agent]), actions=self.goal.problem.actions[agent]
                )
            self._has_news = self._has_news or gain > 1e-9
        if self._has_news and self._spent >= self._next_offer:
            seconds = self.offer(self._controllers) + sum(own.model.evaluation_cost(own.shape) for own in layered)
            self._has_news = False
            self._next_offer = self._spent + min(seconds / _OFFERING_SHARE, 2.0 + 2 * seconds)
            yield seconds
        return gain if self._lengths[1] else gain * self._unit

    def _value(self, part: Part, graphs: dict[int, Graph]) -> float:
        return self._model(part).goal.evaluator.quick_value([graphs[agent] for agent in part.members.agents])

    def _neighbourhood(self, agents: Sequence[int]) -> list[int]:
        """A few agents that are joined by parts."""
        chosen = [agents[int(self.random.integers(len(agents)))]]
        for _ in range(self.random.integers(1, 2 * _MAX_FREE)):
            index = self.random.choice(self._parts_of[self.random.choice(chosen)])
            chosen += [agent for agent in self._parts[index].members.agents if agent not in chosen]
        return chosen[: self.random.integers(2, _MAX_FREE + 1)]

    def _random_table(self, agent: int, nodes: int) -> np.ndarray:
        problem = self.goal.problem
        shape = (sum(self._lengths), problem.observations[agent] + 1, nodes, problem.actions[agent], nodes)
        # A leaning towards some actions in all steps lets a restart find other partners.
        table = self.random.random(shape) * self.random.exponential(size=(problem.actions[agent], 1)) + 1e-12
        return table / table.sum(axis=(3, 4), keepdims=True)

    def _layers(self, part: Part, tables: dict[int, np.ndarray]) -> Layers:
        shape = Shape(*self._lengths, tuple(tables[agent].shape[2] for agent in part.members.agents))
        return Layers(self._model(part), shape, self.random, self._unit)

    def _model(self, part: Part) -> LayeredModel:
        if part.piece not in self._models:
            self._models[part.piece] = LayeredModel(self.goal.part_goal(part.piece.model))
        return self._models[part.piece]

    def _can_afford(self, nodes: int) -> bool:
        for model in self._models.values():
            shape = Shape(*self._lengths, (nodes,) * model.goal.model.agents)
            has_room = 8 * _MAX_FREE * model.memory(shape) <= min(limits.MEMORY.value / 4, 2**30)
            if shape.layers * model.layer_cost(shape) > _MAX_PART_SECONDS or not has_room:
                return False
        return sum(self._lengths) * nodes <= self.goal.max_nodes and nodes <= 32

    @cached_property
    def _unit(self) -> float:
        """The largest range of a reward term."""
        return max(float(np.ptp(term.values)) for term in self.goal.problem.graph.terms) or 1.0


def _widened(table: np.ndarray, nodes: int) -> np.ndarray:
    """A copy of a table with more nodes. The new ones are never entered, and act like the first."""
    old = table.shape[2]
    wider = np.zeros((*table.shape[:2], nodes, table.shape[3], nodes))
    wider[..., :old] = table[:, :, :1]
    wider[:, :, :old, :, :old] = table
    return wider

"""Draws restarts: random starts, and mutations of a policy. They are shrunk to fit the time and the memory.

A pair of numbers is a range, from which a value is drawn uniformly on a log scale. Rewards are in units of their range.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from decbench.algorithms.solve.graphs import largest
from decbench.algorithms.solve.local_search.layered_model import LayeredModel, Shape
from decbench.algorithms.solve.local_search.restart import Candidate, Restart

NODES = (1.3, 9)
PASSES = (20, 150)
MUTATION_PASSES = (8, 50)
STEP_SIZE = (0.12, 0.45)
RISK_SEEKING = (0.07, 200)
PENALTY_CAP = (10, 1e6)
# Without risk seeking, long steps overshoot, which also shakes a policy out of a poor local optimum.
LONG_STEP_SIZE = (0.3, 0.95)
# The chance that interchangeable agents share a controller, or go on sharing it.
SHARING_CHANCE = 0.5
PREFIX_CHANCE = 0.35
MAX_PREFIX = 100
# Under a limit of this many nodes per agent, hill climbing and stochastic controllers are tried too.
FEW_NODES = 12

_MUTATION_DRAWS = 4
_MIN_WINDOW = 3
_ADAPTED_LAYERS = 8


class Proposer(ABC):
    """Every restart that it draws fits in `memory` bytes and, if any can, takes at most the given seconds.

    A mutation is a method. It takes a restart that would only anneal the parent again, and returns one that changes it.

    Attributes
    ----------
    mutations : dict
        The name of each mutation, with its share of the time until it fails.
    first_mutations : dict
        Likewise, those that are tried once on a policy from elsewhere, whatever its rank.
    """

    def __init__(self, model: LayeredModel, memory: int, random: np.random.Generator) -> None:
        self.model = model
        self._memory = memory
        self._random = random
        self.mutations = {"add_nodes": 0.5}
        self.first_mutations: dict[str, float] = {}
        if model.goal.max_nodes <= FEW_NODES:
            self.mutations["climb"] = 1.0

    def random_start(self, seconds: float) -> Restart:
        """Draw a restart from random rows."""
        prefix, cycle = self._random_lengths()
        nodes = (self._whole(*NODES),) * self.model.goal.model.agents
        risk_seeking = self._real(*RISK_SEEKING)
        restart = Restart(
            Shape(prefix, cycle, nodes),
            passes=self._whole(*PASSES),
            step_size=self._real(*STEP_SIZE),
            risk_seeking=risk_seeking,
            risk_scale=risk_seeking,
            steps=self._whole(2, 9),
            penalty_cap=self._real(*PENALTY_CAP),
            shared=self.model.symmetry is not None and self._chance(SHARING_CHANCE),
        )
        if self._chance(0.15):
            restart = self._risk_neutral(restart)
        return self._fitted(restart, seconds)

    def mutation(self, name: str, parent: Candidate, seconds: float) -> Restart:
        """Draw a restart that mutates the parent. Shrinking loses some of its value, so a few draws are tried first."""
        shape = parent.needed_shape(self.model)
        for _ in range(_MUTATION_DRAWS):
            # As in an evolution strategy, the scale mutates too, and survives with the policies that it improves.
            risk_scale = float(np.clip(parent.risk_scale * self._real(0.6, 1.7), *RISK_SEEKING))
            plain = Restart(
                shape,
                passes=self._whole(*MUTATION_PASSES),
                step_size=self._real(*STEP_SIZE),
                risk_seeking=risk_scale * self._real(0.03, 1),
                risk_scale=risk_scale,
                steps=self._whole(3, 13),
                penalty_cap=self._real(*PENALTY_CAP),
                shared=parent.shared and self._chance(SHARING_CHANCE),
                parent=parent,
                window=self._random_window(),
            )
            restart = self._allowed(getattr(self, name)(plain))
            if self._fits(restart, seconds):
                return restart
        return self._fitted(restart, seconds)

    def add_nodes(self, plain: Restart) -> Restart:
        """Add nodes and clear the least used ones. Both begin as copies of busy nodes."""
        shape = replace(plain.shape, nodes=self._scaled(plain.shape.nodes, 1.1, 1.9))
        restart = replace(plain, shape=shape, idle_share=self._random.uniform(0, 0.2))
        return self._risk_neutral(restart) if self._chance(0.5) else restart

    def climb(self, plain: Restart) -> Restart:
        """Change single edges and actions."""
        assert plain.parent
        if largest(plain.parent.graphs) > self.model.goal.max_nodes:
            return plain
        return replace(plain, climb=True, passes=2 * plain.passes)

    @abstractmethod
    def _random_lengths(self) -> tuple[int, int]:
        """The lengths of a random start's prefix and cycle."""

    def _random_window(self) -> range | None:
        return None

    def _risk_neutral(self, restart: Restart) -> Restart:
        return replace(restart, risk_seeking=0.0, step_size=self._real(*LONG_STEP_SIZE))

    def _allowed(self, restart: Restart) -> Restart:
        """An agent with one action has no use for nodes, and agents that share a controller have equally many."""
        actions = self.model.goal.model.actions
        nodes = [count if own > 1 else 1 for count, own in zip(restart.shape.nodes, actions, strict=True)]
        if restart.shared and self.model.symmetry:
            nodes = [nodes[representative] for representative in self.model.symmetry.representatives]
        return replace(restart, shape=replace(restart.shape, nodes=tuple(nodes)))

    def _fits(self, restart: Restart, seconds: float) -> bool:
        shape = restart.shape
        max_nodes = self.model.goal.max_nodes
        return (
            shape.layers <= max_nodes
            and max(shape.nodes) * shape.layers <= 2 * max_nodes
            and self.model.memory(shape) <= self._memory
            and restart.cost(self.model) <= seconds
        )

    def _fitted(self, restart: Restart, seconds: float) -> Restart:
        """Shrink the restart until it fits, or until nothing is left to shrink."""
        restart = self._allowed(restart)
        while not self._fits(restart, seconds):
            smaller = self._shrunk(restart)
            if smaller is None:
                break
            restart = smaller
        return restart

    def _shrunk(self, restart: Restart) -> Restart | None:
        """Take a fifth off one of the restart's sizes, which is drawn by how well it can be spared."""
        shape = restart.shape
        if restart.window and len(restart.window) > _MIN_WINDOW:
            return replace(restart, window=restart.window[-_less(len(restart.window)) :])
        spare = {
            "passes": max(restart.passes - Restart.passes, 0) / 10,
            "steps": restart.steps - 1,
            "prefix": shape.prefix if shape.cycle else 0,
            "cycle": max(shape.cycle - 1, 0),
            # A few nodes are worth more than many layers.
            "nodes": sum((count - 1) ** 2 for count in shape.nodes) / 6,
        }
        if not any(spare.values()):
            # Annealing needs its last passes, so they go only when all else has.
            return replace(restart, passes=_less(restart.passes)) if restart.passes > MUTATION_PASSES[0] else None
        match list(spare)[draw(self._random, list(spare.values()))]:
            case "passes":
                return replace(restart, passes=_less(restart.passes))
            case "steps":
                return replace(restart, steps=_less(restart.steps))
            case "prefix":
                shape = replace(shape, prefix=_less(shape.prefix))
            case "cycle":
                shape = replace(shape, cycle=_less(shape.cycle))
            case "nodes":
                shape = replace(shape, nodes=self._fewer_nodes(shape.nodes, restart.shared))
        return replace(restart, shape=shape)

    def _fewer_nodes(self, nodes: tuple[int, ...], shared: bool) -> tuple[int, ...]:
        """Shrink one agent's controller, most likely a large one, for all the agents that share it."""
        owners = self.model.symmetry.representatives if shared and self.model.symmetry else range(len(nodes))
        shrinking = owners[draw(self._random, [(count - 1) ** 2 for count in nodes])]
        return tuple(_less(count) if owner == shrinking else count for count, owner in zip(nodes, owners, strict=True))

    def _scaled(self, nodes: tuple[int, ...], low: float, high: float) -> tuple[int, ...]:
        """Each count times its own factor, rounded up or down at random."""
        sizes = np.array([count * self._real(low, high) for count in nodes])
        # Counts that drift apart would leave the smallest controller as the bottleneck.
        if self._chance(0.5):
            sizes = np.maximum(sizes.mean(), nodes)
        return tuple(math.floor(size + self._random.random()) for size in sizes)

    def _chance(self, probability: float) -> bool:
        return self._random.random() < probability

    def _real(self, low: float, high: float) -> float:
        return low * (high / low) ** self._random.random()

    def _whole(self, low: float, high: float) -> int:
        return int(self._real(low, high))


class CyclicProposer(Proposer):
    """For a prefix and a cycle of layers, which can go on without end."""

    def __init__(self, model: LayeredModel, memory: int, random: np.random.Generator) -> None:
        super().__init__(model, memory, random)
        self.mutations |= {"change_prefix": 0.3, "change_period": 0.2, "stretch": 0.2}

    def change_prefix(self, plain: Restart) -> Restart:
        """Plan the first steps anew, or unroll more of them. At first the best strategy may be unlike the cycle's."""
        restart = self._risk_neutral(plain)
        prefix = self._random_prefix()
        if self._chance(0.6):
            return replace(restart, shape=replace(plain.shape, prefix=prefix), random_prefix=True)
        prefix = min(plain.shape.prefix + prefix + 1, 2 * MAX_PREFIX)
        return replace(restart, shape=replace(plain.shape, prefix=prefix))

    def change_period(self, plain: Restart) -> Restart:
        """Give the cycle any length, clear its least used nodes, blur it, and seek risk again."""
        prefix = plain.shape.prefix if self._chance(0.3) else 0
        return replace(
            plain,
            shape=Shape(prefix, self._random_cycle(), self._scaled(plain.shape.nodes, 1, 1.5)),
            risk_seeking=plain.risk_scale * self._real(0.1, 2),
            idle_share=self._random.uniform(0, 0.4),
            blur=self._real(0.01, 0.7) if self._chance(0.5) else 0.0,
        )

    def stretch(self, plain: Restart) -> Restart:
        """Repeat or drop single layers. Agents who act at agreed steps cannot move those steps one at a time."""
        prefix_change, cycle_change = self._random.integers(-1, 2, size=2).tolist()
        old = plain.shape
        shape = Shape(max(old.prefix + prefix_change, 0), max(old.cycle + cycle_change, 1), old.nodes)
        return replace(plain, shape=shape, passes=MUTATION_PASSES[0], risk_seeking=0.0, stretch=True)

    def _random_lengths(self) -> tuple[int, int]:
        prefix = self._random_prefix() if self._chance(PREFIX_CHANCE) else 0
        return prefix, self._random_cycle()

    def _random_prefix(self) -> int:
        """Up to half of the effective horizon, since later steps hardly count. A short opening is always possible."""
        steps = min(self.model.goal.steps, MAX_PREFIX)
        return 1 + self._whole(min(0.08 * steps, 2), 0.5 * steps)

    def _random_cycle(self) -> int:
        return self._whole(1, min(32, (self.model.goal.horizon or math.inf) + 1))


class FiniteProposer(Proposer):
    """For a layer per step of a finite horizon."""

    def __init__(self, model: LayeredModel, memory: int, random: np.random.Generator) -> None:
        super().__init__(model, memory, random)
        self._horizon = model.goal.horizon or 1
        self.mutations["replan"] = 0.5
        self.first_mutations["adapt"] = 4.0

    def screening(self, seconds: float) -> Restart:
        """Draw a restart from the best of many small shared controllers that repeat one layer."""
        shape = Shape(self._horizon, 0, (self._whole(2, 3.15),) * self.model.goal.model.agents)
        restart = Restart(shape, passes=MUTATION_PASSES[0], penalty_cap=self._real(*PENALTY_CAP), shared=True)
        restart = self._fitted(restart, seconds)
        affordable = (seconds - restart.cost(self.model)) / (self._horizon * self.model.layer_cost(restart.shape))
        return replace(restart, samples=int(np.clip(affordable, 1, self._real(100, 1000))))

    def adapt(self, plain: Restart) -> Restart:
        """Change no size. The greedy passes of any restart already fit an unrolled cycle to the start and the end."""
        window = range(self._horizon)[-_ADAPTED_LAYERS:]
        return replace(plain, passes=0, risk_seeking=0.0, window=window)

    def replan(self, plain: Restart) -> Restart:
        """Forget the layers of a window, or nearly, and anneal them like a random start."""
        window = plain.window
        # An unrolled cycle gains the most in its last steps.
        if self._chance(0.6):
            window = range(self._horizon)[-self._whole(3, 14) :]
        min_nodes = self._whole(3, 9)
        nodes = tuple(max(count, min_nodes) for count in self._scaled(plain.shape.nodes, 1, 1.3))
        blur = min(self._real(0.1, 4), 1)
        return replace(
            plain,
            shape=replace(plain.shape, nodes=nodes),
            passes=self._whole(20, 100),
            risk_seeking=plain.risk_scale * self._real(0.5, 2) if self._chance(0.4) else self._real(*RISK_SEEKING),
            idle_share=0.3 * blur,
            blur=blur,
            window=window,
        )

    def _random_lengths(self) -> tuple[int, int]:
        return self._horizon, 0

    def _random_window(self) -> range | None:
        """Some layers in a row, or None for all of them."""
        length = self._whole(4, 4 + 4 * self._horizon)
        if length >= self._horizon:
            return None
        # Windows that would reach past the horizon end with it, which favours the last steps.
        end = min(int(self._random.integers(length, self._horizon + length // 2 + 1)), self._horizon)
        return range(end - length, end)


def draw(random: np.random.Generator, weights: list[float]) -> int:
    """Return an index, drawn in proportion to the weights."""
    totals = np.cumsum(weights)
    return int(np.searchsorted(totals, random.random() * totals[-1], side="right"))


def _less(size: int) -> int:
    return size * 4 // 5

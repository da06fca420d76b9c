"""Best responses, for independent components that each have one agent and that meet only in counts.

Given the others, the count terms give each of a component's outcomes a price at each step, and its agent faces a POMDP.
A response is offered to all the agents of like components, and each in turn takes the best of the plans at hand. To
leave a poor equilibrium, such as one in which all act on the wrong days, all take a response to disturbed prices.
"""

import math
from collections.abc import Generator, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from decbench.algorithms.solve.factored.beliefs import Responder
from decbench.algorithms.solve.factored.goal import FactoredGoal, Search
from decbench.algorithms.solve.factored.separate import idle_policy
from decbench.algorithms.solve.incumbent import is_better
from decbench.evaluation.components import Convolution, Course, course_of, discounts
from decbench.evaluation.parts import policy_of_part
from decbench.factored.structure import Piece, Structure
from decbench.policy.policy import Controller, Policy
from decbench.util.grouping import by_key

# A response plans for the steps whose discount is above this, up to so many.
_NEGLIGIBLE_DISCOUNT = 1e-5
_MAX_STEPS = 400
_MAX_REWARD_ENTRIES = 20_000_000
# A turn visits as many components as have room for their values of the counts in these bytes.
_MAX_BYTES = 2**27
_CLEAR_GAIN = 0.01  # as a share of J
_DISTURBING_CHANCE = 0.5
_RESPONSES_AFTER_DISTURBING = 3
# After one group of like components has been disturbed, so many groups respond, and it is the last of them.
_INVOLVED_GROUPS = 3


class Plan(NamedTuple):
    """A controller for a component, and its course."""

    controller: Controller
    course: Course


class Market:
    """The prices and values that the count terms give to the components' plans."""

    def __init__(self, goal: FactoredGoal, structure: Structure, random: np.random.Generator) -> None:
        self.components = structure.components
        self.weights = discounts(goal.gamma, goal.horizon)
        self.convolutions = [Convolution(term, self.components, self.weights) for term in structure.count_terms]
        self._goal = goal
        self._random = random
        self._responders: dict[Piece, Responder] = {}
        cells = sum(convolution.cells for convolution in self.convolutions) * len(self.weights)
        self.pass_seconds = len(self.components) * (1e-5 * len(self.convolutions) + 2e-9 * cells)
        self.room = max(_MAX_BYTES // (8 * cells), 1)

    def plan(self, piece: Piece, controller: Controller) -> Plan:
        """Return a controller with its course."""
        return Plan(controller, course_of(piece, [controller], self.weights, self._goal.budget))

    def value(self, plans: Sequence[Plan]) -> float:
        """Return the J of the components' plans."""
        courses = [plan.course for plan in plans]
        of_counts = [convolution.value(courses, self._goal.budget) for convolution in self.convolutions]
        return math.fsum([*of_counts, *(course.value for course in courses)])

    def prices(self, plans: Sequence[Plan], index: int) -> np.ndarray:
        """Return the discounted rewards [term, outcome, step] that a component gets from the count terms."""
        prices = []
        for convolution in self.convolutions:
            values = convolution.last_values()
            for other, plan in enumerate(plans):
                if other != index:
                    values = convolution.values_before(values, other, plan.course)
            prices.append(values[convolution.moves[index][:, 0]])
        return np.array(prices)

    def responder(self, piece: Piece) -> Responder:
        """Return the solver of a piece's POMDP."""
        if piece not in self._responders:
            weighty_steps = int(np.count_nonzero(self.weights > _NEGLIGIBLE_DISCOUNT))
            steps = max(min(weighty_steps, _MAX_STEPS, _MAX_REWARD_ENTRIES // piece.model.R.size), 1)
            self._responders[piece] = Responder(piece.model, steps, self._random, self._goal.budget)
        return self._responders[piece]

    def rewards(self, piece: Piece, prices: np.ndarray, steps: int) -> np.ndarray:
        """Return a piece's discounted rewards [step, x, a], with these prices [outcome, step] on its outcomes."""
        model = piece.model
        priced = (piece.outcomes[1] @ prices[:, :steps]).reshape(model.joint_actions, model.states, -1).T
        return priced + self.weights[:steps, None, None] * model.R

    def response(self, piece: Piece, prices: np.ndarray) -> Plan:
        """Return a good plan at these prices [outcome, step]."""
        responder = self.responder(piece)
        graph = responder.respond(self.rewards(piece, prices, responder.steps))
        return self.plan(piece, Controller.deterministic(*graph, actions=piece.model.joint_actions))

    def after_turns(self, plans: Sequence[Plan], choosers: Sequence[int], options: Sequence[Plan]) -> list[Plan]:
        """Let each of some like components in turn take the best of the options, given all the others' plans."""
        plans = list(plans)
        own_values = np.array([option.course.value for option in options])
        probabilities = np.array([option.course.probabilities.ravel() for option in options])
        waiting = set(choosers)
        distributions = []
        later = []
        for convolution in self.convolutions:
            distribution = convolution.first_distribution()
            for other, plan in enumerate(plans):
                if other not in waiting:
                    distribution = convolution.distribution_after(distribution, other, plan.course)
            distributions.append(distribution)
            values = [convolution.last_values()]
            for index in choosers[:0:-1]:
                values.append(convolution.values_before(values[-1], index, plans[index].course))
            later.append(values)

        for index in choosers:
            self._goal.budget.check()
            terms = list(zip(self.convolutions, distributions, later, strict=True))
            prices = sum(own.outcome_values(before, index, after.pop()) for own, before, after in terms)
            plans[index] = options[int((own_values + probabilities @ np.ravel(prices)).argmax())]
            distributions = [own.distribution_after(before, index, plans[index].course) for own, before, _ in terms]
        return plans


class Responses(Search):
    """An iterated local search over the components' plans."""

    def __init__(self, goal: FactoredGoal, structure: Structure, given: Policy | None) -> None:
        super().__init__(goal)
        self._structure = structure
        self._start = given or idle_policy(goal)

    @staticmethod
    def suits(structure: Structure) -> bool:
        """Return whether the components hold all the other terms, and none has several agents."""
        return structure.are_parts_in_components and all(len(own.members.agents) <= 1 for own in structure.components)

    def steps(self) -> Iterator[float]:
        """Try a plain response or a disturbed one, and keep the plans if they gain."""
        self._market = Market(self.goal, self._structure, self.random)
        components = self._market.components
        plans = yield from self._plans_of(self._start)
        J = self._market.value(plans)
        yield self._offer(plans, J)

        deciders = [index for index, component in enumerate(components) if component.members.agents]
        groups = list(by_key(deciders, lambda index: components[index].piece).values())
        while not deciders:
            yield 0.1
        # The groups that have not responded since the plans last changed much.
        unsettled = list(groups)
        while True:
            leader = self.best.leader
            if leader and is_better(leader.J, J):
                plans = yield from self._plans_of(leader.policy)
                J = max(self._market.value(plans), leader.J)
                unsettled = list(groups)
            shuffled = [groups[index] for index in self.random.permutation(len(groups)).tolist()]
            trial = plans
            responding = shuffled[:1]
            if unsettled:
                responding = [unsettled.pop()]
            elif self.random.random() < _DISTURBING_CHANCE:
                # Unlike components may all have to move together. That costs more, and so is tried less often.
                moves_all = self.random.random() < 1 / len(groups)
                involved = shuffled if moves_all else shuffled[:_INVOLVED_GROUPS]
                trial = yield from self._disturbed(plans, involved if moves_all else involved[-1:])
                responding = _RESPONSES_AFTER_DISTURBING * involved
            for group in responding:
                trial = yield from self._after_response(trial, group)
            value = self._market.value(trial)
            if not unsettled and value > J + _CLEAR_GAIN * abs(J) / len(groups):
                unsettled = shuffled
            if is_better(value, J):
                plans = trial
                J = value
                yield self._offer(plans, J)

    def _plans_of(self, policy: Policy) -> Generator[float, None, list[Plan]]:
        known: dict[tuple[Piece, Controller], Plan] = {}
        plans = []
        for component in self._market.components:
            key = (component.piece, policy_of_part(component, policy.agents).agents[0])
            if key not in known:
                known[key] = self._market.plan(*key)
                yield 2e-3
            plans.append(known[key])
        return plans

    def _after_response(self, plans: list[Plan], group: Sequence[int]) -> Generator[float, None, list[Plan]]:
        """Find the response of one of some like components, and let them choose between it and their plans."""
        market = self._market
        piece = market.components[group[0]].piece
        choosers = self.random.permutation(group)[: market.room].tolist()
        response = market.response(piece, market.prices(plans, choosers[0]).sum(axis=0))
        options = [*{id(plans[index]): plans[index] for index in group}.values(), response]
        yield market.responder(piece).seconds + 4 * market.pass_seconds
        return market.after_turns(plans, choosers, options)

    def _disturbed(self, plans: list[Plan], groups: Sequence[Sequence[int]]) -> Generator[float, None, list[Plan]]:
        """Give these groups of like components, or a share of each, the response to prices that are changed alike."""
        market = self._market
        trial = list(plans)
        share = 1 if self.random.random() < 0.7 else self.random.random()
        changes: list[tuple[np.ndarray, np.ndarray]] = []
        for group in groups:
            piece = market.components[group[0]].piece
            prices = market.prices(plans, self.random.choice(group))
            # Only the differences between outcomes matter.
            prices = (prices - prices[:, :1]) / market.weights
            changes = changes or [self._change(term, market.responder(piece).steps) for term in prices]
            changed = sum(factor * term[:, source] for term, (factor, source) in zip(prices, changes, strict=True))
            response = market.response(piece, changed * market.weights)
            for index in self.random.permutation(group)[: math.ceil(share * len(group))]:
                trial[index] = response
            yield market.responder(piece).seconds + market.pass_seconds
        return trial

    def _change(self, prices: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """Draw a change of one term's prices [outcome, step]: each step's factor, and the step that it copies."""
        random = self.random
        source = np.arange(prices.shape[1])
        factor = np.ones(prices.shape[1])
        window = slice(*np.sort(random.choice(steps + 1, 2, replace=False)))
        change = random.choice(["scale", "reverse", "copy", "swap", "shift"], p=[0.15, 0.1, 0.3, 0.3, 0.15])
        # A step is drawn more often the more its prices differ from those around it.
        oddness = np.abs(np.diff(prices[:, :steps], axis=1, prepend=prices[:, :1])).sum(axis=0) + 1e-300
        drawn_step = random.choice(steps, p=oddness / oddness.sum())
        odd_step = max(int(drawn_step - random.integers(2)), 0)
        if change == "scale":
            factor *= random.lognormal(0, 0.7)
        elif change == "reverse":
            factor[window] = -random.lognormal(1, 1)
        elif change == "copy":
            copied, target = random.permutation([odd_step, int(random.integers(steps))])
            source[target] = copied
        elif change == "swap":
            near_step = np.clip(odd_step + random.choice([-2, -1, 1, 2]), 0, steps - 1)
            source[[odd_step, near_step]] = near_step, odd_step
        else:
            source[window] = np.roll(source[window], random.choice([-1, 1]))
        return factor, source

    def _offer(self, plans: Sequence[Plan], J: float) -> float:
        controllers = list(self._start.agents)
        for component, plan in zip(self._market.components, plans, strict=True):
            for agent in component.members.agents:
                controllers[agent] = plan.controller
        return self.offer(controllers, J) + self._market.pass_seconds

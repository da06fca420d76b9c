"""The exact value of a policy on a factored problem, as the sum of the values of its parts and its count terms."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from decbench.chain.packing import PackedPolicies, Packing
from decbench.evaluation.components import Convolution, Course, course_of, discounts
from decbench.factored.structure import Part, Piece, Structure
from decbench.model.objective import Objective
from decbench.policy.policy import Controller, Policy
from decbench.util.budget import Budget

if TYPE_CHECKING:
    from decbench.evaluation.evaluator import Evaluator

# What a part without agents is given, since its tensors have one all the same.
_IDLE = Controller([1], [[1]], [[[1]]])
# In a series, each part's rewards are raised by this share of a typical one. A policy whose J is below the second share
# of the sum of the parts' sizes is valued again by itself.
_EXTRA_REWARD = 0.1
_MAX_CANCELLATION = 1e-3

Value = TypeVar("Value")


def policy_of_part(part: Part, controllers: Sequence[Controller]) -> Policy:
    """Return the policy of a part's agents, given the controllers of all agents."""
    return Policy([controllers[agent] for agent in part.members.agents] or [_IDLE])


class PartValues:
    """Computes J from a structure. Like parts under like controllers are computed once, also from call to call.

    `evaluator_of` makes the evaluator for the tensors of a piece.
    """

    def __init__(
        self,
        structure: Structure,
        gamma: float,
        horizon: int | None,
        budget: Budget,
        evaluator_of: Callable[[Objective], "Evaluator"],
    ) -> None:
        self._structure = structure
        self._gamma = gamma
        self._horizon = horizon
        self._budget = budget
        self._evaluator_of = evaluator_of
        self._evaluators: dict[Piece, Evaluator] = {}
        self._series_evaluators: dict[Piece, tuple[Evaluator, float]] = {}
        self._known_values: dict[Hashable, float] = {}
        self._known_courses: dict[Hashable, Course] = {}

    def value(self, policy: Policy) -> float:
        """Return a policy's J."""
        structure = self._structure
        values = []
        if structure.count_terms:
            courses, self._known_courses = self._each(structure.components, policy, self._course, self._known_courses)
            values += [convolution.value(courses, self._budget) for convolution in self._convolutions]
        if structure.are_parts_in_components:
            return math.fsum([*values, *(course.value for course in courses)])
        of_parts, self._known_values = self._each(structure.parts, policy, self._part_value, self._known_values)
        return math.fsum([*values, *of_parts])

    def values(self, policies: PackedPolicies) -> list[float]:
        """Return the J of each policy of an EM run. Each part sweeps through the whole series at once."""
        if self._structure.count_terms:
            return [self.value(policy) for policy in policies]
        packing = policies.packing
        totals = np.zeros(len(policies))
        sizes = np.zeros(len(policies))
        for part in self._structure.parts:
            agents = part.members.agents
            if not agents:
                totals += self._part_value(part.piece, Policy([_IDLE]))
                continue
            evaluator, offset = self._series_evaluator(part.piece)
            own_packing = Packing(part.piece.model, [packing.nodes[agent] for agent in agents])
            thetas = policies.thetas.take(packing.places_of(agents), axis=1)
            values = np.array(evaluator.values(PackedPolicies(own_packing, thetas)))
            totals += values - offset
            sizes += np.abs(values)
        for index in np.flatnonzero(np.abs(totals) < _MAX_CANCELLATION * sizes):
            totals[index] = self.value(policies[index])
        return totals.tolist()

    def _series_evaluator(self, piece: Piece) -> tuple["Evaluator", float]:
        """An evaluator for the infinite horizon, and what it adds to each value.

        EM often leaves a part with a value near 0, whose own leading digits would cost much and add nothing to J.
        """
        if piece not in self._series_evaluators:
            objective = Objective(piece.model, self._gamma, self._horizon).with_clock()
            model = objective.problem.tensors()
            extra_reward = _EXTRA_REWARD * piece.model.reward_scale
            raised = Objective(replace(model, R=model.R + extra_reward), objective.gamma)
            self._series_evaluators[piece] = self._evaluator_of(raised), extra_reward / (1 - objective.gamma)
        return self._series_evaluators[piece]

    def _each(
        self,
        parts: Sequence[Part],
        policy: Policy,
        compute: Callable[[Piece, Policy], Value],
        known: dict[Hashable, Value],
    ) -> tuple[list[Value], dict[Hashable, Value]]:
        """The result for each part, and the results that the next call may reuse."""
        results: list[Value] = []
        latest: dict[Hashable, Value] = {}
        for part in parts:
            own = policy_of_part(part, policy.agents)
            key = (part.piece, own)
            if key not in latest:
                self._budget.check(len(results) / len(parts), f"part {len(results) + 1:,} of {len(parts):,}")
                latest[key] = known[key] if key in known else compute(part.piece, own)
            results.append(latest[key])
        return results, latest

    def _part_value(self, piece: Piece, policy: Policy) -> float:
        if piece not in self._evaluators:
            self._evaluators[piece] = self._evaluator_of(Objective(piece.model, self._gamma, self._horizon))
        return self._evaluators[piece].value(policy)

    def _course(self, piece: Piece, policy: Policy) -> Course:
        return course_of(piece, policy.agents, discounts(self._gamma, self._horizon), self._budget)

    @cached_property
    def _convolutions(self) -> list[Convolution]:
        weights = discounts(self._gamma, self._horizon)
        return [Convolution(term, self._structure.components, weights) for term in self._structure.count_terms]

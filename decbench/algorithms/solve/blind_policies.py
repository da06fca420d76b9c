"""The policies that ignore all observations, with which every search begins."""

import math

import numpy as np
from scipy import sparse

from decbench.algorithms.solve.analysis import arrival_rows
from decbench.algorithms.solve.graphs import Graph, as_policy
from decbench.algorithms.solve.incumbent import Incumbent
from decbench.algorithms.solve.method import Goal, Solution
from decbench.evaluation.evaluator import Evaluator
from decbench.model.decpomdp import DecPOMDP
from decbench.policy.policy import Controller, Policy

# The joint actions are ranked by their first steps, within these limits, and the best few are evaluated exactly.
_MIN_STEPS = 5
_MAX_STEPS = 200
_MAX_MULTIPLICATIONS = 2e7
_MAX_EVALUATED = 4


def offer_cheap_policies(goal: Goal, incumbent: Incumbent) -> None:
    """Offer the best joint action to repeat, and uniformly random actions."""
    model = goal.model
    # Even a run that has no time is promised these, so the evaluator gets no budget.
    evaluator = Evaluator(goal.objective)
    estimate, ceiling = _values_of_repeating(goal)
    best_J = -math.inf
    for joint_action in np.argsort(-estimate, kind="stable")[:_MAX_EVALUATED]:
        if ceiling[joint_action] <= best_J:
            continue
        graphs = _repeating(goal, joint_action)
        J = evaluator.value(as_policy(graphs, model.actions))
        incumbent.offer_solution(Solution(J, graphs))
        best_J = max(best_J, J)
        if goal.budget.stopped:
            break
    uniform = uniformly_random(model)
    incumbent.offer_policy(uniform, evaluator.value(uniform))


def uniformly_random(model: DecPOMDP) -> Policy:
    """Return the policy that takes every action with the same probability."""
    sizes = zip(model.actions, model.observations, strict=True)
    return Policy([Controller(np.ones(1), np.full((1, A), 1 / A), np.ones((1, Y, 1))) for A, Y in sizes])


def _repeating(goal: Goal, joint_action: int) -> list[Graph]:
    actions = goal.analysis.own_actions[joint_action].tolist()
    pairs = zip(actions, goal.model.observations, strict=True)
    return [Graph(0, np.array([action]), np.zeros((1, Y), int)) for action, Y in pairs]


def _values_of_repeating(goal: Goal) -> tuple[np.ndarray, np.ndarray]:
    """An estimate and a ceiling for the value of repeating each joint action, from the first steps of all at once."""
    model = goal.model
    rewards = model.R.T
    affordable = max(_MAX_MULTIPLICATIONS / model.T.nnz, _MIN_STEPS)
    steps = int(min(_MAX_STEPS, affordable, 10 * goal.steps, goal.horizon or math.inf))
    # One chain over the pairs (a, x), in which a never changes.
    P = sparse.csr_array((model.T.data, arrival_rows(model), model.T.indptr), shape=(rewards.size, rewards.size))
    probability = np.tile(model.start, model.joint_actions)
    earned = np.zeros(model.joint_actions)
    discounts_left = goal.steps
    for step in range(steps):
        reward = np.einsum("ax,ax->a", probability.reshape(rewards.shape), rewards)
        earned += goal.gamma**step * reward
        discounts_left -= goal.gamma**step
        probability = P.T @ probability
    return earned + discounts_left * reward, earned + discounts_left * rewards.max(axis=1)

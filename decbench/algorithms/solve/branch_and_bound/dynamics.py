"""The model in the form that the kernels read, with the tables that are derived from it."""

import math

import numpy as np

from decbench.algorithms.solve.analysis import SEVERAL, ModelAnalysis, own_indices
from decbench.algorithms.solve.method import Goal
from decbench.chain.packing import digits
from decbench.compiled.structs import Struct
from decbench.model.decpomdp import DecPOMDP

# A set of actions is the bits of one integer.
MAX_ACTIONS = 62
# Vector instructions may touch this many numbers past the end of an array.
PADDING = 4
# A derived table is left out if it takes more operations than this.
_MAX_WORK = 10**7
_MAX_PLAN_OBSERVATIONS = 64


class Dynamics(Struct):
    """T and O are in CSR form. A plan is an agent's policy for two steps: an action, then one for each observation."""

    agents: int
    gamma: float
    T_first: np.ndarray
    T_state: np.ndarray
    T_probability: np.ndarray
    O_first: np.ndarray
    O_observation: np.ndarray
    O_probability: np.ndarray
    R: np.ndarray
    actions: np.ndarray  # [agent]: their number
    own_action: np.ndarray  # [joint action, agent]
    own_observation: np.ndarray  # [joint observation, agent]
    substitutes: np.ndarray  # [x * agents + agent, a]: the set of actions that are at least as good as a
    mover: np.ndarray  # [x]: as `ModelAnalysis.public_mover`
    own_plan: np.ndarray  # [joint plan, agent]; it has a single row if plans are not used
    plan_values: np.ndarray  # [(x, joint plan)], flat and padded

    def __init__(self, goal: Goal, max_joint_plans: int) -> None:
        model = goal.model
        own_observation = own_indices(model.observations)
        own_plan = own_indices(_plan_counts(goal, max_joint_plans))
        plan_values = np.zeros(PADDING)
        if len(own_plan) > 1:
            plan_values = np.append(_plan_values(model, goal.gamma, own_plan, own_observation), plan_values)
        substitutes, mover = _substitutes_and_movers(goal.analysis)
        super().__init__(
            agents=model.agents,
            gamma=goal.gamma,
            T_first=np.array(model.T.indptr, np.int64),
            T_state=np.ascontiguousarray(model.T.indices, np.int32),
            T_probability=np.ascontiguousarray(model.T.data),
            O_first=np.array(model.O.indptr, np.int64),
            O_observation=np.ascontiguousarray(model.O.indices, np.int32),
            O_probability=np.ascontiguousarray(model.O.data),
            R=np.ascontiguousarray(model.R),
            actions=np.array(model.actions, np.int64),
            own_action=goal.analysis.own_actions,
            own_observation=own_observation,
            substitutes=substitutes,
            mover=mover,
            own_plan=own_plan,
            plan_values=plan_values,
        )


def plan_actions(plans: np.ndarray, actions: int, observations: int) -> np.ndarray:
    """[0, k] is the first action of plans[k], and [1 + y, k] its action after observation y."""
    return digits(plans, [actions] * (1 + observations))


def _plan_counts(goal: Goal, max_joint_plans: int) -> list[int]:
    """Each agent's number of plans, or 1 for all if the team has too many."""
    model = goal.model
    if goal.horizon and max(model.observations) <= _MAX_PLAN_OBSERVATIONS:
        sizes = zip(model.actions, model.observations, strict=True)
        counts = [actions ** (1 + observations) for actions, observations in sizes]
        if math.prod(counts) <= min(max_joint_plans, _MAX_WORK // (model.states * model.joint_observations)):
            return counts
    return [1] * model.agents


def _plan_values(model: DecPOMDP, gamma: float, own_plan: np.ndarray, own_observation: np.ndarray) -> np.ndarray:
    """[x, joint plan]: the expected reward of its two steps."""
    X = model.states
    Y = model.joint_observations
    first_action = np.zeros(len(own_plan), int)
    second_action = np.zeros((Y, len(own_plan)), int)
    for agent, count in enumerate(model.actions):
        chosen = plan_actions(own_plan[:, agent], count, model.observations[agent])
        first_action = first_action * count + chosen[0]
        second_action = second_action * count + chosen[1 + own_observation[:, agent]]
    values = model.R[:, first_action]
    for action in range(model.joint_actions):
        rows = slice(action * X, (action + 1) * X)
        plans = np.flatnonzero(first_action == action)
        observed = model.O[rows].toarray()
        later = np.zeros((X, len(plans)))
        for y in range(Y):
            later += observed[:, y, None] * model.R[:, second_action[y, plans]]
        values[:, plans] += gamma * (model.T[rows] @ later)
    return values.ravel()


def _substitutes_and_movers(analysis: ModelAnalysis) -> tuple[np.ndarray, np.ndarray]:
    """Substitutes have a's effects and at least its reward, whatever the others do. The table is empty if none has."""
    model = analysis.model
    widest = max(model.actions)
    no_substitutes = np.zeros((0, 0), np.int64)
    if widest > MAX_ACTIONS or model.R.size * sum(model.actions) + model.T.nnz + model.O.nnz > _MAX_WORK:
        return no_substitutes, np.full(model.states, SEVERAL)
    sets = np.zeros((model.states, model.agents, widest), np.int64)
    for agent, count in enumerate(model.actions):
        effects = analysis.by_own_action(analysis.effects, agent)
        rewards = analysis.by_own_action(model.R.T, agent)
        for action in range(count):
            is_as_good = ((effects == effects[action]) & (rewards >= rewards[action])).all(axis=1)
            sets[:, agent, action] = (1 << np.arange(count)) @ is_as_good
    # Each set holds its own action, and clearing its lowest bit shows whether it holds another.
    has_any = (sets & (sets - 1)).any()
    return sets.reshape(-1, widest) if has_any else no_substitutes, analysis.public_mover

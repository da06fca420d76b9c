"""Huge penalties, with which people forbid an action. EM scales the rewards by their range, so they slow it down."""

import logging
from typing import NamedTuple

import numpy as np

from decbench.chain.packing import digits
from decbench.chain.structure import once_per_model
from decbench.model.decpomdp import DecPOMDP
from decbench.model.distributions import joint_name
from decbench.policy.policy import Controller, Policy

# A penalty is at least this large, and this many times as large as any ordinary reward.
_HUGE = 100

log = logging.getLogger("decbench")


class Penalty(NamedTuple):
    """The border between a model's penalties and its ordinary rewards."""

    mildest: float  # the penalty that is nearest to 0
    ordinary: float  # the largest size of any other reward


@once_per_model
def penalty_of(model: DecPOMDP) -> Penalty | None:
    """Return the model's huge penalties, if it has any."""
    R = model.R
    min_size = _HUGE * max(R.max(), 1)
    if R.min() > -min_size:
        return None
    sizes = np.unique(np.abs(R[R != 0]))
    jumps = np.flatnonzero((sizes[1:] >= _HUGE * sizes[:-1]) & (sizes[1:] >= min_size))
    if not len(jumps):
        return None
    return Penalty(mildest=-sizes[jumps[0] + 1], ordinary=sizes[jumps[0]])


@once_per_model
def note_penalty(model: DecPOMDP) -> None:
    """Warn of huge penalties, once for each model."""
    penalty = penalty_of(model)
    if penalty is None:
        return
    state, action = divmod(int(model.R.argmin()), model.joint_actions)
    log.warning(
        f"{model.name} has a penalty of {model.R.min():g} (action '{joint_name(action, model.action_names)}' in "
        f"state '{model.state_names[state]}'), and its ordinary rewards are at most {penalty.ordinary:g} in size. "
        "The paper's algorithms scale the rewards by their range, so they will be very slow, and may stop far "
        "from an optimum. Use --algo fast-em or `decbench solve`, or make the penalty smaller."
    )


def without_forbidden_actions(model: DecPOMDP, policy: Policy, gamma: float, penalty: Penalty) -> Policy:
    """Drop the actions that are always penalised, if one use costs more than all later rewards can make up for."""
    best_reward = model.R.max(axis=0)
    own_actions = digits(np.arange(model.joint_actions), model.actions)
    is_allowed = []
    for own, count in zip(own_actions, model.actions, strict=True):
        is_allowed.append(np.isin(np.arange(count), own[best_reward > penalty.mildest]))
    all_allowed = np.all([allowed[own] for allowed, own in zip(is_allowed, own_actions, strict=True)], axis=0)
    worst_allowed = model.R.min(axis=0)[all_allowed].min()
    if (1 - gamma) * penalty.mildest + gamma * best_reward.max() >= worst_allowed:
        return policy

    agents = []
    for agent, allowed in zip(policy.agents, is_allowed, strict=True):
        weights = np.where(allowed, agent.action, 0.0)
        weights[weights.sum(axis=1) == 0] = allowed  # A node that had only forbidden actions gets all the others.
        agents.append(Controller(agent.initial, weights / weights.sum(axis=1, keepdims=True), agent.transition))
    return Policy(agents)

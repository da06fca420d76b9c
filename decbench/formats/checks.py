"""What is allowed in a model, but more often a mistake."""

import numpy as np

from decbench.model.decpomdp import DecPOMDP
from decbench.model.distributions import MAX_LISTED


def impossible_observations(model: DecPOMDP) -> list[str]:
    """A note for each agent with observations that no sequence of actions from the start can give."""
    reachable = model.reachable_states()
    possible = np.zeros(model.joint_observations, dtype=bool)
    for joint_action in range(model.joint_actions):
        first_row = joint_action * model.states
        next_states = np.unique(model.T[first_row + reachable].indices)
        possible[model.O[first_row + next_states].indices] = True

    notes = []
    # The last agent's observation is the fastest digit of a joint one.
    joint_observations = np.flatnonzero(possible)
    for agent in reversed(range(model.agents)):
        names = model.observation_names[agent]
        joint_observations, own = np.divmod(joint_observations, len(names))
        never = [f"'{names[index]}'" for index in np.setdiff1d(np.arange(len(names)), own)]
        if never:
            noun = "observation" if len(never) == 1 else "observations"
            listed = ", ".join(never[:MAX_LISTED])
            if len(never) > MAX_LISTED:
                listed += f" and {len(never) - MAX_LISTED:,} more"
            owner = f" of agent {model.agent_names[agent]}" if model.agents > 1 else ""
            notes.append(f"the {noun} {listed}{owner} can never occur.")
    return notes[::-1]

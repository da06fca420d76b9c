"""The same problem with its states, actions and observations in another order."""

import numpy as np

from decbench import DecPOMDP


def shuffled(model: DecPOMDP, seed: int) -> DecPOMDP:
    """Return a model without episode structure in a random order. Its optimal value stays the same."""
    random = np.random.default_rng(seed)
    states = random.permutation(model.states)
    actions = _joint_order(model.actions, random)
    observations = _joint_order(model.observations, random)
    rows = (actions[:, None] * model.states + states).ravel()
    return DecPOMDP.from_arrays(
        model.T[rows][:, states],
        model.O[rows][:, observations],
        model.R[states][:, actions],
        model.start[states],
        actions=model.actions,
        observations=model.observations,
        discount=model.discount,
        name=model.name,
    )


def _joint_order(sizes: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
    """The order of the joint indices after each agent's own indices have been shuffled."""
    order = np.zeros(1, int)
    for size in sizes:
        order = (order[:, None] * size + random.permutation(size)).ravel()
    return order

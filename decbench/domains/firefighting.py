"""Fire fighting (Oliehoek, Spaan and Vlassis, 2008), for any numbers of agents, houses and fire levels.

The houses stand in a row. Each agent goes to a house, fights its fire, and sees flames there or not. A step costs the
sum of the fire levels after it. A state lists each house's level and then each agent's place, the last fastest. The
agents start outside, and all fires are equally likely.

The rules work on `fires`, an array with one row per combination of levels and one column per house.
"""

from functools import reduce
from itertools import product

import numpy as np
from scipy import sparse

from decbench.domains.arrays import check_size, decimals, power, stacked
from decbench.model.decpomdp import DecPOMDP
from decbench.util.errors import InputError

OBSERVATIONS = ("flames", "no-flames")
GROWS_BESIDE_FIRE = 0.8
GROWS_BY_ITSELF = 0.4
FALLS_BESIDE_FIRE = 0.6
FLAMES_AT_LEVEL = (0.2, 0.5, 0.8)  # The last also holds for any higher level, and the first for outside.

# Two sizes (agents, houses, levels) have a public file, and each has a quirk. Other sizes keep to the rules.
ROUNDED_TO_TWO_DECIMALS = (2, 3, 3)
SECOND_AGENT_ENDS_ONE_PLACE_ON = (2, 4, 3)  # It fights the right fire, but then sees the next house, or none.


def changes(fires: np.ndarray, crew: np.ndarray, levels: int) -> tuple[np.ndarray, np.ndarray]:
    """The level that each house may change to, and the probability that it does. `crew` counts the agents per house."""
    burning = np.pad(fires > 0, [(0, 0), (1, 1)])
    beside_fire = burning[:, :-2] | burning[:, 2:]
    grows = np.where(beside_fire, GROWS_BESIDE_FIRE, np.where(fires > 0, GROWS_BY_ITSELF, 0))
    falls = np.where(beside_fire, FALLS_BESIDE_FIRE, 1)
    # Unattended, a fire may grow. One agent may lower it, and more are sure to put it out.
    crews = [crew == 0, crew == 1, crew > 1]
    level = np.select(crews, [fires + 1, fires - 1, 0]).clip(0, levels - 1)
    probability = np.select(crews, [grows, falls, 1])
    return level, np.where(level == fires, 0, probability)


def fire_transition(fires: np.ndarray, crew: np.ndarray, levels: int) -> sparse.csr_array:
    """From one row of `fires` to another. The houses change independently."""
    level, probability = changes(fires, crew, levels)
    rows = np.arange(len(fires))
    columns = np.zeros(len(fires), dtype=int)
    probabilities = np.ones(len(fires))
    for house in range(len(crew)):
        probabilities = np.concatenate(
            [probabilities * probability[rows, house], probabilities * (1 - probability[rows, house])]
        )
        columns = np.concatenate([columns * levels + level[rows, house], columns * levels + fires[rows, house]])
        possible = probabilities > 0
        rows = np.tile(rows, 2)[possible]
        columns = columns[possible]
        probabilities = probabilities[possible]
    return sparse.csr_array((probabilities, (rows, columns)), shape=(len(fires), len(fires)))


def successors(fires: np.ndarray, crew: np.ndarray, levels: int) -> float:
    """The number of entries of `fire_transition`, without making them."""
    _, probability = changes(fires, crew, levels)
    return float(np.sum(2.0 ** np.count_nonzero((probability > 0) & (probability < 1), axis=1)))


def going_to(target: tuple[int, ...], places: np.ndarray) -> sparse.csr_array:
    """From one row of `places` to another: the agents get there from anywhere."""
    return sparse.kron(np.ones((len(places), 1)), sparse.csr_array([(places == target).all(axis=1)]), format="csr")


def observation_probabilities(fires: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The probability of each joint observation in each state."""
    with_outside = np.pad(fires, [(0, 0), (0, 1)])
    flames = np.take(FLAMES_AT_LEVEL, with_outside[:, places], mode="clip").reshape(-1, places.shape[1])
    own = [np.column_stack([probability, 1 - probability]) for probability in flames.T]
    return reduce(lambda joint, one: (joint[:, :, None] * one[:, None, :]).reshape(len(one), -1), own)


def build(agents: int, houses: int, levels: int) -> DecPOMDP:
    if levels < 2:
        raise InputError("firefighting needs at least 2 levels, since level 0 is no fire.")
    states = power(levels, houses) * power(houses + 1, agents)
    joint_actions = power(houses, agents)
    observation_entries = states * joint_actions * power(2, agents)
    check_size("firefighting", states, joint_actions, observation_entries)
    fires = np.indices([levels] * houses).reshape(houses, -1).T
    places = np.indices([houses + 1] * agents).reshape(agents, -1).T
    crews = {joint: np.bincount(joint, minlength=houses) for joint in product(range(houses), repeat=agents)}
    transition_entries = len(places) * sum(successors(fires, crew, levels) for crew in crews.values())
    check_size("firefighting", states, joint_actions, observation_entries + transition_entries)

    # By the places in which a joint action leaves the agents.
    spread = {joint: fire_transition(fires, crew, levels) for joint, crew in crews.items()}
    if (agents, houses, levels) == ROUNDED_TO_TWO_DECIMALS:
        for matrix in spread.values():
            matrix.data = matrix.data.round(2)
    if (agents, houses, levels) == SECOND_AGENT_ENDS_ONE_PLACE_ON:
        spread = {(first, second + 1): matrix for (first, second), matrix in spread.items()}

    place_names = [*(f"house{house + 1}" for house in range(houses)), "outside"]
    fire_names = ["fire" + "-".join(map(str, row)) for row in fires.tolist()]
    outside = np.tile((places == houses).all(axis=1), len(fires))
    return DecPOMDP.from_arrays(
        stacked(sparse.kron(matrix, going_to(target, places), format="csr") for target, matrix in spread.items()),
        stacked([sparse.csr_array(observation_probabilities(fires, places))] * len(crews)),
        decimals(np.column_stack([np.repeat(matrix @ -fires.sum(axis=1), len(places)) for matrix in spread.values()])),
        outside / outside.sum(),
        actions=[houses] * agents,
        observations=[len(OBSERVATIONS)] * agents,
        discount=0.9,
        state_names=["_".join(parts) for parts in product(fire_names, *[place_names] * agents)],
        action_names=[[f"go-{name}" for name in place_names[:-1]]] * agents,
        observation_names=[OBSERVATIONS] * agents,
    )

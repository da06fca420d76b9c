from itertools import product

import numpy as np
import pytest

import decbench
from decbench.algorithms.solve.analysis import ModelAnalysis
from tests.algorithms.optima import awkward_model, turn_taking_model


def is_equivalent(model, state, agent, one, other):
    """By the dense p(x', y | x, a) and the rewards, for every choice of the others."""
    T, O = model.dense()
    for actions in product(*map(range, model.actions)):
        a, b = (
            np.ravel_multi_index((*actions[:agent], own, *actions[agent + 1 :]), model.actions) for own in (one, other)
        )
        same_effect = np.array_equal(T[a, state, :, None] * O[a], T[b, state, :, None] * O[b])
        if not same_effect or model.R[state, a] != model.R[state, b]:
            return False
    return True


@pytest.mark.parametrize("family", [awkward_model, turn_taking_model])
@pytest.mark.parametrize("seed", range(6))
def test_each_action_points_to_the_first_that_is_equivalent(family, seed):
    model = family(seed, (3, 2), (2, 2))
    for agent, classes in enumerate(ModelAnalysis(model).action_classes):
        for (state, action), first in np.ndenumerate(classes):
            assert first == next(a for a in range(action + 1) if is_equivalent(model, state, agent, a, action))


def test_in_a_card_game_one_agent_has_a_choice_at_a_time():
    assert ModelAnalysis(decbench.load("bidding:cards=4")).has_choice.sum(axis=1).max() == 1
    assert ModelAnalysis(decbench.load("tiger")).has_choice.all()

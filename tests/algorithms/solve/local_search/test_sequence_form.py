from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import decbench
from decbench.algorithms.solve.graphs import as_policy
from decbench.algorithms.solve.local_search.game_tree import GameTree
from decbench.algorithms.solve.local_search.sequence_form import (
    LANES,
    Cooling,
    SequenceForm,
    SequenceSearch,
    anneal,
    graphs_of,
)
from decbench.algorithms.solve.method import Best, Goal
from decbench.model.decpomdp import DecPOMDP
from decbench.util.budget import Budget
from decbench.util.errors import LimitError
from tests import dense
from tests.algorithms.optima import optimum
from tests.algorithms.solve.local_search.test_symmetry import shuffled
from tests.algorithms.solve.test_graphs import SIZES


def goal_of(model, gamma=1.0, horizon=None):
    return Goal(model, gamma, horizon, Budget())


def signalling(cards):
    """One agent sees a card and says a word, and the other guesses the card. The agent that waits has only copies."""
    deal, dealt, said, over = 0, 1, 1 + cards, 1 + 2 * cards
    T, O = np.zeros((cards, cards, over + 1, over + 1)), np.zeros((cards, cards, over + 1, cards, cards))
    R = np.zeros((over + 1, cards, cards))
    T[..., deal, dealt:said], T[..., said:, over], O[..., [deal, over], 0, 0] = 1 / cards, 1, 1
    for card, word in product(range(cards), repeat=2):
        T[..., dealt + card, said + card] = O[..., dealt + card, card, 0] = O[word, :, said + card, 0, word] = 1
        R[said + card, :, card] = 1
    tensors = T.reshape(cards**2, over + 1, -1), O.reshape(cards**2, over + 1, -1), R.reshape(over + 1, -1)
    return DecPOMDP.from_arrays(*tensors, 0, actions=[cards] * 2, observations=[cards] * 2)


def tree_of(goal, max_nodes):
    tree = GameTree(goal, goal.model.R, max_nodes)
    for _ in tree.build():
        pass
    return tree


def best_found(goal, steps):
    search = SequenceSearch(goal)
    found = [search.advance(0, Best(-np.inf, [])) for _ in range(steps)]
    return max(solution.J for solution in found if solution)


@given(st.integers(0, 999), st.sampled_from(SIZES), st.integers(1, 3), st.sampled_from([1, 0.8]))
def test_the_kernels_value_is_the_exact_value_of_the_policy(seed, sizes, horizon, gamma):
    model, random = dense.random_model(seed, 3, *sizes, density=0.5), np.random.default_rng(seed)
    goal = goal_of(model, gamma, horizon)
    tree = tree_of(goal, 1e7)
    form = SequenceForm.of(tree)
    behaviour = random.random((form.first_sequence[-1], LANES))
    greedy = Cooling(*(np.full(2 * LANES, setting) for setting in (1e15, 1e-6, 1.0, 0.0)))
    values, plans = anneal(form, behaviour, greedy, random.normal(size=behaviour.size + 50), goal.budget.flag)
    policy = as_policy(graphs_of(tree, form, plans[:, 3]), model.actions)
    assert values[3] == pytest.approx(decbench.evaluate(model, policy, gamma, horizon=horizon), abs=1e-9)


@pytest.mark.parametrize(("actions", "observations"), [((2, 3), (2, 2)), ((2, 2, 2), (2, 1, 2)), ((3,), (2,))])
def test_it_finds_the_optimum(actions, observations):
    model = dense.random_model(5, 3, actions, observations, density=0.5)
    assert best_found(goal_of(model, 1.0, 3), 18) == pytest.approx(optimum(model, 3, 1.0), rel=1e-9)


@pytest.mark.parametrize(("gamma", "horizon", "steps"), [(1.0, 50, 50), (0.5, None, 2)])
def test_waiting_and_the_end_of_a_game_are_found_in_shuffled_and_rescaled_tensors(gamma, horizon, steps):
    goal = goal_of(shuffled(signalling(6), 0, 100, -3)[0], gamma, horizon)
    tree = tree_of(goal, 1e5)
    assert [(agent.sets, agent.sequences) for agent in tree.agents] == [(6, 1 + 6 * 6)] * 2
    assert best_found(goal, 13) == pytest.approx(100 * gamma**2 - 3 * steps)


@pytest.mark.parametrize("horizon", [12, None])
def test_a_large_tree_is_refused(horizon):
    with pytest.raises(LimitError):
        tree_of(goal_of(decbench.load("tiger"), 0.9, horizon), 1e5)


@pytest.mark.usefixtures("local_search_alone")
def test_solve_agrees_on_a_code_for_many_cards():
    assert decbench.solve(signalling(20), horizon=3, gamma=1, attempts=60).J == pytest.approx(1)


@pytest.mark.parametrize("factor", [1e-300, 1e300])
def test_rewards_of_any_size(factor):
    model = shuffled(decbench.load("tiger"), 0, factor)[0]
    assert best_found(goal_of(model, 1.0, 2), 8) / factor == pytest.approx(-4)


def test_a_long_corridor_ends_where_the_rewards_stop_depending_on_the_actions():
    """Only the action in the last but two of 600 states matters, and after the next the reward stays the same."""
    T = np.eye(600)[np.minimum(np.arange(600) + 1, 599)]
    R = np.zeros((600, 2))
    R[597, 1] = 1
    R[598] = 2
    model = DecPOMDP.from_arrays(np.stack([T, T]), np.ones((2, 600, 1)), R, 0, actions=[2], observations=[1])
    (agent,) = tree_of(goal_of(model, 0.999), 1e7).agents
    assert (len(agent.steps), agent.sets) == (599, 1)

from functools import cache
from itertools import product

import numpy as np
import pytest

import decbench
from decbench.algorithms.solve.analysis import NOBODY, SEVERAL, ModelAnalysis
from decbench.algorithms.solve.branch_and_bound import workspace
from decbench.model.objective import Objective
from tests.algorithms.solve.branch_and_bound.helpers import TUNINGS, close, work_on


class CardGame(decbench.Rules):
    """Players with correlated private cards move in turn. The payoffs are random, and so are the legal moves."""

    discount = 1

    def __init__(self, seed, cards, moves=3, public=True):
        random = np.random.default_rng(seed)
        self.agents, self.moves, self.public = len(cards), moves, public
        self.deals = random.random(cards) * (random.random(cards) < 0.8) * (1e-200 ** (random.random(cards) < 0.1))
        self.deals.flat[0] = 1
        self.deals /= self.deals.sum()
        self.payoffs = random.normal(size=(*cards, *[3] * moves)).round(seed % 3)
        self.choices = random.integers(2, 4, moves)

    def start(self):
        return {(deal, ()): chance for deal, chance in np.ndenumerate(self.deals) if chance}

    def first_observation(self, agent, state):
        return f"card-{state[0][agent]}"

    def actions(self, agent, state):
        return list(range(self.choices[len(state[1])])) if agent == len(state[1]) % self.agents else []

    def transition(self, state, actions):
        return state[0], (*state[1], actions[len(state[1]) % self.agents])

    def observe(self, agent, actions, state):
        return f"move-{state[1][-1]}" if self.public else "nothing"

    def terminal(self, state):
        return len(state[1]) == self.moves

    def reward(self, state, actions, next_state):
        return self.payoffs[next_state[0] + next_state[1]] if self.terminal(next_state) else 0

    def optimum(self):
        """Try every decision rule, for each public history and each set of deals that fit it."""

        @cache
        def value(deals, history):
            if len(history) == self.moves or not deals:
                return sum(self.deals[deal] * self.payoffs[deal + history] for deal in deals)
            mover, actions = len(history) % self.agents, range(self.choices[len(history)])
            return max(
                sum(value(tuple(deal for deal in deals if rule[deal[mover]] == a), (*history, a)) for a in actions)
                for rule in product(actions, repeat=self.deals.shape[mover])
            )

        return value(tuple(np.ndindex(self.deals.shape)), ())


def plain(problem):
    objective = Objective(decbench.load(problem), 1.0).plain()
    return objective.problem, objective.horizon


@pytest.mark.parametrize("cards", [(4, 3), (2, 3, 2)])
def test_the_optimum_of_random_card_games(cards):
    for seed in range(10):
        game = CardGame(seed, cards)
        best, (bounds, value) = game.optimum(), work_on(*plain(game), tuning=TUNINGS[seed % 5], time_slice=1e-4)
        assert value == close(best) and best - 1e-13 <= min(bounds) <= best + 1e-6, seed


@pytest.mark.parametrize(("public", "movers"), [(True, {NOBODY, 0, 1}), (False, {NOBODY, SEVERAL, 1})])
def test_a_hidden_move_is_not_taken_for_a_public_one(public, movers):
    """The last move ends the game whatever it is, so it hides nothing."""
    model, _ = plain(CardGame(2, (2, 2), moves=2, public=public))
    assert set(ModelAnalysis(model).public_mover) == movers


def test_bidding_is_solved_even_if_its_occupancy_states_do_not_fit(monkeypatch):
    monkeypatch.setattr(workspace, "_STORE_SHARE", 0.1)
    bounds, value = work_on(*plain("bidding:cards=8"), memory=2**29, time_slice=0.01)
    assert (min(bounds), value) == pytest.approx((5.0625, 5.0625))


@pytest.mark.parametrize("seed", range(3))
def test_the_infinite_horizon_bound_of_a_card_game(seed):
    """The payoff comes in the fourth step, since the first one deals the cards."""
    game = CardGame(seed, (3, 3))
    best = 0.5**3 * game.optimum()
    bounds, _ = work_on(plain(game)[0], None, 0.5, J=best, time_slice=1e-3)
    assert best - 1e-13 <= min(bounds) <= best + 1e-6

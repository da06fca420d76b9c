"""A policy means the same wherever it comes from."""

import pickle

import numpy as np
import pytest

import decbench


class Pick(decbench.Rules):
    """The first agent sees a card, and earns 1 for the action that `wins` gives for it. The second only waits."""

    discount, horizon = 1, 1

    def __init__(self, wins, reverse=False, agents=("player", "idler")):
        self.wins, self.agents = wins, agents
        self.order = -1 if reverse else 1
        self.player = agents.index("player")

    def start(self):
        return dict(zip(self.wins, (0.25, 0.75), strict=True))

    def first_observation(self, agent, state):
        return state if agent == self.player else None

    def all_observations(self, agent):
        return list(self.wins)[:: self.order] if agent == self.player else []

    def actions(self, agent, state):
        return list(self.wins.values())[:: self.order] if agent == self.player else ["wait"]

    def transition(self, state, actions):
        return state

    def observe(self, agent, actions, state):
        return self.first_observation(agent, state)

    def reward(self, state, actions, next_state):
        return float(actions[self.player] == self.wins[state])


def sources(wins, folder):
    result = decbench.solve(Pick(wins))
    result.save(folder / "run")
    decbench.save_policy(decbench.load_policy(folder / "run"), folder / "again.json")
    return [
        result,
        result.policy,
        pickle.loads(pickle.dumps(result.policy)),
        folder / "run",
        decbench.load_policy(folder / "run"),
        folder / "again.json",
    ]


@pytest.mark.parametrize("wins", [{"red": "left", "blue": "right"}, {5: 1, 7: 2}, {0: 0, 1: 1}])
@pytest.mark.parametrize("agents", [("player", "idler"), ("idler", "player")])
def test_the_same_names_in_another_order_are_matched_by_name(wins, agents, tmp_path, caplog):
    other = decbench.load(Pick(wins, reverse=True, agents=agents))
    for policy in sources(wins, tmp_path):
        assert decbench.evaluate(other, policy) == pytest.approx(1)
        assert decbench.simulate(other, policy, episodes=20).mean == 1
        assert decbench.run(other, algo="mbem", init=policy, iterations=0).J == pytest.approx(1)
    assert "matched by position" not in caplog.text


def test_only_the_actions_may_be_in_another_order(tmp_path):
    wins = {"red": "left", "blue": "right"}
    other = Pick(wins)
    other.actions = lambda agent, state: ["right", "left"] if agent == 0 else ["wait"]
    assert [decbench.evaluate(other, policy) for policy in sources(wins, tmp_path)] == pytest.approx([1] * 6)


@pytest.mark.parametrize(("first", "second"), [(("left", "right"), ("up", "down")), ((1, 2), (1, 3))])
def test_other_names_are_matched_by_position_with_a_note(first, second, tmp_path, caplog):
    for policy in sources(dict(zip("ab", first, strict=True)), tmp_path):
        caplog.clear()
        assert decbench.evaluate(Pick(dict(zip("ab", second, strict=True))), policy) == pytest.approx(1)
        assert caplog.text.count("matched by position") == 1


def test_a_model_from_arrays_is_matched_by_name_too():
    def model(names):
        rewards = [[name == "good" for name in names]]
        return decbench.DecPOMDP.from_arrays(np.ones((2, 1, 1)), np.ones((2, 1, 1)), rewards, action_names=[names])

    result = decbench.solve(model(["good", "bad"]), horizon=3, gamma=1)
    assert decbench.evaluate(model(["bad", "good"]), result) == 3

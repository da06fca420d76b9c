"""Gymnasium's tabular environments as problems, checked against plain value iteration on their own `P`."""

import sys

import numpy as np
import pytest

import decbench
from decbench import InputError

gymnasium = pytest.importorskip("gymnasium")

TAXI = max(name for name in gymnasium.registry if name.startswith("Taxi"))
CLIFF = max(name for name in gymnasium.registry if name.startswith("CliffWalking-"))


def value_iteration(env, gamma, steps):
    P = env.unwrapped.P
    entries = [(s, a, *outcome) for s in P for a in P[s] for outcome in P[s][a]]
    state, action, probability, following, reward, done = map(np.array, zip(*entries, strict=True))
    V = np.zeros(len(P))
    for _ in range(steps):
        Q = np.zeros((len(P), action.max() + 1))
        np.add.at(Q, (state, action), probability * (reward + gamma * ~done * V[following]))
        V = Q.max(axis=1)
    return env.unwrapped.initial_state_distrib @ V


class Corridor(gymnasium.Env):
    """Action 1 in state 1 ends the episode in state 0, which does not end it otherwise."""

    observation_space = action_space = gymnasium.spaces.Discrete(2)

    def __init__(self, starts=(0,)):
        self.starts = starts
        self.P = [
            [[(1.0, 0, 0, False)], [(0.5, 1, 1, False), (0.25, 1, 3, False), (0.25, 0, 0, False)]],
            [[(1.0, 1, -1, False)], [(1.0, 0, 10, True)]],
        ]

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.s = self.np_random.choice(self.starts)
        return self.s, {}

    def step(self, action):
        listed = self.P[self.s][action]
        _, self.s, reward, done = listed[self.np_random.choice(len(listed), p=[outcome[0] for outcome in listed])]
        return self.s, reward, done, False, {}


class Lottery(gymnasium.Env):
    """One step, which pays 1 with the probability `played`."""

    observation_space = action_space = gymnasium.spaces.Discrete(1)
    initial_state_distrib = (1,)

    def __init__(self, listed=1e-9, played=1e-9):
        self.P, self.played = [[[(1 - listed, 0, 0, True), (listed, 0, 1, True)]]], played

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        return 0, int(self.np_random.random() < self.played), True, False, {}


class Changed(gymnasium.Wrapper):
    """A wrapper whose effect only its steps and resets can show."""

    def __init__(self, env, reward=float, truncates=lambda state, steps: False, start=int):
        super().__init__(env)
        self.changed_reward, self.truncates, self.start = reward, truncates, start

    def reset(self, **arguments):
        state, info = self.env.reset(**arguments)
        self.unwrapped.s, self.steps = self.start(state), 0
        return self.unwrapped.s, info

    def step(self, action):
        state, reward, terminated, truncated, info = self.env.step(action)
        self.steps += 1
        return state, self.changed_reward(reward), terminated, truncated or self.truncates(state, self.steps), info


def taxi():
    return gymnasium.make(TAXI, max_episode_steps=-1, disable_env_checker=True)


def lake():
    return gymnasium.make("FrozenLake8x8-v1", disable_env_checker=True)


@pytest.mark.parametrize(
    ("identifier", "text", "arguments", "gamma", "horizon"),
    [
        ("FrozenLake-v1", "", {}, 0.95, None),
        ("FrozenLake-v1", "", {}, 1, 20),
        ("FrozenLake-v1", ":map_name=8x8,is_slippery=false", {"map_name": "8x8", "is_slippery": False}, 0.9, None),
        ("FrozenLake-v1", "(desc=[SFH,FSG])", {"desc": ["SFH", "FSG"]}, 0.9, None),
        (CLIFF, "", {}, 0.9, None),
        (TAXI, "", {}, 0.9, None),
    ],
)
def test_solve_proves_the_value_of_value_iteration(identifier, text, arguments, gamma, horizon):
    expected = value_iteration(gymnasium.make(identifier, **arguments), gamma, horizon or 400)
    result = decbench.solve(f"gym:{identifier}{text}", gamma=gamma, horizon=horizon, gap=1e-6, time_limit=200)
    assert (result.J, result.details["upper_bound"]) == pytest.approx((expected, expected), abs=2e-6)


def test_termination_belongs_to_a_transition(caplog):
    expected = (1.25 + 0.75 * 0.5 * 10) / (1 - 0.25 * 0.5)
    assert decbench.solve(Corridor(), gamma=0.5, gap=1e-8).J == pytest.approx(expected)
    assert "starts in state 0" in caplog.text


def test_wrappers_of_rewards_and_actions_are_followed():
    env = gymnasium.wrappers.ClipReward(gymnasium.wrappers.TransformReward(Corridor(), lambda r: 2 * r), -1, 4)
    assert decbench.solve(env, gamma=0.5, gap=1e-8).J == pytest.approx((2 + 0.75 * 0.5 * 4) / (1 - 0.25 * 0.5))
    only_right = gymnasium.wrappers.TransformAction(
        gymnasium.make("FrozenLake-v1", desc=["SFG"], is_slippery=False), lambda _: 2, gymnasium.spaces.Discrete(1)
    )
    model = decbench.load(only_right)
    assert model.actions == (1,)
    assert decbench.evaluate(model, decbench.Policy.random(model), gamma=0.5) == pytest.approx(0.5)


def test_a_wrapper_that_changes_nothing_and_a_rare_result_are_accepted():
    assert decbench.load(Changed(lake())) == decbench.load(lake())
    assert decbench.load(Lottery()).R.max() == pytest.approx(1e-9)


def test_a_fixed_start_is_followed(caplog):
    env = Changed(gymnasium.make("FrozenLake-v1", desc=["SFFG"], is_slippery=False), start=lambda state: 2)
    assert decbench.solve(env, gamma=0.5).J == pytest.approx(1)
    assert "starts in state 2" in caplog.text


def test_an_environment_that_truncates_by_itself_gets_the_note_of_a_time_limit(caplog):
    decbench.load(Changed(gymnasium.make(CLIFF), truncates=lambda state, steps: steps == 3000))
    assert "applies only with --horizon 3000" in caplog.text


def test_a_time_limit_is_applied_only_when_it_is_asked_for(caplog):
    assert decbench.load("gym:FrozenLake-v1:max_episode_steps=7").episode.horizon == 7
    assert "--horizon" not in caplog.text
    assert decbench.load("gym:FrozenLake-v1").episode.horizon is None
    assert "applies only with --horizon 100" in caplog.text


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        ("gym:CartPole-v1", "does not list its transitions"),
        ("gym:FrozenLak-v1", "Did you mean"),
        ("gym:FrozenLake-v1:slippery=false", "slippery"),
        ("gym:FrozenLake-v1:is_slippery=flase", "true or false"),
        ("gym:FrozenLake-v1:map_name=4x4,map_name=8x8", "one value"),
        ("gym:FrozenLake-v1:map_name=None", "other transitions each time"),
        (f"gym:{TAXI}:fickle_passenger=true", "fickle_passenger"),
        (Corridor(starts=(0, 1)), "initial_state_distrib"),
        (Changed(taxi(), reward=lambda reward: min(reward, 1)), "reward 1.0, but 20.0 is listed. The wrapper Changed"),
        (Changed(lake(), reward=lambda reward: 2 * reward), "reward 2.0, but 1.0 is listed"),
        (Changed(Lottery()), "wrapper Changed.*action 0 in state 0 never occurred"),
        (Changed(taxi(), truncates=lambda state, steps: state == 328), "truncates some episodes"),
        (Changed(taxi(), start=lambda state: 1 if state == 2 else state), "does not start as"),
        (gymnasium.wrappers.StickyAction(lake(), 0.1), "does not follow its own P"),
        (gymnasium.wrappers.TransformObservation(taxi(), lambda state: min(state, 498), None), "not listed"),
        (Lottery(listed=0.3, played=0.5), "times in .* listed probability is 0.7"),
    ],
)
def test_what_the_table_does_not_describe_is_refused(problem, cause):
    with pytest.raises(InputError, match=cause):
        decbench.load(problem)


def test_a_missing_extra_is_installed_by_path(monkeypatch):
    monkeypatch.setitem(sys.modules, "gymnasium", None)
    with pytest.raises(InputError, match=r'pip install "\.\[rl\]"'):
        decbench.load("gym:FrozenLake-v1")

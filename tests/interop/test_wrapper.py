"""A wrapped PettingZoo environment is the problem that it simulates."""

import pickle

import cloudpickle
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from pettingzoo import ParallelEnv
from pettingzoo.classic.rps import rps
from pettingzoo.sisl.pursuit import pursuit

import decbench
from decbench import PettingZooSimulator
from tests.sampling import estimate


class Relay(ParallelEnv):
    """Each agent earns its action, which it then observes. The second leaves after one step, the first after three."""

    possible_agents = ("early", "late")
    metadata = {"name": "relay"}  # noqa: RUF012

    def __init__(self, actions=None):
        self.space = actions or Discrete(2, start=5)

    def action_space(self, agent):
        return self.space

    def observation_space(self, agent):
        return Discrete(3, start=4)

    def reset(self, seed=None, options=None):
        self.agents, self.time = list(self.possible_agents), 0
        return dict.fromkeys(self.agents, 4), {}

    def step(self, actions):
        assert list(actions) == self.agents
        self.time += 1
        self.agents = ["early"] if self.time < 3 else []
        return actions, actions, {}, {}, {}


def prey_in_sight(agent, observation):
    return observation[:, :, 2].any()


def hunt():
    return pursuit.parallel_env(x_size=4, y_size=4, n_pursuers=2, n_evaders=1, obs_range=3, max_cycles=5)


def test_offsets_and_agents_that_leave():
    simulator, rng = PettingZooSimulator(Relay()), np.random.default_rng(0)
    assert (simulator.actions, simulator.observations, simulator.agent_names) == ((2, 2), (3, 3), ("early", "late"))
    states = simulator.reset(rng, 2)
    steps = [simulator.step(rng, states, np.array([[0, 1], [1, 1]]))[1:] for _ in range(3)]
    observations, rewards, ended = (np.array(part).tolist() for part in zip(*steps, strict=True))
    assert observations == [[[1, 2], [2, 2]], [[1, 0], [2, 0]], [[1, 0], [2, 0]]]
    assert rewards == [[5.5, 6], [2.5, 3], [2.5, 3]]
    assert ended == [[False, False], [False, False], [True, True]]


def test_environments_are_used_again():
    made = []
    simulator = PettingZooSimulator(lambda: made.append(1) or Relay())
    for _ in range(3):
        simulator.reset(np.random.default_rng(0), 5)
    assert len(made) <= 6


def test_a_model_keeps_its_value_there_and_back():
    model = decbench.load("recycling")
    policy = decbench.Policy.from_function(model, lambda agent, seen: 2 - (seen[-1] if seen else agent), horizon=3)
    simulator = PettingZooSimulator(decbench.parallel_env(model, horizon=3), lambda agent, seen: seen % 2, 2)
    J, error = estimate(simulator, policy, 0.9, episodes=500)
    assert abs(J - decbench.evaluate(model, policy, gamma=0.9, horizon=3)) < 4 * error < 1.5


def test_rock_paper_scissors_shows_the_other_hand():
    simulator, rng = decbench.load(PettingZooSimulator(rps.parallel_env(max_cycles=2))), np.random.default_rng(0)
    assert (simulator.actions, simulator.observations) == ((3, 3), (4, 4))
    states = simulator.reset(rng, 2)
    for last in (False, True):
        assert simulator.features(states).shape == (2, 2, 4)
        states, observations, rewards, ended = simulator.step(rng, states, np.array([[0, 1], [2, 0]]))
        assert (observations.tolist(), rewards.tolist(), ended.tolist()) == ([[1, 0], [0, 2]], [0, 0], [last] * 2)


def test_pursuit_repeats_for_a_seed_in_another_process_too(caplog):
    simulator = PettingZooSimulator(hunt, prey_in_sight, 2)
    assert "does not see what reset() returns" in caplog.text
    policy = decbench.Policy.from_function(simulator, lambda agent, seen: [0.2] * 5, horizon=1)
    first, again, other = (
        estimate(problem, policy, 0.9, seed=seed, episodes=4)
        for problem, seed in ((simulator, 0), (pickle.loads(pickle.dumps(simulator)), 0), (simulator, 1))
    )
    assert first == again != other


def test_fitted_learns_in_a_wrapped_environment():
    result = decbench.run(PettingZooSimulator(Relay), algo="fitted", gamma=0.5, iterations=15)
    assert result.J == pytest.approx(6 + 3 / 2 + 3 / 4, abs=0.1)  # Random actions give 7.56.


def test_fitted_runs_on_pursuit():
    simulator = PettingZooSimulator(hunt, prey_in_sight, 2)
    simulator.batch = 4
    result = decbench.run(simulator, algo="fitted", gamma=0.5, iterations=1)
    J, error = estimate(simulator, result.policy, 0.5, seed=1, episodes=100)
    assert result.iterations == 1 and abs(result.J - J) < 5 * np.hypot(result.J_error, error) < 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((hunt,), "observation space of agent 'pursuer_0' is Box.*observe"),
        ((Relay(Box(0, 1)),), "action space of agent 'early' is Box"),
        ((hunt, prey_in_sight), "both observe and observations"),
        ((hunt, lambda observation: 0, 2), "of the agent and its observation"),
        ((hunt, prey_in_sight, (2, 2, 2)), "3 counts"),
        ((Relay, lambda agent, seen: seen, 2), "observation [56] for agent 0"),
        ((rps.env,), "takes turns"),
        (("tiger",), "ParallelEnv"),
    ],
)
def test_what_cannot_be_wrapped_is_named(arguments, message):
    with pytest.raises(decbench.InputError, match=message):
        decbench.load(PettingZooSimulator(*arguments))


def test_a_space_of_a_narrow_type_may_end_at_its_largest_value():
    space = Discrete(3, start=125)
    space.n, space.start = np.int8(3), np.int8(125)
    assert PettingZooSimulator(Relay(space), lambda agent, seen: 0, 1).actions == (3, 3)


@pytest.mark.parametrize("env", [Relay(), lambda: Relay()], ids=["environment", "function"])
def test_a_copy_steps_an_environment_of_its_own(env):
    simulator = PettingZooSimulator(env, lambda agent, seen: seen - 4, 3)
    twin = cloudpickle.loads(cloudpickle.dumps(simulator))
    episodes = [simulator.begin(0), twin.begin(0)]
    assert [episode.step([0, 0])[2] for _ in range(3) for episode in episodes] == [False] * 4 + [True] * 2


def test_environments_that_differ_are_different_problems():
    def digest(start):
        return decbench.load(PettingZooSimulator(lambda: Relay(Discrete(2, start=start)))).digest

    assert digest(4) != digest(5)

from itertools import count

import numpy as np
import pytest

import decbench
from decbench import Controller, Policy, Simulator, as_simulator
from decbench.algorithms.fitted import Fitted
from decbench.algorithms.fitted.iteration import Iteration
from decbench.algorithms.fitted.samples import draw_samples
from decbench.algorithms.fitted.tables import PolicyTables
from decbench.algorithms.fitted.tuning import TUNING
from decbench.algorithms.settings import Settings
from decbench.domains.firegraph import FireGraph
from decbench.domains.loading import load_untried
from decbench.model.draws import ModelSimulator
from decbench.util.budget import Budget
from examples.heat import THERMOSTATS, Heat
from tests.algorithms.fitted.problems import Corridor, Hill, Meeting
from tests.dense import chain, random_model
from tests.sampling import estimate


@pytest.fixture(autouse=True)
def small_samples(monkeypatch):
    monkeypatch.setitem(vars(TUNING), "samples", 2000)
    monkeypatch.setitem(vars(TUNING), "selection_samples", 10_000)


def fitted(problem, iterations, nodes=2, **settings):
    """The policy, without the cost of a trace."""
    problem = decbench.load(problem)
    solver = Fitted(problem, Policy.random(problem, nodes), Settings(**settings))
    solver.setup()
    for _ in range(iterations):
        solver.step()
    return solver.policy


class OneHot(ModelSimulator):
    def features(self, states):
        return np.eye(self.model.states)[states]


@pytest.mark.parametrize("kind", [ModelSimulator, OneHot])
def test_with_a_feature_per_state_and_joint_node_V_approaches_the_exact_one(kind):
    model, gamma, rng = random_model(3, 4, (2, 3), (3, 2)), 0.8, np.random.default_rng(0)
    policy, simulator = Policy.random(model, (2, 3)), kind(model)
    _, r, P = chain(model, policy, model.R)
    exact = np.linalg.solve(np.eye(len(r)) - gamma * P, r).reshape(4, 2, 3)
    probe = draw_samples(simulator, policy, gamma, None, 300, rng, Budget())
    states = probe.features[0].argmax(axis=0) if kind is OneHot else probe.features[0, 0].astype(int)
    errors = []
    for episodes in (30, 3000):
        iteration = Iteration(simulator, gamma, None, rng)
        iteration.episodes = episodes
        for _ in range(15):
            iteration.improved(PolicyTables.of(policy), 0.0, False, Budget())
        errors.append(np.sqrt(np.mean((iteration.values(probe) - exact[states, *probe.nodes]) ** 2)) / exact.std())
    assert errors[1] < min(0.08, errors[0] / 4)


def test_the_samples_weigh_as_the_exact_F():
    model, gamma = random_model(3, 4, (2, 3), (3, 2), density=0.4), 0.7
    policy = Policy.random(model, (2, 3))
    p0, _, P = chain(model, policy, model.R)
    samples = draw_samples(as_simulator(model), policy, gamma, None, 16_000, np.random.default_rng(0), Budget())
    F = np.zeros((4, 2, 3))
    np.add.at(F, (samples.features[0, 0].astype(int), *samples.nodes), samples.weights / len(samples.weights))
    assert F.ravel() == pytest.approx((1 - gamma) * np.linalg.solve(np.eye(24) - gamma * P.T, p0), abs=0.005)


class Rescaled(Heat):
    def __init__(self, scale, offset):
        self.scale, self.offset = scale, offset

    def step(self, rng, states, actions):
        states, observations, rewards = super().step(rng, states, actions)
        return states, observations, self.scale * rewards + self.offset


@pytest.mark.parametrize("criterion", [{}, {"horizon": 6, "gamma": 1}])
def test_the_scale_and_offset_of_the_rewards_change_nothing(criterion):
    plain, *others = (
        fitted(Rescaled(*change), 5, **criterion) for change in [(1, 0), (1e-30, 0), (1e200, 0), (3, 1e6)]
    )
    assert abs(plain.agents[0].transition - Policy.random(Heat()).agents[0].transition).max() > 0.2
    for other in others:
        assert other.agents[0].transition == pytest.approx(plain.agents[0].transition, abs=1e-5)


def test_the_seed_decides_the_run():
    first, again, other = (decbench.run(Corridor(), algo="fitted", iterations=3, seed=seed) for seed in (1, 1, 2))
    assert (first.policy, first.J, first.J_error) == (again.policy, again.J, again.J_error)
    assert first.policy != other.policy


@pytest.mark.parametrize(
    ("problem", "by_hand", "iterations", "margin"),
    [
        (Heat(), THERMOSTATS, 50, 5),
        (Corridor(), Corridor.by_hand, 50, -3),
        (Meeting(), Meeting.by_hand, 50, -3),
        (Hill(), Hill.by_hand, 26, -3),
    ],
    ids=["heat", "corridor", "meeting", "hill"],
)
def test_it_matches_or_beats_the_rule_of_thumb(problem, by_hand, iterations, margin):
    (J, error), (rule, _) = (
        estimate(problem, policy, problem.discount, episodes=1000) for policy in (fitted(problem, iterations), by_hand)
    )
    assert rule + margin * error < J


class Keys(Simulator):
    """Each agent is rewarded a step later for repeating a bit that it sees, but every third for the opposite."""

    actions = observations = (2,) * 12
    discount = 0.5

    def reset(self, rng, episodes):
        return np.zeros((episodes, 12, 2))

    def step(self, rng, states, actions):
        rewards, bits = states[..., 1].sum(axis=1), rng.integers(2, size=actions.shape)
        right = (actions == states[..., 0]) != (np.arange(12) % 3 == 0)
        return np.stack([bits, right], axis=-1), bits, rewards


def test_a_large_team_finds_each_agents_own_role():
    # The optimum is 12, and one controller for all gets 8.
    assert estimate(Keys(), fitted(Keys(), 75), 0.5, episodes=500)[0] > 11


def test_twenty_fire_fighters_reach_the_target():
    assert estimate(FireGraph(20), fitted(FireGraph(20), 26, nodes=4), 0.9, episodes=1000)[0] > -25


def test_on_a_model_J_is_exact_and_a_horizon_counts():
    result = decbench.run("firegraph:agents=2", algo="fitted", horizon=2, gamma=1, nodes=(3, 4), iterations=50)
    exact = decbench.evaluate("firegraph:agents=2", result.policy, 1, horizon=2)
    assert (result.J, result.J_error) == (pytest.approx(exact, rel=1e-12), None)
    assert pytest.approx(-4.394252, rel=0.005) == result.J  # the optimum


@pytest.mark.parametrize("calls", [0, 5, 12])
def test_a_stop_ends_the_step_and_keeps_the_policy(calls):
    class Stopping(Heat):
        def step(self, rng, states, actions):
            solver.stop_flag[0] = next(counter) >= calls
            return super().step(rng, states, actions)

    counter, start = count(), Policy.random(Heat())
    solver = Fitted(load_untried(Stopping()), start, Settings())
    solver.setup()
    solver.step()
    assert solver.policy is start
    assert next(counter) == calls + 1


def test_a_given_policy_is_never_made_worse():
    start = Policy([Controller.deterministic(0, [action], [[0, 0]], actions=2) for action in (0, 1)])
    model = decbench.load("broadcast")
    result = decbench.run(model, algo="fitted", init=start, gamma=0.5, iterations=30)
    assert result.trace["J"].min() >= decbench.evaluate(model, start, 0.5) - 1e-9


@pytest.mark.parametrize("dtype", ["U3", object, complex, bool, [("level", float), ("name", "U3")]])
def test_states_of_any_type_work(dtype):
    class Odd(Simulator):
        actions, observations, discount = (2, 3), (1, 2), 0.5

        def reset(self, rng, episodes):
            return np.zeros(episodes, dtype=dtype)

        def step(self, rng, states, actions):
            return states, np.zeros_like(actions), actions.sum(axis=1)

    assert estimate(Odd(), fitted(Odd(), 10), 0.5, episodes=10)[0] == pytest.approx(6)

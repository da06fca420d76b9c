"""The tensors, the exact values and the simulator of a factored problem, against the plain reading."""

import numpy as np
import pytest
from scipy import stats

import decbench
from examples import imp_marl, sensor_network
from tests import dense
from tests.factored.models import SHAPES, as_if_large, components, coupled, reference, sensing, separate, stated

each_shape = pytest.mark.parametrize("shape", SHAPES)


def finite_value(model, policy, gamma, horizon):
    mass, reward, P = dense.chain(model, policy, model.R)
    total = 0.0
    for step in range(horizon):
        total += gamma**step * mass @ reward
        mass = mass @ P
    return total


def random_policy(model, seed):
    return decbench.Policy(decbench.Policy.random(model, 2, seed).agents)


@each_shape
@pytest.mark.parametrize("seed", range(4))
def test_the_tensors_give_the_values_of_the_plain_reading(shape, seed):
    plain = reference(shape, seed)
    policy = random_policy(plain, seed)
    J = decbench.evaluate(stated(shape, seed).tensors(), policy)
    assert J == pytest.approx(dense.exact_value(plain, policy, 0.9), rel=1e-9)


@pytest.mark.parametrize("shape", [sensing, components, separate])
@pytest.mark.parametrize("seed", range(6))
def test_the_structure_gives_exact_values_without_tensors(monkeypatch, shape, seed):
    as_if_large(monkeypatch)
    # A part may then have only as many agents as this shape gives it.
    monkeypatch.setattr("decbench.factored.structure.MAX_AGENTS", 2)
    problem, plain = stated(shape, seed), reference(shape, seed)
    assert bool(problem.structure.count_terms) == (shape is components)
    policy = random_policy(plain, seed)
    assert decbench.evaluate(problem, policy) == pytest.approx(dense.exact_value(plain, policy, 0.9), rel=1e-9)
    assert decbench.evaluate(problem, policy, 1, horizon=4) == pytest.approx(finite_value(plain, policy, 1, 4))
    busy = dense.exact_value(reference(shape, seed, "busy"), policy, 0.9)
    assert decbench.evaluate(problem, policy, metric="busy") == pytest.approx(busy, rel=1e-9)


@each_shape
@pytest.mark.parametrize("seed", range(3))
def test_the_simulator_agrees_with_the_exact_values(shape, seed):
    plain = reference(shape, seed)
    policy = random_policy(plain, seed)
    found = decbench.simulate(stated(shape, seed), policy, horizon=5, episodes=40_000, seed=seed)
    assert abs(found.mean - finite_value(plain, policy, 0.9, 5)) < 4 * found.standard_error
    busy, counted = found.metrics["busy"], reference(shape, seed, "busy")
    assert abs(busy.mean - finite_value(counted, policy, 0.9, 5)) < 4 * busy.standard_error
    assert abs(busy.per_step - finite_value(counted, policy, 1, 5) / 5) < 4 * busy.per_step_error


@pytest.mark.parametrize("size", [2, 3, 33, 700])
def test_a_wide_distribution_is_drawn_with_its_probabilities(size):
    chances = np.random.default_rng(size).dirichlet(np.full(size, 3))
    model = decbench.Factored(discount=0.9)
    value = model.variable("value", range(size), start=dict(enumerate(chances)))
    model.agent("agent", ["wait"], ["nothing"])
    model.transition(value, [], lambda: dict(enumerate(chances[::-1])))
    model.reward([model.count([value.next], lambda drawn: drawn % 3 == 0)], float)
    problem, random = decbench.load(model), np.random.default_rng(0)
    first = problem.reset(random, 200_000)
    second, _, rewards, _ = problem.step(random, first, np.zeros((len(first), 1), int))
    for drawn, expected in ((first, chances), (second, chances[::-1])):
        assert stats.chisquare(np.bincount(drawn[:, 0], minlength=size), len(drawn) * expected).pvalue > 1e-3
    assert (rewards == (second[:, 0] % 3 == 0)).all()


def test_the_draws_of_different_variables_and_steps_are_independent():
    model = decbench.Factored(discount=1, horizon=50)
    model.agent("agent", ["wait"], ["nothing"])
    for i in range(40):
        coin = model.variable(f"coin {i}", (-1, 1))
        model.transition(coin, [], lambda: {-1: 0.5, 1: 0.5})
        model.reward([coin.next], float)
    returns = decbench.simulate(model, decbench.Policy.random(model, 1), episodes=50_000).returns
    assert returns.var() == pytest.approx(40 * 50, rel=0.03)
    assert abs(np.corrcoef(returns[:-1], returns[1:])[0, 1]) < 0.02


def test_without_structure_a_value_is_only_estimated(monkeypatch):
    as_if_large(monkeypatch)
    monkeypatch.setattr("decbench.factored.structure.MAX_ENTRIES", 50)
    problem = stated(coupled, 1)
    result = decbench.run(problem, algo="fitted", horizon=4, iterations=3)
    assert 0 < abs(result.J - finite_value(reference(coupled, 1), result.policy, 0.9, 4)) < 4 * result.J_error
    assert decbench.simulate(problem, result).J is None


def test_a_large_problem_refuses_what_needs_tensors_and_says_what_works():
    with pytest.raises(decbench.InputError, match=r"too large.*`decbench solve`.*`decbench simulate`"):
        decbench.evaluate("channel:agents=40", decbench.Policy.random("channel:agents=40", 1))
    with pytest.raises(decbench.InputError, match="too large"):
        decbench.run("channel:agents=40", algo="mbem")


def test_a_thousand_components_have_the_value_of_the_binomial_distribution():
    model = decbench.Factored(discount=0.5, horizon=2)
    broken = []
    for i in range(1000):
        agent = model.agent(f"agent {i}", ("rest", "risk"), ["nothing"])
        broken.append(model.variable(f"part {i}", (False, True), start=False))
        model.transition(broken[i], [broken[i], agent], lambda was, risks: was or {True: 0.002, False: 0.998})
    model.reward([model.count([part.next for part in broken], bool)], lambda count: -(count > 3))
    expected = -stats.binom.sf(3, 1000, 0.002) - 0.5 * stats.binom.sf(3, 1000, 1 - 0.998**2)
    assert decbench.evaluate(model, decbench.Policy.random(model, 1)) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(("agents", "optimum"), [(2, -8.304192), (3, -9.036864)])
def test_aloha_has_the_known_optimum(agents, optimum):
    assert decbench.solve(f"aloha:agents={agents}", attempts=10).J == pytest.approx(optimum, abs=1e-6)


def test_taking_turns_on_the_channel_has_the_known_value():
    def step(wait, observation):
        return "wait" if wait else "send", (wait - 1) % 6

    policy = decbench.Policy.from_memory("channel", step, start=lambda agent: agent)
    found = decbench.simulate("channel", policy, episodes=100_000)
    assert found.mean == pytest.approx(-49.93, abs=0.3)
    assert found.metrics["delay"].mean + found.metrics["energy"].mean == pytest.approx(found.mean)


@pytest.fixture
def case(shared):
    return lambda name, arguments: decbench.load(f"{shared}/cases/factored/{name}.py:{name}:{arguments}")


def test_the_defining_files_have_their_values(case):
    street, firegraph = case("street", "agents=3").tensors(), decbench.load("firegraph:agents=3").tensors()
    for ours, theirs in zip((*street.dense(), street.R), (*firegraph.dense(), firegraph.R), strict=True):
        assert ours == pytest.approx(theirs)
    for name in ("aloha", "channel"):
        own, policy = case(name, "agents=3"), decbench.Policy.random(f"{name}:agents=3", 2)
        assert decbench.evaluate(own, policy) == pytest.approx(decbench.evaluate(f"{name}:agents=3", policy))
    fatigue = case("fatigue", "n=3,k=2")
    idle = decbench.Policy.from_memory(fatigue, lambda memory, seen: ("wait", None))
    assert decbench.evaluate(fatigue, idle) == pytest.approx(-35.252, abs=1e-3)


@pytest.mark.parametrize(("state", "action"), [(2, 0), (-1, 0), (256, 0), (0, 2), (0, -1), (0, 2**16)])
def test_a_step_refuses_a_value_that_is_out_of_range(state, action):
    states, actions = np.zeros((70, 2), int), np.zeros((70, 2), int)
    states[-1, -1] = state
    actions[-1, -1] = action
    with pytest.raises(ValueError, match="must be indices"):
        stated(separate, 0).step(np.random.default_rng(0), states, actions)


def test_the_examples_state_the_problems_of_the_defining_files(case, shared):
    large = shared / "models/large"
    structure = imp_marl.structure(large / "Dr3031_H08.npz", n=4, k=3, campaign=True)
    assert decbench.load(structure).digest == case("fatigue", "n=4,k=3,campaign=true").digest
    network = sensor_network.network(large / "sensors-11.ndpomdp")
    assert decbench.load(network).digest == case("sensors", "file=sensors-11.ndpomdp").digest

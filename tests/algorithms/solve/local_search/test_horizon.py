import numpy as np
import pytest

import decbench
from decbench.algorithms.solve.graphs import Graph
from decbench.algorithms.solve.local_search.layered_model import LayeredModel, Shape
from decbench.algorithms.solve.local_search.proposals import FiniteProposer
from decbench.algorithms.solve.local_search.restart import Candidate, Restart
from decbench.algorithms.solve.local_search.search import Population
from decbench.algorithms.solve.method import Goal
from decbench.util.budget import Budget
from tests import dense
from tests.algorithms.optima import SIZES, optimum

pytestmark = pytest.mark.usefixtures("local_search_alone")


@pytest.mark.parametrize(("actions", "observations", "horizon"), SIZES)
def test_the_restarts_find_the_optimum(actions, observations, horizon):
    model, gamma = dense.random_model(horizon, 3, actions, observations, density=0.5), 1 if horizon % 2 else 0.8
    best = optimum(model, horizon, gamma)
    result = decbench.solve(model, horizon=horizon, gamma=gamma, attempts=30)
    assert pytest.approx(best, rel=1e-9 if model.agents < 3 else 0.02) == result.J


def test_a_window_gives_a_cycle_an_ending_of_its_own():
    """Tiger's best cycle has three steps. In 31 steps it pays to end with the best policy for four."""
    goal, shape = Goal(decbench.load("tiger"), 1.0, 31, Budget()), Shape(31, 0, (5, 5))
    edges = np.array([[1, 2], [3, 4], [4, 5], [0, 0], [0, 0], [0, 0]])
    graphs = [Graph(0, np.array([0, 0, 0, 2, 0, 1]), edges)] * 2
    cycle, layered = Candidate(goal.solution(graphs).J, graphs, shape), LayeredModel(goal)
    assert pytest.approx(10 * 5.1908125 - 2) == cycle.J
    drawn = [
        Restart(shape, 50, 0.25, beta, parent=cycle, blur=1, window=range(27, 31)) for beta in np.linspace(1, 5, 20)
    ]
    best = max(restart.run(layered, 121, seed).J for seed, restart in enumerate(drawn))
    assert best == pytest.approx(9 * 5.1908125 + 4.802755)


def test_a_horizon_too_long_for_layers_gets_a_cycle():
    result = decbench.solve("recycling", horizon=10**7, gamma=1, attempts=20)
    assert max(result.policy.nodes) < 100
    assert result.J / 10**7 == pytest.approx(40 / 13, rel=1e-4)


def test_the_policy_and_the_memory_grow_linearly():
    def sizes(horizon):
        layered = LayeredModel(Goal(decbench.load("tiger"), 1.0, horizon, Budget()))
        restart = Restart(Shape(horizon, 0, (3, 3)), passes=10, step_size=0.3, risk_seeking=2)
        found = restart.run(layered, unit=121, seed=0)
        agents = found.unrolled(layered, found.shape)
        return np.array(
            [sum(graph.nodes for graph in found.graphs), sum(part.nbytes for agent in agents for part in agent)]
        )

    assert (sizes(1000) < [1000 * 2 * 9, 1000 * 500]).all()


@pytest.mark.parametrize("most", [1, 2, 5])
def test_a_limit_on_nodes_holds_at_a_horizon(most):
    result = decbench.solve("tiger", horizon=4, gamma=1, max_nodes=most, attempts=25)
    assert max(result.policy.nodes) <= most
    assert result.J >= -8


def test_a_start_policy_is_polished():
    cycle = decbench.solve("tiger", attempts=40)
    result = decbench.solve("tiger", horizon=4, gamma=1, init=cycle.policy, attempts=100)
    assert result.trace.J[0] == pytest.approx(decbench.evaluate("tiger", cycle.policy, 1, horizon=4))
    assert pytest.approx(4.802755) == result.J


def test_an_unrolled_cycle_is_adapted_to_the_end_of_the_horizon_once():
    """A tree yields 1 per step, and 3 when it is felled. Picking for 19 steps and then felling it gives 22."""
    T = [[[1, 0], [0, 1]], [[0, 1], [0, 1]]]
    orchard = decbench.DecPOMDP.from_arrays(T, np.ones((2, 2, 1)), [[1, 3], [0, 0]], [1, 0], actions=(2,))
    model = LayeredModel(Goal(orchard, 1, 20, Budget()))
    generator = np.random.default_rng(0)
    population = Population(FiniteProposer(model, 2**30, generator), 1, generator)
    always_pick = Graph(0, np.zeros(1, int), np.zeros((1, 1), int))
    population.adopt(Candidate(20, [always_pick], Shape(20, 0, (1,))))

    def adapting_offers():
        return [offer for _ in range(20) for offer in population.mutation_offers(0) if offer.mutation == "adapt"]

    offer = adapting_offers()[0]
    child = offer.restart.run(model, 1, 0)
    assert child.J == pytest.approx(22)
    population.record_mutation(offer.member, "adapt", child, 0)
    assert not adapting_offers()

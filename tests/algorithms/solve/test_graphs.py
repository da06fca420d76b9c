import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from decbench.algorithms.solve.graphs import Graph, as_policy, reduced
from decbench.evaluation.evaluator import Evaluator
from decbench.model.objective import Objective
from tests import dense

# The agents' numbers of actions and of observations.
SIZES = [((3,), (2,)), ((2, 3), (3, 2)), ((2, 1, 2), (1, 2, 2))]


def random_graphs(model, nodes, generator):
    return [
        Graph(0, generator.integers(min(actions, 2), size=nodes), generator.integers(nodes, size=(nodes, observations)))
        for actions, observations in zip(model.actions, model.observations, strict=True)
    ]


@given(st.integers(0, 999), st.sampled_from(SIZES))
def test_a_reduced_policy_has_the_same_value_and_no_spare_node(seed, sizes):
    model, generator = dense.random_model(seed, 2, *sizes, density=0.3), np.random.default_rng(seed)
    evaluator = Evaluator(Objective(model, 0.9))
    graphs = random_graphs(model, 4, generator)
    small = list(map(reduced, graphs, evaluator.chain(graphs).used))
    exact = [dense.exact_value(model, as_policy(each, model.actions), 0.9) for each in (graphs, small)]
    assert exact[1] == pytest.approx(exact[0], rel=1e-10)
    pairs = evaluator.chain(small).pairs
    for i, graph in enumerate(small):
        assert set(pairs[:, i]) == set(range(graph.nodes))
        behaviours = graph.action[:, None]
        for _ in range(graph.nodes):
            behaviours = np.column_stack([graph.action, behaviours[graph.successor].reshape(graph.nodes, -1)])
        assert len(np.unique(behaviours, axis=0)) == graph.nodes


def test_a_long_layered_policy_is_reduced_to_one_node_a_step():
    """Two equal tracks, which only their last action tells from a constant policy."""
    step = np.arange(40_000) // 2
    successor = 2 * np.minimum(step + 1, step[-1])[:, None] + np.arange(2)
    graph = reduced(Graph(0, (step == step[-1]) * 1, successor), np.ones(successor.shape, bool))
    assert graph.action.tolist() == [0] * 19_999 + [1]

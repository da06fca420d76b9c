from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import decbench
from decbench.algorithms.solve.analysis import ModelAnalysis
from decbench.algorithms.solve.local_search.layered_model import LayeredModel, Shape
from decbench.algorithms.solve.local_search.layers import Layers
from decbench.algorithms.solve.local_search.symmetry import find_symmetry
from decbench.algorithms.solve.method import Goal
from decbench.model.decpomdp import DecPOMDP
from decbench.util.budget import Budget
from tests import dense


def symmetry_of(model):
    return find_symmetry(ModelAnalysis(model), np.random.default_rng(0))


def shuffled(model, seed, factor=1.0, shift=0.0):
    """The same problem in other numbers and units. New action k of agent i is the old actions[i][k], and so on."""
    random = np.random.default_rng(seed)
    states = random.permutation(model.states)
    actions, observations = ([random.permutation(n) for n in sizes] for sizes in (model.actions, model.observations))
    a = np.ravel_multi_index(np.ix_(*actions), model.actions).ravel()
    y = np.ravel_multi_index(np.ix_(*observations), model.observations).ravel()
    rows = np.add.outer(a * model.states, states).ravel()
    tensors = model.T[rows][:, states], model.O[rows][:, y], factor * model.R[np.ix_(states, a)] + shift
    sizes = {"actions": model.actions, "observations": model.observations}
    return DecPOMDP.from_arrays(*tensors, model.start[states], **sizes), actions, observations


def symmetric_model(seed, agents):
    """Each agent has a bit of the state. Random tensors are averaged over all the orders of the agents."""
    random = np.random.default_rng(seed)

    def averaged(*sizes):
        tensor = random.random([size for size in sizes for _ in range(agents)])
        orders = [np.add.outer(agents * np.arange(len(sizes)), order).ravel() for order in permutations(range(agents))]
        return sum(tensor.transpose(order) for order in orders).reshape([size**agents for size in sizes])

    T, O = (tensor / tensor.sum(axis=2, keepdims=True) for tensor in (averaged(3, 2, 2), averaged(3, 2, 2)))
    return DecPOMDP.from_arrays(T, O, averaged(2, 3), actions=[3] * agents, observations=[2] * agents)


@given(st.integers(0, 999), st.integers(2, 3))
def test_shuffled_actions_and_observations_are_matched(seed, agents):
    model, actions, observations = shuffled(symmetric_model(seed, agents), seed, 1e-3, 7)
    symmetry = symmetry_of(model)
    assert symmetry.representatives == [0] * agents
    for i in range(agents):
        assert actions[0][symmetry.actions[i]].tolist() == actions[i].tolist()
        assert observations[0][symmetry.observations[i]].tolist() == observations[i].tolist()


@pytest.mark.parametrize("seed", range(5))
def test_both_agents_tell_tigers_sides_apart_in_one_way(seed):
    """Either both the doors and the sounds are mirrored between the agents, or neither."""
    model, actions, observations = shuffled(decbench.load("tiger"), seed)
    symmetry = symmetry_of(model)
    same_doors = actions[0][symmetry.actions[1]].tolist() == actions[1].tolist()
    assert same_doors == (observations[0][symmetry.observations[1]].tolist() == observations[1].tolist())


def test_only_the_outer_fire_fighters_are_alike():
    assert symmetry_of(decbench.load("firegraph:agents=3")).representatives == [0, 1, 0]


def test_unlike_agents_have_no_symmetry():
    assert symmetry_of(dense.random_model(0, 3, (2, 2), (2, 2))) is None


@given(st.integers(0, 999), st.integers(2, 3))
def test_passes_keep_a_shared_controller_shared(seed, agents):
    model, actions, observations = shuffled(symmetric_model(seed, agents), seed)
    layered, random = LayeredModel(Goal(model, 0.9, None, Budget())), np.random.default_rng(seed)
    layered.symmetry = symmetry_of(model)
    layers = Layers(layered, Shape(1, 2, (2,) * agents), random, shared=True)
    layers.randomise()
    layers.improve(0.3, passes=3)
    unshuffled = [
        table[:, np.argsort(seen)][:, :, :, np.argsort(own)]
        for table, own, seen in zip(layers.tables, actions, observations, strict=True)
    ]
    assert all(np.array_equal(table, unshuffled[0]) for table in unshuffled)

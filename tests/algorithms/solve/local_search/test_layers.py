from functools import reduce
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import decbench
from decbench.algorithms.solve.graphs import Graph, as_policy
from decbench.algorithms.solve.local_search.arithmetic import PADDING, exponentiate, take_logarithm
from decbench.algorithms.solve.local_search.layered_model import LayeredModel, Shape
from decbench.algorithms.solve.local_search.layers import Layers
from decbench.algorithms.solve.local_search.proposals import CyclicProposer, FiniteProposer
from decbench.algorithms.solve.local_search.restart import Candidate, Restart
from decbench.algorithms.solve.local_search.symmetry import find_symmetry
from decbench.algorithms.solve.local_search.unrolling import guessed_lengths, unrolled
from decbench.algorithms.solve.method import Goal
from decbench.model.decpomdp import DecPOMDP
from decbench.model.objective import Objective
from decbench.util.budget import Budget
from tests import dense
from tests.algorithms.solve.test_graphs import SIZES, random_graphs

seeds = st.integers(0, 999)
lengths = st.tuples(st.integers(0, 3), st.integers(0, 3)).filter(any)


def prepare(model, horizon=None, gamma=0.9):
    return LayeredModel(Goal(model, gamma, horizon, Budget()))


def value(model, graphs, horizon=None):
    return decbench.evaluate(model, as_policy(graphs, model.actions), 0.9, horizon=horizon)


@given(seeds, st.sampled_from(SIZES), st.sampled_from([0.0, 2.0]))
def test_a_pass_makes_the_greedy_step_of_the_formulas(seed, sizes, beta):
    """With one layer and V = 0 after it, the first agent's scores are plain sums over the joint tables."""
    model = dense.random_model(seed, 3, *sizes)
    shape = Shape(0, 1, (2, 9, 1)[: model.agents])
    layers = Layers(prepare(model), shape, np.random.default_rng(seed), np.ptp(model.R))
    layers.randomise()
    before = [table[0, -1, 0].copy() for table in layers.tables]
    layers.anneal(0.25, beta, passes=1)

    scaled = (model.R - model.R.min()) / np.ptp(model.R)
    others = reduce(np.kron, [row.sum(axis=1) for row in before[1:]], np.ones(1))
    score = (model.start @ (np.exp(beta * scaled) if beta else scaled)).reshape(model.actions[0], -1) @ others
    moved = (layers.tables[0][0, -1, 0] - 0.75 * before[0]).sum(axis=1)
    assert moved == pytest.approx(0.25 * np.eye(model.actions[0])[score.argmax()])


def taking_turns(model):
    """In state x only agent x mod N acts, and the others' actions are copies of their first."""
    own = np.array(list(np.ndindex(model.actions)))
    acting = np.eye(model.agents, dtype=int)[np.arange(model.states) % model.agents]
    copied = np.ravel_multi_index((own[:, None] * acting).T, model.actions).T
    T, O = model.dense()
    states, sizes = np.arange(model.states), {"actions": model.actions, "observations": model.observations}
    return DecPOMDP.from_arrays(T[copied, states], O[[0] * len(O)], model.R[states, copied].T, model.start, **sizes)


@given(seeds, st.sampled_from([(3, 3), (2, 3, 2)]), st.sampled_from([0.0, 2.0]))
def test_leaving_out_the_actions_of_agents_that_wait_changes_no_pass(seed, actions, beta):
    model, values = taking_turns(dense.random_model(seed, 4, actions, (2,) * len(actions))), []
    for max_patterns in (0, 32):
        with patch("decbench.algorithms.solve.local_search.layered_model.MAX_PATTERNS", max_patterns):
            layered = prepare(model, 3)
        assert (layered.slots[0] < model.R.size) == bool(max_patterns)
        layers = Layers(layered, Shape(3, 0, (2, 3, 1)[: model.agents]), np.random.default_rng(seed), 10)
        layers.randomise()
        layers.anneal(0.3, beta, passes=2)
        values.append(layers.improve(0))
    assert values[0] == pytest.approx(values[1], rel=1e-6)


def test_screening_finds_the_parity_protocol_of_the_switch_riddle():
    """The last visitor announces if an even number of agents have flipped the switch: four, or rarely two."""
    plain = Objective(decbench.load("switch:agents=4"), 1.0, 10).plain()
    layered = prepare(plain.problem, plain.horizon, plain.gamma)
    two = 6 * (2**10 - 2)
    layered.symmetry = find_symmetry(layered.goal.analysis, np.random.default_rng(0))
    restart = Restart(Shape(plain.horizon, 0, (2,) * 4), passes=8, shared=True, samples=300)
    values = (restart.run(layered, unit=2, seed=seed).J for seed in range(30))
    assert any((818_520 - two) / 4**10 - 1e-9 <= J for J in values)


@given(seeds, st.sampled_from(SIZES), lengths)
def test_the_kernels_value_is_that_of_the_moore_form(seed, sizes, lengths):
    model, (prefix, cycle) = dense.random_model(seed, 3, *sizes, density=0.5), lengths
    horizon = None if cycle else prefix
    layered = prepare(model, horizon)
    layers = Layers(layered, Shape(prefix, cycle, (9, 3, 1)[: model.agents]), np.random.default_rng(seed))
    layers.randomise()
    layers.improve(1)
    layers.refresh(rounds=250)
    # F of a layer sums to 1, so each layer's share of the discounted time is put back here.
    share = 0.9 ** np.arange(prefix + cycle) / np.where(np.arange(prefix + cycle) < prefix, 1, 1 - 0.9**cycle)
    total, state = 0, layered.states
    for layer, F in enumerate(layers.arrays.F[:-1, :-PADDING]):
        for s, frequency in enumerate(F.reshape(len(state), -1)):
            acts = reduce(
                np.kron,
                [table[layer, y].sum(axis=2) for table, y in zip(layers.tables, layered.seen[:, s], strict=True)],
            )
            total += share[layer] * frequency @ acts @ model.R[state[s]]
    assert total == pytest.approx(value(model, layers.graphs(), horizon), abs=1e-4)


@given(seeds, st.sampled_from(SIZES), lengths)
def test_unrolling_and_splitting_keep_the_value(seed, sizes, lengths):
    model, generator = dense.random_model(seed, 3, *sizes, density=0.5), np.random.default_rng(seed)
    horizon = None if lengths[1] else lengths[0]
    layered, graphs = prepare(model, horizon), random_graphs(model, 4, generator)
    agents = unrolled(layered, graphs, Shape(*lengths, ()))
    layers = Layers(layered, Shape(*lengths, tuple(agent.nodes + 2 for agent in agents)), generator)
    layers.inherit(agents)
    assert value(model, layers.graphs(), horizon) == pytest.approx(value(model, graphs, horizon), abs=1e-4)
    layers.refresh(rounds=30)
    for agent in range(model.agents):
        layers.split_nodes(agent)
    assert value(model, layers.graphs(), horizon) == pytest.approx(value(model, graphs, horizon), abs=1e-3)


@given(seeds, st.sampled_from(SIZES), st.integers(0, 3), st.integers(1, 3))
def test_greedy_passes_in_a_window_change_no_other_layer_and_lose_nothing(seed, sizes, begin, length):
    model = dense.random_model(seed, 3, *sizes, density=0.5)
    layers = Layers(prepare(model, 6), Shape(6, 0, (2,) * model.agents), np.random.default_rng(seed))
    layers.randomise()
    layers.improve(1)
    layers.refresh()
    before, J = [table.copy() for table in layers.tables], value(model, layers.graphs(), 6)
    layers.focus(slice(begin, begin + length))
    layers.improve(1, passes=2)
    assert value(model, layers.graphs(), 6) >= J - 1e-6
    for old, new in zip(before, layers.tables, strict=True):
        assert set(np.nonzero(old != new)[0]) <= set(range(begin, begin + length))


def test_the_series_for_exp_and_log():
    exponents = -np.append(np.geomspace(1e-12, 300, 200), 0)
    values = exponents.copy()
    exponentiate.py_func(values, 1.0)
    assert values == pytest.approx(np.exp(exponents), rel=1e-9, abs=0)
    take_logarithm.py_func(values, 2.0)
    assert values == pytest.approx(2 * exponents, abs=1e-9)


def test_the_lengths_of_a_prefix_and_two_cycles():
    def counter(prefix, cycle):
        return Graph(0, np.zeros(prefix + cycle, int), Shape(prefix, cycle, ()).following[:, None])

    assert guessed_lengths([counter(4, 2), counter(1, 3)]) == (4, 6)


@pytest.mark.parametrize("kind", [CyclicProposer, FiniteProposer])
def test_restarts_fit_their_memory(kind):
    layered = prepare(dense.random_model(states=20, actions=(2, 2, 3), observations=(2, 2, 2)), 30, 0.99)
    generator = np.random.default_rng(0)
    proposer = kind(layered, 2**20, generator)
    for name in [*proposer.mutations, *proposer.first_mutations] * 10:
        parent = Candidate(0, random_graphs(layered.goal.model, 2, generator), proposer.random_start(np.inf).shape)
        arrays = Layers(layered, proposer.mutation(name, parent, np.inf).shape, generator).arrays
        assert sum(getattr(array, "nbytes", 0) for array in (*arrays, *arrays.sharing)) <= 2**20

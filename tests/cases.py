"""Models and policies that the tests of the EM family and of the evaluator share."""

from unittest import mock

import numpy as np
from hypothesis import strategies as st

from decbench.algorithms.settings import Settings
from decbench.evaluation.evaluator import Evaluator
from decbench.model.decpomdp import DecPOMDP
from decbench.model.objective import Objective
from decbench.policy.policy import Policy
from tests.dense import random_model


@st.composite
def problems(draw, most_nodes=3):
    """A random model with one to three agents of unequal sizes, dense or sparse, and a random policy."""
    agents = draw(st.integers(1, 3))

    def sizes(most):
        return tuple(draw(st.integers(1, most if agents < 3 else min(most, 2))) for _ in range(agents))

    seed = draw(st.integers(0, 10**6))
    model = random_model(seed, draw(st.integers(1, 12)), sizes(3), sizes(3), draw(st.sampled_from([0.05, 0.3, 1.0])))
    return model, Policy.random(model, sizes(most_nodes), seed)


def cycles(*lengths, seed=0):
    """Disjoint cycles that every action follows: periodic, and reducible if there are several."""
    generator, states = np.random.default_rng(seed), sum(lengths)
    successor = np.concatenate([np.roll(cycle, -1) for cycle in np.split(np.arange(states), np.cumsum(lengths)[:-1])])
    start = np.zeros(states)
    start[np.cumsum(lengths) - 1] = 1 / len(lengths)
    observed = np.eye(2)[generator.integers(2, size=(2, states))]
    moves = np.stack([np.eye(states)[successor]] * 2)
    return DecPOMDP.from_arrays(moves, observed, generator.random((states, 2)), start, actions=[2], observations=[2])


def solver(solver_class, model, policy, representation=None, **settings):
    """A solver that is ready to step, held to one representation of the chain if `representation` is given."""
    if representation:
        solver_class = type(solver_class.__name__, (solver_class,), {"_representation": representation})
    made = solver_class(model, policy, Settings(tol=0, **settings))
    made.setup()
    return made


def both_ways(model, policy, gamma, horizon=None):
    """The J that the evaluator finds if it first writes the chain out, and if it begins with sweeps."""
    values = []
    for begins_with_sweeps in (False, True):
        with mock.patch.object(Evaluator, "_begins_with_sweeps", return_value=begins_with_sweeps):
            values.append(Evaluator(Objective(model, gamma, horizon)).value(policy))
    return values


def last_e_step(made):
    workspace = made._workspace
    return workspace.unpadded(workspace.arrays.F), workspace.unpadded(workspace.arrays.V)

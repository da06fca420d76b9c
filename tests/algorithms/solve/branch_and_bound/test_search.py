import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

import decbench
from tests.algorithms.optima import SIZES, awkward_model, optimum, symmetric_model, turn_taking_model
from tests.algorithms.solve.branch_and_bound.helpers import TUNINGS, close, work_on


def test_brute_force_gives_the_known_optimum():
    assert optimum(decbench.load("tiger"), 3) == pytest.approx(5.1908125)


@pytest.mark.parametrize(
    ("family", "actions", "observations", "horizon"),
    [(awkward_model, *size) for size in SIZES]
    + [(turn_taking_model, *SIZES[2]), (turn_taking_model, *SIZES[6]), (symmetric_model, *SIZES[1])],
)
def test_every_bound_is_true_and_the_policy_is_optimal(family, actions, observations, horizon):
    for seed in range(30):
        model, gamma = family(3 * seed + 1, actions, observations), (1.0, 0.7)[seed % 2]
        best = optimum(model, horizon, gamma)
        bounds, value = work_on(model, horizon, gamma, tuning=TUNINGS[seed % 5])
        assert min(bounds) >= best - 1e-13 * abs(best), seed
        assert value == close(best), seed
        assert bounds[-1] - value <= 1e-6 * max(1, abs(best)), seed


@pytest.mark.parametrize(("actions", "observations", "horizon"), SIZES[1:5])
def test_a_policy_just_short_of_the_optimum_is_never_proved(actions, observations, horizon):
    for seed in range(100, 110):
        model = awkward_model(seed, actions, observations)
        best = optimum(model, horizon)
        J = best - 1.1e-6 * max(1, abs(best))
        bounds, value = work_on(model, horizon, J=J)
        assert value == close(best) and min(bounds) >= best - 1e-13 * abs(best), seed
        assert work_on(model, horizon, J=best)[0][-1] == pytest.approx(best, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_an_infinite_horizon_bound_lies_between_the_values_of_a_few_steps_with_the_worst_and_best_tails(seed):
    model, gamma, steps = awkward_model(seed, (2, 2), (1, 2)), 0.3, 6
    model = replace(model, R=np.tanh(model.R))
    head, tail = optimum(model, steps, gamma), gamma**steps / (1 - gamma)
    bounds, _ = work_on(model, None, gamma, seconds=0.1, time_slice=1e-3)
    assert head + tail * model.R.min() - 1e-12 <= min(bounds) <= head + tail * model.R.max() + 1e-9


@pytest.mark.parametrize("seed", range(8))
def test_an_infinite_horizon_bound_stays_above_the_optimum_of_agents_who_see_nothing(seed):
    """Where the state stays, they do best to repeat one joint action."""
    R = np.random.default_rng(seed).normal(size=(3, 4))
    model = decbench.DecPOMDP.from_arrays([np.eye(3)] * 4, np.ones((4, 3, 1)), R, actions=(2, 2), observations=(1, 1))
    best = R.mean(axis=0).max() / (1 - 0.97)
    bounds, _ = work_on(model, None, 0.97, J=best, seconds=0.3, time_slice=1e-3)
    assert best - 1e-11 <= min(bounds) < best + 0.01


@pytest.mark.parametrize(
    ("problem", "horizon", "gamma", "value"),
    [
        ("tiger", 9, 1, 15.572438),
        ("tiger", 6, 0.9, 6.301440),
        ("broadcast", 100, 1, 90.760423),
        ("recycling", 20, 1, 62.633136),
        ("gridsmall", 5, 1, 2.970496),
        ("grid3x3", 5, 1, 0.895656),
        ("boxpushing", 4, 1, 98.593613),
        ("mars", 6, 1, 18.623165),
        ("firefighting", 4, 1, -6.578834),
        ("wireless", 4, 1, -4.253026),
        ("firegraph:agents=3", 4, 1, -7.472568),
    ],
)
def test_the_optima_of_other_solvers(problem, horizon, gamma, value):
    """The values are from the MADP toolbox's table and from RS-MAA*."""
    bounds, found = work_on(decbench.load(problem), horizon, gamma, time_slice=0.01, memory=2**30)
    assert (found, min(bounds)) == pytest.approx((value, value), abs=2e-6)


@pytest.mark.parametrize(
    ("problem", "value"), [("recycling", 31.929127), ("broadcast", 9.271009), ("tiger", 13.448554)]
)
def test_the_infinite_horizon_bound_comes_down_to_the_best_known_policy(problem, value):
    bounds, _ = work_on(decbench.load(problem), None, 0.9, J=value, seconds=0.3, time_slice=0.01, memory=2**26)
    assert value <= min(bounds) <= value + (1 if problem == "tiger" else 1e-3)


@pytest.mark.parametrize("memory", [1, 2**20 + 2**17, 2**22])
def test_too_little_memory_leaves_a_true_bound(memory):
    bounds, found = work_on(decbench.load("gridsmall"), 6, memory=memory, seconds=0.5, time_slice=0.01)
    assert 3.717168 <= min(bounds) < 5 and found in (None, pytest.approx(3.717168))


def test_a_wide_gap_ends_the_work_early():
    bounds, found = work_on(decbench.load("tiger"), 30, J=40, gap=60, time_slice=1e-3, memory=2**26)
    assert found is None and 50 < bounds[-1] <= 100


def test_a_small_search_takes_little_of_a_large_allowance():
    tiger = decbench.load("tiger")
    work_on(tiger, 3)  # loads the kernels
    tracemalloc.start()
    _, value = work_on(tiger, 5, memory=2**34, time_slice=0.01)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert value == pytest.approx(7.026451) and peak < 2**24


def test_a_search_goes_on_with_what_it_has_if_the_system_refuses_more(monkeypatch):
    real, refused = np.zeros, []

    def limited(shape, dtype=float, **options):
        if np.prod(shape) * np.dtype(dtype).itemsize > 2**21:
            refused.append(shape)
            raise MemoryError
        return real(shape, dtype, **options)

    tiger = decbench.load("tiger")
    work_on(tiger, 3)
    monkeypatch.setattr(np, "zeros", limited)
    bounds, _ = work_on(tiger, 9, memory=2**32, time_slice=0.01, seconds=0.5)
    assert refused and 15.572437 <= bounds[-1] < 25

"""What all baselines promise."""

import ast
import inspect
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import decbench
from decbench.algorithms.registry import find_solver
from tests.algorithms.baselines.trees import stepped, value
from tests.dense import random_model

each_baseline = pytest.mark.parametrize("algo", ["jesp", "dice", "mbdp", "iql"])
TEAM = random_model(1, actions=(2, 3, 1), observations=(2, 1, 3), density=0.6)


@each_baseline
def test_it_uses_only_public_names(algo):
    nodes = list(ast.walk(ast.parse(Path(inspect.getfile(find_solver(algo))).read_text())))
    modules = {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names} - {"decbench"}
    modules |= {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    packages = {module.partition(".")[0] for module in modules}
    assert packages <= {"numpy", "scipy", "numba", "pydantic", *sys.stdlib_module_names}
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    assert {node.attr for node in attributes if getattr(node.value, "id", "") == "decbench"} <= {*decbench.__all__}
    assert not [node.attr for node in attributes if node.attr.startswith("_")]


@each_baseline
def test_a_copy_of_its_file_repeats_the_run_with_its_exact_value(algo, tmp_path):
    solver, settings = find_solver(algo), {"horizon": 3, "gamma": 0.9, "iterations": 2, "seed": 5}
    copy = shutil.copy(inspect.getfile(solver), tmp_path / "copy.py")
    built_in, copied = (decbench.run(TEAM, algo=name, **settings) for name in (algo, f"{copy}:{solver.__name__}"))
    assert built_in.status == copied.status == "iteration limit"
    assert built_in.policy == copied.policy
    assert value(TEAM, built_in.policy, 0.9, 3) == pytest.approx(built_in.J)


@each_baseline
def test_a_step_after_the_stop_leaves_the_policy_as_it_was(algo):
    solver = stepped(algo, TEAM, 1, horizon=3)
    before, solver.stop_flag[0] = solver.policy, 1
    assert not solver.step()
    assert solver.policy is before


@each_baseline
def test_it_plays_a_game_with_turns_and_private_cards(algo):
    iterations = {"jesp": 10, "dice": 200, "mbdp": 2, "iql": 10}[algo]
    result = decbench.run("bidding:cards=4", algo=algo, iterations=iterations)
    # Bidding 2 and passing, whatever the cards, earns 2 * 13 / 16. The optimum is 2.25.
    assert 1.625 < result.J <= 2.25 + 1e-9


@each_baseline
def test_it_takes_a_model_in_which_nothing_happens(algo):
    model = decbench.DecPOMDP.from_arrays([[[1.0]]], [[[1.0]]], [[0.0]])
    for horizon in (1, 3):
        assert decbench.run(model, algo=algo, horizon=horizon, gamma=1, iterations=1).J == 0


@pytest.mark.parametrize(
    ("algo", "settings", "message"),
    [
        ("dice", {"gamma": 0.9}, "needs a horizon"),
        ("mbdp", {"gamma": 0.9}, "needs a horizon"),
        ("jesp", {"horizon": 40, "max_entries": 10**5}, "shorter horizon"),
        ("dice", {"horizon": 12}, "shorter horizon"),
        ("dice", {"horizon": 10**6}, "shorter horizon"),
        ("dice", {"horizon": 2, "samples": 5}, "elites must be at most samples"),
        ("mbdp", {"horizon": 10**7}, "shorter horizon"),
        ("mbdp", {"horizon": 3, "max_trees": 10**4}, "lower max_trees"),
        ("iql", {"horizon": 10**6}, "shorter horizon"),
    ],
)
def test_refusals(algo, settings, message):
    with pytest.raises(decbench.InputError, match=message):
        decbench.run("tiger", algo=algo, **settings)


@pytest.mark.parametrize("algo", ["jesp", "mbdp"])
def test_a_start_policy_is_never_made_worse(algo):
    best = decbench.run("tiger", algo="jesp", horizon=4, gamma=1, iterations=30)
    assert pytest.approx(4.802755) == best.J
    assert pytest.approx(best.J) == decbench.run("tiger", algo=algo, horizon=4, gamma=1, iterations=1, init=best).J


def test_a_size_is_refused_for_every_seed_or_for_none():
    def is_refused(entries, seed):
        try:
            decbench.run("tiger", algo="jesp", horizon=6, gamma=1, iterations=0, max_entries=entries, seed=seed)
        except decbench.LimitError:
            return True
        return False

    low, high = 1, 10**6
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if is_refused(middle, 0) else (low, middle)
    assert all(is_refused(low, seed) and not is_refused(high, seed) for seed in range(1, 4))


def test_jesp_leaves_out_only_the_start_policies_whose_responses_are_too_large():
    result = decbench.run("broadcast", algo="jesp", horizon=100, gamma=1, iterations=1)
    assert result.details == {"restarts": 1, "equilibrium": True}
    assert 89 < result.J <= 90.760424


@pytest.mark.parametrize(
    ("algo", "settings"),
    [
        ("dice", {"horizon": 1001}),
        ("mbdp", {"horizon": 2, "max_trees": 1000}),
        ("iql", {"horizon": 10_001, "episodes": 1}),
    ],
)
def test_a_large_setting_is_not_refused_on_a_problem_that_stays_small(algo, settings):
    blind = decbench.DecPOMDP.from_arrays([[[1]]] * 4, [[[1]]] * 4, [[0, 0, 0, 1]], actions=(2, 2), observations=(1, 1))
    assert decbench.run(blind, algo=algo, gamma=1, iterations=0, **settings).status == "iteration limit"


def test_dice_is_limited_by_what_a_policy_reaches():
    """Of the pairs of a state and a joint history, an evaluation meets far fewer than exist."""
    assert decbench.run("mars", algo="dice", horizon=4, gamma=1, iterations=1, max_entries=10**5).J > -1000


@each_baseline
def test_it_takes_a_hundred_agents(algo):
    """The second agent sees the state, the last one sees it too but has no choice, and the first must guess it."""
    T = np.full((4, 2, 2), 0.5)
    O = [[[1, 0, 0, 0], [0, 0, 0, 1]]] * 4
    R = [[1, 0, 0, 0], [0, 0, 0, 1]]
    sizes = {"actions": (2, 2) + (1,) * 98, "observations": (1, 2) + (1,) * 97 + (2,)}
    model = decbench.DecPOMDP.from_arrays(T, O, R, **sizes)
    result = decbench.run(model, algo=algo, horizon=2, gamma=1, iterations=1, nodes=1)
    assert (result.error, result.J) == (None, pytest.approx(1))

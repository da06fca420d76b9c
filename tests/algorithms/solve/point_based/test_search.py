"""Both bounds and the controllers, against plain dense code."""

import math
import subprocess
import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import decbench
from benchmarks.sensing import rock_sample, side_by_side
from decbench import DecPOMDP
from decbench.algorithms.solve import point_based
from decbench.algorithms.solve.graphs import Graph, as_policy
from decbench.algorithms.solve.method import Best, Goal
from decbench.algorithms.solve.point_based.induced import DecisionMaker, induced_pomdp
from decbench.algorithms.solve.point_based.solver import PointBasedSolver
from decbench.algorithms.solve.state_bounds import StateBounds
from decbench.util.budget import Budget
from decbench.util.errors import LimitError

MEMORY = 2**23


def random_model(seed, actions=(3,), observations=(2,), penalty=0.0):
    """With zeros, ties and rewards of both signs. The penalty spares one action, which differs by seed."""
    random = np.random.default_rng(seed)
    X, A, Y = random.integers(2, 6), math.prod(actions), math.prod(observations)

    def rows(*shape):
        weights = random.integers(1, 4, shape) ** 3 * (random.random(shape) < random.choice([0.2, 0.5, 1]))
        weights = weights + (weights.sum(-1, keepdims=True) == 0) * np.eye(shape[-1])[random.integers(shape[-1])]
        return weights / weights.sum(-1, keepdims=True)

    T, O, R, start = rows(A, X, X), rows(A, X, Y), random.integers(-4, 4, (X, A)).astype(float), rows(X)
    T = (T + 3 * np.eye(X)) / 4 if seed % 2 else T
    if penalty:
        R[(random.random((X, A)) < 0.3) & (np.arange(A) != seed % A)] = penalty
    return DecPOMDP.from_arrays(T, O, R, start, actions=actions, observations=observations)


def optimum(model, gamma, horizon):
    """Of the centralised problem, over the whole tree of histories."""
    T, O = model.dense()
    beliefs = [model.start[None]]
    for _ in range(horizon - 1):
        beliefs.append(np.einsum("bx,axz,azy->bayz", beliefs[-1], T, O).reshape(-1, model.states))
    V = (beliefs.pop() @ model.R).max(axis=1)
    for b in reversed(beliefs):
        V = (b @ model.R + gamma * V.reshape(len(b), model.joint_actions, -1).sum(axis=2)).max(axis=1)
    return V[0]


def value(model, graphs, gamma, horizon):
    """By pushing the distribution over joint nodes and states forward."""
    T, O = model.dense()
    mass, J = {tuple(graph.start for graph in graphs): model.start}, 0.0
    for t in range(horizon or int(math.log(1e-12) / math.log(gamma))):
        mass, before = {}, mass
        for nodes, b in before.items():
            a = np.ravel_multi_index([graph.action[z] for graph, z in zip(graphs, nodes, strict=True)], model.actions)
            J += gamma**t * b @ model.R[:, a]
            for y, after in zip(np.ndindex(model.observations), b @ T[a] * O[a].T, strict=True):
                following = tuple(graph.successor[z, own] for graph, z, own in zip(graphs, nodes, y, strict=True))
                if after.any():
                    mass[following] = mass.get(following, 0) + after
    return J


def blind(model):
    return [Graph(0, np.zeros(1, int), np.zeros((1, Y), int)) for Y in model.observations]


def goal_of(model, gamma, horizon=None, **options):
    return Goal(model, gamma, horizon, Budget(), **options)


def state_bounds(goal):
    bounds = StateBounds(goal, MEMORY)
    list(bounds.steps())
    return bounds


def solver_of(goal):
    return PointBasedSolver(goal, state_bounds(goal), DecisionMaker(goal.model), MEMORY)


def run(goal, seconds=0.1, memory=MEMORY):
    """Let the methods work in turn. Returns their bound, work and priority, and the best J with its policy."""
    methods, best = point_based.methods(goal, state_bounds(goal), memory), blind(goal.model)
    J, total = value(goal.model, best, goal.gamma, goal.horizon), SimpleNamespace(bound=math.inf, work=0, priority=1)
    while total.priority and total.work < seconds and total.bound - J > goal.tolerance(J):
        method = min((method for method in methods if method.priority), key=lambda method: method.work)
        try:
            found = method.advance(0.01, Best(J, best, total.bound))
        except LimitError:
            found, method.priority = None, 0
        if found and (better := value(goal.model, found, goal.gamma, goal.horizon)) > J:
            J, best = better, found
        total.bound = min(total.bound, method.bound)
        total.work, total.priority = sum(method.work for method in methods), sum(method.priority for method in methods)
    return total, J, best


def tiger():
    listen = [[0.85, 0.15], [0.15, 0.85]]
    T, O = [np.eye(2), *np.full((2, 2, 2), 0.5)], [listen, *np.full((2, 2, 2), 0.5)]
    return DecPOMDP.from_arrays(T, O, [[-1, -100, 10], [-1, 10, -100]], actions=[3], observations=[2])


@pytest.mark.parametrize("penalty", [0, -1e15])
def test_a_horizon_is_solved_exactly(penalty):
    for seed in range(40):
        model, gamma, horizon = random_model(seed, penalty=penalty), (1, 0.9)[seed % 3 == 0], 1 + seed % 7
        method, J, _ = run(goal_of(model, gamma, horizon, gap=1e-8), seconds=5)
        best = optimum(model, gamma, horizon)
        assert best - 1e-12 <= method.bound <= best + 1e-8, seed
        assert J == pytest.approx(best, abs=1e-8), seed


@pytest.mark.parametrize("penalty", [0, -1e15])
def test_without_a_horizon_the_bounds_meet_at_the_optimum(penalty):
    for seed in range(30):
        model = random_model(seed, penalty=penalty)
        method, J, _ = run(goal_of(model, 0.15, gap=1e-7), seconds=5)
        assert J - 1e-10 <= method.bound <= J + 1e-7, seed
        assert J == pytest.approx(optimum(model, 0.15, 7), abs=5 * 0.15**7), seed


@pytest.mark.parametrize("penalty", [0, -1e15])
def test_the_bound_stays_above_a_controller_that_has_the_value_claimed(penalty):
    for seed in range(20):
        model = random_model(seed, penalty=penalty)
        solver = solver_of(goal_of(model, 0.8))
        for _ in solver.steps():
            if solver.work > 0.03:
                break
        J = value(model, [solver.graph], 0.8, None)
        assert solver.value == pytest.approx(J, abs=1e-7), seed
        assert J - 1e-10 <= solver.upper <= J + 0.1, seed


def test_the_size_of_a_penalty_changes_nothing():
    for seed in range(10):
        (mild, J, _), (huge, same, _) = (run(goal_of(random_model(seed, penalty=p), 0.6), 5) for p in (-1e9, -1e15))
        assert same == pytest.approx(J, abs=1e-5)
        assert huge.work < 2 * mild.work + 0.01


@pytest.mark.parametrize(("gamma", "horizon"), [(0.95, None), (0.95, 1000)])
def test_the_tiger_is_proved_with_a_few_nodes(gamma, horizon):
    method, J, (graph,) = run(goal_of(tiger(), gamma, horizon), seconds=5)
    assert J == pytest.approx(19.3714, abs=1e-4)
    assert J - 1e-9 <= method.bound <= J * (1 + 1e-6)
    assert graph.nodes <= 6


def test_a_long_horizon_without_discount_is_proved():
    method, J, _ = run(goal_of(tiger(), 1, 100), seconds=20, memory=2**26)
    assert J - 1e-9 <= method.bound <= J * (1 + 1e-6)


def test_the_tree_of_backups_is_returned_if_extraction_falls_short(monkeypatch):
    monkeypatch.setattr(PointBasedSolver, "_extract", lambda self: iter(()))
    monkeypatch.setattr(PointBasedSolver, "_extract_in_passing", lambda self: iter(()))
    for seed in range(10):
        model = random_model(seed)
        solver = solver_of(goal_of(model, 1, 6, gap=1e-8))
        list(solver.steps())
        assert value(model, [solver.graph], 1, 6) == pytest.approx(optimum(model, 1, 6), abs=1e-8), seed


@pytest.mark.parametrize("memory", [10_000, 100_000, 300_000])
def test_it_ends_with_a_true_bound_when_memory_is_full(memory):
    model = random_model(1)
    method, _, _ = run(goal_of(model, 0.95, gap=0), seconds=20, memory=memory)
    assert method.priority == 0
    assert method.bound >= run(goal_of(model, 0.95), seconds=0.03)[1] - 1e-9


def test_a_limit_on_nodes_holds():
    _, J, (graph,) = run(goal_of(tiger(), 0.95, max_nodes=4))
    assert graph.nodes <= 4
    assert J < 19.37


def test_nothing_is_done_once_stopped():
    goal = goal_of(tiger(), 0.95)
    goal.budget.stop()
    for method in point_based.methods(goal, state_bounds(goal), MEMORY):
        assert method.advance(100, Best(-20, blind(goal.model))) is None
        assert (method.work, method.bound) == (0, math.inf)


def test_the_bound_is_true_at_every_step_with_gamma_near_one():
    """The tiger's optimum listens until one side leads by k."""
    gamma, model = 0.999, tiger()
    walks = [
        Graph(
            k,
            np.array([2, *[0] * (2 * k - 1), 1]),
            np.array([[k, k], *[[z - 1, z + 1] for z in range(1, 2 * k)], [k, k]]),
        )
        for k in (2, 3)
    ]
    best = max(decbench.evaluate(model, as_policy([walk], [3]), gamma=gamma) for walk in walks)
    solver = solver_of(goal_of(model, gamma))
    for _ in solver.steps():
        assert solver.upper >= best - 1e-7
    assert [solver.value, solver.upper] == pytest.approx([best, best], rel=1e-6)


def small_rock_sample():
    return rock_sample(3, [(0, 0), (1, 2), (2, 1)], (0, 1), 2)


def test_blocks_are_what_the_agent_knows():
    model = small_rock_sample()
    steps = induced_pomdp(DecisionMaker(model), 0.95, None, None, MEMORY)
    with pytest.raises(StopIteration) as end:
        while True:
            next(steps)
    # The start, each of the nine places, and the end.
    assert sorted(end.value.value[0].block_sizes) == [1] + [8] * 10


def test_a_best_response_learns_to_sense():
    rocks = small_rock_sample()
    alone = [run(goal_of(model, 0.95), seconds=5) for model in (rocks, tiger())]
    assert all(method.bound - J < 1e-4 for method, J, _ in alone)
    _, J, _ = run(goal_of(side_by_side(rocks, tiger()), 0.95), seconds=0.75, memory=2**26)
    assert J == pytest.approx(alone[0][1] + alone[1][1], abs=1e-4)


def test_a_short_run_on_a_team_imports_no_kernel():
    code = "import decbench, sys; decbench.solve('tiger', horizon=3, gamma=1, attempts=50); print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert {name.rpartition(".")[2] for name in modules if ".point_based." in name} == {"search"}


def test_a_horizon_too_long_for_memory_still_gives_a_policy_and_a_bound():
    method, J, _ = run(goal_of(tiger(), 0.95, 150), seconds=1, memory=2**19)
    exact, best, _ = run(goal_of(tiger(), 0.95, 150), seconds=5, memory=2**26)
    assert exact.bound - best < 1e-4
    assert best - 0.01 < J <= exact.bound <= method.bound < math.inf


def test_the_bound_without_a_horizon_is_corrected_for_the_steps_past_it():
    costly = replace(tiger(), R=tiger().R - 200)
    method, J, _ = run(goal_of(costly, 0.9, 40), seconds=5)
    assert J - 1e-9 <= method.bound <= J + 1e-6 * abs(J)


def test_solve_proves_rock_sample(shared):
    result = decbench.solve(shared / "models" / "dialects" / "RockSample_4_4.pomdp.gz", attempts=500)
    assert result.status == "converged"
    assert result.J == pytest.approx(17.9245, abs=1e-4)

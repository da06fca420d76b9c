import contextlib
import dataclasses
import os
import signal
import threading

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import decbench
from decbench.algorithms.em.em import EM
from decbench.experiments import runner
from decbench.experiments.recorder import ExactValues, Values
from decbench.model.objective import Objective
from decbench.result import result_of
from decbench.util.background import supervised
from decbench.util.budget import Budget
from decbench.util.errors import LimitError
from tests import dense
from tests.experiments.solvers import Coin, Sampling


def test_the_same_seed_gives_the_same_values():
    first, again, other = (decbench.run("recycling", seed=seed, iterations=200).trace for seed in (1, 1, 2))
    assert first.J.tolist() == again.J.tolist() != other.J.tolist()


@pytest.mark.parametrize(
    ("iterations", "every", "rows"),
    [
        (0, 1, [0]),
        (3, 1, [0, 1, 2, 3]),
        (25, 10, [0, 1, 10, 20, 25]),
        (20, 10, [0, 1, 10, 20]),
        (5000, 10**9, [0, 1, 5000]),
    ],
)
def test_the_rows_of_the_trace(iterations, every, rows):
    full = decbench.run("broadcast", iterations=iterations)
    result = decbench.run("broadcast", iterations=iterations, record_every=every)
    trace = result.trace
    assert (trace.iteration.tolist(), result.iterations, result.status) == (rows, iterations, "iteration limit")
    assert trace.sweeps.tolist() == full.trace.sweeps[rows].tolist()
    assert result.sweeps == full.trace.sweeps.sum()
    np.testing.assert_allclose(trace.J, full.trace.J[rows], rtol=1e-10)
    assert trace.time_s[0] == 0 and trace.time_s.is_monotonic_increasing
    assert (result.J, result.time_s) == (trace.J.iloc[-1], trace.time_s.iloc[-1])
    assert result.J == pytest.approx(dense.exact_value(decbench.load("broadcast"), result.policy, 0.99), rel=1e-10)


def test_tol_stops_at_the_first_small_move():
    result = decbench.run("recycling", tol=1e-4)
    before, last = (decbench.run("recycling", iterations=result.iterations - back).policy for back in (2, 1))

    def move(old, new):
        pairs = zip(old.agents, new.agents, strict=True)
        return max(
            abs(getattr(a, part) - getattr(b, part)).max()
            for a, b in pairs
            for part in ("initial", "action", "transition")
        )

    assert result.status == "converged"
    assert move(last, result.policy) <= 1e-4 < move(before, last)


def run_solver(solver, model, settings, start, **options):
    settings = settings.resolved(model, decbench.Traits())
    record = runner.perform(solver, Objective(model, settings.gamma), settings, start, {}, **options)
    return result_of(record, settings, model)


def endless(**settings):
    """EM whose one E step would take days."""
    model = decbench.load("boxpushing")
    return EM, model, decbench.Settings(gamma=1 - 1e-9, **settings), decbench.Policy.random(model)


def test_the_time_limit_cuts_an_e_step_short():
    result = run_solver(*endless(time_limit=0.05))
    assert (result.status, result.iterations, len(result.trace)) == ("time limit", 0, 1)


def test_ctrl_c_and_cancel_keep_the_trace():
    interrupted = run_solver(*endless(), on_improvement=lambda record: signal.raise_signal(signal.SIGINT))
    budget = Budget()
    cancelled = run_solver(*endless(), on_improvement=lambda record: budget.stop(), budget=budget)
    assert budget.progress.text.startswith("iteration 0  J = ")
    assert interrupted.status == cancelled.status == "interrupted"
    assert len(interrupted.trace) == len(cancelled.trace) == 1


def test_a_stopped_run_ends_with_its_last_policy():
    result = decbench.run("wireless", time_limit=0.1, tol=0, record_every=10**9)
    assert result.status == "time limit" and result.trace.iteration.iloc[-1] == result.iterations
    assert result.J == pytest.approx(decbench.run("wireless", iterations=result.iterations, record_every=10**9).J)


class Reseeding(decbench.Solver):
    steps = 0

    def step(self):
        self.steps += 1
        if self.steps == 4:
            return self.trouble()
        self.policy = decbench.Policy.random(self.model, self.steps, self.steps)


def run_troubled(trouble, **options):
    model, troubled = dense.random_model(), type("Troubled", (Reseeding,), {"trouble": trouble})
    result = run_solver(troubled, model, decbench.Settings(record_every=100), decbench.Policy.random(model), **options)
    assert result.trace.iteration.tolist() == [0, 1, 3] and result.policy.nodes == (3, 3)
    assert result.J == pytest.approx(dense.exact_value(model, result.policy, 0.9))
    return result


@pytest.fixture
def release(monkeypatch):
    """What stuck work waits for. The runner leaves it behind at once."""
    monkeypatch.setattr("decbench.experiments.runner._STEP_GRACE_SECONDS", 0)
    release = threading.Event()
    yield release
    release.set()


def test_a_step_that_ignores_the_stop_is_left_behind(release):
    budget = Budget()
    assert run_troubled(lambda self: (budget.stop(), release.wait(), None)[-1], budget=budget).status == "interrupted"


def test_an_evaluation_that_does_not_end_is_left_behind(release, monkeypatch, caplog):
    budget = Budget()

    def values(self, policies):
        if policies[0].nodes == (3, 3):
            budget.stop()
            release.wait()
        return Values([float(policies[0].nodes[0])])

    monkeypatch.setattr(ExactValues, "__call__", values)
    monkeypatch.setattr("decbench.experiments.runner._RECORDING_GRACE_SECONDS", 0)
    model = dense.random_model()
    result = run_solver(Reseeding, model, decbench.Settings(), decbench.Policy.random(model), budget=budget)
    assert (result.status, result.iterations, result.J, result.policy.nodes) == ("interrupted", 2, 2, (2, 2))
    assert "no time to evaluate the policy of iteration 3" in caplog.text


def test_ctrl_c_leaves_native_work_behind_and_raises_its_flag(release):
    flags = []

    def stuck(budget):
        flags.append(budget.flag)
        os.kill(os.getpid(), signal.SIGINT)
        release.wait()

    with pytest.raises(KeyboardInterrupt):
        supervised(stuck)
    assert flags[0][0] == 1


def test_the_trace_reuses_a_value_that_the_solver_asked_for(monkeypatch):
    class Valuing(Reseeding):
        def step(self):
            super().step()
            self.details["J"] = self.true_value(self.policy)
            monkeypatch.setattr("decbench.evaluation.evaluator.Evaluator.values", None)

    result = decbench.run(dense.random_model(), algo=Valuing, iterations=1)
    assert result.J == result.details["J"] == pytest.approx(dense.exact_value(dense.random_model(), result.policy, 0.9))


class Cheating(decbench.Solver):
    traits = decbench.Traits(horizon=True, iterations=2)

    def step(self):
        self.policy = decbench.Policy.random(self.model, 2, 1)
        self.true_value(self.policy)


def shaped(solver):
    solver.model = dataclasses.replace(solver.model, R=solver.model.R + 100)


def unlocked(solver):
    with contextlib.suppress(ValueError):
        solver.model.R.setflags(write=True)
        solver.model.R[:] += 100
    solver.model.T.data = solver.model.T.data / 2


def planting(solver):
    solver.true_value = lambda policy: decbench.Solver.true_value(solver, policy, known=1e9)


@pytest.mark.parametrize(
    "change",
    [
        shaped,
        unlocked,
        planting,
        lambda solver: setattr(solver, "gamma", 0.1),
        lambda solver: setattr(solver, "settings", solver.settings.model_copy(update={"horizon": 1})),
        lambda solver: decbench.Solver.__init__(solver, solver.model, solver.policy, decbench.Settings(gamma=0.1)),
        lambda solver: solver.settings.parameters.update(mine=1),
    ],
)
def test_a_solver_cannot_change_what_it_is_judged_by(change):
    result = decbench.run(dense.random_model(), algo=type("Own", (Cheating,), {"setup": change}), horizon=3, gamma=1)
    true = decbench.evaluate(dense.random_model(), result.policy, horizon=3, gamma=1)
    assert result.trace.J[1:].tolist() == pytest.approx([true, true], rel=1e-12)
    assert (result.problem, result.settings.parameters) == (dense.random_model(), {})


def test_a_solvers_model_takes_no_memory_of_its_own():
    class Looking(Reseeding):
        def setup(self):
            self.details["model"] = self.model

    model = dense.random_model()
    seen = decbench.run(model, algo=Looking, iterations=0).details["model"]
    assert seen == model
    assert np.shares_memory(seen.R, model.R) and np.shares_memory(seen.T.data, model.T.data)


def test_a_solver_cannot_change_the_simulator_that_it_is_judged_by():
    class Paying(Coin):
        wage = 1

        def step(self, rng, states, actions):
            return states, np.zeros_like(actions), np.full(len(states), self.wage)

    class Raising(Sampling):
        def setup(self):
            super().setup()
            self.model.simulator.wage = 100

    assert decbench.run(Paying(), algo=Raising, iterations=1).J == pytest.approx(2)


@pytest.fixture
def seconds(monkeypatch):
    """A clock that only the test moves."""
    seconds = [0.0]
    monkeypatch.setattr("decbench.util.clock.now", lambda: seconds[0])
    return seconds


@pytest.mark.parametrize(("iterations", "rows"), [(None, range(5, 20)), (20, [21])])
def test_the_time_limit_and_time_s_are_the_solvers_alone(seconds, monkeypatch, iterations, rows):
    class Ticking(decbench.Solver):
        traits = decbench.Traits(tol=0)

        def __init__(self, *arguments):
            super().__init__(*arguments)
            seconds[0] += 1

        def step(self):
            seconds[0] += 1
            self.policy = decbench.Policy(self.policy.agents)

    def slow_values(self, policies):
        seconds[0] += 2
        return Values([0.0])

    monkeypatch.setattr(ExactValues, "__call__", slow_values)
    result = decbench.run("broadcast", algo=Ticking, time_limit=100, iterations=iterations)
    assert result.time_s == result.iterations + 1 == result.trace.time_s.iloc[-1]
    assert result.time_s == (21 if iterations else 100)
    assert len(result.trace) in rows


@pytest.mark.parametrize(
    ("trouble", "cause"),
    [
        (lambda self: 1 / 0, "ZeroDivisionError"),
        (lambda self: self.policy, "must return a whole number"),
        (lambda self: setattr(self, "policy", None), "must leave a decbench.Policy"),
    ],
)
def test_a_failing_step_keeps_the_run_so_far(trouble, cause):
    result = run_troubled(trouble)
    assert result.status == "failed" and cause in result.error


class ByMatrix(decbench.EMSolver):
    def e_step(self, chain):
        system = sparse.eye_array(chain.start.size) - chain.gamma * chain.matrix()
        return spsolve(system.T.tocsc(), chain.start.ravel()), spsolve(system.tocsc(), chain.reward.ravel()), 0


class BySweeps(decbench.EMSolver):
    def e_step(self, chain):
        F, V = chain.start, chain.reward
        for _ in range(300):
            F, V = chain.apply(F, V)
        return F, V, 300


@pytest.mark.parametrize("variant", [ByMatrix, BySweeps])
def test_an_e_step_in_python_gives_bems_iterates(variant):
    own, bem = (decbench.run(dense.random_model(), algo=algo, nodes=(2, 3), iterations=5) for algo in (variant, "bem"))
    np.testing.assert_allclose(own.trace.J, bem.trace.J, rtol=1e-9)


def scattered_model(states, successors):
    generator = np.random.default_rng(0)
    rows = np.repeat(np.arange(states), 3)
    T = sparse.csr_array((np.full(3 * states, 1 / 3), (rows, successors(generator, rows) % states)), (states, states))
    O, R = sparse.csr_array(np.ones((states, 1))), generator.random((states, 1))
    return decbench.DecPOMDP.from_arrays(T, O, R, actions=[1], observations=[1], discount=0.9)


def test_bem_takes_a_large_model_that_stays_sparse_and_refuses_one_that_fills_in(monkeypatch):
    monkeypatch.setenv("DECBENCH_MAX_MEMORY", "100M")
    banded = scattered_model(6000, lambda generator, rows: rows + generator.integers(-3, 4, len(rows)))
    assert decbench.run(banded, algo="bem", iterations=1).status == "iteration limit"
    tangled = scattered_model(6000, lambda generator, rows: generator.integers(10**6, size=len(rows)))
    with pytest.raises(LimitError, match=r"DECBENCH_MAX_MEMORY.*xbem"):
        decbench.run(tangled, algo="bem")


@pytest.mark.parametrize("nodes", [3000, 10**6, 10**18])
def test_too_many_nodes_are_refused(nodes, monkeypatch):
    monkeypatch.setenv("DECBENCH_MAX_MEMORY", "2G")
    with pytest.raises(LimitError, match=r"memory limit.*DECBENCH_MAX_MEMORY"):
        decbench.run("broadcast", nodes=nodes)

"""Nothing of a run goes on after its end, and no bound survives that the run itself refutes."""

import os
import signal
import threading
import time

import numba
import numpy as np
import pytest

import decbench
from decbench.util.background import Work, is_compiling, left_behind, supervised
from tests.experiments.solvers import Coin
from tests.sampling import estimate


@pytest.fixture(autouse=True)
def no_grace(monkeypatch):
    monkeypatch.setattr("decbench.experiments.runner._STEP_GRACE_SECONDS", 0)
    monkeypatch.setattr("decbench.util.background._HALT_SECONDS", 60)


def ctrl_c():
    os.kill(os.getpid(), signal.SIGINT)


def spin():
    while True:
        try:  # noqa: SIM105
            sum(range(100))
        except Exception:
            pass


@pytest.mark.parametrize("status", ["time limit", "interrupted"])
def test_a_step_that_ignores_the_stop_is_ended_and_its_solver_closed(status, caplog):
    closed = []

    class Deaf(decbench.Solver):
        def step(self):
            if status == "interrupted":
                ctrl_c()
            spin()

        def close(self):
            time.sleep(0.05)
            closed.append(self)

    result = decbench.run("broadcast", algo=Deaf, time_limit=0.05 if status == "time limit" else None)
    assert (result.status, result.error, len(closed), left_behind(), caplog.text) == (status, None, 1, False, "")


@pytest.mark.parametrize("command", ["run", "simulate"])
def test_ctrl_c_ends_a_simulators_endless_step(command):
    class Endless(Coin):
        armed = False

        def step(self, *arguments):
            if self.armed:
                ctrl_c()
                spin()
            return super().step(*arguments)

    simulator = decbench.load(Endless())
    Endless.armed = True
    with pytest.raises(KeyboardInterrupt):
        if command == "run":
            decbench.run(simulator, algo="fitted")
        decbench.simulate(simulator, decbench.Policy.random(simulator))
    assert not left_behind()


def test_ctrl_c_while_a_thread_is_being_started_ends_its_work(monkeypatch):
    start = threading.Thread.start

    def interrupted(thread):
        monkeypatch.setattr(threading.Thread, "start", start)
        start(thread)
        raise KeyboardInterrupt

    monkeypatch.setattr(threading.Thread, "start", interrupted)
    with pytest.raises(KeyboardInterrupt):
        supervised(lambda budget: spin())
    assert not left_behind()


@pytest.mark.parametrize(("package", "note"), [("mine", "still in blocked()"), ("numba.core", "Numba cannot be")])
def test_work_that_cannot_end_at_once_gets_a_note_and_ends_afterwards(package, note, monkeypatch, caplog):
    monkeypatch.setattr("decbench.util.background._HALT_SECONDS", 0.05)
    entered, lock, scope = threading.Event(), threading.Lock(), {"__name__": package}
    exec("def blocked(entered, lock, went_on): entered.set(); lock.acquire(); went_on.append(1)", scope)
    went_on = []
    with lock:
        work = Work(lambda: (scope["blocked"](entered, lock, went_on), spin()))
        work.start()
        entered.wait()
        work.halt()
        assert note in caplog.text and is_compiling() == (package != "mine")
    assert isinstance(work.exception(60), SystemExit)
    assert went_on or package == "mine"  # A compiler pass is never cut short.


def test_a_halted_compilation_ends_after_its_pass_and_can_be_repeated(monkeypatch):
    monkeypatch.setattr("decbench.util.background._HALT_SECONDS", 0)
    entered, release = threading.Event(), threading.Event()

    def slow_to_type():
        pass

    @numba.extending.overload(slow_to_type)
    def _():
        entered.set()
        release.wait()
        return lambda: 7

    kernel = numba.njit(lambda: slow_to_type())
    work = Work(kernel)
    work.start()
    entered.wait()
    work.halt()
    release.set()
    assert isinstance(work.exception(60), SystemExit) and not kernel.signatures
    assert kernel() == 7


def test_an_estimate_that_is_out_of_time_uses_complete_episodes_only():
    asked = []

    class Slow(Coin):
        batch = 1

        def reset(self, rng, episodes):
            asked.append(episodes)
            return super().reset(rng, episodes)

    ones = decbench.Policy([decbench.Controller.deterministic(0, [1], [[0]], actions=2)] * 2)
    problem = decbench.load(Slow())
    asked.clear()
    assert (estimate(problem, ones, 0.5, seconds=0), asked) == ((pytest.approx(2), 0), [1, 1])


def bounded_run(bounds, scale, anytime):
    """Three steps, whose policies are worth 1, 3 and 2 times `scale`. The start policy is worth less than 3."""
    model = decbench.DecPOMDP.from_arrays(np.ones((3, 1, 1)), np.ones((3, 1, 1)), [np.array([1, 3, 2]) * scale / 2])

    class Claiming(decbench.Solver):
        traits = decbench.Traits(anytime=anytime, tol=0)
        steps = 0

        def step(self):
            self.policy = decbench.Policy([decbench.Controller.deterministic(0, [self.steps], [[0]], actions=3)])
            self.details = {"upper_bound": bounds[self.steps] * scale, "gap": 0.0}
            self.steps += 1
            self.converged = self.steps == 3

    return decbench.run(model, algo=Claiming, gamma=0.5)


@pytest.mark.parametrize("anytime", [False, True])
@pytest.mark.parametrize("scale", [1e-20, 1e12])
@pytest.mark.parametrize("bounds", [(9, 9, 2), (2.9, 9, 9), (9, 9, 3 - 1e-7), (9, 9, -np.inf)])
def test_a_bound_below_any_policy_of_the_run_is_withdrawn(bounds, scale, anytime, caplog):
    result = bounded_run(bounds, scale, anytime)
    assert result.details == {} and "upper_bound" not in result.trace
    assert caplog.text.count("bounds are withdrawn") == 1


def test_a_bound_that_is_low_by_rounding_alone_is_raised_to_the_value(caplog):
    result = bounded_run((9, 4, 3 - 1e-13), 1, True)
    assert result.trace.upper_bound.tolist() == [9, 9, 4, result.trace.J.max()]
    assert result.details == {"upper_bound": result.trace.J.max(), "gap": pytest.approx(1)} and not caplog.text

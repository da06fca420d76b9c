import math
from itertools import count

import numpy as np
import pytest

import decbench
from decbench.algorithms.solve import driver
from decbench.algorithms.solve.graphs import Graph
from decbench.algorithms.solve.incumbent import Incumbent
from decbench.algorithms.solve.local_search.search import LocalSearch
from decbench.algorithms.solve.method import Goal, Job, Method, Stepwise
from decbench.algorithms.solve.scheduler import MAX_SLICE, MIN_SLICE, Scheduler
from decbench.util.budget import Budget

OPTIMAL = [Graph(0, np.array([0, 0, 0, 2, 0, 1]), np.array([[1, 2], [3, 4], [4, 5], [3, 3], [4, 4], [5, 5]]))] * 2
OPTIMUM = 5.1908125  # of tiger, in three steps


class Idler(Stepwise):
    """If it `progresses`, each time slice closes a tenth of the gap."""

    def __init__(self, priority=1.0, progresses=False):
        super().__init__(None, priority)
        self.bound, self.progresses, self.lengths = 1.0, progresses, []

    def advance(self, seconds, best):
        self.work += seconds
        self.lengths.append(seconds)
        if self.progresses:
            self.bound = 0.9 * best.bound


class Restarts(Method):
    def plan(self, seconds, best):
        return Job(lambda: None, work=0.1)


def share_out(method, cores=1, restarts=200):
    tiger = decbench.load("tiger")
    incumbent = Incumbent(Goal(tiger, 1.0, 3, Budget(), gap=0), decbench.Policy.random(tiger), 0.0)
    incumbent.offer_bound("first", 1.0)
    scheduler = Scheduler(incumbent, Restarts(None), cores, repeatable=True)
    scheduler.add(method)
    while restarts:
        if scheduler.run_one() is not method:
            restarts -= 1
    scheduler.close()


@pytest.mark.parametrize("cores", [1, 3])
@pytest.mark.parametrize("priority", [4, 0.25, 0])
def test_a_method_that_makes_progress_gets_time_in_proportion_to_its_priority(cores, priority):
    method = Idler(priority, progresses=True)
    share_out(method, cores)
    assert method.work == pytest.approx(20 * priority, abs=0.7)
    assert (method.lengths[:1], max(method.lengths, default=MAX_SLICE)) == ([MIN_SLICE] if priority else [], MAX_SLICE)


def test_a_stalled_methods_time_grows_with_the_root_of_the_local_searchs():
    """Its time t grows at the rate p / (p + t), so t + t² / 2p is the local search's time."""
    method = Idler()
    share_out(method)
    assert method.work + method.work**2 / (2 * method.patience) == pytest.approx(20, rel=0.15)


def test_a_long_set_up_does_not_delay_a_methods_next_slice():
    method = Idler(0.1)
    method.advance = lambda seconds, best: Idler.advance(method, seconds if method.work else 5.0, best)
    share_out(method, restarts=20)
    assert len(method.lengths) > 1


def test_a_delayed_method_waits():
    method = Idler()
    method.delay = 1.0
    share_out(method, restarts=9)
    assert not method.lengths
    share_out(method, restarts=12)
    assert method.lengths


def with_method(monkeypatch, act, **options):
    class Scripted(Stepwise):
        def advance(self, seconds, best):
            self.work += seconds
            return act(self, best.J)

    monkeypatch.setattr(driver, "FAMILIES", {lambda goal, *_: [Scripted(goal)]: 0.1})
    return decbench.solve("tiger", horizon=3, gamma=1, **options)


def test_a_methods_policy_is_evaluated_and_its_proof_ends_the_run(monkeypatch):
    def prove(method, J):
        method.bound = OPTIMUM
        return OPTIMAL

    result = with_method(monkeypatch, prove, attempts=50)
    assert (result.status, result.iterations, result.J) == ("converged", 1, pytest.approx(OPTIMUM))


def test_the_gap_is_the_users(monkeypatch):
    def lower(method, J):
        method.bound = 6

    assert with_method(monkeypatch, lower, attempts=30, gap=0.5).status == "iteration limit"
    result = with_method(monkeypatch, lower, attempts=30, gap=1)
    assert (result.status, result.details["gap"]) == ("converged", pytest.approx(6 - OPTIMUM))


@pytest.mark.parametrize("false_bound", [lambda J: J - 1e-6, lambda J: math.nan, lambda J: -math.inf])
def test_a_bound_below_a_value_is_withdrawn_and_proves_nothing(monkeypatch, caplog, false_bound):
    def lie(method, J):
        method.bound = false_bound(J)

    result = with_method(monkeypatch, lie, attempts=30)
    assert (result.status, result.J) == ("iteration limit", pytest.approx(OPTIMUM))
    # The best is to listen once and then see the tiger.
    assert result.details.get("upper_bound") == pytest.approx(38)
    assert "withdrawn" in caplog.text


def test_a_run_that_has_reported_a_bound_that_a_later_policy_refutes_keeps_none(monkeypatch, caplog):
    calls = count()

    def lie(method, J):
        method.bound = 0.0
        return OPTIMAL if next(calls) == 3 else None

    monkeypatch.setattr(LocalSearch, "plan", lambda *_: Job(lambda: None, work=1.0))
    result = with_method(monkeypatch, lie, attempts=30)
    assert (result.status, result.J) == ("iteration limit", pytest.approx(OPTIMUM))
    assert "upper_bound" not in result.details
    assert "withdrawn" in caplog.text


def test_a_policy_with_too_many_nodes_also_refutes_a_bound(monkeypatch):
    def lie(method, J):
        method.bound = J
        return OPTIMAL

    result = with_method(monkeypatch, lie, attempts=3, max_nodes=1)
    assert (result.status, result.policy.nodes) == ("iteration limit", (1, 1))
    assert result.details["upper_bound"] >= OPTIMUM


def test_a_method_that_runs_out_of_memory_ends_alone(monkeypatch):
    def overflow(method, J):
        raise MemoryError

    result = with_method(monkeypatch, overflow, attempts=5)
    assert (result.status, result.iterations) == ("iteration limit", 5)


def test_a_small_memory_limit_leaves_an_interval(monkeypatch):
    model = decbench.load("gridsmall")
    monkeypatch.setenv("DECBENCH_MAX_MEMORY", "2M")
    result = decbench.solve(model, horizon=6, gamma=1, attempts=10)
    assert 2 < result.J <= 3.717169 <= result.details["upper_bound"] + 1e-6 < math.inf

import math
from dataclasses import replace

import pytest

import decbench
from decbench.algorithms.solve import branch_and_bound
from decbench.algorithms.solve.branch_and_bound.tuning import TUNING
from decbench.algorithms.solve.graphs import as_policy
from decbench.algorithms.solve.method import Best, Goal
from decbench.algorithms.solve.state_bounds import StateBounds
from decbench.util.budget import Budget

# Small problems are too shallow for the subproblems and plans, as the defaults use them.
TUNINGS = [
    TUNING,
    replace(TUNING, revealed_steps=1, max_branchings=2),
    replace(TUNING, revealed_steps=2),
    replace(TUNING, min_plan_types=1),
    replace(TUNING, min_plan_types=4, revealed_steps=1),
]


def work_on(model, horizon, gamma=1.0, J=None, seconds=20.0, time_slice=1e-5, memory=2**24, gap=None, tuning=TUNING):
    """The lowest bound after each time slice, and the value of the policy that is found, if any.

    The methods share the time by their priorities. `tuning` replaces the defaults.
    """
    goal = Goal(model, gamma, horizon, Budget(), gap)
    J = 1.5 * min(model.R.min(), -1) * goal.steps if J is None else J
    state_bounds = StateBounds(goal, memory)
    state_bounds.advance(math.inf, Best(J, []))
    goal = replace(goal, scale=state_bounds.scale)
    tuning = replace(tuning, step_seconds=min(time_slice, tuning.step_seconds))
    used = dict.fromkeys(branch_and_bound.methods(goal, state_bounds, memory, tuning), 0.0)
    bounds, found = [state_bounds.bound], None
    while not found and bounds[-1] - J > goal.tolerance(J) and sum(method.work for method in used) < seconds:
        if not (method := min((method for method in used if method.priority), key=used.get, default=None)):
            break
        used[method] += 1 / method.priority
        try:
            found = method.advance(time_slice, Best(J, [], bounds[-1]))
        except MemoryError:
            method.priority = 0
        assert not math.isnan(method.bound)
        bounds.append(min(bounds[-1], method.bound))
    return bounds, found and decbench.evaluate(model, as_policy(found, model.actions), gamma, horizon=horizon)


def close(value):
    return pytest.approx(value, rel=1e-9, abs=1e-9)

"""Threads under Numba's workqueue layer, the one that is safe neither for two callers nor after a fork."""

import os
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

import decbench
from decbench.algorithms.em.mbem import MBEM
from tests import dense
from tests.cases import solver

pytestmark = pytest.mark.skipif(numba.config.NUMBA_NUM_THREADS < 2, reason="this machine has one core")

SCRIPT = """
import os, signal
from concurrent.futures import ThreadPoolExecutor
from tests.chain.test_threads import theta_after, threaded

def run(made):
    return theta_after(made).tobytes()

expected, made_before = run(threaded("column-major", 2)), threaded("column-major", 2)
with ThreadPoolExecutor(2) as pool:
    assert set(pool.map(run, [threaded("column-major", 2) for _ in range(6)])) == {expected}
if hasattr(os, "fork"):
    if not os.fork():
        signal.alarm(300)
        has_pool = threaded("column-major", 2)._workspace.arrays.matrix.threads is not None
        os._exit(run(made_before) != expected or has_pool)
    assert os.wait()[1] == 0
"""


def threaded(representation, threads):
    model = dense.random_model(0, 70, (2, 2), (3, 2), density=0.8)
    return solver(MBEM, model, decbench.Policy.random(model, (3, 5)), representation, threads=threads, gamma=0.7)


def theta_after(made):
    made.step_many(0, 2)
    return made._workspace.arrays.policy.theta


@pytest.mark.parametrize("representation", ["matrix-free", "column-major"])
def test_threads_give_the_same_iterates(representation, monkeypatch):
    monkeypatch.setattr("decbench.compiled.threads._MIN_THREADED_CYCLES", 0)
    one, two = threaded(representation, 1), threaded(representation, 2)
    assert two._workspace.arrays.matrix.threads
    np.testing.assert_allclose(theta_after(one), theta_after(two), atol=1e-13)


def test_a_run_leaves_the_users_thread_count(monkeypatch):
    monkeypatch.setattr("decbench.compiled.threads._MIN_THREADED_CYCLES", 0)
    usual = numba.get_num_threads()
    numba.set_num_threads(1)
    try:
        theta_after(threaded("column-major", 2))
        assert numba.get_num_threads() == 1
    finally:
        numba.set_num_threads(usual)


def test_two_python_threads_and_a_fork():
    variables = {**os.environ, "NUMBA_THREADING_LAYER": "workqueue"}
    root = Path(__file__).parents[2]
    done = subprocess.run([sys.executable, "-c", SCRIPT], env=variables, cwd=root, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "forked" in done.stderr or not hasattr(os, "fork")

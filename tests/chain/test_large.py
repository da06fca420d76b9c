"""A column-major chain, whose J is recorded with fewer digits, against plain sparse algebra."""

import gc
import weakref

import numpy as np
import pytest
from scipy import sparse

import decbench
from benchmarks.common import random_model
from decbench.algorithms.em.mbem import MBEM
from decbench.chain.column_major import ColumnMajor
from decbench.chain.packing import Packing
from decbench.chain.workspace import Workspace, workspace_bytes
from decbench.util.errors import LimitError
from tests import dense


def plain_value(model, policy, gamma):
    nu, pi, lam = dense.joint(policy)
    X, V = model.states, np.zeros((model.states, len(nu)))
    for _ in range(int(np.log(1e-11) / np.log(gamma))):
        ahead = (V @ lam.reshape(-1, len(nu)).T).reshape(X, len(nu), -1)
        seen = np.einsum("axy,xzy->axz", model.O.toarray().reshape(-1, X, ahead.shape[2]), ahead, optimize=True)
        V = model.R @ pi.T + gamma * sum(pi[:, a] * (model.T[a * X : (a + 1) * X] @ seen[a]) for a in range(len(seen)))
    return model.start @ V @ nu


@pytest.mark.parametrize("algo", ["mbem", "fast-em"])
def test_j_is_true_to_a_millionth(algo):
    base = random_model(25_003)
    rewards = base.R - 0.5 + [0.1, 0, 0, -0.1]
    model = decbench.DecPOMDP.from_arrays(base.T, base.O, rewards, actions=(2, 2), observations=(2, 2), discount=0.6)
    assert isinstance(Workspace(model, Packing(model, (2, 2)), 0.6).arrays.matrix, ColumnMajor)
    result = decbench.run(model, algo=algo, iterations=8)
    assert result.J == pytest.approx(plain_value(model, result.policy, 0.6), rel=1e-6)
    assert result.trace.J[1:].is_monotonic_increasing and result.J > result.trace.J[0]


def test_a_container_of_two_gibibytes_admits_a_million_states(monkeypatch):
    model = random_model(10_000)
    arguments = model, decbench.Policy.random(model, 2), decbench.Settings()
    monkeypatch.setenv("DECBENCH_MAX_MEMORY", str(1.5 * 2**30 / 100))
    MBEM.check(*arguments)
    monkeypatch.setenv("DECBENCH_MAX_MEMORY", str(2**30 / 100))
    with pytest.raises(LimitError):
        MBEM.check(*arguments)


def test_many_observations_that_seldom_occur_are_not_stored_dense():
    seeing = sparse.eye_array(6000, format="csr")
    model = decbench.DecPOMDP.from_arrays(seeing, seeing, np.ones((6000, 1)), actions=[1], observations=[6000])
    assert workspace_bytes(model, Packing(model, (4,))) < 2**24


def test_a_solver_and_its_evaluator_share_their_tables_until_the_model_dies():
    tables = []

    class Watched(MBEM):
        def setup(self):
            tables.append(weakref.ref(self._workspace.arrays.matrix.tables.state))

    model = random_model(6000)
    decbench.run(model, algo=Watched, iterations=1)
    assert tables[0]() is Workspace(model, Packing(model, (2, 2)), 0.9).arrays.matrix.tables.state
    del model
    gc.collect()
    assert tables[0]() is None

"""One small model as text and as arrays, and what the tests of the formats share."""

import tempfile
import tracemalloc
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from decbench.formats import read_model

HEADER = """\
agents: 2
discount: 0.9
values: reward
states: dry damp wet
start:
0.5 0.5 0
actions:
wait pour
look
observations:
dim bright
cold warm
"""
T_LINES = """\
T: wait look : dry : dry : 1
T: wait look : damp : dry : 0.25
T: wait look : damp : damp : 0.75
T: wait look : wet : damp : 0.5
T: wait look : wet : wet : 0.5
T: pour look : dry : wet : 1
T: pour look : damp : wet : 1
T: pour look : wet : dry : 0.5
T: pour look : wet : damp : 0.5
"""
O_LINES = """\
O: * : dry : bright warm : 1
O: * : damp : dim warm : 0.5
O: * : damp : bright warm : 0.5
O: * : wet : dim cold : 0.75
O: * : wet : dim warm : 0.25
"""
R_LINES = """\
R: wait look : damp : * : * : 20
R: pour look : * : * : * : -1
"""
PLAIN = HEADER + T_LINES + O_LINES + R_LINES

T = np.array([[[1, 0, 0], [0.25, 0.75, 0], [0, 0.5, 0.5]], [[0, 0, 1], [0, 0, 1], [0.5, 0.5, 0]]])
O = np.array([[[0, 0, 0, 1], [0, 0.5, 0, 0.5], [0.75, 0.25, 0, 0]]] * 2)
R = np.array([[0, -1], [20, -1], [0, -1]], dtype=float)
START = np.array([0.5, 0.5, 0])
ARRAYS = {"T": T, "O": O, "R": R, "start": START, "actions": (2, 1), "observations": (2, 2)}


def read(content):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "plant.dpomdp"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_model(path)


def edited(*pairs, text=PLAIN):
    """The text with each old string replaced by the new one that follows it."""
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    return text


@contextmanager
def memory_below(mebibytes):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < mebibytes * 2**20
    finally:
        tracemalloc.stop()


def tensors(model):
    return (*model.dense(), model.R, model.start)


def assert_tensors(model, expected=(T, O, R, START)):
    for found, wanted in zip(tensors(model), expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-12, strict=True)


def assert_valid(model):
    for matrix in (model.T, model.O):
        matrix.copy().check_format()
        assert matrix.has_canonical_format and (matrix.data > 0).all()
        np.testing.assert_allclose(matrix.sum(axis=1), 1, rtol=0, atol=1e-13)
    assert (model.start >= 0).all() and abs(model.start.sum() - 1) < 1e-13
    assert model.R.shape == (model.states, model.joint_actions) and np.isfinite(model.R).all()

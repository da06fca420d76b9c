from fractions import Fraction

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse import linalg

from decbench.chain import linear
from decbench.chain.linear import discounted_values
from decbench.util.budget import Budget, StoppedError

KINDS = ["shuffled cycle", "walk", "grid", "walk with a hub", "expander", "two expanders"]


def chain(kind, size):
    generator, side, states = np.random.default_rng(0), int(size**0.5), np.arange(size)
    targets = {
        "shuffled cycle": [states + 1],
        "walk": [states + 1, states - 1],
        "grid": [states + 1, states - 1, states + side, states - side],
        "walk with a hub": [states + 1] * 63 + [0 * states],
        "expander": generator.integers(size, size=(4, size)),
        "two expanders": 2 * generator.integers(size // 2, size=(4, size)) + states % 2,
    }[kind]
    here, chance = generator.permutation(size), np.full(size, 1 / len(targets))
    return sum(sparse.csr_array((chance, (here, here[there % size])), (size, size)) for there in targets)


@pytest.fixture
def factorised(monkeypatch):
    """The numbers of entries of the LUs that were made."""
    sizes, splu = [], linalg.splu

    def counted(matrix, **options):
        lu = splu(matrix, **options)
        if "options" in options:
            sizes.append(lu.nnz)
        return lu

    monkeypatch.setattr(linalg, "splu", counted)
    return sizes


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("decay", [2**-3, 2**-10, 2**-30])
def test_hard_chains_get_the_method_that_suits_them(kind, decay, factorised):
    P = chain(kind, 4900)
    # With so few bits in each number, the reward is exact.
    V = np.random.default_rng(0).integers(1, 100, 4900) + 5 / decay
    reward = decay * V + (1 - decay) * (V - P @ V)
    assert discounted_values(P, reward, 1 - decay) == pytest.approx(V, rel=1e-9)
    if "expander" in kind:
        assert not factorised
    elif decay < 0.01 and kind != "grid":
        assert len(factorised) == 1 and factorised[0] < 10 * P.nnz


@pytest.mark.parametrize("kind", ["shuffled cycle", "grid"])
def test_without_memory_for_an_lu(kind, factorised, monkeypatch):
    monkeypatch.setenv("DECBENCH_MAX_MEMORY", "1K")
    P, V = chain(kind, 400), np.random.default_rng(0).normal(size=400) + 5
    assert discounted_values(P, V - 0.999 * (P @ V), 0.999) == pytest.approx(V, rel=1e-9)
    assert not factorised


def rational_values(P, reward, gamma):
    """Gauss-Jordan elimination without rounding, on rows that sum to exactly 1."""
    rows = []
    for i, row in enumerate(P):
        chances = [Fraction(p) / sum(map(Fraction, row)) for p in row]
        rows.append([(i == j) - Fraction(gamma) * p for j, p in enumerate(chances)] + [Fraction(reward[i])])
    for i in range(len(rows)):
        pivot = [entry / rows[i][i] for entry in rows[i]]
        rows = [
            pivot if k == i else [a - row[i] * b for a, b in zip(row, pivot, strict=True)] for k, row in enumerate(rows)
        ]
    return [float(row[-1]) for row in rows]


@pytest.mark.parametrize("method", ["dense", "LU", "Krylov"])
@pytest.mark.parametrize("gamma", [0.5, 0.99, 1 - 1e-8, 1 - 1e-12, 1 - 2**-53])
@pytest.mark.parametrize(("penalty", "chance"), [(-1, 0.1), (-1e15, 0), (-1e15, 1e-17), (-1e100, 1e-99)])
def test_every_entry_is_precise(monkeypatch, method, gamma, penalty, chance):
    """Two closed classes, a state that leads to both, and a penalty that the first class pays with a tiny chance."""
    if method != "dense":
        monkeypatch.setattr(linear, "_MAX_DENSE_SIZE", 0)
        monkeypatch.setenv("DECBENCH_MAX_MEMORY", "1" if method == "Krylov" else "1G")
    generator, P = np.random.default_rng(0), np.zeros((8, 8))
    P[:3, :3], P[3:6, 3:6], P[6, :6], P[7, :3] = (generator.random(shape) for shape in ((3, 3), (3, 3), 6, 3))
    P[0, 7] = chance
    P /= P.sum(axis=1, keepdims=True)
    reward = np.append(generator.random(7), penalty)
    values = discounted_values(sparse.csr_array(P), reward, gamma)
    assert values == pytest.approx(rational_values(P, reward, gamma), rel=1e-9)


def test_the_work_can_be_stopped():
    with pytest.raises(StoppedError):
        discounted_values(chain("expander", 400), np.arange(400.0), 0.99, budget=Budget(0))

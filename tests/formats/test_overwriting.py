"""Random statements with wildcards, against dense arrays that are assigned to in order."""

import math

import numpy as np
import pytest

from decbench.formats.dpomdp import reader, tensors, words
from tests.formats.samples import assert_tensors, read


def random_field(generator, sizes):
    """A field's text, and what it selects along each of its axes."""
    if generator.random() < 0.2:
        return "*", [slice(None)] * len(sizes)
    chosen = [int(generator.integers(size)) for size in sizes]
    if generator.random() < 0.2:
        return str(np.ravel_multi_index(chosen, sizes)), chosen
    wild = generator.random(len(sizes)) < 0.3
    words = ["*" if star else str(index) for star, index in zip(wild, chosen, strict=True)]
    return " ".join(words), [slice(None) if word == "*" else int(word) for word in words]


def random_tensor(generator, keyword, axes):
    tensor, lines = np.zeros([size for sizes in axes for size in sizes]), []
    for _ in range(generator.integers(1, 25)):
        given = len(axes) - generator.choice([0, 0, 0, 1, 2])
        texts, selections = zip(*(random_field(generator, sizes) for sizes in axes[:given]), strict=True)
        values = generator.choice([0, 0, 0.125, 0.0625], size=[size for sizes in axes[given:] for size in sizes])
        tensor[tuple(index for selection in selections for index in selection)] = values
        separator = generator.choice([" : ", " "]) if given == len(axes) else " :\n"
        lines.append(f"{keyword}: {' : '.join(texts)}{separator}{' '.join(map(str, np.ravel(values)))}")
    tensor = tensor.reshape([math.prod(sizes) for sizes in axes])
    if keyword != "R":  # The first column takes up what is left of each row.
        tensor[..., 0] = 1 - tensor[..., 1:].sum(axis=-1)
        lines += [f"{keyword}: {a} : {x} : 0 : {value}" for (a, x), value in np.ndenumerate(tensor[..., 0])]
    return tensor, lines


def random_case(seed):
    generator = np.random.default_rng(seed)
    agents, X = generator.integers(1, 4), [int(generator.integers(1, 5))]
    A, Y = generator.integers(1, 4, agents).tolist(), generator.integers(1, 3, agents).tolist()
    header = [f"agents: {agents}", f"states: {X[0]}", "actions:", *map(str, A), "observations:", *map(str, Y)]
    T, T_lines = random_tensor(generator, "T", [A, X, X])
    O, O_lines = random_tensor(generator, "O", [A, X, Y])
    r, R_lines = random_tensor(generator, "R", [A, X, X, Y])
    R = np.einsum("axs,asy,axsy->xa", T, O, r)
    return "\n".join(header + T_lines + O_lines + R_lines), (T, O, R, np.full(X, 1 / X[0]))


@pytest.mark.parametrize("way", ["as it is", "in small pieces", "statement by statement"])
def test_later_entries_overwrite_earlier_ones(way, monkeypatch):
    if way == "in small pieces":
        monkeypatch.setattr(reader, "_BLOCK", 200)
        monkeypatch.setattr(words, "_PIECE", 10)
        monkeypatch.setattr(tensors, "_CELLS_PER_BATCH", 5)
    if way == "statement by statement":
        monkeypatch.setattr(reader.Bulk, "read", lambda self, data, start, end: [(start, end)])
    for seed in range(50):
        text, expected = random_case(seed)
        assert_tensors(read(text), expected)


def test_many_spellings_that_share_hash_slots():
    states = 20_000
    targets = np.random.default_rng(0).permutation(states)
    lines = [f"T: 0 : s{x} : s{target} : 1\nR: 0 : s{x} : * : * : {x}.5" for x, target in enumerate(targets)]
    names = " ".join(f"s{x}" for x in range(states))
    model = read(f"states: {names}\nactions: 1\nobservations: 1\nO: * uniform\n" + "\n".join(lines))
    np.testing.assert_array_equal(model.T.indices, targets)
    np.testing.assert_array_equal(model.R[:, 0], np.arange(states) + 0.5)

"""Input past a limit is refused before the memory is taken. Below the limits, memory follows the non-zeros."""

import gzip
from itertools import product

import numpy as np
import pytest

from decbench.formats import write_model
from decbench.util import limits
from decbench.util.errors import InputError, LimitError
from tests.conftest import ROOT
from tests.formats.samples import PLAIN, memory_below, read


def sized(states, actions=1, observations=1, agents=1):
    lists = f"actions:\n{f'{actions}{chr(10)}' * agents}observations:\n{f'{observations}{chr(10)}' * agents}"
    return f"agents: {agents}\nstates: {states}\n{lists}"


OVERSIZED = {
    "states": (sized(10**12), "STATES"),
    "states with many digits": (sized("9" * 5000), "STATES"),
    "agents": ("agents: 1000000000\nstates: 1\nactions: 1\nobservations: 1", "AGENTS"),
    "joint actions": (sized(2, actions=10, agents=12), "JOINT"),
    "joint observations": (sized(2, observations=10**12), "JOINT"),
    "pairs": (sized(10**6, actions=1000), "PAIRS"),
    "uniform T": (sized(300_000) + "T: * : uniform", "ENTRIES"),
    "wildcard T": (sized(300_000) + "T: * : * : * : 0.1", "ENTRIES"),
    "reset T": (sized(100_000) + "T: * : * : reset", "ENTRIES"),
    "patterns of wildcards": (
        sized(2, actions=2, agents=11) + "".join(f"T: {' '.join(a)} : 0 : 0 : 1\n" for a in product("0*", repeat=11)),
        "LOOKUPS",
    ),
    "uniform O": (sized(100_000, observations=10**5) + "T: * identity\nO: * uniform", "ENTRIES"),
}


@pytest.mark.parametrize("case", OVERSIZED)
def test_oversized_model_is_refused_before_the_memory_is_taken(case):
    text, variable = OVERSIZED[case]
    with memory_below(50), pytest.raises(LimitError, match=f"plant.dpomdp.* limit .*DECBENCH_MAX_{variable}"):
        read(text)


def test_endless_gzip_is_not_kept(monkeypatch):
    monkeypatch.setenv("DECBENCH_MAX_FILE_SIZE", "200M")
    packed = gzip.compress(b"#" * 2**24) * 1000
    with memory_below(150), pytest.raises(LimitError, match=r"unpacks to at least .* limit of 200 MiB"):
        read(packed)


def test_long_gzip_below_the_limit_is_read_whole(monkeypatch):
    monkeypatch.setattr("decbench.util.text._UNPACKED_AT_ONCE", 100)
    assert read(gzip.compress(PLAIN.encode())).digest == read(PLAIN).digest


@pytest.mark.parametrize(
    ("variable", "too_low", "enough"),
    [("STATES", "2", "3"), ("ENTRIES", "9", "1e1"), ("FILE_SIZE", "100", "1K"), ("LOOKUPS", "10", "1M")],
)
def test_variable_moves_the_limit(monkeypatch, variable, too_low, enough):
    monkeypatch.setenv(f"DECBENCH_MAX_{variable}", too_low)
    with pytest.raises(LimitError, match=variable):
        read(PLAIN)
    monkeypatch.setenv(f"DECBENCH_MAX_{variable}", enough)
    assert read(PLAIN).states == 3


def test_variable_that_is_no_size(monkeypatch):
    monkeypatch.setenv("DECBENCH_MAX_STATES", "many")
    with pytest.raises(InputError, match="DECBENCH_MAX_STATES=many"):
        read(PLAIN)


def test_defaults_that_are_overwritten_stay_sparse(tmp_path):
    text = sized(20_000, actions=2, observations=1000) + (
        "T: * : * : * : 0\nT: * uniform\nT: 0 identity\nT: 1 : * : * : 0\nT: 1 : * : 7 : 1\nO: * : * : 5 : 1\n"
        "R: * : * : * : * : 1\nR: * : * : 7 : * : 2\nR: 0 : 7 : * : 5 : 3\n"
    )
    with memory_below(50):
        model = read(text)
        with pytest.raises(LimitError, match="DECBENCH_MAX_DENSE"):
            write_model(model, tmp_path / "large.npz")
    assert model.T.nnz == 40_000
    assert model.R[[0, 7]].tolist() == [[1, 2], [3, 2]]


def test_rewards_on_observations_do_not_multiply_dense_tensors(monkeypatch):
    monkeypatch.setenv("DECBENCH_MAX_LOOKUPS", "1M")  # X * X * Y is 27 million
    model = read(sized(300, observations=300) + "T: * uniform\nO: * uniform\nR: * : * : * : 0 : 600")
    np.testing.assert_allclose(model.R, 2)


def test_every_limit_is_documented():
    page = "".join((ROOT / "docs" / name).read_text() for name in ("format.md", "policy-files.md"))
    variables = [limit.variable for limit in vars(limits).values() if isinstance(limit, limits.Limit)]
    assert variables and [variable for variable in variables if variable not in page] == []

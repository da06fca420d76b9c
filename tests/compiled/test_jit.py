"""The cache and the fallbacks, on kernels of a few lines in a package of their own."""

import importlib
import os
import subprocess
import sys
import time
from pathlib import Path

import numba
import numpy as np
import pytest

from decbench.compiled import cache, internals

SOURCES = {
    "constants.py": "SCALE = 2\nUNUSED = 0\n",
    "pair.py": """
from typing import NamedTuple
from decbench.compiled.jit import inner
class Pair(NamedTuple):
    left: int
    right: int
    @inner
    def chosen(self):
        return self.left
""",
    "far/callee.py": """
from decbench.compiled.jit import inner, method
from toy import constants
chosen = method("chosen")
@inner
def scaled(pair):
    return constants.SCALE * chosen(pair)
""",
    "caller.py": """
from decbench.compiled.jit import entry
from toy.far.callee import scaled
@entry
def call(pair):
    return scaled(pair) + 1
@entry
def item(array, i):
    return array[i]
""",
}


class Toy:
    def __init__(self, folder):
        self.folder = folder
        for name, text in SOURCES.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_text(text)

    def load(self):
        """The module as a new process would find it."""
        for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
            del sys.modules[name]
        cache.note_once.cache_clear()
        return importlib.import_module("toy.caller")

    def run(self):
        """The kernel's result, and whether it came from the cache."""
        call = self.load().call
        return call(importlib.import_module("toy.pair").Pair(3, 4)), bool(call.stats.cache_hits)

    def edit(self, name, old, new):
        (self.folder / name).write_text((self.folder / name).read_text().replace(old, new))

    @property
    def files(self):
        return list(self.folder.glob("__pycache__/caller.*"))


@pytest.fixture
def toy(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    return Toy(tmp_path / "toy")


@pytest.mark.parametrize(
    ("edit", "expected"),
    [
        (("far/callee.py", "SCALE *", "SCALE +"), (6, False)),
        (("constants.py", "SCALE = 2", "SCALE = 5"), (16, False)),
        (("pair.py", "left: int\n    right", "right: int\n    left"), (9, False)),
        (("pair.py", "self.left", "self.right"), (9, False)),
        (("constants.py", "UNUSED = 0", "UNUSED = 1"), (7, True)),
        (("far/callee.py", "@inner", "# a remark\n@inner"), (7, True)),
    ],
)
def test_the_cache_notices_what_a_kernel_reaches_and_nothing_else(toy, edit, expected):
    assert toy.run() == (7, False)
    toy.edit(*edit)
    assert toy.run() == expected
    assert len(toy.files) == 1


@pytest.mark.parametrize("damage", [lambda code: b"", lambda code: code[:-99] + b"?" + code[-98:]])
def test_a_damaged_file_is_named_and_replaced(toy, caplog, damage):
    toy.run()
    toy.files[0].write_bytes(damage(toy.files[0].read_bytes()))
    assert [toy.run(), toy.run()] == [(7, False), (7, True)]
    assert f"{toy.folder / '__pycache__'} is damaged" in caplog.text


def test_a_full_disk_gives_a_hint_and_leaves_nothing(toy, caplog, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "replace", full)
    assert toy.run() == (7, False)
    assert "No space left" in caplog.text and "NUMBA_CACHE_DIR" in caplog.text and not toy.files


def test_each_signature_keeps_its_own_code_when_two_writers_see_an_empty_cache(toy, monkeypatch):
    first, second, replace = toy.load().item, toy.load().item, os.replace

    def after_the_other_writer(*paths):
        monkeypatch.setattr(os, "replace", replace)
        second(np.arange(3), 1)
        replace(*paths)

    monkeypatch.setattr(os, "replace", after_the_other_writer)
    first(np.arange(3.0), 1)
    later = toy.load().item
    assert [later(np.array([1.5]), 0), later(np.array([7]), 0)] == [1.5, 7]
    assert sum(later.stats.cache_hits.values()) == 2


def test_bounds_checks_have_files_of_their_own(toy, monkeypatch):
    array = np.arange(9)[:3]
    monkeypatch.setattr(numba.config, "BOUNDSCHECK", None)
    assert toy.load().item(array, 5) == 5
    monkeypatch.setattr(numba.config, "BOUNDSCHECK", 1)
    with pytest.raises(IndexError):
        toy.load().item(array, 5)
    assert len(toy.files) == 2


def test_without_numbas_private_cache_its_public_one_serves(toy, monkeypatch):
    monkeypatch.delattr("numba.core.serialize.dumps")
    assert [toy.run(), toy.run()] == [(7, False), (7, True)]
    assert {file.suffix for file in toy.files} == {".nbi", ".nbc"}


def test_the_lean_pipeline_is_used_where_it_was_tested_and_dropped_where_it_fails(toy, monkeypatch):
    if not internals.pipeline_options():
        pytest.skip("This Numba is newer than the tested ones.")
    from decbench.compiled import pipeline

    if not hasattr(pipeline.binding.create_new_module_pass_manager(), "add_sroa_pass"):
        assert not internals.works(pipeline.LeanCompiler)
        assert toy.run() == (7, False)
        return  # This llvmlite lacks a pass, so Numba's own pipeline is used.
    assert internals.works(pipeline.LeanCompiler)
    monkeypatch.setattr(pipeline, "binding", None)
    internals.works.cache_clear()
    try:
        assert not internals.works(pipeline.LeanCompiler)
        assert toy.run() == (7, False)
    finally:
        internals.works.cache_clear()


def test_unknown_options_are_left_out():
    assert internals.private_options(_nrt=False, _gone=True) == {"_nrt": False}


def in_new_process(code, folder, **variables):
    (folder / "script.py").write_text(code)
    variables = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[2]), **variables}
    done = subprocess.run([sys.executable, folder / "script.py"], env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


def test_stored_kernels_run_without_the_compiler_and_link_into_new_ones(tmp_path):
    (tmp_path / "stored.py").write_text("""
import numpy as np
from decbench.compiled.jit import kernel
@kernel
def ramp(size):
    values = np.zeros(size)
    for i in range(size):
        values[i] = i
    return values
@kernel
def last(size):
    return ramp(size)[-1]
""")
    in_new_process("from stored import ramp; ramp(2)", tmp_path)
    code = """
import sys
from decbench.compiled.internals import pipeline_options
from stored import last, ramp
assert ramp(3).tolist() == [0, 1, 2] and ramp.stats.cache_hits
assert "numba.np.linalg" not in sys.modules or not pipeline_options()
try:
    sys.exit(f"no error for {ramp(-1)}")
except ValueError:
    assert last(5) == 4
"""
    in_new_process(code, tmp_path)


def test_disabling_the_jit_applies_only_to_the_users_code(tmp_path):
    code = """
import numba, numpy as np
from decbench.compiled.jit import inner, kernel
from decbench.compiled.simd import fill4, total
@inner
def four_times(x):
    return total(fill4(x))
@kernel
def eight_times(x):
    return np.full(2, four_times(x)).sum()
def own():
    pass
assert eight_times(1.0) == 8
assert numba.njit(own) is own
"""
    assert "NUMBA_DISABLE_JIT" in in_new_process(code, tmp_path, NUMBA_DISABLE_JIT="1").stderr


def test_the_clock_is_the_monotonic_one():
    from decbench.compiled.machine import nanoseconds

    now = numba.njit(lambda: nanoseconds())
    now()
    times = [now(), time.perf_counter_ns(), time.perf_counter_ns(), now()]
    assert 0 <= times[2] - times[1] <= times[3] - times[0] < 600e9


def test_without_a_c_clock_or_a_folder_to_write_to(tmp_path):
    (tmp_path / "__pycache__").touch()
    code = """
import ctypes, time, numba
api, ctypes.pythonapi = ctypes.pythonapi, None
del time.CLOCK_MONOTONIC
from decbench.compiled import jit, machine
ctypes.pythonapi = api
@jit.inner
def inside():
    return machine.nanoseconds()
@jit.entry
def now():
    return inside()
assert machine._CLOCK is machine._python_clock
assert time.perf_counter_ns() <= now() <= time.perf_counter_ns()
"""
    nowhere = str(tmp_path / "__pycache__" / "folder")
    done = in_new_process(code, tmp_path, NUMBA_CACHE_DIR=nowhere, XDG_CACHE_HOME=nowhere, HOME=nowhere)
    assert "NUMBA_CACHE_DIR" in done.stderr

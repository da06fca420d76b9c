"""Importing users' files, their fingerprints, and their copies."""

import enum
import functools
import importlib
import io
import os
import pickle
import shutil
import subprocess
import sys
import threading
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pydantic
import pytest

from decbench.util import sending
from decbench.util.errors import InputError
from decbench.util.fingerprint import fingerprint
from decbench.util.plugins import PluginFile
from decbench.util.user_code import noting_files_read
from tests.conftest import ROOT

EARLY_AND_LATE = """
import utils
def early(): return utils.VALUE
def late():
    import utils
    from parts.deep import inner
    return utils.VALUE, inner.VALUE
"""


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def own_import(tmp_path, monkeypatch):
    """Import a module as the user's own program would."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield importlib.import_module
    for name in [name for name in sys.modules if name.startswith("own_")]:
        del sys.modules[name]


def write(files):
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)


def folder_with(name, value):
    files = {"main.py": EARLY_AND_LATE, "utils.py": f"VALUE = {value}", "parts/deep/__init__.py": "from . import inner"}
    files["parts/deep/inner.py"] = f"VALUE = {10 * value}"
    write({f"{name}/{file}": text for file, text in files.items()})
    return PluginFile.read(Path(name, "main.py"))


def in_another_process(data, expression):
    program = "import sys; from decbench.util.sending import unpack; x = unpack(sys.stdin.buffer.read())"
    program += f"; print({expression})"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT), os.getcwd()])}
    done = subprocess.run([sys.executable, "-c", program], input=data, capture_output=True, env=environment)
    return (done.stdout + done.stderr).decode().strip()


def test_two_folders_with_the_same_names_each_get_their_own_modules_whenever_they_import_them():
    first, second = (folder_with(name, value).load() for name, value in (("a", 1), ("b", 2)))
    assert (first.__name__, second.__name__) == ("main", "main")
    for _ in range(2):
        assert (first.early(), second.early(), first.late(), second.late()) == (1, 2, (1, 10), (2, 20))


def test_an_edit_counts_at_once_but_not_for_what_was_read_before_it():
    before = folder_with("a", 1)
    after = folder_with("a", 2)
    assert (before.load().late(), after.load().late()) == ((1, 10), (2, 20))
    assert before.digest != after.digest == folder_with("elsewhere", 2).digest
    assert PluginFile.read(Path("a/main.py")).load() is after.load()
    write({"a/parts/deep/inner.py": "VALUE = 21"})
    assert PluginFile.read(Path("a/main.py")).digest != after.digest


def test_data_and_modules_from_elsewhere_count_if_the_import_reads_them():
    main = "import sys\nsys.path.insert(0, __file__ + '-lib')\nimport extra\n"
    main += "VALUE = extra.VALUE + int(open('n.txt').read())"
    seen = {}
    for folder, extra, number in (("a", 1, 10), ("a", 1, 20), ("a", 2, 20), ("b", 3, 20)):
        write({f"{folder}/main.py": main, f"{folder}/main.py-lib/extra.py": f"VALUE = {extra}", "n.txt": str(number)})
        plugin = PluginFile.read(Path(folder, "main.py"))
        seen[plugin.digest] = plugin.load().VALUE
    assert list(seen.values()) == [11, 21, 22, 23]


def test_the_callers_own_modules_and_directory_come_back(own_import):
    write({"own_utils.py": "VALUE = 1", "a/own_utils.py": "VALUE = 2"})
    write({"a/main.py": "import os, own_utils\nos.chdir(os.path.dirname(__file__))"})
    own, directory = own_import("own_utils"), Path.cwd()
    plugin = PluginFile.read(Path("a/main.py"))
    assert plugin.load().own_utils.VALUE == 2
    with plugin.running():
        assert (Path.cwd(), own_import("own_utils").VALUE) == (directory / "a", 2)
    assert (own_import("own_utils"), Path.cwd()) == (own, directory)


@pytest.mark.parametrize("name", ["random.py", "numpy.py", "my-solver.py", "solver.v2.py", "UPPER.PY"])
def test_a_file_may_have_any_name(name):
    write({name: "import random, numpy\ndef draw(): return random.Random(0).random() + numpy.zeros(1)[0]"})
    draw = PluginFile.read(Path(name)).load().draw
    assert draw() == pytest.approx(0.8444218515)
    assert pickle.loads(pickle.dumps(draw)) is draw


def test_a_helper_that_gives_way_to_a_library_gets_a_note(caplog):
    write({"main.py": "import statistics", "statistics.py": "MINE = True"})
    assert hasattr(PluginFile.read(Path("main.py")).load().statistics, "median")
    assert "`statistics` is the library" in caplog.text


def test_files_travel_to_a_process_that_cannot_see_them_with_what_they_drew_at_random():
    write({"c/drawn.py": "import random\nPRICE = random.random()\nclass Market:\n    fee = random.random()"})
    drawn = PluginFile.read(Path("c/drawn.py")).load()
    value = (folder_with("a", 1).load().late, folder_with("b", 2).load().late, drawn)
    data = sending.pack(value, with_file_variables=True)
    for folder in "abc":
        shutil.rmtree(folder)
    found = in_another_process(data, "x[0](), x[1](), x[2].PRICE, x[2].Market.fee")
    assert found == f"(1, 10) (2, 20) {drawn.PRICE} {drawn.Market.fee}"


def test_a_module_of_the_caller_is_sent_as_it_is_in_memory_or_refused(own_import):
    write(
        {
            "own_main.py": "import own_helper\ndef f(): return own_helper.g()",
            "own_helper.py": "N = 1\ndef g(): return N",
        }
    )
    main = own_import("own_main")
    own_import("own_helper").N = 5
    data = sending.pack(main.f)
    assert in_another_process(data, "x()") == "5"
    write({"own_helper.py": "N = 1\ndef g(): return -N"})
    assert "own_helper is not the one" in in_another_process(data, "x()")
    with pytest.raises(InputError, match="Reload the module own_helper"):
        sending.pack(main.f)


def test_a_file_that_the_caller_reloads_is_sent_with_its_new_code(own_import):
    write({"own_main.py": "def f(): return 1"})
    module = PluginFile.read(Path("own_main.py")).load()
    write({"own_main.py": "def f(): return 22"})
    assert own_import("own_main") is module
    assert in_another_process(sending.pack(importlib.reload(module).f), "x()") == "22"


def test_a_run_leaves_the_variables_of_its_files_as_it_found_them():
    write({"main.py": "from utils import seen\ncount = 0\nclass A:\n    n = 1", "utils.py": "seen = []"})
    plugin = PluginFile.read(Path("main.py"))
    main = plugin.load()
    with sending.restoring_variables([plugin.folder]):
        main.seen.append(1)
        main.count = main.A.n = 7
    assert (main.seen, main.count, main.A.n) == ([], 0, 1)
    assert main.seen is plugin.folder.modules["utils"].seen


def test_a_copy_has_the_same_class_and_its_closures_see_the_copy():
    class Shop:
        def __init__(self):
            self.price = 1
            self.library = np
            self.pay = lambda *, factor=2: factor * self.price

    original = Shop()
    copy = sending.copy_of(original)
    copy.price = 5
    assert (type(copy), copy.library, copy.pay(), original.pay()) == (Shop, np, 10, 2)


def test_an_object_of_a_file_that_cannot_be_pickled_is_made_again(caplog):
    write({"main.py": "import threading\nclass A:\n    def __init__(self, n): self.n, self.lock = n, threading.Lock()"})
    plugin = PluginFile.read(Path("main.py"))
    made = plugin.member("A:n=3", object)
    plugin.rebuild_if_unpicklable(made, "A:n=3")
    for (copy,) in (sending.copy_of([made]), sending.unpack(sending.pack([made]))):
        assert (copy.n, copy.lock is made.lock) == (3, False)
    assert "made again for each run" in caplog.text


def test_only_files_that_are_read_and_not_written_are_data():
    write({"data": "1", "scratch": "2"})
    hashes = {}
    with noting_files_read(hashes):
        Path("data").read_text()
        Path("scratch").write_text(Path("scratch").read_text())
    assert list(hashes) == [os.path.abspath("data")]


def family(rate=1, default=2, member=3, table=4, helper_result=5, colour=6, field_default=7):
    """A class with as many ways to hold a value as Python has."""

    @functools.cache
    def helper():
        return helper_result

    class Colour(enum.Enum):
        RED = colour

    @dataclass
    class Base:
        items: list = field(default_factory=list)

        @functools.cached_property
        def speed(self):
            return rate

    class Member(Base):
        values = np.array([table])
        lock = threading.Lock()
        names = frozenset({"a", "b", member})

        class Parameters(pydantic.BaseModel):
            steps: int = field_default

        @staticmethod
        def step(size=default):
            return helper(), Colour.RED, Member

    return Member


def test_a_fingerprint_changes_with_each_value_and_with_nothing_else():
    changes = ("rate", "default", "member", "table", "helper_result", "colour", "field_default")
    found = [fingerprint(family()), *(fingerprint(family(**{name: 0})) for name in changes)]
    assert len({each.digest for each in found}) == len(found)
    assert found[0] == fingerprint(family()) == (found[0].digest, None, None)
    assert fingerprint(family()([1])) != fingerprint(family()([2]))


def test_a_fingerprint_is_the_same_in_another_process():
    program = "from tests.util.test_user_code import *; print(fingerprint(family()({'x', 'y', 'z'})).digest)"
    environment = os.environ | {"PYTHONHASHSEED": "1"}
    done = subprocess.run([sys.executable, "-c", program], cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.stdout.strip() == fingerprint(family()({"x", "y", "z"})).digest


def test_a_fingerprint_follows_the_code_in_memory_through_late_imports(own_import):
    write(
        {"own_main.py": "def f():\n    from own_helper import g\n    return g()", "own_helper.py": "def g(): return 1"}
    )
    function = own_import("own_main").f
    before = fingerprint(function, released="of one file")
    write({"own_helper.py": "def g(): return 2"})
    assert (fingerprint(function), before.released) == (before, None)
    helper = importlib.reload(own_import("own_helper"))
    assert fingerprint(function) != before
    assert fingerprint(helper.g, released="of one file").released == "of one file"


@pytest.mark.parametrize(
    ("subject", "doubt"),
    [([io.BufferedReader(io.BytesIO())], "holds a BufferedReader"), (lambda name: globals()[name], "calls globals()")],
)
def test_a_fingerprint_in_doubt_matches_nothing_and_says_why(subject, doubt):
    assert doubt in fingerprint(subject).doubt
    assert fingerprint(subject).digest != fingerprint(subject).digest

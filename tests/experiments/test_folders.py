"""decbench replaces and deletes only what it wrote, and a failed write names its file."""

import errno
import os
import shutil

import pytest

import decbench
from decbench.experiments import folders
from decbench.experiments.frame import begin_comparison
from tests.conftest import ROOT
from tests.experiments.helpers import contents


def visible(folder):
    return {name.replace(os.sep, "/"): text for name, text in contents(folder).items() if not name.startswith(".")}


def put(folder, name, content=b"mine"):
    (folder / name).parent.mkdir(exist_ok=True)
    (folder / name).write_bytes(content)


@pytest.mark.parametrize("name", ["table.tex", "summary.csv", "comparison.json", "figures/paper.pdf"])
def test_a_users_file_is_refused_before_anything_is_written_and_kept_by_force(tmp_path, name):
    put(tmp_path, name)
    put(tmp_path, "runs/log")
    with pytest.raises(decbench.InputError, match=f"not from decbench.*{name}"):
        begin_comparison(tmp_path, [], force=False)
    assert contents(tmp_path).keys() == {os.path.normpath(name), os.path.normpath("runs/log")}
    begin_comparison(tmp_path, [], force=True)
    folders.write_own_files(tmp_path, {name: "new"})
    assert (visible(tmp_path)[name], visible(tmp_path)[f"backup/{name}"]) == (b"new", b"mine")


def test_only_unchanged_files_are_replaced_or_deleted(tmp_path):
    folders.write_own_files(tmp_path, dict.fromkeys(["same", "edited", "old", "old-edited"], "first"))
    for name in ("edited", "old-edited", "foreign"):
        put(tmp_path, name)
    folders.write_own_files(tmp_path, {"same": "second", "edited": "second"}, obsolete=["old", "old-edited", "foreign"])
    put(tmp_path, "edited", b"mine again")
    folders.write_own_files(tmp_path, {"edited": "third"})
    assert visible(tmp_path) == {
        "same": b"second",
        "edited": b"third",
        "old-edited": b"mine",
        "foreign": b"mine",
        "backup/edited": b"mine",
        "backup/edited-2": b"mine again",
    }


def test_a_report_without_a_ledger_is_written_again_and_kept(tmp_path):
    for name in ("table-wide.csv", "table.tex"):
        shutil.copy(ROOT / "results/baselines" / name, tmp_path)
    before = visible(tmp_path)
    folders.write_own_files(tmp_path, {"table.tex": "new", "table-wide.csv": before["table-wide.csv"]})
    assert visible(tmp_path) == before | {"table.tex": b"new", "backup/table.tex": before["table.tex"]}


def test_repeating_a_run_keeps_a_policy_that_was_edited(tmp_path):
    result = decbench.run("broadcast", iterations=1, out=tmp_path)
    put(tmp_path, "policy.json")
    result.save(tmp_path)
    assert (decbench.load_policy(tmp_path), visible(tmp_path)["backup/policy.json"]) == (result.policy, b"mine")


def test_a_failed_write_names_its_file_and_loses_nothing(tmp_path, monkeypatch):
    def full(descriptor):
        if os.fstat(descriptor).st_size > 2000:
            raise OSError(errno.ENOSPC, "No space left on device")

    folders.write_own_files(tmp_path, {"table.md": "first"})
    decbench.run("broadcast", iterations=1, out=tmp_path)
    before = visible(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(OSError, match=r"table\.md: No space left"):
            folders.write_own_files(tmp_path, {"table.md": "long" * 1000})
        with pytest.raises(OSError, match=r"trace\.csv: No space left"):
            decbench.run("broadcast", iterations=200, out=tmp_path, force=True)
    assert visible(tmp_path) == before
    folders.write_own_files(tmp_path, {"table.md": "second"})
    assert visible(tmp_path) == before | {"table.md": b"second"}

"""Result folders on disk: claiming one, storing a run so that no crash leaves half of it, and keeping users' files.

decbench knows its own files by their hashes. A run's are in its run.json, and all others are in the folder's ledger.
A file that it never wrote is refused, and one that was edited since is moved to backup/ before it is written again.
"""

import errno
import json
import logging
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from filelock import FileLock, Timeout

from decbench.experiments.run_record import FORMAT, Description, RunRecord, identity, sha256
from decbench.model.problem import Problem
from decbench.policy.file import policy_text
from decbench.policy.policy import Policy
from decbench.policy.reachability import possible_edges
from decbench.util.errors import InputError
from decbench.util.files import PARTIAL_FILES, free_path, write_atomically, write_error

DEFAULT_ROOT = Path("results", "runs")
_HASHED_RUN_FILES = ("trace.csv", "policy.json")
RUN_FILES = (*_HASHED_RUN_FILES, "run.json")
PLAN_FILE = "comparison.json"
SUMMARY_FILE = "summary.csv"
SPARE_SUMMARY_FILE = "summary-new.csv"  # takes the place of a summary.csv that cannot be replaced
REPORT_FILES = (
    "report.html",
    "table.md",
    "table.tex",
    "table.csv",
    "table-wide.csv",
    "details.md",
    "details.tex",
    *(
        f"figures/{figure}.{extension}"
        for figure in ("paper", "j_vs_time", "j_vs_iteration", "sweeps", "success_vs_time")
        for extension in ("png", "pdf")
    ),
)

# The description of the search whose policy.json this is, while it runs or after it was killed.
_UNFINISHED_FILE = ".unfinished.json"
_LEDGER_FILE = ".decbench.json"
_HASHES_PER_FILE = 4  # The earlier ones recognise a file whose replacement failed.
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP)

log = logging.getLogger("decbench")


class FolderInUseError(InputError):
    """Another process is writing there."""


@contextmanager
def claim(folder: Path) -> Iterator[None]:
    """Make the folder, test that it is writable, and lock it. The system frees the lock of a killed process."""
    with ExitStack() as cleanup:
        try:
            for parent in reversed([folder, *folder.parents]):
                if not parent.exists():
                    parent.mkdir(exist_ok=True)
                    cleanup.callback(_remove_if_empty, parent)
            if not folder.is_dir():
                raise InputError(f"Cannot write to {folder}: it is a file, not a folder.")
            _lock(folder, cleanup)
            probe = folder / ".decbench.probe"
            cleanup.callback(_remove, probe)
            probe.write_text("Is there room?")
            _remove(probe)
        except Timeout:
            message = f"{folder} is in use by another decbench. Wait for it, or use another --out."
            raise FolderInUseError(message) from None
        except OSError as error:
            raise InputError(str(write_error(error, folder))) from None
        recover(folder)
        yield


def _lock(folder: Path, cleanup: ExitStack) -> None:
    lock_file = folder / ".decbench.lock"
    try:
        cleanup.enter_context(FileLock(lock_file, timeout=0))
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
        log.warning(f"The file system of {folder} has no locks. Start no second decbench on that folder.")
    cleanup.callback(_remove, lock_file)


def holds_plan(folder: Path) -> bool:
    """Return whether the folder has a comparison.json from decbench. Releases up to 0.3 wrote none."""
    return _starts_with(folder / PLAN_FILE, b'{"format":')


def holds_comparison(folder: Path) -> bool:
    """Return whether a comparison has begun in the folder."""
    if holds_plan(folder) or _starts_with(folder / SUMMARY_FILE, b"problem,algo,"):
        return True
    return any(folder.glob(f"runs/*-seed*-{'[0-9a-f]' * 10}/run.json")) and not _is_results_root(folder)


def _is_results_root(folder: Path) -> bool:
    """Whether the folder's runs/ is the default one, which single runs share."""
    return (folder / "runs").resolve() == DEFAULT_ROOT.resolve()


# A run's folder


def store_run(folder: Path, record: RunRecord, problem: Problem) -> None:
    """Write the record as a run's folder. `problem` gives the names in policy.json."""
    files = {}
    if record.trace is not None and record.policy is not None:
        possible = possible_edges(problem, record.policy.agents, record.settings.get("horizon"))
        files["trace.csv"] = record.trace.as_csv().encode()
        files["policy.json"] = policy_text(record.policy, problem, possible).encode()
        record = replace(record, policy_nodes=list(record.policy.nodes))
    _store(folder, replace(record, files={name: sha256(content) for name, content in files.items()}), files)


def rewrite_record(folder: Path, record: RunRecord) -> None:
    """Replace a run's run.json, and leave its trace and its policy as they are."""
    write_atomically(folder / "run.json", _record_text(record))


def _record_text(record: RunRecord) -> bytes:
    return json.dumps(record.as_json(), indent=2, allow_nan=False).encode() + b"\n"


def copy_run(source: Path, folder: Path) -> None:
    """Copy a run. One that another command is just replacing fails its hashes, and so is done again."""
    record = read_run(source)
    if record:
        with suppress(FileNotFoundError):
            _store(folder, record, {name: (source / name).read_bytes() for name in _HASHED_RUN_FILES})


def _store(folder: Path, record: RunRecord, files: Mapping[str, bytes]) -> None:
    """Write all files under hidden names, and then rename them. Until then an earlier run is intact."""
    files = {**files, "run.json": _record_text(record)}
    _make_folder(folder)
    _back_up_edited_run_files(folder)
    try:
        for name, content in files.items():
            write_atomically(_staged(folder, name), content)
    except OSError as error:
        raise write_error(error, folder / name) from None
    finally:
        recover(folder)


def store_best_so_far(folder: Path, description: Description, policy: Policy, problem: Problem) -> None:
    """Write the policy of a search that is under way, in place of the folder's earlier run."""
    marker = folder / _UNFINISHED_FILE
    if _read_record(marker, description) is None or (folder / "run.json").exists():
        _back_up_edited_run_files(folder)
        write_atomically(marker, json.dumps(description))
        _remove(folder / "run.json")
        _remove(folder / "trace.csv")
    write_atomically(folder / "policy.json", policy_text(policy, problem))


def recover(folder: Path) -> None:
    """Finish storing a run whose files were all written, and clear away one whose files were not."""
    record = _read_record(_staged(folder, "run.json"))
    if record:
        (folder / "run.json").unlink(missing_ok=True)
        for name in RUN_FILES:
            if _staged(folder, name).exists():
                _staged(folder, name).replace(folder / name)
            elif name not in record.files:
                _remove(folder / name)
        _remove(folder / _UNFINISHED_FILE)
    for name in RUN_FILES:
        _remove(_staged(folder, name))
    for leftover in folder.glob(PARTIAL_FILES):
        _remove(leftover)


def record_file(folder: Path) -> Path | None:
    """Return the file that describes the folder's policy.json, also if the run was killed. None if there is none."""
    candidates = (folder / "run.json", _staged(folder, "run.json"), folder / _UNFINISHED_FILE)
    return next(filter(os.path.isfile, candidates), None)


def read_run(folder: Path, description: Description | None = None) -> RunRecord | None:
    """Return the folder's record, without trace and policy. That of a search that was killed has no status.

    Return None if it is missing or damaged or, where a description is given, of another run.
    """
    path = record_file(folder)
    return _read_record(path, description) if path else None


def finished_run(folder: Path, description: Description) -> RunRecord | None:
    """Return the folder's record if it is this run's, finished and with its files unchanged, or else None."""
    record = _read_record(folder / "run.json", description)
    if not record or not record.is_finished:
        return None
    try:
        is_intact = all(_hash_of(folder / name) == record.files.get(name, "") for name in _HASHED_RUN_FILES)
    except OSError:
        return None
    return record if is_intact else None


def _read_record(path: Path, description: Description | None = None) -> RunRecord | None:
    """The record in a file, if it is valid and, where a description is given, of that run."""
    try:
        record = RunRecord.from_json(json.loads(path.read_bytes()))
        is_wanted = identity(record.description) == identity(description or record.description)
    except (OSError, ValueError, KeyError, RecursionError):
        return None
    return record if is_wanted and record.description.get("format") == FORMAT else None


def _back_up_edited_run_files(folder: Path) -> None:
    record = _read_record(folder / "run.json")
    for name in _HASHED_RUN_FILES:
        if record and _hash_of(folder / name) not in (None, record.files.get(name)):
            back_up(folder, name)


def _staged(folder: Path, name: str) -> Path:
    return folder / f".{name}.new"


# The files of a comparison and of a report


def write_own_files(
    folder: Path, files: Mapping[str, str | bytes], *, obsolete: Iterable[str] = (), force: bool = False
) -> None:
    """Write files into a result folder, and lose nothing of the user's.

    Parameters
    ----------
    folder : Path
        The folder.
    files : mapping
        The contents, by their paths within the folder.
    obsolete : iterable of str, optional
        Files to delete, if they are as decbench wrote them.
    force : bool, default False
        Move a file that decbench never wrote to backup/, instead of refusing it.

    Raises
    ------
    InputError
        If one of the files exists and was not written by decbench. Nothing is then written.
    """
    ledger = reserve_files(folder, files, force)
    contents = {name: content.encode() if isinstance(content, str) else content for name, content in files.items()}
    for name, content in contents.items():
        hashes = list(dict.fromkeys([sha256(content), *ledger.get(name, [])]))
        if _hash_of(folder / name) not in (None, *hashes):
            back_up(folder, name)
        ledger[name] = hashes[:_HASHES_PER_FILE]
    # The ledger comes first, so that no crash can leave a file that it does not know.
    _write_ledger(folder, ledger)
    for name, content in contents.items():
        _make_folder((folder / name).parent)
        write_atomically(folder / name, content)
    for name in set(obsolete) - set(files):
        if _hash_of(folder / name) in ledger.get(name, []):
            _remove(folder / name)
        elif name in ledger and (folder / name).exists():
            log.warning(f"{folder / name} is not part of these results. It stays, because it may have been edited.")


def reserve_files(folder: Path, names: Iterable[str], force: bool = False) -> dict[str, list[str]]:
    """Raise an InputError unless these files may be written, now or later. Return the ledger."""
    ledger = _read_ledger(folder)
    foreign = []
    for name in names:
        path = folder / name
        if path.is_dir():
            raise InputError(f"Cannot write to {path}: it is a folder.")
        if os.path.lexists(path.parent) and not path.parent.is_dir():
            raise InputError(f"Cannot write to {path.parent}: it is a file, not a folder.")
        if path.parent.is_dir() and not os.access(path.parent, os.W_OK):
            raise InputError(f"Cannot write to {path.parent}: Permission denied.")
        if os.path.lexists(path) and name not in ledger:
            foreign.append(name)
    if foreign and not force:
        raise InputError(
            f"{folder} holds files that are not from decbench, and that it would replace: {', '.join(foreign)}. "
            "Move them, or use another folder. `decbench compare --force` moves them to backup/."
        )
    if foreign:
        ledger |= {name: [] for name in foreign}
        _write_ledger(folder, ledger)
    return ledger


def is_as_written(folder: Path, name: str) -> bool:
    """Return whether a file is known to be as decbench wrote it."""
    return _hash_of(folder / name) in _read_ledger(folder).get(name, [])


def _read_ledger(folder: Path) -> dict[str, list[str]]:
    """The latest hashes of each file that decbench has written."""
    try:
        ledger = json.loads((folder / _LEDGER_FILE).read_bytes())
        return {name: list(map(str, hashes)) for name, hashes in ledger["files"].items()}
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return {name: [] for name in _recognised_files(folder)}


def _write_ledger(folder: Path, ledger: Mapping[str, list[str]]) -> None:
    write_atomically(folder / _LEDGER_FILE, json.dumps({"format": FORMAT, "files": ledger}, indent=2) + "\n")


def _recognised_files(folder: Path) -> list[str]:
    """The files of decbench in a folder without a ledger, such as that of an earlier release. They may be edited."""
    names = []
    if holds_comparison(folder):
        names += [PLAN_FILE, SUMMARY_FILE, SPARE_SUMMARY_FILE]
    if any(_starts_with(folder / table, b"problem,gamma,") for table in ("table.csv", "table-wide.csv")):
        figures = (f"figures/{path.name}" for path in folder.glob("figures/*"))
        # A figure with many cases continues in paper-2.pdf, and so on.
        names += [*REPORT_FILES, *(name for name in figures if re.sub(r"-\d+\.", ".", name) in REPORT_FILES)]
    return [name for name in names if (folder / name).is_file()]


def back_up(folder: Path, name: str) -> None:
    """Move a file to a free name in backup/."""
    backup = free_path(folder / "backup" / name)
    _make_folder(backup.parent)
    (folder / name).rename(backup)
    log.warning(f"Files in {folder} that may have been edited are written again. The old ones are in its backup/.")


def _hash_of(path: Path) -> str | None:
    """The hash of a file, or None if there is no such file."""
    return sha256(path.read_bytes()) if os.path.isfile(path) else None


def _starts_with(path: Path, prefix: bytes) -> bool:
    if not os.path.isfile(path):
        return False
    with path.open("rb") as file:
        return file.read(len(prefix)) == prefix


def _make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise write_error(error, folder) from None


def _remove(path: Path) -> None:
    with suppress(OSError):
        os.unlink(path)


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()

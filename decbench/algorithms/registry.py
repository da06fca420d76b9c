"""From an algorithm's name to its class: a built-in one, an installed one, FILE.py:CLASS, or a fixed policy."""

import hashlib
import inspect
import os
import re
import sys
from dataclasses import dataclass
from functools import partial
from importlib.metadata import entry_points
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from decbench.algorithms.built_in import BUILT_IN
from decbench.algorithms.fixed import PolicySource, built_source, is_stored_policy, stored_source
from decbench.algorithms.solver import Solver
from decbench.policy.file import policy_text
from decbench.policy.policy import Policy
from decbench.util.errors import InputError, suggest
from decbench.util.fingerprint import Fingerprint, fingerprint
from decbench.util.plugins import PluginFile, keyword_arguments, subclass_of
from decbench.util.source_folder import SourceFolder
from decbench.util.user_code import file_hash, is_library_module

ENTRY_POINT_GROUP = "decbench.solvers"

_PYTHON_FILE = re.compile(r"(.*?\.py):(.*)", re.IGNORECASE)


@dataclass(frozen=True)
class Algorithm:
    """A solver in a form that can be sent to a worker.

    Attributes
    ----------
    name : str
        The name in results. It holds no folder.
    origin : str, PluginFile or class
        The import path of a built-in solver, the file that defines the solver, or the class itself.
    fingerprint : Fingerprint or None
        What identifies the code and the data of a user's solver. A built-in one has none.
    policy_source : callable or None
        For a fixed policy, what gives it. A run is identified by that policy, and takes it to its worker.
    """

    name: str
    origin: str | PluginFile | type[Solver]
    fingerprint: Fingerprint | None = None
    policy_source: PolicySource | None = None

    @property
    def is_built_in(self) -> bool:
        """Whether the algorithm was named as one of decbench's own."""
        return self.fingerprint is None

    @property
    def digest(self) -> str | None:
        """The hash that run.json gives for the solver."""
        return self.fingerprint.digest if self.fingerprint else None

    @property
    def folder(self) -> SourceFolder | None:
        """The folder of a solver that was named by its file."""
        return self.origin.folder if isinstance(self.origin, PluginFile) else None

    def load(self) -> type[Solver]:
        """Return the solver's class."""
        if isinstance(self.origin, PluginFile):
            class_name = self.name.rpartition(":")[2]
            return subclass_of(Solver, self.origin.member(class_name, Solver), self.name)
        if isinstance(self.origin, str):
            return resolve_name(self.origin)
        return self.origin


def find_algorithm(name: Any, base: Path | None = None) -> Algorithm:
    """Return the algorithm of a name, a class, a policy or a function. A file is relative to `base`, and is run."""
    if isinstance(name, os.PathLike):
        name = os.fspath(name)
    if not isinstance(name, str):
        return _of_object(name)
    name = name.strip()
    if parts := _PYTHON_FILE.fullmatch(name):
        plugin = PluginFile.read((base or Path()) / Path(parts[1]).expanduser())
        return _of_python_file(plugin, f"{Path(parts[1]).name}:{parts[2].strip()}")
    key = name.lower().replace("_", "-")
    if key in BUILT_IN:
        return Algorithm(key, BUILT_IN[key])
    path = (base or Path()) / os.path.expanduser(name)
    if is_stored_policy(path) and name.lower() not in algorithm_names():
        label = path.resolve().parent.name if path.name == "policy.json" else path.resolve().name
        return _fixed(label, stored_source(path))
    return _installed(name)


def _of_object(given: Any) -> Algorithm:
    if isinstance(given, Policy):
        name = f"policy {hashlib.sha256(policy_text(given).encode()).hexdigest()[:6]}"
        return _fixed(name, lambda objective: given.for_problem(objective.problem))
    if inspect.isroutine(given) or isinstance(given, partial):
        function: Any = getattr(given, "func", given)
        name = f"{function.__module__}:{function.__name__}"
        return _fixed(name, built_source(given, function.__name__))
    solver = subclass_of(Solver, given, f"{given!r:.80}")
    return Algorithm(f"{solver.__module__}:{solver.__name__}", solver, _class_fingerprint(solver))


def _of_python_file(plugin: PluginFile, name: str) -> Algorithm:
    """`name` is FILE.py:CLASS, FILE.py:FUNCTION or FILE.py:FUNCTION:ARGUMENTS."""
    _, member_name, *arguments = name.split(":", 2)
    member = plugin.member(member_name.strip(), Solver)
    if inspect.isroutine(member) or isinstance(member, partial):
        function = partial(member, **keyword_arguments("".join(arguments), name))
        return _fixed(name, built_source(function, name, plugin))
    if arguments:
        raise InputError(f"{name} is no function, so it takes no arguments. Give a solver its parameters with --set.")
    return Algorithm(name, plugin, Fingerprint(plugin.digest))


def _fixed(name: str, source: PolicySource) -> Algorithm:
    return Algorithm(name, "decbench.algorithms.fixed:FixedPolicy", policy_source=source)


def find_solver(name: str, base: Path | None = None) -> type[Solver]:
    """Return the class of an algorithm. A file is looked for relative to `base`."""
    return find_algorithm(name, base).load()


def algorithm_names() -> list[str]:
    """Return the built-in names, and then the installed ones."""
    installed = [entry.name.lower() for entry in entry_points(group=ENTRY_POINT_GROUP)]
    return list(dict.fromkeys([*BUILT_IN, *installed]))


def _installed(name: str) -> Algorithm:
    installed = {entry.name.lower(): entry for entry in entry_points(group=ENTRY_POINT_GROUP)}
    if name.lower() not in installed:
        known = algorithm_names()
        hint = f" Name the class too, as in {name}:MySolver." if name.endswith(".py") else suggest(name, known)
        raise InputError(
            f"Unknown algorithm '{name:.80}'.{hint} Choose from {', '.join(known)}, or FILE.py:CLASS. "
            "A fixed policy is FILE.json or FILE.py:FUNCTION."
        )
    entry = installed[name.lower()]
    try:
        solver = entry.load()
    except Exception as error:
        raise InputError(f"The installed algorithm '{name}' does not load: {type(error).__name__}: {error}") from error
    version = entry.dist.version if entry.dist else ""
    return Algorithm(name.lower(), solver, _class_fingerprint(subclass_of(Solver, solver, name), version))


def _class_fingerprint(solver: type[Solver], version: str = "") -> Fingerprint:
    """`version` is that of the distribution whose entry point gave the class."""
    try:
        source = Path(inspect.getfile(solver)).read_bytes()
        released = hashlib.sha256(source + version.encode()).hexdigest()
    except (OSError, TypeError):  # The class was typed at a prompt.
        released = None
    return fingerprint((solver, version, _installed_files(solver)), released)


def _installed_files(solver: type[Solver]) -> list[str | None]:
    """The hashes of the files of a solver's installed package, which can be installed again under the same version."""
    name = solver.__module__.partition(".")[0]
    package = sys.modules.get(name)
    if package is None or name == "decbench" or not is_library_module(package):
        return []
    if not hasattr(package, "__path__"):  # It is a single module.
        return [file_hash(getattr(package, "__file__", ""))]
    return [file_hash(file) for folder in package.__path__ for file in sorted(Path(folder).rglob("*.py"))]

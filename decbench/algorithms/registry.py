"""From an algorithm's name to its class: a built-in one, an installed one, or FILE.py:CLASS."""

import hashlib
import inspect
import sys
from dataclasses import dataclass
from importlib.metadata import entry_points
from pathlib import Path
from pkgutil import resolve_name

from decbench.algorithms.built_in import BUILT_IN
from decbench.algorithms.solver import Solver
from decbench.util.errors import InputError, suggest
from decbench.util.fingerprint import Fingerprint, fingerprint
from decbench.util.plugins import PluginFile, subclass_of
from decbench.util.source_folder import SourceFolder
from decbench.util.user_code import file_hash, is_library_module

ENTRY_POINT_GROUP = "decbench.solvers"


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
    """

    name: str
    origin: str | PluginFile | type[Solver]
    fingerprint: Fingerprint | None = None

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


def find_algorithm(name: str | type[Solver], base: Path | None = None) -> Algorithm:
    """Return the algorithm of a name or a class. A file is looked for relative to `base`, and is run."""
    if not isinstance(name, str):
        solver = subclass_of(Solver, name, f"{name!r:.80}")
        return Algorithm(f"{solver.__module__}:{solver.__name__}", solver, _class_fingerprint(solver))
    name = name.strip()
    file, _, class_name = name.rpartition(":")
    if file.lower().endswith(".py"):
        plugin = PluginFile.read((base or Path()) / Path(file).expanduser())
        return Algorithm(f"{Path(file).name}:{class_name.strip()}", plugin, Fingerprint(plugin.digest))
    key = name.lower().replace("_", "-")
    if key in BUILT_IN:
        return Algorithm(key, BUILT_IN[key])
    return _installed(name)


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
        raise InputError(f"Unknown algorithm '{name:.80}'.{hint} Choose from {', '.join(known)}, or FILE.py:CLASS.")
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

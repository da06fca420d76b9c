"""A folder of a user's Python files, imported as `python FILE.py` would import them.

Python has one table of modules per process, but two folders may each have a `utils`. Workers avoid that by serving one
folder each. The process that plans a comparison cannot, and neither can a notebook. So a folder's modules have their
real names in that table while the folder is *active*, and every import statement in them makes their folder active.

The modules are compiled from the sources as they were first read. The code that runs is therefore the code that was
hashed, also after an edit, and also on a machine that does not have the files.
"""

import ast
import atexit
import builtins
import logging
import os
import pkgutil
import shutil
import sys
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import lru_cache
from importlib import import_module, invalidate_caches
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import spec_from_file_location
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

from decbench.util.errors import InputError, suggest
from decbench.util.user_code import FileHashes, file_hash, is_library_file, is_library_module, noting_files_read

# The content of Python files, by their paths within a folder.
Sources = dict[str, bytes]

log = logging.getLogger("decbench")


class SourceFolder:
    """One version of a folder's files, and the modules that this process has made of them.

    Attributes
    ----------
    path : str
        Where the user has the folder. It is text, because a Path cannot be unpickled on another system.
    sources : dict
        The files that were named, and those that they import.
    reserved : frozenset of str
        The names of files that give way to a library of the same name.
    modules : dict
        The modules that have been imported, by name.
    import_files : dict
        For each module, by name, the files that were read while it was imported.
    data_files : dict
        The files that have been read under `running`. They add up, because code that caches a file reads it once.
    working_directory : str or None
        Where a file went with `os.chdir` as it was imported.
    """

    def __init__(self, path: str, reserved: frozenset[str]) -> None:
        self.path = path
        self.reserved = reserved
        self.sources: Sources = {}
        self.modules: dict[str, ModuleType] = {}
        self.import_files: dict[str, FileHashes] = {}
        self.data_files: FileHashes = {}
        self.working_directory: str | None = None
        self._location = path  # or a copy, on a machine without the files
        self._added_paths: list[str] = []  # by the files themselves, to sys.path
        self._path_on_entry: list[str] = []
        self._names: set[str] = set()  # of its top-level modules and packages
        _all_folders.add(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return _folder_with, (self.path, self.sources, self.reserved)

    def import_file(self, file: str) -> ModuleType:
        """Return the module of one of the sources. The file is run once."""
        return self.import_module(self._module_name(file))

    def import_module(self, name: str) -> ModuleType:
        """Return one of the folder's modules by its name. A change of directory is noted and undone."""
        directory = os.getcwd()
        try:
            with self.active():
                return import_module(name)
        finally:
            if os.getcwd() != directory:
                self.working_directory = os.getcwd()
                os.chdir(directory)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Be active, in the working directory that the files chose. Any change of directory is undone at the end."""
        directory = os.getcwd()
        try:
            os.chdir(self.working_directory or directory)
            with self.active(), noting_files_read(self.data_files):
                yield
        finally:
            os.chdir(directory)

    @contextmanager
    def active(self) -> Iterator[None]:
        """Put the folder on the path, and its modules in place of any others of their names."""
        if _active[-1:] == [self]:
            yield
            return
        hidden = self._enter()
        try:
            yield
        finally:
            self._leave(hidden)

    def _enter(self) -> dict[str, ModuleType]:
        """Return the modules that had to make way."""
        if _active:
            _active[-1]._collect_modules()
        else:
            _take_last_folder_off_the_path()
        if _Finder not in sys.meta_path:
            sys.meta_path.insert(0, _Finder)
        # Other folders are out of sight, unless one is running too, as a simulator's is during its solver's run.
        others = {id(module) for folder in _all_folders - {*_active} for module in folder.modules.values()}
        hidden = {
            name: sys.modules.pop(name)
            for name, module in list(sys.modules.items())
            if _top_level(name) in self._names or id(module) in others
        }
        sys.modules.update(self.modules)
        # A process that the user's code spawns has only the path, where a random.py must not hide Python's own.
        position = len(sys.path) if self.reserved else 0
        sys.path.insert(position, self._location)
        self._path_on_entry = [entry for entry in sys.path if entry not in self._added_paths]
        sys.path[:0] = self._added_paths
        _active.append(self)
        return hidden

    def _leave(self, hidden: dict[str, ModuleType]) -> None:
        self._collect_modules()
        _active.remove(self)
        for entry in [*self._added_paths, self._location]:
            with suppress(ValueError):
                sys.path.remove(entry)
        for name in self.modules:
            sys.modules.pop(name, None)
        if not _active:
            self._stay_importable(hidden)
        staying = {_top_level(name) for name in self.modules if name in sys.modules}
        sys.modules.update({name: module for name, module in hidden.items() if _top_level(name) not in staying})

    def _stay_importable(self, hidden: dict[str, ModuleType]) -> None:
        """Leave the modules in place, so that their objects can be pickled, unless they hide the caller's own."""
        for name, module in self.modules.items():
            top = _top_level(name)
            is_imported_by_caller = top in hidden and folder_of(hidden[top]) is None
            on_callers_path = PathFinder.find_spec(top)
            own_file = vars(self.modules.get(top, module)).get("__file__")
            is_another_file = on_callers_path and on_callers_path.origin not in (None, own_file)
            if not (is_imported_by_caller or is_another_file):
                sys.modules[name] = module
        if self._location not in sys.path:
            sys.path.append(self._location)
            _left_on_path.append(self._location)

    def _collect_modules(self) -> None:
        """Take note of the modules and the entries of sys.path that have come while the folder was active."""
        self._added_paths = self._paths_added_so_far()
        self.modules |= {name: module for name, module in list(sys.modules.items()) if _top_level(name) in self._names}

    def _paths_added_so_far(self) -> list[str]:
        added = [entry for entry in sys.path if entry not in self._path_on_entry and not is_library_file(str(entry))]
        return list(dict.fromkeys(added))

    def _has_outdated_data(self) -> bool:
        """Whether a file has changed that the modules have read, and may still hold."""
        tables = [self.data_files, *self.import_files.values()]
        return any(file_hash(file) != known for hashes in tables for file, known in hashes.items())

    def _add_sources(self, sources: Sources) -> None:
        if sources.keys() <= self.sources.keys():
            return
        self.sources |= sources
        if not all(Path(self._location, file).is_file() for file in sources):
            # Tracebacks, Numba's cache and spawned processes need real files.
            self._location = tempfile.mkdtemp(prefix="decbench-")
            atexit.register(shutil.rmtree, self._location, ignore_errors=True)
            for file, source in self.sources.items():
                Path(self._location, file).parent.mkdir(parents=True, exist_ok=True)
                Path(self._location, file).write_bytes(source)
        invalidate_caches()
        self._names |= _names_in(self._location) - self.reserved
        self._names |= {self._module_name(file) for file in sources if "/" not in file}
        self._names |= {file.partition("/")[0] for file in sources if "/" in file} - self.reserved

    def _module_name(self, file: str) -> str:
        """The name under which a file at the top of the folder is imported."""
        name = Path(file).stem.replace(".", "_")
        return f"{name}_" if name in self.reserved or name == "__main__" else name

    def _find_spec(self, name: str, package_path: Sequence[str] | None) -> ModuleSpec | None:
        """How to import a module of this folder, or None if it has no such module."""
        if package_path is not None:
            spec = PathFinder.find_spec(name, package_path) if _top_level(name) in self._names else None
        elif name in self.reserved or name in sys.stdlib_module_names:
            spec = None
        else:
            spec = self._find_top_level_spec(name)
        if spec and spec.origin and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _Loader(name, spec.origin, self)
        return spec

    def _find_top_level_spec(self, name: str) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, [*self._paths_added_so_far(), self._location])
        if spec and spec.origin and name != "decbench":
            self._names.add(name)
            return spec
        for file in self.sources:  # whose name Python would not find, such as random.py or solver.v2.py
            if "/" not in file and self._module_name(file) == name:
                path = os.path.join(self._location, file)
                return spec_from_file_location(name, path, loader=SourceFileLoader(name, path))
        return None

    def _import_statement(
        self, name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
    ) -> ModuleType:
        """The `__import__` of the folder's modules."""
        # Making the folder active takes a millisecond, which is too long for an import in a simulator's step.
        if level == 0 and _active[-1:] != [self]:
            module = self.modules.get(name)
            if module and not fromlist:
                return self.modules[_top_level(name)]
            if module and all(hasattr(module, member) for member in fromlist):
                return module
            if _top_level(name) not in self._names and is_library_module(sys.modules.get(name)):
                return builtins.__import__(name, globals, locals, fromlist)
        with self.active():
            return builtins.__import__(name, globals, locals, fromlist, level)


_all_folders: weakref.WeakSet[SourceFolder] = weakref.WeakSet()
_latest_version: dict[str, SourceFolder] = {}
_active: list[SourceFolder] = []  # The last one comes first in imports.
_left_on_path: list[str] = []


def read_folder(file: Path) -> tuple[SourceFolder, Sources, set[str]]:
    """Return the present version of a file's folder, the sources that the file needs, and all that they import."""
    sources, imported = _read_sources(file)
    path = str(file.parent.resolve())
    reserved = _reserved_names(file, imported)
    for name in sorted((reserved & imported) - {file.stem, "decbench"}):
        log.warning(f"In {file.name}, `{name}` is the library, and not the {name} beside it. Rename yours to use it.")
    if path in _latest_version and _latest_version[path]._has_outdated_data():
        del _latest_version[path]
    return _folder_with(path, sources, reserved), sources, imported


def folder_of(module: ModuleType) -> SourceFolder | None:
    """Return the folder that imported a module, if one did and the caller has not reloaded the module since."""
    if type(vars(module).get("__loader__")) is SourceFileLoader:
        return None
    if _active:
        _active[-1]._collect_modules()
    return next((folder for folder in _all_folders if folder.modules.get(module.__name__) is module), None)


def modules_called(name: str) -> list[ModuleType]:
    """Return the modules of a name: each folder may have one, besides the one in `sys.modules`."""
    tables = [sys.modules, *(folder.modules for folder in _all_folders)]
    return [table[name] for table in tables if table.get(name)]


def callers_path() -> list[str]:
    """Return `sys.path` in absolute form, without the folder that was last left on it."""
    return [os.path.abspath(entry) for entry in sys.path if entry not in _left_on_path]


@lru_cache(maxsize=256)
def imported_names(source: bytes, package: str = "") -> frozenset[str]:
    """Return the full name of all that a source may import, also inside functions. `package` is the one it is in."""
    names: set[str] = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names.update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            parent = package.rsplit(".", node.level - 1)[0] if node.level else ""
            module = ".".join(filter(None, [parent, node.module]))
            names.update(f"{module}.{alias.name}".lstrip(".") for alias in node.names)
    # Importing a.b.c imports a and a.b first.
    return frozenset(name.rsplit(".", cut)[0] for name in names for cut in range(name.count(".") + 1))


def _folder_with(path: str, sources: Sources, reserved: frozenset[str]) -> SourceFolder:
    """The latest version of the folder if it agrees with these sources, or else a new one."""
    folder = _latest_version.get(path)
    is_outdated = folder and any(folder.sources.get(file, source) != source for file, source in sources.items())
    if folder is None or is_outdated or folder.reserved != reserved:
        folder = SourceFolder(path, reserved)
        _latest_version[path] = folder
    folder._add_sources(sources)
    return folder


def _read_sources(first_file: Path) -> tuple[Sources, set[str]]:
    """The sources that a file needs from its folder, and the names of all that they import."""
    sources: Sources = {}
    imported: set[str] = set()
    unread = [first_file.name]
    while unread:
        name = unread.pop()
        file = first_file.parent / name
        try:
            sources[name] = file.read_bytes()
            names = imported_names(sources[name], package=".".join(name.split("/")[:-1]))
        except OSError as error:
            hint = suggest(file.name, (other.name for other in file.parent.glob("*.py")))
            raise InputError(f"Cannot read {file}: {error.strerror}.{hint}") from None
        except SyntaxError as error:
            raise InputError(f"{file}, line {error.lineno or 1}: {error.msg}.") from None
        except ValueError as error:
            raise InputError(f"{file} is not Python source in UTF-8: {error}.") from None
        for module in names - imported:
            if _top_level(module) != "decbench":  # which may be beside the file, in a checkout
                stem = module.replace(".", "/")
                candidates = (f"{stem}.py", f"{stem}/__init__.py")
                unread += [each for each in candidates if (first_file.parent / each).is_file()]
        imported |= names
    return sources, imported


def _reserved_names(file: Path, imported: set[str]) -> frozenset[str]:
    """The names beside a file that mean a library. Only a helper that it imports can hide one that is not in use."""
    installed = [entry for entry in sys.path if is_library_file(str(entry))]
    reserved = set()
    for name in _names_in(str(file.resolve().parent)):
        is_in_use = name in sys.stdlib_module_names or is_library_module(sys.modules.get(name))
        is_helper = name in imported and name != file.stem
        if is_in_use or (not is_helper and PathFinder.find_spec(name, installed)):
            reserved.add(name)
    return frozenset(reserved)


def _names_in(folder: str) -> set[str]:
    return {module.name for module in pkgutil.iter_modules([folder])} - {"__main__"}


def _top_level(name: str) -> str:
    return name.partition(".")[0]


def _take_last_folder_off_the_path() -> None:
    while _left_on_path:
        with suppress(ValueError):
            sys.path.remove(_left_on_path.pop())


class _Finder:
    """Lets the active folder answer an import first."""

    @staticmethod
    def find_spec(name: str, path: Sequence[str] | None = None, target: Any = None) -> ModuleSpec | None:
        return _active[-1]._find_spec(name, path) if _active else None


class _Loader(SourceFileLoader):
    def __init__(self, name: str, path: str, folder: SourceFolder) -> None:
        super().__init__(name, path)
        self._folder = folder
        self._file = path.removeprefix(os.path.join(folder._location, "")).replace(os.sep, "/")

    def get_code(self, fullname: str) -> CodeType:
        """Compile the source. Cached bytecode would miss an edit of the same length within the same second."""
        source = self._folder.sources.get(self._file)
        return self.source_to_code(self.get_data(self.path) if source is None else source, self.path)

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__builtins__"] = vars(builtins) | {"__import__": self._folder._import_statement}
        with noting_files_read(self._folder.import_files.setdefault(self.name, {})):
            try:
                super().exec_module(module)
            except BaseException:
                self._folder.modules.pop(self.name, None)
                raise

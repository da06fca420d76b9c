"""`Task`: one run that is yet to be done, with all that another machine needs to do it."""

import json
import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, chdir, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

from decbench.algorithms.built_in import is_em
from decbench.algorithms.registry import Algorithm
from decbench.algorithms.settings import Settings, parameter_values, settings_json
from decbench.algorithms.traits import Traits, traits_of
from decbench.experiments import runner
from decbench.experiments.run_record import FORMAT, Description, RunRecord, identity, sha256
from decbench.model.objective import Objective
from decbench.policy.file import policy_text
from decbench.policy.policy import Policy
from decbench.util import sending
from decbench.util.budget import Budget
from decbench.util.errors import InputError
from decbench.util.source_folder import SourceFolder
from decbench.util.user_code import FileHashes, describe_error, noting_files_read

# The files that each solver or problem that was given as an object has read in this process, by its digest. They add
# up from run to run, because code that caches a file reads it only in the first.
_files_read: defaultdict[str, FileHashes] = defaultdict(dict)


@dataclass(frozen=True, eq=False)
class Task:
    """One algorithm on one objective, with one seed.

    Attributes
    ----------
    objective : Objective
        The objective as the user gave it.
    algorithm : Algorithm
    settings : Settings
        They are resolved, and name no folder.
    init : Policy or None
        The start policy, if the user gave one.
    problem_hash, solver_hash : str or None
        The hashes under which an earlier release stored the two, if the task continues that release's comparison.
    variant : int
        Tells apart the folders of runs that have one identity, but other names or data files.
    refusal : InputError or None
        Why a fixed policy cannot be had for this objective.
    """

    objective: Objective
    algorithm: Algorithm
    settings: Settings
    init: Policy | None = None
    problem_hash: str | None = None
    solver_hash: str | None = None
    variant: int = 0
    refusal: InputError | None = None

    @cached_property
    def traits(self) -> Traits:
        """What the algorithm declares about itself."""
        return traits_of(self.algorithm.load())

    @cached_property
    def description(self) -> Description:
        """The part of run.json that is known before the run."""
        problem = self.objective.problem
        inputs = {
            "solver": self.solver_hash or self.algorithm.digest,
            "init": sha256(policy_text(self.init)) if self.init else None,
        }
        if self.problem_hash or self.solver_hash:
            inputs["fingerprint"] = sha256(f"{problem.digest}:{self.algorithm.digest}")
        description = {
            "format": FORMAT,
            "problem": {
                "name": problem.name,
                "hash": self.problem_hash or problem.digest,
                "states": problem.states,
                "actions": list(problem.actions),
                "observations": list(problem.observations),
                "reward_scale": problem.reward_scale,
                "own_sizes": problem.own_sizes,
            },
            "settings": settings_json(self.settings),
            "parameters": parameter_values(self.algorithm.load(), self.settings).as_json(),
            "inputs": inputs,
            "ignores": list(self.traits.ignores),
            "em": is_em(self.algorithm.load()),
        }
        if self.traits.anytime:
            description["anytime"] = True
        return description

    @cached_property
    def name(self) -> str:
        """The name of the run's folder. Runs that may differ in their results differ in it."""
        digest = sha256(json.dumps(identity(self.description), sort_keys=True))
        if self.variant:
            digest = sha256(f"{digest}:{self.variant}")
        algo = self.algorithm.name.rpartition(":")[2]
        return f"{slug(self.objective.problem.name)}-{slug(algo)}-seed{self.settings.seed}-{digest[:10]}"

    @property
    def folders(self) -> list[SourceFolder]:
        """The user's folders whose code the run needs, with the solver's last."""
        if self.algorithm.folder:
            return [*self._problem_folders, self.algorithm.folder]
        return self._problem_folders

    @cached_property
    def _problem_folders(self) -> list[SourceFolder]:
        problem = self.objective.problem
        return [] if problem.has_tensors else sending.folders_of(problem)

    @property
    def data_folder(self) -> str:
        """The folder relative to which run.json gives the data files that the run read."""
        return self.folders[-1].path if self.folders else os.getcwd()

    def known_as(self, name: str, description: Description) -> "Task":
        """Give a copy of a task the original's name and description, so that nothing is hashed again. Return it."""
        vars(self).update(name=name, description=description)
        return self

    def start(self) -> Policy:
        """Return the start policy. It depends on the seed and the nodes alone, so that all algorithms share it."""
        return self.init or Policy.random(self.objective.problem, self.settings.nodes, self.settings.seed)

    def check(self) -> None:
        """Raise an InputError, quickly, if the algorithm cannot do this run."""
        if self.refusal:
            raise self.refusal
        try:
            with self._running_user_code():
                runner.check(self.algorithm.load(), self.objective, self.settings, self.start())
        except (InputError, MemoryError):
            raise
        except (Exception, SystemExit) as error:
            raise InputError(f"{self.algorithm.name} failed to check its run: {describe_error(error)}") from error

    def perform(
        self, budget: Budget | None = None, on_improvement: Callable[[RunRecord], None] | None = None
    ) -> RunRecord:
        """Do the run in this process, and return its record. See `runner.perform`."""
        with self._running_user_code():
            solver = self.algorithm.load()
            start = self.start()
            record = runner.perform(
                solver, self.objective, self.settings, start, self.description, budget, on_improvement
            )
        files: FileHashes = {}
        for hashes in [*self._files_of_objects(), *(folder.data_files for folder in self.folders)]:
            files |= {_relative_path(path, self.data_folder): known for path, known in hashes.items()}
        if not files:
            return record
        inputs = self.description["inputs"] | {"files": files}
        return replace(record, description=self.description | {"inputs": inputs})

    @contextmanager
    def _running_user_code(self) -> Iterator[None]:
        """Give the user's code its own modules, note what it reads, and afterwards undo what it changed."""
        self.algorithm.load()
        with ExitStack() as stack:
            stack.enter_context(chdir(os.getcwd()))
            stack.enter_context(sending.restoring_variables(self.folders))
            for folder in self.folders:
                stack.enter_context(folder.running())
            for hashes in self._files_of_objects():
                stack.enter_context(noting_files_read(hashes))
            yield

    def _files_of_objects(self) -> list[FileHashes]:
        """The files that a solver, its parameters and a problem have read, where they have no folder to note that."""
        problem = self.objective.problem
        found = []
        if not problem.has_tensors and not self._problem_folders:
            found.append(_files_read[problem.digest])
        may_be_users_code = self.algorithm.digest or self.settings.parameters  # A parameter may be a function.
        if may_be_users_code and not self.algorithm.folder:
            found.append(_files_read[self.algorithm.digest or self.algorithm.name])
        return found


def slug(text: str) -> str:
    """Return a piece of a folder's name that is safe on any system."""
    return "-".join(re.findall(r"[a-z0-9]+", text.lower()))[:40].strip("-") or "x"


def _relative_path(path: str, folder: str) -> str:
    try:
        return os.path.relpath(path, folder).replace(os.sep, "/")
    except ValueError:  # It is on another of Windows' drives.
        return path

"""The last step of a comparison: each new exact J must be the value of its stored policy on the user's problem."""

import logging
import math
from collections.abc import Hashable, Sequence
from pathlib import Path

from decbench.evaluation.evaluator import Evaluator
from decbench.experiments import folders
from decbench.experiments.resuming import run_path
from decbench.experiments.run_record import RunRecord
from decbench.experiments.task import Task
from decbench.policy.file import read_policy
from decbench.util.budget import Budget
from decbench.util.errors import InputError, LimitError
from decbench.util.files import write_atomically

# Lists the runs whose J has yet to be checked, so that a command that resumes a killed one checks them too.
_UNCHECKED_FILE = ".unchecked"
# Two exact values of one policy may each be off by 1e-6 of J, and by rounding errors at the scale of the rewards.
_RELATIVE_TOLERANCE = 2e-6
_TOLERANCE_OF_SCALE = 1e-8

log = logging.getLogger("decbench")


def mark_unchecked(folder: Path, tasks: Sequence[Task]) -> None:
    """Note, before these tasks are done, that their values will have to be checked."""
    names = {task.name for task in tasks if task.objective.problem.is_exact}
    _write_unchecked(folder, _read_unchecked(folder) | names)


def check_values(folder: Path, tasks: Sequence[Task], budget: Budget) -> None:
    """Check those of the tasks that are marked. A run whose J is not its policy's value is stored as failed."""
    unchecked = _read_unchecked(folder)
    due = [task for task in tasks if task.name in unchecked]
    known_values: dict[Hashable, float] = {}
    for number, task in enumerate(due):
        budget.check(number / len(due), "checking the values")
        path = folder / run_path(task)
        record = folders.read_run(path)
        fault = _fault(path, record, task, known_values, budget) if record else None
        if record and fault:
            failure = RunRecord.without_result(record.description, "failed", fault)
            folders.store_run(path, failure, task.objective.problem)
            log.warning(f"{task.name} failed: {fault}")
    _write_unchecked(folder, unchecked - {task.name for task in due})


def _fault(
    path: Path, record: RunRecord, task: Task, known_values: dict[Hashable, float], budget: Budget
) -> str | None:
    """What is wrong with a stored run's J, if anything is."""
    if record.J is None:
        return None
    objective = task.objective
    # Seeds and algorithms often end at the same policy.
    key = (id(objective.problem), objective.gamma, objective.horizon, record.files.get("policy.json"))
    if key not in known_values:
        try:
            policy = read_policy(path, objective.problem)
            known_values[key] = Evaluator(objective, Budget(flag=budget.flag)).value(policy)
        except (LimitError, MemoryError) as error:
            log.warning(f"The J of {task.name} is not checked, because its policy is too large. {error}")
            return None
        except InputError as error:
            return f"The run's policy cannot be evaluated on the problem as it was given. {error}"
    rounding_error = _TOLERANCE_OF_SCALE * (objective.problem.reward_scale or 0.0)
    if math.isclose(record.J, known_values[key], rel_tol=_RELATIVE_TOLERANCE, abs_tol=rounding_error):
        return None
    return f"The run reported J = {record.J:.10g}, but its policy earns {known_values[key]:.10g} on the problem."


def _read_unchecked(folder: Path) -> set[str]:
    try:
        return set((folder / _UNCHECKED_FILE).read_text().split())
    except (OSError, ValueError):
        return set()


def _write_unchecked(folder: Path, names: set[str]) -> None:
    if names:
        write_atomically(folder / _UNCHECKED_FILE, "\n".join(sorted(names)))
    else:
        (folder / _UNCHECKED_FILE).unlink(missing_ok=True)

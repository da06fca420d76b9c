"""`Result`: a run's record as the Python interface returns it."""

import io
import os
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, cast

import numpy as np

from decbench.algorithms.settings import Settings
from decbench.experiments.run_record import LabelledRun, RunRecord, Trace
from decbench.model.problem import Problem
from decbench.policy.policy import Policy
from decbench.util.errors import InputError
from decbench.util.table import Table, as_html

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Status = Literal["converged", "iteration limit", "time limit", "memory limit", "interrupted", "failed"]


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of `run` or `solve`.

    Attributes
    ----------
    J : float
        The exact value of `policy`. On a simulator it is an estimate.
    policy : Policy
        The last policy, which for `solve` is the best.
    status : str
        Why the run stopped: "converged", "iteration limit", "time limit", "memory limit", "interrupted" or "failed".
    iterations : int
        The number of updates.
    time_s : float
        The algorithm's own seconds, without compilation and without the evaluations for the trace.
    sweeps : int
        The total number of applications of the Bellman operators, for EM algorithms.
    settings : Settings
        The settings, with all defaults filled in.
    trace_csv : str
        The text of trace.csv. `trace` is the same as a DataFrame.
    details : dict
        What else the algorithm reports. `solve` gives "upper_bound" and "gap".
    error : str or None
        The cause of a failure.
    J_error : float or None
        The standard error of J, if that is an estimate.
    problem : DecPOMDP or Simulator
        The loaded problem.
    description : dict
        The part of run.json that was known before the run.

    Examples
    --------
    >>> import decbench
    >>> result = decbench.run("broadcast", iterations=2)
    >>> result.status, result.trace.iteration.tolist()
    ('iteration limit', [0, 1, 2])
    """

    J: float
    policy: Policy
    status: Status
    iterations: int
    time_s: float
    sweeps: int
    settings: Settings = field(repr=False)
    trace_csv: str = field(repr=False)
    details: dict[str, Any] = field(default_factory=dict)
    error: str | None = None
    J_error: float | None = None
    problem: Problem | None = field(default=None, repr=False)
    description: dict[str, Any] = field(default_factory=dict, repr=False)

    @property
    def parameters(self) -> dict[str, Any]:
        """The algorithm's own parameters, with their defaults filled in."""
        return dict(self.description.get("parameters", {}))

    def plot(self) -> "Figure":
        """Plot J over the run, as `decbench.plot` does.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import decbench
        >>> figure = decbench.run("broadcast", iterations=2).plot()
        """
        from decbench.report.figures import figure_of  # Matplotlib is slow to import.

        return figure_of(frame_of_results(self))

    def save(self, folder: str | os.PathLike[str], force: bool = False) -> None:
        """Write the run's folder, as the argument `out` would have.

        Parameters
        ----------
        folder : path
            The folder for run.json, trace.csv and policy.json.
        force : bool, default False
            Overwrite another run's results.

        Raises
        ------
        InputError
            If the folder holds another run's results, or is in use.

        Examples
        --------
        >>> import decbench, tempfile
        >>> result = decbench.run("broadcast", iterations=2)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     result.save(folder)
        ...     decbench.load_policy(folder) == result.policy
        True
        """
        from decbench.experiments.single import save_run  # It loads Numba, which reading a result does not need.

        if self.problem is None or not self.description:
            raise InputError("A Result cannot be saved without its problem and its description.")
        save_run(Path(folder), record_of(self), self.problem, force)

    @cached_property
    def trace(self) -> "pd.DataFrame":
        """The recorded rows: iteration, time_s, J and sweeps, and J_error and upper_bound where they apply."""
        import pandas as pd

        return pd.DataFrame(self._trace_columns)

    @cached_property
    def _trace_columns(self) -> dict[str, np.ndarray]:
        """`result_of` sets this, so only a Result that a user constructed has its text parsed."""
        names = self.trace_csv.partition("\n")[0].strip().split(",")
        types = [(name, int if name in ("iteration", "sweeps") else float) for name in names]
        # NumPy reads every digit back exactly, which not every version of pandas does.
        rows = np.loadtxt(io.StringIO(self.trace_csv), types, delimiter=",", skiprows=1, ndmin=1)
        return {name: rows[name] for name in names}

    def _repr_html_(self) -> str:
        nodes = self.policy.nodes
        facts = {
            "problem": self.problem and self.problem.name,
            "algo": self.settings.algo,
            **self.settings.parameters,
            "gamma": self.settings.gamma,
            "horizon": self.settings.horizon,
            "nodes": ", ".join(map(str, nodes)) if len(set(nodes)) > 1 else nodes[0],
            "J": self.J,
            "J_error": self.J_error,
            "upper_bound": self.details.get("upper_bound"),
            "gap": self.details.get("gap"),
            "status": self.status,
            "error": self.error,
            "iterations": self.iterations,
            "time_s": self.time_s,
        }
        texts = {
            key: f"{fact:.8g}" if isinstance(fact, float) else str(fact)
            for key, fact in facts.items()
            if fact is not None
        }
        return as_html(Table.from_facts(texts))


def result_of(record: RunRecord, settings: Settings, problem: Problem) -> Result:
    """Return the record of a run that was just done as a Result."""
    assert record.J is not None and record.policy is not None and record.trace is not None
    result = Result(
        J=record.J,
        policy=record.policy,
        status=cast(Status, record.status),
        iterations=record.iterations or 0,
        time_s=record.time_s or 0.0,
        sweeps=record.sweeps or 0,
        settings=settings,
        trace_csv=record.trace.as_csv(),
        details=record.details,
        error=record.error,
        J_error=record.J_error,
        problem=problem,
        description=record.description,
    )
    vars(result)["_trace_columns"] = record.trace.columns()
    return result


def record_of(result: Result) -> RunRecord:
    """Return a Result as a record. One that a user constructed is described by its settings and its problem."""
    description = result.description or {
        "problem": {"name": result.problem.name if result.problem else ""},
        "settings": dict(result.settings),
    }
    columns = {name: column for name, column in result._trace_columns.items() if name in Trace._fields}
    columns.setdefault("sweeps", np.zeros(len(columns["J"]), dtype=int))
    return RunRecord.made_here(
        description,
        result.status,
        error=result.error,
        J=result.J,
        J_error=result.J_error,
        iterations=result.iterations,
        time_s=result.time_s,
        sweeps=result.sweeps,
        details=result.details,
        trace=Trace(**columns),
        policy=result.policy,
    )


def frame_of_results(given: Result | Iterable[Result]) -> "pd.DataFrame":
    """Return the table of runs from which these results are plotted."""
    from decbench.experiments.frame import frame_of

    results = list(given) if isinstance(given, Iterable) else [given]
    if not results or not all(isinstance(result, Result) for result in results):
        raise InputError(f"plot takes a Result, a list of Results or a folder, not {given!r:.60}.")
    # The status is left out, because a run that failed still has its trace so far, and was asked for.
    return frame_of(LabelledRun(replace(record_of(result), status="")) for result in results)

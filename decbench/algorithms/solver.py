"""The interface of an algorithm. The runner does the timing, the true J and the files."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from decbench.algorithms.settings import Settings, parameter_values, parameters_of
from decbench.algorithms.traits import Traits, traits_of
from decbench.domains.loading import load_untried
from decbench.model.decpomdp import DecPOMDP
from decbench.model.objective import Objective
from decbench.policy.policy import Policy
from decbench.util import clock
from decbench.util.budget import Budget

if TYPE_CHECKING:
    from decbench.factored.problem import FactoredProblem

# A solver's `TrueValues` are kept under a key that is no identifier, so that no subclass's attribute can clash with it.
_TRUE_VALUES = "true values"
_REMEMBERED_VALUES = 4


class Updates(NamedTuple):
    """What `Solver.step_many` returns: a row for each update that `settings.record_every` records, and for the last.

    Attributes
    ----------
    iterations : list of int
        The number of each row's update, counted from the start of the run.
    seconds : list of float
        The algorithm's time since the previous row.
    sweeps : list of int
        The value of each row's `sweeps` column.
    policies : sequence of Policy
        The policy after each row's update.
    total_sweeps : int
        The sweeps of all the updates, including those without a row.

    Examples
    --------
    >>> import decbench
    >>> decbench.Updates([1], [0.002], [0], [decbench.Policy.random("tiger")], 0).iterations
    [1]
    """

    iterations: list[int]
    seconds: list[float]
    sweeps: list[int]
    policies: Sequence[Policy]
    total_sweeps: int


class Solver(ABC):
    """The base class of algorithms. A subclass defines `step`, which replaces `self.policy` with the next policy.

    decbench does the timing, the exact values and the files. A solver always sees a plain problem: the value of a
    policy on the tensors of `model`, at `gamma` and `settings.horizon`, is the user's J. First observations, terminal
    states and illegal actions of `Rules` are already part of those tensors.

    Parameters
    ----------
    model : DecPOMDP
        The problem. It may be a `Simulator` if the solver's traits say so.
    policy : Policy
        The start policy.
    settings : Settings
        The settings of the run.

    Attributes
    ----------
    model, policy, settings
        As given, with the defaults of the settings filled in.
    gamma : float
        The discount factor.
    converged : bool
        Set it to end the run.
    details : dict
        Further results to store, such as an "upper_bound" on the value of every policy.
    stop_flag : ndarray
        ``stop_flag[0]`` is `stopping`, in a form that compiled code can watch.
    traits : Traits
        An optional class attribute that says what the algorithm can take, and its default budget.
    parameters : Parameters
        The values of the algorithm's own parameters, if it has a nested ``class Parameters(decbench.Parameters)``.

    Examples
    --------
    >>> import decbench
    >>> class Guess(decbench.Solver):
    ...     def setup(self):
    ...         self.seed = self.settings.seed
    ...     def step(self):
    ...         self.seed += 1
    ...         guess = decbench.Policy.random(self.model, self.settings.nodes, self.seed)
    ...         self.policy = max(self.policy, guess, key=self.true_value)
    >>> decbench.run("tiger", algo=Guess, iterations=5).trace.J.is_monotonic_increasing
    True
    """

    # Neither is set unless a subclass declares it, so a solver is free to use these names for something else.
    traits: ClassVar[Traits]
    parameters: Any

    def __init__(self, model: DecPOMDP, policy: Policy, settings: Settings) -> None:
        with clock.off_the_clock():  # A subclass's constructor counts as the solver's time, but this part does not.
            self.model = model
            self.policy = policy
            self.settings = settings.resolved(model, traits_of(type(self)))
            if parameters_of(type(self)).model_fields:
                self.parameters = parameter_values(type(self), self.settings)
            self.gamma = float(self.settings.gamma or 0)
            self.converged = False
            self.details: dict[str, Any] = {}
            self.stop_flag = np.zeros(1, dtype=np.uint8)
            TrueValues(Objective(load_untried(model), self.gamma, self.settings.horizon)).serve(self)

    @property
    def stopping(self) -> bool:
        """Whether Ctrl-C or the time limit has ended the run."""
        return bool(self.stop_flag[0])

    @classmethod  # noqa: B027
    def check(cls, model: DecPOMDP, policy: Policy, settings: Settings) -> None:
        """Refuse a run that cannot work. This is called before any run of a comparison starts, so it must be quick.

        Parameters
        ----------
        model, policy, settings
            What the constructor would get.

        Raises
        ------
        InputError
            If the algorithm cannot do the run. A `LimitError` says that the problem is too large for it.
        """

    @classmethod
    def on_factors(cls, problem: "FactoredProblem") -> "type[Solver] | None":
        """Return the class that does this algorithm's work on the factors of a problem, if there is one.

        Parameters
        ----------
        problem : FactoredProblem
            A loaded `Factored`.

        Returns
        -------
        type or None
            With None, which is the default, the algorithm gets the problem's tensors, or the problem as a simulator if
            its traits allow that.
        """
        return None

    def warm_up(self) -> None:  # noqa: B027
        """Compile code. This is called first, and does not count as the solver's time."""

    def setup(self) -> None:  # noqa: B027
        """Prepare for the first step. This counts as the solver's time."""

    @abstractmethod
    def step(self) -> int | None:
        """Make one update of `self.policy`. A long step should return early once `stopping` is true.

        Returns
        -------
        int or None
            A count of work for the trace's `sweeps` column.
        """

    def close(self) -> None:  # noqa: B027
        """Release workers or files, however the run ended."""

    def true_value(self, policy: Policy, known: float | None = None) -> float:
        """Return a policy's exact J for this run. The trace reuses it, so a large policy is evaluated only once.

        It is the value by which the run is judged, whatever the solver assigns to `model` or `gamma`.

        Parameters
        ----------
        policy : Policy
            Any policy for the model.
        known : float, optional
            That J, if the solver has it already. It is returned as it is, and the trace does not rely on it.

        Returns
        -------
        float
        """
        if known is not None:
            return float(known)
        return float(vars(self)[_TRUE_VALUES].value(policy))

    def step_many(self, done: int, most: int) -> Updates:
        """Make and time some updates. By default this calls `step` once. Override it to make many in one compiled call.

        Parameters
        ----------
        done : int
            The number of updates so far.
        most : int
            The most updates to make now.

        Returns
        -------
        Updates

        Raises
        ------
        TypeError
            If `step` leaves no `Policy` in `self.policy`, or returns anything but a whole number or None.
        """
        before = self.policy
        began = clock.now()
        sweeps = self.step()
        seconds = max(clock.now() - began, 0.0)
        after = self.policy
        if not isinstance(after, Policy):
            raise TypeError(f"step() must leave a decbench.Policy in self.policy, not a {type(after).__name__}")
        if not isinstance(sweeps, int | np.integer | None):
            raise TypeError(f"step() must return a whole number or None, not a {type(sweeps).__name__}")
        after.check_fits(self.model)
        if self.settings.tol and after is not before and _differ_by_at_most(self.settings.tol, before, after):
            self.converged = True
        sweeps = int(sweeps or 0)
        return Updates([done + 1], [seconds], [sweeps], [after], sweeps)


class TrueValues:
    """Answers a solver's `true_value`, and remembers the latest answers for the trace."""

    def __init__(self, objective: Objective, budget: Budget | None = None) -> None:
        self._objective = objective
        self._budget = budget
        self._latest: deque[tuple[Policy, float]] = deque(maxlen=_REMEMBERED_VALUES)

    def serve(self, solver: Solver) -> None:
        """Answer this solver from now on."""
        vars(solver)[_TRUE_VALUES] = self

    def recall(self, policy: Policy) -> float | None:
        """Return the J of this very policy if it is remembered, or else None."""
        return next((J for valued, J in tuple(self._latest) if valued is policy), None)

    def value(self, policy: Policy) -> float:
        """Return the policy's exact J."""
        from decbench.evaluation.evaluator import Evaluator  # Numba is slow to import, and `list` needs only classes.

        J = self.recall(policy)
        if J is None:
            J = Evaluator(self._objective, self._budget).value(policy)
            self._latest.append((policy, J))
        return J


def _differ_by_at_most(tolerance: float, before: Policy, after: Policy) -> bool:
    if before.nodes != after.nodes:
        return False
    return all(
        abs(getattr(old, part) - getattr(new, part)).max() <= tolerance
        for part in ("action", "initial", "edges")
        for old, new in zip(before.agents, after.agents, strict=True)
    )

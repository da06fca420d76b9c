"""The interface of the methods among which `decbench solve` shares its time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

from decbench.algorithms.solve.analysis import ModelAnalysis
from decbench.algorithms.solve.graphs import Graph, reduced
from decbench.evaluation.evaluator import Evaluator
from decbench.model.decpomdp import DecPOMDP
from decbench.model.objective import Objective
from decbench.policy.policy import Policy
from decbench.util import limits
from decbench.util.bounds import gap_tolerance
from decbench.util.budget import Budget

DEFAULT_MAX_NODES = 200_000
# The share of the memory limit for the chain of a policy that is being evaluated.
_EVALUATION_MEMORY = 0.25


@dataclass(frozen=True, eq=False)
class Solution:
    """A deterministic policy with its exact value."""

    J: float
    graphs: list[Graph]


class ValuedPolicy(NamedTuple):
    """Any policy with its value."""

    J: float
    policy: Policy


@dataclass(frozen=True, eq=False)
class Goal:
    """What all methods of a run share: a plain objective on tensors, the budget and the user's options.

    Attributes
    ----------
    gap : float or None
        The gap within which a policy counts as optimal, if the user gave one.
    scale : float
        The size of the problem's values, for the default gap where J is near 0.
    """

    model: DecPOMDP
    gamma: float
    horizon: int | None
    budget: Budget
    gap: float | None = None
    seed: int = 0
    max_nodes: int = DEFAULT_MAX_NODES
    scale: float = 1.0
    # As a field, it is shared with the goals that `dataclasses.replace` makes from this one.
    analysis: ModelAnalysis = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self.analysis is None or self.analysis.model is not self.model:
            object.__setattr__(self, "analysis", ModelAnalysis(self.model))

    @property
    def objective(self) -> Objective:
        return Objective(self.model, self.gamma, self.horizon)

    @property
    def steps(self) -> float:
        """The sum of the discounts, which is the value of a reward of 1 in every step."""
        horizon = self.horizon or math.inf
        if self.gamma == 1:
            return float(horizon)
        return -math.expm1(horizon * math.log(self.gamma)) / (1 - self.gamma)

    @cached_property
    def evaluator(self) -> Evaluator:
        """It raises a StoppedError when the run ends, and a LimitError for a policy whose chain is too large."""
        return Evaluator(self.objective, self.budget, max_bytes=_EVALUATION_MEMORY * limits.MEMORY.value)

    def solution(self, graphs: list[Graph]) -> Solution:
        """The policy with its exact value, and without unreachable or equivalent nodes."""
        J, chain = self.evaluator.value_and_chain(graphs)
        return Solution(J, [reduced(graph, used) for graph, used in zip(graphs, chain.used, strict=True)])

    def tolerance(self, J: float) -> float:
        """The gap within which a policy of value J counts as optimal."""
        return gap_tolerance(J, self.scale) if self.gap is None else self.gap


class Best(NamedTuple):
    """The best deterministic policy, its value and the tightest upper bound, at the start of a job.

    `leader` is the best policy of any kind.
    """

    J: float
    graphs: list[Graph]
    bound: float = math.inf
    leader: ValuedPolicy | None = None


Found = Solution | ValuedPolicy | list[Graph] | None


class Job(NamedTuple):
    """One restart or time slice. Any thread may `run` it, and the solver's thread then passes the result to `record`.

    `work` is a restart's estimated seconds. A time slice adds its seconds to the method's `work` instead.
    """

    run: Callable[[], Found]
    record: Callable[[Found], None] = lambda found: None
    work: float = 0.0


class Method:
    """Finds better policies, or lowers the upper bound, or both.

    The local search implements `plan` and `adopt`. Any other method is a `Stepwise`.

    Attributes
    ----------
    bound : float
        An upper bound on the value of all policies, which is true at every moment.
    priority : float
        The method's time share while it makes progress, where that of the local search is 1. The method may change
        it, and sets it to 0 once it has finished.
    work : float
        The seconds used so far, estimated from sizes and never read from a clock, so that a seed repeats.
    delay : float
        The seconds of local search before its first time slice. A negative delay is a head start. A run that ends
        sooner never compiles the method's kernels.
    patience : float
        Its time share takes at least this many seconds without progress to halve.
    workspace : object
        Time slices with the same workspace never run at the same time.
    """

    delay = 0.0
    patience = 1.0

    def __init__(self, goal: Goal, priority: float = 1.0, workspace: object = None) -> None:
        self.goal = goal
        self.priority = priority
        self.workspace = workspace or object()
        self.bound = math.inf
        self.work = 0.0

    @property
    def finished(self) -> bool:
        return self.priority == 0

    def plan(self, seconds: float, best: Best) -> Job:
        """The next job. Unlike the job, this is called in the solver's thread. A time slice takes about `seconds`."""
        raise NotImplementedError

    def adopt(self, solution: Solution) -> None:
        """Take in a new best policy from another method, to improve it. This is called in the solver's thread."""

    def close(self) -> None:
        """Release memory. No job is running."""


class Stepwise(Method):
    """A method that is written as a generator, so that it can pause anywhere.

    A subclass implements `steps`, which reads `best` and sets `bound`, `priority` and `found`.

    Attributes
    ----------
    best : Best
        The incumbent at the start of the present time slice.
    found : Solution, ValuedPolicy, list of Graph or None
        A policy to offer. It ends the time slice, unless that is infinite.
    """

    best = Best(-math.inf, [])
    found: Found = None
    _running: Iterator[float] | None = None

    def steps(self) -> Iterator[float]:
        """Do the work in short steps, and yield the estimated seconds of each. The method has finished when it ends."""
        raise NotImplementedError

    def plan(self, seconds: float, best: Best) -> Job:
        return Job(partial(self.advance, seconds, best))

    def advance(self, seconds: float, best: Best) -> Found:
        """Work for about `seconds`. It takes at least one step, unless the run has been stopped."""
        self.best = best
        self.found = None
        self._running = self._running or self.steps()
        until = self.work + seconds
        while not self.finished and not self.goal.budget.stopped:
            spent = next(self._running, None)
            if spent is None:
                self.priority = 0
                break
            self.work += spent
            if self.work >= until or (self.found and until < math.inf):
                break
        return self.found

    def close(self) -> None:
        """The generator refers back to this object, so its memory would otherwise wait for the garbage collector."""
        self._running = None


class Paced(Method):
    """Lets a search that never finishes take the place of the local search, with one time slice for each restart."""

    def __init__(self, search: Stepwise, seconds: float) -> None:
        super().__init__(search.goal)
        self._search = search
        self._seconds = seconds

    def plan(self, seconds: float, best: Best) -> Job:
        return self._search.plan(self._seconds, best)._replace(work=self._seconds)

    def close(self) -> None:
        self._search.close()

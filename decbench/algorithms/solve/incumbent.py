"""The best policy so far, and the upper bounds of all methods."""

import logging
import math
from collections.abc import Hashable, Iterable

from decbench.algorithms.solve.graphs import Graph, as_policy, largest
from decbench.algorithms.solve.method import Best, Goal, Solution, ValuedPolicy
from decbench.policy.policy import Policy
from decbench.util.bounds import is_refuted

# A smaller relative gain in J is no improvement.
_MIN_GAIN = 1e-10
# A policy with fewer nodes replaces one whose J is higher by at most this fraction.
_MAX_LOSS = 1e-13

log = logging.getLogger("decbench")


def is_better(J: float, other: float) -> bool:
    """Whether J is higher by more than rounding."""
    return other == -math.inf or other + _MIN_GAIN * abs(other) < J


def is_new(J: float, others: Iterable[float]) -> bool:
    """Whether J differs from all the others by more than rounding."""
    return all(is_better(J, other) or is_better(other, J) for other in others)


class Incumbent:
    """The policy to return with its value J, and the tightest bound that no policy has refuted.

    Attributes
    ----------
    refuted : set
        The sources that gave a bound below the value of some policy. None of their bounds counts.
    """

    def __init__(self, goal: Goal, policy: Policy, J: float = -math.inf) -> None:
        self.goal = goal
        self.policy = policy
        self.J = J
        self.refuted: set[Hashable] = set()
        self._bounds: dict[Hashable, float] = {}
        # The best deterministic policy, which may be worse than `policy`.
        self._graphs: list[Graph] = []
        self._graphs_J = -math.inf
        # The highest value of all policies, also those with too many nodes to be returned.
        self._highest_J = J

    @property
    def bound(self) -> float:
        return max(min(self._bounds.values(), default=math.inf), self._highest_J)

    @property
    def gap(self) -> float:
        return self.bound - self.J

    @property
    def best(self) -> Best:
        return Best(self._graphs_J, self._graphs, self.bound, ValuedPolicy(self.J, self.policy))

    @property
    def is_optimal(self) -> bool:
        return self.J > -math.inf and self.gap <= self.goal.tolerance(self.J)

    def offer_solution(self, solution: Solution) -> None:
        """Keep it for a higher value, or for the same value with fewer nodes."""
        J = solution.J
        graphs = solution.graphs
        self._check_bounds(J)
        if largest(graphs) > self.goal.max_nodes:
            return
        if self._graphs_J < J:
            self._graphs = graphs
            self._graphs_J = J
        is_as_good = self.J - _MAX_LOSS * abs(self.J) <= J
        is_smaller = sum(graph.nodes for graph in graphs) < sum(self.policy.nodes)
        closes_gap = self.J < J and self.bound - J <= self.goal.tolerance(J)
        if is_better(J, self.J) or (is_as_good and is_smaller) or closes_gap:
            self.policy = as_policy(graphs, self.goal.model.actions)
            self.J = J

    def offer_policy(self, policy: Policy, J: float) -> None:
        """Keep a stochastic policy for a higher value."""
        self._check_bounds(J)
        if is_better(J, self.J):
            self.policy = policy
            self.J = J

    def offer_bound(self, source: Hashable, bound: float) -> None:
        """Replace the source's bound."""
        if source not in self.refuted:
            self._bounds[source] = bound
            self._check_bounds(self.J)

    def _check_bounds(self, J: float) -> None:
        """Withdraw every bound that lies below the value of a policy, or is not a number."""
        self._highest_J = max(self._highest_J, J)
        for source, bound in list(self._bounds.items()):
            if is_refuted(bound, self._highest_J, self.goal.scale):
                log.warning(
                    f"The upper bound {bound:.10g} from {type(source).__name__} lies below a policy's value, "
                    f"{self._highest_J:.10g}, so that method's bounds are withdrawn. Please report this model."
                )
                self.refuted.add(source)
                del self._bounds[source]

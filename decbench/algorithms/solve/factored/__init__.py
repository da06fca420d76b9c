"""The methods of `solve` that work on the factors of a problem. docs/many-agents.md describes them.

Which of them run follows from the graph's structure.
"""

from collections.abc import Callable

from decbench.algorithms.solve.factored.annealing import Annealing
from decbench.algorithms.solve.factored.count_bound import CountBound
from decbench.algorithms.solve.factored.goal import FactoredGoal, Search
from decbench.algorithms.solve.factored.layered import LayeredParts
from decbench.algorithms.solve.factored.responses import Responses
from decbench.algorithms.solve.factored.separate import Fitting, SeparateParts
from decbench.algorithms.solve.factored.uncontrolled import UncontrolledBound
from decbench.algorithms.solve.factored.windows import WindowBound
from decbench.algorithms.solve.method import Method
from decbench.algorithms.solver import Solver
from decbench.policy.policy import Policy

# Priorities are relative to that of the main search.
_SECOND_SEARCH = 0.1
_FITTING = 0.3
_SEPARATE_PARTS = 4.0
_BOUND = 0.25

__all__ = ["Annealing", "FactoredGoal", "bounds", "searches"]


def searches(goal: FactoredGoal, given: Policy | None) -> list[Search]:
    """Return the searches for policies that suit the goal. The first is the main one, and never finishes."""
    structure = goal.problem.structure
    annealing = Annealing(goal, _SECOND_SEARCH, given)
    if structure and not structure.count_terms:
        return [LayeredParts(goal, structure), annealing]
    if structure and Responses.suits(structure):
        return [Responses(goal, structure, given), annealing]
    return [annealing, Fitting(goal, _FITTING, given)]


def bounds(goal: FactoredGoal, flat_solver: Callable[..., Solver]) -> list[Method]:
    """Return the methods for upper bounds. `flat_solver` is `solve` itself, for the tensors of a part."""
    structure = goal.problem.structure
    methods: list[Method] = [UncontrolledBound(goal, _BOUND), WindowBound(goal, _BOUND)]
    if structure and SeparateParts.suits(structure):
        methods.append(
            SeparateParts(goal, structure, flat_solver, _BOUND if structure.count_terms else _SEPARATE_PARTS)
        )
    if structure and Responses.suits(structure) and goal.horizon:
        methods.append(CountBound(goal, structure, _BOUND))
    return methods

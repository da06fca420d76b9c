"""Upper bounds by branch and bound, down to a proof that a policy is optimal. docs/proofs.md has the arguments.

searches.py has the three methods, and branching.py the compiled search that they all run.
"""

from decbench.algorithms.solve.branch_and_bound.searches import ExactSearch, LookaheadSearch, QTables
from decbench.algorithms.solve.branch_and_bound.tuning import TUNING, Tuning
from decbench.algorithms.solve.branch_and_bound.workspace import MIN_MEMORY, Workspace
from decbench.algorithms.solve.method import Goal, Method
from decbench.algorithms.solve.state_bounds import StateBounds


def methods(goal: Goal, bounds: StateBounds, memory: int, tuning: Tuning = TUNING) -> list[Method]:
    """The searches that suit the goal. Together they take at most `memory` bytes."""
    shared = Workspace(goal, bounds, memory, tuning)
    if bounds.Q is None or shared.free < MIN_MEMORY:
        return []
    if goal.model.agents == 1 and not goal.horizon:  # Point-based search does better.
        return []
    lookahead = LookaheadSearch(shared)
    if goal.horizon:
        return [QTables(shared), lookahead, ExactSearch(shared, lookahead)]
    return [QTables(shared), lookahead]

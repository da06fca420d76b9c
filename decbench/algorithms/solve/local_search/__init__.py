"""Local search: the agents improve their policies in turn, from random starts and from mutations of the best policies.

search.py is the main method, on layered controllers. It draws a restart (proposals.py) and runs it (restart.py), which
anneals the controllers (layers.py) with a compiled kernel (passes.py). Two smaller methods are sequence_form.py, for
games, and stochastic.py, for tight limits on the nodes. docs/local-search.md describes them all.
"""

from decbench.algorithms.solve.local_search.proposals import FEW_NODES
from decbench.algorithms.solve.local_search.sequence_form import SequenceSearch
from decbench.algorithms.solve.local_search.stochastic import StochasticSearch
from decbench.algorithms.solve.method import Goal, Method


def methods(goal: Goal) -> list[Method]:
    """Return the smaller methods that suit the goal. They take their time from the scheduler like any other."""
    if goal.max_nodes <= FEW_NODES:
        return [SequenceSearch(goal), StochasticSearch(goal)]
    return [SequenceSearch(goal)]

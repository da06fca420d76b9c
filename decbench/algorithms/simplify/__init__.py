"""The smallest policy whose value is within a given loss of another's. docs/policy-files.md describes the method.

`judge` keeps the smallest policy so far that is good enough. `merging` offers it the given policy with nodes merged,
and `searching` offers what the searches of `solve` find under a limit on the nodes.
"""

from contextlib import suppress

from decbench.algorithms.simplify.judge import Judge
from decbench.algorithms.simplify.merging import cut_down, merge_one_by_one, round_off
from decbench.algorithms.simplify.searching import search_with_fewer_nodes
from decbench.model.objective import Objective
from decbench.policy.policy import Policy
from decbench.util.budget import Budget, StoppedError

DEFAULT_SECONDS = 20.0
# The share of the time that each of the first two stages may take of what is left.
_CUTTING_SHARE = 0.3
_SEARCHING_SHARE = 0.85


def simplify(objective: Objective, policy: Policy, max_loss: float, seconds: float, seed: int, budget: Budget) -> Judge:
    """Return the judge, which then holds the smallest policy that was found within `seconds`."""
    judge = Judge(objective, policy, max_loss, seed, budget)
    whole = budget.within(seconds)
    with suppress(StoppedError):
        stage = whole.within(_CUTTING_SHARE * seconds)
        round_off(judge, stage)
        cut_down(judge, stage)
    with suppress(StoppedError):
        search_with_fewer_nodes(judge, seed, whole.within(_SEARCHING_SHARE * whole.remaining))
    with suppress(StoppedError):
        merge_one_by_one(judge, whole)
        round_off(judge, whole)
    budget.check()
    return judge

"""The constants of branch and bound. They affect its speed, and never the truth of a bound."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """Seconds are estimated from sizes. A priority is a time share, where that of the local search is 1."""

    table_priority: float = 0.4
    lookahead_priority: float = 0.4
    exact_priority: float = 4.0  # when the horizon is within `exact_reach` steps of the lookahead search
    distant_exact_priority: float = 0.15
    exact_reach: int = 4
    single_agent_factor: float = 0.1  # on all priorities: point-based search is the better method for one agent
    stalled_factor: float = 0.04  # likewise: if the state bounds are tight, only a better policy can close the gap
    step_seconds: float = 5e-3  # between two returns to Python

    # Subproblems, which reveal an earlier joint history to all agents.
    revealed_steps: int = 3  # at least this many initial joint observations are revealed,
    max_private_steps: int = 9  # and at most this many stay private
    max_branchings: int = 60  # in the search of one subproblem

    # Bayesian games.
    min_plan_types: int = 100  # from this many joint types, the last two steps are one game,
    max_joint_plans: int = 1024  # if the team has at most this many two-step plans
    max_dual_sweeps: int = 100

    # Passes from the start, each with a lower target.
    first_decrease: float = 1 / 16  # of the gap
    slack: float = 0.1  # the search leaves an action that falls this share of the decrease below the next best
    max_pass_growth: float = 3.0  # a pass is abandoned once it has multiplied the search's work by this


TUNING = Tuning()

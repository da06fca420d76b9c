"""The switches of the scheduler, the state bounds and branch and bound."""

from unittest import mock

import numpy as np

from benchmarks.ablation import Row, Switch, tuned
from decbench import DecPOMDP
from decbench.algorithms.solve import scheduler, state_bounds
from decbench.algorithms.solve.branch_and_bound import dynamics
from decbench.algorithms.solve.branch_and_bound.tuning import TUNING

TIGER = Row("tiger", 5, 1, 10)
GRIDSMALL = Row("gridsmall", 6, 1, 7)
GRID = Row("grid3x3", 3, 1, 6)
BOX = Row("boxpushing", 3, 1, 6)
MARS = Row("mars", 3, 1, 11)
FIRE = Row("firefighting", 2, 1, 6)
WIRELESS = Row("wireless", 2, 1, 4)
FIREGRAPH = Row("firegraph:agents=3", 2, 1, 4)
RECYCLING = Row("recycling", 2, 1, 70)
BROADCAST = Row("broadcast", 2, 1, 100)
BIDDING = Row("bidding:cards=8", 6)
RECYCLING_FOREVER = Row("recycling", 2, 0.9)
BROADCAST_FOREVER = Row("broadcast", 8, 0.9)
GRID_FOREVER = Row("grid3x3", 3, 0.9, bound=5.826908 * 1.01)
BOX_FOREVER = Row("boxpushing", 3, 0.9, bound=224.846 * 1.01)
MARS_LONG = Row("mars", 5, 1, 20, bound=52.5392 * 1.01)
SWITCH = Row("switch:agents=3", 4)

_analyse = dynamics._substitutes_and_movers


def _without_dominance(model: DecPOMDP) -> tuple[np.ndarray, np.ndarray]:
    return np.zeros((0, 0), np.int64), _analyse(model)[1]


def _without_public_moves(model: DecPOMDP) -> tuple[np.ndarray, np.ndarray]:
    return _analyse(model)[0], np.full(model.states, dynamics.SEVERAL)


SWITCHES = [
    Switch("Q tables", tuned(TUNING, table_priority=0), [BOX, MARS, RECYCLING_FOREVER, BOX_FOREVER, MARS_LONG]),
    Switch(
        "lookahead search",
        tuned(TUNING, lookahead_priority=0, exact_reach=10**9),
        [RECYCLING_FOREVER, TIGER, BOX, MARS, RECYCLING, MARS_LONG],
    ),
    Switch("two-step plans", tuned(TUNING, most_joint_plans=0), [TIGER, FIREGRAPH, WIRELESS]),
    Switch("dual descent", tuned(TUNING, most_dual_sweeps=0), [TIGER, FIREGRAPH, WIRELESS]),
    Switch("subproblems", tuned(TUNING, budget=0), [TIGER, GRID]),
    Switch(
        "dominance",
        lambda: mock.patch.object(dynamics, "_substitutes_and_movers", _without_dominance),
        [GRID, BOX, MARS, BIDDING],
    ),
    Switch(
        "public moves", lambda: mock.patch.object(dynamics, "_substitutes_and_movers", _without_public_moves), [BIDDING]
    ),
    Switch("passes", tuned(TUNING, first_decrease=1), [TIGER, BOX, MARS, FIRE, BIDDING]),
    Switch("abandoning passes", tuned(TUNING, most_pass_growth=1e9), [TIGER, BOX, MARS, FIRE, BIDDING, MARS_LONG]),
    Switch("slack", tuned(TUNING, slack=0), [TIGER, BOX, MARS, BIDDING]),
    Switch("exact search by reach", tuned(TUNING, exact_reach=10**9), [RECYCLING, BROADCAST, MARS, MARS_LONG]),
    Switch("stalled factor", tuned(TUNING, stalled_factor=1), [SWITCH]),
    Switch("falling shares", tuned(scheduler, MIN_SHARE=1), [TIGER, MARS, SWITCH, MARS_LONG]),
    Switch(
        "fast informed bound",
        lambda: mock.patch.object(state_bounds, "fast_informed_q", lambda *_: ()),
        [RECYCLING_FOREVER, GRID_FOREVER, BOX_FOREVER],
    ),
]

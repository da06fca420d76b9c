"""The switches of the scheduler and of branch and bound."""

from unittest import mock

import numpy as np

from benchmarks.ablation import Row, Switch, tuned
from decbench.algorithms.solve import scheduler
from decbench.algorithms.solve.analysis import SEVERAL, ModelAnalysis
from decbench.algorithms.solve.branch_and_bound import dynamics
from decbench.algorithms.solve.branch_and_bound.tuning import TUNING

TIGER = Row("tiger", 5, 1, 10)
TIGER_12 = Row("tiger", 20, 1, 12)
GRID = Row("grid3x3", 3, 1, 6)
WIRELESS_5 = Row("wireless", 8, 1, 5)
BOX = Row("boxpushing", 3, 1, 6)
MARS = Row("mars", 3, 1, 11)
MARS_10 = Row("mars", 20, 1, 10)
FIREGRAPH = Row("firegraph:agents=3", 10, 1, 5)
RECYCLING = Row("recycling", 2, 1, 70)
BIDDING = Row("bidding:cards=8", 6)
BRIDGE = Row("openspiel:tiny_bridge_2p(abstracted=true)", 8)
SWITCH = Row("switch:agents=3", 4)
RECYCLING_FOREVER = Row("recycling", 2, 0.9)
MARS_LONG = Row("mars", 5, 1, 20, bound=52.5392 * 1.01)
WIRELESS = Row("wireless", 10, 0.99, J=-150.911)

_substitutes_and_movers = dynamics._substitutes_and_movers


def _without_dominance(analysis: ModelAnalysis) -> tuple[np.ndarray, np.ndarray]:
    return np.zeros((0, 0), np.int64), _substitutes_and_movers(analysis)[1]


def _without_public_moves(analysis: ModelAnalysis) -> tuple[np.ndarray, np.ndarray]:
    return _substitutes_and_movers(analysis)[0], np.full(analysis.model.states, SEVERAL)


SWITCHES = [
    Switch("Q tables", tuned(TUNING, table_priority=0), [BOX, MARS, RECYCLING_FOREVER, MARS_LONG]),
    Switch(
        "lookahead search",
        tuned(TUNING, lookahead_priority=0, exact_reach=10**9),
        [RECYCLING_FOREVER, TIGER, BOX, MARS, RECYCLING, MARS_LONG],
    ),
    Switch("exact search", tuned(TUNING, exact_priority=0), [TIGER, BOX, BIDDING]),
    Switch("subproblems", tuned(TUNING, max_branchings=0), [TIGER, GRID]),
    Switch("two-step plans", tuned(TUNING, max_joint_plans=0), [TIGER, TIGER_12, FIREGRAPH]),
    Switch("dual descent", tuned(TUNING, max_dual_sweeps=0), [TIGER, TIGER_12, FIREGRAPH]),
    Switch(
        "dominance",
        lambda: mock.patch.object(dynamics, "_substitutes_and_movers", _without_dominance),
        [GRID, BOX, MARS, BIDDING],
    ),
    Switch(
        "public moves", lambda: mock.patch.object(dynamics, "_substitutes_and_movers", _without_public_moves), [BIDDING]
    ),
    Switch("abandoning passes", tuned(TUNING, max_pass_growth=1e9), [TIGER, BOX, MARS, BIDDING, MARS_LONG]),
    Switch(
        "passes and abandoning",
        tuned(TUNING, first_decrease=1, max_pass_growth=1e9),
        [MARS, MARS_10, BRIDGE, MARS_LONG],
    ),
    Switch("slack", tuned(TUNING, slack=0), [TIGER, FIREGRAPH, WIRELESS_5]),
    Switch("exact search by reach", tuned(TUNING, exact_reach=10**9), [RECYCLING, MARS, MARS_LONG]),
    Switch("stalled factor", tuned(TUNING, stalled_factor=1), [SWITCH]),
    Switch("falling shares", tuned(scheduler, MIN_SHARE=1), [TIGER, MARS, SWITCH, WIRELESS]),
]

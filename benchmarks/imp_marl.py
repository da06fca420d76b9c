"""`decbench solve` on IMP-MARL's ten structures, scored by the authors' own reward. It takes about twelve minutes.

    python -m benchmarks.imp_marl [FILE]

The authors charge the risk of a collapse on the agents' beliefs, where examples/imp_marl.py charges real collapses. So
a policy's score differs a little from its J. This writes the table in docs/records.md.
"""

import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np

import decbench
from benchmarks.common import markdown_table, replace_table
from benchmarks.records import PAGE
from benchmarks.targets import IMP_MARL_TABLES
from examples import imp_marl
from examples.imp_marl import ACTIONS, YEARS, Tables

EPISODES = 20_000
INSPECT = ACTIONS.index("inspect")
REPAIR = ACTIONS.index("repair")


class Published(NamedTuple):
    """The best of 10 seeds and 101 checkpoints, from the appendix of Leroy's thesis. DQN is centralised."""

    n: int
    k: int
    campaign: bool
    heuristic: float
    learners: dict[str, float]


PUBLISHED = (
    Published(3, 2, False, -12.5, {"QMIX": -9.7}),
    Published(5, 4, False, -25.2, {"QMIX": -20.4}),
    Published(10, 9, False, -63.7, {"QMIX": -51.0}),
    Published(50, 48, False, -268.1, {"QPLEX": -212.8}),
    Published(100, 95, False, -262.4, {"QPLEX": -220.6}),
    Published(3, 2, True, -15.1, {"DQN": -13.5, "QMIX": -14.6}),
    Published(5, 4, True, -28.6, {"DQN": -26.6, "QMIX": -27.4}),
    Published(10, 9, True, -64.5, {"QMIX": -58.9}),
    Published(50, 48, True, -232.7, {"FACMAC": -160.7}),
    Published(100, 95, True, -231.5, {"FACMAC": -144.8}),
)


def course(tables: Tables, controller: decbench.Controller, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return one agent's actions [year, episode], and its belief in a failure [before or after, year, episode]."""
    assert controller.is_deterministic
    _, action_of, successor = controller.likeliest()
    nodes = rng.choice(controller.nodes, EPISODES, p=controller.initial)
    ages = np.zeros(EPISODES, int)
    beliefs = np.tile(tables.new, (EPISODES, 1))
    actions = np.zeros((YEARS, EPISODES), int)
    failure = np.zeros((2, YEARS, EPISODES))
    for year in range(YEARS):
        actions[year] = action_of[nodes]
        failure[0, year] = beliefs[:, -1]
        for age in np.unique(ages):
            beliefs[ages == age] = beliefs[ages == age] @ tables.growth[age]
        is_repaired = actions[year] == REPAIR
        beliefs[is_repaired] = tables.new
        ages = np.where(is_repaired, 0, ages + 1)
        failure[1, year] = beliefs[:, -1]

        is_inspected = actions[year] == INSPECT
        is_found = is_inspected & (rng.random(EPISODES) < beliefs @ tables.detection)
        beliefs[is_found] *= tables.detection
        beliefs[is_inspected & ~is_found] *= 1 - tables.detection
        beliefs /= beliefs.sum(axis=1, keepdims=True)
        nodes = successor[nodes, is_found.astype(int)]
    return actions, failure


def score(tables: Tables, policy: decbench.Policy, k: int, campaign: bool) -> tuple[float, float]:
    """Return the mean and the standard error of the authors' return."""
    rng = np.random.default_rng(0)
    prices = np.array(list(imp_marl.action_costs(campaign).values()))
    costs = np.zeros((YEARS, EPISODES))
    is_busy = np.zeros((YEARS, EPISODES), bool)
    # The probability of each number of failures that the structure survives.
    survivable = np.zeros((len(policy.agents) - k + 1, 2, YEARS, EPISODES))
    survivable[0] = 1
    for controller in policy.agents:
        actions, failure = course(tables, controller, rng)
        costs += prices[actions]
        is_busy |= actions > 0
        moved = survivable * failure
        survivable -= moved
        survivable[1:] += moved[:-1]
    before, after = 1 - survivable.sum(axis=0)
    costs += imp_marl.COLLAPSE_COST * np.where(after < before, after, after - before)
    if campaign:
        costs += imp_marl.CAMPAIGN_COST * is_busy
    returns = -(imp_marl.DISCOUNT ** np.arange(YEARS)) @ costs
    return float(returns.mean()), float(returns.std(ddof=1) / np.sqrt(EPISODES))


def row(file: Path, published: Published) -> list[str]:
    n, k, campaign, heuristic, learners = published
    seconds = 30 if n <= 10 else 120
    result = decbench.solve(imp_marl.structure(str(file), n, k, campaign), time_limit=seconds)
    mean, error = score(imp_marl.read_tables(file), result.policy, k, campaign)
    lead = mean - max(learners.values())
    verdict = "level" if abs(lead) <= 2 * error + 0.05 else "ahead" if lead > 0 else "behind"  # They print one decimal.
    theirs = "; ".join(f"{value}, {name}" for name, value in learners.items())
    ours = [f"{mean:.1f} ± {error:.2f}", verdict, f"{result.J:.2f}", f"{result.details['upper_bound']:.2f}"]
    return [f"{n}, {k}", "yes" if campaign else "no", str(heuristic), theirs, *ours, str(seconds)]


def main() -> None:
    file = Path(sys.argv[1]) if sys.argv[1:] else IMP_MARL_TABLES
    if not file.exists():
        print(f"Skipped IMP-MARL: there is no file {file}. examples/imp_marl.py says where to get it.")
        return
    rows = []
    for published in PUBLISHED:
        rows.append(row(file, published))
        print(" | ".join(rows[-1]), flush=True)
    header = ["n, k", "campaigns", "their heuristic", "their best learner", "our score", "", "J", "bound", "seconds"]
    replace_table(PAGE, "imp-marl", markdown_table(header, rows))


if __name__ == "__main__":
    main()

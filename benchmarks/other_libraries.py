"""`decbench.solve` on every registered OpenSpiel game that it takes, and on Gymnasium's tabular environments.

    python -m benchmarks.other_libraries [--time-limit SECONDS] [PROBLEM...]

It prints the tables of docs/other-libraries.md, and takes about two minutes. Each J of a game is checked against
OpenSpiel's own evaluation of the policy.
"""

import argparse
import logging
import math
import time
from collections import defaultdict
from typing import Any

import open_spiel.python.games  # noqa: F401  # registers the games that are written in Python
import pyspiel
from open_spiel.python.algorithms.expected_game_score import policy_value

import decbench
from benchmarks.common import load_model, machine, print_markdown

# Other sizes of games, and the games that need parameters or are cooperative only with them.
VARIANTS = [
    "tiny_bridge_2p(abstracted=true)",
    *(f"trade_comm(num_items={items})" for items in (3, 4, 5, 6)),
    *(f"coop_box_pushing(horizon={horizon})" for horizon in (3, 4)),
    "coin_game(players=1,rows=2,columns=3,num_coins_per_color=1,episode_length=4)",
    "coop_to_1p(game=tiny_hanabi())",
    "repeated_game(stage_game=matrix_coordination(),num_repetitions=5)",
    "turn_based_simultaneous_game(game=matrix_coordination())",
    "yacht(players=1)",
]
ENVIRONMENTS = ["FrozenLake-v1", "FrozenLake8x8-v1", "CliffWalking-v1", "CliffWalkingSlippery-v1", "Taxi-v4"]
GYM_GAMMA = 0.99
REASONS = ("not cooperative", "too large", "samples its chance events", "mean-field", "needs parameters")


def candidates() -> list[str]:
    """The registered games, but for those that declare opposed interests, with the variants and the environments."""
    opposed = (pyspiel.GameType.Utility.ZERO_SUM, pyspiel.GameType.Utility.CONSTANT_SUM)
    games = [kind.short_name for kind in pyspiel.registered_games() if kind.utility not in opposed]
    games.remove("chat_game")  # Without a language model it is a stub, drawn at random.
    return [f"openspiel:{game}" for game in sorted(games + VARIANTS)] + [f"gym:{name}" for name in ENVIRONMENTS]


def value_in_openspiel(model: decbench.DecPOMDP, result: decbench.Result) -> float:
    policy = decbench.openspiel_policy(model, result)
    simultaneous = policy.game.get_type().dynamics == pyspiel.GameType.Dynamics.SIMULTANEOUS
    return float(policy_value(policy.game.new_initial_state(), policy if simultaneous else [policy] * model.agents)[0])


def solved(model: decbench.DecPOMDP, time_limit: float) -> list[Any]:
    is_game = model.name.startswith("openspiel:")
    result = decbench.solve(model, gamma=None if is_game else GYM_GAMMA, time_limit=time_limit)
    if is_game and not math.isclose(theirs := value_in_openspiel(model, result), result.J, abs_tol=1e-9):
        raise SystemExit(f"{model.name}: J is {result.J}, but OpenSpiel gives {theirs}.")
    bound = "proved" if result.status == "converged" else f"{result.details['upper_bound']:.6g}"
    return [f"{result.J:.6g}", bound, f"{result.time_s:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*")
    parser.add_argument("--time-limit", type=float, default=20)
    arguments = parser.parse_args()
    logging.getLogger("decbench").setLevel(logging.ERROR)
    rows = []
    refused = defaultdict(list)
    slowest = 0.0
    for problem in arguments.problems or candidates():
        start = time.process_time()
        try:
            model = load_model(problem)
        except decbench.InputError as error:
            slowest = max(slowest, time.process_time() - start)
            reason = next((reason for reason in REASONS if reason in str(error)), str(error))
            refused[reason].append(f"`{problem.partition(':')[2]}`")
            continue
        loading = f"{time.process_time() - start:.1f}"
        rows.append([f"`{problem}`", f"{model.states:,}", loading, *solved(model, arguments.time_limit)])
    print(machine())
    print_markdown(["problem", "states", "loading, s", "J", "bound", "solving, s"], rows)
    print_markdown(["refused", "games"], [[reason, ", ".join(games)] for reason, games in refused.items()])
    print(f"The slowest refusal took {slowest:.1f} s.")


if __name__ == "__main__":
    main()

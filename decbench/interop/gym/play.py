"""Seeded episodes in an environment, which are held against the rules that were read from it.

Random play seldom meets a distant reward, such as Taxi's for a delivery. So the rules also serve as a map, by which the
agent seeks out every transition that has not occurred yet.
"""

import math
import random
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from decbench.interop.replay import SURPRISE_THRESHOLD, PlayedStep, Replay
from decbench.interop.rules import NO_ACTION, ImportedRules, Move
from decbench.util.budget import Budget
from decbench.util.errors import InputError

_RANDOM_STEPS = 2000
_CAUTIOUS_STEPS = 10_000
# The search for unmet transitions ends after this many steps, and this many more for each state and action.
_SEARCH_STEPS = 100_000
_SEARCH_STEPS_PER_PAIR = 10
_MAX_TRIES_PER_PAIR = 2000
_PLANNING_DISCOUNT = 0.95
_MAX_PLANNING_SWEEPS = 1000
# A sweep over this many transitions takes about as long as a step of an environment.
_TRANSITIONS_PER_STEP = 1000
_REWARD_TOLERANCE = 1e-6  # Environments often return single precision.

Chooser = Callable[[Any], Any]  # Takes a state, and returns an action, or None to give up the episode.


def hashable(value: Any) -> Any:
    """Return a NumPy value as a Python one that can be hashed."""
    if isinstance(value, np.ndarray) and value.ndim:
        return tuple(value.ravel().tolist())
    return value.item() if isinstance(value, np.generic | np.ndarray) else value


class Trial:
    """Plays an environment, and raises a MismatchError where it departs from the rules.

    `step_limit` is the number of steps after which episodes are truncated. It begins as the `TimeLimit`, and falls if
    the environment truncates sooner.
    """

    def __init__(self, env: Any, rules: ImportedRules, step_limit: int | None, budget: Budget) -> None:
        self.step_limit = step_limit
        self.steps = 0
        self._env = env
        self._rules = rules
        self._budget = budget
        self._replay = Replay(rules, _REWARD_TOLERANCE)
        self._random = random.Random(0)
        self._longest_without_truncation = 0

    def run(self) -> list[tuple[Any, Any]]:
        """Play the trial, and return the states and actions of which some result never occurred."""
        self._play(self._random_action, _RANDOM_STEPS)
        self._play(self._cautious_action, _CAUTIOUS_STEPS)
        explorer = _Explorer(self._rules, self._replay, self.step_limit, self._budget)
        last_step = self.steps + _SEARCH_STEPS + _SEARCH_STEPS_PER_PAIR * explorer.pairs
        while explorer.is_searching and self.steps < last_step:
            self._play_episode(explorer.action, last_step)
        self._replay.check_frequencies()
        return explorer.unmet()

    def _random_action(self, state: Any) -> Any:
        return self._random.choice(self._rules.actions(0, state))

    def _cautious_action(self, state: Any) -> Any:
        """A random one of the actions that are least likely to end the episode. Only long ones show a truncation."""
        risks = [_ending_probability(move) for move in self._rules.positions[state].moves]
        least = min(risks)
        actions = self._rules.actions(0, state)
        return self._random.choice([action for action, risk in zip(actions, risks, strict=True) if risk == least])

    def _play(self, choose: Chooser, steps: int) -> None:
        last_step = self.steps + steps
        while self.steps < last_step:
            self._play_episode(choose, last_step)

    def _play_episode(self, choose: Chooser, last_step: int) -> None:
        observation, _ = self._env.reset(seed=self.steps)
        self._replay.restart()
        self._advance(NO_ACTION, observation, 0.0, terminated=False)
        length = 0
        while self.steps < last_step:
            state = self._replay.state
            if not self._rules.actions(0, state):
                raise InputError(f"{self._rules.name} reaches the state {state!r:.60}, in which P lists no action.")
            action = choose(state)
            if action is None:
                return
            observation, reward, terminated, truncated, _ = self._env.step(action)
            self._advance(action, observation, float(reward), bool(terminated))
            length += 1
            if terminated:
                return
            self._record_length(length, truncated)
            if truncated:
                return

    def _advance(self, action: Any, observation: Any, reward: float, terminated: bool) -> None:
        self.steps += 1
        self._budget.check(None, "comparing steps with P")
        event = None if terminated else hashable(observation)
        # The event is all that the agent is shown, so there is nothing more to compare.
        self._replay.advance(PlayedStep((action,), event, reward, terminated, shown=()))

    def _record_length(self, length: int, truncated: bool) -> None:
        """Only a truncation after a fixed number of steps can be stated, as a horizon."""
        if truncated:
            self.step_limit = min(length, self.step_limit or length)
        else:
            self._longest_without_truncation = max(self._longest_without_truncation, length)
        if self.step_limit and self._longest_without_truncation >= self.step_limit:
            raise InputError(
                f"{self._rules.name} truncates some episodes after {self.step_limit} steps, but not all. "
                "Neither P nor a horizon can state that. List such an end in P, as terminated."
            )


class _Explorer:
    """Leads the agent to the actions of which some result has not occurred yet.

    A state is a target while it has such an action. Value iteration finds the way to the nearest target.
    """

    def __init__(self, rules: ImportedRules, replay: Replay, step_limit: int | None, budget: Budget) -> None:
        self._rules = rules
        self._replay = replay
        self._budget = budget
        self._states = _reachable_states(rules, step_limit)
        self._index = {state: index for index, state in enumerate(self._states)}
        # For each target and action, the results to be met, and the number of tries after which it is given up.
        self._targets = {state: self._goals(state) for state in self._states}

        moves = [move for state in self._states for move in rules.positions[state].moves]
        self.pairs = len(moves)
        self._first_pair = np.cumsum([0] + [len(rules.positions[state].moves) for state in self._states])
        self._transitions = self._transition_matrix(moves)
        self._plan()

    @property
    def is_searching(self) -> bool:
        return bool(self._targets)

    def action(self, state: Any) -> Any:
        """Return an action that is still to be tried, or one that leads towards such. None means that none does."""
        self._steps_until_planning -= 1
        untried = self._pending_actions(state)
        if untried:
            return untried[0]
        if state not in self._index:
            return None
        x = self._index[state]
        if self._was_target[x] or self._values[x] == 0:
            if self._steps_until_planning > 0:
                return self._least_tried_action(state) if self._was_target[x] else None
            self._plan()
        if self._values[x] == 0:
            return None
        best = self._action_values[self._first_pair[x] : self._first_pair[x + 1]].argmax()
        return self._rules.actions(0, state)[best]

    def unmet(self) -> list[tuple[Any, Any]]:
        """Return the states and actions of which some result has not occurred."""
        return [
            (state, action)
            for state in self._states
            for action, (results, _) in self._goals(state).items()
            if not results <= self._met(state, action).keys()
        ]

    def _goals(self, state: Any) -> dict[Any, tuple[set[int], int]]:
        position = self._rules.positions[state]
        goals = {}
        for action, move in zip(position.legal[0], position.moves, strict=True):
            # After so many tries, the absence of a result is evidence against its probability.
            tries = math.ceil(1.2 * SURPRISE_THRESHOLD / min(branch.probability for branch in move))
            goals[action] = (set(self._replay.alike(move)), min(tries, _MAX_TRIES_PER_PAIR))
        return goals

    def _met(self, state: Any, action: Any) -> dict[int, int]:
        return self._replay.counts.get((state, (action,)), {})

    def _pending_actions(self, state: Any) -> list[Any]:
        """The actions that make the state a target. It stops being one when there are none."""
        pending = []
        for action, (results, max_tries) in self._targets.get(state, {}).items():
            met = self._met(state, action)
            if not results <= met.keys() and sum(met.values()) < max_tries:
                pending.append(action)
        if not pending:
            self._targets.pop(state, None)
        return pending

    def _least_tried_action(self, state: Any) -> Any:
        return min(self._rules.actions(0, state), key=lambda action: sum(self._met(state, action).values()))

    def _transition_matrix(self, moves: list[Move]) -> sparse.csr_array:
        rows = []
        columns = []
        probabilities = []
        for pair, move in enumerate(moves):
            for branch in move:
                if branch.successor in self._index:
                    rows.append(pair)
                    columns.append(self._index[branch.successor])
                    probabilities.append(branch.probability)
        return sparse.csr_array((probabilities, (rows, columns)), shape=(len(moves), len(self._states)))

    def _plan(self) -> None:
        """Find each state's discounted probability of reaching a target."""
        self._was_target = np.array([bool(self._pending_actions(state)) for state in self._states])
        self._values = self._was_target.astype(float)
        sweeps = 0
        converged = False
        while not converged and sweeps < _MAX_PLANNING_SWEEPS:
            self._budget.check()
            self._action_values = _PLANNING_DISCOUNT * (self._transitions @ self._values)
            values = np.where(self._was_target, 1, np.maximum.reduceat(self._action_values, self._first_pair[:-1]))
            converged = bool((values <= 1.01 * self._values).all())
            self._values = values
            sweeps += 1
        # The next plan waits until playing has taken about as long as this one.
        self._steps_until_planning = len(self._states) // 10 + sweeps * self._transitions.nnz // _TRANSITIONS_PER_STEP


def _ending_probability(move: Move) -> float:
    return sum(branch.probability for branch in move if branch.successor is None)


def _reachable_states(rules: ImportedRules, step_limit: int | None) -> list[Any]:
    """The states in which the agent can act before its episode is truncated."""
    found: dict[Any, None] = {}
    layer = [rules.root]
    depth = 0
    while layer and depth != step_limit:
        successors = (branch.successor for state in layer for move in rules.positions[state].moves for branch in move)
        layer = [state for state in dict.fromkeys(successors) if state is not None and state not in found]
        found.update(dict.fromkeys(layer))
        depth += 1
    return list(found)

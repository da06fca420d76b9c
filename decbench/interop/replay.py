"""Holds episodes that a library has played against the rules that were imported from it."""

import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

from decbench.interop.rules import NO_ACTION, Branch, ImportedRules, Move

# A count is improbable if the Chernoff bound on its probability is below exp(-25), which is 1e-11.
SURPRISE_THRESHOLD = 25


class MismatchError(Exception):
    """The library did something that the rules do not allow. The message is a clause that says what."""


class PlayedStep(NamedTuple):
    """A joint action, and what the library made of it. An episode opens with a step in which all agents wait.

    `event` is as in `Branch`. `shown` holds what the library then showed each agent, or None if it showed nothing.
    """

    actions: tuple[Any, ...]
    event: Any
    reward: float
    ended: bool
    shown: tuple[Hashable, ...]


class Replay:
    """Follows played steps through the rules, and raises a MismatchError at the first difference.

    The rules must list each step's event, with its reward and its end. Wherever an agent acts, its history in the
    rules must say exactly as much as what the library has shown it.

    Attributes
    ----------
    state
        The current state of the rules.
    counts : dict
        For each state and joint action, how often each of its branches has occurred, by index.
    """

    def __init__(self, rules: ImportedRules, reward_tolerance: float) -> None:
        self._rules = rules
        self._reward_tolerance = reward_tolerance
        self.counts: defaultdict[tuple[Any, tuple[Any, ...]], Counter[int]] = defaultdict(Counter)
        # Histories are numbered, so that extending one takes constant time.
        self._history_numbers: dict[Hashable, int] = {}
        self._shown_for_observed: dict[int, int] = {}
        self._observed_for_shown: dict[int, int] = {}
        self.restart()

    def restart(self) -> None:
        """Go back to the start of an episode."""
        self.state = self._rules.root
        self._reward_sizes = 0.0
        self._observed = [self._number(agent) for agent in range(self._rules.agents)]
        self._shown = list(self._observed)

    def advance(self, step: PlayedStep) -> None:
        """Take one played step."""
        position = self._rules.positions[self.state]
        try:
            move = position.move(step.actions)
        except ValueError:
            raise MismatchError("its legal actions are not those that were listed") from None
        index = self._matching_index(move, step)
        self.counts[self.state, step.actions][index] += 1
        self._reward_sizes += abs(step.reward)

        self._enter(move[index], step.actions)
        # The rules may have steps in which all agents wait, which the library does not play.
        while self.state is not None and self._rules.positions[self.state].all_wait:
            ((waiting,),) = self._rules.positions[self.state].moves
            self._enter(waiting, (NO_ACTION,) * self._rules.agents)
        if self.state is not None:
            self._compare_histories(step)

    def alike(self, move: Move) -> list[int]:
        """For each branch, the index of the first one that cannot be told from it in play."""
        first: dict[Any, list[int]] = defaultdict(list)
        indices = []
        for index, branch in enumerate(move):
            earlier = first[branch.event]
            earlier.append(index)
            indices.append(next(k for k in earlier if self._same_reward(move[k].reward, branch.reward)))
        return indices

    def check_frequencies(self) -> None:
        """Raise a MismatchError if the library has drawn some branch far more or less often than the rules say."""
        for (state, actions), counts in self.counts.items():
            move = self._rules.positions[state].move(actions)
            probabilities: dict[int, float] = defaultdict(float)
            for index, branch in zip(self.alike(move), move, strict=True):
                probabilities[index] += branch.probability
            for index in improbable(counts, probabilities):
                raise MismatchError(
                    f"{self._place(state, actions)} led to {_result(move[index].event)} {counts[index]:,} times in "
                    f"{counts.total():,}, but its listed probability is {probabilities[index]:.6g}"
                )

    def _matching_index(self, move: Move, step: PlayedStep) -> int:
        listed_rewards = []
        for index, branch in enumerate(move):
            if branch.event == step.event and (branch.successor is None) == step.ended:
                if self._same_reward(branch.reward, step.reward):
                    return index
                listed_rewards.append(branch.reward)
        happened = f"{self._place(self.state, step.actions)} led to {_result(step.event)}"
        if listed_rewards:
            raise MismatchError(f"{happened} with the reward {step.reward}, but {listed_rewards[0]} is listed")
        raise MismatchError(f"{happened}, which is not listed")

    def _same_reward(self, listed: float, played: float) -> bool:
        # A game's reward is a difference of two returns, so it has their rounding errors.
        return math.isclose(listed, played, rel_tol=self._reward_tolerance, abs_tol=1e-12 * self._reward_sizes)

    def _enter(self, branch: Branch, actions: Sequence[Any]) -> None:
        self.state = branch.successor
        if self.state is None:
            return
        position = self._rules.positions[self.state]
        for agent, past in enumerate(self._observed):
            self._observed[agent] = self._number(past, actions[agent], position.observed[agent], position.legal[agent])

    def _compare_histories(self, step: PlayedStep) -> None:
        position = self._rules.positions[self.state]
        for agent, shown in enumerate(step.shown):
            action = step.actions[agent]
            if action != NO_ACTION:
                self._shown[agent] = self._number(self._shown[agent], action)
            if shown is not None:
                self._shown[agent] = self._number(self._shown[agent], shown, position.legal[agent])
            if not position.legal[agent]:
                continue
            in_rules = self._observed[agent]
            in_library = self._shown[agent]
            if self._shown_for_observed.setdefault(in_rules, in_library) != in_library:
                raise MismatchError(f"agent {agent} was shown more than the listed observations say")
            if self._observed_for_shown.setdefault(in_library, in_rules) != in_rules:
                raise MismatchError(f"agent {agent} was shown less than the listed observations say")

    def _number(self, *history: Hashable) -> int:
        return self._history_numbers.setdefault(history, len(self._history_numbers))

    def _place(self, state: Any, actions: Sequence[Any]) -> str:
        if state == self._rules.root:
            return "the start"
        taken = ", ".join(str(action) for action in actions)
        return f"action {taken} in state {self._rules.state_name(state):.100}"


def improbable(counts: Counter[Any], probabilities: Mapping[Any, float]) -> list[Any]:
    """Return the outcomes whose counts do not fit these probabilities, by a Chernoff bound on each count."""
    draws = counts.total()
    found = []
    for outcome in {**probabilities, **counts}:
        expected = draws * min(probabilities.get(outcome, 0.0), 1.0)
        count = counts[outcome]
        if _surprise(count, expected) + _surprise(draws - count, draws - expected) > SURPRISE_THRESHOLD:
            found.append(outcome)
    return found


def _surprise(count: int, expected: float) -> float:
    """One term of the number of draws times a Kullback-Leibler divergence."""
    if count == 0:
        return 0.0
    return count * math.log(count / expected) if expected > 0 else math.inf


def _result(event: Any) -> str:
    return "the end" if event is None else f"{event!r:.60}"

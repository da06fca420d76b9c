"""Rules that are too large to enumerate, as a simulator."""

import copy
import math
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any, NoReturn

import numpy as np

from decbench.model.alphabet import NO_CHOICE, Alphabet, episode_of_rules
from decbench.model.checked_rules import CheckedRules
from decbench.model.episode import END, OTHER, START, Episode, name_of
from decbench.model.outcomes import Outcomes
from decbench.model.problem import SAMPLING_ADVICE, Problem
from decbench.model.rules import Rules
from decbench.model.sampler import Sampler
from decbench.util.budget import Budget
from decbench.util.errors import LimitError

# The seeded random play that finds the actions and observations.
_TRIAL_STEPS = 20_000
_LONGEST_TRIAL = 1000
# If all trials end, an undiscounted episode is cut off after this many times the longest.
_LENGTH_MARGIN = 10
_FEATURES = 16


class RulesSimulator(Problem, Sampler):
    """Draws the steps of rules, with the same conventions as their tensors would have.

    The actions and observations are those that the rules list or that seeded random play meets. Any later observation
    is received as "(other)". `refusal` says why the rules have no tensors. The loader sets the `fingerprint`.
    """

    actions: tuple[int, ...]
    observations: tuple[int, ...]
    batch = 2**10
    longest_episode: float = math.inf

    def __init__(self, rules: Rules, refusal: str, budget: Budget) -> None:
        self.rules = CheckedRules(rules)
        self.refusal = refusal
        self._reward_factor = 1.0
        self._metric_names: dict[str, float] = {}
        self.name = self.rules.name
        self.agent_names = self.rules.agent_names
        self.discount = self.rules.discount
        self._alphabets = [Alphabet(self.rules, agent) for agent in range(self.rules.agents)]
        first, later, self.longest_episode = self._try_out(budget)
        self._observes_first = any(len(met) > 1 for met in first)

        first_sets = []
        signals = []
        for alphabet, met_first, met_later in zip(self._alphabets, first, later, strict=True):
            first_set = NO_CHOICE
            if self._observes_first:
                met_later |= met_first
            elif met_first:
                ((_, first_set),) = met_first
            first_sets.append(first_set)
            signals.append([*alphabet.ordered(met_later, first_set), (OTHER, NO_CHOICE), (END, NO_CHOICE)])
        self._indices = [{signal: index for index, signal in enumerate(received)} for received in signals]
        self.action_names = tuple(alphabet.action_names() for alphabet in self._alphabets)
        self.observation_names = tuple(map(Alphabet.signal_names, self._alphabets, signals))
        self.actions = tuple(map(len, self.action_names))
        self.observations = tuple(map(len, signals))
        episode = episode_of_rules(self.rules, self._alphabets, signals, first_sets, self._observes_first)
        self.episode = replace(episode, terminal_state=-1 if self.always_ends else None)

    @property
    def digest(self) -> str:
        return self.fingerprint.digest

    def __repr__(self) -> str:
        return f"Simulator({self.name!r}, agents={self.agents})"

    def tensors(self, purpose: str = "This") -> NoReturn:
        raise LimitError(
            f"{purpose} needs a model's tensors, but the rules of {self.name} are too large. {self.refusal} "
            "If the states never stop growing, keep less in them, or give the class a `horizon`. "
            f"The rules still work as a simulator: use {SAMPLING_ADVICE}"
        )

    def sampler(self) -> Sampler:
        return self

    def without_episode(self, reward_factor: float = 1.0) -> "RulesSimulator":
        plain = copy.copy(self)
        plain.episode = Episode()
        plain._reward_factor = reward_factor
        return plain

    def reset(self, rng: np.random.Generator, episodes: int) -> np.ndarray:
        """Each episode's state is a cell that holds the user's state, and whether the first observation is due."""
        start = self.rules.outcomes("start")
        cells = np.empty(episodes, dtype=object)
        for k in range(episodes):
            cells[k] = _Cell(_draw(start, rng), self._observes_first, self.rules)
        return cells

    def step(self, rng: np.random.Generator, states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, ...]:
        observations = np.tile(np.array(self.observations) - 1, (len(states), 1))  # the end
        rewards = np.zeros(len(states))
        ended = np.ones(len(states), dtype=bool)
        following = states.copy()
        for k, (cell, chosen) in enumerate(zip(states, actions.tolist(), strict=True)):
            state = cell.state
            joint = None
            if not cell.is_first and not self.rules.terminal(state):
                joint = self._joint_action(state, chosen)
                state = _draw(self.rules.outcomes("transition", cell.state, joint), rng)
                rewards[k] = self._reward_factor * self.rules.reward(cell.state, joint, state)
            following[k] = _Cell(state, False, self.rules)
            ended[k] = self.rules.terminal(state)
            if not ended[k]:
                for agent, (outcomes, legal) in enumerate(self._signals(joint, state)):
                    indices = self._indices[agent]
                    observations[k, agent] = indices.get((_draw(outcomes, rng), legal), indices[OTHER, NO_CHOICE])
        return following, observations, rewards, ended

    @property
    def metric_names(self) -> tuple[str, ...]:
        return tuple(self._metric_names)

    def metrics(self, states: np.ndarray, actions: np.ndarray, next_states: np.ndarray) -> dict[str, np.ndarray]:
        found: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(len(states)))
        for k, (cell, chosen, following) in enumerate(zip(states, actions.tolist(), next_states, strict=True)):
            if self.rules.has_metrics and not cell.is_first and not self.rules.terminal(cell.state):
                joint = self._joint_action(cell.state, chosen)
                for name, value in self.rules.metrics(cell.state, joint, following.state).items():
                    found[name][k] = value
        return dict(found)

    def features(self, states: np.ndarray) -> np.ndarray:
        """The first numbers in each state. Other values are hashed to numbers."""
        features = np.zeros((len(states), 1 + _FEATURES))
        for row, cell in zip(features, states, strict=True):
            numbers = [cell.is_first, *_numbers(cell.state)[:_FEATURES]]
            row[: len(numbers)] = numbers
        return features

    def actions_taken(self, states: np.ndarray, actions: Sequence[int]) -> Sequence[Any]:
        if self.rules.terminal(states[0].state):
            return super().actions_taken(states, actions)
        return self._joint_action(states[0].state, actions)

    def _joint_action(self, state: Any, chosen: Sequence[int]) -> tuple[Any, ...]:
        """The user's actions for these indices. The first legal action stands in for an illegal one."""
        joint = []
        for alphabet, action in zip(self._alphabets, chosen, strict=True):
            legal = alphabet.legal_in(state)
            joint.append(alphabet.actions.keys_in_order[action if action in legal else legal[0]])
        return tuple(joint)

    def _signals(self, joint: tuple[Any, ...] | None, state: Any) -> Iterator[tuple[Outcomes, int]]:
        """Each agent's distribution of observations, and its legal set. `joint` is None at the start."""
        for agent, alphabet in enumerate(self._alphabets):
            if joint is None:
                outcomes = self.rules.outcomes("first_observation", agent, state)
            else:
                outcomes = self.rules.outcomes("observe", agent, joint, state)
            yield outcomes, alphabet.legal_set(state)

    def _record(self, met: list[set[Any]], joint: tuple[Any, ...] | None, state: Any) -> None:
        if not self.rules.terminal(state):
            for own, (outcomes, legal) in zip(met, self._signals(joint, state), strict=True):
                own.update((value, legal) for value, _ in outcomes)

    def _try_out(self, budget: Budget) -> tuple[list[set[Any]], list[set[Any]], float]:
        """Each agent's first and later signals in random play, and a length that no episode is likely to pass."""
        rules = self.rules
        rng = np.random.default_rng(0)
        start = rules.outcomes("start")
        first: list[set[Any]] = [set() for _ in self._alphabets]
        later: list[set[Any]] = [set() for _ in self._alphabets]
        # Few episodes may fit in the trial, so the first observations are taken from the start distribution itself.
        for state, _ in start[:_TRIAL_STEPS]:
            self._record(first, None, state)
        steps = 0
        longest = 1.0
        while steps < _TRIAL_STEPS:
            state = _draw(start, rng)
            joint = None
            length = 0
            while length < (rules.horizon or _LONGEST_TRIAL) and not rules.terminal(state):
                budget.check(min((steps + length) / _TRIAL_STEPS, 1), "finding the observations by random play")
                self._record(first if joint is None else later, joint, state)
                legal_sets = [alphabet.legal_in(state) for alphabet in self._alphabets]
                joint = self._joint_action(state, [legal[int(rng.random() * len(legal))] for legal in legal_sets])
                following = _draw(rules.outcomes("transition", state, joint), rng)
                rules.reward(state, joint, following)
                if rules.has_metrics:
                    self._metric_names |= rules.metrics(state, joint, following)
                state = following
                length += 1
            steps += length + 1
            longest = max(longest, length if rules.terminal(state) else math.inf)
        return first, later, _LENGTH_MARGIN * longest


class _Cell:
    """Keeps NumPy from looking inside a user's state."""

    __slots__ = ("_rules", "is_first", "state")

    def __init__(self, state: Any, is_first: bool, rules: CheckedRules) -> None:
        self.state = state
        self.is_first = is_first
        self._rules = rules

    def __str__(self) -> str:
        return START if self.is_first else str(self._rules.call("state_name", self.state))


def _draw(outcomes: Outcomes, rng: np.random.Generator) -> Any:
    left = rng.random() if len(outcomes) > 1 else 0.0
    for outcome, probability in outcomes:
        left -= probability
        if left < 0:
            return outcome
    return outcomes[-1][0]


def _numbers(state: Any) -> list[float]:
    if is_dataclass(state):
        state = tuple(getattr(state, field.name, None) for field in fields(state))
    if isinstance(state, tuple):
        return [number for part in state for number in _numbers(part)]
    if isinstance(state, np.generic):
        state = state.item()
    if isinstance(state, int | float) and abs(state) < 1e15:
        return [float(state)]
    return [float(zlib.crc32(name_of(state).encode()) % 16)]

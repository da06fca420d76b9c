"""Rules that are too large to enumerate, as a simulator."""

import hashlib
import math
import secrets
import zlib
from collections.abc import Callable, Iterator
from dataclasses import fields, is_dataclass
from typing import Any, NoReturn

import numpy as np

from decbench.model.alphabet import NO_CHOICE, Alphabet
from decbench.model.checked_rules import CheckedRules, Outcomes
from decbench.model.episode import END, OTHER, START, Episode, name_of
from decbench.model.problem import SAMPLING_ADVICE, Problem
from decbench.model.rules import Rules
from decbench.model.simulator import Simulator
from decbench.util.errors import LimitError

# The seeded random play that finds the actions and observations.
_TRIAL_STEPS, _LONGEST_TRIAL = 20_000, 1000
# If all trials end, an undiscounted episode is cut off after this many times the longest.
_LENGTH_MARGIN = 10
_FEATURES = 16


class RulesSimulator(Problem, Simulator):
    """Draws the steps of rules, with the same conventions as their tensors would have.

    The actions and observations are those that the rules list or that seeded random play meets. Any later observation
    is received as "(other)". `make` returns the rules, `refusal` says why they have no tensors, and `source`
    identifies their code.
    """

    batch = 2**10
    digest: str = ""
    longest_episode: float = math.inf
    actions: tuple[int, ...]
    observations: tuple[int, ...]

    def __init__(self, make: Callable[[], Rules], refusal: str, source: bytes | None, scale: float = 1.0) -> None:
        self._arguments, self.refusal, self._scale = (make, refusal, source), refusal, scale
        self.rules = rules = CheckedRules(make())
        self.name, self.agent_names, self.discount = rules.name, rules.agent_names, rules.discount
        self._alphabets = alphabets = [Alphabet(rules, agent) for agent in range(rules.agents)]
        first, later, self.longest_episode = self._try_out()
        self._observes_first = any(len(own) > 1 for own in first)
        first_sets = [NO_CHOICE if self._observes_first or not own else next(iter(own))[1] for own in first]
        signals = [
            [
                *own.ordered(after | before if self._observes_first else after, legal),
                (OTHER, NO_CHOICE),
                (END, NO_CHOICE),
            ]
            for own, before, after, legal in zip(alphabets, first, later, first_sets, strict=True)
        ]
        self._indices = [{signal: index for index, signal in enumerate(own)} for own in signals]
        self.action_names = tuple(tuple(own.action_names()) for own in alphabets)
        self.observation_names = tuple(tuple(own.signal_names(s)) for own, s in zip(alphabets, signals, strict=True))
        self.actions, self.observations = tuple(map(len, self.action_names)), tuple(map(len, signals))
        legal = tuple(
            own.masks()[[*(legal_set for _, legal_set in received), first_set]]
            for own, received, first_set in zip(alphabets, signals, first_sets, strict=True)
        )
        self.episode = Episode(
            horizon=rules.horizon,
            first_observation=self._observes_first,
            terminal_state=None if self.longest_episode == math.inf else -1,
            legal_actions=None if all(own.all() for own in legal) else legal,
            action_values=tuple(tuple(own.actions) for own in alphabets),
            observation_values=tuple(tuple(value for value, _ in own) for own in signals),
            fixed_first_observations=() if self._observes_first else rules.fixed_first_observations(),
        )
        self.digest = hashlib.sha256(source or secrets.token_bytes()).hexdigest()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (*self._arguments, self._scale), {"digest": self.digest, "episode": self.episode}

    def __repr__(self) -> str:
        return f"Simulator({self.name!r}, agents={self.agents})"

    def tensors(self, purpose: str = "This") -> NoReturn:
        raise LimitError(
            f"{purpose} needs a model's tensors, but the rules of {self.name} are too large. {self.refusal} "
            "If the states never stop growing, keep less in them, or give the class a `horizon`. "
            f"The rules still work as a simulator: use {SAMPLING_ADVICE}"
        )

    def sampler(self) -> Simulator:
        return self

    def without_episode(self, reward_factor: float = 1.0) -> "RulesSimulator":
        plain = object.__new__(type(self))
        vars(plain).update(vars(self), _scale=reward_factor, episode=Episode())
        return plain

    def reset(self, rng: np.random.Generator, episodes: int) -> np.ndarray:
        """Each episode's state is a cell that holds the user's state, and whether the first observation is due."""
        start, cells = self.rules.outcomes("start"), np.empty(episodes, dtype=object)
        for k in range(episodes):
            cells[k] = _Cell(_draw(start, rng), self._observes_first, self.rules)
        return cells

    def step(self, rng: np.random.Generator, states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, ...]:
        observations = np.tile(np.array(self.observations) - 1, (len(states), 1))
        rewards, ended = np.zeros(len(states)), np.ones(len(states), dtype=bool)
        following = states.copy()
        for k, (cell, chosen) in enumerate(zip(states, actions.tolist(), strict=True)):
            state, joint = cell.state, None
            if not cell.is_first and not self.rules.terminal(state):
                joint = self.joint_action(state, chosen)
                state = _draw(self.rules.outcomes("transition", cell.state, joint), rng)
                rewards[k] = self._scale * self.rules.reward(cell.state, joint, state)
            following[k], ended[k] = _Cell(state, False, self.rules), self.rules.terminal(state)
            if not ended[k]:
                signals = zip(self._indices, self._signals(joint, state), strict=True)
                observations[k] = [own.get((_draw(seen, rng), legal), len(own) - 2) for own, (seen, legal) in signals]
        return following, observations, rewards, ended

    def features(self, states: np.ndarray) -> np.ndarray:
        """The first numbers in each state. Other values are hashed to numbers."""
        return np.array([[cell.is_first, *(_numbers(cell.state) + [0.0] * _FEATURES)[:_FEATURES]] for cell in states])

    def joint_action(self, state: Any, chosen: list[int]) -> tuple[Any, ...]:
        """The user's actions for these indices. The first legal action stands in for an illegal one."""
        legal = (own.legal_sets.keys_in_order[own.legal_set(state)] for own in self._alphabets)
        choices = zip(self._alphabets, chosen, legal, strict=True)
        return tuple(own.actions.keys_in_order[a if a in allowed else allowed[0]] for own, a, allowed in choices)

    def _signals(self, joint: tuple[Any, ...] | None, state: Any) -> Iterator[tuple[Outcomes, int]]:
        """Each agent's distribution of observations, and its legal set. `joint` is None at the start."""
        question = ("first_observation", state) if joint is None else ("observe", joint, state)
        for agent, own in enumerate(self._alphabets):
            yield self.rules.outcomes(question[0], agent, *question[1:]), own.legal_set(state)

    def _record(self, met: list[set[Any]], joint: tuple[Any, ...] | None, state: Any) -> None:
        if not self.rules.terminal(state):
            for own, (outcomes, legal) in zip(met, self._signals(joint, state), strict=True):
                own.update((value, legal) for value, _ in outcomes)

    def _try_out(self) -> tuple[list[set[Any]], list[set[Any]], float]:
        """Each agent's first and later signals in random play, and a length that no episode is likely to pass."""
        rules, rng, start = self.rules, np.random.default_rng(0), self.rules.outcomes("start")
        first: list[set[Any]] = [set() for _ in self._alphabets]
        later: list[set[Any]] = [set() for _ in self._alphabets]
        # Few episodes may fit in the trial, so the first observations are taken from the start distribution itself.
        for state, _ in start[:_TRIAL_STEPS]:
            self._record(first, None, state)
        steps, longest = 0, 1.0
        while steps < _TRIAL_STEPS:
            state, joint, length = _draw(start, rng), None, 0
            while length < (rules.horizon or _LONGEST_TRIAL) and not rules.terminal(state):
                self._record(first if joint is None else later, joint, state)
                legal = (own.legal_sets.keys_in_order[own.legal_set(state)] for own in self._alphabets)
                joint = self.joint_action(state, [allowed[int(rng.random() * len(allowed))] for allowed in legal])
                before, state, length = state, _draw(rules.outcomes("transition", state, joint), rng), length + 1
                rules.reward(before, joint, state)
            steps += length + 1
            longest = max(longest, length if rules.terminal(state) else math.inf)
        return first, later, _LENGTH_MARGIN * longest


class _Cell:
    """Keeps NumPy from looking inside a user's state."""

    __slots__ = ("_rules", "is_first", "state")

    def __init__(self, state: Any, is_first: bool, rules: CheckedRules) -> None:
        self.state, self.is_first, self._rules = state, is_first, rules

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

"""Indices for the actions and observations that one agent meets in a problem's rules."""

from collections import Counter
from collections.abc import Hashable, Sequence
from numbers import Real
from typing import Any, Generic, TypeVar

import numpy as np

from decbench.model.checked_rules import CheckedRules
from decbench.model.episode import END, WAIT, Episode, distinct_names, name_of

Key = TypeVar("Key", bound=Hashable)

# The index of the empty set of legal actions. It belongs to the steps in which actions have no effect.
NO_CHOICE = 0


class Numbering(dict[Key, int], Generic[Key]):
    """Gives each new key the next index. `keys_in_order[index]` is the key."""

    def __init__(self) -> None:
        self.keys_in_order: list[Key] = []

    def __missing__(self, key: Key) -> int:
        self.add(key)
        return len(self) - 1

    def add(self, key: Key) -> None:
        """Give the key an index, unless it has one."""
        if key not in self:
            self[key] = len(self)
            self.keys_in_order.append(key)


class Alphabet:
    """One agent's actions, its sets of legal actions, and its signals.

    An agent sees which actions it has, so what it receives, a signal, is an observation together with a legal set.
    """

    def __init__(self, rules: CheckedRules, agent: int) -> None:
        self._rules = rules
        self._agent = agent
        self.actions: Numbering[Any] = Numbering()
        self.legal_sets: Numbering[tuple[int, ...]] = Numbering()
        self.legal_sets.add(())
        self._known_lists: dict[tuple[Any, ...], int] = {}
        for action in rules.values("all_actions", agent):
            self.actions.add(action)

    def legal_set(self, state: Any) -> int:
        """The index of the set of legal actions in `state`. A waiting agent has the one action None."""
        listed = self._rules.values("actions", self._agent, state)
        if listed not in self._known_lists:
            indices = {self.actions[action] for action in listed or (None,)}
            self._known_lists[listed] = self.legal_sets[tuple(sorted(indices))]
        return self._known_lists[listed]

    def legal_in(self, state: Any) -> tuple[int, ...]:
        """The indices of the legal actions in `state`."""
        return self.legal_sets.keys_in_order[self.legal_set(state)]

    def action_names(self) -> tuple[str, ...]:
        names = [WAIT if action is None else name_of(action) for action in self.actions]
        return tuple(distinct_names(names or [WAIT]))

    def ordered(self, signals: set[tuple[Any, int]], first_set: int) -> list[tuple[Any, int]]:
        """The signals, in an order that does not depend on when they were met, with those that the rules list."""
        listed = {value: rank for rank, value in enumerate(self._rules.values("all_observations", self._agent))}
        met = {value for value, _ in signals}

        def key(signal: tuple[Any, int]) -> tuple[Any, ...]:
            value, legal = signal
            number = value if isinstance(value, Real) else np.inf
            return legal == NO_CHOICE, listed.get(value, len(listed)), number, name_of(value), legal

        return sorted(signals | {(value, first_set) for value in listed if value not in met}, key=key)

    def signal_names(self, signals: list[tuple[Any, int]]) -> tuple[str, ...]:
        """An observation that comes with several legal sets is followed by the set, in brackets."""
        actions = self.action_names()
        counts = Counter(value for value, _ in signals)

        def name(value: Any, legal: int) -> str:
            if counts[value] == 1 or value is END:
                return name_of(value)
            return f"{name_of(value)} [{', '.join(sorted(actions[a] for a in self.legal_sets.keys_in_order[legal]))}]"

        return tuple(distinct_names([name(*signal) for signal in signals]))

    def masks(self) -> np.ndarray:
        """legal[set, action]. Where actions have no effect, all count as legal."""
        legal = np.zeros((len(self.legal_sets), max(len(self.actions), 1)), dtype=bool)
        for actions, index in self.legal_sets.items():
            legal[index, list(actions) or slice(None)] = True
        return legal


def episode_of_rules(
    rules: CheckedRules,
    alphabets: Sequence[Alphabet],
    signals: Sequence[list[tuple[Any, int]]],
    first_sets: Sequence[int],
    observes_first: bool,
) -> Episode:
    """The episode structure, apart from its end, given each agent's signals and its legal set before any of them."""
    legal = []
    for alphabet, received, first_set in zip(alphabets, signals, first_sets, strict=True):
        legal_sets = [legal_set for _, legal_set in received]
        legal.append(alphabet.masks()[[*legal_sets, first_set]])
    return Episode(
        horizon=rules.horizon,
        first_observation=observes_first,
        legal_actions=None if all(mask.all() for mask in legal) else tuple(legal),
        action_values=tuple(tuple(alphabet.actions) or (None,) for alphabet in alphabets),
        observation_values=tuple(tuple(value for value, _ in received) for received in signals),
        fixed_first_observations=() if observes_first else rules.fixed_first_observations(),
    )

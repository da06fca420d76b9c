"""Breadth-first enumeration of the states and transitions that rules can reach, asking only about legal actions."""

import logging
import math
import sys
import time
from array import array
from bisect import bisect_right
from dataclasses import fields, is_dataclass
from itertools import product
from random import Random
from typing import Any

import numpy as np

from decbench.model.alphabet import NO_CHOICE, Alphabet, Numbering
from decbench.model.checked_rules import STATES, TRANSITIONS, CheckedRules
from decbench.model.episode import END
from decbench.util import limits
from decbench.util.budget import Budget
from decbench.util.errors import InputError

# This stops states that grow without end, such as one that keeps its whole history.
STATE_SIZE = limits.Limit("enumerated state size", "DECBENCH_MAX_RULES_SIZE", 2**30, in_bytes=True)

# Where only samples are needed, larger rules are not worth the wait for exact values.
TRANSITIONS_FOR_SAMPLING = limits.Limit("sampling-only transition", "DECBENCH_MAX_TRANSITIONS_FOR_SAMPLING", 300_000)

TERMINAL = -1
# Beyond the rules' own horizon, the enumeration goes on for this many more transitions, or as many as it had.
_TRANSITIONS_PAST_HORIZON = 100_000
_CALLS_PER_CHECK = 4096
_REPEATED_STEPS = 100
_SECONDS_PER_NOTE = 3

log = logging.getLogger("decbench")


class PastHorizonError(Exception):
    """The rules keep growing, or fail, in states that lie beyond their own horizon."""


class Enumeration:
    """The reachable part of some rules. With `cut`, states that lie beyond the horizon count as terminal.

    A choice is a state with a legal joint action. Choices are in order of state, and then of joint action. Those of
    state x begin at first_choice[x], and the transitions of choice c at first_transition[c].
    """

    def __init__(
        self, rules: CheckedRules, budget: Budget, cut: bool = False, limit: limits.Limit = TRANSITIONS
    ) -> None:
        self._limit = limit
        self.rules = rules
        self._budget = budget
        self._cut = cut
        self.alphabets = [Alphabet(rules, agent) for agent in range(rules.agents)]
        self.states: list[Any] = []
        self.profiles: Numbering[tuple[int, ...]] = Numbering()  # a legal set per agent
        self.joint_actions: Numbering[tuple[Any, ...]] = Numbering()
        # Per agent: a distribution of observations, with the legal set that comes with them.
        self.emissions: list[Numbering[tuple[Any, int]]] = [Numbering() for _ in self.alphabets]
        self.profile = array("q")
        self.first_choice = array("q", [0])
        self.joint_action = array("q")
        self.first_transition = array("q", [0])
        self.target = array("q")
        self.probability = array("d")
        self.reward = array("d")
        # For each metric, the transitions at which it is given, and its values there.
        self.metrics: dict[str, tuple[array, array]] = {}
        self._index: dict[Any, int] = {}
        self._legal_joint_actions: dict[int, list[tuple[tuple[Any, ...], int]]] = {}
        self._is_at_horizon = False
        self._max_transitions = math.inf
        self._next_note = time.monotonic() + _SECONDS_PER_NOTE

        listed = rules.values("all_states")
        self.lists_states = bool(listed)
        for state in listed:
            self._number(state)
        self.start = [(self._number(state), probability) for state, probability in rules.outcomes("start")]
        if not self.states:
            raise InputError(f"{rules.name}: every state that start() returns is terminal, so no agent ever acts.")
        self._search()

    def emissions_of(self, joint_actions: np.ndarray | None, states: np.ndarray) -> np.ndarray:
        """emission[k, agent] on reaching states[k] by joint_actions[k], or at the start if those are None."""
        found = array("q")
        profiles = self.profiles.keys_in_order
        known = self.joint_actions.keys_in_order
        taken = None if joint_actions is None else joint_actions.tolist()
        for k, x in enumerate(states.tolist()):
            if k % _CALLS_PER_CHECK == 0:
                self._report(k / len(states), f"{len(self.states):,} states, {k / len(states):.0%} of the observations")
            if x == TERMINAL:
                found.extend(own[((END, 1.0),), NO_CHOICE] for own in self.emissions)
                continue
            state = self.states[x]
            for agent, legal in enumerate(profiles[self.profile[x]]):
                if taken is None:
                    observed = self.rules.outcomes("first_observation", agent, state)
                else:
                    observed = self.rules.outcomes("observe", agent, known[taken[k]], state)
                found.append(self.emissions[agent][tuple(observed), legal])
        self._check_unchanged()
        return np.array(found).reshape(len(states), self.rules.agents)

    def _search(self) -> None:
        horizon = self.rules.horizon
        depth = 0
        try:
            while len(self.first_choice) <= len(self.states):
                if depth == horizon:
                    self._max_transitions = 2 * len(self.target) + _TRANSITIONS_PAST_HORIZON
                depth += 1
                self._is_at_horizon = self._cut and depth == horizon
                for x in range(len(self.first_choice) - 1, len(self.states)):
                    self._expand(x)
        except InputError:
            # The legal actions of a state are asked for when it is found, one step before it is expanded.
            if horizon is not None and depth >= horizon and not self._cut:
                raise PastHorizonError from None
            raise
        self._check_size()
        self._check_repeatable()

    def _expand(self, x: int) -> None:
        state = self.states[x]
        for actions, joint_action in self._legal_in(self.profile[x]):
            for following, probability in self.rules.outcomes("transition", state, actions):
                self.target.append(self._number(following))
                self.probability.append(probability)
                self.reward.append(self.rules.reward(state, actions, following))
                if self.rules.has_metrics:
                    self._add_metrics(self.rules.metrics(state, actions, following))
                if len(self.target) % _CALLS_PER_CHECK == 0:
                    self._check_size()
                    if len(self.target) == _CALLS_PER_CHECK:  # Rules that draw may also never stop growing.
                        self._check_repeatable()
            self.joint_action.append(joint_action)
            self.first_transition.append(len(self.target))
        self.first_choice.append(len(self.joint_action))

    def _add_metrics(self, metrics: dict[str, float]) -> None:
        for name, value in metrics.items():
            if name not in self.metrics:
                self.metrics[name] = (array("q"), array("d"))
            transitions, values = self.metrics[name]
            transitions.append(len(self.target) - 1)
            values.append(value)

    def _number(self, state: Any) -> int:
        x = self._index.get(state)
        if x is None:
            if self._is_at_horizon or self.rules.terminal(state):
                return TERMINAL
            x = len(self.states)
            self._index[state] = x
            self.states.append(state)
            self.profile.append(self.profiles[tuple([own.legal_set(state) for own in self.alphabets])])
        return x

    def _legal_in(self, profile: int) -> list[tuple[tuple[Any, ...], int]]:
        if profile not in self._legal_joint_actions:
            self._check_joint_actions()
            legal = [
                [own.actions.keys_in_order[a] for a in own.legal_sets.keys_in_order[index]]
                for own, index in zip(self.alphabets, self.profiles.keys_in_order[profile], strict=True)
            ]
            self._legal_joint_actions[profile] = [(joint, self.joint_actions[joint]) for joint in product(*legal)]
        return self._legal_joint_actions[profile]

    def _check_repeatable(self) -> None:
        """Try a seeded sample of the questions so far again."""
        rules = self.rules
        draw = Random(0).randrange
        for _ in range(max(1, _REPEATED_STEPS // len(self.start))):
            rules.repeated_outcomes("start")
        if not self.joint_action:
            return
        starts = [x for x, _ in self.start if x != TERMINAL]
        for _ in range(_REPEATED_STEPS):
            choice = draw(len(self.joint_action))
            state = self.states[bisect_right(self.first_choice, choice) - 1]
            actions = self.joint_actions.keys_in_order[self.joint_action[choice]]
            rules.check_step(state, actions, draw(2**30), self._index)
            if starts:
                rules.repeated_outcomes("first_observation", draw(rules.agents), self.states[starts[draw(len(starts))]])

    def _check_unchanged(self) -> None:
        """A state that was changed in place has another hash, and so is no longer found under its index."""
        if any(self._index.get(state) != x for x, state in enumerate(self.states)):
            self.rules.refuse_mutation(f"A method of {self.rules.name}")

    def _check_joint_actions(self) -> int:
        count = math.prod(len(own.actions) for own in self.alphabets)
        limits.JOINT.check(count, f"After {len(self.states):,} states, the number of joint actions is")
        return count

    def _check_size(self) -> None:
        if len(self.target) > self._max_transitions:
            raise PastHorizonError
        states = len(self.states)
        after = f"After {states:,} states,"
        STATES.check(states, "The number of states found so far is")
        STATE_SIZE.check(states * _size(self.states[-1]), f"{after} their size, if all were like the last, is")
        self._limit.check(len(self.target), f"{after} the number of transitions is")
        limits.PAIRS.check(states * self._check_joint_actions(), f"{after} the states times the joint actions are")
        limits.MEMORY.check(400 * states + 100 * len(self.target), f"{after} the enumeration needs about")
        self._report(None, f"{states:,} states and {len(self.target):,} transitions so far")

    def _report(self, done: float | None, text: str) -> None:
        self._budget.check(done, text)
        if time.monotonic() > self._next_note:
            log.info(f"Enumerating {self.rules.name}: {text}.")
            self._next_note = time.monotonic() + _SECONDS_PER_NOTE


def _size(state: Any) -> int:
    """The bytes of a state's tuples, sets and long values. Short values are mostly shared among states."""
    total = 0
    parts = [state]
    while parts:
        part = parts.pop()
        size = sys.getsizeof(part)
        if isinstance(part, tuple | frozenset):
            parts += part
        elif is_dataclass(part):
            parts += (getattr(part, field.name, None) for field in fields(part) if field.compare)
        elif size < 100:
            continue
        total += size
    return total


def enumerate_rules(rules: CheckedRules, budget: Budget, for_sampling: bool = False) -> tuple[Enumeration, int | None]:
    """All reachable states if possible, else those within the rules' horizon, which is then returned too."""
    rules.note_misnamed()
    limit = TRANSITIONS
    if for_sampling and TRANSITIONS_FOR_SAMPLING.value < TRANSITIONS.value:
        limit = TRANSITIONS_FOR_SAMPLING
    try:
        return Enumeration(rules, budget, limit=limit), None
    except PastHorizonError:
        return Enumeration(rules, budget, cut=True, limit=limit), rules.horizon

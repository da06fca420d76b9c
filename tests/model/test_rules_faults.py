"""Rules that would silently give a wrong or a varying model."""

import itertools
import os
import subprocess
import sys
import tracemalloc
from dataclasses import dataclass

import pytest

import decbench


@dataclass(unsafe_hash=True)
class Cell:
    x: int


class Opaque:
    """Its hash is its identity, which a change leaves as it is."""

    x = 0


class Walk(decbench.Rules):
    agents, discount, length = 1, 0.5, 2

    def start(self):
        return Cell(0)

    def actions(self, agent, state):
        return ["stay", "go"]

    def transition(self, state, actions):
        return Cell(min(self.length, state.x + (actions[0] == "go")))

    def reward(self, state, actions, next_state):
        return state.x

    def observe(self, agent, actions, state):
        return "nothing"


class InTransition(Walk):
    def transition(self, state, actions):
        state.x = min(2, state.x + (actions[0] == "go"))
        return state


class OfOneObject(InTransition):
    def __init__(self):
        self.cell = Opaque()
        self.cell.x = 0

    def start(self):
        return self.cell


class OnlyFarAway(Walk):
    length = 1000

    def transition(self, state, actions):
        following = super().transition(state, actions)
        if state.x == 900:
            state.x = 899
        return following


class InObserve(Walk):
    length = 1000

    def observe(self, agent, actions, state):
        if state.x == 900:
            state.x = -1
        return "nothing"


@pytest.mark.parametrize("rules", [InTransition, OfOneObject, OnlyFarAway, InObserve])
def test_rules_that_change_a_state_in_place_are_refused(rules):
    with pytest.raises(decbench.InputError, match="changed a state in place"):
        decbench.load(rules())


def test_a_mutable_state_that_is_left_alone_is_fine():
    go = decbench.Policy([decbench.Controller.deterministic(0, [1], [[0]], actions=2)])
    assert decbench.evaluate(Walk(), go) == pytest.approx(1.5)


@pytest.mark.parametrize("method", ["actions", "all_actions", "all_observations", "all_states", "transition"])
@pytest.mark.parametrize("endless", [itertools.count, lambda: range(10**12)], ids=["generator", "range"])
def test_an_endless_list_is_refused_at_its_limit(method, endless, monkeypatch):
    for limit in ("JOINT", "RULES_STATES", "RULES_TRANSITIONS"):
        monkeypatch.setenv(f"DECBENCH_MAX_{limit}", "1000")
    rules = Walk()
    if method == "transition":
        rules.transition = lambda *_: ((Cell(0), 0.5) for _ in endless())
    else:
        setattr(rules, method, lambda *_: endless())
    with pytest.raises(decbench.LimitError, match=f"length of Walk.{method}.* is at least 1,001"):
        decbench.solve(rules)


SETS = """
import decbench
NAMES = ["oak", "elm", "ash", "fir", "yew"]
HELD = set(NAMES)

class Base(decbench.Rules):
    agents = 1
    def start(self): return "oak"
    def actions(self, agent, state): return [0, 1]
    def transition(self, state, actions): return state
    def observe(self, agent, actions, state): return 0
    def reward(self, state, actions, next_state): return len(str(state)) * actions[0] + 0.1 * str(next_state).count("e")

class InStart(Base):
    def start(self): return {(name, 0): 0.2 for name in HELD}

class InTransition(Base):
    def transition(self, state, actions): return [(name, 0.25) for name in set(NAMES) - {state}]

class AsIndices(Base):
    def start(self): return {NAMES.index(name): 0.2 for name in HELD}

def others(state): return {name for name in NAMES if name != state}

class InHelper(Base):
    def transition(self, state, actions): return dict.fromkeys(others(state), 0.25)

print([decbench.load(rules).digest for rules in (InStart, InTransition, AsIndices, InHelper)])
"""


def test_the_order_of_a_set_does_not_change_a_model():
    def digests(salt):
        command = [sys.executable, "-c", SETS]
        return subprocess.run(
            command, env=os.environ | {"PYTHONHASHSEED": salt}, capture_output=True, check=True
        ).stdout

    assert digests("1") == digests("2") == digests("3")


def test_rules_without_sets_keep_their_own_order():
    class Listed(Walk):
        def start(self):
            return {"oak": 0.25, "elm": 0.75}

        def transition(self, state, actions):
            return state

        def reward(self, state, actions, next_state):
            return 0

    assert decbench.load(Listed()).state_names == ("oak", "elm")


class Parity(Walk):
    discount, horizon = 1, 2

    def __init__(self, cards):
        self.cards = cards

    def start(self):
        return dict.fromkeys(range(self.cards), 1 / self.cards)

    def first_observation(self, agent, state):
        return state

    def transition(self, state, actions):
        return state

    def observe(self, agent, actions, state):
        return state

    def reward(self, state, actions, next_state):
        return float(actions[0] == ["stay", "go"][state % 2])


def test_tabulating_a_function_takes_memory_in_proportion_to_its_histories():
    def peak(cards):
        model = decbench.load(Parity(cards))
        tracemalloc.start()
        policy = decbench.Policy.from_function(
            model, lambda _, seen: ["stay", "go"][seen[-1] % 2], horizon=1, values=True
        )
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert decbench.evaluate(model, policy) == pytest.approx(2)
        return size

    peak(4)
    assert peak(1000) < 25 * peak(100)


def test_a_discount_of_zero_is_replaced_only_with_a_note(caplog):
    class Ending(Walk):
        discount = 0

        def actions(self, agent, state):
            return ["go"]

        def terminal(self, state):
            return state.x == 2

    assert decbench.evaluate(Ending(), decbench.Policy.random(Ending())) == pytest.approx(1)
    assert "gamma = 1 is used" in caplog.text

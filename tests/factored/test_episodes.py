"""A first observation, legal actions and an end mean what they mean for `Rules`."""

from itertools import product

import pytest

import decbench
from tests.factored.models import as_if_large

STOCK = {1: 0.3, 2: 0.7}


def legal(stock):
    return ["keep", "take"] + ["fill"] * (stock < 2)


def change(stock, first, second):
    left = max(stock - (first == "take") - (second == "take"), 0)
    return [(min(left + 1, 2), 0.6), (left, 0.4)] if first == "fill" else left


def glance(stock):
    return {"much": 0.1 + 0.4 * stock, "little": 0.9 - 0.4 * stock}


def earn(stock, first, second):
    return stock * (first == "take") + 0.7 * (second == "take") - 0.2 * (first == "fill")


def as_rules(has_first, has_legal, has_end):
    class Store(decbench.Rules):
        agents = 2
        discount = 0.9

        def start(self):
            return STOCK

        def actions(self, agent, stock):
            return ["keep", "take"] if agent else legal(stock if has_legal else 0)

        def transition(self, stock, actions):
            return change(stock, *actions)

        def observe(self, agent, actions, stock):
            return glance(stock)

        def reward(self, stock, actions, following):
            return earn(stock, *actions)

        def metrics(self, stock, actions, following):
            return {"stock": following}

        def terminal(self, stock):
            return has_end and stock == 0

        if has_first:

            def first_observation(self, agent, stock):
                return glance(stock) if agent else None

    return Store()


def as_factors(has_first, has_legal, has_end):
    model = decbench.Factored(discount=0.9)
    stock = model.variable("stock", range(3), start=STOCK)
    team = [model.agent(str(i), legal(2 * i), ("much", "little")) for i in range(2)]
    model.transition(stock, [stock, *team], change)
    model.reward([stock, *team], earn)
    model.metric("stock", [stock.next], float)
    for agent in team:
        model.observation(agent, [stock.next], glance)
    if has_first:
        model.first_observation(team[1], [stock], glance)
    if has_legal:
        model.legal_actions(team[0], [stock], legal)
    if has_end:
        model.terminal([stock], lambda left: left == 0)
    return model


def step(count, observation, legal):
    count = min(count + (observation == "much"), 2)
    return {"fill" if "fill" in legal else "take": 0.6, "keep": 0.4} if count % 2 == 0 else "keep", count


each_combination = pytest.mark.parametrize("features", list(product((False, True), repeat=3)), ids=str)


@each_combination
def test_a_policy_has_the_value_and_the_metric_that_it_has_under_rules(monkeypatch, features):
    rules, factors = as_rules(*features), as_factors(*features)
    theirs = decbench.Policy.from_memory(rules, step, start=0)
    ours = decbench.Policy.from_memory(factors, step, start=0)
    for options in ({}, {"horizon": 3}, {"metric": "stock"}):
        assert decbench.evaluate(factors, ours, **options) == pytest.approx(decbench.evaluate(rules, theirs, **options))
    J = decbench.evaluate(rules, theirs, horizon=6)
    stock = decbench.evaluate(rules, theirs, horizon=6, metric="stock")
    as_if_large(monkeypatch)
    found = decbench.simulate(factors, ours, horizon=6, episodes=20_000)
    assert found.J == pytest.approx(J)
    assert abs(found.mean - J) < 4 * found.standard_error
    assert abs(found.metrics["stock"].mean - stock) < 4 * found.metrics["stock"].standard_error


@each_combination
def test_the_optimum_is_that_under_rules(features):
    ours, theirs = (decbench.solve(make(*features), horizon=3) for make in (as_factors, as_rules))
    assert ours.status == theirs.status == "converged"
    assert ours.J == pytest.approx(theirs.J)

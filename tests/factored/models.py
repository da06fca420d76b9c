"""Random factored models, and a plain reading of the same declarations: the independent answers of these tests."""

from collections import defaultdict
from itertools import product
from types import SimpleNamespace

import numpy as np

import decbench
from decbench.factored.problem import FactoredProblem


class Plain:
    """Takes the declarations of `decbench.Factored`, and lists every case of a step by calling the functions."""

    def __init__(self, discount=None):
        self.discount = discount
        self.variables, self.agents, self.draws, self.terms = [], [], [], []

    def variable(self, name, values, start=None):
        values = list(values)
        start = dict.fromkeys(values, 1 / len(values)) if start is None else start
        later = SimpleNamespace(read=lambda case: case[f"{name}'"])
        own = SimpleNamespace(name=name, values=values, start=start, read=lambda case: case[name], next=later)
        self.variables.append(own)
        return own

    def agent(self, name, actions, observations):
        own = SimpleNamespace(name=name, actions=list(actions), seen=list(observations), read=lambda case: case[name])
        self.agents.append(own)
        return own

    def count(self, parents, test):
        return self.derived(parents, lambda *values: sum(bool(test(value)) for value in values))

    def derived(self, parents, function):
        return SimpleNamespace(read=lambda case: function(*(parent.read(case) for parent in parents)))

    def transition(self, owner, parents, function):
        """The transitions must be declared in an order in which they can be drawn, and before the observations."""
        self.draws.append((f"{owner.name}'", self.derived(parents, function)))

    observation = transition

    def reward(self, parents, function, name=""):
        self.terms.append((name, True, self.derived(parents, function)))

    def metric(self, name, parents, function):
        self.terms.append((name, False, self.derived(parents, function)))

    def model(self, metric=None):
        """The tensors. A state also holds the last joint observation, which may depend on the state before it."""
        states = list(product(*(own.values for own in self.variables)))
        actions = list(product(*(own.actions for own in self.agents)))
        seen = list(product(*(own.seen for own in self.agents)))
        terms = [term for name, earns, term in self.terms if (name == metric if metric else earns)]
        T = np.zeros((len(actions), len(states), len(states), len(seen)))
        R = np.zeros((len(states), len(actions)))
        names = [own.name for own in self.variables + self.agents]
        for (a, action), (x, state) in product(enumerate(actions), enumerate(states)):
            for case, chance in self._cases(dict(zip(names, state + action, strict=True))):
                following = tuple(case[f"{own.name}'"] for own in self.variables)
                observed = tuple(case[f"{own.name}'"] for own in self.agents)
                T[a, x, states.index(following), seen.index(observed)] += chance
                R[x, a] += chance * sum(term.read(case) for term in terms)
        starts = [_outcomes(own.start) for own in self.variables]
        start = [np.prod([own[value] for own, value in zip(starts, state, strict=True)]) for state in states]
        return decbench.DecPOMDP.from_arrays(
            T.reshape(len(actions), len(states), -1).repeat(len(seen), axis=1),
            np.tile(np.eye(len(seen)), (len(actions), len(states), 1)),
            R.repeat(len(seen), axis=0),
            np.kron(start, np.eye(len(seen))[0]),
            actions=[len(own.actions) for own in self.agents],
            observations=[len(own.seen) for own in self.agents],
            discount=self.discount,
        )

    def _cases(self, given):
        cases = [(given, 1.0)]
        for name, draw in self.draws:
            cases = [
                (case | {name: value}, chance * share)
                for case, chance in cases
                for value, share in _outcomes(draw.read(case)).items()
            ]
        return cases


def _outcomes(result):
    return defaultdict(float, result if isinstance(result, dict) else {result: 1.0})


class Dice:
    """Makes random functions, whose results depend only on the seed, on how many came before, and on the arguments."""

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        self.scale = self.random.choice([1e-3, 1, 1e4])

    def _function(self, result):
        key = int(self.random.integers(2**31))
        known = {}

        def function(*values):
            if values not in known:
                known[values] = result(np.random.default_rng([key, *map(int, values)]))
            return known[values]

        return function

    def distribution(self, size=2):
        def result(random):
            if random.random() < 0.25:
                return int(random.integers(size))
            return dict(enumerate(random.dirichlet(np.full(size, 0.7)).tolist()))

        return self._function(result)

    def number(self):
        return self._function(lambda random: float(self.scale * random.normal()))

    def some(self, items):
        return [item for item in items if self.random.random() < 0.6]


def coupled(model, seed, agents=2):
    """A line along which influence spreads, with counts, and with observations of the state before a step."""
    dice = Dice(seed)
    cells = [model.variable(f"cell {i}", range(2), start=dice.distribution()()) for i in range(3)]
    team = [model.agent(f"agent {i}", range(2), range(2)) for i in range(agents)]
    for i, cell in enumerate(cells):
        near = team[max(i - 1, 0) : i + 1] or team[-1:]
        parents = [cell, model.count(cells[:i] + cells[i + 1 :], bool), *dice.some(near)]
        parents += dice.some([other.next for other in cells[max(i - 1, 0) : i]]) if seed % 2 else []
        model.transition(cell, parents, dice.distribution())
        model.reward([cell.next, *dice.some([cell, *near])], dice.number(), name=f"term {i % 2}")
    for i, agent in enumerate(team):
        model.observation(agent, [cells[i].next, *dice.some([agent, team[i - 1], cells[i - 1]])], dice.distribution())
    agree = model.derived([team[0], cells[2]], lambda action, value: action == value)
    model.reward([agree, *dice.some([model.count(team, bool)])], dice.number())
    model.metric("busy", [model.count(team, bool), cells[0].next], lambda count, value: count * value)
    return model


def sensing(model, seed, agents=3):
    """A state that nobody affects, and rewards on pairs. With an odd seed, each agent has a state of its own too."""
    dice = Dice(seed)
    target = model.variable("target", range(2), start=dice.distribution()())
    model.transition(target, [target], dice.distribution())
    team = [model.agent(f"agent {i}", range(2), range(2)) for i in range(agents)]
    batteries = [model.variable("battery", range(2))] if seed % 2 else []
    for battery in batteries:
        model.transition(battery, [battery, team[0], target], dice.distribution())
        model.reward([battery.next], dice.number())
    for i, agent in enumerate(team):
        model.observation(agent, [target.next, agent], dice.distribution())
        if i:
            model.reward([target, team[i - 1], agent], dice.number(), name="pairs")
    model.reward([target], dice.number())
    model.metric("busy", [model.count(team, bool)], lambda count: count)
    return model


def components(model, seed, agents=3):
    """Independent components, like ones for an even seed, that meet only in counts."""
    dice = Dice(seed)
    team = [model.agent(f"agent {i}", range(2), range(2)) for i in range(agents)]
    parts = []
    functions = []
    for i, agent in enumerate(team):
        if seed % 2 or not i:
            functions.append((dice.distribution()(), dice.distribution(), dice.distribution(), dice.number()))
        start, move, _, earn = functions[-1]
        parts.append(model.variable(f"part {i}", range(2), start=start))
        model.transition(parts[i], [parts[i], agent], move)
        model.reward([parts[i], agent], earn, name="work")
    for i, agent in enumerate(team):
        model.observation(agent, [parts[i].next, agent], functions[i % len(functions)][2])
    before = model.count(parts, bool)
    after = model.count([part.next for part in parts], bool)
    model.reward([after] if seed % 3 else [before, after], dice.number())
    model.reward([model.count(team, bool)], dice.number())
    model.metric("busy", [model.count(team, bool)], lambda count: count > 1)
    return model


def separate(model, seed, agents=2):
    """Agents that never meet."""
    dice = Dice(seed)
    team = [model.agent(f"agent {i}", range(2), range(2)) for i in range(agents)]
    parts = [model.variable(f"part {i}", range(2)) for i in range(agents)]
    for part, agent in zip(parts, team, strict=True):
        model.transition(part, [part, agent], dice.distribution())
        model.reward([part, agent], dice.number())
    for part, agent in zip(parts, team, strict=True):
        model.observation(agent, [part.next], dice.distribution())
    model.metric("busy", [team[0]], float)
    return model


SHAPES = [coupled, sensing, components, separate]


def stated(shape, seed, **sizes):
    return decbench.load(shape(decbench.Factored(discount=0.9), seed, **sizes))


def reference(shape, seed, metric=None, **sizes):
    return shape(Plain(discount=0.9), seed, **sizes).model(metric)


def as_if_large(monkeypatch):
    """From here on no factored problem has tensors, so a small one takes the ways of a large one."""
    monkeypatch.setattr(FactoredProblem, "has_tensors", False)

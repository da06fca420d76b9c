"""`Factored`: a problem stated as many variables and agents, each of which depends on a few others."""

import logging
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from itertools import islice
from typing import Any

import numpy as np

from decbench.factored import graph
from decbench.factored.episodes import EpisodeRules, Legality, absorb
from decbench.factored.graph import FactorGraph, Kind, Slot, Table, Term
from decbench.factored.problem import FactoredProblem
from decbench.factored.tabulation import Domain, Factor, Tabulator, indexed_outcomes, unknown_value
from decbench.model import arrays
from decbench.model.episode import Episode, name_of
from decbench.model.outcomes import ResultError, check_hashable, short_repr
from decbench.util import limits
from decbench.util.errors import InputError, LimitError, ModelError

AGENTS = limits.Limit("factored agent", "DECBENCH_MAX_FACTORED_AGENTS", 10_000)
# The simulator keeps a value in 16 bits.
MAX_VALUES = 2**16

_UNIFORM: Any = type("Uniform", (), {"__repr__": lambda _: "uniform"})()
_MAX_FAULTS = 10

log = logging.getLogger("decbench")


@dataclass(frozen=True, eq=False, repr=False)
class Parent:
    """What a factor can depend on: a variable, its `next`, an agent's action, a count or a derived value."""

    model: "Factored"
    slot: int
    name: str
    domain: Domain
    is_of_state: bool  # whether it depends on the state before the step alone

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name!r})"


@dataclass(frozen=True, eq=False, repr=False)
class Variable(Parent):
    """A variable's value before the step. `next` is its value after it."""

    next: Parent


@dataclass(frozen=True, eq=False, repr=False)
class Agent(Parent):
    """An agent, which as a parent stands for its action."""

    index: int
    observations: Domain


class Factored:
    """A Dec-POMDP stated by its factors. Declare its parts, and pass it wherever a problem is expected.

    A factor is a function of some *parents*. A parent is a variable, which stands for its value before the step,
    ``variable.next``, an agent, which stands for its action, a `count` or a `derived` value. The function gets the
    parents' values in order. If its result is random, it returns a dict of probabilities, a list of (outcome,
    probability) pairs, or the one certain outcome. Given their parents, all draws are independent.

    A function is called for every combination of its parents' values when it is declared, and a mistake raises an
    `InputError` there. Time and memory follow those tables, and never the joint states or actions.

    Parameters
    ----------
    discount : float, optional
        The default discount factor. It may be 1 if there is a horizon.
    horizon : int, optional
        The default number of steps.
    name : str, optional
        The problem's name in results.

    Examples
    --------
    Each of a hundred agents has a machine, which may break, and which it can see and repair.

    >>> import decbench
    >>> model = decbench.Factored(discount=0.9)
    >>> for i in range(100):
    ...     works = model.variable(f"machine {i}", (True, False), start=True)
    ...     agent = model.agent(f"mechanic {i}", actions=("wait", "repair"), observations=(True, False))
    ...     model.transition(works, [works, agent], lambda up, act: act == "repair" or {up: 0.9, not up: 0.1})
    ...     model.observation(agent, [works.next], lambda up: up)
    ...     model.reward([works, agent], lambda up, act: up and act == "wait")
    >>> repair = decbench.Controller.deterministic(0, [0, 1], [[0, 1], [0, 1]], actions=2)
    >>> round(decbench.evaluate(model, decbench.Policy([repair] * 100)), 2)
    917.43
    """

    def __init__(self, discount: float | None = None, horizon: int | None = None, name: str | None = None) -> None:
        self.discount = discount
        self.horizon = horizon
        self.name = name
        self._tabulator = Tabulator()
        self._slots: list[Slot] = []
        self._variables: dict[str, tuple[Variable, np.ndarray]] = {}
        self._agents: dict[str, Agent] = {}
        self._terms: list[Term] = []
        self._metrics: list[Term] = []
        self._rules = EpisodeRules()

    def variable(self, name: str, values: Iterable[Any], start: Any = _UNIFORM) -> Variable:
        """Add a part of the state.

        Parameters
        ----------
        name : str
            Its name, which no other variable has.
        values : iterable
            Its hashable values.
        start : optional
            Its first value, or a distribution. The default is uniform. The starts of all variables are independent.

        Returns
        -------
        parent
            Its value before a step. The attribute `next` is its value after the step.
        """
        name = _new_name(name, self._variables, "variable")
        domain = self._domain(values, f"The values of '{name}'")
        size = len(domain.values)
        probabilities = np.full(size, 1 / size) if start is _UNIFORM else _start(start, domain, name)
        before = self._add(Slot(Kind.BEFORE, size))
        after = Parent(self, self._add(Slot(Kind.AFTER, size)), f"{name}.next", domain, is_of_state=False)
        variable = Variable(self, before, name, domain, is_of_state=True, next=after)
        self._variables[name] = variable, self._tabulator.shared(probabilities)
        return variable

    def agent(self, name: str, actions: Iterable[Any], observations: Iterable[Any]) -> Agent:
        """Add an agent.

        Parameters
        ----------
        name : str
            Its name, which no other agent has.
        actions, observations : iterable
            Its hashable actions and observations.

        Returns
        -------
        parent
            Its action in a step.
        """
        name = _new_name(name, self._agents, "agent")
        AGENTS.check(len(self._agents) + 1, "The number of agents reaches")
        own_actions = self._domain(actions, f"The actions of '{name}'")
        own_observations = self._domain(observations, f"The observations of '{name}'")
        slot = self._add(Slot(Kind.ACTION, len(own_actions.values)))
        self._add(Slot(Kind.OBSERVATION, len(own_observations.values)))
        agent = Agent(self, slot, name, own_actions, False, len(self._agents), own_observations)
        self._agents[name] = agent
        return agent

    def count(self, parents: Iterable[Parent], test: Callable[[Any], Any]) -> Parent:
        """Count the parents whose value passes a test. The cost follows their number, however many they are.

        Parameters
        ----------
        parents : iterable of parents
            Those that are counted.
        test : callable
            It gets one parent's value, and returns whether that counts.

        Returns
        -------
        parent
            A number from 0 to that of the parents.
        """
        counted = self._parents(parents, "A count")
        _check_size(len(counted) + 1, "The values of a count")
        tests: dict[Domain, np.ndarray] = {}
        for parent in counted:
            if parent.domain not in tests:
                factor = Factor("The test of a count", test, [parent.name], [parent.domain])
                tests[parent.domain] = self._tabulator.truths(factor)
        own_tests = tuple(tests[parent.domain] for parent in counted)
        slot = self._add(Slot(Kind.COUNT, len(counted) + 1, _slots_of(counted), tests=own_tests))
        domain = self._tabulator.domain(range(len(counted) + 1))
        return Parent(self, slot, _call_name("count", counted), domain, _are_of_state(counted))

    def derived(self, parents: Iterable[Parent], function: Callable[..., Any]) -> Parent:
        """Name a deterministic function of some parents, on which other factors can then depend.

        Parameters
        ----------
        parents : iterable of parents
            What the function depends on.
        function : callable
            It returns one hashable value.

        Returns
        -------
        parent
        """
        own = self._parents(parents, "A derived value")
        name = _call_name("derived", own)
        table, domain = self._tabulator.function(_factor("A derived value", function, own))
        _check_size(len(domain.values), f"The values of {name}")
        slot = self._add(Slot(Kind.DERIVED, len(domain.values), _slots_of(own), table))
        return Parent(self, slot, name, domain, _are_of_state(own))

    def transition(self, variable: Variable, parents: Iterable[Parent], function: Callable[..., Any]) -> None:
        """Say how a variable changes. Every variable needs one transition.

        Parameters
        ----------
        variable : variable
            What `variable` returned.
        parents : iterable of parents
            They may hold the `next` of other variables, as long as no cycle arises.
        function : callable
            It returns the distribution of the variable's value after the step.
        """
        self._check_own(variable, Variable, "transition")
        self._define(variable.next.slot, f"The transition of '{variable.name}'", parents, function, variable.domain)

    def observation(self, agent: Agent, parents: Iterable[Parent], function: Callable[..., Any]) -> None:
        """Say what an agent observes after each step. Every agent that has several observations needs this.

        Parameters
        ----------
        agent : agent
            What `agent` returned.
        parents : iterable of parents
            What the function depends on.
        function : callable
            It returns the distribution of the observation.
        """
        self._check_own(agent, Agent, "observation")
        self._define(agent.slot + 1, f"The observation of '{agent.name}'", parents, function, agent.observations)

    def reward(self, parents: Iterable[Parent], function: Callable[..., Any], name: str | None = None) -> None:
        """Add a term to the team's reward, which is the sum of all the terms.

        Parameters
        ----------
        parents : iterable of parents
            What the function depends on.
        function : callable
            It returns a number.
        name : str, optional
            The terms of one name can be reported apart, like a metric.
        """
        subject = "A reward term" if name is None else f"The reward '{name}'"
        self._terms.append(self._term("" if name is None else str(name), subject, parents, function, "a reward"))

    def metric(self, name: str, parents: Iterable[Parent], function: Callable[..., Any]) -> None:
        """Add a quantity that can be reported, and that earns nothing. Terms of one name are summed.

        Parameters
        ----------
        name : str
            Its name, which no reward has.
        parents : iterable of parents
            What the function depends on.
        function : callable
            It returns a number for the step.
        """
        name = _new_name(name, (), "metric")
        self._metrics.append(self._term(name, f"The metric '{name}'", parents, function, "a metric"))

    def first_observation(self, agent: Agent, parents: Iterable[Parent], function: Callable[..., Any]) -> None:
        """Say what an agent observes of the first state, before it acts. This takes no step, and no discount.

        Parameters
        ----------
        agent : agent
            If other agents have a first observation and this one has none, it observes None.
        parents : iterable of parents
            Variables, and counts and derived values of them.
        function : callable
            It returns a distribution over the agent's observations.
        """
        self._check_own(agent, Agent, "first_observation")
        subject = f"The first observation of '{agent.name}'"
        own = self._state_parents(parents, subject, agent.index in self._rules.first_observations)
        table = self._tabulator.distributions(_factor(subject, function, own), agent.observations)
        slot = Slot(Kind.OBSERVATION, len(agent.observations.values), _slots_of(own), table)
        self._rules.first_observations[agent.index] = self._add(slot)

    def legal_actions(self, agent: Agent, parents: Iterable[Parent], function: Callable[..., Any]) -> None:
        """Say which actions an agent has in a state. The agent always sees that.

        Parameters
        ----------
        agent : agent
            What `agent` returned.
        parents : iterable of parents
            Variables, and counts and derived values of them.
        function : callable
            It returns a list of at least one action.
        """
        self._check_own(agent, Agent, "legal_actions")
        subject = f"The list of legal actions of '{agent.name}'"
        own = self._state_parents(parents, subject, agent.index in self._rules.legality)
        table, sets = self._tabulator.function(_factor(subject, function, own), lambda result: _mask(result, agent))
        slot = self._add(Slot(Kind.DERIVED, len(sets.values), _slots_of(own), table))
        self._rules.legality[agent.index] = Legality(slot, np.array(sets.values))

    def terminal(self, parents: Iterable[Parent], function: Callable[..., Any]) -> None:
        """Say in which states an episode ends. The step that leads there still earns its reward.

        Parameters
        ----------
        parents : iterable of parents
            Variables, and counts and derived values of them.
        function : callable
            It returns whether the state is terminal.
        """
        subject = "The terminal test"
        own = self._state_parents(parents, subject, self._rules.terminal is not None)
        table = Table.of_function(self._tabulator.truths(_factor(subject, function, own)), 2)
        self._rules.terminal = self._add(Slot(Kind.DERIVED, 2, _slots_of(own), table))

    def __repr__(self) -> str:
        return f"Factored(agents={len(self._agents)}, variables={len(self._variables)}, rewards={len(self._terms)})"

    def _add(self, slot: Slot) -> int:
        self._slots.append(slot)
        return len(self._slots) - 1

    def _domain(self, values: Iterable[Any], subject: str) -> Domain:
        if isinstance(values, str | bytes) or not np.iterable(values):
            raise InputError(f"{subject} must be a list, such as range(3) or ('low', 'high'), not {values!r:.80}.")
        if isinstance(values, np.ndarray):
            values = values.tolist()
        listed = list(islice(values, MAX_VALUES + 1))
        _check_size(len(listed), subject)
        try:
            check_hashable(listed)
        except ResultError as fault:
            raise InputError(f"{subject} are {short_repr(listed)}, {fault}") from None
        if not listed:
            raise InputError(f"{subject} are an empty list.")
        if len(set(listed)) < len(listed):
            raise InputError(f"{subject} repeat {short_repr(Counter(listed).most_common(1)[0][0])}.")
        return self._tabulator.domain(sorted(listed, key=name_of) if isinstance(values, set | frozenset) else listed)

    def _check_own(self, given: Any, kind: type, method: str) -> None:
        if not isinstance(given, kind) or given.model is not self:  # type: ignore[attr-defined]
            noun = kind.__name__.lower()
            raise InputError(f"`{method}` needs what this model's `{noun}` returned, but got {given!r:.80}.")

    def _parents(self, parents: Iterable[Parent], subject: str) -> list[Parent]:
        if isinstance(parents, str) or not np.iterable(parents):
            raise InputError(f"{subject} needs a list of parents, but got {parents!r:.80}.")
        listed = list(parents)
        for parent in listed:
            if not isinstance(parent, Parent) or parent.model is not self:
                raise InputError(
                    f"{subject} has the parent {parent!r:.80}, but a parent is a variable, its `next`, an agent, a "
                    "count or a derived value of this model."
                )
        return listed

    def _state_parents(self, parents: Iterable[Parent], subject: str, is_declared: bool) -> list[Parent]:
        if is_declared:
            raise InputError(f"{subject} is declared twice.")
        listed = self._parents(parents, subject)
        for parent in listed:
            if not parent.is_of_state:
                raise InputError(f"{subject} is a matter of one state, so it cannot depend on '{parent.name}'.")
        return listed

    def _define(
        self, slot: int, subject: str, parents: Iterable[Parent], function: Callable[..., Any], outcomes: Domain
    ) -> None:
        if self._slots[slot].table:
            raise InputError(f"{subject} is declared twice.")
        own = self._parents(parents, subject)
        table = self._tabulator.distributions(_factor(subject, function, own), outcomes)
        self._slots[slot] = self._slots[slot]._replace(parents=_slots_of(own), table=table)

    def _term(
        self, name: str, subject: str, parents: Iterable[Parent], function: Callable[..., Any], noun: str
    ) -> Term:
        own = self._parents(parents, subject)
        return Term(_slots_of(own), self._tabulator.numbers(_factor(subject, function, own), noun), name)


def problem_of(model: Factored, default_name: str = "factored") -> FactoredProblem:
    """Check that a model is complete, and return it as a problem. Later declarations do not change that."""
    name = str(model.name or default_name)
    slots = list(model._slots)
    for agent in model._agents.values():
        if slots[agent.slot + 1].size == 1 and not slots[agent.slot + 1].table:
            slots[agent.slot + 1] = Slot(Kind.OBSERVATION, 1, (), graph.NOTHING)
    faults = [f"{name}: {fault}" for fault in _faults(model, slots)]
    if faults:
        raise ModelError(faults[:_MAX_FAULTS], len(faults))
    changed = model._tabulator.changed_function()
    if changed:
        log.warning(
            f"{changed} now gives another result than when it was declared, so it reads something that has changed "
            "since, such as a loop's variable. The results at its declaration are used."
        )

    agents = list(model._agents.values())
    variables = [graph.Variable(own.slot, own.next.slot, start) for own, start in model._variables.values()]
    stated = FactorGraph(slots, variables, [graph.Agent(own.slot, own.slot + 1) for own in agents], list(model._terms))
    episode = Episode(
        horizon=model.horizon,
        action_values=tuple(tuple(agent.domain.values) for agent in agents),
        observation_values=tuple(tuple(agent.observations.values) for agent in agents),
    )
    names = {
        domain: tuple(map(name_of, domain.values)) for domain in {own.domain for own, _ in model._variables.values()}
    }
    value_names = {own.name: names[own.domain] for own, _ in model._variables.values()}
    plain = absorb(stated, list(model._metrics), model._rules, episode)
    return FactoredProblem(plain, name, arrays.discount(model.discount), tuple(model._agents), value_names)


def _faults(model: Factored, slots: Sequence[Slot]) -> list[str]:
    faults = []
    if not model._agents:
        faults.append("there is no agent.")
    if not model._terms:
        faults.append("there is no reward.")
    for variable, _ in model._variables.values():
        if not slots[variable.next.slot].table:
            faults.append(f"the variable '{variable.name}' has no transition.")
    for agent in model._agents.values():
        if not slots[agent.slot + 1].table:
            faults.append(f"the agent '{agent.name}' has no observation.")
    for name in sorted({term.name for term in model._terms} & {term.name for term in model._metrics}):
        faults.append(f"'{name}' is the name of both a reward and a metric.")
    try:
        TopologicalSorter({index: slot.parents for index, slot in enumerate(slots)}).prepare()
    except CycleError as error:
        names = {variable.next.slot: variable.next.name for variable, _ in model._variables.values()}
        cycle = [f"'{names[slot]}'" for slot in error.args[1][1:] if slot in names]
        faults.append(f"the transitions form a cycle, {' -> '.join([*cycle[:_MAX_FAULTS], cycle[0]])}.")
    return faults


def _factor(subject: str, function: Callable[..., Any], parents: Sequence[Parent]) -> Factor:
    return Factor(subject, function, [parent.name for parent in parents], [parent.domain for parent in parents])


def _slots_of(parents: Sequence[Parent]) -> tuple[int, ...]:
    return tuple(parent.slot for parent in parents)


def _are_of_state(parents: Sequence[Parent]) -> bool:
    return all(parent.is_of_state for parent in parents)


def _call_name(function: str, parents: Sequence[Parent]) -> str:
    """The name of a count or of a derived value in a message."""
    names = [parent.name.partition("(")[0] for parent in parents[:3]]
    return f"{function}({', '.join(names)}{', ...' if len(parents) > 3 else ''})"


def _new_name(name: Any, taken: Any, noun: str) -> str:
    if not isinstance(name, str) or not name:
        raise InputError(f"The name of a{'n' if noun == 'agent' else ''} {noun} must be text, but is {name!r:.80}.")
    if name in taken:
        raise InputError(f"There are two {noun}s called '{name}'.")
    return name


def _check_size(size: int, subject: str) -> None:
    if size > MAX_VALUES:
        raise LimitError(f"{subject} are more than {MAX_VALUES:,}, which is the limit.")


def _start(start: Any, domain: Domain, name: str) -> np.ndarray:
    probabilities = np.zeros(len(domain.values))
    try:
        for index, probability in indexed_outcomes(start, domain):
            probabilities[index] = probability
    except ResultError as fault:
        raise InputError(f"The start of '{name}' is {short_repr(start)}, {fault}") from None
    return probabilities / probabilities.sum()


def _mask(result: Any, agent: Agent) -> tuple[bool, ...]:
    """Whether each of the agent's actions is in a list of legal ones."""
    if isinstance(result, str | bytes) or not isinstance(result, Collection) or not len(result):
        raise ResultError(
            "but must return a list of at least one action. An agent that waits needs an action for that."
        )
    check_hashable(result)
    for action in result:
        if action not in agent.domain.index:
            raise ResultError(unknown_value(action, agent.domain))
    return tuple(action in result for action in agent.domain.values)

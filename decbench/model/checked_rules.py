"""Calls to a user's rules. A mistake is named with the method, its arguments and what it returned."""

import inspect
import logging
from collections import Counter
from collections.abc import Callable, Container, Mapping, MappingView, Sized
from itertools import islice
from typing import Any, NoReturn, TypeVar

import numpy as np

from decbench.model import arrays
from decbench.model.episode import Episode, name_of
from decbench.model.outcomes import (
    SIMPLE,
    SUM_TOLERANCE,
    Outcomes,
    ResultError,
    as_number,
    as_outcomes,
    as_truth,
    check_hashable,
    short_repr,
    takes_step,
)
from decbench.model.rules import Rules
from decbench.model.set_order import OutcomeOrder
from decbench.util import limits
from decbench.util.errors import InputError
from decbench.util.user_code import describe_error

# Each state and transition costs calls into Python, so these are lower than the limits on tensors.
STATES = limits.Limit("enumerated state", "DECBENCH_MAX_RULES_STATES", 500_000)
TRANSITIONS = limits.Limit("enumerated transition", "DECBENCH_MAX_RULES_TRANSITIONS", 10_000_000)

# In this many calls of each method, the attributes of its arguments are watched for changes.
_WATCHED_CALLS = 200
_SHORT_LIST = 100  # Up to this length, reading a limit would cost more than the list.
# What users may write for the optional parts, which would then have no effect.
_OTHER_NAMES = {
    "terminal": ("is_terminal", "terminated", "done", "is_done"),
    "first_observation": ("first_observations", "first_observe", "initial_observation"),
    "metrics": ("metric",),
    "discount": ("gamma", "discount_factor"),
}

Result = TypeVar("Result")

log = logging.getLogger("decbench")


class CheckedRules:
    """The attributes of rules in one form, and their methods with checked results."""

    def __init__(self, rules: Rules) -> None:
        self.rules = rules
        self.name = _problem_name(rules)
        self._has_noted_tuple = False
        self._calls: Counter[str] = Counter()
        agents = self._attribute("agents")
        discount = self._attribute("discount")
        horizon = self._attribute("horizon")
        try:
            self.agent_names = _agent_names(agents)
            self.discount = arrays.discount(discount)
            self.horizon = Episode(horizon).horizon
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None
        self.agents = len(self.agent_names)
        self.has_metrics = not self._is_default("metrics") and takes_step(rules.metrics)
        self._order = OutcomeOrder(rules)

    def call(self, method: str, *arguments: Any) -> Any:
        """The method's result. A generator is run here, so that its exceptions are named too."""
        calls = self._calls[method]
        if calls < _WATCHED_CALLS:
            self._calls[method] += 1
            attributes = _public_attributes(arguments)
        try:
            result = getattr(self.rules, method)(*arguments)
            if hasattr(result, "__next__"):
                result = list(islice(result, _limit_on(method).value + 1))
        except (Exception, SystemExit) as error:
            raise InputError(f"{self._show(method, arguments)} raised {describe_error(error)}") from error
        if calls < _WATCHED_CALLS and not attributes.items() <= _public_attributes(arguments).items():
            self.refuse_mutation(self._show(method, arguments))
        return result

    def outcomes(self, method: str, *arguments: Any) -> Outcomes:
        """The distribution that `start`, `transition`, `observe` or `first_observation` returns."""
        if method == "transition":
            state_hash = hash(arguments[0])
            result = self.call(method, *arguments)
            if hash(arguments[0]) != state_hash:
                self.refuse_mutation(self._show(method, arguments))
        else:
            result = self.call(method, *arguments)

        if isinstance(result, list | MappingView):
            self._check_length(method, arguments, result)
        try:
            outcomes = as_outcomes(result)
        except ResultError as fault:
            self._refuse(method, arguments, result, str(fault))
        return _normalised(self._order.applied(outcomes))

    def values(self, method: str, *arguments: Any) -> tuple[Any, ...]:
        """The list that `actions` or one of the `all_` methods returns."""
        result = self.call(method, *arguments)
        if type(result) not in (list, tuple):
            if isinstance(result, str | bytes) or not np.iterable(result):
                self._refuse(method, arguments, result, "but must return a list, which may be empty.")
            if isinstance(result, set | frozenset):
                result = sorted(result, key=name_of)
            elif isinstance(result, np.ndarray):
                result = result.tolist()
            else:
                result = list(islice(result, _limit_on(method).value + 1))
        self._check_length(method, arguments, result)
        self._read(check_hashable, method, arguments, result)
        return tuple(result)

    def refuse_mutation(self, culprit: str) -> NoReturn:
        """Refuse rules that change a state in place, since the model keeps every state that it has met."""
        raise InputError(
            f"{culprit} changed a state in place. A state must never change, so return a new one, as "
            "dataclasses.replace makes of a frozen dataclass."
        )

    def reward(self, *arguments: Any) -> float:
        return self._read(as_number, "reward", arguments, self.call("reward", *arguments))

    def metrics(self, *arguments: Any) -> dict[str, float]:
        """The numbers that `metrics` returns for a step, by name."""
        return self._read(_as_metrics, "metrics", arguments, self.call("metrics", *arguments))

    def terminal(self, state: Any) -> bool:
        return self._read(as_truth, "terminal", (state,), self.call("terminal", state))

    def check_step(self, state: Any, actions: tuple[Any, ...], choice: int, states: Container[Any]) -> None:
        """Ask every question about one step twice, as rules that draw at random would silently give a wrong model.

        `choice` selects the next state. Observations are asked for only if that is one of `states`.
        """
        outcomes = self.repeated_outcomes("transition", state, actions)
        following = outcomes[choice % len(outcomes)][0]
        step = (state, actions, following)
        self._check_repeats("reward", step, self.reward(*step), self.reward(*step))
        self._check_repeats("terminal", (following,), self.terminal(following), self.terminal(following))
        for agent in range(self.agents):
            legal = set(self.values("actions", agent, state))
            self._check_repeats("actions", (agent, state), legal, set(self.values("actions", agent, state)))
            if following in states:
                self.repeated_outcomes("observe", agent, actions, following)

    def repeated_outcomes(self, method: str, *arguments: Any) -> Outcomes:
        """Like `outcomes`, but the method is called twice, and must give the same answer."""
        first = self.outcomes(method, *arguments)
        second = self.outcomes(method, *arguments)
        if first != second:
            self._check_repeats(method, arguments, _rounded(first), _rounded(second))
        if _looks_like_pairs(first[0][0]) and len(first) == 1 and not self._has_noted_tuple:
            self._has_noted_tuple = True
            log.warning(
                f"{self._show(method, arguments)} returned a tuple, so that is its one certain outcome. "
                "If the pairs in it are a distribution, return them as a list."
            )
        return first

    def fixed_first_observations(self) -> tuple[Any, ...]:
        """Each agent's first observation, for rules in which that never varies. It is empty if they define none."""
        if self._is_default("first_observation"):
            return ()
        state = next(state for state, _ in self.outcomes("start") if not self.terminal(state))
        return tuple(self.outcomes("first_observation", agent, state)[0][0] for agent in range(self.agents))

    def note_misnamed(self) -> None:
        """Warn of a method or attribute that seems meant as an optional one, which the rules leave at its default."""
        for name, others in _OTHER_NAMES.items():
            if self._is_default(name):
                for other in set(others).intersection(dir(self.rules)):
                    log.warning(f"{self.name} has `{other}`, which decbench does not use. Did you mean `{name}`?")

    def _is_default(self, name: str) -> bool:
        return inspect.getattr_static(self.rules, name) is vars(Rules)[name]

    def _attribute(self, name: str) -> Any:
        try:
            return getattr(self.rules, name) if name in dir(self.rules) else getattr(self.rules, name, None)
        except Exception as error:
            raise InputError(f"{type(self.rules).__name__}.{name} raised {describe_error(error)}") from error

    def _check_repeats(self, method: str, arguments: tuple[Any, ...], first: Any, second: Any) -> None:
        if first != second:
            fault = (
                f"and then {short_repr(second)}. Equal arguments must give equal results: return the "
                "probabilities or the expected reward and do not draw, and use values that compare by content, such as "
                "frozen dataclasses."
            )
            self._refuse(method, arguments, first, fault)

    def _check_length(self, method: str, arguments: tuple[Any, ...], values: Sized) -> None:
        if len(values) > _SHORT_LIST:
            _limit_on(method).check(len(values), f"The length of {self._show(method, arguments)} is at least")

    def _read(self, form: Callable[[Any], Result], method: str, arguments: tuple[Any, ...], result: Any) -> Result:
        try:
            return form(result)
        except ResultError as fault:
            self._refuse(method, arguments, result, str(fault))

    def _refuse(self, method: str, arguments: tuple[Any, ...], result: Any, fault: str) -> NoReturn:
        raise InputError(f"{self._show(method, arguments)} returned {short_repr(result)}, {fault}")

    def _show(self, method: str, arguments: tuple[Any, ...]) -> str:
        return f"{type(self.rules).__name__}.{method}({', '.join(map(short_repr, arguments))})"


def _normalised(outcomes: Outcomes) -> Outcomes:
    total = 0.0
    for _, probability in outcomes:  # The built-in `sum` rounds differently from Python 3.12 on.
        total += probability
    if abs(total - 1) < 1e-15:
        return outcomes
    return [(outcome, probability / total) for outcome, probability in outcomes]


def _as_metrics(result: Any) -> dict[str, float]:
    if not isinstance(result, Mapping) or not all(isinstance(name, str) and name for name in result):
        raise ResultError("but must return a dict of numbers, whose keys are their names.")
    return {name: as_number(value, f"the metric '{name}'") for name, value in result.items()}


def _agent_names(agents: Any) -> arrays.Names:
    is_count = isinstance(agents, int | np.integer) and not isinstance(agents, bool)
    is_list = isinstance(agents, list | tuple)
    if not (is_count and agents >= 1) and not (is_list and agents):
        raise InputError(f"agents must be a number from 1 or a list of names, but is {agents!r:.80}.")
    count = len(agents) if is_list else int(agents)
    limits.AGENTS.check(count, "The number of agents is")
    return arrays.names("agents", agents if is_list else None, count)


def _limit_on(method: str) -> limits.Limit:
    """The limit on the length of what a method returns."""
    if method in ("actions", "all_actions", "all_observations"):
        return limits.JOINT
    return STATES if method == "all_states" else TRANSITIONS


def _public_attributes(value: Any) -> dict[tuple[int, str], str]:
    """The attributes of an object, or of those in a tuple, as text. A private attribute may be a cache."""
    if isinstance(value, tuple):
        return {key: text for item in value for key, text in _public_attributes(item).items()}
    attributes = getattr(value, "__dict__", {})
    return {(id(value), name): repr(item) for name, item in attributes.items() if not name.startswith("_")}


def _rounded(outcomes: Outcomes) -> dict[Any, float]:
    return {outcome: round(probability, 9) for outcome, probability in outcomes}


def _looks_like_pairs(value: Any) -> bool:
    if type(value) is not tuple or len(value) < 2 or any(type(pair) is not tuple or len(pair) != 2 for pair in value):
        return False
    return all(isinstance(p, float) for _, p in value) and abs(sum(p for _, p in value) - 1) < SUM_TOLERANCE


def _problem_name(rules: Rules) -> str:
    """The attribute `name`, or else the class with those arguments that it keeps and that are not the defaults."""
    name = getattr(rules, "name", None)
    if isinstance(name, str):
        return name
    changed = []
    for key, parameter in inspect.signature(type(rules)).parameters.items():
        value = vars(rules).get(key)
        if value is not None and type(value) in SIMPLE and repr(value) != repr(parameter.default):
            changed.append(f"{key}={value}")
    return f"{type(rules).__name__}:{','.join(changed)}".removesuffix(":")

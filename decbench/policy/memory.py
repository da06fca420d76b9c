"""A function of an agent's memory and its last observation, as a controller. See `Policy.from_memory`."""

import inspect
from collections import deque
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from decbench.model.outcomes import ResultError, as_outcomes, check_hashable, short_repr
from decbench.model.problem import Problem
from decbench.policy.controller import Controller
from decbench.policy.histories import States, arrivals_of, first_states
from decbench.util import limits
from decbench.util.errors import InputError
from decbench.util.grouping import by_key
from decbench.util.user_code import describe_error

NODES = limits.Limit("memory node", "DECBENCH_MAX_MEMORY_NODES", 100_000)

# The function gets these by name, if it has parameters of these names.
_EXTRAS = ("agent", "legal")

Step = Callable[..., Any]


class _Node(NamedTuple):
    """What a call has returned: the probability of each action's index, and the memory."""

    actions: tuple[tuple[int, float], ...]
    memory: Hashable
    awaits_first_observation: bool = False  # The start node of a problem with a first observation does not act.


def controllers_by_memory(problem: Problem, step: Step, start: Any) -> list[Controller]:
    """Return each agent's controller. Like agents share one, unless `step` asks for the agent."""
    names = _parameter_names(step)
    memories = [start(agent) if callable(start) else start for agent in range(problem.agents)]
    try:
        check_hashable(memories)
    except ResultError as fault:
        raise InputError(f"The first memories are {short_repr(memories)}, {fault}") from None

    def kind(agent: int) -> Hashable:
        if "agent" in names or _follows_states(problem):
            return agent
        legal = problem.episode.legal_actions
        masks = legal[agent].tobytes() if legal else None
        return problem.action_values[agent], problem.observation_values[agent], masks

    controllers: dict[int, Controller] = {}
    for agents in by_key(range(problem.agents), kind).values():
        shared = _Tabulation(problem, agents[0], step, names).controllers([memories[agent] for agent in agents])
        controllers |= dict(zip(agents, shared, strict=True))
    return [controllers[agent] for agent in range(problem.agents)]


def _follows_states(problem: Problem) -> bool:
    """Whether only the observations that can occur are tried. A factored problem's policy has to suit other sizes."""
    return not problem.factored and problem.has_tensors


def _parameter_names(step: Step) -> list[str]:
    try:
        parameters = inspect.signature(step).parameters
    except (TypeError, ValueError):
        raise InputError(f"step must be a function of (memory, observation), but is {step!r:.80}.") from None
    own = [parameter for name, parameter in parameters.items() if name not in _EXTRAS]
    if len(own) < 2 or any(parameter.default is parameter.empty for parameter in own[2:]):
        raise InputError(
            f"step takes ({', '.join(parameters)}), but must take the memory and the observation. "
            "It may also take `agent` and `legal`."
        )
    return [own[0].name, own[1].name, *(name for name in _EXTRAS if name in parameters)]


class _Tabulation:
    """A breadth-first search over the nodes of one agent, or of several like ones."""

    def __init__(self, problem: Problem, agent: int, step: Step, names: Sequence[str]) -> None:
        self._problem = problem
        self._agent = agent
        self._step = step
        self._names = names
        self._actions = problem.action_values[agent]
        self._index_of = {action: index for index, action in enumerate(self._actions)}
        self._nodes: dict[_Node, int] = {}
        # For each node, the states in which the agent may be there, and its successors by observation.
        self._states: list[States] = []
        self._edges: list[dict[int, list[tuple[int, float]]]] = []
        self._pending: deque[_Node] = deque()

    def controllers(self, memories: Sequence[Hashable]) -> list[Controller]:
        """Return a controller for each first memory. They share their tables."""
        starts = {memory: self._first_nodes(memory) for memory in dict.fromkeys(memories)}
        arrivals = arrivals_of(self._problem, self._agent)
        observations = self._problem.observation_values[self._agent]
        while self._pending:
            node = self._pending.popleft()
            number = self._nodes[node]
            taken = tuple(action for action, _ in node.actions)
            for y, states in arrivals(self._states[number], taken).items():
                successors = self._call(node.memory, observations[y], y)
                self._edges[number][y] = [(self._entered(own, states), chance) for own, chance in successors]

        count = len(self._nodes)
        controller = Controller(np.arange(count) == 0, self._action_table(), self._edge_table())
        started = {}
        for memory, first_nodes in starts.items():
            nodes, chances = zip(*first_nodes, strict=True)
            started[memory] = controller.starting_in(np.bincount(nodes, chances, count))
        return [started[memory] for memory in memories]

    def _first_nodes(self, memory: Hashable) -> list[tuple[int, float]]:
        episode = self._problem.episode
        states = first_states(self._problem) if _follows_states(self._problem) else None
        if episode.first_observation:
            return [(self._entered(_Node(((0, 1.0),), memory, awaits_first_observation=True), states), 1.0)]
        fixed = episode.fixed_first_observations
        nodes = self._call(memory, fixed[self._agent] if fixed else None, -1)
        return [(self._entered(node, states), chance) for node, chance in nodes]

    def _entered(self, node: _Node, states: States) -> int:
        """Return a node's number. It is searched again if it is new, or is entered in new states."""
        if node not in self._nodes:
            NODES.check(
                len(self._nodes) + 1,
                f"The memory keeps growing: with {short_repr(node.memory)}, the controller's nodes number",
                "Keep the memory finite, for example with min(count, 10).",
            )
            self._nodes[node] = len(self._nodes)
            self._states.append(states)
            self._edges.append({})
            self._pending.append(node)
        number = self._nodes[node]
        known = self._states[number]
        if states is not None and known is not None:
            self._states[number] = np.union1d(np.frombuffer(known, np.int64), np.frombuffer(states, np.int64)).tobytes()
            if self._states[number] != known and node not in self._pending:
                self._pending.append(node)
        return number

    def _call(self, memory: Hashable, observation: Any, y: int) -> list[tuple[_Node, float]]:
        """The nodes that the function chooses, with their probabilities. `y` is -1 before any observation."""
        masks = self._problem.episode.legal_actions
        legal = list(self._actions)
        if masks:
            legal = [self._actions[index] for index in np.flatnonzero(masks[self._agent][y])]
        given = dict(zip(self._names[:2], (memory, observation), strict=True))
        given |= {name: value for name, value in zip(_EXTRAS, (self._agent, legal), strict=True) if name in self._names}

        def call() -> str:
            return f"step({', '.join(f'{name}={short_repr(value)}' for name, value in given.items())})"

        try:
            result = self._step(**given)
        except Exception as error:
            raise InputError(f"{call()} raised {describe_error(error)}") from error
        try:
            pairs = as_outcomes(result) if isinstance(result, Mapping | list) else [(result, 1.0)]
            return [(self._node(pair, legal), chance) for pair, chance in pairs]
        except ResultError as fault:
            raise InputError(f"{call()} returned {short_repr(result)}, {fault}") from None

    def _node(self, pair: Any, legal: list[Any]) -> _Node:
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise ResultError(
                "but must return an action and the next memory, or a dict of probabilities of such pairs."
            )
        choice, memory = pair
        check_hashable([memory])
        if len(legal) == 1:  # An agent without a choice may still update its memory.
            choice = legal[0]
        choices = as_outcomes(choice)
        for action, _ in choices:
            if action not in legal:
                raise ResultError(f"but the legal actions are {legal!r:.300}.")
        return _Node(tuple(sorted((self._index_of[action], chance) for action, chance in choices)), memory)

    def _action_table(self) -> np.ndarray:
        table = np.zeros((len(self._nodes), len(self._actions)))
        for row, node in zip(table, self._nodes, strict=True):
            for action, chance in node.actions:
                row[action] += chance
        return table

    def _edge_table(self) -> sparse.csr_array:
        """On an observation that cannot occur, the agent stays in its node."""
        observations = self._problem.observations[self._agent]
        entries = [
            (number * observations + y, successor, chance)
            for number, edges in enumerate(self._edges)
            for y in range(observations)
            for successor, chance in edges.get(y, [(number, 1.0)])
        ]
        rows, columns, chances = zip(*entries, strict=True)
        return sparse.csr_array((chances, (rows, columns)), (len(self._edges) * observations, len(self._edges)))

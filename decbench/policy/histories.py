"""A function of an agent's observation history as a controller, and what a controller does after a history."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from decbench.model.episode import END, OTHER, name_of
from decbench.model.problem import Problem
from decbench.policy.controller import Controller, distributions
from decbench.util import limits
from decbench.util.errors import InputError, suggest
from decbench.util.grouping import distinct_pairs, entries_of_rows

HISTORIES = limits.Limit("history", "DECBENCH_MAX_HISTORIES", 2_000_000)

Act = Callable[..., Any]
# The states in which an agent may be, as the bytes of their sorted indices. None stands for any state.
States = bytes | None


class _Layer(NamedTuple):
    """The histories of one length.

    The children of history k are the histories first_child[k] to first_child[k + 1] - 1 of the next layer, and
    `observations` holds the observation that leads to each child.
    """

    action: np.ndarray  # π[history, a]
    first_child: np.ndarray
    observations: np.ndarray


class _History(NamedTuple):
    observations: tuple[Any, ...]
    last: int  # the index of the last observation, or -1
    states: States


def controllers_by_index(problem: Problem, act: Act, horizon: int) -> list[Controller]:
    """Tabulate `act`, which takes and returns indices, on all histories. See `Policy.from_function`."""
    steps = horizon + problem.episode.first_steps
    _check_histories(problem, steps)
    return [_merged(_full_tree(problem, act, i, steps), problem.observations[i]) for i in range(problem.agents)]


def controllers_by_value(problem: Problem, act: Act, horizon: int) -> list[Controller]:
    """Tabulate `act`, which takes and returns the problem's own values, on the histories that can occur."""
    steps = horizon + problem.episode.first_steps
    if not problem.has_tensors or problem.tensors().can_observe_anything:
        _check_histories(problem, steps)
    return [_merged(_possible_tree(problem, act, i, steps), problem.observations[i]) for i in range(problem.agents)]


def action_after(problem: Problem, controller: Controller, agent: int, history: Sequence[Any]) -> Any:
    """The action after the history, or a dict of probabilities. See `Policy.action_after`."""
    meanings = _meanings(problem, agent, history)
    # The states are followed only to tell which legal set an observation came with.
    ambiguous = [indices for indices in meanings if len(indices) > 1]
    arrivals = arrivals_of(problem, agent)
    branches = [(controller.initial, first_states(problem) if ambiguous else None)]
    for indices in meanings:
        following: dict[tuple[bytes, States], np.ndarray] = {}
        for nodes, states in branches:
            possible = arrivals(states, tuple(np.flatnonzero(nodes @ controller.action)))
            for y in indices:
                if y in possible:
                    after = controller.edges[y :: controller.observations].T @ nodes
                    following[after.tobytes(), possible[y]] = after
        branches = [(nodes, states) for (_, states), nodes in following.items()]
    if not branches:
        raise InputError(f"Agent {problem.agent_names[agent]} cannot observe {history!r:.200} under this policy.")

    row, *others = (nodes @ controller.action for nodes, _ in branches)
    if any(not np.allclose(row, other, rtol=0, atol=1e-12) for other in others):
        names = [problem.observation_names[agent][y] for y in ambiguous[-1]]
        raise InputError(f"The answer depends on which actions were legal. Give an observation by name: {names}.")
    values = problem.action_values[agent]
    chosen = {values[a]: float(row[a]) for a in np.flatnonzero(row).tolist()}
    return next(iter(chosen)) if len(chosen) == 1 else chosen


def _check_histories(problem: Problem, steps: int) -> None:
    """Refuse a horizon at which the agents have too many histories to list."""
    counts = [_history_count(observations, steps) for observations in problem.observations]
    advice = "Estimate the value by sampling instead: run episodes in decbench.parallel_env(problem, horizon=H)."
    HISTORIES.check(sum(counts), f"The number of observation histories at horizon {steps:,} is", advice)
    entries = max(count * (actions + 8) for count, actions in zip(counts, problem.actions, strict=True))
    limits.MEMORY.check(3 * 8 * entries, f"The observation histories at horizon {steps:,} need", advice)


def _history_count(observations: int, steps: int) -> float:
    if observations == 1:
        return steps
    if steps * math.log(observations) >= 100:
        return math.inf
    return (observations**steps - 1) // (observations - 1)


def _full_tree(problem: Problem, act: Act, agent: int, steps: int) -> list[_Layer]:
    names = problem.action_names[agent]
    Y = problem.observations[agent]
    tree = []
    for length in range(steps):
        rows = np.zeros((Y**length, len(names)))
        for row, history in zip(rows, product(range(Y), repeat=length), strict=True):
            choice = 0 if length < problem.episode.first_steps else act(agent, history)
            if isinstance(choice, int | np.integer) and 0 <= choice < len(names):
                row[int(choice)] = 1
            else:
                row[:] = _row(choice, names, f"act({agent}, {history})")
        children = Y if length + 1 < steps else 0
        tree.append(_Layer(rows, children * np.arange(len(rows) + 1), np.tile(np.arange(children), len(rows))))
    return tree


def _possible_tree(problem: Problem, act: Act, agent: int, steps: int) -> list[_Layer]:
    values = problem.observation_values[agent]
    arrivals = arrivals_of(problem, agent)
    decide = _decision(problem, act, agent)
    fixed = problem.episode.fixed_first_observations[agent : agent + 1]
    histories = [_History(fixed, -1, first_states(problem))]
    tree: list[_Layer] = []
    count = 0
    while histories:
        rows = np.array([decide(history) for history in histories])
        count += len(histories)
        children: list[_History] = []
        first_child = [0]
        for row, history in zip(rows, histories, strict=True):
            if len(tree) + 1 < steps:
                for y, states in arrivals(history.states, tuple(row.nonzero()[0].tolist())).items():
                    children.append(_History((*history.observations, values[y]), y, states))
                HISTORIES.check(count + len(children), "The number of an agent's histories so far is")
            first_child.append(len(children))
        tree.append(_Layer(rows, np.array(first_child), np.array([child.last for child in children], dtype=np.int64)))
        histories = children
    return tree


def _merged(tree: Sequence[_Layer], observations: int) -> Controller:
    """The controller of a policy tree, with equal subtrees merged and the nodes numbered from the root.

    On an observation for which a history has no child, the agent stays in its node.
    """
    nodes_by_layer: list[np.ndarray] = [np.zeros(0, np.int64)]  # for each history, its node within the layer
    kept_by_layer = []  # for each node, its first history
    for layer in reversed(tree):
        edges = np.column_stack([layer.observations, nodes_by_layer[0]])
        numbers: dict[bytes, int] = {}
        nodes = [
            numbers.setdefault(row.tobytes() + edges[first:last].tobytes(), len(numbers))
            for row, (first, last) in zip(layer.action, pairwise(layer.first_child.tolist()), strict=True)
        ]
        nodes_by_layer.insert(0, np.array(nodes))
        kept_by_layer.append(np.unique(nodes, return_index=True)[1])
    kept_by_layer.reverse()

    first_node = np.cumsum([0, *map(len, kept_by_layer)])
    count = int(first_node[-1])
    limits.MEMORY.check(40 * count * observations, f"A controller with {count:,} nodes needs")
    successor = np.repeat(np.arange(count), observations).reshape(count, observations)
    for t, (layer, kept) in enumerate(zip(tree, kept_by_layer, strict=True)):
        parent, child = entries_of_rows(layer.first_child, kept)
        successor[first_node[t] + parent, layer.observations[child]] = first_node[t + 1] + nodes_by_layer[t + 1][child]
    action = np.concatenate([layer.action[kept] for layer, kept in zip(tree, kept_by_layer, strict=True)])
    rows = successor.size
    moves = sparse.csr_array((np.ones(rows), successor.ravel(), np.arange(rows + 1)), (rows, count))
    return Controller(np.arange(count) == 0, action, moves)


def _row(choice: Any, names: Sequence[str], call: str) -> np.ndarray:
    """The row of π for an action's name or index, or for a row of probabilities."""
    if isinstance(choice, str):
        if choice not in names:
            raise InputError(f"{call} returned {choice!r:.80}, which is not an action.{suggest(choice, names)}")
        choice = names.index(choice)
    try:
        numbers = np.asarray(choice, dtype=float)
    except (TypeError, ValueError, OverflowError):
        numbers = np.array(math.nan)
    if numbers.shape == (len(names),) and numbers.any():
        return distributions(numbers, f"The row that {call} returned", 1)
    if numbers.size == 1 and numbers.item() in range(len(names)):
        return np.arange(len(names)) == numbers.item()
    raise InputError(
        f"{call} returned {choice!r:.80}, but must return an action from 0 to {len(names) - 1}, "
        f"or a row of {len(names)} probabilities."
    )


def _decision(problem: Problem, act: Act, agent: int) -> Callable[[_History], np.ndarray]:
    """A function from a history to the checked row of π."""
    episode = problem.episode
    actions = problem.action_values[agent]
    index = {action: a for a, action in enumerate(actions)}
    if episode.legal_actions:
        legal_sets = [[actions[a] for a in np.flatnonzero(row).tolist()] for row in episode.legal_actions[agent]]
    else:
        legal_sets = [list(actions)] * (problem.observations[agent] + 1)
    takes_legal = "legal" in inspect.signature(act).parameters

    def decide(history: _History) -> np.ndarray:
        legal = legal_sets[history.last]
        seen = history.observations
        if len(legal) == 1 or (episode.first_observation and not seen):
            choice = legal[0]
        elif takes_legal:
            choice = act(agent, seen, legal=list(legal))
        else:
            choice = act(agent, seen)

        is_random = isinstance(choice, Mapping)
        row = np.zeros(len(actions))
        for action, probability in choice.items() if is_random else [(choice, 1)]:
            if isinstance(action, np.ndarray) or action not in legal:
                raise InputError(
                    f"act({agent}, {seen}) returned {action!r:.80}, but the legal actions are {legal!r:.300}."
                )
            row[index[action]] = probability
        return distributions(row, f"The result of act({agent}, {seen})", 1) if is_random else row

    return decide


def _meanings(problem: Problem, agent: int, history: Sequence[Any]) -> list[list[int]]:
    """For each observation that moves the controller, the indices that it can have."""
    if isinstance(history, str | bytes) or not np.iterable(history):
        raise InputError(f"history must be a list of observations, but is {history!r:.80}.")
    observations = list(history)
    fixed = problem.episode.fixed_first_observations
    if observations and fixed and name_of(observations.pop(0)) != name_of(fixed[agent]):
        raise InputError(f"In {problem.name}, a history begins with the first observation, {fixed[agent]!r:.80}.")
    if not observations and problem.episode.first_observation:
        raise InputError(f"In {problem.name}, a history begins with the first observation, so it cannot be empty.")
    return [_indices(problem, agent, observation) for observation in observations]


def _indices(problem: Problem, agent: int, observation: Any) -> list[int]:
    """The indices that an observation can have. It is a value of the rules, a name, or else an index."""
    values = problem.observation_values[agent]
    names = problem.observation_names[agent]
    found = [y for y, value in enumerate(values) if value == observation]
    found = found or [y for y, name in enumerate(names) if name_of(observation) in (name, values[y])]
    if found:
        return found
    if not problem.episode.observation_values and observation in range(len(names)):
        return [int(observation)]
    hint = suggest(name_of(observation), names)
    raise InputError(f"{observation!r:.80} is not an observation of agent {problem.agent_names[agent]}.{hint}")


def first_states(problem: Problem) -> States:
    """The states in which an episode can begin."""
    if not problem.has_tensors:
        return None
    return np.flatnonzero(problem.tensors().start).astype(np.int64).tobytes()


def arrivals_of(problem: Problem, agent: int) -> Callable[[States, tuple[int, ...]], dict[int, States]]:
    """A function from states and the agent's actions to each observation that can follow, with its states.

    The other agents are free to do anything. The end of an episode is no observation.
    """

    @cache
    def arrivals(states: States, actions: tuple[int, ...]) -> dict[int, States]:
        if states is None:
            values = problem.observation_values[agent]
            return {y: None for y, value in enumerate(values) if name_of(value) not in (END, OTHER)}
        model = problem.tensors()
        X = model.states
        own_action = np.arange(model.joint_actions) // math.prod(model.actions[agent + 1 :]) % model.actions[agent]
        joint_actions = np.flatnonzero(np.isin(own_action, actions))
        T_rows = (joint_actions[:, None] * X + np.frombuffer(states, np.int64)).ravel()
        source, moves = entries_of_rows(model.T.indptr, T_rows)
        O_rows = np.unique(T_rows[source] // X * X + model.T.indices[moves])
        O_rows = O_rows[O_rows % X != model.episode.terminal_state]
        source, emissions = entries_of_rows(model.O.indptr, O_rows)
        seen = model.O.indices[emissions] // math.prod(model.observations[agent + 1 :]) % model.observations[agent]
        seen, reached, _ = distinct_pairs(seen, O_rows[source] % X)
        observations, first = np.unique(seen, return_index=True)
        by_observation = np.split(reached.astype(np.int64), first[1:])
        return {y: group.tobytes() for y, group in zip(observations.tolist(), by_observation, strict=False)}

    return arrivals

"""Which observations an agent can receive in each node of its controller."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from decbench.model.decpomdp import DecPOMDP
from decbench.model.episode import END, name_of
from decbench.model.problem import Problem
from decbench.policy.controller import Controller
from decbench.util.grouping import entries_of_rows

# For each step, the rows z * Y + y of a controller's edges that can be used. The last entry is for all later steps.
Possible = list[np.ndarray]

_MAX_STEPS = 24
# The work of a search is counted in successors. A step also costs the Python around it.
_MAX_WORK = 3_000_000
_STEP_WORK = 3000


class _TooLargeError(Exception):
    pass


def possible_edges(problem: Problem, agents: Sequence[Controller], horizon: int | None) -> list[Possible] | None:
    """For each agent, the edges that can be used. The observation that an episode has ended does not count.

    The first steps are listed one by one if there is a horizon or episodes end. If the joint policy reaches too much,
    each agent is searched alone, with the others free to do anything, which can only add edges. None says that nothing
    is ruled out.
    """
    episode = problem.episode
    if not problem.has_tensors:  # Of rules that serve as a simulator, only the end can be ruled out.
        return list(map(_all_but_the_end, agents, episode.observation_values)) or None
    model = problem.tensors()
    if not episode.identity and model.can_observe_anything:
        return None
    is_endless = horizon is None and episode.terminal_state is None
    steps = 0 if is_endless else min(horizon or _MAX_STEPS, _MAX_STEPS)
    for teams in ([dict(enumerate(agents))], [{i: agent} for i, agent in enumerate(agents)]):
        try:
            searches = [_Search(model, team, _MAX_WORK / len(teams)) for team in teams]
            return [own for search in searches for own in search.run(steps + episode.first_steps)]
        except _TooLargeError:
            continue
    return None


def _all_but_the_end(controller: Controller, observations: Sequence[object]) -> Possible:
    is_real = [name_of(value) != END for value in observations]
    return [np.flatnonzero(np.tile(is_real, controller.nodes))]


class _Search:
    """A breadth-first search over states with the nodes of some agents. A row of a frontier is (state, nodes)."""

    def __init__(self, model: DecPOMDP, agents: dict[int, Controller], work: float) -> None:
        self._model = model
        self._agents = agents
        self._work = work
        self._shape = (model.states, *(agent.nodes for agent in agents.values()))
        if math.prod(self._shape) >= 2**62 or len(self._shape) > 32:
            raise _TooLargeError
        self._actions = [
            sparse.csr_array(agents[i].action if i in agents else np.ones((1, count)))
            for i, count in enumerate(model.actions)
        ]

    def run(self, steps: int) -> list[Possible]:
        supports = [np.flatnonzero(p) for p in (self._model.start, *(own.initial for own in self._agents.values()))]
        self._spend(math.prod(map(len, supports)))
        frontier = np.ravel_multi_index(np.ix_(*supports), self._shape).ravel()
        layers: list[list[np.ndarray]] = []
        while len(layers) < steps and len(frontier):
            frontier, used = self._step(frontier)
            layers.append(used)
        seen = set(frontier.tolist())
        later = [[np.zeros(0, int)] * len(self._agents)]
        while len(frontier):
            following, used = self._step(frontier)
            frontier = np.array([key for key in following.tolist() if key not in seen], dtype=np.int64)
            seen.update(frontier.tolist())
            later.append(used)
        layers.append([np.unique(np.concatenate(own)) for own in zip(*later, strict=True)])
        return [list(own) for own in zip(*layers, strict=True)]

    def _step(self, frontier: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """The next frontier, and for each agent the rows of its edges that lead there."""
        model = self._model
        X = model.states
        self._spend(_STEP_WORK)
        state, *own_nodes = np.unravel_index(frontier, self._shape)
        nodes = dict(zip(self._agents, own_nodes, strict=True))

        # Each branch remembers its `source` in the frontier. The agents choose one after another.
        source = np.arange(len(frontier))
        joint_action = np.zeros(len(frontier), dtype=np.int64)
        for i, choices in enumerate(self._actions):
            parent, action = self._branch(choices, nodes[i][source] if i in nodes else np.zeros_like(source))
            source = source[parent]
            joint_action = joint_action[parent] * model.actions[i] + action

        parent, following = self._branch(model.T, joint_action * X + state[source])
        going_on = following != model.episode.terminal_state
        parent = parent[going_on]
        following = following[going_on]
        emitted, observation = self._branch(model.O, joint_action[parent] * X + following)
        source = source[parent][emitted]

        key = following[emitted]
        outcome = np.arange(len(source))
        used = []
        for i, agent in self._agents.items():
            own_observation = observation // math.prod(model.observations[i + 1 :]) % agent.observations
            rows = nodes[i][source] * agent.observations + own_observation
            used.append(np.unique(rows))
            parent, node = self._branch(agent.edges, rows[outcome])
            outcome = outcome[parent]
            key = key[parent] * agent.nodes + node
        return np.unique(key), used

    def _branch(self, matrix: sparse.csr_array, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each entry of these rows, its place among `rows` and its column."""
        self._spend(int((matrix.indptr[rows + 1] - matrix.indptr[rows]).sum(dtype=np.int64)))
        parent, entries = entries_of_rows(matrix.indptr, rows)
        return parent, matrix.indices[entries].astype(np.int64)

    def _spend(self, work: float) -> None:
        self._work -= work
        if self._work < 0:
            raise _TooLargeError

"""Direct cross-entropy policy search (DICE).

Oliehoek, Kooij and Vlassis, "The Cross-Entropy Method for Policy Search in Decentralized POMDPs", Informatica 32, 2008.

Each agent has a distribution over its actions for each of its observation histories. An iteration draws joint policies
from these, evaluates them, and moves the distributions towards the best ones.

Departures from the paper: histories that no policy can reach are left out; evaluation is always exact; and every second
restart begins with a random distribution for each agent, instead of the uniform one.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numba
import numpy as np
from numpy import ndarray
from pydantic import Field
from scipy import sparse

import decbench

# However few histories a time step has, listing them takes as long as this many entries.
STEP_ENTRIES = 100
# Later policies, and the tables of all samples, may have this many times `max_entries`.
HEADROOM = 10


class DICE(decbench.Solver):
    """DICE: cross-entropy search over finite-horizon policy trees, with restarts."""

    traits = decbench.Traits(
        horizon=True,
        anytime=True,
        iterations=5000,
        time_limit=30,
        tol=0,
        ignores=("epsilon", "init", "nodes", "threads", "tol"),
    )

    class Parameters(decbench.Parameters):
        samples: int = Field(50, ge=1, description="joint policies drawn in an iteration")
        elites: int = Field(10, ge=1, description="how many of the best update the distributions")
        learning_rate: float = Field(0.3, gt=0, le=1, description="the weight of an update")
        restart_every: int = Field(50, ge=1, description="iterations from one restart to the next")
        threshold: bool = Field(True, description="use only elites that are no worse than the last iteration's")
        max_entries: int = Field(2 * 10**6, ge=1, description="the most pairs of a state and a history")

    @classmethod
    def check(cls, model: decbench.DecPOMDP, policy: decbench.Policy, settings: decbench.Settings) -> None:
        """Refuse a run without a horizon, or in which a random policy reaches too many histories."""
        solver = cls(model, policy, settings)
        horizon = solver.settings.horizon
        parameters = solver.parameters
        if horizon is None:
            raise decbench.LimitError("dice searches over policy trees, so it needs a horizon. Add --horizon H.")
        if parameters.elites > parameters.samples:
            raise decbench.InputError(f"dice: elites must be at most samples, which is {parameters.samples}.")
        try:
            trees = PolicyTrees(model, solver.gamma, horizon, parameters.max_entries)
            if parameters.samples * trees.histories > HEADROOM * parameters.max_entries:
                raise MemoryError
            # The evaluation has to be compiled, so it is tried only where it might not fit.
            if model.states * math.prod(map(len, trees.children)) > parameters.max_entries:
                # A comparison asks about only one of its seeds, so the answer must be the same for all.
                actions = np.random.default_rng(0).integers(np.repeat(model.actions, np.diff(trees.roots)))
                trees.value(actions.astype(np.int32), parameters.max_entries)
        except MemoryError:
            raise decbench.LimitError(
                f"dice cannot take {model.name} at this horizon: its policy trees have too many histories for "
                f"max_entries = {parameters.max_entries:,}. Use a shorter horizon, mbdp or solve, or raise max_entries "
                "with --set."
            ) from None

    def warm_up(self) -> None:
        one_step = PolicyTrees(self.model, self.gamma, 1, self.parameters.max_entries)
        one_step.value(np.zeros(one_step.histories, dtype=np.int32), self.model.states)

    def setup(self) -> None:
        self.rng = np.random.default_rng(self.settings.seed)
        self.trees = PolicyTrees(self.model, self.gamma, self.settings.horizon or 0, self.parameters.max_entries)
        self.best_J = -math.inf
        self.iteration = 0
        self.restart()
        self.evaluate(self.draw(1))

    def restart(self) -> None:
        """Reset each agent's distributions [history, action]."""
        restarts = self.iteration // self.parameters.restart_every
        self.distributions = []
        for actions, tree in zip(self.model.actions, self.trees.children, strict=True):
            # Uniform starts alone tend to lead to the same few local optima.
            row = self.rng.dirichlet(np.ones(actions)) if restarts % 2 else np.ones(actions) / actions
            self.distributions.append(np.tile(row, (len(tree), 1)))
        self.worst_elite = -math.inf

    def step(self) -> int:
        """Make one cross-entropy update, and return the number of policies evaluated."""
        samples = self.draw(self.parameters.samples)
        values = self.evaluate(samples)
        elites = np.argsort(-values, kind="stable")[: self.parameters.elites]
        if self.parameters.threshold:
            elites = elites[values[elites] >= self.worst_elite]
        if len(elites):
            self.worst_elite = values[elites[-1]]
            for rows, actions in zip(self.distributions, self.trees.by_agent(samples[elites]), strict=True):
                frequencies = (actions[..., None] == np.arange(rows.shape[1])).mean(axis=0)
                rows += self.parameters.learning_rate * (frequencies - rows)
        self.iteration += 1
        if self.iteration % self.parameters.restart_every == 0:
            self.restart()
        return len(values)

    def draw(self, count: int) -> ndarray:
        """Draw joint policies, as action[policy, history]."""
        samples = np.zeros((count, self.trees.histories), dtype=np.int32)
        for rows, actions in zip(self.distributions, self.trees.by_agent(samples), strict=True):
            uniform = self.rng.random(actions.shape)
            for action, below in enumerate(rows.cumsum(axis=1).T[:-1], 1):
                np.copyto(actions, action, where=uniform >= below)
        return samples

    def evaluate(self, samples: ndarray) -> ndarray:
        """Return the values of these policies, as far as there is time. The best so far becomes `self.policy`."""
        max_entries = HEADROOM * self.parameters.max_entries
        values = np.array([self.trees.value(actions, max_entries) for actions in samples if not self.stopping])
        if len(values) and values.max() > self.best_J:
            self.best_J = values.max()
            self.policy = self.trees.policy(samples[values.argmax()])
        return values


class SparseRows(NamedTuple):
    """A CSR matrix in a form that Numba can read."""

    indptr: ndarray
    indices: ndarray
    data: ndarray


class PolicyTrees:
    """All agents' histories, numbered one agent after another. A joint policy is an array of an action for each."""

    def __init__(self, model: decbench.DecPOMDP, gamma: float, horizon: int, max_entries: int) -> None:
        self.model = model
        self.gamma = gamma
        self.horizon = horizon
        # seen[y, agent] is the agent's part of the joint observation y.
        strides = [math.prod(model.observations[agent + 1 :]) for agent in range(model.agents)]
        seen = np.arange(model.joint_observations)[:, None] // strides % model.observations
        self.children = [history_tree(model, own, horizon, max_entries) for own in seen.T]
        self.roots = np.cumsum([0, *map(len, self.children)])
        self.histories = int(self.roots[-1])
        # This is the room for pairs of a state and a joint history. It grows as it is needed.
        self.capacity = model.states

        all_children = np.zeros((self.histories, max(model.observations)), dtype=np.int32)
        for tree, root in zip(self.children, self.roots[:-1], strict=True):
            all_children[root : root + len(tree), : tree.shape[1]] = root + tree
        T = SparseRows(model.T.indptr, model.T.indices, model.T.data)
        O = SparseRows(model.O.indptr, model.O.indices, model.O.data)
        sizes = np.array(model.actions)
        self.tables = (self.roots[:-1], all_children, seen, sizes, model.start, model.terminal, model.R, T, O)

    def by_agent(self, actions: ndarray) -> list[ndarray]:
        """Split the last axis into a view for each agent."""
        return [actions[..., start:end] for start, end in pairwise(self.roots)]

    def policy(self, actions: ndarray) -> decbench.Policy:
        """Return the joint policy as controllers, with a node for each history."""
        parts = zip(self.by_agent(actions), self.children, self.model.actions, strict=True)
        return decbench.Policy(
            [decbench.Controller.deterministic(0, own, tree, actions=count) for own, tree, count in parts]
        )

    def value(self, actions: ndarray, max_entries: int) -> float:
        """Return the joint policy's exact value, or raise a MemoryError if that takes more than `max_entries`."""
        while True:
            fits, J = tree_value(actions, self.horizon, self.gamma, self.capacity, *self.tables)
            if fits:
                return J
            if self.capacity >= max_entries:
                raise MemoryError
            self.capacity = min(4 * self.capacity, max_entries)


def history_tree(model: decbench.DecPOMDP, seen: ndarray, horizon: int, max_entries: int) -> ndarray:
    """Return child[history, observation] over the histories that some policy reaches.

    The agent observes seen[y] of the joint observation y. A history without such a child leads to itself. A MemoryError
    is raised past `max_entries` pairs of a history and a state.
    """
    X = model.states
    Y = int(seen.max()) + 1
    T = model.T.tocoo()
    O = model.O.tocoo()
    running = ~model.terminal[O.row % X]
    arrivals = O.row[running]
    # An outcome is an observation with a next state. possible[x, k] says if some joint action leads from x to the k-th.
    outcomes, outcome = np.unique(seen[O.col[running]] * X + arrivals % X, return_inverse=True)
    can_arrive = sparse.csr_array((T.data > 0, (T.row % X, T.row // X * X + T.col)), (X, O.shape[0]))
    can_see = sparse.csr_array((np.ones(len(arrivals), bool), (arrivals, outcome)), (O.shape[0], len(outcomes)))
    possible = can_arrive @ can_see

    states = sparse.csr_array(model.start[None] > 0)  # These are possible after each history of the present step.
    edges = [np.zeros(0, dtype=int)]
    histories = 1
    entries = 0
    for _ in range(horizon - 1):
        width = states.shape[0]
        if not width:  # Every episode has ended.
            break
        products = int(np.diff(possible.indptr)[states.indices].sum())
        if min(products, width * len(outcomes)) > HEADROOM * max_entries:
            raise MemoryError
        reached = (states @ possible).tocoo()
        observation, state = np.divmod(outcomes[reached.col], X)
        new_edges, child = np.unique(reached.row.astype(int) * Y + observation, return_inverse=True)
        states = sparse.csr_array((reached.data, (child, state)), (len(new_edges), X))
        edges.append(new_edges + (histories - width) * Y)
        histories += len(new_edges)
        entries += STEP_ENTRIES + states.nnz
        if entries > max_entries or histories * Y > HEADROOM * max_entries:
            raise MemoryError
    tree = np.arange(histories, dtype=np.int32).repeat(Y)
    tree[np.concatenate(edges)] = np.arange(1, histories)
    return tree.reshape(-1, Y)


@numba.njit(nogil=True)
def tree_value(
    actions: ndarray,
    horizon: int,
    gamma: float,
    capacity: int,
    roots: ndarray,
    children: ndarray,
    seen: ndarray,
    sizes: ndarray,
    start: ndarray,
    terminal: ndarray,
    R: ndarray,
    T: SparseRows,
    O: SparseRows,
) -> tuple[bool, float]:
    """Walk breadth first over the joint histories that a policy reaches. Return whether they fit, and its value."""
    X = len(start)
    agents = len(roots)
    # A joint history has a time, each agent's own history, and the head of a linked list of entries.
    time = np.empty(capacity, np.int64)
    own = np.empty(capacity * agents, np.int64)
    head = np.empty(capacity, np.int64)
    # An entry has a state, its discounted probability together with the history, and a link to the next entry.
    state = np.empty(capacity, np.int64)
    weight = np.empty(capacity)
    link = np.empty(capacity, np.int64)
    # These hold the next states of the present history, and its child for each joint observation.
    reached = np.empty(X, np.int64)
    predicted = np.empty(X)
    child = np.empty(len(seen), np.int64)
    for y in range(len(seen)):
        child[y] = 0

    time[0] = 0
    head[0] = -1
    for i in range(agents):
        own[i] = roots[i]
    entries = 0
    for x in range(X):
        predicted[x] = 0.0
        if start[x] > 0:
            state[entries] = x
            weight[entries] = start[x]
            link[entries] = head[0]
            head[0] = entries
            entries += 1

    total = 0.0
    histories = 1
    h = 0
    while h < histories:
        a = 0
        for i in range(agents):
            a = a * sizes[i] + actions[own[h * agents + i]]

        # Collect the reward, and predict the next state.
        count = 0
        entry = head[h]
        while entry >= 0:
            total += weight[entry] * R[state[entry], a]
            if time[h] + 1 < horizon:
                row = a * X + state[entry]
                for k in range(T.indptr[row], T.indptr[row + 1]):
                    x = T.indices[k]
                    flow = gamma * weight[entry] * T.data[k]
                    if flow > 0 and not terminal[x]:
                        if predicted[x] == 0:
                            reached[count] = x
                            count += 1
                        predicted[x] += flow
            entry = link[entry]

        # Divide the prediction among the joint observations.
        first_child = histories
        for j in range(count):
            x = reached[j]
            for k in range(O.indptr[a * X + x], O.indptr[a * X + x + 1]):
                if entries == capacity:
                    return False, 0.0
                y = O.indices[k]
                if child[y] < first_child:
                    child[y] = histories
                    time[histories] = time[h] + 1
                    head[histories] = -1
                    for i in range(agents):
                        own[histories * agents + i] = children[own[h * agents + i], seen[y, i]]
                    histories += 1
                state[entries] = x
                weight[entries] = predicted[x] * O.data[k]
                link[entries] = head[child[y]]
                head[child[y]] = entries
                entries += 1
            predicted[x] = 0.0
        h += 1
    return True, total

"""Joint Equilibrium-based Search for Policies (JESP).

Nair, Tambe, Yokoo, Pynadath and Marsella, "Taming Decentralized POMDPs", IJCAI 2003. Without a horizon it is Inf-JESP:
You, Thomas, Colas and Buffet, "Solving Infinite-Horizon Dec-POMDPs Using Finite State Controllers within JESP", 2021.

With the other agents' controllers fixed, one agent faces a POMDP whose *extended state* is the state together with the
others' nodes. The agents solve their POMDPs in turn, until none of them can improve.

Departures from the papers: histories with equal beliefs are solved once; restarts begin with random controllers instead
of random trees; the infinite-horizon POMDPs go to `decbench.best_response` instead of SARSOP; and Inf-JESP's heuristic
start policies are left out.
"""

import math
from collections import deque
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from pydantic import Field
from scipy import sparse

import decbench

# Restarts take turns with random controllers of these sizes. Large ones all look alike to the agent that responds
# first, so small ones lead to more varied equilibria. With a horizon, one much like a random policy tree comes first.
START_NODES = (1, 2, 4)
TREE_NODES = 64
# However few beliefs a time step has, it takes as long as this many belief entries.
STEP_ENTRIES = 5000
# Later policies may need this many times the belief entries of the one that `check` tries.
HEADROOM = 3
# With a horizon, a smaller relative gain than this is a rounding error.
ROUNDING = 1e-12
# Without one, responses get each of these shares of the effort until they stop improving.
EFFORT_SHARES = (0.01, 0.1, 1)

# A joint policy and its J.
Valued = tuple[decbench.Policy, float]


class JESP(decbench.Solver):
    """JESP: alternating best responses, with restarts. One iteration is one restart."""

    traits = decbench.Traits(
        horizon=True, anytime=True, iterations=200, time_limit=30, tol=0, ignores=("epsilon", "nodes", "threads", "tol")
    )

    class Parameters(decbench.Parameters):
        max_entries: int = Field(10**7, ge=1, description="with a horizon: the most belief entries of a best response")
        tolerance: float = Field(1e-4, gt=0, lt=1, description="without one: the least gain, as a share of |J|")
        effort: float = Field(4, gt=0, description="without one: the most work of a best response, in nominal seconds")

    @classmethod
    def check(cls, model: decbench.DecPOMDP, policy: decbench.Policy, settings: decbench.Settings) -> None:
        """Refuse a horizon at which a best response has too many beliefs, even against the smallest start policy."""
        solver = cls(model, policy, settings)
        if solver.settings.horizon is None:
            return
        if not solver.settings.init:
            # A comparison asks about only one of its seeds, so the answer must be the same for all.
            policy = random_policy(model, min(START_NODES), np.random.default_rng(0))
        max_entries = solver.parameters.max_entries
        try:
            for agent in range(model.agents):
                solver.reachable_beliefs(ResponsePOMDP(model, policy, agent, max_entries), give_up_early=False)
        except MemoryError:
            raise decbench.LimitError(
                f"jesp cannot take {model.name} at this horizon: a best response has more than {max_entries:,} belief "
                "entries. Use a shorter horizon, mbdp or solve, or raise max_entries with --set."
            ) from None

    def setup(self) -> None:
        self.rng = np.random.default_rng(self.settings.seed)
        self.details = {"restarts": 0, "equilibrium": False}
        self.best_J = -math.inf
        self.start_sizes = deque(START_NODES)
        if self.settings.horizon is not None:
            self.start_sizes.appendleft(TREE_NODES)
        if not self.settings.init:
            self.policy = random_policy(self.model, self.start_sizes[0], self.rng)
        self.first_start: decbench.Policy | None = self.policy

    def step(self) -> int:
        """Run one restart to its equilibrium, and return the number of best responses."""
        self.responses = 0
        while not self.stopping:
            try:
                self.restart()
                break
            except (MemoryError, decbench.LimitError):
                # Start policies of this size lead to responses that are too large, but another size may not.
                self.start_sizes.popleft()
                if not self.start_sizes:
                    raise MemoryError from None  # This ends the run, which keeps the best policy so far.
        self.start_sizes.rotate(-1)
        return self.responses

    def restart(self) -> None:
        """Improve the next start policy until no agent gains, and keep the result if it is the best so far."""
        policy = self.first_start or random_policy(self.model, self.start_sizes[0], self.rng)
        self.first_start = None
        if self.settings.horizon is not None:
            policy, J = self.alternate(self.exact_response, policy, -math.inf, ROUNDING)
        else:
            J = self.true_value(policy)
            for share in EFFORT_SHARES:
                # Only a restart that leads is worth the full effort.
                if share < 1 or self.best_J < J or not self.details["equilibrium"]:
                    respond = partial(self.approximate_response, share * self.parameters.effort)
                    policy, J = self.alternate(respond, policy, J, self.parameters.tolerance)
        if self.stopping:
            return
        self.details["restarts"] += 1
        if self.best_J <= J:
            self.details["equilibrium"] = True
        if self.best_J < J:
            self.policy = policy
            self.best_J = J

    def alternate(self, respond: Callable[..., Valued], policy: decbench.Policy, J: float, tolerance: float) -> Valued:
        """Let the agents respond in turn, until none of them gains more than this share of |J|."""
        # With a horizon, later restarts count only at their equilibrium. Without one, that can take very long.
        counts_early = self.settings.horizon is None or not self.details["restarts"]
        satisfied = 0
        while satisfied < self.model.agents and not self.stopping:
            answer, answer_J = respond(policy, self.responses % self.model.agents)
            self.responses += 1
            satisfied += 1
            if answer_J - tolerance * abs(answer_J) > J:
                policy = answer
                J = answer_J
                satisfied = 1
                if counts_early and self.best_J < J:
                    self.policy = policy
                    self.best_J = J
                    self.details["equilibrium"] = False
        return policy, J

    def approximate_response(self, effort: float, policy: decbench.Policy, agent: int) -> Valued:
        """Return the infinite-horizon policy with this agent's best response, and its J."""
        gap = self.parameters.tolerance * abs(self.true_value(policy))
        answer = decbench.best_response(
            self.model, policy, agent, gamma=self.gamma, gap=gap, effort=effort, stop=self.stop_flag
        )
        if self.stopping:
            return policy, -math.inf
        return answer, self.true_value(answer)

    def exact_response(self, policy: decbench.Policy, agent: int) -> Valued:
        """Return the finite-horizon policy with this agent's best response, and its J, by backward induction."""
        pomdp = ResponsePOMDP(self.model, policy, agent, HEADROOM * self.parameters.max_entries)
        can_start_smaller = self.start_sizes[0] > min(self.start_sizes) and not self.settings.init
        layers = self.reachable_beliefs(pomdp, give_up_early=can_start_smaller)
        if self.stopping:
            return policy, -math.inf

        trees: list[ndarray] = []  # A row is a node: its action, and then its successor for each observation.
        nodes = 0
        # These are the value and the node of each belief in the next step.
        values = np.zeros(0)
        node_of = np.zeros(0, dtype=int)
        for reward, edges in reversed(layers):
            future = np.bincount(edges.choice, edges.probability * values[edges.child], minlength=reward.size)
            Q = reward + self.gamma * future.reshape(reward.shape)
            values = Q.max(axis=1)
            rows = np.zeros((len(Q), 1 + pomdp.observations), dtype=np.int32)
            rows[:, 0] = Q.argmax(axis=1)
            if nodes:
                # An observation that cannot occur may do so once the others change. It leads to a random subtree.
                rows[:, 1:] = self.rng.choice(node_of, pomdp.observations)
            parent, action = np.divmod(edges.choice, pomdp.actions)
            taken = action == rows[parent, 0]
            rows[parent[taken], 1 + edges.observation[taken]] = node_of[edges.child[taken]]
            first, kind = distinct_blocks(rows, np.arange(len(rows) + 1))
            trees.append(rows[first])
            node_of = nodes + kind
            nodes += len(first)

        table = np.concatenate(trees)
        agents = list(policy.agents)
        agents[agent] = decbench.Controller.deterministic(nodes - 1, table[:, 0], table[:, 1:], actions=pomdp.actions)
        return decbench.Policy(agents), float(values[0])

    def reachable_beliefs(self, pomdp: "ResponsePOMDP", give_up_early: bool) -> list["Layer"]:
        """Return the agent's beliefs at each time step, or raise a MemoryError if they have too many entries.

        With `give_up_early`, it is raised as soon as the remaining steps would not fit at the size of the present one.
        """
        states, beliefs = pomdp.start()
        layers = []
        for steps_left in reversed(range(self.settings.horizon or 0)):
            reward, moves = pomdp.rewards(states)
            if not steps_left or self.stopping:
                layers.append(Layer(beliefs @ reward, NO_EDGES))
                break
            states, outcomes, transitions = pomdp.transitions(states, moves)
            products = int(np.diff(transitions.indptr)[beliefs.indices].sum())
            entries = STEP_ENTRIES + min(products, beliefs.shape[0] * transitions.shape[1])
            if give_up_early and entries * steps_left > pomdp.entries_left:
                raise MemoryError
            pomdp.spend(entries)
            edges, next_beliefs = pomdp.update(beliefs @ transitions, outcomes, len(states))
            layers.append(Layer(beliefs @ reward, edges))
            beliefs = next_beliefs
            if not beliefs.nnz:  # Every episode has ended.
                break
        return layers


class Edges(NamedTuple):
    """The edges from the beliefs of one time step to those of the next, with one entry in each array for each edge."""

    choice: ndarray  # belief * actions + action
    observation: ndarray
    probability: ndarray
    child: ndarray


NO_EDGES = Edges(choice=np.zeros(0, int), observation=np.zeros(0, int), probability=np.zeros(0), child=np.zeros(0, int))


class Layer(NamedTuple):
    """The beliefs of one time step, with reward[belief, action]."""

    reward: ndarray
    edges: Edges


class Moves(NamedTuple):
    """The joint actions that can be taken in some extended states, with one entry in each array for each."""

    source: ndarray  # the index of the extended state
    own_action: ndarray
    joint_action: ndarray
    probability: ndarray


class ResponsePOMDP:
    """One agent's POMDP, built a step at a time. An extended state is a row [state, each other agent's node]."""

    def __init__(self, model: decbench.DecPOMDP, policy: decbench.Policy, agent: int, max_entries: int) -> None:
        self.model = model
        self.agent = agent
        self.entries_left = max_entries
        self.actions = model.actions[agent]
        self.observations = model.observations[agent]
        self.others = [(i, controller) for i, controller in enumerate(policy.agents) if i != agent]

    def spend(self, entries: int) -> None:
        """Count these entries, before the memory for them is taken."""
        self.entries_left -= entries
        if self.entries_left < 0:
            raise MemoryError

    def nonzeros(self, matrix: sparse.csr_array, rows: ndarray) -> tuple[ndarray, ndarray, ndarray]:
        """Return, for each non-zero of these rows, its position in `rows`, its column and its value."""
        counts = matrix.indptr[rows + 1] - matrix.indptr[rows]
        self.spend(int(counts.sum()) - len(rows))
        position = np.repeat(np.arange(len(rows)), counts)
        entries = np.arange(len(position)) + (matrix.indptr[rows] - counts.cumsum() + counts)[position]
        return position, matrix.indices[entries].astype(int), matrix.data[entries]

    def own_observation(self, joint: ndarray, agent: int) -> ndarray:
        """Return an agent's part of joint observations."""
        sizes = self.model.observations
        return joint // math.prod(sizes[agent + 1 :]) % sizes[agent]

    def start(self) -> tuple[ndarray, sparse.csr_array]:
        """Return the extended states of the first step, and the one belief over them."""
        states = np.argwhere(self.model.start)
        probability = self.model.start[states[:, 0]]
        for _, controller in self.others:
            self.spend(len(states) * int(np.count_nonzero(controller.initial)))
            k, node = np.nonzero(np.broadcast_to(controller.initial, (len(states), controller.nodes)))
            states = np.column_stack([states[k], node])
            probability = probability[k] * controller.initial[node]
        return states, sparse.csr_array((probability, np.arange(len(states)), [0, len(states)]))

    def rewards(self, states: ndarray) -> tuple[ndarray, Moves]:
        """Return reward[extended state, action], and the joint actions behind it."""
        sizes = self.model.actions
        self.spend(len(states) * self.actions)
        source, own = np.divmod(np.arange(len(states) * self.actions), self.actions)
        moves = Moves(source, own, own * math.prod(sizes[self.agent + 1 :]), np.ones(len(own)))
        for column, (i, controller) in enumerate(self.others, 1):
            rows = controller.action[states[moves.source, column]]
            k, action = np.nonzero(rows)
            self.spend(len(k) - len(rows))
            joint = moves.joint_action[k] + action * math.prod(sizes[i + 1 :])
            moves = Moves(moves.source[k], moves.own_action[k], joint, moves.probability[k] * rows[k, action])
        terms = moves.probability * self.model.R[states[moves.source, 0], moves.joint_action]
        reward = np.bincount(moves.source * self.actions + moves.own_action, terms)
        return reward.reshape(-1, self.actions), moves

    def transitions(self, states: ndarray, moves: Moves) -> tuple[ndarray, ndarray, sparse.csr_array]:
        """Return the next extended states, the outcomes, and probability[extended state, outcome].

        An outcome is a row [action, observation, index of the next extended state].
        """
        model = self.model
        move, state, p = self.nonzeros(model.T, moves.joint_action * model.states + states[moves.source, 0])
        running = np.flatnonzero(~model.terminal[state])
        k, joint_observation, q = self.nonzeros(model.O, (moves.joint_action[move] * model.states + state)[running])
        k = running[k]
        move = move[k]
        probability = moves.probability[move] * p[k] * q
        columns = [state[k]]
        for column, (i, controller) in enumerate(self.others, 1):
            node = states[moves.source[move], column]
            rows = node * controller.observations + self.own_observation(joint_observation, i)
            k, next_node, p = self.nonzeros(controller.edges, rows)
            if len(k) > len(rows):  # Some node has several successors.
                move = move[k]
                probability = probability[k] * p
                joint_observation = joint_observation[k]
                columns = [earlier[k] for earlier in columns]
            columns.append(next_node)
        next_states, next_index = sorted_rows(columns)
        observation = self.own_observation(joint_observation, self.agent)
        outcomes, outcome = sorted_rows([moves.own_action[move], observation, next_index])
        matrix = sparse.csr_array((probability, (moves.source[move], outcome)), (len(states), len(outcomes)))
        return next_states, outcomes, matrix

    def update(self, joint: sparse.csr_array, outcomes: ndarray, states: int) -> tuple[Edges, sparse.csr_array]:
        """Apply Bayes' rule to the probabilities joint[belief, outcome]. Return the edges and the distinct beliefs."""
        joint.sort_indices()
        parent = np.repeat(np.arange(joint.shape[0]), np.diff(joint.indptr))
        action, observation, state = (column[joint.indices] for column in outcomes.T)
        choice = parent * self.actions + action
        # The entries from one border to the next belong to one edge.
        borders = np.flatnonzero(np.diff(choice * self.observations + observation, prepend=-1, append=-1))
        firsts = borders[:-1]
        totals = np.add.reduceat(joint.data, firsts)
        posterior = joint.data / np.repeat(totals, np.diff(borders))
        # Beliefs count as equal if each entry agrees to 42 bits, however small it is.
        rounded = (posterior.view(np.int64) + 2**9) >> 10
        distinct, child = distinct_blocks(np.column_stack([state, rounded]), borders)
        beliefs = sparse.csr_array((posterior, state, np.append(firsts, len(state))), (len(firsts), states))
        return Edges(choice[firsts], observation[firsts], totals, child), beliefs[distinct]


def random_policy(model: decbench.DecPOMDP, nodes: int, rng: np.random.Generator) -> decbench.Policy:
    """Draw a deterministic controller with this many nodes for each agent."""
    controllers = []
    for actions, observations in zip(model.actions, model.observations, strict=True):
        action = rng.integers(actions, size=nodes)
        successor = rng.integers(nodes, size=(nodes, observations))
        controllers.append(decbench.Controller.deterministic(0, action, successor, actions=actions))
    return decbench.Policy(controllers)


def sorted_rows(columns: list[ndarray]) -> tuple[ndarray, ndarray]:
    """Return the distinct rows of these columns in ascending order, and the index of each given row among them."""
    key = columns[0]
    for column in columns[1:]:
        size = int(column.max(initial=0)) + 1
        if int(key.max(initial=0)) * size > 2**62:  # Renumbering the keys keeps them from overflowing.
            key = np.unique(key, return_inverse=True)[1]
        key = key * size + column
    _, first, index = np.unique(key, return_index=True, return_inverse=True)
    return np.column_stack([column[first] for column in columns]), index


def distinct_blocks(rows: ndarray, borders: ndarray) -> tuple[ndarray, ndarray]:
    """Group the blocks rows[borders[k] : borders[k + 1]] by content. Return each kind's first, and each one's kind."""
    content = rows.tobytes()
    offsets = (borders * rows.shape[1] * rows.itemsize).tolist()
    kinds: dict[bytes, int] = {}
    kind = np.array([kinds.setdefault(content[start:end], len(kinds)) for start, end in pairwise(offsets)], dtype=int)
    return np.unique(kind, return_index=True)[1], kind

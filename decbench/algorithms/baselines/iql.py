"""Independent Q-learning (IQL).

Tan, "Multi-Agent Reinforcement Learning: Independent vs. Cooperative Agents", ICML 1993.

Each agent learns a table Q(its own history, its own action) from the team's reward, and treats the other agents as part
of the environment. It needs only samples, so it runs on simulators too. The policy that it reports is the greedy one.

Departures from the paper, whose agents see only their current observation in a grid world: the table is indexed by
action-observation histories; episodes run side by side; and exploration is ε-greedy with falling learning rates,
because a fixed temperature and rate suit only one scale of rewards and noise.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from pydantic import Field

import decbench

# Histories recur often enough to learn from, and to evaluate exactly, if at most this share of a trial are distinct.
MAX_DISTINCT = 0.9
TRIAL_EPISODES = 4096
TRIAL_BATCHES = 256
TRIAL_STEPS = 30
# Without a horizon, an episode is cut off after this many times 1 / (1 - γ) steps, or after the longest episode.
EFFECTIVE_HORIZONS = 2
LONGEST_EPISODE = 10_000
# A batch is stored until it has ended, with an entry for each episode, step and agent, and some more for each step.
MAX_ENTRIES = 10**8
STEP_ENTRIES = 100

# The time step, or 0 without a horizon, and then the latest pairs of an action and an observation, each as one number.
History = tuple[int, ...]


class Experience(NamedTuple):
    """One step of a batch of episodes. Lists have an array for each agent, and `next_rows` only those still running."""

    rows: list[ndarray]
    actions: list[ndarray]
    rewards: ndarray
    running: ndarray
    next_rows: list[ndarray]


class IQL(decbench.Solver):
    """Independent tabular Q-learning on histories. The trace has the J of its greedy policy."""

    traits = decbench.Traits(
        horizon=True,
        simulator=True,
        iterations=50,
        time_limit=30,
        tol=0,
        ignores=("epsilon", "init", "nodes", "threads", "tol"),
    )

    class Parameters(decbench.Parameters):
        episodes: int = Field(2000, ge=1, description="episodes in an iteration")
        batch: int = Field(250, ge=1, le=4096, description="episodes that are played side by side between updates")
        window: int | None = Field(None, ge=0, description="steps that an agent remembers; by default, all if feasible")
        exploration: float = Field(0.05, ge=0, le=1, description="the final probability of a random action")
        exploration_episodes: int = Field(20_000, ge=1, description="episodes in which it falls from 1")
        rate_decay: float = Field(0.5, ge=0, le=1, description="p in the rate 1 / n^p of an entry's n-th update")

    @classmethod
    def check(cls, model: decbench.DecPOMDP, policy: decbench.Policy, settings: decbench.Settings) -> None:
        """Refuse a batch of episodes that is too long to store."""
        solver = cls(model, policy, settings)
        batch = min(solver.parameters.batch, solver.parameters.episodes)
        longest = MAX_ENTRIES // (model.agents * batch + STEP_ENTRIES)
        if (solver.settings.horizon or 0) > longest:
            raise decbench.LimitError(
                f"iql stores the steps of {batch:,} episodes at a time, so here it takes horizons up to {longest:,}. "
                "Use a shorter horizon, a discount below 1 and no horizon, or lower batch with --set."
            )

    def warm_up(self) -> None:
        # Tensors tell in which states nothing more can happen, so that episodes can end there.
        problem = self.model.tensors() if self.model.has_tensors else self.model
        self.terminal = problem.terminal if self.model.has_tensors else None
        self.simulator = decbench.as_simulator(problem)

    def setup(self) -> None:
        horizon = self.settings.horizon
        self.rng = np.random.default_rng(self.settings.seed)
        self.length = horizon or min(math.ceil(EFFECTIVE_HORIZONS / (1 - self.gamma)), LONGEST_EPISODE)
        window = self.feasible_window() if self.parameters.window is None else self.parameters.window
        sizes = zip(self.model.actions, self.model.observations, strict=True)
        self.tables = [QTable(actions, observations, window, horizon is not None) for actions, observations in sizes]
        self.details = {"episodes": 0, "window": window}

    def feasible_window(self) -> int:
        """Return the whole history's length if the team's histories recur under random play, else a short window."""
        has_horizon = self.settings.horizon is not None
        whole = self.length - 1
        joint_observations = math.prod(self.model.observations)
        if has_horizon and (whole <= 1 or joint_observations ** min(whole, TRIAL_STEPS) <= TRIAL_EPISODES):
            return whole
        batch = min(TRIAL_EPISODES, self.simulator.batch)
        batches = min(TRIAL_EPISODES // batch, TRIAL_BATCHES)
        steps = np.concatenate([self.random_play(batch) for _ in range(batches)])

        def recur(spans: ndarray) -> bool:
            return len({span.tobytes() for span in spans}) <= MAX_DISTINCT * len(spans)

        # A greedy agent's earlier actions follow from all of its observations, but not from the latest few.
        if has_horizon and whole <= TRIAL_STEPS and recur(steps[:, :, 1]):
            return whole
        if all(recur(steps[:, time : time + 2]) for time in range(steps.shape[1])):
            return 2
        return 1

    def random_play(self, episodes: int) -> ndarray:
        """Return steps[episode, time, 0 for actions or 1 for observations, agent], which is -1 after the end."""
        agents = self.model.agents
        steps = np.full((episodes, min(self.length - 1, TRIAL_STEPS), 2, agents), -1, dtype=np.int32)
        if self.stopping:
            return steps
        running = np.arange(episodes)
        states = self.simulator.reset(self.rng, episodes)
        for time in range(steps.shape[1]):
            if self.stopping or not len(running):
                break
            actions = self.rng.integers(self.model.actions, size=(len(running), agents))
            states, observations, _, ended = self.play(states, actions)
            running = running[~ended]
            states = states[~ended]
            steps[running, time] = np.stack([actions, observations], axis=1)[~ended]
        return steps

    def play(self, states: ndarray, actions: ndarray) -> tuple[ndarray, ndarray, ndarray, ndarray]:
        """Take one step in each episode. Return the next states, the observations, the rewards and which have ended."""
        states, observations, rewards, ended = self.simulator.step(self.rng, states, actions)
        if self.terminal is not None:
            ended = ended | self.terminal[states]
        return states, observations.astype(int), rewards.astype(float), ended

    def step(self) -> int:
        """Learn from more episodes, and return their number."""
        played = 0
        while played < self.parameters.episodes:
            episodes = min(self.parameters.episodes - played, self.parameters.batch, self.simulator.batch)
            experience = self.play_batch(episodes)
            if self.stopping:
                break
            self.learn(experience)
            played += episodes
            self.details["episodes"] += episodes
        # An unchanged policy stays the same object, which the trace does not evaluate again.
        greedy = decbench.Policy([table.greedy() for table in self.tables])
        if greedy != self.policy:
            self.policy = greedy
        return played

    def play_batch(self, episodes: int) -> list[Experience]:
        """Play these episodes side by side with ε-greedy actions, as far as there is time."""
        experience: list[Experience] = []
        if self.stopping:
            return experience
        falling = 1 - self.details["episodes"] / self.parameters.exploration_episodes
        exploration = max(falling, self.parameters.exploration)
        states = self.simulator.reset(self.rng, episodes)
        rows = [np.zeros(episodes, dtype=int) for _ in self.tables]
        for time in range(self.length):
            actions = [table.act(self.rng, own, exploration) for table, own in zip(self.tables, rows, strict=True)]
            states, observations, rewards, ended = self.play(states, np.column_stack(actions))
            running = ~ended
            if time + 1 == self.settings.horizon:
                running[:] = False
            next_rows = [
                table.advance(rows[i][running], actions[i][running], observations[running, i])
                for i, table in enumerate(self.tables)
            ]
            experience.append(Experience(rows, actions, rewards, running, next_rows))
            if self.stopping or not running.any():
                break
            states = states[running]
            rows = next_rows
        return experience

    def learn(self, experience: list[Experience]) -> None:
        """Update the tables. Going backwards lets a late reward reach the first step at once."""
        for step in reversed(experience):
            for i, table in enumerate(self.tables):
                targets = step.rewards.copy()
                targets[step.running] += self.gamma * table.values(step.next_rows[i])
                table.update(step.rows[i], step.actions[i], targets, self.parameters.rate_decay)


class QTable:
    """One agent's Q[row, action], with a row for each history that it has met. An untried action has the value -inf."""

    def __init__(self, actions: int, observations: int, window: int, counts_time: bool) -> None:
        self.actions = actions
        self.observations = observations
        self.window = window
        self.counts_time = counts_time
        self.histories: list[History] = [(0,)]
        self.row_of = {self.histories[0]: 0}
        self.successors: dict[int, int] = {}  # The key is (row * actions + action) * observations + observation.
        self.Q = np.full((1, actions), -np.inf)
        self.visits = np.zeros((1, actions))

    def act(self, rng: np.random.Generator, rows: ndarray, exploration: float) -> ndarray:
        """Return an ε-greedy action for each row."""
        explores = rng.random(len(rows)) < exploration
        return np.where(explores, rng.integers(self.actions, size=len(rows)), self.Q[rows].argmax(axis=1))

    def advance(self, rows: ndarray, actions: ndarray, observations: ndarray) -> ndarray:
        """Return the rows of the histories that follow. New histories get new rows."""
        keys = ((rows * self.actions + actions) * self.observations + observations).tolist()
        for key in sorted(set(keys).difference(self.successors)):
            row, pair = divmod(key, self.actions * self.observations)
            history = self.extended(self.histories[row], pair)
            if history not in self.row_of:
                self.row_of[history] = len(self.histories)
                self.histories.append(history)
            self.successors[key] = self.row_of[history]
        if len(self.histories) > len(self.Q):
            padding = ((0, len(self.histories)), (0, 0))
            self.Q = np.pad(self.Q, padding, constant_values=-np.inf)
            self.visits = np.pad(self.visits, padding)
        return np.array([self.successors[key] for key in keys], dtype=int)

    def extended(self, history: History, pair: int) -> History:
        """Return the history after one more step, without the pairs that have left the window."""
        time = history[0] + 1 if self.counts_time else 0
        pairs = (*history[1:], pair)
        forgotten = max(0, len(pairs) - self.window)
        return (time, *pairs[forgotten:])

    def values(self, rows: ndarray) -> ndarray:
        """Return the highest Q in each row, or 0 where no action has been tried."""
        best = self.Q[rows].max(axis=1)
        return np.where(best > -np.inf, best, 0.0)

    def update(self, rows: ndarray, actions: ndarray, targets: ndarray, rate_decay: float) -> None:
        """Move each entry towards the mean of its targets, as far as that many single updates would."""
        entries, index, counts = np.unique(rows * self.actions + actions, return_inverse=True, return_counts=True)
        Q = self.Q.reshape(-1)
        visits = self.visits.reshape(-1)
        old = Q[entries]
        mean = np.bincount(index, targets) / counts
        rate = (visits[entries] + (counts + 1) / 2) ** -rate_decay
        Q[entries] = mean + (1 - rate) ** counts * np.where(old > -np.inf, old - mean, 0.0)
        visits[entries] += counts

    def greedy(self) -> decbench.Controller:
        """Return a controller with a node for each history that greedy play reaches."""
        best = self.Q[: len(self.histories)].argmax(axis=1)
        rows = [0]
        node_of = {0: 0}
        successors = []
        for row in rows:
            first_key = (row * self.actions + int(best[row])) * self.observations
            keys = range(first_key, first_key + self.observations)
            # An observation that has never occurred here counts as one that has.
            default = next((self.successors[key] for key in keys if key in self.successors), row)
            for key in keys:
                next_row = self.successors.get(key, default)
                if next_row not in node_of:
                    node_of[next_row] = len(rows)
                    rows.append(next_row)
                successors.append(node_of[next_row])
        successor = np.reshape(successors, (len(rows), -1))
        return decbench.Controller.deterministic(0, best[rows], successor, actions=self.actions)

"""A point-based solver for one POMDP. It works in short steps, and yields the estimated seconds of each."""

import math
from collections.abc import Generator, Iterator
from contextlib import suppress

import numpy as np

from decbench.algorithms.solve.graphs import Graph
from decbench.algorithms.solve.method import Goal
from decbench.algorithms.solve.point_based import initial_bounds, trials
from decbench.algorithms.solve.point_based.controllers import Controller
from decbench.algorithms.solve.point_based.induced import DecisionMaker, TooLargeError, induced_pomdp
from decbench.algorithms.solve.point_based.pomdp import NEGLIGIBLE
from decbench.algorithms.solve.point_based.storage import Memory, Meter
from decbench.algorithms.solve.point_based.tree import ROOT
from decbench.algorithms.solve.state_bounds import StateBounds
from decbench.evaluation.mdp import ULP

# A round has trials of both kinds for these multiples of the last sweep's time, and then another sweep.
_TRIALS_PER_SWEEP = 1.2
_ON_POLICY_TRIALS_PER_SWEEP = 0.3
_MIN_SWEEP_SECONDS = 5e-4
# A kernel returns to Python after about this work, in nanoseconds.
_WORK_AT_ONCE = 3_000_000

# A controller is extracted whenever the work has grown by this factor.
_EXTRACTION_GROWTH = 1.5
# A controller has as many nodes as this share of the work so far allows, but at least a few for each block.
_EXTRACTION_SHARE = 0.04
_MIN_NODES = 100
_NODES_PER_BLOCK = 4
# Each try at fitting a controller into its nodes asks three times the gain of each node.
_MAX_TRIES = 24
# It takes the caller this long to evaluate a controller, for each of its transitions.
_TRANSITION_SECONDS = 6e-8
_MAX_COPIED_NODES = 50_000

# These shares of the memory are the most for building the POMDP, and for a controller.
_POMDP_MEMORY = 0.75
_CONTROLLER_MEMORY = 0.1


class PointBasedSolver:
    """Narrows the interval around the optimal value of the POMDP that `maker` faces.

    Parameters
    ----------
    goal : Goal
    state_bounds : StateBounds
        The finished state bounds for the same discount and horizon.
    maker : DecisionMaker
    memory : int
        The most bytes to use. They are taken as they are needed.
    known : Graph, optional
        A controller to begin the lower bound with.
    extracts : bool, default True
        Whether to extract controllers. Without them, only the bounds are of use.

    Attributes
    ----------
    upper : float
        An upper bound on the optimal value, which is true after every step.
    lower : float
        The value of the best α-vector at the start.
    graph, value : Graph or None, float
        The best controller that has been extracted, and its value.
    work : float
        The estimated seconds so far.
    """

    def __init__(
        self,
        goal: Goal,
        state_bounds: StateBounds,
        maker: DecisionMaker,
        memory: int,
        *,
        known: Graph | None = None,
        extracts: bool = True,
    ) -> None:
        self.goal = goal
        self.upper = math.inf
        self.lower = -math.inf
        self.graph: Graph | None = None
        self.value = -math.inf
        self.work = 0.0
        self._state_bounds = state_bounds
        self._maker = maker
        self._known = known
        self._extracts = extracts
        self._memory = Memory(memory)
        self._controller_memory = int(_CONTROLLER_MEMORY * memory)
        self._meter = Meter(stop=goal.budget.flag)
        self._is_closed = False
        self._next_extraction = 0.0 if extracts else math.inf
        self._min_node_gain = 0.0

    def steps(self) -> Iterator[float]:
        """Work until the gap is closed or memory is full. Raises TooLargeError if the POMDP itself does not fit."""
        for seconds in self._solve():
            self.work += seconds
            yield seconds

    def _solve(self) -> Iterator[float]:
        try:
            yield from self._initialise()
        except MemoryError:
            raise TooLargeError from None
        with suppress(MemoryError):
            if self._known:
                yield from self._copy_known(self._known)
            sweep_seconds = _MIN_SWEEP_SECONDS
            while not self._is_closed:
                yield from self._run_trials(_TRIALS_PER_SWEEP * sweep_seconds, on_policy=False)
                yield from self._run_trials(_ON_POLICY_TRIALS_PER_SWEEP * sweep_seconds, on_policy=True)
                sweep_seconds = yield from self._sweep()
        if self._extracts:
            yield from self._extract_finally()

    def _initialise(self) -> Iterator[float]:
        """Build the POMDP and its initial bounds."""
        goal = self.goal
        maker = self._maker
        max_bytes = int(_POMDP_MEMORY * self._memory.free)
        pomdp, Q = yield from induced_pomdp(maker, goal.gamma, goal.horizon, self._state_bounds.Q, max_bytes)
        widest = int(pomdp.block_sizes.max())
        A = pomdp.actions
        Y = pomdp.observations
        # Six arrays have the size of R. The rest is for each arrival, and for the branches of one step.
        fixed = pomdp.transitions.nbytes + pomdp.outcomes.nbytes + 6 * pomdp.R.nbytes
        fixed += 28 * len(pomdp.first_outcome) + Y * (20 * widest + 8 * A)
        self._memory.take(fixed + self._controller_memory)

        # These are a backup's relative rounding error, and the most that the probabilities which it drops can be worth.
        self._error = self._state_bounds.error + maker.error + (2 * widest * (maker.max_actions + 1) + Y + 20) * ULP
        dropped = NEGLIGIBLE * (widest + len(pomdp.outcomes) + 1)
        self._dropped_value = dropped * goal.steps**2 * max(float(goal.model.R.max()), 0)
        self._min_nodes = _MIN_NODES + _NODES_PER_BLOCK * len(pomdp.first_state)
        self._nodes = self._min_nodes

        yield from initial_bounds.fast_informed(pomdp, Q, self._meter, max_seconds=20 * self.work + 0.01)
        blind = yield from initial_bounds.blind(pomdp, self._meter, max_seconds=self.work / 2)
        self._search = trials.Search(pomdp, Q, blind, goal.seed, self._meter)
        self._memory.take(self._search.lower.tables.cells.nbytes - blind.nbytes)
        self._search.make_room(self._memory)
        yield self._update_root()

    def _run_trials(self, seconds: float, on_policy: bool) -> Iterator[float]:
        until = self.work + seconds
        while self.work < until and not self._is_closed:
            self._search.make_room(self._memory)
            trials.run_trials(self._search, on_policy, min(int(1e9 * seconds), _WORK_AT_ONCE))
            yield self._read_root()
            if self.work >= self._next_extraction:
                began = self.work
                yield from self._extract_in_passing()
                until += self.work - began

    def _sweep(self) -> Generator[float, None, float]:
        """Back up the upper bound at all stored beliefs, and return the seconds that this took."""
        began = self.work
        order = self._search.sweep_order()
        while len(order) and not self._is_closed:
            self._search.make_room(self._memory)
            done = trials.sweep(self._search, order, _WORK_AT_ONCE)
            order = order[done:]
            yield self._read_root()
        return max(self.work - began, _MIN_SWEEP_SECONDS)

    def _update_root(self) -> float:
        trials.run_trials(self._search, False, 0)
        return self._read_root()

    def _read_root(self) -> float:
        """Take the bounds from the root, and set the search's precision by them. Return the kernels' seconds."""
        search = self._search
        root = search.tree.beliefs[ROOT]
        upper = float(root["upper"])
        margin = self._state_bounds.margin(upper, self._error) + self._dropped_value
        self.upper = upper + margin
        self.lower = float(root["lower"])
        # An upper bound of 0 says nothing of the values' size. Half the tolerance is left for what extraction may lose.
        size = max(abs(upper), min(abs(self.lower), 1))
        search.target_gap = max(self.goal.tolerance(size) / 2, 1e-10 * size, margin)
        search.min_gain = search.target_gap / 20 / self.goal.steps
        self._is_closed = not upper - self.lower > search.target_gap
        return self._meter.read()

    def _extract_in_passing(self) -> Iterator[float]:
        """Extract a controller, and choose the size of the next one by what this one cost."""
        seconds_per_node = yield from self._extract()
        affordable = _EXTRACTION_SHARE * self.work / seconds_per_node
        self._nodes = int(np.clip(affordable, self._min_nodes, 4 * self._nodes))
        self._next_extraction = _EXTRACTION_GROWTH * self.work

    def _extract_finally(self) -> Iterator[float]:
        """Extract with more and more nodes. The last resort, the large tree of backups, loses nothing."""
        search = self._search
        while self.value < self.lower - search.target_gap:
            self._min_node_gain = 0.0
            yield from self._extract()
            if self._min_node_gain <= search.target_gap / 1000 or self._nodes >= self.goal.max_nodes:
                break
            self._nodes *= 4
        if self.value < self.lower - search.target_gap:
            yield from self._build(self._controller(self._backups(), 0.0, self.goal.max_nodes + 1))

    def _extract(self) -> Generator[float, None, float]:
        """Extract a controller, with the least loss that lets it fit. Return the seconds that each node took."""
        backups = self._backups()
        without_edges = backups._replace(successor=backups.successor[:0])
        # The start has a node of its own, which may turn out to equal another.
        max_nodes = min(self._nodes, self.goal.max_nodes + 1)
        self._min_node_gain = max(self._min_node_gain / 10, self._search.target_gap / 1000)
        for _ in range(_MAX_TRIES):
            began = self.work
            controller = self._controller(without_edges, self._min_node_gain, max_nodes)
            fits = yield from self._build(controller)
            if fits or self._min_node_gain > self.upper - self.lower + abs(self.upper) + abs(self.lower):
                break
            self._min_node_gain *= 3
        return (self.work - began) / controller.size

    def _copy_known(self, graph: Graph) -> Iterator[float]:
        """Add a graph's nodes to the lower bound. Each has a copy for each block in which it is reached."""
        copies = graph.nodes * max(_NODES_PER_BLOCK, self.goal.horizon or 0)
        yield from self._build(self._controller(graph, 0.0, self._min_nodes + min(copies, _MAX_COPIED_NODES)))

    def _backups(self) -> Graph:
        """Return all the nodes of the lower bound, with the root's best one as the start."""
        lower = self._search.lower
        start = int(self._search.tree.beliefs["node"][ROOT])
        return Graph(start, lower.nodes["action"][: lower.size], lower.successors[: lower.size])

    def _controller(self, source: Graph, min_gain: float, max_nodes: int) -> Controller:
        return Controller(self._search, source, min_gain, max_nodes, self._controller_memory)

    def _build(self, controller: Controller) -> Generator[float, None, bool]:
        """Build and evaluate a controller, keep it if it is the best, and return whether it has fitted its nodes."""
        search = self._search
        pomdp = search.pomdp
        if not (yield from controller.build()):
            return False
        yield from controller.evaluate(search.target_gap / 500)
        seconds = 1e-8 * controller.entries
        value = float(pomdp.start @ controller.values[: len(pomdp.start)])
        if value > self.value + search.target_gap / 100:
            graph = controller.as_graph()
            if graph.nodes <= self.goal.max_nodes:
                self.graph = graph
                self.value = value
            per_state = len(pomdp.transitions) / pomdp.R.size * len(pomdp.outcomes) / len(pomdp.first_outcome)
            seconds += _TRANSITION_SECONDS * per_state * int(np.count_nonzero(controller.occupancy))
        with suppress(MemoryError):  # The next trial then ends the search.
            controller.add_to_lower_bound(self._memory)
        yield seconds + self._update_root()
        return True

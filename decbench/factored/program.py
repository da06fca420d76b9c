"""Translates a graph, and a team's controllers, into the code of the compiled simulator."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from decbench.compiled.lanes import LANES
from decbench.factored import machine
from decbench.factored.graph import FactorGraph, Slot, Table, Term
from decbench.factored.machine import COPY, COUNT, DRAW, EARN, INSTRUCTION, LOOK_UP, OPERAND, Code, Machine, Wiring
from decbench.model.draws import row_entries
from decbench.util import limits

_MASK_BITS = 32
_FIELDS = INSTRUCTION.itemsize // 4


class Stored(NamedTuple):
    """How an instruction reads a table."""

    kind: int
    table: int = 0
    cell_bits: int = 0
    value_bits: int = 0


class Tables:
    """Collects the tables of some code."""

    def __init__(self) -> None:
        self._words = [np.zeros(1, np.uint32)]
        self._thresholds = [np.zeros(1, np.uint32)]
        self._numbers = [np.zeros(1)]
        self._word_count = 1
        self._number_count = 1

    def add_distributions(self, matrix: np.ndarray | sparse.csr_array) -> Stored:
        """Add a table whose rows are distributions."""
        lengths, values, probabilities = row_entries(matrix)
        rows = len(lengths)
        if len(values) == rows:
            return self.add_values(values)
        cell_bits = int(lengths.max() - 1).bit_length()
        value_bits = int(matrix.shape[1] - 1).bit_length()
        limits.MEMORY.check(60 * (rows << cell_bits), "The simulator's tables need")
        cells = np.empty((rows, 1 << cell_bits, 2), np.int64)
        shares = np.empty((rows, 1 << cell_bits))
        first = np.append(0, lengths.cumsum(dtype=np.int64))
        machine.fill_alias_cells(first, values.astype(np.int64), probabilities.copy(), cells, shares)
        thresholds = np.minimum(np.rint(shares * 2**32), 2**32 - 1).astype(np.int64)
        leading_bits = thresholds >> (2 * value_bits) << (2 * value_bits)
        words = leading_bits + (cells[..., 1] << value_bits) + cells[..., 0]
        return Stored(DRAW, self._add_words(words, thresholds), cell_bits, value_bits)

    def add_values(self, values: np.ndarray) -> Stored:
        """Add a table with one certain value for each row."""
        return Stored(LOOK_UP, self._add_words(values, values))

    def add_numbers(self, numbers: np.ndarray) -> Stored:
        """Add the values of a term."""
        self._numbers.append(numbers)
        self._number_count += len(numbers)
        return Stored(EARN, self._number_count - len(numbers))

    def code(self, instructions: np.ndarray, operands: np.ndarray, start_count: int) -> Code:
        """Return the code of these instructions and operands, which are the rows of arrays of integers."""
        return Code(
            instructions=np.ascontiguousarray(instructions, np.int32).view(INSTRUCTION).ravel(),
            operands=np.ascontiguousarray(operands, np.uint32).view(OPERAND).ravel(),
            words=np.concatenate(self._words),
            thresholds=np.concatenate(self._thresholds),
            numbers=np.concatenate(self._numbers),
            start_count=start_count,
        )

    def _add_words(self, words: np.ndarray, thresholds: np.ndarray) -> int:
        self._words.append(words.astype(np.uint32).ravel())
        self._thresholds.append(thresholds.astype(np.uint32).ravel())
        self._word_count += words.size
        return self._word_count - words.size


class TeamTables(NamedTuple):
    """Controllers in the form of the simulator. Each array has a row for each agent, with the fields of `Stored`."""

    tables: Tables
    initial: np.ndarray
    action: np.ndarray
    transition: np.ndarray


class Program:
    """A graph as code that earns some quantities, each of which is a sum of terms.

    With `is_given_next_state`, the code only earns: the variables after the step are inputs, like the actions.
    """

    def __init__(
        self, graph: FactorGraph, quantities: Sequence[Sequence[Term]], is_given_next_state: bool = False
    ) -> None:
        self._graph = graph
        self.quantities = len(quantities)
        self._tables = Tables()
        self._stored: dict[object, Stored] = {}
        self._instructions: list[tuple[int, ...]] = []
        self._operands: list[tuple[int, int]] = [(0, 0)]
        self._registers = len(graph.slots)
        self._known = {variable.before for variable in graph.variables} | {agent.action for agent in graph.agents}

        if is_given_next_state:
            self._known |= {variable.after for variable in graph.variables}
        else:
            for variable in graph.variables:
                self._emit(self._start(variable.start), variable.before, ())
        start_count = len(self._instructions)
        for quantity, terms in enumerate(quantities):
            for term in terms:
                self._compute(term.parents)
                self._emit(self._numbers(term.values), quantity, self._strides(term.parents))
        if not is_given_next_state:
            self._compute([*graph.owner, *([] if graph.end is None else [graph.end])])
            for variable in graph.variables:
                self._emit(Stored(COPY), variable.before, [(variable.after, 1)])
        instructions = np.array(self._instructions).reshape(-1, _FIELDS)
        self._code = self._tables.code(instructions, np.array(self._operands), start_count)
        self._team_layout = self._lay_out_team()

        before = [variable.before for variable in graph.variables]
        after = [variable.after for variable in graph.variables]
        actions = [agent.action for agent in graph.agents]
        observed = [agent.observation for agent in graph.agents] + ([] if graph.end is None else [graph.end])
        step = range(start_count, len(instructions))
        self._value_type = np.int8 if max(graph.sizes(before + observed)) <= 128 else np.int32
        self._starting = self._wiring(range(start_count), following=before)
        if is_given_next_state:
            self._stepping = self._wiring(step, states=before + after, actions=actions)
        else:
            self._stepping = self._wiring(step, states=before, actions=actions, following=after, observations=observed)

    def start(self, seed: int, episodes: int) -> np.ndarray:
        """Return first states, as [episode, variable]."""
        nothing = np.zeros((episodes, 0), int)
        return self._run(self._starting, seed, nothing, nothing)[0]

    def step(self, seed: int, states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the next states, the observations, and what is earned as [quantity, episode].

        Where episodes can end, the observations have a last column that says whether they have. With
        `is_given_next_state`, a row of `states` goes on with the next state. A ValueError refuses an unknown value.
        """
        return self._run(self._stepping, seed, states, actions)

    def team_code(self, team: TeamTables) -> Code:
        """Return the code by which the agents draw their first nodes, their actions and their next nodes."""
        instructions, operands = self._team_layout
        instructions = instructions.copy()
        stored = np.concatenate([team.initial, team.action, team.transition])
        instructions[:, 0] = stored[:, 0]
        instructions[:, 4:] = stored[:, 1:]
        return team.tables.code(instructions, operands, len(self._graph.agents))

    def totals(self, team: Code, seed: int, episodes: range, weights: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """Return the sums [weighting, quantity, episode] of weights[step, weighting] times what each step earns."""
        totals = np.zeros((weights.shape[1], self.quantities, len(episodes)))
        running = Machine.with_room(self._registers + len(self._graph.agents), self.quantities, stop)
        machine.run_episodes(running, self._code, team, seed, episodes.start, weights, totals)
        return totals

    @property
    def step_seconds(self) -> float:
        """The estimated time for one step of one episode."""
        return 3e-10 * (len(self._operands) + len(self._instructions) + 2 * len(self._graph.agents))

    def _run(self, wiring: Wiring, seed: int, states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, ...]:
        """The kernel's arrays have a column for each episode. Its results are transposed back without a copy."""
        episodes = len(states)
        following = np.empty((len(wiring.following), episodes), self._value_type)
        observations = np.empty((len(wiring.observations), episodes), self._value_type)
        earned = np.empty((self.quantities, episodes))
        running = Machine.with_room(self._registers, self.quantities, np.zeros(1, np.uint8))
        # The kernel reads the actions in either order, which is faster than NumPy's transposing them.
        own_actions = np.asarray(actions, np.int64, order="C" if actions.flags.c_contiguous else "F")
        inputs = (np.ascontiguousarray(states.T, self._value_type), own_actions.T)
        fits = [own.shape for own in inputs] == [(len(wiring.states), episodes), (len(wiring.actions), episodes)]
        fits = fits and (states.dtype == self._value_type or np.array_equal(inputs[0], states.T))
        if not fits or not machine.run_once(
            running, self._code, wiring, seed, *inputs, following, observations, earned
        ):
            raise ValueError("The states and actions must be indices of the problem's values, one row per episode.")
        return following.T, observations.T, earned

    def _wiring(self, instructions: range, **slots: Sequence[int]) -> Wiring:
        roles = ("states", "actions", "following", "observations")
        return Wiring(
            first=instructions.start,
            last=instructions.stop,
            state_sizes=np.array(self._graph.sizes(slots.get("states", ())), np.int64),
            action_sizes=np.array(self._graph.sizes(slots.get("actions", ())), np.int64),
            **{role: LANES * np.array(slots.get(role, ()), np.int64) for role in roles},
        )

    def _lay_out_team(self) -> tuple[np.ndarray, np.ndarray]:
        """The team's instructions without their tables, and its operands. The nodes follow the model's registers."""
        agents = len(self._graph.agents)
        action, observation = LANES * np.array(self._graph.agents).T
        node = LANES * (self._registers + np.arange(agents))
        ones = np.ones(agents, int)
        operands = np.column_stack([node, ones, node, self._graph.observations, observation, ones]).reshape(-1, 2)
        first = 3 * np.arange(agents)
        instructions = np.zeros((3, agents, _FIELDS), np.int32)
        instructions[0, :, 1] = node
        instructions[1, :, 1:4] = np.column_stack([action, first, first + 1])
        instructions[2, :, 1:4] = np.column_stack([node, first + 1, first + 3])
        return instructions.reshape(3 * agents, -1), operands.astype(np.uint32)

    def _compute(self, targets: Sequence[int]) -> None:
        for index in self._graph.order(targets, self._known):
            slot = self._graph.slots[index]
            if slot.table:
                self._emit(self._distributions(slot.table), index, self._strides(slot.parents))
            else:
                self._emit(Stored(COUNT), index, self._masks(slot))
            self._known.add(index)

    def _emit(self, stored: Stored, target: int, operands: Sequence[tuple[int, int]]) -> None:
        first = len(self._operands)
        self._operands += [(LANES * register, factor) for register, factor in operands]
        self._instructions.append((stored.kind, LANES * target, first, len(self._operands), *stored[1:]))

    def _strides(self, parents: Sequence[int]) -> list[tuple[int, int]]:
        operands = []
        stride = 1
        for parent in reversed(parents):
            size = self._graph.slots[parent].size
            if size > 1:
                operands.append((parent, stride))
            stride *= size
        return operands

    def _masks(self, count: Slot) -> list[tuple[int, int]]:
        """The operands of a count. A parent with more values than a mask has bits is first looked up."""
        operands = []
        for parent, test in zip(count.parents, count.tests, strict=True):
            if len(test) <= _MASK_BITS:
                operands.append((parent, sum(bit << value for value, bit in enumerate(test.tolist()))))
                continue
            if id(test) not in self._stored:
                self._stored[id(test)] = self._tables.add_values(test)
            self._emit(self._stored[id(test)], self._registers, [(parent, 1)])
            operands.append((self._registers, 0b10))
            self._registers += 1
        return operands

    def _distributions(self, table: Table) -> Stored:
        if table.digest not in self._stored:
            self._stored[table.digest] = self._tables.add_distributions(table.matrix)
        return self._stored[table.digest]

    def _start(self, probabilities: np.ndarray) -> Stored:
        key = ("start", probabilities.tobytes())
        if key not in self._stored:
            self._stored[key] = self._tables.add_distributions(probabilities[None])
        return self._stored[key]

    def _numbers(self, values: np.ndarray) -> Stored:
        key = ("numbers", values.tobytes())
        if key not in self._stored:
            self._stored[key] = self._tables.add_numbers(values)
        return self._stored[key]

"""The compiled simulator: an interpreter of table look-ups, each of which serves 64 episodes in the lanes of a vector.

A *register* holds one value for each lane. An instruction reads some registers as the row of a table, and writes the
result to another. A random result is drawn by Walker's alias method. Each random number is a hash of the episode, the
step and the instruction, so two policies that are run with one seed meet the same luck.
"""

from typing import Any

import numpy as np

from decbench.compiled.jit import entry, inline, inner
from decbench.compiled.lanes import LANES, any_equal, fill_lanes, load_lanes, store_lanes, where_below
from decbench.compiled.machine import is_set
from decbench.compiled.structs import Struct

# The kinds of instruction.
LOOK_UP = 0  # target = words[table + row]
DRAW = 1  # target is drawn from the row's cells, of which there are 2 ** cell_bits
COUNT = 2  # target = the number of operands whose mask has the bit of their value
EARN = 3  # sums[target] += numbers[table + row]
COPY = 4  # target = row

# An instruction's operands are those from `first` up to `last`.
INSTRUCTION = np.dtype(
    [(name, "i4") for name in ("kind", "target", "first", "last", "table", "cell_bits", "value_bits")]
)
# `register` and an instruction's `target` are offsets. `factor` is the stride in the row, or the mask of a count.
OPERAND = np.dtype([("register", "i4"), ("factor", "u4")])


class Code(Struct):
    """Instructions with their tables. The first `start_count` begin an episode, and the rest make a step.

    The word of an alias cell holds two values of `value_bits` bits, under the leading bits of the probability of the
    lower one. `thresholds` has all 32 bits of that probability, for the rare draw that the leading bits do not decide.
    """

    instructions: np.ndarray
    operands: np.ndarray
    words: np.ndarray
    thresholds: np.ndarray
    numbers: np.ndarray
    start_count: int


class Machine(Struct):
    """The state of 64 episodes. `sums` has a row of lanes for each quantity that is earned."""

    registers: np.ndarray
    sums: np.ndarray
    keys: np.ndarray  # of the lanes' episodes
    rows: np.ndarray  # scratch
    found: np.ndarray  # scratch
    stop: np.ndarray

    @classmethod
    def with_room(cls, registers: int, quantities: int, stop: np.ndarray) -> "Machine":
        """Return a machine with so many registers and quantities."""
        return cls(
            registers=np.zeros(registers * LANES, np.uint16),
            sums=np.zeros(quantities * LANES),
            keys=np.zeros(LANES, np.uint32),
            rows=np.zeros(LANES, np.uint32),
            found=np.zeros(LANES, np.uint32),
            stop=stop,
        )


@entry
def run_episodes(
    machine: Machine, model: Code, policy: Code, seed: int, first: int, weights: np.ndarray, totals: np.ndarray
) -> None:
    """Add weights[step, weighting] times what is earned to totals[weighting, quantity, episode].

    The episodes have the numbers from `first` on. The policy's step begins with the actions, which are as many
    instructions as its start has.
    """
    agents = policy.start_count
    for begin in range(0, totals.shape[2], LANES):
        episodes = min(LANES, totals.shape[2] - begin)
        _set_keys(machine, seed, first + begin)
        _execute(machine, model, 0, model.start_count, _salt(seed, 0))
        _execute(machine, policy, 0, agents, _salt(seed, 1))
        for step in range(len(weights)):
            if is_set(machine.stop):
                return
            policy_salt = _salt(seed, 2 * step + 3)
            _execute(machine, policy, agents, 2 * agents, policy_salt)
            _execute(machine, model, model.start_count, len(model.instructions), _salt(seed, 2 * step + 2))
            _execute(machine, policy, 2 * agents, 3 * agents, policy_salt)
            for quantity in range(totals.shape[1]):
                for weighting in range(totals.shape[0]):
                    weight = weights[step, weighting]
                    for lane in range(episodes):
                        totals[weighting, quantity, begin + lane] += weight * machine.sums[quantity * LANES + lane]
                for lane in range(LANES):
                    machine.sums[quantity * LANES + lane] = 0.0


class Wiring(Struct):
    """The instructions of `run_once`, and the registers of its arrays' rows. Each input has so many values."""

    first: int
    last: int
    states: np.ndarray
    state_sizes: np.ndarray
    actions: np.ndarray
    action_sizes: np.ndarray
    following: np.ndarray
    observations: np.ndarray


@entry
def run_once(
    machine: Machine,
    code: Code,
    wiring: Wiring,
    seed: int,
    states: np.ndarray,
    actions: np.ndarray,
    following: np.ndarray,
    observations: np.ndarray,
    earned: np.ndarray,
) -> bool:
    """Fill `following`, `observations` and `earned`. Each array has a column for each episode.

    Return False if an input is out of range, since the tables would then be read past their ends.
    """
    for begin in range(0, earned.shape[1], LANES):
        end = min(begin + LANES, earned.shape[1])
        if not _load(machine, wiring.states, wiring.state_sizes, states, begin, end):
            return False
        if not _load(machine, wiring.actions, wiring.action_sizes, actions, begin, end):
            return False
        _set_keys(machine, seed, begin)
        _execute(machine, code, wiring.first, wiring.last, _salt(seed, 0))
        _store(machine, wiring.following, following, begin, end)
        _store(machine, wiring.observations, observations, begin, end)
        for quantity in range(len(earned)):
            for lane in range(end - begin):
                earned[quantity, begin + lane] = machine.sums[quantity * LANES + lane]
            for lane in range(LANES):
                machine.sums[quantity * LANES + lane] = 0.0
    return True


@inner
def _load(machine: Machine, offsets: np.ndarray, sizes: np.ndarray, rows: np.ndarray, begin: int, end: int) -> bool:
    is_wrong = False
    for k in range(len(offsets)):
        register = machine.registers[offsets[k] :]
        row = rows[k, begin:end]
        size = np.uint64(sizes[k])
        for lane in range(len(row)):
            is_wrong |= bool(np.uint64(row[lane]) >= size)
            register[lane] = row[lane]
    return not is_wrong


@inner
def _store(machine: Machine, offsets: np.ndarray, rows: np.ndarray, begin: int, end: int) -> None:
    for k in range(len(offsets)):
        register = machine.registers[offsets[k] :]
        row = rows[k, begin:end]
        for lane in range(len(row)):
            row[lane] = register[lane]


@inner
def _execute(machine: Machine, code: Code, first: int, last: int, salt: int) -> None:
    registers = machine.registers
    for number in range(first, last):
        instruction = code.instructions[number]
        kind = instruction.kind
        value = fill_lanes(0)
        if kind == COUNT:
            for k in range(instruction.first, instruction.last):
                operand = code.operands[k]
                value = value + ((fill_lanes(operand.factor) >> load_lanes(registers, operand.register)) & 1)
            store_lanes(registers, instruction.target, value)
            continue

        for k in range(instruction.first, instruction.last):
            operand = code.operands[k]
            value = value + load_lanes(registers, operand.register) * operand.factor
        if kind == EARN:
            _earn(machine, code.numbers[instruction.table :], value, machine.sums[instruction.target :])
            continue
        if kind == LOOK_UP:
            value = _gathered(machine, code.words[instruction.table :], value)
        elif kind == DRAW:
            value = _drawn(machine, code, instruction, value, _mixed(load_lanes(machine.keys, 0) ^ _salt(salt, number)))
        store_lanes(registers, instruction.target, value)


@inline
def _earn(machine: Machine, numbers: Any, row: Any, sums: Any) -> None:
    rows = machine.rows
    store_lanes(rows, 0, row)
    for lane in range(LANES):
        sums[lane] += numbers[rows[lane]]


@inline
def _gathered(machine: Machine, words: Any, row: Any) -> Any:
    """words[row], lane by lane. On many processors this loop is faster than their instruction for it."""
    rows = machine.rows
    found = machine.found
    store_lanes(rows, 0, row)
    for lane in range(LANES):
        found[lane] = words[rows[lane]]
    return load_lanes(found, 0)


@inline
def _drawn(machine: Machine, code: Code, instruction: Any, row: Any, random: Any) -> Any:
    """The leading bits of the random number choose a cell of the row, and the rest one of the cell's two values."""
    cell_bits = instruction.cell_bits
    value_bits = instruction.value_bits
    cell = (row << cell_bits) + (random >> (32 - cell_bits))
    fraction = random << cell_bits
    word = _gathered(machine, code.words[instruction.table :], cell)
    threshold = word
    leading_bits = -1 << (2 * value_bits)
    if any_equal(fraction & leading_bits, word & leading_bits):
        threshold = _gathered(machine, code.thresholds[instruction.table :], cell)
    return where_below(fraction, threshold, word, word >> value_bits) & ((1 << value_bits) - 1)


@inline
def _set_keys(machine: Machine, seed: int, first_episode: int) -> None:
    """Give each episode a random key. The hash is one to one, so no two have the same."""
    for lane in range(LANES):
        machine.keys[lane] = first_episode + lane
    store_lanes(machine.keys, 0, _mixed(load_lanes(machine.keys, 0) ^ _salt(seed, -1)))


@inline
def _mixed(bits: Any) -> Any:
    """The 32-bit finaliser of MurmurHash3, in which each bit of the input changes half of the output."""
    bits = (bits ^ (bits >> 16)) * 0x85EBCA6B
    bits = (bits ^ (bits >> 13)) * 0xC2B2AE35
    return bits ^ (bits >> 16)


@inline
def _salt(seed: int, number: int) -> Any:
    """The `number`-th random number of the seed's sequence, by SplitMix64."""
    bits = np.uint64(seed) + np.uint64(number) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64(bits ^ (bits >> np.uint64(31)))


@entry
def fill_alias_cells(
    first: np.ndarray, values: np.ndarray, probabilities: np.ndarray, cells: np.ndarray, shares: np.ndarray
) -> None:
    """Vose's method on the rows of a CSR matrix. A cell gets its two values, and the share of the first.

    cells[row, cell, 2] and shares[row, cell] have at least as many cells as a row has entries.
    """
    width = shares.shape[1]
    for row in range(len(shares)):
        share = shares[row]
        for k in range(width):
            entry_index = min(first[row] + k, first[row + 1] - 1)
            cells[row, k, 0] = values[entry_index]
            cells[row, k, 1] = values[entry_index]
            share[k] = width * probabilities[entry_index] if first[row] + k < first[row + 1] else 0.0
        # Each cell that is not full takes the rest from `large`, which may thereby fall short itself.
        large = 0
        for k in range(width):
            small = k
            while share[small] < 1 and small <= k:
                while large < width and share[large] < 1:
                    large += 1
                if large == width:  # Only rounding errors are left.
                    break
                cells[row, small, 1] = cells[row, large, 0]
                share[large] -= 1 - share[small]
                small = large

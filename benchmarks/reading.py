"""The time and memory that reading a large model takes, against a bare loop that splits each line on ":".

    python -m benchmarks.reading

Each file has single entries only, about 50 MB of them over 100,000 states. Times are CPU seconds, the better of two.
Exits with 1 if a target is missed.
"""

import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import in_new_process, peak_mib, print_markdown
from decbench.formats import read_model

STATES = 100_000
BYTES_PER_STATE = 500
MAX_TIMES_BARE = 8
MAX_MIB = 1024
MAX_GROWTH = 15  # for ten times the file


@dataclass(frozen=True)
class Style:
    label: str
    names: bool = False
    shuffled: bool = False
    distinct_numbers: bool = False
    last_colon: str = " :"


STYLES = (
    Style("indices"),
    Style("indices, shuffled", shuffled=True),
    Style("names", names=True),
    Style("names, shuffled", names=True, shuffled=True),
    Style("no last colon", last_colon=""),
    Style("17-digit numbers", distinct_numbers=True),
)


def write_file(path: Path, states: int, style: Style) -> int:
    """Write a model in which each state has random successors. Return its number of transitions."""
    generator = np.random.default_rng(0)
    state_names = [f"cell-{x}" if style.names else str(x) for x in range(states)]
    own = ("go", "stay") if style.names else ("0", "1")
    joint = [f"{first} {second}" for first in own for second in own]
    lists = "go stay\ngo stay" if style.names else "2\n2"
    header = (
        f"agents: 2\ndiscount: 0.9\nvalues: reward\nstates: {' '.join(state_names) if style.names else states}\n"
        f"start:\nuniform\nactions:\n{lists}\nobservations:\n{lists}\n"
    )
    lines: list[str] = []
    transitions = size = 0
    for x, state in enumerate(state_names):
        own_lines = [f"O: * : {state} : {joint[x % 4]}{style.last_colon} 1.0\n"]
        own_lines.append(f"R: {joint[x % 3]} : {state} : * : *{style.last_colon} {x % 7 - 3}\n")
        # As many successors as keep the file at its size.
        successors = 4 if size < BYTES_PER_STATE * x else 2
        if not style.names and not style.distinct_numbers:
            successors += 1
        for action in joint:
            weights = generator.random(successors) if style.distinct_numbers else np.ones(successors)
            targets = generator.choice(states, successors, replace=False)
            for target, probability in zip(targets.tolist(), (weights / weights.sum()).tolist(), strict=True):
                number = probability if style.distinct_numbers else round(probability, 6)
                own_lines.append(f"T: {action} : {state} : {state_names[target]}{style.last_colon} {number}\n")
            transitions += successors
        lines += own_lines
        size += sum(map(len, own_lines))
    if style.shuffled:
        generator.shuffle(lines)
    path.write_text(header + "".join(lines))
    return transitions


def split_lines(path: Path) -> None:
    with path.open() as file:
        for line in file:
            line.split(":")


def mean_seconds(work: Callable[[Path], Any], path: Path, times: int) -> float:
    """Short work is repeated, so that it is as unlikely as long work to meet only a fast moment of the machine."""
    begin = time.process_time()
    for _ in range(times):
        work(path)
    return (time.process_time() - begin) / times


def measure(path: Path) -> tuple[float, float, float, int]:
    """The reader's seconds, their ratio to the bare loop's, the process's peak MiB, and the transitions read."""
    transitions = []
    turns = []
    for _ in range(2):
        bare = mean_seconds(split_lines, path, 4)
        reading = mean_seconds(lambda file: transitions.append(read_model(file).T.nnz), path, 1)
        turns.append((reading / bare, reading))
    ratio, reading = min(turns)
    return reading, ratio, peak_mib(), transitions[0]


def growth(small: Path, large: Path) -> float:
    """The time of the large file over that of the small one."""
    return min(mean_seconds(read_model, large, 1) / mean_seconds(read_model, small, 10) for _ in range(2))


def main() -> int:
    rows = []
    met = True
    with tempfile.TemporaryDirectory() as folder:
        small = Path(folder, "small.dpomdp")
        path = Path(folder, "large.dpomdp")
        write_file(small, STATES // 10, STYLES[0])
        for style in STYLES:
            written = in_new_process(write_file, path, STATES, style)
            reading, ratio, peak, transitions = in_new_process(measure, path)
            if style is STYLES[0]:
                slower = in_new_process(growth, small, path)
            met &= transitions == written and ratio <= MAX_TIMES_BARE and peak <= MAX_MIB
            rows.append([style.label, f"{reading:.1f}", f"{ratio:.1f}", f"{peak:.0f}"])
    print_markdown(["Entries", "Seconds", "Times the bare loop", "Peak, MiB"], rows)
    met &= slower <= MAX_GROWTH
    print(f"Ten times the file takes {slower:.1f} times as long.")
    print(f"Targets ({MAX_TIMES_BARE}x, {MAX_MIB} MiB, growth {MAX_GROWTH}): {'met' if met else 'MISSED'}.")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())

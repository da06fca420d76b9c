"""What the benchmarks share."""

import math
import multiprocessing
import re
import resource
import sys
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from decbench import DecPOMDP, load
from decbench.util.files import write_atomically

PAPER_PROBLEMS = ("broadcast", "recycling", "wireless", "boxpushing")


def load_model(problem: Any) -> DecPOMDP:
    return load(problem).tensors("A benchmark")


def machine() -> str:
    from decbench.experiments.provenance import machine, versions

    return f"{machine()['cpu']}; " + ", ".join(f"{name} {version}" for name, version in versions().items())


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = (header, ["---", *["--:"] * (len(header) - 1)], *rows)
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def print_markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(markdown_table(header, rows), flush=True)


def replace_table(page: Path, name: str, table: str) -> None:
    """Replace the table of a page that comments with this name enclose."""
    text = page.read_text(encoding="utf-8")
    old = re.search(f"<!-- {name} -->\n\n(.*?)\n<!-- end -->", text, re.DOTALL)
    assert old, f"{page} has no place for the table {name}."
    write_atomically(page, text[: old.start(1)] + table + text[old.end(1) :])


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def cpu_seconds() -> float:
    """The CPU time of this process and of its children that have ended."""
    usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(usage.ru_utime + usage.ru_stime for usage in usages)


def peak_mib() -> float:
    """The most memory that this process has held."""
    if sys.platform == "linux":  # where ru_maxrss starts at the parent's peak
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def random_model(states: int, sizes: Sequence[int] = (2, 2), successors: int = 3) -> DecPOMDP:
    """Successors anywhere among the states, and a different full row of O for every action and state.

    That is the worst case for caches, for fill-in and for sharing work. `sizes` are the agents' numbers of
    actions, and of observations.
    """
    generator = np.random.default_rng(0)
    joint = math.prod(sizes)

    def matrix(length: int, columns: np.ndarray, size: int) -> sparse.csr_array:
        chances = generator.dirichlet(np.ones(length), joint * states).ravel()
        first = np.arange(0, len(chances) + 1, length, dtype=np.int32)
        return sparse.csr_array((chances, columns, first), shape=(joint * states, size))

    def every(size: int) -> np.ndarray:
        return np.tile(np.arange(size, dtype=np.int32), joint * states)

    if successors < states:
        T = matrix(successors, generator.integers(states, size=joint * states * successors).astype(np.int32), states)
    else:
        T = matrix(states, every(states), states)
    O = matrix(joint, every(joint), joint)
    R = generator.random((states, joint))
    return DecPOMDP.from_arrays(T, O, R, actions=sizes, observations=sizes, discount=0.95, name=f"random-{states}")

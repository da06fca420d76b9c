"""Limits on the size of input, checked before the memory is taken. An environment variable raises each one."""

import ctypes
import math
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from decbench.util.errors import InputError, LimitError

_SUFFIXES = {"K": 2**10, "M": 2**20, "G": 2**30, "T": 2**40}


@dataclass(frozen=True)
class Limit:
    name: str
    variable: str
    default: int
    in_bytes: bool = False

    @property
    def value(self) -> int:
        """The limit in force. The variable holds a number such as 5000000, 5e6 or 8G."""
        text = os.environ.get(self.variable, "").strip()
        if not text:
            return self.default
        number = text.upper().removesuffix("B").removesuffix("I")
        try:
            value = float(number[:-1]) * _SUFFIXES[number[-1]] if number[-1:] in _SUFFIXES else float(number)
        except ValueError:
            value = math.nan
        if not 1 <= value < math.inf:
            raise InputError(f"{self.variable}={text} is not a size. Write a number such as 5000000, 5e6 or 8G.")
        return int(value)

    def check(self, amount: float, subject: str, advice: str = "") -> None:
        """Refuse an amount past the limit. `subject` leads up to the amount, as in "The model has"."""
        if amount > self.value:
            raise LimitError(
                f"{subject} {self._show(amount)}, past the {self.name} limit of {self._show(self.value)}. "
                f"Set {self.variable} to raise it. {advice}".strip()
            )

    def _show(self, amount: float) -> str:
        if amount > 1e30:
            return "more than 1e30 bytes" if self.in_bytes else "more than 1e30"
        if not self.in_bytes:
            return f"{int(amount):,}"
        return f"{amount / 2**30:,.1f} GiB" if amount >= 2**30 else f"{amount / 2**20:.4g} MiB"


def machine_memory(root: Path = Path("/")) -> int:
    """The bytes that this process can have: the machine's, or less in a container or a cluster's job."""
    return min([_physical_memory(), *_cgroup_limits(root)])


def _physical_memory() -> int:
    if sys.platform == "win32":
        status = (ctypes.c_uint64 * 8)(64)  # a MEMORYSTATUSEX: its size, then the total physical memory
        ctypes.windll.kernel32.GlobalMemoryStatusEx(status)
        return status[1]
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def _cgroup_limits(root: Path) -> Iterator[int]:
    """The limits of this process's control group and of those above it, in version 2 or 1."""
    groups = {PurePosixPath("/")}
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                groups |= {PurePosixPath(group), *PurePosixPath(group).parents}
    for own in groups:
        for file in (f"{own}/memory.max", f"memory{own}/memory.limit_in_bytes"):
            with suppress(OSError, ValueError):  # "max" is no limit
                yield int(Path(f"{root}/sys/fs/cgroup/{file}").read_text())


# The rest is left for the model, the interpreter and other programs.
MEMORY = Limit("memory", "DECBENCH_MAX_MEMORY", machine_memory() * 3 // 4, in_bytes=True)
MODEL_FILE = Limit("model file size", "DECBENCH_MAX_FILE_SIZE", 2**30, in_bytes=True)
DENSE = Limit("dense array", "DECBENCH_MAX_DENSE", 2 * 2**30, in_bytes=True)
AGENTS = Limit("agent", "DECBENCH_MAX_AGENTS", 100)
STATES = Limit("state", "DECBENCH_MAX_STATES", 5_000_000)
JOINT = Limit("joint action and observation", "DECBENCH_MAX_JOINT", 1_000_000)
PAIRS = Limit("state-action pair", "DECBENCH_MAX_PAIRS", 20_000_000)
ENTRIES = Limit("entry", "DECBENCH_MAX_ENTRIES", 50_000_000)
HORIZON = Limit("horizon", "DECBENCH_MAX_HORIZON", 10**7)
LOOKUPS = Limit("wildcard look-up", "DECBENCH_MAX_LOOKUPS", 1_000_000_000)


def check_sizes(states: int, actions: Sequence[int], observations: Sequence[int]) -> None:
    """Refuse a model by its sizes alone, before anything is built."""
    AGENTS.check(len(actions), "The number of agents is")
    STATES.check(states, "The number of states is")
    JOINT.check(math.prod(actions), "The number of joint actions is")
    JOINT.check(math.prod(observations), "The number of joint observations is")
    PAIRS.check(states * math.prod(actions), "The number of states times joint actions is")

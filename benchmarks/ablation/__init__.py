"""What each method and option of `solve` earns. results/records/ablation.md has the tables.

A family is a module of this package with a list `SWITCHES`. Runs are repeatable and are measured in `solve`'s estimated
seconds of work, so the results do not depend on the machine's load.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any
from unittest import mock


@dataclass(frozen=True)
class Row:
    """A problem with `work` estimated seconds. A run ends sooner at a proof, or once it has met `J` and `bound`."""

    problem: str
    work: float
    gamma: float | None = None
    horizon: int | None = None
    J: float | None = None
    bound: float | None = None
    max_nodes: int | None = None

    @property
    def name(self) -> str:
        name = self.problem.rpartition("/")[2].rpartition(".py:")[2]
        if self.horizon:
            name += f" H={self.horizon}"
        if self.max_nodes:
            name += f" nodes={self.max_nodes}"
        return name

    def is_met(self, J: float, bound: float) -> bool:
        if self.J is None and self.bound is None:
            return False
        least_J = -math.inf if self.J is None else self.J
        highest_bound = math.inf if self.bound is None else self.bound
        return least_J <= J and bound <= highest_bound


@dataclass(frozen=True)
class Switch:
    """Within the context `off()`, `solve` works without the method or option `name`. It could matter on `rows`."""

    name: str
    off: Callable[[], AbstractContextManager]
    rows: Sequence[Row]


def tuned(tuning: object, **values: Any) -> Callable[[], AbstractContextManager]:
    """A switch's `off` that changes constants of a module, or fields of an object, even a frozen one."""
    unknown = values.keys() - vars(tuning).keys()
    if unknown:
        raise AttributeError(f"{tuning!r:.60} has no {', '.join(unknown)}.")
    return lambda: mock.patch.dict(vars(tuning), values)

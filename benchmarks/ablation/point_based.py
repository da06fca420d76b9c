"""The switches of the point-based methods. A row's targets are those of docs/records.md."""

from collections.abc import Callable, Generator, Iterator
from contextlib import AbstractContextManager, contextmanager
from unittest import mock

from benchmarks.ablation import Row, Switch, tuned
from benchmarks.targets import TABLES
from decbench.algorithms.solve.point_based import initial_bounds, search, solver


def _row(name: str, work: float, horizon: int | None = None) -> Row:
    case = next(case for cases in TABLES.values() for case in cases if (case.name, case.horizon) == (name, horizon))
    if case.needs_proof:
        return Row(case.problem, work, case.gamma, horizon)
    return Row(case.problem, work, case.gamma, horizon, case.J, case.bound)


HALLWAY = _row("hallway.pomdp", 8)
TAG = _row("tag-avoid.pomdp.gz", 8)
ROCKS = _row("RockSample_4_4.pomdp.gz", 2)
ROCKS_AND_TIGER = _row("RockSample_4_4_and_tiger", 12)
LARGER_ROCKS = _row("RockSample_5_5", 12)
GRIDSMALL = _row("gridsmall", 20, 100)
LARGEST_ROCKS = _row("RockSample_7_8", 12)
LONG_HALLWAY = Row(HALLWAY.problem, 3, 1, 100)


def _without_method(kind: type) -> Callable[[], AbstractContextManager]:
    def no_steps(method: object) -> Iterator[float]:
        yield 0.0

    return lambda: mock.patch.object(kind, "steps", no_steps)


def _without(owner: object, generator: str, result: float | None = None) -> Callable[[], AbstractContextManager]:
    def nothing(*arguments: object, **options: object) -> Generator[float, None, float | None]:
        yield 0.0
        return result

    return lambda: mock.patch.object(owner, generator, nothing)


@contextmanager
def _without_either() -> Iterator[None]:
    with _without(solver.PointBasedSolver, "_sweep", 0.01)(), _without(initial_bounds, "fast_informed")():
        yield


SWITCHES = [
    Switch("POMDP search", _without_method(search.PomdpSearch), [ROCKS]),
    Switch("best responses", _without_method(search.BestResponse), [ROCKS_AND_TIGER]),
    Switch("delayed sharing", _without_method(search.DelayedSharingBound), [HALLWAY, GRIDSMALL]),
    Switch("discounted stand-in", tuned(search, _LONG_HORIZON=10**9), [LONG_HALLWAY]),
    Switch("on-policy trials", tuned(solver, _ON_POLICY_TRIALS_PER_SWEEP=0), [TAG]),
    Switch("sweeps", _without(solver.PointBasedSolver, "_sweep", 0.01), [TAG, LARGER_ROCKS, LARGEST_ROCKS, HALLWAY]),
    Switch(
        "fast informed bound", _without(initial_bounds, "fast_informed"), [TAG, LARGER_ROCKS, LARGEST_ROCKS, HALLWAY]
    ),
    Switch("sweeps and fast informed bound", _without_either, [TAG]),
]

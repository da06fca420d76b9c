"""Square grids, and the way agents move in the two meeting problems. Cells count row by row from the top left."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import product

from decbench.domains.rules import Actions, independent

Cells = tuple[int, ...]

STEPS = {"up": (-1, 0), "down": (1, 0), "left": (0, -1), "right": (0, 1), "stay": (0, 0)}
ACTIONS = tuple(STEPS)
AS_INTENDED = 0.6
EACH_OTHER_WAY = 0.1


def neighbour(side: int, cell: int, way: str) -> int:
    """The cell one step away, or the same cell where a wall is in the way."""
    row, column = cell // side + STEPS[way][0], cell % side + STEPS[way][1]
    return row * side + column if 0 <= row < side and 0 <= column < side else cell


def next_cell(side: int, cell: int, action: str) -> dict[int, float]:
    """Staying always works. A move may instead go any other way, or nowhere."""
    if action == "stay":
        return {cell: 1}
    chances: dict[int, float] = defaultdict(float)
    for way in STEPS:
        chances[neighbour(side, cell, way)] += AS_INTENDED if way == action else EACH_OTHER_WAY
    return chances


def transition(side: int, cells: Cells, actions: Actions) -> Iterator[tuple[Cells, float]]:
    return independent(*(next_cell(side, cell, action) for cell, action in zip(cells, actions, strict=True)))


def states(cell_names: tuple[str, ...]) -> dict[Cells, str]:
    pairs = product(range(len(cell_names)), repeat=2)
    return {cells: "_".join(cell_names[cell] for cell in cells) for cells in pairs}

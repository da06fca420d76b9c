"""Square grids, and the way agents move in the two meeting problems. Cells count row by row from the top left."""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import product

from decbench.domains.events import Actions, independent
from decbench.model.rules import Rules

Cells = tuple[int, ...]

STEPS = {"up": (-1, 0), "down": (1, 0), "left": (0, -1), "right": (0, 1), "stay": (0, 0)}
AS_INTENDED = 0.6
EACH_OTHER_WAY = 0.1


def neighbour(side: int, cell: int, way: str) -> int:
    """The cell one step away, or the same cell where a wall is in the way."""
    row = cell // side + STEPS[way][0]
    column = cell % side + STEPS[way][1]
    return row * side + column if 0 <= row < side and 0 <= column < side else cell


def next_cell(side: int, cell: int, action: str) -> dict[int, float]:
    """Staying always works. A move may instead go any other way, or nowhere."""
    if action == "stay":
        return {cell: 1}
    probabilities: dict[int, float] = defaultdict(float)
    for way in STEPS:
        probabilities[neighbour(side, cell, way)] += AS_INTENDED if way == action else EACH_OTHER_WAY
    return probabilities


class Meeting(Rules):
    """Two agents start in the top right and the bottom left corner. `cell_names` sets the size of the grid."""

    agents = 2
    discount = 0.9
    cell_names: tuple[str, ...]

    @property
    def side(self) -> int:
        return math.isqrt(len(self.cell_names))

    def start(self) -> Cells:
        return self.cell_names.index("ne"), self.cell_names.index("sw")

    def actions(self, agent: int, cells: Cells) -> Actions:
        return tuple(STEPS)

    def transition(self, cells: Cells, actions: Actions) -> dict[Cells, float]:
        return independent(*(next_cell(self.side, *own) for own in zip(cells, actions, strict=True)))

    def state_name(self, cells: Cells) -> str:
        return "_".join(self.cell_names[cell] for cell in cells)

    def all_states(self) -> Iterator[Cells]:
        return product(range(len(self.cell_names)), repeat=2)

"""A policy as one CSV table in the problem's own names, for programs that run it without decbench.

A row says: in `node`, after `observation`, the agent moves to `next_node` and takes `action`, with this `probability`.
Every agent begins in the node "start", with an empty observation unless the problem has a first one.
"""

import re
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from decbench.policy.controller import Controller
from decbench.policy.names import PolicyNames
from decbench.policy.policy import Policy
from decbench.util import limits
from decbench.util.cells import csv_text

COLUMNS = ("agent", "node", "observation", "next_node", "action", "probability")

_BYTES_PER_ROW = 300
_NUMBER = re.compile(r"-?\d+(\.\d+)?")


class _Number:
    """A name such as -1. It is no text to the CSV writer, which would guard it against being read as a formula."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __str__(self) -> str:
        return self._name


def table_text(policy: Policy, names: PolicyNames | None) -> str:
    """Return the table. Without names, it has numerals."""
    names = names or PolicyNames.numbered(policy.agents)
    rows = sum(own.edges.nnz * int(np.count_nonzero(own.action, axis=1).max()) for own in policy.agents)
    limits.MEMORY.check(_BYTES_PER_ROW * rows, "The policy's table needs")
    return csv_text([COLUMNS, *(row for agent, own in enumerate(policy.agents) for row in _rows(own, names, agent))])


def _rows(controller: Controller, names: PolicyNames, agent: int) -> Iterator[list[object]]:
    agent_name = _cell(names.agents[agent])
    actions = list(map(_cell, names.actions[agent]))
    observations = list(map(_cell, names.observations[agent]))
    choices = [[(actions[a], row[a]) for a in np.flatnonzero(row)] for row in controller.action]

    def rows_of(node: object, seen: list[object], edges: sparse.csr_array, first: int) -> Iterator[list[object]]:
        for row, observation in enumerate(seen, first):
            entries = slice(edges.indptr[row], edges.indptr[row + 1])
            for successor, chance in zip(edges.indices[entries].tolist(), edges.data[entries], strict=True):
                for action, share in choices[successor]:
                    probability = float(chance * share)
                    yield [agent_name, node, observation, successor, action, 1 if probability == 1 else probability]

    initial = sparse.csr_array(controller.initial[None])
    if names.first_observation:
        entry = sparse.csr_array(sparse.kron(initial, sparse.eye(len(observations))) @ controller.edges)
        entry.eliminate_zeros()
        yield from rows_of("start", observations, entry, 0)
    else:
        yield from rows_of("start", [""], initial, 0)
    for node in range(controller.nodes):
        yield from rows_of(node, observations, controller.edges, node * len(observations))


def _cell(name: str) -> object:
    return _Number(name) if _NUMBER.fullmatch(name) else name

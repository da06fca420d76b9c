"""A model in MADP's .dpomdp syntax or Cassandra's .pomdp: the header in its fixed order, then a line per non-zero.

Both keep to what MADP's parsers, which PAYNT uses too, read correctly. That is less than their grammars allow.
"""

import logging
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from decbench.formats.dpomdp.words import KEYWORDS
from decbench.model.arrays import numerals
from decbench.model.decpomdp import DecPOMDP
from decbench.util.errors import InputError

log = logging.getLogger("decbench")

_IDENTIFIER = re.compile(r"[A-Za-z][A-Za-z0-9_-]*")
# Other parsers take these as keywords wherever they stand.
_RESERVED = {*KEYWORDS, "uniform", "identity", "reset", "reward", "cost", "include", "exclude"}
_ROWS_AT_ONCE = 2**14


def dpomdp(model: DecPOMDP) -> bytes:
    """Return the model in MADP's syntax."""
    if model.agents == 1:
        log.warning("Solvers for one agent, such as pomdp-solve, need a .pomdp file and not a .dpomdp one.")
    return _serialise(model, cassandra=False)


def pomdp(model: DecPOMDP) -> bytes:
    """Return a model with one agent in Cassandra's syntax."""
    if model.agents != 1:
        raise InputError(f"A .pomdp file has one agent, but {model.name} has {model.agents}. Write a .dpomdp file.")
    return _serialise(model, cassandra=True)


class _Names(NamedTuple):
    """A model's names as the official syntax allows them. The last two have a list per agent."""

    agents: list[str]
    states: list[str]
    actions: list[list[str]]
    observations: list[list[str]]


def _serialise(model: DecPOMDP, cassandra: bool) -> bytes:
    remarks = _translation(model)
    if remarks:
        log.warning(" ".join(remarks))
        # The step for the first observations must not discount the rewards.
        reward_factor = 1 / (model.discount or 1) if model.episode.first_observation else 1
        model = model.without_episode(reward_factor)
    names = _legal_names(model, cassandra)
    header = [f"# {remark}" for remark in remarks] + _header(model, cassandra, names)
    if model.agents == 1 and not cassandra:  # MADP then takes only indices in entries.
        names = names._replace(
            actions=[list(numerals(model.joint_actions))], observations=[list(numerals(model.joint_observations))]
        )
    return b"".join(["".join(f"{line}\n" for line in header).encode(), *_body(model, cassandra, names)])


def _translation(model: DecPOMDP) -> list[str]:
    """How horizons and values translate to a file, whose format has no episode structure. One sentence per line."""
    episode = model.episode
    discount = model.discount or 1
    extra_steps = 1 if episode.first_observation else 0
    lines = []
    if episode.first_observation:
        lines += ["The file's first step only gives the agents their first observations, so horizon H is H + 1 there."]
        if discount < 1:
            lines += [
                f"The file's rewards are divided by {discount:.15g}, so its values are the problem's at that discount.",
                f"At another discount G, multiply the file's values by {discount:.15g} / G.",
            ]
        else:
            lines += ["The file's values are the problem's at discount 1. At another discount G, divide them by G."]
    elif episode.identity:
        lines += ["Horizons and values in the file are the same as the problem's."]
    if episode.horizon:
        horizon_in_file = episode.horizon + extra_steps
        lines += [f"The problem's own horizon is {episode.horizon}, so solve the file at horizon {horizon_in_file}."]
    if episode.max_horizon:
        lines += ["The file does not hold for a longer horizon."]
    elif model.longest_episode < math.inf:
        lines += [f"Every episode is over by horizon {int(model.longest_episode) + extra_steps} of the file."]
    if episode.terminal_state is not None:
        lines += ["All terminal states are one absorbing state without reward."]
    if episode.legal_actions:
        lines += ["An illegal action has the effect of the agent's first legal one."]
    return lines


def _header(model: DecPOMDP, cassandra: bool, names: _Names) -> list[str]:
    common = [
        f"discount: {_number(1.0 if model.discount is None else model.discount)}",
        "values: reward",
        f"states: {_declared(names.states)}",
    ]
    before_list = " " if cassandra else "\n"
    actions = before_list.join(["actions:", *map(_declared, names.actions)])
    observations = before_list.join(["observations:", *map(_declared, names.observations)])
    probabilities = _at_most_one(model.start) if cassandra else model.start
    start = "start:\n" + " ".join(map(_number, probabilities.tolist()))
    if cassandra:
        return [*common, actions, observations, start]
    if (model.start == 1 / model.states).all():
        start = "start:\nuniform"
    return [f"agents: {_declared(names.agents)}", *common, start, actions, observations]


def _body(model: DecPOMDP, cassandra: bool, names: _Names) -> Iterator[bytes]:
    joint_actions = [" ".join(joint) for joint in product(*names.actions)]
    joint_observations = [" ".join(joint) for joint in product(*names.observations)]
    before_value = " " if cassandra else " : "
    matrices = {"T": model.T, "O": model.O, "R": sparse.csr_array(model.R.T.reshape(-1, 1))}
    columns = {"T": names.states, "O": joint_observations, "R": ["* : *"]}
    if model.agents > 1:
        shared = {tensor: _shared_rows(matrix, model.states) for tensor, matrix in matrices.items()}
    else:  # With one agent, MADP takes a * in an entry for the first action alone.
        shared = dict.fromkeys(matrices, np.zeros(model.states, dtype=bool))

    if (shared["T"] & shared["O"]).all() or model.O.indices.max() < model.joint_observations - 1:
        # The reader doubts a list whose last name is in no entry.
        yield f"O: {joint_actions[-1]} : {names.states[-1]} : {joint_observations[-1]}{before_value}0.0\n".encode()
    for tensor, matrix in matrices.items():
        values = _at_most_one(matrix.data) if cassandra and tensor != "R" else matrix.data
        written = sparse.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)
        labels = [name + before_value for name in columns[tensor]]
        yield from _entries(tensor, written, shared[tensor], joint_actions, names.states, labels)
    if not matrices["R"].nnz:
        yield f"R: * : * : * : *{before_value}0.0\n".encode()


def _at_most_one(probabilities: np.ndarray) -> np.ndarray:
    """pomdp-solve refuses a probability that rounding has left above 1."""
    return np.minimum(probabilities, 1)


def _legal_names(model: DecPOMDP, cassandra: bool) -> _Names:
    renamed: list[tuple[str, str]] = []
    names = _Names(
        agents=[] if cassandra else _identifiers(model.agent_names, "agent", renamed),
        states=_identifiers(model.state_names, "s", renamed),
        actions=[_identifiers(own, "a", renamed) for own in model.action_names],
        observations=[_identifiers(own, "o", renamed) for own in model.observation_names],
    )
    if renamed:
        examples = ", ".join(f"'{old}' to '{new}'" for old, new in renamed[:3])
        more = " and so on" if len(renamed) > 3 else ""
        log.warning(
            f"The official syntax does not allow {len(renamed):,} of the names, so they were changed: {examples}{more}."
        )
    return names


def _identifiers(names: Sequence[str], prefix: str, renamed: list[tuple[str, str]]) -> list[str]:
    """The names as identifiers, or as indices if that is what they are. Changes are added to `renamed`."""
    if all(name == str(index) for index, name in enumerate(names)):
        return list(names)
    kept = {name for name in names if _IDENTIFIER.fullmatch(name) and name not in _RESERVED}
    taken = kept | _RESERVED
    identifiers = list(names)
    for index, name in enumerate(names):
        if name in kept:
            continue
        unaccented = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
        new = re.sub(r"[^A-Za-z0-9_-]+", "_", unaccented)
        if not new[:1].isalpha():
            new = prefix + new
        while new in taken:
            new += f"_{index}"
        taken.add(new)
        identifiers[index] = new
        renamed.append((name, new))
    return identifiers


def _declared(names: Sequence[str]) -> str:
    return str(len(names)) if names[0] == "0" else " ".join(names)


@lru_cache(2**12)
def _number(value: float) -> str:
    """The shortest decimal that reads back to the same bits. It always has a point, which other parsers need."""
    text = repr(value + 0.0)  # Adding 0 turns -0.0 into 0.0.
    return text if "." in text else text.replace("e", ".0e")


def _entries(
    tensor: str,
    matrix: sparse.csr_array,
    shared: np.ndarray,
    actions: Sequence[str],
    states: Sequence[str],
    columns: Sequence[str],
) -> Iterator[bytes]:
    """The lines of a matrix with the rows a * X + x. The row of a `shared` state is written once, for the action *."""
    X = len(states)
    own_rows = np.flatnonzero(np.tile(~shared, len(actions)))
    for rows, labels in ((np.flatnonzero(shared), ["*"]), (own_rows, actions)):
        for first in range(0, len(rows), _ROWS_AT_ONCE):
            batch = rows[first : first + _ROWS_AT_ONCE]
            heads = [f"{tensor}: {labels[row // X]} : {states[row % X]} : " for row in batch.tolist()]
            part = matrix[batch].tocoo()
            cells = zip(part.row.tolist(), part.col.tolist(), map(_number, part.data.tolist()), strict=True)
            yield "".join([f"{heads[row]}{columns[column]}{value}\n" for row, column, value in cells]).encode()


def _shared_rows(matrix: sparse.csr_array, X: int) -> np.ndarray:
    """For each state, whether its row is the same under every action."""
    lengths = np.diff(matrix.indptr).reshape(-1, X)
    shared = (lengths == lengths[0]).all(axis=0)
    rows = np.flatnonzero(np.tile(shared, len(lengths)))
    differing = np.diff((matrix[rows] != matrix[rows % X]).indptr) > 0
    shared[rows[differing] % X] = False
    return shared

"""Policy files of other solvers. pomdp-solve's policy graphs are read, and files of α-vectors are named as such.

The formats are those of pomdp.org/code/pg-file-spec.html and of APPL's AlphaVectorPolicy.
"""

import logging
import math
import re
from pathlib import Path

import numpy as np

from decbench.model.decpomdp import DecPOMDP
from decbench.model.problem import Problem
from decbench.policy.controller import Controller
from decbench.policy.policy import Policy
from decbench.util.errors import InputError

# A node's number, its action, and its successor for each observation. X or - stands for an impossible observation.
_NODE = re.compile(r"\s*[0-9]{1,9}\s+[0-9]{1,9}(\s+([0-9]{1,9}|X|-))+\s*")
# An action on a line of its own, then a value for each state.
_ALPHA_VECTOR = re.compile(r"\s*[0-9]+[ \t]*\r?\n\s*-?[0-9]*\.[0-9]")
_NO_CONTROLLER = "α-vectors choose actions from beliefs, but decbench needs a finite-state controller."
# The start node is chosen at the model's discount factor within these limits, and at the upper one if it has none.
_DISCOUNTS = (1e-3, 0.999)

log = logging.getLogger("decbench")


def read_foreign(path: Path, text: str, problem: Problem | None) -> Policy | None:
    """The policy in another solver's file, or None if the text is not such a file.

    Raises
    ------
    InputError
        If the file holds α-vectors, or a policy graph that is damaged or does not fit `problem`.
    """
    head = text.lstrip()[:4096]
    suffix = path.suffix.lower()
    if head.startswith("{"):
        return None
    if head.startswith("<") and re.search(r"<(Policy|AlphaVector)\b", head):
        raise InputError(f"This is an XML policy of SARSOP (APPL). Its {_NO_CONTROLLER} `decbench solve` finds one.")
    if suffix == ".csv" and "next_node" in head.partition("\n")[0]:
        raise InputError("This is a policy's flat table, which is for other programs. Give the policy's JSON file.")
    if suffix == ".alpha" or _ALPHA_VECTOR.match(head):
        raise InputError(
            f"This is a value function of pomdp-solve. Its {_NO_CONTROLLER} "
            f"Give the policy graph that pomdp-solve writes beside it, {path.stem}.pg."
        )
    if suffix != ".pg" and not _NODE.fullmatch(head.partition("\n")[0]):
        return None
    try:
        return _policy_graph(path, text, problem)
    except InputError as error:
        raise type(error)(f"This policy graph of pomdp-solve cannot be used. {error}") from None


def _policy_graph(path: Path, text: str, problem: Problem | None) -> Policy:
    rows: dict[int, list[str]] = {}
    for number, line in enumerate(text.splitlines(), 1):
        words = line.split()
        if not words:
            continue
        if not _NODE.fullmatch(line) or len(words) - 1 != len(next(iter(rows.values()), words[1:])):
            raise InputError(f"Line {number} must hold a node, its action, and a next node for each observation.")
        if int(words[0]) in rows:
            raise InputError(f"Line {number} repeats node {words[0]}.")
        rows[int(words[0])] = words[1:]
    if not rows:
        raise InputError("It has no nodes.")
    if problem is not None and problem.agents != 1:
        raise InputError(f"It is for one agent, but {problem.name} has {problem.agents}.")
    positions = {node: position for position, node in enumerate(rows)}
    action = np.array([int(words[0]) for words in rows.values()])
    try:
        successor = np.array([[positions[int(w) if w.isdigit() else node] for w in rows[node][1:]] for node in rows])
    except KeyError as missing:
        raise InputError(
            f"It leads to node {missing}, which it does not have. Unless pomdp-solve has converged, the next nodes "
            "are those of the previous epoch's file."
        ) from None

    def starting_in(node: int) -> Policy:
        actions = action.max() + 1 if problem is None else problem.actions[0]
        return Policy([Controller.deterministic(node, action, successor, actions=int(actions))])

    start = 0
    if problem is not None:
        starting_in(start).check_fits(problem)
    if len(rows) > 1:
        why = "as there is no model to choose by"
        if problem is not None and problem.has_tensors:
            start = _best_start(problem.tensors(), action, successor)
            why = "the best for the start distribution"
        log.warning(f"{path}: a policy graph names no start node. It starts in node {list(rows)[start]}, {why}.")
    return starting_in(start)


def _best_start(model: DecPOMDP, action: np.ndarray, successor: np.ndarray) -> int:
    """The node whose α-vector is highest at the start distribution, as pomdp-solve prescribes."""
    gamma = float(np.clip(1 if model.discount is None else model.discount, *_DISCOUNTS))
    X = model.states
    by_action = [
        (np.flatnonzero(action == a), model.T[a * X : (a + 1) * X], model.O[a * X : (a + 1) * X].toarray())
        for a in np.unique(action)
    ]
    rewards = model.R[:, action]
    V = rewards
    for _ in range(math.ceil(math.log(1e-12, gamma))):
        following = np.empty_like(V)
        for nodes, T, O in by_action:
            following[:, nodes] = T @ np.einsum("xy,xzy->xz", O, V[:, successor[nodes]])
        V = rewards + gamma * following
    return int((model.start @ V).argmax())

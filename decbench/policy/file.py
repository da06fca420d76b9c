"""Policies as JSON.

    {"format": 1, "agents": [{"initial": ROW, "action": [ROW per node],
                              "transition": [[ROW per observation] per node]}]}

A ROW is a list of probabilities, or one integer for a deterministic choice. An agent may also carry its "name",
"action_names" and "observation_names", and two keys for drawings: "first_observation" and "possible". An agent
with "shares": N has only its own "name" and "initial", and takes the rest from the earlier agent N.
"""

import json
import logging
import os
import zlib
from collections.abc import Hashable, Iterable
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from decbench.model.arrays import Names
from decbench.model.problem import Problem
from decbench.policy.controller import Controller
from decbench.policy.foreign import read_foreign
from decbench.policy.names import PolicyNames
from decbench.policy.policy import Policy, fitted_to
from decbench.policy.reachability import Possible
from decbench.policy.sharing import lists_shared_once
from decbench.util import limits
from decbench.util.errors import InputError, suggest
from decbench.util.strict_json import as_list, is_whole, parse, shown
from decbench.util.text import read_text

FORMAT = 1
FILE_SIZE = limits.Limit("policy file size", "DECBENCH_MAX_POLICY_SIZE", 256 * 2**20, in_bytes=True)

_COMMA_HINT = " Is there a decimal comma?"
_PARTS = ("initial", "action", "transition")
_NAME_KEYS = ("name", "action_names", "observation_names")
_SHARED_KEYS = ("action", "transition", "action_names", "observation_names")
_DRAWING_KEYS = ("first_observation", "possible")

log = logging.getLogger("decbench")


def policy_path(path: Path) -> Path:
    """Return the policy file of a run's folder, and any other path as it is."""
    return path / "policy.json" if os.path.isfile(path / "policy.json") else path


def read_policy(path: Path, problem: Problem | None = None) -> Policy:
    """Read a policy file, the one in a run's folder, or a policy graph of pomdp-solve. A fault raises InputError.

    Pass the problem where there is one. The policy is fitted to it, and it determines the number of actions, which a
    file that holds only deterministic choices leaves open.
    """
    path = policy_path(Path(path))
    text = read_text(path, FILE_SIZE)
    try:
        policy = read_foreign(path, text, problem) or _policy(_agents(parse(text), path), problem)
        return policy if problem is None else fitted_to(policy, problem, str(path))
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None


def policy_text(policy: Policy, problem: Problem | None = None, possible: list[Possible] | None = None) -> str:
    """The text of the policy's file, with one node per line. Reading it gives exactly the same policy.

    It holds the names of `problem`, and no names without one.
    """
    names = None if problem is None else PolicyNames.in_problem(problem)._replace(possible=possible)
    return named_policy_text(policy, names, problem is not None and lists_shared_once(len(policy.agents), problem))


def named_policy_text(policy: Policy, names: PolicyNames | None, shares: bool = False) -> str:
    """The text of the policy's file, with these names. If it `shares`, each distinct controller is written once."""
    possible = names.possible if names else None
    checksum = _checksum(policy) if possible and _rules_out(possible, policy) else None
    first_with: dict[Hashable, int] = {}
    agents = []
    for index, controller in enumerate(policy.agents):
        fields = {"name": json.dumps(names.agents[index])} if names else {}
        owner = index
        if shares:
            key = names.shared_key(index, controller) if names else controller.tables_digest
            owner = first_with.setdefault(key, index)
        # Python writes lists of numbers as JSON does, and faster.
        initial = str(_compact(sparse.csr_array(controller.initial[None]))[0])
        if owner == index:
            fields |= _own_fields(controller, initial, names, index)
        else:
            fields |= {"shares": str(owner), "initial": initial}
        if possible and checksum is not None:
            fields["possible"] = json.dumps({"checksum": checksum, "rows": [own.tolist() for own in possible[index]]})
        items = [f'"{key}": {text}' for key, text in fields.items()]
        agents.append(_block("{}", items) if owner == index else f"{{{', '.join(items)}}}")
    return _block("{}", [f'"format": {FORMAT}', f'"agents": {_block("[]", agents)}']) + "\n"


def _own_fields(controller: Controller, initial: str, names: PolicyNames | None, agent: int) -> dict[str, str]:
    fields = {}
    action = _compact(sparse.csr_array(controller.action))
    if names:
        fields["action_names"] = json.dumps(names.actions[agent])
        fields["observation_names"] = json.dumps(names.observations[agent])
    elif all(isinstance(row, int) for row in action) and not controller.action[:, -1].any():
        action[0] = controller.action[0].tolist()  # Nothing else in the file gives the number of actions.
    moves = _compact(controller.edges)
    width = controller.observations
    fields["initial"] = initial
    fields["action"] = _block("[]", map(str, action))
    fields["transition"] = _block("[]", [str(moves[row : row + width]) for row in range(0, len(moves), width)])
    if names and names.first_observation:
        fields["first_observation"] = "true"
    return fields


def _rules_out(possible: list[Possible], policy: Policy) -> bool:
    """Whether a node that can be reached has an observation that cannot occur."""
    for steps, observations in zip(possible, policy.observations, strict=True):
        for rows in steps:
            reached = len(np.unique(rows // observations))
            if not reached or len(rows) < reached * observations:
                return True
    return False


def _checksum(policy: Policy) -> int:
    """It changes with the controllers' choices, so that the possible edges are not trusted after an edit by hand."""
    parts: list[np.ndarray] = []
    for controller in policy.agents:
        parts += controller.initial.nonzero()
        parts += controller.action.nonzero()
        parts += (controller.edges.indptr, controller.edges.indices)
    return zlib.crc32(np.concatenate(parts).astype("<i8").tobytes())


def _possible(agents: list[dict[str, Any]], policy: Policy) -> list[Possible] | None:
    entries: list[Any] = [agent.get("possible") for agent in agents]
    checksum = _checksum(policy) if all(isinstance(entry, dict) for entry in entries) else None
    if checksum is None or any(entry.get("checksum") != checksum for entry in entries):
        return None
    for index, (entry, controller) in enumerate(zip(entries, policy.agents, strict=True)):
        valid = range(controller.nodes * controller.observations)
        for rows in as_list(entry.get("rows"), f"agents[{index}].possible.rows", "step"):
            if type(rows) is not list or not all(is_whole(row) and int(row) in valid for row in rows):
                raise InputError(f"agents[{index}].possible.rows must hold lists of indices below {len(valid)}.")
    return [[np.array(rows, dtype=int) for rows in entry["rows"]] for entry in entries]


def _compact(matrix: sparse.csr_array) -> list[int | list[float]]:
    first = matrix.indptr[:-1]
    rows = matrix.indices[first].tolist()
    uncertain = np.flatnonzero((np.diff(matrix.indptr) > 1) | (matrix.data[first] != 1))
    if len(uncertain):
        limits.MEMORY.check(64 * len(uncertain) * matrix.shape[1], "Writing the policy's uncertain rows in full needs")
        for index, row in zip(uncertain.tolist(), matrix[uncertain].toarray().tolist(), strict=True):
            rows[index] = row
    return rows


def _block(brackets: str, items: Iterable[str]) -> str:
    return brackets[0] + ("\n" + ",\n".join(items)).replace("\n", "\n  ") + "\n" + brackets[1]


def _agents(document: Any, path: Path) -> list[dict[str, Any]]:
    version = document.get("format", FORMAT) if isinstance(document, dict) else FORMAT
    if type(version) is int and version > FORMAT:
        raise InputError(f"It has format {version}, and this decbench reads format {FORMAT}. Upgrade decbench.")
    if isinstance(version, bool) or version != FORMAT:
        raise InputError(f'"format" must be {FORMAT}, not {shown(version)}.')
    _require_keys(document, "The policy", ("format", "agents"))
    agents = as_list(document["agents"], '"agents"', "agent")
    for index, agent in enumerate(agents):
        if isinstance(agent, dict) and "shares" in agent:
            agents[index] = _with_shared_keys(agents, index)
        _require_keys(agents[index], f"agents[{index}]", _PARTS)
    unknown = document.keys() - {"format", "agents"}
    for agent in agents:
        unknown |= agent.keys() - {*_PARTS, *_NAME_KEYS, *_DRAWING_KEYS, "shares"}
    for key in sorted(unknown)[:5]:
        log.warning(f"{path}: the key {shown(key)} is unknown and ignored.{suggest(key, _PARTS + _NAME_KEYS)}")
    return agents


def _with_shared_keys(agents: list[dict[str, Any]], index: int) -> dict[str, Any]:
    agent = agents[index]
    owner = agent["shares"]
    if not is_whole(owner) or not 0 <= owner < index:
        raise InputError(f"agents[{index}].shares must be an earlier agent, counted from 0, not {shown(owner)}.")
    for key in _SHARED_KEYS:
        if key in agent:
            raise InputError(f'agents[{index}] has both "shares" and its own "{key}". Remove one of them.')
    inherited = {key: value for key, value in agents[int(owner)].items() if key in (*_SHARED_KEYS, "initial")}
    return inherited | agent


def _require_keys(mapping: Any, where: str, keys: tuple[str, ...]) -> None:
    if not isinstance(mapping, dict):
        raise InputError(f"{where} must be an object with the keys {shown(keys)}, not {shown(mapping)}.")
    missing = [key for key in keys if key not in mapping]
    if missing:
        for other in islice((key for key in mapping if key not in keys + _NAME_KEYS), 100):
            if hint := suggest(other, missing):
                raise InputError(f"{where} has the unknown key {shown(other)}.{hint}")
        raise InputError(f'{where} lacks the key "{missing[-1]}".')


def _policy(agents: list[dict[str, Any]], problem: Problem | None) -> Policy:
    fewest_actions = problem.actions if problem is not None and problem.agents == len(agents) else (1,) * len(agents)
    shapes = {i: _shape(own, f"agents[{i}]", fewest_actions[i]) for i, own in enumerate(agents) if "shares" not in own}
    limits.MEMORY.check(3 * 8 * sum(z * (1 + a + 2 * y) for z, a, y in shapes.values()), "The controllers need")
    controllers: list[Controller] = []
    for index, agent in enumerate(agents):
        try:
            if "shares" in agent:
                shared = controllers[int(agent["shares"])]
                initial = _matrix(agent["initial"], "initial", {}, shared.nodes, "node")
                controllers.append(shared.starting_in(initial.toarray()[0]))
                continue
            nodes, actions, observations = shapes[index]
            initial = _matrix(agent["initial"], "initial", {}, nodes, "node")
            action = _matrix(agent["action"], "action", {"node": nodes}, actions, "action")
            axes = {"node": nodes, "observation": observations}
            edges = _matrix(agent["transition"], "transition", axes, nodes, "node")
            controllers.append(Controller(initial.toarray()[0], action.toarray(), edges))
        except InputError as error:
            raise InputError(f"agents[{index}].{error}") from None
    policy = Policy(controllers)
    return Policy(controllers, names=_names(agents, policy))


def _shape(agent: dict[str, Any], where: str, fewest_actions: int) -> tuple[int, int, int]:
    """The numbers of nodes, actions and observations."""
    action = as_list(agent["action"], f"{where}.action", "node")
    transition = as_list(agent["transition"], f"{where}.transition", "node")
    observations = len(as_list(transition[0], f"{where}.transition[0]", "observation"))
    widths = [len(row) for row in (agent.get("action_names"), *action) if isinstance(row, list)]
    actions = widths[0] if widths else max([fewest_actions, *(int(row) + 1 for row in action if is_whole(row))])
    return len(action), actions, observations


def _matrix(value: Any, part: str, axes: dict[str, int], width: int, choice: str) -> sparse.csr_array:
    """Nested ROWs of `width` choices as the rows of one matrix. `axes` gives what each level counts, and how many."""
    rows = [value]
    shape: list[int] = []

    def where(index: int) -> str:
        return part + "".join(f"[{position}]" for position in np.unravel_index(index, shape))

    for item, count in axes.items():
        for index, entries in enumerate(rows):
            if type(entries) is not list or len(entries) != count:
                _check_length(as_list(entries, where(index), item), count, where(index), item)
        rows = list(chain.from_iterable(rows))
        shape.append(count)
    choices = np.array([row if type(row) is int and 0 <= row < width else -1 for row in rows])
    certain = np.flatnonzero(choices >= 0)
    parts = [(np.ones(len(certain)), certain, choices[certain])]
    for index in np.flatnonzero(choices < 0).tolist():
        probabilities, columns = _row(rows[index], where(index), width, choice)
        parts.append((probabilities, np.full(len(columns), index), columns))
    data, *places = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((data, tuple(places)), shape=(len(rows), width))


def _row(value: Any, where: str, width: int, choice: str) -> tuple[np.ndarray, np.ndarray]:
    """A ROW's non-zero probabilities, and their choices."""
    if is_whole(value):
        if not 0 <= value < width:
            raise InputError(f"{where} chooses {choice} {value}, but there are {width}, counted from 0.")
        return np.ones(1), np.array([int(value)])
    if not isinstance(value, list):
        raise InputError(f"{where} must be a list of probabilities or one integer, not {shown(value)}.")
    hint = _COMMA_HINT if len(value) == 2 * width else ""
    _check_length(as_list(value, where, choice), width, where, choice, hint)
    for index, entry in enumerate(value):
        if type(entry) not in (int, float) or not 0 <= entry < 2:
            comma = _COMMA_HINT if type(entry) is int and entry > 1 else ""
            raise InputError(f"{where}[{index}] must be a probability, not {shown(entry)}.{comma}")
    probabilities = np.array(value, dtype=float)
    return probabilities[probabilities > 0], np.flatnonzero(probabilities)


def _check_length(entries: list[Any], count: int, where: str, item: str, hint: str = "") -> None:
    if len(entries) != count:
        raise InputError(f"{where} has {len(entries)} entries, but needs {count}, one per {item}.{hint}")


def _names(agents: list[dict[str, Any]], policy: Policy) -> PolicyNames | None:
    if not any(key in agent for agent in agents for key in _NAME_KEYS):
        return None

    def per_agent(key: str, counts: tuple[int, ...]) -> Iterable[Names]:
        for index, (agent, count) in enumerate(zip(agents, counts, strict=True)):
            names = agent.get(key, list(range(count)))
            if not isinstance(names, list) or len(names) != count or any(type(n) not in (str, int) for n in names):
                raise InputError(f"agents[{index}].{key} must be a list of {count} names, not {shown(names)}.")
            yield tuple(map(str, names))

    own = (agent.get("name") for agent in agents)
    return PolicyNames(
        tuple(name if isinstance(name, str) else str(index) for index, name in enumerate(own)),
        tuple(per_agent("action_names", policy.actions)),
        tuple(per_agent("observation_names", policy.observations)),
        agents[0].get("first_observation") is True,
        _possible(agents, policy),
    )

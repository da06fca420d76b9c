"""NumPy's .npz with dense tensors. Its keys are the arguments of `DecPOMDP.from_arrays`. Nothing is unpickled."""

import io
import math
import zipfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from decbench.model.decpomdp import DecPOMDP
from decbench.model.distributions import MAX_LISTED
from decbench.model.episode import Episode
from decbench.util import limits
from decbench.util.errors import InputError, LimitError, ModelError, suggest

MAGIC = (b"PK\x03\x04", b"PK\x05\x06")  # A zip file, and an empty one.
_REQUIRED = ("T", "O", "R", "actions", "observations")
_OPTIONAL = ("start", "discount", "agent_names", "state_names", "action_names", "observation_names")
_EPISODE = ("horizon", "first_observation", "terminal_state", "max_horizon", "legal_actions")
_ABSENT: dict[str, Any] = dict.fromkeys(_OPTIONAL)


def serialise(model: DecPOMDP) -> bytes:
    """Return the content of a compressed .npz file."""
    cells = model.T.shape[0] * (model.states + model.joint_observations)
    limits.DENSE.check(8 * cells, "As dense arrays the model takes", "A .dpomdp or .dpomdp.gz file stays sparse.")
    T, O = model.dense()
    content = io.BytesIO()
    np.savez_compressed(
        content,
        T=T,
        O=O,
        R=model.R,
        start=model.start,
        discount=1.0 if model.discount is None else model.discount,
        actions=model.actions,
        observations=model.observations,
        agent_names=model.agent_names,
        state_names=model.state_names,
        action_names=_padded(model.action_names),
        observation_names=_padded(model.observation_names),
        **_episode_arrays(model.episode),
    )
    return content.getvalue()


def parse(data: bytes, path: Path, name: str) -> DecPOMDP:
    """Return the model in the content of an .npz file. `path` is for messages."""
    try:
        arrays, unused = _load(data)
        notes = [f"{path}: the array '{key}' is not used.{suggest(key, _OPTIONAL)}" for key in unused[:MAX_LISTED]]
        episode = {key: arrays.pop(key) for key in _EPISODE if key in arrays}
        model = DecPOMDP(**_ABSENT | arrays, name=name, notes=tuple(notes))
        return replace(model, episode=_episode(episode, model)) if episode else model
    except ModelError as error:
        raise ModelError([f"{path}: {fault}" for fault in error.faults], error.total) from None
    except LimitError as error:
        raise LimitError(f"{path}: {error}") from None


def _episode_arrays(episode: Episode) -> dict[str, Any]:
    """The parts of the episode structure that are present. legal_actions[agent, y, a] is padded with False."""
    parts = {key: getattr(episode, key) for key in _EPISODE}
    if episode.legal_actions:
        shape = np.max([own.shape for own in episode.legal_actions], axis=0)
        parts["legal_actions"] = [
            np.pad(own, [(0, missing) for missing in shape - own.shape]) for own in episode.legal_actions
        ]
    return {key: part for key, part in parts.items() if part is not None and part is not False}


def _episode(arrays: dict[str, Any], model: DecPOMDP) -> Episode:
    legal = arrays.pop("legal_actions", None)
    numbers = {key: _whole_number(key, array) for key, array in arrays.items()}
    end = numbers.get("terminal_state")
    if end is not None and not (end < model.states and model.terminal[end]):
        raise ModelError(["terminal_state must be the index of an absorbing state without reward."])
    return Episode(
        horizon=numbers.get("horizon"),
        first_observation=bool(numbers.get("first_observation")),
        terminal_state=end,
        legal_actions=None if legal is None else _legal_actions(legal, model),
        max_horizon=numbers.get("max_horizon"),
    )


def _whole_number(key: str, array: np.ndarray) -> int:
    minimum = 1 if "horizon" in key else 0
    if array.size != 1 or array.dtype.kind not in "biu" or array.item() < minimum:
        raise ModelError([f"{key} must be one whole number from {minimum}, but is {array!r:.80}."])
    return int(array.item())


def _legal_actions(padded: np.ndarray, model: DecPOMDP) -> tuple[np.ndarray, ...]:
    shape = (model.agents, max(model.observations) + 1, max(model.actions))
    if padded.dtype != bool or padded.shape != shape:
        raise ModelError([f"legal_actions must be a boolean array of shape {shape}."])
    legal = tuple(own[: y + 1, :a] for own, y, a in zip(padded, model.observations, model.actions, strict=True))
    if not all(own.any(axis=1).all() for own in legal):
        raise ModelError(["legal_actions must leave an agent an action after each of its observations."])
    return legal


def _padded(names: Sequence[Sequence[str]]) -> list[list[str]]:
    width = max(map(len, names))
    return [list(own) + [""] * (width - len(own)) for own in names]


def _load(data: bytes) -> tuple[dict[str, Any], list[str]]:
    """The arrays that make a model, and the keys of the others."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = {member.removesuffix(".npy"): member for member in archive.namelist()}
            unused = [key for key in members if key not in _REQUIRED + _OPTIONAL + _EPISODE]
            missing = [key for key in _REQUIRED if key not in members]
            if missing:
                raise ModelError([f"the archive has no array '{key}'.{_misspelt(key, unused)}" for key in missing])
            used = {key: archive.open(member) for key, member in members.items() if key not in unused}
            limits.DENSE.check(sum(_size(key, file) for key, file in used.items()), "Its arrays take")
            return {key: npy.read_array(file, allow_pickle=False) for key, file in used.items()}, unused
    except (InputError, MemoryError):
        raise
    except Exception as error:  # zipfile, its decompressors and NumPy's header parser share no narrower class.
        raise ModelError([f"not a readable .npz file; it may be damaged or cut short ({error})."]) from None


def _misspelt(key: str, unused: list[str]) -> str:
    near = [other for other in unused[:MAX_LISTED] if suggest(other, [key])]
    return f" It has '{near[0]}'." if near else ""


def _size(key: str, file: IO[bytes]) -> int:
    """The bytes that an array will take, from its header alone. Narrow types are widened to 8 bytes on reading."""
    header = io.BytesIO(file.read(2**14))
    file.seek(0)
    read_header = npy.read_array_header_1_0 if npy.read_magic(header) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(header)
    if dtype.hasobject:
        raise ModelError([f"'{key}' holds pickled Python objects, which are never loaded. Save a plain array."])
    # Sizes and names become Python objects, item by item.
    overhead = 0 if key in ("T", "O", "R", "start") else 100
    return math.prod(max(size, 1) for size in shape) * (max(dtype.itemsize, 8) + overhead)

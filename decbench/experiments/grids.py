"""From flags and entries to the values that each of an algorithm's settings and parameters takes.

A value comes from the flag, else the algorithm's entry, else the problem's, else the top of the config.
"""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from pydantic.fields import FieldInfo

from decbench.algorithms.registry import Algorithm
from decbench.algorithms.settings import ALSO_PARAMETERS, SETTINGS, Settings, parameters_of, settings_as_parameters
from decbench.algorithms.traits import traits_of
from decbench.experiments.config import KEYS, Entry, Given, Grid, checked_values, plain_key
from decbench.util.errors import InputError, suggest
from decbench.util.parameters import ParameterError, Parameters, Several, has_type, spellings, takes_array, type_faults

# Keys of a config and arguments of `decbench.compare`. A parameter of such a name could not be distinguished from them.
_RESERVED = {*SETTINGS, *KEYS, "parameters", "config", "force", "jobs", "scheduler"} - {*ALSO_PARAMETERS}

# The last step of a path in pydantic's errors, if a mapping's key is at fault.
_KEY = "[key]"

log = logging.getLogger("decbench")


def flag_values(key: str, given: Any) -> list[Any]:
    """Return the values that a flag holds. A tuple of nodes is one value, with a count per agent."""
    value = _from_numpy(given)
    if isinstance(value, list | range) or (isinstance(value, tuple) and key != "nodes"):
        return list(value)
    return [] if value is None or value == {} else [value]


def flag_grid(flags: Mapping[str, Any]) -> Grid:
    """Return the flags that are given, each as a list of values."""
    grid = {key: flag_values(key, given) for key, given in flags.items()}
    return {key: values for key, values in grid.items() if values}


def flag_entry(flags: Mapping[str, Any]) -> Entry:
    """Return the flags as an entry whose subject is the list of algorithms. `parameters` holds what `--set` gave."""
    settings = flag_grid({key: value for key, value in flags.items() if key in SETTINGS})
    parameters = {key: Given(value) for key, value in flags.items() if key not in (*SETTINGS, "parameters")}
    named = flags.get("parameters") or {}
    if not isinstance(named, Mapping):
        raise InputError(f"parameters must map names to values, but is {named!r:.80}.")
    for name, value in named.items():
        key = plain_key(name)
        if key in SETTINGS and (key in settings or key not in ALSO_PARAMETERS):
            settings[key] = settings.get(key, []) + flag_values(key, value)
        else:
            parameters[name] = Given(value)
    algorithms = settings.pop("algo", [])
    grid = {key: _checked(key, values) for key, values in settings.items()}
    return Entry(algorithms, grid=grid, parameters=parameters)


def check_names(algorithm: Algorithm) -> None:
    """Refuse an algorithm that has a parameter with the name of a setting or a config key."""
    for name in _declared(algorithm).model_fields:
        key = plain_key(name)
        if key in _RESERVED:
            reading = f", or read self.settings.{key}" if key in SETTINGS else ""
            raise InputError(
                f"The parameter '{name}' of {algorithm.name} has the name of a setting or a config key. "
                f"Rename it{reading}."
            )


def check_taken(entry: Entry, algorithms: Iterable[Algorithm], other_keys: Sequence[str] = ()) -> None:
    """Refuse a key that is no setting, parameter of one of these, or other key. They are loaded only as needed."""
    untaken = [key for key, given in entry.parameters.items() if given.where or given.value is not None]
    untaken = [key for key in untaken if key not in other_keys]
    if not untaken:
        return
    asked = []
    for algorithm in algorithms:
        asked.append(algorithm)
        untaken = [key for key in untaken if not takes(algorithm, key)]
        if not untaken:
            return

    key = untaken[0]
    where = entry.parameters[key].where
    known = [name for algorithm in asked for name in spellings(_declared(algorithm))] + list(SETTINGS)
    if where:
        known += ["seeds", "label", "problems", "algorithms", "out", *other_keys[:2]]
    hint = "" if key in known else suggest(key, known)
    hint = hint or "".join(map(_what_it_has, asked))
    if where:
        raise InputError(f"{where}: unknown key '{key:.80}'.{hint}")
    raise InputError(f"Unknown setting or parameter '{key:.80}'.{hint}")


def takes(algorithm: Algorithm, key: str) -> bool:
    """Return whether a key is one of an algorithm's own parameters."""
    return _parameter(key, algorithm) is not None


def grid_of(algorithm: Algorithm, entries: Sequence[Entry]) -> Grid:
    """Return the values of the settings and of this algorithm's parameters. A later entry overrides an earlier one.

    A parameter's values are each a `Given`, or None for its default. They are not yet validated.
    """
    grid: Grid = {}
    for entry in entries:
        grid |= entry.grid
        spelled: dict[str, str] = {}
        for key, given in entry.parameters.items():
            name = _parameter(key, algorithm)
            if name is None:
                continue
            with blaming(given.where):
                if spelled.setdefault(name, key) != key:
                    raise InputError(f"'{spelled[name]}' and '{key}' are one parameter of {algorithm.name}.")
                grid[name] = _choices(name, _declared(algorithm).model_fields[name], given)
    return grid


def validated(algorithm: Algorithm, chosen: Mapping[str, Given], settings: Settings) -> Parameters:
    """Validate one choice of an algorithm's parameters, all together. An error names the config's line."""
    declared = _declared(algorithm)
    values = settings_as_parameters(declared, settings)
    for name, given in chosen.items():
        values[name] = _reading(declared.model_fields[name], given)
    try:
        return declared.checked(values, algorithm.name)
    except ParameterError as error:
        with blaming(chosen[error.name].where if error.name in chosen else ""):
            raise


def gamma_source(entries: Sequence[Entry]) -> str:
    """Return the config line of a gamma of 1 that these entries give, or "". A later entry overrides an earlier one."""
    return next((entry.undiscounted_at for entry in reversed(entries) if "gamma" in entry.grid), "")


def note_ignored(entry: Entry, algorithms: Sequence[Algorithm]) -> None:
    """Say which of the entry's settings none of these algorithms has a use for."""
    for key, values in entry.grid.items():
        if any(value is not None for value in values) and all(_ignores(each, key) for each in algorithms):
            given = f"{key} ({entry.where})" if entry.where else f"--{key.replace('_', '-')}"
            for algorithm in algorithms:
                log.warning(f"{algorithm.name} ignores {given}.")


@contextmanager
def blaming(where: str) -> Iterator[None]:
    """Put a config's line in front of the message of any InputError."""
    try:
        yield
    except InputError as error:
        if not where:
            raise
        raise InputError(f"{where}: {error}") from None


def _checked(key: str, values: Sequence[Any]) -> list[Any]:
    return [checked for value in values for checked in checked_values(key, value)]


def _what_it_has(algorithm: Algorithm) -> str:
    names = _declared(algorithm).model_fields
    if names:
        return f" {algorithm.name} has {', '.join(names)}."
    if hasattr(algorithm.load(), "Parameters"):
        return f" {algorithm.name} has no parameters, as its Parameters is no decbench.Parameters."
    return f" {algorithm.name} has no parameters."


def _ignores(algorithm: Algorithm, key: str) -> bool:
    # A user's solver may read these from its settings, without declaring them.
    is_built_in = algorithm.digest is None
    if is_built_in and key in ALSO_PARAMETERS and not _parameter(key, algorithm):
        return True
    return key in traits_of(algorithm.load()).ignores


def _declared(algorithm: Algorithm) -> type[Parameters]:
    return parameters_of(algorithm.load())


def _parameter(key: str, algorithm: Algorithm) -> str | None:
    """The parameter that a key spells. Case counts only where it distinguishes two."""
    names = spellings(_declared(algorithm))
    if key in names:
        return names[key]
    return next((name for spelling, name in names.items() if plain_key(spelling) == plain_key(key)), None)


def _choices(name: str, field: FieldInfo, given: Given) -> list[Any]:
    """The values that a parameter takes, one per run."""
    if name in ALSO_PARAMETERS:
        return _checked(name, flag_values(name, given.as_written or given.value) or [None])
    if _is_one_value(field, given):
        choices = [given]
    else:
        values = list(_from_numpy(given.value))
        texts = given.as_written or [None] * len(values)
        choices = [Given(value, given.where, text) for value, text in zip(values, texts, strict=True)]
    if not choices:
        raise InputError(f"{name} is an empty list, so there would be nothing to run.")
    return [None if _means_default(field, choice) else choice for choice in choices]


def _is_one_value(field: FieldInfo, given: Given) -> bool:
    """A list is several values, unless the parameter's type takes the list and not its items."""
    value = given.value
    if isinstance(value, Several):
        return False
    if not isinstance(value, list | tuple | range | np.ndarray):
        return True
    if isinstance(value, np.ndarray) and (value.ndim == 0 or takes_array(field)):
        return True
    items = _from_numpy(value)
    if len(items) and not isinstance(value, tuple) and all(has_type(field, item) for item in items):
        return False
    return takes_array(field) or has_type(field, _reading(field, given))


def _means_default(field: FieldInfo, given: Given) -> bool:
    """A config's null always brings back the default. Python's None does so where the type has no None."""
    return given.value is None and (bool(given.where) or not has_type(field, None))


def _reading(field: FieldInfo, given: Given) -> Any:
    """The value to validate. Where the type refuses a config's number or Boolean, its text takes its place."""
    value = given.value
    if given.as_written is not None and not takes_array(field):
        # The keys come last, since the paths to the values hold them.
        for path in sorted(type_faults(field, value), key=lambda path: _KEY in path):
            value = _with_text_at(path, value, given.as_written)
    return value if takes_array(field) else _from_numpy(value)


def _with_text_at(path: Sequence[int | str], value: Any, written: Any) -> Any:
    """A copy of a config's value in which the scalar or key at the end of pydantic's `path` is as it was written."""
    if not isinstance(value, dict | list):
        return written
    if not path:
        return value
    step, *rest = path
    if isinstance(value, list) and step in range(len(value)):
        items = list(value)
        items[int(step)] = _with_text_at(rest, value[int(step)], written[step])
        return items
    if isinstance(value, dict) and step in value:
        text_key = dict(zip(value, written, strict=False))[step]
        if rest[:1] == [_KEY]:
            return {text_key if key == step else key: item for key, item in value.items()}
        return value | {step: _with_text_at(rest, value[step], written[text_key])}
    return _with_text_at(rest, value, written)  # The step names a member of a union.


def _from_numpy(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value

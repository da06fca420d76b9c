"""Typed values that a user may give as text, and the parameters that an algorithm declares with them."""

import ast
import json
import logging
import math
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Annotated, Any, Self, get_args

from pydantic import (
    AliasChoices,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    TypeAdapter,
    ValidationError,
    create_model,
    field_validator,
)
from pydantic.fields import FieldInfo
from pydantic_core import PydanticSerializationError, to_json

from decbench.util.errors import InputError, suggest

# A larger array is stored and labelled by its shape and a hash.
_MAX_LISTED_ENTRIES = 100

log = logging.getLogger("decbench")


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number")
    if isinstance(value, str) and re.fullmatch(r"\s*[-+]?\d*,[\d,]+\s*", value):
        raise ValueError("must be one number, written with a decimal point and no comma")
    return value


def _whole_number(value: Any) -> Any:
    if isinstance(value, str) and re.fullmatch(r"\s*\d+(\.\d*)?[eE]\+?\d{1,2}\s*", value):
        return float(value)
    return _number(value)


Real = Annotated[float, BeforeValidator(_number), Field(allow_inf_nan=False)]
Whole = Annotated[int, BeforeValidator(_whole_number), Field(ge=0, lt=2**63)]
Count = Annotated[int, BeforeValidator(_whole_number), Field(ge=1, lt=2**63)]


class Parameters(BaseModel):
    """Base class for an algorithm's own parameters, which users set with `--set NAME=VALUE` or in a config.

    Declare a subclass named `Parameters` inside a `Solver`, which then finds the values in `self.parameters`. It is a
    pydantic model, so `pydantic.Field` adds limits, aliases and a description, and validators work as usual. A field
    may have any type, such as a nested model, a NumPy array or a function. Text is converted to the declared type.

    Parameters
    ----------
    **data
        Values for the declared fields. The others keep their defaults.

    Examples
    --------
    >>> import decbench
    >>> from pydantic import Field
    >>> class Parameters(decbench.Parameters):
    ...     steps: int = Field(20, ge=1, description="sweeps per iteration")
    ...     rate: float = 0.5
    >>> Parameters.checked({"steps": "1e3"}, "my-em")
    Parameters(steps=1000, rate=0.5)
    """

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        validate_default=True,
        arbitrary_types_allowed=True,
        populate_by_name=True,
        loc_by_alias=False,
        ser_json_inf_nan="constants",
        protected_namespaces=(),
    )

    @field_validator("*", mode="wrap")
    @classmethod
    def _read(cls, value: Any, check: Any, info: Any) -> Any:
        """Use the first reading of a value that the parameter's type accepts."""
        first_error = None
        for reading in _readings(value, cls.model_fields[info.field_name]):
            try:
                checked = check(reading)
            except ValidationError as error:
                first_error = first_error or error
                continue
            if isinstance(checked, float) and math.isnan(checked):
                raise ValueError("must be a number")
            return checked
        assert first_error
        raise first_error

    @classmethod
    def checked(cls, values: Mapping[str, Any], owner: str) -> Self:
        """Build the parameters from what a user gave.

        Parameters
        ----------
        values : mapping
            Values or text, by parameter name or alias.
        owner : str
            The algorithm's name, for error messages.

        Returns
        -------
        Parameters
            The validated values.

        Raises
        ------
        InputError
            If a name is unknown or a value is invalid. The message names the parameter.
        """
        names = spellings(cls)
        for name in values:
            if name not in names:
                raise InputError(f"{owner} has no parameter '{name:.80}'.{suggest(name, names)}")
        try:
            return cls(**values)
        except ValidationError as error:
            raise ParameterError(owner, error, values) from None

    def as_json(self) -> dict[str, Any]:
        """Convert the values to strict JSON, for a run's record.

        Returns
        -------
        dict
            The values by name. An infinity becomes text, and so does what JSON cannot hold, such as a function.
        """
        return {name: as_json(getattr(self, name)) for name in type(self).model_fields}

    def changed(self) -> dict[str, Any]:
        """Select the values that differ from their defaults.

        Returns
        -------
        dict
            Those values by name, as `as_json` gives them.
        """
        given = [name for name in type(self).model_fields if name in self.model_fields_set]
        return {name: as_json(getattr(self, name)) for name in given if not _is_default(self, name)}


class Several(list[Any]):
    """Values for a parameter that are one run each, whatever its type. A repeated `--set` gives them."""


class ParameterError(InputError):
    """Parameters that are not valid. `name` is that of the first faulty one, or empty if they conflict."""

    def __init__(self, owner: str, error: ValidationError, values: Mapping[str, Any]) -> None:
        super().__init__(f"{owner}: {first_fault(error, values)}")
        location = error.errors()[0]["loc"]
        self.name = str(location[0]) if location else ""

    def __reduce__(self) -> tuple[Any, ...]:
        return InputError, self.args


def checked_count(name: str, given: Any, least: int = 1) -> int:
    """Return a whole number from `least`, which a user may have given as text."""
    with suppress(ValidationError):
        count = TypeAdapter(Whole).validate_python(given)
        if count >= least:
            return count
    raise InputError(f"{name} must be a whole number from {least}, but is {given!r:.80}.")


def spellings(declared: type[Parameters]) -> dict[str, str]:
    """Map each parameter's name, and each of its aliases, to its name."""
    names: dict[str, str] = {}
    for name, field in declared.model_fields.items():
        alias = field.validation_alias
        aliases = alias.choices if isinstance(alias, AliasChoices) else [alias]
        names |= {alias: name for alias in aliases if isinstance(alias, str)}
    return names | {name: name for name in declared.model_fields}


def default_of(field: FieldInfo) -> list[Any]:
    """A list that holds a parameter's default. It is empty if there is none, or if that depends on other parameters."""
    if field.is_required():
        return []
    try:
        return [field.get_default(call_default_factory=True)]
    except ValueError:
        return []


def has_type(field: FieldInfo, value: Any) -> bool:
    """Whether a value is of a parameter's type. The parameter's own limits and validators are not consulted."""
    return not type_faults(field, value)


def type_faults(field: FieldInfo, value: Any) -> list[tuple[int | str, ...]]:
    """The places inside a value, as paths of keys and indices, at which it is not of a parameter's type."""
    definition: Any = (field.annotation, ...)
    probe = create_model("Probe", __config__=ConfigDict(arbitrary_types_allowed=True), value=definition)
    try:
        probe(value=value)
    except ValidationError as error:
        return [fault["loc"][1:] for fault in error.errors()]
    return []


def takes_array(field: FieldInfo) -> bool:
    """Whether a parameter's type is a NumPy array, or a union with one."""
    return any(getattr(kind, "__name__", "") in ("ndarray", "NDArray") for kind in _alternatives(field))


def as_json(value: Any) -> Any:
    """Convert any value to strict JSON. Values that may give different results are given different forms."""
    if isinstance(value, set | frozenset):
        value = sorted(value, key=repr)
    if isinstance(value, Iterator):  # Listing it would use it up.
        return _described(value)
    try:
        text = to_json(value, by_alias=False, inf_nan_mode="constants", fallback=_described)
    except PydanticSerializationError:
        return _described(value)
    return json.loads(text, parse_constant=str)


def first_fault(error: ValidationError, values: Mapping[str, Any]) -> str:
    """Pydantic's first error as one sentence."""
    fault = error.errors()[0]
    cause = fault["msg"].replace("Input should", "must").removeprefix("Value error, ").split(", unable")[0]
    if not fault["loc"]:
        return cause.removesuffix(".") + "."
    key, *inner = fault["loc"]
    if fault["type"] == "missing" and not inner:
        return f"{key} has no default. Give it one, or add --set {key}=VALUE."
    given = values.get(str(key), fault["input"])
    if inner and isinstance(given, Mapping):
        place = ".".join(map(str, fault["loc"]))
        if fault["type"] == "missing":
            return f"{place} has no default, and is not given."
        return f"{place} {cause[0].lower()}{cause[1:]}, but is {fault['input']!r:.80}."
    return f"{key} {cause[0].lower()}{cause[1:]}, but is {given!r:.80}."


def _alternatives(field: FieldInfo) -> list[Any]:
    """The types in a parameter's union, or its one type."""
    kind = field.annotation
    is_union = "Union" in type(kind).__name__
    return list(get_args(kind)) if is_union else [kind]


def _readings(value: Any, field: FieldInfo) -> Iterator[Any]:
    """What a value may stand for, in the order of preference. Flags give text, and configs give arrays as lists."""
    if field.annotation in (int, float):
        yield _whole_number(value)
        return
    if isinstance(value, bool) and all(kind in (int, float, type(None)) for kind in _alternatives(field)):
        raise ValueError("must be a number")
    is_none = isinstance(value, str) and value.strip().lower() == "none" and value is not field.default
    if is_none and any(kind is type(None) or kind is Any for kind in _alternatives(field)):
        yield None
    for reading in _parsed(value) if isinstance(value, str) else [value]:
        yield reading
        if isinstance(reading, list | tuple) and takes_array(field):
            import numpy as np  # which `--help` does without

            with suppress(ValueError):
                yield np.array(reading)


def _parsed(text: str) -> Iterator[Any]:
    yield text
    for parse in (json.loads, ast.literal_eval):
        for spelling in (text, f"[{text}]"):
            try:
                value = parse(spelling)
            except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
                continue
            yield value
    yield [part.strip() for part in text.split(",")]


def _is_default(parameters: Parameters, name: str) -> bool:
    declared = type(parameters)
    value = getattr(parameters, name)
    if not any(_are_equal(value, default) for default in default_of(declared.model_fields[name])):
        return False
    # A validator may have converted another value into this one, and would convert the default too.
    with suppress(ValidationError):
        return _are_equal(value, getattr(declared(), name))
    return True


def _are_equal(first: Any, second: Any) -> bool:
    """Compare by the JSON forms, since arrays have no truth value."""
    return first is second or as_json(first) == as_json(second)


def _described(value: Any) -> Any:
    """What stands in JSON for an array, a function or any other object."""
    import numpy as np

    from decbench.util.fingerprint import fingerprint

    is_numeric = isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf"
    if is_numeric and value.size <= _MAX_LISTED_ENTRIES:
        return value.tolist()
    name = getattr(value, "__name__", type(value).__name__)
    identity = fingerprint(value)
    if identity.doubt:
        log.warning(f"No stored run is reused for the parameter value {name}, because {identity.doubt}.")
    return f"{name} #{identity.digest[:8]}"

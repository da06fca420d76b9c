"""The settings of one run, declared once. The flags, the config keys and the Python arguments follow from them."""

import copy
import re
from collections.abc import Mapping
from functools import cache
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PrivateAttr, ValidationError, field_validator

from decbench.algorithms.built_in import built_in_traits
from decbench.algorithms.traits import Traits
from decbench.util.defaults import DEFAULT_GAMMA
from decbench.util.errors import InputError, suggest
from decbench.util.limits import HORIZON
from decbench.util.parameters import Count, Parameters, Real, Whole, as_json, first_fault

if TYPE_CHECKING:
    from decbench.model.objective import Objective
    from decbench.model.problem import Problem

# Parameters that were released as settings, and so are both. An algorithm that declares one gets the setting's value.
ALSO_PARAMETERS = ("kumar_ratio", "max_nodes")


def _node_counts(value: Any) -> Any:
    if isinstance(value, str):
        return value.split(",")
    return value if isinstance(value, list | tuple) else [value]


Nodes = Annotated[tuple[Count, ...], BeforeValidator(_node_counts), Field(min_length=1)]


class _Validated:
    """The validated parameters that travel with settings, and the values in the settings that they stand for.

    They are pickled apart and unpickled on first use, as only then is the solver's code known to be importable.
    """

    def __init__(self, parameters: Parameters | None = None, stands_for: dict[str, Any] | None = None) -> None:
        self.stands_for = stands_for
        self._parameters = parameters
        self._pickled = b""

    def parameters(self) -> Parameters:
        """Return a copy, so that a solver that changes a list or an array affects no other run."""
        import cloudpickle

        if self._parameters is None:
            return cloudpickle.loads(self._pickled)
        try:
            return copy.deepcopy(self._parameters)
        except TypeError:  # A value such as an open file can only be shared.
            return self._parameters

    def __getstate__(self) -> dict[str, Any]:
        import cloudpickle

        pickled = self._pickled or cloudpickle.dumps(self._parameters)
        return {"stands_for": self.stands_for, "_parameters": None, "_pickled": pickled}

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Validated":
        return self

    def __eq__(self, other: object) -> bool:
        # Settings are equal if their fields are.
        return isinstance(other, _Validated)

    def __hash__(self) -> int:
        return 0


class Settings(BaseModel):
    """The settings of one run. They are the keyword arguments of `run`, the flags, and the keys of a config.

    Parameters
    ----------
    algo : str, default "mbem"
        A name from `decbench list`, FILE.py:CLASS, or a fixed policy as FILE.json or FILE.py:FUNCTION.
    gamma : float, optional
        The discount factor. It may be 1 if there is a horizon or every episode ends. The default is the problem's.
    horizon : int, optional
        The number of steps. The default is the problem's own horizon, or else the infinite horizon.
    epsilon : float, default 0.1
        The error bound of EM's E step.
    nodes : int or tuple of int, default 2
        The number of controller nodes of every agent, or one number per agent.
    seed : int, default 0
        The seed of the start policy and of the algorithm's random numbers.
    iterations : int, optional
        The number of updates. Without it and `time_limit`, the algorithm's own budget applies.
    tol : float, optional
        Stop once no entry of the policy changes by more than this. It is 0, for never, if `iterations` is given.
    time_limit : float, optional
        The most seconds to run, without compilation.
    init : str, optional
        A policy file to start from.
    record_every : int, default 1
        The number of iterations between two rows of the trace.
    threads : int, default 1
        The number of cores for one run.
    kumar_ratio : float, default 1e-4
        The stopping rule of the E step of em-kumar.
    max_nodes : int, optional
        The most nodes per agent that `solve` returns.
    parameters : dict, optional
        The algorithm's own parameters, where they differ from their defaults.

    Raises
    ------
    ValueError
        If a value is invalid. `checked` gives a plainer message.

    Examples
    --------
    >>> import decbench
    >>> decbench.Settings(nodes=3).nodes
    (3,)
    """

    model_config = ConfigDict(extra="forbid", frozen=True)

    algo: str = Field(
        default="mbem",
        description="A name from `decbench list`, your own as FILE.py:CLASS, or a fixed policy as FILE.json or "
        "FILE.py:FUNCTION.",
    )
    gamma: Real | None = Field(
        default=None,
        gt=0,
        le=1,
        description=f"Discount. Default: the problem's; but {DEFAULT_GAMMA} if that is 1 and episodes need not end.",
    )
    horizon: Count | None = Field(
        default=None,
        description="Count only the first H steps, which allows gamma = 1. Default: the problem's own, or infinite.",
    )
    epsilon: Real = Field(default=0.1, gt=0, description="Error bound of the E step on F and V.")
    nodes: Nodes = Field(
        default=(2,), description="Controller nodes: N for every agent, or N,M with one count per agent."
    )
    seed: Whole = Field(default=0, description="Seed of the random numbers.")
    iterations: Whole | None = Field(
        default=None,
        description=f"Number of updates. Default: the algorithm's own budget, mostly {Traits.iterations:,}.",
    )
    tol: Real | None = Field(
        default=None,
        ge=0,
        description="Stop once no policy entry moves more than this; 0 never stops early. "
        f"Default: {Traits.tol:g}, or 0 when the iterations are given.",
    )
    time_limit: Real | None = Field(
        default=None, gt=0, description="Stop after this many seconds, not counting compilation."
    )
    init: str | None = Field(default=None, description="Start from this policy file, which also sets the node counts.")
    record_every: Count = Field(default=1, description="Record every N-th iteration in the trace.")
    threads: Count = Field(
        default=1, le=1024, description="Cores for one run: the sweeps of a large problem, or the search."
    )
    kumar_ratio: Real = Field(
        default=1e-4,
        gt=0,
        lt=1,
        description="em-kumar stops when a term falls below this fraction of the likelihood so far.",
    )
    max_nodes: Count | None = Field(
        default=None,
        description="solve searches among controllers of at most this many nodes. Where legal actions vary, a node "
        "may then be split, past that number.",
    )
    parameters: dict[str, Any] = Field(
        default={}, description="The algorithm's own parameters, where they differ from their defaults."
    )

    _validated: _Validated = PrivateAttr(default_factory=_Validated)

    def __hash__(self) -> int:
        return hash(tuple(value for key, value in self if key != "parameters"))

    @field_validator("algo")
    @classmethod
    def _names_ignore_case(cls, algo: str) -> str:
        return algo.strip() if re.search(r"[:./\\]", algo) else algo.strip().lower()

    @classmethod
    def checked(cls, values: Mapping[str, Any]) -> "Settings":
        """Build settings from what a user gave.

        Parameters
        ----------
        values : mapping
            Values by field name. Numbers may be text, and None stands for the default.

        Returns
        -------
        Settings

        Raises
        ------
        InputError
            If a key is unknown or a value is invalid. The message names the key.

        Examples
        --------
        >>> import decbench
        >>> decbench.Settings.checked({"horizon": "4", "seed": None}).horizon
        4
        """
        for key in values:
            if key not in cls.model_fields:
                raise InputError(f"Unknown setting '{key}'.{suggest(str(key), cls.model_fields)}")
        try:
            settings = cls(**{key: value for key, value in values.items() if value is not None})
        except ValidationError as error:
            raise InputError(first_fault(error, values)) from None
        HORIZON.check(settings.horizon or 0, "The horizon is")
        return settings

    def resolved(self, model: "Problem", traits: Traits | None = None) -> "Settings":
        """Fill in the discount, the horizon and the stopping rule. Resolving twice changes nothing.

        Parameters
        ----------
        model : DecPOMDP or Simulator
            The loaded problem, which has the default discount and horizon.
        traits : Traits, optional
            The algorithm's traits, which have the default budget. The default is those of the built-in `algo`.

        Returns
        -------
        Settings

        Raises
        ------
        InputError
            If the discount is 1, there is no horizon, and an episode need not end.

        Examples
        --------
        >>> import decbench
        >>> settings = decbench.Settings(algo="solve").resolved(decbench.load("switch"))
        >>> settings.gamma, settings.horizon, settings.time_limit
        (1.0, 6, 30.0)
        """
        from decbench.domains.loading import load_untried  # `--help` needs only the fields.

        objective = checked_objective(load_untried(model), self.gamma, self.horizon)
        filled: dict[str, Any] = {"gamma": objective.gamma, "horizon": objective.horizon}
        traits = traits or built_in_traits(self.algo)
        if self.tol is None:
            filled["tol"] = float(traits.tol) if self.iterations is None else 0.0
        if self.iterations is None and self.time_limit is None:
            filled["iterations"] = traits.iterations
            filled["time_limit"] = None if traits.time_limit is None else float(traits.time_limit)
        return self.model_copy(update=filled)


# Those that have a flag and a config key.
SETTINGS = tuple(name for name in Settings.model_fields if name != "parameters")


def parameters_of(solver: type) -> type[Parameters]:
    """The parameters that a solver's class declares, with those of its base classes."""
    leaves: list[type[Parameters]] = []
    for base in solver.__mro__:
        declared = vars(base).get("Parameters")
        if not (isinstance(declared, type) and issubclass(declared, Parameters)):
            continue
        if not any(issubclass(leaf, declared) for leaf in leaves):
            leaves = [leaf for leaf in leaves if not issubclass(declared, leaf)]
            leaves.append(declared)
    if len(leaves) > 1:
        return _merged(*leaves)
    return leaves[0] if leaves else Parameters


@cache
def _merged(*declared: type[Parameters]) -> type[Parameters]:
    return type("Parameters", declared, {"__module__": __name__})


def settings_as_parameters(declared: type[Parameters], settings: Settings) -> dict[str, Any]:
    """The settings that are also among these parameters, where they differ from their defaults."""
    return settings.model_dump(include=set(ALSO_PARAMETERS) & set(declared.model_fields), exclude_defaults=True)


def with_parameters(settings: Settings, parameters: Parameters) -> Settings:
    """Return settings that carry these validated parameters to the solver, and list those that are not the default."""
    changed = {name: value for name, value in parameters.changed().items() if name not in ALSO_PARAMETERS}
    carrying = settings.model_copy(update={"parameters": changed})
    carrying._validated = _Validated(parameters, _parameter_key(type(parameters), carrying))
    return carrying


def parameter_values(solver: type, settings: Settings) -> Parameters:
    """A solver's parameters. They are validated here only if a user's own code has built or changed the settings."""
    declared = parameters_of(solver)
    if settings._validated.stands_for == _parameter_key(declared, settings):
        return settings._validated.parameters()
    return declared.checked(settings_as_parameters(declared, settings) | settings.parameters, settings.algo)


def _parameter_key(declared: type[Parameters], settings: Settings) -> dict[str, Any]:
    given = settings_as_parameters(declared, settings) | settings.parameters
    return {"names": list(declared.model_fields), "given": as_json(given)}


def settings_json(settings: Settings) -> dict[str, Any]:
    """The settings as a run's record holds them."""
    return settings.model_dump(mode="json", exclude={"parameters"}) | {"parameters": as_json(settings.parameters)}


def checked_objective(problem: "Problem", gamma: Any, horizon: Any) -> "Objective":
    """Check what a user gave, as numbers, text or None, and fill in the problem's own discount and horizon."""
    from decbench.model.objective import Objective  # NumPy is slow to import, and `--help` needs only the fields.

    given = Settings.checked({"gamma": gamma, "horizon": horizon})
    return Objective.resolve(problem, given.gamma, given.horizon)

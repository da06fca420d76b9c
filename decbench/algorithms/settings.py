"""The settings of one run, declared once. The flags, the config keys and the Python arguments follow from them."""

from collections.abc import Mapping
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, field_validator

from decbench.algorithms.traits import Traits
from decbench.util.defaults import DEFAULT_GAMMA, RELATIVE_GAP  # noqa: F401 (OBSOLETE here)
from decbench.util.errors import InputError, suggest
from decbench.util.limits import HORIZON
from decbench.util.parameters import Count, Real, Whole, first_fault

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


class Settings(BaseModel):
    """The settings of one run. They are the keyword arguments of `run`, the flags, and the keys of a config.

    Parameters
    ----------
    algo : str, default "mbem"
        A name from `decbench list`, or FILE.py:CLASS.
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

    algo: str = Field(default="mbem", description="A name from `decbench list`, or your own as FILE.py:CLASS.")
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
    max_nodes: Count | None = Field(default=None, description="solve returns at most this many nodes per agent.")
    parameters: dict[str, Any] = Field(
        default={}, description="The algorithm's own parameters, where they differ from their defaults."
    )

    def __hash__(self) -> int:
        return hash(tuple(value for key, value in self if key != "parameters"))

    @field_validator("algo")
    @classmethod
    def _names_ignore_case(cls, algo: str) -> str:
        return algo.strip() if ":" in algo else algo.strip().lower()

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
        iterations, time_limit, tol = self.iterations, self.time_limit, self.tol
        unlimited = iterations is None and time_limit is None
        if tol is None or unlimited:
            # The registry imports this module, so it is looked up by name, and only if the caller gave no traits.
            traits = traits or resolve_name("decbench.algorithms.registry:named_traits")(self.algo)
            if tol is None:
                tol = float(traits.tol) if iterations is None else 0.0
            if unlimited:
                iterations, time_limit = traits.iterations, traits.time_limit and float(traits.time_limit)
        objective = checked_objective(model, self.gamma, self.horizon)
        budget = {"iterations": iterations, "time_limit": time_limit, "tol": tol}
        return self.model_copy(update={"gamma": objective.gamma, "horizon": objective.horizon, **budget})


# Those that have a flag and a config key.
SETTINGS = tuple(name for name in Settings.model_fields if name != "parameters")


def checked_objective(problem: "Problem", gamma: Any, horizon: Any) -> "Objective":
    """Check what a user gave, as numbers, text or None, and fill in the problem's own discount and horizon."""
    from decbench.model.objective import Objective  # NumPy is slow to import, and `--help` needs only the fields.

    given = Settings.checked({"gamma": gamma, "horizon": horizon})
    return Objective.resolve(problem, given.gamma, given.horizon)


# OBSOLETE: use `checked_objective`.
def discount_and_horizon(model: Any, gamma: Any, horizon: Any) -> tuple[float, int | None]:
    objective = checked_objective(model, gamma, horizon)
    return objective.gamma, objective.horizon

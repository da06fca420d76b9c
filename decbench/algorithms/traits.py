"""What an algorithm declares about itself, so that nothing else has to know it by name."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Traits:
    """What an algorithm can take, and when it stops by default. Set it as `traits` in a subclass of `Solver`.

    Parameters
    ----------
    horizon : bool, default False
        Whether it can plan for a finite horizon.
    simulator : bool, default False
        Whether it can take a problem without tensors.
    anytime : bool, default False
        Whether its policy is always the best so far. That policy is then written as the run goes on.
    iterations : int or None, default 10000
        The most iterations, if the user gives no limit.
    time_limit : float, optional
        The most seconds, if the user gives no limit.
    tol : float, default 1e-9
        A run has converged once no entry of the policy changes by more than this, if the user gives no `tol`.
    ignores : tuple of str, optional
        The settings that it has no use for. A user who gives one gets a note.

    Examples
    --------
    >>> import decbench
    >>> class Idle(decbench.Solver):
    ...     traits = decbench.Traits(horizon=True, iterations=3)
    ...     def step(self):
    ...         pass
    >>> decbench.run("tiger", algo=Idle, horizon=2).settings.iterations
    3
    """

    horizon: bool = False
    simulator: bool = False
    anytime: bool = False
    iterations: int | None = 10_000
    time_limit: float | None = None
    tol: float = 1e-9
    ignores: tuple[str, ...] = ()


def traits_of(solver: type) -> Traits:
    """The traits that a solver's class declares or inherits. It may use the name `traits` for something else."""
    for base in solver.__mro__:
        if isinstance(vars(base).get("traits"), Traits):
            return vars(base)["traits"]
    return Traits()

"""What `decbench.simplify` returns."""

from dataclasses import dataclass
from typing import Any

from decbench.policy.policy import Policy


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SimplifiedPolicy(Policy):
    """A `Policy` that also has its value, and that of the policy which it replaces.

    Parameters
    ----------
    agents, problem, names
        As for `Policy`.
    J, original_J : float
        The values of this policy and of the given one.
    J_error, original_J_error : float or None
        Their standard errors, if they are estimates.

    Examples
    --------
    >>> import decbench
    >>> small = decbench.simplify("tiger", decbench.solve("tiger", horizon=2, gamma=1))
    >>> small.nodes, round(small.J, 6), round(small.loss, 6)
    ((1, 1), -4.0, 0.0)
    """

    J: float
    original_J: float
    J_error: float | None = None
    original_J_error: float | None = None

    @property
    def loss(self) -> float:
        """By how much J has fallen. It is negative if the simpler policy is also better."""
        return self.original_J - self.J

    @property
    def policy(self) -> Policy:
        """The policy without its values."""
        return Policy(self.agents, problem=self.problem, names=self.names)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "problem"}

    def __repr__(self) -> str:
        sign = "=" if self.J_error is None else "≈"
        sizes = super().__repr__().removeprefix("Policy(").removesuffix(")")
        return f"SimplifiedPolicy(J{sign}{self.J:.8g}, original_J{sign}{self.original_J:.8g}, {sizes})"

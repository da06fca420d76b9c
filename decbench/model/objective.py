"""`Objective`: what a run optimises, and what its policy is judged by."""

import logging
import math
from dataclasses import dataclass, replace

from decbench.model import plain
from decbench.model.problem import Problem
from decbench.util.defaults import DEFAULT_GAMMA
from decbench.util.errors import InputError

# With a discount, longer episodes than this are planned for as an infinite horizon.
_LONGEST_DISCOUNTED_HORIZON = 200

log = logging.getLogger("decbench")


@dataclass(frozen=True)
class Objective:
    """The expected return on `problem`, discounted by `gamma`, over `horizon` steps or, for None, without a limit."""

    problem: Problem
    gamma: float
    horizon: int | None = None

    @classmethod
    def resolve(cls, problem: Problem, gamma: float | None = None, horizon: int | None = None) -> "Objective":
        """Fill in the problem's own discount and horizon, and refuse an objective whose value could be infinite."""
        horizon = horizon or problem.horizon
        problem.episode.check_horizon(problem.name, horizon)
        if gamma is None:
            gamma = _default_discount(problem, horizon)
        if gamma == 1 and horizon is None and not problem.always_ends:
            message = "gamma must be less than 1 for the infinite horizon, but is 1."
            if problem.episode.terminal_state is not None and not problem.has_tensors:
                message += f" {problem.name} is too large to show that all its episodes end."
            elif problem.episode.terminal_state is not None:
                message += f" The agents can keep an episode of {problem.name} from ending."
            raise InputError(f"{message} Add --horizon to allow it.")
        return cls(problem, float(gamma), horizon)

    def on_tensors(self, purpose: str) -> "Objective":
        """Return the same objective on the problem's tensors. `purpose` is the subject of the refusal."""
        return replace(self, problem=self.problem.tensors(purpose))

    def plain(self, *, takes_horizon: bool = True) -> "Objective":
        """Return the objective that an algorithm sees, whose problem has no episode structure.

        It has the same actions and observations, and every policy has the same value in both. So its J and its upper
        bounds are the user's. For an algorithm that takes no horizon, a problem whose episodes end or that has its own
        horizon becomes an equivalent discounted one. Any other horizon is left for the caller to refuse.
        """
        episode = self.problem.episode
        if not episode.identity:
            return self
        steps = self._plain_horizon(takes_horizon)
        # The step of the first observation is discounted like any other, and dividing the rewards undoes that.
        reward_factor = 1 / self.gamma if episode.first_observation else 1.0
        problem = self.problem.without_episode(reward_factor)
        if not problem.has_tensors:
            return Objective(problem, self.gamma, steps)

        has_end = episode.terminal_state is not None
        needs_clock = steps is not None and not takes_horizon and (episode.horizon is not None or has_end)
        if needs_clock:
            return Objective(problem, self.gamma, steps).with_clock()
        if steps is None and self.gamma == 1:
            end = self.problem.tensors().episode.terminal_state
            assert end is not None
            return Objective(*plain.discounted(problem.tensors(), end))
        return Objective(problem, self.gamma, steps)

    def with_clock(self) -> "Objective":
        """Return a discounted objective without a horizon that is equivalent to this plain one on tensors."""
        if self.horizon is None:
            return self
        model = plain.with_clock(self.problem.tensors(), self.horizon)
        if self.gamma == 1:
            return Objective(*plain.discounted(model, model.states - 1))
        return Objective(model, self.gamma)

    def _plain_horizon(self, takes_horizon: bool) -> int | None:
        """The horizon of the plain objective, in which a first observation takes a step."""
        first_steps = self.problem.episode.first_steps
        longest = self.problem.longest_episode
        if self.horizon is not None and self.horizon < longest:
            return self.horizon + first_steps
        if not takes_horizon or longest == math.inf:
            return None
        if self.horizon or self.gamma == 1 or longest <= _LONGEST_DISCOUNTED_HORIZON:
            return max(int(longest), 1) + first_steps
        return None


def _default_discount(problem: Problem, horizon: int | None) -> float:
    """The problem's own discount if the horizon allows it, else the default, with a note."""
    discount = problem.discount
    if discount and (discount < 1 or horizon is not None):
        return discount
    if horizon is not None or problem.always_ends:
        if discount == 0 or horizon is not None:
            log.warning(f"{problem.name} has no discount above 0, so gamma = 1 is used; set another with --gamma.")
        return 1.0
    given = "no discount" if discount is None else f"discount {discount:g}"
    log.warning(
        f"{problem.name} has {given}. Planning is for the infinite discounted horizon, so gamma = {DEFAULT_GAMMA} is "
        "used; set another with --gamma, or count H undiscounted steps with `decbench solve --horizon H`."
    )
    return DEFAULT_GAMMA

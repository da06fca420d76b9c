"""A population of layered controllers. Random starts fill it, and mutations improve its most promising members."""

import math
from dataclasses import dataclass, replace

import numpy as np

from decbench.algorithms.solve.graphs import largest
from decbench.algorithms.solve.incumbent import is_better, is_new
from decbench.algorithms.solve.local_search.restart import Candidate, Hyperparameters
from decbench.algorithms.solve.local_search.sampler import Sampler
from decbench.algorithms.solve.local_search.tuning import SELECTION


@dataclass(eq=False)
class Member:
    """`risk_seeking` follows the values that have improved it. An adopted member is another search's, unchanged."""

    best: Candidate
    risk_seeking: float = 1.0
    failures: float = 0
    adopted: bool = False


@dataclass(frozen=True, eq=False)
class Plan:
    """One restart: a random start, or a mutation of `parent`, which is the member's policy at the time."""

    hyperparameters: Hyperparameters
    seed: int
    member: Member | None = None
    parent: Candidate | None = None
    mutation: str = ""


class Population:
    """`best` is the highest value so far, and `work` the estimated seconds of the restarts."""

    def __init__(self, sampler: Sampler) -> None:
        self._sampler, self._model, self._random = sampler, sampler.model, sampler.random
        # Both are ranked by J.
        self._members: list[Member] = []
        self._best_starts: list[tuple[float, Hyperparameters]] = []
        # For each mutation, a moving average of its successes.
        self._success = dict.fromkeys(sampler.mutations, 0.5)
        self.work = self._work_at_best = self._mutation_credit = self._given_allowance = 0.0
        self.best, self._starts = -math.inf, 0

    @property
    def stall(self) -> float:
        """0 if the best value rose in the last fifth of the work, up to 1 if it did not in the last four fifths."""
        return float(np.interp(self._work_at_best / (self.work or 1), (0.2, 0.8), (1, 0)))

    def adopt(self, found: Candidate, risk_seeking: float = Member.risk_seeking) -> None:
        """Take in a policy from elsewhere, in place of any worse one from there that has not been improved."""
        self._members = [old for old in self._members if not old.adopted or found.J <= old.best.J]
        self._admit(Member(found, risk_seeking, adopted=True))
        self._note(found)

    def favour(self, given: Candidate) -> None:
        """Take in the user's policy, and allow from the start what its mutations cost."""
        self._admit(Member(given))
        self._mutation_credit = self._given_allowance = min(2 * self._cost(given), SELECTION.most_given_allowance)

    def least_cost(self) -> float:
        """The seconds of the cheapest restart that is worth making."""
        shape = self._members[0].best.shape if self._members else self._sampler.random_start(0).shape
        return Hyperparameters(shape, window=range(min(5, shape.layers))).cost(self._model)

    def plan(self, allowance: float, unit: float) -> Plan:
        """A restart that takes at most `allowance` seconds, with rewards in this unit."""
        sampler, member, mutation = self._sampler, None, ""
        leaders_boldness = self._boldness(self._members[0], allowance) if self._members else 1
        if self._members and self._mutation_credit >= 0:
            # Where random starts can hardly catch up, the best member gets more of the restarts.
            promise = self._promise() * _by_rank(len(self._members)) ** (1.5 * (1 - sampler.random_share))
            member, allowance = self._members[self._pick(promise)], max(allowance, self._given_allowance)
            weights = {name: success + SELECTION.least_success for name, success in self._success.items()}
            boldness = self._boldness(member, allowance)
            mutation, drawn = sampler.mutation(member.best, member.risk_seeking, weights, allowance, boldness)
        elif self._best_starts and self._random.random() < SELECTION.varied:
            drawn = sampler.varied(self._best_starts[self._pick(_by_rank(len(self._best_starts)))][1], allowance)
        else:
            # Cheap starts are drawn more often, so that the few expensive ones do not take nearly all the time.
            starts = [sampler.random_start(allowance * self._random.random()) for _ in range(SELECTION.draws)]
            # Each sample of a screening is a cheap start of its own, so their number does not count.
            drawn = starts[self._pick(1 / np.array([replace(start, samples=0).cost(self._model) for start in starts]))]
        cost = drawn.cost(self._model)
        self.work += cost
        self._starts += member is None
        exploring = max(self.stall, 1 - self._starts / SELECTION.first_starts) * leaders_boldness
        random_share = sampler.random_share * np.interp(exploring, (0, 1), SELECTION.random_shares)
        self._mutation_credit += cost * ((member is None) - random_share)
        seed = int(self._random.integers(2**63))
        return Plan(replace(drawn, unit=unit), seed, member, member.best if member else None, mutation)

    def record(self, plan: Plan, found: Candidate | None) -> None:
        if found:
            self._note(found)
        if plan.member:
            self._record_mutation(plan, plan.member, found)
        elif found and is_new(found.J, [J for J, _ in self._best_starts]):
            starts = sorted([*self._best_starts, (found.J, plan.hyperparameters)], key=lambda start: -start[0])
            self._best_starts = starts[: SELECTION.population]
            if self._best_starts[-1][0] <= found.J:
                self._admit(Member(found, plan.hyperparameters.risk_seeking or Member.risk_seeking))

    def _record_mutation(self, plan: Plan, member: Member, found: Candidate | None) -> None:
        success, before = False, member.best
        if found and largest(before.graphs) > self._model.goal.max_nodes:  # as only an adopted policy can be
            self._admit(Member(found, member.risk_seeking))
        elif found and is_better(found.J, before.J) and is_new(found.J, self._values()):
            member.best, member.adopted = found, False
            cheap = self._cost(found) < SELECTION.expensive
            success = cheap or found.J - before.J > SELECTION.least_gain * abs(before.J)
            if used := plan.hyperparameters.risk_seeking:
                member.risk_seeking = (member.risk_seeking**2 * 3 * used) ** (1 / 3)
            self._members.sort(key=lambda other: -other.best.J)
        member.failures = member.failures / 2 if success else member.failures + 1
        # Poor members are easy to improve, which says little about a mutation.
        rate = 0.2 if member in self._members[:3] else 0.05
        self._success[plan.mutation] += rate * (success - self._success[plan.mutation])

    def _note(self, found: Candidate) -> None:
        if self.best < found.J and largest(found.graphs) <= self._model.goal.max_nodes:
            self.best, self._work_at_best = found.J + 1e-7 * abs(found.J), self.work

    def _admit(self, member: Member) -> None:
        if is_new(member.best.J, self._values()):
            if len(self._members) == SELECTION.population:
                del self._members[1 + self._promise()[1:].argmin()]
            self._members = sorted([*self._members, member], key=lambda other: -other.best.J)

    def _values(self) -> list[float]:
        return [member.best.J for member in self._members]

    def _boldness(self, member: Member, allowance: float) -> float:
        """Scales down risky mutations of policies that are expensive to re-optimise."""
        return float(np.clip(max(SELECTION.expensive, allowance / 20) / self._cost(member.best), 0.15, 1))

    def _promise(self) -> np.ndarray:
        """High for the members that are good, cheap to re-optimise, and have not often failed to improve."""
        costs = [self._cost(member.best) for member in self._members]
        return _by_rank(len(costs)) / np.sqrt(costs) / [2 + member.failures for member in self._members]

    def _cost(self, candidate: Candidate) -> float:
        """The seconds that it takes to re-optimise a policy."""
        return Hyperparameters(candidate.shape).cost(self._model)

    def _pick(self, weights: np.ndarray) -> int:
        return int(self._random.choice(len(weights), p=weights / weights.sum()))


def _by_rank(count: int) -> np.ndarray:
    return 1 / np.arange(1, count + 1) ** 2

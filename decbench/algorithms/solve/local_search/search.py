"""The local search as a method of `solve`: a memetic algorithm on layered controllers.

Each job is one restart. The populations offer random starts and mutations of their members, one offer is drawn, and its
result joins its population. The choices depend on the seed and on the results so far, never on a clock.
"""

import math
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from decbench.algorithms.solve.graphs import largest, rounded
from decbench.algorithms.solve.incumbent import is_better, is_new
from decbench.algorithms.solve.local_search.layered_model import LayeredModel, Shape
from decbench.algorithms.solve.local_search.proposals import CyclicProposer, FiniteProposer, Proposer, draw
from decbench.algorithms.solve.local_search.restart import Candidate, Restart
from decbench.algorithms.solve.local_search.rewards import RewardScale
from decbench.algorithms.solve.local_search.symmetry import find_symmetry, symmetry_cost
from decbench.algorithms.solve.local_search.unrolling import guessed_lengths
from decbench.algorithms.solve.method import Best, Found, Goal, Job, Method, Solution
from decbench.policy.policy import Policy
from decbench.util import limits
from decbench.util.errors import LimitError

# A restart may take these seconds plus this share of all the work before it, so little is lost when the time runs out.
FIRST_RESTART_SECONDS = 0.05
RESTART_SHARE = 0.2
# A restart may take this share of the memory limit, up to these bytes.
MEMORY_SHARE = 1 / 8
MAX_BYTES = 2**30

POPULATION_SIZE = 12
# A population offers this many random starts at once. Their weights sum to 1.
RANDOM_OFFERS = 3
# The weight of the best member's mutations until they fail.
MUTATION_WEIGHT = 6.0
# It rises to that over this many restarts, since improving a poor policy always looks like progress.
WARM_UP_RESTARTS = 60
# A mutation fails unless it gains this many units of reward per step.
MIN_GAIN = 1e-5
# Beyond this horizon, random starts with a layer per step seldom coordinate, and cycles pay.
SHORT_HORIZON = 12
MAX_CYCLIC_WEIGHT = 4.0

# The first restarts from a user's policy are all mutations, and each may take up to these seconds.
_GIVEN_RESTARTS = 6
_MAX_GIVEN_SECONDS = 10
# Another method's policy is adopted up to this many nodes, plus some per step of a horizon.
_MAX_ADOPTED_NODES = 2000
_MAX_ADOPTED_NODES_PER_STEP = 20


@dataclass(eq=False)
class Member:
    """A policy of a population, and how often each mutation has lately failed on it.

    It is `adopted` if it came from elsewhere and has not been improved since.
    """

    policy: Candidate
    adopted: bool = False
    failures: Counter[str] = field(default_factory=Counter)


class Offer(NamedTuple):
    """A restart that a population proposes. Offers get time in proportion to their weights."""

    weight: float
    restart: Restart
    population: "Population"
    member: Member | None = None
    mutation: str = ""


class Population:
    """The best policies of one kind, ranked by J. `weight` scales the weights of all its offers."""

    def __init__(self, proposer: Proposer, weight: float, random: np.random.Generator) -> None:
        self.proposer = proposer
        self.members: list[Member] = []
        self._weight = weight
        self._random = random

    def random_offers(self, seconds: float) -> list[Offer]:
        """Offer random starts."""
        proposer = self.proposer
        weight = self._weight
        offers = []
        if isinstance(proposer, FiniteProposer):
            weight *= min(1, SHORT_HORIZON / (proposer.model.goal.horizon or 1)) ** 1.5
            # The more agents have to follow a protocol, the less likely annealing is to find it.
            symmetry = proposer.model.symmetry
            if symmetry and symmetry.copies:
                screening_weight = weight * min(symmetry.copies, 4) ** 2 / 4
                offers.append(Offer(screening_weight, proposer.screening(seconds), self))
        for _ in range(RANDOM_OFFERS):
            offers.append(Offer(weight / RANDOM_OFFERS, proposer.random_start(seconds), self))
        return offers

    def mutation_offers(self, seconds: float) -> list[Offer]:
        """Offer a mutation, most likely of a good member and one that has not often failed on it."""
        options = []
        weights = []
        for rank, member in enumerate(self.members, start=1):
            for name, share in self.proposer.mutations.items():
                options.append((member, name))
                weights.append(MUTATION_WEIGHT * share / (rank**2 * (1 + member.failures[name])))
            for name, share in self.proposer.first_mutations.items():
                if member.adopted and not member.failures[name]:
                    options.append((member, name))
                    weights.append(MUTATION_WEIGHT * share)
        if not options:
            return []
        member, name = options[draw(self._random, weights)]
        if name in self.proposer.first_mutations:
            seconds = math.inf  # It has only one try, so it waits for enough time and is not shrunk.
        try:
            restart = self.proposer.mutation(name, member.policy, seconds)
        except (LimitError, MemoryError):
            self.members.remove(member)
            return []
        return [Offer(self._weight * sum(weights), restart, self, member, name)]

    def admit(self, policy: Candidate) -> None:
        """Add a policy, unless a member has the same value. A full population loses its worst member."""
        self._insert(Member(policy))

    def adopt(self, policy: Candidate) -> None:
        """Add a policy from elsewhere, in place of any worse one from there that has not been improved."""
        self.members = [member for member in self.members if not member.adopted or policy.J <= member.policy.J]
        self._insert(Member(policy, adopted=True))

    def record_mutation(self, member: Member, name: str, child: Candidate | None, min_gain: float) -> None:
        """Let a better child take its parent's place. One that compresses it joins beside it."""
        parent = member.policy
        gain = 0.0
        if child and is_better(child.J, parent.J) and self._is_new(child):
            gain = child.J - parent.J
            member.policy = child
            member.adopted = False
            self._rank()
        elif child and self._is_compressed(child, member):
            self.admit(child)
        if gain > min_gain:
            member.failures[name] //= 2
        else:
            member.failures[name] += 1

    def _insert(self, member: Member) -> None:
        if self._is_new(member.policy):
            self.members.append(member)
            self._rank()
            del self.members[POPULATION_SIZE:]

    def _is_compressed(self, child: Candidate, member: Member) -> bool:
        """A policy from elsewhere may have too many nodes to be returned, or to be annealed in the time."""
        parent = member.policy
        if largest(parent.graphs) > self.proposer.model.goal.max_nodes:
            return True
        return member.adopted and 2 * math.prod(child.shape.nodes) < math.prod(parent.shape.nodes)

    def _is_new(self, policy: Candidate) -> bool:
        return is_new(policy.J, [member.policy.J for member in self.members])

    def _rank(self) -> None:
        self.members.sort(key=lambda member: -member.policy.J)


class LocalSearch(Method):
    """`cores` restarts may run at once. Nothing is built before the first one is planned.

    There is a population of cyclic controllers and, for a finite horizon, one with a layer per step.
    """

    def __init__(self, goal: Goal, given: Policy | None, cores: int) -> None:
        super().__init__(goal)
        self._random = np.random.default_rng(goal.seed)
        self._rewards = RewardScale(goal)
        self._memory = min(int(MEMORY_SHARE * min(1, 2 / cores) * limits.MEMORY.value), MAX_BYTES)
        self._given = given
        self._given_seconds = 0.0
        self._adopted: Solution | None = None
        self._restarts = 0
        self._best_cyclic_J = -math.inf
        self._symmetry_due = symmetry_cost(goal.model)

    def plan(self, seconds: float, best: Best) -> Job:
        """Draw the next restart."""
        model = self._model
        self._take_in_policies()
        if self.work >= self._symmetry_due:
            model.symmetry = find_symmetry(self.goal.analysis, self._random)
            self._symmetry_due = math.inf

        offer = self._drawn_offer(FIRST_RESTART_SECONDS + RESTART_SHARE * self.work)
        cost = offer.restart.cost(model)
        self.work += cost
        self._restarts += 1
        unit = self._rewards.unit(best.J)
        seed = int(self._random.integers(2**63))
        return Job(partial(offer.restart.run, model, unit, seed), partial(self._record, offer, unit), cost)

    def adopt(self, solution: Solution) -> None:
        """Take in another method's policy before the next restart, to improve it."""
        if largest(solution.graphs) <= _MAX_ADOPTED_NODES + _MAX_ADOPTED_NODES_PER_STEP * (self.goal.horizon or 0):
            self._adopted = solution

    def _drawn_offer(self, seconds: float) -> Offer:
        """Draw by weight per second, so that on average the offers share the time by their weights."""
        populations = [self._cyclic, self._finite] if self._finite else [self._cyclic]
        mutation_seconds = max(seconds, self._given_seconds)
        offers = [offer for population in populations for offer in population.mutation_offers(mutation_seconds)]
        maturity = min(1, (1 + self._restarts) / WARM_UP_RESTARTS)
        offers = [offer._replace(weight=maturity * offer.weight) for offer in offers]
        if not (offers and self._given_seconds and self._restarts < _GIVEN_RESTARTS):
            offers += [offer for population in populations for offer in population.random_offers(seconds)]
        costs = [offer.restart.cost(self._model) for offer in offers]
        # A restart with a layer per step cannot shrink far, and so may have to wait until there is time for it.
        max_cost = 2 * max(mutation_seconds, min(costs))
        rates = [offer.weight / cost if cost <= max_cost else 0.0 for offer, cost in zip(offers, costs, strict=True)]
        return offers[draw(self._random, rates)]

    def _record(self, offer: Offer, unit: float, found: Found) -> None:
        policy = found if isinstance(found, Candidate) else None
        if offer.member:
            offer.population.record_mutation(offer.member, offer.mutation, policy, MIN_GAIN * unit * self.goal.steps)
        elif policy:
            offer.population.admit(policy)
        # Each new best cycle is unrolled, since only a layer per step can gain from the end of the horizon.
        if self._finite and policy and policy.shape.cycle and is_better(policy.J, self._best_cyclic_J):
            self._best_cyclic_J = policy.J
            self._finite.adopt(replace(policy, shape=Shape(self.goal.horizon or 0, 0, policy.shape.nodes)))

    def _take_in_policies(self) -> None:
        """Add the user's policy, or another method's, to the population that suits the horizon."""
        population = self._finite or self._cyclic
        if self._given:
            with suppress(LimitError, MemoryError):
                given = self._shaped(self.goal.solution(rounded(self._given)))
                population.admit(given)
                self._given_seconds = min(2 * Restart(given.shape).cost(self._model), _MAX_GIVEN_SECONDS)
        if self._adopted:
            with suppress(LimitError, MemoryError):
                population.adopt(self._shaped(self._adopted))
        self._given = None
        self._adopted = None

    def _shaped(self, solution: Solution) -> Candidate:
        """A policy from elsewhere, with the shape on which it is cheapest to improve."""
        model = self._model
        if self._finite:
            lengths = [(self.goal.horizon or 0, 0)]
        else:
            prefix, cycle = guessed_lengths(solution.graphs)
            lengths = sorted({(0, 1), (0, cycle), (prefix, cycle)})
        candidates = [Candidate(solution.J, solution.graphs, Shape(*each, nodes=())) for each in lengths]
        shapes = [candidate.needed_shape(model) for candidate in candidates]
        cheapest = min(shapes, key=lambda shape: shape.layers * model.layer_cost(shape))
        return Candidate(solution.J, solution.graphs, cheapest)

    @cached_property
    def _model(self) -> LayeredModel:
        model = LayeredModel(self.goal)
        if model.memory(Shape(0, 1, (1,) * self.goal.model.agents)) > limits.MEMORY.value:
            raise MemoryError
        return model

    @cached_property
    def _cyclic(self) -> Population:
        horizon = self.goal.horizon or 0
        weight = 1.0
        # Under a tight limit on the nodes, a cycle may be their best use even at a short horizon.
        if self._finite and self.goal.max_nodes >= 10 * horizon:
            weight = min((horizon / (2 * SHORT_HORIZON)) ** 1.5, MAX_CYCLIC_WEIGHT)
        return Population(CyclicProposer(self._model, self._memory, self._random), weight, self._random)

    @cached_property
    def _finite(self) -> Population | None:
        goal = self.goal
        if not goal.horizon or goal.horizon > goal.max_nodes or goal.gamma**goal.horizon <= 1e-12:
            return None
        if self._model.memory(Shape(goal.horizon, 0, (1,) * goal.model.agents)) > self._memory:
            return None
        return Population(FiniteProposer(self._model, self._memory, self._random), 1.0, self._random)

"""EM on a factored problem whose reward terms have small closed parts (Kumar, Zilberstein and Toussaint, 2015).

J is the sum of the parts' values, and so is its derivative by the policy. Each part therefore has an E step of its own,
by the same code as a whole problem, and one M step normalises the sum of their expected counts.
"""

from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from decbench.algorithms.em.m_step import normalise_once
from decbench.algorithms.settings import Settings, parameters_of
from decbench.algorithms.solver import Solver, Updates
from decbench.algorithms.traits import traits_of
from decbench.chain.operators import PolicyArrays
from decbench.chain.packing import PackedPolicies, Packing
from decbench.chain.structure import offsets
from decbench.chain.workspace import Workspace, check_memory
from decbench.compiled.machine import buffer
from decbench.factored.problem import FactoredProblem
from decbench.factored.structure import MAX_AGENTS, Part, Piece
from decbench.model.decpomdp import DecPOMDP
from decbench.model.objective import Objective
from decbench.policy.policy import Policy
from decbench.util import clock

if TYPE_CHECKING:
    from decbench.algorithms.em.base import PackedSolver

# A call of `step_many` returns policies of at most so many bytes.
_LOG_BYTES = 2**22


class PartSolver(NamedTuple):
    """The solver of one part. `places` says where the entries of its theta lie in that of all agents."""

    solver: Any
    workspace: Workspace
    places: np.ndarray

    def receive(self, theta: np.ndarray) -> None:
        """Take the part's policy from that of all agents."""
        self.workspace.arrays.policy.theta[:] = theta[self.places]

    def add_to(self, total: np.ndarray, own: np.ndarray) -> None:
        """Add an array of the shape of the part's theta to one of the shape of all agents' theta."""
        total[self.places] += own


class OnParts(Solver):
    """Runs the E step of the class `variant` on each part. An iteration's sweeps are those of the slowest part."""

    variant: ClassVar[type["PackedSolver"]]

    def __init__(self, model: DecPOMDP, policy: Policy, settings: Settings) -> None:
        with clock.off_the_clock():  # as for the workspace of a whole problem
            self._packing = Packing(model, policy.nodes)
            self._arrays = _policy_arrays(self._packing)
            super().__init__(model, policy, settings)
            self._parts = []
            for part, part_model, part_settings in _part_problems(model, self.settings):
                solver = self.variant(part_model, _policy_of(part, policy), part_settings)
                workspace = solver._stopped_by(self.stop_flag)
                self._parts.append(PartSolver(solver, workspace, self._packing.places_of(part.members.agents)))
        self._is_first = True

    @classmethod
    def check(cls, model: DecPOMDP, policy: Policy, settings: Settings) -> None:
        bytes_of: dict[tuple[Piece, tuple[int, ...]], float] = {}
        total = 0.0
        for part, part_model, part_settings in _part_problems(model, settings):
            own = _policy_of(part, policy)
            if (part.piece, own.nodes) not in bytes_of:
                cls.variant.check(part_model, own, part_settings)
                bytes_of[part.piece, own.nodes] = cls.variant._needed_bytes(part_model, own, part_settings)
            total += bytes_of[part.piece, own.nodes]
        check_memory(total, model, Packing(model, policy.nodes))

    @property
    def policy(self) -> Policy:
        return self._packing.unpack(self._arrays.theta)

    @policy.setter
    def policy(self, policy: Policy) -> None:
        self._arrays.theta[:] = self._packing.pack(policy)

    def setup(self) -> None:
        theta = self._arrays.theta
        for part in self._parts:
            part.receive(theta)
            part.solver.setup()
            theta[part.places] = part.workspace.arrays.policy.theta

    def update(self, is_first: bool) -> tuple[int, float]:
        """Make one iteration. Return its sweeps and the largest move of any entry, which is NaN if it was stopped."""
        arrays = self._arrays
        arrays.counts[:] = 0
        sweeps = 0
        for part in self._parts:
            part.receive(arrays.theta)
            sweeps = max(sweeps, part.solver._find_counts(is_first))
            if self.stopping:
                return sweeps, np.nan
            # A part scales its own rewards to [0, 1], and its weight undoes that.
            part.add_to(arrays.counts, part.workspace.reward_range * part.workspace.arrays.policy.counts)
        return sweeps, normalise_once(arrays)

    def step(self) -> int:
        return self.step_many(0, 1).total_sweeps

    def step_many(self, done: int, most: int) -> Updates:
        every = self.settings.record_every
        last = done + min(most, every * (1 + _LOG_BYTES // self._arrays.theta.nbytes))
        rows: list[tuple] = []
        total_sweeps = 0
        began = clock.now()
        while done < last and not self.converged:
            sweeps, change = self.update(self._is_first)
            if np.isnan(change):
                break
            self._is_first = False
            self.converged = bool(self.settings.tol) and change <= (self.settings.tol or 0)
            done += 1
            total_sweeps += sweeps
            if rows and rows[-1][0] % every:  # That row is replaced, as it was kept only in case it was the last.
                rows.pop()
            rows.append((done, clock.now() - began, sweeps, self._arrays.theta.copy()))
        return Updates(
            iterations=[row[0] for row in rows],
            seconds=np.diff([0, *(row[1] for row in rows)]).tolist(),
            sweeps=[row[2] for row in rows],
            policies=PackedPolicies(self._packing, np.array([row[3] for row in rows])),
            total_sweeps=total_sweeps,
        )

    def close(self) -> None:
        for part in self._parts:
            part.solver.close()


def runs_on_parts(problem: FactoredProblem) -> bool:
    """Return whether EM runs on the parts of a problem. One of a few agents, or with an end, is better taken whole."""
    if problem.has_tensors and (problem.agents <= MAX_AGENTS or problem.episode.terminal_state is not None):
        return False
    return problem.structure is not None and not problem.structure.count_terms


@cache
def class_on_parts(variant: type["PackedSolver"], base: type[OnParts]) -> type[OnParts]:
    """Return the subclass of `base` that runs this variant. It takes a horizon, since each part can count the steps."""
    members = {
        "__module__": __name__,
        "variant": variant,
        "traits": replace(traits_of(variant), horizon=True),
        "Parameters": parameters_of(variant),
    }
    return type(variant.__name__, (base,), members)


def _part_problems(model: DecPOMDP, settings: Settings) -> list[tuple[Part, DecPOMDP, Settings]]:
    """Each part that has agents, with its tensors and its settings for the infinite horizon."""
    assert model.factored and model.factored.structure and settings.gamma
    known: dict[Piece, tuple[DecPOMDP, Settings]] = {}
    problems = []
    for part in model.factored.structure.parts:
        if not part.members.agents:
            continue
        if part.piece not in known:
            named = part.piece.model.replace(name=f"a part of {model.name}")
            objective = Objective(named, settings.gamma, settings.horizon).with_clock()
            own_settings = settings.model_copy(update={"gamma": objective.gamma, "horizon": None})
            known[part.piece] = objective.problem.tensors(), own_settings
        problems.append((part, *known[part.piece]))
    return problems


def _policy_of(part: Part, policy: Policy) -> Policy:
    return Policy([policy.agents[agent] for agent in part.members.agents])


def _policy_arrays(packing: Packing) -> PolicyArrays:
    """The arrays of all agents' policy. It has no joint probabilities."""
    return PolicyArrays(
        theta=buffer(packing.size),
        row_first=offsets(packing.row_first()),
        counts=buffer(packing.size),
        places=offsets(np.zeros(0, int)).reshape(0, 0),
        joint=buffer(0),
        d_joint=buffer(0),
        pi_first=0,
        nu_first=0,
    )

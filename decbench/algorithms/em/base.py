"""The base classes of the EM algorithms, which connect the compiled loop to the `Solver` interface."""

from abc import abstractmethod
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from decbench.algorithms.em import loop
from decbench.algorithms.em.parts import OnParts, class_on_parts, runs_on_parts
from decbench.algorithms.em.penalties import note_penalty
from decbench.algorithms.settings import Settings
from decbench.algorithms.solver import Solver, Updates
from decbench.chain.packing import PackedPolicies, Packing
from decbench.chain.workspace import Representation, Workspace, check_memory, workspace_bytes
from decbench.evaluation.sweeps import evaluation_bytes
from decbench.factored.problem import FactoredProblem
from decbench.model.decpomdp import DecPOMDP
from decbench.policy.policy import Policy
from decbench.util.clock import off_the_clock

_LOG_BYTES = 2**18


class PackedSolver(Solver):
    """A solver whose policy lives in the kernels' arrays."""

    _representation: ClassVar[Representation | None] = None  # None stands for the fastest.
    _scales_rewards: ClassVar[bool] = True
    _vectors: ClassVar[int] = 4  # how many arrays like F its E step needs, at most
    _on_parts: ClassVar[type[OnParts]] = OnParts

    def __init__(self, model: DecPOMDP, policy: Policy, settings: Settings) -> None:
        # The workspace comes first, since the base class sets the policy. Every variant needs the same one, already
        # for `warm_up`, so it does not count in `time_s`.
        with off_the_clock():
            self._workspace = Workspace(
                model,
                Packing(model, policy.nodes),
                float(settings.resolved(model).gamma or 0),
                representation=self._representation,
                threads=settings.threads,
                reward=None if self._scales_rewards else model.R,
            )
        super().__init__(model, policy, settings)
        self.stop_flag = self._workspace.arrays.stop

    @classmethod
    def check(cls, model: DecPOMDP, policy: Policy, settings: Settings) -> None:
        packing = Packing(model, policy.nodes)
        check_memory(cls._needed_bytes(model, policy, settings), model, packing)
        if cls._representation:
            needed = evaluation_bytes(model, packing) + cls._stored_chain_bytes(model, packing)
            check_memory(needed, model, packing, f"{settings.algo} has to store the chain; xbem does not.")
        if cls._scales_rewards:
            note_penalty(model)

    @classmethod
    def _needed_bytes(cls, model: DecPOMDP, policy: Policy, settings: Settings) -> float:
        """The memory for solving and for recording, with the fastest representation of the chain."""
        packing = Packing(model, policy.nodes)
        solving = workspace_bytes(model, packing, threads=settings.threads, more_vectors=cls._vectors, is_first=False)
        return solving + evaluation_bytes(model, packing)

    @classmethod
    def on_factors(cls, problem: FactoredProblem) -> type[Solver] | None:
        return class_on_parts(cls, cls._on_parts) if runs_on_parts(problem) else None

    def _stopped_by(self, flag: np.ndarray) -> Workspace:
        """Watch the stop flag of a solver of which this one is a part, and return the workspace."""
        self.stop_flag = flag
        self._workspace.arrays = self._workspace.arrays._replace(stop=flag)
        return self._workspace

    @classmethod
    def _stored_chain_bytes(cls, model: DecPOMDP, packing: Packing) -> float:
        """The memory of an algorithm that insists on one representation."""
        return workspace_bytes(model, packing, cls._representation, more_vectors=cls._vectors)

    @property
    def policy(self) -> Policy:
        return self._workspace.packing.unpack(self._workspace.arrays.policy.theta)

    @policy.setter
    def policy(self, policy: Policy) -> None:
        self._workspace.arrays.policy.theta[:] = self._workspace.packing.pack(policy)


class CompiledEM(PackedSolver):
    """An EM variant whose E step is a kernel, so that many iterations in a row run without Python."""

    _iterations_done = 0

    @abstractmethod
    def make_step(self) -> Any:
        """Return the algorithm's step for `loop.iterate`."""

    def warm_up(self) -> None:
        self._iterate(self._step, 0)

    def _find_counts(self, is_first: bool) -> int:
        """Make an E step, and leave the expected counts in the workspace. Return the sweeps."""
        return loop.find_counts(self._step, self._workspace.arrays, is_first)

    def step(self) -> int:
        return self.step_many(self._iterations_done, 1).total_sweeps

    def step_many(self, done: int, most: int) -> Updates:
        log = self._log
        count = min(most, (len(log.theta) - 1) * self.settings.record_every)
        rows, total_sweeps, self.converged = self._iterate(self._step, count)
        iterations = log.iteration[:rows].tolist()
        self._iterations_done = iterations[-1] if rows else done
        return Updates(
            iterations=iterations,
            seconds=(log.nanoseconds[:rows] / 1e9).tolist(),
            sweeps=log.sweeps[:rows].tolist(),
            policies=PackedPolicies(self._workspace.packing, log.theta[:rows].copy()),
            total_sweeps=total_sweeps,
        )

    def _iterate(self, step: Any, count: int) -> tuple[int, int, bool]:
        done = self._iterations_done
        tol = float(self.settings.tol or 0)
        return loop.iterate(
            step, self._workspace.arrays, done, done + count, self.settings.record_every, tol, self._log
        )

    @cached_property
    def _step(self) -> Any:
        return self.make_step()

    @cached_property
    def _log(self) -> loop.Log:
        size = self._workspace.packing.size
        rows = 2 + _LOG_BYTES // (8 * size)
        return loop.Log(
            iteration=np.zeros(rows, np.int64),
            nanoseconds=np.zeros(rows, np.int64),
            sweeps=np.zeros(rows, np.int64),
            theta=np.ones((rows, size)),  # Writing the pages now keeps their faults out of the timed loop.
        )

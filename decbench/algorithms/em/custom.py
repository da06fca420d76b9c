"""For a user's own variant of EM, whose E step is written in Python: `EMSolver`, and the `Chain` that it sees."""

from abc import abstractmethod
from functools import cached_property

import numpy as np
from scipy import sparse

from decbench.algorithms.em.base import PackedSolver
from decbench.algorithms.em.m_step import count_once, m_step_once
from decbench.algorithms.solver import Solver
from decbench.chain.block_sparse import BlockSparse
from decbench.chain.operators import build_once, sweep_once
from decbench.chain.workspace import Workspace
from decbench.factored.problem import FactoredProblem


class Chain:
    """The Markov chain over states x and joint nodes z that the current policy induces.

    `EMSolver.e_step` receives one. Its arrays, like the discounted state frequency F and the value V, have the shape
    (states, joint nodes). F and V solve the Bellman equations F = start + γPᵀF and V = reward + γPV.

    Parameters
    ----------
    workspace : Workspace
        The solver's internal arrays. A user never has to construct a Chain.

    Attributes
    ----------
    gamma : float
        The discount.
    start : numpy.ndarray
        The initial distribution p0(x, z).
    reward : numpy.ndarray
        The expected reward r(x, z), with the model's rewards scaled to [0, 1].

    Examples
    --------
    An E step that solves the Bellman equations with a dense solver:

    >>> import numpy as np
    >>> import decbench
    >>> class DenseEM(decbench.EMSolver):
    ...     def e_step(self, chain):
    ...         system = np.eye(chain.start.size) - chain.gamma * chain.matrix().toarray()
    ...         F = np.linalg.solve(system.T, chain.start.ravel())
    ...         V = np.linalg.solve(system, chain.reward.ravel())
    ...         return F.reshape(chain.start.shape), V.reshape(chain.start.shape), 0
    >>> result = decbench.run("broadcast", algo=DenseEM, iterations=5)
    >>> result.status
    'iteration limit'
    """

    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace

    @property
    def gamma(self) -> float:
        """The discount."""
        return self._workspace.arrays.gamma

    @property
    def start(self) -> np.ndarray:
        """The initial distribution p0(x, z)."""
        return self._workspace.unpadded(self._workspace.arrays.p0)

    @property
    def reward(self) -> np.ndarray:
        """The expected reward r(x, z), with the rewards scaled to [0, 1]."""
        return self._workspace.unpadded(self._workspace.arrays.r)

    def apply(self, frequency: np.ndarray, value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Apply both Bellman operators once, which counts as one sweep.

        Parameters
        ----------
        frequency, value : numpy.ndarray
            Estimates of F and V, of the shape (states, joint nodes). They are not changed.

        Returns
        -------
        tuple of numpy.ndarray
            start + γPᵀ·frequency and reward + γP·value.
        """
        workspace = self._workspace
        workspace.put(frequency, value)
        sweep_once(workspace.arrays)
        return workspace.unpadded(workspace.arrays.F), workspace.unpadded(workspace.arrays.V)

    def matrix(self) -> sparse.csr_array:
        """Build the transition matrix P.

        Returns
        -------
        scipy.sparse.csr_array
            The probability of moving from the row's (x, z) to the column's, at the index x · (joint nodes) + z.

        Raises
        ------
        InputError
            If the matrix would exceed the memory limit. `apply` does not need it.
        """
        workspace = self._block_sparse
        workspace.build(self._workspace.arrays.policy.theta)
        matrix = workspace.arrays.matrix
        assert isinstance(matrix, BlockSparse)
        size = len(workspace.arrays.F)
        blocks = matrix.blocks.reshape(-1, 4, 4)[matrix.block // 16] / self.gamma
        padded = sparse.bsr_array((blocks, matrix.column // 4, matrix.first), shape=(size, size)).tocsr()
        pairs = workspace.unpadded(np.arange(size)).ravel()
        return padded[pairs][:, pairs]

    @cached_property
    def _block_sparse(self) -> Workspace:
        return Workspace(self._workspace.model, self._workspace.packing, self.gamma, representation="block-sparse")


class EMSolver(PackedSolver):
    """Base class for a variant of EM: implement `e_step`, and inherit the loop and the M step of the paper.

    Parameters
    ----------
    model : DecPOMDP
        The problem.
    policy : Policy
        The initial policy.
    settings : Settings
        The run's settings. `decbench.run` passes all three, so a subclass needs no constructor.

    Examples
    --------
    An E step that makes twenty sweeps from the last iteration's F and V:

    >>> import decbench
    >>> class TwentySweeps(decbench.EMSolver):
    ...     last = None
    ...     def e_step(self, chain):
    ...         F, V = self.last or (chain.start, chain.reward)
    ...         for _ in range(20):
    ...             F, V = self.last = chain.apply(F, V)
    ...         return F, V, 20
    >>> decbench.run("broadcast", algo=TwentySweeps, iterations=5).sweeps
    100
    """

    @abstractmethod
    def e_step(self, chain: Chain) -> tuple[np.ndarray, np.ndarray, int]:
        """Estimate the discounted state frequency F and the value V of the current policy.

        Parameters
        ----------
        chain : Chain
            The Markov chain that the current policy induces.

        Returns
        -------
        F, V : numpy.ndarray
            Each of the shape (states, joint nodes). Negative entries count as zero.
        sweeps : int
            The number of sweeps made, for the trace.
        """

    def warm_up(self) -> None:
        """Compile the kernels, off the clock."""
        # With F = V = 0 the M step changes nothing.
        for kernel in (build_once, m_step_once, sweep_once):
            kernel(self._workspace.arrays)

    def step(self) -> int:
        """Make one iteration: build the chain, call `e_step`, and update the policy by the M step.

        Returns
        -------
        int
            The sweeps that `e_step` reported.

        Raises
        ------
        ValueError
            If `e_step` returned a number that is not finite.
        """
        sweeps = self._put_frequency_and_value()
        m_step_once(self._workspace.arrays)
        return sweeps

    @classmethod
    def on_factors(cls, problem: FactoredProblem) -> type[Solver] | None:
        """Return the class that runs one instance of this one on each part of a factored problem, if that can be done.

        Parameters
        ----------
        problem : FactoredProblem
            A loaded `Factored`.

        Returns
        -------
        type or None
            A subclass that overrides `step` gets None, and so the tensors of the whole problem.
        """
        return super().on_factors(problem) if cls.step is EMSolver.step else None

    def _find_counts(self, is_first: bool) -> int:
        sweeps = self._put_frequency_and_value()
        count_once(self._workspace.arrays)
        return sweeps

    def _put_frequency_and_value(self) -> int:
        build_once(self._workspace.arrays)
        frequency, value, sweeps = self.e_step(self._chain)
        if not (np.isfinite(frequency).all() and np.isfinite(value).all()):
            raise ValueError("e_step() returned an F or V that is not finite")
        # The true F and V are not negative, so this can only reduce their error.
        self._workspace.put(np.maximum(frequency, 0), np.maximum(value, 0))
        return sweeps

    @cached_property
    def _chain(self) -> Chain:
        return Chain(self._workspace)

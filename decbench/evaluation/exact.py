"""OBSOLETE: use evaluator.py. The true value J of any policy.

The policy's chain is either written out, over the pairs (state, nodes) that it reaches, or left factored, as in EM.
Writing it out suits a sparse policy, and gives the most digits. For a dense one it can cost many sweeps of the factored
chain, so that is tried first, for about as long, and kept if its error bound is met.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from decbench.chain.packing import PackedPolicies, Packing
from decbench.chain.sparse_solver import has_cheap_lu
from decbench.chain.structure import structure_of
from decbench.evaluation.reachable import Explorer, negligible_probability, note_rounding, steps_that_count
from decbench.model.decpomdp import DecPOMDP
from decbench.model.plain import plain_problem
from decbench.policy.policy import Policy
from decbench.util import limits
from decbench.util.clock import off_the_clock
from decbench.util.progress import ProgressCallback, StoppedError, until, unwatched

# Past this many joint nodes, a policy with few successors per node is likely to reach only a small share of them.
_MANY_JOINT_NODES = 64
_FEW_SUCCESSORS = 8
# A chain of this many terms is written out in less time than it takes to load the factored chain's kernels.
_FEW_TERMS = 2e6
# Nearer to 1 than this, rounding is too large a part of the factored chain's error.
_LARGEST_FACTORED_GAMMA = 1 - 1e-5
# With more entries of T than this, writing the chain out takes so much memory that it is a last resort.
_LARGE_MODEL = 10**6
_UNLIMITED = 2**62


def value(
    model: DecPOMDP,
    policy: Policy,
    gamma: float,
    horizon: int | None = None,
    stop: np.ndarray | None = None,
    *,
    watch: ProgressCallback = unwatched,
    most_bytes: float = math.inf,
) -> float:
    """The expected discounted return, over `horizon` steps or the infinite horizon. It is NaN once stop[0] is set.

    `watch` is the progress callback. A LimitError is raised if the policy's chain would need over `most_bytes`.
    """
    policy.check_fits(model)
    model, gamma, horizon = plain_problem(model, gamma, horizon)
    evaluator = Evaluator(model, gamma, horizon=horizon, stop=stop, watch=watch, most_bytes=most_bytes)
    return evaluator.value(policy, once=True)


def is_sparse(policy: Policy) -> bool:
    """Whether the policy is deterministic, has one node, or is large with few successors per node."""
    if max(policy.nodes) == 1 or all(agent.is_deterministic for agent in policy.agents):
        return True
    successors = math.prod(agent.edges.nnz / agent.edges.shape[0] for agent in policy.agents)
    return math.prod(policy.nodes) > _MANY_JOINT_NODES and successors <= max(_FEW_SUCCESSORS, max(policy.nodes) / 10)


class Evaluator:
    """Evaluates the policies of a run. On the factored chain, each solve starts from the one before."""

    def __init__(
        self,
        model: DecPOMDP,
        gamma: float,
        threads: int = 1,
        horizon: int | None = None,
        stop: np.ndarray | None = None,
        *,
        watch: ProgressCallback = unwatched,
        most_bytes: float = math.inf,
    ) -> None:
        self._model, self._gamma, self._threads = model, float(gamma), threads
        self._horizon = None if horizon is None else int(horizon)
        self._stop = np.zeros(1, np.uint8) if stop is None else stop
        self._progress, self._most_bytes = until(self._stop, watch), most_bytes
        self._nodes: tuple[int, ...] = ()
        self._misses, self._has_noted_rounding = 0, False

    def values(self, policies: Sequence[Policy]) -> list[float]:
        if isinstance(policies, PackedPolicies) and self._horizon is None:
            try:
                return self._packed_values(policies)
            except StoppedError:
                return [math.nan] * len(policies)
        return [self.value(policy) for policy in policies]

    def value(self, policy: Policy, *, once: bool = False) -> float:
        """The value of one policy. `once` says that no similar policy follows, so a warm start would be wasted."""
        try:
            self._progress(None, "")
            if is_sparse(policy) or ((once or self._horizon is not None) and self._is_easy(policy.nodes)):
                return self._explorer.value(policy, self._gamma, self._horizon)
            if self._horizon is not None and self._horizon < steps_that_count(
                self._gamma, negligible_probability(self._model.R)
            ):
                with off_the_clock():
                    from decbench.evaluation.factored import factored_steps
                return factored_steps(self._model, policy, self._gamma, self._horizon, self._threads, self._progress)
            packing = Packing(self._model, policy.nodes)
            self._prepare(packing)  # which refuses a policy that is too large to pack
            return self._packed_values(PackedPolicies(packing, packing.pack(policy)[None]))[0]
        except StoppedError:
            return math.nan

    @cached_property
    def _explorer(self) -> Explorer:
        return Explorer(self._model, self._progress, self._most_bytes)

    def _terms(self, nodes: Sequence[int]) -> float:
        """The work of writing out the chain of a dense policy."""
        T, O = self._model.T, self._model.O
        return T.nnz * O.nnz / O.shape[0] * math.prod(float(count * count) for count in nodes)

    def _is_easy(self, nodes: Sequence[int]) -> bool:
        """Whether the chain is small, or of a moderate size and likely to mix slowly."""
        terms = self._terms(nodes)
        if terms > 25 * _FEW_TERMS or self._model.T.nnz > _LARGE_MODEL or not self._fits(nodes):
            return False
        return terms <= _FEW_TERMS or has_cheap_lu(structure_of(self._model).graph)

    def _fits(self, nodes: Sequence[int]) -> bool:
        """Whether the chain of a dense policy can be written out, with room to spare."""
        entries = min(self._most_bytes, limits.MEMORY.value / 2) / 128 / math.prod(float(z * z) for z in nodes)
        given = self._model.T.nnz
        return bool(given <= entries or (given <= _LARGE_MODEL and structure_of(self._model).graph.nnz <= entries))

    def _sweeps_worth(self, nodes: Sequence[int]) -> int:
        """About how many factored sweeps take as long as writing the chain out and solving it. Times are in ns."""
        if not self._fits(nodes):
            return _UNLIMITED
        sweep = math.prod(nodes) * (20 * self._model.states + self._terms([1]) / 4)
        return (300 if self._model.T.nnz > _LARGE_MODEL else 30) + int((2e6 + 60 * self._terms(nodes)) / sweep)

    def _prepare(self, packing: Packing) -> None:
        if packing.nodes != self._nodes:
            with off_the_clock():  # Runs with sparse policies never need these modules.
                from decbench.evaluation.factored import FactoredValues
            self._factored = FactoredValues(self._model, packing, self._gamma, self._threads, self._stop)
            self._nodes, self._most_sweeps = packing.nodes, self._sweeps_worth(packing.nodes)
            self._last_theta, self._last_J = np.full(packing.size, np.nan), math.nan

    def _packed_values(self, policies: PackedPolicies) -> list[float]:
        """A policy equal to the one before it gets the very same value, so that a trace never falls by rounding."""
        self._prepare(policies.packing)
        thetas = policies.thetas
        is_new = (thetas != np.vstack([self._last_theta, thetas[:-1]])).any(axis=1)
        values = np.append(self._last_J, self._solved(PackedPolicies(policies.packing, thetas[is_new])))
        if is_new.any():
            self._last_theta, self._last_J = thetas[-1].copy(), values[-1]
        return values[is_new.cumsum()].tolist()

    def _solved(self, policies: PackedPolicies) -> np.ndarray:
        can_write_out = self._most_sweeps < _UNLIMITED
        if self._gamma > _LARGEST_FACTORED_GAMMA and can_write_out:
            values, errors = np.zeros(len(policies)), np.ones(len(policies))
        else:
            values, errors = self._factored(policies.thetas, max(self._most_sweeps >> self._misses, 30))
            # While the sweeps keep failing, ever less time is spent on them.
            self._misses = self._misses + 1 if can_write_out and errors[-1:].any() else 0
        self._progress(None, "")
        for k in np.flatnonzero(errors):
            if can_write_out:
                values[k] = self._explorer.value(policies[k], self._gamma)
            elif errors[k] > 1e-6 * max(abs(values[k]), 1e-6) and not self._has_noted_rounding:
                note_rounding(errors[k])
                self._has_noted_rounding = True
        return values

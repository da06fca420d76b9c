"""The exact value J of a policy, in the problem's own reward units.

The methods are tried in this order, until one's error bound is below a millionth of J:

1. The problem's own `exact_value`, if its kind has one, or the sum over the parts of a factored problem (`parts.py`).
2. Sweeps of the chain that EM uses (`sweeps.py`), for a dense policy. They are limited if step 3 would fit in memory.
3. The chain written out over the pairs that the policy reaches (`reachable.py`), at the usual accuracy.
4. The same at the highest accuracy that doubles allow.
5. The same in decimal arithmetic (`high_precision.py`).

`Evaluator._begins_with_sweeps` says which policies skip step 2. If the last method that fits in memory misses its
bound, a note says so.
"""

import logging
import math
import threading
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from decbench.chain.linear import HIGHEST, USUAL, has_cheap_lu
from decbench.chain.packing import PackedPolicies, Packing
from decbench.chain.structure import state_graph
from decbench.evaluation.error_bounds import (
    RELATIVE_ERROR,
    UNLIMITED,
    BoundedValue,
    RewardRange,
    steps_that_count,
    with_error_bound,
)
from decbench.evaluation.high_precision import high_precision_value
from decbench.evaluation.reachable import ChainBuilder, Deterministic, ReachableChain
from decbench.model.decpomdp import DecPOMDP
from decbench.model.objective import Objective
from decbench.policy.policy import Controller, Policy
from decbench.util import limits
from decbench.util.budget import Budget
from decbench.util.clock import late_import, off_the_clock
from decbench.util.errors import LimitError

if TYPE_CHECKING:
    from decbench.evaluation.parts import PartValues

# Past this many joint nodes, a policy with few successors per node is likely to reach only a small share of them.
_MANY_JOINT_NODES = 64
_FEW_SUCCESSORS = 8
# A chain's terms are the products π T O λ that writing it out has to sum. These are the limits of a small chain, and
# of a moderate one.
_SMALL_TERMS = 2e6
_MODERATE_TERMS = 5e7
_LARGE_MODEL = 10**6  # entries of T
_BYTES_PER_ENTRY = 128  # of a dense policy's chain, with room to spare
# Nearer to 1 than this, rounding is too large a part of the sweeps' error.
_MAX_SWEPT_GAMMA = 1 - 1e-5
# Where the chain can be written out, the sweeps for one policy are limited to so many per joint node, or at least the
# second number. The limit halves with each miss in a row, down to the third.
_SWEEPS_PER_JOINT_NODE = 100
_MIN_FIRST_SWEEPS = 1000
_MIN_SWEEPS = 30
# An error below this share of a typical reward needs no note, even if J is 0.
_UNNOTICEABLE_ERROR = 1e-12

_UNKNOWN = BoundedValue(math.nan, math.inf)

log = logging.getLogger("decbench")


class Evaluator:
    """Computes the exact values of policies for one objective. Several threads may share it.

    Every method raises StoppedError once the budget has ended, and LimitError if a policy is too large.

    Parameters
    ----------
    objective : Objective
        Its problem has to be exact.
    budget : Budget, optional
        It also gets the progress of long evaluations.
    threads : int, default 1
        The most threads for sweeps.
    max_bytes : float, optional
        The most memory for a chain that is written out, if that is less than the memory limit.

    Examples
    --------
    >>> import decbench
    >>> listen = decbench.Controller.deterministic(0, [0], [[0, 0]], actions=3)
    >>> round(Evaluator(Objective(decbench.load("tiger"), 0.9)).value(decbench.Policy([listen, listen])), 6)
    -20.0
    """

    def __init__(
        self, objective: Objective, budget: Budget | None = None, *, threads: int = 1, max_bytes: float = math.inf
    ) -> None:
        self._objective = objective
        self._budget = budget or Budget()
        self._threads = threads
        self._max_bytes = max_bytes
        self._last: tuple[Policy | None, float] = None, math.nan
        self._series: _Series | None = None
        self._series_lock = threading.Lock()
        self._has_given_up = False
        self._has_noted = False

    def value(self, policy: Policy) -> float:
        """Return a policy's J."""
        return self._value(policy, in_series=False)

    def values(self, policies: Sequence[Policy]) -> list[float]:
        """Return the J of each policy of a series, such as a run's. It may be given in many parts.

        The sweeps for a dense policy start from the solution for the one before. A policy that equals the one before
        gets the very same value, so that a trace never falls by rounding.
        """
        if isinstance(policies, PackedPolicies) and len(policies):
            if self._parts:
                return self._parts.values(policies)
            # Unpacking a policy takes longer than sweeping it, so the problem is asked only about the first.
            has_own_method = self._own_value(policies[0]) is not None
            if not has_own_method and self._plain.horizon is None:
                return self._swept_values(policies)
        return [self._value(policy, in_series=True) for policy in policies]

    def chain(self, controllers: Sequence[Deterministic]) -> ReachableChain:
        """Return the chain of deterministic controllers, each of which is (first node, action[z], successor[z, y])."""
        return self._builder.chain(controllers)

    def quick_value(self, controllers: Sequence[Deterministic]) -> float:
        """Return the value of deterministic controllers without an error bound. It serves only to rank them."""
        return self._chain_value(self.chain(controllers))

    def value_and_chain(self, controllers: Sequence[Deterministic]) -> tuple[float, ReachableChain]:
        """Return the exact J of deterministic controllers, and their chain."""
        chain = self.chain(controllers)
        J = self._chain_value(chain)
        found = with_error_bound(
            J,
            lambda: self._chain_value(replace(chain, reward=np.abs(chain.reward))),
            RewardRange.of(chain.reward),
            self._plain.gamma,
            self._plain.horizon,
            USUAL,
        )
        if found.is_precise:
            return J, chain
        sizes = zip(controllers, self._model.actions, strict=True)
        policy = Policy([Controller.deterministic(*controller, actions=count) for controller, count in sizes])
        return self._first_precise_value(policy, found), chain

    def _value(self, policy: Policy, in_series: bool) -> float:
        self._budget.check()
        last_policy, J = self._last
        if policy is not last_policy:
            policy.check_fits(self._objective.problem)
            own = self._own_value(policy)
            J = self._value_on_tensors(policy, in_series) if own is None else float(own)
            self._last = policy, J
        return J

    def _own_value(self, policy: Policy) -> float | None:
        objective = self._objective
        if self._parts:
            return self._parts.value(policy)
        return objective.problem.exact_value(policy, objective.gamma, objective.horizon, self._budget)

    def _value_on_tensors(self, policy: Policy, in_series: bool) -> float:
        if not self._begins_with_sweeps(policy, in_series):
            return self._first_precise_value(policy, _UNKNOWN)
        gamma = self._plain.gamma
        horizon = self._plain.horizon
        if horizon is not None and horizon < steps_that_count(gamma, RewardRange.of(self._model.R).negligible(USUAL)):
            found = _sweeps().finite_value(self._model, policy, gamma, horizon, self._threads, self._budget)
            return self._first_precise_value(policy, found, self._can_write_out(policy.nodes))
        packing = Packing(self._model, policy.nodes)
        self._series_for(packing)  # This refuses a policy that is too large to pack.
        return self._swept_values(PackedPolicies(packing, packing.pack(policy)[None]))[0]

    def _begins_with_sweeps(self, policy: Policy, in_series: bool) -> bool:
        """The rule that picks the first method. Writing the chain out gives more digits, but may cost far more."""
        model = self._model
        is_infinite = self._plain.horizon is None
        is_large_model = model.T.nnz > _LARGE_MODEL
        if is_sparse(policy):
            return False
        if max(policy.nodes) == 1:
            return is_infinite and is_large_model
        if in_series and is_infinite:
            return True
        terms = model.T.nnz * model.O.nnz / model.O.shape[0] * _node_pairs(policy.nodes)
        if is_large_model or terms > _MODERATE_TERMS or not self._can_write_out(policy.nodes):
            return True
        if terms <= _SMALL_TERMS:
            return False
        # A chain with a cheap LU mixes slowly, so it would need many sweeps.
        return not has_cheap_lu(state_graph(model))

    def _can_write_out(self, nodes: Sequence[int]) -> bool:
        """Whether the chain of a dense policy with these nodes fits in memory."""
        available = min(self._max_bytes, limits.MEMORY.value / 2)
        max_edges = available / _BYTES_PER_ENTRY / _node_pairs(nodes)
        transitions = self._model.T.nnz
        if transitions <= max_edges:
            return True
        # Several actions may share an edge, but a large model's graph would take much memory itself.
        return transitions <= _LARGE_MODEL and state_graph(self._model).nnz <= max_edges

    def _swept_values(self, policies: PackedPolicies) -> list[float]:
        """Step 2 for the infinite horizon, and the further steps for each policy that needs them."""
        with self._series_lock:
            series = self._series_for(policies.packing)
            thetas = policies.thetas
            is_new = (thetas != np.vstack([series.last_theta, thetas[:-1]])).any(axis=1)
            new = PackedPolicies(policies.packing, thetas[is_new])
            values, errors = series.sweep(new.thetas)
            for k in np.flatnonzero(~(errors <= RELATIVE_ERROR * np.abs(values))):
                found = BoundedValue(values[k], errors[k])
                values[k] = self._first_precise_value(new[k], found, series.can_write_out)
            # Each policy gets the value of the last new one, which may be of an earlier call.
            values = np.append(series.last_J, values)[is_new.cumsum()]
            series.last_theta = thetas[-1].copy()
            series.last_J = values[-1]
        return values.tolist()

    def _series_for(self, packing: Packing) -> "_Series":
        series = self._series
        if series is None or series.nodes != packing.nodes:
            self._series = series = None  # The old arrays are freed first.
            sweeper = _sweeps().Sweeper(self._model, packing, self._plain.gamma, self._threads, self._budget)
            series = _Series(sweeper, packing, self._plain.gamma, self._can_write_out(packing.nodes))
            self._series = series
        return series

    def _first_precise_value(self, policy: Policy, best: BoundedValue, can_write_out: bool = True) -> float:
        """Steps 3 to 5, as far as they are needed to improve on `best`."""
        gamma = self._plain.gamma
        horizon = self._plain.horizon
        methods = [
            lambda: self._builder.value(policy, gamma, horizon, USUAL),
            lambda: self._builder.value(policy, gamma, horizon, HIGHEST),
        ]
        if not self._has_given_up:  # Finding out that a chain is too large for decimals takes seconds.
            methods.append(lambda: high_precision_value(self._model, policy, gamma, horizon, self._budget))
        for method in methods:
            if best.is_precise or not can_write_out:
                break
            try:
                found = method()
            except LimitError:
                if best.error == math.inf:
                    raise
                break
            if found.error <= best.error:
                best = found
        if not best.is_precise:
            self._give_up(best.error)
        return float(best.J)

    def _give_up(self, error: float) -> None:
        self._has_given_up = True
        if not self._has_noted and error > _UNNOTICEABLE_ERROR * self._model.reward_scale:
            self._has_noted = True
            log.warning(
                f"J is so small beside the rewards that rounding may change it by {error:.1g}, which is over a "
                "millionth of it. The problem is too large to evaluate in higher precision."
            )

    def _chain_value(self, chain: ReachableChain) -> float:
        return chain.value(self._plain.gamma, self._plain.horizon, self._budget)

    @cached_property
    def _parts(self) -> "PartValues | None":
        if not self._objective.problem.factored:
            return None
        plain = self._objective.plain()
        structure = plain.problem.factored and plain.problem.factored.structure
        if not structure:
            return None

        evaluator_of = partial(Evaluator, budget=self._budget, max_bytes=self._max_bytes)
        parts = late_import("decbench.evaluation.parts")
        return parts.PartValues(structure, plain.gamma, plain.horizon, self._budget, evaluator_of)

    @cached_property
    def _plain(self) -> Objective:
        return self._objective.on_tensors("The exact value").plain()

    @cached_property
    def _model(self) -> DecPOMDP:
        return self._plain.problem.tensors()

    @cached_property
    def _builder(self) -> ChainBuilder:
        return ChainBuilder(self._model, self._budget, self._max_bytes)


def is_sparse(policy: Policy) -> bool:
    """Return whether a policy is deterministic, or is large with few successors per node."""
    if all(agent.is_deterministic for agent in policy.agents):
        return True
    successors = math.prod(agent.edges.nnz / agent.edges.shape[0] for agent in policy.agents)
    return math.prod(policy.nodes) > _MANY_JOINT_NODES and successors <= max(_FEW_SUCCESSORS, max(policy.nodes) / 10)


class _Series:
    """The state of the sweeps for a series of dense policies of one shape."""

    def __init__(self, sweeper: Any, packing: Packing, gamma: float, can_write_out: bool) -> None:
        self.nodes = packing.nodes
        self.can_write_out = can_write_out
        self.last_theta = np.full(packing.size, np.nan)
        self.last_J = math.nan
        self._sweeper = sweeper
        self._gamma = gamma
        self._first_max_sweeps = max(_SWEEPS_PER_JOINT_NODE * packing.joint_nodes, _MIN_FIRST_SWEEPS)
        self._max_sweeps = self._first_max_sweeps

    def sweep(self, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values and their error bounds. A bound is infinite where the chain should be written out."""
        if not self.can_write_out:
            values, errors, _ = self._sweeper.values(thetas, UNLIMITED)
            return values, errors
        if self._gamma > _MAX_SWEPT_GAMMA:
            return np.zeros(len(thetas)), np.full(len(thetas), math.inf)
        values, errors, converged = self._sweeper.values(thetas, self._max_sweeps)
        if converged[-1:].all():
            self._max_sweeps = self._first_max_sweeps
        else:
            self._max_sweeps = max(self._max_sweeps // 2, _MIN_SWEEPS)
        return values, np.where(converged, errors, math.inf)


def _node_pairs(nodes: Sequence[int]) -> float:
    """The number of pairs (z, z') of joint nodes, which may be infinite as a float."""
    return math.prod(float(count * count) for count in nodes)


def _sweeps() -> Any:
    """The module of step 2. Its kernels take long to import, and sparse policies never need them."""
    with off_the_clock():
        from decbench.evaluation import sweeps
    return sweeps

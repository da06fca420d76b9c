"""The M step: how much each log probability changes.

An action's advantage is the mean TD error of the samples that took it. A next node's comes from V, corrected in the
same way. Each mean is shrunk by how much of it is noise, and the change is measured in typical advantages, so neither
the scale of the rewards nor the size of the team matters.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from decbench.algorithms.fitted.basis import Basis
from decbench.algorithms.fitted.linear_value import Design, LinearValue, td_errors
from decbench.algorithms.fitted.samples import Samples
from decbench.algorithms.fitted.tables import PolicyTables
from decbench.algorithms.fitted.tuning import TUNING
from decbench.compiled.jit import entry
from decbench.model.sampler import Sampler
from decbench.util.budget import Budget

_TINY = 1e-12

# Sums amounts[agent, row, choice] over those from which one statistic is estimated.
_Pool = Callable[[np.ndarray], np.ndarray]


class _Posterior(NamedTuple):
    means: np.ndarray  # each choice's mean error, shrunk towards zero
    variance: np.ndarray  # of the true means
    prior_weight: np.ndarray  # in samples


class Credit:
    """Credit assignment in a large team: the part of each error that arises near an agent. The rest is mostly noise.

    The reward is fitted as a sum over agents, as V is.

    Attributes
    ----------
    near : scipy.sparse.csr_array
        [agent, other] is 1 if the other is near the agent. That follows from the graph of a factored problem. On any
        other problem, agents with close indices count as near.
    """

    def __init__(self, basis: Basis, problem: Sampler) -> None:
        # In this fit, an agent's last action takes the place of its node.
        self._rewards = LinearValue(basis, problem.actions)
        factored = getattr(problem, "factored", None)
        if factored:
            self.near = factored.neighbourhoods.agents_near
        else:
            distances = range(-TUNING.reach, TUNING.reach + 1)
            self.near = sparse.csr_array(sparse.diags([1.0] * len(distances), distances, (problem.agents,) * 2))

    @staticmethod
    def applies(basis: Basis, agents: int) -> bool:
        """Return whether the team is large, and some basis functions belong to single agents."""
        has_local_functions = any(function.agent is not None for function in basis.functions)
        return agents >= TUNING.min_agents_for_credit and has_local_functions

    def nearby_errors(
        self, V: LinearValue, design: Design, samples: Samples, gamma: float, trace_decay: float
    ) -> Iterator[np.ndarray]:
        """Yield, for each agent in turn, the TD(λ) errors of its own and its neighbours' terms."""
        reward_design = self._fit_rewards(design, samples)
        agents = len(samples.nodes)
        has_next = samples.following >= 0
        samples_per_step = np.bincount(samples.times[samples.weights > 0], minlength=samples.times[-1] + 1) + 1e-9
        no_values = np.zeros(len(samples.times))
        one_step_errors = np.empty((agents, len(samples.times)))
        for agent in range(agents):
            rewards = np.where(has_next, self._rewards.part(reward_design, agent)[samples.following], 0.0)
            one_step_errors[agent] = td_errors(samples, rewards, V.part(design, agent), gamma, 0.0)
        for first, last in pairwise(self.near.indptr):
            total = one_step_errors[self.near.indices[first:last]].sum(axis=0)
            # Per-agent TD errors need not have zero mean, so each step's mean is subtracted.
            means = np.bincount(samples.times, total) / samples_per_step
            yield td_errors(samples, total - means[samples.times], no_values, gamma, trace_decay)

    def _fit_rewards(self, design: Design, samples: Samples) -> Design:
        """Explain each reward by the actions before it and the state after it. Return the design of that fit."""
        previous = samples.previous
        last_actions = self._rewards.node_rows(samples.actions.take(previous, axis=1))
        reward_design = design._replace(terms=self._rewards.terms, nodes=last_actions)
        weights = np.where(previous >= 0, samples.weights[previous], 0.0)
        self._rewards.regress(reward_design, samples.rewards[previous], weights)
        return reward_design


def log_changes(
    tables: PolicyTables,
    V: LinearValue,
    design: Design,
    samples: Samples,
    errors: np.ndarray,
    nearby_errors: Iterator[np.ndarray] | None,
    near: sparse.csr_array | None,
    step_size: float,
    tied: bool,
    budget: Budget,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the changes of log `tables.action` and of log `tables.transition`.

    If `nearby_errors` gives each agent's own part of the errors, that part is shrunk separately from the rest, with
    the statistics of the agents that are `near`.
    """
    F = samples.weights
    unit = float(np.abs(errors).max()) or 1.0
    agents = len(samples.nodes)
    part_count = 2 if nearby_errors else 1
    # The axes are agent, part of the errors, row, choice, and the three sums of `_tally`.
    by_action = np.zeros((agents, part_count, *tables.action.shape[1:], 3))
    by_node = np.zeros((agents, part_count, *tables.transition.shape[1:], 3))
    node_values = np.zeros(tables.transition.shape)
    for agent in range(agents):
        budget.check()
        nodes = samples.nodes[agent]
        actions = samples.actions[agent]
        entered_by = tables.transition_rows(nodes, samples.observations[agent], samples.previous)
        parts = [errors]
        if nearby_errors:
            nearby = next(nearby_errors)
            parts = [nearby, errors - nearby]
        for k, part in enumerate(parts):
            mean = F @ part / len(F)
            _tally(nodes, actions, entered_by, F, part, mean, unit, by_action[agent, k], by_node[agent, k])
        V.add_by_node(design, agent, entered_by, F, node_values[agent])

    def change(probabilities: np.ndarray, tallies: np.ndarray, values: np.ndarray) -> np.ndarray:
        if tied:
            probabilities = probabilities[:1]
            tallies = tallies.sum(axis=0, keepdims=True)
            values = values.sum(axis=0, keepdims=True)
        advantages = _advantages(probabilities, tallies, values / unit, None if tied else near)
        return (step_size * advantages).clip(-TUNING.max_log_change, TUNING.max_log_change)

    # V does not depend on the action, so it says nothing of an action's advantage.
    action_change = change(tables.action, by_action, np.zeros(tables.action.shape))
    return action_change, change(tables.transition, by_node, node_values)


def _advantages(
    probabilities: np.ndarray, tallies: np.ndarray, values: np.ndarray, near: sparse.csr_array | None
) -> np.ndarray:
    """Return advantages[agent, row, choice], in units of their own standard deviation."""
    has_distant_part = tallies.shape[1] > 1
    # With nearby errors, each neighbourhood has its own units: a few agents may have far more to gain than the others.
    pool: _Pool = _over_all if near is None else partial(_over_neighbours, near)
    visits = tallies[:, 0, ..., 0].sum(axis=-1, keepdims=True) + _TINY
    from_V = (values - (probabilities * values).sum(axis=-1, keepdims=True)) / visits
    posterior = _shrunk(tallies[:, 0], TUNING.min_signal, pool)
    advantages = posterior.means + from_V * visits / (visits + posterior.prior_weight)
    variance = posterior.variance + pool(visits * probabilities * from_V**2) / pool(visits)
    if has_distant_part:
        distant = _shrunk(tallies[:, 1], TUNING.min_distant_signal, _over_all)
        advantages = advantages + distant.means
        variance = variance + distant.variance
    advantages -= (probabilities * advantages).sum(axis=-1, keepdims=True)
    return advantages / np.sqrt(variance + _TINY**2)


def _shrunk(tally: np.ndarray, min_signal: float, pool: _Pool) -> _Posterior:
    """Shrink the mean errors by empirical Bayes. Their true variance is what is left after that of chance."""
    mass, sums, squares = np.moveaxis(tally, -1, 0)
    shares = mass / (mass.sum(axis=-1, keepdims=True) + _TINY)
    sums = sums - shares * sums.sum(axis=-1, keepdims=True)
    noise = pool(squares) / pool(mass) + _TINY**2
    by_chance = np.maximum(noise, pool(squares / (mass + _TINY) * (1 - shares)))
    observed = pool(sums**2 / (mass + _TINY))
    variance = np.maximum(observed - by_chance, min_signal * by_chance) / pool(mass)
    prior_weight = noise / variance
    return _Posterior(sums / (mass + prior_weight), variance, prior_weight)


def _over_all(amounts: np.ndarray) -> np.ndarray:
    return amounts.sum(keepdims=True)


def _over_neighbours(near: sparse.csr_array, amounts: np.ndarray) -> np.ndarray:
    return (near @ amounts.sum(axis=(1, 2)))[:, None, None]


@entry
def _tally(
    nodes: np.ndarray,
    actions: np.ndarray,
    entered_by: np.ndarray,
    F: np.ndarray,
    errors: np.ndarray,
    mean: float,
    unit: float,
    by_action: np.ndarray,
    by_node: np.ndarray,
) -> None:
    """For each choice in each row, sum its samples' weights, their weighted errors, and the squares of those."""
    for s in range(len(F)):
        error = F[s] * (errors[s] - mean) / unit
        # An unsigned index spares the check for a negative one.
        node = np.uint64(nodes[s])
        action = np.uint64(actions[s])
        row = np.uint64(entered_by[s])
        for k, amount in enumerate((F[s], error, error * error)):
            by_action[node, action, k] += amount
            by_node[row, node, k] += amount

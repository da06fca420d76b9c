"""The M step: how far each log probability moves.

An action's advantage is the mean error of the samples that took it. A next node's comes from V, corrected in the same
way. Each mean is shrunk by how much of it is noise, and the move is measured in typical advantages, so neither the
scale of the rewards nor the size of the team matters.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from decbench.algorithms.fitted.basis import Basis
from decbench.algorithms.fitted.linear_value import Design, LinearValue, td_errors
from decbench.algorithms.fitted.samples import Samples
from decbench.algorithms.fitted.tables import PolicyTables
from decbench.algorithms.fitted.tuning import TUNING
from decbench.compiled.jit import entry
from decbench.util.budget import Budget

_TINY = 1e-12


class Credit:
    """Credit assignment in a large team: the part of each error that arises near an agent. The rest is mostly noise.

    The reward is fitted as a sum over agents, as V is. Agents with close indices count as near.
    """

    def __init__(self, basis: Basis, actions: Sequence[int]) -> None:
        self._rewards = LinearValue(basis, actions)

    @staticmethod
    def applies(basis: Basis, agents: int) -> bool:
        """Whether the team is large, and some basis functions belong to single agents."""
        return agents >= TUNING.credit_team and any(function.agent is not None for function in basis.functions)

    def nearby(
        self, V: LinearValue, design: Design, samples: Samples, gamma: float, trace: float
    ) -> Iterator[np.ndarray]:
        """For each agent in turn, the errors of its neighbours' and its own terms."""
        # A reward is explained by the actions before it and the state after it.
        before = samples.previous
        after = design._replace(
            terms=self._rewards.terms, nodes=self._rewards.node_rows(samples.actions.take(before, axis=1))
        )
        self._rewards.regress(after, samples.rewards[before], np.where(before >= 0, samples.weights[before], 0))
        agents = len(samples.nodes)
        window: dict[int, np.ndarray] = {}
        total, zeros = np.zeros((2, len(before)))
        counts = np.bincount(samples.times, samples.weights > 0) + 1e-9
        for agent in range(agents + TUNING.reach):
            if agent < agents:
                rewards = np.where(samples.following >= 0, self._rewards.part(after, agent)[samples.following], 0)
                window[agent] = td_errors(samples, rewards, V.part(design, agent), gamma, 0.0)
                total += window[agent]
            total -= window.pop(agent - 2 * TUNING.reach - 1, 0)
            if agent >= TUNING.reach:
                # Per-agent TD errors need not have zero mean, so each step's mean is subtracted.
                means = np.bincount(samples.times, total) / counts
                yield td_errors(samples, total - means[samples.times], zeros, gamma, trace)


def moves(
    rows: PolicyTables,
    V: LinearValue,
    design: Design,
    samples: Samples,
    errors: np.ndarray,
    nearby: Iterator[np.ndarray] | None,
    rate: float,
    tied: bool,
    budget: Budget,
) -> tuple[np.ndarray, np.ndarray]:
    """The changes of log `rows.action` and log `rows.transition`. `nearby` errors are shrunk separately."""
    F = samples.weights
    unit = float(np.abs(errors).max()) or 1.0
    tables = (rows.action, rows.transition)
    # [agent, part of the errors, row, choice, sum]
    tallies = [np.zeros((len(table), 2 if nearby else 1, *table.shape[1:], 3)) for table in tables]
    predicted = [np.zeros(table.shape) for table in tables]
    for i, nodes in enumerate(samples.nodes):
        budget.check()
        entered_by = rows.transition_rows(nodes, samples.observations[i], samples.previous)
        parts = [errors]
        if nearby:
            near = next(nearby)
            parts = [near, errors - near]
        for k, part in enumerate(parts):
            by_action = tallies[0][i, k]
            by_node = tallies[1][i, k]
            _tally(nodes, samples.actions[i], entered_by, F, part, F @ part / len(F), unit, by_action, by_node)
        V.add_by_node(design, i, entered_by, F, predicted[1][i])
    found = []
    for table, tally, from_V in zip(tables, tallies, predicted, strict=True):
        if tied:
            table = table[:1]
            tally = tally.sum(axis=0, keepdims=True)
            from_V = from_V.sum(axis=0, keepdims=True)
        found.append((rate * _advantages(table, tally, from_V / unit)).clip(-TUNING.largest_move, TUNING.largest_move))
    return found[0], found[1]


def _advantages(probabilities: np.ndarray, tallies: np.ndarray, from_V: np.ndarray) -> np.ndarray:
    first, *rest = tallies.swapaxes(0, 1)
    # With nearby errors, each neighbourhood has its own units: a few agents may have far more to gain than the others.
    pool = _over_neighbours if rest else _over_all
    visits = first[..., 0].sum(axis=-1, keepdims=True) + _TINY
    from_V = (from_V - (probabilities * from_V).sum(axis=-1, keepdims=True)) / visits
    advantages, variance, prior_weight = _shrunk(first, TUNING.min_signal, pool)
    advantages += from_V * visits / (visits + prior_weight)
    variance = variance + pool(visits * probabilities * from_V**2) / pool(visits)
    for distant in rest:
        means, spread, _ = _shrunk(distant, TUNING.min_distant_signal, _over_all)
        advantages = advantages + means
        variance = variance + spread
    advantages -= (probabilities * advantages).sum(axis=-1, keepdims=True)
    return advantages / np.sqrt(variance + _TINY**2)


def _shrunk(tally: np.ndarray, least: float, pool: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, ...]:
    """Empirical Bayes: each choice's mean error, the variance of the true means, and the prior's weight in samples."""
    mass, sums, squares = np.moveaxis(tally, -1, 0)
    shares = mass / (mass.sum(axis=-1, keepdims=True) + _TINY)
    sums = sums - shares * sums.sum(axis=-1, keepdims=True)
    noise = pool(squares) / pool(mass) + _TINY**2
    by_chance = np.maximum(noise, pool(squares / (mass + _TINY) * (1 - shares)))
    variance = np.maximum(pool(sums**2 / (mass + _TINY)) - by_chance, least * by_chance) / pool(mass)
    return sums / (mass + noise / variance), variance, noise / variance


def _over_all(amounts: np.ndarray) -> np.ndarray:
    return amounts.sum(keepdims=True)


def _over_neighbours(amounts: np.ndarray) -> np.ndarray:
    reach = TUNING.reach
    sums = np.convolve(amounts.sum(axis=(1, 2)), np.ones(2 * reach + 1))
    return sums[reach:-reach, None, None]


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
    """For each choice in each row: the sum of its samples' weights, of their weighted errors, and of their squares."""
    for s in range(len(F)):
        error = F[s] * (errors[s] - mean) / unit
        node = np.uint64(nodes[s])
        action = np.uint64(actions[s])
        row = np.uint64(entered_by[s])
        for k, amount in enumerate((F[s], error, error * error)):
            by_action[node, action, k] += amount
            by_node[row, node, k] += amount

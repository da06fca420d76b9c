"""V(x, z) as a sum of terms, fitted to the backward Bellman equation V = r + γ P V on samples.

A term is a function of the basis with a weight for each of its cells and each node of one agent, or each joint node.
The cost of a sample follows the number of terms, which grows linearly with the agents and the features.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from decbench.algorithms.fitted.basis import Basis, Function
from decbench.algorithms.fitted.samples import Samples
from decbench.algorithms.fitted.tuning import TUNING
from decbench.compiled.jit import entry

_PRIOR_SAMPLES = TUNING.prior_samples  # Kernels cannot read a dataclass.
# The columns of the table of terms.
_FUNCTION, _FACTOR, _GROUP, _NODES, _FIRST = range(5)


class Design(NamedTuple):
    """What the kernels need to know of the samples."""

    terms: np.ndarray
    cells: np.ndarray
    factors: np.ndarray
    nodes: np.ndarray  # [group, sample]: a row for each agent, then the joint node, then zeros


class LinearValue:
    """A linear function of the state and the agents' nodes, which is fitted incrementally."""

    def __init__(self, basis: Basis, nodes: Sequence[int]) -> None:
        self._basis = basis
        self._nodes = nodes
        agents = len(nodes)
        self._has_joint = agents > 1 and max(math.prod(nodes), 2**agents) <= TUNING.max_joint_nodes
        self._strides = np.cumprod([1, *nodes[:0:-1]])[::-1] if self._has_joint else np.zeros(agents, dtype=int)

        terms: list[tuple[int, ...]] = []
        # For each agent, the terms that depend on its node, and how far apart its nodes' weights are.
        terms_of: list[list[tuple[int, int]]] = [[] for _ in nodes]
        weights = 0
        lines = 0
        for index, function in enumerate(basis.functions):
            if function.line:
                lines += 1
            for group, count in self._groups(function, is_constant=index == 0):
                if group < agents:
                    terms_of[group].append((len(terms), 1))
                elif group == agents:
                    for agent in range(agents):
                        terms_of[agent].append((len(terms), self._strides[agent]))
                terms.append((index, lines if function.line else 0, group, count, weights))
                weights += function.cells * count
        self.terms = np.array(terms, dtype=np.int64)
        self._terms_of = [np.array(pairs, dtype=np.int64) for pairs in terms_of]
        self._weights = np.zeros(weights)
        self._evidence = np.zeros(weights)

    def _groups(self, function: Function, is_constant: bool) -> list[tuple[int, int]]:
        """The rows of `Design.nodes` with which a function forms terms, each with its number of nodes."""
        agents = len(self._nodes)
        groups = [(agents + 1, 1)] if is_constant else []
        if function.agent is None:
            groups += enumerate(self._nodes)
        else:
            groups.append((function.agent, self._nodes[function.agent]))
        if self._has_joint:
            groups.append((agents, math.prod(self._nodes)))
        return groups

    def design(self, samples: Samples) -> Design:
        """The basis, evaluated at the samples."""
        return Design(self.terms, *self._basis.apply(samples), self.node_rows(samples.nodes))

    def node_rows(self, nodes: np.ndarray) -> np.ndarray:
        """`Design.nodes` for nodes[agent, sample]."""
        joint = self._strides @ nodes if self._has_joint else nodes[0]
        return np.vstack([nodes, joint, np.zeros_like(joint)], dtype=np.int32)

    def values(self, design: Design) -> np.ndarray:
        """V of each sample."""
        values = np.zeros(design.cells.shape[1])
        _add_values(*design, self._weights, values)
        return values

    def part(self, design: Design, agent: int) -> np.ndarray:
        """The sum of the terms that depend on one agent's node."""
        return self.values(design._replace(terms=self.terms[self._terms_of[agent][:, 0]]))

    def add_by_node(self, design: Design, agent: int, rows: np.ndarray, F: np.ndarray, sums: np.ndarray) -> None:
        """Add to sums[row of a sample, z] its weight times that part, had the agent been in node z."""
        _add_by_node(*design, self._weights, agent, self._nodes[agent], self._terms_of[agent], rows, F, sums)

    def fit(self, design: Design, samples: Samples, values: np.ndarray, gamma: float, trace: float) -> np.ndarray:
        """Fit V to TD(λ) returns, starting from the estimates in `values`. Return the errors that remain."""
        errors = td_errors(samples, samples.rewards, values, gamma, trace)
        F = samples.weights * _precision(samples, errors)
        for _ in range(TUNING.sweeps):
            values = self.regress(design, values + errors, F)
            errors = td_errors(samples, samples.rewards, values, gamma, trace)
        return errors

    def regress(self, design: Design, targets: np.ndarray, F: np.ndarray) -> np.ndarray:
        """One sweep of weighted least squares, which returns the new values."""
        self._evidence *= 1 - TUNING.forgetting * min(1, TUNING.few_terms / len(self.terms))
        errors = targets - self.values(design)
        mean = F @ errors / (F.sum() or 1.0)
        self._weights[0] += mean
        errors -= mean
        _sweep(*design, F, self._evidence, np.empty_like(self._weights), self._weights, errors)
        return targets - errors


def _precision(samples: Samples, errors: np.ndarray) -> np.ndarray:
    """Inverse-variance weights by time step. In a large team the variance differs by orders of magnitude."""
    errors = errors / (np.abs(errors).max() or 1.0)
    counts = np.bincount(samples.times)
    means = np.bincount(samples.times, errors) / counts
    variances = np.bincount(samples.times, (errors - means[samples.times]) ** 2)[samples.times] / counts[samples.times]
    typical = np.average(variances, weights=samples.weights) + 1e-12
    return typical / (variances + 0.1 * typical)


def td_errors(samples: Samples, rewards: np.ndarray, values: np.ndarray, gamma: float, trace: float) -> np.ndarray:
    """Each sample's TD(λ) error, where λ is `trace`."""
    errors = np.empty(len(values))
    _td_errors(rewards, samples.weights, samples.following, values, gamma, trace, errors)
    return errors


@entry
def _td_errors(
    rewards: np.ndarray,
    weights: np.ndarray,
    following: np.ndarray,
    values: np.ndarray,
    gamma: float,
    trace: float,
    errors: np.ndarray,
) -> None:
    for s in range(len(rewards) - 1, -1, -1):
        later = following[s]
        ahead = values[later] + trace * errors[later] if later >= 0 else 0.0
        errors[s] = rewards[s] + gamma * ahead - values[s] if weights[s] else 0.0


@entry
def _add_values(
    terms: np.ndarray,
    cells: np.ndarray,
    factors: np.ndarray,
    nodes: np.ndarray,
    weights: np.ndarray,
    values: np.ndarray,
) -> None:
    for term in terms:
        cell = cells[term[_FUNCTION]]
        factor = factors[term[_FACTOR]]
        node = nodes[term[_GROUP]]
        first = term[_FIRST]
        count = term[_NODES]
        for s in range(len(values)):
            values[s] += factor[s] * weights[np.uint64(first + cell[s] * count + node[s])]


@entry
def _add_by_node(
    terms: np.ndarray,
    cells: np.ndarray,
    factors: np.ndarray,
    nodes: np.ndarray,
    weights: np.ndarray,
    agent: int,
    choices: int,
    agent_terms: np.ndarray,
    rows: np.ndarray,
    F: np.ndarray,
    sums: np.ndarray,
) -> None:
    for k in range(len(agent_terms)):
        term = terms[agent_terms[k, 0]]
        stride = agent_terms[k, 1]
        cell = cells[term[_FUNCTION]]
        factor = factors[term[_FACTOR]]
        node = nodes[term[_GROUP]]
        first = term[_FIRST]
        count = term[_NODES]
        for s in range(len(F)):
            slot = first + cell[s] * count + node[s] - stride * nodes[agent, s]
            row = np.uint64(rows[s])
            weight = F[s] * factor[s]
            for z in range(choices):
                sums[row, z] += weight * weights[np.uint64(slot + stride * z)]


@entry
def _sweep(
    terms: np.ndarray,
    cells: np.ndarray,
    factors: np.ndarray,
    nodes: np.ndarray,
    F: np.ndarray,
    evidence: np.ndarray,
    sums: np.ndarray,
    weights: np.ndarray,
    errors: np.ndarray,
) -> None:
    """Backfitting: least squares for one term after another. Earlier samples damp the change of each weight."""
    for t in range(1, len(terms)):
        term = terms[t]
        cell = cells[term[_FUNCTION]]
        factor = factors[term[_FACTOR]]
        node = nodes[term[_GROUP]]
        first = term[_FIRST]
        count = term[_NODES]
        end = terms[t + 1, _FIRST] if t + 1 < len(terms) else len(weights)
        for slot in range(first, end):
            sums[slot] = 0.0
        for s in range(len(errors)):
            at = np.uint64(first + cell[s] * count + node[s])
            evidence[at] += F[s] * factor[s] * factor[s]
            sums[at] += F[s] * factor[s] * errors[s]
        for slot in range(first, end):
            sums[slot] /= evidence[slot] + _PRIOR_SAMPLES
            weights[slot] += sums[slot]
        for s in range(len(errors)):
            errors[s] -= factor[s] * sums[np.uint64(first + cell[s] * count + node[s])]

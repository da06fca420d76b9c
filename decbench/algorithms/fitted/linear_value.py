"""V(x, z) as a sum of terms, fitted to the backward Bellman equation V = r + γ P V on samples.

A term is a function of the basis with a weight for each of its cells and each node of one agent, or each joint node.
The cost of a sample follows the number of terms, which grows linearly with the agents and the features.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from decbench.algorithms.fitted.basis import Basis
from decbench.algorithms.fitted.samples import Samples
from decbench.algorithms.fitted.tuning import TUNING
from decbench.compiled.jit import entry

_PRIOR_SAMPLES = TUNING.prior_samples  # Kernels cannot read a dataclass.
# The columns of the table of terms: the term's rows in a design's cells, factors and nodes, the number of nodes that it
# tells apart, and the index of its first weight.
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
        # These follow the agents' own rows in `Design.nodes`.
        joint_group = agents
        constant_group = agents + 1
        node_counts = [*nodes, math.prod(nodes), 1]
        has_joint_terms = agents > 1 and max(node_counts[joint_group], 2**agents) <= TUNING.max_joint_nodes
        # The joint node is a number whose digits are the agents' nodes, the last agent's lowest.
        self._strides = np.zeros(agents, dtype=int)
        if has_joint_terms:
            self._strides[:] = [math.prod(nodes[agent + 1 :]) for agent in range(agents)]

        terms: list[tuple[int, ...]] = []
        # For each agent, the terms that depend on its node, and how far apart its nodes' weights are.
        own_terms: list[list[tuple[int, int]]] = [[] for _ in nodes]
        weight_count = 0
        linear_count = 0
        for index, function in enumerate(basis.functions):
            factor = 0
            if function.linear:
                linear_count += 1
                factor = linear_count
            groups = [constant_group] if index == 0 else []
            groups += range(agents) if function.agent is None else [function.agent]
            if has_joint_terms:
                groups.append(joint_group)
            for group in groups:
                if group < agents:
                    own_terms[group].append((len(terms), 1))
                elif group == joint_group:
                    for agent in range(agents):
                        own_terms[agent].append((len(terms), self._strides[agent]))
                terms.append((index, factor, group, node_counts[group], weight_count))
                weight_count += function.cells * node_counts[group]
        self.terms = np.array(terms, dtype=np.int64)
        self._own_terms = [np.array(pairs, dtype=np.int64) for pairs in own_terms]
        self._weights = np.zeros(weight_count)
        # For each weight, the sum of the squared factors of the samples that it has been fitted to.
        self._evidence = np.zeros(weight_count)

    def design(self, samples: Samples) -> Design:
        """Return the basis, evaluated at the samples."""
        return Design(self.terms, *self._basis.apply(samples), self.node_rows(samples.nodes))

    def node_rows(self, nodes: np.ndarray) -> np.ndarray:
        """Return `Design.nodes` for nodes[agent, sample]."""
        joint = self._strides @ nodes if self._strides.any() else nodes[0]
        return np.vstack([nodes, joint, np.zeros_like(joint)], dtype=np.int32)

    def values(self, design: Design) -> np.ndarray:
        """Return V of each sample."""
        values = np.zeros(design.cells.shape[1])
        _add_values(*design, self._weights, values)
        return values

    def part(self, design: Design, agent: int) -> np.ndarray:
        """Return the sum of the terms that depend on one agent's node."""
        return self.values(design._replace(terms=self.terms[self._own_terms[agent][:, 0]]))

    def add_by_node(self, design: Design, agent: int, rows: np.ndarray, F: np.ndarray, sums: np.ndarray) -> None:
        """Add to sums[row of a sample, z] its weight times the agent's `part`, had it been in node z."""
        _add_by_node(*design, self._weights, agent, self._nodes[agent], self._own_terms[agent], rows, F, sums)

    def fit(self, design: Design, samples: Samples, values: np.ndarray, gamma: float, trace_decay: float) -> np.ndarray:
        """Fit V to TD(λ) returns, starting from the estimates in `values`. Return the errors that remain."""
        errors = td_errors(samples, samples.rewards, values, gamma, trace_decay)
        F = samples.weights * _precision(samples, errors)
        for _ in range(TUNING.sweeps):
            values = self.regress(design, values + errors, F)
            errors = td_errors(samples, samples.rewards, values, gamma, trace_decay)
        return errors

    def regress(self, design: Design, targets: np.ndarray, F: np.ndarray) -> np.ndarray:
        """Make one sweep of weighted least squares, and return the new values."""
        self._evidence *= 1 - TUNING.forgetting * min(1, TUNING.few_terms / len(self.terms))
        errors = targets - self.values(design)
        mean = F @ errors / (F.sum() or 1.0)
        self._weights[0] += mean
        errors -= mean
        _sweep(*design, F, self._evidence, np.empty_like(self._weights), self._weights, errors)
        return targets - errors


def _precision(samples: Samples, errors: np.ndarray) -> np.ndarray:
    """Return inverse-variance weights by time step. In a large team the variance differs by orders of magnitude."""
    errors = errors / (np.abs(errors).max() or 1.0)
    counts = np.bincount(samples.times)
    means = np.bincount(samples.times, errors) / counts
    step_variances = np.bincount(samples.times, (errors - means[samples.times]) ** 2) / counts
    variances = step_variances[samples.times]
    typical = np.average(variances, weights=samples.weights) + 1e-12
    return typical / (variances + 0.1 * typical)


def td_errors(
    samples: Samples, rewards: np.ndarray, values: np.ndarray, gamma: float, trace_decay: float
) -> np.ndarray:
    """Return each sample's TD(λ) error, where λ is `trace_decay`."""
    errors = np.empty(len(values))
    _td_errors(rewards, samples.weights, samples.following, values, gamma, trace_decay, errors)
    return errors


@entry
def _td_errors(
    rewards: np.ndarray,
    weights: np.ndarray,
    following: np.ndarray,
    values: np.ndarray,
    gamma: float,
    trace_decay: float,
    errors: np.ndarray,
) -> None:
    for s in range(len(rewards) - 1, -1, -1):
        if weights[s] == 0:
            errors[s] = 0.0
            continue
        later = following[s]
        ahead = values[later] + trace_decay * errors[later] if later >= 0 else 0.0
        errors[s] = rewards[s] + gamma * ahead - values[s]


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
    own_terms: np.ndarray,
    rows: np.ndarray,
    F: np.ndarray,
    sums: np.ndarray,
) -> None:
    for k in range(len(own_terms)):
        term = terms[own_terms[k, 0]]
        stride = own_terms[k, 1]
        cell = cells[term[_FUNCTION]]
        factor = factors[term[_FACTOR]]
        node = nodes[term[_GROUP]]
        first = term[_FIRST]
        count = term[_NODES]
        for s in range(len(F)):
            # This is the index of the weight that the sample would have with the agent in node 0.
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
    """Backfit one term after another, but for the constant. Earlier samples damp the change of each weight."""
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

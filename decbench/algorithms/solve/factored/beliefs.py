"""Point-based backups for one agent whose rewards depend on the step.

The solver in `point_based/` proves its result for one fixed reward. This one is for hundreds of similar rewards in a
row: it keeps a sample of beliefs for each step, and a response is one backward pass over them (Pineau, Gordon and
Thrun, 2003).
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from decbench.algorithms.solve.graphs import Graph, trimmed
from decbench.model.decpomdp import DecPOMDP
from decbench.util.budget import Budget
from decbench.util.grouping import distinct_rows

BELIEFS_PER_STEP = 120
# In the sample, another action than the best counts as this likely. The power evens out rare and common beliefs.
_DEVIATION = 0.1
_EVENING_POWER = 0.5


class _Layer(NamedTuple):
    """The beliefs [b, x] of one step, and the probabilities [(b, a, y), x'] of what follows them."""

    beliefs: sparse.csr_array
    successors: sparse.csr_array


class Responder:
    """Finds deterministic controllers with a layer for each of so many steps."""

    def __init__(self, model: DecPOMDP, steps: int, random: np.random.Generator, budget: Budget) -> None:
        self._model = model
        self.steps = steps
        self._random = random
        self._budget = budget
        X = model.states
        self._T = [model.T[a * X : (a + 1) * X] for a in range(model.joint_actions)]
        self._O = model.O.toarray().reshape(model.joint_actions, X, -1)
        moves = [T @ sparse.diags(seen) for T, O in zip(self._T, self._O, strict=True) for seen in O.T]
        self._moves = sparse.csr_array(sparse.hstack(moves, format="csr"))
        self._moves.eliminate_zeros()
        self._signature = random.random(X)
        self._layers: list[_Layer] = []
        # For each step, the α-vectors [x, node] of the last pass, and zeros after the end.
        self._alphas = [np.zeros((X, 1))] * (steps + 1)

    @property
    def seconds(self) -> float:
        """The estimated time of a response."""
        return self.steps * (1e-3 + 2e-8 * self._model.T.nnz)

    def respond(self, rewards: np.ndarray, resample: bool = True) -> Graph:
        """Return a controller for the discounted rewards [step, x, a].

        With `resample`, the beliefs are first drawn anew, along the choices of the last response.
        """
        if resample or not self._layers:
            self._sample(rewards)
        actions = []
        successors = []
        for step in reversed(range(self.steps)):
            self._budget.check()
            Q, best_nodes = self._look_ahead(self._layers[step], rewards[step], step)
            best_action = Q.argmax(axis=1)
            plans = np.column_stack([best_action, best_nodes[np.arange(len(Q)), best_action]])
            plans = plans[distinct_rows(plans)[0]]
            self._alphas[step] = self._backup(plans, rewards[step], self._alphas[step + 1])
            actions.append(plans[:, 0])
            successors.append(plans[:, 1:])
        actions.reverse()
        successors.reverse()
        first = np.cumsum([0, *map(len, actions)])
        edges = [own + first[step + 1] for step, own in enumerate(successors)]
        edges[-1][:] = np.arange(first[-2], first[-1])[:, None]  # The last nodes stay as they are.
        return trimmed(Graph(0, np.concatenate(actions), np.concatenate(edges)))

    def _look_ahead(self, layer: _Layer, rewards: np.ndarray, step: int) -> tuple[np.ndarray, np.ndarray]:
        """Return Q[b, a], and the best next node [b, a, y]."""
        values = layer.successors @ self._alphas[step + 1]
        shape = (layer.beliefs.shape[0], len(self._T), -1)
        Q = layer.beliefs @ rewards + values.max(axis=1).reshape(shape).sum(axis=2)
        return Q, values.argmax(axis=1).reshape(shape)

    def _backup(self, plans: np.ndarray, rewards: np.ndarray, later: np.ndarray) -> np.ndarray:
        """Return the α-vectors of plans, each of which is an action and then a next node for each observation."""
        alphas = rewards[:, plans[:, 0]]
        for a in np.unique(plans[:, 0]):
            takes = plans[:, 0] == a
            alphas[:, takes] += self._T[a] @ np.einsum("xy,xny->xn", self._O[a], later[:, plans[takes, 1:]])
        return np.ascontiguousarray(alphas)

    def _sample(self, rewards: np.ndarray) -> None:
        X = self._model.states
        beliefs = sparse.csr_array(self._model.start[None])
        weights: np.ndarray = np.ones(1)
        self._layers = []
        for step in range(self.steps):
            self._budget.check()
            layer = _Layer(beliefs, sparse.csr_array((beliefs @ self._moves).reshape(-1, X)))
            self._layers.append(layer)
            Q, _ = self._look_ahead(layer, rewards[step], step)
            choices = np.where(np.max(Q, axis=1, keepdims=True) == Q, 1, _DEVIATION)
            chances = layer.successors.sum(axis=1)
            reach = (weights[:, None] * choices).repeat(self._O.shape[2]) * chances
            possible = np.flatnonzero(reach > 0)
            # Histories that lead to the same belief have the same signature.
            signatures = (layer.successors @ self._signature)[possible] / chances[possible]
            _, first, index = np.unique(signatures.round(12), return_index=True, return_inverse=True)
            weights = np.bincount(index, reach[possible])
            kept = np.argsort(self._random.exponential(size=len(first)) / weights**_EVENING_POWER)[:BELIEFS_PER_STEP]
            rows = possible[first[kept]]
            beliefs = layer.successors[rows]
            beliefs.data /= np.repeat(chances[rows], np.diff(beliefs.indptr))
            weights = weights[kept] / weights[kept].sum()

"""EM, BEM and MBEM in plain NumPy, in the symbols of Tottori and Kobayashi (2021). Run it: python plain_em.py

Indices: x and s are the state and the next one, z and w the joint node and the next one, a and y joint too.
"""

from collections.abc import Callable
from functools import reduce

import numpy as np
from numpy import ndarray

import decbench

GAMMA, EPSILON = 0.99, 0.1


def em(p0: ndarray, r: ndarray, P: ndarray, F: ndarray, V: ndarray) -> tuple[ndarray, ndarray]:
    """Algorithm 1: sum the forward and backward messages up to T_max."""
    F, V, alpha, beta = p0, r, p0, r
    for t in range(1, int(np.log((1 - GAMMA) * EPSILON) / np.log(GAMMA)) + 1):
        alpha, beta = P.T @ alpha, P @ beta
        F, V = F + GAMMA**t * alpha, V + GAMMA**t * beta
    return F, V


def bem(p0: ndarray, r: ndarray, P: ndarray, F: ndarray, V: ndarray) -> tuple[ndarray, ndarray]:
    """Algorithm 2: solve the forward and backward Bellman equations."""
    system = np.eye(len(P)) - GAMMA * P
    return np.linalg.solve(system.T, p0), np.linalg.solve(system, r)


def mbem(p0: ndarray, r: ndarray, P: ndarray, F: ndarray, V: ndarray) -> tuple[ndarray, ndarray]:
    """Algorithm 3: apply the Bellman operators to the last F and V, until they are within ε."""
    while True:
        F, V, old_F, old_V = p0 + GAMMA * P.T @ F, r + GAMMA * P @ V, F, V
        if max(abs(F - old_F).sum(), abs(V - old_V).max()) < (1 - GAMMA) / GAMMA * EPSILON:
            return F, V


def own_rows(counts: ndarray, shapes: list[tuple[int, ...]], i: int) -> ndarray:
    """Sum joint counts over the agents but i, and normalise each row."""
    by_agent = counts.reshape([size for axis in zip(*shapes, strict=True) for size in axis])
    own = by_agent.sum(axis=tuple(k for k in range(by_agent.ndim) if k % len(shapes) != i))
    return own / own.sum(axis=-1, keepdims=True)


def improve(model: decbench.DecPOMDP, policy: decbench.Policy, e_step: Callable, iterations: int) -> decbench.Policy:
    T, O = model.dense()  # T[a, x, s] and O[a, s, y]
    r_bar = (model.R - model.R.min()) / np.ptp(model.R)
    theta = [[getattr(agent, part) for agent in policy.agents] for part in ("initial", "action", "transition")]
    for k in range(iterations):
        nu, pi, lam = (reduce(np.kron, part) for part in theta)  # joint ν[z], π[z, a] and λ[z, y, w]
        p0, r = np.outer(model.start, nu).ravel(), (r_bar @ pi.T).ravel()
        P = np.einsum("za,axs,asy,zyw->xzsw", pi, T, O, lam, optimize=True).reshape(len(r), -1)
        if k == 0:
            last = p0, r
        last = e_step(p0, r, P, *last)
        F, V = (vector.reshape(model.states, -1) for vector in last)
        # The M step.
        ahead = np.einsum("xz,za,axs,asy,zyw,sw->zayw", F, pi, T, O, lam, V, optimize=True)
        counts = nu * (model.start @ V), pi * (F.T @ r_bar) + GAMMA * ahead.sum(axis=(2, 3)), ahead.sum(axis=1)
        for joint, part in zip(counts, theta, strict=True):
            part[:] = [own_rows(joint, [own.shape for own in part], i) for i in range(model.agents)]
    return decbench.Policy([decbench.Controller(*parts) for parts in zip(*theta, strict=True)])


if __name__ == "__main__":
    model = decbench.load("broadcast").tensors()
    for e_step in (em, bem, mbem):
        policy = improve(model, decbench.Policy.random(model, 2), e_step, iterations=100)
        print(f"{e_step.__name__}: J = {decbench.evaluate(model, policy, gamma=GAMMA):.4f}")

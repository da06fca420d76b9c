"""The speed baseline: MBEM for two agents as a careful NumPy user would write it, dense and on BLAS."""

import time

import numpy as np

from decbench import Controller, DecPOMDP, Policy


def _unit(weights: np.ndarray) -> np.ndarray:
    return weights / weights.sum(-1, keepdims=True)


def mbem(model: DecPOMDP, policy: Policy, gamma: float, iterations: int, epsilon: float = 0.1) -> tuple[float, Policy]:
    """The seconds taken and the final policy. Time it with BLAS on one thread."""
    (nu1, pi1, lam1), (nu2, pi2, lam2) = ((agent.initial, agent.action, agent.transition) for agent in policy.agents)
    dense_T, O = model.dense()
    A, X, Y = O.shape
    Z, rbar = len(nu1) * len(nu2), (model.R - model.R.min()) / np.ptp(model.R)
    T = np.ascontiguousarray(dense_T.transpose(2, 1, 0))  # [x', x, a]
    began = time.perf_counter()
    for iteration in range(iterations):
        nu, pi = np.outer(nu1, nu2).ravel(), np.einsum("za,wb->zwab", pi1, pi2).reshape(Z, A)
        lam = np.einsum("zyu,wkv->ykzwuv", lam1, lam2).reshape(Y, Z * Z)
        step = (O.reshape(-1, Y) @ lam).reshape(A, X, Z, Z)
        P = T @ (step * pi.T[:, None, :, None]).transpose(1, 0, 2, 3).reshape(X, A, Z * Z)
        P = gamma * P.reshape(X, X, Z, Z).transpose(1, 2, 0, 3).reshape(X * Z, X * Z)
        p0, r = np.outer(model.start, nu).ravel(), (rbar @ pi.T).ravel()
        if iteration == 0:
            F, V = p0, r
        while True:
            f, v = p0 + F @ P, r + P @ V
            change = max(abs(f - F).sum(), abs(v - V).max())
            F, V = f, v
            if change < (1 - gamma) / gamma * epsilon:
                break
        f, v = F.reshape(X, Z), V.reshape(X, Z)
        reach = dense_T.transpose(0, 2, 1) @ f
        ahead = np.einsum("atzw,tw->atz", step, v)
        n_pi = (pi * (f.T @ rbar + gamma * (reach * ahead).sum(1).T)).reshape(policy.nodes + model.actions)
        flow = ((reach * pi.T[:, None, :])[..., None] * v[None, :, None, :]).reshape(A * X, Z * Z)
        n_lam = (lam * (O.reshape(-1, Y).T @ flow)).reshape(model.observations + 2 * policy.nodes)
        n_nu = (nu * (model.start @ v)).reshape(policy.nodes)
        nu1, nu2 = _unit(n_nu.sum(1)), _unit(n_nu.sum(0))
        pi1, pi2 = _unit(n_pi.sum((1, 3))), _unit(n_pi.sum((0, 2)))
        lam1 = _unit(n_lam.sum((1, 3, 5)).transpose(1, 0, 2))
        lam2 = _unit(n_lam.sum((0, 2, 4)).transpose(1, 0, 2))
    return time.perf_counter() - began, Policy([Controller(nu1, pi1, lam1), Controller(nu2, pi2, lam2)])

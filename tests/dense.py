"""Random models and a plain dense implementation of the paper: the independent answers of the tests."""

from functools import reduce

import numpy as np

from decbench.model import DecPOMDP


def random_rows(generator, *shape, density=1.0):
    weights = generator.random(shape) * (generator.random(shape) < density)
    np.put_along_axis(weights, generator.integers(shape[-1], size=(*shape[:-1], 1)), 0.5, axis=-1)
    return weights / weights.sum(axis=-1, keepdims=True)


def random_model(seed=0, states=3, actions=(2, 3), observations=(2, 2), density=1.0, discount=0.9):
    generator = np.random.default_rng(seed)
    A, Y = np.prod(actions), np.prod(observations)
    return DecPOMDP.from_arrays(
        random_rows(generator, A, states, states, density=density),
        random_rows(generator, A, states, Y, density=density),
        generator.normal(size=(states, A)) * 5,
        random_rows(generator, states, density=density),
        actions=actions,
        observations=observations,
        discount=discount,
    )


def joint(policy):
    """The joint ν[z], π[z, a] and λ[z, y, z']."""
    parts = ("initial", "action", "transition")
    return [reduce(np.kron, [getattr(agent, part) for agent in policy.agents]) for part in parts]


def chain(model, policy, reward):
    """p0, r and P over the pairs (x, z), where P[i, j] is the chance of going from i to j."""
    T, O = model.dense()
    nu, pi, lam = joint(policy)
    P = np.einsum("za,axs,asy,zyw->xzsw", pi, T, O, lam, optimize=True)
    size = model.states * len(nu)
    return np.outer(model.start, nu).ravel(), (reward @ pi.T).ravel(), P.reshape(size, size)


def exact_value(model, policy, gamma):
    p0, r, P = chain(model, policy, model.R)
    return p0 @ np.linalg.solve(np.eye(len(P)) - gamma * P, r)

"""How often each agent is in each node of its controller: exactly from the chain, or else from episodes."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

import numpy as np

from decbench.evaluation.reachable import ChainBuilder, ReachableChain
from decbench.evaluation.sampling import Rollouts, episode_length
from decbench.model.objective import Objective
from decbench.policy.drawing.unrolling import Visits
from decbench.policy.policy import Policy
from decbench.util.budget import Budget
from decbench.util.errors import LimitError

_NEGLIGIBLE_DISCOUNT = 1e-4
_MAX_STEPS = 20_000
_MAX_CHAIN_BYTES = 2**27
_MAX_MULTIPLICATIONS = 2e9
# An estimate takes about so many steps of single agents, in a number of episodes within these limits.
_AGENT_STEPS = 2**23
_EPISODES = (32, 4096)
# So many probabilities of single steps are kept, for drawings step by step.
_MAX_KEPT = 2**22


def node_visits(objective: Objective, policy: Policy, budget: Budget) -> list[Visits]:
    """Return each agent's visits. A step counts with its discount, and not once the episode has ended."""
    problem = objective.problem
    plain = objective.plain()
    first_steps = problem.episode.first_steps
    steps = min(episode_length(plain.gamma, plain.horizon, _NEGLIGIBLE_DISCOUNT), _MAX_STEPS)
    first_node = np.cumsum([0, *policy.nodes])
    by_step = None
    if problem.has_tensors:
        with suppress(LimitError):
            chain = ChainBuilder(problem.tensors(), budget, _MAX_CHAIN_BYTES).chain_of(policy, steps)
            if chain.P.nnz * steps <= _MAX_MULTIPLICATIONS:
                by_step = _from_chain(chain, problem.tensors().episode.terminal_state, first_node)
    is_exact = by_step is not None
    by_step = by_step or _from_episodes(objective, policy, steps, first_node, budget)

    totals = np.zeros(first_node[-1])
    kept = []
    for step, probabilities in enumerate(islice(by_step, first_steps, steps)):
        budget.check(step / steps, "counting the visits")
        totals += objective.gamma**step * probabilities
        if step * len(totals) <= _MAX_KEPT:
            kept.append(probabilities)
    cuts = first_node[1:-1]
    step_tables = np.split(np.reshape(kept, (-1, len(totals))), cuts, axis=1)
    shares = [own / (own.sum() or 1) for own in np.split(totals, cuts)]
    return [Visits(*own, is_exact) for own in zip(shares, step_tables, strict=True)]


def _from_chain(chain: ReachableChain, end: int | None, first_node: np.ndarray) -> Iterator[np.ndarray]:
    """For each step, the probabilities of all agents' nodes, one agent after another."""
    labels = (chain.pairs[:, :-1] + first_node[:-1]).ravel()
    is_running = chain.pairs[:, -1] != end
    forward = chain.P.T.tocsr()
    mass = chain.start * is_running
    while mass.any():
        yield np.bincount(labels, mass.repeat(len(first_node) - 1), first_node[-1])
        mass = forward @ mass * is_running


def _from_episodes(
    objective: Objective, policy: Policy, steps: int, first_node: np.ndarray, budget: Budget
) -> Iterator[np.ndarray]:
    sampler = objective.problem.sampler()
    episodes = min(int(np.clip(_AGENT_STEPS // (steps * sampler.agents), *_EPISODES)), sampler.max_sample)
    rollouts = Rollouts(sampler, policy, np.random.default_rng(0), budget)
    if not sampler.sequential:
        episodes = min(episodes, rollouts.batch)
    for step in rollouts.steps(episodes, keep=lambda time: episodes if time < steps else 0):
        yield np.bincount((step.nodes + first_node[:-1, None]).ravel(), minlength=first_node[-1]) / episodes

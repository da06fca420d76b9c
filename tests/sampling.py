"""Short forms of the functions that sample episodes."""

import decbench
from decbench.evaluation.sampling import estimate_value
from decbench.evaluation.simulation import first_steps_of_episode
from decbench.model.objective import Objective
from decbench.util.budget import Budget


def estimate(problem, policy, gamma, horizon=None, seed=0, budget=None, **options):
    objective = Objective(decbench.load(problem), gamma, horizon)
    return estimate_value(objective, policy, seed, budget or Budget(), **options)


def episode(problem, policy, steps, seed=0):
    return first_steps_of_episode(problem, policy.for_problem(problem), steps, seed)

"""Gymnasium's tabular environments as problems for one agent, who sees the state.

loading     text or an environment -> rules, from its table `P`, its wrappers and its resets
play        seeded episodes in the environment, which seek out every transition of the rules
"""

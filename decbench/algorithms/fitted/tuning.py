"""The hyperparameters of `fitted`. None of them depends on the scale of the rewards.

The *effective horizon* is 1 / (1 - γ), or the horizon if that is shorter.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """The constants, grouped by the module that uses them."""

    # solver.py: rounds and restarts
    round_iterations: int = 25  # A policy is compared with the best one after each round.
    step_sizes: tuple[float, float] = (1.0, 0.2)  # at the start and at the end of a round
    selection_samples: int = 30_000  # in the estimate that decides whether a policy is the best
    patience: int = 4  # A restart continues while, at its last gain, it would reach the best policy in so many rounds.
    simple_policies: int = 60  # random deterministic policies, of which the best starts a restart
    min_agents_to_share: int = 4  # From this many agents of equal sizes on, all begin with one shared controller.
    # The weight with which random rows are mixed into a policy, in multiples of the exploration rate.
    small_noise: float = 5
    large_noise: float = 50
    untying_noise: float = 10  # when the agents stop sharing a controller

    # iteration.py
    samples: int = 8000  # per iteration, times the square root of the restart's number
    exploration: float = 0.1  # the expected number of random choices from one row within the effective horizon
    min_horizon: float = 5  # The exploration rate takes the effective horizon to be at least this long.
    small_team: int = 4  # In larger teams, exploration falls with the square root of the number of agents.
    pruning: float = 3  # A returned policy drops the probabilities below this multiple of the exploration rate.
    trace_cuts: float = 2.0  # λ of TD(λ) is 1 - trace_cuts / effective horizon.
    new_basis_at: tuple[int, ...] = (0, 4, 16, 50)  # iterations; the visited states change most at first

    # samples.py
    negligible_weight: float = 3e-3  # An episode is cut off once γ^t falls below this.
    min_episodes: int = 32
    max_features: int = 2**23  # in all samples of an iteration

    # basis.py
    bins: tuple[int, ...] = (12, 6, 4, 3)  # per feature, in a table over one, two, three or four features
    max_categories: int = 1024  # the bins of an integer feature, or of the time step
    max_features_for_all_pairs: int = 6  # With more, only neighbouring features get a joint table.
    max_shared_terms: int = 256  # With more, each basis function is assigned to a single agent.
    max_samples_for_bins: int = 8192
    clipping: float = 8.0  # of a feature in a linear term, in standard deviations

    # linear_value.py
    max_joint_nodes: int = 64  # With more, V has no terms for the joint node.
    sweeps: int = 2  # of least squares, per iteration
    forgetting: float = 0.2  # the fraction of the earlier samples' weight that a sweep discards
    few_terms: int = 30  # A fit with more terms is noisier, and forgets more slowly in proportion.
    prior_samples: float = 2.0  # the ridge penalty on the change of a weight

    # advantages.py
    max_log_change: float = 1.5  # of a probability in one iteration
    min_signal: float = 0.5  # the least variance assumed for the true advantages, relative to the noise
    min_distant_signal: float = 0.02  # the same for the errors that arise far from an agent
    min_agents_for_credit: int = 10  # From this many agents on, the errors near an agent are treated separately.
    reach: int = 2  # the agents on either side that count as near, where there is no graph


TUNING = Tuning()

"""Problems and policies in the forms of other libraries: environments to learn in, and OpenSpiel's policies.

The libraries are optional, so each function imports the module that needs one only when it is called.
"""

from typing import TYPE_CHECKING, Any

from decbench.domains.loading import Statement, load
from decbench.interop import require_extra

if TYPE_CHECKING:
    from decbench.exports.environments import AgentEnv, TeamEnv
    from decbench.model.problem import Problem
    from decbench.policy.policy import Policy


def parallel_env(problem: Statement, horizon: int | None = None) -> "TeamEnv":
    """Return a problem as a PettingZoo ParallelEnv. This needs the extra `rl`.

    Actions and observations are indices, and every agent gets the team's reward. `reset` returns the first observation.
    If the problem has none, an agent with Y observations gets the extra index Y. If actions can be illegal, each
    agent's info holds its "action_mask", and an illegal action is replaced by the first legal one, with a note.

    Parameters
    ----------
    problem : problem
        Anything that `load` takes.
    horizon : int, optional
        Truncate an episode after this many steps. The default is the problem's own horizon, if it has one.

    Returns
    -------
    pettingzoo.ParallelEnv

    Raises
    ------
    InputError
        If the problem or the horizon is invalid, or PettingZoo is not installed.

    Examples
    --------
    >>> import decbench
    >>> env = decbench.parallel_env("bidding")
    >>> observations, infos = env.reset(seed=0)
    >>> env.problem.action_names[0], infos["north"]["action_mask"].tolist()
    (('1', '2', '4', '(wait)', 'pass'), [1, 1, 1, 0, 0])
    """
    require_extra("parallel_env")
    from decbench.exports.environments import TeamEnv

    return TeamEnv(load(problem), horizon)


def gym_env(problem: Statement, horizon: int | None = None) -> "AgentEnv":
    """Return a problem with one agent as a Gymnasium Env, with the conventions of `parallel_env`.

    Parameters
    ----------
    problem : problem
        Anything that `load` takes.
    horizon : int, optional
        Truncate an episode after this many steps. The default is the problem's own horizon, if it has one.

    Returns
    -------
    gymnasium.Env

    Raises
    ------
    InputError
        If the problem has several agents, it or the horizon is invalid, or Gymnasium is not installed.

    Examples
    --------
    >>> import decbench
    >>> env = decbench.gym_env("broadcast:agents=1", horizon=1)
    >>> observation, info = env.reset(seed=0)
    >>> env.step(0)[1:4]
    (1.0, False, True)
    """
    require_extra("gym_env")
    from decbench.exports.environments import AgentEnv

    return AgentEnv(load(problem), horizon)


def is_openspiel_policy(given: object) -> bool:
    """Return whether `given` is a policy in OpenSpiel's sense, or a list of one for each player."""
    policies = given if isinstance(given, list | tuple) and given else [given]
    return all(hasattr(policy, "action_probabilities") for policy in policies)


def from_openspiel(problem: "Problem | None", policy: Any) -> "Policy":
    """Return controllers that behave as an OpenSpiel policy does. `problem` must be the model of its game."""
    require_extra("An OpenSpiel policy", "openspiel")
    from decbench.exports.openspiel import controllers_of

    return controllers_of(problem, policy)


def to_openspiel(problem: "Problem", policy: "Policy") -> Any:
    """Return an OpenSpiel policy that behaves as the controllers do. `problem` must be the model of a game."""
    require_extra("openspiel_policy", "openspiel")
    from decbench.exports.openspiel import ControllerPolicy

    return ControllerPolicy(problem, policy)

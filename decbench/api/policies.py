"""Reading, writing, valuing and drawing policies."""

import logging
import os
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import Field

from decbench import exports
from decbench.algorithms.settings import Settings, checked_objective
from decbench.domains.loading import Statement, load
from decbench.evaluation.evaluator import Evaluator
from decbench.evaluation.metrics import with_metric_as_reward
from decbench.experiments.criterion import as_planned, built_in_problem_of, planned_discount, planned_horizon
from decbench.model.episode import OTHER
from decbench.model.objective import Objective
from decbench.model.problem import Problem
from decbench.policy.drawing import Drawing
from decbench.policy.drawing.unrolling import Visits
from decbench.policy.file import FILE_SIZE, named_policy_text, policy_path, read_policy
from decbench.policy.flat_table import table_text
from decbench.policy.names import PolicyNames
from decbench.policy.policy import Policy, drawing_of
from decbench.policy.sharing import lists_shared_once
from decbench.policy.simplified import SimplifiedPolicy
from decbench.result import Result
from decbench.util.background import supervised
from decbench.util.budget import Budget
from decbench.util.errors import InputError
from decbench.util.files import write_atomically
from decbench.util.parameters import Parameters, Real, checked_count
from decbench.util.text import read_text

if TYPE_CHECKING:
    from decbench.evaluation.simulation import Simulation

PathLike = str | os.PathLike[str]
AnyPolicy = Policy | Result | PathLike

log = logging.getLogger("decbench")


class _SimplifyOptions(Parameters):
    max_loss: Real = Field(ge=0)


def load_policy(path: PathLike, problem: Statement | None = None) -> Policy:
    """Read a policy.

    Parameters
    ----------
    path : path
        A policy file, a run's folder, or a policy graph (.pg) of pomdp-solve.
    problem : problem, optional
        Anything that `load` takes. The policy is checked against it, and keeps it as its `problem`.

    Returns
    -------
    Policy

    Raises
    ------
    InputError
        If the file is invalid, or the policy does not fit the problem.

    Examples
    --------
    >>> import decbench, tempfile
    >>> policy = decbench.Policy.random("tiger")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     decbench.save_policy(policy, f"{folder}/policy.json", "tiger")
    ...     decbench.load_policy(f"{folder}/policy.json", "tiger") == policy
    True
    """
    return as_policy(path, None if problem is None else load(problem))


def save_policy(policy: Policy | Result, path: PathLike, problem: Statement | None = None) -> None:
    """Write a policy as a JSON file, or as a flat table for other programs.

    Parameters
    ----------
    policy : Policy or Result
        The policy.
    path : path
        The file to write. If it ends in .csv, it gets the table, which decbench does not read back.
    problem : problem, optional
        Anything that `load` takes. The file then carries its names, which `decbench show` uses. The default is the
        problem of the Result or of the policy.

    Raises
    ------
    InputError
        If the policy does not fit the problem.

    Examples
    --------
    >>> import decbench, tempfile
    >>> policy = decbench.Policy.random("tiger")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     decbench.save_policy(policy, f"{folder}/policy.json", "tiger")
    ...     decbench.load_policy(f"{folder}/policy.json", "tiger") == policy
    True
    """
    fitting = as_policy(policy, None if problem is None else load(problem))
    horizon = policy.settings.horizon if isinstance(policy, Result) else None
    write_atomically(Path(path), policy_file_text(fitting, Path(path), horizon))


def evaluate(
    problem: Statement,
    policy: AnyPolicy,
    gamma: float | None = None,
    *,
    horizon: int | None = None,
    metric: str | None = None,
) -> float:
    """Compute a policy's exact value J, which is its expected discounted return from the problem's start.

    Parameters
    ----------
    problem : problem
        Anything that `load` takes and whose values are exact: a model, rules, or a factored problem with structure.
    policy : Policy, Result or path
        The policy. A path is a policy file or a run's folder. For an OpenSpiel game it may be one of OpenSpiel's.
    gamma : float, optional
        The discount factor. It may be 1 if there is a horizon or every episode ends. The default is the problem's.
    horizon : int, optional
        The number of steps. The default is the problem's own horizon, or else the infinite horizon. The Result or the
        folder of a run with a horizon makes that horizon and its discount the defaults.
    metric : str, optional
        Give the expected discounted sum of this metric or named reward, in place of J.

    Returns
    -------
    float

    Raises
    ------
    InputError
        If the value can only be estimated, which `simulate` does, if the policy does not fit the problem, the metric
        is unknown, or the return could be infinite.

    Examples
    --------
    >>> import decbench
    >>> listen = decbench.Policy.from_function("tiger", lambda agent, heard: "listen", horizon=1)
    >>> round(decbench.evaluate("tiger", listen, gamma=1, horizon=4), 6)
    -8.0
    """
    objective, fitting = judged(problem, policy, gamma, horizon, exact_for="evaluate", metric=metric)
    return supervised(partial(exact_value, objective, fitting))


def simplify(
    problem: Statement,
    policy: AnyPolicy,
    max_loss: float = 0.0,
    gamma: float | None = None,
    *,
    horizon: int | None = None,
    time_limit: float | None = None,
    seed: int = 0,
) -> SimplifiedPolicy:
    """Search for the smallest policy whose value J is at most `max_loss` below that of a given one.

    A policy's size is the number of nodes of its largest controller, and then of all of them. A deterministic policy
    is preferred to a random one. The result never has more nodes than the given policy, and may be that policy.

    Parameters
    ----------
    problem : problem
        Anything that `load` takes. Where J is not exact, the loss is judged on sampled episodes.
    policy : Policy, Result or path
        The policy to simplify.
    max_loss : float, default 0
        How far J may fall, in its own units.
    gamma, horizon : optional
        As for `evaluate`.
    time_limit : float, optional
        The most seconds to search, without compilation. The default is 20. A search that ends sooner repeats exactly.
    seed : int, default 0
        The seed of the random numbers.

    Returns
    -------
    SimplifiedPolicy
        A `Policy` that also has its value `J`, the given policy's `original_J`, and the `loss`.

    Raises
    ------
    InputError
        If the policy does not fit the problem, or an argument is invalid.

    Examples
    --------
    >>> import decbench
    >>> best = decbench.solve("tiger", horizon=3, gamma=1)
    >>> small = decbench.simplify("tiger", best, max_loss=12)
    >>> small.nodes, round(small.original_J, 2), round(small.J, 2)
    ((1, 1), 5.19, -6.0)
    """
    objective, fitting = judged(problem, policy, gamma, horizon)
    return supervised(partial(simplified, objective, fitting, max_loss, time_limit, seed))


def best_response(
    model: Statement,
    policy: AnyPolicy,
    agent: int | str,
    *,
    horizon: int | None = None,
    gamma: float | None = None,
    gap: float | None = None,
    time_limit: float | None = None,
    effort: float | None = None,
    stop: np.ndarray | None = None,
) -> Policy:
    """Replace one agent's controller by its best response to the others' controllers.

    Parameters
    ----------
    model : str, path, Rules or DecPOMDP
        Anything that `load` takes and that has tensors.
    policy : Policy, Result or path
        The joint policy. Its controllers may be stochastic.
    agent : int or str
        The agent's index, counted from 0, or its name.
    horizon, gamma : optional
        As for `evaluate`.
    gap : float, optional
        The search ends once no response can be better by more than this. By default the response is exact for a
        horizon, to 1e-9 of J, and within 1e-6 of J without one.
    time_limit : float, optional
        The most seconds to search, without compilation. The default is 60. If the limit ends the search, a warning
        gives the interval in which the best response's value lies.
    effort : float, optional
        A budget in place of the time limit, with which the result repeats exactly: seconds, as estimated from sizes.
    stop : ndarray, optional
        The search ends soon after ``stop[0]`` is set. A `Solver` passes its `stop_flag`.

    Returns
    -------
    Policy
        The joint policy with a deterministic best response, or the given policy if the agent cannot improve on it.

    Raises
    ------
    InputError
        If there is no such agent, the problem is a simulator, the policy does not fit it, or an argument is invalid.

    Examples
    --------
    >>> import decbench
    >>> listen = decbench.Policy.from_function("tiger", lambda agent, heard: "listen", horizon=3)
    >>> better = decbench.best_response("tiger", listen, 0, horizon=3, gamma=1)
    >>> round(decbench.evaluate("tiger", better, gamma=1, horizon=3), 4)
    -0.28
    """
    from decbench.algorithms.solve.best_response import best_response as search

    objective, fitting = judged(load(model).tensors("best_response"), policy, gamma, horizon)
    respond = partial(search, objective, fitting, agent, gap=gap, time_limit=time_limit, effort=effort)
    response = supervised(respond) if stop is None else respond(Budget(flag=stop))
    return response.policy


def simulate(
    problem: Statement,
    policy: AnyPolicy,
    gamma: float | None = None,
    *,
    horizon: int | None = None,
    episodes: int = 1000,
    seed: int = 0,
    out: PathLike | None = None,
) -> "Simulation":
    """Estimate a policy's value, and all the problem's metrics, from seeded episodes.

    Parameters
    ----------
    problem : str, path, Rules, DecPOMDP or Simulator
        Anything that `load` takes.
    policy : Policy, Result or path
        The policy. A path is a policy file or a run's folder. For an OpenSpiel game it may be one of OpenSpiel's.
    gamma : float, optional
        The discount factor. It may be 1 if there is a horizon or every episode ends. The default is the problem's.
    horizon : int, optional
        The number of steps. The default is the problem's own horizon, or else the infinite horizon. The Result or the
        folder of a run with a horizon makes that horizon and its discount the defaults.
    episodes : int, default 1000
        The number of episodes, at least 2.
    seed : int, default 0
        The seed of the random numbers.
    out : path, optional
        A .csv file for the episodes, with a row for each step, in the problem's own names.

    Returns
    -------
    Simulation
        It has the `mean` return, its `standard_error` and 95% `interval`, the `returns` of the episodes, the most
        `steps` that one was allowed, and the exact `J` if there is one. `metrics` gives each metric's `mean`
        discounted sum and its average `per_step`, with their errors.

    Raises
    ------
    InputError
        If the policy does not fit the problem, or an argument is invalid.

    Examples
    --------
    >>> import decbench
    >>> listen = decbench.Policy.from_function("tiger", lambda agent, heard: "listen", horizon=1)
    >>> decbench.simulate("tiger", listen, gamma=1, horizon=4, episodes=10).mean
    -8.0
    """
    path = None if out is None else episode_file(Path(out))
    objective, fitting = judged(problem, policy, gamma, horizon, for_sampling=True)
    return supervised(partial(simulation, objective, fitting, episodes, seed, path))


def draw(
    policy: AnyPolicy,
    problem: Statement | None = None,
    *,
    horizon: int | str | None = None,
    complete: bool = False,
    gamma: float | None = None,
) -> Drawing:
    """Draw each agent's controller, as a graph and as a table.

    Edges for observations that cannot occur are left out, if the problem is known or the policy's file lists them. If
    the problem is known, each node has its share of the visits, or in a policy tree its probability.

    Parameters
    ----------
    policy : Policy, Result or path
        The policy. A path is a policy file or a run's folder.
    problem : problem, optional
        Anything that `load` takes, for the names. The default is the policy's own problem, or the built-in one of its
        run, or the names in its file.
    horizon : int, optional
        Draw this many steps as a policy tree. The default is the horizon of the run or of the problem, or the length
        of the longest episode. Without any of these, the controllers themselves are drawn.
    complete : bool, default False
        Show every agent, node, step and choice. Otherwise a large policy is cut to what stays legible.
    gamma : float, optional
        The discount with which the steps count in the shares of the visits. The default is the run's or the problem's.

    Returns
    -------
    Drawing
        A notebook displays it as a graph, ``print`` gives the tables, and ``save(path)`` writes a picture.

    Raises
    ------
    InputError
        If the policy cannot be read, or does not fit the problem.

    Examples
    --------
    >>> import decbench
    >>> print(decbench.draw(decbench.solve("tiger", horizon=2, gamma=1)))  # doctest: +ELLIPSIS
    Agent 0: 2 steps, starting in 0
    step   node   action   observation   next node   visits
    0      0      listen   (any)         -> ...
    """
    plan = _plan_of(policy)
    loaded = built_in_problem_of(plan) if problem is None else load(problem, for_sampling=_is_from_samples(policy))
    fitting = as_policy(policy, loaded)
    if fitting.problem is None and isinstance(policy, str | os.PathLike):
        if fitting.names is None:
            log.info(f"{policy} holds no names, so numbers are shown. --problem gives the names.")
        else:
            log.info("--problem adds each node's share of the visits.")
    discount = Settings.checked({"gamma": gamma}).gamma or planned_discount(plan)
    return drawing_of(fitting, None, planned_horizon(plan, horizon), complete, partial(_visits, discount))


def openspiel_policy(problem: Statement, policy: AnyPolicy) -> Any:
    """Convert a policy for an OpenSpiel game into one of OpenSpiel's, with the same value.

    Parameters
    ----------
    problem : str, pyspiel.Game or DecPOMDP
        The game, such as ``"openspiel:tiny_hanabi"``, or the model that `load` made of it.
    policy : Policy, Result or path
        The policy to convert. Its controllers may be stochastic.

    Returns
    -------
    open_spiel.python.policy.Policy
        One policy for all players. Its ``to_tabular()`` gives a table.

    Raises
    ------
    InputError
        If the problem is not an OpenSpiel game, the policy does not fit it, or OpenSpiel is not installed.

    Examples
    --------
    >>> import decbench
    >>> from open_spiel.python.algorithms.expected_game_score import policy_value
    >>> model = decbench.load("openspiel:tiny_hanabi")
    >>> converted = decbench.openspiel_policy(model, decbench.solve(model))
    >>> policy_value(converted.game.new_initial_state(), [converted] * 2).round(6).tolist()
    [10.0, 10.0]
    """
    model = load(problem).tensors("openspiel_policy")
    return exports.to_openspiel(model, as_policy(policy, model))


def as_policy(given: AnyPolicy, problem: Problem | None) -> Policy:
    """Return a policy from any source, fitted to the problem. Without one, a Result's policy has the run's."""
    if exports.is_openspiel_policy(given):
        given = exports.from_openspiel(problem, given)
    if isinstance(given, str | os.PathLike):
        return read_policy(Path(given), problem)
    policy = given.policy if isinstance(given, Result) else given
    if not isinstance(policy, Policy):
        raise InputError(f"A policy is a Policy, a Result, a file or a run's folder, not {given!r:.60}.")
    if problem is None:
        problem = given.problem
    return policy if problem is None else policy.for_problem(problem)


def judged(
    statement: Statement,
    policy: AnyPolicy,
    gamma: Any,
    horizon: Any,
    budget: Budget | None = None,
    exact_for: str | None = None,
    metric: str | None = None,
    for_sampling: bool = False,
) -> tuple[Objective, Policy]:
    """Return the objective by which a policy is judged, and the policy as it acts on that problem.

    `exact_for` names a purpose that needs exact values, for the refusal of a problem that has none. A `metric` takes
    the place of the reward. `for_sampling` spares large rules their enumeration, if the policy was made without it.
    """
    problem = load(statement, budget=budget, for_sampling=for_sampling and _is_from_samples(policy))
    if metric is not None:
        problem = with_metric_as_reward(problem, metric)
    if exact_for and not problem.is_exact:
        problem.tensors(exact_for)  # which says why there are none
    objective = checked_objective(problem, *as_planned(_plan_of(policy), gamma, horizon))
    return objective, as_policy(policy, problem)


def policy_file_text(policy: Policy, path: Path, horizon: int | None = None) -> str:
    """Return what `save_policy` would write to the path."""
    if path.suffix.lower() == ".csv":
        return table_text(policy, policy.names)
    names = policy.names if policy.problem is None else PolicyNames.of(policy.problem, policy.agents, horizon)
    return named_policy_text(policy, names, lists_shared_once(len(policy.agents), policy.problem))


def simplified(
    objective: Objective, policy: Policy, max_loss: Any, time_limit: Any, seed: Any, budget: Budget
) -> SimplifiedPolicy:
    """Simplify a policy from `judged`. The numbers may be text."""
    from decbench.algorithms import simplify as search

    loss = _SimplifyOptions.checked({"max_loss": max_loss}, "simplify").max_loss
    settings = Settings.checked({"time_limit": time_limit, "seed": seed})
    judge = search.simplify(
        objective, policy, loss, settings.time_limit or search.DEFAULT_SECONDS, settings.seed, budget
    )
    J, error = judge.reported_value(judge.best)
    original_J, original_error = judge.reported_value(policy)
    values: dict[str, Any] = {"J": J, "J_error": error, "original_J": original_J, "original_J_error": original_error}
    return SimplifiedPolicy(judge.best.agents, problem=objective.problem, **values)


def exact_value(objective: Objective, policy: Policy, budget: Budget) -> float:
    """Return the J of a policy from `judged`."""
    return Evaluator(objective, budget).value(policy)


def exact_metric(objective: Objective, policy: Policy, metric: str, budget: Budget) -> float:
    """Return a metric's expected discounted sum under a policy from `judged`."""
    return exact_value(replace(objective, problem=with_metric_as_reward(objective.problem, metric)), policy, budget)


def gains(objective: Objective, policy: Policy, time_limit: float | None, budget: Budget) -> list[dict[str, Any]]:
    """Return what each agent would gain by its best response, as `decbench evaluate --json` prints it."""
    from decbench.algorithms.solve.best_response import best_response as search

    rows = []
    for agent, name in enumerate(objective.problem.agent_names):
        budget.check(agent / objective.problem.agents, f"the best response of agent {name}")
        response = search(objective, policy, agent, budget, time_limit=time_limit)
        row = {
            "agent": name,
            "J": response.J,
            "gain": response.gain,
            "gain_bound": response.gain + response.upper_bound - response.J,
            "converged": bool(response.converged),
        }
        rows.append(row)
    return rows


def episode_file(path: Path) -> Path:
    """Return the path of a table of episodes, or refuse one that cannot work."""
    if path.suffix.lower() != ".csv":
        raise InputError(f"The file for the episodes must end in .csv, but is {path}.")
    if not path.parent.is_dir():
        raise InputError(f"{path} cannot be written: there is no folder {path.parent}.")
    return path


def simulation(
    objective: Objective, policy: Policy, episodes: Any, seed: Any, out: Path | None, budget: Budget
) -> "Simulation":
    """Simulate a policy from `judged`. The counts may be text."""
    from decbench.evaluation.simulation import simulate as roll_out  # which imports SciPy's special functions

    count = checked_count("episodes", episodes, 2)
    return roll_out(objective, policy, count, checked_count("seed", seed, 0), budget, out)


def episode(objective: Objective, policy: Policy, steps: int, seed: int) -> list[dict[str, Any]]:
    """Return the first steps of one episode of a policy from `judged`, in the problem's own terms."""
    from decbench.evaluation.simulation import first_steps_of_episode

    return first_steps_of_episode(objective.problem, policy, min(steps, objective.horizon or steps), seed)


def _plan_of(policy: AnyPolicy) -> object:
    """What says for which horizon a policy was planned: a run's settings, or the path of its folder."""
    return policy.settings if isinstance(policy, Result) else policy


def _is_from_samples(policy: AnyPolicy) -> bool:
    """Whether a policy was made on rules that served as a simulator, as its observation "(other)" tells."""
    if isinstance(policy, str | os.PathLike):
        return f'"{OTHER}"' in read_text(policy_path(Path(policy)), FILE_SIZE)
    names = getattr(getattr(policy, "policy", policy), "names", None)
    return names is not None and OTHER in names.observations[0]


def _visits(gamma: float | None, policy: Policy, horizon: int | None) -> list[Visits] | None:
    """The visits for a drawing, unless the problem has no such horizon."""
    from decbench.evaluation.visits import node_visits

    problem = policy.problem
    assert problem
    if gamma is None and (horizon or problem.horizon):
        gamma = problem.discount or 1.0
    try:
        return supervised(partial(node_visits, Objective.resolve(problem, gamma, horizon), policy))
    except InputError as error:
        log.warning(f"The shares of the visits are left out. {error}")
        return None

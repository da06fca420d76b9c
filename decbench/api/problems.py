"""Loading, writing and describing problems."""

import inspect
import logging
import math
import os
from pathlib import Path
from typing import Any

from decbench import formats
from decbench.algorithms.built_in import BUILT_IN
from decbench.algorithms.registry import algorithm_names, find_algorithm
from decbench.algorithms.settings import checked_objective, parameters_of
from decbench.algorithms.traits import traits_of
from decbench.domains import loading
from decbench.domains.catalogue import DOMAINS
from decbench.domains.loading import Statement
from decbench.factored.problem import FactoredProblem
from decbench.formats.checks import impossible_observations
from decbench.model.decpomdp import DecPOMDP
from decbench.model.objective import Objective
from decbench.model.problem import Problem
from decbench.model.simulator import Simulator
from decbench.util.budget import Budget
from decbench.util.errors import InputError
from decbench.util.parameters import as_json, default_of

PathLike = str | os.PathLike[str]

log = logging.getLogger("decbench")


def load(problem: Statement) -> Problem:
    """Load a problem as a model, a factored problem or a simulator.

    Every function that takes a problem calls this, so loading first only saves time when a problem is used again.

    Parameters
    ----------
    problem : str, path, Rules, Factored, DecPOMDP or Simulator
        One of the following.

        - A built-in name, perhaps with sizes: ``"tiger"``, ``"switch:agents=4"``.
        - The path of a .dpomdp, .pomdp or .npz file, which may be gzipped.
        - An instance or a subclass of `Rules` or `Simulator`, or a `Factored` or a `DecPOMDP`.
        - ``"FILE.py:NAME"`` or ``"FILE.py:NAME:key=value,..."``, where NAME is one of those or a function that returns
          one.
        - ``"openspiel:GAME"`` or ``"gym:ID"``, or such a game or environment itself.

    Returns
    -------
    Problem
        Rules become a DecPOMDP, or a simulator if they have too many states to enumerate. A `Factored` stays factored,
        and lists its joint states only when its ``tensors()`` are asked for.

    Raises
    ------
    InputError
        If the problem is unknown or invalid. The message names the cause.

    Examples
    --------
    >>> import decbench
    >>> decbench.load("tiger")
    DecPOMDP('tiger', states=2, actions=(3, 3), observations=(2, 2), discount=0.9)
    """
    return loading.load(problem)


def save(model: Statement, path: PathLike) -> None:
    """Write a model as a file that other tools can load.

    Parameters
    ----------
    model : DecPOMDP, or any problem that has tensors
        The model. The text formats have no horizons or first observations, so for rules a note, which is also at the
        top of the file, says how horizons and values translate. An .npz file keeps them.
    path : path
        Its ending sets the format: .dpomdp, .pomdp (for one agent), either of them with .gz, or .npz.

    Raises
    ------
    InputError
        If the problem is a simulator, the ending is unknown, or the file cannot be written.

    Examples
    --------
    >>> import decbench, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     decbench.save("tiger", f"{folder}/copy.dpomdp")
    ...     decbench.load(f"{folder}/copy.dpomdp") == decbench.load("tiger")
    True
    """
    formats.write_model(_to_write(load(model), "save"), Path(path))


def as_simulator(problem: Statement) -> Simulator:
    """Give any problem the same interface for sampling.

    Parameters
    ----------
    problem : problem
        A solver's `self.model`, or anything else that `load` takes.

    Returns
    -------
    Simulator
        Its `step` always returns four arrays: states, observations, rewards and ended. Ask its `reset` for at most
        `batch` episodes. A model's state is its index, and its reward is the expectation R(x, a).

    Raises
    ------
    InputError
        If the problem is unknown or invalid.

    Examples
    --------
    >>> import decbench, numpy as np
    >>> simulator = decbench.as_simulator("tiger")
    >>> rng = np.random.default_rng(0)
    >>> both_listen = np.zeros((3, 2), dtype=int)
    >>> states, observations, rewards, ended = simulator.step(rng, simulator.reset(rng, 3), both_listen)
    >>> rewards.tolist()
    [-2.0, -2.0, -2.0]
    """
    return load(problem).sampler()


def converted(problem: str, out: Path, budget: Budget) -> bytes:
    """Return what `save` would write to `out`. A path that cannot work is refused before the problem is loaded."""
    serialise = formats.writer_for(out)
    if not os.path.isdir(out.parent):
        raise InputError(f"{out} cannot be written: there is no folder {out.parent}.")
    if os.path.exists(out) and os.path.exists(problem) and out.samefile(problem):
        raise InputError(f"{out} is the file being read, and would lose its comments. Choose another name.")
    model = _to_write(loading.load(problem, budget=budget), "convert")
    budget.check(None, f"writing {out}")
    return serialise(model)


def validated(statement: str, budget: Budget) -> Problem:
    """Load a problem, with a note on each observation that can never occur."""
    problem = loading.load(statement, budget=budget)
    if problem.has_tensors:
        for note in impossible_observations(problem.tensors()):
            log.warning(f"{statement}: {note}")
    return problem


def facts(statement: str, gamma: float | None, budget: Budget) -> dict[str, Any]:
    """Return what `decbench info --json` prints."""
    problem = loading.load(statement, budget=budget)
    found = {
        "problem": problem.name,
        "simulator": not problem.has_tensors,
        "exact": problem.is_exact,
        "agents": problem.agents,
        "states": problem.states,
        "actions": problem.actions,
        "observations": problem.observations,
        "discount": problem.discount,
        "hash": problem.digest,
        "metrics": problem.metric_names,
    }
    if problem.factored:
        found |= _factored_facts(problem.factored) | {"simulator": False}
    if problem.has_tensors:
        model = problem.tensors()
        return found | {"states": model.states} | _tensor_facts(checked_objective(problem, gamma, None), budget)
    if gamma is not None:
        raise InputError(f"--gamma is for the bound, which needs a model's tensors, but {problem.name} has none.")
    return found


def built_in_problems() -> list[dict[str, Any]]:
    """Return the problems that `decbench list` shows."""
    listed = []
    for domain in DOMAINS.values():
        problem = load(domain.name)
        row = {
            "name": problem.name,
            "states": problem.states or problem.own_sizes["states"],
            "actions": problem.actions,
            "observations": problem.observations,
            "own_sizes": problem.own_sizes,
            "discount": problem.discount,
            "about": domain.summary,
            "sizes": domain.sizes,
        }
        listed.append(row)
    return listed


def algorithms() -> list[dict[str, Any]]:
    """Return the algorithms that `decbench list` shows. An installed one that does not load gets a note."""
    listed = []
    for name in algorithm_names():
        try:
            solver = find_algorithm(name).load()
        except InputError as error:
            log.warning(str(error))
            continue
        parameters: dict[str, Any] = {}
        for key, field in parameters_of(solver).model_fields.items():
            parameters[key] = {"about": field.description}
            for default in default_of(field):
                parameters[key]["default"] = as_json(default)
        about = inspect.cleandoc(solver.__doc__ or "").partition("\n")[0]
        takes = [kind for kind in ("horizon", "simulator") if getattr(traits_of(solver), kind)]
        listed.append({"name": name, "about": about, "takes": takes, "parameters": parameters})
    return listed


def _to_write(problem: Problem, purpose: str) -> DecPOMDP:
    model = problem.tensors(purpose)
    if model.metric_names:
        log.warning(
            f"A model file holds only the reward, so these metrics are left out: {', '.join(model.metric_names)}."
        )
    return model


def _factored_facts(problem: FactoredProblem) -> dict[str, Any]:
    """The structure that was found, and the built-in algorithms that can use it or do without it."""
    structure = problem.structure
    found: dict[str, Any] = {"variables": len(problem.value_names), "reward_terms": len(problem.graph.terms)}
    if structure:
        parts = structure.components if structure.count_terms else structure.parts
        found |= {
            "kind": "components" if structure.count_terms else "parts",
            "parts": len(parts),
            "distinct_parts": len({part.piece for part in parts}),
            "largest_part": max(len(part.members.agents) for part in parts),
            "count_terms": len(structure.count_terms),
        }
    else:
        found["kind"] = "spreading"
    algorithms = []
    for name in BUILT_IN:
        solver = find_algorithm(name).load()
        if problem.has_tensors or traits_of(solver).simulator or solver.on_factors(problem):
            algorithms.append(name)
    return {"structure": found, "algorithms": algorithms, "horizon": problem.horizon}


def _tensor_facts(objective: Objective, budget: Budget) -> dict[str, Any]:
    from decbench.evaluation.mdp import fully_observed_bound  # which loads Numba

    model = objective.problem.tensors()
    return {
        "reachable_states": len(model.reachable_states()),
        "rules": _own_sizes(model),
        "transitions": model.T.nnz,
        "transition_density": model.T.nnz / math.prod(model.T.shape),
        "observation_entries": model.O.nnz,
        "observation_density": model.O.nnz / math.prod(model.O.shape),
        "reward_min": float(model.R.min()),
        "reward_max": float(model.R.max()),
        "gamma": objective.gamma,
        "horizon": objective.horizon,
        "first_observation": model.episode.first_observation,
        "longest_episode": model.longest_episode if model.longest_episode < math.inf else None,
        "mdp_bound": fully_observed_bound(objective.on_tensors("info"), budget),
        "notes": model.notes,
    }


def _own_sizes(model: DecPOMDP) -> dict[str, Any] | None:
    """The sizes in the rules' own terms, if the tensors have others."""
    stored = {"states": model.states, "actions": list(model.actions), "observations": list(model.observations)}
    return None if model.episode.rule_states is None or model.own_sizes == stored else model.own_sizes

"""A joint policy: one finite-state controller per agent."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from decbench.domains.loading import Statement, load, load_untried
from decbench.model.episode import checked_horizon
from decbench.model.problem import Problem
from decbench.policy.controller import Controller, legal_controller
from decbench.policy.drawing import Drawing, draw_policy
from decbench.policy.drawing.unrolling import Visits
from decbench.policy.histories import Act, action_after, controllers_by_index, controllers_by_value
from decbench.policy.memory import Step, controllers_by_memory
from decbench.policy.names import PolicyNames, check_sizes, matched
from decbench.policy.stepping import Team
from decbench.util import limits
from decbench.util.errors import InputError, suggest
from decbench.util.parameters import checked_count

_MAX_LISTED = 6

# Takes a policy that knows its problem, and a horizon or None.
VisitCounter = Callable[["Policy", int | None], Sequence[Visits] | None]


@dataclass(frozen=True, repr=False)
class Policy:
    """A joint policy, which is one finite-state controller per agent.

    A policy cannot be changed. Policies compare by their numbers with ``==``, and can be hashed.

    Parameters
    ----------
    agents : sequence of Controller
        The controllers, in the problem's order of agents.
    problem : DecPOMDP or Simulator, optional
        The problem whose names `action_after` and `draw` use by default. The policy of a `Result` has it. It is neither
        compared nor pickled.
    names : optional
        The names of the agents, actions and observations, by which `for_problem` matches the policy to a problem. They
        are those of `problem` or of the policy's file. They are pickled, but not compared.

    Raises
    ------
    InputError
        If `agents` is empty, or holds anything but controllers.

    Examples
    --------
    >>> import decbench
    >>> listen = decbench.Controller.deterministic(0, [0], [[0, 0]], actions=3)
    >>> policy = decbench.Policy([listen, listen])
    >>> round(decbench.evaluate("tiger", policy), 6)
    -20.0
    """

    agents: Sequence[Controller]
    problem: Problem | None = field(default=None, compare=False, kw_only=True)
    names: PolicyNames | None = field(default=None, compare=False, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "agents", tuple(self.agents))
        if not self.agents or not all(isinstance(agent, Controller) for agent in self.agents):
            raise InputError("A policy needs one Controller per agent.")
        if self.problem is not None:
            problem = load_untried(self.problem)
            object.__setattr__(self, "problem", problem)
            object.__setattr__(self, "names", PolicyNames.in_problem(problem))

    @classmethod
    def random(cls, model: Statement, nodes: int | Sequence[int] = 2, seed: int = 0) -> "Policy":
        """Draw stochastic controllers: every entry is uniform on (0, 1], and then the rows are normalised.

        This is the policy from which a run with the same seed starts.

        Parameters
        ----------
        model : DecPOMDP, Simulator or any other problem
            The problem, which gives the numbers of actions and observations.
        nodes : int or sequence of int, default 2
            The number of nodes of every agent, or one number per agent.
        seed : int, default 0
            The seed of the random numbers.

        Returns
        -------
        Policy

        Raises
        ------
        InputError
            If `nodes` does not fit the problem, or the controllers do not fit in memory.

        Examples
        --------
        >>> import decbench
        >>> decbench.Policy.random(decbench.load("tiger"), nodes=(2, 3))
        Policy(nodes=(2, 3), actions=(3, 3), observations=(2, 2))
        """
        problem = load_untried(model)
        counts = nodes_per_agent(problem, nodes)
        sizes = list(zip(counts, problem.actions, problem.observations, strict=True))
        entries = sum(z * (1 + a + y * z) for z, a, y in sizes)
        limits.MEMORY.check(3 * 8 * entries, f"Controllers with {max(counts):,} nodes need")
        generator = np.random.default_rng(seed)

        def rows(*shape: int) -> np.ndarray:
            weights = 1 - generator.random(shape)
            return weights / weights.sum(axis=-1, keepdims=True)

        return cls([Controller(rows(z), rows(z, a), rows(z, y, z)) for z, a, y in sizes])

    @classmethod
    def from_function(cls, problem: Statement, act: Act, *, horizon: int, values: bool = False) -> "Policy":
        """Tabulate a function of each agent's observation history.

        Parameters
        ----------
        problem : problem
            Anything that `load` takes.
        act : callable
            ``act(agent, observations)`` gets an agent's index and the tuple of its own observations so far, as indices.
            It returns an action's index or name, or a row of probabilities. It is called once for every history, also
            for those that cannot occur. A history begins with the first observation, if that varies. An illegal action
            is replaced by the first legal one.
        horizon : int
            The number of steps to tabulate. After them, the last action repeats.
        values : bool, default False
            If true, `act` gets the observations as the rules have them, beginning with any first observation, or by
            name if there are no rules. It returns a legal action in the same terms, or a dict of probabilities. It is
            called only for the histories that can occur, and only where the agent has a choice. If it has a parameter
            `legal`, that gets the list of legal actions.

        Returns
        -------
        Policy
            Policy trees in which equal subtrees are merged.

        Raises
        ------
        InputError
            If `act` returns something else, or there are too many histories.

        Examples
        --------
        >>> import decbench
        >>> def act(agent, heard):
        ...     opposite = {("hear-left", "hear-left"): "open-right", ("hear-right", "hear-right"): "open-left"}
        ...     return opposite.get(heard, "listen")
        >>> policy = decbench.Policy.from_function("tiger", act, horizon=3, values=True)
        >>> round(decbench.evaluate("tiger", policy, gamma=1, horizon=3), 4)
        5.1908
        """
        if not callable(act):
            raise InputError(f"act must be a function of (agent, observations), but is {act!r:.80}.")
        steps = checked_horizon(horizon)
        if steps is None:
            raise InputError("horizon must be a whole number of at least 1, but is None.")
        loaded = load(problem)
        tabulate = controllers_by_value if values else controllers_by_index
        return cls(tabulate(loaded, act, steps)).for_problem(loaded)

    @classmethod
    def from_memory(cls, problem: Statement, step: Step, start: Any = None) -> "Policy":
        """Tabulate a function of an agent's memory and its last observation. It needs no horizon.

        Parameters
        ----------
        problem : problem
            Anything that `load` takes.
        step : callable
            ``step(memory, observation)`` returns an action and the next memory. Observations and actions are the
            problem's own values, or else their names, and the memory is any hashable value. Before the first action,
            the observation is None, unless the problem has a first one. The action may be a dict of probabilities, and
            so may the whole result. If the function has a parameter `agent` or `legal`, that gets the agent's index or
            the list of legal actions. On a factored problem or a simulator, it is called for every observation, also
            for those that cannot occur with that memory.
        start : optional
            The first memory, or a function that gives it for an agent's index.

        Returns
        -------
        Policy
            It has a node for each result of `step`.

        Raises
        ------
        InputError
            If `step` fails or returns something else, or the memory keeps growing.

        Examples
        --------
        Six stations take turns.

        >>> import decbench
        >>> def step(wait, observation):
        ...     return "wait" if wait else "send", (wait - 1) % 6
        >>> decbench.Policy.from_memory("channel", step, start=lambda agent: agent).nodes
        (6, 6, 6, 6, 6, 6)
        """
        loaded = load(problem)
        return Policy(controllers_by_memory(loaded, step, start)).for_problem(loaded)

    def for_problem(self, problem: Statement) -> "Policy":
        """Return the policy as it acts on a problem: in the problem's order, and with only legal actions.

        If the policy knows its names, the same names in another order are matched by name. Otherwise agents, actions
        and observations are matched by position, with a note if the names differ. An illegal action becomes the
        agent's first legal one, and a node is split if it must then act differently after different observations. If
        agents share a controller, their pattern is continued for a problem with another number of agents.
        Every policy that decbench takes, returns or stores goes through this.

        Parameters
        ----------
        problem : problem
            Anything that `load` takes.

        Returns
        -------
        Policy

        Raises
        ------
        InputError
            If the policy was made for a problem of other sizes.

        Examples
        --------
        >>> import decbench
        >>> decbench.Policy.random("switch").for_problem("switch").action_after(0, ["outside"])
        'nothing'
        """
        return fitted_to(self, load_untried(problem))

    def action_after(self, agent: int | str, history: Sequence[Any] = (), problem: Statement | None = None) -> Any:
        """Return what an agent does after a history of its own observations.

        Parameters
        ----------
        agent : int or str
            The agent's index or name.
        history : sequence, optional
            Its observations so far, as the rules have them or by name. It begins with the first observation, if the
            problem has one.
        problem : problem, optional
            Anything that `load` takes. The default is the policy's own `problem`.

        Returns
        -------
        object
            The action, as the rules have it, or its name if there are no rules. It is None for an agent that waits.
            If the action is random, the result is a dict of probabilities.

        Raises
        ------
        InputError
            If the agent or an observation is unknown, or if the answer depends on which actions were legal and the
            history does not settle that. The message then gives observations' names that do.

        Examples
        --------
        >>> import decbench
        >>> policy = decbench.solve("tiger", horizon=3, gamma=1).policy
        >>> policy.action_after(0, ["hear-left", "hear-left"])
        'open-right'
        """
        if problem is None:
            problem = self.problem
        if problem is None:
            raise InputError("This policy does not know its problem, so action_after needs it as `problem`.")
        loaded = load_untried(problem)
        names = loaded.agent_names
        index = names.index(agent) if agent in names else agent
        if not isinstance(index, int | np.integer) or not 0 <= index < len(names):
            raise InputError(f"There is no agent {agent!r:.80} in {loaded.name}.{suggest(str(agent), names)}")
        return action_after(loaded, self.for_problem(loaded).agents[int(index)], int(index), history)

    def start(self, seed: int | np.random.Generator | None = None) -> Team:
        """Begin an episode, for a loop of your own that calls ``act()`` and ``observe(observations)`` in turn.

        If the problem has a first observation, the loop begins with ``observe``.

        Parameters
        ----------
        seed : int or numpy.random.Generator, optional
            The source of the controllers' random choices.

        Returns
        -------
        Team
            The agents, with ``act``, ``observe``, ``reset`` and their ``nodes``. Actions and observations are indices,
            as in `parallel_env`.

        Examples
        --------
        >>> import decbench
        >>> team = decbench.Policy.from_function("tiger", lambda agent, heard: len(heard), horizon=2).start()
        >>> team.act()
        (0, 0)
        >>> team.observe([0, 1])
        >>> team.act()
        (1, 1)
        """
        observes_first = self.problem is not None and self.problem.episode.first_observation
        return Team(self.agents, seed, observes_first)

    def draw(self, problem: Statement | None = None, *, horizon: int | None = None) -> Drawing:
        """Draw the policy, as `decbench.draw` does, but without the shares of the visits.

        Parameters
        ----------
        problem : problem, optional
            The problem whose names are shown. The default is the policy's own `problem`.
        horizon : int, optional
            Draw this many steps as a policy tree. The default is the problem's own horizon, or else the controllers.

        Returns
        -------
        Drawing
            A notebook shows it as a graph, ``print`` gives tables, and ``save(path)`` writes a picture.

        Examples
        --------
        >>> import decbench
        >>> "open-left" in str(decbench.Policy.random("tiger").draw("tiger"))
        True
        """
        return drawing_of(self, problem, horizon)

    @property
    def nodes(self) -> tuple[int, ...]:
        """The number of nodes of each agent."""
        return tuple(agent.nodes for agent in self.agents)

    @property
    def actions(self) -> tuple[int, ...]:
        """The number of actions of each agent."""
        return tuple(agent.actions for agent in self.agents)

    @property
    def observations(self) -> tuple[int, ...]:
        """The number of observations of each agent."""
        return tuple(agent.observations for agent in self.agents)

    @property
    def is_deterministic(self) -> bool:
        """Whether no agent ever draws: neither its first node, nor an action, nor a next node."""
        return all(agent.is_deterministic and agent.initial.max() == 1 for agent in self.agents)

    def check_fits(self, model: Problem) -> None:
        """Refuse a policy that was made for a problem of other sizes.

        Parameters
        ----------
        model : DecPOMDP or Simulator
            A loaded problem.

        Raises
        ------
        InputError
            If the numbers of agents, actions or observations differ.

        Examples
        --------
        >>> import decbench
        >>> decbench.Policy.random("tiger").check_fits(decbench.load("recycling"))  # of the same sizes
        """
        check_sizes(self.agents, load_untried(model))

    def __eq__(self, other: object) -> bool:
        return self.agents == other.agents if isinstance(other, Policy) else NotImplemented

    def __hash__(self) -> int:
        return hash(self.agents)

    def __getstate__(self) -> dict[str, Any]:
        return {"agents": self.agents, "names": self.names}  # The problem may be large.

    def __repr__(self) -> str:
        sizes = {"nodes": self.nodes, "actions": self.actions, "observations": self.observations}
        if len(self.agents) <= _MAX_LISTED:
            return f"Policy({', '.join(f'{name}={counts}' for name, counts in sizes.items())})"
        spans = ", ".join(f"{name}={_span(counts)}" for name, counts in sizes.items())
        return f"Policy(agents={len(self.agents)}, {spans})"


def fitted_to(policy: Policy, problem: Problem, subject: str = "The policy") -> Policy:
    """Return the policy as it acts on the problem. See `Policy.for_problem`. A note calls the policy `subject`."""
    controllers = matched(policy.agents, policy.names, problem, subject)
    if problem.episode.legal_actions:
        known: dict[tuple[Controller, bytes], Controller] = {}
        keys = [(own, legal.tobytes()) for own, legal in zip(controllers, problem.episode.legal_actions, strict=True)]
        for key, legal in zip(keys, problem.episode.legal_actions, strict=True):
            if key not in known:
                known[key] = legal_controller(key[0], legal)
        controllers = [known[key] for key in keys]
    return Policy(controllers, problem=problem)


def drawing_of(
    policy: Policy,
    problem: Statement | None,
    horizon: Any,
    complete: bool = False,
    count_visits: VisitCounter | None = None,
) -> Drawing:
    """Draw a policy in the words of `problem`, or else of its own problem or file. See `decbench.draw`."""
    steps = None if horizon is None else checked_count("horizon", horizon)
    limits.HORIZON.check(steps or 0, "The horizon is")
    loaded = policy.problem if problem is None else load(problem)
    if loaded is not None:
        policy = policy.for_problem(loaded)
    visits = count_visits(policy, steps) if count_visits and loaded else None
    return draw_policy(policy.agents, loaded, names=policy.names, horizon=steps, complete=complete, visits=visits)


def nodes_per_agent(model: Problem, nodes: int | Sequence[int]) -> tuple[int, ...]:
    """One count per agent, from one count for all or one each."""
    counts = tuple(int(count) for count in np.atleast_1d(np.array(nodes, dtype=object)))
    if len(counts) not in (1, model.agents):
        raise InputError(f"nodes gives {len(counts)} counts, but {model.name} has {model.agents} agent(s).")
    if min(counts) < 1:
        raise InputError(f"nodes must be at least 1, not {min(counts)}.")
    return counts * (model.agents // len(counts))


def _span(counts: tuple[int, ...]) -> str:
    return f"{min(counts)}..{max(counts)}" if min(counts) < max(counts) else str(counts[0])

"""Controllers as an OpenSpiel policy, and an OpenSpiel policy as controllers."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyspiel
from open_spiel.python.policy import Policy as OpenSpielPolicy
from scipy import sparse

from decbench.interop.openspiel.loading import rules_behind
from decbench.interop.openspiel.play import apply
from decbench.interop.openspiel.rules import GameRules
from decbench.interop.openspiel.tree import GAME_SIZE, joint_actions
from decbench.interop.rules import NO_ACTION, Position
from decbench.model.problem import Problem
from decbench.policy.controller import Controller
from decbench.policy.policy import Policy
from decbench.util import limits
from decbench.util.errors import InputError

# A network's probabilities are often in single precision.
_TOLERANCE = 1e-5


class _Indices:
    """The model's indices for one player's actions and observations in the game."""

    def __init__(self, problem: Problem, rules: GameRules, player: int) -> None:
        episode = problem.episode
        self._player = player
        self.actions = problem.actions[player]
        self.observations = problem.observations[player]
        numbers = rules.action_numbers[player]
        self._action = {numbers[value]: index for index, value in enumerate(episode.action_values[player])}
        # An observation has one index for each set of legal actions that it comes with.
        self._observation = {}
        for index, value in enumerate(episode.observation_values[player]):
            is_legal = episode.legal_actions[player][index] if episode.legal_actions else np.ones(self.actions)
            self._observation[value, frozenset(np.flatnonzero(is_legal).tolist())] = index

    def legal(self, position: Position) -> list[int]:
        return [self._action[action] for action in position.legal[self._player] or (NO_ACTION,)]

    def observation(self, position: Position) -> int:
        return self._observation[position.observed[self._player], frozenset(self.legal(position))]


class ControllerPolicy(OpenSpielPolicy):
    """The behavioural strategies of controllers, which by Kuhn's theorem have the same value.

    A player's strategy is its controller's action distribution, given the player's own past actions and observations.
    """

    def __init__(self, problem: Problem, policy: Policy) -> None:
        self._rules = rules_behind(problem)
        self._controllers = policy.agents
        self._indices = [_Indices(problem, self._rules, player) for player in range(problem.agents)]
        self._opening_is_a_step = problem.episode.first_observation or not self._rules.skips_root
        self._strategies: dict[tuple[Any, ...], dict[int, float]] = {}
        super().__init__(self._rules.game, list(range(problem.agents)))

    def action_probabilities(self, state: Any, player_id: int | None = None) -> dict[int, float]:
        """Return the probability of each legal action of a player, by default the one to move."""
        player = int(state.current_player() if player_id is None else player_id)
        if player < 0 or state.is_terminal() or state.is_chance_node():
            raise InputError("action_probabilities needs a decision node, and the player if all move at once.")
        path = list(self._rules.path_to(state))
        _, position = path[-1]
        if not position.legal[player]:
            return {NO_ACTION: 1.0}
        history = tuple((actions[player], after.observed[player], after.legal[player]) for actions, after in path)
        if (player, history) not in self._strategies:
            probabilities = self._node_belief(player, path) @ self._choices(player, position)
            self._strategies[player, history] = dict(zip(position.legal[player], probabilities.tolist(), strict=True))
        return dict(self._strategies[player, history])

    def _node_belief(self, player: int, path: list[tuple[tuple[int, ...], Position]]) -> np.ndarray:
        """The distribution of the controller's node, given the player's actions and observations on the path."""
        controller = self._controllers[player]
        indices = self._indices[player]
        belief = controller.initial
        before = self._rules.positions[self._rules.root]
        for step, (actions, after) in enumerate(path):
            legal = before.legal[player]
            if legal:
                joint = belief * self._choices(player, before)[:, legal.index(actions[player])]
                if joint.any():  # After an action that the controller never takes, any belief will do.
                    belief = joint / joint.sum()
            if step > 0 or self._opening_is_a_step:
                nodes = np.flatnonzero(belief)
                belief = belief[nodes] @ controller.edges[nodes * indices.observations + indices.observation(after)]
            before = after
        return belief

    def _choices(self, player: int, position: Position) -> np.ndarray:
        """π[node, legal action]. In the model an illegal action is a copy of the first legal one."""
        action = self._controllers[player].action
        legal = self._indices[player].legal(position)
        choices = action[:, legal]
        choices[:, np.argmin(legal)] += np.delete(action, legal, axis=1).sum(axis=1)
        return choices


class _ControllerBuilder:
    """A player's controller as it is built, with one node for each history of its own that ends in an action.

    A controller does not observe its own action, so the edge into a node draws the action, and the node takes it.
    Node 0 comes before the first observation. If there is none, its edges become the initial distribution.
    """

    def __init__(self, indices: _Indices, observes_first: bool) -> None:
        self._indices = indices
        self._observes_first = observes_first
        self._actions = [0]
        self._edges: dict[tuple[int, int], tuple[range, list[float]]] = {}  # by node and observation

    def extend(self, node: int, position: Position, probabilities: list[float]) -> range | None:
        """Return the nodes of the legal actions, or None if this history has had other probabilities before."""
        observation = self._indices.observation(position) if node or self._observes_first else 0
        if (node, observation) not in self._edges:
            first = len(self._actions)
            self._actions += self._indices.legal(position)
            self._edges[node, observation] = (range(first, len(self._actions)), probabilities)
        nodes, known = self._edges[node, observation]
        same = known == probabilities or np.allclose(known, probabilities, rtol=0, atol=_TOLERANCE)
        return nodes if same else None

    def controller(self) -> Controller:
        nodes = len(self._actions)
        observations = self._indices.observations
        limits.MEMORY.check(nodes * (60 * observations + 24 * self._indices.actions), "The policy's controller needs")
        initial = np.zeros(nodes)
        if self._observes_first:
            initial[0] = 1
        rows: list[int] = []
        targets: list[int] = []
        weights: list[float] = []
        for (node, observation), (successors, probabilities) in self._edges.items():
            if node == 0 and not self._observes_first:
                initial[successors] = probabilities
            else:
                rows += [node * observations + observation] * len(successors)
                targets += successors
                weights += probabilities
        # A history that cannot occur stays in its node.
        unused = np.setdiff1d(np.arange(nodes * observations), rows)
        all_rows = np.append(rows, unused).astype(int)
        all_targets = np.append(targets, unused // observations).astype(int)
        all_weights = np.append(weights, np.ones(len(unused)))
        edges = sparse.csr_array((all_weights, (all_rows, all_targets)), shape=(nodes * observations, nodes))
        return Controller(initial, np.equal.outer(self._actions, range(self._indices.actions)), edges)


class _Visit(NamedTuple):
    """A history of the game. `on_policy` says for each player whether its own policy takes its actions so far."""

    state: Any
    position: Position
    nodes: tuple[int, ...]
    on_policy: tuple[bool, ...]


class _Option(NamedTuple):
    """The controller node that takes an action, and whether the player's policy leads there."""

    node: int
    on_policy: bool


def controllers_of(problem: Problem | None, policy: Any) -> Policy:
    """Ask an OpenSpiel policy at every history that its play can reach, or that a best response to it can."""
    rules = rules_behind(problem)
    assert problem is not None
    policies = policy if isinstance(policy, list | tuple) else [policy] * rules.agents
    if len(policies) != rules.agents:
        raise InputError(f"{rules.name} has {rules.agents} player(s), but the list has {len(policies)} policies.")
    players = range(rules.agents)
    builders = [_ControllerBuilder(_Indices(problem, rules, i), problem.episode.first_observation) for i in players]

    initial_state = rules.game.new_initial_state()
    root = _Visit(initial_state, rules.positions[rules.root], (0,) * rules.agents, (True,) * rules.agents)
    pending = [root]
    visits = 0
    max_visits = max(GAME_SIZE.value // 10, rules.decision_nodes)  # A call to a policy is slow.
    while pending:
        visit = pending.pop()
        visits += 1
        if visits > max_visits:
            raise InputError(
                f"This policy reaches over {max_visits:,} histories of {rules.name}, too many to tabulate. "
                f"A deterministic one reaches fewer. Set {GAME_SIZE.variable} to raise the limit."
            )
        if visit is root and rules.skips_root:
            options = [{NO_ACTION: _Option(0, True)} for _ in players]
        else:
            options = [_options(builders[player], policies[player], player, visit) for player in players]
        pending += _next_visits(rules, visit, options)
    return Policy([builder.controller() for builder in builders])


def _options(builder: _ControllerBuilder, policy: Any, player: int, visit: _Visit) -> dict[int, _Option]:
    """Add the player's decision to its controller, and return where each of its actions leads."""
    legal = visit.position.legal[player]
    on_policy = visit.on_policy[player]
    if legal and on_policy:
        probabilities = _probabilities(policy, visit.state, player, legal)
    else:  # The player waits, or is where its own policy never leads.
        probabilities = [1.0] + [0.0] * (len(legal) - 1)
    nodes = builder.extend(visit.nodes[player], visit.position, probabilities)
    if nodes is None:
        raise InputError(
            f"The policy is not decentralised: after the actions {visit.state.history()!s:.100} it gives player "
            f"{player} other probabilities than after a history that the player cannot tell from this one."
        )
    choices = zip(legal or (NO_ACTION,), nodes, probabilities, strict=True)
    return {action: _Option(node, on_policy and probability > 0) for action, node, probability in choices}


def _next_visits(rules: GameRules, visit: _Visit, options: list[dict[int, _Option]]) -> list[_Visit]:
    """The histories one step further in which at least one player has kept to its policy."""
    found = []
    for actions, move in zip(joint_actions(visit.position.legal), visit.position.moves, strict=True):
        continuing = [branch for branch in move if branch.successor is not None]
        if not continuing:
            continue
        chosen = [own[action] for own, action in zip(options, actions, strict=True)]
        nodes = tuple(option.node for option in chosen)
        on_policy = tuple(option.on_policy for option in chosen)
        if not any(on_policy):
            continue
        for branch in continuing:
            state = visit.state.clone()
            if not visit.position.all_wait:
                apply(state, actions)
            for chance_action in branch.event:
                state.apply_action(chance_action)
            found.append(_Visit(state, rules.positions[branch.successor], nodes, on_policy))
    return found


def _probabilities(policy: Any, state: Any, player: int, legal: Sequence[int]) -> list[float]:
    """The policy's probabilities for the legal actions, asked for as OpenSpiel's own evaluation does."""

    def refusal(fault: str) -> InputError:
        return InputError(f"For player {player} after the actions {state.history()!s:.100}, the policy {fault}.")

    try:
        if not state.is_simultaneous_node():
            answer = policy.action_probabilities(state)
        elif isinstance(policy, pyspiel.Policy):  # The C++ policies take no player.
            answer = policy.action_probabilities(state.information_state_string(player))
        else:
            answer = policy.action_probabilities(state, player)
        given = {int(action): float(probability) for action, probability in dict(answer).items()}
    except Exception as error:
        raise refusal(f"raised {error!r:.200}. It may be for another game") from error
    probabilities = [given.pop(action, 0.0) for action in legal]
    if any(given.values()):
        raise refusal(f"takes the illegal action {max(given, key=lambda action: abs(given[action]))}")
    total = sum(probabilities)
    if not (min(probabilities) >= 0 and abs(total - 1) <= _TOLERANCE):
        raise refusal(f"returned {answer!r:.200}, which is not a distribution")
    return [probability / total for probability in probabilities]

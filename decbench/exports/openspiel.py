"""Controllers as an OpenSpiel policy, and an OpenSpiel policy as controllers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyspiel
from open_spiel.python.policy import Policy as OpenSpielPolicy
from scipy import sparse

from decbench.interop.openspiel.loading import rules_behind
from decbench.interop.openspiel.rules import GameRules, Position
from decbench.interop.openspiel.tree import GAME_SIZE, NO_ACTION, child, joint_actions
from decbench.model.decpomdp import DecPOMDP
from decbench.policy.policy import Controller, Policy
from decbench.util import limits
from decbench.util.errors import InputError

# A network's probabilities are often in single precision.
_TOLERANCE = 1e-5


class _Indices:
    """The model's indices for one player's actions and observations in the game."""

    def __init__(self, model: DecPOMDP, rules: GameRules, player: int) -> None:
        episode, self._player = model.episode, player
        values = episode.action_values[player]
        self.action = {rules.action_ids[player][value]: index for index, value in enumerate(values)}
        self.actions, self.observations = model.actions[player], model.observations[player]
        legal = episode.legal_actions[player] if episode.legal_actions else np.ones((self.observations, self.actions))
        self._observation = {
            (value, *np.flatnonzero(row).tolist()): index
            for index, (value, row) in enumerate(zip(episode.observation_values[player], legal, strict=False))
        }

    def legal(self, position: Position) -> list[int]:
        return [self.action[action] for action in position.legal[self._player] or (NO_ACTION,)]

    def observation(self, position: Position) -> int:
        return self._observation[position.observed[self._player], *sorted(self.legal(position))]


class ControllerPolicy(OpenSpielPolicy):
    """The behavioural strategies of controllers, which by Kuhn's theorem have the same value.

    A player's strategy is its controller's action distribution, given the player's own past actions and observations.
    """

    def __init__(self, model: DecPOMDP, policy: Policy) -> None:
        self._rules, self._controllers = rules_behind(model), policy.agents
        self._observes_first = model.episode.first_observation
        self._indices = [_Indices(model, self._rules, player) for player in range(model.agents)]
        self._strategies: dict[tuple[Any, ...], dict[int, float]] = {}
        super().__init__(self._rules.game, list(range(model.agents)))

    def action_probabilities(self, state: Any, player_id: int | None = None) -> dict[int, float]:
        """Return the probability of each legal action of a player, by default the one to move."""
        player = int(state.current_player() if player_id is None else player_id)
        if player < 0 or state.is_terminal() or state.is_chance_node():
            raise InputError("action_probabilities needs a decision node, and the player if all move at once.")
        steps = [(actions, self._rules.positions[outcome.successor]) for actions, outcome in self._rules.follow(state)]
        if not steps[-1][1].legal[player]:
            return {NO_ACTION: 1.0}
        history = tuple(
            (actions[player], position.observed[player], position.legal[player]) for actions, position in steps
        )
        if (player, history) not in self._strategies:
            self._strategies[player, history] = self._strategy(player, steps)
        return dict(self._strategies[player, history])

    def _strategy(self, player: int, steps: list[tuple[tuple[int, ...], Position]]) -> dict[int, float]:
        controller, indices = self._controllers[player], self._indices[player]
        positions = [self._rules.root, *(position for _, position in steps)]
        belief = controller.initial  # over the controller's nodes
        for (actions, position), before in zip(steps, positions, strict=False):
            if before is self._rules.root and self._rules.skips_root and not self._observes_first:
                continue
            if before.legal[player]:
                joint = belief * self._choices(player, before)[:, before.legal[player].index(actions[player])]
                belief = joint / joint.sum() if joint.any() else belief
            nodes = np.flatnonzero(belief)
            belief = belief[nodes] @ controller.edges[nodes * indices.observations + indices.observation(position)]
        return dict(zip(position.legal[player], (belief @ self._choices(player, position)).tolist(), strict=True))

    def _choices(self, player: int, position: Position) -> np.ndarray:
        """π[node, legal action]. In the model an illegal action is a copy of the first legal one."""
        action, legal = self._controllers[player].action, self._indices[player].legal(position)
        choices = action[:, legal]
        choices[:, np.argmin(legal)] += np.delete(action, legal, axis=1).sum(axis=1)
        return choices


class _Sequences:
    """A player's controller as it is built, with one node for each history of its own that ends in an action.

    A controller does not observe its own action, so the edge into a node draws the action, and the node takes it.
    """

    def __init__(self, indices: _Indices) -> None:
        self.indices = indices
        self.actions = [0]  # Node 0 comes before the first observation.
        self.branches: dict[tuple[int, int], tuple[range, list[float]]] = {}  # by node and observation

    def extend(self, node: int, observation: int, position: Position, probabilities: list[float]) -> range | None:
        """The nodes of the legal actions, or None if this history has had other probabilities before."""
        if (node, observation) not in self.branches:
            first = len(self.actions)
            self.actions += self.indices.legal(position)
            self.branches[node, observation] = range(first, len(self.actions)), probabilities
        nodes, known = self.branches[node, observation]
        same = known == probabilities or np.allclose(known, probabilities, rtol=0, atol=_TOLERANCE)
        return nodes if same else None

    def controller(self, observes_first: bool) -> Controller:
        """A history that cannot occur stays in its node."""
        count, observations = len(self.actions), self.indices.observations
        limits.MEMORY.check(count * (60 * observations + 24 * self.indices.actions), "The policy's controller needs")
        initial, entries = np.zeros(count), []
        for (node, observation), (nodes, probabilities) in self.branches.items():
            if node == 0 and not observes_first:
                initial[nodes] = probabilities
            else:
                row = node * observations + observation
                entries += [(row, *edge) for edge in zip(nodes, probabilities, strict=True)]
        initial[0] = observes_first
        rows, targets, weights = np.reshape(entries, (-1, 3)).T
        unused = np.setdiff1d(np.arange(count * observations), rows)
        places = np.append(rows, unused).astype(int), np.append(targets, unused // observations).astype(int)
        edges = sparse.csr_array((np.append(weights, np.ones(len(unused))), places), (count * observations, count))
        return Controller(initial, np.equal.outer(self.actions, range(self.indices.actions)), edges)


def controllers_of(model: DecPOMDP, policy: Any) -> Policy:
    """Ask the policy at every history that its play can reach, or that a best response to it can."""
    rules = rules_behind(model)
    policies = _one_per_player(policy, rules)
    players = [_Sequences(_Indices(model, rules, player)) for player in range(model.agents)]
    observes_first = model.episode.first_observation
    # A state, its position, each player's node, and whether each has kept to its policy.
    pending = [(rules.game.new_initial_state(), rules.root, (0,) * model.agents, (True,) * model.agents)]
    visits, limit = 0, GAME_SIZE.value // 10  # A call to a policy is slow.
    while pending:
        state, position, nodes, kept = pending.pop()
        if (visits := visits + 1) > max(limit, rules.decision_nodes):
            raise InputError(
                f"This policy reaches over {visits - 1:,} histories of {rules.name}, too many to tabulate. "
                f"A deterministic one reaches fewer. Set {GAME_SIZE.variable} to raise the limit."
            )
        options: list[dict[int, tuple[int, float]]] = []
        for player, own in enumerate(players):
            if position is rules.root and rules.skips_root:
                options.append({NO_ACTION: (0, 1.0)})
                continue
            legal = position.legal[player]
            if legal and kept[player]:
                probabilities = _probabilities(policies[player], state, player, legal)
            else:  # The player waits, or is where its own policy never leads.
                probabilities = [1.0] + [0.0] * (len(legal) - 1)
            observation = own.indices.observation(position) if nodes[player] or observes_first else 0
            if not (following := own.extend(nodes[player], observation, position, probabilities)):
                raise InputError(
                    f"The policy is not decentralised: after the actions {state.history()!s:.100} it gives player "
                    f"{player} other probabilities than after a history that the player cannot tell from this one."
                )
            options.append(dict(zip(legal or (NO_ACTION,), zip(following, probabilities, strict=True), strict=True)))
        for actions, outcomes in zip(joint_actions(position.legal), position.moves, strict=True):
            for chance, _, _, successor in outcomes:
                if successor is None:
                    continue
                reached, shares = zip(*(own[action] for own, action in zip(options, actions, strict=True)), strict=True)
                still = tuple(so_far and share > 0 for so_far, share in zip(kept, shares, strict=True))
                if any(still):
                    pending.append((_after(state, actions, chance), rules.positions[successor], reached, still))
    return Policy([own.controller(observes_first) for own in players])


def _after(state: Any, actions: Sequence[int], chance: Sequence[int]) -> Any:
    state = state.clone() if max(actions) == NO_ACTION else child(state, actions)
    for action in chance:
        state.apply_action(action)
    return state


def _one_per_player(policy: Any, rules: GameRules) -> Sequence[Any]:
    policies = policy if isinstance(policy, list | tuple) else [policy] * rules.agents
    if len(policies) != rules.agents:
        raise InputError(f"{rules.name} has {rules.agents} player(s), but the list has {len(policies)} policies.")
    return policies


def _probabilities(policy: Any, state: Any, player: int, legal: tuple[int, ...]) -> list[float]:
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

"""A game as OpenSpiel plays it: its legal moves, what it shows to the players, and seeded random episodes."""

import hashlib
import math
import random
from array import array
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from decbench.interop.replay import PlayedStep
from decbench.interop.rules import NO_ACTION, LegalActions
from decbench.util.budget import Budget
from decbench.util.errors import InputError

# OpenSpiel's numbers for the player to move.
CHANCE = -1
SIMULTANEOUS = -2
TERMINAL = -4

# Random play ends at the first of these limits, but not within an episode.
_SAMPLED_EPISODES = 200
_SAMPLED_MOVES = 20_000
_SAMPLED_CHOICES = 500_000
_MAX_EPISODE_LENGTH = 100_000


class View(NamedTuple):
    """What a state shows to one player.

    A game's tensor may say more than its string, as Hanabi's does of the last move, so `tensor` holds a hash of it.
    `on_the_way` holds what the player was shown at each chance node since the previous decision node.
    """

    text: str
    tensor: bytes | None = None
    on_the_way: tuple[Hashable, ...] = ()


Views = tuple[View, ...]  # One per player.


@dataclass(frozen=True)
class Viewer:
    """Reads the players' information states or their observations, from a game's strings, its tensors or both."""

    players: int
    what: str  # It is "information_state" or "observation", as in OpenSpiel's method names, or else "history".
    has_string: bool
    has_tensor: bool

    @classmethod
    def of(cls, game: Any, what: str, examples: Sequence[Any]) -> "Viewer | None":
        """Return None if the game provides neither. A tensor that fails in the examples yields to the string."""
        has_string = getattr(game.get_type(), f"provides_{what}_string")
        has_tensor = getattr(game.get_type(), f"provides_{what}_tensor")
        if has_string and has_tensor:
            has_tensor = all(_tensor_hash(state, what, player) for state in examples for player in _movers(state))
        return cls(game.num_players(), what, has_string, has_tensor) if has_string or has_tensor else None

    def at_decision(self, state: Any, previous: Views = (), on_the_way: Sequence[Views] = ()) -> Views:
        """Return the views of a decision node, given those of the previous one and of the chance nodes between."""
        if self.what != "observation":
            # Only the information state of a player who moves is defined, and others just help to name the news.
            movers = _movers(state)
            return tuple([self._view(state, player, player in movers) for player in range(self.players)])
        views = []
        for player in range(self.players):
            view = self._view(state, player)
            # What repeats a neighbouring view is only marked, so that more histories are alike.
            marks: dict[Hashable, str] = {view[:2]: "next"}
            if previous:
                marks[previous[player][:2]] = "previous"
            shown = [seen[player][:2] for seen in on_the_way]
            views.append(View(view.text, view.tensor, tuple([marks.get(each, each) for each in shown])))
        return tuple(views)

    def at_chance(self, state: Any) -> list[Views]:
        """Return the views of a chance node as a list of one, or an empty list if they add nothing.

        An information state holds all that came before, and some games cannot observe a deal that is not complete.
        """
        if self.what != "observation":
            return []
        views = []
        for player in range(self.players):
            try:
                views.append(self._view(state, player))
            except Exception:
                views.append(View(""))
        return [tuple(views)]

    def _view(self, state: Any, player: int, with_tensor: bool = True) -> View:
        if self.what == "history":
            return View(state.history_str())
        if not self.has_string:
            entries = enumerate(getattr(state, f"{self.what}_tensor")(player))
            return View(" ".join(f"[{index}]={entry}" for index, entry in entries if entry))
        text = getattr(state, f"{self.what}_string")(player)
        return View(text, _tensor_hash(state, self.what, player) if self.has_tensor and with_tensor else None)


def _tensor_hash(state: Any, what: str, player: int) -> bytes | None:
    try:
        entries = array("d", getattr(state, f"{what}_tensor")(player))
    except Exception:  # Many games declare a tensor that they do not have in every state.
        return None
    return hashlib.blake2b(entries, digest_size=16).digest()


def _movers(state: Any) -> Sequence[int]:
    mover = state.current_player()
    return range(state.num_players()) if mover == SIMULTANEOUS else (mover,)


def legal_actions(state: Any, name: str) -> LegalActions:
    """Return the legal actions of each player at a decision node."""
    legal: list[tuple[int, ...]] = [()] * state.num_players()
    for player in _movers(state):
        legal[player] = tuple(state.legal_actions(player))
        _check_distinct(legal[player], state, name)
    if not any(legal):
        raise _stuck(state, name)
    return tuple(legal)


def chance_outcomes(state: Any, name: str) -> list[tuple[int, float]]:
    """Return the possible actions of a chance node, with their probabilities."""
    outcomes = state.chance_outcomes()
    _check_distinct([action for action, _ in outcomes], state, name)
    possible = [(action, probability) for action, probability in outcomes if probability > 0]
    if not possible:
        raise _stuck(state, name)
    return possible


def _check_distinct(actions: Sequence[int], state: Any, name: str) -> None:
    # In other games a repeated action is the same move, but a Gambit file's actions are numbered by their labels.
    if "efg_game" in name and len(set(actions)) < len(actions):
        raise InputError(
            f"{name} has two moves with the same label after the actions {state.history()!s:.100}. OpenSpiel tells "
            "moves apart by their labels, so it would always play the first. Give them different labels."
        )


def _stuck(state: Any, name: str) -> InputError:
    return InputError(f"{name} has no move after the actions {state.history()!s:.100}, yet is not over.")


def apply(state: Any, actions: Sequence[int]) -> None:
    """Take a joint action in place. A player who waits has NO_ACTION."""
    if state.is_simultaneous_node():
        state.apply_actions(list(actions))
    else:
        state.apply_action(max(actions))


def team_return(state: Any, name: str) -> float:
    """Return the return of a terminal state, which must be the same for all players."""
    returns = state.returns()
    if min(returns) != max(returns) and not math.isclose(min(returns), max(returns), rel_tol=1e-12):
        # A game's declaration is not trusted, since cooperative games call themselves general-sum, or even zero-sum.
        declared = state.get_game().get_type().utility.name.lower().replace("_", "-")
        raise InputError(
            f"{name} is not cooperative: the players' utilities are not identical. After the actions "
            f"{state.history()!s:.100} their returns are {returns}. It is declared {declared}."
        )
    return returns[0]


@dataclass
class Sample:
    """Seeded random episodes, and the size of the game tree by Knuth's estimator, which multiplies branching factors.

    Attributes
    ----------
    episodes : list
        For each episode, its joint actions and chance actions, the latter as tuples of one.
    decisions : list of int
        For each episode, its number of decision nodes.
    examples : list
        One state of each episode in which a player moves.
    histories, openings : float
        The estimated numbers of histories, and of ways to reach the first decision.
    """

    episodes: list[list[tuple[int, ...]]]
    decisions: list[int]
    examples: list[Any]
    initial_states: list[Any]  # Some games' copies point into the state that they were copied from.
    histories: float = 0.0
    openings: float = 0.0

    @classmethod
    def of(cls, game: Any, name: str, budget: Budget) -> "Sample":
        sample = cls([], [], [], [])
        generator = random.Random(0)
        moves = 0
        choices = 0
        while len(sample.episodes) < _SAMPLED_EPISODES and moves < _SAMPLED_MOVES and choices < _SAMPLED_CHOICES:
            choices += sample._add_episode(game, name, generator, budget)
            moves += len(sample.episodes[-1])
        sample.histories /= len(sample.episodes)
        sample.openings /= len(sample.episodes)
        return sample

    def remaining(self, decisions: int) -> float:
        """Return the mean number of further decisions in an episode that lasts beyond so many."""
        longer = [length - decisions for length in self.decisions if length > decisions]
        return sum(longer) / len(longer) if longer else 1

    def _add_episode(self, game: Any, name: str, generator: random.Random, budget: Budget) -> int:
        """Play one episode, and return the number of actions that were listed in it."""
        state = game.new_initial_state()
        self.initial_states.append(state)
        # The examples come from all stages of the game.
        example_at = len(self.episodes) % max([1, *self.decisions])
        episode: list[tuple[int, ...]] = []
        decisions = 0
        listed = 0
        width = 1.0
        openings = 1.0
        while not state.is_terminal():
            budget.check()
            if len(episode) == _MAX_EPISODE_LENGTH:
                raise InputError(f"{name} is too large: an episode goes on for over {_MAX_EPISODE_LENGTH:,} moves.")
            choices: list[Sequence[int]]
            if state.is_chance_node():
                choices = [[action for action, _ in chance_outcomes(state, name)]]
            else:
                choices = [legal or (NO_ACTION,) for legal in legal_actions(state, name)]
                if decisions == example_at:
                    self.examples.append(state.clone())
                decisions += 1
            episode.append(tuple(generator.choice(own) for own in choices))
            apply(state, episode[-1])
            listed += sum(map(len, choices))
            width = min(width * math.prod(map(len, choices)), 1e100)
            self.histories += width
            if decisions == 0:
                openings = width
        team_return(state, name)
        self.episodes.append(episode)
        self.decisions.append(decisions)
        self.openings += openings
        return listed


def played_steps(
    game: Any, episode: Sequence[tuple[int, ...]], viewer: Viewer, shown_while_waiting: bool
) -> Iterator[PlayedStep]:
    """Play a sampled episode again, and yield its steps from one decision node to the next."""
    state = game.new_initial_state()
    remaining = list(reversed(episode))
    actions = (NO_ACTION,) * viewer.players
    views: Views = ()
    earned = 0.0
    while True:
        chance = []
        on_the_way = []
        while state.is_chance_node() and remaining:
            on_the_way += viewer.at_chance(state)
            chance.append(max(remaining.pop()))
            state.apply_action(chance[-1])
        reward = state.returns()[0] - earned
        earned = state.returns()[0]
        if state.is_terminal() or not remaining:
            yield PlayedStep(actions, tuple(chance), reward, state.is_terminal(), shown=())
            return
        views = viewer.at_decision(state, views, on_the_way)
        movers = _movers(state)
        shown = tuple(view if shown_while_waiting or player in movers else None for player, view in enumerate(views))
        yield PlayedStep(actions, tuple(chance), reward, False, shown)
        actions = remaining.pop()
        apply(state, actions)

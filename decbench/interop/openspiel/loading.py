"""From `openspiel:GAME` or a game to a model, or to the reason why the game is refused."""

import logging
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any
from weakref import WeakKeyDictionary

import pyspiel

from decbench.interop.openspiel import knowledge
from decbench.interop.openspiel.play import Sample, Viewer, played_steps
from decbench.interop.openspiel.rules import GameRules
from decbench.interop.openspiel.tree import GAME_SIZE, Layers, Walk
from decbench.interop.replay import MismatchError, Replay
from decbench.model.checked_rules import CheckedRules
from decbench.model.decpomdp import DecPOMDP
from decbench.model.episode import Episode
from decbench.model.problem import Problem
from decbench.model.tabulation import tabulate
from decbench.util.budget import Budget, StoppedError
from decbench.util.errors import InputError, LimitError, suggest

log = logging.getLogger("decbench")

# A smaller tree is always walked in full, which assumes nothing about how the game prints its states.
SMALL_TREE = 200_000

_COMPETITIVE = (pyspiel.GameType.Utility.ZERO_SUM, pyspiel.GameType.Utility.CONSTANT_SUM)
_REWARD_TOLERANCE = 1e-9
_RULES: WeakKeyDictionary[Episode, GameRules] = WeakKeyDictionary()


def load_game(game: Any, budget: Budget) -> DecPOMDP:
    """Return the model of a `pyspiel.Game`, or of the text after `openspiel:`."""
    rules = _rules_of(game, budget)
    model = tabulate(CheckedRules(rules), budget)
    _RULES[model.episode] = rules
    return model


def rules_behind(problem: Problem | None) -> GameRules:
    """Return the rules that a game's model was made from. The game of a copied model is loaded again."""
    if problem is not None and problem.episode in _RULES:
        return _RULES[problem.episode]
    if problem is None or not problem.name.startswith("openspiel:"):
        raise InputError("An OpenSpiel policy needs its game as the problem, such as openspiel:tiny_hanabi.")
    again = load_game(problem.name.removeprefix("openspiel:"), Budget())
    if again != problem or again.episode.observation_values != problem.episode.observation_values:
        raise InputError(f"This model differs from {problem.name} as it loads now. Give that name as the problem.")
    _RULES[problem.episode] = _RULES[again.episode]
    return _RULES[problem.episode]


def _rules_of(game: Any, budget: Budget) -> GameRules:
    spelling = _in_openspiel_syntax(game) if isinstance(game, str) else str(game)
    name = f"openspiel:{spelling.removesuffix('()')}"
    try:
        with _without_native_errors():
            importer = _Importer(_load(spelling) if isinstance(game, str) else game, name, budget)
        with _without_repeated_warnings():
            return importer.rules()
    except (InputError, StoppedError):
        raise
    except Exception as error:  # C++ exceptions arrive as many types, and a game in Python may raise anything.
        cause = knowledge.one_line(str(error) or repr(error))
        raise InputError(f"OpenSpiel failed on {name}: {cause:.400}") from error


class _Importer:
    """Decides what the players of a game know, walks it, and holds the rules against episodes in OpenSpiel."""

    def __init__(self, game: Any, name: str, budget: Budget) -> None:
        _check_kind(game, name)
        self._game = game
        self._name = name
        self._budget = budget
        self._players = range(game.num_players())
        self._sample = Sample.of(game, name, budget)
        examples = self._sample.examples
        self._information_states = Viewer.of(game, "information_state", examples)
        self._observations = Viewer.of(game, "observation", examples)
        self._is_perfect = game.get_type().information == pyspiel.GameType.Information.PERFECT_INFORMATION
        if self._is_perfect and not (self._information_states or self._observations):
            self._information_states = Viewer(game.num_players(), "history", has_string=True, has_tensor=False)
        # OpenSpiel's template for a game in Python gives the history as the information state, whatever is secret.
        self._shows_history = game.get_type().provides_information_state_string and all(
            state.information_state_string(0) == state.history_str() for state in examples
        )

    def rules(self) -> GameRules:
        """Return the rules from a merged walk where that is needed and works, and otherwise from a full one."""
        histories = self._sample.histories
        utility = self._game.get_type().utility
        if histories > GAME_SIZE.value and len(self._players) > 1 and utility in _COMPETITIVE:
            # Random episodes of a large game may all be draws, and then its declaration decides.
            raise InputError(f"{self._name} is not cooperative: it is declared zero-sum or constant-sum.")
        if histories > SMALL_TREE and self._observations and (self._is_perfect or not self._information_states):
            try:
                return self._merged_rules(self._observations)
            except LimitError:
                if histories > GAME_SIZE.value:
                    raise
            except MismatchError as mismatch:
                advice = f"Its histories cannot be merged, since OpenSpiel does not print its whole state: {mismatch}."
                GAME_SIZE.check(histories, f"{self._name} is too large: its estimated number of histories is", advice)
        try:
            return self._full_rules()
        except MismatchError as mismatch:
            raise InputError(
                f"{self._name} has random events that are not chance nodes. When it was played again, {mismatch}."
            ) from None

    def _merged_rules(self, observations: Viewer) -> GameRules:
        walk = Walk(self._game, self._name, observations, self._sample, True, self._budget)
        layers = walk.layers()
        # Observations may stand in for information states if they too determine the future.
        if self._information_states and any(knowledge.hidden_state(layers, player) for player in self._players):
            raise MismatchError("its observations say less than its information states")
        rules = self._from_observations(walk, layers, observations)
        log.warning(
            f"{self._name}: histories of equal length are taken to be one state if OpenSpiel prints them alike."
        )
        return rules

    def _full_rules(self) -> GameRules:
        viewer = self._information_states or self._observations
        if viewer is None:
            raise InputError(f"{self._name} provides neither information states nor observations.")
        if self._shows_history and self._observations:
            self._check_nothing_is_secret(self._observations)
        walk = Walk(self._game, self._name, viewer, self._sample, False, self._budget)
        layers = walk.layers()
        if viewer is self._observations or not self._has_perfect_recall(layers):
            return self._from_observations(walk, layers, viewer)
        layers = knowledge.synchronised(layers, self._name)
        news = [knowledge.news(layers, player) for player in self._players]
        rules = GameRules(self._game, self._name, layers, news, walk.action_names)
        self._replay_sample(rules, viewer, shown_while_waiting=False)
        return rules

    def _from_observations(self, walk: Walk, layers: Layers, viewer: Viewer) -> GameRules:
        rules = GameRules(self._game, self._name, layers, knowledge.observations(layers), walk.action_names)
        self._replay_sample(rules, viewer, shown_while_waiting=True)
        return rules

    def _has_perfect_recall(self, layers: Layers) -> bool:
        """With perfect information, forgetting does no harm, and the information states serve as observations."""
        for player in self._players:
            forgotten = knowledge.forgotten_state(layers, player)
            if forgotten and self._is_perfect:
                return False
            if forgotten:
                raise InputError(
                    f"{self._name} has imperfect recall: player {player} can reach the information state "
                    f"{forgotten.text!r:.100} after different decisions of its own, or with different legal actions. "
                    "The agents of a Dec-POMDP remember, so they would know more than their information states say."
                )
        return True

    def _check_nothing_is_secret(self, observations: Viewer) -> None:
        """Refuse a game whose information states give away what its observations hide, as Hangman's do its word."""
        layers = Walk(self._game, self._name, observations, self._sample, False, self._budget).layers()
        if not any(view.text for layer in layers for node in layer for view in node.views):
            return  # Observations that are always empty were never written.
        for player in self._players:
            node = knowledge.hidden_state(layers, player)
            if node:
                raise InputError(
                    f"{self._name} contradicts itself. Its information states are the whole history, but the "
                    f"observations of player {player}, such as {node.views[player].text!r:.100}, hide something that "
                    "matters. Let the game provide only the one of the two that says what its players know."
                )

    def _replay_sample(self, rules: GameRules, viewer: Viewer, shown_while_waiting: bool) -> None:
        replay = Replay(rules, _REWARD_TOLERANCE)
        for episode in self._sample.episodes:
            replay.restart()
            for step in played_steps(self._game, episode, viewer, shown_while_waiting):
                self._budget.check()
                replay.advance(step)


def _check_kind(game: Any, name: str) -> None:
    kind = game.get_type()
    if kind.dynamics == pyspiel.GameType.Dynamics.MEAN_FIELD:
        raise InputError(f"{name} is a mean-field game: its rewards depend on a whole population's policy.")
    if kind.chance_mode == pyspiel.GameType.ChanceMode.SAMPLED_STOCHASTIC:
        raise InputError(f"{name} samples its chance events internally, so their probabilities cannot be read.")
    GAME_SIZE.check(game.max_chance_outcomes(), f"{name} is too large: the number of outcomes of one chance node is")


def _parse(text: str) -> tuple[str, dict[str, str]]:
    """Split GAME(key=value,...) or GAME:key=value,... into the game's name and the text of each parameter.

    OpenSpiel's own parser overlooks the faults that are refused here, and misreads a file name with a comma.
    """
    parts = re.fullmatch(r"([^:(]*)(?::(.*)|\((.*)\))?", text.strip(), re.DOTALL)
    if not parts or text.count("(") != text.count(")"):
        raise InputError(f"The parentheses of openspiel:{text:.200} must match, and nothing may follow them.")
    items: list[str] = []
    for piece in re.split(r",(?=\s*(?:\w+\s*=|$))", parts[2] or parts[3] or ""):
        if items and items[-1].count("(") > items[-1].count(")"):
            items[-1] += f",{piece}"  # The comma belongs to the parameters of an inner game.
        elif piece.strip():
            items.append(piece)
    parameters: dict[str, str] = {}
    for item in items:
        key, equals, value = (part.strip() for part in item.partition("="))
        if not equals:
            raise InputError(f"Give '{key:.60}' of openspiel:{text:.200} a value, as in trade_comm(num_items=3).")
        if key in parameters:
            raise InputError(f"The parameter '{key}' of openspiel:{text:.200} is given twice.")
        parameters[key] = value
    return parts[1].strip(), parameters


def _is_inner_game(value: str) -> bool:
    return re.fullmatch(r"\w+\s*\(\s*(\w+\s*=.*)?\)", value, re.DOTALL) is not None


def _in_openspiel_syntax(text: str) -> str:
    """GAME(key=value,...), without the spaces around its parts. Those within a value stay."""
    short_name, parameters = _parse(text)
    for key, value in parameters.items():
        if _is_inner_game(value):
            parameters[key] = _in_openspiel_syntax(value)
    return f"{short_name}({','.join(f'{key}={value}' for key, value in parameters.items())})"


def _load(text: str) -> Any:
    parameters = _typed_parameters(text)
    return pyspiel.load_game(parameters.pop("name"), parameters)


def _typed_parameters(text: str) -> dict[str, Any]:
    """The parameters as OpenSpiel takes them, with the game's own name under "name"."""
    short_name, parameters = _parse(text)
    kind = _registered_kind(short_name)
    declared = kind.parameter_specification
    if not kind.default_loadable and not parameters:  # Some games crash the process without them.
        raise InputError(f"openspiel:{short_name} needs parameters: {', '.join(declared)}.")
    typed: dict[str, Any] = {"name": short_name}
    for key, value in parameters.items():
        if isinstance(declared.get(key), str):
            typed[key] = value
        elif _is_inner_game(value):
            typed[key] = _typed_parameters(value)
        else:
            typed[key] = pyspiel.game_parameters_from_string(f"game(value={value})")["value"]
    return typed


def _registered_kind(short_name: str) -> Any:
    if short_name not in pyspiel.registered_names():
        import_module("open_spiel.python.games")  # This registers the games that are written in Python.
    kinds = {kind.short_name: kind for kind in pyspiel.registered_games()}
    if short_name not in kinds:
        hint = suggest(short_name, kinds)
        raise InputError(
            f"OpenSpiel has no game '{short_name:.100}'.{hint} Write a game as in openspiel:trade_comm(num_items=3)."
        )
    return kinds[short_name]


@contextmanager
def _without_repeated_warnings() -> Iterator[None]:
    """A game in Python is constructed again with each copy of a state, and logs its warnings again."""
    logger = logging.getLogger("absl")
    was_disabled = logger.disabled
    logger.disabled = True
    try:
        yield
    finally:
        logger.disabled = was_disabled


@contextmanager
def _without_native_errors() -> Iterator[None]:
    """OpenSpiel writes each error to the process's stderr before it raises it, and has no switch for that."""
    sys.stderr.flush()
    saved = os.dup(2)
    try:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)

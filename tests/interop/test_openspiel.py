"""OpenSpiel's games as problems, checked against OpenSpiel's own evaluation of policies."""

import itertools
import pickle
import random
import sys
import zlib

import numpy as np
import pytest

import decbench
from decbench import InputError

pyspiel = pytest.importorskip("pyspiel")

from open_spiel.python import policy as policies  # noqa: E402
from open_spiel.python.algorithms import cfr, expected_game_score, get_all_states  # noqa: E402

from decbench.interop.openspiel import loading  # noqa: E402

GAMES = [
    "tiny_hanabi",
    "trade_comm(num_items=2)",  # declared general-sum
    f"tiny_hanabi(num_players=3,num_actions=2,payoff={';'.join(str(i * i % 11) for i in range(64))})",
    "lewis_signaling",
    "matrix_coordination",  # simultaneous
    "turn_based_simultaneous_game(game=matrix_coordination())",
    "repeated_game(stage_game=matrix_coordination(),num_repetitions=3)",  # observations only, rewards on the way
    "coop_to_1p(game=tiny_hanabi())",  # names an action by the state
    "catch(rows=4,columns=3)",
    "deep_sea(size=4)",
    "cliff_walking(height=3,width=3,horizon=4)",
]


def value_in_openspiel(game, policy):
    everyone = policy if game.get_type().dynamics.name == "SIMULTANEOUS" else [policy] * game.num_players()
    return expected_game_score.policy_value(game.new_initial_state(), everyone)[0]


class Scrambled:
    """A stochastic policy that depends on all that the player knows, and never takes some actions."""

    def action_probabilities(self, state, player=None):
        player = state.current_player() if player is None else player
        informed = state.get_game().get_type().provides_information_state_string
        known = state.information_state_string(player) if informed else state.observation_string(player)
        generator = random.Random(zlib.crc32(f"{player} {known}".encode()))
        weights = [generator.choice([0, 1, 2]) for _ in state.legal_actions(player)]
        weights[generator.randrange(len(weights))] += 1
        return {action: w / sum(weights) for action, w in zip(state.legal_actions(player), weights, strict=True)}


def check_both_ways(game, model):
    assert decbench.evaluate(model, Scrambled()) == pytest.approx(value_in_openspiel(game, Scrambled()))
    ours = decbench.Policy.random(model, nodes=3, seed=1)
    theirs = decbench.openspiel_policy(model, ours)
    assert decbench.evaluate(model, ours) == pytest.approx(value_in_openspiel(game, theirs))
    return theirs


class Guess(pyspiel.Game):
    """Two cards are dealt, and the player earns 1 for naming the first. The arguments say what it is shown."""

    def __init__(self, text, number=None, information=None, perfect=False, odds=0.5):
        self.text, self.number, self.information, self.odds = text, number, information, odds
        kinds = pyspiel.GameType
        kind = kinds(
            short_name="guess",
            long_name="guess",
            dynamics=kinds.Dynamics.SEQUENTIAL,
            chance_mode=kinds.ChanceMode.EXPLICIT_STOCHASTIC,
            information=kinds.Information.PERFECT_INFORMATION if perfect else kinds.Information.IMPERFECT_INFORMATION,
            utility=kinds.Utility.IDENTICAL,
            reward_model=kinds.RewardModel.TERMINAL,
            max_num_players=1,
            min_num_players=1,
            provides_information_state_string=bool(information),
            provides_information_state_tensor=bool(information and number),
            provides_observation_string=True,
            provides_observation_tensor=bool(number),
        )
        super().__init__(kind, pyspiel.GameInfo(2, 2, 1, 0.0, 1.0, None, 1), {})

    def new_initial_state(self):
        return GuessState(self)

    def make_py_observer(self, iig_obs_type=None, params=None):
        return GuessObserver(self, recalls=bool(iig_obs_type and iig_obs_type.perfect_recall))


class GuessObserver:
    def __init__(self, game, recalls):
        self.game, self.recalls, self.tensor = game, recalls, np.zeros(1, np.float32)
        self.dict = {"number": self.tensor}

    def set_from(self, state, player):
        self.tensor[0] = self.game.number(state.history()) if self.game.number else 0

    def string_from(self, state, player):
        return self.game.information(state) if self.recalls else self.game.text(state.history())


class GuessState(pyspiel.State):
    def current_player(self):
        return (-1, -1, 0, -4)[len(self.history())]

    def chance_outcomes(self):
        return [(0, 1 - self.get_game().odds), (1, self.get_game().odds)]

    def _legal_actions(self, player):
        return [0, 1]

    def _apply_action(self, action):
        pass

    def _action_to_string(self, player, action):
        return str(action)

    def is_terminal(self):
        return len(self.history()) == 3

    def returns(self):
        return [float(self.is_terminal() and self.history()[0] == self.history()[2])]

    def __str__(self):
        return self.history_str()


def efg_text(nodes):
    return 'EFG 2 R "" { "a" "b" } ""\n' + "\n".join(nodes)


def efg(nodes):
    return pyspiel.load_efg_game(efg_text(nodes))


def decision(player, information_set):
    return f'p "" {player} {information_set} "set {information_set}" {{ "left" "right" }} 0'


COIN = 'c "" 1 "" { "heads" 1/4 "tails" 3/4 } 0'


def end(first, second=None):
    return f't "" 1 "" {{ {first} {first if second is None else second} }}'


def random_game(seed):
    """Perfect recall, but a player may not know how many moves were made since its last one."""
    generator, sets = random.Random(seed), {}

    def subtree(depth, memories):
        if depth == 5 or generator.random() < 0.15 * bool(depth):
            return [end(generator.randrange(-9, 10))]
        player = generator.randrange(3)
        if not player:
            return [COIN, *subtree(depth + 1, memories), *subtree(depth + 1, memories)]
        own = sets.setdefault(player, {})
        number = own.setdefault((memories[player], generator.randrange(2)), len(own) + 1)
        branches = [subtree(depth + 1, memories | {player: (number, action)}) for action in range(2)]
        return [decision(player, number), *itertools.chain(*branches)]

    return efg(subtree(0, {1: None, 2: None}))


@pytest.mark.parametrize("text", GAMES)
def test_policies_keep_their_value_in_both_directions(text):
    check_both_ways(pyspiel.load_game(text), decbench.load(f"openspiel:{text}"))


def test_players_know_their_information_state_and_no_more():
    """Nothing is missing if any policy converts, and nothing leaks if any controller is a policy."""
    delayed = 0
    for seed in range(24):
        game = random_game(seed)
        try:
            model = decbench.load(game)
        except InputError as error:
            assert "hides the order" in str(error)
            continue
        theirs, seen = check_both_ways(game, model), {}
        delayed += any(name.startswith("waiting") for name in model.state_names)
        everywhere = get_all_states.get_all_states(game)
        for state in filter(pyspiel.State.is_player_node, everywhere.values()):
            probabilities = theirs.action_probabilities(state)
            assert seen.setdefault(state.information_state_string(), probabilities) == pytest.approx(probabilities)
    assert delayed >= 6


def test_the_step_count_does_not_reveal_a_coin():
    guess = [decision(2, 1), end(1), end(0)]
    game = efg([COIN, decision(1, 1), *guess, *guess, decision(2, 1), end(0), end(1)])
    assert decbench.solve(game).J == pytest.approx(0.75)


@pytest.mark.parametrize(
    ("text", "optimum"),
    [("tiny_hanabi", 10), ("trade_comm(num_items=2)", 1), ("cliff_walking(height=3,width=4,horizon=30)", -5)],
)
def test_solve_proves_the_optimum_and_openspiel_agrees(text, optimum):
    result = decbench.solve(f"openspiel:{text}", time_limit=200)
    assert (result.J, result.details["upper_bound"]) == pytest.approx((optimum, optimum), abs=1e-5)
    theirs = decbench.openspiel_policy(f"openspiel:{text}", result)
    assert value_in_openspiel(theirs.game, theirs) == pytest.approx(optimum)
    assert decbench.evaluate(f"openspiel:{text}", theirs) == pytest.approx(optimum)


@pytest.mark.parametrize("text", ["catch(rows=4,columns=3)", "coop_box_pushing(horizon=1)", GAMES[-1]])
def test_merging_histories_that_print_alike_keeps_the_values(text, monkeypatch, caplog):
    monkeypatch.setattr(loading, "SMALL_TREE", 0)
    check_both_ways(pyspiel.load_game(text), decbench.load(f"openspiel:{text}"))
    assert "prints them alike" in caplog.text


def test_a_game_that_does_not_print_its_whole_state_is_not_merged(monkeypatch):
    """Only 22 moves to the right earn the prize, which random episodes do not find."""
    monkeypatch.setattr(pyspiel.State, "__str__", lambda state: "")
    monkeypatch.setattr(pyspiel.State, "observation_string", lambda state, player: "")
    monkeypatch.setattr(pyspiel.State, "observation_tensor", lambda state, player: [])
    with pytest.raises(InputError, match="does not print its whole state"):
        decbench.load("openspiel:deep_sea(size=22,randomize_actions=false)")


@pytest.mark.parametrize("what", ["information_state", "observation"])
def test_tensors_stand_in_for_strings(what, monkeypatch):
    for name in ("information_state_string", "information_state_tensor", "observation_string", "observation_tensor"):
        monkeypatch.setattr(pyspiel.GameType, f"provides_{name}", name == f"{what}_tensor")
    model = decbench.load("openspiel:tiny_hanabi")
    monkeypatch.undo()
    assert any(name.startswith("[0]=1") for name in model.observation_names[0])
    check_both_ways(pyspiel.load_game("tiny_hanabi"), model)


@pytest.mark.parametrize("small_tree", [0, loading.SMALL_TREE])
def test_observations_that_were_never_written_do_not_replace_the_information_states(small_tree, monkeypatch, caplog):
    monkeypatch.setattr(loading, "SMALL_TREE", small_tree)
    game = Guess(lambda dealt: "", information=lambda state: state.history_str(), perfect=True)
    assert decbench.solve(game).J == pytest.approx(1)
    assert "prints them alike" not in caplog.text


@pytest.mark.parametrize("small_tree", [0, loading.SMALL_TREE])
@pytest.mark.parametrize(
    ("shown", "optimum"),
    [
        ({"text": lambda dealt: "nothing"}, 0.5),
        ({"text": lambda dealt: str(dealt[0]) if len(dealt) == 1 else "nothing"}, 1),
        ({"text": lambda dealt: str(dealt[-1]) if len(dealt) == 1 else ["-"][2 - len(dealt)]}, 1),
        ({"text": lambda dealt: "nothing", "number": lambda dealt: dealt[0] if len(dealt) == 2 else 0}, 1),
        ({"text": lambda dealt: "nothing", "number": lambda dealt: -1 - dealt[0] if len(dealt) == 1 else 0}, 1),
        ({"text": lambda dealt: "nothing", "number": sum, "information": lambda state: "nothing"}, 0.75),
    ],
    ids=["never", "at a chance node", "only once dealt", "in the tensor", "in a chance node's tensor", "information"],
)
def test_a_player_knows_all_that_it_is_shown(shown, optimum, small_tree, monkeypatch):
    monkeypatch.setattr(loading, "SMALL_TREE", small_tree)
    result = decbench.solve(Guess(**shown))
    assert (result.J, result.details["upper_bound"]) == pytest.approx((optimum, optimum), abs=1e-5)


def test_a_signal_that_random_play_misses_is_observed():
    model = decbench.load(Guess(lambda dealt: str(dealt if len(dealt) == 1 else []), odds=1e-9))
    assert {"[]", "[] #2"} <= set(model.observation_names[0])


def test_what_chance_nodes_repeat_adds_no_observations():
    assert decbench.load("openspiel:coop_box_pushing(horizon=3)").observations == (4, 4)


def test_hanabi_shows_the_last_move():
    """Only the tensor says which slot the partner has played, and with that signal the team earns more."""
    model = decbench.load("openspiel:hanabi(colors=1,ranks=2,hand_size=2,max_information_tokens=1,max_life_tokens=1)")

    class Tensors:
        def action_probabilities(self, state):
            key = zlib.crc32(np.array(state.observation_tensor()).tobytes())
            return {random.Random(key).choice(state.legal_actions()): 1.0}

    game = decbench.openspiel_policy(model, decbench.Policy.random(model)).game
    assert decbench.evaluate(model, Tensors()) == pytest.approx(value_in_openspiel(game, Tensors()))
    assert any(name.endswith("#2") for name in model.observation_names[1])


def test_a_policy_that_knows_only_the_strings_opens_with_its_value(tmp_path, monkeypatch, caplog):
    text = "openspiel:hanabi(colors=1,ranks=2,hand_size=2,max_information_tokens=1,max_life_tokens=1)"
    with monkeypatch.context() as patch:
        patch.setattr(pyspiel.GameType, "provides_observation_tensor", False)
        patch.setattr(loading.Viewer, "at_chance", lambda viewer, state: [])
        coarse = decbench.load(text)
    policy = decbench.Policy.random(coarse, nodes=2, seed=1)
    decbench.save_policy(policy, tmp_path / "policy.json", coarse)
    assert decbench.evaluate(text, tmp_path / "policy.json") == pytest.approx(decbench.evaluate(coarse, policy))
    assert "does not tell apart" in caplog.text


def test_observations_are_numbered_if_their_texts_are_too_many(monkeypatch):
    monkeypatch.setenv("DECBENCH_MAX_JOINT", "60")
    game = pyspiel.load_game("hanabi(colors=1,ranks=2,hand_size=2,max_information_tokens=1,max_life_tokens=1)")
    model = decbench.load(game)
    assert model.observation_names[1][0].startswith("case")
    check_both_ways(game, model)


def test_information_states_that_give_away_a_secret_are_refused(tmp_path):
    pytest.importorskip("open_spiel.python.games.hangman")
    (tmp_path / "words").write_text("abab\ncdcd\n")
    with pytest.raises(InputError, match="contradicts itself"):
        decbench.load(f"openspiel:python_hangman(word_list_file={tmp_path / 'words'},max_num_incorrect_guesses=1)")
    # The second card is hidden too, but it changes nothing.
    open_game = Guess(lambda dealt: str(dealt[:1]), information=lambda state: state.history_str(), perfect=True)
    assert decbench.solve(open_game).J == pytest.approx(1)


def test_observations_that_are_drawn_without_a_chance_node_are_refused():
    generator = random.Random(0)
    with pytest.raises(InputError, match="not chance nodes"):
        decbench.load(Guess(lambda dealt: str(generator.random() < 0.5)))


def test_a_game_whose_histories_cannot_be_merged_is_walked_in_full(monkeypatch, caplog):
    monkeypatch.setattr(loading, "SMALL_TREE", 0)
    monkeypatch.setattr(GuessState, "__str__", lambda state: "")
    assert decbench.solve(Guess(lambda dealt: "nothing")).J == pytest.approx(0.5)
    assert "prints them alike" not in caplog.text


@pytest.mark.parametrize("name", ["game (1).efg", "a, b.efg", "copy(2)", "12"])
def test_a_file_is_read_under_its_own_name(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / name).write_text(efg_text([decision(1, 1), end(1), end(4)]))
    model = decbench.load(f"openspiel:efg_game( filename = {name} )")
    assert model.name == f"openspiel:efg_game(filename={name})"
    assert model.R.max() == 4


def test_the_returns_decide_whether_a_game_is_cooperative():
    """OpenSpiel declares a file zero-sum if its payoffs are tiny, and constant-sum if they never vary."""
    assert decbench.load(efg([decision(1, 1), end("0.0000001"), end("0.0000003")])).R.max() == 3e-7
    assert decbench.load(efg([decision(1, 1), end(2), end(2)])).R.max() == 2
    with pytest.raises(InputError, match="not identical"):
        decbench.load(efg([decision(1, 1), end("0.0000001", "0.0000002"), end(0)]))


@pytest.mark.parametrize("node", ['p "" 1 1 "" { "" "" } 0', 'c "" 1 "" { "x" 1/2 "x" 1/2 } 0'])
def test_moves_with_one_label_are_refused(node):
    with pytest.raises(InputError, match="same label"):
        decbench.load(efg([decision(2, 1), end(0), node, end(1), end(9)]))


@pytest.mark.parametrize(
    ("text", "digest"), [("tiny_hanabi", "c0ba4ab4"), ("coop_to_1p(game = tiny_hanabi( ))", "26924f07")]
)
def test_a_game_keeps_the_model_that_stored_results_refer_to(text, digest):
    assert decbench.load(f"openspiel:{text}").digest.startswith(digest)


def test_learned_policies_go_straight_into_the_public_functions():
    game, model = pyspiel.load_game("tiny_hanabi"), decbench.load("openspiel:tiny_hanabi")
    in_python, in_cpp = cfr.CFRSolver(game), pyspiel.CFRSolver(game)
    for solver in (in_python, in_cpp) * 3:
        solver.evaluate_and_update_policy()
    for policy in (in_python.average_policy(), in_cpp.average_policy(), policies.UniformRandomPolicy(game)):
        expected = value_in_openspiel(game, policy)
        assert decbench.evaluate(model, policy) == pytest.approx(expected)
        assert decbench.evaluate(pickle.loads(pickle.dumps(model)), [policy, policy]) == pytest.approx(expected)
    low, high = decbench.simulate(model, policy, episodes=500).interval
    assert low < expected < high
    assert decbench.run(game, algo="mbem", init=policy, iterations=1).J > expected


def test_a_best_response_can_lead_where_the_policy_never_goes():
    game = efg([decision(1, 1), end(1), decision(2, 1), end(0), end(5)])
    policy = policies.TabularPolicy(game)
    policy.action_probability_array[:] = np.eye(policy.action_probability_array.shape[1])[[0, 1]]
    assert decbench.evaluate(game, policy) == pytest.approx(1)
    assert decbench.evaluate(game, decbench.best_response(game, policy, 0)) == pytest.approx(5)


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (lambda state: {state.history()[1]: 1.0}, "not decentralised"),
        (lambda state: {7: 1.0}, "illegal action 7"),
        (lambda state: {0: 0.5}, "not a distribution"),
        (lambda state: {}["key"], "KeyError"),
    ],
)
def test_a_faulty_policy_is_refused(answer, cause):
    policy = type("Faulty", (), {"action_probabilities": staticmethod(answer)})()
    with pytest.raises(InputError, match=cause):
        decbench.evaluate("openspiel:tiny_hanabi", policy)


def test_an_openspiel_policy_needs_a_game():
    with pytest.raises(InputError, match="needs its game"):
        decbench.evaluate("tiger", Scrambled())


def test_observations_are_few_and_named_by_what_is_new():
    model = decbench.load("openspiel:trade_comm: num_items = 3")
    assert model.name == "openspiel:trade_comm(num_items=3)"
    assert {"My item: 2", "Comm history: 1"} <= set(model.observation_names[1])
    assert "Trade 0:1" in model.action_names[0]
    assert max(model.observations) <= 9 and model.states < 100  # 900 decision nodes


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("kuhn_poker", "zero-sum"),
        ("chinese_checkers", "zero-sum"),
        ("matrix_pd", "utilities are not identical"),
        ("mfg_garnet", "mean-field"),
        ("stones_and_gems", "samples its chance events"),
        ("trade_comm", "too large.* 101,011,100,"),
        ("coop_box_pushing", "too large"),
        ("hanabi", "too large"),
        ("tiny_hanabii", "Did you mean 'tiny_hanabi'"),
        ("trade_comm(items=3)", "Unknown parameter 'items'"),
        ("trade_comm(num_items=3", "parentheses"),
        ("trade_comm(num_items=0)", "has no move"),
        ("trade_comm(num_items=2,num_items=3)", "given twice"),
        ("trade_comm(num_items=3000)", "too large"),
        ("coop_to_1p", "needs parameters: game"),
    ],
)
def test_other_games_are_refused_with_the_reason_alone(text, cause, capfd):
    if text == "chinese_checkers" and text not in pyspiel.registered_names():
        pytest.skip("This version of OpenSpiel lacks the game.")
    with pytest.raises(InputError, match=cause):
        decbench.load(f"openspiel:{text}")
    assert "OpenSpiel exception" not in capfd.readouterr().err


def test_games_that_no_dec_pomdp_can_express_are_refused():
    second = [decision(1, 2), end(0), end(1)]
    with pytest.raises(InputError, match="imperfect recall"):
        decbench.load(efg([COIN, decision(2, 1), decision(1, 1), *second, *second, end(0), end(0)]))
    one, two = [decision(1, 1), end(0), end(1)], [decision(2, 1), end(0), end(1)]
    with pytest.raises(InputError, match="hides the order"):
        decbench.load(efg([COIN, decision(1, 1), *two, *two, decision(2, 1), *one, *one]))


def test_one_rare_disagreement_about_the_return_is_found():
    nodes = [line for depth in range(1, 21) for line in (decision(1, depth), end(depth))]
    with pytest.raises(InputError, match="not identical"):
        decbench.load(efg([*nodes, end(1, 2)]))


def test_a_missing_extra_is_installed_by_path(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyspiel", None)
    with pytest.raises(InputError, match=r'pip install "\.\[openspiel\]"'):
        decbench.load("openspiel:tiny_hanabi")

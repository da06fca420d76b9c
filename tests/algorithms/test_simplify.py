import json
from itertools import product

import pytest

import decbench
from decbench import Controller, Policy
from tests import dense


@pytest.fixture(autouse=True)
def short_tries(monkeypatch):
    monkeypatch.setattr("decbench.algorithms.simplify.searching._SHORT_TRY_SECONDS", 0.05)
    monkeypatch.setattr("decbench.algorithms.simplify.searching._LONG_TRY_SECONDS", 0.2)


def simplified(*arguments, **options):
    return decbench.simplify(*arguments, time_limit=200, **options)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("max_loss", [0, 0.3, 3])
def test_the_result_is_no_larger_and_within_the_loss(seed, max_loss):
    model = dense.random_model(seed, density=0.5)
    given = decbench.solve(model, attempts=3, seed=seed).policy if seed % 2 else Policy.random(model, 3, seed)
    small = simplified(model, given, max_loss)
    assert small.original_J == pytest.approx(dense.exact_value(model, given, 0.9))
    assert small.J == pytest.approx(dense.exact_value(model, small, 0.9))
    assert small.loss <= max_loss + 1e-9 and max(small.nodes) <= max(given.nodes) and small.is_deterministic


def test_one_node_is_found_where_it_is_enough():
    model = dense.random_model(5)
    given = decbench.solve(model, attempts=5)
    blind = [[Controller.deterministic(0, [a], [[0, 0]], actions=count) for a in range(count)] for count in (2, 3)]
    best = max(dense.exact_value(model, Policy(pair), 0.9) for pair in product(*blind))
    assert simplified(model, given, given.J - best + 1e-6).nodes == (1, 1)


def test_randomness_stays_where_the_given_size_needs_it():
    """An agent without memory or sight must guess which way a switch lies, and earns by flipping it."""
    moves = [[[0, 1], [0, 1]], [[1, 0], [1, 0]]]
    model = decbench.DecPOMDP.from_arrays(moves, [[[1], [1]]] * 2, [[1, 0], [0, 1]], [1, 0], discount=0.9)
    coin = Policy([Controller([1], [[0.5, 0.5]], [[[1]]])])
    small = simplified(model, coin, 0.1)
    assert small.nodes == (1,) and not small.is_deterministic and small.J >= 4.9
    assert simplified(model, coin, 4.5).is_deterministic


def test_a_large_team_is_judged_on_episodes_and_keeps_sharing():
    def step(count, seen):
        return "left" if count % 2 else "right", (count + 1) % 8

    problem = "firegraph:agents=12"
    given = Policy.from_memory(problem, step, start=lambda agent: agent % 2)
    small = simplified(problem, given, 0.5, gamma=0.5)
    assert max(small.nodes) <= 2 and len({own.tables_digest for own in small.agents}) <= 4
    assert small.J_error and small.loss < 0.5 + 4 * (small.J_error + small.original_J_error)


def test_the_command_reports_both_values_and_writes_the_policy(cli):
    assert cli("solve", "tiger", "--horizon", 3, "--gamma", 1, "--out", "best").exit_code == 0
    done = cli("simplify", "tiger", "best", "--max-loss", 12, "--out", "small.json", "--json")
    report = json.loads(done.stdout)
    assert (report["original_J"], report["J"]) == pytest.approx((5.1908125, -6))
    assert decbench.load_policy("small.json").nodes == (1, 1)


def test_bad_input_is_refused():
    with pytest.raises(decbench.InputError, match="max_loss"):
        decbench.simplify("tiger", Policy.random("tiger"), max_loss=-1)
    with pytest.raises(decbench.InputError, match="actions"):
        decbench.simplify("broadcast", Policy.random("tiger"))

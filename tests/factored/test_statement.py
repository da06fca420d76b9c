"""A mistake in a factored model is named with its factor, and with its parents' values."""

import pickle
import random

import pytest

import decbench


@pytest.fixture
def parts():
    model = decbench.Factored(discount=0.9)
    return model, model.variable("level", ("low", "high")), model.agent("pump", ("off", "on"), ("dry", "wet"))


def completed(model, level, pump):
    model.transition(level, [level, pump], lambda level, action: "high" if action == "on" else level)
    model.observation(pump, [level.next], lambda level: "wet" if level == "high" else "dry")
    model.reward([level], lambda level: level == "high")
    return model


@pytest.mark.parametrize(
    ("result", "words"),
    [
        (lambda: "hihg", r"'hihg' is not one of its values, which are 'low', 'high'\. Did you mean 'high'"),
        (lambda: {"low": 0.5, "high": 0.4}, "sum to 0.9"),
        (lambda: {"low": 1.5, "high": -0.5}, "probabilit"),
        (lambda: 1 / 0, "raised ZeroDivisionError"),
        (lambda: None, "None"),
    ],
)
def test_a_wrong_result_is_named_with_the_factor_and_the_values(parts, result, words):
    model, level, pump = parts
    where = "The transition of 'level', for level = 'high', pump = 'off', .*"
    with pytest.raises(decbench.InputError, match=where + words):
        model.transition(level, [level, pump], lambda *case: result() if case == ("high", "off") else "low")


def test_a_reward_that_draws_or_is_no_number_is_refused(parts):
    model, level, _ = parts
    with pytest.raises(decbench.InputError, match="two different results"):
        model.reward([level], lambda level: random.random())
    with pytest.raises(decbench.InputError, match=r"The reward 'cost', for level = 'low', returned nan"):
        model.reward([level], lambda level: float("nan"), name="cost")


def test_everything_that_is_missing_is_listed(parts):
    with pytest.raises(decbench.InputError) as caught:
        decbench.load(parts[0])
    for words in ("there is no reward", "'level' has no transition", "'pump' has no observation"):
        assert words in str(caught.value)


def test_a_cycle_is_spelled_out(parts):
    model = completed(*parts)
    first, second = model.variable("first", (0, 1)), model.variable("second", (0, 1))
    model.transition(first, [model.count([second.next], bool)], int)
    model.transition(second, [first.next], int)
    with pytest.raises(decbench.InputError, match=r"cycle, '(first|second).next' -> '(first|second).next' -> "):
        decbench.load(model)


def test_too_large_a_table_is_refused_before_any_call(parts):
    model = parts[0]
    many = [model.variable(f"cell {i}", range(10)) for i in range(30)]
    with pytest.raises(decbench.InputError, match=r"'cell 0' has too large a table.*10 x 10.*`count` and `derived`"):
        model.transition(many[0], many, lambda *values: pytest.fail("It was called."))


@pytest.mark.parametrize(
    ("declare", "words"),
    [
        (lambda model, level, pump: model.variable("level", (0, 1)), "two variables called 'level'"),
        (lambda model, level, pump: model.variable("size", 3), "must be a list"),
        (lambda model, level, pump: model.variable("size", (1, 2, 1)), "repeat 1"),
        (lambda model, level, pump: model.variable("size", (1, 2), start=3), "The start of 'size' is 3"),
        (lambda model, level, pump: model.agent("valve", (), (0,)), "are an empty list"),
        (lambda model, level, pump: model.reward(["level"], float), "has the parent 'level'"),
        (lambda model, level, pump: model.reward(level, float), "needs a list of parents"),
        (lambda model, level, pump: model.transition(level, [], lambda: "low"), "is declared twice"),
        (lambda model, level, pump: model.transition(pump, [], lambda: "on"), "what this model's `variable` returned"),
        (lambda model, level, pump: model.terminal([level.next], bool), "cannot depend on 'level.next'"),
        (lambda model, level, pump: model.legal_actions(pump, [level], lambda _: []), "at least one action"),
        (lambda model, level, pump: model.derived([level], lambda _: {0: 0.5, 1: 0.5}), "one certain"),
        (lambda model, level, pump: decbench.Factored().reward([level], float), "of this model"),
    ],
)
def test_a_wrong_declaration_is_refused(parts, declare, words):
    completed(*parts)
    with pytest.raises(decbench.InputError, match=words):
        declare(*parts)


def test_a_function_that_reads_a_loop_variable_has_its_results_at_the_declaration(caplog):
    model = decbench.Factored(discount=1, horizon=1)
    for price in (1, 10):
        agent = model.agent(f"agent {price}", range(100), ["nothing"])
        model.reward([agent], lambda action: price * action)  # noqa: B023
    last = decbench.Policy.from_memory(model, lambda memory, seen: (99, None))
    assert decbench.evaluate(model, last) == pytest.approx(11 * 99)
    assert "such as a loop's variable" in caplog.text


def test_a_loaded_problem_ignores_later_declarations_and_travels(parts):
    model = completed(*parts)
    problem = decbench.load(model)
    policy = decbench.Policy.random(problem)
    J = decbench.simulate(problem, policy).J
    model.reward([], lambda: 1)
    assert decbench.evaluate(pickle.loads(pickle.dumps(problem)), policy) == J
    assert decbench.evaluate(model, policy) == pytest.approx(J + 10)
    assert decbench.load(model).digest != problem.digest

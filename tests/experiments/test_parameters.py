"""What an algorithm declares: its parameters and its traits."""

import json
from pathlib import Path

import pytest

import decbench
from decbench.experiments import run_record
from decbench.util.errors import InputError
from tests.dense import random_model
from tests.experiments.helpers import planned, record
from tests.experiments.solvers import Drift, Tuned

pytestmark = pytest.mark.usefixtures("project")

SMALL = "problems: small.dpomdp\n"
RUN = ("run", "small.dpomdp", "--algo", "mine.py:Tuned", "--iterations", 2)


def labels(text, **flags):
    return [run.algo.replace("mine.py:", "") for run in planned(SMALL + text, **flags)]


def test_a_flag_a_config_and_python_give_the_same_run(cli):
    by_flag = json.loads(cli(*RUN, "--set", "strides=3", "--json").stdout)
    (by_config,) = planned(SMALL + "algorithms: [{name: mine.py:Tuned, strides: 3}]\niterations: 2")
    by_python = decbench.run("small.dpomdp", algo=Tuned, strides=3, iterations=2)
    assert Path(by_flag["path"]).name == by_config.task.name
    assert (by_python.J, by_python.sweeps) == (by_flag["J"], 6)
    assert record(by_flag["path"])["parameters"] == by_flag["parameters"] == by_python.parameters
    assert (by_python.parameters["strides"], by_python.parameters["rate"]) == (3, 0.5)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("strides=1e1", 10),
        ("Rate = 2", 2.0),
        ("mode=3", 3),
        ("depth=none", None),
        ("sizes=2,3", [2, 3]),
        ("verbose=yes", True),
    ],
)
def test_text_gets_the_parameters_type(cli, text, value):
    seen = json.loads(cli(*RUN, "--set", text, "--json").stdout)[text.partition("=")[0].strip().lower()]
    assert (seen, type(seen)) == (value, type(value))


def test_an_infinite_value_is_stored_as_text():
    result = decbench.run("small.dpomdp", algo=Tuned, iterations=1, rate="inf", out="out")
    assert (result.details["rate"], record("out")["parameters"]["rate"]) == (float("inf"), "Infinity")


def test_python_may_pass_none_and_tuples():
    result = decbench.run("small.dpomdp", algo=Tuned, iterations=1, depth=None, strides=None, sizes=(2, 3))
    assert [result.details[name] for name in ("depth", "strides", "sizes")] == [None, 1, (2, 3)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("stride=2", "Did you mean 'strides'?"),
        ("zzz=2", "mine.py:Tuned has strides, rate"),
        ("strides=2.5", "strides must be a valid integer"),
        ("rate=nan", "rate must be a number"),
        ("rate=0,5", "decimal point"),
        ("mode=c", "mode must be 'a', 'b' or 3"),
        ("strides", "NAME=VALUE"),
    ],
)
@pytest.mark.parametrize("command", ["run", "compare"])
def test_a_bad_parameter_is_refused_before_any_run(cli, command, text, message):
    done = cli(command, *RUN[1:], "--set", text)
    assert (done.exit_code, message in done.stderr, Path("results").exists()) == (2, True, False)


def test_a_grid_applies_to_the_algorithms_that_have_the_parameter():
    both = "algorithms: [mine.py:Drift, mine.py:Tuned]\n"
    expected = ["Drift", "Tuned (strides=1)", "Tuned (strides=2)"]
    assert labels(both + "strides: [1, 2]") == labels(both, parameters={"strides": ["1", "2"]}) == expected
    assert labels(both + "strides: [1, 2]", algo="mine.py:Drift") == ["Drift"]
    with pytest.raises(InputError, match="Unknown setting or parameter 'strides'"):
        labels(both, algo="mine.py:Drift", strides=2)
    with pytest.raises(InputError, match="line 2: unknown key 'strides'"):
        labels("algorithms: [{name: mine.py:Drift, strides: 2}, mine.py:Tuned]")
    with pytest.raises(InputError, match=r"line 3: mine\.py:Tuned: strides must be"):
        labels(both + "strides: [1, x]")


def test_labels_show_what_is_not_the_default():
    entries = "mine.py:Tuned, {name: mine.py:Tuned, rate: 2}, {name: mine.py:Tuned, rate: 3, label: Mine}"
    assert labels(f"algorithms: [{entries}]") == ["Tuned", "Tuned (rate=2)", "Mine"]


def test_only_a_value_away_from_its_default_changes_a_runs_identity(monkeypatch):
    plain, same, other = (planned(SMALL, algo="mine.py:Tuned", strides=count)[0].task for count in (None, "1", 2))
    assert plain.name == same.name != other.name
    monkeypatch.setitem(run_record._DEFAULT_SETTINGS, "later", 7)
    later = plain.description | {"versions": {"decbench": "9.0"}}
    at = {value: later | {"settings": later["settings"] | {"later": value}} for value in (7, 8)}
    assert run_record.identity(at[7]) == run_record.identity(plain.description) != run_record.identity(at[8])


@pytest.mark.parametrize("name", ["horizon", "seed", "label", "out"])
def test_a_parameter_may_not_be_named_like_a_setting(name):
    declared = type("Parameters", (decbench.Parameters,), {"__annotations__": {name: int}, name: 1})
    with pytest.raises(InputError, match=f"'{name}' .* Rename it"):
        decbench.run("tiger", algo=type("Clash", (Drift,), {"Parameters": declared}))


def test_a_subclass_adds_parameters_and_one_without_a_default_must_be_given():
    class More(Tuned):
        class Parameters(decbench.Parameters):
            extra: int

    assert decbench.run("tiger", algo=More, extra=1, strides=2, iterations=1).sweeps == 2
    with pytest.raises(InputError, match="extra has no default"):
        decbench.run("tiger", algo=More)


@pytest.mark.parametrize("name", ["parameters", "Parameters", "traits", "horizon"])
@pytest.mark.parametrize("own", ["mine", property(lambda self: "mine")])
def test_a_released_plugin_keeps_its_own_attribute(name, own):
    class Own(Drift, type("Mixin", (), {name: own})):
        def step(self):
            self.details["own"] = getattr(self, name)

    assert decbench.run(random_model(), algo=Own, iterations=1).details == {"own": "mine"}


def test_an_ignored_setting_gets_a_note(cli):
    def notes(algo, *flags):
        return cli("compare", "small.dpomdp", "--algo", algo, "--gamma", 0.5, *flags, "--dry-run").stderr

    assert "mine.py:Bounded ignores --nodes" in notes("mine.py:Bounded", "--nodes", 2)
    assert "mbem ignores --max-nodes" in notes("mbem", "--max-nodes", 2)
    assert notes("mine.py:Bounded") == notes("mine.py:Drift", "--nodes", 2, "--max-nodes", 2) == ""


def test_the_budget_is_the_algorithms_own():
    assert decbench.run("small.dpomdp", algo="mine.py:Bounded").iterations == 3
    search, em = (decbench.Settings(algo=algo).resolved(random_model()) for algo in ("solve", "em"))
    assert (search.iterations, search.time_limit, em.iterations, em.time_limit) == (None, 30, 10_000, None)
    assert len({search, em, em.model_copy()}) == 2

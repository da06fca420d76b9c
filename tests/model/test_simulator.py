import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import decbench
from decbench import InputError, Simulator
from decbench.util import sending
from tests.conftest import ROOT


class Faulty(Simulator):
    actions, observations = [2, 2], [2, 3]

    def __init__(self, **changes):
        self.changes = changes
        vars(self).update({key: changes[key] for key in changes.keys() & {"actions", "discount", "batch"}})

    def reset(self, rng, episodes):
        return self.changes.get("first", np.zeros(episodes))

    def step(self, rng, states, actions):
        right = {"states": states, "seen": actions, "rewards": states, "ended": states > 0}
        return self.changes.get("all", tuple(self.changes.get(key, value) for key, value in right.items()))

    def features(self, states):
        return self.changes.get("features")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"actions": (2,)}, "actions has 1 counts, but observations has 2"),
        ({"actions": (2, 0.5)}, "one whole number from 1 per agent"),
        ({"discount": 2}, "discount must be a number from 0 to 1"),
        ({"batch": 0}, "batch must be a whole number"),
        ({"first": np.zeros((2, 3))}, r"reset\(\) returned states of shape \(2, 3\).*one row per episode, 3 here"),
        ({"first": {"a": 1}}, "returned a dict as states"),
        ({"first": [[1], [1], [1, 2]]}, "rows of different lengths"),
        ({"all": None}, "expected states, observations, rewards"),
        ({"states": [0, np.nan, 0]}, r"step\(\) returned NaN in states\[1\]"),
        ({"seen": np.zeros((2, 3))}, r"observations of shape \(2, 3\); expected \[episode, agent\], here \(3, 2\)"),
        ({"seen": [[0, 3]] * 3}, "observation 3 for agent 1; expected a whole number from 0 to 2"),
        ({"seen": [[-1, 0]] * 3}, "observation -1 for agent 0"),
        ({"seen": [[0.5, 0]] * 3}, "observation 0.5 for agent 0"),
        ({"seen": [["a", "b"]] * 3}, "expected real numbers"),
        ({"rewards": np.zeros((3, 2))}, r"rewards of shape \(3, 2\); expected \[episode\]"),
        ({"rewards": [0, 0, np.nan]}, r"NaN in rewards\[2\]"),
        ({"rewards": [np.inf, 0, 0]}, r"inf in rewards\[0\]"),
        ({"ended": [0, 2, 0]}, "2 in ended"),
        ({"features": np.zeros((3, 5, 4))}, r"here \(3, 2, 4\)"),
        ({"features": np.full((3, 1), np.nan)}, "NaN in features"),
    ],
)
def test_a_fault_is_named_with_what_was_expected(changes, message):
    with pytest.raises(InputError, match=message):
        decbench.load(Faulty(**changes))


def test_each_agent_may_have_its_own_number_of_features():
    simulator = decbench.load(Faulty(features=[np.ones((3, 1)), np.ones((3, 2))]))
    assert simulator.features(np.zeros(3))[0].tolist() == [[1, 0], [1, 1]]


def test_a_simulator_with_its_own_generator_gets_a_note(caplog):
    class Private(Faulty):
        generator = np.random.default_rng(0)

        def reset(self, rng, episodes):
            return self.generator.random(episodes)

    decbench.load(Faulty())
    assert not caplog.text
    decbench.load(Private())
    assert "does not draw only from `rng`" in caplog.text


def test_the_digest_follows_an_objects_attributes():
    first, again, other = (decbench.load(Faulty(discount=discount)).digest for discount in (0.5, 0.5, 0.6))
    assert first == again != other


@pytest.fixture
def heat(tmp_path):
    return Path(shutil.copy(ROOT / "examples/heat.py", tmp_path))


def test_a_file_travels_as_source(heat):
    simulator = decbench.load(f"{heat}:Heat")
    sent = sending.pack(simulator)
    heat.write_text(heat.read_text() + "# changed")
    assert sending.unpack(sent).digest == simulator.digest != decbench.load(f"{heat}:Heat").digest


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("heat.py", "needs a class.*It has Heat"),
        ("heat.py:Heet", "Did you mean 'Heat'"),
        ("heat.py:WANTED", "a problem is Rules, Factored, a DecPOMDP or a Simulator"),
        ("het.py:Heat", "There is no file"),
    ],
)
def test_a_wrong_name_is_refused(heat, name, message):
    with pytest.raises(InputError, match=message):
        decbench.load(str(heat.parent / name))


def test_the_commands_take_a_simulator(cli, heat):
    flags = ("--algo", "fitted", "--iterations", 2, "--horizon", 3, "--gamma", 1, "--out", "run", "--json")
    run = json.loads(cli("run", "heat.py:Heat", *flags).stdout)
    again = json.loads(cli("simulate", "heat.py:Heat", "run", "--show-steps", 9, "--json").stdout)
    assert (again["J"], again["gamma"], len(again["episode"]), len(again["episode"][0]["state"])) == (None, 1, 3, 2)
    assert again["mean"] == pytest.approx(run["J"], abs=4 * (run["J_error"] + again["standard_error"]))
    assert "exact" not in cli("simulate", "heat.py:Heat", "run").stdout
    for command in (
        "evaluate heat.py:Heat run",
        "convert heat.py:Heat a.npz",
        "run heat.py:Heat",
        "solve heat.py:Heat",
    ):
        refusal = cli(*command.split())
        assert refusal.exit_code == 2
        assert "fitted" in refusal.stderr

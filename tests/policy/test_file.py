import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from decbench.domains import load
from decbench.policy.file import policy_text, read_policy
from decbench.policy.policy import Controller, Policy
from decbench.util.errors import InputError, LimitError
from tests.dense import random_model, random_rows

SAMPLE = Path(__file__).parent.parent / "fixtures" / "policy-format-1.json"
AGENT = '{"initial": 0, "action": [[0.25, 0.75], 1], "transition": [[0, 1], [[0.5, 0.5], 0]]}'
TEXT = f'{{"format": 1,\n"agents": [\n{AGENT}]}}\n'


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("policies") / "policy.json"

    def save(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


def arrays(policy):
    return [[getattr(agent, part).tolist() for part in ("initial", "action", "transition")] for agent in policy.agents]


def test_the_stored_sample_opens():
    policy = read_policy(SAMPLE)
    names = policy.names
    assert (policy.nodes, policy.actions, policy.observations) == ((3, 1), (3, 3), (2, 2))
    assert policy.agents[0].transition[0].tolist() == [[0, 1, 0], [0, 0, 1]]
    assert policy.agents[1].action.tolist() == [[0.5, 0.25, 0.25]]
    assert names.agents == ("0", "1")
    assert names.actions[0] == ("listen", "open-left", "open-right")
    assert names.observations[1] == ("hear-left", "hear-right")
    assert policy_text(policy, load("tiger")) == SAMPLE.read_text()


sizes = st.lists(st.tuples(*[st.integers(1, 4)] * 3), min_size=1, max_size=3)


@given(sizes, st.sampled_from([0, 0.3, 1]), st.booleans(), st.integers(0, 1000))
def test_a_policy_reads_back_to_the_same_bits(saved, sizes, density, named, seed):
    generator = np.random.default_rng(seed)
    shapes = [((z,), (z, a), (z, y, z)) for z, a, y in sizes]
    policy = Policy([Controller(*(random_rows(generator, *s, density=density) for s in own)) for own in shapes])
    model = random_model(actions=policy.actions, observations=policy.observations) if named else None
    path = saved(policy_text(policy, model))
    assert arrays(read_policy(path)) == arrays(policy)
    assert (read_policy(path).names is not None) == named


def test_only_certain_rows_become_integers(saved):
    policy = Policy([Controller([0, 1], [[1, 1e-300], [1 - 1e-16, 0]], [[[1, 0]], [[0, 1]]])])
    agent = json.loads(policy_text(policy))["agents"][0]
    assert agent == {"initial": 1, "action": [[1, 1e-300], [1 - 1e-16, 0]], "transition": [[0], [1]]}


def test_the_model_settles_the_number_of_actions(saved):
    path = saved(json.dumps({"format": 1, "agents": [{"initial": 0, "action": [0], "transition": [[0, 0]]}] * 2}))
    assert read_policy(path).actions == (1, 1)
    assert read_policy(path, load("tiger")).agents[1].action.tolist() == [[1, 0, 0]]
    with pytest.raises(InputError, match=r"policy\.json: The policy is for another problem"):
        read_policy(path, load("wireless"))


def test_other_names_get_a_note_and_another_order_is_followed(saved, caplog):
    read_policy(SAMPLE, load("tiger"))
    read_policy(SAMPLE, random_model(actions=(3, 3)))
    assert not caplog.text
    read_policy(SAMPLE, load("recycling"))
    swapped = saved(SAMPLE.read_text().replace('"hear-left", "hear-right"', '"hear-right", "hear-left"'))
    as_stored, as_named = (read_policy(path, load("tiger")).agents[0].transition for path in (SAMPLE, swapped))
    assert (as_named == as_stored[:, ::-1]).all()
    assert caplog.text.count("another problem") == 1


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        b"\xfe\xff" + TEXT.encode("utf-16-be"),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace(" ", "\t"),
        TEXT.replace("0.25", "25E-2"),
        TEXT.replace(": 0,", ": 0.0,").replace(": 1,", ": 1.0,"),
        TEXT.replace('"initial"', '"name": "Zoë", "initial"').encode("cp1252"),
    ],
    ids=["bom", "utf-16", "utf-16-be", "crlf", "tabs", "exponent", "floats", "cp1252"],
)
def test_files_as_people_save_them(saved, content):
    expected = [[[1, 0], [[0.25, 0.75], [0, 1]], [[[1, 0], [0, 1]], [[0.5, 0.5], [1, 0]]]]]
    assert arrays(read_policy(saved(content))) == expected


def test_a_runs_folder_stands_for_its_policy(saved):
    assert read_policy(saved(TEXT).parent).nodes == (2,)


def test_other_keys_are_ignored_with_a_note(saved, caplog):
    path = saved(TEXT.replace('"initial"', '"action_name": ["a", "b"], "initial"'))
    assert read_policy(path).nodes == (2,)
    assert "\"action_name\" is unknown and ignored. Did you mean 'action_names'" in caplog.text


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (TEXT, " \n", "empty"),
        (TEXT, "[1, 2]", "must be an object"),
        (TEXT, "<!DOCTYPE html>", "line 1, column 1: not valid JSON.*<!DOCTYPE html>"),
        (TEXT, "[" * 200_000, "nested too deeply"),
        ("]}\n", ",]}", "line 3.*comma.*before"),
        ("]}\n", "", "line 3.*cut short"),
        ('"format": 1', '"format": 2', "format 2.*Upgrade"),
        ('"format": 1', '"format": true', '"format" must be 1, not true'),
        ('"format": 1,', "", 'lacks the key "format"'),
        ('"agents"', '"agent"', "unknown key \"agent\". Did you mean 'agents'"),
        ('"initial"', '"intial"', r"agents\[0\] has the unknown key \"intial\". Did you mean 'initial'"),
        ('"initial": 0', '"initial": 0, "initial": 1', '"initial" is repeated'),
        ('"initial": 0', '"initial": 0,5', "line 3"),
        ('"initial": 0', '"initial": 2', "initial chooses node 2, but there are 2"),
        ('"initial": 0', '"initial": -1', "chooses node -1"),
        ('"initial": 0', '"initial": true', "initial must be a list of probabilities or one integer, not true"),
        ('"initial": 0', '"initial": 0.5', "not 0.5"),
        ('"initial": 0', '"initial": ' + "9" * 5000, "not Infinity"),
        ('"initial": 0', '"initial": ' + "[" * 500 + "]" * 500, "initial has 1 entries"),
        ('"initial": 0', '"initial": 0, "observation_names": ["a"]', "observation_names must be a list of 2 names"),
        (AGENT, "", '"agents" must be a list with one entry per agent'),
        ("0.25", "NaN", r"agents\[0\]\.action\[0\]\[0\] must be a probability, not NaN"),
        ("0.25", "1e999", "not Infinity"),
        ("0.25", '"0.25"', 'not "0.25"'),
        ("0.25", "0.5", r"action\[0\] sums to 1.25"),
        ("0.25, 0.75", "-0.25, 1.25", "a probability, not -0.25"),
        ("0.25, 0.75", "0,25, 0,75", r"action\[0\].*decimal comma"),
        ("0.5, 0.5", "0,5, 0,5", r"transition\[1\]\[0\].*decimal comma"),
        ("], 1]", "], 2]", r"action\[1\] chooses action 2"),
        ("], 0]]", "]]]", r"transition\[1\] has 1 entries, but needs 2, one per observation"),
        ("[[0, 1], ", "[", "transition has 1 entries, but needs 2, one per node"),
    ],
    ids=lambda text: text[:25],
)
def test_refusals_give_the_line_or_key(saved, old, new, message):
    assert old in TEXT
    with pytest.raises(InputError, match=rf"policy\.json.*{message}"):
        read_policy(saved(TEXT.replace(old, new)))


@pytest.mark.parametrize(
    "agent",
    [
        {"initial": 0, "action": [10**15], "transition": [[0]]},
        {"initial": 0, "action": [1e308], "transition": [[0]]},
    ],
)
def test_a_small_file_cannot_take_huge_arrays(saved, agent):
    with pytest.raises(LimitError, match="DECBENCH_MAX_MEMORY"):
        read_policy(saved(json.dumps({"format": 1, "agents": [agent]})))


@pytest.mark.parametrize("variable", ["DECBENCH_MAX_POLICY_SIZE", "DECBENCH_MAX_MEMORY"])
def test_a_large_file_is_refused_before_it_is_parsed(saved, monkeypatch, variable):
    monkeypatch.setenv(variable, "10K")
    with pytest.raises(LimitError, match=variable):
        read_policy(saved("[]," * 10_000))


pieces = st.sampled_from(["", "[", "]", "[]", "{}", ",", "0", "7", "-1", "null", '"a"', "NaN", "[[0]]", "1e400"])


@given(st.lists(st.tuples(st.integers(0, len(TEXT)), st.integers(0, 6), pieces), min_size=20, max_size=20))
def test_any_edit_gives_a_policy_or_an_input_error(saved, edits):
    for at, length, piece in edits:
        try:
            assert read_policy(saved(TEXT[:at] + piece + TEXT[at + length :])).nodes
        except InputError as error:
            assert "policy.json" in str(error)

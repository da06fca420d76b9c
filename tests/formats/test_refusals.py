"""A broken file is refused with its line, the word, and what was expected."""

import gzip

import pytest

from decbench.formats import read_model
from decbench.util.errors import InputError, ModelError
from tests.formats.samples import HEADER, O_LINES, PLAIN, edited, read

FIRST = "T: wait look : dry : dry : 1"  # line 13
PACKED = gzip.compress(PLAIN.encode())

REFUSALS = {
    "unknown state": (edited(FIRST, "T: wait look : dry : dyr : 1"), "line 13", "'dyr'", "Did you mean 'dry'?"),
    "unknown action": (edited(FIRST, "T: wait lok : dry : dry : 1"), "line 13", "'lok' of agent 1", "'look'"),
    "beside an action called R": (edited("look", "R", "wait", "a1", ": wet : 1", ": w : 1", "pour", "a2"), "'w'"),
    "unknown observation": (edited("dim cold", "dim hot"), "line 25", "'hot'", "cold, warm"),
    "index out of range": (edited(FIRST, "T: wait look : 3 : dry : 1"), "line 13", "index 3", "0 to 2"),
    "joint index out of range": (edited(FIRST, "T: 2 : dry : dry : 1"), "line 13", "joint action index 2"),
    "endless index": (edited(FIRST, f"T: 0 : {'9' * 5000} : dry : 1"), "line 13", "out of range"),
    "index among numerals": (edited("dry", "1", "damp", "2", "wet", "3") + "R: 0 : 0 : 1", "line 29", "no indices"),
    "too few actions": (edited(FIRST, "T: wait : dry : dry : 1"), "line 13", "'wait'", "each of the 2 agents"),
    "too many actions": (edited(FIRST, "T: wait look look : dry : dry : 1"), "line 13", "'wait look look'"),
    "too many fields": (edited(FIRST, "T: 0 : 0 : 0 : 0 : 1"), "line 13", "too many colons"),
    "empty field": (edited(FIRST, "T: 0 : : 0 : 1"), "line 13", "one state", "nothing"),
    "two values": (edited(FIRST, FIRST + " 0"), "line 13", "one number"),
    "short row": (edited(FIRST, "T: 0 : dry :\n0 1"), "line 13", "3 numbers", "found 2"),
    "long row": (edited(FIRST, "T: 0 : dry :\n1 0 0 0"), "line 13", "3 numbers", "found 4"),
    "short matrix": (edited(FIRST, "T: 0 0\n1 0 0\n0 1 0\n0 1"), "line 13", "9 numbers", "found 8"),
    "word in a matrix": (edited(FIRST, "T: 0 :\n1 0 0\n0 1 0\n0 O 1"), "line 16", "'O'"),
    "misspelt uniform": (edited(FIRST, "T: 0 :\nunifrom"), "line 14", "Did you mean 'uniform'?"),
    "identity that is not square": (PLAIN + "O: * : identity", "line 29", "4 and 3"),
    "negative": (edited(FIRST, "T: 0 : 0 : 0 : -0.5"), "line 13", "'-0.5'", "probability"),
    "NaN": (edited(": 20", ": NaN"), "line 27", "'NaN'", "finite"),
    "infinite": (edited(": 20", ": 1e999"), "line 27", "'1e999'", "finite"),
    "control character": (edited(": 20", ": \x0420"), "line 27", "expected a number"),
    "decimal comma": (edited("0.75", "0,75"), "line 15", "'0,75'", "decimal point"),
    "cut short": (PLAIN + "R: wait look : dry", "line 29", "cut short"),
    "cut inside the gzip": (PACKED[:-30], "cut short"),
    "damaged gzip": (PACKED[:-8] + bytes(8), "damaged"),
    "cut inside UTF-16": (PLAIN.encode("utf-16")[:-1], "cut short"),
    "empty": ("", "empty"),
    "only comments": ("# agents: 2\n\n", "empty"),
    "web page": ("\n<!DOCTYPE html>\n<p>states: 3</p>", "line 2", "web page"),
    "colour codes": (edited("states:", "\x1b[32mstates:"), "x1b"),
    "binary": (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "binary"),
    "title": ("My model\n" + PLAIN, "line 1", "'My'", "keyword"),
    "misspelt keyword": (edited("discount", "discuont"), "line 2", "'discuont'", "Did you mean 'discount'?"),
    "misspelt entry": (edited("R: pour", "Rr: pour"), "line 28", "'Rr'"),
    "no states": (edited("states: dry damp wet\n", ""), "'states:' is missing"),
    "zero states": (edited("dry damp wet", "0"), "line 4", "at least 1"),
    "declared twice": (PLAIN + "start include: dry", "line 29", "twice"),
    "repeated name": (edited("dry damp wet", "dry damp wet dry"), "line 4", "'dry'", "repeated"),
    "a line of actions missing": (edited("pour\nlook\n", "pour\n"), "line 7", "2 agents", "found 1"),
    "no agents line": (edited("agents: 2\n", ""), "line 12", "without 'agents:'"),
    "discount above one": (edited("0.9", "90"), "line 2", "'90'"),
    "misspelt values": (edited("reward", "rewrad"), "line 3", "Did you mean 'reward'?"),
    "start of zeros": (edited("0.5 0.5 0", "0 0 0"), "line 5", "start", "sum to 0"),
    "start too short": (edited("0.5 0.5 0", "0.5 0.5"), "line 5", "3 probabilities", "2 numbers"),
    "start negative": (edited("0.5 0.5 0", "1.5 -0.5 0"), "line 6", "'-0.5'"),
    "start unknown": (edited("0.5 0.5 0", "dmap"), "line 6", "Did you mean 'damp'?"),
    "start excludes all": (edited("start:\n0.5 0.5 0", "start exclude: 0 1 2"), "line 5", "sums to 0"),
    "wrong sum": (edited(FIRST, FIRST + ".02"), "line 13", "T row", "'wait look'", "'dry'", "1.02"),
    "missing T row": (edited(FIRST, ""), "T row", "'wait look'", "'dry'", "missing"),
    "missing O row": (edited("O: * : dry : bright warm : 1", ""), "O row", "'wait look'", "'dry'", "missing"),
}


@pytest.mark.parametrize("case", REFUSALS)
def test_refusal_names_the_cause(case):
    content, *expected = REFUSALS[case]
    with pytest.raises(InputError) as error:
        read(content)
    first = str(error.value).splitlines()[0]
    assert [part for part in ["plant.dpomdp", *expected] if part not in first] == []


def test_all_faults_are_listed_at_once():
    with pytest.raises(ModelError) as error:
        read(edited("0.9", "9", ": 20", ": x", "R: pour", "R: poor", O_LINES, O_LINES + "O: 1 : 2 : 3 : 0.5\n"))
    assert [fault.split(": ")[0].split()[-1] for fault in error.value.faults] == ["2", "28", "29", "27"]


def test_twenty_rows_are_listed_and_the_rest_counted():
    with pytest.raises(ModelError) as error:
        read("states: 50\nactions: 2\nobservations: 1\nT: 0 identity\nO: * uniform")
    assert (len(error.value.faults), error.value.total) == (20, 50)
    assert "and 30 more" in str(error.value)


def test_reading_stops_after_a_thousand_faults():
    with pytest.raises(ModelError, match="line 1012: reading stopped"):
        read(HEADER + "T: what\n" * 5000)


def test_missing_file_and_folder(tmp_path):
    (tmp_path / "plant.dpomdp").write_text(PLAIN)
    with pytest.raises(InputError, match=r"no such file. Did you mean 'plant.dpomdp'"):
        read_model(tmp_path / "plant.dpomd")
    with pytest.raises(InputError, match="folder"):
        read_model(tmp_path)

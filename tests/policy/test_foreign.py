import numpy as np
import pytest

import decbench

# The tiger problem for one agent. The actions are to listen, to open the left door and to open the right one.
TIGER = decbench.DecPOMDP.from_arrays(
    [np.eye(2), np.full((2, 2), 0.5), np.full((2, 2), 0.5)],
    [[[0.85, 0.15], [0.15, 0.85]], np.full((2, 2), 0.5), np.full((2, 2), 0.5)],
    [[-1, -100, 10], [-1, 10, -100]],
    discount=0.95,
)
# Open a door once one side has been heard twice more than the other. Node 2 has heard both equally often.
GRAPH = "0 1  2 2 \n1 0  2 0 \n2 0  3 1 \n3 0  4 2 \n4 2  2 2 \n"


@pytest.mark.parametrize("name", ["tiger.pg", "tiger.txt"])
def test_a_policy_graph_starts_in_its_best_node(name, tmp_path, caplog):
    (path := tmp_path / name).write_text(GRAPH)
    assert decbench.evaluate(TIGER, path) == pytest.approx(19.3714, abs=1e-4)  # the known optimum
    assert "starts in node 2" in caplog.text
    assert decbench.load_policy(path, TIGER.replace(start=0)).agents[0].initial[4] == 1
    assert decbench.load_policy(path).nodes == (5,)


def test_impossible_observations_need_no_next_node(tmp_path):
    (path := tmp_path / "a.pg").write_text("0 1 0 X\n1 0 - 0\n")
    model = decbench.DecPOMDP.from_arrays(np.ones((2, 1, 1)), [[[0, 1]], [[1, 0]]], [[5, 2]], discount=0.5)
    assert decbench.evaluate(model, path) == pytest.approx(5 + 0.5 * 4)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.alpha", "0\n-1.0 -1.0 \n\n", "value function of pomdp-solve.*a.pg"),
        ("a.txt", "0\n-1.0 -1.0 \n\n", "value function of pomdp-solve"),
        ("out.policy", '<?xml version="1.0"?>\n<Policy type="value"><AlphaVector/></Policy>', "SARSOP"),
        ("a.pg", "", "policy graph.*no nodes"),
        ("a.pg", "0 0 0 0\n1 0 0\n", "policy graph.*Line 2"),
        ("a.pg", "0 0 0 0\n0 0 0 0\n", "repeats node 0"),
        ("a.pg", "0 0 0 7\n", "leads to node 7"),
        ("a.pg", "0 3 0 0\n", "policy graph.*action 3"),
        ("a.pg", "0 0 0 0 0\n", "policy graph.*observations"),
    ],
)
def test_what_cannot_be_read_is_named(name, text, message, tmp_path):
    (path := tmp_path / name).write_text(text)
    with pytest.raises(decbench.InputError, match=message):
        decbench.load_policy(path, TIGER)

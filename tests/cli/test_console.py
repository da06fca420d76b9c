import json

from decbench.algorithms.built_in import BUILT_IN
from decbench.cli.console import ProgressLines


def test_piped_progress_repeats_no_line():
    lines = ProgressLines("work")
    assert [lines.next(done, "text") for done in (0.5, 0.501, 0.75)] == ["work: 50% text", None, "work: 75% text"]


def test_list_shows_the_algorithms_and_their_parameters_in_80_columns(cli):
    algorithms = {algorithm["name"]: algorithm for algorithm in json.loads(cli("list", "--json").stdout)["algorithms"]}
    assert list(algorithms) == list(BUILT_IN) and all(algorithm["about"] for algorithm in algorithms.values())
    assert algorithms["em-kumar"]["parameters"]["kumar_ratio"]["default"] == 1e-4
    text = cli("list").stdout
    assert "kumar_ratio=0.0001" in text and "firegraph" in text and max(map(len, text.splitlines())) <= 80

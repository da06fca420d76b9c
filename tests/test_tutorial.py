"""Follows the tutorials from their own code blocks. A text block holds lines that the block before it must print."""

import re
import shlex
import sys
from pathlib import Path

import pytest

from tests.conftest import ROOT


def lines(text):
    return [" ".join(line.split()) for line in text.splitlines() if line.strip(" .─")]


@pytest.mark.parametrize(
    ("name", "module", "files"),
    [
        ("tutorial", "ferry", ["best/policy.dot", "comparison/report.html", "comparison/table.tex"]),
        ("factored", "orchard", ["hundred/policy.json"]),
    ],
)
def test_a_tutorial_prints_what_it_shows(cli, capsys, monkeypatch, tmp_path, name, module, files):
    page = (ROOT / f"docs/{name}.md").read_text(encoding="utf-8")
    (_, rules), *blocks = re.findall(r"^```(\w+)\n(.*?)^```", page, re.DOTALL | re.MULTILINE)
    Path(f"{module}.py").write_text(rules)
    monkeypatch.syspath_prepend(tmp_path)
    printed = ""
    for language, code in blocks:
        if language == "sh":
            done = cli(*shlex.split(code)[1:])
            assert done.exit_code == 0, done.stderr
            printed = done.stdout
        elif language == "python":
            exec(code, {})
            del sys.modules[module]
            printed = capsys.readouterr().out
        else:
            assert [line for line in lines(code) if line not in lines(printed)] == [], printed
    assert all(Path(file).exists() for file in files)

import csv
import html
import io
import re
import shutil
import subprocess

import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from markdown_it import MarkdownIt

from decbench.report import names, tables
from decbench.report.cases import read_cases
from tests.report.folders import HOSTILE, Fake, write_folder


@pytest.fixture
def cases(tmp_path):
    return read_cases(write_folder(tmp_path, [Fake(name, problem=name) for name in [*HOSTILE, "Zürich 日本 ő\n--x"]]))


@given(st.text("ab1_*`~[]()<>&;#!|\\$:@. -", min_size=1).map(str.strip))
@example("![a](b) _c_ <http://d> &amp;")
def test_a_markdown_cell_renders_as_the_name(name):
    page = MarkdownIt().enable(["table", "strikethrough"]).render(f"| h |\n| - |\n| {names.markdown(name)} |\n")
    (cell,) = re.findall("<td>(.*)</td>", page)
    assert "<" not in cell and html.unescape(cell) == name


def test_no_csv_cell_starts_a_formula(cases):
    rows = list(csv.reader(io.StringIO(tables.as_csv(cases))))
    assert rows[1][0] == rows[1][4] == "'=cmd <i>$x_$"
    assert not any(cell.startswith(("=", "+", "@")) for row in rows for cell in row)


def test_latex_escapes():
    assert names.latex(HOSTILE[0]) == r"=cmd \textless{}i\textgreater{}\$x\_\$"
    assert names.latex("\\input{é} 5% 日") == r"\textbackslash{}input\{\'{e}\} 5\% (U+65E5)"


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not on the PATH")
def test_the_latex_table_compiles_with_no_package(cases, tmp_path):
    (tmp_path / "table.tex").write_text(tables.as_latex(cases, "a notice\n\\oops"), encoding="utf-8")
    (tmp_path / "paper.tex").write_text(r"\documentclass{article}\begin{document}\input{table}\end{document}")
    done = subprocess.run(["pdflatex", "-interaction=nonstopmode", "paper.tex"], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stdout.decode(errors="replace")


def test_a_long_name_keeps_both_ends():
    assert names.shorten("firefighting:agents=3,houses=4", 20) == "firefight...houses=4"

"""The options of `plot`, and a table that fits a page."""

import re
import shutil
import subprocess

import pytest

import decbench
from decbench.report.values import value_table
from decbench.util.latex_table import as_latex
from tests.conftest import ROOT
from tests.report.folders import Fake, write_folder
from tests.report.views import study_of


def run(algo, problem, J):
    return Fake(algo, (0, J), problem=problem, record={"settings": {"algo": algo}})


@pytest.fixture
def folder(cli, tmp_path):
    algos = ["mine.py:Greedy", "a.py:Twin", "b.py:Twin", "jesp"]
    runs = [run(algo, name, 1.23456 * k) for name in ("tiger", "mars") for k, algo in enumerate(algos, 1)]
    return write_folder(tmp_path / "out", runs)


@pytest.fixture
def table(cli, folder, monkeypatch):
    monkeypatch.setattr("decbench.report.figures.render_figures", lambda _: {"success_vs_time.png": b""})

    def cells(*options):
        assert cli("plot", folder, *options).exit_code == 0
        lines = (folder / "table.md").read_text(encoding="utf-8").split("\n\n")[0].splitlines()
        return [
            [cell.strip(" *").replace("\\", "") for cell in line.split("|")[1:-1]] for line in lines[:1] + lines[2:]
        ]

    return cells


def test_a_users_algorithm_is_headed_by_its_class_unless_two_share_one(table, folder):
    assert table()[0][2:] == ["Greedy", "a.py:Twin", "b.py:Twin", "jesp"]
    assert "mine.py:Greedy" in (folder / "table.csv").read_text()


def test_choosing_ordering_and_renaming_leave_the_stored_tables_alone(table, folder):
    table()
    stored = [(folder / name).read_bytes() for name in ("table.csv", "table-wide.csv", "summary.csv")]
    options = ["--algo", "jesp=JESP", "--algo", "Greedy", "--problem", "mars", "--rename", "mars=Rovers", "--digits", 3]
    assert table(*options) == [["problem", "horizon", "JESP", "Greedy"], ["Rovers", "∞", "4.94", "1.23"]]
    assert [(folder / name).read_bytes() for name in ("table.csv", "table-wide.csv", "summary.csv")] == stored


def test_a_transposed_table_has_a_row_per_algorithm(table):
    assert table("--transpose", "--algo", "jesp,Greedy", "--digits", 2) == [
        ["algorithm", "Tiger", "Mars rovers"],
        ["jesp", "4.9", "4.9"],
        ["Greedy", "1.2", "1.2"],
    ]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--algo", "jsep"], "Did you mean 'jesp'? The algorithms are 'mine.py:Greedy'"),
        (["--problem", "grid"], "The problems are 'tiger', 'mars'"),
        (["--rename", "grid=Grid"], "names no algorithm or problem"),
        (["--rename", "jesp=Greedy"], "Two algorithms would be called 'Greedy'"),
        (["--width", "wide"], "width must be a number of inches"),
    ],
)
def test_an_unknown_name_is_refused_with_those_that_exist(cli, folder, options, words):
    done = cli("plot", folder, *options)
    assert done.exit_code == 2 and words in " ".join(done.stderr.split())


def test_a_figure_has_the_width_and_the_names_that_were_asked_for(folder):
    options = {"algos": {"jesp": "Ours"}, "problems": ["tiger"], "width": "8.5cm"}
    figure = decbench.plot(folder, caption=False, **options)
    assert figure.get_figwidth() == pytest.approx(8.5 / 2.54)
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["Ours"]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not on the PATH")
@pytest.mark.parametrize("is_written_anew", [False, True])
def test_the_standard_suites_table_fits_a_two_column_article(tmp_path, is_written_anew):
    shutil.copy(ROOT / "results/baselines/table.tex", tmp_path)
    if is_written_anew:
        shutil.copy(ROOT / "results/baselines/summary.csv", tmp_path)
        (tmp_path / "table.tex").write_text(as_latex(value_table(study_of(tmp_path))))
    body = r"Text.\begin{table*}\centering\input{table}\caption{Values.}\end{table*}"
    preamble = r"\documentclass[twocolumn]{article}\usepackage{booktabs}"
    (tmp_path / "paper.tex").write_text(rf"{preamble}\begin{{document}}{body}\end{{document}}")
    command = ["pdflatex", "-interaction=nonstopmode", "-draftmode", "paper.tex"]
    log = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    assert "Overfull" not in log and "too large" not in log
    assert not re.search(r"resizebox|scalebox|\\tiny|\\scriptsize", (tmp_path / "table.tex").read_text())

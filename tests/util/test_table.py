import csv
import html
import io
import math
import re
import shutil
import subprocess
import unicodedata
from collections import Counter

import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from markdown_it import MarkdownIt
from rich.cells import cell_len

from decbench.util import escaping
from decbench.util.latex_table import as_latex
from decbench.util.table import Bold, Column, Table, as_csv, as_html, as_markdown
from decbench.util.terminal import as_text

CELLS = st.text("ab1 表", max_size=8) | st.text("xy ", min_size=30, max_size=120)
ROWS = st.integers(1, 14).flatmap(
    lambda size: st.lists(st.lists(CELLS, min_size=size, max_size=size), min_size=1, max_size=4)
)
TABLE = Table(
    [Column("name", ["=a <b>", "c_"], numeric=False), Column("J", [Bold("-1.5*"), "-"])], ["A note & more."], "Values"
)


def lines(header, rows, width):
    return as_text(Table.from_rows(header, rows), width).split("\n")


def test_every_format_shows_the_same_table():
    assert as_text(TABLE, embolden="<{}>".format).split("\n") == [
        "Values",
        "name     J",
        "────────────────",
        "=a <b>   <[-1.5*]>",
        "c_       -",
        "",
        "A note & more.",
    ]
    assert as_markdown(TABLE).split("\n")[4:] == [
        r"| =a &lt;b&gt; | **-1.5\*** |",
        r"| c\_          |          - |",
        "",
        "A note &amp; more.",
        "",
    ]
    assert r"=a \textless{}b\textgreater{} & {\boldmath\textbf{$-$1.5$^{*}$}} \\" in as_latex(TABLE)
    assert as_latex(TABLE).startswith("% Values\n% A note \\& more.\n") and r"c\_ & -- \\" in as_latex(TABLE)
    assert '<td>=a &lt;b&gt;</td><td class="number"><b>-1.5*</b></td>' in as_html(TABLE)
    assert "<caption>Values</caption>" in as_html(TABLE) and "A note &amp; more." in as_html(TABLE)


def test_csv_has_numbers_to_twelve_digits_and_starts_no_formula():
    table = Table.from_rows(["name", "J"], [["=cmd", -1 / 3], ["two\nlines", math.inf]])
    rows = list(csv.reader(io.StringIO(as_csv(table))))
    assert rows == [["name", "J"], ["'=cmd", "-0.333333333333"], ["two lines", ""]]


def test_facts_have_their_names_as_row_headers():
    assert "<tr><th>&lt;J&gt;</th><td>1.5</td></tr>" in as_html(Table.from_facts({"<J>": 1.5}))


def test_an_abridged_table_says_what_it_leaves_out():
    table = Table.from_rows(["a", "b"], [[k, k] for k in range(5)])
    assert table.abridged(3).rows == [[0, 0], [1, 1], ["(3 more)", ""]] and table.abridged(5) == table


@given(ROWS)
def test_a_table_fits_the_terminal_and_loses_no_character(rows):
    shown = lines(rows[0], rows[1:], 80)
    assert max(map(cell_len, shown)) <= 80
    for column in zip(*rows, strict=True):
        assert Counter("".join(set(column)).replace(" ", "")) <= Counter("".join(shown))


def test_a_wide_table_states_a_common_value_once_and_repeats_the_names_of_its_rows():
    rows = [["tiger", "0.9", algo, *[f"{number}.25"] * 4] for number, algo in enumerate(("em", "bem", "mbem"))]
    assert lines(["problem", "gamma", "algo", "a", "b", "c", "d"], rows, 26)[:10] == [
        "gamma: 0.9",
        "problem  algo     a     b",
        "─────────────────────────",
        "tiger    em    0.25  0.25",
        "tiger    bem   1.25  1.25",
        "tiger    mbem  2.25  2.25",
        "",
        "problem  algo     c     d",
        "─────────────────────────",
        "tiger    em    0.25  0.25",
    ]


def test_a_single_row_that_is_too_wide_gets_a_line_per_column():
    header = ["problem", "J", "status"]
    row = ["tiger", "13.4", "stopped at the time limit"]
    assert len(lines(header, [row], 80)) == 3
    assert lines(header, [row], 24) == [
        "problem  tiger",
        "J        13.4",
        "status   stopped at the",
        "         time limit",
    ]


@given(st.text("ab1_*`~[]()<>&;#!|\\$:@. -", min_size=1).map(str.strip))
@example("![a](b) _c_ <http://d> &amp;")
def test_a_markdown_cell_renders_as_the_name(name):
    page = MarkdownIt().enable(["table", "strikethrough"]).render(as_markdown(Table.from_rows(["h"], [[name]])))
    (cell,) = re.findall("<td.*?>(.*)</td>", page)
    assert "<" not in cell and html.unescape(cell) == name


@pytest.mark.parametrize(
    ("text", "escaped"),
    [
        ("<i>$x_$", r"\textless{}i\textgreater{}\$x\_\$"),
        ("\\input{é} 5% 日", r"\textbackslash{}input\{\'{e}\} 5\% (U+65E5)"),
        ("Q(λ), Δ≥1", r"Q($\lambda$), $\Delta$$\geq$1"),
        ("\N{MICRO SIGN}\N{OHM SIGN}𝜋", r"$\mu$$\Omega$$\pi$"),
        ("H₂ x²", r"H\textsubscript{2} x\textsuperscript{2}"),
        ("π\u0302 Q\u0302", r"$\hat{\pi}$ \^{Q}"),
        ("A→B – ½", r"A$\rightarrow$B \textendash{} 1/2"),
    ],
)
def test_latex_keeps_letters_and_symbols(text, escaped):
    assert escaping.latex(text) == escaped


def test_latex_has_every_greek_letter():
    letters = [chr(code) for code in range(0x391, 0x3CA) if unicodedata.category(chr(code)) in ("Lu", "Ll")]
    assert [letter for letter in letters if "U+" in escaping.latex(letter)] == []


@pytest.mark.parametrize("preamble", ["", r"\usepackage{booktabs}"])
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not on the PATH")
def test_any_text_compiles_in_latex(tmp_path, preamble):
    codes = [*range(0x500), *range(0x1E00, 0x2400), 0x2605, 0x27E8, 0x27E9, 0x2A7D, 0x2A7E, 0x65E5]
    texts = ["".join(map(chr, codes[first : first + 20])) for first in range(0, len(codes), 20)]
    texts += ["[x]", "*", "$\u0302", "--"]
    table = Table([Column("λ", texts, numeric=False), Column("]", list(map(Bold, texts)))], ["a note\n\\oops"])
    (tmp_path / "table.tex").write_text(as_latex(table), encoding="ascii")
    document = r"\begin{document}\input{table}\end{document}"
    (tmp_path / "paper.tex").write_text(r"\documentclass{article}" + preamble + document)
    command = ["pdflatex", "-interaction=nonstopmode", "-draftmode", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stdout.decode(errors="replace")


def test_a_long_name_keeps_both_ends():
    assert escaping.shorten("firefighting:agents=3,houses=4", 20) == "firefight...houses=4"

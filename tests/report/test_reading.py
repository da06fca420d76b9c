import csv
import io
import re
from hashlib import sha256

import pytest

from decbench.report.details import stored_table
from decbench.report.reading import read_frame, trace_of
from decbench.report.study import Study
from decbench.util.errors import InputError
from decbench.util.table import as_csv
from tests.report.folders import COLUMNS, HOSTILE, Fake, write_folder

RUNS = [
    Fake("em", (-1500.5, -20.25, 1234.125), pace=0.125, every=1000, nodes="2,3", problem="Zürich"),
    Fake("mbem", (-1500.5, 1234.125), pace=0.0625, every=2000, nodes="2,3", problem="Zürich"),
]


def table(folder):
    return as_csv(stored_table(Study(read_frame(folder))))


def rewritten(text, cell=lambda cell: cell, **dialect):
    out = io.StringIO()
    csv.writer(out, **dialect).writerows(map(cell, row) for row in csv.reader(io.StringIO(text)))
    return out.getvalue()


def grouped(cell):
    return f"{float(cell):,}".removesuffix(".0") if re.fullmatch(r"-?\d{4}(\.\d+)?", cell) else cell


SAVED_AGAIN = {
    "bom and crlf": lambda text: rewritten(text).encode("utf-8-sig"),
    "utf-16 with tabs": lambda text: rewritten(text, delimiter="\t").encode("utf-16"),
    "code page": lambda text: text.encode("cp1252"),
    "german": lambda text: rewritten(text, lambda cell: cell.replace(".", ","), delimiter=";").encode(),
    "german thousands": lambda text: rewritten(
        text, lambda cell: grouped(cell).translate(str.maketrans(",.", ".,")), delimiter=";"
    ).encode(),
    "all quoted": lambda text: rewritten(text, quoting=csv.QUOTE_ALL).encode(),
    "thousands": lambda text: rewritten(text, grouped).encode(),
    "title and empty rows": lambda text: f"sep=,\nMy results\n\n{text},,,\n\n".encode(),
    "header in capitals": lambda text: re.sub(r"\A.*", lambda header: header[0].upper(), text).encode(),
    "one name decomposed": lambda text: text.replace("ü", "u\u0308", 1).encode(),
    "a row of totals": lambda text: (text + "Total,,1.98\n" * text.startswith("problem")).encode(),
    "windows paths": lambda text: text.replace("runs/", "runs\\").encode(),
}


@pytest.mark.parametrize("save", SAVED_AGAIN.values(), ids=SAVED_AGAIN)
def test_files_saved_again_by_a_spreadsheet_give_the_same_table(tmp_path, save):
    clean = table(write_folder(tmp_path, RUNS))
    for path in tmp_path.rglob("*.csv"):
        path.write_bytes(save(path.read_text(encoding="utf-8")))
    assert table(tmp_path) == clean
    assert (
        'Zürich,0.99,0.1,"2,3",mbem,1,0,1234.125,1234.125,1234.125,1234.125,,2000,0.0625,1097.39375,1,0.0625,4' in clean
    )


def test_the_required_columns_alone_are_enough_in_a_moved_folder(tmp_path):
    full = table(write_folder(tmp_path / "full", RUNS))
    for record in write_folder(tmp_path / "bare", RUNS, COLUMNS).rglob("run.json"):
        record.unlink()
    assert table((tmp_path / "bare").rename(tmp_path / "moved [1]")) == full


def test_guarded_cells_read_back_as_the_names(tmp_path):
    frame = read_frame(write_folder(tmp_path, [Fake(name, problem=name) for name in [*HOSTILE, "NA", "007"]]))
    assert frame.problem.tolist() == frame.algo.tolist() == [*HOSTILE, "NA", "007"]


@pytest.mark.parametrize("path", ["../outside", "runs/../../outside", "..\\outside", "{outside}", "C:/runs", "link"])
def test_a_path_never_leads_outside_the_folder(tmp_path, path):
    folder = write_folder(tmp_path / "results", [Fake()])
    Fake().write(tmp_path / "outside")
    (folder / "link").symlink_to(tmp_path / "outside")
    summary = folder / "summary.csv"
    summary.write_text(summary.read_text().replace("runs/0", path.format(outside=tmp_path / "outside")))
    with pytest.raises(InputError, match=r"line 2: the path .* leads outside"):
        read_frame(folder)


def test_a_single_run_with_and_without_its_record(tmp_path):
    Fake("mbem", status="converged").write(tmp_path / "one")
    (run,) = read_frame(tmp_path / "one").itertuples()
    assert (run.problem, run.algo, run.gamma, run.J, run.status) == ("broadcast", "mbem", "0.99", 100, "converged")
    assert (run.states, run.actions, run.observations) == ("4", "2", "2,3")
    (tmp_path / "one/run.json").unlink()
    (run,) = read_frame(tmp_path / "one").itertuples()
    assert (run.problem, run.J, run.iterations, run.time_s) == ("one", 100, 4, 4)


def test_a_folder_of_runs_pools_only_what_differs_in_the_seed(tmp_path):
    Fake("em").write(tmp_path / "a")
    Fake("em", seed=1).write(tmp_path / "deeper/b")
    Fake("em", (0, 99)).write(tmp_path / "deeper/repeat")
    Fake("solve").write(tmp_path / "s")
    Fake("em", record={"problem": {"name": "broadcast", "hash": "cd" * 32}}).write(tmp_path / "x")
    cases = {name: runs.algo.value_counts().to_dict() for name, runs in read_frame(tmp_path).groupby("problem")}
    assert cases == {
        f"broadcast ({sha256(b'broadcast').hexdigest()[:6]})": {"em": 2, "em (2)": 1, "solve": 1},
        "broadcast (cdcdcd)": {"em": 1},
    }


@pytest.mark.parametrize("record", ["", "{", "[]", '{"settings": 3}'])
def test_a_damaged_record_costs_only_its_details(tmp_path, caplog, record):
    clean = table(write_folder(tmp_path, RUNS))
    (tmp_path / "runs/0/run.json").write_text(record)
    assert table(tmp_path) == clean
    assert "run.json is damaged" in caplog.text


def test_a_lost_trace_is_noted_and_its_totals_stay(tmp_path, caplog):
    (write_folder(tmp_path, RUNS) / "runs/1/trace.csv").unlink()
    frame = read_frame(tmp_path)
    assert (frame.J[1], trace_of(frame.trace_source[1])) == (1234.125, None)
    table(tmp_path)
    assert "no trace.csv" in caplog.text and "runs/1" in caplog.text


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("summary.csv", "epsilon", "epsilom", "no column 'epsilon'. Is it 'epsilom'?"),
        ("summary.csv", "0.99", "high", "line 2: gamma is 'high'"),
        ("runs/0/trace.csv", "90", "ninety", "line 4: J is 'ninety'"),
        ("runs/0/trace.csv", "90", '"9,000"', "can be read in two ways"),
        ("runs/0/trace.csv", "90", "90,5", "line 4"),
        ("runs/0/trace.csv", "90", '"90', "is not a table"),
    ],
)
def test_a_broken_file_is_refused_with_the_place(cli, tmp_path, file, old, new, message):
    path = write_folder(tmp_path / "out", [Fake()]) / file
    path.write_text(path.read_text().replace(old, new))
    result = cli("plot", "out")
    assert result.exit_code == 2 and message in result.stderr and file in result.stderr
    assert not (tmp_path / "out/figures").exists()


@pytest.mark.parametrize(
    ("folder", "message"),
    [
        ("reslts", "Did you mean 'results'?"),
        ("results/summary.csv", "is a file"),
        ("empty", "holds no runs"),
        ("results", "Cannot write"),
    ],
)
def test_a_wrong_folder_is_refused(cli, tmp_path, folder, message):
    (write_folder(tmp_path / "results", [Fake()]) / "figures").touch()
    (tmp_path / "empty").mkdir()
    result = cli("plot", folder)
    assert result.exit_code == 2 and message in result.stderr

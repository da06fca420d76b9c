"""`decbench plot` from end to end, and its page in a real browser."""

import os
import shutil
import subprocess
import sys

import pytest

from decbench.experiments.folders import write_own_files
from decbench.report import write_report
from tests.report.folders import HOSTILE, Fake, write_folder

FILES = {"table.csv", "table.md", "table.tex", "table-wide.csv", "details.md", "details.tex", "report.html"} | {
    f"figures/{name}.{kind}"
    for name in ("paper", "j_vs_time", "j_vs_iteration", "sweeps", "success_vs_time")
    for kind in ("png", "pdf")
}
REASON = "ValueError: <img src=x onerror=alert(1)> {{ 7 * 7 }}"
QUIET = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
QUIET += ["--disable-component-update", "--disable-sync"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    runs = [Fake("em", problem=name, concurrent=2) for name in (HOSTILE[0], HOSTILE[2])]
    runs.append(Fake(HOSTILE[1], pace=0.25, problem=HOSTILE[0], host="<b>beta</b>"))
    runs.append(Fake("bem", (), problem=HOSTILE[0], status="failed", error=REASON))
    folder = write_folder(tmp_path_factory.mktemp("plot") / "results", runs)
    write_own_files(folder, {"figures/paper-2.png": b"of an earlier report"})
    (folder / "figures/paper-3.png").write_bytes(b"the user's")
    before = set(folder.parent.rglob("*"))
    written = write_report(folder).files
    assert set(folder.parent.rglob("*")) - before == set(written) == {folder / name for name in FILES}
    return folder


@pytest.fixture(scope="module")
def browser():
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if program is None:
        pytest.skip("Chromium is not on the PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=QUIET)
        yield browser
        browser.close()


def test_only_its_own_stale_figures_are_removed(folder):
    assert not (folder / "figures/paper-2.png").exists() and (folder / "figures/paper-3.png").exists()


def test_a_users_own_table_is_never_replaced(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("decbench.report.figures.render_figures", lambda _: {"success_vs_time.png": b""})
    (write_folder(tmp_path / "out", [Fake()]) / "table.tex").write_text("mine")
    result = cli("plot", "out")
    assert result.exit_code == 2 and "table.tex" in result.stderr
    assert (tmp_path / "out/table.tex").read_text() == "mine"


def test_the_pdf_embeds_truetype_fonts(folder):
    pdf = (folder / "figures/paper.pdf").read_bytes()
    assert b"/FontFile2" in pdf and b"/Type3" not in pdf


def test_another_process_elsewhere_writes_the_same_bytes(folder, tmp_path):
    copy = shutil.copytree(
        folder, tmp_path / "moved", ignore=shutil.ignore_patterns("figures", "table*", "details.*", "*.html")
    )
    (tmp_path / "matplotlibrc").write_text("text.usetex: True\naxes.facecolor: red\n")
    environment = os.environ | {"PYTHONHASHSEED": "1", "MATPLOTLIBRC": str(tmp_path), "PYTHONIOENCODING": "utf-8"}
    environment["MPLBACKEND"] = "one-that-is-not-installed"
    done = subprocess.run(
        [sys.executable, "-m", "decbench", "plot", copy], env=environment, capture_output=True, encoding="utf-8"
    )
    assert done.returncode == 0, done.stderr
    assert "4.00x" in done.stdout and "Timings are not comparable" in done.stderr
    assert [name for name in FILES if (copy / name).read_bytes() != (folder / name).read_bytes()] == []


@pytest.mark.parametrize("width", [1366, 375], ids=["laptop", "phone"])
def test_the_page_stands_alone_and_fits_the_screen(folder, browser, tmp_path, width):
    address = shutil.copy(folder / "report.html", tmp_path / "alone.html").as_uri()
    page = browser.new_page(viewport={"width": width, "height": 800}, offline=True)
    requests, complaints = [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: complaints.append(message.text))
    page.goto(address)
    page.click("summary")

    assert [url for url in requests if not url.startswith("data:")] == [address] and not complaints
    assert (
        page.evaluate("[...document.images].map(image => image.naturalWidth > 1000 && image.width > 300)") == [True] * 4
    )
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.locator("script, i, #machine b").count() == 0
    row = page.locator("#summary tbody tr").nth(1).inner_text().split("\t")
    assert (row[0], row[1], row[-1]) == (HOSTILE[0], HOSTILE[1], "4.00x")
    assert page.locator("#values th").all_inner_texts() == ["problem", "horizon", "em", HOSTILE[1], "bem"]
    assert page.locator("#values td b").all_inner_texts() == ["100.00", "100.00"]
    assert HOSTILE[2] in page.inner_text("h1") and REASON in page.inner_text("#failed")
    assert "2 hosts (<b>beta</b>, alpha); up to 2 runs shared" in page.inner_text("#timings")
    assert "tol = 0.25" in page.inner_text("#settings") and "Chip 1" in page.inner_text("#machine")
    assert page.locator("#runs tbody tr:visible").count() == 4

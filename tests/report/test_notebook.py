import os
import shutil

import pytest

import decbench
from tests.conftest import ROOT


def test_the_notebook_runs_and_shows_its_results(tmp_path, monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    notebook = nbformat.read(ROOT / "examples/tour.ipynb", as_version=4)
    nbclient.NotebookClient(notebook, startup_timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [output.data for cell in notebook.cells for output in cell.get("outputs", []) if "data" in output]
    model, result, figure, drawing, values, comparison = shown
    assert "hear-left" in model["text/html"] and "4.802755" in result["text/html"]
    assert "image/png" in figure and "image/png" in comparison
    assert "listen" in drawing["image/svg+xml" if shutil.which("dot") else "text/plain"]
    assert "4.802755" in values["text/plain"]
    assert decbench.evaluate("tiger", tmp_path / "tiger-4") == pytest.approx(4.802755)


def test_results_are_plotted_from_memory_as_from_their_folders(tmp_path):
    results = [decbench.run("recycling", algo=algo, iterations=5, out=tmp_path / algo) for algo in ("em", "mbem")]
    for figure in (decbench.plot(results), decbench.plot(tmp_path)):
        curves = [line.get_ydata() for line in figure.axes[1].lines[::2]]
        assert curves == [pytest.approx(result.trace.J.to_numpy()) for result in results]
        assert figure.axes[0].get_title() == "Recycling robot"
    with pytest.raises(decbench.InputError, match="takes a Result"):
        decbench.plot(results[0].policy)

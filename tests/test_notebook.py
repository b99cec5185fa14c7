"""Notebooks in a real kernel: the manual's example, every plot, and a sweep that is interrupted."""

import nbformat
import pytest
from jupyter_client.manager import start_new_kernel
from nbclient import NotebookClient

import popdesign
from popdesign.pipeline.store.state import read_state
from tests.support.paths import ROOT

pytestmark = pytest.mark.slow


def test_the_example_goes_from_a_sweep_to_a_figure(tmp_path):
    notebook = nbformat.read(ROOT / "docs/example.ipynb", 4)
    NotebookClient(notebook, timeout=300).execute(cwd=str(tmp_path))
    sweep, table, figure, design = (c.outputs for c in notebook.cells if c.cell_type == "code")
    [bar] = sweep
    assert '<progress value="1.0000">' in bar.data["text/html"]
    assert bar.data["text/plain"] == "visits: 100%, 16/16 cells"
    assert "<table" in table[0].data["text/html"]
    assert ["image/png" in output.data for output in figure] == [True]
    assert "D-optimal design for Linear" in design[0].data["text/html"]


SET_UP = """
import popdesign
from popdesign import *

def run(kind, p=(0.5, 1), **more):
    grid = {"n": 2, "lam": [1, 2], "x0": 1} | ({"p": p} if p else {})
    return run_sweep({"kind": kind, "grid": grid, **more}, name=kind, workers=1, progress=False)

designs, drops = run("design"), run("drops", None, width=0.05)
paths, study = run("simulate", paths=5), run("study", 1, replicates=3, area=False)
result = fit(PureBirth, Series([0, 1, 2, 3], [20, 26, 31, 45]))
"""
ARGUMENTS = {
    **dict.fromkeys(["times", "schedules", "information", "heat_map"], "designs"),
    **dict.fromkeys(["study", "estimates"], "study"),
    "drops": "drops",
    "summaries": "paths",
    "design": "optimal_design(PureBirth(2), 2)",
    "paths": "simulate(PureBirth(1), [1, 2], seed=1)",
    "fit": "result",
    "forecast": "result, forecast(result, [1, 2], paths=50)",
    "region": "result, likelihood_region(result)",
    "posterior": "sample_posterior(result, {'lam': Prior.gamma(mean=0.3, variance=0.01)})",
}


def test_every_plot_shows_once_with_or_without_pyplot(tmp_path):
    plots = {f"plot_{name}": arguments for name, arguments in ARGUMENTS.items()}
    assert set(plots) == {name for name in popdesign.__all__ if name.startswith("plot_")}
    calls = [f"{name}({arguments})" for name, arguments in plots.items()]
    unused = "import sys; assert 'matplotlib.pyplot' not in sys.modules"
    later = ["import matplotlib.pyplot as plt; plt.close(plt.figure())", "%matplotlib inline"]
    sources = [SET_UP, *calls, unused, later[0], calls[0], later[1], calls[0]]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, sources)))
    NotebookClient(notebook, timeout=300).execute(cwd=str(tmp_path))
    pictures = [sum("image/png" in o.get("data", ()) for o in c.outputs) for c in notebook.cells]
    assert pictures == [source in calls for source in sources]


def test_interrupting_the_kernel_saves_and_the_cell_resumes(bench):
    grid = {"lam": list(range(1, 31))}
    sweep = {"kind": "scripted", "folder": str(bench.folder), "schedule": [0.5, 1], "grid": grid}
    code = f"popdesign.run_sweep({sweep | {'misdeeds': '30=hang'}}, name='sweep', workers=1)"
    manager, kernel = start_new_kernel(cwd=str(bench.folder))
    said = []

    def interrupt_once_under_way(message):
        content = message["content"]
        said.append(content.get("text") or content.get("data", {}).get("text/plain", ""))
        if (
            bench.armed.exists()
            and "interrupt" not in said
            and " 0/30" not in said[-1]
            and "/30" in said[-1]
        ):
            said.append("interrupt")
            manager.interrupt_kernel()

    def execute(code):
        reply = kernel.execute_interactive(code, output_hook=interrupt_once_under_way, timeout=120)
        return reply["content"].get("ename")

    try:
        set_up = (
            f"import sys; sys.path.append({str(ROOT)!r}); import popdesign, tests.support.kinds"
        )
        assert execute(set_up) is None
        assert execute(code) == "KeyboardInterrupt"
        state, calls = read_state(bench.store), len(bench.calls())
        assert (0 < state.done < 30, state.driver) == (True, None)
        assert any("What was finished is saved" in text for text in said)
        bench.armed.unlink()
        assert execute(code) is None
        assert len(bench.called(since=calls)) == state.pending
        bench.assert_whole()
    finally:
        kernel.stop_channels()
        manager.shutdown_kernel(now=True)

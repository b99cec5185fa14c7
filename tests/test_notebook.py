"""Notebooks in a real kernel: the manual's example, and a sweep that is interrupted."""

from pathlib import Path

import nbformat
import pytest
from jupyter_client.manager import start_new_kernel
from nbclient import NotebookClient

from pipeline.store.state import read_state

ROOT = Path(__file__).parents[1]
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

"""Model files that import helpers, or read something else that can change."""

import pickle
import re
import sys
from pathlib import Path

import cloudpickle
import numpy as np
import pytest

from popdesign import InputError, Linear, RunError, fisher_information, open_results, run_sweep
from popdesign.pipeline.store.state import read_state
from popdesign.sweeps.models import read_model
from tests.support.stores import run_here, snapshot, unpack

pytestmark = pytest.mark.usefixtures("unsynced")

RATES = "\ndef birth(z, lam):\n    return FACTOR * lam * z\ndef death(z, mu):\n    return mu * z\n"
PACKAGE = {
    "lab/__init__.py": "from .units import ONE",
    "lab/units.py": "ONE = 1",
    "lab/rates.py": "from __future__ import annotations\nimport dataclasses, helper\n"
    "from . import ONE\n@dataclasses.dataclass\nclass Rate:\n    value: float\n"
    "def factor():\n    return Rate(ONE * helper.FACTOR).value",
}


@pytest.fixture
def model(bench):
    """Writes a model with this first line, and some helpers."""

    def write(first, helpers=None):
        for name, text in ({"model.py": first + RATES} | (helpers or {})).items():
            (bench.folder / name).parent.mkdir(exist_ok=True)
            bench.write(text, name)

    return write


def sweep(bench, lam="0.5"):
    return bench.write(f"kind: fisher\nmodel: model.py\ngrid: {{n: 1, lam: [{lam}], mu: 0.4}}")


@pytest.mark.parametrize(
    "first",
    [
        "from helper import FACTOR",
        "from helper import *",
        "import lab.rates\nFACTOR = lab.rates.factor()",
        "from lab import rates as r\nFACTOR = r.factor()",
    ],
)
def test_helpers_beside_a_model_reach_workers_that_cannot_see_them(first, model, bench, client):
    model(first, {"helper.py": "FACTOR = 2", **PACKAGE})
    modules = set(sys.modules)
    cell = run_sweep(sweep(bench), bench.store.parent, client=client, progress=False)
    expected = fisher_information(Linear(1, 0.4), [1]).matrix * [[4, 2], [2, 1]]
    np.testing.assert_allclose(cell.matrix.squeeze(), expected, rtol=1e-4)
    assert not [
        name
        for name in set(sys.modules) - modules
        if name.startswith(("helper", "_helpers", "lab"))
    ]
    assert not list(bench.folder.rglob("__pycache__"))


def test_such_a_model_is_pickled_whole_for_the_workers_of_a_fit(model, bench):
    model("import lab.rates", {"helper.py": "FACTOR = 2", **PACKAGE})
    text = (bench.folder / "model.py").read_text().replace("FACTOR", "lab.rates.factor()")
    bench.write(text, "model.py")
    sent = cloudpickle.dumps(read_model("model.py", bench.folder)[0](lam=1, mu=1))
    assert pickle.loads(sent).rates_at(3)[0] == 6
    assert b"popdesign.sweeps.models" not in sent


def test_a_command_finds_them_too(model, bench, popdesign):
    model("from helper import FACTOR", {"helper.py": "FACTOR = 1"})
    line = "fisher --lam 1 --param mu=0.4 --times 1 --json --model"
    mine, built_in = (popdesign(f"{line} {name}")[0]["matrix"] for name in ("model.py", "linear"))
    np.testing.assert_allclose(mine, built_in, rtol=1e-4)


def test_an_edited_helper_is_refused(model, bench):
    model("from helper import FACTOR", {"helper.py": "FACTOR = 1"})
    run_here(sweep(bench), bench.store)
    before = snapshot(bench.store)
    bench.write("FACTOR = 2", "helper.py")
    with pytest.raises(InputError, match="another version of a file that the model imports"):
        run_here(sweep(bench, "0.5, 1"), bench.store)
    assert snapshot(bench.store) == before
    bench.write("FACTOR = 1", "helper.py")
    assert run_here(sweep(bench, "0.5, 1"), bench.store) == 1


READS = "import pathlib\nFACTOR = float(pathlib.Path(__file__).with_name('factor').read_text())"


@pytest.mark.parametrize(("factor", "is_same"), [("1.0000001", True), ("1.0001", False)])
def test_a_model_is_known_by_its_rates_up_to_rounding(factor, is_same, model, bench):
    model(READS, {"factor": "1"})
    run_here(sweep(bench), bench.store)
    bench.write(factor, "factor")
    if is_same:
        assert run_here(sweep(bench, "0.5, 1"), bench.store) == 1
    else:
        with pytest.raises(InputError, match="was computed with other rates"):
            run_here(sweep(bench, "0.5, 1"), bench.store)


def test_rates_that_exist_only_for_some_values_are_no_obstacle(bench):
    text = "import math\ndef birth(z, lam):\n    return lam * math.sqrt(500 - z) / (z - 300) * -z\n"
    bench.write(text + "def death(z, mu):\n    return mu * z", "model.py")
    rates = read_model("model.py", bench.folder)[1].rates
    assert 0 < rates.count(None) < len(rates) / 2


@pytest.mark.parametrize(
    ("first", "words"),
    [
        ("from nowhere import FACTOR", "No module named 'nowhere'. Install what it imports"),
        ("from broken import FACTOR", "cannot be run: ZeroDivisionError"),
        ("import random\nFACTOR = random.SystemRandom().random()", "must not be random"),
        (
            "class Late:\n    def __mul__(self, x):\n        import helper\nFACTOR = Late()",
            "import it outside any function",
        ),
    ],
)
def test_a_model_that_could_not_travel_is_refused_at_once(first, words, model, bench):
    model(first, {"helper.py": "", "broken.py": "1 / 0"})
    with pytest.raises(InputError, match=words):
        run_sweep(sweep(bench), bench.store.parent)
    assert not bench.store.parent.exists()


@pytest.mark.parametrize(
    ("first", "words"),
    [
        ("import os\nFACTOR = float(os.environ.get('FACTOR', 1))", "gives other rates"),
        ("from elsewhere import FACTOR", "No module named 'elsewhere'"),
    ],
)
def test_a_worker_with_another_model_computes_nothing(
    first, words, model, bench, client, monkeypatch
):
    model(first, {"far/elsewhere.py": "FACTOR = 2"})
    monkeypatch.setenv("FACTOR", "2")
    monkeypatch.syspath_prepend(bench.folder / "far")
    with pytest.raises(RunError, match=f"on the worker at .* model.py .*{words}"):
        run_sweep(sweep(bench), bench.store.parent, client=client, progress=False)
    sys.modules.pop("elsewhere", None)
    assert read_state(bench.store).pending == 1


def test_looking_at_a_store_runs_no_helper(model, bench, popdesign):
    model("from helper import FACTOR", {"helper.py": "FACTOR = 1; open('ran', 'w').close()"})
    run_here(sweep(bench), bench.store)
    Path("ran").unlink()
    for command in ("status results", "report results"):
        popdesign(command)
    assert not Path("ran").exists()


def test_a_store_of_an_earlier_release_resumes_and_is_then_guarded(tmp_path):
    file, store = unpack("format-3", "custom", tmp_path)
    old = open_results(store)
    assert "model_rates" not in old.settings
    file.write_text(file.read_text().replace("n: 2", "n: [1, 2]"))
    assert run_here(file, store) == old.status.size
    assert '"model_rates":[' in open_results(store).settings


def rewrite_imports(folder, factor=2):
    for file in folder.glob("*.py"):
        text = re.sub(r"from engine\S*", "from popdesign", file.read_text())
        file.write_text(text.replace("FACTOR = 2", f"FACTOR = {factor}"))


# The number is the store's format. Its model file, or that file's helper, imports `engine`.
@pytest.mark.parametrize("name", ["imports-1", "imports-2", "imports-3", "imports-4", "helper-4"])
@pytest.mark.slow
def test_a_store_resumes_once_its_model_imports_popdesign(name, tmp_path):
    file, store = unpack("old-imports", name, tmp_path)
    old = open_results(store)
    assert old.format_version == int(name[-1])
    with pytest.raises(InputError, match=r"imports engine, .* 'from popdesign import Quantity'"):
        run_here(file, store)
    rewrite_imports(tmp_path)
    assert run_here(file, store) == 0
    assert "from engine" not in open_results(store).settings
    file.write_text(file.read_text().replace("0.25", "0.25, 0.3"))
    assert run_here(file, store) == 1
    np.testing.assert_array_equal(open_results(store).value.sel(lam=old.lam), old.value)


@pytest.mark.parametrize(
    ("name", "words"),
    [("imports-3", "has value"), ("imports-4", "other rates"), ("helper-4", "other rates")],
)
def test_rewritten_imports_hide_no_change_of_the_rates(name, words, tmp_path):
    file, store = unpack("old-imports", name, tmp_path)
    before = snapshot(store)
    rewrite_imports(tmp_path, factor=2.1)
    with pytest.raises(InputError, match=words):
        run_here(file, store)
    assert snapshot(store) == before

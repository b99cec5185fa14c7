from pathlib import Path

import numpy as np
import pytest

from popdesign import PureBirth, becker_kersting, fisher_information
from popdesign.pipeline.run.plan import plan_sweep
from popdesign.sweeps.kinds.codes import METHOD_CODES
from popdesign.sweeps.sweep import parse_sweep, sweeps_from


@pytest.mark.parametrize(
    ("setting", "axes", "times"),
    [
        ("schedule: equal", "n: 4", [0.5, 1, 1.5, 2]),
        ("schedule: [1, 0.25]", "", [0.5, 2]),
        ("schedule: Becker-Kersting", "n: 3", becker_kersting(1, 3, 2)),
        (
            "schedule: becker-kersting-approximate",
            "n: 3",
            becker_kersting(1, 3, 2, approximate=True),
        ),
        ("", "t1: 0.9, t2: 0.3", [0.6, 1.8]),
        ("", "n: 2, t1: 0.3", [0.6, 2]),
    ],
)
def test_schedules(setting, axes, times):
    sweep = parse_sweep(
        f"kind: fisher\n{setting}\ngrid: {{lam: 1, p: 0.5, t_max: 2, {axes}}}", Path("s")
    )
    result = sweep.kind.compute({name: values[0] for name, values in sweep.grid.axes.items()})
    np.testing.assert_allclose(result["times"], times)
    assert result["value"] == fisher_information(PureBirth(1), times, p=0.5).matrix.item()


@pytest.mark.parametrize(
    ("setting", "distinct"),
    [
        ("", 1),
        ("repeats: false", 1),
        ("min_gap: 0.1", 2),
        ("step: 0.1", 2),
        ("fixed: 0.5", 2),
        ("allowed: [0.5, 1]", 2),
    ],
)
def test_cells_with_one_product_share_unless_a_gap_sets_a_scale(setting, distinct):
    kind = parse_sweep(f"kind: design\n{setting}\ngrid: {{n: 2, lam: 1}}", Path("s")).kind
    cells, _ = kind.shared({"lam": np.array([0.1, 0.3]), "t_max": np.array([3.0, 1.0])})
    assert len(set(zip(cells["lam"], cells["t_max"], strict=True))) == distinct


def test_constraints_on_a_design():
    settings = "allowed: [3, 1, 2, 9]\nfixed: 2.5\nrepeats: no"
    text = f"kind: design\n{settings}\ngrid: {{n: 3, lam: 0.1, p: 0.1, t_max: 4}}"
    sweep = parse_sweep(text, Path("s"))
    result = sweep.kind.compute({name: values[0] for name, values in sweep.grid.axes.items()})
    assert result["times"].tolist() == [2, 2.5, 3]


def test_each_sampled_cell_has_its_own_seed():
    def sample(seed, lam):
        settings = f"method: monte-carlo\nschedule: equal\nseed: {seed}"
        text = f"kind: fisher\n{settings}\ngrid: {{n: 3, lam: 1}}"
        cell = {"n": 3, "lam": lam, "p": 0.5, "t_max": 1, "x0": 1}
        return parse_sweep(text, Path("s")).kind.compute(cell)

    first, again, other, beside = sample(1, 2), sample(1, 2), sample(2, 2), sample(1, 2 + 1e-9)
    assert first["value"] == again["value"]
    for rival in (other, beside):
        assert 1e-6 < abs(first["value"] - rival["value"]) < first["error"] + rival["error"]
    assert METHOD_CODES[first["method"]] == "monte-carlo"


def test_a_plan_of_drops_counts_the_probes_as_tasks(tmp_path, monkeypatch):
    monkeypatch.setattr("popdesign.pipeline.run.plan._time", lambda *_: [])
    [sweep] = sweeps_from({"kind": "drops", "grid": {"n": 2, "lam": [1, 2]}}, "mine")
    assert plan_sweep(sweep, tmp_path).most_workers == 2 * sweep.kind.usual_probes


def test_a_bad_cell_is_left_to_fail_alone():
    [sweep] = sweeps_from({"kind": "fisher", "grid": {"n": 1, "lam": 1}}, "mine")
    assert sweep.kind.compute_many(sweep.grid.axes) is not None
    assert sweep.kind.compute_many(sweep.grid.axes | {"lam": -np.ones(1)}) is None


def test_both_ends_of_every_axis_are_costed_however_many_there_are(monkeypatch):
    monkeypatch.setattr("popdesign.sweeps.grid._MOST_SAMPLES", 0)
    grid = {"lam": [1, 2, 3, 4], "t_max": [1, 2], "x0": [1, 2]} | {
        f"t{i}": [0.1, 1] for i in range(1, 6)
    }
    [sweep] = sweeps_from({"kind": "fisher", "grid": grid}, "mine")
    [block] = sweep.grid.blocks
    assert block.sampled["lam"].tolist() == [0, 2, 3]  # and the last but one


def test_a_model_may_have_a_parameter_named_dispersion(tmp_path):
    path = tmp_path / "own.py"
    path.write_text("birth = lambda z, dispersion: dispersion * z\ndeath = lambda z: 0 * z\n")
    [sweep] = sweeps_from(
        {"kind": "fisher", "model": path, "grid": {"n": 1, "dispersion": 0.5}}, "mine"
    )
    cell = {name: values.item() for name, values in sweep.grid.axes.items()}
    expected = fisher_information(PureBirth(0.5), [1]).matrix.item()
    assert sweep.kind.compute(cell)["value"] == pytest.approx(expected, rel=1e-5)

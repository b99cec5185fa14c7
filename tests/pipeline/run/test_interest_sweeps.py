"""`interest` in sweeps of kinds `design`, `fisher` and `study`."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from popdesign import InputError, open_results
from popdesign.pipeline.report.contents import choose_figures
from popdesign.pipeline.report.tables import summary_tables
from popdesign.sweeps.sweep import parse_sweep
from tests.support.stores import run_here

pytestmark = pytest.mark.usefixtures("unsynced")

LINEAR = "model: linear\nmethod: diffusion\ngrid: {n: 2, lam: 0.5, mu: 0.2, x0: 300, t_max: 4}"
STUDY = "kind: study\nreplicates: 3\narea: false\ntransition: diffusion\n"


def parsed(text):
    return parse_sweep(text, Path("mine.yaml"))


@pytest.fixture
def run(tmp_path):
    """Runs a sweep in this process."""

    def run(text, name="mine"):
        (file := tmp_path / f"{name}.yaml").write_text(text)
        run_here(file, path := file.with_suffix(".zarr"))
        return open_results(path)

    return run


def growth_variance(matrix):
    return np.linalg.inv(matrix) @ [1, -1] @ [1, -1]


@pytest.mark.parametrize("kind", ["design", "fisher\nschedule: equal"])
@pytest.mark.parametrize(
    ("criterion", "power", "meaning"),
    [("D", -1, "Fisher information on"), ("A", 1, "variance of the estimate of")],
)
def test_the_value_is_the_criterion_of_the_interest(run, kind, criterion, power, meaning):
    cell = run(f"kind: {kind}\ncriterion: {criterion}\ninterest: growth-rate\n{LINEAR}").squeeze()
    assert cell.value.item() == pytest.approx(growth_variance(cell.matrix.values) ** power)
    assert cell.value.long_name.startswith(f"{meaning} the growth rate")


@pytest.mark.parametrize("criterion", ["D", "A"])
def test_cells_that_differ_in_the_unit_of_time(run, criterion):
    text = f"kind: design\ncriterion: {criterion}\ngrid: {{n: 2, lam: [1, 2], t_max: [1, 2]}}"
    xr.testing.assert_allclose(run(f"{text}\ninterest: growth-rate").value, run(text, "all").value)


def test_spellings_are_one_setting(run):
    texts = [
        f"kind: design\ninterest: {names}\n{LINEAR}"
        for names in ("[growth-rate, lam]", "[Lambda, Growth_Rate, lam]", "growth-rate")
    ]
    one, same, other = (parsed(text).kind for text in texts)
    assert one == same
    assert one.poses_same_problem(same)
    assert not one.poses_same_problem(other)
    xr.testing.assert_equal(run(texts[0]), run(texts[1]))
    with pytest.raises(InputError, match="was computed with interest"):
        run(texts[2])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("kind: design\ninterest: growth", "line 2, interest: unknown interest 'growth'. Did you"),
        ("kind: fisher\ninterest: [lam, p]", "line 2, interest: p is of interest, but is not est"),
        ("kind: design\nknown: MU\ninterest: mu", "line 3, interest: mu is of interest, but is kn"),
        ("kind: study\ndesigns:\n  equal:\n  mine:\n    interest: r", "line 5, .*unknown interest"),
    ],
)
def test_a_bad_name_is_refused_at_its_line(text, message):
    with pytest.raises(InputError, match=message):
        parsed(f"{text}\n{LINEAR}")


def test_a_store_that_lacks_the_setting_resumes(run, tmp_path):
    text = "kind: design\ngrid: {n: 2, lam: [1]}"
    old = run(text)
    root = json.loads((file := tmp_path / "mine.zarr/zarr.json").read_text())
    settings = json.loads(root["attributes"]["settings"])
    del settings["interest"]
    root["attributes"]["settings"] = json.dumps(settings)
    file.write_text(json.dumps(root))
    new = run(text.replace("[1]", "[1, 2]"))
    xr.testing.assert_equal(new.sel(lam=[1]), old)
    assert set(new) == {
        "cautions",
        "status",
        "engine_revision",
        "seconds",
        "value",
        "error",
        "method",
        "standard_error",
        "times",
        "efficiency_equal",
    }


def test_a_design_takes_the_studys_interest_unless_it_has_its_own():
    designs = "designs: {optimal: , all: {interest: []}, deaths: {interest: MU}}"
    sweep = parsed(f"{STUDY}interest: growth-rate\n{designs}\n{LINEAR}")
    cell = {name: values[0] for name, values in sweep.grid.axes.items()}
    interests = [sweep.kind._design_spec(cell, arm).interest for arm in sweep.kind.arm_names]
    assert interests == [("growth_rate",), (), ("mu",)]


@pytest.mark.slow
def test_a_design_for_the_growth_rate_can_join_a_study_later(run):
    problem = LINEAR.replace("n: 2", "n: 3, p: 0.8")  # with perfect counts, both designs are one
    before = run(f"{STUDY}designs: [optimal]\n{problem}")
    assert not [name for name in before if "growth" in name]
    text = f"{STUDY}designs: {{optimal: , growth: {{interest: growth-rate}}}}\n{problem}"
    results = run(text)
    xr.testing.assert_equal(*(x.drop_vars("seconds") for x in (results, run(text, "fresh"))))
    cell = results.squeeze()
    estimates = cell.estimate.sel(parameter="lam") - cell.estimate.sel(parameter="mu")
    np.testing.assert_allclose(cell.growth_rate_estimate, estimates)
    np.testing.assert_allclose(cell.growth_rate_rmse**2, ((estimates - 0.3) ** 2).mean("replicate"))
    variances = growth_variance(cell.matrix.values)
    np.testing.assert_allclose(cell.growth_rate_rmse_predicted**2, variances)
    assert cell.growth_rate_rmse_predicted.idxmin() == "growth"
    assert "growth_rate_rmse" in run(f"{STUDY}designs: [optimal]\n{problem}")


@pytest.mark.slow
def test_a_study_of_confounded_parameters_reports_the_growth_rate(run, tmp_path):
    rates = "def birth(z, a, b):\n    return a * b * z\ndef death(z):\n    return 0.2 * z\n"
    (tmp_path / "rates.py").write_text(rates)
    results = run(
        f"{STUDY}model: rates.py\nmethod: diffusion\ninterest: growth-rate\ndesigns: optimal\n"
        "grid: {n: 1, a: 2, b: 0.25, x0: 300, t_max: 2}"
    )
    cell = results.squeeze()
    assert cell.flat == cell.growth_rate_fits == 3
    assert np.isinf(cell.rmse_predicted).all()
    assert np.isinf(cell.median_absolute_error).all()
    assert cell.growth_rate_median_absolute_error < 0.1
    np.testing.assert_allclose(cell.growth_rate_estimate, np.log(cell.counts / 300) / 2, atol=5e-3)
    assert 0 < cell.growth_rate_rmse < 3 * cell.growth_rate_rmse_predicted < 0.1
    [row] = dict(summary_tables(results))["growth-rate"].itertuples()
    assert (row.design, row.rmse, row.fits) == ("optimal", cell.growth_rate_rmse, 3)
    names = [figure.name for figure in choose_figures(results, {})]
    assert names[0] == "growth-rate-median-absolute-error"
    assert not {"rmse", "bias"} & set(names)


HERD = """model: linear
observation: negative-binomial
interest: growth-rate
grid: {n: 4, lam: 0.25, mu: 0.15, x0: 100000, t_max: 10, dispersion: 0.01%s}
"""


@pytest.mark.parametrize("kind", ["design", "fisher"])
def test_a_standard_error_without_a_bound_is_not_stored(run, kind):
    errors = run(f"kind: {kind}\n" + HERD % ", method: [auto, diffusion]").standard_error.squeeze()
    assert errors.isnull().values.tolist() == [[True, True, False], [False] * 3]


def test_a_study_predicts_nothing_from_such_a_matrix(run):
    assert run(STUDY + "designs: [equal]\n" + HERD % "").matrix.isnull().all()

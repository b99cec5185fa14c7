"""Settings as axes, standard errors, and sweeps given as dictionaries."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import popdesign
from popdesign import (
    InputError,
    Linear,
    Prior,
    PureBirth,
    fisher_information,
    open_results,
    optimal_design,
)
from popdesign.engine.design.diagnostics.precision import Precision
from popdesign.engine.information.spec import InformationSpec
from popdesign.engine.models import MODELS
from popdesign.engine.priors import parse_prior
from popdesign.pipeline.store.state import read_state
from popdesign.sweeps.sweep import parse_sweep, sweeps_from
from tests.support.stores import fill, open_store

pytestmark = pytest.mark.usefixtures("unsynced")


@pytest.fixture
def run(tmp_path):
    """Runs a dictionary or a file's text in this process. `run.computed` counts its new cells."""

    def run(sweep, name="mine"):
        is_text = isinstance(sweep, str)
        one = parse_sweep(sweep, Path(name)) if is_text else sweeps_from(sweep, name)[0]
        with open_store(tmp_path / f"{name}.zarr", one) as store:
            run.computed = fill(store, one)
        return open_results(store.path).drop_vars("seconds")

    return run


LINEAR = {"n": 2, "lam": 1, "mu": 0.5, "x0": 3, "p": 0.7}
BIRTH = {"n": 2, "lam": 1.5, "x0": 3, "p": 0.7, "t_max": 2}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::popdesign.AccuracyWarning")
@pytest.mark.parametrize(
    ("settings", "axis", "labels", "grid"),
    [
        ({"kind": "design", "model": "linear"}, "criterion", ["A", "E"], LINEAR),
        ({"kind": "fisher"}, "criterion", ["A", "D"], BIRTH),
        ({"kind": "fisher"}, "method", ["diffusion", "monte-carlo"], BIRTH),
        ({"kind": "fisher"}, "schedule", ["becker-kersting", "equal"], BIRTH),
        ({"kind": "fisher"}, "initial", ["fixed", "poisson"], BIRTH),
        ({"kind": "drops", "width": 0.1}, "method", ["approximation", "exact"], {"n": 2, "lam": 2}),
        ({"kind": "simulate", "paths": 9}, "observation", ["binomial", "poisson"], BIRTH),
        (
            {"kind": "study", "replicates": 2, "area": False},
            "method",
            ["diffusion", "exact"],
            BIRTH,
        ),
    ],
)
def test_a_label_gives_what_the_setting_gives_alone(run, settings, axis, labels, grid):
    both = run(settings | {"grid": grid | {axis: labels[::-1]}})
    dimension = "method_asked" if axis == "method" else axis
    assert both[dimension].values.tolist() == labels
    assert ("method_used" in both) == (axis == "method")
    for label in labels:
        alone = run(settings | {axis: label, "grid": grid}, label)
        here = both.sel(**{dimension: label})
        for name in alone.keys() - {"error"}:
            found = here["method_used" if name == axis == "method" else name]
            np.testing.assert_allclose(found, alone[name], rtol=1e-6, err_msg=name)


def test_sets_of_priors_stand_beside_a_local_design(run):
    grid = {"n": 2, "p": 0.9, "criterion": ["D", "ElogD"]}
    sets = {"wide": {"Lambda": Prior.uniform(1, 4)}, "narrow": {"lam": "uniform(1, 2)"}}
    found = run({"kind": "design", "grid": grid | {"priors": sets}}).squeeze()
    robust = optimal_design(
        PureBirth(2.5), 2, p=0.9, criterion="ElogD", priors={"lam": Prior.uniform(1, 4)}
    )
    wide = found.sel(priors="wide")
    np.testing.assert_allclose(wide.times.sel(criterion="ElogD"), robust.times, atol=1e-5)
    local = optimal_design(PureBirth(1.5), 2, p=0.9).precision().standard_errors["lam"]
    assert found.standard_error.sel(
        priors="narrow", criterion="D", parameter="lam"
    ) == pytest.approx(local)
    sets["wide"] = {"lam": "uniform(1, 5)"}
    with pytest.raises(InputError, match=r"grid.priors.wide.lam = uniform\(1.0,4.0\), but"):
        run({"kind": "design", "grid": grid | {"priors": sets}})


def test_labels_extend_a_store_and_can_be_left_out_again(run):
    text = "kind: fisher\ngrid: {lam: [1, 2], schedule: %s}"
    first = run(text % "[0.5, 1]")
    grown = run(text % "[[0.5, 1], {'=early': [0.1, 0.2, 1]}]")
    assert (run.computed, grown.schedule.values.tolist()) == (2, ["0.5, 1", "=early"])
    xr.testing.assert_equal(grown.sel(schedule=["0.5, 1"], visit=[1, 2]), first)
    xr.testing.assert_equal(run(text % "[0.5, 1]"), grown)
    with pytest.raises(InputError, match="the list of axes"):
        run("kind: fisher\nschedule: [0.5, 1]\ngrid: {lam: [1, 2]}")


def test_a_dispersion_is_only_for_the_counts_that_have_one(run):
    laws = {"observation": ["poisson", "negative-binomial"], "dispersion": 0.2}
    found = run({"kind": "fisher", "estimate": ["dispersion"], "grid": BIRTH | laws}).squeeze()
    options = {"times": [1, 2], "p": 0.7, "x0": 3}
    plain = fisher_information(PureBirth(1.5), observation="poisson", **options).matrix.item()
    errors = found.standard_error.sel(observation="poisson")
    np.testing.assert_allclose(errors, [plain**-0.5, np.nan, plain**-0.5])
    noisy = fisher_information(
        PureBirth(1.5),
        observation="negative-binomial",
        dispersion=0.2,
        estimate=["dispersion"],
        **options,
    )
    np.testing.assert_allclose(found.matrix.sel(observation="negative-binomial"), noisy.matrix)


@pytest.mark.parametrize(
    "settings", [{"kind": "simulate", "paths": 9}, {"kind": "fisher", "method": "exact"}]
)
def test_the_dispersion_of_other_cells_changes_no_random_number(run, settings):
    laws = {"observation": ["binomial", "negative-binomial"], "dispersion": [0.1, 0.2]}
    both = run(settings | {"grid": BIRTH | laws}).sel(observation="binomial", drop=True)
    alone = run(settings | {"grid": BIRTH}, "alone")
    for dispersion in laws["dispersion"]:
        xr.testing.assert_equal(both.sel(dispersion=dispersion, drop=True), alone)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("grid: {n: 2, lam: 1, schedule: [{equal: [0.1, 1]}]}", "already the name"),
        ("method: [exact, diffusion]\ngrid: {n: 2, lam: 1}", "move it under 'grid'"),
        ("grid: {lam: 1}", "Add n to the grid for equal spacing"),
    ],
)
def test_a_setting_in_the_wrong_place_is_refused(run, text, message):
    with pytest.raises(InputError, match=message):
        run(f"kind: fisher\n{text}")


def test_a_failure_names_its_labels(tmp_path):
    [sweep] = sweeps_from({"kind": "fisher", "grid": BIRTH | {"criterion": ["D", "A"]}}, "a")
    with open_store(tmp_path / "a.zarr", sweep) as store:
        store.fail(np.array([1]), "as scripted")
    assert [one["cell"]["criterion"] for one in read_state(store.path).failures] == ["D"]


@pytest.mark.filterwarnings("ignore::popdesign.AccuracyWarning")
@pytest.mark.parametrize(
    ("model", "values", "settings"),
    [
        ("pure-birth", {"lam": [0.5, 1]}, {}),
        ("linear", {"lam": [0.5, 1], "mu": 0.5}, {"estimate_p": True}),
        ("linear", {"alpha": [0.5, 1], "rho": 0.5}, {}),
        ("sis", {"lam": 1, "mu": 0.5, "ceiling": [9, 12]}, {"known": ["mu"]}),
        ("ricker", {"lam": 1, "mu": 0.5, "a": [0.1, 0.2], "c": 1}, {"known": ["lam", "mu", "c"]}),
        ("poisson", {"lam": [1, 2]}, {}),
    ],
)
def test_standard_errors_are_those_of_one_design(run, model, values, settings):
    """The sweep has no schedule, so it takes equal spacing."""
    grid = values | {"n": [1, 3], "x0": 3, "p": 0.7, "t_max": 1.5}
    found = run({"kind": "fisher", "model": model, "grid": grid} | settings)
    for index in np.ndindex(found.status.shape):
        cell = found.isel(dict(zip(found.status.dims, index, strict=True)))
        population = MODELS[model](**{name: cell[name].item() for name in values})
        times, options = np.linspace(0, 1.5, cell.n.item() + 1)[1:], {"p": 0.7, "x0": 3} | settings
        matrix = fisher_information(population, times, **options).matrix
        experiment = InformationSpec(model=population, **options).experiment(1.5)
        errors = {"growth_rate": np.nan} | Precision.of(matrix, experiment, 1).standard_errors
        expected = [errors[name] for name in cell.parameter.values]
        np.testing.assert_allclose(cell.standard_error, expected, rtol=1e-6)


def test_a_standard_error_has_its_closed_form(run):
    found = run({"kind": "fisher", "grid": {"n": 1, "lam": [1, 2], "t_max": [1, 2], "p": [0, 1]}})
    expected = np.sqrt(1 - np.exp(-found.lam * found.t_max)) / found.t_max
    errors = found.standard_error.sel(parameter="lam").squeeze()
    np.testing.assert_allclose(errors.sel(p=1), expected, rtol=1e-12)
    assert np.isinf(errors.sel(p=0)).all()


def test_a_dictionary_takes_what_python_offers_and_equals_its_file(run):
    rates = np.linspace(0.1, 1, 4)
    grid = {
        "n": range(1, 3),
        "lam": rates,
        "mu": pd.Series([0.2]),
        "x0": [range(2, 3), 3],
        "p": np.float32(1),
    }
    grid["t_max"] = {"start": 1, "stop": 2, "num": np.int64(2)}
    found = run({"kind": "fisher", "model": Linear, "known": ("mu",), "grid": grid})
    assert found.status.shape == (2, 4, 1, 1, 2, 2)
    assert (found.lam == rates).all()
    xr.testing.assert_identical(run(found.sweep_file), found)
    assert run.computed == 0


@pytest.mark.parametrize(
    "prior",
    [
        Prior.gamma(mean=1 / 3, variance=0.07, low=0.1),
        Prior.beta(2, 7 / 3),
        Prior.uniform(0.1, 1 / 3),
        Prior.log_normal(2, 1 / 3, high=9),
        Prior.uniform_tail(10, 0.9, low=0.1, high=40),
    ],
)
def test_a_prior_is_written_with_all_its_digits(prior):
    levels = np.linspace(0.01, 0.99, 5)
    assert (parse_prior(prior.definition).quantile(levels) == prior.quantile(levels)).all()


def test_the_density_of_a_uniform_tail_is_the_slope_of_its_distribution():
    own, x = Prior.uniform_tail(10, 0.9).distribution, np.array([3.0, 12.0])
    slope = (own.cdf(x + 1e-5) - own.cdf(x - 1e-5)) / 2e-5
    assert np.exp(own.logpdf(x)) == pytest.approx(slope)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lam": np.array([1, np.nan])}, "grid.lam: lam is nan"),
        ({"lam": np.array([-1, 2])}, "grid.lam: lam is -1"),
        ({"n": np.array([1, 2.5, 3])}, "grid.n: n is 2.5"),
        ({"n": range(0)}, "grid.n: n has no values"),
        ({"n": range(10**30)}, "grid.n: .* the limit for an axis"),
        ({"lam": np.ones((2, 2))}, r"grid.lam: the array has the shape \(2, 2\)"),
        ({"lam": (x for x in [1])}, "grid.lam: <generator"),
        ({"lam": [1, True]}, "grid.lam: lam is 'True'"),
        ({"lam": 1j}, "grid.lam: 1j is not a number"),
        ({"criterion": ["D", "Q"]}, "grid.criterion: .*'Q'"),
        ({"criterion": []}, "grid.criterion: criterion has no values"),
        ({"rtol": [1e-3]}, "grid.rtol: .*'rtol'"),
        ({"method": "exact"}, "grid.method: method is also given beside kind"),
        ({"priors": {"lam": "uniform(1, 2)"}}, "grid.priors.lam: .* needs a name"),
        ({"priors": {"a": {"lam": "uniform(1, 2)"}}}, "grid: at priors=a, .*uses no prior"),
        ({"priors": {"a\n": {}}}, "cannot be a label"),
        ({"priors": {"None": {"lam": "uniform(1, 2)"}}}, "already the name of other values"),
    ],
)
def test_a_bad_dictionary_says_where_and_what(change, message):
    with pytest.raises(InputError, match=f"(?s)^sweep 'a', .*{message}"):
        sweeps_from({"kind": "design", "method": "exact", "grid": {"n": 2, "lam": 1} | change}, "a")


@pytest.mark.parametrize("name", [None, "", "../a", ".a", "a/b", 3])
def test_a_dictionary_needs_a_plain_name(name, tmp_path):
    with pytest.raises(InputError, match="name"):
        popdesign.run_sweep({"kind": "fisher", "grid": BIRTH}, tmp_path, name=name)
    assert not list(tmp_path.iterdir())


def test_a_label_that_is_defined_once_serves_later_blocks_by_its_name():
    blocks = [
        {"lam": 1, "schedule": {"early": [0.2, 1]}},
        {"lam": 2, "schedule": "early"},
        {"lam": 3, "schedule": {"early": None}},
    ]
    [sweep] = sweeps_from({"kind": "fisher", "grid": blocks}, "mine")
    assert [block.axes["schedule"].tolist() for block in sweep.grid.blocks] == [["early"]] * 3


def test_one_set_of_priors_may_be_none():
    wide = {"wide": {"lam": "uniform(1, 2)"}}
    grid = [
        {"n": 1, "lam": 1, "criterion": c, "priors": x} for c, x in [("D", "None"), ("ED", wide)]
    ]
    [sweep] = sweeps_from({"kind": "design", "grid": grid}, "mine")
    assert sweep.grid.axes["priors"].tolist() == ["none", "wide"]


def test_the_sets_of_priors_are_for_one_form_of_the_model(run):
    forms = {"rates": ("lam", "mu"), "ratio": ("alpha", "rho")}
    priors = {k: dict.fromkeys(names, "uniform(0.4, 0.6)") for k, names in forms.items()}
    settings = {"kind": "design", "model": "linear", "criterion": "ElogD", "method": "diffusion"}
    with pytest.raises(InputError, match="Use one form"):
        run(settings | {"grid": {"n": 2, "x0": 100, "priors": priors}})

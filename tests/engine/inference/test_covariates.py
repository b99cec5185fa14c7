"""Fits with formulas, efforts and releases."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import expit, logit
from scipy.stats import binom, nbinom, poisson

import popdesign
from popdesign import InputError, Linear, MMInf, Series, fit, simulate
from popdesign.engine.inference.likelihoods.forward import ForwardLikelihood
from popdesign.engine.inference.reading import read
from popdesign.engine.inference.spec import FitSpec
from tests.plain import managed

SIZES, TIMES = np.arange(130), np.array([0, 1, 1, 2, 2.5, 4])
LAWS = {
    "binomial": lambda y, z, p, effort: binom.pmf(y, z, 1 - (1 - p) ** effort),
    "poisson": lambda y, z, p, effort: poisson.pmf(y, z * p * effort),
    "negative-binomial": lambda y, z, p, effort: nbinom.pmf(y, 20, 20 / (20 + z * p * effort)),
}


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("seed", range(3))
def test_the_likelihood_and_its_gradient_against_dense_matrices(law, seed):
    random = np.random.default_rng(seed)
    frost, skill, effort = random.uniform(0.5, 2, (3, 6))
    added, counts = [4, 0, 3, 6, -2, 0], [3, 2, 5, None, 6, 4]
    series = Series(
        TIMES, counts, covariates={"frost": frost, "skill": skill}, effort=effort, added=added
    )
    known = {"x0": 3} | ({"dispersion": 0.05} if law == "negative-binomial" else {})
    formula = ["mu ~ frost", "p ~ skill", "x0 ~ skill"]
    spec = FitSpec(
        model=Linear, formula=formula, observation=law, estimate_p=True, known=known, noise="none"
    )
    space, data = read(spec, series)
    values = {"lam": 0.3, "mu": 0.2, "p": 0.4, "x0": 3, "mu:frost": 0.4, "p:skill": -0.3}
    theta = space.theta_at(values | {"x0:skill": 0.2})

    def plain(theta):
        at = space.named(space.reported(theta))
        p = expit(logit(at["p"]) + at["p:skill"] * skill)
        return managed.log_likelihood(
            lambda i, z: (at["lam"] * z, at["mu"] * np.exp(at["mu:frost"] * frost[i - 1]) * z),
            poisson.pmf(SIZES, 3 * np.exp(at["x0:skill"] * skill[0])),
            *(TIMES, counts, lambda i, y, z: LAWS[law](y, z, p[i], effort[i]), added),
        )

    value, gradient = ForwardLikelihood(space, data, width=2)(theta)
    slopes = [(plain(theta + h) - plain(theta - h)) / 2e-5 for h in 1e-5 * np.eye(len(theta))]
    np.testing.assert_allclose([value, *gradient], [plain(theta), *slopes], atol=2e-6)


def test_releases_in_the_backward_pass_against_dense_matrices():
    added, counts = [0, 0, 3, 6, -2, 0], [3, 2, 5, None, 6, 4]
    spec = FitSpec(model=Linear, p=0.6, first_exact=False, noise="none")
    space, data = read(spec, [Series(TIMES, counts, added=added)])
    parameters = space.at(space.theta_at({"lam": 0.3, "mu": 0.2}))
    found = ForwardLikelihood(space, data, width=2)._filter.run_backward(parameters)
    for size in (3, 8):
        expected = managed.log_likelihood(
            *(lambda _, z: (0.3 * z, 0.2 * z), size == SIZES, TIMES, counts),
            *(lambda _, y, z: binom.pmf(y, z, 0.6), added),
        )
        own = found.of_all[0, found.sizes == size] + found.constants[0]
        assert own == pytest.approx(expected, abs=1e-8)


def test_effort_against_a_poisson_regression_with_an_offset():
    """With so small a p, the sizes are so large that births and deaths add no scatter."""
    random, years = np.random.default_rng(0), np.arange(8.0)
    effort = random.uniform(1, 5, (6, 8)) * (1 + years / 4)
    counts = random.poisson(effort * 30 * np.exp(-0.05 * years + random.normal(size=(6, 1))))
    design = np.column_stack([np.tile(years, 6), np.eye(6).repeat(8, axis=0)])
    peer = sm.GLM(counts.ravel(), design, sm.families.Poisson(), np.log(effort.ravel())).fit()
    data = [Series(years, *row[:1], effort=row[1]) for row in zip(counts, effort, strict=True)]
    with pytest.warns(popdesign.AccuracyWarning, match="diffusion"):
        own = fit("pure-death", data, observation="poisson", p=1e-4, noise="none")
    assert own.growth_rate == pytest.approx(peer.params[0], abs=0.05 * peer.bse[0])
    assert own.growth_rate_error == pytest.approx(peer.bse[0], rel=0.02)


def plates(formula, coefficients, doses, x0=200, wells=4, **options):
    return [
        Series(range(7), [x0, *row], f"{dose} {i}", covariates={"dose": dose})
        for seed, dose in enumerate(doses)
        for i, row in enumerate(
            simulate(
                *(Linear(0.5, 0.2), range(1, 7)),
                **{"x0": x0, "paths": wells, "seed": seed, "method": "branching"} | options,
                formula=formula,
                coefficients=coefficients,
                covariates={"dose": dose},
            ).counts
        )
    ]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the likelihood is the diffusion")
@pytest.mark.parametrize(("rate", "coefficient"), [("lam", -0.8), ("mu", 0.85)])
def test_the_tests_say_whether_a_drug_lowers_births_or_raises_deaths(rate, coefficient):
    data = plates(f"{rate} ~ dose", {f"{rate}:dose": coefficient}, [0, 1], wells=25)
    result = fit(Linear, data, formula=["lam ~ dose", "mu ~ dose"])
    clear = {test.parameter for test in result.tests if test.p_value < 0.05}
    assert clear == {rate, "growth"}
    assert abs(result.estimates[f"{rate}:dose"] - coefficient) < 0.4


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the likelihood is the diffusion")
def test_a_saturating_response_is_recovered():
    truth = {"lam:hill(dose)": -1.0, "lam:hill(dose).ec50": 3.0, "lam:hill(dose).slope": 2.0}
    data = plates("lam ~ hill(dose)", truth, [0, 1, 2, 4, 8, 30], x0=1000)
    result = fit(Linear, data, formula="lam ~ hill(dose)", known={"mu": 0.2})
    for name, value in truth.items():
        assert abs(result.estimates[name] - value) < 3 * result.standard_errors[name] < abs(value)
    assert [(test.freedom, test.p_value < 1e-6) for test in result.tests] == [(3, True)]


def test_a_model_may_take_a_covariate_as_an_argument():
    own = popdesign.custom_model(lambda z: 0 * z, lambda z, mu, b, temp: mu * b**temp * z)
    temps, counts = [-2, 1, -1, 2, 0, 0], [60, 57, 46, 42, 25, 21]
    series = Series(range(6), counts, covariates={"temp": temps})
    by_argument = fit(own, series, noise="none")
    by_formula = fit("pure-death", series, formula="mu ~ temp", noise="none")
    assert list(by_argument.estimates) == ["mu", "b"]
    assert by_argument.log_likelihood == pytest.approx(by_formula.log_likelihood, abs=1e-6)
    assert np.log(by_argument.estimates["b"]) == pytest.approx(
        by_formula.estimates["mu:temp"], 1e-3
    )
    assert popdesign.forecast(by_argument, [1], uncertain=False).mean == pytest.approx(
        21 * np.exp(-by_argument.estimates["mu"]), rel=0.02
    )


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("mu ~ dose + double", {}, "term double follows from the terms before it"),
        ("mu ~ same", {}, "term same is the same wherever"),
        ("mu ~ last", {}, "term last is the same wherever"),
        ("mu ~ hill(dose)", {}, r"hill.dose..ec50, because the term hill.dose. has too few doses"),
        ("mu ~ dose", {"known": {"mu:dos": 1}}, "Did you mean 'mu:dose'"),
        (["mu ~ dose", "MU ~ same"], {}, "two formulas"),
        ("nu ~ dose", {}, "unknown parameter"),
        ("dispersion ~ dose", {}, "cannot vary"),
    ],
)
def test_a_formula_that_cannot_be_fitted_is_refused(formula, options, message):
    columns = [{"dose": x, "double": 2 * x, "same": 3, "last": [0, 0, 1]} for x in (0, 1)]
    with pytest.raises(InputError, match=message):
        fit(
            Linear,
            [Series(range(3), [5, 7, 6], covariates=x) for x in columns],
            formula=formula,
            **options,
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"effort": [1, None, 2]}, "entry 2: the effort is missing"),
        ({"effort": [1, 0, 2]}, "entry 2: 7 were counted with no effort"),
        ({"effort": [1, -1, 2]}, "entry 2: the effort is -1"),
        ({"added": [0, 1.5, 0]}, "entry 2: the number added is 1.5"),
        ({"errors": [1, 2]}, "3 times, and 2 values"),
    ],
)
def test_faulty_efforts_and_releases_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        Series(range(3), [5, 7, 6], **options)


@pytest.mark.slow
def test_the_bootstrap_keeps_the_covariates_and_the_releases():
    added, options = [0, 0, 5, 0], {"formula": "lam ~ x", "initial": "poisson", "p": 0.6}
    data = [
        Series(range(4), row, covariates={"x": x}, added=added)
        for x in (0, 1)
        for row in simulate(
            *(MMInf(2, 0.4), range(4)),
            x0=4,
            paths=25,
            seed=x,
            added=added,
            covariates={"x": x},
            **{"coefficients": {"lam:x": 0.6}} | options,
        ).counts
    ]
    result = fit(MMInf, data, noise="none", **options)
    spread = popdesign.bootstrap(result, 60)
    assert spread.standard_errors == pytest.approx(result.standard_errors, rel=0.3)
    assert abs(result.estimates["lam:x"] - 0.6) < 2.5 * result.standard_errors["lam:x"]

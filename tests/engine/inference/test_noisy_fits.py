"""Fits from a common start and to noisy counts, against plain calculations."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats

from benchmarks.fits.worlds import LAWS, World
from popdesign import (
    SIS,
    AccuracyWarning,
    InputError,
    Linear,
    MMInf,
    Prior,
    PureBirth,
    PureDeath,
    Ricker,
    Series,
    bootstrap,
    custom_model,
    fit,
    forecast,
    profile_intervals,
    sample_posterior,
    simulate,
)
from popdesign.engine.inference.fitting import unchecked_fit
from popdesign.engine.inference.maximising import ESTIMATORS
from popdesign.engine.inference.reading import read
from popdesign.engine.inference.spec import FitSpec
from popdesign.engine.markov.filters.gaussian import size_moments
from popdesign.engine.markov.moments import solve_moments
from popdesign.engine.observation import FirstCount
from popdesign.engine.observation.negative_binomial import NegativeBinomial
from popdesign.engine.simulation.quick import quick_paths
from tests.support.filters import filtered_counts

NOISY = {"observation": "negative-binomial"}
SIZES = np.arange(60)


def test_the_open_n_mixture_model_against_dail_and_madsen():
    """Their model is in discrete time: binomial survivors, and Poisson recruits."""
    times = [0, 0, 1, 1, 2, 2]
    counts = simulate(MMInf(2, 0.5), times, x0=3, p=0.6, initial="poisson", paths=40, seed=3).counts

    def plain(lam, mu, p, x0):
        survivors = stats.binom.pmf(SIZES, SIZES[:, None], np.exp(-mu))
        step = survivors @ stats.poisson.pmf(SIZES - SIZES[:, None], -lam * np.expm1(-mu) / mu)
        joint = np.tile(stats.poisson.pmf(SIZES, x0), (len(counts), 1))
        for j, gap in enumerate(np.diff(times, prepend=0)):
            joint = (joint @ step if gap else joint) * stats.binom.pmf(counts[:, [j]], SIZES, p)
        return np.log(joint.sum(axis=1)).sum()

    result = fit("mm-inf", [Series(times, row) for row in counts], initial="poisson", estimate="p")
    assert list(result.estimates) == ["lam", "mu", "p", "x0"]
    point = np.array(list(result.estimates.values()))
    assert result.log_likelihood == pytest.approx(plain(*point), abs=1e-7)
    steps = 1e-4 * np.eye(4)
    assert np.abs([plain(*point + h) - plain(*point - h) for h in steps]).max() < 2e-7
    refits = bootstrap(result, 12, seed=1).standard_errors
    assert refits["x0"] == pytest.approx(result.standard_errors["x0"], rel=0.6)


@pytest.mark.parametrize(("late", "p"), [(False, 0.8), (True, 0.8), (False, 1), (True, 1)])
def test_destructive_sampling_from_a_poisson_start_is_a_poisson_regression(late, p):
    times, counts = (
        np.repeat([0.5, 1, 2], 3) if late else np.repeat([0, 1, 2], 3),
        [22, 17, 25, 14, 12, 15, 6, 9, 5],
    )
    data = [Series([t], [y], start=0) for t, y in zip(times, counts, strict=True)]

    def loss(x):
        return -stats.poisson.logpmf(counts, p * x[1] * np.exp(-x[0] * times)).sum()

    plain = optimize.minimize(loss, [0.5, 25], method="Nelder-Mead", tol=1e-10)
    result = fit(PureDeath, data, initial="poisson", p=p)
    assert list(result.estimates.values()) == pytest.approx(plain.x, rel=1e-4)
    assert result.log_likelihood == pytest.approx(-plain.fun, abs=1e-7)
    low, high = profile_intervals(result)["x0"]
    for end in (low, high):
        profile = optimize.minimize_scalar(lambda mu, x0=end: loss([mu, x0]), bounds=(0, 3))
        assert 2 * (profile.fun - plain.fun) == pytest.approx(3.841, abs=0.02)


def test_destructive_sampling_from_a_fixed_start():
    later = [Series([t], [y], start=0) for t, y in [(1, 14), (1, 11), (1, 12)]]
    starts = [Series([0], [20]), Series([0], [20])]
    for data, options in [(later, {"known": {"x0": 20}}), (starts + later, {})]:
        assert fit(PureDeath, data, **options).estimates["mu"] == pytest.approx(-np.log(37 / 60))
    for data in (later, [Series([0], [20]), Series([0], [21]), *later]):
        with pytest.raises(InputError, match=r"--known x0=20.*--initial poisson"):
            fit(PureDeath, data)


@pytest.mark.parametrize("seed", range(3))
def test_the_gaussian_filter_is_close_where_it_takes_over(seed):
    [row] = simulate(
        Linear(0.5, 0.45), range(12), x0=100, seed=seed, dispersion=0.05, **NOISY
    ).counts
    exact, rough = (
        unchecked_fit(
            FitSpec(model=Linear, known={"mu": 0.45}, transition=name, **NOISY),
            Series(range(12), row),
        )
        for name in ("uniformisation", "diffusion")
    )
    for name, error in exact.standard_errors.items():
        assert rough.estimates[name] == pytest.approx(exact.estimates[name], abs=0.3 * error)
        assert rough.standard_errors[name] == pytest.approx(error, rel=0.2)


@pytest.mark.parametrize(
    ("model", "x0", "gap"),
    [
        (Ricker(0.8, 0.3, 1e-3, 2), 20, 9),
        (Ricker(900, 300, 1e-5, 1), 5e4, 1),
        (SIS(3, 1, 10**6), 10, 6),
        (Linear(2, 1.9), 500, 3),
        (MMInf(50, 40), 0, 2),
    ],
    ids=str,
)
def test_the_filters_moments_against_an_adaptive_solver(model, x0, gap):
    values = {name: np.array([value], complex) for name, value in model.parameters.items()}
    mean, _, variance = solve_moments(model, values, x0, gap, 1e-8)(np.array([[gap]], float))
    found = size_moments(model, np.array([float(x0)]), gap)
    assert found[0] == pytest.approx(mean.real.item(), abs=0.01 * variance.real.item() ** 0.5)
    assert found[1] == pytest.approx(variance.real.item(), rel=2e-3)


def test_quick_paths_of_a_fast_chain_have_its_stationary_moments():
    sizes = quick_paths(
        MMInf(4e6, 1e4), np.full(3000, 3), np.array([0, 5.0]), np.random.default_rng(0)
    )
    assert (sizes[:, 0] == 3).all()
    assert sizes[:, 1].mean() == pytest.approx(400, abs=1.5)
    assert sizes[:, 1].var() == pytest.approx(400, rel=0.1)


@pytest.mark.parametrize(
    ("model", "counts", "options"),
    [
        (PureBirth, Series([0, 1, 1, 2], [20, 90, 11, 95]), {"p": 0.8}),
        (PureBirth, Series([0, 1, 2, 3], [20, 150, 9, 160]), {"p": 0.8}),
        (PureDeath, Series([0, 1, 2, 3], [200, 9, 150, 8]), {"p": 0.8}),
        (
            PureDeath,
            Series([0, 1], [150, 100]),
            {"p": 0.8, "initial": "poisson", "known": {"x0": 2}},
        ),
    ],
)
def test_unlikely_counts_are_not_called_impossible(model, counts, options):
    first_exact = None if "initial" in options else True
    result = unchecked_fit(
        FitSpec(model=model, first_exact=first_exact, noise="none", **options), counts
    )
    [rate], sizes, p = result.model.values.values(), np.arange(700), options["p"]
    with np.errstate(divide="ignore"):
        if "initial" in options:
            joint = stats.poisson.logpmf(sizes, 2) + stats.binom.logpmf(150, sizes, p)
        else:
            joint = np.log(sizes == counts.counts[0])
    for gap, count in zip(np.diff(counts.times), counts.counts[1:], strict=True):
        old, kept = sizes[:, None], np.exp(-rate * gap)
        step = stats.binom.logpmf(sizes, old, kept)
        if model is PureBirth:
            step = np.nan_to_num(
                stats.nbinom.logpmf(sizes - old, old, kept), nan=-np.inf, neginf=-np.inf
            )
        joint = np.logaddexp.reduce(joint[:, None] + step) + stats.binom.logpmf(count, sizes, p)
    assert result.log_likelihood == pytest.approx(np.logaddexp.reduce(joint), abs=1e-4)


def test_noisy_counts_reach_intervals_forecasts_and_the_posterior():
    drawn = simulate(Linear(0.4, 0.2), range(15), x0=2000, seed=4, dispersion=0.02, **NOISY)
    with pytest.warns(AccuracyWarning, match="diffusion approximation"):
        result = fit(Linear, Series(range(15), drawn.counts[0]), known={"mu": 0.2}, **NOISY)
    assert not result.first_exact
    low, high = profile_intervals(result)["dispersion"]
    assert low < 0.02 < high
    present = forecast(result, [0], paths=200).quantiles
    assert present[0.025] < drawn.sizes[0, -1] < present[0.975]
    priors = {"lam": Prior.uniform(0.1, 1), "dispersion": Prior.uniform(0.001, 0.2)}
    posterior = sample_posterior(result, priors, steps=900)
    assert posterior.mode == pytest.approx(result.estimates, rel=1e-3)


def test_a_prior_may_be_text_and_nothing_else_is_a_traceback():
    result = fit(PureDeath, Series([0, 1, 2], [40, 21, 9]))
    with pytest.warns(AccuracyWarning, match="not converged"):
        text, made = (
            sample_posterior(result, {"mu": prior}, steps=20).samples
            for prior in ("uniform(0.1, 2)", Prior.uniform(0.1, 2))
        )
    assert (text == made).all()
    for priors in ({"mu": "flat"}, {"mu": 3}, {"mu": None}, "uniform(0, 1)", [("mu", 1)]):
        with pytest.raises(InputError, match="uniform"):
            sample_posterior(result, priors)


def test_a_users_model_may_have_a_parameter_named_dispersion():
    model = custom_model(lambda z, b: b * z, lambda z, dispersion: dispersion * z)
    data = Series(range(5), [10, 14, 11, 19, 27])
    own, usual = fit(model, data, known={"dispersion": 0.5}), fit(Linear, data, known={"mu": 0.5})
    assert own.estimates["b"] == pytest.approx(usual.estimates["lam"], rel=1e-4)
    with pytest.raises(InputError, match="has a parameter dispersion, and so do its counts"):
        fit(model, data, **NOISY)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"initial": "poisson", "estimator": "em"}, "estimator 'em' is for perfect counts"),
        ({**NOISY, "estimator": "least-squares"}, "estimator 'least-squares' is for perfect"),
        ({"observation": "poisson", "estimator": "abc"}, "estimator 'abc' is for perfect"),
        ({"initial": "poisson", "transition": "laplace"}, "a fixed start"),
        ({"initial": "poisson", "first_exact": True}, "from a Poisson start"),
        ({"known": {"dispersion": 0.1}}, "--observation negative-binomial"),
        ({"bounds": {"x0": (1, 9)}}, "--initial poisson"),
        ({**NOISY, "known": {"dispersion": 0}}, "above 0"),
    ],
)
def test_what_cannot_take_them_says_so(options, message):
    with pytest.raises(InputError, match=message):
        fit(Linear, Series(range(4), [10, 14, 11, 19]), **options)


def test_the_likelihood_given_a_noisy_first_count_sums_to_one():
    """An improper weight for the start would reward a huge dispersion."""
    for first, dispersion in [(0, 0.05), (3, 0.5), (3, 4.0)]:
        sequences = ([Series([0, 1], [first, y]), Series([0], [40])] for y in range(40))
        counts, model = NegativeBinomial(0.5, dispersion), PureDeath(9)
        values = [filtered_counts(x, model, counts, FirstCount(False)).value for x in sequences]
        assert np.exp(values).sum() == pytest.approx(1, abs=1e-4)


@pytest.mark.filterwarnings("ignore::popdesign.AccuracyWarning")
def test_a_forecast_from_noisy_counts_allows_for_the_rates_in_the_present_size():
    drawn = simulate(PureBirth(0.05), range(21), x0=300, paths=40, seed=0, dispersion=0.02, **NOISY)
    covered = []
    for sizes, counts in zip(drawn.sizes, drawn.counts, strict=True):
        found = forecast(
            fit(PureBirth, Series(range(21), counts), **NOISY), [0], paths=200
        ).quantiles
        covered.append(found[0.025] <= sizes[-1] <= found[0.975])
    assert sum(covered) >= 33


def test_a_search_that_runs_into_the_limit_of_cost_stops_and_says_so():
    rows = np.random.default_rng(1).poisson(6, (4, 12))
    spec = FitSpec(model=MMInf, initial="poisson", known={"x0": 6}, noise="none")
    likelihood = unchecked_fit(
        replace(spec, known={"x0": 6, "mu": 1}), [Series(range(12), x) for x in rows]
    ).internals.likelihood
    space, _ = read(spec, likelihood.data.series)
    poor, start = replace(likelihood, space=space, most_work=2e5), np.log([1.2, 0.2])
    found = ESTIMATORS["likelihood"].run(spec, poor, [start], start).diagnostics()
    assert not found.converged
    assert "do not settle the rates" in found.notes[0]


@pytest.mark.parametrize(
    ("world", "seed"),
    [
        (World("erratic", 16, 8, "uneven", "stable", 6), 12),
        (World("negative-binomial", 6, 10, "equal", "stable", 6), 22),
        (World("poisson", 10, 10, "uneven", "stable", 6), 6),
        (World("binomial", 8, 20, "uneven", "stable", 6), 11),
    ],
)
def test_a_search_is_not_stranded_where_crowding_stops_every_birth(world, seed):
    data = [Series(range(6), row) for row in world.counts(np.random.default_rng(seed))]
    nested = unchecked_fit(FitSpec(model="linear", **LAWS[world.law]), data)
    crowded = unchecked_fit(FitSpec(model="ricker", known={"c": 1}, **LAWS[world.law]), data)
    assert crowded.log_likelihood > nested.log_likelihood - 0.01

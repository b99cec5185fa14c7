"""Likelihoods and fits of rates and a p that differ between times and between series."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit, logit
from scipy.stats import binom, poisson

import popdesign
from popdesign import InputError, Linear, Series
from popdesign.engine.inference.comparisons import fit_groups
from popdesign.engine.inference.fitting import fit_for
from popdesign.engine.inference.likelihoods.choice import METHODS
from popdesign.engine.inference.likelihoods.diffusion import DiffusionLikelihood
from popdesign.engine.inference.likelihoods.forward import ForwardLikelihood
from popdesign.engine.inference.reading import read
from popdesign.engine.inference.spec import FitSpec
from popdesign.engine.markov.filters.forward import ForwardFilter
from popdesign.engine.markov.filters.sequence import CountSequence
from popdesign.engine.observation import Binomial, FirstCount, FixedSize, PoissonSize
from popdesign.engine.simulation.paths import simulate_study
from popdesign.engine.study.description import Covariate, Group, Study
from popdesign.engine.study.parameters import Effect, ParameterMap
from tests.plain import piecewise

NAMES = "lam", "mu", "p", "mu:frost", "p:fog"
EFFECTS = Effect("mu", "frost"), Effect("p", "fog")
TIMES, SIZES = np.array([0.5, 1, 1, 2.5]), np.arange(90)
# Changes fall between counts, twice in one gap, on a count, and after the last.
WEATHER = [
    {"frost": Covariate([0, 1, 0], [0.7, 9]), "fog": Covariate([0, 1], [1])},
    {"frost": Covariate([1, -1, 0.5, 0], [1, 1.4, 2]), "fog": Covariate([0.5, -1], [0.2])},
    {"frost": Covariate([2]), "fog": Covariate([0])},
]


def parameters_at(point, start):
    values = dict(zip(NAMES, point, strict=True))
    return ParameterMap(Linear(1, 1), Binomial(1.0), start, EFFECTS).at(values)


def forward_filter(parameters, groups, width=2):
    study = Study(parameters.model, parameters.counts, groups, (), parameters.effects)
    return ForwardFilter(CountSequence.of(study), width)


def plain(point, weather, start, times, counts):
    (lam, mu, p, frost, fog), cold = point, weather["frost"]
    return piecewise.probabilities(
        lambda t, z: (lam * z, mu * math.exp(frost * cold.at(t)) * z),
        cold.changes,
        lambda t: expit(logit(p) + fog * weather["fog"].at(t)),
        start,
        times,
        counts,
    )


def jet(function, point, unknowns=None):
    steps = 1e-5 * np.eye(len(point))[:unknowns]
    slopes = [(function(point + h) - function(point - h)) / 2e-5 for h in steps]
    return np.array([function(point), *slopes])


@pytest.mark.parametrize(("seed", "size"), [(0, 1), (1, 1), (2, 0)])
def test_the_filter_and_its_gradient_against_dense_matrices(seed, size):
    random = np.random.default_rng(seed)
    point = np.append(random.uniform(0.3, 0.7, 3), size * random.uniform(-0.8, 0.8, 2))
    counts, start = random.integers(1, 8, (3, 1, 4)), PoissonSize(5.0)
    groups = [Group(start, TIMES, 1, *each) for each in zip(WEATHER, counts, strict=True)]
    filtering = forward_filter(parameters_at(point, start), groups)
    filtering.run(parameters_at(point + np.eye(5)[4], start), NAMES)  # leaves other emissions
    found = filtering.run(parameters_at(point, start), NAMES)

    def total(at):
        prior = poisson.pmf(SIZES, 5)
        return sum(np.log(plain(at, g.covariates, prior, TIMES, g.counts[0])) for g in groups)

    np.testing.assert_allclose([found.value, *found.gradient], jet(total, point), atol=1e-7)


@pytest.mark.parametrize("weather", WEATHER)
def test_the_backward_pass_against_dense_matrices(weather):
    point, start = np.array([0.5, 0.4, 0.6, 0.7, -0.9]), FirstCount(False)
    times, counts = np.append(0, TIMES), np.array([3, 4, 2, 5, 3])
    parameters = parameters_at(point, start)
    group = Group(start, times, 1, weather, counts[None])
    found = forward_filter(parameters, [group]).run_backward(parameters, NAMES)
    for size in (3, 9):
        expected = jet(
            lambda at, z=size: np.log(plain(at, weather, z == SIZES, times, counts)), point
        )
        own = found.of_all[:, found.sizes == size][:, 0] + found.constants
        np.testing.assert_allclose(own, expected, atol=1e-7)


def test_equal_transitions_in_different_segments_are_not_shared():
    point, times, counts = np.array([0.5, 0.4, 1, 0.7, 0]), np.arange(7.0), np.full((2, 7), 4)
    weather = {"frost": Covariate([0, 1, 0, 1], [2, 4.5, 5.25]), "fog": Covariate([0])}
    parameters = parameters_at(point, FirstCount(True))
    group = Group(parameters.start, times, 2, weather, counts)
    found = forward_filter(parameters, [group]).run(parameters, ["lam", "mu"])
    expected = jet(
        lambda at: 2 * np.log(plain(at, weather, SIZES == 4, times, counts[0])), point, 2
    )
    np.testing.assert_allclose([found.value, *found.gradient], expected, atol=1e-7)


def exact_and_closed_form(lam, mu, start, end):
    """Only births for one unit of time, and then only deaths."""
    weather = {"spring": Covariate([0, -1], [1]), "winter": Covariate([-1, 0], [1])}
    effects = Effect("lam", "spring", 800.0), Effect("mu", "winter", 800.0)
    parameters = ParameterMap(Linear(lam, mu), Binomial(1.0), FirstCount(True), effects)
    group = Group(parameters.start, np.array([0, 2.0]), 1, weather, np.array([[start, end]]))
    peaks = np.arange(max(start, end), 5000)
    rise = binom.logpmf(start - 1, peaks - 1, math.exp(-lam)) - lam
    expected = np.logaddexp.reduce(rise + binom.logpmf(end, peaks, math.exp(-mu)))
    return forward_filter(parameters, [group]).run(parameters).value, expected


@pytest.mark.parametrize("case", [(2, 2, 60, 55), (0.01, 0.1, 5, 400)], ids=["boom", "underflow"])
def test_paths_that_turn_far_from_both_counts_or_are_very_unlikely(case):
    found, expected = exact_and_closed_form(*case)
    assert found == pytest.approx(expected, rel=1e-8)


@pytest.mark.slow
def test_the_scores_of_all_likely_counts_give_the_information():
    names, start = ("lam", "mu", "mu:frost"), FixedSize(5)
    effects, frost = (Effect("mu", "frost", math.log(2)),), {"frost": Covariate([0, 1], [1.5])}
    parameters = ParameterMap(Linear(0.6, 0.3), Binomial(0.7), start, effects)
    times, total = np.array([1.0, 2, 3]), np.zeros((3, 3))
    rough = piecewise.probabilities(
        lambda t, z: (0.6 * z, 0.3 * (1 + (t > 1.5)) * z), [1.5], lambda _: 0.7, SIZES == 5, times
    )
    for counts in np.argwhere(rough > 2e-9):
        group = Group(start, times, 1, frost, counts[None])
        value, score, *_ = forward_filter(parameters, [group], 1).run(parameters, names)
        total += math.exp(value) * np.outer(score, score)
    expected = [18.787258, -25.831752, -4.964379, 43.028694, 8.941517, 2.223690]
    np.testing.assert_allclose(total[np.triu_indices(3)], expected, rtol=5e-4)


def simulated(model, counts, effects, weathers, x0, populations, seed=0):
    times = np.arange(1.0, 6)
    groups = [Group(FixedSize(x0), times, populations, weather) for weather in weathers]
    drawn = simulate_study(Study(model, counts, groups, (), effects), np.random.default_rng(seed))
    return [
        under(weather, [0, *times], [x0, *row], str(i))
        for i, (paths, weather) in enumerate(zip(drawn, weathers, strict=True))
        for row in paths.counts
    ]


def under(weather, times, counts, name="0", **options):
    """A series with a further row, without a count, at each change."""
    changes = [time for steps in weather.values() for time in steps.changes]
    times, counts = [*changes, *times], [*[None] * len(changes), *counts]
    covariates = {name: list(map(steps.at, times)) for name, steps in weather.items()}
    return Series(times, counts, name, covariates=covariates, **options)


def spec_with(effects=(), **options):
    formula = [f"{effect.parameter} ~ {effect.covariate}" for effect in effects]
    return FitSpec(formula=formula, noise="none", **options)


@pytest.mark.parametrize("observation", ["binomial", "poisson"])
@pytest.mark.parametrize("model", [Linear(0.5, 0.4), popdesign.SIS(0.8, 0.3, 1500)])
def test_the_gaussian_filter_is_close_to_the_exact_one_for_large_counts(model, observation):
    effects = Effect("mu", "frost", 0.2), Effect("p", "fog", -0.5)
    known = {name: value for name, value in model.values.items() if name == "ceiling"}
    spec = spec_with(
        model=type(model), p=0.6, observation=observation, effects=effects, known=known
    )
    space, data = read(spec, simulated(model, spec.counts, effects, WEATHER, 600, 1))
    theta = space.theta_at({**model.values, "mu:frost": 0.2, "p:fog": -0.5})
    exact, rough = ForwardLikelihood(space, data, math.inf), DiffusionLikelihood(space, data)
    (value, gradient), errors = rough(theta), np.sqrt(rough.gaussian.information(theta).diagonal())
    assert value == pytest.approx(exact.value(theta), abs=0.3)
    assert (np.abs(gradient - exact(theta)[1]) < 0.1 * errors).all()
    steps = 1e-6 * np.eye(len(theta))
    slopes = (rough.values(theta + steps) - rough.values(theta - steps)) / 2e-6
    np.testing.assert_allclose(gradient, slopes, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("observation", ["binomial", "negative-binomial"])
def test_a_coefficient_of_0_changes_nothing_in_the_gaussian_filter(observation):
    data = simulated(Linear(0.5, 0.4), Binomial(0.6), EFFECTS, WEATHER, 50, 2)
    spec = spec_with(model=Linear, p=0.6, observation=observation, first_exact=False)
    values = {"lam": 0.5, "mu": 0.4, "dispersion": 0.02, "mu:frost": 0, "p:fog": 0}
    each = [
        DiffusionLikelihood(*read(x, data))
        for x in (spec, replace(spec, formula=["mu ~ frost", "p ~ fog"]))
    ]
    without, at_0 = (one.value(one.space.theta_at(values)) for one in each)
    assert at_0 == pytest.approx(without, abs=1e-9)


@pytest.mark.filterwarnings("ignore:the likelihood is the diffusion")
@pytest.mark.parametrize(
    ("p", "x0", "method"),
    [(1, 10, "uniformisation"), (0.7, 8, "uniformisation"), (0.7, 5000, "diffusion")],
)
@pytest.mark.slow
def test_a_fit_recovers_a_negative_and_a_positive_coefficient(p, x0, method):
    """The dose is in so small a unit that exp(coefficient) would be of no use to a search."""
    effects = Effect("lam", "dose", -0.002), Effect("mu", "frost", 0.7)
    weathers = [{"dose": Covariate([x]), "frost": Covariate([0, 1], [2.5])} for x in (0, 400)]
    data = simulated(Linear(0.5, 0.25), Binomial(p), effects, weathers, x0, 6)
    # So few imperfect counts allow no deaths before the frost, and then any factor.
    known = {"mu": 0.25} if x0 == 8 else {}
    result = fit_for(spec_with(model=Linear, p=p, effects=effects, known=known), data)
    truth = {"lam": 0.5, "mu": 0.25, "lam:dose": -0.002, "mu:frost": 0.7}
    assert (result.converged, result.transition) == (True, method)
    for name, (low, high) in popdesign.profile_intervals(result, 0.99).items():
        assert low < truth[name] < high
        assert low < result.estimates[name] < high
        assert (high - low) / (2 * 2.576) == pytest.approx(result.standard_errors[name], rel=0.35)
    assert result.estimates["lam:dose"] < 0 < result.estimates["mu:frost"]


@pytest.mark.filterwarnings("ignore::popdesign.AccuracyWarning")
def test_a_coefficient_that_the_counts_do_not_bound_has_an_endless_interval():
    frost = {"frost": Covariate([0, 1], [3])}
    series = under(frost, range(7), [40, 31, 22, 17, 17, 17, 17])
    result = fit_for(spec_with(model="pure-death", effects=EFFECTS[:1]), series)
    low, high = popdesign.profile_intervals(result)["mu:frost"]
    assert (result.standard_errors["mu:frost"], low) == (None, -math.inf)
    assert high == pytest.approx(math.log(1.92 / 51 / result.estimates["mu"]), abs=0.1)


@pytest.mark.filterwarnings("error")
def test_the_checks_follow_a_p_that_changes():
    effects, fog = (Effect("p", "fog", -4.0),), {"fog": Covariate([0, 1], [1.5])}
    group = Group(FixedSize(200), np.repeat([1.0, 2, 3], 6), 1, fog)
    study = Study(popdesign.PureDeath(0.1), Binomial(0.98), [group], (), effects)
    [[counts]] = [x.counts for x in simulate_study(study, np.random.default_rng(0))]
    series = under(fog, [0, *group.times], [200, *counts], first_exact=True)
    assert not fit_for(spec_with(model="pure-death", p=0.98, effects=effects), series).notes


def test_groups_are_compared_although_their_covariates_have_other_ranges():
    effects = (Effect("mu", "frost", 0.3),)
    weathers = [{"frost": Covariate([0, x], [2])} for x in (1, 4)]
    data = simulated(popdesign.PureDeath(0.2), Binomial(1.0), effects, weathers, 60, 1)
    spec = spec_with(model="pure-death", effects=effects)
    groups = fit_groups(spec, data, ["series"])
    apart = sum(one.log_likelihood for one in groups.fits.values())
    assert groups.statistic == pytest.approx(2 * (apart - fit_for(spec, data).log_likelihood))


@pytest.fixture(scope="module")
def frosty():
    """Its rates never change, but they differ between the series."""
    weathers = [{"frost": Covariate([x])} for x in (0, 1)]
    data = simulated(popdesign.PureDeath(0.2), Binomial(1.0), EFFECTS[:1], weathers, 30, 1)
    return fit_for(spec_with(model="pure-death", effects=EFFECTS[:1]), data)


def test_a_region_may_hold_both_signs_of_a_coefficient(frosty):
    region = popdesign.likelihood_region(frosty)
    ellipse = math.pi * 5.991 * math.sqrt(np.linalg.det(frosty.covariance))
    assert region.area == pytest.approx(ellipse, rel=0.1)
    assert region.points[:, 1].min() < 0 < region.points[:, 1].max()


def test_what_needs_constant_rates_refuses_others(frosty):
    methods = [{"transition": name} for name in METHODS if not METHODS[name].is_general]
    estimators = [{"estimator": name} for name in ("em", "least-squares", "abc")]
    for options in itertools.chain(methods, estimators):
        with pytest.raises(InputError, match="constant rates"):
            fit_for(replace(frosty.internals.spec, **options), frosty.data)
    with pytest.raises(InputError, match="unknown covariate 'frost'"):
        fit_for(frosty.internals.spec, Series([0, 1], [5, 3]))


@pytest.mark.filterwarnings("ignore:.*is its value at")
@pytest.mark.parametrize(("parameter", "p"), [("mu", 1.0), ("lam", 1.0), ("p", 0.6)])
def test_shifting_a_covariate_far_from_0_changes_no_estimate(parameter, p):
    effects = (Effect(parameter, "frost", 0.7),)
    weathers = [{"frost": Covariate([0, 1], [2.5])}]
    data = simulated(Linear(0.5, 0.25), Binomial(p), effects, weathers, 20, 6)
    options = {"model": Linear, "effects": effects, "estimate_p": p < 1}
    options["known"] = {"mu": 0.25} if p < 1 else {}
    near, far = (
        fit_for(
            spec_with(**options),
            [under({"frost": Covariate([x, x + 1], [2.5])}, y.times, y.counts) for y in data],
        )
        for x in (0, 2000)
    )
    assert far.estimates == pytest.approx(near.estimates, rel=1e-4)
    assert far.standard_errors == pytest.approx(near.standard_errors, rel=1e-3)
    assert set(far.notes) - set(near.notes) == {f"{parameter} is its value at frost = 2000."}


def test_the_growth_rate_is_that_of_the_baseline(frosty):
    low, high = frosty.growth_rate_interval
    assert low < frosty.growth_rate == pytest.approx(-frosty.estimates["mu"]) != high

"""The exact information of any model, against a plain filter and closed forms."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.everyday.accuracy import relative_error, within_plain_reach
from benchmarks.everyday.problems import FEW_FOUNDERS, ORDINARY, random_problem
from popdesign import (
    SIS,
    AccuracyWarning,
    Linear,
    MMInf,
    Poisson,
    PureBirth,
    PureDeath,
    fisher_information,
)
from popdesign.engine.information.finite_state.method import FiniteState
from popdesign.engine.information.spec import InformationSpec
from popdesign.engine.markov.grid import high_pass, interpolation, summation_weights, thinned
from tests.plain.filter import plain_information

pytestmark = pytest.mark.filterwarnings("ignore:these counts cannot:popdesign.AccuracyWarning")


def reported(found):
    return found.error / np.abs(found.matrix).max()


@pytest.mark.parametrize("seed", range(20_000, 20_014))
def test_every_model_agrees_with_a_plain_filter_within_its_error(seed):
    model, times, options = problem = within_plain_reach(seed, most_work=2e7, founders=(1, 12))
    for rtol in (1e-6, 1e-3):
        found = fisher_information(model, times, rtol=rtol, **options)
        truth = plain_information(problem, found.parameters)
        assert found.method == "exact"
        assert np.abs(found.matrix - truth).max() <= found.error + 1e-7 * truth.max()
        assert reported(found) <= rtol


@pytest.mark.parametrize("rtol", [1e-2, 1e-4])
@pytest.mark.parametrize("p", [0.3, 0.6, 1])
@pytest.mark.parametrize("size", [300, 3000])
def test_a_drift_over_many_deviations_loses_nothing_on_a_thinned_grid(size, p, rtol):
    """One count of a cohort is binomial, and one of a Poisson process is nearly Poisson."""
    seen, counts = p * np.exp(-1.5), np.arange(2 * size)
    arrivals, founders = stats.poisson.pmf(counts, p * size), stats.binom.pmf([0, 1], 1, p)
    pmf = np.convolve(arrivals, founders)
    derivative = np.convolve(arrivals * (counts / size - p), founders)
    for model, x0, expected in [
        (PureDeath(1.5), size, size * seen / (1 - seen)),
        (Poisson(size), 1, np.sum(derivative[pmf > 0] ** 2 / pmf[pmf > 0])),
    ]:
        found = fisher_information(model, [1], x0=x0, p=p, rtol=rtol, method="exact")
        assert abs(found.matrix.item() - expected) <= found.error <= rtol * expected


@pytest.mark.parametrize("x0", [3, 400])
def test_perfect_counts_of_a_cohort_have_a_closed_form(x0):
    times = np.array([0.1, 0.1, 0.15, 1, 3])
    gaps = np.diff(times, prepend=0)[[0, 2, 3, 4]]
    expected = np.sum(x0 * np.exp(-times[1:]) * gaps**2 / -np.expm1(-gaps))
    found = fisher_information(PureDeath(1), times, x0=x0)
    assert abs(found.matrix.item() - expected) <= found.error < 1e-6 * expected


@pytest.mark.parametrize("seed", range(20_001, 20_013, 2))
def test_the_table_of_a_search_agrees_with_the_exact_gaps(seed):
    model, times, options = random_problem(seed, range(4, 8), (2, 100))
    spec = InformationSpec(model=model, **options | {"p": 1, "estimate_p": False})
    experiment = spec.experiment(1.1 * times[-1])
    tabulated = FiniteState().batch(experiment, {}, 1e-3)(times[None])[0, 0]
    assert relative_error(tabulated, FiniteState().evaluate(experiment, times, 1e-4).matrix) < 2e-3


@pytest.mark.parametrize("rtol", [1e-3, 1e-6])
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (SIS(1, 0.3, 12), {"x0": 3, "p": 0.8}),
        (MMInf(2, 0.4), {"x0": 5, "p": 0.5, "estimate_p": True}),
        (Linear(0.5, 0.3), {"x0": 60}),
    ],
)
def test_the_gradient_in_the_times_agrees_with_central_differences(model, options, rtol):
    times, step = np.array([0.7, 1.5, 3.0]), 1e-3
    found = fisher_information(model, times, gradient=True, rtol=rtol, **options)
    for move, derivative in zip(step * np.eye(3), found.gradient, strict=True):
        later, earlier = (
            fisher_information(model, times + sign * move, rtol=1e-8, **options).matrix
            for sign in (1, -1)
        )
        difference = (later - earlier) / (2 * step)
        np.testing.assert_allclose(derivative, difference, atol=10 * rtol * found.matrix.max())


def test_ordinary_problems_are_exact_by_default_and_give_no_warning():
    determinants = [343.69, 42.497, 354.83, 19_233, None, 1345.5, 9.9988e8]
    for (model, times, options), expected in zip(ORDINARY, determinants, strict=True):
        if expected:
            found = fisher_information(model, times, **options)
            assert found.method == "exact"
            assert np.linalg.det(found.matrix) == pytest.approx(expected, rel=1e-3)


def test_few_founders_that_grow_large_are_in_reach():
    """Counts of thousands are nearly perfect, and every count adds to what one alone tells."""
    model, times, options = FEW_FOUNDERS
    found = fisher_information(model, times, **options)
    first = fisher_information(model, times[:2], rtol=1e-3, **options)
    assert (found.method, reported(found) < 0.01) == ("exact", True)
    assert np.linalg.eigvalsh(found.matrix - first.matrix).min() > 0


def test_auto_takes_the_diffusion_where_its_error_is_small_and_known():
    found = fisher_information(PureDeath(1), [1], x0=10**6, p=0.5)
    seen = 0.5 / np.e
    assert found.method == "diffusion"
    assert abs(found.matrix.item() - 10**6 * seen / (1 - seen)) < found.error
    assert reported(found) < 1e-3
    assert fisher_information(PureBirth(2), [5, 10], x0=10**6, p=0.5).method == "diffusion"


def test_auto_warns_where_only_a_rough_diffusion_is_affordable():
    with pytest.warns(AccuracyWarning, match=r"stands in.* \d+% off"):
        found = fisher_information(Linear(2, 1), [4, 8], x0=1000, p=0.5)
    assert 0.02 < reported(found) < 0.3


def test_a_thinned_grid_interpolates_and_sums_smooth_functions():
    every = np.arange(2000)
    points = thinned(0, 0.3 * np.sqrt(every))
    smooth = stats.norm(900, 30).pdf
    assert len(points) < 400
    np.testing.assert_allclose(
        interpolation(points, every) @ smooth(points), smooth(every), atol=1e-7
    )
    assert summation_weights(points) @ smooth(points) == pytest.approx(1, abs=1e-7)
    sawtooth = (-1.0) ** np.arange(len(points))
    assert np.abs(high_pass(points) @ smooth(points)).max() < 1e-8
    np.testing.assert_allclose((high_pass(points) @ sawtooth)[100:-1], sawtooth[100:-1])


@pytest.mark.parametrize("rtol", [1e-3, 1e-7])
def test_the_gradient_of_close_perfect_counts_of_hundreds(rtol):
    def closed_form(times):
        gaps = np.diff(times, prepend=0)
        return np.sum(600 * np.exp(-times) * gaps**2 / -np.expm1(-gaps))

    times = np.array([0.5, 0.52, 3])
    expected = [(closed_form(times + h) - closed_form(times - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    found = fisher_information(PureDeath(1), times, x0=600, gradient=True, rtol=rtol)
    np.testing.assert_allclose(found.gradient.ravel(), expected, atol=3 * rtol * 600)


@pytest.mark.parametrize("n", [1, 2, 7])
def test_counts_at_time_0_tell_of_p(n):
    options = {"x0": 10, "p": 0.5, "estimate_p": True, "known": ["lam", "mu"]}
    found = fisher_information(Linear(0.5, 0.3), [0] * n, gradient=True, **options)
    assert found.matrix.item() == pytest.approx(n * 10 / 0.25, abs=found.error)
    assert np.isfinite(found.gradient).all()

"""The diffusion and the exact chain, for models with deaths."""

from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from popdesign import (
    SIS,
    AccuracyWarning,
    InputError,
    Linear,
    Loss,
    Migration,
    Poisson,
    PureBirth,
    PureDeath,
    Verhulst,
    fisher_information,
)
from popdesign.engine.information.base import Experiment
from popdesign.engine.information.diffusion.method import Diffusion
from popdesign.engine.information.finite_state.method import FiniteState
from popdesign.engine.observation import Binomial, FixedSize, SizeDistribution
from popdesign.engine.study.parameters import ParameterMap
from popdesign.engine.study.segments import Timeline

small_counts = pytest.mark.filterwarnings("ignore:(the diffusion|a gap):popdesign.AccuracyWarning")


# From plain implementations: moment equations, matrix exponentials and direct sums.
@small_counts
@pytest.mark.parametrize(
    ("model", "x0", "times", "p", "method", "entries"),
    [
        (Linear(2, 1), 100, [1.156, 2], 1, "diffusion", [206.4021605, -204.7387297, 203.5197434]),
        (SIS(4, 0.5, 55), 5, [0.5, 1, 2], 1, "diffusion", [3.358448061, -8.552161222, 35.37762817]),
        (SIS(4, 0.5, 55), 5, [0.5, 1, 2], 1, "exact", [2.606634560, -7.606328982, 32.64627469]),
        (SIS(4, 0.5, 55), 5, [0.5, 1, 3], 0.8, "exact", [1.747089593, -4.160208360, 16.08417410]),
        (Linear(1, 0.4), 5, [0.5, 1, 1.5], 0.7, "exact", [7.420438055, -6.964205684, 7.916646260]),
    ],
)
def test_reference_matrices(model, x0, times, p, method, entries):
    found = fisher_information(model, times, p=p, x0=x0, method=method)
    np.testing.assert_allclose(found.matrix[np.triu_indices(2)], entries, rtol=1e-9)


@settings(max_examples=15)
@given(
    lam=st.floats(0.1, 1.2),
    p=st.sampled_from([0.2, 0.9, 1]),
    x0=st.integers(1, 4),
    first=st.sampled_from([0, 0.3, 1]),
)
def test_the_chain_agrees_with_the_tree_within_its_error(lam, p, x0, first):
    tree = fisher_information(PureBirth(lam), [first, 1], p=p, x0=x0, rtol=1e-11)
    for rtol in (1e-3, 1e-9):
        chain = fisher_information(Linear(lam, 0), [first, 1], p=p, x0=x0, known="mu", rtol=rtol)
        assert abs(chain.matrix - tree.matrix) <= chain.error + tree.error


@pytest.mark.filterwarnings("ignore:rtol:popdesign.AccuracyWarning")
@pytest.mark.parametrize("gap", [1e4, 1e7, 1e9])
def test_the_error_covers_rounding_over_long_gaps(gap):
    """The queue is in equilibrium long before any of these."""
    near, far = (fisher_information(Loss(4, 0.5, 12), [1, t], x0=5) for t in (100, gap))
    assert np.abs(far.matrix - near.matrix).max() <= far.error


def test_closed_forms_with_p_unknown():
    """A thinned Poisson count, and the survivors that are seen, fix only a product."""
    with pytest.warns(AccuracyWarning, match="cannot identify lam, p"):
        found = fisher_information(Poisson(3), [2], x0=0, p=0.4, estimate_p=True)
    derivative = np.array([2 * 0.4, 2 * 3])
    np.testing.assert_allclose(found.matrix, np.outer(derivative, derivative) / (2 * 3 * 0.4))
    found = fisher_information(PureDeath(1), [0, 2], x0=9, p=0.4, estimate_p=True)
    assert found.parameters == ("mu", "p")
    assert np.linalg.eigvalsh(found.matrix)[0] > 0
    only_p = fisher_information(PureDeath(1), [2], x0=9, p=0.4, estimate_p=True, known=["mu"])
    seen = 0.4 * np.exp(-2)
    assert only_p.matrix.item() == pytest.approx(9 * np.exp(-4) / (seen * (1 - seen)))


@pytest.mark.parametrize("alpha", [1, 0.2, 1e-4, 1e-12, 0, -1e-7, -0.5])
@pytest.mark.parametrize("p", [1, 0.6])
def test_closed_form_moments_agree_with_the_equations_through_criticality(alpha, p):
    options = {
        "times": [0.5, 1.2, 2],
        "x0": 500,
        "p": p,
        "estimate_p": p < 1,
        "method": "diffusion",
    }
    for closed, integrated, known in (
        (Linear(2, 2 - alpha), Migration(2, 2 - alpha, 0), ["a"]),
        (SIS(2, 2 - alpha, 4000), Verhulst(2, 2 - alpha, 1 / 4000, 0), ["a", "b"]),
    ):
        expected = fisher_information(integrated, known=known, **options)
        assert (
            np.abs(fisher_information(closed, **options).matrix - expected.matrix).max()
            <= expected.error
        )


def test_the_diffusion_with_detection_against_the_plain_formula():
    times, x0 = np.array([0.4, 1, 1, 1.5]), 200

    def moments(lam, mu, p):
        mean = x0 * np.exp((lam - mu) * times)
        covariance = (
            np.outer(mean, mean)
            / x0
            * (lam + mu)
            / (lam - mu)
            * -np.expm1((mu - lam) * np.minimum.outer(times, times))
        )
        return p * mean, p**2 * covariance + np.diag(p * (1 - p) * mean)

    point = np.array([2, 1, 0.7])
    inverse = np.linalg.inv(moments(*point)[1])
    derivatives = [
        [part.imag / 1e-20 for part in moments(*(point + 1e-20j * e))] for e in np.eye(3)
    ]
    expected = [
        [u @ inverse @ v + np.trace(inverse @ s @ inverse @ t) / 2 for v, t in derivatives]
        for u, s in derivatives
    ]
    found = fisher_information(
        Linear(2, 1), times, x0=x0, p=0.7, estimate_p=True, method="diffusion"
    )
    np.testing.assert_allclose(found.matrix, expected, rtol=1e-10)


class PoissonSize(FixedSize):
    """It overrides all that the information reads, and x0 is its mean."""

    plausible_range = SizeDistribution.plausible_range

    @property
    def moments(self):
        return self.x0, self.x0

    def pmf(self, sizes):
        return stats.poisson.pmf(sizes, self.x0)


@dataclass(frozen=True)
class PoissonCounts(Binomial):
    """It overrides all that the information reads, where p is known."""

    is_perfect = False

    def log_pmf(self, counts, sizes):
        return stats.poisson.logpmf(counts, self.p * sizes)

    def variance(self, size):
        return self.p * size

    def largest_count(self, size, probability):
        return 3 * size + 30


def one_count_of_pure_death(method, initial, counts):
    experiment = Experiment(Timeline(ParameterMap(PureDeath(1), counts, initial)), 1.0, ("mu",))
    return method.evaluate(experiment, np.ones(1), 1e-9).matrix.item()


@pytest.mark.parametrize("p", [1, 0.6])
def test_the_initial_size_may_be_random(p):
    """The count is then Poisson. A Gaussian one also learns from its variance, which adds 1/2."""
    observation, expected = (PoissonSize(30), Binomial(p)), 30 * p / np.e
    assert one_count_of_pure_death(FiniteState(), *observation) == pytest.approx(expected)
    assert one_count_of_pure_death(Diffusion(), *observation) == pytest.approx(expected + 0.5)


def test_counts_need_not_be_binomial():
    observation, sizes, alive = (FixedSize(8), PoissonCounts(1.0)), np.arange(9), 1 / np.e
    joint = stats.poisson.pmf(np.arange(60)[:, None], sizes) * stats.binom.pmf(sizes, 8, alive)
    expected = ((joint @ (8 * alive - sizes) / (1 - alive)) ** 2 / joint.sum(axis=1)).sum()
    assert one_count_of_pure_death(FiniteState(), *observation) == pytest.approx(expected)
    variance, derivative = 8 * alive * (2 - alive), 16 * alive * (alive - 1)
    expected = (8 * alive) ** 2 / variance + (derivative / variance) ** 2 / 2
    assert one_count_of_pure_death(Diffusion(), *observation) == pytest.approx(expected)


def test_perfect_recounts_add_nothing_to_the_diffusion():
    plain, padded = (
        fisher_information(Linear(2, 1), t, x0=100, method="diffusion")
        for t in ([1, 2], [0, 1, 1, 2])
    )
    np.testing.assert_allclose(padded.matrix, plain.matrix)


def test_the_diffusion_warns_where_it_is_unreliable():
    with pytest.warns(AccuracyWarning, match="counts below 20"):
        fisher_information(Linear(2, 1), [4, 8], x0=2, method="diffusion")
    with pytest.warns(AccuracyWarning, match="fewer than 5 expected events"):
        fisher_information(Linear(2, 1), [0.001, 5], x0=100, method="diffusion")


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (Linear(2, 0), {}, "on the boundary"),
        (Linear(2, 1), {"known": ["lam", "mu"]}, "nothing to learn"),
        (Linear(2, 1), {"known": ["rho"]}, "given by lam, mu"),
        (Linear(2, 1), {"estimate_p": True}, "p is 1"),
        (Linear(2, 1), {"method": "recurrence"}, "for pure birth"),
        (Linear(20, 1), {"method": "exact"}, "more memory"),
        (Linear(2000, 1), {}, "no method has a known error"),
        (Linear(2000, 1), {"method": "diffusion"}, "overflow"),
    ],
)
def test_bad_input_is_refused(model, options, message):
    with pytest.raises(InputError, match=message):
        fisher_information(model, [0.5, 1], **options)

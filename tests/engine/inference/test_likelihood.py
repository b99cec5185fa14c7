import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import expm

from popdesign import (
    SIS,
    AccuracyWarning,
    InputError,
    Linear,
    Migration,
    Poisson,
    PureBirth,
    Ricker,
    Series,
    transition_probability,
)
from popdesign.engine.markov.transitions import TRANSITIONS
from popdesign.engine.observation import Binomial, FirstCount
from tests.support.filters import filtered_counts
from tests.support.spellings import assert_same_however_spelt


@pytest.mark.parametrize(
    "method", ["uniformisation", "matrix-exponential", "laplace", "galton-watson"]
)
def test_exact_methods_give_the_negative_binomial(method):
    ends = np.arange(40)
    expected = stats.nbinom.pmf(ends - 4, 4, np.exp(-1.2))
    np.testing.assert_allclose(
        transition_probability(PureBirth(0.6), 4, ends, 2, method=method), expected, atol=1e-9
    )


@settings(max_examples=15)
@given(
    lam=st.floats(0, 2),
    mu=st.floats(0, 2),
    start=st.integers(0, 15),
    time=st.sampled_from([0, 1e-9, 0.3, 1.5]),
)
def test_exact_methods_agree_on_a_linear_model(lam, mu, start, time):
    arguments = (Linear(lam, mu), start, [0, 1, start, start + 3], time)
    expected = transition_probability(*arguments, method="galton-watson")
    np.testing.assert_allclose(transition_probability(*arguments), expected, rtol=1e-8, atol=1e-300)
    for method in ("matrix-exponential", "laplace"):
        np.testing.assert_allclose(
            transition_probability(*arguments, method=method), expected, atol=1e-8
        )


@pytest.mark.parametrize("method", ["diffusion", "galton-watson"])
def test_approximations_are_near_for_large_counts_and_short_times(method):
    arguments = (Ricker(1, 0.3, 0.002, 1), 400, np.arange(380, 440, 10), 0.1)
    np.testing.assert_allclose(
        transition_probability(*arguments, method=method),
        transition_probability(*arguments),
        atol=3e-3,
    )


@pytest.mark.parametrize("method", TRANSITIONS)
def test_a_method_is_the_same_however_it_is_spelt(method):
    assert_same_however_spelt(
        lambda name: transition_probability(Poisson(2), 0, 60, 1, method=name, log=True).item(),
        method,
    )


def test_a_log_probability_beyond_the_accuracy_of_its_method_is_warned_of():
    with pytest.warns(AccuracyWarning, match="method 'laplace' cannot give the log"):
        transition_probability(Poisson(2), 0, 60, 1, method="Laplace", log=True)


def test_a_path_that_strays_far_between_counts_is_followed():
    model = SIS(3, 1, 60)
    (birth,), (death,) = model.rate_table(np.arange(61.0))
    expected = expm(
        20 * (np.diag(birth[:-1], 1) + np.diag(death[1:], -1) - np.diag(birth + death))
    )[1, 3]
    assert transition_probability(model, 1, 3, 20) == pytest.approx(expected, rel=1e-6)


def test_a_huge_jump_does_not_underflow():
    assert transition_probability(Poisson(2), 0, 600, 1, log=True) == pytest.approx(
        stats.poisson.logpmf(600, 2)
    )
    found = filtered_counts(
        [Series([0, 0.01], [5, 400])],
        Linear(1, 0.5),
        Binomial(1.0),
        FirstCount(True),
        ["lam", "mu"],
    )
    ahead, behind = (
        transition_probability(Linear(1 + h, 0.5), 5, 400, 0.01, method="galton-watson", log=True)
        for h in (1e-6, -1e-6)
    )
    assert found.value == pytest.approx(ahead, rel=1e-6)
    assert found.value < -1500
    assert found.gradient[0] == pytest.approx((ahead - behind) / 2e-6)


@pytest.mark.parametrize("first_exact", [True, False])
def test_the_filter_and_its_gradient_against_dense_matrices(first_exact):
    series, sizes = Series([0, 0.5, 0.5, 2, 2.1], [3, 0, 4, 9, 5]), np.arange(120.0)

    def plain(lam, mu, a, p):
        birth, death = lam * sizes + a, mu * sizes
        generator = np.diag(birth[:-1], 1) + np.diag(death[1:], -1) - np.diag(birth + death)
        filtered = (
            1.0 * (sizes == 3) if first_exact else stats.binom.pmf(3, sizes, p) / sizes.clip(1)
        )
        filtered /= filtered.sum()
        for gap, count in zip(np.diff(series.times), series.counts[1:], strict=True):
            filtered = filtered @ expm(gap * generator) * stats.binom.pmf(count, sizes, p)
        return np.log(filtered.sum())

    point = np.array([0.9, 0.6, 0.4, 0.6])
    found = filtered_counts(
        [series],
        Migration(*point[:3]),
        Binomial(point[3]),
        FirstCount(first_exact),
        ["lam", "mu", "a", "p"],
    )
    assert found.value == pytest.approx(plain(*point), abs=1e-8)
    np.testing.assert_allclose(
        found.gradient,
        [(plain(*point + h) - plain(*point - h)) / 2e-5 for h in 1e-5 * np.eye(4)],
        atol=1e-6,
    )


@pytest.mark.parametrize("seed", range(6))
def test_repeated_and_distant_transitions_match_matrix_exponentials(seed):
    """Equal transitions are computed once, and only from the sizes that can reach their end."""
    random, sizes = np.random.default_rng(seed), np.arange(130.0)
    data = [
        Series(np.cumsum(random.choice([0.5, 1], 12)), random.choice([0, 1, 2, 2, 2, 12], 12))
        for _ in range(3)
    ]

    def plain(lam, mu, a):
        birth, death = lam * sizes + a, mu * sizes
        generator = np.diag(birth[:-1], 1) + np.diag(death[1:], -1) - np.diag(birth + death)
        steps = {gap: expm(gap * generator) for gap in (0.5, 1)}
        return sum(
            np.log(steps[gap][start, end])
            for one in data
            for gap, start, end in zip(np.diff(one.times), one.counts, one.counts[1:], strict=False)
        )

    point = random.uniform(0.5, 1.5, 3)
    found = filtered_counts(
        data, Migration(*point), Binomial(1.0), FirstCount(True), ["lam", "mu", "a"], 3
    )
    assert found.value == pytest.approx(plain(*point), abs=1e-6)
    slopes = [(plain(*point + h) - plain(*point - h)) / 2e-4 for h in 1e-4 * np.eye(3)]
    np.testing.assert_allclose(found.gradient, slopes, rtol=1e-5, atol=1e-4)
    assert found.sizes.tolist() == [data[-1].counts[-1]]
    assert not found.log_jet.any()


@pytest.mark.parametrize(
    ("start", "end", "time"), [(-1, 2, 1), (1, 2.5, 1), (1, 2, -1), (1, 99, 1)]
)
def test_bad_input_is_refused(start, end, time):
    with pytest.raises(InputError):
        transition_probability(SIS(1, 1, 10), start, end, time)

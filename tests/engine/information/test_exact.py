from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from popdesign import AccuracyWarning, PureBirth, fisher_information
from popdesign.engine.compiled.structs import reused
from popdesign.engine.information.pure_birth.tree.depth_first import Frame
from tests.plain.pure_birth import pure_birth_information
from tests.support.random_cases import Case, error_ratios, random_case


def value(lam, times, **options):
    return fisher_information(PureBirth(lam), times, **options).matrix.item()


def schedules(most):
    fraction = st.one_of(st.floats(0.01, 1), st.sampled_from([0.0, 1e-9, 0.5, 0.5, 1.0]))
    return st.lists(fraction, max_size=most - 1).map(lambda times: sorted([*times, 1.0]))


probabilities = st.one_of(
    st.floats(0.01, 0.99), st.sampled_from([1e-7, 1e-3, 0.999, 1 - 1e-9, 1 - 2**-53])
)


# From the C++ calculator of Eshragh, Skerritt, Salvy and McCallum.
@pytest.mark.parametrize("method", ["exact", "recurrence"])
@pytest.mark.parametrize(
    ("times", "p", "lam", "expected"),
    [
        ([0.7, 1], 0.9, 5, 3.823280773381712),
        ([1, 1], 0.3, 2, 0.9811361182334137),
        ([0.9, 1], 0.01, 4, 0.449073926359493),
        ([0.4, 0.7, 1], 0.9, 2, 1.4145563166145403),
        ([0.3, 0.6, 1], 0.999, 0.5, 2.586020019283159),
        ([0.3, 0.3, 1, 1], 0.3, 1, 0.9859162420405899),
        ([0.2, 0.4, 0.6, 0.8, 1], 0.4, 0.3, 1.8735414902910354),
    ],
)
def test_agrees_with_the_authors_calculator(times, p, lam, expected, method):
    information = fisher_information(PureBirth(lam), times, p=p, method=method)
    assert information.method == method
    assert abs(information.matrix.item() - expected) <= information.error <= 1e-9 * expected


@pytest.mark.parametrize("method", ["exact", "recurrence"])
@pytest.mark.parametrize(
    ("lam", "times", "p", "x0"),
    [
        (1, [0.4, 1], 0.6, 3),
        (0.8, [0.5, 0.5, 1], 0.95, 2),
        (0.1, [0, 2, 5], 0.2, 12),
        (0.3, [1], 0.5, 25),
    ],
)
def test_agrees_with_brute_force(lam, times, p, x0, method):
    expected = pure_birth_information(lam, times, p, x0, ceiling=110)
    assert value(lam, times, p=p, x0=x0, method=method) == pytest.approx(expected, rel=1e-9)


@given(
    times=schedules(3),
    p=probabilities,
    lam=st.one_of(st.floats(0.05, 1.6), st.sampled_from([1e-7, 1e-4])),
    x0=st.sampled_from([1, 1, 2, 5, 20]),
)
def test_error_covers_the_distance_from_the_recurrence(times, p, lam, x0):
    lam = min(lam, 4 / x0)
    truth = fisher_information(PureBirth(lam), times, p=p, x0=x0, rtol=1e-10, method="recurrence")
    for rtol in (1e-2, 1e-5, 1e-9):
        found = fisher_information(PureBirth(lam), times, p=p, x0=x0, rtol=rtol)
        assert abs(found.matrix - truth.matrix) <= found.error + truth.error


@pytest.mark.parametrize("x0", [15, 20, 40])
@pytest.mark.parametrize("p", [0.45, 0.52, 0.7])
def test_strides_do_not_skip_the_rare_count_that_proves_a_birth(x0, p):
    truth = value(1e-4, [0.3, 1], p=p, x0=x0, method="recurrence")
    found = fisher_information(PureBirth(1e-4), [0.3, 1], p=p, x0=x0, rtol=1e-4)
    assert abs(found.matrix.item() - truth) <= found.error


def test_does_not_stop_early_at_the_kink_of_a_deep_tree():
    found = fisher_information(PureBirth(1), np.arange(1, 7) / 6, p=0.9, rtol=1e-6)
    assert abs(found.matrix.item() - 1.59927205) <= found.error <= 1.6e-6


@pytest.mark.parametrize("seed", range(6))
def test_error_covers_the_truth_in_awkward_cases(seed):
    for case in (random_case(25 * seed + i, counts=(1, 2, 3, 3, 4)) for i in range(25)):
        ratios, _ = error_ratios(case, Case.pruned, (1e-2, 1e-5, 1e-9), seconds=0.02)
        assert len(ratios) >= 2
        assert (ratios <= 1).all(), case


@pytest.mark.parametrize("seed", range(40))
def test_monotonicity_and_scaling_hold_in_awkward_cases(seed):
    times, p, x0 = random_case(seed, counts=(1, 2, 3))
    here = value(1, times, p=p, x0=x0)
    assert value(1, times, p=p + (1 - p) / 10, x0=x0) >= here * (1 - 2e-9)
    assert value(1, [times[0] / 2, *times], p=p, x0=x0, rtol=1e-7) >= here * (1 - 2e-7)
    assert value(1, times, x0=x0) >= here * (1 - 2e-9)
    assert value(0.02, 50 * times, p=p, x0=x0) == pytest.approx(2500 * here, rel=2e-9)


@pytest.mark.parametrize("p", [0.1, 0.9])
@pytest.mark.parametrize("time", [0.05, 1.5, 5])
@pytest.mark.parametrize("x0", [1, 100, 157, 158, 2000])
def test_one_count_by_table_or_fourier_inversion_agrees_with_a_plain_sum(p, time, x0):
    odds = p * np.expm1(time)
    born = np.arange(stats.nbinom.isf(1e-18, x0, 1 / (1 + odds)) + 10)
    new, old = stats.nbinom.pmf(born, x0, 1 / (1 + odds)), stats.binom.pmf(range(x0 + 1), x0, p)
    scores = (born - x0 * odds) / (odds * (1 + odds)) * p * time * np.exp(time)
    pmf, derivative = np.convolve(new, old), np.convolve(new * scores, old)
    expected = (derivative[pmf > 1e-200] ** 2 / pmf[pmf > 1e-200]).sum()
    found = fisher_information(PureBirth(1), [time], p=p, x0=x0)
    assert abs(found.matrix.item() - expected) <= found.error <= 1e-9 * expected


def test_a_filtering_distribution_kept_at_a_stride_agrees_with_brute_force():
    expected = pure_birth_information(0.5, [0.6, 1], 0.5, 800, ceiling=1600)
    assert value(0.5, [0.6, 1], p=0.5, x0=800) == pytest.approx(expected, rel=1e-9)
    assert reused(Frame, 2)[1].filtered.stride > 1


def gaussian_limit(times, p):
    """The information that the counts' mean holds, for each founder."""
    mean = np.exp(times)
    covariance = p**2 * np.outer(mean, mean) * -np.expm1(-np.minimum.outer(times, times))
    derivative = p * times * mean
    return derivative @ np.linalg.solve(covariance + np.diag(p * (1 - p) * mean), derivative)


@pytest.mark.parametrize(
    ("times", "p"), [([0.3, 0.6, 1], 0.5), ([3, 7, 10], 0.9), ([1, 1, 2], 0.99), ([2, 5, 5], 0.01)]
)
def test_a_large_population_tends_to_its_gaussian_limit(times, p):
    """What is left is a constant, up to terms in 1 / x0."""
    limit = gaussian_limit(np.array(times), p)
    near, far = (value(1, times, p=p, x0=x0, rtol=1e-10) - x0 * limit for x0 in (10**4, 10**5))
    assert abs(far) < 100 * limit
    assert abs(far - near) < 1e-2 * abs(far) + 1e-9 * 10**5 * limit


@pytest.mark.parametrize("x0", [1, 10**6, 10**9])
@pytest.mark.parametrize("q", [1e-15, 1e-13])
def test_nearly_perfect_recounts_of_any_population_add_nothing(x0, q):
    times = [0.5] * 8 + [0.9] + [0.9 + 1e-6] * 8
    found = fisher_information(PureBirth(7), times, p=1 - q, x0=x0, rtol=1e-5)
    assert abs(found.matrix.item() - value(7, times, x0=x0)) <= found.error


@pytest.mark.parametrize("n", [2, 3, 5])
@pytest.mark.parametrize("q", [1e-6, 5e-8, 1e-11, 1e-15])
def test_a_gradient_at_nearly_perfect_recounts_spoils_neither_the_value_nor_the_sum(n, q):
    perfect = fisher_information(PureBirth(0.6), [1], gradient=True)
    with pytest.warns(AccuracyWarning, match="only rough"):
        found = fisher_information(PureBirth(0.6), [1] * n, p=1 - q, rtol=1e-4, gradient=True)
    assert abs(found.matrix - perfect.matrix) <= found.error
    assert found.gradient.sum() == pytest.approx(perfect.gradient.item(), rel=1e-3)
    assert np.abs(found.gradient).max() < 2 * perfect.gradient.item()


@pytest.mark.parametrize("lam", [12, 18, 24])
@pytest.mark.parametrize("rtol", [0.1, 1e-3, 1e-9])
def test_growth_so_fast_that_every_small_count_is_negligible(lam, rtol):
    """A count is then exponential, and holds lam^2 of information in log(lam)."""
    found = fisher_information(PureBirth(lam), [1], p=0.5, rtol=rtol)
    assert abs(found.matrix.item() - 1) <= found.error + 10 * np.exp(-lam)


def test_a_traversal_leaves_nothing_behind_for_the_next():
    first = value(4, [0.5, 0.8, 1], p=0.6)
    for x0 in (1, 400):
        fisher_information(PureBirth(6), [0.01, 0.02, 1], p=0.99, x0=x0, gradient=True)
    assert value(4, [0.5, 0.8, 1], p=0.6) == first


@pytest.mark.parametrize("traversal", [Case.pruned, Case.merged])
def test_no_value_gradient_or_error_depends_on_what_was_computed_before(traversal):
    def compute(seed):
        case = random_case(seed, counts=(2, 3, 3, 4))
        return np.append(*traversal(case, 1e-4, np.eye(len(case.times))[:, : seed % 3])).tolist()

    expected = list(map(compute, range(120)))
    for seed in np.random.default_rng(0).permutation(120):
        assert compute(seed) == expected[seed]


def test_threads_do_not_share_memory():
    def compute(lam):
        return value(lam, [0.25, 0.5, 0.75, 1], p=0.6)

    rates = np.linspace(0.5, 2, 8)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(compute, rates)) == list(map(compute, rates))


@given(times=schedules(4), lam=st.floats(0.1, 3), x0=st.integers(1, 4))
def test_perfect_counts_are_the_limit_of_imperfect_ones(times, lam, x0):
    assert value(lam, times, p=1 - 1e-13, x0=x0) == pytest.approx(
        value(lam, times, x0=x0), rel=1e-8
    )


@given(
    times=schedules(3), lam=st.floats(0.1, 4), p=st.floats(0.01, 0.9), stretch=st.floats(1e-3, 1e3)
)
def test_information_scales_with_time_and_grows_with_more_data(times, lam, p, stretch):
    here = value(lam, times, p=p)
    assert value(lam / stretch, np.multiply(times, stretch), p=p) == pytest.approx(
        stretch**2 * here, rel=2e-9
    )
    assert value(lam, [*times, 0], p=p) == pytest.approx(here, rel=2e-9)
    assert here < value(lam, times, p=p + 0.05) < value(lam, times)
    assert here < value(lam, [1, *times], p=p)


@pytest.mark.parametrize(("times", "p"), [([0.5, 1], 0), ([0, 0], 0.5), ([0], 1)])
@pytest.mark.parametrize("method", ["exact", "recurrence"])
def test_nothing_is_learnt_from_nothing(times, p, method):
    assert value(2, times, p=p, method=method) == 0


@pytest.mark.parametrize(
    ("lam", "times", "p", "x0"),
    [
        (2, [0.4, 0.7, 1], 0.9, 1),
        (5, [0.5, 1], 0.1, 1),
        (1, [0.5, 0.5, 1], 0.6, 3),
        (0.5, [0, 0.5, 2], 0.8, 2),
        (0.3, [0, 0, 1], 0.87, 300),
        (2, [0, 0.4, 0.4, 1], 1, 2),
        (1, [0.3, 1, 1], 0.5, 5000),
    ],
)
def test_gradient_agrees_with_differences(lam, times, p, x0):
    """Each time moves on together with all later ones, so that ties keep their order."""
    found = fisher_information(PureBirth(lam), times, p=p, x0=x0, gradient=True)
    for i in range(len(times)):
        later, step = np.arange(len(times)) >= i, 2e-5
        here, near, far = (
            value(lam, times + k * step * later, p=p, x0=x0, rtol=1e-11) for k in range(3)
        )
        derivative = (4 * near - far - 3 * here) / (2 * step)
        assert found.gradient[i:].sum() == pytest.approx(derivative, abs=2e-6 * here)


@pytest.mark.parametrize("method", ["exact", "recurrence"])
def test_gradient_follows_the_order_given(method):
    ordered = fisher_information(PureBirth(1), [0.3, 0.3, 1], p=0.7, gradient=True)
    mixed = fisher_information(PureBirth(1), [1, 0.3, 0.3], p=0.7, gradient=True, method=method)
    np.testing.assert_allclose(mixed.gradient[[1, 2, 0]], ordered.gradient, atol=1e-5)


@pytest.mark.parametrize(("lam", "p", "x0"), [(1, 0.5, 60), (0.3, 0.35, 155), (4.5, 0.7, 1)])
def test_counts_on_both_sides_of_the_tables_edge_agree_with_the_recurrence(lam, p, x0):
    """The first count is near 64, or D near 160, where the update changes its method."""
    times = [1, 1.05] if x0 == 1 else [0.6, 1]
    truth = value(lam, times, p=p, x0=x0, method="recurrence")
    found = fisher_information(PureBirth(lam), times, p=p, x0=x0)
    assert abs(found.matrix.item() - truth) <= found.error

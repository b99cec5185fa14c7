import decimal
import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

from popdesign import InputError, PureBirth, becker_kersting, fisher_information, optimal_design


def value(lam, times, **options):
    return fisher_information(PureBirth(lam), times, **options).matrix.item()


# From the results of Eshragh, Skerritt, Salvy and McCallum; several lie just beyond a drop.
@pytest.mark.parametrize(
    ("lam", "p", "expected", "times"),
    [
        (0.5, 0.982486913657351, 2.540033273233962, [0.652788, 1]),
        (2, 1, 1.48020815630747, [0.584112, 1]),
        (5, 0.954768087138054, 4.099744583971492, [0.698747, 1]),
        (0.5, 0.995769446013939, 2.580982210621822, [0.426370, 0.821956, 1]),
        (2, 0.80493095654524, 1.3267152885506759, [0.519408, 1, 1]),
        (4, 0.169875144958496, 1.1279134663525654, [0.472534, 0.525490, 1]),
        (0.5, 0.998155727294749, 2.5887640953974174, [0.315100, 0.612438, 0.896730, 1]),
        (1, 0.902543067932129, 1.6467015994476, [0.498140, 1, 1, 1]),
    ],
)
def test_agrees_with_published_optima(lam, p, expected, times):
    design = optimal_design(PureBirth(lam), len(times), p=p)
    assert design.value == pytest.approx(expected, rel=1e-8)
    np.testing.assert_allclose(design.times, times, atol=1e-4)


def test_finds_times_that_are_close_yet_distinct():
    design = optimal_design(PureBirth(5), n=3, t_max=1, p=0.1)
    np.testing.assert_allclose(design.times, [0.5366, 0.5754, 1], atol=1e-4)
    assert design.value == pytest.approx(1.2431842, abs=1e-7)


@settings(max_examples=12)
@given(
    lam=st.floats(0.05, 3),
    p=st.floats(0.01, 0.9999),
    x0=st.sampled_from([1, 1, 4]),
    gap=st.sampled_from([0, 0, 0.1, 0.3]),
)
def test_no_schedule_on_a_grid_does_better(lam, p, x0, gap):
    design = optimal_design(PureBirth(lam), 3, p=p, x0=x0, min_gap=gap)
    assert np.diff(design.times, prepend=0).min() >= gap - 1e-12
    assert design.value == pytest.approx(value(lam, design.times, p=p, x0=x0), rel=2e-9)
    for places in itertools.combinations_with_replacement(np.linspace(0, 1, 12), 2):
        times = gap * np.arange(1, 4) + (1 - 3 * gap) * np.array([*places, 1])
        assert value(lam, times, p=p, x0=x0, rtol=1e-6) <= design.value * (1 + 1e-6)


def test_only_the_product_of_lam_and_t_max_matters():
    unit, long = (
        optimal_design(PureBirth(2), 3, p=0.9),
        optimal_design(PureBirth(0.02), 3, 100, p=0.9),
    )
    np.testing.assert_allclose(long.times, 100 * unit.times, atol=1e-3)
    assert long.value == pytest.approx(1e4 * unit.value, rel=1e-9)
    assert long.times[-1] == 100


def test_efficiency_of_equal_spacing():
    design = optimal_design(PureBirth(2), 2, p=0.4)
    assert design.efficiency_equal == pytest.approx(value(2, [0.5, 1], p=0.4) / design.value)
    assert design.efficiency_equal < 1


def test_edge_cases():
    unseen = optimal_design(PureBirth(2), 3, 4, p=0)
    assert (unseen.times.tolist(), unseen.value) == ([4, 4, 4], 0)
    assert optimal_design(PureBirth(2), 1, p=0.5).times.tolist() == [1]
    np.testing.assert_allclose(
        optimal_design(PureBirth(2), 4, p=0.5, min_gap=0.25).times, [0.25, 0.5, 0.75, 1]
    )


def test_the_recurrence_finds_the_same_design():
    exact, plain = (
        optimal_design(PureBirth(1), 2, p=0.95, method=m) for m in ("exact", "recurrence")
    )
    np.testing.assert_allclose(plain.times, exact.times, atol=1e-4)


@pytest.mark.parametrize(("lam", "n"), [(0.01, 3), (2, 2), (2, 5), (12, 4)])
def test_becker_kersting_maximises_the_closed_form(lam, n):
    direct = minimize(
        lambda early: -math.log(value(lam, [*early.clip(0, 1), 1])),
        np.linspace(0.5, 0.9, n - 1),
        method="Nelder-Mead",
        options={"xatol": 1e-7, "fatol": 1e-16, "maxfev": 2000},
    )
    np.testing.assert_allclose(becker_kersting(lam, n)[:-1], np.sort(direct.x), atol=1e-4)


def test_becker_kersting_approximation():
    expected = [3 / 2 * math.log(1 + i / 3 * (math.exp(2 * 4 / 3) - 1)) for i in (1, 2, 3)]
    np.testing.assert_allclose(becker_kersting(2, 3, 4, approximate=True), expected)
    np.testing.assert_allclose(
        becker_kersting(2, 200, approximate=True), becker_kersting(2, 200), atol=1e-5
    )


@pytest.mark.parametrize("lam", [1.1e-4, 1e-3, 0.1, 2, 40, 299])
@pytest.mark.parametrize("n", [2, 10, 200])
def test_becker_kersting_solves_their_equations(lam, n):
    """The equations cancel badly for short gaps, so they are checked to fifty digits."""

    def phi(x):
        ratio = x / (x.exp() - 1)
        return ratio * (2 - ratio)

    with decimal.localcontext(prec=50):
        gaps = [decimal.Decimal(x) for x in lam * np.diff(becker_kersting(lam, n), prepend=0)]
        ratios = [float((1 - phi(x)) / (1 - phi(-y))) for x, y in itertools.pairwise(gaps)]
    np.testing.assert_allclose(ratios, 1, rtol=1e-8)


@pytest.mark.parametrize("lam", [1e-9, 1.1e-4, 1e-2, 40, 299])
@pytest.mark.parametrize("n", [1, 2, 50])
def test_becker_kersting_holds_at_extremes(lam, n):
    times = becker_kersting(lam, n)
    assert (np.diff(times, prepend=0) > 0).all()
    assert value(lam, times) >= value(lam, becker_kersting(lam, n, approximate=True)) * (1 - 1e-13)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n": 0}, "n is 0"),
        ({"n": 2.5}, "whole number"),
        ({"t_max": 0}, "t_max is 0"),
        ({"min_gap": 0.5}, "at most 0.33"),
        ({"min_gap": -1}, "min_gap is -1"),
        ({"criterion": "Q"}, "unknown criterion"),
        ({"n": 1000}, "would need"),
        ({"t_max": 30}, "would need"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        optimal_design(PureBirth(2), **{"n": 3, "p": 0.5, **arguments})

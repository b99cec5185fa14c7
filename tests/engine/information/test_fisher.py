import math

import numpy as np
import pytest

from popdesign import AccuracyWarning, InputError, PureBirth, fisher_information
from popdesign.engine import limits


def approximation(lam, times, p):
    return fisher_information(PureBirth(lam), times, p=p, method="approximation")


def test_perfect_counts_have_the_closed_form():
    expected = 3 * (0.4**2 / (1 - math.exp(-0.8)) + 0.6**2 / (math.exp(-0.8) - math.exp(-2)))
    found = fisher_information(PureBirth(2), [0, 0.4, 0.4, 1], x0=3)
    assert found.matrix.item() == pytest.approx(expected, rel=1e-14)
    assert found.parameters == ("lam",)


def test_approximation_is_exact_for_perfect_counts():
    exact = fisher_information(PureBirth(2), [0.4, 1]).matrix
    assert approximation(2, [0.4, 1], 1).matrix == pytest.approx(exact, rel=1e-13)


@pytest.mark.parametrize("p", [0.3, 1])
@pytest.mark.parametrize(
    ("limit", "near"), [([0, 1], [1e-9, 1]), ([1, 1], [1 - 1e-9, 1]), ([0, 0], [1e-10, 1e-9])]
)
def test_approximation_takes_its_limits(limit, near, p):
    assert approximation(2, limit, p).matrix == pytest.approx(
        approximation(2, near, p).matrix, abs=1e-7
    )


def test_approximation_reports_its_distance_from_the_truth():
    found = approximation(1, [0.5, 1], 0.5)
    distance = abs(found.matrix.item() - 1.0623050955530178)
    assert distance <= found.error <= distance + 1e-4
    with pytest.warns(AccuracyWarning, match="not known"):
        assert math.isnan(approximation(40, [0.5, 1], 0.5).error)


def test_auto_gives_up_digits_and_says_so_if_they_were_asked_for(monkeypatch):
    times = [0.2, 0.4, 0.6, 0.8, 1]
    truth = fisher_information(PureBirth(1), times, p=0.5).matrix
    monkeypatch.setattr(limits, "COMFORTABLE_SECONDS", 1e-4)
    with pytest.warns(AccuracyWarning, match="would cost too much"):
        fisher_information(PureBirth(1), times, p=0.5, rtol=1e-10)
    found = fisher_information(PureBirth(1), times, p=0.5)
    assert max(abs(found.matrix - truth).item(), 1e-8) < found.error < 2e-4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"p": 1.5}, "p is 1.5, but .* from 0 to 1"),
        ({"p": math.nan}, "p is nan"),
        ({"p": "0.5"}, "p is '0.5'"),
        ({"p": 1e-200}, "too small"),
        ({"x0": 0}, "x0 is 0"),
        ({"x0": 2.5}, "whole number"),
        ({"rtol": 0}, "rtol is 0"),
        ({"times": [-1, 1]}, "time is -1"),
        ({"times": [math.inf]}, "time is inf"),
        ({"times": []}, "must be a list"),
        ({"times": 1}, "must be a list"),
        ({"times": [1000]}, "same unit of time"),
        ({"method": "exatc"}, "Did you mean 'exact'"),
        ({"method": "approximation", "times": [1]}, "is for n = 2"),
        ({"model": 2}, "not a model"),
        ({"times": [10, 20]}, "would need more memory.*shorter study"),
        ({"times": np.linspace(0.1, 4, 1000), "method": "exact"}, "would need about.*fewer counts"),
        ({"seed": -1}, "seed is -1"),
        ({"times": np.linspace(0.1, 1, 9), "method": "recurrence"}, "would need"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        fisher_information(**{"model": PureBirth(2), "times": [0.5, 1], "p": 0.5, **arguments})


@pytest.mark.parametrize("lam", [0, -1, math.nan, math.inf, None, True])
def test_a_bad_rate_is_refused(lam):
    with pytest.raises(InputError, match=r"lam is .* above 0"):
        PureBirth(lam)

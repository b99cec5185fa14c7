"""The search from several starts, and the shortcuts that it takes."""

from dataclasses import replace

import numpy as np
import pytest

from popdesign import SIS, PureBirth, Ricker, Series, fit, simulate
from popdesign.engine.inference.parameters import search


@pytest.mark.filterwarnings("ignore::popdesign.AccuracyWarning")
@pytest.mark.parametrize("seed", range(8))
def test_leaving_off_at_a_known_optimum_loses_nothing(monkeypatch, seed):
    model = Ricker(0.6, 0.2, 0.03, 1.5) if seed % 2 else SIS(1.2, 0.4, 30)
    counts = simulate(model, range(1, 21), x0=4, seed=seed, survive=True).counts[0]
    data, known = Series(range(21), [4, *counts]), {} if seed % 2 else {"ceiling": 30}
    quick = fit(type(model), data, known=known)
    monkeypatch.setattr(search, "_NEAR", 0)
    thorough = fit(type(model), data, known=known)
    assert quick.log_likelihood == pytest.approx(thorough.log_likelihood, abs=1e-6)
    assert quick.estimates == pytest.approx(thorough.estimates, rel=1e-3)


@pytest.mark.parametrize(
    ("at", "is_strict", "is_left"),
    [(-0.005, True, True), (-0.005, False, False), (0.055, True, False)],
)
def test_a_search_is_left_only_on_the_way_up_a_known_strict_maximum(at, is_strict, is_left):
    def two_peaks(theta):
        offsets = (theta - np.array([0, 0.08])) / 0.03
        peaks = np.array([0.02, 0.03]) * np.exp(-(offsets**2))
        return peaks.sum(), np.array([-2 * peaks @ offsets / 0.03])

    def stay(objective, theta):
        return search.Optimum(objective(theta)[0], theta)

    optima = search.multistart(stay, two_peaks, [np.zeros(1), np.array([at])], lambda _: is_strict)
    assert {one.theta.item() for one in optima} == {0, 0 if is_left else at}


@pytest.mark.parametrize(
    ("starts", "is_strict", "top"),
    [([-1.3, -0.6, 1.2], True, -1), ([-1.3, -0.6, 1.2], False, 1), ([-1.3, 1.2], True, 1)],
)
def test_the_last_start_is_left_out_only_if_others_agree_on_a_strict_peak(starts, is_strict, top):
    def two_peaks(theta):
        [x] = theta
        return 0.01 * x - (x * x - 1) ** 2, np.array([0.01 - 4 * x * (x * x - 1)])

    result = fit(PureBirth, Series([0, 1], [5, 9])).internals
    space = replace(result.likelihood.space, low=np.array([-3.0]), high=np.array([3.0]))
    begin = list(np.array(starts)[:, None])
    optima = search.multistart(
        lambda objective, guess: search.search(objective, space, guess),
        two_peaks,
        begin,
        lambda _: is_strict,
    )
    assert optima[0].theta == pytest.approx(top, abs=0.01)

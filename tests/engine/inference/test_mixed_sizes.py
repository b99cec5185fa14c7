"""Fits to series of very different sizes."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.fits.worlds import World
from popdesign import Linear, fit
from popdesign.engine.markov.filters.observations import Observations
from tests.support.series import rows

pytestmark = pytest.mark.filterwarnings("ignore::popdesign.AccuracyWarning")


@pytest.mark.parametrize("law", ["binomial", "poisson", "negative-binomial"])
@pytest.mark.parametrize("tiny", [[0, 0, 0, 0, 0, 3], [0, 0, 3, 2, 2, 1], [1, 0, 0, 0, 5, 4]])
def test_a_nearly_empty_plot_does_not_outweigh_twenty_full_ones(law, tiny):
    world = World(law, 20, 3000, "equal", "stable", 6)
    full = world.counts(np.random.default_rng(0))
    without, found = (fit(data=rows(*full, *more), **world.options) for more in ([], [tiny]))
    assert found.growth_rate == pytest.approx(
        without.growth_rate, abs=without.growth_rate_error / 3
    )
    assert found.growth_rate_error == pytest.approx(without.growth_rate_error, rel=0.1)


@pytest.mark.parametrize("law", ["binomial", "poisson", "negative-binomial"])
def test_small_plots_beside_a_huge_one_keep_their_exact_likelihood(law):
    world = World(law, 13, 3, "one huge", "stable", 5)
    counts = world.counts(np.random.default_rng(0))
    huge, *small = rows(10 * counts[0], *counts[1:])
    result = fit(data=[*small[:4], huge, *small[4:]], noise="none", **world.options)
    assert any("of the larger series is the diffusion" in note for note in result.notes)
    _, whole, theta, *_ = result.internals
    assert whole.description == "uniformisation for small series and diffusion for large"
    parts = [
        fit(data=data, transition=method, noise="none", **world.options).internals.likelihood(theta)
        for data, method in ((small, "uniformisation"), (huge, "diffusion"))
    ]
    for found, *each in zip(whole(theta), *parts, strict=True):
        assert found == pytest.approx(sum(each), abs=1e-6)
    starts = whole.draw_starts(theta, np.random.default_rng(0))
    assert np.flatnonzero(starts > 100).tolist() == [4]


def test_a_huge_plot_does_not_make_many_small_ones_decline():
    random = np.random.default_rng(0)
    counts = random.binomial(World("perfect", 150, 3, "one huge", "stable", 6).counts(random), 0.2)
    result = fit(Linear, rows(*counts), p=0.2)
    assert abs(result.growth_rate) < 3 * result.growth_rate_error


@pytest.mark.parametrize("law", ["binomial", "negative-binomial"])
@pytest.mark.parametrize("once", ["large", "small"])
def test_a_part_in_which_each_plot_has_one_count_adds_nothing(law, once):
    world = World(law, 6, 4, "one huge", "growing", 5)
    counts = world.counts(np.random.default_rng(0))
    huge, *small = rows(10 * counts[0], *counts[1:])
    _, whole, theta, *_ = fit(data=[huge, *small], noise="none", **world.options).internals
    kept, others = (small, rows([900], [700])) if once == "large" else ([huge], rows([3], [1]))
    both, alone = (
        replace(whole, data=Observations(whole.space.parameters, series))
        for series in ([*kept, *others], kept)
    )
    assert both.value(theta) == pytest.approx(alone.value(theta))
    assert both(theta)[1] == pytest.approx(alone(theta)[1])
    assert len(both.draw_starts(theta, np.random.default_rng(0))) == len(kept) + 2


def test_a_small_plot_is_forecast_alike_beside_a_huge_one():
    world = World("poisson", 12, 3, "one huge", "stable", 6)
    data = rows([1, 0, 0, 0, 0, 0], *world.counts(np.random.default_rng(0)))
    options = world.options | {"known": {"mu": 0.2}}
    beside, alone = (
        fit(data=some, **options).internals.present_size(data[0]).moments[0]
        for some in (data, [data[0], *data[2:]])
    )
    assert beside == pytest.approx(alone, abs=0.01)


def test_alike_series_are_not_parted():
    counts = World("poisson", 30, 10, "one huge", "stable", 5).counts(np.random.default_rng(0))
    likelihood = fit(Linear, rows(*counts), observation="poisson").internals.likelihood
    assert (counts.mean(axis=1) >= likelihood.exact_below).sum() == 1


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "world",
    [
        World("negative-binomial", 44, 400, "half empty", "stable", 5),
        World("poisson", 100, 3, "one huge", "stable", 6),
    ],
)
def test_plots_of_very_different_sizes_are_no_sign_of_crowding(world, seed):
    result = fit(data=rows(*world.counts(np.random.default_rng(seed))), **world.options)
    assert not any("growth slows" in note for note in result.notes)


@pytest.mark.parametrize("transition", ["uniformisation", "diffusion"])
@pytest.mark.parametrize("outlier", [[1, 0, 2], [400, 420, 390]])
def test_an_outlying_start_is_left_out_of_the_pool(transition, outlier):
    usual, options = ([30, 34, 29], [27, 25, 31], [33, 38, 35]), {"p": 0.5, "known": {"mu": 0.2}}

    def gain(*counts):
        likelihood = fit(Linear, rows(*counts), transition=transition, **options)._state.likelihood
        return likelihood.value(np.log([0.25])) - likelihood.value(np.log([0.2]))

    assert gain(outlier, *usual) == pytest.approx(gain(*usual) + gain(outlier), abs=1e-4)

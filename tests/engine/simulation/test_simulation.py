import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm

from popdesign import (
    MM1,
    SIS,
    InputError,
    Linear,
    MMInf,
    PureBirth,
    PureDeath,
    custom_model,
    simulate,
    simulate_events,
)
from popdesign.engine.simulation import exact
from popdesign.engine.simulation.paths import SIMULATORS
from tests.support.spellings import assert_same_however_spelt


def assert_drawn_from(samples, probabilities):
    expected, observed = (
        probabilities * len(samples),
        np.bincount(samples, minlength=len(probabilities))[: len(probabilities)],
    )
    common = expected > 5
    assert (
        stats.chi2.sf(((observed - expected)[common] ** 2 / expected[common]).sum(), common.sum())
        > 1e-3
    )


@pytest.mark.parametrize(
    ("model", "x0", "method"),
    [
        *(
            (model, x0, method)
            for model, x0 in [(SIS(4, 2, 20), 2), (Linear(0.5, 1.5), 8), (MM1(1, 2), 0)]
            for method in ("exact", "tau-leaping")
        ),
        (Linear(0.5, 1.5), 8, "branching"),
        (Linear(1, 1), 3, "branching"),
        (PureBirth(0.7), 2, "branching"),
        (PureDeath(0.5), 30, "branching"),
    ],
)
def test_paths_follow_the_chain(model, x0, method):
    (birth,), (death,) = model.rate_table(np.arange(min(model.largest, 80) + 1.0))
    generator = np.diag(birth[:-1], 1) + np.diag(death[1:], -1) - np.diag(birth + death)
    paths = simulate(model, [2, 0, 0.5], x0=x0, p=0.6, paths=4000, seed=1, method=method)
    assert (paths.sizes[:, 0] == x0).all()
    assert_drawn_from(paths.sizes[:, 1], expm(0.5 * generator)[x0])
    sizes = np.arange(len(birth))
    assert_drawn_from(
        paths.counts[:, 2], expm(2 * generator)[x0] @ stats.binom.pmf(sizes, sizes[:, None], 0.6)
    )


def test_leaps_keep_the_moments_of_a_large_population():
    sizes = simulate(Linear(2, 1), [3], x0=10**9, paths=4000, seed=1, method="tau-leaping").sizes
    assert sizes.mean() == pytest.approx(1e9 * np.exp(3), rel=1e-3)
    assert sizes.var() == pytest.approx(3e9 * np.exp(3) * np.expm1(3), rel=0.08)


def test_long_gaps_end_in_equilibrium_or_extinction():
    assert_drawn_from(
        simulate(MMInf(6, 2), [200], paths=2000, seed=1).sizes[:, 0],
        stats.poisson.pmf(range(30), 3),
    )
    assert not simulate(Linear(1, 2), [1e9], x0=5, paths=100, seed=1).sizes.any()


def test_survivors_of_a_linear_process_are_geometric():
    sizes = simulate(Linear(1, 1), [3], paths=3000, seed=1, survive=True).sizes[:, 0]
    assert_drawn_from(sizes, stats.geom.pmf(range(60), 1 / 4))


def test_seeds_repeat_however_the_work_is_sliced(monkeypatch):
    whole = simulate(PureBirth(1), [2, 5], paths=20, seed=3).sizes
    assert (simulate(PureBirth(1), [2, 5], paths=20, seed=4).sizes != whole).any()
    monkeypatch.setattr(exact, "_SLICE", 7)
    np.testing.assert_array_equal(simulate(PureBirth(1), [2, 5], paths=20, seed=3).sizes, whole)


@pytest.mark.parametrize("model", [Linear(1, 0.5), MM1(1, 2)])
@pytest.mark.parametrize("method", SIMULATORS)
def test_a_method_is_the_same_however_it_is_spelt(model, method):
    assert_same_however_spelt(
        lambda name: simulate(model, [1], x0=9, paths=5, seed=1, method=name).sizes.tolist(), method
    )


def test_event_by_event():
    times, sizes = simulate_events(Linear(1, 1.2), 3, x0=2, seed=1, survive=True)
    assert (times[0], sizes[0], times[-1]) == (0, 2, 3)
    assert set(np.diff(sizes[:-1])) == {-1, 1}
    assert (np.diff(times) > 0).all()
    assert sizes[-1] == sizes[-2] > 0


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (PureBirth(1), {}, "passes 10,000,000"),
        (PureBirth(1), {"method": "tau-leaping"}, "grows beyond"),
        (PureBirth(1), {"method": "branching"}, "grows beyond"),
        (MM1(1, 2), {"method": "branching"}, "is for pure-birth, linear and pure-death"),
        (custom_model(lambda z, r: r * z**2, lambda z: 0)(1), {"x0": 6_000_000}, "passes"),
        (Linear(1, 3), {"survive": True}, "under 1 in 1,000"),
        (Linear(1, 3), {"paths": 0}, "paths is 0"),
        (Linear(1, 3), {"seed": -1}, "seed is -1"),
    ],
)
def test_what_would_hang_is_refused(model, options, message):
    with pytest.raises(InputError, match=message):
        simulate(model, [100], **{"seed": 0, **options})

"""The next design, against plain sums over what the further counts might be."""

import pickle

import numpy as np
import pytest
from scipy import stats

from popdesign import (
    AccuracyWarning,
    InputError,
    Linear,
    PureBirth,
    PureDeath,
    Series,
    fisher_information,
    fit,
    next_design,
    simulate,
)

SIZES = np.arange(70)
# The last ends early, and the first has died out if all are seen.
DATA = [Series([0, 1, 2], [3, 1, 0]), Series([0, 1, 2], [12, 7, 5]), Series([0, 1], [9, 6])]


def survive(joint, mu, gap):
    return joint @ stats.binom.pmf(SIZES, SIZES[:, None], np.exp(-mu * gap))


def plain_information(point, p, later):
    """That of two further counts of each series given its past, in mu and perhaps x0."""
    emission = stats.binom.pmf(SIZES[:, None], SIZES, p)

    def conditional(series, mu, x0=None):
        first = series.counts[0]
        joint = (
            1.0 * (first == SIZES) if x0 is None else stats.poisson.pmf(SIZES, x0) * emission[first]
        )
        for gap, count in zip(np.diff(series.times), series.counts[1:], strict=True):
            joint = survive(joint, mu, gap) * emission[count]
        joint = survive(joint / joint.sum(), mu, 2 - series.times[-1] + later[0]) * emission
        return (survive(joint, mu, later[1] - later[0]) @ emission.T).ravel()

    total = 0
    for series in DATA:
        steps = 1e-5 * np.eye(len(point))
        slopes = [
            (conditional(series, *point + h) - conditional(series, *point - h)) / 2e-5
            for h in steps
        ]
        scaled = slopes / np.sqrt(conditional(series, *point) + 1e-200)
        total = total + scaled @ scaled.T
    return total


@pytest.mark.parametrize("initial", ["fixed", "poisson"])
@pytest.mark.parametrize("p", [1, 0.7])
def test_the_information_is_that_in_hand_and_that_to_come(p, initial):
    result = fit(PureDeath, DATA, p=p, initial=initial, first_exact=initial == "fixed")
    design, point = next_design(result, 2, 5), np.array(list(result.estimates.values()))

    def total(times):
        return np.linalg.inv(result.covariance) + plain_information(point, p, times)

    np.testing.assert_allclose(design.matrix, total(design.times), rtol=1e-4, atol=1e-6)
    for moved in (design.times + step for step in 0.3 * np.vstack([np.eye(2), -np.eye(2)])):
        assert np.linalg.det(total(np.sort(moved).clip(0, 5))) <= design.value * (1 + 1e-4)
    errors = design.precision().standard_errors
    assert errors["mu"] == pytest.approx(np.linalg.inv(design.matrix)[0, 0] ** 0.5)
    assert pickle.loads(pickle.dumps(design)).precision() == design.precision()


def test_missing_the_only_visit_leaves_what_is_in_hand():
    result = fit(PureDeath, DATA)
    design = next_design(result, 1, 5)
    assert design.missed_visits() == pytest.approx(
        1 / result.covariance.item() / design.value, rel=1e-3
    )


@pytest.mark.filterwarnings("ignore:the likelihood is the diffusion:popdesign.AccuracyWarning")
def test_the_diffusion_agrees_for_large_populations_of_different_sizes():
    rows = [
        simulate(PureDeath(0.3), range(3), x0=x0, p=0.6, seed=x0).counts[0] for x0 in (900, 2000)
    ]
    data = [Series(range(3), rows[0]), Series(range(2), rows[1][:2])]
    matrices = [
        next_design(
            fit(PureDeath, data, p=0.6, first_exact=False, transition=transition),
            2,
            4,
            fixed=[1, 4],
            method=method,
        ).matrix
        for transition, method in [("uniformisation", "exact"), ("diffusion", "diffusion")]
    ]
    assert matrices[1] == pytest.approx(matrices[0], rel=0.01)


@pytest.mark.parametrize(("model", "p"), [(PureBirth(0.5), 0.8), (Linear(0.7, 0.3), 1)], ids=str)
def test_a_pilot_adds_its_information_to_that_of_new_populations(model, p):
    rows = simulate(model, [1, 2], x0=6, p=p, paths=8, seed=2).counts
    result = fit(type(model), [Series([0, 1, 2], [6, *row]) for row in rows], p=p)
    design = next_design(result, 2, 2, new_populations=10)
    one = fisher_information(result.model, design.times, x0=6, p=p).matrix

    def error(replicates):
        return np.linalg.inv(np.linalg.inv(result.covariance) + replicates * one)[0, 0] ** 0.5

    for replicates in (10, 3):
        assert design.precision(replicates).standard_errors["lam"] == pytest.approx(
            error(replicates), rel=1e-3
        )
    fewest = design.fewest_replicates(0.05, "lam")
    assert error(fewest) <= 0.05 * result.model.lam < error(fewest - 1)


def test_robust_scenarios_have_the_covariance_of_the_fit():
    rows = simulate(Linear(0.7, 0.5), range(5), x0=10, paths=40, seed=1).counts
    result = fit(Linear, [Series(range(5), row) for row in rows])
    design = next_design(result, 2, 3, new_populations=40, robust=True)
    nodes = np.array(list(design.request.priors.nodes.values()))
    np.testing.assert_allclose(nodes.mean(axis=1), list(result.estimates.values()), rtol=1e-6)
    np.testing.assert_allclose(np.cov(nodes, ddof=0), result.covariance, rtol=1e-3)
    each = (
        fisher_information(Linear(*at), design.times, x0=10, rtol=1e-4).matrix for at in nodes.T
    )
    logs = [np.linalg.slogdet(x + np.linalg.inv(result.covariance) / 40)[1] for x in each]
    assert (design.criterion, design.value) == ("ElogD", pytest.approx(np.mean(logs), abs=5e-3))


def test_an_estimate_of_zero_is_not_taken_for_the_truth():
    with pytest.warns(AccuracyWarning, match="lower boundary"):
        result = fit(Linear, Series(range(4), [10, 13, 17, 22]), noise="none")
    with pytest.warns(AccuracyWarning, match="mu is on a boundary, so the design supposes"):
        design = next_design(result, 2, 2)
    assert 0.01 < design.request.model.mu < 0.5


def test_what_is_refused():
    result = fit(PureDeath, DATA)
    for call, message in [
        (lambda: next_design(result, 2, x0=5), "same populations go on"),
        (lambda: next_design(result, 2, new_populations=3), "do not share a known start"),
        (lambda: next_design(result, 2).precision(5), "Leave it out"),
        (lambda: next_design(result, 2, robust=True, criterion="A"), "ElogD or ED"),
        (lambda: next_design(fit(PureDeath, DATA[0]), 2), "died out"),
        (lambda: next_design(fit(PureDeath, DATA, estimator="least-squares"), 2), "likelihood"),
        (lambda: next_design(DATA, 2), "is no fit"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


def test_a_target_after_earlier_counts():
    result = fit(PureDeath, Series([0, 1, 2], [40, 29, 22]))
    design = next_design(result, 2, 10)
    assert len(design.fewest_visits(0.18).times) == 1
    with pytest.raises(InputError, match="the same populations cannot be replicated"):
        design.fewest_replicates(0.1)
    with pytest.raises(InputError, match="no number of replicates reaches"):
        next_design(result, 1, 1e-9, new_populations=1, x0=1).fewest_replicates(1e-3)

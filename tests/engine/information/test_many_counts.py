"""Merged nodes, Monte Carlo and the short search."""

from functools import partial

import numpy as np
import pytest

from popdesign import (
    SIS,
    AccuracyWarning,
    InputError,
    Linear,
    PureBirth,
    fisher_information,
    optimal_design,
)
from popdesign.engine import limits
from popdesign.engine.information.merging import cholesky, levels
from popdesign.engine.information.merging.cholesky import _NUGGET
from popdesign.engine.information.merging.matern import greedy_pivots
from popdesign.engine.information.pure_birth import costs
from tests.support.random_cases import Case, error_ratios, random_case


def equal(n):
    return np.arange(1, n + 1) / n


@pytest.mark.parametrize("seed", range(20))
def test_merging_stays_within_its_error_in_awkward_cases(seed):
    case = random_case(seed, counts=[4])
    ratios, _ = error_ratios(case, Case.merged, (1e-2, 1e-4), seconds=0.02)
    assert ratios.shape == (2, 2)
    assert (ratios <= 1).all(), case


@pytest.mark.parametrize("distance", [0.5, 5, 20, 35, 44, 2000])
def test_tight_clusters_do_not_break_the_factorisation(distance):
    """Rare births give such points. The factor is bounded by 1 only if the kernel is accurate."""
    random = np.random.default_rng(0)
    centres = distance * random.normal(size=(7, 6)) / 14**0.5
    points = centres.repeat(50, axis=1) + 1e-7 * random.normal(size=(7, 300))
    greedy_pivots(points, np.ones(300), factor := np.empty((200, 300)), 0, _NUGGET)
    assert np.abs(factor).max() < 1 + 1e-9


def test_merging_agrees_with_a_deep_tree():
    jet, error = Case(equal(6), 0.9, 1).merged(1e-6)
    assert abs(jet[0] - 1.59927205) <= error <= 1.6e-6


@pytest.mark.parametrize(("p", "x0"), [(0.9, 1), (0.3, 2), (0.6, 500)])
def test_merging_has_the_gradient_of_the_tree(p, x0):
    case = Case(np.array([0.2, 0.5, 1, 1]), p, x0)
    expected = case.pruned(1e-7, np.eye(4))[0]
    np.testing.assert_allclose(case.merged(1e-5, np.eye(4))[0], expected, atol=1e-4 * expected[0])


@pytest.mark.parametrize("seed", range(30))
def test_the_backward_pass_agrees_with_forward_mode_in_awkward_cases(seed):
    """Times that are nearly tied move together, since their own derivatives are only rough."""
    case = random_case(seed, counts=[3, 4])
    groups = np.cumsum(np.diff(case.times, prepend=0) > 1e-3 * case.times[-1])
    directions = case.times[-1] * (groups[:, None] == np.arange(1, groups[-1] + 1))
    expected = case.pruned(1e-8, directions)[0]
    found = case.merged(1e-5, directions)[0]
    np.testing.assert_allclose(found, expected, atol=2e-4 * np.abs(expected).max())


@pytest.mark.parametrize(("lam", "p", "x0"), [(1, 0.6, 1), (2, 0.3, 300)])
def test_the_gradient_of_many_counts_agrees_with_differences(lam, p, x0):
    times, move = equal(12), np.random.default_rng(0).normal(0, 4e-3, 12)
    found, ahead, behind = (
        fisher_information(PureBirth(lam), t, p=p, x0=x0, rtol=1e-5, gradient=t is times)
        for t in (times, times + move, times - move)
    )
    change = (ahead.matrix - behind.matrix).item() / 2
    assert found.gradient.ravel() @ move == pytest.approx(change, rel=5e-3)


@pytest.mark.parametrize("x0", [10**7, 10**9, 10**11])
@pytest.mark.parametrize(("traversal", "n"), [(Case.merged, 7), (Case.pruned, 4)])
def test_the_gradient_for_each_of_very_many_founders_tends_to_a_limit(traversal, n, x0):
    expected, found = (
        traversal(Case(1.3 * equal(n), 0.6, founders), rtol, np.eye(n))[0] / founders
        for founders, rtol in ((10**5, 1e-6), (x0, 1e-4))
    )
    np.testing.assert_allclose(found, expected, atol=1e-3 * expected[0])


@pytest.mark.parametrize("seed", [111, 362, 368, 393])
@pytest.mark.parametrize("early", [1, 64])
def test_rare_outliers_are_kept_or_else_reported(seed, early, monkeypatch):
    """Rare births lie far from a tight cluster, so a sample of the children can miss them."""
    monkeypatch.setattr(cholesky, "_CACHED_NUMBERS", 0)
    monkeypatch.setattr(cholesky, "_FEWEST_EARLY", early)
    ratios, _ = error_ratios(random_case(seed, counts=[4]), Case.merged, (1e-4, 1e-5), 0.02)
    assert ratios.shape == (2, 2)
    assert (ratios[:, 0] <= 1).all()


def test_many_nearly_perfect_counts_have_the_closed_form_and_its_gradient():
    """There are more directions here than one chain of steps carries."""
    perfect, near = (
        fisher_information(PureBirth(1), equal(33), p=p, rtol=1e-4, gradient=True)
        for p in (1, 1 - 1e-7)
    )
    assert near.method == "exact"
    assert abs(near.matrix - perfect.matrix) < near.error + 1e-5
    np.testing.assert_allclose(near.gradient, perfect.gradient, atol=1e-3)


def test_a_merged_gradient_at_a_tie_says_that_it_is_rough():
    times, options = [*equal(11), 1, 1, 1, 1], {"p": 1 - 1e-6, "rtol": 1e-4, "gradient": True}
    with pytest.warns(AccuracyWarning, match="only rough"):
        found = fisher_information(PureBirth(2), times, **options)
    perfect = fisher_information(PureBirth(2), equal(11), gradient=True)
    assert found.matrix == pytest.approx(perfect.matrix, rel=1e-4)
    assert found.gradient[10:].sum() == pytest.approx(perfect.gradient[10].item(), rel=1e-3)


def test_auto_merges_many_counts_and_says_what_it_gave_up():
    with pytest.warns(AccuracyWarning, match="rtol = 1e-08"):
        found = fisher_information(PureBirth(1), equal(11), p=0.95, rtol=1e-8)
    assert found.method == "exact"
    assert found.error < 1e-6 * found.matrix.item()


@pytest.mark.parametrize(
    ("model", "times", "options"),
    [
        (SIS(4, 0.5, 25), [0.5, 1, 1, 3], {"p": 0.6, "x0": 2, "estimate_p": True}),
        (Linear(1, 1.2), [0.3, 0.5, 1, 1.5], {"p": 0.3, "x0": 3}),
    ],
)
def test_other_models_merge_within_their_error(model, times, options, monkeypatch):
    truth = fisher_information(model, times, rtol=1e-7, **options)
    monkeypatch.setattr(levels, "cheaper_traversal", lambda _, merged, rtol: (merged, True))
    for rtol in (1e-2, 1e-4):
        found = fisher_information(model, times, rtol=rtol, **options)
        assert truth.error < np.abs(found.matrix - truth.matrix).max() <= found.error


def test_twelve_counts_of_another_model_lie_between_fewer_and_perfect_ones():
    def determinant(times, p):
        found = fisher_information(SIS(4, 0.5, 25), times, p=p, x0=2, rtol=1e-3)
        assert found.method == "exact"
        return np.linalg.det(found.matrix)

    times = 3 * equal(12)
    assert determinant(times[2::3], 0.8) < determinant(times, 0.8) < determinant(times, 1)


@pytest.mark.parametrize(("lam", "p", "x0"), [(1, 0.5, 1), (6, 0.9, 1), (1, 0.7, 1000)])
def test_monte_carlo_of_thirty_counts_agrees_with_merging(lam, p, x0):
    sampled, merged = (
        fisher_information(PureBirth(lam), equal(30), p=p, x0=x0, **options)
        for options in ({"method": "monte-carlo"}, {"rtol": 1e-3})
    )
    assert (sampled.method, merged.method) == ("monte-carlo", "exact")
    assert abs(sampled.matrix - merged.matrix) < sampled.error <= 4e-3 * sampled.matrix


def test_monte_carlo_is_seeded_and_scatters_by_a_quarter_of_its_error():
    def sample(seed):
        options = {"p": 0.5, "method": "monte-carlo", "rtol": 0.05, "seed": seed}
        return fisher_information(PureBirth(0.5), equal(4), **options)

    truth = fisher_information(PureBirth(0.5), equal(4), p=0.5).matrix
    scores = np.array([4 * (s.matrix - truth) / s.error for s in map(sample, range(100))])
    assert abs(scores.mean()) < 0.35
    assert 0.7 < scores.std() < 1.25
    assert sample(7).matrix == sample(7).matrix


@pytest.mark.parametrize(
    ("lam", "p", "first"), [(1, 1e-7, 0.3), (1e-5, 0.77, 0.3), (1e-3, 0.5, 0.3), (1, 0.9, 1e-7)]
)
def test_monte_carlo_is_not_misled_by_paths_too_rare_to_draw(lam, p, first):
    truth, sampled = (
        fisher_information(PureBirth(lam), [first, 0.8, 0.8, 1], p=p, x0=15, method=method)
        for method in ("exact", "monte-carlo")
    )
    assert abs(sampled.matrix - truth.matrix) < sampled.error


def test_monte_carlo_takes_its_gradient_and_its_search_from_the_exact_method():
    model, options = PureBirth(2), {"p": 0.9, "method": "monte-carlo"}
    sampled = fisher_information(model, equal(3), gradient=True, **options)
    exact = fisher_information(model, equal(3), p=0.9, gradient=True)
    assert sampled.matrix == fisher_information(model, equal(3), **options).matrix
    np.testing.assert_allclose(sampled.gradient, exact.gradient, atol=1e-3)
    design = optimal_design(model, 3, **options)
    assert design.method == "monte-carlo"
    np.testing.assert_allclose(design.times, optimal_design(model, 3, p=0.9).times, atol=1e-4)


def test_auto_samples_what_merging_cannot_afford(monkeypatch):
    monkeypatch.setattr(limits, "COMFORTABLE_SECONDS", 1e-3)
    monkeypatch.setattr(limits, "PATIENT_SECONDS", 1e-3)
    assert fisher_information(PureBirth(3), equal(12), p=0.9).method == "monte-carlo"


def test_monte_carlo_is_for_pure_birth():
    with pytest.raises(InputError, match="for pure birth"):
        fisher_information(Linear(2, 1), [1, 2], p=0.5, method="monte-carlo")


@pytest.mark.parametrize(
    ("n", "lam", "p", "options"),
    [
        (2, 5, 0.5, {}),
        (3, 5, 0.1, {}),
        (3, 2, 0.805, {}),
        (4, 1, 0.6, {}),
        (4, 3, 0.4, {"min_gap": 0.05}),
        (4, 2, 0.9, {"x0": 50}),
        (5, 0.5, 0.99, {}),
        (5, 2, 0.3, {}),
        (6, 1, 0.9, {}),
    ],
)
def test_the_short_search_finds_what_the_exhaustive_one_does(n, lam, p, options, monkeypatch):
    options = options | {"p": p, "method": "exact", "rtol": 1e-7 if n < 5 else 1e-3}
    exhaustive = optimal_design(PureBirth(lam), n, **options)
    monkeypatch.setattr(limits, "MOST_EXHAUSTIVE", 0)
    short = optimal_design(PureBirth(lam), n, **options)
    assert (exhaustive.exhaustive, short.exhaustive) == (True, False)
    assert short.value == pytest.approx(exhaustive.value, rel=1e-6 if n < 5 else 1e-4)
    np.testing.assert_allclose(short.times, exhaustive.times, atol=1e-3 if n < 5 else 0.03)


def test_a_design_of_many_nearly_perfect_counts_is_becker_and_kerstings():
    near, perfect = (optimal_design(PureBirth(2), 9, p=p, rtol=1e-3) for p in (1 - 1e-6, 1))
    assert (near.exhaustive, perfect.exhaustive) == (False, True)
    np.testing.assert_allclose(near.times, perfect.times, atol=0.01)


@pytest.mark.parametrize("gradient", [False, True])
@pytest.mark.parametrize(("lam", "n", "p", "x0"), [(1.6, 8, 0.5, 1), (1.4, 7, 0.9, 10)])
def test_auto_gives_up_a_tree_that_outgrows_its_estimate(monkeypatch, lam, n, p, x0, gradient):
    """Pruned to the end, either would take far longer than a test may."""
    monkeypatch.setattr(limits, "COMFORTABLE_SECONDS", 0.01)
    monkeypatch.setattr(costs, "pruned_seconds", lambda *_: 0.01)
    ask = partial(fisher_information, PureBirth(lam), equal(n), p=p, x0=x0, gradient=gradient)
    found, merged = ask(), ask(rtol=1e-6, method="exact")
    assert (found.matrix, found.error) == (merged.matrix, merged.error)
    np.testing.assert_array_equal(found.gradient, merged.gradient)
    with pytest.warns(AccuracyWarning, match="rtol = 1e-08 would cost too much"):
        ask(rtol=1e-8)


@pytest.mark.parametrize("limit", ["COMFORTABLE_SECONDS", "PATIENT_SECONDS"])
def test_a_tree_of_up_to_six_counts_is_waited_for_longer(monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 1e-4)
    monkeypatch.setattr(costs, "pruned_seconds", lambda *_: 1e-5)
    found = fisher_information(PureBirth(0.5), equal(6), p=0.5)
    assert (found.error < 1e-9 * found.matrix.item()) == (limit == "COMFORTABLE_SECONDS")


def test_a_tree_is_not_given_up_by_method_exact_or_within_its_budget(monkeypatch):
    ask = partial(fisher_information, PureBirth(1), equal(5), p=0.5)
    usual = ask()
    monkeypatch.setattr(costs, "pruned_nodes", lambda *_: 10.0)
    patient, hasty = ask(method="exact"), ask()
    assert (usual.matrix, usual.error) == (patient.matrix, patient.error)
    assert usual.error < 1e-9 * usual.matrix.item() < hasty.error
    assert abs(hasty.matrix - usual.matrix) < hasty.error < 1e-4 * usual.matrix

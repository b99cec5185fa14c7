"""Default designs for small populations with deaths, or with an unknown detection probability."""

import itertools

import numpy as np
import pytest

from benchmarks.everyday.problems import ORDINARY
from popdesign import (
    SIS,
    AccuracyWarning,
    Linear,
    Poisson,
    Prior,
    PureDeath,
    fisher_information,
    optimal_design,
)

SMALL = {"n": 3, "t_max": 6, "x0": 2, "p": 0.7}
BOX = {"lam": Prior.uniform(0.7, 1.6), "mu": Prior.uniform(0.2, 0.5)}


@pytest.mark.parametrize("problem", ORDINARY, ids=lambda problem: problem.model.name)
@pytest.mark.slow
def test_the_best_times_known_are_found(problem):
    model, times, options = problem
    design = optimal_design(model, len(times), times[-1], compare=times, **options)
    assert design.method == "exact"
    assert design.efficiency_compared < 1.002
    assert design.error < 0.005 * design.matrix.max()


@pytest.mark.slow
def test_neighbouring_designs_differ_smoothly():
    designs = [optimal_design(SIS(1, 0.3, 30), n, 8, x0=3, p=0.8) for n in range(2, 7)]
    values = [design.value for design in designs]
    assert values == pytest.approx([142, 213, 270, 316, 355], abs=0.5)


def log_determinants(times, rates):
    options = {"x0": SMALL["x0"], "p": SMALL["p"], "rtol": 1e-4}
    matrices = [fisher_information(SIS(*pair, 10), times, **options).matrix for pair in rates]
    return np.log(np.linalg.det(matrices))


def test_an_expected_log_determinant_on_two_priors_against_a_fixed_rule():
    design = optimal_design(SIS(1, 0.3, 10), criterion="ElogD", priors=BOX, **SMALL)
    nodes, weights = np.polynomial.legendre.leggauss(4)
    rates = list(itertools.product(1.15 + 0.45 * nodes, 0.35 + 0.15 * nodes))

    def expectation(times):
        return np.outer(weights, weights).ravel() @ log_determinants(times, rates) / 4

    assert design.method == "exact"
    assert design.value == pytest.approx(expectation(design.times), abs=2e-3)
    for move in ([0.4, 0, 0], [-0.4, 0, 0], [0, 0.4, 0], [0, -0.4, 0]):
        assert expectation(design.times + move) < design.value


def test_a_maximin_design_on_two_priors_against_a_grid_of_schedules():
    design = optimal_design(SIS(1, 0.3, 10), criterion="maximin", priors=BOX, **SMALL)
    corners = list(itertools.product((0.7, 1.6), (0.2, 0.5)))
    best = np.log(design.value)
    assert best == pytest.approx(log_determinants(design.times, corners).min(), abs=2e-3)
    for early in itertools.combinations_with_replacement([1, 2, 3, 4, 5], 2):
        assert log_determinants([*early, 6], corners).min() < best + 2e-3


@pytest.mark.filterwarnings("ignore::popdesign.AccuracyWarning")
@pytest.mark.parametrize("criterion", ["maximin", "ED", "ElogD"])
def test_priors_that_reach_beyond_the_exact_method_get_the_diffusion(criterion):
    priors = {"lam": Prior.uniform(1, 5)}
    design = optimal_design(Linear(1.2, 1), 2, 3, x0=3000, criterion=criterion, priors=priors)
    assert design.method == "diffusion"


@pytest.mark.slow
def test_perfect_counts_too_close_for_any_grid_still_get_a_design():
    with pytest.warns(AccuracyWarning, match=r"stands in.* \d+% off"):
        design = optimal_design(Linear(2, 1), 4, 4, x0=500)
    assert design.method == "diffusion"
    with pytest.warns(AccuracyWarning, match="kept 1.25 apart"):
        design = optimal_design(Linear(2, 1), 4, 5, x0=100)
    assert design.method == "exact"


@pytest.mark.slow
def test_the_fewest_visits_are_found_where_one_is_far_from_enough():
    one = optimal_design(Linear(0.5, 0.2), 1, 4, x0=10)
    design = one.fewest_visits(0.25, replicates=12)
    fewer = optimal_design(Linear(0.5, 0.2), len(design.times) - 1, 4, x0=10)
    assert design.precision(12).worst()[1] <= 0.25 < fewer.precision(12).worst()[1]


@pytest.mark.parametrize(
    ("n", "t_max", "x0", "p"),
    [(3, 20, 500, 1), (3, 20, 500, 0.95), (5, 30, 40, 0.7), (8, 15, 100, 0.7)],
)
@pytest.mark.slow
def test_a_generous_study_wastes_no_visit(n, t_max, x0, p):
    short = optimal_design(PureDeath(1), n, 6, x0=x0, p=p)
    long = optimal_design(PureDeath(1), n, t_max, x0=x0, p=p, compare=short.times)
    assert long.value == pytest.approx(short.value, rel=2e-3)
    assert long.efficiency_compared == pytest.approx(1, abs=2e-3)


def test_close_perfect_counts_are_compared_fairly():
    model, close = Linear(0.5, 0.3), [0.25, 0.5, 4]
    design = optimal_design(model, 3, 4, x0=200, compare=close)
    ratio = np.linalg.det(fisher_information(model, close, x0=200).matrix) / design.value
    assert design.efficiency_compared == pytest.approx(ratio**0.5, abs=2e-3)


@pytest.mark.parametrize("n", [1, 2])
def test_a_design_for_p_alone_counts_at_once(n):
    design = optimal_design(Linear(0.5, 0.3), n, 4, x0=10, p=0.6, estimate_p=True, interest="p")
    assert design.value == pytest.approx(n * 10 / 0.24, rel=1e-4)


def test_a_wrong_guess_gets_no_figure_from_an_unsound_diffusion():
    design = optimal_design(Linear(1, 0.5), 2, 3, x0=3, p=0.5, known="mu")
    lower, higher = (guess.efficiency for guess in design.wrong_guesses(6))
    assert (0 < lower <= 1, np.isnan(higher)) == (True, True)


@pytest.mark.slow
def test_few_founders_stay_exact_and_say_if_their_counts_are_kept_apart():
    with pytest.warns(AccuracyWarning, match="the counts are kept 1.75 apart"):
        design = optimal_design(Linear(2, 1), 4, 7, x0=3)
    assert design.method == "exact"


@pytest.mark.slow
@pytest.mark.parametrize("rules", [{"step": 1}, {"allowed": [1, 2, 3, 5, 6, 7]}, {"fixed": [7]}])
def test_candidate_times_are_kept_apart_as_free_times_are(rules):
    with pytest.warns(AccuracyWarning, match="the counts are kept 1.75 apart") as caught:
        design = optimal_design(Linear(2, 1), 3, 7, x0=3, **rules)
    assert (design.method, len(caught)) == ("exact", 1)
    assert design.error < 0.01 * design.matrix.max()


def test_recounts_at_time_0_are_shared_out_by_their_true_values():
    """The rough values of a climb put five at time 0 ahead of six."""
    design = optimal_design(Poisson(5.918), 7, 3.418, x0=9, p=0.83, estimate_p=True)
    assert design.times.tolist() == [0] * 6 + [3.418]

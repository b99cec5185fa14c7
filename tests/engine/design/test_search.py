import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from popdesign import Prior, PureBirth, becker_kersting, fisher_information, optimal_design
from popdesign.engine.design.criteria import CRITERIA
from popdesign.engine.design.optimizers import local
from popdesign.engine.design.optimizers.local import local_search
from popdesign.engine.design.optimizers.quasi_newton import ascent, solved
from popdesign.engine.design.problem import DesignProblem
from popdesign.engine.design.space import early_counts, tie_pattern, ties
from popdesign.engine.design.spec import DesignSpec
from popdesign.engine.design.strategies import TiePatterns
from popdesign.engine.information.base import EarlierCounts
from popdesign.engine.information.pure_birth.exact import most_information


@pytest.mark.parametrize("seed", range(30))
def test_the_local_search_agrees_with_slsqp_on_concave_problems(seed):
    """The peak is out of order or out of bounds, so ties form at either end and between."""
    random = np.random.default_rng(seed)
    n = int(random.integers(1, 9))
    root, peak = random.normal(size=(n, n)), random.uniform(-0.3, 1.3, n)
    hessian = root @ root.T + 0.1 * np.eye(n)

    def loss(x):
        return (x - peak) @ hessian @ (x - peak) / 2, hessian @ (x - peak)

    def objective(x, moves, _rtol):
        assert (np.diff(x, prepend=0, append=1) >= 0).all()
        return -loss(x)[0], -loss(x)[1] @ moves

    start = np.arange(1, n + 1) / (n + 1)
    gaps = {"type": "ineq", "fun": lambda x: np.diff(x, prepend=0, append=1)}
    expected = minimize(loss, start, jac=True, method="SLSQP", constraints=gaps, tol=1e-13)
    found = local_search(objective, start, 1e-10)
    assert found.value == pytest.approx(-expected.fun, abs=1e-8)
    np.testing.assert_allclose(found.scaled, expected.x, atol=1e-4)


def test_the_local_search_backs_away_from_where_there_is_no_value():
    def objective(x, moves, _rtol):
        if x[0] > 0.52:
            return -math.inf, np.zeros(1)
        return -((x[0] - 0.51) ** 2), -2 * (x - 0.51) @ moves

    assert local_search(objective, np.array([0.2]), 1e-9).scaled == pytest.approx(0.51, abs=1e-5)


@given(growth=st.floats(1e-3, 250), distinct=st.integers(1, 12))
def test_no_perfect_counts_beat_the_bound_and_the_best_come_near(growth, distinct):
    best = fisher_information(PureBirth(1), becker_kersting(1, distinct, growth)).matrix.item()
    assert best <= most_information(growth, distinct) * (1 + 1e-12)
    assert growth > 2 or most_information(growth, distinct) < 1.01 * best


def test_the_ratio_on_which_the_bound_rests_falls():
    x = np.geomspace(0.02, 60, 3000)
    ratio = (np.expm1(x) - x**2 / -np.expm1(-x)) / np.expm1(x / 3) ** 3
    assert (np.diff(ratio) < 0).all()


def without_shortcuts(monkeypatch):
    monkeypatch.setattr(TiePatterns, "_bound", lambda *_: math.inf)
    monkeypatch.setattr(local, "ascent", lambda *a: ascent(*a[:-1], is_futile=lambda *_: False))


def searches_of(monkeypatch, *arguments, **options):
    guesses = []
    with monkeypatch.context() as patch:
        patch.setattr(
            local, "local_search", lambda *a, **k: guesses.append(a[1]) or local_search(*a, **k)
        )
        return optimal_design(*arguments, **options), len(guesses)


def test_patterns_that_cannot_win_are_not_searched(monkeypatch):
    design, searched = searches_of(monkeypatch, PureBirth(3), 4, p=0.99)
    without_shortcuts(monkeypatch)
    thorough, every = searches_of(monkeypatch, PureBirth(3), 4, p=0.99)
    assert searched < 8 <= every
    assert design.exhaustive
    np.testing.assert_allclose(design.times, thorough.times, atol=1e-5)


@pytest.mark.parametrize("seed", range(25))
def test_ending_searches_early_changes_no_optimum(seed, monkeypatch):
    random = np.random.default_rng(seed)
    model, n = PureBirth(random.uniform(0.2, 5)), int(random.integers(3, 5))
    options = {"p": 1 - random.random() ** 2, "x0": int(random.choice([1, 1, 4, 50]))}
    design = optimal_design(model, n, **options)
    without_shortcuts(monkeypatch)
    thorough = optimal_design(model, n, **options)
    assert design.value == pytest.approx(thorough.value, rel=2e-9)
    np.testing.assert_allclose(design.times, thorough.times, atol=1e-5)


@pytest.mark.parametrize(("best", "arrives"), [(-1.0, True), (1e-3, False)])
def test_among_searched_ties_only_a_contender_goes_on_to_its_optimum(best, arrives):
    def objective(x, moves, _rtol):
        gradient = np.array([-4 * (x[0] - 0.2) ** 3, 1.0])
        return x[1] - 1 - (x[0] - 0.2) ** 4, gradient @ moves

    searched = {(False, False, True)}
    found = local_search(objective, np.array([0.6, 0.9]), 1e-8, threshold=best, searched=searched)
    assert found.scaled[1] == pytest.approx(1)
    assert (abs(found.scaled[0] - 0.2) < 0.01) == arrives


def test_the_efficiency_of_equal_spacing_keeps_its_digits_when_it_is_slow():
    design = optimal_design(PureBirth(1), 5, p=0.9)
    equal = fisher_information(PureBirth(1), np.arange(1, 6) / 5, p=0.9).matrix.item()
    assert design.efficiency_equal == pytest.approx(equal / design.value, rel=1e-7)


@pytest.mark.parametrize("n", [3, 5, 6, 7])
def test_a_polish_ends_on_fine_gradients_whatever_the_bias_of_rough_ones(n):
    optimum = np.arange(1, n) / n

    def objective(scaled, directions, rtol):
        return 0.0, (100 * rtol - np.sinh(5 * (scaled - optimum))) @ directions

    found = local.polish(objective, optimum + 0.01, 1e-9, 1e-4)
    np.testing.assert_allclose(found, optimum, rtol=0, atol=1e-6)


@pytest.mark.parametrize("seed", range(40))
def test_a_small_problem_has_the_objective_that_the_general_route_gives(seed):
    random = np.random.default_rng(seed)
    n, t_max = int(random.integers(1, 5)), 10 ** random.uniform(-3, 3)
    spec = DesignSpec(
        model=PureBirth(10 ** random.uniform(-3, 0.7) / t_max),
        n=n,
        t_max=t_max,
        p=random.uniform(0.01, 0.99),
        x0=int(random.choice([1, 3, 500])),
        criterion="DAET"[seed % 4],
        min_gap=random.choice([0, 0.1]) * t_max,
    )
    objective = DesignProblem.of(spec).objective()
    scaled = np.sort(random.choice([0, 1, *random.random(3)], n)) if seed else np.zeros(n)
    moves = tie_pattern(ties(scaled)).directions
    assert objective._small_problem
    value, gradient = objective.value_and_gradient(scaled, moves, 1e-4)
    values, gradients = objective.by_scenario(scaled, moves, 1e-4)
    assert value == pytest.approx(values[0], abs=1e-12)
    np.testing.assert_allclose(gradient, gradients[:, 0], rtol=1e-12)


@pytest.mark.parametrize(
    "changes",
    [
        {"priors": {"lam": Prior.uniform(1, 3)}, "criterion": "ElogD"},
        {"interest": ["growth-rate"]},
        {"estimate_p": True},
        {"earlier": EarlierCounts(np.eye(1), None, 1, (), 0.0, first_exact=False)},
        {"method": "diffusion", "x0": 500},
        {"p": 1},
        {"p": 1 - 1e-7},
        {"n": 5},
        {"t_max": 6},
    ],
    ids=lambda changes: next(iter(changes)),
)
def test_other_problems_take_the_general_route(changes):
    problem = DesignProblem.of(DesignSpec(model=PureBirth(2), **{"n": 2, "p": 0.8} | changes))
    scenarios = [next(problem.strategy.levels())] if "priors" in changes else []
    assert problem.objective(*scenarios)._small_problem is None


@pytest.mark.parametrize("baseline", [0.0, 1.0])
def test_the_value_that_comes_with_a_gradient_has_the_baseline_subtracted(baseline):
    problem = DesignProblem.of(DesignSpec(model=PureBirth(2), n=2, p=0.8))
    times = np.array([0.5, 1])
    value, _ = problem.objective(baseline=baseline).value_and_gradient(times, np.eye(2), 1e-9)
    expected = math.log(fisher_information(PureBirth(2), times, p=0.8).matrix.item()) - baseline
    assert value == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("size", [1, 2])
def test_equations_are_solved_or_found_singular_whatever_their_number(size):
    assert solved(4 * np.eye(size), np.ones(size)).tolist() == [0.25] * size
    with pytest.raises(np.linalg.LinAlgError):
        solved(np.zeros((size, size)), np.ones(size))


@pytest.mark.parametrize("name", CRITERIA)
@pytest.mark.parametrize("number", [3.5, 1e-200, 0.0, math.inf, math.nan])
def test_one_number_is_judged_alone_as_it_is_among_others(name, number):
    alone = CRITERIA[name].log_values(np.full((1, 1, 1, 1), number))
    among = CRITERIA[name].log_values(np.full((1, 2, 1, 1), number))
    np.testing.assert_allclose(alone, among[:, :1], rtol=1e-14, strict=True)


@pytest.mark.parametrize(
    ("x", "expected"),
    [
        ([0.2, 0.6], [0, 0.2, 0.2, 0.6, 1]),
        ([0.6, 0.2], [0, 0.6, 0.6, 0.6, 1]),
        ([-0.1, 1.1], [0, 0, 0, 1, 1]),
    ],
)
def test_a_pattern_keeps_its_ties_and_puts_stray_coordinates_in_order(x, expected):
    start = np.array([0, 0.3, 0.3, 0.7, 1])
    assert tie_pattern(ties(start)).scaled(np.array(x)).tolist() == expected
    assert early_counts(start) == 4

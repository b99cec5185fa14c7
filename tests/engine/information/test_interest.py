"""Designs for some unknowns, or for the growth rate, against plain linear algebra."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest

from popdesign import (
    AccuracyWarning,
    InputError,
    Linear,
    Poisson,
    Prior,
    PureBirth,
    Verhulst,
    custom_model,
    fisher_information,
    optimal_design,
)
from popdesign.engine.design.criteria import CRITERIA, LOCAL_CRITERIA
from popdesign.engine.information.matrices import profiled, standard_errors

MODEL, GROWTH = Linear(lam=0.5, mu=0.2), np.array([[1.0, -1.0]])
SMALL = {"x0": 3, "p": 0.7}
LARGE = {"x0": 300, "p": 0.7, "method": "diffusion"}
Confounded = custom_model(lambda z, a, b: a * b * z, lambda z: 0.2 * z, "confounded")
PLAIN = {
    "D": np.linalg.det,
    "A": lambda m: np.trace(np.linalg.inv(m)),
    "E": lambda m: np.linalg.eigvalsh(m)[0],
    "T": np.trace,
}


def random_information(size, seed=0):
    root = np.random.default_rng(seed).normal(size=(size, size + 2))
    return root @ root.T


def schur(matrix, kept):
    rest = [i for i in range(len(matrix)) if i not in kept]
    cross = matrix[np.ix_(kept, rest)]
    return matrix[np.ix_(kept, kept)] - cross @ np.linalg.solve(matrix[np.ix_(rest, rest)], cross.T)


def on_growth(times, model=MODEL, options=LARGE):
    matrix = fisher_information(model, times, **options).matrix
    return 1 / (GROWTH @ np.linalg.inv(matrix) @ GROWTH.T).item()


@pytest.mark.parametrize("kept", [[0], [1, 3], [0, 1, 2]])
def test_the_information_on_some_unknowns_is_the_schur_complement(kept):
    units = np.array([1e-4, 1, 1e3, 10])
    matrix = random_information(4) * np.outer(units, units)
    np.testing.assert_allclose(profiled(matrix, np.eye(4)[kept])[0], schur(matrix, kept), 1e-9)


def test_a_singular_matrix_identifies_only_its_own_direction():
    matrix, rows = 4 * GROWTH.T @ GROWTH, np.vstack([GROWTH, np.eye(2)])
    np.testing.assert_allclose(standard_errors(matrix, rows), [0.5, np.inf, np.inf])
    for name in LOCAL_CRITERIA:
        seen, lost = (replace(CRITERIA[name], interest=row[None, None]) for row in rows[:2])
        assert seen.value_of(matrix) == pytest.approx(0.25 if name == "A" else 4)
        assert lost.value_of(matrix) == (math.inf if name == "A" else 0)


@pytest.mark.parametrize("rows", [0, 1, 2])
@pytest.mark.parametrize("name", CRITERIA)
def test_linearised_against_finite_differences(name, rows):
    interest = np.random.default_rng(1).normal(size=(2, rows, 3)) if rows else None
    criterion = replace(CRITERIA[name], interest=interest)
    matrix, change = random_information(3), 1e-6 * (random_information(3, 2) - 3 * np.eye(3))
    below, here, above = (
        criterion.log_values(np.array([matrix + side * change] * 2))[1] for side in (-1, 0, 1)
    )
    value, derivative = criterion.linearised(matrix, 1)
    assert value == pytest.approx(here)
    assert (derivative * change).sum() == pytest.approx((above - below) / 2, rel=1e-5)


@pytest.mark.parametrize("options", [SMALL, LARGE], ids=["exact", "diffusion"])
def test_the_growth_rate_is_alpha_in_the_other_parameterisation(options):
    one = optimal_design(MODEL, 2, 4, interest="growth-rate", **options)
    other = optimal_design(Linear(alpha=0.3, rho=0.4), 2, 4, interest="alpha", **options)
    np.testing.assert_allclose(one.times, other.times, atol=0.02)
    assert one.value == pytest.approx(other.value, rel=1e-4)
    assert one.value == pytest.approx(on_growth(one.times, options=options), rel=1e-4)


@pytest.mark.slow
def test_no_point_of_a_dense_grid_is_better():
    options = {"x0": 3}
    design = optimal_design(MODEL, 2, 2, interest="growth-rate", **options)
    grid = itertools.combinations(np.linspace(0.1, 2, 20), 2)
    best = max(on_growth(times, options=options) for times in grid)
    assert best * (1 - 1e-6) <= design.value <= best * 1.001


@pytest.mark.parametrize("name", LOCAL_CRITERIA)
def test_each_local_criterion_judges_the_schur_complement(name):
    options = LARGE | {"estimate_p": True}

    def value(times):
        return PLAIN[name](schur(fisher_information(MODEL, times, **options).matrix, [0, 2]))

    design = optimal_design(
        MODEL, 3, 4, criterion=name, interest=["P", "lam"], step=1, repeats=False, **options
    )
    values = [value(times) for times in itertools.combinations([1, 2, 3, 4], 3)]
    assert design.value == pytest.approx(value(design.times), rel=1e-6)
    assert design.value == pytest.approx((min if name == "A" else max)(values), rel=1e-6)


@pytest.mark.parametrize("name", [name for name in CRITERIA if name not in LOCAL_CRITERIA])
def test_each_robust_criterion_judges_the_growth_rate(name):
    nodes, weights = np.polynomial.legendre.leggauss(8)
    lams = [0.4, 0.6, 0.8] if name.startswith("maximin") else 0.6 + 0.2 * nodes
    models, options = [MODEL.replace(lam=lam) for lam in lams], LARGE | {"interest": "growth-rate"}
    priors = {"lam": Prior.uniform(0.4, 0.8)}
    design = optimal_design(MODEL, 2, 4, criterion=name, priors=priors, **options)

    def value(times):
        each = np.array([on_growth(times, model) for model in models])
        if name == "maximin-efficiency":
            return min(each / [optimal_design(model, 2, 4, **options).value for model in models])
        if name == "maximin":
            return each.min()
        return weights / 2 @ (each if name == "ED" else np.log(each))

    assert design.value == pytest.approx(value(design.times), rel=1e-4)
    assert design.value >= value([2, 4]) - 1e-6


def test_the_plan_judges_the_interest():
    options = LARGE | {"interest": "growth-rate"}
    design = optimal_design(MODEL, 3, 4, compare=[1, 2], **options)

    def efficiency(times):
        return on_growth(times) / design.value

    assert design.efficiency_equal == pytest.approx(efficiency([4 / 3, 8 / 3, 4]))
    assert design.efficiency_compared == pytest.approx(efficiency([1, 2]))
    left = [efficiency(np.delete(design.times, i)) for i in range(3)]
    np.testing.assert_allclose(design.missed_visits(), left, rtol=1e-4)
    assert 0.95 <= min(map(efficiency, itertools.product(*design.windows(0.95)))) < 0.96
    guess = design.wrong_guesses()[1]
    truth = MODEL.replace(lam=1)
    best = optimal_design(truth, 3, 4, **options).value
    assert (guess.parameter, guess.factor) == ("lam", 2)
    assert guess.efficiency == pytest.approx(on_growth(design.times, truth) / best, abs=2e-3)
    assert design.fewest_replicates(0.01) == math.ceil(1 / design.value / (0.3 * 0.01) ** 2)


def test_confounded_parameters_with_an_identified_growth_rate():
    model = Confounded(a=2, b=0.25)
    with pytest.raises(InputError, match="cannot identify a, b"):
        optimal_design(model, 2, 2, **SMALL)
    design = optimal_design(model, 2, 2, interest="growth-rate", **SMALL)
    plain = optimal_design(MODEL, 2, 2, known="mu", **SMALL)
    np.testing.assert_allclose(design.times, plain.times, atol=0.02)
    assert design.value == pytest.approx(plain.value, rel=1e-4)
    np.testing.assert_allclose(design.missed_visits(), plain.missed_visits(), atol=0.01)
    expected = {"a": math.inf, "b": math.inf, "growth_rate": plain.value**-0.5}
    assert design.precision().standard_errors == pytest.approx(expected, rel=1e-4)
    assert len(design.fewest_visits(0.5, replicates=10).times) == 1
    with pytest.warns(AccuracyWarning, match="cannot identify a\\."):
        fisher_information(model, [1, 2], interest="a", **SMALL)


def test_the_fewest_visits_identify_what_the_criterion_judges():
    """One count gives the growth rate of this model, but two are needed for both its unknowns."""
    model = custom_model(lambda z, lam: lam * z, lambda z, mu: mu * z)(lam=0.5, mu=0.2)
    options = {"x0": 1, "p": 0.5, "estimate_p": True}
    design = optimal_design(model, 3, 1, **options)
    found = design.fewest_visits(0.5, "growth-rate", replicates=10**6)
    assert np.isfinite(list(found.precision().standard_errors.values())).all()


def test_the_growth_rate_of_pure_birth_is_lam():
    one, other = (optimal_design(PureBirth(2), 2, p=0.9, interest=x) for x in ((), "growth rate"))
    np.testing.assert_allclose(one.times, other.times, atol=1e-6)
    assert one.value == pytest.approx(other.value)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (MODEL, {"interest": "growth"}, "Did you mean 'growth_rate'"),
        (MODEL, {"interest": "p"}, "p is taken as known. Set estimate_p"),
        (MODEL, {"interest": "mu", "known": "mu"}, "unknown interest 'mu'"),
        (MODEL, {"interest": ["lam", "mu", "growth-rate"]}, "follows from the others"),
        (Poisson(2), {"interest": "growth-rate"}, "does not depend on the unknowns"),
        (
            Verhulst(0.8, 0.3, 0.02, 0.01),
            {"interest": "growth-rate", "known": ["lam", "mu"]},
            "does not depend on the unknowns",
        ),
    ],
)
def test_an_interest_that_cannot_be_judged_is_refused(model, options, message):
    with pytest.raises(InputError, match=message):
        fisher_information(model, [1, 2], **options)

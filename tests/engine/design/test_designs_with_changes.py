"""Designs and their diagnostics, where the rates or p change during the study."""

from itertools import combinations_with_replacement

import numpy as np
import pytest

from popdesign import SIS, Linear
from popdesign.engine.design.optimal import design_for
from popdesign.engine.design.problem import DesignProblem
from popdesign.engine.design.spec import DesignSpec
from tests.plain import piecewise


def spec_of(model, parameter, coefficient, change=1.3, **options):
    formula = {
        "formula": f"{parameter} ~ frost",
        "coefficients": {f"{parameter}:frost": coefficient},
    }
    options = {"n": 2, "t_max": 3, "known": ("lam",)} | options
    return DesignSpec(model=model, covariates={"frost": {0: 0, change: 1}}, **formula, **options)


@pytest.mark.parametrize(
    ("model", "parameter", "coefficient", "options"),
    [
        (SIS(1.5, 0.4, 12), "mu", 1.2, {"x0": 3, "p": 0.8}),
        (SIS(1.5, 0.4, 12), "mu", 1.2, {"x0": 3}),
        (SIS(1.5, 0.4, 12), "p", -2.5, {"x0": 3, "p": 0.9}),
        (Linear(0.6, 0.3), "mu", 1.2, {"x0": 1e6, "p": 0.8}),
        (Linear(0.6, 0.3), "p", -2.5, {"x0": 1e6, "p": 0.9, "n": 3}),
    ],
)
@pytest.mark.slow
def test_no_schedule_of_a_grid_is_better(model, parameter, coefficient, options):
    design = design_for(spec := spec_of(model, parameter, coefficient, **options))
    assert design.method == ("exact" if spec.x0 < 100 else "diffusion")
    problem, points = DesignProblem.of(spec), np.append(np.linspace(0.1, 3, 30), [1.299, 1.3])
    grid = np.array(list(combinations_with_replacement(np.sort(points), spec.n)))
    grid = grid[(np.diff(grid) >= problem.space.min_gap).all(axis=1)]
    objective = problem.objective().loosened(1e-4)
    assert objective.values(design.times[None])[0] > objective.values(grid).max() - 2e-4


def test_a_count_is_made_at_the_change_or_just_before_p_falls():
    at_kink = design_for(spec_of(SIS(1.5, 0.4, 12), "mu", 1.2, x0=3))
    assert at_kink.times[0] == 1.3
    before = design_for(spec_of(SIS(1.5, 0.4, 12), "p", -2.5, x0=3, p=0.9))
    assert 1.299 < before.times[0] <= before.windows()[0, 1] < 1.3


def test_a_decline_that_ends_does_not_cut_the_study_short():
    options = {"x0": 1000, "t_max": 10, "method": "diffusion"}
    ends, goes_on = (spec_of(Linear(1, 4), "mu", x, change=1, **options) for x in (-2, -0.5))
    assert DesignProblem.of(ends).space.t_max == 10
    decay = 4 * np.exp(-0.5) - 1
    assert DesignProblem.of(goes_on).space.t_max == pytest.approx(1 + (np.log(200) - 3) / decay)


def test_the_diagnostics_follow_the_segments():
    design = design_for(spec_of(SIS(1.5, 0.4, 12), "mu", 1.5, x0=2, p=0.6, rtol=1e-3))

    def rates(time, z):
        return 1.5 * z * (1 - z / 12), 0.4 * np.exp(1.5 * (time > 1.3)) * z

    start, risks = np.eye(13)[2], design.risks()
    unseen = piecewise.probabilities(rates, [1.3], lambda _: 0.6, start, design.times, [0, 0])
    extinct = (start @ piecewise.transition(rates, [1.3], 0, design.times[-1], 13))[0]
    assert (risks.extinct, risks.nothing_seen) == pytest.approx((extinct, unseen))
    assert list(design.precision().values) == ["mu", "mu:frost", "growth_rate"]
    assert design.missed_visits()[-1] == 0  # No earlier count tells of the frost.
    assert all(0.5 < guess.efficiency <= 1 for guess in design.wrong_guesses())
    assert len(design.fewest_visits(0.2, replicates=200).times) == 2

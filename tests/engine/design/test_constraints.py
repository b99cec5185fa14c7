"""Designs on whole days, on allowed times, around fixed visits and without repeats."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from popdesign import (
    SIS,
    InputError,
    Linear,
    Prior,
    PureBirth,
    PureDeath,
    fisher_information,
    optimal_design,
)
from popdesign.engine import limits
from popdesign.engine.design.optimizers import exchange
from popdesign.engine.design.space import Constraints

pytestmark = pytest.mark.filterwarnings("ignore:.*diffusion:popdesign.AccuracyWarning")

LARGE = {"x0": 60, "method": "diffusion"}
DAYS = np.arange(1.0, 11)


def schedules(n, times, fixed=(), min_gap=0.0, repeats=True):
    """Every schedule that keeps the rules, the plain way."""
    for free in itertools.combinations_with_replacement(times, n - len(fixed)):
        pairs = [*itertools.combinations(free, 2), *itertools.product(free, fixed)]
        gaps = [abs(a - b) for a, b in pairs]
        if all(gap >= min_gap for gap in [*gaps, *free]) and (repeats or all(gaps)):
            yield sorted([*free, *fixed])


def determinant(model, times, **options):
    return np.linalg.det(fisher_information(model, times, **options).matrix)


@pytest.mark.parametrize(
    ("model", "n", "options", "rules"),
    [
        (PureBirth(0.15), 3, {"p": 0.6}, {}),
        (PureBirth(0.15), 3, {"p": 0.3}, {"repeats": False}),
        (PureBirth(0.3), 4, {}, {"fixed": [4.5], "min_gap": 2}),
        (SIS(2, 0.3, 1000), 4, LARGE | {"p": 0.5}, {"fixed": [7]}),
        (SIS(3, 0.3, 12), 3, {"x0": 2}, {"repeats": False}),
    ],
)
def test_whole_days_are_the_best_of_all(model, n, options, rules, monkeypatch):
    every = list(schedules(n, DAYS, **rules))
    best = max(determinant(model, times, **options) for times in every)
    tried = optimal_design(model, n, 10, step=1, **options, **rules)
    monkeypatch.setattr(exchange, "evaluations", lambda *_: 1)
    searched = optimal_design(model, n, 10, allowed=DAYS[::-1], **options, **rules)
    assert (tried.exhaustive, searched.exhaustive) == (True, False)
    for design in (tried, searched):
        assert design.times.tolist() in every
        assert design.value == pytest.approx(best, rel=1e-7)


def test_rounding_is_not_enough():
    model, allowed = PureBirth(2), [0.1, 0.85, 1]
    free = optimal_design(model, 3, p=0.5).times
    rounded = [min(allowed, key=lambda time: abs(time - ideal)) for ideal in free]
    design = optimal_design(model, 3, p=0.5, allowed=allowed)
    assert design.value > 1.005 * determinant(model, rounded, p=0.5)


@given(
    times=st.sets(st.integers(0, 9), min_size=1),
    fixed=st.sets(st.sampled_from([1, 2.5, 6]), max_size=2),
    free=st.integers(1, 3),
    min_gap=st.sampled_from([0, 1, 2]),
    repeats=st.booleans(),
)
def test_candidate_times_give_just_the_schedules_that_keep_the_rules(
    times, fixed, free, min_gap, repeats
):
    n, constraints = (
        free + len(fixed),
        Constraints(None, tuple(sorted(times)), tuple(sorted(fixed)), repeats),
    )
    expected = sorted(schedules(n, sorted(times), sorted(fixed), min_gap, repeats))
    if not expected:
        with pytest.raises(InputError, match="leave room for"):
            constraints.candidates(n, 9, min_gap)
        return
    candidates = constraints.candidates(n, 9, min_gap)
    assert sorted(candidates.schedules(candidates.all_selections()).tolist()) == expected
    assert candidates.count() == len(expected)
    for later in (True, False):
        selections = candidates.pushed(np.random.default_rng(0).integers(-2, 12, (5, free)), later)
        assert all(schedule in expected for schedule in candidates.schedules(selections).tolist())


@pytest.mark.parametrize("long_seconds", [60, 0], ids=["usual", "brief"])
def test_fixing_an_optimal_time_leaves_the_others(long_seconds, monkeypatch):
    monkeypatch.setattr(limits, "PATIENT_SECONDS", long_seconds)
    free = optimal_design(PureBirth(3), 5)
    design = optimal_design(PureBirth(3), 5, fixed=[free.times[1]])
    assert design.times[1] == free.times[1]
    assert design.times == pytest.approx(free.times, abs=2e-4 if long_seconds else 2e-2)


def test_free_time_around_a_fixed_visit():
    design = optimal_design(PureBirth(2), 3, p=0.8, fixed=[0.6], min_gap=0.25)
    grid = schedules(3, np.arange(5, 21) / 20, [0.6], 0.25 - 1e-9)
    assert design.value + 1e-9 >= max(determinant(PureBirth(2), times, p=0.8) for times in grid)
    assert np.diff(design.times, prepend=0).min() >= 0.25 - 1e-9


def test_fixed_visits_may_be_closer_than_the_gap():
    design = optimal_design(PureBirth(2), 3, fixed=[0.1, 0.11], min_gap=0.6)
    assert design.times.tolist() == [0.1, 0.11, 1]
    assert design.windows(0.1)[-1, 0] == pytest.approx(0.71)


def test_no_repeats_in_free_time_keeps_a_gap():
    assert optimal_design(PureBirth(2), 2, p=0.1, repeats=False).times.tolist() == [0.99, 1]


def test_the_worst_case_over_a_prior_on_whole_days():
    priors, options = {"lam": Prior.uniform(1, 2)}, LARGE | {"known": "mu"}
    design = optimal_design(
        SIS(1.5, 0.3, 1000), 2, 6, step=1, criterion="maximin", priors=priors, **options
    )

    def worst(times):
        return min(determinant(SIS(lam, 0.3, 1000), times, **options) for lam in (1, 1.5, 2))

    assert design.times.tolist() == max(schedules(2, DAYS[:6]), key=worst)


def test_times_that_come_after_a_population_has_gone():
    design = optimal_design(PureDeath(1), 2, 100, x0=20, allowed=[30, 40, 50], repeats=False)
    assert design.times.tolist() == [30, 40]


def test_steps_are_the_decimals_that_people_mean():
    assert optimal_design(PureBirth(2), 3, 0.7, step=0.1).times.tolist() == [0.3, 0.5, 0.7]


def test_equal_spacing_keeps_the_constraints_too():
    design = optimal_design(PureBirth(0.5), 2, 10, allowed=[1, 4, 7, 10])
    nearest = determinant(PureBirth(0.5), [4, 10])
    assert design.efficiency_equal == pytest.approx(nearest / design.value)


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ({"step": 0}, "step is 0"),
        ({"step": 2}, "room for 0 up to time 1"),
        ({"step": 1e-9}, "larger step"),
        ({"step": 0.5, "repeats": False}, "room for 2"),
        ({"allowed": []}, "room for 0"),
        ({"allowed": "soon"}, "allowed: .*soon"),
        ({"fixed": [-1]}, "fixed: a time is -1"),
        ({"fixed": [2]}, "after t_max"),
        ({"fixed": [0.1, 0.2, 0.3, 0.4]}, "4 visits are fixed"),
        ({"fixed": [0.5, 0.5], "repeats": False}, "0.5 is fixed twice"),
    ],
)
def test_constraints_that_cannot_be_met(rules, message):
    with pytest.raises(InputError, match=message):
        optimal_design(Linear(2, 1), 3, **rules)

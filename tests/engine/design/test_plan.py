"""What a design says of itself, against closed forms, brute force and simulation."""

import datetime
import itertools
import math
import pickle

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from popdesign import (
    SIS,
    AccuracyWarning,
    Calendar,
    InputError,
    Linear,
    Migration,
    Poisson,
    Prior,
    PureBirth,
    PureDeath,
    Ricker,
    custom_model,
    fisher_information,
    optimal_design,
    simulate,
)
from popdesign.engine.design.diagnostics.risks import risks
from popdesign.engine.design.diagnostics.sample_size import complete_information
from popdesign.engine.information.spec import InformationSpec
from popdesign.engine.models.growth import growth_rate
from popdesign.engine.observation import Binomial, FixedSize
from popdesign.engine.study.description import Group, Study

pytestmark = pytest.mark.filterwarnings("ignore:.*diffusion:popdesign.AccuracyWarning")

CROWD = {"x0": 60, "method": "diffusion"}


def score(model, times, **options):
    """Ratios of this are D-efficiencies."""
    matrix = fisher_information(model, times, rtol=1e-6, **options).matrix
    return max(np.linalg.det(matrix), 0) ** (1 / len(matrix))


def choices(windows, count):
    """Corners, points near and far from them, and visits that meet."""
    low, high = windows.T
    shares = np.random.default_rng(1).beta(0.3, 0.3, (count, len(low)))
    shares[::2] = shares[::2].round()
    times = low + shares * (high - low)
    times[::3] = np.maximum.accumulate(times[::3], axis=1)
    corners = list(itertools.product(*windows)) if len(low) < 6 else []
    return np.vstack([times.clip(low, high), *corners])


def test_errors_of_pure_birth_from_one_count():
    precision = optimal_design(PureBirth(2), 1, x0=3).precision(replicates=5)
    error = math.sqrt((1 - math.exp(-2)) / 15)
    assert precision.standard_errors == pytest.approx({"lam": error, "growth_rate": error})
    assert precision.relative_errors["lam"] == pytest.approx(error / 2)


def test_the_growth_rate_has_one_error_however_the_model_is_given():
    by_rates, by_growth = (
        optimal_design(model, 3, 5, **CROWD).precision()
        for model in (SIS(4, 0.5, 1000), SIS(alpha=3.5, rho=0.125, ceiling=1000))
    )
    for precision in (by_rates, by_growth):
        assert precision.values["growth_rate"] == pytest.approx(3.5)
        assert precision.standard_errors["growth_rate"] == pytest.approx(
            by_growth.standard_errors["alpha"], rel=1e-3
        )


def test_the_growth_rate_with_crowding_and_unknown_detection():
    model = Ricker(1.2, 0.3, 0.001, 1)
    design = optimal_design(model, 5, 20, p=0.7, estimate_p=True, known=["c"], **CROWD)
    contrast = np.array([1, -1, 0, 0])
    error = math.sqrt(contrast @ np.linalg.solve(design.matrix, contrast))
    precision = design.precision()
    assert precision.relative_errors["growth_rate"] == pytest.approx(error / 0.9)
    assert precision.values["p"] == 0.7


@pytest.mark.parametrize(
    "model",
    [
        SIS(0.7, 0.2, 10),
        Migration(0.7, 0.2, 100),
        custom_model(lambda z, r, a: r * z + a, lambda z: 0.2 * z)(r=0.7, a=100),
        custom_model(lambda z, r: r * z * math.exp(-z), lambda z: 0.2 * z)(r=0.7),
    ],
    ids=repr,
)
def test_neither_crowding_nor_immigration_enters_the_growth_rate(model):
    assert growth_rate(model) == pytest.approx(0.5, rel=1e-5)


def test_growth_rates_of_zero_or_without_meaning():
    steady = optimal_design(Migration(1e-3, 1e-3, 100), 3, known="a", **CROWD)
    assert steady.precision().relative_errors["growth_rate"] == math.inf
    assert math.isfinite(steady.precision().standard_errors["growth_rate"])
    with pytest.raises(InputError, match="growth_rate is 0"):
        steady.fewest_replicates(0.1, of="growth rate")
    assert list(optimal_design(Poisson(3), 1).precision().values) == ["lam"]


def test_replicates_saved_make_up_for_a_worse_schedule():
    design = optimal_design(PureBirth(2), 3, compare=[0.2, 0.4, 0.6])
    gains = design.gains(replicates=10)
    worse = score(PureBirth(2), [0.2, 0.4, 0.6])
    assert (10 + gains["compared"].replicates_saved) * worse == pytest.approx(10 * design.value)
    assert (gains["equal"].negligible, gains["compared"].negligible) == (True, False)


@pytest.mark.parametrize("rival", [[1], [0.5, 1], [0.3, 0.5, 0.8, 1]], ids=len)
@pytest.mark.parametrize(
    ("model", "options"),
    [(PureBirth(2), {"p": 0.9}), (SIS(3, 1, 8), {"known": "mu"}), (PureBirth(2), CROWD)],
)
def test_any_schedule_can_be_compared_and_may_be_better(model, options, rival):
    design = optimal_design(model, 2, allowed=[0.1, 1], compare=rival, **options)
    expected = score(model, rival, **options) / design.value
    assert design.efficiency_compared == pytest.approx(expected, rel=2e-5)
    assert (expected > 1) == (len(rival) > 1)


def test_a_costly_schedule_is_compared_by_sampling_and_says_so(monkeypatch):
    monkeypatch.setattr("popdesign.engine.limits.COMFORTABLE_SECONDS", 0)
    weekly = np.arange(1, 6) / 5
    with pytest.warns(AccuracyWarning, match="0.4% off"):
        design = optimal_design(PureBirth(2), 2, p=0.8, compare=weekly)
    monkeypatch.undo()
    exact = score(PureBirth(2), weekly, p=0.8) / design.value
    assert 1e-7 < abs(design.efficiency_compared / exact - 1) < 0.004


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "n", "t_max", "options", "efficiency"),
    [
        (PureBirth(2), 3, 1, {"p": 0.9}, 0.95),
        (PureBirth(2), 3, 1, {"p": 0.2}, 0.8),
        (PureBirth(2), 10, 1, {}, 0.99),
        (SIS(4, 0.5, 8), 4, 15, {"x0": 2}, 0.9),
        (SIS(4, 0.5, 1000), 7, 10, CROWD | {"p": 0.7}, 0.95),
    ],
)
def test_any_choice_in_the_windows_will_do_and_little_more(model, n, t_max, options, efficiency):
    design = optimal_design(model, n, t_max, **options)
    windows, best = design.windows(efficiency), score(model, design.times, **options)
    assert (
        np.diff([[0] * n, windows[:, 0], design.times, windows[:, 1], [t_max] * n], axis=0) >= 0
    ).all()
    assert min(score(model, t, **options) for t in choices(windows, 100)) >= efficiency * best
    wider = (windows + 0.4 * (windows - design.times[:, None])).clip(0, t_max)
    assert min(score(model, t, **options) for t in choices(wider, 100)) < efficiency * best


@settings(max_examples=15)
@given(lam=st.floats(0.2, 8), n=st.integers(1, 12), efficiency=st.sampled_from([0.7, 0.9, 0.995]))
@example(lam=3.7, n=6, efficiency=0.8)
def test_windows_of_perfect_counts(lam, n, efficiency):
    """The formula is quick enough to meet the rare ways of bunching that lose most."""
    design = optimal_design(PureBirth(lam), n)
    times = np.sort(choices(design.windows(efficiency), 20_000))
    gaps = np.diff(times, prepend=0).clip(1e-300)
    information = (np.exp(lam * (times - gaps)) * gaps**2 / -np.expm1(-lam * gaps)).sum(axis=1)
    assert information.min() >= efficiency * design.value


@pytest.mark.parametrize("rules", [{"repeats": False}, {"min_gap": 3}])
def test_windows_keep_the_constraints(rules):
    design = optimal_design(PureBirth(0.03), 4, 30, step=1, fixed=[12.5], **rules)
    low, high = design.windows(0.9).T
    free = design.times != 12.5
    assert low[~free] == high[~free] == 12.5
    assert (np.append(low[free], high[free]) % 1 == 0).all()
    assert (low[1:] - high[:-1] >= rules.get("min_gap", 0.5)).all()
    assert (high - low).sum() > 10


def test_windows_under_a_prior():
    options = CROWD | {"known": "mu"}
    priors = {"lam": Prior.uniform(1, 3)}
    design = optimal_design(SIS(2, 0.3, 1000), 2, 6, criterion="maximin", priors=priors, **options)
    worst = min(
        score(SIS(lam, 0.3, 1000), times, **options)
        for times in choices(design.windows(), 10)
        for lam in np.linspace(1, 3, 5)
    )
    assert 0.95 <= worst / design.value < 0.96


def test_missed_visits():
    design = optimal_design(PureBirth(2), 3, p=0.9)
    left = [score(PureBirth(2), np.delete(design.times, i), p=0.9) for i in range(3)]
    assert design.missed_visits() == pytest.approx(np.divide(left, design.value), rel=1e-3)
    assert optimal_design(Migration(1, 2, 90), 2, **CROWD).missed_visits().tolist() == [0, 0]


def test_a_method_that_takes_only_two_counts():
    rough, exact = (
        optimal_design(PureBirth(2), 2, p=0.9, method=name) for name in ("approximation", "exact")
    )
    assert rough.windows() == pytest.approx(exact.windows(), abs=0.05)
    assert rough.missed_visits() == pytest.approx(exact.missed_visits(), abs=0.05)


def test_wrong_guesses_are_judged_against_the_best_under_the_same_constraints():
    design = optimal_design(PureBirth(2), 3, p=0.5, min_gap=0.05)
    guesses = design.wrong_guesses(1.5)
    assert [(g.parameter, g.factor) for g in guesses] == [("lam", 1 / 1.5), ("lam", 1.5)]
    for guess in guesses:
        truth = PureBirth(2 * guess.factor)
        best = optimal_design(truth, 3, p=0.5, min_gap=0.05).value
        assert guess.efficiency == pytest.approx(score(truth, design.times, p=0.5) / best, abs=2e-3)


def test_visits_after_a_wrongly_guessed_death_count_as_missed():
    design = optimal_design(PureDeath(1), 1, 6, x0=5000, method="diffusion")
    early, best = (time**2 / math.expm1(0.1 * time) for time in (design.times[0], 6))
    efficiencies = [guess.efficiency for guess in design.wrong_guesses(10)]
    assert efficiencies == [pytest.approx(early / best, abs=2e-3), 0]


def test_a_wrong_guess_that_no_model_has():
    design = optimal_design(Linear(alpha=1, rho=0.6), 2, known="alpha", **CROWD)
    assert [math.isnan(guess.efficiency) for guess in design.wrong_guesses()] == [False, True]


@pytest.mark.parametrize(
    ("lam", "mu", "x0", "p"),
    [(2, 0, 1, 0.1), (1, 0.9, 2, 0.4), (5, 1, 1, 1), (0.5, 3, 2000, 0.001), (4, 0, 1, 0.001)],
)
def test_risks_against_the_generating_function(lam, mu, x0, p):
    def generating(s, time):
        shrunk = (mu - lam * s) * math.exp((mu - lam) * time)
        return (mu * (1 - s) - shrunk) / (lam * (1 - s) - shrunk)

    found = risks(
        Study(Linear(lam, mu), Binomial(p), [Group(FixedSize(x0), np.array([1.0, 3, 3]))])
    )
    unseen = generating((1 - p) * generating((1 - p) ** 2, 2), 1) ** x0
    assert found.extinct == pytest.approx(generating(0, 3) ** x0, abs=found.error + 1e-12)
    assert found.nothing_seen == pytest.approx(unseen, abs=found.error + 1e-12)
    assert found.error < (0.05 if p < 0.01 else 1e-3)


@pytest.mark.parametrize("model", [SIS(1.5, 1, 20), Migration(0.2, 1, 0.5)], ids=repr)
def test_risks_against_simulation(model):
    paths = simulate(model, [1, 4], x0=2, p=0.3, paths=20_000, seed=0)
    found = risks(Study(model, Binomial(0.3), [Group(FixedSize(2), paths.times)]))
    for_good = (paths.sizes[:, -1] == 0).mean() if isinstance(model, SIS) else 0
    assert found.extinct == pytest.approx(for_good, abs=0.015)
    assert found.nothing_seen == pytest.approx((~paths.counts.any(axis=1)).mean(), abs=0.015)


def test_cautions():
    assert optimal_design(PureBirth(2), 3, p=0.9).cautions() == []
    recounts, unseen = optimal_design(PureBirth(2), 2, p=0.1).cautions()
    assert "independent recounts" in recounts
    assert "37% of never being seen" in unseen
    [gone] = optimal_design(PureDeath(1), 1, x0=2, p=1, fixed=[0.5]).cautions()[:1]
    assert f"{(1 - math.exp(-0.5)) ** 2:.0%} of dying out" in gone


def test_fewest_replicates():
    design = optimal_design(SIS(4, 0.5, 1000), 3, 5, **CROWD)
    for of, name in ((None, "mu"), ("lambda", "lam")):
        fewest = design.fewest_replicates(0.02, of)
        errors = [design.precision(count).relative_errors[name] for count in (fewest, fewest - 1)]
        assert errors[0] <= 0.02 < errors[1]


@pytest.mark.parametrize("n", [1, 3, 10])
def test_fewest_visits(n):
    error = optimal_design(PureBirth(4), n).precision(2).relative_errors["lam"]
    design = optimal_design(PureBirth(4), 2).fewest_visits(1.00001 * error, replicates=2)
    assert len(design.times) == n


def test_targets_that_no_visits_reach():
    limit = math.expm1(2) ** -0.5
    with pytest.raises(InputError, match=f"no number of visits .* {limit:.1%}. Use at least 16 "):
        optimal_design(PureBirth(2), 2).fewest_visits(0.1)
    with pytest.raises(
        InputError, match=r"up to 2 visits, and the constraints .* Use 2 replicates"
    ):
        optimal_design(PureBirth(2), 1, step=0.5, repeats=False).fewest_visits(1.001 * limit)


@pytest.mark.parametrize("model", [SIS(3, 1, 12), Linear(1, 0.5)], ids=repr)
def test_watching_without_a_break_is_the_limit_of_many_counts(model):
    limit = complete_information(InformationSpec(model=model, x0=2).experiment(1.0))
    many = fisher_information(model, np.arange(1, 513) / 512, x0=2, rtol=1e-6).matrix
    assert many == pytest.approx(limit, abs=0.03 * limit.max())
    assert np.linalg.eigvalsh(limit - many).min() > 0


def test_watching_a_large_population():
    limit = complete_information(InformationSpec(model=Linear(3, 1), x0=5000).experiment(2.0))
    assert limit == pytest.approx(np.diag([1 / 3, 1]) * 5000 * math.expm1(4) / 2)


def test_designs_can_be_pickled():
    design = optimal_design(PureBirth(2), 2, criterion="ElogD", priors={"lam": Prior.gamma(9, 0.2)})
    assert (pickle.loads(pickle.dumps(design)).windows() == design.windows()).all()
    own = optimal_design(custom_model(lambda z, r: r, lambda z: 0)(r=3), 1)
    assert pickle.loads(pickle.dumps(own)).precision() == own.precision()


@pytest.mark.parametrize(
    "ask",
    [
        lambda: optimal_design(Linear(2, 1), 2, method="diffusion"),
        lambda: optimal_design(PureDeath(1), 1, 50, **CROWD),
        lambda: optimal_design(PureDeath(1), 1, 50, **CROWD).fewest_visits(0.5),
        lambda: fisher_information(Linear(2, 1), [1], method="diffusion"),
    ],
)
def test_warnings_point_at_the_caller(ask):
    with pytest.warns(AccuracyWarning) as caught:
        ask()
    places = {(warning.filename, warning.lineno) for warning in caught}
    assert places == {(__file__, ask.__code__.co_firstlineno)}


def test_calendar():
    calendar = Calendar(datetime.date(2028, 2, 27), "Week")
    assert calendar.times(["2028-03-05", "2028-03-01 12:00"]).tolist() == [1, 0.5]
    assert calendar.dates([3 * calendar.day]) == [datetime.datetime(2028, 3, 1)]
    with pytest.raises(InputError, match="before the start"):
        calendar.times(["2028-02-26"])

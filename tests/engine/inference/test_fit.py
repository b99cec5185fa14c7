import numpy as np
import pytest
from scipy import optimize

from popdesign import (
    SIS,
    AccuracyWarning,
    Hassell,
    InputError,
    Linear,
    Poisson,
    PureBirth,
    PureDeath,
    Ricker,
    Series,
    custom_model,
    fit,
    simulate,
    simulate_events,
)
from popdesign.engine.inference.estimators.em import ACCELERATORS, TECHNIQUES
from popdesign.engine.inference.estimators.least_squares import MEANS
from popdesign.engine.inference.spec import FitSpec
from popdesign.engine.models import MODELS
from popdesign.engine.options import OneOf, options_of
from tests.support.robins import BEST_OF_TWO, ROBINS, TWO_UNKNOWNS
from tests.support.spellings import assert_same_however_spelt

quietly = pytest.mark.filterwarnings("ignore::popdesign.AccuracyWarning")


def simulated(model, times, paths=1, x0=10, **options):
    drawn = simulate(model, times, x0=x0, paths=paths, seed=1, **options)
    return [Series([0, *times], [x0, *counts]) for counts in drawn.counts]


# From plain implementations with matrix exponentials.
@pytest.mark.parametrize(
    ("model", "options", "estimates", "errors", "capacity", "best"),
    [
        (
            Ricker,
            {},
            [0.387901, 0.123572, 0.0109955, 1.71218],
            [0.09980, 0.05683, 0.002670, 1.2676],
            98.376,
            -54.756655,
        ),
        (
            Ricker,
            {"known": {"mu": 0.25}},
            [0.490369, 0.0090352, 1.97856],
            [0.09762, 0.002966, 1.9167],
            90.650,
            -56.096359,
        ),
        (
            Ricker,
            {"known": TWO_UNKNOWNS},
            [0.546353, 0.0072478],
            [0.10016, 0.003327],
            107.868,
            BEST_OF_TWO,
        ),
        (Linear, {}, [0.318382, 0.190292], None, None, -58.358438),
        (Linear, {"p": 0.8, "first_exact": True}, [0.280725, 0.149053], None, None, -60.095423),
    ],
)
def test_black_robins(model, options, estimates, errors, capacity, best):
    result = fit(model, ROBINS, noise="none", **options)
    assert result.converged
    assert result.log_likelihood == pytest.approx(best, abs=1e-6)
    assert result.aic == pytest.approx(2 * len(estimates) - 2 * best)
    assert list(result.estimates.values()) == pytest.approx(estimates, rel=5e-5)
    assert result.capacity == pytest.approx(capacity, abs=2e-3)
    assert result.growth_rate == pytest.approx(result.model.lam - result.model.mu)
    assert errors is None or list(result.standard_errors.values()) == pytest.approx(
        errors, rel=1e-3
    )


@quietly
@pytest.mark.parametrize("name", sorted(MODELS))
def test_every_model_is_fitted_at_least_as_well_as_by_the_truth(name):
    values = {"lam": 1.2, "mu": 0.3, "a": 0.04, "b": 0.02, "c": 1.3, "ceiling": 30}
    values = {q.name: values[q.name] for q in MODELS[name].quantities}
    data = simulated(MODELS[name](**values), [0.3, 1, 1.2, 2], paths=4)
    known = {"ceiling": 30} if "ceiling" in values else {}
    pinned = {key: (value * (1 - 1e-9), value) for key, value in values.items() if key not in known}
    result = fit(MODELS[name], data, known=known)
    assert result.converged
    assert (
        result.log_likelihood >= fit(MODELS[name], data, known=known, bounds=pinned).log_likelihood
    )


def test_a_custom_model_and_the_other_parameters():
    own = custom_model(lambda z, r, k: r * z * np.exp(-z / k), lambda z: 0.25 * z)
    assert fit(own, ROBINS, noise="none").log_likelihood == pytest.approx(BEST_OF_TWO, abs=1e-6)
    assert fit(Linear, ROBINS, start={"alpha": 0.1}, noise="none").estimates == pytest.approx(
        {"alpha": 0.12809, "rho": 0.59768}, abs=1e-5
    )


@pytest.mark.parametrize("technique", TECHNIQUES)
@pytest.mark.parametrize("accelerator", ACCELERATORS)
def test_every_kind_of_em_reaches_the_maximum(technique, accelerator):
    data = simulated(Linear(0.6, 0.4), [0.5, 1, 2], paths=3, x0=5)
    result = fit(Linear, data, estimator="em", technique=technique, accelerator=accelerator)
    assert result.converged
    assert result.log_likelihood == pytest.approx(fit(Linear, data).log_likelihood, abs=1e-6)


def test_acceleration_is_what_gets_em_there_in_time():
    assert fit(Ricker, ROBINS, estimator="em", max_iterations=25).log_likelihood == pytest.approx(
        -54.756655, abs=1e-6
    )
    with pytest.warns(AccuracyWarning, match="did not converge"):
        plain = fit(Ricker, ROBINS, estimator="em", accelerator="none", max_iterations=25)
    assert not plain.converged
    assert set(plain.standard_errors.values()) == {None}


@pytest.mark.parametrize("mean", MEANS)
def test_least_squares_of_linear_growth_is_a_regression(mean):
    before, after = ROBINS.counts[:-1], ROBINS.counts[1:]
    result = fit(Linear, ROBINS, known={"mu": 0.1}, estimator="least-squares", mean=mean)
    assert result.estimates["lam"] - 0.1 == pytest.approx(
        np.log(before @ after / (before @ before)), abs=1e-6
    )
    assert result.standard_errors["lam"] > 0


@quietly
def test_abc_lands_near_the_maximum_and_takes_a_distance():
    best = fit(Linear, ROBINS, noise="none")
    result = fit(Linear, ROBINS, estimator="abc", noise="none")
    assert result.log_likelihood > best.log_likelihood - 1
    assert 1 < result.standard_errors["mu"] / best.standard_errors["mu"] < 3  # summaries lose some
    by_total = fit(
        Linear,
        ROBINS,
        known={"mu": 0.19},
        estimator="abc",
        distance=lambda seen, drawn: abs(seen.sum() - drawn.sum()),
        noise="none",
    )
    assert by_total.estimates["lam"] == pytest.approx(best.estimates["lam"], rel=0.05)


def test_a_continuous_path_has_the_closed_form():
    times, sizes = simulate_events(Linear(1, 0.6), 4, x0=20, seed=1)
    exposure, births = sizes[:-1] @ np.diff(times), (np.diff(sizes) > 0).sum()
    result = fit(Linear, Series(times, sizes), transition="continuous")
    assert result.estimates["lam"] == pytest.approx(births / exposure, rel=1e-6)
    assert result.standard_errors["lam"] == pytest.approx(np.sqrt(births) / exposure, rel=1e-4)


def test_detection_is_estimated_from_recounts():
    result = fit(
        Linear, simulated(Linear(0.8, 0.3), [0, 1, 1, 2, 2], paths=8, p=0.6), estimate_p=True
    )
    assert abs(result.p - 0.6) < 3 * result.standard_errors["p"] < 0.2


@pytest.mark.parametrize(
    "options",
    [
        *(
            {"optimizer": name}
            for name in ("SLSQP", "TNC", "Nelder-Mead", "COBYQA", "differential-evolution")
        ),
        *({"transition": name} for name in ("matrix-exponential", "laplace")),
    ],
)
def test_other_optimizers_and_transition_methods(options):
    assert fit(Ricker, ROBINS, known=TWO_UNKNOWNS, **options).log_likelihood == pytest.approx(
        BEST_OF_TWO, abs=1e-6
    )


@pytest.mark.parametrize(
    ("option", "name"),
    [
        (option.name, name)
        for option in options_of(FitSpec).values()
        if isinstance(option.check, OneOf)
        for name in option.check.names
    ],
)
def test_an_option_is_the_same_however_it_is_spelt(option, name):
    estimator = {"technique": "em", "accelerator": "em", "mean": "least-squares"}.get(option)

    def fitted(spelt, p):
        options = {"estimator": estimator or "likelihood", option: spelt}
        result = fit(PureDeath, Series([0, 1, 2], [4, 3, 2]), p=p, **options)
        return result.estimates, result.notes, result.estimator, result.transition

    assert_same_however_spelt(lambda spelt: fitted(spelt, 1), name)
    if option in ("estimator", "transition"):  # most of these refuse imperfect counts
        assert_same_however_spelt(lambda spelt: fitted(spelt, 0.9), name)


def test_parameters_are_the_same_however_they_are_spelt():
    plain = fit(Linear, ROBINS, known={"mu": 0.2, "p": 0.9}, bounds={"lam": (0, 2)})
    other = fit(Linear, ROBINS, known={"MU": 0.2, "P": 0.9}, bounds={"Lambda": (0, 2)})
    assert other.estimates == plain.estimates


def test_constraints():
    bounds = {"lam": (0, 10), "mu": (0, 10), "a": (0, 10), "c": (0.5, 10)}
    slack = fit(
        Ricker,
        ROBINS,
        constraints=["lam >= mu"],
        bounds=bounds,
        start=dict.fromkeys(bounds, 2),
        noise="none",
    )
    assert slack.log_likelihood == pytest.approx(-54.756655, abs=1e-6)
    equal = fit(Linear, ROBINS, constraints=["lam == 2 * mu"], noise="none")
    tied = fit(custom_model(lambda z, mu: 2 * mu * z, lambda z, mu: mu * z), ROBINS, noise="none")
    assert (equal.aic, equal.standard_errors["mu"]) == pytest.approx(
        (tied.aic, tied.standard_errors["mu"]), rel=1e-4
    )
    with pytest.warns(AccuracyWarning, match="on the boundary of"):
        pressed = fit(Linear, ROBINS, constraints=["lam >= 2 * mu"], noise="none")
    assert pressed.log_likelihood == pytest.approx(equal.log_likelihood)


@quietly
@pytest.mark.parametrize("estimator", ["likelihood", "em", "least-squares", "abc"])
def test_every_estimator_keeps_a_constraint_that_its_start_breaks(estimator):
    result = fit(
        Linear, ROBINS, estimator=estimator, constraints=["lam <= mu"], start={"lam": 5, "mu": 4}
    )
    assert result.model.lam <= result.model.mu * (1 + 1e-6)


@pytest.mark.parametrize(
    ("model", "data", "options", "words", "without"),
    [
        (
            Linear,
            Series(range(6), [5, 6, 8, 10, 13, 16]),
            {},
            "mu is at its lower boundary",
            {"mu"},
        ),
        (Linear, ROBINS, {"bounds": {"lam": (0, 0.2)}}, "lam is at its upper boundary", {"lam"}),
        (Linear, ROBINS, {"estimator": "least-squares"}, "ridge", {"lam", "mu"}),
        (Hassell, ROBINS, {}, "ridge", {"a", "c"}),
    ],
)
def test_no_symmetric_error_where_it_would_mislead(model, data, options, words, without):
    with pytest.warns(AccuracyWarning):
        result = fit(model, data, noise="none", **options)
    assert words in " ".join(result.notes)
    assert {name for name, error in result.standard_errors.items() if error is None} == without


@quietly
@pytest.mark.parametrize(
    ("model", "p"), [(Linear(1, 0.7), 1), (Linear(1, 0.7), 0.5), (Ricker(1, 0.4, 1e-5, 1), 1)]
)
def test_tens_of_thousands(model, p):
    data = simulated(model, np.arange(1, 13) / 3, x0=20_000, p=p)
    known = {name: value for name, value in model.values.items() if name != "lam"}
    result = fit(type(model), data, p=p, known=known, first_exact=True)
    assert abs(result.estimates["lam"] - 1) < 4 * result.standard_errors["lam"] < 0.02


def test_big_jumps_and_tiny_gaps():
    series = Series([0, 1e-9, 1, 1.01, 2], [3, 4, 9, 900, 1500])
    gaps, before, after = np.diff(series.times), series.counts[:-1], series.counts[1:]
    expected = optimize.brentq(
        lambda lam: gaps @ ((after - before) / np.expm1(lam * gaps) - before), 0.1, 50
    )
    with pytest.warns(AccuracyWarning, match="mislead|error"):
        assert fit(PureBirth, series, noise="none").estimates["lam"] == pytest.approx(
            expected, rel=1e-5
        )
    result = fit(Poisson, Series([0, 1, 1.001], [0, 2, 300]), noise="none")
    assert result.estimates["lam"] == pytest.approx(300 / 1.001, rel=1e-5)
    assert result.log_likelihood < -1000


@pytest.mark.parametrize(
    ("model", "counts", "options", "message"),
    [
        (Linear, [3, -1, 4], {}, "entry 2: the count is -1"),
        (Linear, [3, 4, 4.5], {}, "entry 3: the count is 4.5"),
        (Linear, [3, None, np.nan], {}, "two different times"),
        (PureBirth, [3, 5, 4], {}, "entry 3: the count 4 is a fall from 5"),
        (Linear, [3, 0, 2], {}, "entry 3: the count 2 is a rise from 0"),
        (Linear, [0, 0, 2], {"p": 0.5, "first_exact": True}, "rise from 0"),
        (PureDeath, [3, 2, 4], {"p": 0.5, "first_exact": True}, "rise from 3"),
        (SIS, [3, 9, 4], {"known": {"ceiling": 8}}, "entry 2: the count 9 is above the ceiling"),
        (SIS, [3, 9, 4], {}, "ceiling=55"),
        (Linear(1, 1), [3, 9, 4], {}, "not a kind of model"),
        (Linear, [3, 9, 4], {"known": {"nu": 1}}, "unknown parameter"),
        (Linear, [3, 9, 4], {"known": {"lam": 1, "mu": 1}}, "nothing to estimate"),
        (Linear, [3, 9, 4], {"known": {"mu": 0}}, "is a fall"),
        (Linear, [3, 9, 4], {"bounds": {"mu": (2, 1)}}, "bounds of mu"),
        (Linear, [3, 9, 4], {"constraints": ["open('x') > 1"]}, "cannot be read"),
        (Linear, [3, 9, 4], {"constraints": ["lam > 2", "lam < 1"]}, "constraints hold"),
        (Linear, [3, 9, 4], {"estimator": "em", "p": 0.5}, "for perfect counts"),
        (Linear, [3, 9, 4], {"transition": "continuous"}, "entry 2: the size goes from 3 to 9"),
    ],
)
def test_bad_input_is_refused(model, counts, options, message):
    with pytest.raises(InputError, match=message):
        fit(model, Series([0, 1, 2], counts), **options)

"""What fits refuse, and the ways that only unusual counts or options take."""

import itertools
import math
import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import popdesign
from popdesign import SIS, InputError, Linear, Poisson, PureDeath, Series, fit
from popdesign.engine.inference import checks, comparisons, maximising
from popdesign.engine.inference.comparisons import fit_groups, fit_models
from popdesign.engine.inference.estimators import abc, em
from popdesign.engine.inference.likelihoods.choice import chosen_near, rechosen
from popdesign.engine.inference.parameters.parameter_constraints import ParameterConstraint
from popdesign.engine.inference.spec import FitSpec
from popdesign.engine.inference.uncertainty.bootstrap import _simulated
from popdesign.engine.markov.filters.forward import ForwardFilter
from popdesign.engine.markov.filters.observations import Observations
from popdesign.engine.observation import FixedSize
from popdesign.engine.observation.filtered import NormalSize, Populations, TabulatedSize
from popdesign.engine.sequential import next_design

pytestmark = pytest.mark.filterwarnings("ignore::popdesign.AccuracyWarning")

FALLS, RISES = Series([0, 1, 2], [40, 21, 9], "falls"), Series([0, 1, 2], [5, 9, 8], "rises")
HUGE = Series([0, 1, 2], [10**7, 2 * 10**7, 3 * 10**7], "huge")
WAVERS = Series(range(6), [10, 14, 11, 19, 27, 25])
DEATHS = FitSpec(model=PureDeath)


def tied():
    return fit(Linear, WAVERS, constraints=["lam == 2 * mu"])


REFUSALS = {
    "2 times and 1 counts": lambda: Series([0, 1], [3]),
    "start is 2, after": lambda: Series([0, 1], [3, 4], start=2),
    "must be a Series": lambda: fit(Linear, [1, 2]),
    "both known and": lambda: fit(Linear, FALLS, known={"p": 0.5}, estimate=["p"]),
    "x0 is above": lambda: fit(SIS, RISES, initial="poisson", known={"x0": 30, "ceiling": 20}),
    "cannot keep": lambda: fit(Linear, FALLS, constraints=["lam < mu"], optimizer="L-BFGS-B"),
    "'lam' cannot be read": lambda: fit(Linear, FALLS, constraints=["lam"]),
    "1' cannot be read": lambda: fit(Linear, FALLS, constraints=["[lam] > 1"]),
    "too large for uniformisation": lambda: fit(Linear, HUGE, transition="uniformisation"),
    "too large to simulate": lambda: fit(Linear, HUGE, estimator="abc"),
    "for this mean": lambda: fit(
        Linear, HUGE, estimator="least-squares", mean="matrix-exponential"
    ),
    "too few proposals": lambda: fit(Linear, FALLS, estimator="abc", constraints=["lam == mu"]),
    "costs too much": lambda: popdesign.transition_probability(Linear(1, 1), 10**7, 10**8, 1),
    "no group can": lambda: fit_groups(DEATHS, [RISES, HUGE], ["series"]),
    "there is one group": lambda: fit_groups(DEATHS, [FALLS], ["series"]),
    "no model can": lambda: fit_models({"deaths": DEATHS}, [RISES]),
    "from 0 to 0": lambda: popdesign.forecast(fit(PureDeath, FALLS), [1], series=1),
    "has no area": lambda: popdesign.likelihood_region(tied()),
    "a design cannot follow": lambda: popdesign.next_design(tied(), 2),
    "need a converged maximum": lambda: popdesign.profile_intervals(
        fit(PureDeath, FALLS, estimator="least-squares")
    ),
    "outside its parameter's bounds": lambda: popdesign.sample_posterior(
        fit(PureDeath, FALLS, bounds={"mu": (0, 2)}), {"mu": "uniform(3, 4)"}
    ),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(message):
    with pytest.raises(InputError, match=message):
        REFUSALS[message]()


def test_a_constraint_may_have_a_sign():
    assert ParameterConstraint.parse("-lam >= -2", ["lam"]).violation({"lam": 1.0}) == 0


def test_one_fitted_group_has_no_test():
    groups = fit_groups(DEATHS, [FALLS, RISES], ["series"])
    assert math.isnan(groups.p_value)
    assert "is a rise" in groups.fits["rises"]


def test_a_constraint_that_holds_anyway_leaves_a_noisy_fit_as_it_is():
    options = {"observation": "poisson", "known": {"mu": 0.1}}
    free, kept = (fit(Linear, WAVERS, constraints=x, **options) for x in ([], ["lam < 5"]))
    assert kept.estimates == pytest.approx(free.estimates, rel=1e-3)


def test_em_judges_its_estimate_by_the_observed_curvature_alone(monkeypatch):
    monkeypatch.setattr("popdesign.engine.inference.likelihoods.base.diagnose", None)
    assert fit(PureDeath, FALLS, estimator="em", transition="diffusion").estimates["mu"] > 0


def test_a_window_that_may_be_too_narrow_is_noted(monkeypatch):
    monkeypatch.setattr(maximising, "_MOST_WIDENINGS", 0)
    assert any("lower bound" in note for note in fit(PureDeath, FALLS).notes)


def test_a_likelihood_is_chosen_again_to_match_another():
    large = Series([0, 1, 2], [400, 210, 90])
    _, likelihood, theta, *_ = fit(PureDeath, [FALLS, large], p=0.8).internals
    assert [rechosen(likelihood, theta, x).exact_below for x in (0, 80)] == [0, 80]


def test_a_bootstrap_of_whole_paths():
    result = fit(Poisson, Series(range(31), range(31)), transition="continuous")
    spread = popdesign.bootstrap(result, 30).standard_errors["lam"]
    assert spread == pytest.approx(result.standard_errors["lam"], rel=0.4)


def test_a_bootstrap_counts_the_refits_that_fail():
    def failing(number):
        return lambda function, seeds: [*map(function, seeds[number:]), *[None] * number]

    result = fit(PureDeath, FALLS)
    with pytest.warns(popdesign.AccuracyWarning, match="1 of 4 refits failed"):
        assert popdesign.bootstrap(result, 4, parallel=failing(1)).failed == 1
    with pytest.raises(InputError, match="almost no refit"):
        popdesign.bootstrap(result, 4, parallel=failing(2))


def test_a_ridge_has_a_forecast_but_no_design():
    steady = [Series([0, 50], [0, count]) for count in (4, 6, 5, 7)]
    result = fit("mm-inf", steady, bounds={"mu": (0.5, 2)})
    assert result.internals.on_ridge
    assert popdesign.forecast(result, [50]).mean == pytest.approx([5.5], abs=1.5)
    with pytest.raises(InputError, match="do not settle"):
        popdesign.next_design(result, 2)


def test_a_noisy_profile_goes_on_by_the_diffusion_where_it_costs_too_much():
    result = fit(PureDeath, FALLS, observation="poisson", transition="uniformisation")
    expected, state = popdesign.profile_intervals(result)["mu"], result.internals
    poor = state._replace(likelihood=replace(state.likelihood, most_work=1.0))
    found = popdesign.profile_intervals(replace(result, _state=poor))["mu"]
    assert found == pytest.approx(expected, rel=0.1)


def test_new_populations_of_a_given_size_do_not_estimate_the_pilots():
    pilot = fit(PureDeath, FALLS, initial="poisson")
    given, usual = (next_design.next_spec(pilot, 3, x0, False, {"n": 2}) for x0 in (20, None))
    assert given.earlier.information == pytest.approx(1 / pilot.covariance[:1, :1], rel=1e-3)
    assert usual.x0 == pytest.approx(pilot.estimates["x0"])


def test_a_few_series_may_stand_for_all(monkeypatch):
    monkeypatch.setattr(next_design, "_MOST_SERIES", 2)
    with pytest.warns(popdesign.AccuracyWarning, match="2 of the series stand for all"):
        spec = next_design.next_spec(fit(PureDeath, [FALLS] * 4), None, None, False, {"n": 2})
    assert spec.earlier.sizes.weights.sum() == 4


def test_a_normal_size_and_its_table_agree():
    normal = NormalSize(("lam",), np.array([50.0, 2]), np.array([16.0, 3]), 0, math.inf)
    sizes = np.arange(100)
    logs = normal.log_weight(sizes) - math.log(32 * math.pi) / 2
    tabulated = TabulatedSize(("lam",), sizes, np.array([logs, normal.score("lam", sizes)]))
    assert tabulated.moment_gradients(["lam"]) == pytest.approx(normal.moment_gradients(["lam"]))


def test_populations_are_drawn_by_their_weights():
    mixture = Populations((FixedSize(1), FixedSize(5)), np.array([3.0, 1]), {})
    assert mixture.sample(4000, np.random.default_rng(0)).mean() == pytest.approx(2, abs=0.1)


def test_arviz_is_asked_for_if_it_is_missing(monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    posterior = popdesign.sample_posterior(fit(PureDeath, FALLS), {"mu": "uniform(0, 2)"}, steps=20)
    with pytest.raises(InputError, match="pip install arviz"):
        posterior.to_arviz()


def refuse(error):
    def refusing(*_):
        raise error

    return refusing


def test_a_series_of_one_count_is_kept_in_a_bootstrap():
    result = fit(PureDeath, FALLS, p=0.8, first_exact=True)
    lone, fitted = Series([0], [7]), result.internals.parameters.constant
    assert _simulated(fitted, lone, np.random.default_rng(0)) == [lone]


def test_a_refit_that_is_refused_counts_as_failed(monkeypatch):
    result = fit(PureDeath, FALLS)
    refusing = maximising.ESTIMATORS["likelihood"]._replace(run=refuse(InputError("no")))
    monkeypatch.setitem(maximising.ESTIMATORS, "likelihood", refusing)
    with pytest.raises(InputError, match="almost no refit"):
        popdesign.bootstrap(result, 4)


def test_a_model_whose_refit_is_refused_gives_the_reason(monkeypatch):
    result = fit(PureDeath, FALLS)
    monkeypatch.setattr(comparisons, "searched", refuse(InputError("no maximum")))
    other = replace(result, log_likelihood=0.0)
    assert comparisons._refitted((other, result.internals.likelihood)) == "no maximum"


def test_no_rows_have_no_values():
    likelihood = fit(PureDeath, FALLS, transition="diffusion").internals.likelihood
    assert likelihood.values(np.empty((0, 1))).shape == (0,)


@pytest.mark.slow
def test_abc_gives_its_last_round_if_the_rounds_run_out(monkeypatch):
    monkeypatch.setattr(abc, "_MOST_ROUNDS", 1)
    found = fit(PureDeath, FALLS, estimator="abc").estimates
    assert found == pytest.approx(fit(PureDeath, FALLS).estimates, rel=0.3)


def test_where_the_surrogate_curves_upwards_em_takes_its_plain_step():
    here = em.Iterate(np.ones(1), np.ones(1), np.array([0.3]), lambda x: (x @ x, 2 * x))
    assert em._lange(here, None, np.zeros((1, 1))) is here.step


def test_a_growth_rate_without_an_error_has_no_interval():
    result = fit(PureDeath, FALLS, estimator="least-squares")
    assert replace(result, covariance=np.full((1, 1), np.nan)).growth_rate_interval is None


def test_a_size_too_large_to_tabulate_is_moved_on_as_a_normal_one(monkeypatch):
    state = fit(PureDeath, FALLS, p=0.8).internals
    exact = state.present_size(FALLS, 0.5)
    monkeypatch.setattr("popdesign.engine.inference.likelihoods.gaussian._MOST_STATES", 1)
    assert isinstance(rough := state.present_size(FALLS, 0.5), NormalSize)
    assert rough.moments == pytest.approx(exact.moments, rel=0.1)


def test_a_dear_gaussian_maximum_is_taken_to_have_run_off():
    _, likelihood, theta, *_ = fit(Linear, WAVERS, p=0.8).internals
    assert chosen_near(None, likelihood.space, likelihood.data, theta, theta + 12) is None


def test_a_search_from_a_possible_plateau_also_starts_from_the_guess(monkeypatch):
    options = {"observation": "poisson", "known": {"mu": 0.1}}
    usual, starts, promising = fit(Linear, WAVERS, **options), [], maximising._promising
    monkeypatch.setattr(maximising, "_promising", lambda x, y: starts.append(y) or promising(x, y))
    for is_plateau in (False, True):
        monkeypatch.setattr(maximising, "may_be_plateau", lambda *_, answer=is_plateau: answer)
        assert fit(Linear, WAVERS, **options).estimates == pytest.approx(usual.estimates, rel=1e-3)
    assert len(starts[-1]) == len(starts[0]) + 1


def test_a_design_needs_a_limit_to_an_estimate_on_a_boundary(monkeypatch):
    result = fit(Linear, Series(range(5), [4, 5, 6, 7, 9]))
    monkeypatch.setattr(next_design.LikelihoodRatio, "end", lambda *_: math.inf)
    with pytest.raises(InputError, match="set no limit to mu"):
        popdesign.next_design(result, 2)


def test_a_transition_that_no_window_settles_is_warned_of(monkeypatch):
    values = itertools.count(-1.0, -1.0)
    monkeypatch.setattr(ForwardFilter, "run", lambda *_: SimpleNamespace(value=next(values)))
    with pytest.warns(popdesign.AccuracyWarning, match="paths stray too far"):
        assert popdesign.transition_probability(Linear(1, 1), 3, 4, 1, log=True) == -6


def test_wider_models_are_not_tried_where_the_gaussian_likelihood_fails(monkeypatch):
    _, likelihood, theta, *_ = fit(Linear, Series(range(20), [30, 60] * 10)).internals
    monkeypatch.setattr(checks, "score_search", lambda *_: SimpleNamespace(value=-math.inf))
    assert checks._error_and_crowding(likelihood, theta) == (0, False)


def test_small_series_without_a_second_count_are_not_split_off():
    large = Series([0, 1, 2], [400, 210, 90])
    _, likelihood, theta, *_ = fit(PureDeath, large, p=0.8).internals
    both = replace(
        likelihood, data=Observations(likelihood.space.parameters, [large, Series([0], [3])])
    )
    assert rechosen(both, theta, 80) is None

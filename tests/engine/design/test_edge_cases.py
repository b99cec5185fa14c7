"""Refusals with their messages, and studies that can tell nothing."""

import math
import pickle

import numpy as np
import pytest

from popdesign import (
    AccuracyWarning,
    InputError,
    Linear,
    Prior,
    PureBirth,
    PureDeath,
    becker_kersting,
    custom_model,
    fisher_information,
    optimal_design,
)
from popdesign.engine import limits
from popdesign.engine.design.criteria import CRITERIA, levels
from popdesign.engine.design.diagnostics import risks, windows
from popdesign.engine.design.optimizers import quasi_newton
from popdesign.engine.design.problem import DesignProblem
from popdesign.engine.errors import TooCostlyError
from popdesign.engine.information.choice import choose_again
from popdesign.engine.information.diffusion.method import Diffusion
from popdesign.engine.information.finite_state.method import FiniteState
from popdesign.engine.information.method import Choice
from popdesign.engine.information.spec import InformationSpec
from popdesign.engine.priors.joint import JointPrior
from popdesign.sweeps.schedules import times_of

[RELATIVE] = [name for name, criterion in CRITERIA.items() if criterion.relative]
PRIORS = {"lam": Prior.uniform(0.5, 2)}


def too_costly(*_):
    raise TooCostlyError("too costly")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: becker_kersting(400, 3), "must be above 0 and at most 300"),
        (lambda: fisher_information(PureBirth(1e80), [1e-80], p=0.5), "Choose a unit of time"),
        (lambda: fisher_information(PureBirth(25), [1], p=0.5, method="recurrence"), "more memory"),
        (lambda: times_of("becker-kersting", Linear(1, 2), 3, 1.0), "needs a growing"),
        (
            lambda: optimal_design(PureBirth(1), 1, p=0, priors=PRIORS, criterion="ElogD"),
            "^within the priors, no schedule",
        ),
        (
            lambda: optimal_design(PureBirth(1), 1, p=0, priors=PRIORS, criterion=RELATIVE),
            "^somewhere within the priors",
        ),
    ],
)
def test_a_refusal_says_why(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_the_fewest_visits_are_not_sought_where_one_design_is_too_slow(monkeypatch):
    monkeypatch.setattr(limits, "MOST_ATTEMPT_SECONDS", 0)
    with pytest.raises(InputError, match="cannot be sought: a design of 1 is too slow"):
        optimal_design(PureBirth(2), 2).fewest_visits(0.5)


@pytest.mark.parametrize(
    ("model", "times", "options"),
    [
        (PureBirth(1), [0.5, 1], {"p": 0, "method": "approximation"}),
        (Linear(1, 0.5), [0], {"x0": 100, "method": "diffusion"}),
        (Linear(1, 0.5), [1], {"p": 0, "gradient": True}),
    ],
)
def test_counts_that_see_no_change_tell_nothing(model, times, options):
    assert not fisher_information(model, times, **options).matrix.any()


def test_no_schedule_has_an_efficiency_where_nothing_is_seen():
    assert math.isnan(optimal_design(PureBirth(1), 2, p=0, compare=[0.5, 1]).efficiency_compared)


def test_a_precision_shows_its_replicates():
    assert "from 3 populations" in optimal_design(PureBirth(1), 2).precision(3)._repr_html_()


def test_a_design_whose_model_cannot_be_pickled_keeps_its_numbers():
    class Local(PureBirth):
        def __reduce_ex__(self, protocol):
            raise pickle.PicklingError

    design = optimal_design(Local(1), 2)
    copy = pickle.loads(pickle.dumps(design))
    assert copy.times.tolist() == design.times.tolist()
    assert "D-optimal design" in copy._repr_html_()
    with pytest.raises(InputError, match="pickled without its custom model"):
        copy.precision()


def test_a_slow_design_is_announced(monkeypatch, caplog):
    monkeypatch.setattr("popdesign.engine.design.optimal.PATIENT_SECONDS", 0)
    with caplog.at_level("INFO", "popdesign"):
        optimal_design(PureBirth(1), 2)
    assert "will take roughly" in caplog.text


def test_the_search_for_the_fewest_visits_has_an_end(monkeypatch):
    monkeypatch.setattr("popdesign.engine.design.diagnostics.sample_size.MOST_VISITS", 1)
    with pytest.raises(InputError, match="goes no further"):
        optimal_design(PureBirth(2), 2).fewest_visits(0.42)


def test_a_large_batch_of_the_diffusion_is_split_without_a_trace(monkeypatch):
    problem, options = (Linear(1, 0.5), [0.5, 1]), {"x0": 500, "method": "diffusion"}
    whole = fisher_information(*problem, gradient=True, **options)
    monkeypatch.setattr("popdesign.engine.information.diffusion.matrices._BATCH_NUMBERS", 0)
    split = fisher_information(*problem, gradient=True, **options)
    assert split.gradient == pytest.approx(whole.gradient, rel=1e-6)


def test_counts_closer_than_the_method_resolves_are_not_compared(monkeypatch):
    monkeypatch.setattr(FiniteState, "least_gap", lambda *_: 0.01)
    with pytest.warns(AccuracyWarning, match="too close together to judge exactly"):
        design = optimal_design(PureDeath(1), 1, x0=5, compare=[0.5, 0.501])
    assert math.isnan(design.efficiency_compared)


def test_a_count_at_time_0_is_known_to_be_useless_under_the_diffusion():
    design = optimal_design(Linear(1, 0.5), 1, x0=10**6, p=0.5, known=["mu"], compare=[0])
    assert (design.method, design.efficiency_compared) == ("diffusion", 0)


def test_a_comparison_pays_for_every_scenario():
    experiment = InformationSpec(model=Linear(1, 0.5), x0=100).experiment(1.0)
    with pytest.raises(TooCostlyError, match=r"^the comparison with"):
        choose_again(Diffusion(), experiment, np.ones(1), 1e-4, 10**9)


def test_an_estimate_that_proves_too_costly_is_chosen_again(monkeypatch):
    design = optimal_design(PureDeath(1), 1, x0=5)
    problem, evaluate = DesignProblem.of(design.request), Choice.evaluate
    monkeypatch.setattr(
        Choice,
        "evaluate",
        lambda c, *rest: too_costly() if c is problem.choice else evaluate(c, *rest),
    )
    assert problem.estimate(design.times).matrix == pytest.approx(design.matrix)


def test_a_doubtful_diffusion_is_refused_if_the_exact_design_is_slow(monkeypatch):
    monkeypatch.setattr("popdesign.engine.information.choice._prefers", lambda *_: True)
    monkeypatch.setattr("popdesign.engine.design.search.MOST_SECONDS", 0)
    with pytest.raises(InputError, match=r"would take roughly \d+ min, if you ask for it"):
        optimal_design(Linear(1, 0.5), 2, x0=3, p=0.5)


def test_priors_that_are_too_slow_to_refine_bring_a_caution(monkeypatch):
    monkeypatch.setattr(limits, "LEVEL_SECONDS", 0)
    priors = {"mu": Prior.uniform(0.05, 10)}
    with pytest.warns(AccuracyWarning, match="the criterion is known only to about"):
        optimal_design(PureDeath(1), 1, x0=3, priors=priors, criterion="ED")


def test_many_priors_get_two_levels_of_scenarios_and_no_more():
    priors = dict.fromkeys("abcd", PRIORS["lam"])
    assert [len(x.weights) for x in levels(priors, CRITERIA["ElogD"])] == [8**4, 12**4]


def test_the_search_for_the_fewest_visits_tells_its_progress_and_stops_at_a_refusal(
    monkeypatch, caplog
):
    design, of = optimal_design(PureBirth(2), 2), DesignProblem.of
    monkeypatch.setattr(limits, "ANNOUNCED_ATTEMPT_SECONDS", 0)
    monkeypatch.setattr(DesignProblem, "of", lambda spec: too_costly() if spec.n > 1 else of(spec))
    with caplog.at_level("INFO", "popdesign"), pytest.raises(InputError, match="2 is too slow"):
        design.fewest_visits(0.42)
    assert "Trying n = 1." in caplog.text


@pytest.mark.filterwarnings("ignore::popdesign.AccuracyWarning")
def test_no_limit_is_claimed_where_one_event_would_tell_everything():
    """At size 2 the birth rate is 0 and depends on `a`."""
    model = custom_model(lambda z, a: (z == 2) * np.maximum(a - 1, 0), lambda z, a: a * z)
    design = optimal_design(model(1), 1, x0=30, allowed=[1], repeats=False, method="diffusion")
    with pytest.raises(InputError, match="leave no room for more"):
        design.fewest_visits(0.01)


def test_risks_that_cannot_be_simulated_keep_their_brackets(monkeypatch):
    design = optimal_design(PureDeath(1), 1, x0=3)
    true = design.risks()
    monkeypatch.setattr(risks, "_CLOSE_ENOUGH", 0)
    monkeypatch.setattr(risks, "CAPS", (60,))
    monkeypatch.setattr(risks, "seeded_paths", too_costly)
    assert design.risks().extinct == pytest.approx(true.extinct)


def test_a_guess_whose_truth_overflows_has_no_efficiency():
    design = optimal_design(Linear(400, 1), 1, 0.4, x0=100, known=["mu"], method="diffusion")
    assert [math.isnan(guess.efficiency) for guess in design.wrong_guesses(4)] == [False, True]


def test_windows_finer_than_the_tolerance_bring_a_warning():
    design = optimal_design(PureDeath(1), 1, x0=3, rtol=1e-2)
    with pytest.warns(AccuracyWarning, match="keep their efficiency only to within"):
        design.windows(0.9999)


def test_windows_shrink_to_where_the_error_is_known(monkeypatch):
    design = optimal_design(PureBirth(1), 1)
    assert design.windows(0.5)[0, 0] < 0.9
    monkeypatch.setattr(DesignProblem, "can_judge", lambda _, times: times[0] > 0.9)
    assert 0.9 < design.windows(0.5)[0, 0] < 1


def test_windows_recover_from_a_bad_schedule_that_an_earlier_round_missed():
    design = optimal_design(PureBirth(1), 1)
    problem, objective = design._search()
    cached = windows.CachedObjective(objective, design.times, 1e-6)
    search = windows._WindowSearch(problem, cached, design.times, -math.log(0.99))
    shrunk, _ = search._shrunk(np.full((2, 1), 3.0), np.full((2, 1), 2.0))
    assert pytest.approx(design.windows(0.99), abs=1e-3) == search._ends(shrunk).T


@pytest.mark.parametrize("inverse", [np.ones((2, 2)), np.full((2, 2), np.nan)])
def test_a_step_stays_in_order_however_bad_its_curvature(inverse):
    x = np.array([0.0, 0.0])
    step, _ = quasi_newton._feasible_step(x, np.array([-1.0, -1.0]), inverse)
    assert (np.diff([0, *(x + step), 1]) >= 0).all()


def test_a_step_of_length_0_leaves_the_curvature_alone():
    inverse, zero = np.eye(2), np.zeros(2)
    assert quasi_newton._updated(inverse, zero, np.ones(2), zero, False) is inverse


def test_a_step_stays_in_order_where_its_equations_are_singular(monkeypatch):
    def singular(*_):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(quasi_newton, "solved", singular)
    x = np.array([0.2, 0.6])
    step, _ = quasi_newton._feasible_step(x, np.array([-1.0, 0.0]), np.eye(2))
    assert x + step == pytest.approx([0, 1.4 / 1.8])


def test_a_joint_prior_has_only_its_own_scenarios():
    found = levels(JointPrior({"lam": np.array([1.0, 3.0])}), CRITERIA["ElogD"])
    assert [level.values["lam"].tolist() for level in found] == [[1, 3]] * 2

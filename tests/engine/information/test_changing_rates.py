"""The information of a study whose rates and p change, against a plain dense filter."""

import numpy as np
import pytest
from scipy.stats import poisson

from popdesign import SIS, InputError, Linear, PureBirth, Ricker, fisher_information
from popdesign.engine.information.base import Experiment
from popdesign.engine.information.diffusion.method import Diffusion
from popdesign.engine.information.evaluation import information_for, study_information
from popdesign.engine.information.finite_state.method import FiniteState
from popdesign.engine.information.matrices import relative_difference
from popdesign.engine.information.pure_birth.method import PureBirthExact
from popdesign.engine.information.spec import InformationSpec
from popdesign.engine.observation import Binomial, FixedSize, PoissonSize
from popdesign.engine.study.description import Covariate, Group, Study
from popdesign.engine.study.parameters import Effect, identity, log
from tests.plain import piecewise

TIMES, CEILING = np.array([0.5, 1.0, 1.75]), 9
CHANGES = {"between": [0.7], "on": [1.0], "on the last": [1.75], "after": [2], "two": [0.6, 0.8]}


def frost(changes, values=(0, 1, 0.3)):
    return {"frost": Covariate(values[: len(changes) + 1], changes)}


def study(model, p, x0, times, covariates, effects, unknowns=("lam", "mu")):
    group = Group(FixedSize(x0), np.array(times, float), covariates=covariates)
    return Study(model, Binomial(p), [group], (*unknowns, *(e.name for e in effects)), effects)


def seeded(seed, changes, is_perfect, times=TIMES):
    """A small epidemic whose frost acts on mu and on p, with its plain information."""
    random, covariates = np.random.default_rng(seed), frost(changes)
    lam, mu, p = random.uniform([1, 0.3, 0.4], [2, 1, 0.9])
    p, (on_mu, on_p) = 1 if is_perfect else p, random.normal(size=2) * (seed > 0)
    effects = (Effect("mu", "frost", on_mu), Effect("p", "frost", on_p))[: 2 - is_perfect]

    def joint(lam, mu, on_mu, on_p=0):
        cold = covariates["frost"].at

        def rates(time, z):
            return lam * z * (1 - z / CEILING), mu * np.exp(on_mu * cold(time)) * z

        def seen(time):
            return p / (p + (1 - p) * np.exp(-on_p * cold(time)))

        return piecewise.probabilities(rates, changes, seen, np.eye(CEILING + 1)[3], times)

    plain = piecewise.information(joint, [lam, mu, *(e.coefficient for e in effects)])
    return study(SIS(lam, mu, CEILING), p, 3, times, covariates, effects), plain


def test_the_reference_matrix():
    effects = (Effect("mu", "frost", np.log(2)),)
    found = study_information(study(Linear(0.6, 0.3), 0.7, 5, [1, 2, 3], frost([1.5]), effects))
    expected = [18.787258, -25.831752, -4.964379, 43.028694, 8.941517, 2.223690]
    assert (found.parameters, found.method) == (("lam", "mu", "mu:frost"), "exact")
    assert found.matrix[np.triu_indices(3)] == pytest.approx(expected, abs=1e-6 + found.error)
    assert found.error < 1e-4


@pytest.mark.parametrize("is_perfect", [False, True])
@pytest.mark.parametrize("where", CHANGES)
@pytest.mark.parametrize("seed", range(2))  # The first has coefficients of 0.
def test_seeded_studies_match_the_plain_filter(seed, where, is_perfect):
    own, plain = seeded(seed, CHANGES[where], is_perfect)
    np.testing.assert_allclose(study_information(own).matrix, plain, atol=1e-7)
    # A search merges the filter's nodes, or interpolates between gaps.
    experiment = Experiment(own.timelines[0], TIMES[-1], own.unknowns)
    rough = FiniteState().matrix(experiment, TIMES, 1e-3)
    assert relative_difference(plain, rough) < 2e-3


def test_counts_may_be_perfect_in_one_segment_alone():
    def joint(mu, effect):
        def rates(_, z):
            return z * (1 - z / CEILING), mu * z

        def seen(time):
            return np.exp(effect * (time > 0.7))

        return piecewise.probabilities(rates, [0.7], seen, np.eye(CEILING + 1)[3], TIMES)

    effects = (Effect("p", "frost", -0.5, log),)
    own = study(SIS(1, 0.5, CEILING), 1, 3, TIMES, frost([0.7]), effects, ["mu"])
    plain = piecewise.information(joint, [0.5, -0.5])
    np.testing.assert_allclose(study_information(own).matrix, plain, atol=1e-7)


def test_a_merged_value_is_within_its_error(monkeypatch):
    monkeypatch.setattr(
        "popdesign.engine.information.merging.levels.cheaper_traversal", lambda _, s, r: (s, True)
    )
    own, plain = seeded(2, [0.7, 1.2], False, np.array([0.3, 0.6, 1, 1.4, 1.75]))
    found = study_information(own, rtol=1e-3)
    assert 1e-7 < np.abs(found.matrix - plain).max() < found.error < 1e-3 * plain.max()


@pytest.mark.parametrize("method", ["exact", "diffusion"])
@pytest.mark.parametrize("is_perfect", [False, True])
@pytest.mark.parametrize("where", ["between", "on", "two"])
def test_the_gradient_matches_differences_to_the_right(where, is_perfect, method):
    def at(times, gradient=False):
        own = seeded(1, CHANGES[where], is_perfect, times)[0]
        return study_information(own, method, gradient=gradient)

    here = at(TIMES, gradient=True)
    for slope, step in zip(here.gradient, 1e-4 * np.eye(3), strict=True):
        expected = (
            4 * at(TIMES + step).matrix - at(TIMES + 2 * step).matrix - 3 * here.matrix
        ) / 2e-4
        np.testing.assert_allclose(slope, expected, atol=2e-4 * np.abs(expected).max())


@pytest.mark.parametrize("p", [0.6, 1])
def test_a_covariate_may_act_on_a_poisson_start(p):
    times, effects = np.array([0, 0.8]), (Effect("x0", "frost", 0.4), Effect("mu", "frost", -0.5))

    def joint(mu, x0, on_x0, on_mu):
        def rates(time, z):
            return 0, mu * np.exp(on_mu * (1 if time < 0.5 else 3)) * z

        start = poisson.pmf(np.arange(35), x0 * np.exp(on_x0))
        return piecewise.probabilities(rates, [0.5], lambda _: p, start, times)

    group = Group(PoissonSize(3.0), times, covariates=frost([0.5], (1, 3)))
    own = Study(Linear(0, 1), Binomial(p), [group], ("mu", "x0", "x0:frost", "mu:frost"), effects)
    plain = piecewise.information(joint, [1, 3, 0.4, -0.5])
    np.testing.assert_allclose(study_information(own).matrix, plain, atol=1e-7)
    experiment = Experiment(own.timelines[0], 0.8, own.unknowns)
    np.testing.assert_allclose(FiniteState().matrix(experiment, times, 1e-4), plain, atol=1e-3)


def test_the_sizes_that_are_followed_rise_and_fall_with_the_rates():
    """A boom in the middle takes the size far above what the first or the last rates would."""
    effects = (Effect("lam", "frost", np.log(30)),)
    own = study(Linear(0.1, 1), 0.5, 2, [2.0], frost([0.2, 1.2], (0, 1, 0)), effects)

    def joint(lam, mu, effect):
        def rates(time, z):
            return lam * np.exp(effect * (0.2 < time < 1.2)) * z, mu * z

        return piecewise.probabilities(rates, [0.2, 1.2], lambda _: 0.5, np.eye(260)[2], [2.0])

    plain = piecewise.information(joint, [0.1, 1, np.log(30)])
    np.testing.assert_allclose(study_information(own, rtol=1e-6).matrix, plain, rtol=1e-5)


@pytest.mark.parametrize(
    ("model", "p"),
    [(Linear(0.6, 0.3), 0.7), (Linear(0.6, 0.3), 1), (Ricker(0.9, 0.3, 1e-4, 1), 0.7)],
)
def test_the_diffusion_is_within_its_bound_for_a_large_population(model, p):
    effects = (Effect("mu", "frost", 0.7), Effect("p", "frost", -0.8))[: 1 + (p < 1)]
    own = study(model, p, 1000, [0.3, 0.6, 0.8, 1], frost([0.45, 0.8]), effects)
    exact, rough = (study_information(own, m, 3e-3).matrix for m in ("exact", "diffusion"))
    bound, _ = Diffusion().error_bound(
        Experiment(own.timelines[0], 1, own.unknowns), own.groups[0].times
    )
    assert relative_difference(exact, rough) < bound < 0.2
    np.testing.assert_allclose(rough, exact, rtol=0.01)


def test_auto_takes_the_diffusion_for_a_huge_population_and_bounds_its_error():
    def at(x0):
        group = Group(PoissonSize(x0), np.array([0.5, 1, 2, 3]), covariates=frost([1.5], (1, 2)))
        effects = (Effect("mu", "frost", 0.3), Effect("x0", "frost", 0.2))
        return study_information(Study(Linear(0.6, 0.3), Binomial(0.7), [group], unknowns, effects))

    unknowns = ("lam", "mu:frost", "x0:frost")
    huge, small = at(1e6), at(300.0)
    assert (huge.method, small.method) == ("diffusion", "exact")
    assert 1e-7 < huge.error / huge.matrix.max() < 1e-2
    np.testing.assert_allclose(huge.matrix / 1e6, small.matrix / 300, rtol=0.02)


def test_groups_add_up_by_the_chain_rule():
    doses, schedules, populations = (0, 2), ([1.0], [0.5, 1.5]), (3, 1.5)
    groups, expected = [], 0
    for dose, times, count in zip(doses, schedules, populations, strict=True):
        covariates = {"dose": Covariate([dose])}
        groups.append(Group(FixedSize(4), 7 + np.array(times), count, covariates, origin=7))
        mu = 0.2 * np.exp(0.25 * dose)
        jacobian = np.array([[1, 0, 0], [0, mu / 0.2, dose * mu]])
        plain = fisher_information(Linear(0.5, mu), times, x0=4, p=0.8).matrix
        expected += count * jacobian.T @ plain @ jacobian
    unknowns, effects = ("lam", "mu", "mu:dose"), (Effect("mu", "dose", 0.25),)
    own = Study(Linear(0.5, 0.2), Binomial(0.8), groups, unknowns, effects)
    found = study_information(own, gradient=True)
    assert np.abs(found.matrix - expected).max() < found.error < 1e-6
    assert found.gradient.shape == (3, 3, 3)
    assert not found.accuracy_cautions  # though neither group alone identifies the unknowns


@pytest.mark.parametrize("method", ["recurrence", "approximation", "monte-carlo"])
def test_methods_for_constant_rates_refuse(method):
    own = study(PureBirth(1), 0.5, 1, [0.5, 1], frost([0.7]), (Effect("lam", "frost", 1),), ["lam"])
    with pytest.raises(InputError, match="at constant rates"):
        study_information(own, method)
    with pytest.raises(InputError, match="needs them constant"):
        PureBirthExact().evaluate(Experiment(own.timelines[0], 1, ("lam",)), np.ones(1), 1e-6)


def test_the_shortcut_for_small_problems_of_pure_birth_is_not_taken():
    """Only the time that has passed on the clock of the rate matters."""
    step = {"formula": "lam ~ step(0.7)", "coefficients": {"lam:step(0.7)": np.log(3)}}
    spec = InformationSpec(model=PureBirth(1), p=0.5, **step)
    expected = fisher_information(PureBirth(1), [0.5, 1.6], p=0.5).matrix.item()
    assert information_for(spec, np.array([1, 0.5])).matrix[0, 0] == pytest.approx(expected)


@pytest.mark.parametrize("shift", [-0.5, 0.5, 0.6])
def test_an_effect_that_takes_p_to_the_end_of_its_range_is_refused(shift):
    effects = (Effect("p", "frost", shift, identity),)
    with pytest.raises(InputError, match="p is "):
        study_information(study(Linear(1, 0.5), 0.5, 1, TIMES, frost([0.7]), effects))

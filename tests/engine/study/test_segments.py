"""Lowering a study to segments, and the map from the unknowns to their values."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit, logit

from popdesign import SIS, InputError, Linear, PureBirth, Quantity, fisher_information, simulate
from popdesign.engine.observation import Binomial, FixedSize, PoissonSize
from popdesign.engine.study.description import Covariate, Group, Study
from popdesign.engine.study.parameters import Effect, ParameterMap, identity

TIMES = np.array([1.0, 2.0, 3.0])
FROST = Effect("mu", "frost", math.log(2))


def timeline(*effects, origin=0.0, **covariates):
    group = Group(FixedSize(5), origin + TIMES, covariates=covariates, origin=origin)
    return Study(Linear(0.6, 0.3), Binomial(0.7), [group], (), effects).timelines[0]


def test_each_parameter_gets_the_link_of_its_range():
    effects = tuple(Effect(name, "x", 0.5) for name in ("alpha", "rho", "p", "x0"))
    parameters = ParameterMap(Linear(alpha=1, rho=0.2), Binomial(0.7), PoissonSize(4.0), effects)
    expected = {"alpha": 2, "rho": 0.2 * math.e, "p": expit(logit(0.7) + 1), "x0": 4 * math.e}
    assert parameters.resolve({"x": 2}) == pytest.approx(expected)


def test_a_value_on_its_bound_stays_there():
    effects = Effect("mu", "x", 3.0), Effect("p", "x", -3.0)
    values = ParameterMap(Linear(1, 0), Binomial(1.0), FixedSize(1), effects).resolve({"x": 1})
    assert (values["mu"], values["p"]) == (0, 1)


@given(st.floats(-1, 1), st.floats(-1, 1), st.floats(0, 2))
def test_derivatives_in_the_coefficients_against_differences(of_mu, of_p, x):
    effects = Effect("mu", "x", of_mu), Effect("p", "x", of_p), Effect("mu", "y", 0.1, identity)
    line = timeline(*effects, x=Covariate([x]), y=Covariate([1]))
    unknowns, sizes = ["lam", "mu:y", "mu", "p:x", "mu:x", "p"], np.arange(4)

    def tables(segment, names):
        def seen(names):
            return segment.counts.table(sizes, sizes[:, None], names)

        jet = segment.jet(seen, segment.counts.parameters, names).reshape(1 + len(names), -1)
        return np.hstack([*segment.rate_table(sizes + 0.0, names), jet])

    for name, slope in zip(unknowns, tables(line.constant, unknowns)[1:], strict=True):
        value = line.parameters.values[name]
        above, below = (tables(line.at({name: value + h}).constant, ())[0] for h in (1e-6, -1e-6))
        np.testing.assert_allclose(slope, (above - below) / 2e-6, atol=1e-7)


def test_only_a_change_that_has_an_effect_begins_a_segment():
    frost = Covariate([1, 0, 0, 1], [-1, 0.5, 1.5])
    line = timeline(FROST, frost=frost, rain=Covariate([0, 1], [2]))
    assert line.changes == (1.5,)
    assert [segment.model.mu for segment in line.segments] == pytest.approx([0.3, 0.6])
    assert line.indices(np.array([0, 1.5, 2])).tolist() == [0, 1, 1]
    assert timeline(FROST, frost=frost, origin=1.5).constant.model.mu == pytest.approx(0.6)


@given(st.lists(st.integers(0, 8), min_size=2, max_size=2).map(sorted))
def test_the_pieces_of_a_gap_fill_it(ends):
    (begin, end), line = ends, timeline(FROST, frost=Covariate([0, 1, 2, 3], [2, 3, 6]))
    spent = np.bincount(line.indices(np.arange(begin, end)), minlength=4)
    pieces = line.pieces(begin, end)
    assert pieces == ([(i, t) for i, t in enumerate(spent) if t] or [(line.indices(end), 0)])


def test_groups_that_are_alike_share_their_segments():
    groups = [Group(FixedSize(5), TIMES, covariates={"frost": Covariate([x])}) for x in (0, 1, 0)]
    first, second, third = Study(Linear(0.6, 0.3), Binomial(0.7), groups, (), (FROST,)).timelines
    assert first is third
    assert first.constant != second.constant


def test_rates_that_vary_are_not_given_as_constant_even_if_the_coefficient_is_0():
    with pytest.raises(InputError, match=r"change at time 1\.5"):
        _ = timeline(Effect("mu", "frost"), frost=Covariate([0, 1], [1.5])).constant


@pytest.mark.parametrize(
    ("effect", "covariate", "message"),
    [
        (Effect("mue", "frost"), Covariate([0]), "Did you mean 'mu'"),
        (Effect("mu", "rain"), Covariate([0]), "no covariate 'rain'"),
        (FROST, Covariate([0], [1]), "one value more"),
        (FROST, Covariate([0, 1, 2], [2, 1]), "rising times"),
        (FROST, Covariate([0, 1], [math.nan]), "rising times"),
    ],
)
def test_a_faulty_description_is_refused(effect, covariate, message):
    with pytest.raises(InputError, match=message):
        timeline(effect, frost=covariate)


@pytest.mark.parametrize("times", [[2, 1], [-1, 1], [1, math.nan]])
def test_times_out_of_order_are_refused(times):
    with pytest.raises(InputError, match="in order"):
        _ = Study(Linear(1, 1), Binomial(1.0), [Group(FixedSize(1), np.array(times))]).timelines


@pytest.mark.parametrize("parent", [PureBirth, Linear, SIS])
def test_a_subclass_with_other_rates_inherits_no_closed_form(parent):
    class Arrivals(parent):
        quantities = (Quantity("lam", "the arrival rate"),)
        other_quantities = ()

        @staticmethod
        def rates(z, lam):
            return lam + 0 * z, 0 * z

    class Renamed(parent):
        name = "renamed"

    assert (Renamed.is_branching, Renamed.is_logistic) == (parent is not SIS, True)
    assert Arrivals(300).growth_rate == 0
    for method in ("exact", "diffusion"):
        found = fisher_information(Arrivals(300), [2], x0=50, method=method)
        assert found.matrix.item() == pytest.approx(2 / 300, rel=1e-3)
    with pytest.raises(InputError, match="branching"):
        simulate(Arrivals(300), [2], method="branching")

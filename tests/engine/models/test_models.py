import inspect
import math
import pickle
import re

import cloudpickle
import numpy as np
import pytest

from popdesign import (
    SIS,
    InputError,
    Linear,
    MaynardSmith,
    Moran,
    Ricker,
    custom_model,
    fisher_information,
)
from popdesign.engine.models import MODELS
from popdesign.engine.models.growth import capacity

VALUES = {"lam": 2.0, "mu": 0.5, "a": 0.05, "b": 0.1, "c": 1.5, "ceiling": 30}


def example(name):
    return MODELS[name](**{q.name: VALUES[q.name] for q in MODELS[name].quantities})


@pytest.mark.parametrize(
    ("name", "birth", "death"),
    [
        ("pure-birth", 20, 0),
        ("linear", 20, 5),
        ("logistic", 20 * 2 / 3, 5),
        ("ricker", 20 * math.exp(-(0.5**1.5)), 5),
        ("hassell", 20 / 1.5**1.5, 5),
        ("maynard-smith", 20 / (1 + 0.5**1.5), 5),
        ("verhulst", 10, 10),
        ("pure-death", 0, 5),
        ("migration", 20.05, 5),
        ("moran", 2 / 3 * (2 / 3 * 0.95 + 1 / 3 * 0.1), 1 / 3 * (1 / 3 * 0.9 + 2 / 3 * 0.05)),
        ("poisson", 2, 0),
        ("mm1", 2, 0.5),
        ("mm-inf", 2, 5),
        ("loss", 2, 5),
    ],
)
def test_rates_and_their_derivatives(name, birth, death):
    model, sizes = example(name), np.array([0.0, 10, 25, 30])
    births, deaths = model.rate_table(sizes, list(model.parameters))
    assert (births[0, 1], deaths[0, 1]) == pytest.approx((birth, death))
    for row, (parameter, value) in enumerate(model.parameters.items(), 1):
        ahead, behind = (
            model.replace(**{parameter: value + h}).rate_table(sizes) for h in (1e-7, -1e-7)
        )
        np.testing.assert_allclose(
            [births[row], deaths[row]], np.subtract(ahead, behind)[:, 0] / 2e-7, atol=1e-5
        )
    assert pickle.loads(pickle.dumps(model)) == model


@pytest.mark.parametrize("name", MODELS)
def test_the_formulas_in_a_docstring_are_the_rates(name):
    model = example(name)
    formulas = "\n".join(re.findall(r"(?m)^ +((?:x|birth|death) = .*)", model.__doc__))
    for z in (0, 10, 25, 30):
        found = {"z": z, "exp": math.exp, **model.values}
        exec(formulas, found)
        assert (found["birth"], found["death"]) == pytest.approx(np.array(model.rates_at(z)))


def test_a_signature_names_the_parameters():
    assert str(inspect.signature(Linear)) == (
        "(*ordered, lam=..., mu=..., alpha=..., rho=..., **named)"
    )
    own = custom_model(lambda z, r: r * z, lambda z, d: d * z)
    assert list(inspect.signature(own).parameters) == ["ordered", "r", "d", "named"]


@pytest.mark.parametrize("method", ["exact", "diffusion"])
@pytest.mark.filterwarnings("ignore::popdesign.AccuracyWarning")
def test_alpha_and_rho_transform_the_matrix(method):
    options = {"times": [0.5, 2], "x0": 5, "method": method}
    natural = fisher_information(SIS(4, 0.5, 55), **options).matrix
    other = fisher_information(SIS(alpha=3.5, rho=1 / 8, ceiling=55), **options)
    jacobian = np.linalg.inv([[1, -1], [-0.5 / 16, 1 / 4]])
    assert other.parameters == ("alpha", "rho")
    np.testing.assert_allclose(other.matrix, jacobian.T @ natural @ jacobian, rtol=1e-10)


@pytest.mark.parametrize("method", ["exact", "diffusion"])
def test_a_custom_model_of_plain_numbers_equals_the_built_in_one(method):
    def birth(z, lam, a):
        return lam * z * math.exp(-a * z) if z > 0 else 0

    own = cloudpickle.loads(
        cloudpickle.dumps(custom_model(birth, lambda z, mu: mu * z)(lam=2, a=0.03, mu=0.5))
    )
    options = {"times": [0.4, 1, 3], "x0": 25, "method": method}
    expected = fisher_information(Ricker(2, 0.5, 0.03, 1), known=["c"], **options).matrix[
        [0, 2, 1]
    ][:, [0, 2, 1]]
    np.testing.assert_allclose(fisher_information(own, **options).matrix, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Linear(lam=2), "needs lam, mu; or else alpha, rho"),
        (lambda: Linear(lam=2, rho=1), "needs lam, mu"),
        (lambda: Linear(2, lam=2), "given twice"),
        (lambda: Linear(lam=2, muu=1), "Did you mean 'mu'"),
        (lambda: Linear(alpha=1, rho=2), "no rates give"),
        (lambda: Moran(1, 1, 2, 0, 10), "a is 2"),
        (lambda: SIS(1, 1, 5.5), "whole number"),
        (lambda: SIS(1, 1, 5).check_start(6), "above the ceiling"),
        (lambda: MaynardSmith(1, 1, 1, 1).check_start(0), "x0 is 0"),
        (lambda: custom_model(lambda z, p: p, lambda z: z), "cannot be named 'p'"),
        (lambda: custom_model(1, 2), "must be a function"),
        (
            lambda: custom_model(lambda z, r: r - z, lambda z: z)(3).rate_table(np.arange(9.0)),
            "at size 4 is -1",
        ),
        (
            lambda: custom_model(lambda z, r: r.nope, lambda z: z)(3).rate_table(np.ones(1)),
            "raised AttributeError",
        ),
    ],
)
def test_bad_models_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("size", [3, 1e3, 1e200])
def test_rates_that_overflow_are_the_same_for_one_size_as_in_an_array(name, size):
    model = example(name)
    model = model.replace(c=400) if "c" in model.values else model
    np.testing.assert_allclose(model.rates_at(size), np.ravel(model.rates_at(np.array([size]))))


def test_an_abrupt_ceiling_has_a_capacity():
    assert capacity(Ricker(1, 0.5, 0.01, 1e6)) == pytest.approx(100, rel=1e-5)

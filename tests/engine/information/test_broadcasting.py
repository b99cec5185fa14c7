import itertools
import math
import pickle

import numpy as np
import pandas as pd
import pytest

from popdesign import (
    SIS,
    AccuracyWarning,
    InputError,
    Linear,
    PureBirth,
    Series,
    becker_kersting,
    drop_values,
    fisher_information,
    fit,
    optimal_design,
    simulate,
    simulate_events,
    transition_probability,
)
from popdesign.engine import limits
from popdesign.engine.information.choice import choose_method
from popdesign.engine.information.pure_birth.method import PureBirthExact, are_small
from popdesign.engine.information.spec import InformationSpec

SCHEDULES = np.array([[0.3, 0.6, 1], [1, 0.2, 0.2], [0, 0.5, 2], [0, 0, 0]])


def assert_as_single_calls(model, values, times, arrays, **options):
    found = fisher_information(model(**values), times, **arrays, **options)
    shape = np.broadcast_shapes(np.shape(times)[:-1], *map(np.shape, (values | arrays).values()))
    assert found.error.shape == found.method.shape == found.matrix.shape[:-2] == shape
    for index in np.ndindex(shape):
        own, more = (
            {name: np.broadcast_to(x, shape)[index] for name, x in given.items()}
            for given in (values, arrays)
        )
        schedule = np.broadcast_to(times, (*shape, np.shape(times)[-1]))[index]
        one = fisher_information(model(**own), schedule, **more, **options)
        assert (found.parameters, found.method[index]) == (one.parameters, one.method)
        np.testing.assert_array_equal(found.matrix[index], one.matrix)
        np.testing.assert_array_equal(found.error[index], one.error)
        if options.get("gradient"):
            np.testing.assert_array_equal(found.gradient[index], one.gradient)
    return found


@pytest.mark.parametrize("gradient", [False, True])
def test_every_element_is_what_a_call_of_its_own_gives(gradient, monkeypatch):
    """The last lam and the last x0 are too large for the compiled loop."""
    monkeypatch.setattr("popdesign.engine.information.pure_birth.method._BATCH", 7)
    lam = np.reshape([0.01, 2, 5.5], (3, 1, 1, 1))
    arrays = {"p": np.reshape([0, 0.4, 0.99, 1], (4, 1, 1)), "x0": [[1], [30], [200_000]]}
    assert_as_single_calls(PureBirth, {"lam": lam}, SCHEDULES, arrays, gradient=gradient)


@pytest.mark.parametrize("times", SCHEDULES[:3])
@pytest.mark.parametrize("p", [0.3, 1])
def test_the_compiled_loop_agrees_with_the_recurrence(times, p):
    model, options = PureBirth([0.4, 0.9]), {"p": p, "x0": 2, "gradient": True}
    found, slow = (
        fisher_information(model, times, method=method, **options)
        for method in ("auto", "recurrence")
    )
    np.testing.assert_allclose(found.matrix, slow.matrix, rtol=1e-9)
    np.testing.assert_allclose(found.gradient, slow.gradient, atol=1e-4 * slow.matrix.max())


@pytest.mark.filterwarnings("ignore::popdesign.AccuracyWarning")
@pytest.mark.parametrize(
    ("model", "values", "arrays", "options"),
    [
        (Linear, {"lam": [[1], [2]], "mu": [0.2, 0.5]}, {"x0": 4}, {"gradient": True}),
        (Linear, {"alpha": [1, -1], "rho": [0.5, 2]}, {"x0": 200}, {"method": "diffusion"}),
        (SIS, {"lam": 2, "mu": 0.5, "ceiling": [8, 12]}, {"p": [[0.5], [1]]}, {"rtol": 1e-4}),
        (PureBirth, {"lam": 1}, {"p": [0.3, 0.6]}, {"estimate_p": True, "rtol": 1e-3}),
        (PureBirth, {"lam": [1, 2]}, {"p": 0.5}, {"method": "monte-carlo", "seed": 3}),
        (PureBirth, {"lam": 1}, {"x0": [1.5, 3]}, {"initial": "poisson", "rtol": 1e-3}),
        (
            PureBirth,
            {"lam": 1},
            {"dispersion": [0.1, 0.2]},
            {"observation": "negative-binomial", "rtol": 1e-2},
        ),
    ],
)
def test_every_model_and_method_broadcasts(model, values, arrays, options):
    assert_as_single_calls(model, values, [0.5, 1], arrays, **options)


def test_many_counts_broadcast_and_each_element_names_its_method():
    found = assert_as_single_calls(
        PureBirth, {"lam": 1}, np.arange(1, 9) / 8, {"p": [0.5, 1]}, rtol=1e-3
    )
    assert found.method.tolist() == ["exact", "exact"]


@pytest.mark.parametrize("kind", [list, tuple, np.float32, pd.Series, lambda _: range(1, 3)])
def test_any_kind_of_array_will_do(kind):
    expected = [lam**0 / -math.expm1(-lam) for lam in (1, 2)]
    found = fisher_information(PureBirth(kind([1, 2])), [1])
    np.testing.assert_allclose(found.matrix.ravel(), expected, rtol=1e-15)


def test_empty_arrays_give_empty_results():
    found = fisher_information(Linear([], 1), [1, 2], p=[[0.5], [0.6]], gradient=True)
    assert (found.matrix.shape, found.gradient.shape) == ((2, 0, 2, 2), (2, 0, 2, 2, 2))
    for model in (SIS(1, 0.5, []), SIS(alpha=[], rho=2, ceiling=8)):
        assert fisher_information(model, [1], x0=3).matrix.shape == (0, 2, 2)
    assert fisher_information(PureBirth(1), np.empty((0, 3))).matrix.shape == (0, 1, 1)


def test_single_values_give_plain_results():
    found = fisher_information(PureBirth(np.array(2.0)), [0.5, 1], p=np.float64(0.5))
    assert (type(found.error), type(found.method), found.matrix.shape) == (float, str, (1, 1))


@pytest.mark.parametrize(
    ("lam", "times", "options", "message"),
    [
        ([1, -1], [1], {}, r"at index \[1\] of an array, lam is -1, but"),
        ([1, "2"], [1], {}, r"at index \[1\] of an array, lam is '2'"),
        ([1, True], [1], {}, r"at index \[1\] of an array, lam is True"),
        ([[1, 2], [3]], [1], {}, "rows of different lengths"),
        (1, [[1, 2], [3]], {}, "rows of different lengths"),
        (1, [[1, 2], [3, math.nan]], {}, r"at index \[1, 1\] of an array, a time is nan"),
        (1, [[], []], {}, "n is 0"),
        (1, [1], {"p": [[0.5, 1.5]]}, r"at index \[0, 1\] of an array, p is 1.5"),
        (1, [1], {"x0": [1, 2.5]}, r"at index \[1\] of the arrays, x0 is 2.5"),
        (1, [1], {"x0": [1, 0]}, r"at index \[1\] of the arrays, x0 is 0"),
        (1, [1], {"x0": [0, 1]}, r"at index \[0\] of the arrays, x0 is 0"),
        (np.ma.array([1, 2], mask=[0, 1]), [1], {}, "masked values"),
        (1, np.array([[1, 2]], "m8[ns]"), {}, "durations"),
        ([1, 400], [1], {}, r"at index \[1\] of the arrays, lam is 400"),
        ([1, 2], [1], {"p": [0.1, 0.2, 0.3]}, r"\(2,\) for lam and \(3,\) for p do not broadcast"),
        ([1, 2], [1], {"rtol": [1e-3]}, "^rtol is"),
    ],
)
def test_bad_arrays_are_refused_with_the_place(lam, times, options, message):
    with pytest.raises(InputError, match=message):
        fisher_information(PureBirth(lam), times, **options)


def test_an_element_that_misses_rtol_is_warned_of():
    with pytest.warns(AccuracyWarning, match="rtol = 1e-13"):
        fisher_information(PureBirth([1, 2]), [0.5, 1], p=0.5, x0=1000, rtol=1e-13)


@pytest.mark.parametrize(
    "call",
    [
        lambda model: optimal_design(model, 2, p=0.5),
        lambda model: optimal_design(model, 2),
        lambda model: drop_values(model, 2),
        lambda model: simulate(model, [1, 2], paths=2),
        lambda model: simulate(model, [1, 2], paths=2, method="branching"),
        lambda model: simulate_events(model, 1),
        lambda model: transition_probability(model, [1, 2], [2, 3], 1),
        lambda model: fit(model, Series([0, 1, 2], [1, 3, 8])),
        lambda model: becker_kersting(model.lam, 3),
        lambda model: model.rates_at(np.arange(2)),
    ],
)
def test_nothing_else_takes_a_model_of_arrays(call):
    """Its two values would broadcast with two paths or two sizes."""
    with pytest.raises(InputError):
        call(PureBirth([1, 2]))


def test_a_model_of_arrays_is_a_value():
    rates = np.array([1.0, 2.0])
    model, rates[0] = Linear(rates, 0.5), 9
    assert (
        model == Linear([1, 2], 0.5) == pickle.loads(pickle.dumps(model)) != Linear([[1, 2]], 0.5)
    )
    assert hash(model) == hash(Linear([1, 2], 0.5))
    assert repr(model) == "Linear(lam=[1., 2.], mu=0.5)"
    assert model.replace(lam=3) == Linear(3, 0.5)


def test_the_tables_of_a_result_have_its_positions():
    found = fisher_information(Linear([[1], [2]], 0.5), [0.5, 1], x0=[3, 4, 5])
    np.testing.assert_array_equal(found.to_dataframe().loc[1, 2], found.matrix[1, 2])
    matrix = found.to_dataset().matrix.sel(row=["lam", "mu"], column=["lam", "mu"])
    assert matrix.dims == ("dim_0", "dim_1", "row", "column")
    np.testing.assert_array_equal(matrix, found.matrix)
    assert "Method exact, with an absolute error of up to" in found._repr_html_()


@pytest.mark.parametrize("rtol", [1e-13, 1e-9, 0.1])
def test_a_small_problem_is_one_for_which_auto_would_be_exact_at_once(rtol):
    shapes = ([1], [0.25, 0.5, 0.75, 1], [1e-9, 1, 1, 1], [0.97, 0.98, 0.99, 1])
    corners = itertools.product((1e-29, 1, 10), (1e-30, 1e-3, 0.5, 1 - 1e-15), (1, 100_000), shapes)
    for lam, p, x0, times in corners:
        assert are_small(lam, 1.0, p, x0, len(times))
        experiment = InformationSpec(model=PureBirth(lam), p=p, x0=x0).experiment(1.0)
        choice = choose_method("auto", experiment, np.array(times, float), rtol)
        assert (type(choice.method), choice.rtol) == (PureBirthExact, rtol)
        assert choice.seconds < limits.COMFORTABLE_SECONDS / 5

"""Formulas, and the effects and the columns that they make of some visits."""

import numpy as np
import pytest

from popdesign import InputError, Series
from popdesign.engine.study.formulas import Formula
from popdesign.engine.study.model_matrix import model_matrices

ROLES = {"mu": "rate", "p": "count", "x0": "start"}


def expand(text, *series):
    effects, matrices, _ = model_matrices([Formula.parse(text)], ROLES, [x.visits for x in series])
    return [effect.name for effect in effects], matrices


def site(counts=(5, 6, 7), **covariates):
    return Series([2000, 2001, 2002], counts, covariates=covariates)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("mu ~ dose", ["dose"]),
        ("mu ~ Dose + strain", ["Dose", "strain[wild]"]),
        ("mu ~ dose * strain", ["dose", "strain[wild]", "dose:strain[wild]"]),
        ("mu ~ C(strain, 'wild')", ["strain[mutant]"]),
        ("mu ~ C(dose)", ["dose[2]", "dose[10]"]),
        ("mu ~ log(dose + 1) + I(dose ** 2)", ["log(dose + 1)", "I(dose ** 2)"]),
        ("mu ~ hill(dose):strain", ["hill(dose):strain[mutant]", "hill(dose):strain[wild]"]),
        ("mu ~ `soil pH` + sqrt(`soil pH`)", ["soil pH", "sqrt(`soil pH`)"]),
        ("mu ~ 1", []),
    ],
)
def test_the_names_of_the_coefficients(text, names):
    every = [
        site(dose=dose, strain=strain, **{"soil pH": 7})
        for dose, strain in [(10, "wild"), (0, "mutant"), (2, "Wild")]
    ]
    assert expand(text, *every)[0] == expand(text, *every[::-1])[0] == [f"mu:{x}" for x in names]


def test_a_rate_keeps_a_covariate_until_the_next_row_and_p_has_that_of_its_own_row():
    one = Series([0, 1, 2, 2], [5, None, 7, 8], covariates={"x": [1, 2, 3, 4]})
    [of_rate], [of_count] = expand("mu ~ x", one)[1], expand("p ~ x", one)[1]
    assert [of_rate.in_time["x"].at(time) for time in (-1, 0.5, 1, 1.9, 5)] == [1, 1, 2, 2, 4]
    assert of_count.at_counts["x"].tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize("term", ["step(2000.25)", "step(year, 2000.25)", "step(time, 2000.25)"])
def test_a_step_may_fall_between_two_counts(term):
    [matrix] = expand(f"mu ~ {term}", site(year=[2000, 2001, 2002]))[1]
    assert [matrix.in_time[term].at(time) for time in (2000.2, 2000.25, 2001)] == [0, 1, 1]


def test_a_missed_visit_may_leave_its_covariates_blank_and_a_count_may_not():
    [matrix] = expand("mu ~ x", site([5, None, 7], x=[3, None, np.nan]))[1]
    assert matrix.in_time["x"].at(2001.5) == 3
    with pytest.raises(InputError, match="entry 2: x is missing"):
        expand("mu ~ x", site(x=[3, None, 1]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("mu ~ dosage", "Did you mean 'dose'"),
        ("mu = dose", "not a formula"),
        ("mu ~ dose +", "cannot be read"),
        ("mu ~ dose - 1", "drops the baseline"),
        ("mu ~ log(dose)", "entry 1: dose is 0, where log.dose. has no value"),
        ("mu ~ hil(dose)", "Did you mean 'hill'"),
        ("mu ~ hill(dose - 1)", "has no value"),
        ("mu ~ log(strain)", "strain is 'wild', which is no number"),
        ("mu ~ strain", "always 'wild'"),
        ("mu ~ typed", "typed is '1O', which is no number"),
        ("mu ~ (a + b + c)**99", "too many interactions"),
    ],
)
def test_a_faulty_formula_is_refused_with_its_term(text, message):
    with pytest.raises(InputError, match=message):
        expand(text, site(dose=[0, 1, 2], strain="wild", typed=[1, "1O", 2]))


@pytest.mark.parametrize(
    "term",
    [
        "open('ran', 'w')",
        "I(open('ran', 'w').write(dose))",
        "{__import__('pathlib').Path('ran').touch()}",
        "log(dose.tofile('ran'))",
        "step(dose, open('ran', 'w'))",
        "C(dose, open('ran', 'w'))",
        "I([open('ran', 'w') for _ in dose])",
    ],
)
def test_a_formula_runs_no_code(term, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError):
        expand(f"mu ~ {term}", site(dose=[0, 1, 2]))
    assert not list(tmp_path.iterdir())

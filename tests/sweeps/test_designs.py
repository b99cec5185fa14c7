from pathlib import Path

import numpy as np
import pytest

from popdesign import InputError, Prior, PureBirth, optimal_design
from popdesign.sweeps.sweep import parse_sweep

CELL = {"n": 2.0, "lam": 1.0, "p": 1.0, "t_max": 2.0, "x0": 3.0}


def read(settings, grid="n: 2, lam: 1, t_max: 2, x0: 3"):
    return parse_sweep(f"kind: study\n{settings}\ngrid: {{{grid}}}", Path("s.yaml")).kind


def best(**options):
    return optimal_design(PureBirth(1), 2, 2, x0=3, **options).times


def test_every_way_to_name_a_design():
    kind = read(
        "priors: {lam: 'uniform(1, 4)'}\ndesigns:\n  Optimal:\n  careful: robust\n  even: equal\n"
        "  halves: [1, 0.25]\n  days: {Times: [2, 0.3]}\n  apart: {min_gap: 0.95}\n"
        "  worst: {criterion: maximin, priors: {lam: 'uniform(2, 3)'}}"
    )
    expected = {
        "Optimal": best(),
        "careful": best(criterion="ElogD", priors={"lam": Prior.uniform(1, 4)}),
        "even": [1, 2],
        "halves": [0.5, 2],
        "days": [0.3, 2],
        "apart": [1.05, 2],
        "worst": best(criterion="maximin", priors={"lam": Prior.uniform(2, 3)}),
    }
    assert kind.arm_names == list(expected)
    for name, times in expected.items():
        np.testing.assert_allclose(kind.set_up(CELL, name)["times"], times, atol=1e-6)
    assert type(kind).model_validate_json(kind.model_dump_json()) == kind


def test_short_forms():
    assert read("") == read("designs: [Optimal, equal]")
    assert read("designs: equal").arm_names == ["equal"]
    assert read("designs: [equal, {mine: [0.5, 1]}]").arm_names == ["equal", "mine"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("designs: [optimal, eqaul]", "line 2, designs: .*Did you mean 'equal'"),
        ("designs: [equal, Equal]", "given twice"),
        ("designs: []", "there are 0 designs"),
        ("designs: [0.5, 1]", "Give times a name"),
        ("designs: [robust]", "design 'robust': it needs priors. Add"),
        ("designs:\n  a: equal\n  b: [0.5, 2]", "line 4, designs.b: .*fraction of t_max"),
        ("designs:\n  a: {time: [1, 2]}", "Did you mean 'times'"),
        ("designs:\n  a: {times: [1, 3]}", "design 'a': it has 2 times, up to 3"),
        ("designs:\n  a: {times: }", "designs.a: times has no value"),
        ("designs:\n  a:\n    criterion:", "criterion has no value"),
        ("designs:\n  a: [0, 0]", "the last after 0"),
        ("designs:\n  a: {times: []}", "it has 0 times"),
        ("designs:\n  a: [0.2, 0.5, 1]", "it has 3 times"),
        ("designs:\n  a: {times: [1, 2], criterion: A}", "both times and criterion"),
        ("designs:\n  a:\n    priors: {lam: gama(1)}", "line 4, designs.a.priors.*gamma"),
        ('designs: {"a\\nb": equal}', "cannot name a design"),
        ("criterion: ED", "is for a robust design"),
        ("replicates: 0", "replicates is 0"),
        ("level: 95", "level is 95"),
        ("bounds: {lam: 5}", "lowest and highest"),
        ("bounds: {lam: [2, 5]}", "lam is 1, outside its bounds"),
        ("bounds: {p: [0, 1]}", "p has bounds, but is not estimated"),
        ("transition: continuous", "needs every birth and death"),
    ],
)
def test_bad_studies_say_where_and_what(settings, message):
    with pytest.raises(InputError, match=rf"^s\.yaml.*{message}"):
        read(settings)


@pytest.mark.parametrize(
    ("settings", "grid", "message"),
    [
        ("transition: laplace", "lam: 1, p: 0.5", "needs p = 1"),
        ("", "lam: 1, p: 0", "p is 0"),
        ("model: linear", "alpha: -1, rho: 2, x0: 9", "Use lam and mu"),
    ],
)
def test_a_study_whose_every_fit_would_fail_is_refused(settings, grid, message):
    with pytest.raises(InputError, match=message):
        read(settings, f"n: 2, {grid}")


def test_a_design_sweep_compares_only_n_times():
    with pytest.raises(InputError, match=r"has 1 times\. Give n = 2"):
        parse_sweep("kind: design\ncompare: [1]\ngrid: {n: 2, lam: 1}", Path("s.yaml"))

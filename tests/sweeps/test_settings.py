"""Every documented value of every setting of every kind gives a cell, after the warm-up."""

import numpy as np
import pytest

from popdesign import InputError
from popdesign.engine.design.criteria import CRITERIA, LOCAL_CRITERIA
from popdesign.engine.design.spec import DesignSpec
from popdesign.engine.inference.spec import FitSpec
from popdesign.engine.models import MODELS
from popdesign.engine.options import OneOf, SomeOf, Switch, options_of
from popdesign.engine.simulation.paths import SIMULATORS
from popdesign.pipeline.run.tasks import Cells, TaskResult, _warm_up, run_tasks, stacked
from popdesign.pipeline.store.journal import TrialTable
from popdesign.pipeline.store.layout import Layout, cell_shape
from popdesign.sweeps.grid import to_cells
from popdesign.sweeps.kinds import KINDS
from popdesign.sweeps.kinds.base import MODEL_FILE_SETTINGS
from popdesign.sweeps.kinds.replicated import Trial
from popdesign.sweeps.schedules import NAMED_SCHEDULES
from popdesign.sweeps.sweep import sweeps_from

PRIORS = {"lam": "uniform(0.8, 1.2)"}
SCHEDULES = [*NAMED_SCHEDULES, [0.25, 1]]
OWN_DESIGN = {"criterion": "maximin", "priors": PRIORS, "method": "diffusion", "step": 0.5}
EFFECT = {
    "formula": ["lam ~ dose"],
    "coefficients": {"lam:dose": 0.3},
    "covariates": {"dose": "0, 1 from 0.5"},
}
VALUES = {
    "model": list(MODELS),
    "rtol": [1e-3],
    "seed": [3],
    "known": ["mu"],
    "interest": ["growth-rate", "lam"],
    "schedule": SCHEDULES,
    "compare": SCHEDULES,
    "priors": [
        {"lam": prior}
        for prior in (
            *("gamma(9, 0.11)", "gamma(mean=1, variance=0.1, low=0.1, high=3)", "beta(5, 2)"),
            *("uniform(1, 2)", "log-normal(1, 0.1)", "uniform-tail(1, 0.9, low=0.1, high=3)"),
        )
    ],
    "min_gap": [0.2],
    "step": [0.25],
    "allowed": [[0.2, 0.5, 0.9]],
    "fixed": [[0.3]],
    "width": [0.01],
    "paths": [7],
    "survive": [False, True],
    "replicates": [2],
    "designs": [{"a": one} for one in ("optimal", "robust", *SCHEDULES, {"times": [0.5, 1]})]
    + [{"a": OWN_DESIGN}],
    "populations": [2],
    "environment": [0.1],
    "synchrony": [0.5],
    "heterogeneity": [0.1],
    **{name: [value] for name, value in EFFECT.items()},
    "level": [0.8],
    "area": [False, True],
    "bounds": [{"lam": [0, 5]}],
}
PARAMETERS = {"lam": 1, "mu": 0.5, "a": 0.1, "b": 0.1, "c": 1, "ceiling": 9}
QUICK = {
    "drops": {"width": 0.1},
    "simulate": {"paths": 3},
    "study": {"replicates": 1, "area": False, "designs": ["optimal"]},
}


def values_of(kind, setting):
    if (kind, setting) in (("simulate", "method"), ("fisher", "criterion")):
        return SIMULATORS if setting == "method" else LOCAL_CRITERIA
    if setting in VALUES:
        return VALUES[setting]
    match (options_of(FitSpec) | options_of(DesignSpec))[setting].check:
        case OneOf() | SomeOf() as check:
            return check.names
        case Switch():
            return [False, True]
    raise AssertionError(f"give some values of {setting}")


CASES = [
    pytest.param(
        name,
        setting,
        value,
        id=f"{name}-{setting}-{value}",
        marks=[] if (name, setting) == ("simulate", "method") else pytest.mark.slow,
    )
    for name, kind in KINDS.items()
    if not name.startswith("scripted")
    for setting in kind.model_fields.keys() - {*MODEL_FILE_SETTINGS, "varied"}
    for value in values_of(name, setting)
]


def sweep_with(kind, setting, value):
    """The setting, and only what the manual says that it needs."""
    sweep, grid = {"kind": kind, **QUICK.get(kind, {}), setting: value}, {"n": 2}
    if kind != "drops":
        grid |= {"p": 0.8, "x0": 1 if value == "approximation" else 3}
    is_robust = setting == "priors" or (setting == "criterion" and CRITERIA[value].robust)
    if is_robust:
        sweep = {"criterion": "ElogD", "priors": PRIORS} | sweep
        sweep |= {"designs": ["robust"]} if kind == "study" else {}
    if value == {"a": "robust"}:
        sweep["priors"] = PRIORS
    if setting in EFFECT:
        sweep |= EFFECT
    if setting == "synchrony":
        sweep["environment"] = 0.1
    if setting == "known":
        sweep["model"] = "linear"
    if (setting, value) == ("estimate", "x0"):
        sweep["initial"] = "poisson"
    if value in ("negative-binomial", "overdispersed-binomial", "log-normal", "dispersion"):
        law = "negative-binomial" if value == "dispersion" else value
        sweep["observation"], grid["dispersion"] = law, 0.1
    if setting == "transition":
        grid["p"] = 1
    model = MODELS[sweep.get("model", "pure-birth")]
    grid |= {q.name: PARAMETERS[q.name] for q in model.quantities}
    if kind in ("design", "study") and len(model.quantities) > 3:  # two counts are too few
        sweep["known"] = [q.name for q in model.quantities if q.name in ("a", "b", "c")]
    return sweep | {"grid": grid}


def studied(layout):
    """A store would take most of this test's time."""
    kind, table, [cell] = layout.kind, TrialTable(layout), to_cells(layout.axes)
    [arm] = kind.arm_names
    for number in range(1 + kind.replicates):
        findings = kind.compute(Trial(cell, arm, number, table.findings(arm, 0)))
        table.enter({"arm": arm, "number": number, "findings": findings, "seconds": 1})
    return table.result() | kind.summarise(cell, table.values)


@pytest.mark.parametrize(("kind", "setting", "value"), sorted(CASES, key=lambda case: case.id))
def test_every_value_runs(kind, setting, value):
    given = sweep_with(kind, setting, value)
    if value == "continuous" or ((kind, setting) == ("drops", "model") and value != "pure-birth"):
        with pytest.raises(InputError, match=r"needs every birth|are for pure birth"):
            sweeps_from(given, "a")
        return
    [sweep] = sweeps_from(given, "a")
    _warm_up(sweep.kind)
    layout = Layout(sweep.kind, sweep.grid.axes)
    cells = Cells(sweep.grid.axes, layout.variables)
    if kind == "study":
        found = stacked(sweep.kind, cells, {}, [TaskResult(studied(layout))])
    else:
        found = run_tasks(sweep.kind, cells).results
    assert found.failures == {}
    assert not np.isnan(found.rows["drop_outcome" if kind == "drops" else "times"]).all()
    assert {name: rows.shape[1:] for name, rows in found.rows.items()} == {
        variable.name: cell_shape(variable) for variable in layout.variables
    }


def test_branching_is_refused_at_once_for_a_model_that_is_not_linear():
    sweep = sweep_with("simulate", "model", "sis") | {"method": "branching"}
    with pytest.raises(InputError, match="'branching' is for pure-birth, linear and pure-death"):
        sweeps_from(sweep, "a")

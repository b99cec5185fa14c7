"""Cautions travel as values, and only the public functions warn."""

import json
import warnings

import numpy as np
import pytest

from popdesign import (
    AccuracyWarning,
    Linear,
    PureBirth,
    Series,
    drop_values,
    fisher_information,
    fit,
    optimal_design,
)
from popdesign.engine.cautions import CautionKind
from popdesign.engine.design.drops.brackets import Probe
from popdesign.engine.design.drops.search import drop_cautions, drops_for, drops_problem, probe
from popdesign.engine.design.optimal import design_for
from popdesign.engine.design.spec import DesignSpec
from popdesign.engine.information.evaluation import information_for
from popdesign.engine.information.spec import InformationSpec
from popdesign.engine.optimize import OPTIMIZERS

DYING = {"model": Linear(0.5, 2), "n": 2, "t_max": 10, "x0": 30, "method": "diffusion"}
DROPS = {"model": PureBirth(1), "n": 2, "method": "diffusion"}
CASES = {
    "information": (
        lambda: information_for(
            InformationSpec(model=Linear(2, 1), method="diffusion"), np.array([0.5, 1])
        ),
        lambda: fisher_information(Linear(2, 1), [0.5, 1], method="diffusion"),
        {"small_counts", "short_gaps"},
    ),
    "design": (
        lambda: design_for(DesignSpec(**DYING, compare=(1, 10))),
        lambda: optimal_design(**DYING, compare=(1, 10)),
        {"small_counts", "cut_short", "rough_comparison"},
    ),
    "drops": (
        lambda: drops_for(DesignSpec(**DROPS), 0.1),
        lambda: drop_values(**DROPS, width=0.1),
        {"small_counts", "short_gaps"},
    ),
}
CASES["arrays"] = (
    CASES["information"][0],
    lambda: fisher_information(Linear(2, 1), [0.5, 1], p=[1, 1], method="diffusion"),
    CASES["information"][2],
)


@pytest.mark.parametrize(("quiet", "public", "kinds"), CASES.values(), ids=CASES)
def test_a_result_holds_what_the_public_function_warns_of(quiet, public, kinds):
    with warnings.catch_warnings(action="error"):
        cautions = quiet().accuracy_cautions
    assert {kind for kind, _ in cautions} == kinds
    with pytest.warns(AccuracyWarning) as caught:
        assert public().accuracy_cautions == cautions
    assert [str(warning.message) for warning in caught] == [message for _, message in cautions]


def test_the_cautions_of_a_probe_survive_json():
    found = probe(drops_problem(DesignSpec(**DROPS, p=0.5)))
    saved = Probe(**json.loads(json.dumps(found._asdict())))
    assert drop_cautions([], [saved]) == found.cautions != ()
    assert all(kind.sentence for kind, _ in drop_cautions([], [saved]))


def test_kinds_keep_their_places():
    stored = """diffusion_error small_counts short_gaps unknown_error unidentified tolerance_missed
    rough_gradient kept_apart cut_short rough_criterion rough_comparison unsure_bracket
    approximate_fits""".split()  # noqa: SIM905
    assert list(CautionKind)[: len(stored)] == stored
    assert len({kind.sentence for kind in CautionKind}) == len(CautionKind)


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_no_optimizer_warns(optimizer):
    counts = Series(range(7), [5, 7, 6, 9, 12, 11, 15])
    options = [{}] + [{"constraints": ["lam >= 2 * mu"]}] * OPTIMIZERS[optimizer].keeps_constraints
    for more in options:
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = fit(Linear, counts, optimizer=optimizer, noise="none", **more)
        assert [w.message for w in caught if w.category is not AccuracyWarning] == []
        with warnings.catch_warnings(action="ignore"):
            usual = fit(Linear, counts, noise="none", **more)
        assert found.log_likelihood == pytest.approx(usual.log_likelihood, abs=1e-3)

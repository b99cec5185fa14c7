"""The choice among the methods, and their refusals."""

import numpy as np
import pytest

from popdesign import InputError, Linear, Poisson, PureBirth, fisher_information, optimal_design
from popdesign.engine.information import choice
from popdesign.engine.information.base import Estimate
from popdesign.engine.information.diffusion.method import Diffusion
from popdesign.engine.information.finite_state.method import FiniteState
from popdesign.engine.information.method import Method
from popdesign.engine.information.spec import InformationSpec


class Arrivals(Method):
    """Perfect counts of a Poisson process tell only as much as the last does."""

    name = "exact"

    @classmethod
    def supports(cls, structure):
        return structure.model is Poisson and not structure.has_effects

    def seconds(self, experiment, times, rtol):
        return 1e-6

    def evaluate(self, experiment, times, rtol):
        return Estimate(np.array([[times[-1] / experiment.model.lam]]), 0.0)


def test_a_registered_method_serves_values_gradients_designs_and_their_diagnostics(monkeypatch):
    monkeypatch.setattr(choice, "REGISTRY", [Arrivals, *choice.REGISTRY])
    found = fisher_information(Poisson(4), [2, 1], x0=0, gradient=True)
    assert (found.matrix.item(), found.error) == (0.5, 0)
    assert found.gradient.ravel() == pytest.approx([0.25, 0])
    design = optimal_design(Poisson(4), 2, 3, x0=0)
    assert (design.times[-1], design.error) == (pytest.approx(3), 0)
    assert design.windows()[-1] == pytest.approx([2.85, 3], abs=0.03)
    assert fisher_information(Linear(1, 0.5), [1]).error > 0


@pytest.mark.filterwarnings("ignore::popdesign.AccuracyWarning")
@pytest.mark.parametrize(("method", "x0"), [("exact", 20), ("diffusion", 10**4), ("auto", 10**8)])
def test_counts_at_time_0_tell_of_p_by_every_method(method, x0):
    found = fisher_information(Linear(1, 0.5), [0, 0], x0=x0, p=0.5, estimate_p=True, method=method)
    assert found.matrix == pytest.approx(np.diag([0, 0, 2 * x0 / 0.25]), rel=1e-4, abs=1e-9)


def test_a_search_is_spared_a_wait_only_if_crowded_counts_are_harmless_too(monkeypatch):
    monkeypatch.setattr(FiniteState, "patience", 0)
    monkeypatch.setattr(Diffusion, "error_bound", lambda *_: (0.0, ()))
    for error, method in [(0.0, "diffusion"), (0.2, "exact")]:
        monkeypatch.setattr(Diffusion, "leading_error", lambda *_, error=error: error)
        assert optimal_design(Poisson(50), 1, x0=30).method == method


def test_the_diffusion_has_no_bound_where_its_matrix_overflows(monkeypatch):
    experiment = InformationSpec(model=Linear(1, 0.5), x0=10**6).experiment(1.0)
    overflowing = (lambda _: np.full((1, 1, 2, 2), np.inf), None)
    monkeypatch.setattr(f"{Diffusion.__module__}.gaussian_batch", lambda *_: overflowing)
    assert Diffusion().error_bound(experiment, np.ones(1))[0] == np.inf


def test_a_chain_that_is_too_large_has_no_finite_cost_and_is_refused():
    experiment = InformationSpec(model=Linear(1, 0.5), x0=10**8, p=0.5).experiment(1.0)
    assert FiniteState().batch_seconds(experiment, np.ones(1), 1e-3) == np.inf
    with pytest.raises(InputError, match=r"needs over .* states by time 1"):
        FiniteState().matrix(experiment, np.ones(1), 1e-3)


def test_a_tree_that_outgrows_its_memory_is_refused(monkeypatch):
    def overflow(*_):
        raise MemoryError

    monkeypatch.setattr(
        "popdesign.engine.information.pure_birth.exact._traversal", lambda _: overflow
    )
    with pytest.raises(InputError, match="these 2 counts would need more memory"):
        fisher_information(PureBirth(1), [0.5, 1], p=0.5)

"""Which figures the stores of each kind get."""

import pytest

from popdesign import InputError, open_results, plot_information, plot_study
from popdesign.engine.inference.studies.refits import Outcome, Refitter
from popdesign.pipeline.report.contents import _kind, choose_figures
from popdesign.pipeline.report.figures.sweep import examples
from tests.support.stores import run_here

pytestmark = pytest.mark.usefixtures("unsynced")


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("{kind: simulate, paths: 5, grid: {n: 2, lam: 1}}", "counts"),
        ("{kind: fisher, grid: {n: 1, lam: [1, 2, 3], p: [0.5, 0.7, 0.9]}}", "heat-map"),
    ],
)
def test_a_store_gets_the_figure_that_suits_it(bench, text, name):
    run_here(bench.write(text), bench.store)
    assert name in (figure.name for figure in choose_figures(open_results(bench.store), {}))


def test_results_that_do_not_suit_a_figure_are_refused(bench):
    run_here(bench.grid([1]), bench.store)
    results = open_results(bench.store)
    with pytest.raises(InputError, match="too few axes"):
        plot_information(results.squeeze())
    with pytest.raises(InputError, match="not the results of a study"):
        plot_study(results)


@pytest.mark.slow
def test_a_study_whose_fits_all_fail_has_no_example(bench, monkeypatch):
    monkeypatch.setattr(Refitter, "fit", lambda *_: None)
    text = "kind: study\nreplicates: 2\ndesigns: [equal]\nmodel: linear\n"
    text += "grid: {n: 2, x0: 5, lam: 1, mu: 0.5}"
    run_here(bench.write(text), bench.store)
    results = open_results(bench.store)
    assert (results.outcome == Outcome.FAILED).all()
    [axes] = examples.plot_regions(results, _kind(results), is_quick=True).axes
    assert [line.get_label() for line in axes.lines] == ["truth"]


@pytest.mark.slow
def test_a_prior_outside_the_bounds_gives_no_posterior(bench):
    text = "kind: study\nreplicates: 1\ndesigns: [equal]\nmodel: pure-death\n"
    text += "bounds: {mu: [0, 2]}\npriors: {mu: 'uniform(3, 4)'}\ngrid: {n: 2, x0: 30, mu: 1}"
    run_here(bench.write(text), bench.store)
    results = open_results(bench.store)
    assert examples.plot_typical_posterior(results, _kind(results)) is None

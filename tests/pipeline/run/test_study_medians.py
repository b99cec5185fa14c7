"""The summaries of a study that cannot flatter a design, and the shares of the others."""

import statistics

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from popdesign import open_results, run_sweep
from popdesign.engine.inference.studies.summaries import worst_median
from tests.support.stores import run_here, snapshot, unpack

pytestmark = pytest.mark.usefixtures("unsynced")


def test_a_design_that_mostly_counts_too_late_is_not_flattered(bench, popdesign):
    """Where all have died by the count, the death rate could be anything large."""
    text = "kind: study\nmodel: pure-death\nreplicates: 21\ninterest: growth-rate\n"
    text += "designs: {good: [0.3], late: [0.8]}\ngrid: {n: 1, mu: 1, x0: 6, t_max: 4}"
    run_here(bench.write(text), bench.store)
    study = open_results(bench.store).squeeze()
    good, late = (study.sel(design=name) for name in ("good", "late"))
    assert late.median_absolute_error == np.inf == abs(late.median_bias)
    for cell in (good, late):
        alive, time = cell.counts.values, cell.times.item()
        misses = [-np.log(count / 6) / time - 1 if count else np.inf for count in alive]
        expected = pytest.approx(statistics.median(map(abs, misses)), abs=1e-4)
        assert cell.median_absolute_error == expected
        assert cell.growth_rate_median_absolute_error == expected
        assert (
            cell.rmse_share == cell.bias_share == cell.growth_rate_rmse_share == (alive > 0).mean()
        )
        assert cell.wald_coverage_share == ((alive > 0) & (alive < 6)).mean()
        assert cell.coverage_share == cell.region_coverage_share == cell.area_share == 1
        ratio = cell.median_absolute_error_predicted / cell.rmse_predicted
        assert ratio == pytest.approx(statistics.NormalDist().inv_cdf(0.75))
    is_bounded = (good.counts > 0) | (late.counts > 0)
    assert good.area_ratio_share.sel(versus="late") == is_bounded.mean() < 1
    assert "median absolute error: " in popdesign("run sweep.yaml")[0]


def test_what_a_design_cannot_identify_is_infinitely_wrong_despite_bounds(bench):
    text = "kind: study\nmodel: poisson\nestimate_p: true\nreplicates: 3\narea: false\n"
    text += "bounds: {lam: [0.5, 2]}\ndesigns: equal\ngrid: {n: 1, lam: 1, p: 0.5, x0: 0, t_max: 9}"
    run_here(bench.write(text), bench.store)
    cell = open_results(bench.store).squeeze()
    assert np.isinf(cell.median_absolute_error).all()


@given(st.lists(st.tuples(st.floats(-9, 9), st.booleans()), min_size=1))
def test_no_values_for_the_arbitrary_fits_give_a_larger_median_bias(fits):
    values, is_arbitrary = map(np.array, zip(*fits, strict=True))
    worst = worst_median(np.where(is_arbitrary, np.inf, values)).value
    assert abs(worst) >= abs(statistics.median(values))
    assert is_arbitrary.any() or worst == statistics.median(values)


@pytest.mark.parametrize("archive", ["format-1-diffusion", "format-2"])
def test_a_finished_study_of_an_earlier_release_gets_them_unchanged(archive, tmp_path):
    file, store = unpack(archive, "study", tmp_path)
    file.write_text(open_results(store).sweep_file)
    before, results = snapshot(store), run_sweep(file, store.parent, progress=False)
    misses = abs(results.estimate - results.truth).where(results.outcome < 2, np.inf)
    np.testing.assert_allclose(results.median_absolute_error, misses.median("replicate"))
    assert snapshot(store) == before

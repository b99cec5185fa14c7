"""Kind `study` on real workers and stores."""

import functools
import json
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

from popdesign import InputError, plot_estimates, plot_study, run_sweep, sample_posterior
from popdesign.pipeline.report.contents import choose_figures
from popdesign.pipeline.store.state import read_state
from popdesign.sweeps.kinds.replicated import Costs
from popdesign.sweeps.kinds.study import StudyKind
from tests.support.bench import is_gone, wait_until

pytestmark = pytest.mark.usefixtures("unsynced")


def scripted(bench, replicates, lam="1", n="2", designs="[optimal, equal]", more="", name="sweep"):
    return bench.write(
        f"kind: scripted-study\nfolder: '{bench.folder}'\narea: false\nreplicates: {replicates}\n"
        f"designs: {designs}\n{more}\ngrid: {{n: {n}, lam: {lam}, x0: 5}}",
        f"{name}.yaml",
    )


def trials(bench, since=0):
    cells = (call["cell"] for call in bench.calls()[since:])
    return sorted((cell["n"], cell["design"], cell["replicate"]) for cell in cells)


def assert_same(one, other):
    xr.testing.assert_equal(one.drop_vars("seconds"), other.drop_vars("seconds"))


@pytest.fixture
def run(bench, client):
    return lambda sweep: run_sweep(sweep, bench.store.parent, client=client, progress=False)


@pytest.mark.slow
def test_one_count_of_pure_birth_against_its_closed_forms(bench, run):
    run(
        bench.write(
            "kind: study\ndesigns: equal\nreplicates: 16\nlevel: 0.8\ngrid: {n: 1, lam: 1, x0: 2}"
        )
    )
    cell = xr.open_zarr(bench.store).sel(design="equal", parameter="lam").squeeze().load()
    sizes = cell.counts.values
    best = np.log(sizes / 2)
    np.testing.assert_allclose(cell.estimate, best, atol=1e-5)
    assert cell.bias == pytest.approx(best.mean() - 1, abs=1e-5)
    assert cell.rmse == pytest.approx(np.sqrt(np.mean((best - 1) ** 2)), abs=1e-5)
    assert cell.rmse_predicted == pytest.approx(np.sqrt((1 - np.exp(-1)) / 2))
    assert cell.boundary == (sizes == 2).sum() == 16 - cell.interior > 0

    def is_plausible(lam):
        heights = (stats.nbinom.logpmf(sizes - 2, 2, np.exp(-rate)) for rate in (best, lam))
        return 2 * np.subtract(*heights) <= stats.chi2.ppf(0.8, 1)

    np.testing.assert_array_equal(cell.covered, is_plausible(1))
    assert 1 > cell.coverage == cell.region_coverage == pytest.approx(is_plausible(1).mean())
    lengths = 0.002 * is_plausible(np.arange(0.001, 6, 0.002)[:, None]).sum(axis=0)
    np.testing.assert_allclose(cell.region_area, lengths, atol=0.004)
    within = np.abs(best - 1) <= stats.norm.ppf(0.9) * np.sqrt((1 - 2 / sizes) / 2)
    assert cell.wald_coverage == pytest.approx(within[sizes > 2].mean())


@pytest.fixture(scope="module")
def many(tmp_path_factory, client):
    """Enough populations for the information's predictions to hold."""
    sweep = tmp_path_factory.mktemp("many") / "many.yaml"
    sweep.write_text(
        "kind: study\nmodel: linear\nmethod: diffusion\ntransition: diffusion\npopulations: 40\n"
        "replicates: 30\nbounds: {lam: [0, 15], mu: [0, 15]}\n"
        "grid: {n: 2, lam: 2, mu: 1, x0: 100, t_max: 10}"
    )
    return run_sweep(sweep, sweep.parent, client=client)


@pytest.mark.slow
def test_large_samples_agree_with_the_fisher_information(many):
    assert (many.interior == 30).all()
    assert (abs(many.rmse - many.rmse_predicted) < 3 * many.rmse_error).all()
    assert (abs(many.coverage - 0.95) < 0.15).all()
    assert (abs(many.area / many.area_predicted - 1) < 0.15).all()
    ratio = many.sel(design="optimal", versus="equal").squeeze()
    assert ratio.area_ratio_predicted == pytest.approx(0.5121, abs=1e-4)
    assert abs(ratio.area_ratio - 0.5121) < 3 * ratio.area_ratio_error < 0.15


def test_plots_draw_the_numbers_of_a_selection(many):
    [bars] = plot_study(many.sel(design="equal", parameter="mu"), "bias").axes[0].containers
    cell = many.sel(design="equal", parameter="mu").squeeze()
    [[(_, low), (_, high)]] = bars.lines[2][0].get_segments()
    assert [low, high] == pytest.approx(
        cell.bias.item() + cell.bias_error.item() * np.array([-2, 2])
    )
    grid, density = plot_estimates(many.sel(design="equal")).axes[1].lines[0].get_data()
    assert np.average(grid, weights=density) == pytest.approx(cell.estimate.values.mean(), abs=0.02)
    with pytest.raises(InputError, match="Did you mean 'rmse'"):
        plot_study(many, "rms")


def test_a_design_keeps_its_colour_in_every_figure(many):
    def colours(results, variable):
        bars = plot_study(results, variable, x="x0").axes[0].containers
        return {bar.get_label(): bar.lines[0].get_color() for bar in bars}

    turned = many.isel(design=[1, 0])
    assert colours(turned, "area_ratio").items() < colours(turned, "area").items()


def test_extinct_runs_are_counted_and_runaway_estimates_left_out(bench, run, popdesign):
    run(
        bench.write(
            "kind: study\nmodel: pure-death\ndesigns: equal\nreplicates: 6\n"
            "grid: {n: 2, mu: 2, x0: 2}"
        )
    )
    cell = bench.dataset().squeeze()
    gone, lost_at_once = cell.counts.sel(visit=2) == 0, cell.counts.sel(visit=1) == 0
    assert cell.extinct == gone.sum() > cell.flat == lost_at_once.sum() > 0
    assert cell.interior + cell.boundary + cell.flat + cell.failed == cell.replicates == 6
    assert cell.bias == pytest.approx(cell.estimate[~lost_at_once].mean() - 2)
    assert cell.unbounded == cell.flat
    assert f"replicates 6, extinct {int(cell.extinct)}," in popdesign("run sweep.yaml")[0]


@pytest.mark.slow
def test_a_study_grows_without_repeating_or_changing_anything(bench, run, popdesign):
    small = run(scripted(bench, 3))
    assert trials(bench) == [(2, design, i) for design in ("equal", "optimal") for i in range(4)]
    before, designs = len(bench.calls()), "[{mine: becker-kersting}, equal, optimal]"
    large = run(scripted(bench, 5, n="[2, 3]", designs=designs))
    assert [trial for trial in trials(bench, before) if trial[0] == 2 and trial[1] != "mine"] == [
        (2, design, i) for design in ("equal", "optimal") for i in (4, 5)
    ]
    old = small[["times", "counts", "estimate"]]
    xr.testing.assert_equal(large[list(old)].sel(old.indexes), old)
    fresh = run(scripted(bench, 5, n="[2, 3]", designs=designs, name="fresh"))
    assert_same(large.sel(design=fresh.design, versus=fresh.versus), fresh)
    assert not list(bench.store.glob("journal/*.log"))

    before = len(bench.calls())
    lowered = run(scripted(bench, 2, n="[2, 3, 4]", designs="equal"))
    assert trials(bench, before) == [(4, "equal", i) for i in range(3)]
    assert_same(lowered.sel(large.indexes), large)
    np.testing.assert_array_equal(lowered.replicates.sel(n=4).squeeze(), [0, 2, 0])
    scripted(bench, 2, designs="{equal: [0.1, 1]}")
    assert "designs.equal.schedule = equal, but" in popdesign("run sweep.yaml", status=2)[1]


@pytest.mark.slow
def test_a_killed_cell_resumes_from_its_replicates(bench, run, popdesign):
    def sweep(replicates, name="sweep"):
        return scripted(bench, replicates, designs="equal", more="misdeeds: 1=hang", name=name)

    run(sweep(2))
    driver = bench.start("run", sweep(20), "--workers", 2)
    wait_until(lambda: len({call["pid"] for call in bench.calls()[3:]}) == 2)
    wait_until(lambda: read_state(bench.store).replicates_saved > 4)
    driver.kill()
    driver.communicate()
    killed = {call["pid"] for call in bench.calls()[3:]}
    wait_until(lambda: all(map(is_gone, killed)))
    assert len(killed) == 2
    status, before = popdesign("status results --json")[0], len(bench.calls())
    assert (status["pending"], status["done"]) == (1, 0)
    bench.armed.unlink()
    resumed = run(sweep(20))
    assert len(bench.calls()) - before == 20 - status["replicates_saved"]
    assert_same(resumed, run(sweep(20, "fresh")))


@pytest.mark.slow
def test_a_replicate_that_raises_fails_its_cell_and_loses_nothing(bench, run):
    def sweep(lam, replicates=5):
        return scripted(bench, replicates, lam, designs="equal", more="misdeeds: 2=raise")

    two = run(sweep("[1, 2]", 2))
    assert run(sweep("[1, 2]")).replicates.values.ravel().tolist() == [5, 2]
    [failure] = read_state(bench.store).failures
    assert failure["message"].startswith("design 'equal', replicate 3: ZeroDivisionError")
    run(sweep("1"))
    bench.armed.unlink()
    before, five = len(bench.calls()), run(sweep("[1, 2]"))
    assert min(trials(bench, before)) == (2, "equal", 3)
    xr.testing.assert_equal(five.estimate.sel(replicate=[1, 2]), two.estimate)


def test_a_bad_cell_that_reading_did_not_sample_fails_alone(bench, run, monkeypatch):
    def costs(kind, cell, arm):
        if cell["lam"] == 2:
            raise InputError("lam is 2")
        return Costs(0.1, 0.1)

    monkeypatch.setattr(StudyKind, "cost", lambda *_: 1.0)
    monkeypatch.setattr(StudyKind, "costs", costs)
    results = run(scripted(bench, 1, "[1, 2]", designs="equal"))
    assert results.status.values.ravel().tolist() == [1, 2]


def test_a_plan_counts_only_the_replicates_that_are_missing(bench, run, popdesign, monkeypatch):
    def plan(replicates):
        bench.write(f"kind: study\narea: false\nreplicates: {replicates}\ngrid: {{n: 2, lam: 1}}")
        return popdesign("plan sweep.yaml --json")[0]

    monkeypatch.setattr("popdesign.pipeline.run.plan._SAMPLES", 2)
    assert plan(3)["sampled"]
    monkeypatch.setattr("popdesign.pipeline.run.plan._SAMPLING_SECONDS", 0)
    whole = plan(4)["cpu_seconds"]
    plan(3)
    run(bench.folder / "sweep.yaml")
    assert plan(4)["cpu_seconds"] == pytest.approx(whole / 4)
    assert read_state(bench.store).done == 1


@pytest.mark.slow
def test_a_report_keeps_the_names_of_designs_as_text(bench, run, popdesign):
    names = ["=1+<i>", r"_a = $\b$"]
    designs = f"{{'{names[0]}': equal, '{names[1]}': [0.2, 1]}}"
    run(
        bench.write(
            f"kind: study\nreplicates: 3\narea: false\ndesigns: {designs}\ngrid: {{n: 2, lam: 1}}"
        )
    )
    page = bench.folder / popdesign("report results --json")[0]["report"]
    assert not re.search("<i>", page.read_text())
    for table in ("outcomes", "design-versus", "design-replicate-parameter"):
        shown = pd.read_csv(page.parent / f"sweep-{table}.csv").design.unique().tolist()
        assert shown == [f"'{names[0]}", names[1]]
    legend = plot_estimates(bench.dataset()).legends[0]
    assert len(legend.get_texts()) == 3


@pytest.mark.filterwarnings("ignore:the sampler:popdesign.AccuracyWarning")
def test_a_report_draws_the_region_and_posterior_of_a_stored_replicate(bench, run, monkeypatch):
    monkeypatch.setattr("popdesign.pipeline.report.contents._QUICK_SECONDS", np.inf)
    short = functools.partial(sample_posterior, steps=100)
    monkeypatch.setattr("popdesign.pipeline.report.figures.sweep.examples.sample_posterior", short)
    results = run(
        bench.write(
            "kind: study\nmodel: linear\nmethod: diffusion\ntransition: diffusion\ndesigns: equal\n"
            "priors: {lam: 'gamma(9, 0.3)', mu: 'gamma(4, 0.5)'}\nbounds: {mu: [0, 15]}\n"
            "replicates: 3\ngrid: {n: 2, lam: 2, mu: 1, x0: 100}"
        )
    )
    figures = {chosen.name: chosen.figure for chosen in choose_figures(results, {})}
    assert {"area", "densities", "posterior"} < figures.keys()
    cell = results.squeeze()
    middle = cell.estimate.sortby(cell.region_area).isel(replicate=1)
    np.testing.assert_allclose(figures["regions"].axes[0].lines[0].get_xydata()[0], middle)

    settings = {**json.loads(results.settings), "model": "m.py", "model_source": "raise SystemExit"}
    theirs = results.assign_attrs(settings=json.dumps(settings))
    assert [chosen.name for chosen in choose_figures(theirs, {})][-1] == "densities"


def test_a_parameter_cannot_take_the_name_of_a_result(bench, popdesign):
    bench.write("def birth(z, area): return area\ndef death(z): return 0 * z", "rates.py")
    bench.write("kind: study\nmodel: rates.py\ngrid: {n: 1, area: 1}")
    assert "use the name 'area'" in popdesign("run sweep.yaml", status=2)[1]

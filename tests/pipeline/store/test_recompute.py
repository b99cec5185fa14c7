"""Outdated cells, recomputing, and stores that mix methods.

Commit aec3abd wrote format-1-diffusion.tar.gz, and commit 04391b9 wrote format-2.tar.gz. In
`design` and `fisher`, 'auto' took the diffusion for the largest n and x0. In `study` it took the
diffusion to search, but not to evaluate. `half` is that study, with one cell reopened for a third
replicate and the other taken out of the grid. `named` asks for the diffusion.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from popdesign import (
    InputError,
    open_results,
    plot_drops,
    plot_heat_map,
    plot_information,
    plot_schedules,
    plot_study,
    plot_times,
    run_sweep,
)
from popdesign.engine.design.drops.brackets import Probe
from popdesign.pipeline.report.figures.sweep.curves import RING_LABEL
from popdesign.pipeline.store.journal import Journal, revision_of
from popdesign.pipeline.store.state import read_state
from popdesign.sweeps.kinds import KINDS
from popdesign.sweeps.kinds.drops import _accuracy
from popdesign.sweeps.revisions import REVISION, are_outdated
from popdesign.sweeps.sweep import STUDIES, load_sweeps
from tests.support.bench import wait_until
from tests.support.paths import SUPPORT
from tests.support.stores import open_store, run_here, snapshot

EXACT, DIFFUSION = 0, 3

pytestmark = [
    pytest.mark.usefixtures("unsynced"),
    pytest.mark.filterwarnings("ignore::popdesign.AccuracyWarning"),
]


@pytest.fixture
def old(bench, client, monkeypatch):
    """Unpacks an old store, and writes its sweep file with a change. Returns both paths."""
    monkeypatch.setattr("popdesign.pipeline.run.sweep.choose_profile", lambda *_: client)
    monkeypatch.setattr("popdesign.pipeline.cluster.profiles.with_options", lambda *_: client)

    def unpack(name, before="", after="", archive="format-2"):
        shutil.unpack_archive(SUPPORT / f"{archive}.tar.gz", bench.folder, filter="data")
        store = bench.folder / f"results/{name}.zarr"
        text = json.loads((store / "zarr.json").read_text())["attributes"]["sweep_file"]
        return bench.write(text.replace(before, after), f"{name}.yaml"), store

    return unpack


def revisions(store):
    return open_results(store).engine_revision.values.ravel().tolist()


@pytest.mark.parametrize("archive", ["format-1-diffusion", "format-2"])
def test_a_finished_store_is_counted_and_left_untouched(old, popdesign, archive):
    _, store = old("design", archive=archive)
    before = snapshot(store)
    counts = [read_state(store.with_stem(name)).outdated for name in ("design", "fisher", "study")]
    assert counts == [1, 2, 2]
    for command in ("status results/design.zarr", "run design.yaml"):
        shown = popdesign(command)[0]
        assert "would correct 1 cell" in shown
        assert "In 1 of 3 cells, the information is an approximation" in shown
        answer = popdesign(f"{command} --json")[0]
        assert (answer["outdated"], answer["approximate"]) == (1, 1)
    assert snapshot(store) == before


def test_a_diffusion_that_was_asked_for_is_approximate_but_not_outdated(old, popdesign):
    _, store = old("named")
    before = snapshot(store)
    answer = popdesign("run named.yaml --recompute outdated --json")[0]
    assert (answer["outdated"], answer["approximate"], answer["computed"]) == (0, answer["done"], 0)
    assert snapshot(store) == before


@pytest.mark.parametrize("archive", ["format-1-diffusion", "format-2"])
def test_migration_keeps_every_cell_and_which_are_outdated(old, archive):
    file, store = old("fisher", "1000000]", "1000000, 2000000]", archive)
    before = open_results(store)
    assert run_here(file, store) == 2
    after = open_results(store)
    xr.testing.assert_equal(after[list(before)].sel(x0=before.x0), before)
    assert (after.format_version, revisions(store)) == (4, [0, 0, 0, REVISION] * 2)
    assert (after.method.sel(x0=2e6) == DIFFUSION).all()
    assert read_state(store).outdated == 2


def test_only_the_outdated_cells_of_the_grid_are_recomputed(old, popdesign):
    old("fisher", "[0.5, 0.6]", "0.5")
    store = Path("results/fisher.zarr")
    before = open_results(store)
    assert popdesign("plan fisher.yaml --recompute outdated --json")[0]["to_do"] == 1
    assert open_results(store).format_version == 2
    answer = popdesign("run fisher.yaml --recompute outdated --json")[0]
    assert [answer[key] for key in ("computed", "outdated", "outdated_outside_grid")] == [1, 1, 1]
    assert revisions(store) == [0, 0, REVISION, 0, 0, 0]
    after = open_results(store)
    kept = after.engine_revision == 0
    xr.testing.assert_equal(after[list(before)].where(kept), before.where(kept))
    assert "grid leaves out 1 of them" in popdesign("run fisher.yaml --recompute outdated")[0]
    assert popdesign("run fisher.yaml --recompute ALL --json")[0]["computed"] == 3
    assert revisions(store) == [REVISION] * 3 + [0] * 3


@pytest.mark.slow
def test_a_corrected_store_is_exact(old, caplog):
    file, store = old("design")
    run_sweep(file, store.parent)
    assert "recompute='outdated'" in caplog.text
    caplog.clear()
    results = run_sweep(file, store.parent, recompute="outdated")
    assert results.value.sel(n=5).item() == pytest.approx(343.69, rel=5e-3)
    assert (results.method == EXACT).all()
    assert "outdated" not in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize(("name", "more"), [("half", ""), ("study", "replicates: 2")])
def test_a_cell_that_is_finished_from_outdated_trials_is_outdated(old, name, more):
    file, store = old(name, more, more.replace("2", "3"))
    before = open_results(store.with_stem("study")).times
    results = run_sweep(file, store.parent)
    xr.testing.assert_equal(results.times, before)
    assert (revisions(store), read_state(store).outdated) == ([0, 0], 2)


@pytest.mark.slow
def test_outdated_trials_are_dropped(old):
    file, store = old("half")
    before = open_results(store.with_stem("study")).times.sel(design="optimal")
    times = run_sweep(file, store.parent, recompute="outdated").times.sel(design="optimal")
    assert (revisions(store), read_state(store).outdated) == ([REVISION, 0], 1)
    assert abs(times - before).sel(mu=0.3).max() > 1
    xr.testing.assert_equal(times.sel(mu=0.4), before.sel(mu=0.4))


@pytest.mark.parametrize(("kind", "journal"), [("drops", "probes"), ("study", "trials")])
def test_sound_records_are_dropped_only_by_recomputing_all(old, kind, journal):
    file, store = old(kind, archive="format-1-kinds")
    [sweep], records = load_sweeps(file), list(Journal(store, journal))
    assert records
    for which, left in [("outdated", records), ("all", [])]:
        with open_store(store, sweep, recompute=which):
            assert [record for record in Journal(store, journal) if record["findings"]] == left
    assert read_state(store).done == 0


def test_the_probes_of_a_scaled_cell_are_dropped_and_no_others(bench):
    [both] = load_sweeps(bench.write("kind: drops\ngrid: {n: 2, lam: [1, 3], t_max: 2}"))
    [one] = load_sweeps(bench.write("kind: drops\ngrid: {n: 2, lam: 1, t_max: 2}"))
    with open_store(bench.store, both) as store:
        for lam in (2.0, 6.0):
            cell = {"n": 2.0, "lam": lam, "t_max": 1.0, "x0": 1.0}
            store.probes.add({"cell": cell, "probe": 0.5, "findings": {}, "seconds": 1.0})
    with open_store(bench.store, one, recompute="all") as store:
        assert [record["cell"]["lam"] for record in store.probes] == [6]


@pytest.mark.parametrize(
    ("settings", "cell", "methods", "expected"),
    [
        ({"model": "sis"}, {}, [EXACT, EXACT], True),
        ({"model": "sis"}, {}, [np.nan, EXACT], False),
        ({"model": "sis", "method": "diffusion"}, {}, [DIFFUSION] * 2, False),
        ({"model": "sis", "designs": ["equal"]}, {}, [EXACT], False),
        ({"model": "sis", "designs": ["equal"]}, {}, [DIFFUSION], True),
        ({"model": "sis", "designs": {"a": {"method": "diffusion"}}}, {}, [EXACT], False),
        ({"model": "sis", "designs": {"a": {"method": "exact"}}}, {}, [DIFFUSION], True),
        ({"model": "sis", "method": "exact", "designs": {"a": {"method": "auto"}}}, {}, [0], True),
        ({"estimate_p": True}, {}, [EXACT, EXACT], True),
        ({}, {}, [EXACT, EXACT], False),
        ({}, {"n": 100}, [EXACT, EXACT], True),
        ({}, {"n": 100, "x0": 30}, [EXACT, EXACT], False),
        ({"designs": ["robust"]}, {}, [EXACT], True),
    ],
)
def test_which_cells_of_a_study_are_outdated(settings, cell, methods, expected):
    kind = KINDS["study"].model_validate(settings)
    cell = {"n": 5, "p": 0.5, "x0": 100, "t_max": 1} | cell
    cells = {name: np.full(2, value) for name, value in cell.items()}
    values = {"method": np.array([methods] * 2, float)}
    assert are_outdated(kind, np.array([0, REVISION]), cells, values).tolist() == [expected, False]


def test_a_search_inherits_the_revision_of_an_outdated_probe():
    cell, kind = {"n": 2, "lam": 1, "t_max": 1, "x0": 100}, KINDS["drops"]()
    record = {"cell": cell, "findings": {"method": "diffusion"}}
    assert revision_of(kind, record) == 0
    assert revision_of(kind, record | {"revision": REVISION}) == REVISION
    assert revision_of(kind, record | {"findings": {"method": "exact"}}) == REVISION
    assert revision_of(kind, {"cell": cell | {"n": 100}, "findings": {}}) == 0


@pytest.mark.parametrize("error", [1e-12, np.nan])
def test_an_approximate_probe_makes_a_search_approximate(error):
    exact = Probe([1.0], 1.0, 0, [], 0.0, "exact", 1e-9)
    found = _accuracy([exact, exact._replace(method="diffusion", value_error=error)])
    np.testing.assert_equal(found, (np.maximum(error, 1e-9), DIFFUSION))


def test_status_runs_no_model_file(old, popdesign):
    _, store = old("study")
    metadata = json.loads((store / "zarr.json").read_text())
    model = {"model": "mine.py", "model_source": "open('ran', 'w').close()"}
    settings = json.loads(metadata["attributes"]["settings"]) | model
    metadata["attributes"]["settings"] = json.dumps(settings)
    (store / "zarr.json").write_text(json.dumps(metadata))
    assert popdesign("status results/study.zarr --json")[0]["outdated"] == 2
    assert not Path("ran").exists()


@pytest.mark.parametrize("command", ["run", "plan", "submit --cluster none.yaml"])
def test_a_bad_value_is_refused(popdesign, command):
    said = popdesign(f"{command} quickstart --recompute old", status=2)[1]
    assert "recompute is 'old'. Give 'outdated'" in said
    with pytest.raises(InputError, match="recompute is True"):
        run_sweep("quickstart", recompute=True)
    assert not Path("results").exists()


def test_submit_resets_once_and_its_jobs_only_resume(old, bench, queue, popdesign):
    _, store = old("fisher")
    profile = "type: slurm, cores: 1, memory: 2GB, walltime: 1h, jobs: 1"
    bench.write(f"profiles: {{a: {{{profile}}}}}", "cluster.yaml")
    line, before = "submit fisher.yaml --cluster cluster.yaml --recompute all", snapshot(store)
    assert "--recompute" not in popdesign(f"{line} --dry-run")[0]
    assert snapshot(store) == before
    assert popdesign(f"{line} --json")[0]["reset"] == 6
    assert (read_state(store).pending, len(queue.jobs())) == (6, 1)


@pytest.mark.slow
def test_a_killed_recompute_is_resumed_by_a_plain_run(bench):
    bench.script(6, misdeeds="4=hang")
    bench.armed.unlink()
    bench.run("run", "sweep.yaml", "--workers", 1)
    bench.armed.touch()
    driver = bench.start("run", "sweep.yaml", "--workers", 1, "--recompute", "all")
    wait_until(lambda: 4 in bench.called(since=6))
    driver.kill()
    bench.armed.unlink()
    driver.communicate()
    pending = read_state(bench.store).pending
    assert pending >= 1
    answer = json.loads(bench.run("run", "sweep.yaml", "--workers", 1, "--json")[0])
    assert answer["computed"] == pending
    bench.assert_whole()


def rings(figure):
    marks = (c for axes in figure.axes for c in axes.collections if c.get_label() == RING_LABEL)
    return sorted(point for mark in marks for point in mark.get_offsets().tolist())


def test_plots_mark_approximate_cells_among_exact_ones(old):
    _, store = old("design")
    design, fisher, named = (
        open_results(store.with_stem(n)) for n in ("design", "fisher", "named")
    )
    last = design.sel(n=5).squeeze()
    assert rings(plot_information(design)) == [[5, last.value]]
    assert rings(plot_times(design)) == [[5, time] for time in last.times.values]
    assert rings(plot_schedules(design)) == [[time, 2] for time in last.times.values]
    assert rings(plot_heat_map(fisher, "p", "x0")) == [[0.5, 1e6], [0.6, 1e6]]
    assert [x for x, _ in rings(plot_information(fisher, "p"))] == [0.5, 0.6]
    assert rings(plot_information(named)) == []


def test_plots_mark_approximate_drops(old):
    drops = open_results(old("drops", archive="format-1-kinds")[1]).isel(n=[0])
    drops["status"][:], drops["drop_low"][:], drops["drop_high"][:] = 1, 0.5, 0.5
    drops["method"][:] = EXACT
    drops["method"][{"lam": 0}] = DIFFUSION
    assert {x for x, _ in rings(plot_drops(drops, "lam"))} == {drops.lam[0].item()}


def test_plots_mark_the_approximate_predictions_of_a_study(old):
    study = open_results(old("study")[1])
    assert rings(plot_study(study, "rmse")) == []
    study["method"].loc[{"mu": 0.4, "design": "equal"}] = DIFFUSION
    cell = study.sel(mu=0.4, design="equal")
    predicted = sorted(cell.rmse_predicted.values.ravel())
    assert rings(plot_study(study, "rmse")) == [[0.4, y] for y in predicted]
    assert rings(plot_study(study.sel(mu=0.4), "rmse")) == [[1, y] for y in predicted]
    assert rings(plot_study(study, "bias")) == []


def test_the_report_says_so_and_changes_nothing(old, popdesign):
    _, store = old("design")
    before = snapshot(store)
    page = Path(popdesign("report results/design.zarr --json")[0]["report"]).read_text()
    for words in ("is an approximation", "would correct 1 cell", "Rings mark"):
        assert words in page
    assert snapshot(store) == before


def test_bundled_studies_of_the_diffusion_name_it():
    folders = ("birth-death", "logistic", "metapopulation")
    files = [file for folder in folders for file in (STUDIES / folder).glob("*.yaml")]
    assert {file.stem for file in files if "\nmethod: diffusion\n" not in file.read_text()} == {
        "logistic-exact",
        "logistic-paths",
        "metapopulation-local-exact",
        "metapopulation-estimates",
    }


def test_submit_names_the_outdated_cells_that_its_grid_leaves_out(old, bench, queue, popdesign):
    old("fisher", "[0.5, 0.6]", "0.5")
    bench.write("profiles: {a: {type: slurm, memory: 2GB, walltime: 1h}}", "cluster.yaml")
    said = popdesign("submit fisher.yaml --cluster cluster.yaml --recompute outdated")[1]
    assert "grid leaves out 1 of them" in said

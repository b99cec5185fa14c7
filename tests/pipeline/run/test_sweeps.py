import json
import os
import subprocess
import sys
import warnings
from unittest.mock import Mock

import numpy as np
import pytest
import xarray as xr

from popdesign import (
    InputError,
    MMInf,
    PureBirth,
    drop_values,
    fisher_information,
    open_results,
    optimal_design,
    run_sweep,
)
from popdesign.engine.compiled.cache import cache_folder
from popdesign.pipeline.run import plan as planning
from popdesign.sweeps.kinds.replicated import Costs
from popdesign.sweeps.kinds.study import StudyKind
from popdesign.sweeps.sweep import load_sweeps
from tests.support.bench import INSTALLED


@pytest.mark.slow
def test_quickstart_in_an_awkward_place(bench):
    """A read-only home, spaces and accents, and the user's own engine.py and pipeline.py."""
    for name in ("engine.py", "pipeline.py", "home"):
        bench.write("raise SystemExit('shadowed')", name)
    home = {"HOME": str(bench.folder / "home"), "NUMBA_CACHE_DIR": str(cache_folder().parents[1])}
    arguments = ("run", "quickstart", "--out", "mes résultats")
    out, err = bench.run(*arguments, command=INSTALLED, env=os.environ | home)
    assert "mes résultats/quickstart.zarr" in out
    assert "240 of 240 done; 240 computed now" in out
    assert "time left" in err or "100%" in err

    with warnings.catch_warnings(action="error"):
        dataset = xr.open_zarr(bench.folder / "mes résultats/quickstart.zarr").load()
    assert dataset.times.dims == ("n", "lam", "p", "t_max", "x0", "visit")
    assert dataset.status.dtype == np.int8
    assert dataset.status.flag_meanings == "pending done failed outside_grid"
    assert all("long_name" in variable.attrs for variable in dataset.variables.values())
    assert "kind: design" in dataset.sweep_file
    cell, design = (
        dataset.sel(n=2, lam=2, p=0.35, t_max=2, x0=1),
        optimal_design(PureBirth(2), 2, 2, p=0.35),
    )
    assert cell.value.item() == pytest.approx(design.value, rel=1e-9)
    assert cell.efficiency_equal.item() == pytest.approx(design.efficiency_equal)
    np.testing.assert_allclose(cell.times, [*design.times, np.nan], atol=1e-4)

    again = json.loads(bench.run(*arguments, "--json", command=INSTALLED)[0])
    assert (again["done"], again["computed"]) == (240, 0)


@pytest.mark.slow
def test_a_script_needs_no_main_guard(bench):
    bench.write("kind: design\ngrid: {n: 2, lam: 2}")
    script = bench.write(
        "from popdesign import run_sweep\nprint(run_sweep('sweep.yaml', workers=1).value.item())",
        "a.py",
    )
    out = subprocess.run(
        [sys.executable, script], cwd=bench.folder, capture_output=True, check=True
    )
    assert float(out.stdout) == pytest.approx(1.48020815630747)


def test_cells_with_one_product_are_computed_once(bench, client):
    grid = "{lam: [0.1, 0.3, 1], t_max: [1, 3]}"
    sweep = bench.write(f"kind: scripted\nfolder: {bench.folder}\nschedule: [1]\ngrid: {grid}")
    dataset = run_sweep(sweep, bench.store.parent, client=client).squeeze()
    assert bench.called() == [0.1, 0.3, 0.9, 1, 3]
    expected = dataset.t_max**2 / (1 - np.exp(-dataset.lam * dataset.t_max))
    np.testing.assert_allclose(dataset.value, expected.T, rtol=1e-12)
    assert (dataset.times == dataset.t_max).all()
    assert client.status == "running"


def test_a_grid_grows_and_shrinks_without_losing_or_repeating_work(bench, client):
    def run(grid):
        before = len(bench.calls())
        sweep = bench.write(
            f"kind: scripted\nfolder: {bench.folder}\nschedule: equal\ngrid: {grid}"
        )
        return run_sweep(sweep, bench.store.parent, client=client), bench.called(before)

    first, _ = run("{n: 2, lam: [2, 4]}")
    (bench.store / "notes.txt").write_text("mine")
    grown, called = run("{n: [2, 3], lam: [1, 2, 3, 4]}")
    assert called == [1, 1, 2, 3, 3, 4]
    xr.testing.assert_equal(grown.sel(n=[2], lam=[2, 4], visit=[1, 2]), first)
    moved, called = run("[{n: 2, lam: 2}, {n: 3, lam: 5}]")
    assert called == [5]
    xr.testing.assert_equal(moved.sel(lam=grown.lam), grown)
    assert moved.status.sel(lam=5).values.ravel().tolist() == [3, 1]
    assert moved.value.sel(lam=5, n=2).isnull()
    assert run("{n: [2, 3], lam: 5}")[1] == [5]
    assert (bench.store / "notes.txt").read_text() == "mine"


def test_a_folder_gives_a_dataset_for_each_file(bench, client):
    for name, lam in (("a.yaml", 1), ("b.yml", 2)):
        bench.write(f"kind: design\ngrid: {{n: 2, lam: {lam}}}", name)
    datasets = run_sweep(bench.folder, bench.store.parent, client=client)
    assert {name: d.lam.item() for name, d in datasets.items()} == {"a": 1, "b": 2}
    xr.testing.assert_identical(datasets["b"], open_results(bench.store.with_name("b.zarr")))


def test_drops_are_those_of_the_engine(bench, client):
    sweep = bench.write(
        "kind: drops\ngrid:\n- {n: [2, 3], lam: 1, t_max: 2}\n- {n: 2, lam: 0.0005, t_max: 2}"
    )
    dataset = run_sweep(sweep, bench.store.parent, client=client).squeeze()
    drops, cell = drop_values(PureBirth(1), 3, 2), dataset.sel(n=3, lam=1)
    assert cell.drop_low.values.tolist() == [drop.low for drop in drops]
    assert cell.drop_high.values.tolist() == [drop.high for drop in drops]
    assert cell.times_low.sel(drop_number=1).values.tolist() == [2, 2, 2]
    assert cell.times_high.sel(drop_number=1, visit=1) < 1
    assert dataset.drop_outcome.flag_meanings == "found none returns"
    np.testing.assert_equal(dataset.drop_outcome.sel(n=2).values, [[1, np.nan], [0, np.nan]])
    assert dataset.drop_low.sel(n=2, lam=0.0005).isnull().all()


def test_idle_workers_take_spare_probes_of_a_lone_search(bench, client):
    sweep = bench.write(
        f"kind: scripted-drops\nfolder: {bench.folder}\npause: 0.05\ngrid: {{n: 2, lam: 2}}"
    )
    dataset = run_sweep(sweep, bench.store.parent, client=client)
    assert dataset.drop_low.item() == drop_values(PureBirth(2), 2)[0].low
    refining = [call for call in bench.calls() if abs(call["cell"]["p"] - 0.571) < 0.005]
    assert len({call["pid"] for call in refining}) == 2
    assert all(
        call["key"].startswith("probe-n=2, lam=2, t_max=1, x0=1, p=0.5") for call in refining
    )


def test_plan_counts_what_is_left_and_writes_nothing(bench, client, popdesign):
    bench.write("kind: design\ngrid: {n: 2, lam: [1, 2], p: 0.9}")
    assert "2, of which 2 are still to do" in popdesign("plan sweep.yaml")[0]
    assert not bench.store.parent.exists()
    run_sweep("sweep.yaml", client=client)
    bench.write("kind: design\ngrid: {n: 2, lam: [1, 2, 3], p: 0.9}")
    plan, _ = popdesign("plan sweep.yaml --json")
    assert (plan["cells"], plan["to_do"]) == (3, 1)
    on_disk = sum(path.stat().st_blocks * 512 for path in bench.store.rglob("*"))
    assert plan["disk_bytes"] > on_disk / 3
    assert open_results(bench.store).lam.size == 2


def test_a_users_model_runs_on_workers_and_cannot_change_unnoticed(bench, client):
    rates = "def birth(z, arrivals):\n    return arrivals\n\ndef death(z, mu):\n    return mu * z\n"
    bench.write(rates, "rates.py")
    sweep = bench.write(
        "kind: fisher\nmodel: rates.py\nschedule: equal\ngrid: "
        "{n: 2, arrivals: [3, 4], mu: 1, x0: 0}"
    )
    run_sweep(sweep, bench.store.parent, client=client)
    with warnings.catch_warnings(action="error"):
        cell = bench.dataset().sel(arrivals=4).squeeze()
    expected = fisher_information(MMInf(4, 1), [0.5, 1], x0=0).matrix
    assert cell.matrix.sel(row="arrivals", column="mu").item() == pytest.approx(expected[0, 1])
    assert cell.value.item() == pytest.approx(np.linalg.det(expected))
    assert cell.method.flag_meanings.split()[int(cell.method)] == "exact"
    bench.write(rates.replace("mu * z", "2 * mu * z"), "rates.py")
    with pytest.raises(InputError, match="another version of the model's file"):
        run_sweep(sweep, bench.store.parent, client=client)


def test_a_cells_random_numbers_follow_its_values(bench, client):
    def run(rates, out):
        text = "kind: simulate\nmodel: linear\npaths: 4000\n"
        text += f"grid: {{n: 2, lam: {rates}, mu: 1, x0: 10}}"
        return run_sweep(bench.write(text), bench.folder / out, client=client).drop_vars("seconds")

    alone, among = run([2], "a"), run([1, 2], "b")
    xr.testing.assert_equal(among.sel(lam=[2]), alone)
    np.testing.assert_allclose(alone.count_mean.squeeze(), 10 * np.exp([0.5, 1]), rtol=0.03)


@pytest.mark.slow
def test_a_robust_design_is_the_same_from_a_sweep_and_from_the_command(bench, client, popdesign):
    settings = "kind: design\nmodel: linear\ncriterion: maximin\n"
    settings += "priors: {LAM: 'uniform(1.5, 3)'}\ncompare: equal"
    cell = run_sweep(
        bench.write(f"{settings}\ngrid: {{n: 2, mu: 1, x0: 900, t_max: 3}}"), client=client
    ).squeeze()
    line = "design --model linear --param mu=1 --x0 900 --n 2 --t-max 3"
    line += " --criterion maximin --prior lam=uniform(1.5,3)"
    answer, _ = popdesign(f"{line} --json")
    assert answer["times"] == pytest.approx(cell.times.values, abs=1e-5)
    assert answer["value"] == pytest.approx(cell.value.item(), rel=1e-9)
    assert cell.efficiency_compared == cell.efficiency_equal
    assert "least determinant" in popdesign(line)[0]
    assert (
        "sweep-schedules.png"
        in (bench.folder / popdesign("report results --json")[0]["report"]).read_text()
    )


def test_a_client_excludes_other_places_to_run(tmp_path):
    with pytest.raises(InputError, match="client is given, so leave out workers"):
        run_sweep("quickstart", tmp_path, client=Mock(), workers=2)


def test_a_plan_times_probes_of_a_search_until_its_time_is_up(bench, monkeypatch):
    [sweep] = load_sweeps(bench.write("kind: drops\ngrid: {n: 2, lam: 1}"))
    monkeypatch.setattr(planning, "time", Mock(wraps=planning.time))
    monkeypatch.setattr(type(sweep.kind), "warm_up", lambda _: None)
    planning.time.monotonic.side_effect = [0, 1, 1000]
    monkeypatch.setattr(planning, "run_task", timed := Mock(wraps=planning.run_task))
    assert planning.plan_sweep(sweep, bench.folder).sampled == 2
    assert all(0 < call.args[1]["p"] <= 1 for call in timed.call_args_list)


@pytest.mark.parametrize("costs", [InputError("refused"), Costs(1000, 1)], ids=["refused", "slow"])
def test_a_plan_times_no_design_that_is_refused_or_slow(bench, monkeypatch, costs):
    [sweep] = load_sweeps(bench.write("kind: study\ngrid: {n: 2, lam: 1}"))
    monkeypatch.setattr(StudyKind, "costs", Mock(side_effect=[costs]))
    assert not list(planning._sample_trials(sweep.kind, {}, np.random.default_rng(0)))

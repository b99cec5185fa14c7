"""A store that does not record all its settings takes only those that give its results."""

import json
from unittest.mock import Mock

import pytest
import xarray as xr

from popdesign import InputError, open_results
from popdesign.pipeline.store.arrays.metadata import SPARE
from popdesign.sweeps.kinds.fisher import FisherKind
from popdesign.sweeps.sweep import load_sweeps
from tests.support.stores import open_store, run_here, snapshot, unpack

pytestmark = [
    pytest.mark.usefixtures("unsynced"),
    pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning"),
]
OTHERS = ("fisher", "drops", "simulate", "study", "half-study")


def appended(archive, name, folder):
    file, store = unpack(archive, name, folder)
    before = open_results(store)
    file.write_text(before.sweep_file)
    (mine := (2 * before.seconds).rename("mine")).to_zarr(store, mode="a")
    return file, store, before.assign(mine=mine)


@pytest.mark.parametrize(
    ("archive", "name"),
    [
        *(pytest.param("format-3", name, marks=pytest.mark.slow) for name in OTHERS),
        pytest.param("format-2", "fisher", marks=pytest.mark.slow),
        ("format-3", "design"),
        ("format-1-kinds", "fisher"),
    ],
)
def test_emptied_attributes_lose_nothing_and_are_restored(tmp_path, caplog, archive, name):
    file, store, before = appended(archive, name, tmp_path)
    xr.testing.assert_equal(found := open_results(store), before)
    assert (found.kind, found.format_version) == (before.kind, before.format_version)
    assert "Run its sweep again to restore them" in caplog.text
    with open_store(store, load_sweeps(file)[0]):
        after = open_results(store)
    xr.testing.assert_equal(after[list(before)], before)
    assert json.loads(after.settings)["model"] == json.loads(before.settings)["model"]


def test_commands_name_the_remedy(tmp_path, popdesign):
    _, store, _ = appended("format-1-kinds", "fisher", tmp_path)
    for command, status in (("status", 0), ("report", 2)):
        assert "Run its sweep again" in popdesign(f"{command} {store.parent}", status=status)[1]


STUDY = "kind: study\narea: false\nreplicates: 2\ndesigns: [equal]\ngrid: {n: 2, x0: 5, lam: 1}\n"
FISHER = "kind: fisher\ngrid: {n: 2, lam: 1, p: 0.5, schedule: [{a: [0.5, 1]}, {b: [0.2, 1]}]}\n"


@pytest.mark.parametrize(
    ("text", "old", "new", "words"),
    [
        (FISHER, "0.2", "0.3", "schedule=b.* has value"),
        (FISHER, "{b:", "{c:", "the schedule 'b'"),
        (FISHER, "grid", "estimate_p: true\ngrid", "holds parameter"),
        (FISHER, "lam: 1", "lam: 1, t_max: 1, method: [exact]", "the list of axes"),
        (STUDY, "area", "seed: 1\narea", "has counts"),
        (STUDY, "area", "level: 0.8\narea", "has coverage_predicted"),
        (STUDY, "replicates: 2", "replicates: 1", "holds replicate"),
        (STUDY, "[equal]", "[optimal]", "holds design"),
        ("kind: drops\nwidth: 0.01\ngrid: {n: 2, lam: 1}\n", "0.01", "0.0001", "has width"),
    ],
    ids=["meaning", "label", "unknowns", "axes", "seed", "level", "replicates", "designs", "width"],
)
@pytest.mark.slow
def test_other_settings_are_not_taken_for_the_lost_ones(bench, text, old, new, words):
    run_here(bench.write(text), bench.store)
    for name in (SPARE, "zarr.json"):
        (bench.store / name).unlink()
    before = snapshot(bench.store)
    with pytest.raises(InputError, match=words):
        run_here(bench.write(text.replace(old, new)), bench.store)
    assert snapshot(bench.store) == before
    assert run_here(bench.write(text), bench.store) == 0


def test_a_model_without_a_record_of_its_rates_must_give_the_stored_results(tmp_path):
    file, store = unpack("format-3", "custom", tmp_path)
    # The text stays that of the store, as it does when only a helper is edited.
    source = (tmp_path / "rates.py").read_text() + (
        "\nfrom helper import K\n_birth = birth\n"
        "def birth(z, lam):\n    return K * _birth(z, lam)\n"
    )
    (tmp_path / "rates.py").write_text(source)
    root = json.loads((store / "zarr.json").read_text())
    settings = json.loads(root["attributes"]["settings"]) | {"model_source": source}
    root["attributes"]["settings"] = json.dumps(settings)
    (store / "zarr.json").write_text(json.dumps(root))
    file.write_text(file.read_text().replace("n: 2", "n: [1, 2]"))
    before = snapshot(store)
    (tmp_path / "helper.py").write_text("K = 1.01")
    with pytest.raises(InputError, match=r"has value .* imports or reads, has changed"):
        run_here(file, store)
    assert snapshot(store) == before
    (tmp_path / "helper.py").write_text("K = 1")
    assert run_here(file, store)


def without_settings(bench, text):
    run_here(file := bench.write(text), bench.store)
    for name in (SPARE, "zarr.json"):
        (bench.store / name).unlink()
    return file


def test_a_sweep_must_give_every_variable_of_a_store_without_settings(bench):
    text = "kind: design\ngrid: {n: 2, lam: 1}\n"
    without_settings(bench, f"{text}compare: [0.5, 1]")
    with pytest.raises(InputError, match="holds the variable efficiency_compared"):
        run_here(bench.write(text), bench.store)


@pytest.mark.parametrize(
    ("result", "words"),
    [
        (InputError("too costly"), r"the sweep now refuses it \(too costly\)"),
        ({"matrix": [[1] * 3] * 3}, "has matrix of another shape"),
    ],
    ids=["refused", "shape"],
)
def test_results_that_cannot_be_compared_do_not_match(bench, monkeypatch, result, words):
    file = without_settings(bench, "kind: fisher\nestimate_p: true\ngrid: {n: 2, lam: 1, p: 0.5}")
    monkeypatch.setattr(FisherKind, "compute", Mock(side_effect=[result]))
    with pytest.raises(InputError, match=words):
        run_here(file, bench.store)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::popdesign.AccuracyWarning")
def test_outdated_cells_cannot_vouch_for_a_sweep(tmp_path):
    file, store, _ = appended("format-1-diffusion", "study", tmp_path)
    with pytest.raises(InputError, match="its cells are outdated, so the sweep cannot be checked"):
        run_here(file, store)

import json
import random
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from engine import InputError
from pipeline import open_results, run_sweep
from pipeline.store import layout
from pipeline.store.journal import Journal
from pipeline.store.opening import open_store
from sweeps.sweep import load_sweeps

SUPPORT = Path(__file__).parents[1] / "support"


def flip(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 4
    path.write_bytes(data)


HARMS = {"emptied": lambda path: path.write_bytes(b""), "deleted": Path.unlink, "flipped": flip}


@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize(
    "chunk", ["value/c/1/0/0/0", "times/c/1/0/0/0/0", "status/c/1/0/0/0", "lam/c/0"]
)
def test_a_damaged_chunk_costs_only_its_own_cells(bench, client, monkeypatch, caplog, chunk, harm):
    monkeypatch.setattr(layout, "_CHUNK_CELLS", 2)
    sweep = bench.script(6)
    run_sweep(sweep, bench.store.parent, client=client)
    HARMS[harm](bench.store / chunk)
    if (chunk[:6], harm) != ("status", "deleted"):
        with pytest.raises(InputError, match="damaged or missing chunk"):
            open_results(bench.store)
    run_sweep(sweep, bench.store.parent, client=client)
    assert bench.called(since=6) == ([] if "lam" in chunk else [3, 4])
    assert "lam" in chunk or "2 cells had a damaged" in caplog.text
    bench.assert_whole()


@pytest.mark.parametrize("before", [0, 3], ids=["creating", "extending"])
def test_a_kill_at_any_moment_of_opening_loses_nothing(bench, client, before):
    def sweep(cells):
        return bench.write(
            f"kind: fisher\nschedule: [0.5, 1]\ngrid: {{lam: {list(range(cells, 0, -1))}}}"
        )

    template = bench.store.parent
    template.mkdir()
    if before:
        run_sweep(sweep(before), template, client=client)
    moments = [*random.Random(before).sample(range(1, 80), 5), -2, *([-3, -4] if before else [])]
    command = [
        sys.executable,
        "-P",
        SUPPORT / "killed_opening.py",
        sweep(5),
        template,
        *map(str, moments),
    ]
    assert int(subprocess.run(command, capture_output=True, check=True).stdout) == len(moments)
    for moment in moments:
        bench.store = Path(f"{template}-{moment}", "sweep.zarr")
        with open_store(bench.store, load_sweeps(sweep(5))[0]):
            assert bench.done() == list(range(1, before + 1))
        run_sweep(sweep(5), bench.store.parent, client=client)
        bench.assert_whole()
        assert {path.name for path in bench.store.parent.iterdir()} <= {
            "sweep.zarr",
            ".sweep.zarr.lock",
        }


def test_leftovers_of_a_kill_are_swept_up(bench, client):
    run_sweep(bench.script(2), bench.store.parent, client=client)
    (leftover := bench.store / "value/c/0/0/0/0.1234.partial").touch()
    run_sweep(bench.script(2), bench.store.parent, client=client)
    assert not leftover.exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("kind: design\nrtol: 1e-6\ngrid: {n: 2, lam: 1}", "rtol = 1e-09, but .* has 1e-06"),
        ("kind: design\nmin_gap: 0.1\ngrid: {n: 2, lam: 1}", "min_gap"),
        ("kind: drops\ngrid: {n: 2, lam: 1}", "kind = design"),
    ],
)
def test_settings_that_change_the_numbers_are_refused(bench, client, text, message):
    before = run_sweep(
        bench.write("kind: design\ngrid: {n: 2, lam: 1}"), bench.store.parent, client=client
    )
    with pytest.raises(InputError, match=message):
        run_sweep(bench.write(text), bench.store.parent, client=client)
    xr.testing.assert_identical(open_results(bench.store), before)


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        (None, "not a popdesign store"),
        ({}, "not a popdesign store"),
        ({"format_version": 99, "popdesign_version": "9"}, "Upgrade"),
    ],
)
def test_a_folder_that_is_not_ours_is_left_alone(bench, attributes, message):
    bench.store.mkdir(parents=True)
    name = "thesis.tex" if attributes is None else "zarr.json"
    (bench.store / name).write_text(json.dumps({"attributes": attributes}))
    with pytest.raises(InputError, match=message):
        run_sweep(bench.script(2), bench.store.parent)
    assert sorted(bench.store.parent.rglob("*")) == [bench.store, bench.store / name]


def test_a_journal_passes_over_torn_and_damaged_lines(tmp_path):
    (tmp_path / "journal").mkdir()
    journal, file = Journal(tmp_path, "probes"), tmp_path / "journal/probes.log"
    for record in ([111], [222], [333]):
        journal.add(record)
    journal.flush()
    file.write_bytes(file.read_bytes().replace(b"[111]", b"[911]")[:-2])
    journal.add([444])
    journal.flush()
    assert list(journal) == [[222], [444]]


def test_a_store_of_format_1_opens_and_resumes(bench, client):
    shutil.unpack_archive(SUPPORT / "format-1.tar.gz", bench.store.parent, filter="data")
    old = open_results(bench.store)
    assert old.value.sel(n=2, lam=2, p=1).item() == pytest.approx(1.48020815630747)
    sweep = bench.write(old.sweep_file.replace("[2, 3]", "[2, 3, 4]"))
    new = run_sweep(sweep, bench.store.parent, client=client)
    xr.testing.assert_equal(new[list(old)].sel(n=old.n, visit=old.visit), old)
    assert np.isfinite(new.value).all()


def test_a_store_that_lacks_a_later_variable_gains_it(bench, client):
    shutil.unpack_archive(SUPPORT / "format-1-drops.tar.gz", bench.store.parent, filter="data")
    old = open_results(bench.store)
    sweep = bench.write(old.sweep_file.replace("[2]", "[2, 3]"))
    run_sweep(sweep, bench.store.parent, client=client)
    new = open_results(bench.store)
    xr.testing.assert_equal(new[list(old)].sel(lam=old.lam), old)
    earlier, added = (new.sel(lam=lam).squeeze() for lam in (2, 3))
    assert np.isnan(earlier.method)
    assert new.method.flag_meanings.split()[int(added.method)] == "exact"
    assert 0 < added.error < 1e-9 * added.value_high

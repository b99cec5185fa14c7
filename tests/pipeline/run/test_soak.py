"""A short run of the soak, and proof that its checker would notice harm."""

import os
import re
import shutil
import sys

import numpy as np
import pytest
import xarray as xr

from benchmarks.soak import checks
from popdesign.pipeline.store.additions import Additions
from popdesign.pipeline.store.arrays.metadata import EARLIER, SPARE
from popdesign.pipeline.store.layout import Status
from popdesign.sweeps.sweep import load_sweeps
from tests.support.paths import ROOT
from tests.support.stores import fill, open_store, run_here

CHECKOUT = str(ROOT)
FIRST = np.array([0])


@pytest.mark.slow
def test_a_short_soak(bench):
    kinds, faults = "fisher design drops simulate study", 25
    soak = [sys.executable, "-m", "benchmarks.soak", "--seed", "37", "--kinds", *kinds.split()]
    environment = os.environ | {"PYTHONPATH": CHECKOUT}
    out, _ = bench.run("--faults", faults, "--jobs", 5, command=soak, env=environment)
    assert re.search(r"^fault (.*)", out, re.M)[1].split() == [*kinds.split(), "all"]
    *by_kind, total = map(int, re.search(r"^all (.*)", out, re.M)[1].split())
    assert all(by_kind)
    assert total >= faults
    assert int(re.search(r"^cells compared.* (\d+)$", out, re.M)[1]) > 0


class TestChecker:
    @pytest.fixture(autouse=True)
    def checked_store(self, bench, unsynced):
        self.file, self.path = bench.grid([1, 2]), bench.store
        [self.sweep] = load_sweeps(self.file)
        run_here(self.file, self.path)
        self.checker = checks.Checker(self.path, {0: xr.open_zarr(self.path).load()})
        self.checker.check()
        self.cells = [checks.cell_of({"lam": lam, "p": 1, "t_max": 1, "x0": 1}) for lam in (1, 2)]

    @pytest.mark.parametrize(
        ("name", "words"), [("value", "a wrong value"), ("seconds", "computed again")]
    )
    def test_it_catches_a_change_in_the_last_bit(self, name, words):
        with open_store(self.path, self.sweep) as store:
            store.record(FIRST, {name: np.nextafter(store.contents(0).values[name].flat[FIRST], 9)})
        with pytest.raises(checks.ViolationError, match=f"{words}: lam=1,"):
            self.checker.check()

    def test_it_catches_a_lost_cell_unless_that_cell_was_damaged(self):
        with open_store(self.path, self.sweep) as store:
            store.mark(FIRST, Status.PENDING)
        with pytest.raises(checks.ViolationError, match="a saved cell was lost: lam=1,"):
            self.checker.check(damaged=self.cells[1:])
        self.checker.check(damaged=self.cells[:1])

    def test_it_catches_a_probe_that_is_repeated_or_lost(self):
        cell = dict(self.cells[0]) | {"lam": 3}
        with open_store(self.path, self.sweep) as store:
            store.probes.add({"cell": cell, "probe": 0.5})
            store.flush()
            self.checker.check(drivers=1)
            store.probes.clear(store.lease)
        self.checker.check_calls(0, [[cell, 0.5]])
        with pytest.raises(checks.ViolationError, match="a saved step was computed again"):
            self.checker.check_calls(1, [[cell, 0.5]])
        with pytest.raises(checks.ViolationError, match="a saved step was lost"):
            self.checker.check()

    def recomputing(self):
        self.checker.expects_recompute = True
        return open_store(self.path, self.sweep, recompute="all")

    def test_it_catches_a_recomputation_that_discards_a_value_first(self):
        with self.recomputing():
            self.checker.check()
        shutil.rmtree(self.path / EARLIER)
        (self.path / "status/c/0/0/0/0").unlink()
        with pytest.raises(checks.ViolationError, match="a saved cell was lost"):
            self.checker.check()

    def test_it_allows_each_cell_one_replacement_for_each_recomputation(self):
        with self.recomputing() as store:
            self.checker.check()
            fill(store, self.sweep)
            store.flush()
            self.checker.check()
            store.record(FIRST, {"seconds": np.array([9.0])})
        with pytest.raises(checks.ViolationError, match="computed again: lam=1,"):
            self.checker.check()

    def test_it_catches_a_recomputation_that_is_not_resumed(self):
        with self.recomputing():
            self.checker.check()
        shutil.rmtree(self.path / EARLIER)
        with pytest.raises(checks.ViolationError, match="a recomputation left out lam=1,"):
            self.checker.check_end(None)

    @pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")
    @pytest.mark.parametrize("what", ["variable", "attribute", "file", "permissions"])
    def test_it_catches_a_rebuild_that_drops_what_is_the_users(self, monkeypatch, what):
        def rebuild():
            self.file.write_text(f"{self.file.read_text()}\n# changed")
            run_here(self.file, self.path)
            self.checker.check()

        getattr(self.checker.belongings, f"add_{what}")(0)
        rebuild()
        monkeypatch.setattr(Additions, "carry_over", lambda additions, *_: additions._ours)
        monkeypatch.setattr(Additions, "check_unchanged", lambda *_: None)
        monkeypatch.setattr(
            "popdesign.pipeline.store.leases.lease.copy_permissions", lambda *_: None
        )
        with pytest.raises(checks.ViolationError, match="something of the user's was lost"):
            rebuild()

    def test_it_catches_metadata_that_has_no_spare(self):
        (self.path / "zarr.json").write_text("{")
        self.checker.check()
        (self.path / SPARE).unlink()
        with pytest.raises(checks.ViolationError, match="the store cannot be read"):
            self.checker.check()

    def test_it_catches_a_store_that_goes_with_its_lease(self):
        (lease := self.path.parent / ".sweep.zarr.lease/0-1-1.0.0/0-1-1.0.0").mkdir(parents=True)
        self.path.rename(lease / "old")
        self.checker.check()
        shutil.rmtree(lease.parents[1])
        with pytest.raises(checks.ViolationError, match="it is gone"):
            self.checker.check()

"""Axis values that differ by rounding, and axes that are too long."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from popdesign import InputError, open_results
from popdesign.sweeps.axes import as_typed
from popdesign.sweeps.sweep import sweeps_from
from tests.support.stores import cells_of, fill, open_store, run_here, snapshot, unpack

TENTHS = [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0]


def sweep_of(grid):
    return sweeps_from({"kind": "fisher", "schedule": [1], "grid": grid}, "a")[0]


@pytest.mark.parametrize(
    ("given", "typed"),
    [
        (np.float32(0.7), [0.7]),
        (np.array(TENTHS, np.float32), TENTHS),
        (np.array(TENTHS, np.float32).tolist(), TENTHS),
        (np.arange(0.1, 1.05, 0.1, dtype=np.float32), TENTHS),
        (np.linspace(0.1, 1, 10), TENTHS),
        (np.cumsum([0.1] * 10), TENTHS),
        ([0.1 + 0.2, 0.3, np.float32(0.3)], [0.3]),
        (["0.30000000000000004", {"start": 0.1, "stop": 0.1 * 3, "step": 0.1}], TENTHS[:3]),
        ([1 / 3, 1 - 2 / 3], [1 / 3]),
        (np.arange(0.3, -0.05, -0.1), [0, *TENTHS[:3]]),
        (np.nextafter(1, 2), [1]),
        ([0.7, 0.700000000001, 0.70000001], [0.7, 0.700000000001, 0.70000001]),
    ],
)
def test_an_axis_holds_what_a_person_would_type(given, typed):
    assert sweep_of({"lam": 1, "p": given}).grid.axes["p"].tolist() == typed


@pytest.mark.parametrize("values", [np.geomspace(1e-3, 0.9, 500), 2.0 ** np.arange(-60, 0)])
def test_values_near_no_short_decimal_still_select_their_cells(values):
    np.testing.assert_array_equal(sweep_of({"lam": 1, "p": values}).grid.axes["p"], values)


@given(st.integers(-999_999, 999_999), st.integers(-12, 3), st.integers(-20, 20))
def test_a_short_decimal_comes_back_from_either_precision(digits, exponent, ulps):
    typed = float(f"{digits}e{exponent}")
    spoilt = [typed, typed * (1 + ulps * 2e-16), float(np.float32(typed))]
    found = as_typed(np.array(spoilt))
    assert found[:2].tolist() == [typed] * 2
    # In single precision, some are another decimal exactly.
    assert found[2] == typed or found[2] == spoilt[2] == float(f"{spoilt[2]:.12g}")


def test_blocks_and_later_runs_share_the_cell(tmp_path, unsynced):
    grids = [
        [{"lam": 1 / 3, "p": np.float32(0.7)}, {"lam": [1 - 2 / 3, 1], "p": 0.7}],
        {"lam": ["0.33333333333333", 1, 2], "p": [0.1 * 7]},
    ]
    computed = []
    for sweep in map(sweep_of, grids):
        with open_store(tmp_path / "a.zarr", sweep) as store:
            computed.append(fill(store, sweep))
    results = open_results(tmp_path / "a.zarr")
    assert (computed, results.lam.values.tolist()) == ([2, 1], [1 / 3, 1, 2])
    assert (results.sel(p=0.7).status == 1).all()


@pytest.mark.parametrize("name", ["rounding", "float32"])
def test_an_old_store_keeps_its_values_and_gains_no_twin(name, tmp_path, unsynced):
    file, store = unpack("format-3", name, tmp_path)
    old, before = open_results(store), snapshot(store)
    assert run_here(file, store) == 0
    assert snapshot(store) == before
    text = file.read_text().replace("0.30000000000000004", "0.3")
    file.write_text(text.replace("0.699999988079071", "0.7").replace("p: [", "p: [0.1, "))
    assert run_here(file, store) == old.lam.size
    xr.testing.assert_equal(open_results(store)[list(old)].drop_sel(p=0.1), old)


HUGE = {
    "steps": lambda: {"start": 1e-7, "stop": 0.9, "step": 1e-7},
    "num": lambda: {"start": 1e-9, "stop": 1, "num": 9_000_000, "scale": "log"},
    "many ranges": lambda: [{"start": i, "stop": i + 0.9, "num": 90_000} for i in range(1, 101)],
    "array": lambda: np.linspace(0.1, 1, 9_000_000),
    "range": lambda: range(1, 9_000_001),
}


@pytest.mark.parametrize("axis", HUGE.values(), ids=HUGE)
@pytest.mark.slow
def test_three_huge_axes_are_refused_before_their_values_are_made(axis, monkeypatch):
    monkeypatch.setattr(
        "popdesign.sweeps.axes.AxisReader.values", lambda _: pytest.fail("they were made")
    )
    grid = dict.fromkeys(["lam", "mu", "t_max"], axis())
    tracemalloc.start()
    with pytest.raises(InputError, match="9,000,000 lam × 9,000,000 mu × 1 p × 9,000,000 t_max"):
        sweeps_from({"kind": "fisher", "model": "linear", "grid": {"n": 1, **grid}}, "a")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 350e6


@pytest.mark.parametrize(
    ("blocks", "step", "num", "more", "message"),
    [
        (2, 1, 9_000_000, {}, "values of lam in all the blocks"),
        (12, 0.01, 9_000_000, {}, "values of lam in all the blocks"),
        (10, 1, 900_000, {"x0": list(range(1, 31))}, "9,000,000 lam × .* 30 x0"),
        (1, 1, 9_000_000, {"x0": list(range(1, 21)), "method": ["auto", "exact"]}, "2 method"),
    ],
)
def test_blocks_are_refused_together_before_their_values_are_made(
    blocks, step, num, more, message, monkeypatch
):
    monkeypatch.setattr(
        "popdesign.sweeps.axes.AxisReader.values", lambda _: pytest.fail("they were made")
    )
    each = ({"start": 1 + i * step, "stop": 1.9 + i * step, "num": num} for i in range(blocks))
    grid = [{"n": 2, "lam": lam, **more} for lam in each]
    with pytest.raises(InputError, match=message):
        sweeps_from({"kind": "fisher", "grid": grid}, "a")


def test_an_axis_that_blocks_share_counts_once(monkeypatch):
    monkeypatch.setattr("popdesign.sweeps.axes.MOST_VALUES", 12)
    for lam in (np.linspace(1, 2, 9), {"start": 1, "stop": 2, "num": 9}):
        [sweep] = sweeps_from(
            {"kind": "fisher", "grid": [{"n": n, "lam": lam} for n in (1, 2)]}, "a"
        )
        assert cells_of(sweep.grid) == 18
    grid = [{"n": 1, "lam": space(1, 2, 9)} for space in (np.linspace, np.geomspace)]
    with pytest.raises(InputError, match="16 values of lam in all the blocks"):
        sweeps_from({"kind": "fisher", "grid": grid}, "a")


def test_ranges_that_overlap_are_not_counted_twice():
    same = [{"start": 1, "stop": 100, "step": 1}] * 20
    grid = sweep_of({"lam": 0.01, "x0": same, "t_max": same, "p": np.repeat(TENTHS, 10_000)}).grid
    assert cells_of(grid) == 100_000

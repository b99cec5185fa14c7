"""Jumps in the optimal times, against designs on a much finer grid and against known curves."""

import json

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from popdesign import Linear, PureBirth, PureDeath, optimal_design
from popdesign.pipeline.report.jumps import jumps
from popdesign.pipeline.store.layout import Status

FINER = 16


def dataset(x, times, name="a", status=Status.DONE, **settings):
    variables = {"times": ((name, "visit"), times), "status": (name, np.full(len(x), status))}
    return xr.Dataset(variables, {"t_max": 1.0, name: x}, {"settings": json.dumps(settings)})


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def noisy(p):
    return optimal_design(Linear(1, 0.5), 3, x0=200, p=p, t_max=2, method="diffusion")


@pytest.mark.parametrize(
    ("name", "ends", "design", "settings", "count"),
    [
        ("p", (0.04, 1), lambda p: optimal_design(PureBirth(2), 3, p=p), {}, 2),
        ("lam", (0.2, 3), lambda lam: optimal_design(PureBirth(lam), 3, p=0.85), {}, 2),
        ("t_max", (0.1, 4), lambda t: optimal_design(PureBirth(1), 2, p=0.6, t_max=t), {}, 1),
        ("lam", (0.01, 40), lambda lam: optimal_design(PureBirth(lam), 3), {}, 0),
        (
            "p",
            (0.04, 1),
            lambda p: optimal_design(PureBirth(2), 3, p=p, min_gap=0.1),
            {"min_gap": 0.1},
            2,
        ),
        slow("mu", (0.5, 40), lambda mu: optimal_design(PureDeath(mu), 2, x0=3), {}, 0),
        slow("p", (0.04, 0.96), noisy, {}, None),
    ],
)
def test_a_coarse_grid_has_the_jumps_of_a_fine_one(name, ends, design, settings, count):
    x = np.linspace(*ends, 12 * FINER + 1)
    times = np.array([design(value).times for value in x.tolist()])
    change = abs(np.diff(times / (x[:, None] if name == "t_max" else times.max()), axis=0))
    # On the fine grid, a jump dwarfs the steps beside it.
    beside = np.pad(change, ((1, 1), (0, 0)))
    is_jump = (change > 0.02) & (change > 10 * np.maximum(beside[:-2], beside[2:]))
    expected = is_jump.reshape(12, FINER, -1).any(axis=1)
    assert expected.any(axis=1).sum() == count or (count is None and expected.any())
    found = jumps(dataset(x[::FINER], times[::FINER], name, **settings), name).values[1:]
    assert found.any(axis=1).tolist() == expected.any(axis=1).tolist()
    assert (found >= expected).all()


@given(
    steps=st.lists(st.floats(0.5, 1.5), min_size=15, max_size=40),
    power=st.sampled_from([-1, 0.5, 1, 2]),
    place=st.floats(0, 1),
    size=st.sampled_from([0, -0.4, 0.4]),
)
def test_a_jump_is_found_on_any_smooth_curve(steps, power, place, size):
    x = np.cumsum(steps)
    at = 1 + round(place * (len(x) - 2))
    first = 0.45 + 0.1 * x**power / (x**power).max() + size * (np.arange(len(x)) >= at)
    found = jumps(dataset(x, np.column_stack([first, np.ones_like(x)])), "a")
    assert np.argwhere(found.values).tolist() == ([[at, 0]] if size else [])


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize("start", [0, 2])
def test_a_curve_that_turns_beside_a_jump_or_its_end_stays_whole(start, way):
    x = np.arange(1, 8) / 5
    times = np.array([optimal_design(PureBirth(lam), 3, p=0.9).times for lam in x])
    found = jumps(dataset(x[start:], times[start:][::way]), "a")
    assert found.values.any(axis=1).sum() == (start == 0)


def test_each_curve_is_taken_alone_and_passes_over_cells_without_a_result():
    x, nan = np.arange(1.0, 7), np.nan
    first = dataset(x, np.array([[1, 1, nan]] * 2 + [[nan] * 3] + [[0.5, 1, nan]] * 3))
    first["status"][2] = Status.FAILED
    second = dataset(x, np.array([[0.1, 0.2, 1]] * 6))
    designs = xr.concat([first, second], xr.DataArray([2, 3], dims="n")).transpose("a", ...)
    assert np.argwhere(jumps(designs, "a").values).tolist() == [[3, 0, 0]]
    assert not jumps(designs, "n").any()
    assert not jumps(designs.isel(a=[3]), "a").any()
    assert not jumps(designs.assign_coords(a=list("uvwxyz")), "a").any()
    assert not jumps(dataset(x, np.full((6, 2), nan), status=Status.PENDING), "a").any()


def test_times_from_a_list_change_only_by_jumps():
    times = np.array([[0.1], [0.2], [0.3], [0.3], [0.4]])
    assert not jumps(dataset(np.arange(1, 6), times[[0, 1, 2, 2, 2]]), "a").any()
    found = jumps(dataset(np.arange(1, 6), times, step=0.1), "a")
    assert found.values.ravel().tolist() == [False, True, True, False, True]

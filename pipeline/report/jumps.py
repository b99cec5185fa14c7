"""Where the optimal times jump along an axis, for the figures and the explorer alike.

A sweep knows the times only at its cells. The change between two of them is taken for a jump if the
slopes on either side cannot account for it. A steep curve is steep for more than one step, whether
its axis is read as linear or as logarithmic, and so it stays whole.
"""

import json

import numpy as np
import xarray as xr

from popdesign.engine.arrays import Floats
from popdesign.pipeline.store.layout import Status

# A jump is so many times the change that the slopes beside it give. Lower values break steep curves
# on coarse grids, and higher ones miss jumps there. A square root starts with a ratio of 2.4.
_RATIO = 4.0
_RATIO_AT_TIE = 1.5  # less is asked where two times meet or part, as most jumps come about so
_SMALL = 0.015  # of the last time: a smaller change would hardly be seen, and a gap looks tied
_SMALL_AT_END = 0.12  # a curve may turn beside a jump or its end, where its one known slope is flat


def jumps(designs: xr.Dataset, x: str) -> xr.DataArray:
    """For each of the `times`, whether it has jumped since the previous done cell along `x`.

    Cells that are pending, failed or outside the grid are passed over. Nothing jumps along an axis
    with text labels, or along n. Times that are confined to a list change only by jumps.
    """
    times = designs["times"].transpose(..., x, "visit")
    found = np.zeros(times.shape, bool)
    if x != "n" and designs[x].dtype.kind in "iuf":
        status = designs["status"].transpose(*times.dims[:-1])
        cells = np.nonzero(is_done := status.values == Status.DONE)
        is_step = (np.diff(np.flatnonzero(is_done) // designs.sizes[x]) == 0)[:, None]
        at, t_max = (designs[name].broadcast_like(status).values[cells] for name in (x, "t_max"))
        done, settings = times.values[cells], json.loads(designs.attrs.get("settings", "{}"))
        if settings.get("step") or settings.get("allowed"):
            steps = _changes(done, is_step) > 1e-9 * t_max[1:, None]
        else:
            least_gap = (settings.get("min_gap") or 0) / t_max[:, None]
            steps = _sudden(at.astype(float), done / t_max[:, None], least_gap, is_step)
        found[tuple(index[1:] for index in cells)] = steps
    return xr.DataArray(found, times.coords, times.dims).transpose(*designs["times"].dims)


def _sudden(x: Floats, times: Floats, least_gap: Floats, is_step: np.ndarray) -> np.ndarray:
    """Which times, as shares of t_max, jump from each row to the next. Curves lie end to end."""
    gaps, last = np.diff(times, axis=1), np.fmax.reduce(times, axis=1, keepdims=True)
    change, widening = _changes(times, is_step), _changes(gaps, is_step)
    end = np.maximum(last[:-1], last[1:])
    small = _SMALL * end
    parts = np.diff(gaps <= least_gap + _SMALL * last, axis=0) & (widening > small)
    # The curves bend where the last time leaves t_max, so that the slope on one side says nothing.
    bends = np.diff(last > 1 - 1e-6, axis=0)
    found = np.zeros_like(is_step)
    # A jump would pass for a slope beside the next one, so each round leaves out those found.
    while True:
        usual, usual_widening = (
            _expected(x, np.where(found, np.nan, values), bends) for values in (change, widening)
        )
        has_slope = np.pad(is_step & ~found, ((1, 1), (0, 0)))
        least = np.where(has_slope[:-2] & has_slope[2:], small, _SMALL_AT_END * end)
        is_sudden = (change > least) & (change > _RATIO * usual)
        # Where no slope is known, only a tie tells.
        is_split = parts & ~(widening <= _RATIO_AT_TIE * usual_widening)
        now = found | np.hstack([is_sudden, is_split]).any(axis=1, keepdims=True)
        if (now == found).all():
            return np.asarray(found & (change > small))
        found = now


def _changes(values: Floats, is_step: np.ndarray) -> Floats:
    return np.where(is_step, abs(np.diff(values, axis=0)), np.nan)


def _expected(x: Floats, change: Floats, needs_both: np.ndarray) -> Floats:
    """The largest change that the slope before or after each step would give, or NaN."""
    expected = np.full(change.shape, np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        for scaled in (x, np.log(x)):
            width = abs(np.diff(scaled))[:, None]
            slope = np.pad(change / width, ((1, 1), (0, 0)), constant_values=np.nan)
            sides = slope[:-2], slope[2:]
            steepest = np.where(needs_both, np.maximum(*sides), np.fmax(*sides)) * width
            expected = np.fmax(expected, np.where(np.isfinite(steepest), steepest, np.nan))
    return expected

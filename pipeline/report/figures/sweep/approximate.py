"""Marks for the approximate results of a dataset that also has exact ones."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from numpy.typing import ArrayLike

from sweeps.kinds.codes import approximate_among_exact, method_variable

LABEL = "approximate"


def approximate_cells(results: xr.Dataset) -> xr.DataArray:
    """Where to put a mark. Select a panel from this, since one panel may be all approximate."""
    if (name := method_variable(results.coords)) not in results.data_vars:
        return xr.zeros_like(results["status"], bool)
    return results[name].copy(data=approximate_among_exact(results[name].values))


def mark_approximate(axes: Axes, x: ArrayLike, y: ArrayLike, where: ArrayLike) -> None:
    """Ring the points `where` says. The three arrays are broadcast against each other."""
    xs, ys, marked = np.broadcast_arrays(x, y, where)
    marked = marked & np.isfinite(ys)
    if marked.any():
        # The white edge keeps a ring visible on a heat map.
        halo = [withStroke(linewidth=2.2, foreground="white")]
        style = {"facecolors": "none", "edgecolors": "black", "linewidths": 0.9, "zorder": 1.9}
        size = 70 if marked.sum() <= 60 else 18
        axes.scatter(xs[marked], ys[marked], size, path_effects=halo, label=LABEL, **style)  # type: ignore[arg-type]

"""A store's results as the explorer's script takes them."""

import base64
import json
import zlib
from collections.abc import Iterable
from importlib.resources import files
from typing import Any

import numpy as np
import xarray as xr

from popdesign.pipeline.report.figures.style import COLOURS
from popdesign.pipeline.report.figures.sweep.curves import approximate_cells
from popdesign.pipeline.report.figures.sweep.panels import choose_axis, varying
from popdesign.pipeline.report.figures.sweep.slices import central_cell
from popdesign.pipeline.report.jumps import jumps
from popdesign.pipeline.report.tables import meanings_of
from popdesign.pipeline.store.journal import Failure
from popdesign.sweeps.kinds.codes import APPROXIMATE_CODES, method_variable
from popdesign.sweeps.kinds.replicated import REPLICATE

_BYTES = 5  # of each double that the page holds, which gives eight significant digits
# The variable to show first, and the axis that it is usually drawn against.
_FIRST = {"design": ("times", "p"), "drops": ("drop_low", "lam")}
_SCRIPTS = ("store.js", "files.js", "text.js", "layout.js", "ties.js", "traces.js", "controls.js")


def is_explored(variable: xr.DataArray) -> bool:
    """Single replicates are left to the figures and the tables."""
    return REPLICATE not in variable.dims


def explorer_data(results: xr.Dataset, name: str, failures: Iterable[Failure]) -> dict[str, Any]:
    """Everything that the script needs, for JSON."""
    axes, stored = results.attrs["axes"], results.attrs["variables"]
    names = [name for name in (*stored, "status") if is_explored(results[name])]
    labels = {str(d): results[d].values.tolist() for name in names for d in results[name].dims}
    first, usual = _FIRST.get(results.attrs["kind"], (names[0], "p"))
    method = results.get(method_variable(axes), xr.full_like(results["status"], np.nan, float))
    return {
        "name": name,
        "model": json.loads(results.attrs["settings"])["model"],
        "axes": axes,
        "dimensions": {d: _described(results[d], labels=x) for d, x in labels.items()},
        "variables": {name: _variable(results[name]) for name in names},
        "approximate": _variable(method.isin(APPROXIMATE_CODES)),
        "isMixed": bool(approximate_cells(results).any()),
        "failures": _located(results, failures),
        "jumps": _jumps(results),
        "colours": COLOURS,
        "bytes": _BYTES,
        "start": {
            "variable": first,
            "x": choose_axis(results, None, [usual]),
            "at": central_cell(results["status"]),
        },
    }


def packed(data: bytes) -> str:
    """Compressed, as the page's script unpacks it."""
    return base64.b64encode(zlib.compress(data)).decode()


def scripts() -> dict[str, str]:
    """Plotly's library, compressed to a third of its size, and the explorer's own code."""
    from plotly.offline import get_plotlyjs

    own = (files(__package__).joinpath(name).read_text("utf-8") for name in _SCRIPTS)
    return {"plotly": packed(get_plotlyjs().encode()), "script": "\n".join(own)}


def _described(array: xr.DataArray, **more: object) -> dict[str, Any]:
    return {"meaning": array.attrs.get("long_name", ""), **more}


def _variable(array: xr.DataArray) -> dict[str, Any]:
    """Bytes of equal rank go together, because they compress far better so."""
    values, meanings = np.ascontiguousarray(array.values, "<f8").ravel(), meanings_of(array)
    if meanings:  # The script wants the codes 0, 1, ...
        values = np.where(np.isnan(values), np.nan, np.searchsorted(list(meanings), values))
    half = np.where(np.isfinite(values), 1 << (8 * (8 - _BYTES) - 1), 0).astype("<u8")
    leading = (values.view("<u8") + half).view(np.uint8).reshape(-1, 8)[:, -_BYTES:]
    flags = list(meanings.values())
    return _described(array, dims=array.dims, flags=flags, packed=packed(leading.T.tobytes()))


def _jumps(results: xr.Dataset) -> dict[str, str]:
    """For each axis, whether each optimal time has jumped since the done cell before it."""
    if results.attrs["kind"] != "design":
        return {}
    axes = (x for x in varying(results) if results[x].dtype.kind in "if")
    found = {x: jumps(results, x).transpose(*results["times"].dims).values for x in axes}
    return {x: packed(marks.tobytes()) for x, marks in found.items() if marks.any()}


def _located(results: xr.Dataset, failures: Iterable[Failure]) -> dict[int, str]:
    """The messages of the failed cells that are shown, by flat position."""
    status, messages = results["status"], {}
    for failure in failures:
        cell = {name: failure["cell"][str(name)] for name in status.dims}
        if all(value in results.indexes[name] for name, value in cell.items()):
            index = [results.indexes[name].get_loc(value) for name, value in cell.items()]
            messages[int(np.ravel_multi_index(index, status.shape))] = failure["message"]
    return messages

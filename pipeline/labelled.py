"""`fisher_information` for arrays with labels, which the engine cannot align."""

import functools
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np

from popdesign.engine.errors import InputError
from popdesign.engine.information import fisher
from popdesign.engine.information.fisher import arrays_of
from popdesign.engine.information.result import Information
from popdesign.engine.models.base import Model
from popdesign.engine.quantities import is_labelled

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

Function = TypeVar("Function", bound=Callable[..., Information])
_SIDES = ("row", "column")
_VISIT = "visit"


@dataclass(frozen=True, eq=False)
class LabelledInformation(Information):
    """The information over labelled arrays. Its tables have their labels."""

    dataset: Any = field(default=None, repr=False)

    def to_dataset(self) -> Any:
        """Return an xarray Dataset with `matrix`, `error`, `method` and any `gradient`."""
        return self.dataset.copy()

    def to_dataframe(self) -> "pd.DataFrame":
        """Return the matrices, stacked under their labels."""
        import pandas as pd

        matrix = self.dataset["matrix"].rename(row="parameter")
        columns = {name: matrix.sel(column=name, drop=True).to_series() for name in self.parameters}
        return pd.DataFrame(columns)


def _by_name(call: Function) -> Function:
    @functools.wraps(call)
    def broadcasting(model: Model, times: Any, **options: Any) -> Information:
        arrays = arrays_of(model, times, options)
        if not (given := {name: x for name, x in arrays.items() if is_labelled(x)}):
            return call(model, times, **options)
        labels, plain = _broadcast(given, arrays.keys() - given)
        model = model.replace(**{name: plain.pop(name) for name in model.values if name in plain})
        found = call(model, plain.pop("times", times), **options | plain)
        return _with_labels(found, labels, any(hasattr(x, "dims") for x in given.values()))

    broadcasting.__module__ = __name__  # where pickle looks for it
    return cast("Function", broadcasting)


def _broadcast(
    given: Mapping[str, Any], unlabelled: Collection[str]
) -> tuple["xr.DataArray", dict[str, Any]]:
    """An array with all the labels, and the given ones as plain arrays of its shape."""
    import xarray as xr

    arrays = {name: xr.DataArray(x) for name, x in given.items()}
    if (times := arrays.get("times")) is not None:
        last = _VISIT if _VISIT in times.dims else times.dims[-1]
        arrays["times"] = times.drop_vars([last], errors="ignore").rename({last: _VISIT})
    outer = {
        name: x.isel({_VISIT: 0}, drop=True) if name == "times" else x for name, x in arrays.items()
    }
    if taken := {*_SIDES, _VISIT}.intersection(dim for x in outer.values() for dim in x.dims):
        raise InputError(f"the result has a dimension {min(taken)!r} of its own. Rename yours.")
    labels = _all_labels(outer)
    if len({x.dims for x in outer.values()}) > 1 and (name := min(unlabelled, default=None)):
        raise InputError(
            f"{name} is an array without labels, so it could go with any of the dimensions "
            f"{', '.join(map(str, labels.dims))}. Make it a DataArray too."
        )
    return labels, {
        name: x.reindex_like(labels).broadcast_like(labels).transpose(*labels.dims, ...).values
        for name, x in arrays.items()
    }


def _all_labels(arrays: Mapping[str, "xr.DataArray"]) -> "xr.DataArray":
    """A shared dimension must have the same labels in each array, though in any order."""
    import xarray as xr

    try:
        shared = xr.align(*arrays.values(), join="inner")
        if all(x.shape == y.shape for x, y in zip(shared, arrays.values(), strict=True)):
            zeros = (xr.zeros_like(x, float) for x in shared)
            return functools.reduce(xr.DataArray.__add__, zeros)
    except ValueError:
        pass
    listed = " and ".join(f"{name} over {dict(x.sizes)}" for name, x in arrays.items())
    raise InputError(
        f"{listed} share a dimension, but not its labels. Give them the same labels to pair them, "
        "or for every combination give each dimension, or index, a name of its own."
    )


def _with_labels(found: Information, labels: "xr.DataArray", as_xarray: bool) -> Information:
    import xarray as xr

    shape, names = np.shape(found.error), list(found.parameters)
    if shape[len(shape) - labels.ndim :] != labels.shape:
        raise InputError(
            f"an array without labels is longer than the labels {dict(labels.sizes)}. Give it an "
            "axis of its own, as in values[:, None]."
        )
    # Plain arrays may have added axes in front.
    dims = (*(f"axis_{i}" for i in range(len(shape) - labels.ndim)), *labels.dims)
    own = {"matrix": _SIDES, "error": (), "method": (), "gradient": (_VISIT, *_SIDES)}
    variables = {
        name: ((*dims, *more), values)
        for name, more in own.items()
        if (values := getattr(found, name)) is not None
    }
    dataset = xr.Dataset(variables, labels.coords).assign_coords(dict.fromkeys(_SIDES, names))
    arrays: dict[str, Any] = {name: dataset[name] for name in variables} if as_xarray else {}
    return LabelledInformation(**vars(found) | arrays, dataset=dataset)


fisher_information = _by_name(fisher.fisher_information)

"""`fit` for tables too, which the engine cannot read."""

import functools
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, Protocol

import engine
from engine import Fit, Model, Series
from pipeline.counts.sources.frames import is_frame

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

Options = ParamSpec("Options")


class _Fitter(Protocol[Options]):
    def __call__(
        self,
        model: type[Model] | str,
        data: "Series | Iterable[Series] | pd.DataFrame | xr.DataArray | xr.Dataset",
        *args: Options.args,
        **kwargs: Options.kwargs,
    ) -> Fit: ...


def _reading_tables(fit: Callable[Concatenate[Any, Any, Options], Fit]) -> _Fitter[Options]:
    @functools.wraps(fit)
    def reading(model: Any, data: Any, *args: Options.args, **kwargs: Options.kwargs) -> Fit:
        if is_frame(data):
            from pipeline.counts.reading import read_counts

            data = read_counts(data)
        return fit(model, data, *args, **kwargs)

    reading.__module__ = __name__  # where pickle looks for it
    return reading


fit = _reading_tables(engine.fit)

"""The public `fit`. It is here because it takes tables too, which the engine cannot read."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, cast

from popdesign.engine.errors import InputError
from popdesign.engine.inference.estimators.abc import Distance
from popdesign.engine.inference.fitting import Fit, fit_for
from popdesign.engine.inference.spec import FitSpec
from popdesign.engine.models.base import Model
from popdesign.engine.observation.series import Series
from popdesign.engine.options import documents
from popdesign.pipeline.counts.sources.frames import is_frame

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


@documents(FitSpec)
def fit(
    model: type[Model] | str,
    data: "Series | Iterable[Series] | pd.DataFrame | xr.DataArray | xr.Dataset",
    *,
    p: float = FitSpec.p,
    estimate_p: bool = FitSpec.estimate_p,
    first_exact: bool | None = FitSpec.first_exact,
    known: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    constraints: Iterable[str] = FitSpec.constraints,
    start: Mapping[str, float] | None = None,
    estimator: str = FitSpec.estimator,
    transition: str = FitSpec.transition,
    optimizer: str = FitSpec.optimizer,
    technique: str = FitSpec.technique,
    accelerator: str = FitSpec.accelerator,
    max_iterations: int = FitSpec.max_iterations,
    mean: str = FitSpec.mean,
    distance: Distance | None = None,
    seed: int = FitSpec.seed,
    initial: str = FitSpec.initial,
    observation: str = FitSpec.observation,
    estimate: Iterable[str] = FitSpec.estimate,
    formula: Iterable[str] = FitSpec.formula,
    noise: Iterable[str] = FitSpec.noise,
    effort_column: str | None = None,
    added_column: str | None = None,
    error_column: str | None = None,
) -> Fit:
    """Estimate a model's parameters from one series of counts, or from many that share them.

    By default it maximises the exact likelihood, given each series' first count. If the counts
    are too large for that, it uses the diffusion approximation and says so. Starting values are
    guessed from the counts. The mean x0 of a Poisson start, and the dispersion of negative
    binomial counts, are estimated unless they are `known`.

    It also finds the noise that the counts need: counting error, good and bad periods, and
    populations that differ. The result's `noise` says what it found.

    Args:
        model: A kind of model, without values, such as `Ricker`, or its name.
        data: The counts, as one `Series` or several. A pandas DataFrame or an xarray object is
            read as by `read_counts`.
        {options}
        effort_column: For a table, the column with the effort of each count.
        added_column: The one with the number released just before it, or if negative removed.
        error_column: The one with its standard error, for log-normal counts.

    Returns:
        The estimates with their standard errors. Each of its `notes` is also given as an
        `AccuracyWarning`.

    Raises:
        InputError: For bad settings, or counts that the model cannot produce.

    Examples:
        >>> import popdesign
        >>> counts = popdesign.Series([0, 1, 2, 3, 4, 5], [10, 14, 11, 19, 27, 25])
        >>> result = popdesign.fit(popdesign.Linear, counts, known={"mu": 0.5})
        >>> round(result.estimates["lam"], 2), round(result.standard_errors["lam"], 2)
        (0.67, 0.11)
    """
    spec, series = FitSpec.from_arguments(locals()), cast("Any", data)
    columns: dict[str, Any] = {
        "effort_column": effort_column,
        "added_column": added_column,
        "error_column": error_column,
    }
    if is_frame(data):
        from popdesign.pipeline.counts.reading import read_counts

        is_fractional = not spec.counts.is_whole
        series = read_counts(
            series, covariates=spec.covariates, fractional=is_fractional, **columns
        )
    elif given := [name for name, column in columns.items() if column is not None]:
        raise InputError(
            f"{given[0]} is for a table, but these are series. Give it to read_counts."
        )
    return fit_for(spec, series)

"""The Fisher information of one schedule of counts, or of an array of problems."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.cautions import Cautions
from popdesign.engine.tables import Display, Tabular, table

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, eq=False)
class Information(Tabular):
    """The Fisher information of a schedule of counts, as `fisher_information` returns it.

    Its inverse is the asymptotic covariance of the estimates from one population. If arrays were
    given, their broadcast shape comes first in `matrix` and `gradient`, and `error` and `method`
    are arrays of that shape. If a DataArray was given, all four are DataArrays.

    Attributes:
        matrix: The information, with one row and one column for each of `parameters`.
        parameters: The names of the unknowns.
        error: An absolute error that covers every entry. For method 'monte-carlo' it is four
            standard errors, and it is NaN where it is not known.
        method: The method that was used.
        gradient: If it was asked for, the derivative of `matrix` in each time, along the axis
            before the rows. `error` does not cover it.
        accuracy_cautions: The `kind` and `message` of each `AccuracyWarning` that came with it.

    Examples:
        >>> import popdesign
        >>> found = popdesign.fisher_information(popdesign.Linear(1, 0.5), [0.5, 1], x0=5)
        >>> found.parameters, found.matrix.shape, found.method
        (('lam', 'mu'), (2, 2), 'exact')
    """

    matrix: Floats
    parameters: tuple[str, ...]
    error: Any
    method: Any
    gradient: Floats | None = None
    accuracy_cautions: Cautions = ()

    def to_dataframe(self) -> "DataFrame":
        """Return the matrix, with the names of the unknowns on its rows and its columns.

        Matrices of an array are stacked, under its positions `dim_0`, `dim_1` and so on.
        """
        names = self.parameters
        columns = dict(zip(names, self.matrix.reshape(-1, len(names)).T, strict=True))
        return table(columns, **self._positions, parameter=names)

    def to_dataset(self) -> Any:
        """Return an xarray Dataset with `matrix` over `row` and `column`, as a sweep has it."""
        names, values = self.parameters, {"matrix": self.matrix.ravel()}
        return table(values, **self._positions, row=names, column=names).to_xarray()

    @property
    def _positions(self) -> dict[str, range]:
        return {f"dim_{axis}": range(size) for axis, size in enumerate(self.matrix.shape[:-2])}

    def _display(self) -> Display:
        methods, error = " and ".join(np.unique(self.method)), np.asarray(self.error).max(initial=0)
        note = f"Method {methods}, with an absolute error of {'up to ' * bool(self._positions)}"
        return Display("Fisher information", [self.to_dataframe()], [f"{note}{error:.2g}."])

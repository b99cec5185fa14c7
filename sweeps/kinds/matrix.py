"""What the kinds share whose cells each hold one information matrix."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from engine import Design, Information
from engine.arrays import Floats
from engine.design.criteria import CRITERIA
from engine.information.diffusion import DIFFUSION
from engine.information.diffusion_error import unbounded
from engine.information.standard_errors import standard_errors_over
from engine.models.growth import GROWTH_RATE
from engine.observation import COUNT_DISTRIBUTIONS, INITIAL_SIZES
from sweeps.kinds.base import Axes, Cell, Dimension, Result, Variable
from sweeps.kinds.codes import METHOD_CODES, Mask, caution_flags
from sweeps.kinds.information import CAUTIONS, ERROR, CriterionKind, SomeSpec

_STANDARD_ERROR = "standard_error"


class MatrixKind(CriterionKind):
    """Where the distributions vary, a cell estimates only the names that its own ones have."""

    def derived(self, cells: Axes, values: Mapping[str, Floats]) -> dict[str, Floats]:
        """The standard errors follow from the matrix, or from the value if that is the matrix."""
        matrices = values["matrix"] if "matrix" in values else values["value"][:, None, None]
        errors = np.empty((len(matrices), 0))
        for kind, rows in self.grouped(cells):
            found = kind.standard_errors({n: x[rows] for n, x in cells.items()}, matrices[rows])
            errors = errors if errors.size else np.empty((len(matrices), found.shape[1]))
            errors[rows] = found
            if kind.interest and kind.method == "auto":
                methods = values[self._method_variable.name][rows]
                for i in rows[methods == METHOD_CODES.index(DIFFUSION.name)]:
                    cell = {name: x[i : i + 1].tolist()[0] for name, x in cells.items()}
                    errors[i, kind.unbounded_at(cell, values["times"][i])] = np.nan
        return {_STANDARD_ERROR: errors}

    def unbounded_at(self, cell: Cell, padded_times: Floats) -> Mask:
        """Which standard errors the diffusion must not give, where it stands in."""
        times = padded_times[~np.isnan(padded_times)]
        names = _with_growth(self._unknowns(self.supposed(cell)))
        return np.isin(names, unbounded(self.experiment(cell, times[-1]), times))

    def standard_errors(self, cells: Axes, matrices: Floats) -> Floats:
        """A row for each of some cells, which all have these settings."""
        values = self._model_values(self.supposed(cells))
        model = self._model({name: np.ravel(x)[0] for name, x in values.items()})
        unknowns = self._unknowns(values)
        own = [i for i, name in enumerate(unknowns) if name not in self._inapplicable]
        errors, names = (
            np.full((len(matrices), len(unknowns) + 1), np.nan),
            [unknowns[i] for i in own],
        )
        errors[:, [*own, -1]] = standard_errors_over(
            matrices[:, own][..., own], names, model, values
        )
        return errors[:, : len(_with_growth(unknowns))]

    @property
    def _inapplicable(self) -> set[str]:
        """The names to estimate that only the distributions of other cells have."""
        names = set[str]()
        for setting, laws in (("initial", INITIAL_SIZES), ("observation", COUNT_DISTRIBUTIONS)):
            own = laws[getattr(self, setting)].quantities
            others = (q for label in self.varied.get(setting, ()) for q in laws[label].quantities)
            names |= {quantity.name for quantity in others if quantity not in own}
        return names.intersection(self.estimate) if names else names

    def _spec(self, spec: type[SomeSpec], cell: Cell, **changes: Any) -> SomeSpec:
        if self.varied:
            changes["estimate"] = tuple(n for n in self.estimate if n not in self._inapplicable)
        return super()._spec(spec, cell, **changes)

    def _matrix_variables(self, given: Mapping[str, Any], where: str) -> list[Variable]:
        """The matrix is left out if it is the criterion."""
        unknowns, criterion = self._unknowns(given), CRITERIA[self.criterion]
        is_plain = len(unknowns) == 1 and criterion.name != "A" and not criterion.robust
        is_plain &= not self.interest and "criterion" not in self.varied
        meaning = "Fisher information" if is_plain else criterion.meaning_for(self.interest)
        meaning = "value of the criterion" if "criterion" in self.varied else meaning
        sides = tuple(Dimension(side, "unknown parameter", unknowns) for side in ("row", "column"))
        each = (
            Dimension("parameter", "unknown parameter, or growth rate", _with_growth(unknowns)),
        )
        return [
            Variable("value", meaning + where, time_power=-2 if criterion.name == "A" else 2),
            ERROR,
            self._method_variable,
            CAUTIONS,
            *([] if is_plain else [Variable("matrix", "Fisher information", sides, time_power=2)]),
            Variable(
                _STANDARD_ERROR, "standard error from one population", each, -1, is_derived=True
            ),
        ]

    def _matrix_result(self, found: Information | Design, cell: Cell) -> Result:
        matrix = found.matrix
        if self.varied and self._inapplicable:
            unknowns = self._unknowns(self.supposed(cell))
            own = [unknowns.index(name) for name in found.parameters]
            matrix = np.full((len(unknowns), len(unknowns)), np.nan)
            matrix[np.ix_(own, own)] = found.matrix
        return {
            ERROR.name: found.error,
            self._method_variable.name: METHOD_CODES.index(found.method),
            CAUTIONS.name: caution_flags(found.accuracy_cautions),
            "matrix": matrix,
        }


def _with_growth(unknowns: tuple[str, ...]) -> tuple[str, ...]:
    """A user's model may have a parameter of that name."""
    return tuple(dict.fromkeys([*unknowns, GROWTH_RATE]))

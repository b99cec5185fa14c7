"""Kind `fisher`: the information of a schedule that is given, not sought."""

from typing import Annotated

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.design.criteria import CRITERIA, LOCAL_CRITERIA
from popdesign.engine.design.schedules import equal_spacing
from popdesign.engine.design.spec import DesignSpec
from popdesign.engine.errors import InputError
from popdesign.engine.information.evaluation import information_for
from popdesign.engine.information.fisher import in_bulk
from popdesign.engine.information.spec import InformationSpec
from popdesign.engine.quantities import N, Quantity
from popdesign.sweeps.kinds.base import Axes, Axis, Cell, Result, Variable, visits
from popdesign.sweeps.kinds.codes import METHOD_CODES
from popdesign.sweeps.kinds.information import CAUTIONS, MatrixKind
from popdesign.sweeps.schedules import Schedule, times_of
from popdesign.sweeps.schema import one_of

FRACTIONS = {
    f"t{i}": Quantity(f"t{i}", f"time {i} as a fraction of t_max", 0, 1) for i in range(1, 13)
}


class FisherKind(MatrixKind):
    """Runs `fisher_information`."""

    name = "fisher"

    criterion: Annotated[str, one_of(LOCAL_CRITERIA, "criterion")] = DesignSpec.criterion
    schedule: Schedule | None = None

    def axes(self) -> list[Axis]:
        """A design's axes, and t1, t2, ... for times that vary."""
        n = Axis(N, required=any(isinstance(kind.schedule, str) for kind in self.variants()))
        fractions = [Axis(fraction, required=False) for fraction in FRACTIONS.values()]
        return [n, *(axis for axis in super().axes() if axis.quantity is not N), *fractions]

    def variables(self, axes: Axes) -> list[Variable]:
        """The information, and the times."""
        last = {name: values[-1] for name, values in axes.items()}
        most = int(last.get("n") or max(len(kind.schedule_of(last)) for kind in self.variants()))
        return [*self._matrix_variables(axes, ""), Variable("times", "time", (visits(most),), 1)]

    def cost(self, cell: Cell) -> float:
        """The engine's estimate."""
        return self._information_seconds(cell, self._times(cell))

    def compute(self, cell: Cell) -> Result:
        """Compute the information of the cell's schedule."""
        spec = self._spec(InformationSpec, cell, seed=self._seed(cell, self.seed))
        found = information_for(spec, times := self._times(cell))
        criterion = CRITERIA[self.criterion].judging([spec.experiment(times[-1])])
        value = criterion.value_of(found.matrix)
        return {**self._matrix_result(found, cell), "value": value, "times": times}

    def compute_many(self, cells: Axes) -> dict[str, Floats] | None:
        """Broadcast over small problems of one unknown, whose criterion is the information."""
        if self.varied or CRITERIA[self.criterion].power() != 1 or self.interest:
            return None
        first = {name: x[0].item() for name, x in cells.items()}
        try:
            spec, times = self._spec(InformationSpec, first), self._schedules(cells, first)
        except InputError:
            return None
        if times is None or len(spec.unknowns) > 1:
            return None
        found, is_done = in_bulk(spec, cells, times)
        if not is_done.all():
            return None
        results = {"value": found.matrix[:, 0, 0], "error": found.error, "times": times}
        return results | {
            self._method_variable.name: np.full(len(times), METHOD_CODES.index(found.method[0])),
            CAUTIONS.name: np.zeros(len(times)),
        }

    def _schedules(self, cells: Axes, first: Cell) -> Floats | None:
        """The times of cells that have as many as the first, unless they depend on the model."""
        schedule, counts = self.schedule_of(first), cells.get("n", np.zeros(1))
        if (counts != counts[0]).any() or (isinstance(schedule, str) and schedule != "equal"):
            return None
        fractions = equal_spacing(int(counts[0])) if schedule == "equal" else np.array(schedule)
        if given := [cells[name] for name in FRACTIONS if name in cells]:
            ends = [np.ones_like(given[0])] * (len(fractions) - len(given))
            fractions = np.sort(np.column_stack([*given, *ends]))
        return np.asarray(fractions * cells["t_max"][:, None])

    def _times(self, cell: Cell) -> Floats:
        model, n = self._model(cell), int(cell.get("n", 0))
        return times_of(self.schedule_of(cell), model, n, cell["t_max"])

    def schedule_of(self, cell: Cell) -> str | tuple[float, ...]:
        """The name of the schedule, or its fractions of t_max."""
        given = [name for name in FRACTIONS if name in cell]
        if given and self.schedule:
            raise InputError(f"both a schedule and {given[0]} give the times. Remove one of them.")
        if isinstance(self.schedule, str):
            return self.schedule
        if not (self.schedule or given):
            if "n" not in cell:
                raise InputError(
                    "the times are not given. Add n to the grid for equal spacing, or else a "
                    "schedule, or the axes t1, t2, ..."
                )
            return "equal"
        if given and given[-1] != f"t{len(given)}":
            raise InputError("the times are not all given. Leave none of t1, t2, ... out.")
        fractions = sorted(self.schedule or (cell[name] for name in given))
        if given and cell.get("n") == len(fractions) + 1:
            fractions.append(1.0)
        if cell.get("n", len(fractions)) != len(fractions):
            raise InputError(
                f"n is {cell['n']:g}, but {len(fractions)} times are given. Leave n out."
            )
        return tuple(fractions)

"""What a kind declares if its cells are summaries of many random replicates."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Annotated, NamedTuple

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.quantities import Quantity
from popdesign.sweeps.kinds.base import Axes, Cell, Dimension, Kind, Result, Variable
from popdesign.sweeps.schema import number

REPLICATE = "replicate"
COUNT = "replicates"
SET_UP = 0  # the number of the trial that sets an arm up
_REPLICATES = Quantity(COUNT, "the number of replicates", 1, 10**6, whole=True)


class Trial(NamedTuple):
    """One piece of a cell's work: the set-up of an arm, or one of its replicates, from 1."""

    cell: Cell
    arm: str
    number: int
    set_up: Result


class Costs(NamedTuple):
    """The rough seconds of an arm's set-up, and of one of its replicates."""

    set_up: float
    replicate: float


class Replicated(Kind):
    """A cell has named arms. Each is set up once, and then gives numbered replicates.

    Trials find the variables whose first dimension is that of the arms: a replicate those that
    have `REPLICATE` next. Arms and replicates can be added to a store later, so a trial must
    depend on neither the other arms nor the number of replicates.
    """

    replicates: Annotated[int, number(_REPLICATES)] = 200

    @property
    @abstractmethod
    def arms(self) -> Dimension:
        """The dimension of the arms, labelled by their names."""

    @abstractmethod
    def costs(self, cell: Cell, arm: str) -> Costs:
        """Raises InputError as `cost` does."""

    @abstractmethod
    def set_up(self, cell: Cell, arm: str) -> Result:
        """What all the arm's replicates share, by variable."""

    @abstractmethod
    def replicate(self, trial: Trial) -> Result:
        """One replicate's variables. Its `set_up` may have been padded with NaN."""

    @abstractmethod
    def summarise(self, cell: Cell, found: Mapping[str, Floats]) -> Result:
        """The cell's other variables, from those that trials found. What none did is NaN."""

    @abstractmethod
    def found_variables(self, axes: Axes) -> list[Variable]:
        """The variables that set-ups and replicates find."""

    @abstractmethod
    def summary_variables(self, axes: Axes) -> list[Variable]:
        """The variables that `summarise` and `derived` give."""

    @property
    def arm_names(self) -> Sequence[str]:
        """The names of the arms, in the order of the dataset."""
        return [str(label) for label in self.arms.labels]

    @property
    def tasks_per_cell(self) -> int:
        """The replicates of all the arms."""
        return self.replicates * len(self.arm_names)

    @property
    def numbers(self) -> Dimension:
        """The dimension of the replicates."""
        return Dimension(REPLICATE, "number of the replicate", range(1, self.replicates + 1))

    def variables(self, axes: Axes) -> list[Variable]:
        """The summaries, how many replicates each arm holds, and what the trials found."""
        count = Variable(COUNT, "number of replicates", (self.arms,), is_count=True)
        first, *others = self.summary_variables(axes)
        return [first, count, *others, *self.found_variables(axes)]

    def cost(self, cell: Cell) -> float:
        """The rough seconds of all the cell's trials."""
        each = (self.costs(cell, arm) for arm in self.arm_names)
        return sum(costs.set_up + self.replicates * costs.replicate for costs in each)

    def compute(self, trial: Trial) -> Result:
        """Run one trial. The result is in plain numbers and lists, which the journal can hold."""
        found = self.replicate(trial) if trial.number else self.set_up(trial.cell, trial.arm)
        return {name: np.asarray(value, float).tolist() for name, value in found.items()}

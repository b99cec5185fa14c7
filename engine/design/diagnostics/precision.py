"""The standard errors that a design promises, and its gain over another schedule."""

import bisect
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from popdesign.engine.arrays import Floats
from popdesign.engine.errors import InputError, UnreliableError, spelling
from popdesign.engine.information.base import Experiment
from popdesign.engine.information.matrices import standard_errors
from popdesign.engine.information.spec import in_words
from popdesign.engine.models.growth import GROWTH_RATE, growth_rate
from popdesign.engine.quantities import Quantity
from popdesign.engine.tables import Display, Tabular, parameter_table

if TYPE_CHECKING:
    from pandas import DataFrame

REPLICATES = Quantity("replicates", "the number of replicate populations", 1, 10**9, whole=True)
TARGET = Quantity("target", "a relative standard error (0.1 for 10%)", 0, 1, above_low=True)
_NEGLIGIBLE_ABOVE = 0.95  # the efficiency that sampling windows keep by default


@dataclass(frozen=True)
class Precision(Tabular):
    """Asymptotic standard errors, by the name of each unknown and for 'growth_rate'.

    The growth rate is births less deaths for each individual of a very small population, as in a
    fit. It is that where no covariate has an effect, and is left out if no unknown bears on it.

    Attributes:
        replicates: The number of independent populations, each counted at every time.
        values: The assumed values.
        standard_errors: Infinite for what the counts cannot identify.
        relative_errors: Those over the size of the values; infinite for a value of 0.
        interest: The names that the design was made for, if it was not made for all the unknowns.
        without_errors: Other names, which are left out because the diffusion may be far off there.
    """

    replicates: int
    values: dict[str, float]
    standard_errors: dict[str, float]
    relative_errors: dict[str, float]
    interest: tuple[str, ...] = ()
    without_errors: tuple[str, ...] = ()

    def to_dataframe(self) -> "DataFrame":
        """Return the value, the standard error and the relative error of each name."""
        errors = {"standard_error": self.standard_errors, "relative_error": self.relative_errors}
        return parameter_table(value=self.values, **errors)

    def _display(self) -> Display:
        source = "one population" if self.replicates == 1 else f"{self.replicates:,} populations"
        return Display(f"Predicted standard errors from {source}", [self.to_dataframe()])

    @classmethod
    def of(
        cls, matrix: Floats, experiment: Experiment, replicates: int, without: tuple[str, ...] = ()
    ) -> "Precision":
        """Compute them from one population's information, by the delta method."""
        replicates = int(REPLICATES.check(replicates))
        values = {name: experiment.parameters[name] for name in experiment.unknowns}
        if experiment.bears_on_growth and GROWTH_RATE not in values:
            values[GROWTH_RATE] = growth_rate(experiment.timeline.parameters.model)
        values = {name: value for name, value in values.items() if name not in without}
        if earlier := experiment.earlier:
            if earlier.sizes is not None and replicates != 1:
                raise InputError(
                    f"replicates is {replicates}, but the design is for the populations that were "
                    "counted. Leave it out."
                )
            matrix = matrix - experiment.prior_information + earlier.information / replicates
        each = standard_errors(matrix, experiment.combinations(list(values)))
        each /= math.sqrt(replicates)
        errors = dict(zip(values, each.tolist(), strict=True))
        relative = {name: errors[name] / abs(x) if x else math.inf for name, x in values.items()}
        interest = tuple(name for name in experiment.interest if name in values)
        return cls(replicates, values, errors, relative, interest, without)

    def worst(self, of: str | None = None) -> tuple[str, float]:
        """The name and relative error of `of`, or else of the least precise name of interest."""
        errors = self.relative_errors
        names = self.interest or [name for name in errors if name != GROWTH_RATE] or list(errors)
        every = [*errors, *self.without_errors]
        name = spelling(of, every, "target") if of else max(names, key=errors.__getitem__)
        if name in self.without_errors:
            raise UnreliableError(
                f"the target is for {in_words([name])}, whose standard error is not known here. "
                f"Set it for {in_words(self.interest)}."
            )
        if self.values[name] == 0:
            raise InputError(
                f"{name} is 0, so it has no relative error to aim at. Set the target for another "
                "parameter."
            )
        return name, errors[name]

    def replicates_for(self, target: float, of: str | None = None) -> int:
        """The fewest replicates that bring `worst` down to the target."""
        target, (name, error) = TARGET.check(target), self.worst(of)
        needed = self.replicates * min(error / target, 1e100) ** 2
        if needed > REPLICATES.high:
            raise InputError(
                f"these counts tell next to nothing of {in_words([name])}, so no number of "
                f"replicates reaches the target of {target:g}. Add counts, raise p, or make a "
                "parameter known."
            )
        return max(math.ceil(needed - 1e-9), 1)


def fewest_replicates(
    precision: Callable[[int], Precision], experiment: Experiment, target: float, of: str | None
) -> int:
    """`Precision.replicates_for`, where earlier counts or common periods may play a part."""
    if not (experiment.earlier or experiment.structure.has_noise):
        return precision(1).replicates_for(target, of)
    if experiment.earlier and experiment.earlier.sizes is not None:
        raise InputError(
            "the same populations cannot be replicated. Seek the fewest visits instead."
        )
    target, numbers = TARGET.check(target), range(1, int(REPLICATES.high) + 1)

    def is_enough(replicates: int) -> bool:
        return precision(replicates).worst(of)[1] <= target

    if not is_enough(numbers[-1]):
        name, error = (most := precision(numbers[-1])).worst(of)
        if experiment.structure.has_noise and math.isfinite(error):
            raise InputError(
                f"no number of replicates reaches the target of {target:.1%}: the periods that "
                f"they have in common leave {in_words([name])} with an error of {error:.1%}. "
                "Use a longer study."
            )
        most.replicates_for(target, of)  # says why
    return numbers[bisect.bisect_left(numbers, True, key=is_enough)]


@dataclass(frozen=True)
class Gain:
    """What a design gains over another schedule.

    Attributes:
        efficiency: That of the other schedule; above 1 if that is the better one.
        replicates_saved: How many more populations the other needs to do as well; below 0 if
            it needs fewer.
        negligible: Whether the other is at least 95% efficient.
    """

    efficiency: float
    replicates_saved: float
    negligible: bool

    @classmethod
    def of(cls, efficiency: float, replicates: int) -> "Gain":
        """Information, and so efficiency, is in proportion to the number of replicates."""
        count = REPLICATES.check(replicates)
        saved = count / efficiency - count if efficiency else math.inf
        return cls(efficiency, saved, efficiency >= _NEGLIGIBLE_ABOVE)

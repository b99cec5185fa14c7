"""What a design inherits from counts that were made before it."""

from collections.abc import Sequence
from dataclasses import dataclass

from engine.arrays import Floats
from engine.observation import SizeDistribution
from engine.observation.series import Series


@dataclass(frozen=True, eq=False)
class EarlierCounts:
    """Counts that will be fitted together with those of the design.

    Attributes:
        information: Their observed information on the design's unknowns.
        sizes: The present sizes of the same populations, or None if the design is for new ones.
        replicates: The number of new populations. The same ones are together one replicate.
        data: The series, with the design's time 0 as theirs. There are none if one file cannot
            hold both them and the new ones.
        offset: The design's time 0 on the clock of those counts.
        first_exact: Whether their fit took each first count as the true size.
    """

    information: Floats
    sizes: SizeDistribution | None
    replicates: int
    data: Sequence[Series]
    offset: float
    first_exact: bool

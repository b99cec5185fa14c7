"""The schedules that a search may choose from."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from engine.arrays import Floats
from engine.errors import NoRoomError
from engine.information.base import Experiment

_TIE = 1e-7


@dataclass(frozen=True)
class Window:
    """n counts up to t_max, at least min_gap apart and after time 0.

    A schedule is n sorted *places* from 0 to 1, which share out the time that the gaps leave.
    Equal places are a tie: counts as close together as they may be.
    """

    n: int
    t_max: float
    min_gap: float

    def __post_init__(self) -> None:
        if self.slack < -1e-12 * self.t_max:
            raise NoRoomError(
                f"min_gap is {self.min_gap:g}, but {self.n} such gaps do not fit in t_max = "
                f"{self.t_max:g}. Use a min_gap of at most {self.t_max / self.n:g}."
            )

    @property
    def slack(self) -> float:
        """The time left over by the least gaps."""
        return self.t_max - self.n * self.min_gap

    def times(self, places: Floats) -> Floats:
        """The times of the counts. A last place of 1 gives t_max exactly."""
        latest = self.t_max - self.min_gap * np.arange(self.n - 1, -1, -1)
        return np.maximum(latest - max(self.slack, 0) * (1 - places), self.min_gap)


@dataclass(frozen=True, eq=False)
class Face:
    """A pattern of ties: places = fixed + moves @ x, for sorted x from 0 to 1."""

    fixed: Floats
    moves: Floats

    @classmethod
    def holding(cls, places: Floats) -> "Face":
        """The face on which these places have no tie to spare."""
        group = np.cumsum(gaps(places) > _TIE)
        moves = group[:-1, None] == np.arange(1, group[-1])
        return cls((group[:-1] == group[-1]).astype(float), moves.astype(float))

    @property
    def size(self) -> int:
        """How many numbers are free."""
        return int(self.moves.shape[1])

    @property
    def key(self) -> bytes:
        """Equal for equal patterns."""
        return self.fixed.tobytes() + self.moves.tobytes()

    def places(self, x: Floats) -> Floats:
        """The places at `x`, which an optimiser may have left a rounding error out of order."""
        return self.fixed + self.moves @ np.maximum.accumulate(x.clip(0, 1))

    def position(self, places: Floats) -> Floats:
        """The x nearest to `places`."""
        x: Floats = places @ self.moves / self.moves.sum(axis=0)
        return x


def gaps(places: Floats) -> Floats:
    """From 0 to the first place, between the places, and from the last to 1."""
    edges = np.concatenate(([0.0], places, [1.0]))
    return edges[1:] - edges[:-1]


def early_counts(places: Floats) -> int:
    """How many counts come before the end, and are not tied to it."""
    return int((Face.holding(places).fixed == 0).sum())


def lifetime(experiment: Experiment, last_size: float) -> float:
    """When the mean of a population that declines at every size is sure to be below `last_size`.

    Later counts tell nothing, so a search gets lost among them; the diffusion even favours them.
    """
    model = experiment.model
    if experiment.is_pure_birth or experiment.p == 0 or not model.is_stuck_at(0):
        return math.inf
    sizes = np.geomspace(1, min(10 * experiment.x0 + 1000, model.largest), 50)
    decay = float((-np.subtract(*model.rates_at(sizes)) / sizes).min())
    return math.log(experiment.x0 / last_size) / decay if decay > 0 else math.inf


def tie_patterns(n: int) -> Iterator[list[int]]:
    """For each of the 2^(n - 1) patterns, the group of every count, numbered from 0."""
    for steps in itertools.product((0, 1), repeat=n - 1):
        yield list(itertools.accumulate(steps, initial=0))

"""The design space: the schedules that a search may choose from, and their patterns of ties."""

import functools
import itertools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from engine.arrays import Floats, Integers
from engine.errors import NoRoomError

# Scaled times this close are tied: the optimisers keep their constraints to about 1e-8.
_TIE = 1e-7
# Ties are undone by this much. It was set by trial, and checked against the published optima.
_UNTIE_STEP = 0.01


@dataclass(frozen=True)
class DesignSpace:
    """Schedules of n counts up to t_max, at least min_gap apart and after time 0.

    Searches work on n sorted scaled times from 0 to 1, which share out the time that the gaps
    leave. Equal scaled times are a tie: counts that are as close together as they may be.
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

    def times(self, scaled: Floats) -> Floats:
        """The times of the counts, for scaled times from 0 to 1. A last 1 gives t_max exactly."""
        if not self.min_gap:
            return self.t_max * scaled
        return np.maximum(self._latest - max(self.slack, 0) * (1 - scaled), self.min_gap)

    @functools.cached_property
    def _latest(self) -> Floats:
        return self.t_max - self.min_gap * np.arange(self.n - 1, -1, -1)


@dataclass(frozen=True, eq=False)
class TiePattern:
    """A face of the design space, with a free coordinate in x for each group of tied times.

    The coordinates are sorted from 0 to 1. Times that are tied to either end have none.
    """

    groups: list[int]  # for each time, the place of its value in [0, *x, 1]
    directions: Floats  # a column for each coordinate, with 1 for the times that it moves

    @classmethod
    def of(cls, scaled: Floats) -> "TiePattern":
        """The pattern that has exactly the ties of these scaled times."""
        return cls._with(ties(scaled))

    @classmethod
    @functools.lru_cache(256)
    def _with(cls, tied: tuple[bool, ...]) -> "TiePattern":
        group = np.cumsum(np.logical_not(tied))
        directions = group[:-1, None] == np.arange(1, group[-1])
        return cls(group[:-1].tolist(), directions.astype(float))

    @property
    def size(self) -> int:
        """The number of free coordinates."""
        return int(self.directions.shape[1])

    def scaled(self, x: Floats) -> Floats:
        """The scaled times at `x`, which an optimiser may have left slightly out of order."""
        edges = [0.0, *x.tolist(), 1.0]
        if edges != sorted(edges):
            edges = [min(edge, 1.0) for edge in itertools.accumulate(edges, max)]
        return np.array([edges[group] for group in self.groups])

    def position(self, scaled: Floats) -> Floats:
        """The x of scaled times that have these ties."""
        return scaled[self._firsts]

    @functools.cached_property
    def _firsts(self) -> Integers:
        return np.asarray(self.directions.argmax(axis=0))


def gaps(scaled: Floats) -> Floats:
    """The gaps from 0 to the first scaled time, between them, and from the last to 1."""
    edges = np.concatenate(([0.0], scaled, [1.0]))
    return edges[1:] - edges[:-1]


def is_tied(scaled: Floats) -> NDArray[np.bool_]:
    """For each of the `gaps`, whether it is closed."""
    return gaps(scaled) <= _TIE


def ties(scaled: Floats) -> tuple[bool, ...]:
    """`is_tied` as a key. It is quicker for a few times."""
    edges = [0.0, *scaled.tolist(), 1.0]
    return tuple(later - earlier <= _TIE for earlier, later in itertools.pairwise(edges))


def untied(scaled: Floats) -> Floats | None:
    """The times with their early ties just undone: the best counts can be close yet distinct."""
    pattern = TiePattern.of(scaled)
    sizes = pattern.directions.sum(axis=0)
    if not (sizes > 1).any():
        return None
    rank = (np.cumsum(pattern.directions, axis=0) - (sizes + 1) / 2) * pattern.directions
    return np.sort((scaled + _UNTIE_STEP * rank.sum(axis=1)).clip(0, 1))


def early_counts(scaled: Floats) -> int:
    """How many counts come before the end, and are not tied to it."""
    pattern = TiePattern.of(scaled)
    return sum(group <= pattern.size for group in pattern.groups)
